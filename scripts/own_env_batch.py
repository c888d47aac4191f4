"""Your own task as one step function over arrays, which needs no list of states: a machine that wears out.

python scripts/own_env_batch.py
cd scripts && cftp-gym evaluate own_env_batch:MachineBatch-v0
"""

import gymnasium as gym
import numpy as np

import cftp_gym as cg


def step(wear: np.ndarray, repair: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row per walker. All chance comes from `uniforms`."""
    worn = np.minimum(wear + (uniforms[:, 0] < 0.2), 5)
    return np.where(repair, 0, worn), np.where(repair, -2, 1 - wear / 5)


def machine() -> cg.BatchEnv:
    return cg.BatchEnv(step, gym.spaces.Discrete(6), gym.spaces.Discrete(2), start=0)


cg.register("MachineBatch-v0", machine)

if __name__ == "__main__":
    policy = cg.as_policy(lambda wear: wear >= 2, vectorized=True)
    print(cg.evaluate(gym.make("MachineBatch-v0"), policy, seed=0))
