"""Small tasks for the sample bank, with gains from dense linear algebra."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces


def dense_gain(P, R, policy):
    """`policy` holds actions or probabilities, and its chain has one closed class."""
    table = np.eye(len(P))[policy] if np.ndim(policy) == 1 else np.asarray(policy)
    chain, n = np.einsum("sa,ast->st", table, P), len(R)
    law = np.linalg.lstsq(np.vstack([chain.T - np.eye(n), np.ones(n)]), np.eye(n + 1)[n], rcond=None)[0]
    return float(law @ (table * R).sum(axis=1))


def random_task(rng, n_states, n_actions, low=0.0, high=1.0):
    P = rng.dirichlet(np.full(n_states, 0.5), (n_actions, n_states))
    R = rng.choice([low, high], (n_states, n_actions))
    R[0, :2] = low, high
    return P, R


class PaidOnLanding(gym.Env):
    """The paper's two-state chain, but a step pays 1 if it lands on the right. The gain is 1/3."""

    def __init__(self, stay=0.5):
        self.observation_space, self.action_space = spaces.Discrete(2), spaces.Discrete(1)
        self.P = {0: {0: [(stay, 0, 0.0, False), (1 - stay, 1, 1.0, False)]}, 1: {0: [(1.0, 0, 0.0, False)]}}
        self.initial_state_distrib, self.stay = np.array([0.0, 1.0]), stay
        self.on_step = lambda: None

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.s = 1
        return self.s, {}

    def step(self, action):
        self.on_step()
        self.s = int(self.s == 0 and self.np_random.random() >= self.stay)
        return self.s, float(self.s), False, False, {}
