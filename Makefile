PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint types wheel bench

demo: .venv/.core
	mkdir -p out
	$(BIN)/cftp-gym train Taxi-v4 --calls 2000000 --seed 0 --save out/taxi.zip --plot out/taxi.png

test: .venv/.dev
	$(BIN)/pytest -q -n 2

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow the package-dir mapping, so it reads a copy laid out as installed.
types: .venv/.dev
	copy=$$(mktemp -d) && trap 'rm -rf "$$copy"' EXIT && cp -r cftp_gym "$$copy" && \
	cp -r envs agents "$$copy/cftp_gym" && cd "$$copy" && \
	"$(CURDIR)/$(BIN)/mypy" --config-file "$(CURDIR)/pyproject.toml" --cache-dir "$(CURDIR)/.mypy_cache" cftp_gym

wheel:
	PYTHON=$(PYTHON) bash .ci/check-install

bench: .venv/.bench
	for script in scripts/benchmarks/bench_*.py; do $(BIN)/python $$script || exit 1; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

# torch goes first, at the pinned version, so that stable-baselines3 does not choose a CUDA build.
.venv/.torch: | $(BIN)/python
	$(BIN)/pip install -q torch==2.13.0
	touch $@

.venv/.dev .venv/.bench: .venv/.%: pyproject.toml .venv/.torch
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
