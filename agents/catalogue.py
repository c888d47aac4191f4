"""The listed states of a simulator, with the observation and the mask of each."""

from __future__ import annotations

import ast
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium import spaces

from cftp_gym.errors import ModelError
from cftp_gym.model.simulator import Simulator
from cftp_gym.spaces import Array, freeze


class Catalogue:
    """Keeps up with a list that grows, and passes over states that cannot be set, such as walls."""

    def __init__(self, simulator: Simulator, purpose: str) -> None:
        self.simulator = simulator
        self.states = simulator.listed_states(purpose)
        self._masks = np.ones((0, simulator.actions.n), bool)
        self._showing: dict[Hashable, list[int]] = defaultdict(list)
        self._indexed = 0

    def __len__(self) -> int:
        return len(self.states)

    def batches(self, first: int = 0) -> Iterator[tuple[Array, Array]]:
        """The positions from `first` on whose states can be set, with those states, in batches."""
        pending = [range(first, len(self))] if first < len(self) else []
        while pending:
            span = pending.pop()
            try:
                batch = self.simulator.pack(self.states[span.start : span.stop])
            except ModelError:
                if len(span) > 1:
                    pending += [span[len(span) // 2 :], span[: len(span) // 2]]
                continue
            yield np.array(span), batch

    @property
    def masks(self) -> Array:
        """The allowed actions, `(S, A)`."""
        if len(self._masks) < len(self):
            grown = np.ones((len(self), self.simulator.actions.n), bool)
            grown[: len(self._masks)] = self._masks
            for positions, batch in self.batches(len(self._masks)):
                if (allowed := self.simulator.masks(batch)) is not None:
                    grown[positions] = allowed
            self._masks = grown
        return self._masks

    def showing(self, observation: Any) -> list[int]:
        """The positions of the states with this observation."""
        if self._indexed < len(self):
            for positions, batch in self.batches(self._indexed):
                for position, shown in zip(
                    positions.tolist(), self.simulator.observations(batch), strict=True
                ):
                    self._showing[freeze(shown)].append(position)
            self._indexed = len(self)
        return self._showing.get(freeze(observation), [])

    def names(self) -> list[str] | list[int]:
        """The list, as a file holds it."""
        if isinstance(self.states, range):
            return [self.states.start, self.states.stop, self.states.step]
        return list(map(repr, self.states))

    def locate(self, names: Sequence[Any]) -> Array:
        """Where each state of a saved list stands in this one, or -1. Sampling may have found others then."""
        if isinstance(names[0], int):
            names = list(map(repr, range(*names)))
        if self.simulator.found_by_sampling:
            listed = set(map(repr, self.states))
            for name in (name for name in names if name not in listed):
                with suppress(ValueError, SyntaxError):
                    self.simulator.admit(self.simulator.pack([ast.literal_eval(name)]))
        places = {repr(state): place for place, state in enumerate(self.states)}
        return np.array([places.get(name, -1) for name in names], np.int64)


def split_observations(space: spaces.Space[Any], observation: Any) -> tuple[list[Any], bool]:
    """One observation or a vector env's batch as a list, and whether it was a batch."""
    if isinstance(space, spaces.Dict) and isinstance(observation, dict) and set(observation) == set(space):
        values, batched = _split_parts(list(space.values()), [observation[key] for key in space])
        return [dict(zip(space, row, strict=True)) for row in values], batched
    if isinstance(space, spaces.Tuple) and isinstance(observation, (tuple, list, np.ndarray)):
        if not isinstance(observation, tuple) and len(observation) and np.ndim(observation[0]):
            return list(observation), True
        if len(observation) == len(space):
            return _split_parts(space.spaces, observation)
    elif not isinstance(space, (spaces.Dict, spaces.Tuple)):
        shape = np.shape(observation)
        if shape == (space.shape or ()):
            return [observation], False
        if shape[1:] == (space.shape or ()):
            return list(observation), True
    raise ModelError(f"{observation!r} is neither an observation of {space} nor a batch of them.")


def _split_parts(parts: Sequence[spaces.Space[Any]], values: Any) -> tuple[list[Any], bool]:
    columns, batched = zip(*map(split_observations, parts, values), strict=True)
    if len(set(map(len, columns))) > 1:
        raise ModelError("the parts of this batch of observations differ in length. Give each one per env.")
    return list(zip(*columns, strict=True)), any(batched)
