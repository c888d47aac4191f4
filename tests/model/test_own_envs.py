"""Registration, and the three example scripts, which write one machine in three ways."""

import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import user_envs as user
from stats import agrees

import cftp_gym as cg

SCRIPTS = Path(__file__).parents[2] / "scripts"


@pytest.mark.parametrize(
    ("way", "name"), [("get_set", "Machine"), ("table", "MachineTable"), ("batch", "MachineBatch")]
)
def test_each_example_is_the_same_machine(way, name, monkeypatch, capsys):
    monkeypatch.syspath_prepend(SCRIPTS)
    model = cg.GenerativeModel(f"own_env_{way}:{name}-v0")
    # Repairing at wear 2: wear 0 and 1 each last 1 / 0.2 steps and pay 1 and 0.8; the repair costs 2.
    exact = (5 * 1 + 5 * 0.8 - 2) / 11
    assert agrees(cg.evaluate(model, lambda wear: wear >= 2, calls=20_000, seed=0), exact)
    del gym.registry[f"{name}-v0"]
    runpy.run_path(str(SCRIPTS / f"own_env_{way}.py"), run_name="__main__")
    assert "0.6" in capsys.readouterr().out


def test_a_table_file_can_be_registered(tmp_path):
    mdp = cg.TabularMDP(*user.queue_table())
    mdp.write(tmp_path / "queue.csv")
    cg.register("tests/QueueFile-v0", tmp_path / "queue.csv")
    env = gym.make("tests/QueueFile-v0", render_mode="ansi")
    assert env.spec.max_episode_steps and np.allclose(cg.GenerativeModel(env).mdp.R, mdp.R)


def test_what_cannot_be_registered_is_named():
    with pytest.raises(cg.ModelError, match="function or class"):
        cg.register("tests/Instance-v0", user.Queue())
    with pytest.raises(cg.ModelError, match="cannot register 'no spaces'"):
        cg.register("no spaces", user.Queue)
