"""Coupled differences: two walkers, run until they meet.

The difference of their summed rewards is unbiased for h(x) - h(y), where h is the policy's bias.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cftp_gym import noise
from cftp_gym.sampling.batched import BatchedChain
from cftp_gym.sampling.engine import FOR_EVER, Chain, PairRuns
from cftp_gym.sampling.meter import Meter, Patience
from cftp_gym.spaces import Array

# In many dimensions, any independent tick undoes what the shared ones did.
SHARES = (0.0, 0.5, 0.9, 0.99, 0.9999)
_MARGIN = 1.25  # less sharing is safer against pairs that the pilot did not see, so it wins close races
_FIRST_STEP = 2**40  # a salt that no tick of a run uses


@dataclass(frozen=True)
class Coupling:
    shared: float | Array
    center: float | Array = 0.0  # near the gain, which lowers the variance that lazy ticks add
    lazy: bool = True


class Pairs:
    """Pairs of walkers that can be run on in stages."""

    def __init__(self, chain: Chain, xs: Array, ys: Array, keys: Array, coupling: Coupling) -> None:
        n = len(keys)
        self._chain, self._coupling, self.tick = chain, coupling, 0
        shared, differences = np.zeros(n) + coupling.shared, np.zeros((n, *chain.value_shape))
        ticks, calls = np.zeros((2, n), np.int64)
        self.runs = PairRuns(xs.copy(), ys.copy(), keys, shared, differences, ticks, calls)
        self.live = np.flatnonzero(~chain.simulator.same(xs, ys))
        self._patience: Patience | None = None

    def run(self, meter: Meter, until: int = FOR_EVER) -> Pairs:
        chain, runs, coupling = self._chain, self.runs, self._coupling
        self._patience = self._patience or Patience(meter, self._stragglers)
        while len(self.live) and self.tick < until:
            self._patience.check(len(self.live))
            window = 1 + int(min(chain.quota, meter.remaining)) // (2 * len(self.live))
            ticks = range(self.tick, min(until, self.tick + min(window, chain.quota // 64)))
            chain.pair_ticks(meter, runs, self.live, coupling.center, coupling.lazy, ticks)
            self.live = self.live[~chain.simulator.same(runs.xs[self.live], runs.ys[self.live])]
            self.tick = ticks.stop
        return self

    def _stragglers(self) -> tuple[str, str]:
        describe, row = self._chain.simulator.describe, int(self.live[0])
        return describe(self.runs.xs, row), describe(self.runs.ys, row)


def race(
    chain: Chain, meter: Meter, xs: Array, ys: Array, rng: np.random.Generator, max_calls: float = math.inf
) -> tuple[float, Array] | None:
    """The share of shared ticks at which these pairs meet cheaply, and their meeting times.

    This is a pilot: its draws must be thrown away. None if no share gets all to meet within `max_calls`.
    """
    n, k = len(xs), len(SHARES)
    xs, ys, keys = np.concatenate([xs] * k), np.concatenate([ys] * k), noise.fresh_keys(rng, n * k)
    pairs, beaten = Pairs(chain, xs, ys, keys, Coupling(np.repeat(SHARES, n))), np.zeros(k, bool)
    while True:
        costs = pairs.runs.calls.reshape(k, n).sum(axis=1)
        done = (np.bincount(pairs.live // n, minlength=k) == 0) & ~beaten
        beaten |= costs > min(max_calls, _MARGIN * costs[done].min(initial=2**62))
        pairs.live = pairs.live[~beaten[pairs.live // n]]
        if not len(pairs.live):
            winner = int(np.argmin(beaten))
            return None if beaten.all() else (SHARES[winner], pairs.runs.ticks.reshape(k, n)[winner])
        pairs.run(meter, pairs.tick + 2 + pairs.tick // 4)


def first_steps(
    chain: Chain, meter: Meter, batch: Array, actions: Array, others: Array, keys: Array
) -> tuple[Array, Array, Array]:
    """Take both actions from each state on shared noise: where each led, and the difference in reward."""
    stepper = chain if isinstance(chain, BatchedChain) else BatchedChain(chain.simulator, chain.policy)
    keys, n = np.tile(noise.derive(keys, _FIRST_STEP), 2), len(batch)
    landed, paid = stepper.act(meter, np.concatenate([batch, batch]), np.append(actions, others), keys)
    return landed[:n], landed[n:], paid[:n] - paid[n:]


def tune_coupling(
    chain: Chain,
    meter: Meter,
    batch: Array,
    actions: Array,
    rng: np.random.Generator,
    others: tuple[Array, Array] | None = None,
    max_calls: float = math.inf,
) -> Coupling | None:
    """A pilot for the `advantages` of these pairs, and for `others` that must meet too. None as for `race`."""
    ends = [] if others is None else [others]
    if len(batch):
        keys = noise.fresh_keys(rng, len(batch))
        ends.append(first_steps(chain, meter, batch, actions, chain.policy.sample(batch, keys), keys)[:2])
    xs, ys = map(np.concatenate, zip(*ends, strict=True))
    raced = race(chain, meter, xs, ys, rng, max_calls)
    if raced is None:
        return None
    steps = 16 + 2 * int(raced[1].mean())
    totals = chain.rollouts(meter, ys, noise.fresh_keys(rng, len(ys)), steps).totals
    return Coupling(raced[0], totals.mean(axis=0) / steps)


def advantages(
    chain: Chain, coupling: Coupling, meter: Meter, batch: Array, actions: Array, keys: Array
) -> tuple[Array]:
    """One unbiased draw of A(s, a) per row: the walker that takes `actions`, less one that follows the policy.

    The policy draws its action with the row's key. Where it draws the same one, the draw is 0 and is free.
    """
    others = chain.policy.sample(batch, keys)
    draws, rows = np.zeros((len(batch), *chain.value_shape)), np.flatnonzero(actions != others)
    if len(rows):
        xs, ys, first = first_steps(chain, meter, batch[rows], actions[rows], others[rows], keys[rows])
        draws[rows] = first + Pairs(chain, xs, ys, keys[rows], coupling).run(meter).runs.differences
    return (draws,)
