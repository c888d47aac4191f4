"""The long run of one Markov chain."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from cftp_gym.spaces import Array
from cftp_gym.tabular.graph import closed_classes


class Chain:
    def __init__(self, matrix: sparse.csr_array) -> None:
        self.n = matrix.shape[0]
        classes = closed_classes(matrix)
        self.labels = np.full(self.n, -1)
        for label, members in enumerate(classes):
            self.labels[members] = label
        self._roots = np.array([members[0] for members in classes])
        self._free = np.ones(self.n)
        self._free[self._roots] = 0
        moves = sparse.diags_array(self._free) @ matrix
        self._factors = linalg.splu((sparse.eye_array(self.n) - moves).tocsc())
        inflow = np.asarray(matrix[self._roots].sum(axis=0))
        weights = self._factors.solve(inflow, "T") * (self.labels >= 0)
        self._laws = weights / np.bincount(self.labels + 1, weights)[self.labels + 1].clip(1)

    def law(self, start: Array) -> Array:
        shares = self._factors.solve(start, "T")[self._roots]
        return self._laws * shares[self.labels]

    def values(self, rewards: Array) -> tuple[Array, Array]:
        gains = self._limit(rewards)
        bias = self._factors.solve((rewards - gains) * self._free)
        return gains, bias - self._limit(bias)

    def _limit(self, values: Array) -> Array:
        ends = np.zeros(self.n)
        ends[self._roots] = np.bincount(self.labels + 1, self._laws * values)[1:]
        return self._factors.solve(ends)
