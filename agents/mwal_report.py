"""What an apprentice has to show: both sides' features, the margin, and what the numbers rest on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cftp_gym import noise
from cftp_gym.agents.catalogue import Catalogue
from cftp_gym.agents.game import Game
from cftp_gym.agents.mwal_bounds import Box
from cftp_gym.agents.mwal_expert import classes_from
from cftp_gym.agents.mwal_schedules import Schedule
from cftp_gym.agents.mwal_stationary import SAME, SLOW
from cftp_gym.estimation.estimate import Estimate, summarise
from cftp_gym.policies import Policy
from cftp_gym.spaces import Array

TRIAL_RUNS = 128


class Margin(Estimate, float):
    """An `Estimate` that is also its value, so that it can be compared and formatted as a number."""

    def __new__(cls, value: float, *_: Any, **__: Any) -> Margin:
        return float.__new__(cls, value)


@dataclass(frozen=True, eq=False)
class Report:
    """Holds only what a file can. `expert` and `apprentice` are rows of values, lows and highs."""

    policy: Array
    members: Array
    shares: Array
    weights: Array
    expert: Array
    apprentice: Array
    margin: Array  # the value, its standard error, low and high
    names: list[str]
    gap: float
    rounds: int
    queries: int
    reliable: bool
    advice: str  # for a run that has not converged
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Trial:
    """Both sides as the env itself shows them. None where it left the table."""

    sides: tuple[Box, Box] | None
    note: str


def report_of(play: Schedule, trial: Trial | None) -> Report:
    game, strayed = play.game, trial is not None and trial.sides is None
    expert, apprentice = (
        trial.sides if trial and trial.sides else (play.evidence.box, Box.exactly(play.apprentice))
    )
    notes = [*game.mdp.notes, *_feature_notes(game), *play.evidence.notes, *_stationary_notes(play)]
    return Report(
        play.stationary.table,
        np.array([play.responses.policies[place] for place in play.members]),
        play.shares[play.members],
        game.signed(play.weights),
        *(game.to_units(np.array([side.value, side.low, side.high])) for side in (expert, apprentice)),
        _margin(game, expert, apprentice),
        list(game.features.names),
        play.gap(),
        play.rounds,
        play.evidence.expert.queries,
        play.evidence.moments.n > 0 and not strayed,
        "Raise samples_per_pair." if strayed else play.advice,
        notes + ([trial.note] if trial else []),
    )


def try_on_env(play: Schedule, catalogue: Catalogue, steps: int, delta: float, seed: int) -> Trial:
    """Run both on the env, since a table flatters the policy that was chosen on it.

    The runs start from the table's long-run laws, so they need no burn-in where the table is any good.
    """
    game, expert, rng = play.game, play.evidence.expert, np.random.default_rng(seed)
    apprentice, simulator = Policy(play.stationary.table.__getitem__, game.mdp), catalogue.simulator
    confidence, sides = 1 - delta / (2 * len(game.low)), []
    for policy, occupancy in ((expert, game.occupancy(expert.as_seen())), (apprentice, play.occupancy)):
        states = rng.choice(len(occupancy), TRIAL_RUNS, p=occupancy.sum(axis=1))
        batch, totals = catalogue.batch(states), np.zeros((TRIAL_RUNS, len(game.low)))
        for _ in range(steps):
            keys = noise.fresh_keys(rng, TRIAL_RUNS)
            actions = policy.sample(states, keys)
            batch, rewards = simulator.advance(batch, actions, keys, fresh=True)
            simulator.calls += TRIAL_RUNS
            paid = game.to_scale(rewards.reshape(totals.shape)) if game.features.are_rewards else None
            totals += game.scaled[states, actions] if paid is None else paid
            states = catalogue.place(batch)
            if len(strays := np.flatnonzero(~np.isin(states, np.flatnonzero(game.pairs.any(axis=1))))):
                state = simulator.describe(batch, int(strays[0]))
                return Trial(None, f"the env reached state {state}, which the estimated table never does.")
        summaries = [summarise(column / steps, steps, scale=1.0) for column in totals.T]
        mean, stderr, radius = np.array([[s.mean, s.stderr, s.half_width(confidence)] for s in summaries]).T
        sides.append(Box(mean, stderr, mean - radius, mean + radius))
    note = (
        f"the features and the margin were then measured on the env, in {TRIAL_RUNS * steps:,} steps of each."
    )
    return Trial((sides[0], sides[1]), note)


def _margin(game: Game, expert: Box, apprentice: Box) -> Array:
    leads = np.array(
        [apprentice.value - expert.value, apprentice.low - expert.high, apprentice.high - expert.low]
    )
    stderr = np.hypot(expert.stderr, apprentice.stderr)
    if game.match:
        leads, stderr = np.hstack([leads, -leads[[0, 2, 1]]]), np.tile(stderr, 2)
    value, low, high = leads.min(axis=1)
    return np.array([value, stderr[leads[0].argmin()], low, min(high, 0.0) if game.match else high])


def _feature_notes(game: Game) -> list[str]:
    notes, names = [], game.features.names
    if (rescaled := np.flatnonzero(game.rescaled & game.varying)).size:
        ranges = ", ".join(
            f"{names[i]} from [{game.origin[i]:.4g}, {game.origin[i] + game.unit[i]:.4g}]" for i in rescaled
        )
        notes.append(f"rescaled to [0, 1]: {ranges}. The margin, weights and epsilon are on that scale.")
    if (constant := np.flatnonzero(~game.varying)).size:
        listed = ", ".join(names[i] for i in constant)
        notes.append(f"constant features: {listed}. Every policy ties on them, so the margin is at most 0.")
    return notes


def _stationary_notes(play: Schedule) -> list[str]:
    notes, stationary, mdp = [], play.stationary, play.game.mdp
    if stationary.loss > SAME:
        notes.append(
            f"the mixed policy's members keep to different states, and .policy is up to {stationary.loss:.2g} "
            "behind it on a feature. The guarantee is for .mixed_policy."
        )
    if len(classes := classes_from(mdp, stationary.table, np.flatnonzero(mdp.start))) > 1:
        notes.append(
            f".policy ends in one of {len(classes):,} closed classes; its features average over them."
        )
    elif stationary.memory > SLOW:
        notes.append(f".policy needs over {stationary.memory:.0e} steps to show its long-run features.")
    return notes
