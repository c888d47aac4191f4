"""An apprentice that beats a sloppy driver on speed, collisions and staying on the road, with no reward.

python scripts/imitate_driving.py
"""

import numpy as np

import cftp_gym as cg
from cftp_gym.agents import MWAL

KEEP, LEFT, RIGHT, SLOWER, FASTER = range(5)
rng = np.random.default_rng(0)


def sloppy_driver(observation: np.ndarray) -> int:
    """Speeds up and swerves round the car ahead, but does something at random one time in four."""
    position, _, *gaps = observation.tolist()
    if rng.random() < 0.25:
        return int(rng.integers(5))
    if position in (0, 4):
        return RIGHT if position == 0 else LEFT
    if gaps[position - 1] == 1:
        return RIGHT if position == 1 else LEFT
    return FASTER


if __name__ == "__main__":
    agent = MWAL(cg.GenerativeModel("Driving-v0"), sloppy_driver, seed=0).learn()
    print(f"{'feature':<14}{'expert':>8}{'95% interval':>18}{'apprentice':>12}")
    experts = zip(agent.expert_feature_expectations, agent.expert_feature_intervals, strict=True)
    for name, (expert, (low, high)), own in zip(
        agent.feature_names, experts, agent.feature_expectations, strict=True
    ):
        print(f"{name:<14}{expert:>8.3f}{f'{low:.3f} to {high:.3f}':>18}{own:>12.3f}")
    print(f"worst lead: {agent.margin}")
    print(f"{agent.rounds} rounds, {agent.expert_queries:,} questions to the expert")
