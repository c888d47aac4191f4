"""Single steps and resets of a Gymnasium env, with its noise under our control."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from cftp_gym.errors import ModelError
from cftp_gym.model.batch import BatchEnv
from cftp_gym.model.randomness import Randomness
from cftp_gym.model.wrappers import Bypass, Env
from cftp_gym.spaces import Actions, Array, freeze
from cftp_gym.tabular.env import TabularEnv


class Driver:
    """Holds an env's wrappers, generators and masks. Step and reset it only inside `with`."""

    def __init__(self, env: Env, reset_options: dict[str, Any] | None) -> None:
        self.env, self.reset_options = env, reset_options
        self.actions = Actions(env.action_space)
        self.bypass = Bypass(env)
        self.u, self.top = self.bypass.base, self.bypass.top
        self._action_values = None if self.actions.shape else self.actions.values(np.arange(self.actions.n))
        self._seeds_resets = False
        with self._find_randomness():
            # A seed here makes generators that only a seeded reset creates; `render` needs the reset too.
            observation, info = env.reset(seed=0, options=reset_options)
        self.randomness = self._find_randomness()
        self._mask_source = self._find_masks(observation, info)
        with self:
            self._learn_resets()

    def __enter__(self) -> None:
        self.bypass.__enter__()
        self.randomness.__enter__()

    def __exit__(self, *_: object) -> None:
        self.randomness.__exit__()
        self.bypass.__exit__()

    @property
    def has_masks(self) -> bool:
        return self._mask_source is not None

    @property
    def masks_follow_state(self) -> bool:
        """Whether a mask can be read after setting the state, with no step."""
        return self._mask_source in (None, "method")

    def env_actions(self, indices: Array) -> list[Any]:
        if self._action_values is None:
            return list(self.actions.values(indices))
        return self._action_values[indices].tolist()

    def reset(self, key: int) -> tuple[Any, dict[str, Any]]:
        self.randomness.seed(key)
        if not self._seeds_resets:
            return self.top.reset(options=self.reset_options)
        result = self.top.reset(seed=key >> 32, options=self.reset_options)
        self.randomness.refresh()
        self.randomness.seed(key ^ 0x5555555555555555)  # a 32-bit seed is too short to run on from
        return result

    def step(self, action: int, key: int) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        self.randomness.seed(key)
        return self.top.step(self.actions.value(action))

    def raw_mask(self, observation: Any, info: Mapping[str, Any]) -> Any:
        """The mask in the env's own layout."""
        if self._mask_source == "method":
            return self._mask_method()
        holder = info if self._mask_source == "info" else observation
        if "action_mask" not in holder:
            raise ModelError(
                'the env gives "action_mask" on some steps only. Give it on every step and reset.'
            )
        return holder["action_mask"]

    def mask(self, observation: Any, info: Mapping[str, Any]) -> Array | None:
        """The allowed action indices in the env's present state."""
        if self._mask_source is None:
            return None
        raw, space = self.raw_mask(observation, info), self.actions.space
        mask = np.concatenate(raw).astype(bool) if _is_nested(raw) else np.array(raw, bool).ravel()
        is_ours = isinstance(self.u, (TabularEnv, BatchEnv))
        if isinstance(space, spaces.MultiDiscrete) and len(mask) == space.nvec.sum() and not is_ours:
            parts, mask = np.split(mask, np.cumsum(space.nvec.ravel())[:-1]), np.ones(1, bool)
            for part in parts:
                mask = np.outer(mask, part).ravel()
        if len(mask) != self.actions.n or not mask.any():
            raise ModelError(
                f"the env's action mask is {np.asarray(mask, int).tolist()} at observation {observation!r}. It "
                f"must have {self.actions.n} entries and allow at least one action."
            )
        return mask

    def random_action(self, mask: Array | None, rng: np.random.Generator) -> int:
        allowed = range(self.actions.n) if mask is None else np.flatnonzero(mask)
        return int(allowed[int(rng.random() * len(allowed))])

    def _find_randomness(self) -> Randomness:
        return Randomness([self.u, *self.bypass.active])

    def _find_masks(self, observation: Any, info: Mapping[str, Any]) -> str | None:
        for layer in (*self.bypass.active, self.u):
            if callable(getattr(layer, "action_masks", None)):
                self._mask_method: Callable[[], Any] = layer.action_masks  # type: ignore[union-attr]
                return "method"
        # Taxi's mask is advice: a masked action is part of its task, and costs 10.
        if "action_mask" in info and not any(kind.__name__ == "TaxiEnv" for kind in type(self.u).__mro__):
            return "info"
        return "observation" if isinstance(observation, dict) and "action_mask" in observation else None

    def _learn_resets(self) -> None:
        """An env that makes new generators at each reset can be steered only through reset's seed."""
        first = [freeze(self.reset(key)[0]) for key in range(1, 9)]
        replaced = self.randomness.refresh()
        self._seeds_resets = replaced or first != [freeze(self.reset(key)[0]) for key in range(1, 9)]


def _is_nested(mask: Any) -> bool:
    return isinstance(mask, (tuple, list)) and len(mask) > 0 and np.ndim(mask[0]) > 0
