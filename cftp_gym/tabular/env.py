"""A table as a Gymnasium env."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import gymnasium as gym
import numpy as np

from cftp_gym.errors import ModelError
from cftp_gym.spaces import Array, freeze
from cftp_gym.tabular.mdp import TabularMDP


class TabularEnv(gym.Env[Any, Any]):
    """The endless env whose dynamics are `mdp`. A `GenerativeModel` of it runs on the compiled path."""

    metadata = {"render_modes": ["ansi"], "render_fps": 4}  # noqa: RUF012

    def __init__(self, mdp: TabularMDP, render_mode: str | None = None) -> None:
        if not isinstance(mdp, TabularMDP):
            raise ModelError(f"TabularEnv takes a TabularMDP, not {type(mdp).__name__}.")
        self.mdp = mdp
        self.observation_space, self.action_space = mdp.observation_space, mdp.actions.space
        self.render_mode = render_mode
        self._start_cdf = np.cumsum(mdp.start)
        self._position = int(np.argmax(mdp.start))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        draw = self.np_random.random() * self._start_cdf[-1]
        self._position = int(np.searchsorted(self._start_cdf, draw, side="right"))
        return self._observation(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        mdp, outcomes = self.mdp, self.mdp.outcomes
        index = mdp.actions.index(action)
        if not mdp.mask[self._position, index]:
            # Gymnasium's checker and mask-blind agents try any action, so this cannot raise.
            index = int(np.argmax(mdp.mask[self._position]))
        row = self._position * mdp.n_actions + index
        first, last = outcomes.offsets[row], outcomes.offsets[row + 1]
        entry = first + outcomes.cumulative[first:last].searchsorted(self.np_random.random(), side="right")
        self._position = int(outcomes.targets[entry])
        return self._observation(), float(outcomes.rewards[entry]), False, False, {}

    def action_masks(self) -> Array:
        """The allowed actions. `step` replaces a forbidden one by the first that is allowed."""
        return self.mdp.mask[self._position].copy()

    def get_state(self) -> Hashable:
        return self.mdp.states[self._position]

    def set_state(self, state: Hashable) -> None:
        self._position = int(self.mdp.pack([freeze(state)])[0])

    def render(self) -> Any:
        return f"state {self.mdp.describe(np.array([self._position]))}\n"

    def _observation(self) -> Any:
        observation = self.mdp.observations(np.array([self._position]))[0]
        return int(observation) if isinstance(observation, np.integer) else observation
