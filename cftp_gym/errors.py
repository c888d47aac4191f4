"""The two errors that the library raises, and checks on plain arguments."""

import math
from collections.abc import Sequence
from numbers import Real


class ModelError(ValueError):
    """A model, policy, file or argument is wrong."""


class CoalescenceError(RuntimeError):
    """The coupled chains will not meet, or did not within the calls allowed."""


def whole_number(name: str, value: object, least: int = 1) -> int:
    """`value` as an int. Floats such as 1e6 are welcome."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if number.is_integer() and number >= least:
            return int(number)
    raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def number_between(name: str, value: object, low: float = 0.0, high: float = math.inf) -> float:
    """`value` as a float strictly between `low` and `high`."""
    if isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high:
        return float(value)
    bounds = f"above {low:g}" if high == math.inf else f"strictly between {low:g} and {high:g}"
    raise ModelError(f"{name} must be a number {bounds}, not {value!r}.")


def one_of(name: str, value: str, choices: Sequence[str]) -> str:
    if value not in choices:
        raise ModelError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value
