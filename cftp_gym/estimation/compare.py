"""The difference between two policies' gains.

g(new) - g(base) is the mean of A_base(s, new(s)) over new's stationary law. So a rollout of the new policy
launches a pair of walkers wherever the two policies disagree, and pays nothing where they agree. Policies
that disagree widely are cheaper to evaluate separately, on common random numbers. A pilot chooses.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cftp_gym import noise
from cftp_gym.errors import ModelError, one_of
from cftp_gym.estimation.effort import Effort, split
from cftp_gym.estimation.estimate import Estimate, Summary, report, summarise
from cftp_gym.estimation.lagged import PILOT_PAIRS
from cftp_gym.estimation.starts import METHODS, Starts, choose_starts
from cftp_gym.model.explore import TooManyStates
from cftp_gym.sampling.chains import chain_of
from cftp_gym.sampling.compiled import CompiledChain
from cftp_gym.sampling.engine import Chain, Rollouts, Support
from cftp_gym.sampling.meter import Meter
from cftp_gym.sampling.pairs import Coupling, advantages, tune_coupling
from cftp_gym.sampling.support import TableSupport, find_support
from cftp_gym.sampling.work import Work
from cftp_gym.spaces import Array

_WINDOW = 65_536  # visited states in memory at once
_PILOT_SHARE = 0.01  # of the calls, for each part of the pilot
_VISIT = 2**42  # a salt that no step of a rollout uses


def compare(
    model: Any,
    policy: Any,
    baseline: Any,
    *,
    calls: int | None = None,
    tolerance: float | None = None,
    confidence: float = 0.95,
    method: str = "auto",
    seed: noise.Seed = None,
    max_calls: int | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate gain(policy) - gain(baseline). The other arguments are those of `evaluate`."""
    one_of("method", method, METHODS)
    with Work(model, seed, max_calls, n_jobs, progress) as work:
        work.simulator.require_scalar_reward()
        effort = Effort(work, calls, tolerance, confidence)
        new, base = chain_of(work, policy), chain_of(work, baseline)
        if _provably_alike(new, base):
            work.note("the two policies act alike in every state that they keep returning to.")
            return report(work, Summary(0.0, 0.0, 1), confidence, "coupled")
        starts = choose_starts(work, new, method, effort)
        plan = plan_coupled(work, new, base, baseline, effort)
        if plan is not None and plan.is_cheaper:
            summary = effort.spend(partial(coupled, work, new, starts, plan))
            return report(work, summary, confidence, f"coupled, {starts.method}")
        base_starts = choose_starts(work, base, method, effort)
        summary = effort.spend(partial(separate, work, new, starts, base, base_starts))
        methods = dict.fromkeys(["separate", starts.method, base_starts.method])
        return report(work, summary, confidence, ", ".join(methods))


@dataclass(frozen=True)
class CoupledPlan:
    base: Chain  # defined wherever the new policy goes
    coupling: Coupling
    step_cost: float  # calls per step of a rollout, with its pairs
    is_cheaper: bool


def coupled(work: Work, new: Chain, starts: Starts, plan: CoupledPlan, calls: float) -> Summary:
    n, steps = split(calls, starts.cost, work.simulator.width, plan.step_cost)
    run: Callable[..., Rollouts] = partial(_advantage_rollouts, new, plan.base, plan.coupling)
    return summarise(starts.averages(run, work.keys(n), steps), steps).doubted(starts.doubt)


def separate(
    work: Work, new: Chain, starts: Starts, base: Chain, base_starts: Starts, calls: float
) -> Summary:
    n, steps = split(calls, starts.cost + base_starts.cost, work.simulator.width, step_cost=2)
    keys = work.keys(n)
    values = starts.averages(new.rollouts, keys, steps) - base_starts.averages(base.rollouts, keys, steps)
    return summarise(values, steps).doubted(starts.doubt or base_starts.doubt)


def plan_coupled(work: Work, new: Chain, base: Chain, baseline: Any, effort: Effort) -> CoupledPlan | None:
    """None where the baseline, started where the new policy goes, is undefined or need not find its way home."""
    if not isinstance(base, CompiledChain):
        with contextlib.suppress(TooManyStates):
            find_support(work, base, effort.most_states)  # raises on several closed classes of its own
    try:
        if isinstance(new, CompiledChain) and isinstance(base, CompiledChain):
            sources = new.reach()
            base = chain_of(work, baseline, sources)
            if isinstance(base, CompiledChain) and len(base.classes_from(sources)) > 1:
                return None
        return _pilot(work, new, base, effort.calls)
    except ModelError:  # a fault of either policy on its own ground is raised by the separate runs
        return None


def _pilot(work: Work, new: Chain, base: Chain, calls: float) -> CoupledPlan | None:
    n, budget = PILOT_PAIRS, max(2000.0, _PILOT_SHARE * calls)
    steps = int(min(budget, 4 * _WINDOW) / n)
    visited, ends = new.trace(work, work.simulator.reset(work.keys(n)), work.keys(n), 0, steps)
    visited, keys = visited[len(visited) // 4 :], work.keys(len(visited) - len(visited) // 4)
    actions = new.policy.sample(visited, keys)
    rows = work.rng.permutation(np.flatnonzero(actions != base.policy.sample(visited, keys)))

    # Pairs from where the rollouts ended to a reset show that the baseline has one long run from both.
    homeward = ends, work.simulator.reset(work.keys(n))
    coupling = tune_coupling(base, work, visited[rows[:n]], actions[rows[:n]], work.rng, homeward, 4 * budget)
    if coupling is None:
        return None
    before, draws, done = work.calls, [np.zeros(0)], 0
    while done < len(rows) and (done == 0 or work.calls - before < budget):
        chosen = rows[done : done + 2 * n + done]
        draws += advantages(base, coupling, work, visited[chosen], actions[chosen], keys[chosen])
        done += len(chosen)
    share = len(rows) / len(visited) / max(1, done)
    step_cost, variance = 1 + share * (work.calls - before), share * float((np.concatenate(draws) ** 2).sum())

    keys = work.keys(n)
    gaps = new.rollouts(work, ends, keys, steps).totals - base.rollouts(work, ends, keys, steps).totals
    rival = 2 * float(gaps.var(ddof=1)) / steps
    # The margin of 2 pays for the second sampler, and for how little the pilot saw.
    return CoupledPlan(base, coupling, step_cost, step_cost < 2 or variance * step_cost <= 2 * rival > 0)


def _advantage_rollouts(
    new: Chain,
    base: Chain,
    coupling: Coupling,
    meter: Meter,
    batch: Array,
    keys: Array,
    steps: int,
    watch: Support | None = None,
) -> Rollouts:
    n, totals, strays = len(batch), np.zeros(len(batch)), [batch[:0]]
    visit_keys, window = noise.derive(keys, _VISIT), 1 + _WINDOW // n
    for first in range(0, steps, window):
        times = np.arange(first, min(steps, first + window), dtype=np.uint64)
        visited, batch = new.trace(meter, batch, keys, first, first + len(times))
        own_keys = noise.derive((visit_keys + times[:, None]).ravel(), 0)
        (draws,) = advantages(base, coupling, meter, visited, new.policy.sample(visited, own_keys), own_keys)
        rows = np.flatnonzero(draws)
        np.add.at(totals, rows % n, draws[rows])  # in order of time, so that rounding ignores the window
        if watch is not None:
            strays.append(visited[watch.slots(visited) < 0])
    return Rollouts(totals, batch, np.concatenate(strays))


def _provably_alike(new: Chain, base: Chain) -> bool:
    """Also raises at once where a table shows that either has several closed classes."""
    classes = [TableSupport.find(chain).batch for chain in (new, base) if isinstance(chain, CompiledChain)]
    return (
        isinstance(new, CompiledChain)
        and isinstance(base, CompiledChain)
        and np.array_equal(*classes)
        and np.array_equal(new.probabilities[classes[0]], base.probabilities[classes[0]])
    )
