"""A natural run of an env, kept so that its steps can be replayed from set states."""

from __future__ import annotations

import copy
import time
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cftp_gym import noise
from cftp_gym.model.adapters import StateAccess
from cftp_gym.model.driver import Driver
from cftp_gym.model.randomness import Path
from cftp_gym.spaces import freeze

Attribute = tuple[int, str]  # the number of a layer (0 is the unwrapped env) and a name
Snapshot = dict[Attribute, Any]

_SCALARS = (bool, int, float, str, type(None), np.generic)
_LEAST_STEPS = 150


@dataclass(frozen=True)
class Outcome:
    """All that a step shows, frozen. After a terminal step only the reward matters."""

    reward: Hashable
    terminated: bool
    state: Hashable = None
    observation: Hashable = None
    mask: Hashable = None


@dataclass(frozen=True)
class Record:
    state: Hashable
    observation: Any
    mask: Hashable
    attributes: Snapshot
    action: int
    key: int
    outcome: Outcome
    after_reset: bool


def observe_step(driver: Driver, access: StateAccess, action: int, key: int) -> tuple[Outcome, Any, bool]:
    """Step from where the env stands: the outcome, the observation as given, and whether it truncated."""
    observation, reward, terminated, truncated, info = driver.step(action, key)
    if terminated:
        return Outcome(freeze(reward), True), observation, truncated
    shown = freeze(observation), freeze(driver.mask(observation, info))
    return Outcome(freeze(reward), False, freeze(access.get(driver.u)), *shown), observation, truncated


def record(driver: Driver, access: StateAccess, steps: int, seconds: float) -> list[Record]:
    """Up to `steps` steps of random play, in which the state is never set.

    Long stretches let clocks run, and short ones show what a reset redraws.
    """
    rng, records = np.random.default_rng(0), list[Record]()
    deadline, ended = time.monotonic() + seconds, True
    for step, (key, reset_key) in enumerate(noise.fresh_keys(rng, 2 * steps).reshape(-1, 2).tolist()):
        if step >= _LEAST_STEPS and time.monotonic() > deadline:
            break
        ended = ended or (step % 500 < 60 and step % 5 == 0)
        if ended:
            observation, info = driver.reset(reset_key)
            mask = freeze(driver.mask(observation, info))
        for name, value in access.pinned.items():
            setattr(driver.u, name, value)
        action = driver.random_action(None if mask is None else np.array(mask), rng)
        before = freeze(access.get(driver.u)), copy.deepcopy(observation), mask, snapshot(driver)
        outcome, observation, truncated = observe_step(driver, access, action, key)
        records.append(Record(*before, action, key, outcome, ended))
        ended, mask = outcome.terminated or truncated, outcome.mask
    return records


def drop_idle_generators(driver: Driver, access: StateAccess, records: list[Record]) -> None:
    """Stop seeding the generators that none of these steps, and no reset, draws from."""
    randomness, used = driver.randomness, set[Path]()
    with driver:
        for first in range(0, len(records), 100):
            driver.reset(first)
            randomness.seed(first)
            before = randomness.fingerprints()
            for step in records[first : first + 100]:
                access.set(driver.u, step.state)
                driver.top.step(driver.actions.value(step.action))
            driver.top.reset(options=driver.reset_options)
            used |= {path for path, mark in randomness.fingerprints().items() if before.get(path) != mark}
            randomness.refresh()
    randomness.narrow(used)


def snapshot(driver: Driver) -> Snapshot:
    """Copies of the small, plain attributes of the env and its wrappers: where state could be hiding."""
    found: Snapshot = {}
    for number, layer in enumerate((driver.u, *driver.bypass.active)):
        for name, value in vars(layer).items():
            if isinstance(value, _SCALARS):
                found[number, name] = value
            elif _is_small(value):
                found[number, name] = copy.copy(value)
    found.pop((0, "_np_random_seed"), None)
    return found


def restore(driver: Driver, attributes: Snapshot) -> None:
    layers = (driver.u, *driver.bypass.active)
    for (number, name), value in attributes.items():
        vars(layers[number])[name] = copy.copy(value)


def _is_small(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.size <= 64 and value.dtype.kind in "biuf"
    if not isinstance(value, (list, tuple, deque)) or len(value) > 64:
        return False
    return all(isinstance(part, _SCALARS) for part in value)
