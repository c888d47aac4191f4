"""Agents that learn from a generative model. Each loads on first use, so torch stays optional."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cftp_gym.agents.coupled_pg import CoupledPG as CoupledPG
    from cftp_gym.agents.game import game_value as game_value
    from cftp_gym.agents.mwal import MWAL as MWAL
    from cftp_gym.agents.neural_pg import NeuralCoupledPG as NeuralCoupledPG

_HOMES = {"CoupledPG": "coupled_pg", "MWAL": "mwal", "NeuralCoupledPG": "neural_pg", "game_value": "game"}
__all__ = ["MWAL", "CoupledPG", "game_value"]  # a star import must work without torch


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
