"""Your own task as a Gymnasium env with `get_state` and `set_state`: a machine that wears out.

python scripts/own_env_get_set.py
cd scripts && cftp-gym check own_env_get_set:Machine-v0
"""

from typing import Any

import gymnasium as gym

import cftp_gym as cg


class Machine(gym.Env[int, int]):
    """Action 0 runs it, which earns less as it wears. Action 1 repairs it at a cost."""

    def __init__(self, wear_chance: float = 0.2) -> None:
        self.observation_space = gym.spaces.Discrete(6)
        self.action_space = gym.spaces.Discrete(2)
        self.wear_chance = wear_chance

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self.wear = 0
        return self.wear, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict[str, Any]]:
        if action == 1:
            reward, self.wear = -2.0, 0
        else:
            reward = 1 - self.wear / 5
            if self.np_random.random() < self.wear_chance:  # all chance comes from self.np_random
                self.wear = min(self.wear + 1, 5)
        return self.wear, reward, False, False, {}

    def get_state(self) -> int:
        return self.wear

    def set_state(self, state: int) -> None:
        self.wear = state


cg.register("Machine-v0", Machine)

if __name__ == "__main__":
    model = cg.GenerativeModel(gym.make("Machine-v0"))
    print(cg.evaluate(model, lambda wear: wear >= 2, calls=50_000, seed=0))
