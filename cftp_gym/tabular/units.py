"""Rewards in units of their own, so that neither their scale nor their offset affects the arithmetic."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cftp_gym.spaces import Array
from cftp_gym.tabular.elimination import LARGEST


@dataclass(frozen=True)
class Units:
    """A reward is `offset + scale * x`, with x within 2 of 0. `scale` is a power of 2, so it rounds nothing."""

    offset: float
    scale: float

    @classmethod
    def of(cls, R: Array, used: Array) -> Units:
        # The offset is as near 0 as the rewards allow, so that a tiny gain keeps its relative accuracy.
        rewards, best = R[used], np.where(used, R, -np.inf).max(axis=1)
        offset = float(np.clip(0.0, best.min(), best.max()))
        reach = max(rewards.max() / 2 - offset / 2, offset / 2 - rewards.min() / 2)
        return cls(offset, math.ldexp(1.0, min(math.frexp(reach)[1], 1023)))

    def rewards(self, R: Array, used: Array, elsewhere: float) -> Array:
        return np.where(used, (np.where(used, R, self.offset) - self.offset) / self.scale, elsewhere)

    def gain(self, gain: float) -> float:
        return self.offset + self.scale * gain

    def bias(self, bias: Array) -> Array:
        """NaN throughout if any part was cut off, since the whole is centred on its mean."""
        return bias * self.scale if np.ptp(bias) < LARGEST / 2 else np.full(len(bias), np.nan)


def bias_notes(bias: Array) -> tuple[str, ...]:
    if np.isfinite(bias).all():
        return ()
    return ("The bias is too large for floating point: some states take over 1e270 steps to leave.",)
