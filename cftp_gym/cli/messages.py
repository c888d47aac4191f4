"""Errors and warnings, worded for someone at the command line."""

from __future__ import annotations

import re
import sysconfig
import traceback
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from warnings import WarningMessage

import cftp_gym
from cftp_gym.errors import CoalescenceError, ModelError

# The library names its keywords. Where the command has the flag, the message names that instead.
_FLAGS = [
    ("restart", r"GenerativeModel\(env, restart=([^)]*)\)", r"--restart \1"),
    ("restart", r"\brestart=(?=\d)", "--restart "),
    ("max_calls", r"\bmax_calls\b=?(\d[\d,]*\d|\d)?", "--max-calls"),  # the number may be what was left of it
    ("samples_per_pair", r"\bsamples_per_pair\b", "--samples-per-pair"),
    ("max_rounds", r"\bmax_rounds\b", "--max-rounds"),
    ("schedule", r'\b(schedule|estimator)="(\w+)"', r"--\1 \2"),
    ("calls", r"\bcalls=(?=\d)", "--calls "),
    ("tolerance", r"\btolerance=(?=\d)", "--tolerance "),
    ("jobs", r"\bn_jobs=(?=\d)", "--jobs "),
    ("no_table", r"\buse_table=False", "--no-table"),
    ("reward_weights", r"GenerativeModel\(env, reward_weights=\[([^]]*)\]\), or (\S+)\.", r"\2 \1"),
    ("reward_weights", r"\breward_weights\b(?!=)", "--reward-weights"),
    ("env", r'\bevaluate\(method="([\w-]+)"\)', r"`cftp-gym evaluate --method \1`"),
    ("method", r'\bmethod="([\w-]+)"', r"--method \1"),
    ("env", r"\b([Uu]se) NeuralCoupledPG\b", r"\1 `cftp-gym train --algo NeuralCoupledPG`"),
    ("expert", r"Call learn\(\) with more calls", "Allow more with --max-calls"),
    ("seed", r"\bseed=(?= )", "--seed"),
    ("env", r"\buse analyze\(\)", "use Python's cftp_gym.analyze()"),
    ("env", r" A dict is keyed by state; for observations, use a function\.", ""),
    ("env", r"pass them as GenerativeModel\(env, get_state=[^)]*\), or\s+make\s+them\s+", "make them "),
    ("expert", r"Pass an array \(S, k\).*", "Give --features a .csv, a .npy, module:function or `reward`."),
]
_COLOUR = re.compile(r"\x1b\[[\d;]*m(WARN: )?")


def in_flags(message: str, args: Namespace) -> str:
    for name, keyword, flag in _FLAGS:
        if name in args:
            message = re.sub(keyword, flag, message)
    return message


def explain(error: BaseException) -> str:
    """Our own errors speak for themselves. Any other is placed in the user's code, if it came from there."""
    if isinstance(error, (ModelError, CoalescenceError)):
        return str(error)
    if isinstance(error, MemoryError):
        return "there is not enough memory. Ask for less, or use a smaller task."
    frames = [frame for frame in traceback.extract_tb(error.__traceback__)[1:] if _is_users(frame.filename)]
    where = f" ({frames[-1].filename}, line {frames[-1].lineno}, in {frames[-1].name})" if frames else ""
    return f"{type(error).__name__}: {str(error).rstrip('.')}{where}. --traceback shows more."


def _is_ours(filename: str) -> bool:
    beside = [Path(folder, name) for folder in cftp_gym.__path__ for name in ("agents", "envs")]
    return any(map(Path(filename).is_relative_to, [Path(cftp_gym.__file__).parent, *beside]))


def _is_users(filename: str) -> bool:
    installed = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    return Path(filename).is_file() and not (
        _is_ours(filename) or any(map(Path(filename).is_relative_to, installed))
    )


def sort_warnings(caught: Iterable[WarningMessage], notes: Sequence[str]) -> tuple[list[str], list[str]]:
    """The warnings that no note repeats: our own, which bear on the result, and those of other code."""
    texts = {" ".join(_COLOUR.sub("", str(each.message)).split()): each.filename for each in caught}
    unseen = [text for text in texts if not any(text in note for note in notes)]
    return [t for t in unseen if _is_ours(texts[t])], [t for t in unseen if not _is_ours(texts[t])]
