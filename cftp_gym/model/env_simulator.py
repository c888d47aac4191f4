"""Any Gymnasium env as a simulator: set the state, set the noise, call `step`."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from cftp_gym import noise
from cftp_gym.errors import ModelError
from cftp_gym.model.adapters import StateAccess
from cftp_gym.model.driver import Driver
from cftp_gym.model.explore import Atlas, in_order, survey
from cftp_gym.model.recording import Record
from cftp_gym.model.simulator import Order, Simulator
from cftp_gym.model.transport import ship, unship
from cftp_gym.spaces import Array, freeze, thaw

_STATE, _OBSERVATION, _MASK = range(3)
_WITNESSES = 24  # recorded steps that a copy in a worker must repeat


class EnvSimulator(Simulator):
    """A batch is an object array whose rows hold a state, its observation and its mask.

    An env shows these only when a step reaches the state, so they travel with it.
    """

    width = 16

    def __init__(self, driver: Driver, access: StateAccess, records: list[Record], restart: float) -> None:
        self.driver, self.access, self.restart = driver, access, restart
        self.actions, self.observation_space = driver.actions, driver.env.observation_space
        self.declared = access.states
        self.notes = (access.note,) if access.note else ()
        self.witnesses = records[:: max(1, len(records) // _WITNESSES)]
        reward = records[0].outcome.reward
        self.reward_size = len(reward) if isinstance(reward, tuple) and len(reward) > 1 else None
        self._like = records[0].observation
        self._shows_state = all(freeze(step.observation) == step.state for step in records)
        self._observe = None if self._shows_state else self._find_observer()
        bounds = getattr(driver.u, "monotone_bounds", None)
        if bounds is not None:
            self.order = Order(self.pack([freeze(bounds[0])]), self.pack([freeze(bounds[1])]), _coordinates)

    def __reduce__(self) -> tuple[Any, ...]:
        return unship, ship(self)

    @property
    def can_show_any_state(self) -> bool:
        """Whether `pack` works without having seen a step reach the state."""
        return (self._shows_state or self._observe is not None) and self.driver.masks_follow_state

    @cached_property
    def discrete_range(self) -> range | None:
        """The whole range of a Discrete observation that is the state."""
        space = self.observation_space if self._shows_state else self.driver.u.observation_space
        if isinstance(space, spaces.Discrete) and (
            self._shows_state or self._observe == self._state_as_shown
        ):
            return range(int(space.start), int(space.start + space.n))
        return None

    @cached_property
    def states(self) -> Sequence[Hashable] | None:
        if self.declared is not None or self.discrete_range is not None:
            return self.declared or self.discrete_range
        self.found_by_sampling = True
        return None if self._surveyed is None else in_order(list(self._surveyed.ids))

    @cached_property
    def _surveyed(self) -> Atlas | None:
        return survey(self)

    def pack(self, states: Sequence[Hashable]) -> Array:
        states = [freeze(state) for state in states]
        if self.declared is not None or self.discrete_range is not None:
            self._look_up(states)
        if not self.can_show_any_state:
            return self._recall(states)
        observations, masks = [], []
        with self.driver:
            for state in states:
                try:
                    self.access.set(self.driver.u, state)
                    observations.append(self._observe and _kept(self._observe(state)))
                    masks.append(self.driver.mask(state, {}))
                except (TypeError, ValueError, LookupError) as error:
                    example = self.witnesses[0].state
                    raise ModelError(f"{state!r} is not a state ({error}); one is {example!r}.") from error
        return _rows(states, observations, masks)

    def unpack(self, batch: Array) -> list[Hashable]:
        return batch[:, _STATE].tolist()

    def same(self, first: Array, second: Array) -> Array:
        return first[:, _STATE] == second[:, _STATE]

    def observations(self, batch: Array) -> Sequence[Any]:
        if self._shows_state:
            return [thaw(state, self._like) for state in self.unpack(batch)]
        return list(map(_kept, batch[:, _OBSERVATION]))

    def masks(self, batch: Array) -> Array | None:
        if not self.driver.has_masks:
            return None
        return np.array(batch[:, _MASK].tolist(), bool).reshape(len(batch), self.actions.n)

    def reset(self, keys: Array) -> Array:
        driver, states, observations, masks = self.driver, [], [], []
        with driver:
            for key in keys.tolist():
                observation, info = driver.reset(key)
                states.append(self.access.get(driver.u))
                observations.append(None if self._shows_state else _kept(observation))
                masks.append(driver.mask(observation, info))
        return _rows(states, observations, masks)

    def _move(self, batch: Array, actions: Array, keys: Array, fresh: bool) -> tuple[Array, Array]:
        # This loop is the whole cost of a call, so it looks nothing up twice.
        driver, get, put = self.driver, self.access.get, self.access.set
        u, step, randomness = driver.u, driver.top.step, driver.randomness
        keeps_more, is_vector = not self._shows_state or driver.has_masks, self.reward_size is not None
        states, rewards, observations, masks = [], [], [], []
        must_seed = True
        with driver:
            for state, action, key in zip(
                self.unpack(batch), driver.env_actions(actions), keys.tolist(), strict=True
            ):
                put(u, state)
                if must_seed:
                    randomness.seed(key)
                    must_seed = not fresh
                observation, reward, terminated, _, info = step(action)
                rewards.append(np.array(reward, float) if is_vector else reward)
                if terminated:
                    observation, info = driver.reset(key ^ noise.RESET_KEY)
                states.append(get(u))
                if keeps_more:
                    observations.append(None if self._shows_state else _kept(observation))
                    masks.append(driver.mask(observation, info))
        paid = np.array(rewards, float).reshape(
            (len(batch), self.reward_size or 1) if is_vector else len(batch)
        )
        self._refuse_bad_rewards(paid, batch, actions)
        return _rows(states, observations, masks), paid

    def admit(self, batch: Array) -> None:
        super().admit(batch)
        if self.found_by_sampling and self._surveyed is not None:
            self._surveyed.cap = math.inf
            self._surveyed.add(batch)

    def _recall(self, states: list[Hashable]) -> Array:
        atlas = self._surveyed
        unseen = [state for state in states if atlas is None or state not in atlas.ids]
        if atlas is None or unseen:
            raise ModelError(
                f"state {unseen[0]!r} was never seen to be reached, so its observation is unknown. Use a state "
                "that the env reaches, or give the env a _get_obs() method that returns its observation."
            )
        return atlas.batch[[atlas.ids[state] for state in states]]

    def _find_observer(self) -> Callable[[Hashable], Any] | None:
        """A way to the observation of a state that has just been set, if one fits every witness."""
        with self.driver:
            for observer in (self._state_as_shown, self._asked_of_env):
                if all(self._shows(observer, step) for step in self.witnesses):
                    return observer
        return None

    def _shows(self, observer: Callable[[Hashable], Any], step: Record) -> bool:
        self.access.set(self.driver.u, step.state)
        try:
            return freeze(observer(step.state)) == freeze(step.observation)
        except Exception:  # a guess that fails in any way is just a wrong guess
            return False

    def _state_as_shown(self, state: Hashable) -> Any:
        space = self.driver.u.observation_space
        is_array = isinstance(space, (spaces.Box, spaces.MultiDiscrete, spaces.MultiBinary))
        return self.driver.bypass.transform(
            np.array(state, space.dtype).reshape(space.shape) if is_array else state
        )

    def _asked_of_env(self, state: Hashable) -> Any:
        u = self.driver.u
        return self.driver.bypass.transform(self.access.observe(u) if self.access.observe else u._get_obs())


def _rows(*columns: list[Any]) -> Array:
    batch = np.empty((len(columns[0]), 3), object)
    for place, column in enumerate(columns):
        if column:
            batch[:, place] = np.fromiter(column, object, len(column))
    return batch


def _coordinates(batch: Array) -> Array:
    return np.array(batch[:, _STATE].tolist())


def _kept(observation: Any) -> Any:
    """A copy, since an env may go on to change the array that it returned."""
    if isinstance(observation, (int, str, np.generic)):
        return observation
    if isinstance(observation, np.ndarray):
        return observation.copy()
    if type(observation) is tuple:
        return tuple(map(_kept, observation))
    if type(observation) is dict:
        return {key: _kept(part) for key, part in observation.items()}
    return copy.deepcopy(observation)
