"""Exact figures to show beside the sampled ones, where the model has a table."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import cftp_gym as cg
from cftp_gym.errors import ModelError

if TYPE_CHECKING:
    from cftp_gym.model.generative import GenerativeModel
    from cftp_gym.tabular.analysis import Analysis


def exact_analysis(model: GenerativeModel, policy: Any) -> Analysis | None:
    """None with no table, and where it gives no answer, as for a policy that draws its own actions."""
    if model.mdp is not None:
        with suppress(ModelError):
            return cg.analyze(model.mdp, policy)
    return None


def exact_gain(model: GenerativeModel, policy: Any) -> float | None:
    analysis = exact_analysis(model, policy)
    return None if analysis is None else analysis.gain


def optimal_gain(model: GenerativeModel) -> float | None:
    if model.mdp is not None:
        with suppress(ModelError):
            return cg.solve(model.mdp).gain
    return None
