"""Proof by replay that getting and setting the state loses nothing.

Each recorded step is taken again, out of order and with the same random numbers, after the env's other
attributes have been scrambled and its clocks wound far forward. Any difference shows hidden state.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
from gymnasium import spaces

from cftp_gym.model.adapters import StateAccess
from cftp_gym.model.driver import Driver
from cftp_gym.model.findings import FaultyModel, Finding
from cftp_gym.model.recording import Attribute, Outcome, Record, Snapshot, observe_step, record, restore
from cftp_gym.spaces import freeze

QUICK = (1500, 0.1)  # most steps, and seconds after which to stop early
THOROUGH = (30_000, 4.0)

_FAR_FUTURE = 1_000_003
_CONTINUOUS = (
    "the env's state is continuous, so two walkers would never meet. Only discrete states work: round the "
    "state itself to a grid inside step(), and not just the observation."
)


def choose_access(
    driver: Driver, options: Iterable[StateAccess], finite: bool
) -> tuple[StateAccess, list[Record]]:
    """The first way to the state that passes, with its recording. `finite` says the states were declared."""
    faults = []
    for option in options:
        with driver:
            driver.reset(0)
            access = _usable(option, driver)
            records = record(driver, access, *QUICK)
        _refuse_bad_rewards(driver, records)
        if not finite and _is_continuous([r.state for r in records]):
            raise FaultyModel(Finding("continuous", _CONTINUOUS, ""))
        fault = find_fault(driver, access, records)
        if fault is None:
            return access, records
        faults.append(fault)
    raise FaultyModel(faults[0] if faults else _no_access(driver))


def find_fault(driver: Driver, access: StateAccess, records: list[Record]) -> Finding | None:
    changing = _changing(records)
    clocks = _clocks(records, changing)
    rng = np.random.default_rng(0)
    with driver:
        for turn, place in enumerate(rng.permutation(len(records)).tolist()):
            other = records[int(rng.random() * len(records))].attributes
            scrambled = {name: other[name] for name in changing if name in other}
            trials = [scrambled]
            if clocks:
                trials.append(scrambled | {name: other[name] + _FAR_FUTURE + turn for name in clocks})
            for trial in trials:
                replayed = replay(driver, access, records[place], trial)
                if replayed != records[place].outcome:
                    return _diagnose(driver, access, records[place], trial, replayed, clocks)
    return _observation_fault(records)


def replay(driver: Driver, access: StateAccess, step: Record, attributes: Snapshot) -> Outcome | str:
    """The outcome of a recorded step taken again, or the error that it raised."""
    try:
        restore(driver, attributes)
        access.set(driver.u, step.state)
        return observe_step(driver, access, step.action, step.key)[0]
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _usable(option: StateAccess, driver: Driver) -> StateAccess:
    try:
        access = option.hashable(driver.u)
        hash(access.get(driver.u))
    except Exception as error:
        message = f"the state cannot be read with {option.origin} ({type(error).__name__}: {error})."
        raise FaultyModel(Finding("no-state", message, _recipe([]))) from error
    return access


def _diagnose(
    driver: Driver,
    access: StateAccess,
    step: Record,
    trial: Snapshot,
    replayed: Outcome | str,
    clocks: set[Attribute],
) -> Finding:
    own = {name: step.attributes[name] for name in trial if name in step.attributes}
    explained = all(replay(driver, access, step, own) == step.outcome for _ in range(8))
    culprits = [
        n for n in own if explained and replay(driver, access, step, own | {n: trial[n]}) != step.outcome
    ]
    action = driver.actions.value(step.action)
    shown = (
        f"In state {step.state!r}, action {driver.actions.label(step.action)} gave {_told(step.outcome)}; after "
        f"setting that state with {access.origin}, the same random numbers gave {_told(replayed)}."
    )
    names = ", ".join(f"u.{name}" for _, name in culprits)
    if any(layer for layer, _ in culprits):
        layer, name = max(culprits)
        kind, fix = "stateful-wrapper", "Remove the wrapper, or move what it remembers into the env's state."
        cause = (
            f"{type(driver.bypass.active[layer - 1]).__name__} is a stateful wrapper: it remembers {name}."
        )
    elif culprits and clocks.issuperset(culprits):
        same_reward = isinstance(replayed, str) or replayed.reward == step.outcome.reward
        kind, cause = "clock", f"the {'step' if same_reward else 'reward'} depends on a clock, {names}."
        fix = "If the clock is part of the task, add it to get_state and set_state; if not, zero it in set_state."
    elif culprits:
        kind, cause = "hidden-state", f"the state is incomplete: {names} is left out."
        fix = _recipe([name for layer, name in own if not layer and (0, name) not in clocks])
    else:
        kind, cause = "hidden-state", "the state cannot be set: a step does not repeat."
        fix = (
            "Either part of the state is left out, in the env or in a wrapper, or the env draws random numbers "
            f"from somewhere other than self.np_random. {_recipe([])}"
        )
    return Finding(kind, f"{cause} {shown}", fix, step.state, action)


def _told(outcome: Outcome | str) -> str:
    if isinstance(outcome, str):
        return outcome
    if outcome.terminated:
        return f"reward {outcome.reward} and the end of the episode"
    seen = "" if outcome.observation == outcome.state else f" (observation {str(outcome.observation)[:60]})"
    return f"reward {outcome.reward} and state {str(outcome.state)[:120]}{seen}"


def _recipe(names: list[str]) -> str:
    fields = ", ".join(f"u.{name}" for name in names or ["stock", "backlog"])
    return (
        "Write two functions that cover all that step() reads, such as\n"
        f"    def get_state(u): return {fields}\n"
        f"    def set_state(u, state): {fields} = state\n"
        "and pass them as GenerativeModel(env, get_state=get_state, set_state=set_state), or make them methods "
        "of the env."
    )


def _no_access(driver: Driver) -> Finding:
    with driver:
        records = record(driver, StateAccess("nothing", lambda u: None, lambda u, state: None), *QUICK)
    is_box = isinstance(driver.u.observation_space, spaces.Box)
    if is_box and _is_continuous([freeze(r.observation) for r in records]):
        return Finding("continuous", _CONTINUOUS, "")
    changing = _changing(records)
    names = [name for layer, name in sorted(changing - _clocks(records, changing)) if not layer]
    return Finding(
        "no-state", f"the state of {type(driver.u).__name__} cannot be set: none was found.", _recipe(names)
    )


def _changing(records: list[Record]) -> set[Attribute]:
    first = records[0].attributes
    names = {name for step in records for name in step.attributes}
    return {
        name
        for name in names
        if name not in first or any(_differ(step.attributes.get(name), first[name]) for step in records)
    }


def _differ(one: Any, other: Any) -> bool:
    return one is not other and freeze(one) != freeze(other)


def _clocks(records: list[Record], changing: set[Attribute]) -> set[Attribute]:
    """Numbers that rise at most steps of an episode, and never fall."""
    runs = [(a, b) for a, b in pairwise(records) if not b.after_reset]
    found = set()
    for name in changing:
        values = [step.attributes.get(name) for step in records]
        if all(isinstance(value, Real) and not isinstance(value, bool) for value in values):
            changes = np.array([b.attributes[name] - a.attributes[name] for a, b in runs], float)
            if len(changes) and changes.min() >= 0 and (changes > 0).mean() > 0.9:
                found.add(name)
    return found


def _observation_fault(records: list[Record]) -> Finding | None:
    seen: dict[Hashable, Hashable] = {}
    for step in records:
        shown = freeze(step.observation), step.mask
        if seen.setdefault(step.state, shown) != shown:
            message = (
                f"state {step.state!r} was shown in two ways, {str(seen[step.state])[:80]} and {str(shown)[:80]} "
                "(observation, mask), so a policy would depend on something that is left out of the state."
            )
            return Finding("hidden-state", message, "Add it to get_state and set_state.", step.state)
    return None


def _refuse_bad_rewards(driver: Driver, records: list[Record]) -> None:
    for step in records:
        reward = np.asarray(step.outcome.reward)
        if reward.dtype.kind not in "biuf" or not np.isfinite(reward).all():
            action = driver.actions.label(step.action)
            message = f"the env paid {step.outcome.reward} in state {step.state!r}, action {action}."
            fix = "A reward must be a finite number, not NaN or infinite."
            raise FaultyModel(Finding("reward", message, fix, step.state, driver.actions.value(step.action)))


def _is_continuous(states: list[Hashable]) -> bool:
    fractional = [state for state in states if _has_fraction(state)]
    return len(fractional) > len(states) / 2 and len(set(fractional)) > 0.9 * len(fractional)


def _has_fraction(state: Any) -> bool:
    if isinstance(state, tuple):
        return any(map(_has_fraction, state))
    return isinstance(state, float) and round(state, 3) != state
