"""What a policy needs to know of a task: its actions, numbered, and its states, in batches."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from cftp_gym.errors import ModelError

Array = NDArray[Any]

MAX_ACTIONS = 100_000
_PLAIN = {int, float, bool, str, type(None)}


class Actions:
    """Numbers the actions of a Discrete or MultiDiscrete space from 0, in C order."""

    def __init__(self, space: spaces.Space[Any], names: Sequence[str] | None = None) -> None:
        if isinstance(space, spaces.Discrete):
            sizes, start = np.asarray(space.n), np.asarray(space.start)
        elif isinstance(space, spaces.MultiDiscrete):
            sizes, start = space.nvec, space.start
        elif isinstance(space, spaces.MultiBinary):
            sizes, start = np.full(space.shape, 2), np.zeros(space.shape, int)
        else:
            raise ModelError(
                f"the action space is {space}, but only Discrete and MultiDiscrete actions work: continuous "
                "ones cannot be listed. Map a Discrete space onto them with a gymnasium.ActionWrapper."
            )
        self.space = space
        self.names = None if names is None else tuple(names)
        self.shape: tuple[int, ...] = sizes.shape
        self._sizes, self._start = sizes.ravel().astype(np.int64), start.ravel().astype(np.int64)
        self.n: int = math.prod(self._sizes.tolist())
        if self.n > MAX_ACTIONS:
            raise ModelError(
                f"the env has {self.n:,} actions, past the limit of {MAX_ACTIONS:,}. Keep the ones that "
                "matter with a gymnasium.ActionWrapper."
            )

    def values(self, indices: Array) -> Array:
        """The actions as the env takes them, one per row."""
        if not self.shape:
            return indices + self._start[0]
        parts = np.stack(np.unravel_index(indices, self._sizes.tolist()), axis=-1) + self._start
        return parts.reshape(len(indices), *self.shape).astype(self.space.dtype)

    def value(self, index: int) -> Any:
        return self.values(np.array([index]))[0] if self.shape else int(index + self._start[0])

    def indices(self, values: Array) -> Array:
        """The inverse of `values`, with -1 for anything that is not an action."""
        if not self.shape and values.dtype.kind == "i":
            flat = values.reshape(len(values)) - self._start[0]
            return np.where((flat >= 0) & (flat < self.n), flat, -1)
        parts = values.reshape(len(values), len(self._sizes)) - self._start
        valid = ((parts >= 0) & (parts < self._sizes) & (parts == np.floor(parts))).all(axis=1)
        parts = np.where(valid[:, None], parts, 0).astype(np.int64)
        flat = np.ravel_multi_index(tuple(parts.T), self._sizes.tolist()) if self.shape else parts[:, 0]
        return np.where(valid, flat, -1)

    def index(self, action: Any) -> int:
        """The number of one action, given as the env takes it or by name."""
        if type(action) is int and not self.shape and 0 <= action - self._start[0] < self.n:
            return action - int(self._start[0])
        if isinstance(action, str) and self.names and action in self.names:
            return self.names.index(action)
        value = np.asarray(action)
        if value.dtype.kind in "biuf" and value.size == len(self._sizes):
            index = int(self.indices(value[None])[0])
            if index >= 0:
                return index
        raise ModelError(f"{action!r} is not an action of this env; choose from {self.names or self.space}.")

    def joint_mask(self, mask: Array) -> Array:
        """A mask over action indices, from one that lists each dimension in turn. Others pass unchanged."""
        if len(mask) != self._sizes.sum():
            return mask
        return reduce(np.logical_and.outer, np.split(mask, np.cumsum(self._sizes)[:-1])).ravel()

    def masks_by_dimension(self, masks: Array) -> Array:
        """Masks `(n, A)` as MaskablePPO takes them: for each dimension in turn, the values that may occur."""
        grid, axes = masks.reshape(len(masks), *self._sizes), set(range(1, len(self._sizes) + 1))
        return np.concatenate([grid.any(axis=tuple(axes - {axis})) for axis in sorted(axes)], axis=1)

    def label(self, index: int) -> str:
        """The action as a message or a file shows it."""
        return self.names[index] if self.names else str(np.asarray(self.value(index)).tolist())


class StateSpace(ABC):
    """The states of a task, handled in batches.

    A batch is an array with one state per entry of its first axis. What else it holds is the space's
    own business; callers only index, repeat and concatenate it.
    """

    actions: Actions
    observation_space: spaces.Space[Any]
    state_names: Sequence[str] | None = None

    @property
    @abstractmethod
    def states(self) -> Sequence[Hashable] | None:
        """Every state, in the order that array policies follow, or None where they cannot be listed."""

    @abstractmethod
    def pack(self, states: Sequence[Hashable]) -> Array:
        """A batch from states as users name them."""

    @abstractmethod
    def unpack(self, batch: Array) -> list[Hashable]:
        """The states of a batch, as users name them."""

    @abstractmethod
    def observations(self, batch: Array) -> Sequence[Any] | Array:
        """What the env shows in each state."""

    @abstractmethod
    def masks(self, batch: Array) -> Array | None:
        """The allowed actions, `(n, A)`, or None for an env that forbids none."""

    def same(self, first: Array, second: Array) -> Array:
        """Whether the two batches hold the same state, entry by entry."""
        equal = first == second
        return equal if equal.ndim == 1 else equal.all(axis=1)

    def positions(self, batch: Array) -> Array:
        """The place of each state in `states`."""
        return self._look_up(self.unpack(batch))

    def describe(self, batch: Array, row: int = 0) -> str:
        """One state of a batch, as a message shows it."""
        entry = batch[row : row + 1]
        if self.state_names is not None:
            return repr(self.state_names[self.positions(entry)[0]])
        return brief(self.unpack(entry)[0])

    def listed_states(self, purpose: str) -> Sequence[Hashable]:
        """`states`, or an error that names what needed them."""
        if self.states is None:
            raise ModelError(
                f"{purpose} needs a list of the states, and this model has too many to list, or is too slow "
                "to explore. Declare them with GenerativeModel(env, states=...), or use a policy that is a "
                "function of the observation; to learn one, use NeuralCoupledPG."
            )
        return self.states

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        return {state: place for place, state in enumerate(self.listed_states("an array policy"))}

    def _look_up(self, states: Sequence[Hashable]) -> Array:
        places = self._places
        try:
            return np.fromiter(map(places.__getitem__, states), np.int64, len(states))
        except (KeyError, TypeError):
            missing = next(
                state for state in states if not isinstance(state, Hashable) or state not in places
            )
            fix = "pass the full list as GenerativeModel(env, states=...)"
            if isinstance(self.states, range):
                fix = f"widen its observation space, or {fix}"
            raise ModelError(
                f"state {brief(missing)} is not among the model's {len(places):,} states. If the env can "
                f"reach it, {fix}."
            ) from None


def brief(value: Any) -> str:
    """A state or an observation, short enough for a message."""
    text = repr(value)
    return text if len(text) <= 120 else text[:117] + "..."


def stack_observations(space: spaces.Space[Any], observations: Sequence[Any] | Array) -> Any:
    """Observations as one batch, in the form that vector envs and stable-baselines3 use."""
    if isinstance(space, spaces.Dict):
        return {key: stack_observations(part, [o[key] for o in observations]) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(stack_observations(part, [o[i] for o in observations]) for i, part in enumerate(space))
    return np.asarray(observations)


def space_size(space: spaces.Space[Any]) -> float:
    """How many values a space holds; infinite unless it is discrete and bounded."""
    if isinstance(space, (spaces.Dict, spaces.Tuple)):
        return math.prod(map(space_size, space.values() if isinstance(space, spaces.Dict) else space))
    if isinstance(space, spaces.Discrete):
        return float(space.n)
    if isinstance(space, spaces.MultiDiscrete):
        sizes = space.nvec.astype(float)
    elif isinstance(space, spaces.MultiBinary):
        sizes = np.full(space.shape, 2.0)
    elif isinstance(space, spaces.Box) and space.low.dtype.kind in "biu":
        sizes = space.high.astype(float) - space.low + 1
    else:
        return math.inf
    return math.prod(sizes.ravel().tolist())


def freeze(value: Any) -> Hashable:
    """A hashable copy of a state or an observation, made of tuples and plain Python values."""
    if type(value) in _PLAIN:
        return value
    if type(value) is tuple:
        return tuple(map(freeze, value))
    if isinstance(value, np.ndarray):
        return tuple(value.ravel().tolist()) if value.ndim else value.item()
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, dict):
        return tuple((key, freeze(value[key])) for key in sorted(value, key=repr))
    if isinstance(value, set):
        return frozenset(value)
    if isinstance(value, Sequence) and not isinstance(value, (str, bytes)):
        return tuple(map(freeze, value))
    return value


def thaw(frozen: Any, like: Any) -> Any:
    """The inverse of `freeze`: a new value with the types of the example `like`."""
    if frozen is None:
        return None
    if isinstance(like, np.ndarray):
        return np.array(frozen, dtype=like.dtype).reshape(like.shape if like.ndim != 1 else -1)
    if isinstance(like, dict):
        return {key: thaw(part, like.get(key)) for key, part in frozen}
    if isinstance(like, set):
        return set(frozen)
    if not isinstance(frozen, tuple) or not isinstance(like, Sequence) or isinstance(like, (str, bytes)):
        return frozen
    parts = [thaw(part, like[min(i, len(like) - 1)] if like else None) for i, part in enumerate(frozen)]
    kind: Any = type(like)
    if hasattr(like, "maxlen"):
        return kind(parts, like.maxlen)
    return kind(*parts) if hasattr(like, "_fields") else kind(parts)
