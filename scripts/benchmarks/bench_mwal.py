"""MWAL: rounds beside the paper's step size, and seconds on a 1,024-state grid.

A shortfall is the game's exact value, less the mixed policy's exact margin.
"""

import warnings
from typing import Any

from report import figure, timed  # isort: skip

import numpy as np

import cftp_gym as cg
from cftp_gym.agents import MWAL, game_value
from cftp_gym.envs import GridWorld

SHORTFALL = 0.01


class Task:
    """A grid with a feature per region. The expert heads for regions that it likes, 30% of the time."""

    def __init__(self, size: int, n_regions: int) -> None:
        env = GridWorld(size, n_regions)
        self.model, self.features = cg.GenerativeModel(env), env.features
        likes = env.features @ np.random.default_rng(0).random(n_regions)
        liked = cg.solve(cg.TabularMDP(env.mdp.P, np.repeat(likes[:, None], 4, axis=1))).policy
        self.expert = 0.3 * np.eye(4)[liked] + 0.7 / 4
        self._target = cg.analyze(self.model, self.expert).stationary @ self.features
        self._value = game_value(self.model, self.expert)

    def learn(self, expert: Any = None, **options: Any) -> MWAL:
        return MWAL(self.model, self.expert if expert is None else expert, seed=0, **options).learn()

    def shortfall(self, agent: MWAL) -> float:
        mixture = agent.mixed_policy
        laws = np.array([cg.analyze(self.model, member).stationary for member in mixture.policies])
        return self._value - float((mixture.weights @ laws @ self.features - self._target).min())


def rounds() -> None:
    task = Task(6, 9)
    agent = task.learn(epsilon=SHORTFALL)
    figure("36 states, 9 features: rounds until the default proves a gap of 0.01", agent.rounds)
    figure("  its shortfall", task.shortfall(agent), at_most=SHORTFALL)
    # The paper's step size depends on T, so each T is a run of its own. Epsilon here only sets m.
    too_few, T = 0, 100
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        while task.shortfall(task.learn(schedule="paper", epsilon=0.02, max_rounds=T)) > SHORTFALL:
            too_few, T = T, 2 * T
    figure(f"  rounds that are too few at the paper's step size ({T:,} suffice)", too_few)
    figure("  default's rounds / those", agent.rounds / max(too_few, 1), at_most=0.1)


def seconds() -> None:
    task = Task(32, 16)
    rows = task.expert.tolist()
    for form, expert in (("an array", task.expert), ("a function", rows.__getitem__)):
        agent, taken = timed(lambda expert=expert: task.learn(expert))
        figure(f"1,024 states, 16 features, the expert as {form}: seconds to epsilon 0.05", taken, at_most=30)
        figure("  its bound on the gap", agent.gap, at_most=0.05)
        figure("  its shortfall", task.shortfall(agent), at_most=0.05)
        figure("  rounds", agent.rounds)
        figure("  expert queries", agent.expert_queries)
    figure(
        "1,024 states, 16 features, a uniform expert: seconds",
        timed(lambda: task.learn("uniform"))[1],
        at_most=30,
    )


def queries() -> None:
    model = cg.GenerativeModel("Driving-v0")
    expert = 0.6 * np.eye(5)[cg.solve(model).policy] + 0.4 / 5
    for estimator in ("cftp", "coupled"):
        agent = MWAL(model, expert, estimator=estimator, seed=0).learn()
        figure(f"Driving, {estimator}: expert queries to epsilon 0.05", agent.expert_queries)


if __name__ == "__main__":
    rounds()
    seconds()
    queries()
