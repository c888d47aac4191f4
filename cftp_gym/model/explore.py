"""Finding states, and the moves between them, by sampling."""

from __future__ import annotations

from collections.abc import Callable, Hashable

import numpy as np
from scipy import sparse

from cftp_gym import noise
from cftp_gym.model.simulator import Simulator
from cftp_gym.spaces import Array

MAX_STATES = 100_000
DRAWS = 24  # per state or pair; a move of probability 1/4 is missed one time in a thousand
_CHUNK = 32_768
_LEAST_EFFORT = 30_000  # steps; small tasks get more draws per pair

Move = Callable[[Array, Array], Array]  # ids and keys, to a batch of next states


class TooManyStates(Exception):
    """Exploration passed its cap."""


class Atlas:
    """The states met so far, numbered in order of discovery, and the moves seen between them."""

    def __init__(self, simulator: Simulator, cap: float) -> None:
        self.simulator, self.cap = simulator, cap
        self.ids: dict[Hashable, int] = {}
        self._parts: list[Array] = []
        self._edges = [np.zeros(0, np.int64)]

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def batch(self) -> Array:
        """Every state, by id."""
        if len(self._parts) > 1:
            self._parts = [np.concatenate(self._parts)]
        return self._parts[0]

    def add(self, batch: Array) -> Array:
        """The id of each state, numbering those that are new."""
        known, ids = len(self), self.ids
        found = np.array([ids.setdefault(s, len(ids)) for s in self.simulator.unpack(batch)], np.int64)
        if len(self) > known:
            numbers, firsts = np.unique(found, return_index=True)
            self._parts.append(batch[firsts[numbers >= known]])
            if len(self) > self.cap:
                raise TooManyStates
        return found

    def add_resets(self, rng: np.random.Generator) -> Array:
        """The ids of start states, drawn until doubling the draws shows no new one."""
        starts, draws = np.zeros(0, np.int64), 64
        while True:
            grown = np.union1d(starts, self.add(self.simulator.reset(noise.fresh_keys(rng, draws))))
            if len(grown) == len(starts) or draws > max(4096, 16 * len(grown)):
                return grown
            starts, draws = grown, 2 * draws

    def probe(self, origins: Array, move: Move, rng: np.random.Generator) -> Array:
        """Take one step from each origin, and note where it led."""
        parts = []
        for first in range(0, len(origins), _CHUNK):
            chunk = origins[first : first + _CHUNK]
            parts.append(self.add(move(chunk, noise.fresh_keys(rng, len(chunk)))))
            self.link(chunk, parts[-1])
        return np.concatenate(parts)

    def link(self, origins: Array, targets: Array) -> None:
        self._edges.append(np.unique(origins << 32 | targets))

    def graph(self) -> sparse.csr_array:
        self._edges = [np.unique(np.concatenate(self._edges))]
        edges = self._edges[0]
        ends = ((edges >> 32).astype(np.int32), (edges & 0xFFFFFFFF).astype(np.int32))
        return sparse.csr_array((np.ones(len(edges)), ends), shape=(len(self), len(self)))


def allowed_pairs(simulator: Simulator, batch: Array) -> tuple[Array, Array]:
    """The row in `batch` and the action index of every allowed pair."""
    masks = simulator.masks(batch)
    rows, actions = np.nonzero(np.ones((len(batch), simulator.actions.n), bool) if masks is None else masks)
    return rows, actions


def survey(simulator: Simulator, cap: int = MAX_STATES) -> Atlas | None:
    """Every state that any actions were seen to reach from reset, or None past `cap`.

    The seed is fixed, so that one env always gives one list. These steps are part of building the model
    and are not counted as calls.
    """
    if simulator.order is not None and simulator.order.n_states > cap:
        return None
    rng, atlas = np.random.default_rng(0), Atlas(simulator, cap)
    try:
        atlas.add_resets(rng)
        _wander(atlas, rng)
        done, draws, effort = 0, 1, 0
        # One draw per pair finds most states cheaply; then sweeps run until one finds nothing new.
        while True:
            before = len(atlas)
            while done < len(atlas):
                last = min(len(atlas), done + max(1, _CHUNK // (draws * simulator.actions.n)))
                effort += _try_all_actions(atlas, np.arange(done, last), draws, rng)
                done = last
            if draws >= DRAWS and len(atlas) == before and effort > _LEAST_EFFORT:
                return atlas
            done, draws = 0, DRAWS if effort > _LEAST_EFFORT or draws == 1 else 2 * draws
    except TooManyStates:
        return None


def in_order(states: list[Hashable]) -> list[Hashable]:
    """Sorted where states can be compared, so that the order does not depend on how they were found."""
    try:
        return sorted(states)  # type: ignore[type-var]
    except TypeError:
        return sorted(states, key=repr)


def random_actions(simulator: Simulator, batch: Array, rng: np.random.Generator) -> Array:
    masks = simulator.masks(batch)
    if masks is None:
        return rng.integers(simulator.actions.n, size=len(batch))
    return noise.choose(masks / masks.sum(axis=1, keepdims=True), rng.random(len(batch)))


def _wander(atlas: Atlas, rng: np.random.Generator) -> None:
    """Random walks pass the cap of a huge space much sooner than a sweep of every pair does."""
    simulator = atlas.simulator
    batch = atlas.batch[rng.integers(len(atlas), size=simulator.width)]
    while True:
        before = len(atlas)
        for _ in range(16):
            actions = random_actions(simulator, batch, rng)
            batch, _ = simulator.advance(batch, actions, noise.fresh_keys(rng, len(batch)), fresh=True)
            atlas.add(batch)
        if len(atlas) - before < len(batch):
            return


def _try_all_actions(atlas: Atlas, ids: Array, draws: int, rng: np.random.Generator) -> int:
    simulator = atlas.simulator
    rows, actions = (np.repeat(part, draws) for part in allowed_pairs(simulator, atlas.batch[ids]))
    keys = noise.fresh_keys(rng, len(rows))
    atlas.add(simulator.advance(atlas.batch[ids[rows]], actions, keys, fresh=True)[0])
    return len(rows)
