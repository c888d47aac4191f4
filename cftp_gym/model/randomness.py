"""Taking control of an env's random numbers.

Generators are reseeded in place, because helpers of an env may hold their own reference to one. Those
that outlive the env, such as `np.random`, are put back as they were.
"""

from __future__ import annotations

import random
import sys
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import numpy as np

Path = tuple[Any, ...]  # a root (the number of a layer, or a module's name), then attribute names or indices
Seeder = Callable[[int], None]

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_GLOBALS: list[Path] = [("numpy.random", "mtrand", "_rand"), ("random", "_inst")]
_MAIN: Path = (0, "_np_random")
_DEPTH = 3


def seeder(source: Any, salt: int = 0) -> Seeder:
    """A function that restarts `source` on the stream of a key."""
    if isinstance(source, random.Random):
        return lambda key: source.seed(key + (salt << 64))
    if isinstance(source, np.random.RandomState):
        return lambda key: source.seed([key & 0xFFFFFFFF, key >> 32, salt])
    bits = source.bit_generator
    if not isinstance(bits, np.random.PCG64):
        return lambda key: setattr(bits, "state", type(bits)([key, salt]).state)
    core = {"state": 0, "inc": (0x5851F42D4C957F2D14057B7EF767814F * (2 * salt + 1)) % 2**128}
    state: Any = {"bit_generator": "PCG64", "state": core, "has_uint32": 0, "uinteger": 0}

    def seed(key: int) -> None:
        core["state"] = key
        bits.state = state

    return seed


class Randomness:
    """The generators that an env draws from. Use `seed` only inside `with`."""

    seed: Seeder

    def __init__(self, layers: list[Any]) -> None:
        """`layers` is the unwrapped env, then its wrappers. Every generator in sight counts, until `narrow`."""
        self._layers = layers
        layers[0].np_random  # noqa: B018 (makes the generator if the env has none yet)
        modules = dict.fromkeys(type(layer).__module__ for layer in layers)
        found = [path for number, layer in enumerate(layers) for path in _search(layer, (number,), _DEPTH)]
        found += [
            p for name in modules if name in sys.modules for p in _search(sys.modules[name], (name,), 1)
        ]
        self.paths = list(dict.fromkeys([_MAIN, *_GLOBALS, *found]))
        self._bound: list[Any] = []
        self._saved: list[tuple[Any, Any]] = []

    def __getstate__(self) -> dict[str, Any]:
        return {"_layers": self._layers, "paths": self.paths, "_bound": [], "_saved": []}

    def __enter__(self) -> None:
        self.refresh()
        self._saved = [(source, _state(source)) for source in self._outliving]

    def __exit__(self, *_: object) -> None:
        for source, state in self._saved:
            _restore(source, state)

    @property
    def is_plain(self) -> bool:
        """Whether all noise comes from the env's own `np_random`."""
        self.refresh()
        return len({id(source) for source in self._bound}) == 1

    @property
    def global_names(self) -> list[str]:
        """The generators in use that do not belong to the env."""
        self.refresh()
        return [str(path[0]) if path in _GLOBALS else ".".join(map(str, path)) for path in self._global_paths]

    def refresh(self) -> bool:
        """Follow generators that were replaced, and say whether any was."""
        sources = [self._resolve(path) for path in self.paths]
        if sources == self._bound:
            return False
        self._bound = sources
        distinct = list({id(s): s for s in sources if isinstance(s, _GENERATORS)}.values())
        seeders = [seeder(source, salt) for salt, source in enumerate(distinct)]
        self._global_paths = [path for path in self.paths if isinstance(path[0], str)]
        self._outliving = [s for s in map(self._resolve, self._global_paths) if isinstance(s, _GENERATORS)]

        def seed_all(key: int) -> None:
            for seed in seeders:
                seed(key)

        self.seed = seeders[0] if len(seeders) == 1 else seed_all
        return True

    def fingerprints(self) -> dict[Path, str]:
        sources = {path: self._resolve(path) for path in self.paths}
        return {path: _fingerprint(s) for path, s in sources.items() if isinstance(s, _GENERATORS)}

    def narrow(self, used: set[Path]) -> None:
        """Keep only these, and `np_random`: seeding an idle generator would slow every step."""
        main = self._resolve(_MAIN)
        self.paths = [path for path in self.paths if path in used or self._resolve(path) is main]

    def _resolve(self, path: Path) -> Any:
        found = sys.modules.get(path[0]) if isinstance(path[0], str) else self._layers[path[0]]
        try:
            for part in path[1:]:
                found = found[part] if isinstance(found, (list, tuple, dict)) else getattr(found, part)
        except (AttributeError, LookupError):
            return None
        return found


def _search(holder: Any, path: Path, depth: int) -> Iterator[Path]:
    if isinstance(holder, (list, tuple, dict)):
        entries = holder.items() if isinstance(holder, dict) else enumerate(holder)
        parts = list(entries) if len(holder) <= 32 else []
    else:
        parts = list(getattr(holder, "__dict__", {}).items())
        parts += [entry for entry in vars(type(holder)).items() if isinstance(entry[1], _GENERATORS)]
    for name, part in parts:
        if isinstance(part, _GENERATORS):
            if not isinstance(part, random.SystemRandom) and not _is_global(part):
                yield (*path, name)
        elif depth > 1 and name != "env" and not isinstance(part, (type, ModuleType, np.ndarray)):
            yield from _search(part, (*path, name), depth - 1)


def _is_global(source: Any) -> bool:
    return source is np.random.mtrand._rand or source is random._inst  # type: ignore[attr-defined]


def _state(source: Any) -> Any:
    if isinstance(source, random.Random):
        return source.getstate()
    return (
        source.get_state(False) if isinstance(source, np.random.RandomState) else source.bit_generator.state
    )


def _restore(source: Any, state: Any) -> None:
    if isinstance(source, random.Random):
        source.setstate(state)
    elif isinstance(source, np.random.RandomState):
        source.set_state(state)
    else:
        source.bit_generator.state = state


def _fingerprint(source: Any) -> str:
    state = _state(source)
    if not isinstance(state, dict):
        return str(hash(state))
    return str([part.tobytes() if isinstance(part, np.ndarray) else part for part in state["state"].values()])
