"""What a policy earns on a table, exactly.

With P the policy's transition matrix and P* the Cesaro limit of its powers, the gain of each state is
g = P* r, and the bias is the solution of h = r - g + P h with P* h = 0. The paper's Q sums the rewards in
excess of the gain after a first action: q(s, a) = r(s, a) + E[h(s') - g(s')].
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from math import lcm
from typing import Any

import numpy as np
from scipy import sparse

from cftp_gym.errors import ModelError
from cftp_gym.spaces import Array
from cftp_gym.tabular import graph
from cftp_gym.tabular.chain import Chain
from cftp_gym.tabular.induced import induced_chain, policy_table
from cftp_gym.tabular.mdp import TabularMDP


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    gain: float
    stationary: Array
    bias: Array
    q: Array
    period: int
    closed_classes: list[list[Hashable]]
    notes: tuple[str, ...]


def analyze(mdp: Any, policy: Any) -> Analysis:
    mdp = table_of(mdp, "analyze")
    table = policy_table(mdp, policy)
    matrix = _matrix(mdp, table)
    chain = Chain(matrix)
    gains, bias = chain.values((table * mdp.R).sum(axis=1))
    q = np.where(mdp.mask, mdp.R + (mdp._transitions @ (bias - gains)).reshape(mdp.R.shape), -np.inf)
    classes = graph.closed_classes(matrix, graph.reachable(matrix, np.flatnonzero(mdp.start)))
    period = lcm(*(graph.period(matrix, members) for members in classes))
    named = [mdp.unpack(members) for members in classes]
    return Analysis(float(mdp.start @ gains), chain.law(mdp.start), bias, q, period, named, mdp.notes)


def long_run_law(mdp: TabularMDP, table: Array) -> Array:
    return Chain(_matrix(mdp, table)).law(mdp.start)


def table_of(source: Any, caller: str) -> TabularMDP:
    mdp = getattr(source, "mdp", source)
    if not isinstance(mdp, TabularMDP):
        raise ModelError(f"{caller}() needs a table. Build one with estimate_mdp(model, samples_per_pair).")
    return mdp


def _matrix(mdp: TabularMDP, table: Array) -> sparse.csr_array:
    return induced_chain(mdp, table).matrix(mdp.n_states)
