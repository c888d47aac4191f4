"""The optimal policy of a table, by multichain policy iteration."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cftp_gym.errors import ModelError
from cftp_gym.spaces import Array
from cftp_gym.tabular.analysis import table_of
from cftp_gym.tabular.chain import Chain
from cftp_gym.tabular.mdp import TabularMDP


@dataclass(frozen=True, eq=False)
class Solution:
    gain: float
    policy: Array
    bias: Array
    gap: float
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Optimum:
    actions: Array
    gain: float
    gap: float
    bias: Array


def solve(mdp: Any) -> Solution:
    mdp = table_of(mdp, "solve")
    best = optimise(mdp, mdp.R)
    return Solution(best.gain, mdp.actions.values(best.actions), best.bias, best.gap, mdp.notes)


def optimise(mdp: TabularMDP, R: Array, warm_start: Optimum | Array | None = None) -> Optimum:
    states, P = np.arange(mdp.n_states), mdp._transitions
    R = np.where(mdp.mask, R, -np.inf)
    tolerance = 1e-10 * np.abs(R[mdp.mask]).max()
    actions = warm_start.actions if isinstance(warm_start, Optimum) else warm_start
    actions = R.argmax(axis=1) if actions is None else actions
    for _ in range(10_000):
        gains, bias = Chain(P[states * mdp.n_actions + actions]).values(R[states, actions])
        ahead = np.where(mdp.mask, (P @ gains).reshape(R.shape), -np.inf)
        q = np.where(ahead >= ahead.max(axis=1)[:, None] - tolerance, R + (P @ bias).reshape(R.shape), -np.inf)
        excess = q.max(axis=1) - q[states, actions]
        if excess.max() <= tolerance:
            return Optimum(actions, float(mdp.start @ gains), float(excess.max() + tolerance), bias)
        actions = np.where(excess > tolerance, q.argmax(axis=1), actions)
    raise ModelError("policy iteration did not settle.")
