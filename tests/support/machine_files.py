"""The sample files of a machine that wears out, and the table that they describe."""

from pathlib import Path

import numpy as np

DATA = Path(__file__).parent.parent / "data"
HEADER = "state,action,next_state,probability,reward\n"


def saved(folder, content, name="file.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_is_machine(mdp):
    assert list(mdp.state_names) == ["good", "worn", "broken"]
    assert mdp.actions.names == ("run", "repair")
    assert mdp.mask.tolist() == [[True, False], [True, True], [False, True]]
    assert mdp.start.tolist() == [1, 0, 0]
    assert mdp.P[0].toarray().tolist() == [[0.75, 0.25, 0], [0, 0.625, 0.375], [0, 0, 0]]
    assert mdp.P[1].toarray().tolist() == [[0, 0, 0], [1, 0, 0], [0.5, 0, 0.5]]
    assert mdp.outcomes.rewards.tolist() == [1250.5, 800, 600, -1500, -200.25, -2000, -2000]


def assert_same_table(read, written):
    assert np.array_equal(read.mask, written.mask)
    assert np.allclose(read.start, written.start, rtol=1e-14, atol=0)
    assert read.actions.names == written.actions.names
    assert read.actions.space == written.actions.space
    assert list(read.state_names or read.states) == list(written.state_names or written.states)
    for name in ("offsets", "targets", "rewards"):
        assert np.array_equal(getattr(read.outcomes, name), getattr(written.outcomes, name))
    assert np.allclose(read.outcomes.probabilities, written.outcomes.probabilities, rtol=1e-14, atol=0)
