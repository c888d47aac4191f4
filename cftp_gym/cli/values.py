"""What a flag's text means. Each reader refuses a bad value while the command line is parsed."""

from __future__ import annotations

import ast
import json
import math
import os
from argparse import ArgumentTypeError
from collections.abc import Callable
from contextlib import suppress
from typing import Any

_WORDS = {"true": True, "false": False, "none": None, "null": None, "inf": math.inf, "-inf": -math.inf}


def _number(wanted: str, holds: Callable[[float], bool]) -> Callable[[str], float]:
    def read(text: str) -> float:
        with suppress(ValueError):
            if math.isfinite(number := float(text)) and holds(number):
                return number
        raise ArgumentTypeError(f"expected {wanted}, not {text!r}")

    return read


positive = _number("a number above 0", lambda x: x > 0)
probability = _number("a probability from 0 to 1, such as 0.01", lambda x: 0 <= x <= 1)
fraction = _number("a number strictly between 0 and 1", lambda x: 0 < x < 1)


def count(text: str) -> int:
    wanted = "a whole number above 0, such as 50000 or 2e6"
    return int(_number(wanted, lambda x: x.is_integer() and 0 < x < 2**62)(text))


def seed(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"expected a whole number of at least 0, not {text!r}")
    return int(text)


def jobs(text: str) -> int:
    most = max(16, 2 * (os.cpu_count() or 1))  # each worker process takes its own memory
    wanted = f"from 1 to {most} workers, or -1 for one per core"
    return int(_number(wanted, lambda x: x.is_integer() and (x == -1 or 1 <= x <= most))(text))


def weights(text: str) -> list[float]:
    return list(map(_number("numbers such as 1,0.5,-2", lambda _: True), text.strip("[(,)]").split(",")))


def setting(text: str) -> tuple[str, Any]:
    """`k=v`, where v is a Python or JSON value, or else text."""
    name, equals, value = text.partition("=")
    if not equals or not name:
        raise ArgumentTypeError(f"expected NAME=VALUE, not {text!r} (ENV goes before this flag)")
    if value.lower() in _WORDS:
        return name, _WORDS[value.lower()]
    for read in (ast.literal_eval, json.loads):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return name, read(value)
    return name, value
