import gymnasium as gym
import pytest
import user_envs as user

import cftp_gym as cg
from cftp_gym.model.identity import identify, rebuild, require_same


def river(restart=0.0, **arguments):
    return cg.GenerativeModel(gym.make("cftp_gym/RiverSwim-v0", **arguments), restart=restart)


def test_a_task_is_itself_however_it_is_spelt():
    saved = identify(river())
    for model in river(n_states=6, render_mode="ansi"), cg.GenerativeModel("RiverSwim-v0", use_table=False):
        require_same(saved, model, "agent.zip")
    assert rebuild(identify(river(0.1, n_states=8))).mdp.n_states == 8


def test_another_task_is_told_apart():
    slippery, dry = (gym.make("FrozenLake-v1", is_slippery=value) for value in (True, False))
    tables = [cg.TabularMDP(*user.queue_table(arrival)) for arrival in (0.4, 0.5)]
    for one, other, field in (
        (river(), river(restart=0.1), "restart"),
        (river(), cg.GenerativeModel("TwoState-v0"), "id"),
        (cg.GenerativeModel(slippery), cg.GenerativeModel(dry), "arguments"),
        (*map(cg.GenerativeModel, tables), "table"),
    ):
        with pytest.raises(
            cg.ModelError, match=f"agent.zip was saved for another env.*its {field} (was|were)"
        ):
            require_same(identify(one), other, "agent.zip")


def test_an_env_with_no_id_cannot_be_rebuilt():
    with pytest.raises(cg.ModelError, match=r"load\(path, env\)"):
        rebuild(identify(cg.GenerativeModel(user.Queue())))
