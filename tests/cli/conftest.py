"""Each test runs in an empty folder that holds a table, its policy and features, and a user's module."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import pytest

from cftp_gym.cli import main, user_code

HERE = Path(__file__).parent


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


class Cli:
    def __init__(self, capfd):
        self._capfd = capfd

    def run(self, line):
        self._capfd.readouterr()
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *self._capfd.readouterr())

    def text(self, line):
        outcome = self.run(line)
        assert outcome.status == 0, outcome.err
        return outcome.out

    def json(self, line):
        return json.loads(self.text(f"{line} --json"), parse_constant=pytest.fail)

    def refusal(self, line):
        """The one line that a mistake prints."""
        status, out, err = self.run(line)
        assert (status, out) == (2, "")
        assert err.startswith("cftp-gym: error: ")
        assert err.count("\n") == 1, err
        return err


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for file in [*(HERE.parent / "data").glob("machine*.csv"), HERE / "my_shop.py"]:
        shutil.copy(file, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield tmp_path
    for file in tmp_path.rglob("*.py"):
        if str(tmp_path) in str(getattr(sys.modules.get(file.stem), "__file__", "")):
            del sys.modules[file.stem]
    gym.registry.pop("Shop-v0", None)
    user_code.local_modules.clear()


@pytest.fixture
def cli(folder, capfd):
    return Cli(capfd)


@pytest.fixture
def start(folder):
    """Starts `python -m cftp_gym`, or other arguments of Python's, as a process of its own."""
    processes = []

    def started(line, python=("-m", "cftp_gym"), **streams):
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **streams}
        environment = {**os.environ, "PYTHONPATH": str(HERE.parent.parent)}
        command = [sys.executable, *python, *shlex.split(line)]
        processes.append(subprocess.Popen(command, text=True, env=environment, **streams))
        return processes[-1]

    yield started
    for process in processes:
        process.kill()
        process.wait()
