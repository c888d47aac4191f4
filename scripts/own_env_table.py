"""Your own task as a `TabularMDP`, which runs compiled and can be solved exactly: a machine that wears out.

python scripts/own_env_table.py
cd scripts && cftp-gym solve own_env_table:MachineTable-v0
"""

import gymnasium as gym
import numpy as np

import cftp_gym as cg

RUN, REPAIR = 0, 1
P, R = np.zeros((2, 6, 6)), np.zeros((6, 2))  # P[action, wear, next wear] and R[wear, action]
for wear in range(6):
    P[RUN, wear, wear] += 0.8
    P[RUN, wear, min(wear + 1, 5)] += 0.2
    P[REPAIR, wear, 0] = 1
    R[wear] = 1 - wear / 5, -2

mdp = cg.TabularMDP(P, R, start=0)
cg.register("MachineTable-v0", mdp)

if __name__ == "__main__":
    print(cg.evaluate(gym.make("MachineTable-v0"), lambda wear: wear >= 2, seed=0))
    print(cg.solve(mdp))
