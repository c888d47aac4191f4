"""What a check of a model found."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from cftp_gym.errors import ModelError


@dataclass(frozen=True)
class Finding:
    """One fact about a model. `state` and `action` show it, where one step can."""

    kind: str
    message: str
    fix: str
    state: Hashable = None
    action: Any = None
    is_problem: bool = True

    def __str__(self) -> str:
        return f"{self.message} {self.fix}".strip()


class FaultyModel(ModelError):
    """A model that was refused, with the finding that refused it."""

    def __init__(self, finding: Finding) -> None:
        super().__init__(finding)
        self.finding = finding
