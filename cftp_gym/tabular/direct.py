"""A chain's equations, solved by elimination."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from cftp_gym.errors import ModelError
from cftp_gym.spaces import Array
from cftp_gym.tabular.classes import Classes, Stalled
from cftp_gym.tabular.elimination import LARGEST, Factors
from cftp_gym.tabular.ordering import Plan, plan_elimination


class Direct:
    """Every state is eliminated but one root in each closed class. `plan` is reused if it is given."""

    def __init__(self, matrix: sparse.csr_array, classes: Classes, budget: float, plan: Plan | None) -> None:
        self._classes, roots = classes, classes.roots
        # Rounding errors grow with the time to reach a root, so a rarely visited one is replaced.
        for _ in range(5):
            plan = plan or plan_elimination(matrix, roots, budget)
            if plan is None:
                raise Stalled
            self.plan, self._factors = plan, Factors(matrix, plan, len(roots))
            self._laws = self._normalised(*self._factors.weights())
            self.roots = plan.order[-len(roots) :]
            if (self._laws[self.roots] >= 1e-3 * classes.maxima(self._laws)).all():
                break
            plan, roots = None, classes.peaks(self._laws)

    def laws(self) -> Array:
        return self._laws

    def shares(self, start: Array) -> Array:
        shares = self._factors.arrivals(start)
        if abs(shares.sum() - 1) > 1e-9:
            raise _beyond_floats()
        return shares

    def expected(self, by_class: Array) -> Array:
        if len(by_class) == 1:
            return np.full(len(self._laws), by_class[0])
        return self._factors.expected(by_class)

    def solve(self, rewards: Array) -> tuple[Array, Array]:
        base = rewards[self.roots]  # so that a constant reward is exactly its own gain
        gains = self.expected(base + self._classes.sums(self._laws * (rewards - base[self._classes.labels])))
        return gains, self._factors.accumulated(rewards - gains)

    def check(self) -> None:
        """Raise if probabilities too small for a float could have decided the stationary law."""
        if self._factors.underflowed:
            times = self._factors.accumulated(np.ones(len(self._laws)))
            if self._classes.maxima(times).max() >= LARGEST:
                raise _beyond_floats()

    def _normalised(self, fractions: Array, powers: Array) -> Array:
        classes = self._classes
        shifts = np.clip(powers - classes.maxima(powers)[classes.labels], -4000, 0)
        weights = np.ldexp(fractions, shifts.astype(np.int32)) * (classes.labels >= 0)
        return weights / classes.sums(weights)[classes.labels]


def _beyond_floats() -> ModelError:
    return ModelError(
        "this chain takes over 1e270 steps to pass from one of its parts to another, so floating point cannot "
        "tell where it ends up, and no run would get there. Mix the parts with GenerativeModel(env, restart=)."
    )
