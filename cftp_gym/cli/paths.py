"""Output paths, checked before any work is done."""

from __future__ import annotations

import os
import tempfile
from argparse import ArgumentTypeError, Namespace
from collections.abc import Callable, Iterator
from pathlib import Path

from cftp_gym.errors import ModelError

_OUTPUTS = ("save", "plot")


def output_path(*suffixes: str) -> Callable[[str], Path]:
    """A reader of file names. A name with no suffix gets the first."""

    def read(text: str) -> Path:
        path = Path(os.path.expanduser(text))
        if not path.name or text.endswith(("/", os.sep)) or os.path.isdir(path):
            raise ArgumentTypeError(f"{text!r} is a folder; name a file")
        if path.suffix.lower() not in ("", *suffixes):
            raise ArgumentTypeError(f"the name {text!r} must end in {' or '.join(suffixes)}")
        return path if path.suffix else Path(f"{path}{suffixes[0]}")

    return read


def check_outputs(args: Namespace) -> None:
    outputs = [path for name in _OUTPUTS if (path := getattr(args, name, None)) is not None]
    for place, path in enumerate(outputs):
        for other in (*_inputs(args), *outputs[:place]):
            if _same_file(path, other):
                raise ModelError(
                    f"writing {path} would overwrite {other}, which is in use. Choose another name."
                )
        if (obstacle := _obstacle(Path(os.path.realpath(path)))) is not None:
            raise ModelError(f"cannot write {path}: {obstacle}. Choose another path.")


def _inputs(args: Namespace) -> Iterator[str]:
    """Every file that the arguments name, but for that of `--resume`, which `--save` may bring up to date."""
    texts = [getattr(args, name, None) for name in ("env", "policy", "expert", "features")]
    texts += getattr(args, "policies", [])
    texts += [value for _, value in getattr(args, "env_kwargs", None) or []]
    for text in (part for each in texts for part in (each if isinstance(each, list) else [each])):
        if isinstance(text, str):
            name = text.split(":", 2)[-1] if text.startswith("sb3:") else text
            yield from filter(os.path.isfile, (name, f"{name}.zip"))


def _same_file(path: Path, other: str | Path) -> bool:
    if os.path.exists(path) and os.path.exists(other):
        return os.path.samefile(path, other)
    return os.path.realpath(path) == os.path.realpath(other)


def _obstacle(path: Path) -> str | None:
    if os.path.exists(path) and not os.path.isfile(path):
        return "it is not an ordinary file"
    if os.path.exists(path) and not os.access(path, os.W_OK):
        return "it is read-only"
    folder = next(parent for parent in path.parents if os.path.exists(parent))  # the rest will be made
    try:
        # Named like the draft that an atomic write makes, since that name can be too long.
        with tempfile.NamedTemporaryFile(dir=folder, prefix=f".{path.name}.", suffix=".tmp"):
            return None
    except OSError as error:
        return f"{folder} takes no such file ({error.strerror})"
