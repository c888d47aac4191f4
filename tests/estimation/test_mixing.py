import numpy as np
import pytest
from small_chains import PERIODIC, SPLIT, chain_task, walk_task
from stats import Z

import cftp_gym as cg


def distance(matrix, task, step):
    return np.abs(np.linalg.matrix_power(matrix, step)[task.start] - task.law()).sum() / 2


def bounds_the_distance(result, task, matrix):
    for step in result.steps[:: 1 + len(result.steps) // 20]:
        terms = np.ceil((result.meeting_times - step) / result.lag).clip(0)
        slack = Z * (terms.std() / np.sqrt(len(terms)) + Z / len(terms))
        if distance(matrix, task, step) > terms.mean() + slack:
            return False
    return True


@pytest.mark.parametrize("engine", ["table", "batch"])
def test_the_bound_holds_and_is_not_idle(engine):
    task = walk_task(10)
    result, matrix = cg.mixing(task.model(engine), "uniform", n=4000, seed=0), task.chain()[0]
    true_time = next(step for step in range(1000) if distance(matrix, task, step) <= 0.25)
    assert bounds_the_distance(result, task, matrix)
    assert result.steps_to(0.25) < 3 * true_time
    assert result.bound[-1] == 0 and (np.diff(result.bound) <= 0).all()
    hasty = type(result)(result.meeting_times // 2, result.lag, 0, ())
    assert not bounds_the_distance(hasty, task, matrix)


def test_a_chain_that_forgets_in_one_step():
    assert cg.mixing(chain_task(np.full((20, 20), 0.05)).model(), "uniform", seed=0).steps_to(0.2) == 1


def test_a_periodic_chain_is_reported_as_its_lazy_copy():
    assert "periodic" in cg.mixing(PERIODIC.model(), "uniform", seed=0).notes[0]


def test_several_closed_classes_raise():
    with pytest.raises(cg.CoalescenceError, match="closed classes"):
        cg.mixing(SPLIT.model(), "uniform")
