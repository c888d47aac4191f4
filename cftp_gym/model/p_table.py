"""An env's `P` table, read as the continuing task and used only where `step` agrees with it.

Toy-text envs pick an outcome by inverse CDF on one uniform. Where steps follow that rule on uniforms at
both edges of every outcome, `P` is right to the spacing of those uniforms. Other envs get a test of
frequencies, which can miss a small error, and every result says so.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import special

from cftp_gym import noise
from cftp_gym.errors import ModelError
from cftp_gym.model.env_simulator import EnvSimulator
from cftp_gym.model.findings import FaultyModel, Finding
from cftp_gym.model.randomness import seeder
from cftp_gym.spaces import Array
from cftp_gym.tabular.induced import reachable_states
from cftp_gym.tabular.mdp import TabularMDP
from cftp_gym.tabular.outcomes import Outcomes

Entry = tuple[float, int, float, bool]  # probability, next state, reward, terminated

_POOL = 8192
_LEAST_STEPS = 3000
_FREQUENCY_STEPS = 60_000
_LEAST_DRAWS = 100  # per pair, for a test of frequencies to mean anything
_FALSE_ALARM = 1e-7


class _Unusable(Exception):
    def __init__(
        self, message: str, state: int | None = None, action: Any = None, *, wrong: bool = False
    ) -> None:
        self.message, self.state, self.action, self.wrong = message, state, action, wrong


@dataclass(frozen=True)
class _Pool:
    """Keys in order of the first uniform that each gives an env, with the second as well."""

    keys: list[int]
    first: Array
    second: Array

    @classmethod
    def draw(cls) -> _Pool:
        source = np.random.default_rng(0)
        keys, seed, draws = noise.fresh_keys(source, _POOL), seeder(source), np.empty((_POOL, 2))
        for row, key in zip(draws, keys.tolist(), strict=True):
            seed(key)
            source.random(out=row)
        order = np.argsort(draws[:, 0])
        return cls(keys[order].tolist(), draws[order, 0], draws[order, 1])


def verified_table(simulator: EnvSimulator) -> TabularMDP | Finding | None:
    """The table; or why the env's `P` is not used; or None if it has none."""
    driver, states = simulator.driver, simulator.discrete_range
    table = getattr(driver.u, "P", None)
    if not isinstance(table, (dict, list)) or driver.actions.shape or simulator.reward_size:
        return None
    try:
        if states is None or not simulator.can_show_any_state:
            raise _Unusable(f"it is not indexed by the whole state, which is {simulator.access.origin}")
        rows = list(_read_rows(table, states, simulator))
        start, notes = _start(simulator, states, rows)
        mdp = _continuing(simulator, states, rows, start)
        pairs = [s * mdp.n_actions + a for s in reachable_states(mdp) for a in np.flatnonzero(mdp.mask[s])]
        with driver:
            notes += _Comparison(simulator, states, rows).run(pairs)
    except _Unusable as why:
        # A wrapper that changes rewards or actions is meant to depart from P.
        wrong = why.wrong and not driver.bypass.active
        message = f"the env's P table is not used, because {why.message}."
        fix = "Queries go through env.step, which is right but slower." + " Mend P, or remove it." * wrong
        return Finding("table", message, fix, why.state, why.action, is_problem=wrong)
    mdp.notes = (*simulator.notes, *notes)
    return mdp


def _read_rows(table: Any, states: range, simulator: EnvSimulator) -> Iterator[list[Entry]]:
    actions = simulator.driver.env_actions(np.arange(simulator.actions.n))
    for state in states:
        for action in actions:
            try:
                row = [(float(p), int(s), float(r), bool(done)) for p, s, r, done in table[state][action]]
            except LookupError:
                row = []
            except (TypeError, ValueError):
                raise _Unusable("its entries are not (probability, next state, reward, terminated)") from None
            if any(p and not done and s not in states for p, s, _, done in row):
                raise _Unusable(f"state {state}, action {action} leads outside the states", state, action)
            yield [entry for entry in row if entry[0] != 0] or [(1.0, state, 0.0, False)]


def _start(simulator: EnvSimulator, states: range, rows: list[list[Entry]]) -> tuple[Array, list[str]]:
    """The reset distribution: exact, unless the gain does not depend on it."""
    driver, keys = simulator.driver, noise.fresh_keys(np.random.default_rng(0), 2000)
    with driver:
        driver.randomness.seed(1)
        before = driver.randomness.fingerprints()
        driver.reset(1)
        is_certain = driver.randomness.fingerprints() == before
    drawn = simulator.positions(simulator.reset(keys[:2] if is_certain else keys))
    counts = np.bincount(drawn, minlength=len(states))
    if is_certain and counts.max() == len(drawn):
        return counts / len(drawn), []
    claimed = np.asarray(getattr(driver.u, "initial_state_distrib", getattr(driver.u, "isd", ())), float)
    if claimed.shape == counts.shape and abs(claimed.sum() - 1) < 1e-6:
        firsts = np.empty(len(keys))
        seed = seeder(source := np.random.default_rng())
        for place, key in enumerate(keys.tolist()):
            seed(key)
            firsts[place] = source.random()
        if (np.searchsorted(np.cumsum(claimed), firsts, side="right") == drawn).all():
            return claimed, []
        if _plausible(counts, np.full(len(counts), len(drawn)), claimed, len(counts) - 1):
            return claimed, [
                f"initial_state_distrib was checked only by the frequencies of {len(keys):,} resets."
            ]
    if simulator.restart or any(done for row in rows for *_, done in row):
        raise _Unusable("the reset distribution is unknown (initial_state_distrib does not give it)")
    return counts / len(drawn), [f"the start distribution was estimated from {len(keys):,} resets."]


def _continuing(simulator: EnvSimulator, states: range, rows: list[list[Entry]], start: Array) -> TabularMDP:
    try:
        batch = simulator.pack(states)
    except ModelError as error:
        raise _Unusable(f"some of its states cannot be set ({error})") from None
    mask = simulator.masks(batch)
    allowed = np.ones(len(rows), bool) if mask is None else mask.ravel()
    flat = np.array([(i, *entry) for i, row in enumerate(rows) if allowed[i] for entry in row])
    pairs, probabilities, targets, rewards, done = flat.T
    # Terminal entries point one past the last state until they are sent on to a reset.
    targets = np.where(done > 0, len(states), targets - states.start)
    outcomes = Outcomes.from_rows(len(rows), pairs, targets, probabilities, rewards)
    try:
        outcomes = outcomes.redirected(outcomes.targets == len(states), start)
    except ModelError:
        raise _Unusable("it would be too large with its resets written out") from None
    try:
        return TabularMDP._from_outcomes(
            outcomes,
            simulator.actions,
            start=start,
            mask=allowed.reshape(len(states), -1),
            states=states,
            observations=simulator.observations(batch),
            observation_space=simulator.observation_space,
        )
    except ModelError as error:
        fix = "If step() does not use P, pass use_table=False."
        raise FaultyModel(Finding("table", f"the env's P table is wrong: {error}", fix)) from None


class _Comparison:
    """Steps of the wrapped env, held against the rows of `P`."""

    def __init__(self, simulator: EnvSimulator, states: range, rows: list[list[Entry]]) -> None:
        self._driver, self._access, self._states, self._rows = (
            simulator.driver,
            simulator.access,
            states,
            rows,
        )
        self._actions = simulator.driver.env_actions(np.arange(simulator.actions.n))
        self._reshaped = any(
            not isinstance(w, gym.ObservationWrapper) for w in simulator.driver.bypass.active
        )

    def run(self, pairs: list[int]) -> list[str]:
        """Notes on how sure the agreement is. Raises `_Unusable` on a disagreement."""
        if self._driver.randomness.is_plain and self._follows_inverse_cdf(pairs):
            return []
        return self._test_frequencies(pairs)

    def _follows_inverse_cdf(self, pairs: list[int]) -> bool:
        pool, rng = _Pool.draw(), np.random.default_rng(0)
        for pair in pairs:
            row = self._rows[pair]
            edges = pool.first.searchsorted(np.cumsum([0.0] + [entry[0] for entry in row])).tolist()
            for place, (low, high) in enumerate(zip(edges, edges[1:], strict=False)):
                if low == high and self._reshaped:
                    return False
                inner = [
                    low + int(rng.random() * (high - low))
                    for _ in range(_LEAST_STEPS // (len(pairs) * len(row)))
                ]
                for choice in [low, high - 1, *inner] if low < high else []:
                    matches = self._step(pair, pool.keys[choice])
                    following = self._driver.u.np_random.random()
                    drew_once = following == pool.second[choice]
                    if place not in matches or not (
                        drew_once or (len(row) == 1 and following == pool.first[choice])
                    ):
                        return False
        return True

    def _test_frequencies(self, pairs: list[int]) -> list[str]:
        draws = max(_FREQUENCY_STEPS // len(pairs), _LEAST_DRAWS)
        if draws * len(pairs) > 10 * _FREQUENCY_STEPS:
            raise _Unusable("it is too large to check against step by frequencies")
        rng, counts, claims, owners = np.random.default_rng(0), list[float](), list[float](), list[int]()
        for pair in pairs:
            row, seen = self._rows[pair], dict[int, int]()
            for key in noise.fresh_keys(rng, draws).tolist():
                first = self._step(pair, key)[0]
                seen[first] = seen.get(first, 0) + 1
            merged = dict[int, float]()
            for entry in row:
                first = self._matches(row, *entry[1:])[0]
                merged[first] = merged.get(first, 0.0) + entry[0]
            counts += [seen.get(first, 0) for first in merged]
            claims += merged.values()
            owners += [pair] * len(merged)
        observed, claimed = np.array(counts), np.minimum(claims, 1.0)
        worst = owners[int(np.argmax((observed - draws * claimed) ** 2 / claimed))]
        if not _plausible(observed, np.full(len(observed), draws), claimed, len(observed) - len(pairs)):
            raise self._disagreement(worst, "its outcomes with other frequencies than P lists")
        if self._reshaped and not observed.all():
            raise _Unusable("some of its outcomes are too rare to check through the wrappers")
        return [
            f"the env's P table was checked against step only by frequencies ({draws:,} steps per pair), which "
            "can miss a small error; use_table=False does not rely on it."
        ]

    def _step(self, pair: int, key: int) -> list[int]:
        """The entries of the pair's row that one real step fits."""
        state, action = divmod(pair, len(self._actions))
        driver = self._driver
        self._access.set(driver.u, self._states[state])
        driver.randomness.seed(key)
        _, reward, done, _, _ = driver.top.step(self._actions[action])
        landed, paid = None if done else self._access.get(driver.u), float(np.sum(reward))  # type: ignore[call-overload]
        matches = self._matches(self._rows[pair], landed, paid, bool(done))
        if not matches:
            ending = "the end of the episode" if done else f"state {landed}"
            raise self._disagreement(pair, f"reward {paid:g} and {ending}, which P does not list")
        return matches

    @staticmethod
    def _matches(row: list[Entry], landed: Any, reward: float, done: bool) -> list[int]:
        return [
            place
            for place, (_, target, paid, ends) in enumerate(row)
            if ends == done and (done or target == landed) and math.isclose(paid, reward, rel_tol=2e-7)
        ]

    def _disagreement(self, pair: int, what: str) -> _Unusable:
        state, action = self._states[pair // len(self._actions)], self._actions[pair % len(self._actions)]
        return _Unusable(
            f"it disagrees with step: state {state}, action {action} gave {what}", state, action, wrong=True
        )


def _plausible(counts: Array, draws: Array, claimed: Array, freedom: int) -> bool:
    """Exact binomial tails for each count, and a chi-square over all, which catches small errors that add up."""
    counts = counts.astype(np.int64)
    tails = np.minimum(special.bdtr(counts, draws, claimed), special.bdtrc(counts - 1, draws, claimed))
    if tails.min() < _FALSE_ALARM / len(counts):
        return False
    pearson = (counts - draws * claimed) ** 2 / np.maximum(draws * claimed, 5.0)
    return freedom == 0 or bool(special.chdtrc(freedom, pearson.sum()) > _FALSE_ALARM)
