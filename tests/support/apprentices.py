"""Small apprenticeship problems, and dense exact answers that share no code with the library."""

import random
from bisect import bisect
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

import cftp_gym as cg


class Problem(NamedTuple):
    P: np.ndarray  # (A, S, S)
    features: np.ndarray  # (S, A, k)
    expert: np.ndarray  # (S, A)
    start: np.ndarray

    def model(self, **options):
        mdp = cg.TabularMDP(self.P, self.features[:, :, 0], start=self.start)
        return cg.GenerativeModel(mdp, **options)

    def occupancy(self, policy):
        policy = np.eye(len(self.P))[policy] if np.ndim(policy) == 1 else policy
        limit = (np.einsum("sa,ast->st", policy, self.P) + np.eye(len(policy))) / 2
        for _ in range(50):
            limit = limit @ limit
            limit /= limit.sum(axis=1, keepdims=True)
        return (self.start @ limit)[:, None] * policy

    def expectations(self, policy):
        if isinstance(policy, cg.MixedPolicy):
            return policy.weights @ np.array([self.expectations(member) for member in policy.policies])
        return np.einsum("sa,sak->k", self.occupancy(policy), self.features)

    def leads(self, policy):
        return self.expectations(policy) - self.expectations(self.expert)

    def value(self):
        """The linear program over long-run shares x and passing visits y (Puterman, 1994, section 9.3)."""
        n_actions, n, _ = self.P.shape
        leaving = np.repeat(np.eye(n), n_actions, axis=1)
        flow = leaving - self.P.transpose(2, 1, 0).reshape(n, -1)
        paid = self.features.reshape(n * n_actions, -1).T
        solved = linprog(
            np.append(np.zeros(2 * n * n_actions), -1),
            A_ub=np.column_stack([-paid, 0 * paid, np.ones(len(paid))]),
            b_ub=-self.expectations(self.expert),
            A_eq=np.column_stack([np.block([[flow, 0 * flow], [leaving, flow]]), np.zeros(2 * n)]),
            b_eq=np.append(np.zeros(n), self.start),
        )
        return -solved.fun


def random_problem(seed, n=8, n_actions=3, k=3):
    """Ergodic under every policy, with features of the state and a stochastic expert."""
    rng = np.random.default_rng(seed)
    P = 0.95 * rng.dirichlet(np.full(n, 0.2), (n_actions, n)) + 0.05 / n
    features = np.repeat(rng.random((n, 1, k)), n_actions, axis=1)
    return Problem(P, features, rng.dirichlet(np.full(n_actions, 0.7), n), np.full(n, 1 / n))


def deterministic_problem(successors, features, expert):
    """`successors` is (S, A), `features` is (S, k), and the start is state 0."""
    n, n_actions = np.shape(successors)
    P = np.eye(n)[np.transpose(successors)]
    features = np.repeat(np.array(features, float)[:, None], n_actions, axis=1)
    expert = np.eye(n_actions)[expert] if np.ndim(expert) == 1 else np.array(expert, float)
    return Problem(P, features, expert, np.eye(n)[0])


class Asked:
    """A table as a function that draws its own random numbers, and counts its calls."""

    def __init__(self, table, seed=0):
        self.edges = np.cumsum(table, axis=1)[:, :-1].tolist()
        self.draw, self.calls = random.Random(seed).random, 0

    def __call__(self, state):
        self.calls += 1
        return bisect(self.edges[state], self.draw())
