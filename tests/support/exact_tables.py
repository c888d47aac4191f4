"""Tables that are hard to solve, and answers in exact rational arithmetic that share no code with ours."""

import itertools
from fractions import Fraction

import numpy as np
from scipy import sparse

import cftp_gym as cg


def small_mdp(rng, rare=1.0):
    """Few successors and tied rewards, so that most are multichain or periodic. Some moves are `rare`."""
    n_states, n_actions = rng.integers(1, 6), rng.integers(1, 4)
    P = np.zeros((n_actions, n_states, n_states))
    for action, state in np.ndindex(n_actions, n_states):
        reach = np.arange(state if rng.random() < 0.6 else 0, n_states)
        for rank, target in enumerate(rng.choice(reach, rng.integers(1, 4))):
            P[action, state, target] += rng.integers(1, 4) * (rare if rank and rng.random() < 0.5 else 1)
    traps = np.flatnonzero(rng.random(n_states) < 0.3)
    P[:, traps] = np.eye(n_states)[traps]
    R = rng.integers(-2, 3, (n_states, n_actions)) + rng.integers(2) * rng.random((n_states, n_actions))
    mask = rng.random((n_states, n_actions)) < 0.8
    mask[np.arange(n_states), rng.integers(n_actions, size=n_states)] = True
    start = 0 if rng.random() < 0.5 else None
    return cg.TabularMDP(P / P.sum(axis=2, keepdims=True), R, mask=mask, start=start)


def exact_values(mdp, actions, terms=2):
    """Each state's gain and then its bias, from (I - P) g = 0, g + (I - P) h = r and h + (I - P) w = 0."""
    n = mdp.n_states
    size = (terms + 1) * n
    dense = [matrix.toarray() for matrix in mdp.P]
    rows = [[Fraction(0)] * (size + 1) for _ in range(size)]
    for state, action in enumerate(actions):
        chances = [Fraction(p) for p in dense[action][state]]
        for block in range(0, size, n):
            row = rows[block + state]
            row[block : block + n] = [(j == state) - p / sum(chances) for j, p in enumerate(chances)]
            if block:
                row[block - n + state] = Fraction(1)
        rows[n + state][-1] = Fraction(mdp.R[state, action])
    for column in range(size):
        pivot = next((row for row in rows if row[column] and not any(row[:column])), None)
        for row in rows if pivot else []:
            if row is not pivot and row[column]:
                ratio = row[column] / pivot[column]
                row[:] = [x - ratio * y if y else x for x, y in zip(row, pivot, strict=True)]
    solved = [next(row[-1] / row[j] for row in rows if row[j]) for j in range(terms * n)]
    return solved[:n], solved[n:]


def optimal_gains(mdp):
    """Each state's best gain, over every deterministic policy."""
    policies = itertools.product(*map(np.flatnonzero, mdp.mask))
    return [max(gains) for gains in zip(*(exact_values(mdp, p, 1)[0] for p in policies), strict=True)]


def from_start(mdp, values):
    weights = [Fraction(p) for p in mdp.start]
    return sum(weight * value for weight, value in zip(weights, values, strict=True)) / sum(weights)


def walk(up, down):
    """A birth-and-death chain. A step off either end stays put."""
    up, down = np.append(up[:-1], 0), np.append(0, down[1:])
    return sparse.diags_array([down[1:], (1 - up - down).clip(0), up[:-1]], offsets=[-1, 0, 1], format="csr")


def walk_law(up, down):
    """Its stationary law, by detailed balance."""
    logs = np.append(0, np.cumsum(np.log(up[:-1].astype(np.longdouble) / down[1:])))
    weights = np.exp(logs - logs.max())
    return (weights / weights.sum()).astype(float)


def random_moves(rng, n, successors):
    chances = rng.dirichlet(np.ones(successors), n).ravel()
    places = np.repeat(np.arange(n), successors), rng.integers(n, size=n * successors)
    return sparse.csr_array((chances, places), shape=(n, n))


def chain_mdp(matrix, rewards, start=None):
    return cg.TabularMDP([matrix], np.asarray(rewards, float)[:, None], start=start)


def queue(n, services=(0.2, 0.31, 0.4, 0.5), holding=1.0):
    """Jobs arrive with probability 0.3, and faster service costs more."""
    moves = [walk(np.full(n, 0.3), np.full(n, service)) for service in services]
    return cg.TabularMDP(moves, -holding * np.arange(n)[:, None] - 100 * np.square(services))


def weakly_joined(rng, n, rates):
    """Copies of one random chain in a ring. Copy i passes to the next at `rates[i]`, keeping its state.

    Returns the matrix and its stationary law: that of one copy, weighted by 1 / rates.
    """
    moves, count = random_moves(rng, n, 8), len(rates)
    ring = np.diag(1 - np.array(rates)) + np.array(rates)[:, None] * np.roll(np.eye(count), 1, axis=1)
    weights = 1 / np.array(rates)
    return sparse.kron(ring, moves, format="csr"), np.kron(weights / weights.sum(), power_law(moves))


def power_law(matrix, steps=200):
    """The stationary law of a chain that mixes quickly."""
    law = np.full(matrix.shape[0], 1 / matrix.shape[0])
    for _ in range(steps):
        law = law @ matrix
    return law / law.sum()
