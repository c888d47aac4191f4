"""Several policies' gains, with intervals that hold jointly: from a bank, or apart with a union bound."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

import cftp_gym as cg
from cftp_gym.cli import options
from cftp_gym.errors import CoalescenceError, ModelError

if TYPE_CHECKING:
    from cftp_gym.estimation.estimate import Estimate
    from cftp_gym.model.generative import GenerativeModel

_COPIES, _PILOT_COPIES = 64, 4
_SAVING = 0.8  # the most that a bank may cost, as a share of separate runs


def rank(
    args: Namespace, model: GenerativeModel, names: list[str], policies: list[Any]
) -> tuple[list[Estimate], int]:
    """Each policy's gain, and the calls that they took in all."""
    from cftp_gym.estimation.effort import DEFAULT_CALLS, DEFAULT_ENV_CALLS

    if args.method == "bank" and args.tolerance is not None:
        raise ModelError("--method bank is sized by --calls, not by --tolerance. Change one of them.")
    k, before, rng = len(policies), model.calls, np.random.default_rng(args.seed)
    is_stepped = model.simulator is model.simulators.stepped
    default = DEFAULT_ENV_CALLS if is_stepped else DEFAULT_CALLS
    calls = args.calls or max(1, int(min(default, (args.max_calls or np.inf) / (2 * k))))
    steps = max(1, calls // _COPIES)

    def sampling() -> dict[str, Any]:
        return options.sampling(args, model.calls - before) | {"seed": rng}

    # On a table or a batch function, a call costs less than looking it up in a bank would.
    may_pay = args.method == "auto" and args.tolerance is None and is_stepped
    if args.method == "bank" or (may_pay and _bank_is_cheaper(model, policies, steps, rng, args.max_calls)):
        bank = cg.SampleBank(model, copies=_COPIES, steps=steps, n_policies=k, seed=rng)

        def gain_of(policy: Any) -> Estimate:
            running = {name: value for name, value in sampling().items() if name != "seed"}
            return bank.evaluate(policy, confidence=args.confidence, **running)
    else:
        effort = options.effort(args) | {"confidence": 1 - (1 - args.confidence) / k}
        effort["calls"] = None if args.tolerance else calls
        note = f"the {k} intervals hold jointly at this confidence."

        def gain_of(policy: Any) -> Estimate:
            gain = cg.evaluate(model, policy, **effort, **sampling())
            return replace(gain, confidence=args.confidence, notes=(note, *gain.notes))

    gains = [_blaming(name, gain_of, policy) for name, policy in zip(names, policies, strict=True)]
    return gains, model.calls - before


def _bank_is_cheaper(
    model: GenerativeModel, policies: list[Any], steps: int, rng: np.random.Generator, max_calls: int | None
) -> bool:
    """Whether a few copies, which are then thrown away, cost less than as many separate rollouts."""
    allowed = int(min(_SAVING * len(policies) * _PILOT_COPIES * steps, (max_calls or np.inf) / 10))
    # A bank also refuses states that cannot be listed, and policies that draw their own actions.
    with suppress(ModelError, CoalescenceError), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        pilot = cg.SampleBank(model, copies=_PILOT_COPIES, steps=steps, seed=rng)
        for policy in policies:
            pilot.evaluate(policy, max_calls=max(1, allowed - pilot.calls))
        return True
    return False


def _blaming(name: str, gain_of: Callable[[Any], Estimate], policy: Any) -> Estimate:
    try:
        return gain_of(policy)
    except (ModelError, CoalescenceError) as error:
        raise ModelError(f"policy {name}: {error}") from error
