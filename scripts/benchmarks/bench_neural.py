"""NeuralCoupledPG with its defaults on LostSales, beside stable-baselines3's default PPO.

Both run on one thread, and seconds are CPU seconds of training. A cost is that of the greedy policy: exact at
lead time 4, and estimated at lead time 10, where the states cannot be listed.
"""

import math
import time
from typing import Any

from report import figure  # isort: skip

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO

import cftp_gym as cg
from cftp_gym.agents import NeuralCoupledPG

CALLS = 5_000_000
SEEDS = range(1, 6)


def shop(lead_time: int) -> gym.Env[Any, Any]:
    return gym.make("cftp_gym/LostSales-v0", lead_time=lead_time)


def trained(env: Any, calls: int, seed: int) -> tuple[NeuralCoupledPG, float]:
    begun = time.process_time()
    agent = NeuralCoupledPG(env, seed=seed).learn(calls)
    return agent, time.process_time() - begun


def train_for(ppo: PPO, seconds: float) -> float:
    """Whole rollouts and their updates, so PPO gets a little more than `seconds`. Returns what it got."""
    begun = time.process_time()
    while time.process_time() - begun < seconds:
        ppo.learn(ppo.n_steps, reset_num_timesteps=False)
    return time.process_time() - begun


def short_lead_time() -> None:
    model = cg.GenerativeModel(shop(4))
    best = cg.solve(model).gain
    figure("LostSales, lead time 4: the optimal cost", -best)

    def excess(agent: Any) -> float:
        return 100 * (cg.analyze(model, agent).gain / best - 1)

    longest = 0.0
    for seed in SEEDS:
        agent, seconds = trained(shop(4), CALLS, seed)
        figure(f"  NeuralCoupledPG, {CALLS:,} calls, seed {seed}: % above it", excess(agent), at_most=1)
        longest = max(longest, seconds)
    figure("    seconds of the slowest seed", longest, at_most=600)

    ppo, spent = PPO("MlpPolicy", shop(4), seed=SEEDS[0], device="cpu"), 0.0
    for name, seconds in (("the same time", longest), ("ten times as long", 10 * longest)):
        spent += train_for(ppo, seconds - spent)
        figure(f"  PPO, given {name}: % above it", excess(ppo))
        figure("    seconds", spent)
        figure("    steps", ppo.num_timesteps)


def long_lead_time() -> None:
    model = cg.GenerativeModel(shop(10))

    def show(name: str, policy: Any) -> None:
        gain = cg.evaluate(model, policy, calls=2_000_000, method="lagged", seed=0)
        figure(f"{name} (+- {gain.high - gain.value:.3f})", -gain.value)

    agent, seconds = trained(shop(10), CALLS, SEEDS[0])
    show(f"LostSales, lead time 10: NeuralCoupledPG's cost after {CALLS:,} calls", agent)
    figure("    seconds", seconds)
    show("  always ordering 4", cg.as_policy(lambda stocks: np.full(len(stocks), 4), vectorized=True))


def access_control() -> None:
    model = cg.GenerativeModel("AccessControl-v0")
    best = cg.solve(model).gain
    share, seconds = math.inf, 0.0
    for seed in SEEDS:
        agent, taken = trained(model, 100_000, seed)
        share, seconds = min(share, 100 * cg.analyze(model, agent).gain / best), max(seconds, taken)
    figure(f"AccessControl, 100,000 calls: % of the optimum, the worst of {len(SEEDS)} seeds", share)
    figure("    seconds of the slowest seed", seconds)


if __name__ == "__main__":
    torch.set_num_threads(1)
    access_control()
    short_lead_time()
    long_lead_time()
