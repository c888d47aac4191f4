"""The experiments behind reproduce_paper.py. Exact samples come from cftp_gym, and their rivals from here."""

import itertools
from typing import NamedTuple

import gymnasium as gym
import numpy as np

import cftp_gym as cg

GUESSES = (2, 4, 30)
RUNS = 10


class Errors(NamedTuple):
    """One method's running estimate, with a row per run and a column per number of samples."""

    squared: np.ndarray
    steps: np.ndarray


class Walkers:
    """Steps a policy's chain by inverse CDF, so that walkers may share their random numbers."""

    def __init__(self, mdp: cg.TabularMDP, actions: np.ndarray | None = None) -> None:
        self.n = n = len(mdp.states)
        actions = np.zeros(n, int) if actions is None else actions
        self.matrix = np.array([matrix.toarray() for matrix in mdp.P])[actions, np.arange(n)]
        # Row s is raised by s, so that one search serves all rows.
        self._cdf = (self.matrix.cumsum(axis=1).clip(max=1) + np.arange(n)[:, None]).ravel()

    def step(self, states: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        return (self._cdf.searchsorted(states + uniforms, side="right") - self.n * states).clip(0, self.n - 1)

    def meet(
        self, starts: np.ndarray, shared: bool, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Run each row of walkers forward, with merging: when they have all met, and where."""
        times, places = np.zeros((2, len(starts)), int)
        live, states = np.arange(len(starts)), starts
        for tick in itertools.count(1):
            # Walkers in one state take one random number, so they stay together.
            cells, owners = np.unique(np.arange(len(live))[:, None] * self.n + states, return_inverse=True)
            uniforms = rng.random(len(live))[cells // self.n] if shared else rng.random(len(cells))
            states = self.step(cells % self.n, uniforms)[owners].reshape(states.shape)
            met = (states == states[:, :1]).all(axis=1)
            times[live[met]], places[live[met]] = tick, states[met, 0]
            live, states = live[~met], states[~met]
            if not len(live):
                break
        return times, places

    def mixing_time(self, law: np.ndarray) -> int:
        """The paper's: the first step at which every start is within 1/8 of `law` in total variation."""
        laws, steps = np.eye(self.n), 0
        while np.abs(laws - law).sum(axis=1).max() / 2 > 1 / 8:
            laws, steps = laws @ self.matrix, steps + 1
        return steps


def example_errors(counts: np.ndarray, rng: np.random.Generator) -> dict[str, Errors]:
    """The paper's example: the gain from each count of samples, by CFTP and by guessed burn-ins."""
    model = cg.GenerativeModel("TwoState-v0")
    walkers, rewards, gain = Walkers(model.mdp), model.mdp.R[:, 0], cg.analyze(model.mdp, "uniform").gain
    totals, calls = np.zeros((2, RUNS, len(counts)))
    for run, (column, more) in itertools.product(range(RUNS), enumerate(np.diff(counts, prepend=0))):
        samples = cg.sample_stationary(model, "uniform", more, method="propp-wilson", seed=rng)
        totals[run, column], calls[run, column] = rewards[samples.states].sum(), samples.calls
    errors = {"CFTP": Errors((totals.cumsum(axis=1) / counts - gain) ** 2, calls.cumsum(axis=1))}
    for guess in GUESSES:
        states = rng.choice(walkers.n, (RUNS, counts[-1]), p=model.mdp.start)
        for _ in range(guess):
            states = walkers.step(states, rng.random(states.shape))
        means = rewards[states].cumsum(axis=1)[:, counts - 1] / counts
        errors[f"guess {guess}"] = Errors((means - gain) ** 2, np.tile(guess * counts, (RUNS, 1)))
    return errors


def coalescence_laws(env_id: str, n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Under the optimal policy: the stationary law, and how often each way of sampling gives each state."""
    model = cg.GenerativeModel(env_id)
    policy = cg.solve(model.mdp).policy
    walkers = Walkers(model.mdp, policy)
    forward = walkers.meet(np.tile(np.arange(walkers.n), (n, 1)), False, rng)[1]
    backward = cg.sample_stationary(model, policy, n, method="propp-wilson", seed=rng).states
    return {
        "stationary law": cg.analyze(model.mdp, policy).stationary,
        "CFTP": np.bincount(backward, minlength=walkers.n) / n,
        "forward coalescence": np.bincount(forward, minlength=walkers.n) / n,
    }


def meeting_times(n_states: int, epsilon: float, runs: int, rng: np.random.Generator) -> dict[str, float]:
    """Mean meeting times on the paper's lower-bound chain, beside its bounds."""
    model = cg.GenerativeModel(gym.make("cftp_gym/StickyChain-v0", n_states=n_states, epsilon=epsilon))
    walkers = Walkers(model.mdp)
    mixing_time = walkers.mixing_time(cg.analyze(model.mdp, "uniform").stationary)
    everywhere = np.tile(np.arange(n_states), (runs, 1))
    pairs = np.tile([0, n_states - 1], (4 * runs, 1))
    # Algorithm 1 calls every state at each tick, until all the walkers have met.
    calls = cg.sample_stationary(model, "uniform", runs, method="propp-wilson", seed=rng).calls
    return {
        "states": n_states,
        "mixing time": mixing_time,
        "two, independent": walkers.meet(pairs, False, rng)[0].mean(),
        "two, shared": walkers.meet(pairs, True, rng)[0].mean(),
        "two, upper": 2 * n_states * mixing_time,
        "all, independent": calls / (n_states * runs),
        "all, shared": walkers.meet(everywhere, True, rng)[0].mean(),
        "all, upper": 512 * n_states * mixing_time,  # the mean that a tail of 512 |S| T log(1 / delta) allows
        "lower": n_states * mixing_time / 6,
    }


def bank_calls(n_policies: int, copies: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The calls so far, after each of some random AccessControl policies has had `copies` exact samples."""
    model = cg.GenerativeModel("AccessControl-v0")
    bank = cg.SampleBank(model, copies=copies, steps=1, seed=rng)
    calls = [
        [
            cg.sample_stationary(model, policy, copies, method="propp-wilson", seed=rng).calls,
            cg.sample_stationary(model, policy, copies, seed=rng).calls,
            bank.evaluate(policy).calls,
        ]
        for policy in rng.integers(2, size=(n_policies, len(model.states)))
    ]
    names = "afresh, Algorithm 1", "afresh, read-once CFTP", "one SampleBank"
    return dict(zip(names, np.cumsum(calls, axis=0).T, strict=True))
