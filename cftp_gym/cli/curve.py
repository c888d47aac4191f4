"""A learning curve: the gain of an agent's policy as it trains."""

from __future__ import annotations

import math
import time
import warnings
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import cftp_gym as cg
from cftp_gym.cli.exact import exact_gain
from cftp_gym.errors import CoalescenceError, ModelError

if TYPE_CHECKING:
    from cftp_gym.model.generative import GenerativeModel

_EXACT_GROWTH, _SAMPLED_GROWTH = 1.15, 1.7  # of the calls, from one point to the next
_FIRST_SAMPLED = 0.002  # the share of the calls after which the first costly point is taken
_CALLS_PER_POINT, _FEWEST_POINTS = 20_000, 8
_FREE_SECONDS, _TIME_SHARE = 5.0, 0.25  # that measuring may take, before points are left out


class Point(NamedTuple):
    """The greedy policy's gain, with its interval if it was sampled, and the stochastic policy's."""

    calls: int
    gain: float | None
    low: float | None = None
    high: float | None = None
    stochastic_gain: float | None = None


class Curve:
    """A callback for `learn`. `model` is its own, so that measuring changes nothing that the agent sees."""

    def __init__(self, model: GenerativeModel, first: int, calls: int, seed: int, max_calls: float) -> None:
        self.model, self.points = model, list[Point]()
        self._first, self._calls, self._seed, self._max_calls = first, calls, seed, max_calls
        self._due = _FIRST_SAMPLED * calls if model.mdp is None else 1
        self._growth = _SAMPLED_GROWTH if model.mdp is None else _EXACT_GROWTH
        self._began, self._seconds = time.monotonic(), 0.0

    def __call__(self, agent: Any) -> None:
        done, now = agent.num_timesteps - self._first, time.monotonic()
        if done >= self._due and self._seconds <= _FREE_SECONDS + _TIME_SHARE * (now - self._began):
            self.measure(agent)
            cost = max(time.monotonic() - now, 1e-6)
            self._seconds += cost
            # Costly points are spread out, or the first few thousand calls would get them all.
            affordable = max(_FEWEST_POINTS, (_FREE_SECONDS - self._seconds) / cost)
            self._due = done * max(self._growth, (self._calls / done) ** (1 / affordable))

    def measure(self, agent: Any) -> None:
        model, calls = self.model, agent.num_timesteps
        if self.points and self.points[-1].calls == calls:
            return
        if model.mdp is not None:
            stochastic = exact_gain(model, cg.as_policy(agent))
            self.points.append(Point(calls, exact_gain(model, agent), stochastic_gain=stochastic))
            return
        # A half-trained policy often has no single long run, and that leaves a gap.
        point, allowed = (
            Point(calls, None),
            math.floor(min(10 * _CALLS_PER_POINT, self._max_calls - model.calls)),
        )
        with suppress(ModelError, CoalescenceError), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            gain = cg.evaluate(
                model, agent, calls=_CALLS_PER_POINT, max_calls=allowed, seed=self._seed + calls
            )
            point = Point(calls, gain.value, gain.low, gain.high)
        self.points.append(point)
