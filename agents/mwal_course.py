"""One apprenticeship from start to end: get a table, play the game on it, and try the result on the env."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cftp_gym.agents.catalogue import Catalogue
from cftp_gym.agents.game import Game
from cftp_gym.agents.mwal_bounds import Moments
from cftp_gym.agents.mwal_expert import Expert, blaming_expert
from cftp_gym.agents.mwal_features import FeatureSource
from cftp_gym.agents.mwal_report import TRIAL_RUNS, Report, Trial, report_of, try_on_env
from cftp_gym.agents.mwal_sampling import Budget, CoupledColumns, ExactSamples, OutOfCalls
from cftp_gym.agents.mwal_schedules import Adaptive, Paper, Schedule, paper_parameters
from cftp_gym.errors import ModelError
from cftp_gym.model.estimated import estimate_table
from cftp_gym.model.generative import GenerativeModel
from cftp_gym.model.simulator import TableSimulator
from cftp_gym.policies import bind
from cftp_gym.spaces import Array
from cftp_gym.tabular.mdp import TabularMDP

_TABLE_BATCHES = 12_000  # of the simulator's width, in all: a few seconds for most envs


@dataclass(frozen=True)
class Settings:
    estimator: str
    schedule: str
    epsilon: float
    delta: float
    match: bool
    b: float | None
    max_rounds: int | None
    samples_per_pair: int | None
    seed: int


class Course:
    game: Game
    expert: Expert

    def __init__(
        self,
        model: GenerativeModel,
        catalogue: Catalogue,
        expert: Any,
        source: FeatureSource,
        settings: Settings,
    ) -> None:
        self._model, self._catalogue, self._settings = model, catalogue, settings
        self._given, self._source = expert, source
        self.work = Budget(model)
        self.play: Schedule | None = None
        self.saved: dict[str, Array] | None = None  # the progress to resume from
        self._trial: Trial | None = None
        self._is_played = False
        if model.mdp is not None:
            self._set_up(model.mdp)
        else:
            with blaming_expert():
                bind(expert, model.simulator)

    def advance(self, allowance: float) -> bool:
        """Do the next piece of work, within `allowance` calls. False means that there is no more."""
        self.work.max_calls = self.work.calls + allowance
        if self.play is None:
            if not hasattr(self, "expert"):
                self._set_up(*self._estimate())
            self.play = self._opening()
        elif not self._is_played:
            self._is_played = not self.play.advance()
        elif self._model.mdp is None and self._trial is None:
            steps = max(200, self._table_calls() // (4 * TRIAL_RUNS))
            self._spend(2 * TRIAL_RUNS * steps)
            settings = self._settings
            self._trial = try_on_env(self.play, self._catalogue, steps, settings.delta, settings.seed + 1)
        return not self._is_played or (self._model.mdp is None and self._trial is None)

    def report(self) -> Report | None:
        return self.play and report_of(self.play, self._trial)

    def progress(self) -> dict[str, Array]:
        """An array whose name begins with "state" has a row per state."""
        play, expert = self.play, self.expert
        assert play is not None  # the agent saves only what it has a report of
        return {
            "state_features": self.game.features.values,
            "state_answers": expert.answers,
            "state_policies": np.array(play.responses.policies).T,
            "counts": np.array([play.evidence.moments.n, expert.queries, self.game.features.are_rewards]),
            "moments": np.array(play.evidence.moments[1:]),
            **play.progress(),
        }

    def _set_up(self, mdp: TabularMDP, rewards: Array | None = None) -> None:
        self.game = Game(mdp, self._source.on(mdp, rewards), self._settings.match)
        self.expert = Expert(self._given, mdp, everywhere=self._settings.estimator == "coupled")

    def _opening(self) -> Schedule:
        settings, game = self._settings, self.game
        kind = CoupledColumns if settings.estimator == "coupled" else ExactSamples
        evidence = kind(game, self.expert, self.work, settings.seed, settings.epsilon, settings.delta)
        if settings.schedule == "paper":
            given = (settings.epsilon, settings.delta, settings.b, settings.max_rounds)
            play: Schedule = Paper(
                game, evidence, settings.epsilon, paper_parameters(len(game.uniform), *given)
            )
        else:
            play = Adaptive(game, evidence, settings.epsilon, settings.max_rounds)
        if (saved := self.saved) is not None:
            n, self.expert.queries, _ = saved["counts"].tolist()
            evidence.moments, self.expert.answers = (
                Moments(n, *saved["moments"]),
                saved["state_answers"].copy(),
            )
            mask = game.mdp.mask
            policies = saved["state_policies"].T
            policies = np.where(mask[np.arange(len(mask)), policies], policies, mask.argmax(axis=1))
            play.resume(saved, np.array(list(map(play.responses.add, policies))))
        return play

    def _draws_per_pair(self) -> int:
        simulator = self._model.simulator
        share = _TABLE_BATCHES * simulator.width // (len(self._catalogue) * simulator.actions.n)
        return self._settings.samples_per_pair or int(np.clip(share, 32, 10_000))

    def _table_calls(self) -> int:
        return self._draws_per_pair() * int(self._catalogue.masks[self._catalogue.settable].sum())

    def _estimate(self) -> tuple[TabularMDP, Array]:
        simulator, work = self._model.simulator, self.work
        if self._table_calls() > work.remaining:
            raise ModelError(
                f"this model has no table, and estimating one takes {self._table_calls():,} calls, more than the "
                f"{work.remaining:,.0f} allowed. Allow more, or lower samples_per_pair from {self._draws_per_pair()}."
            )
        before = simulator.calls
        try:
            rng = np.random.default_rng(self._settings.seed + 2)
            mdp, rewards = estimate_table(simulator, self._draws_per_pair(), rng)
        finally:
            work.calls += simulator.calls - before
        mdp.notes += ("the game was played on that estimate, so the guarantee is approximate.",)
        work.simulator = TableSimulator(mdp)  # steps on the estimate are no calls of the env
        return mdp, rewards

    def _spend(self, calls: int) -> None:
        if calls > self.work.remaining:
            raise OutOfCalls
        self.work.calls += calls
