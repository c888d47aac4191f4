"""The envs that are tables, against published values and closed forms."""

import itertools
from collections import defaultdict

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from stats import follows

import cftp_gym as cg
from cftp_gym.envs import AccessControl, Driving, GridWorld, RiverSwim, StickyChain, TwoState


@pytest.mark.parametrize(
    ("kind", "optimum", "uniform"),
    [
        (TwoState, 2 / 3, 2 / 3),
        (StickyChain, 1 / 2, 1 / 2),
        (RiverSwim, 7203 / 16805, 0.00277857),
        (AccessControl, 2.74764195, 1.69824236),
    ],
)
def test_known_gains(kind, optimum, uniform):
    mdp = kind().mdp
    assert cg.solve(mdp).gain == pytest.approx(optimum, abs=1e-8)
    assert cg.analyze(mdp, "uniform").gain == pytest.approx(uniform, abs=1e-8)


def test_two_state_has_the_bias_of_the_paper_after_a_guessed_burn_in():
    mdp = TwoState().mdp
    after = [mdp.start @ np.linalg.matrix_power(mdp.P[0].toarray(), steps) @ mdp.R[:, 0] for steps in (2, 4)]
    assert np.array(after) - 2 / 3 == pytest.approx([-1 / 6, -1 / 24])


@pytest.mark.parametrize("epsilon", [0.3, 1])
def test_sticky_chain_stays_or_jumps_uniformly(epsilon):
    matrix = StickyChain(n_states=5, epsilon=epsilon).mdp.P[0].toarray()
    assert matrix == pytest.approx((1 - epsilon) * np.eye(5) + epsilon / 5)


@pytest.mark.parametrize("n_states", [2, 3, 9])
def test_swimming_right_obeys_detailed_balance(n_states):
    up, down = [0.6] + [0.35] * (n_states - 2), [0.05] * (n_states - 2) + [0.4]
    weights = np.cumprod([1, *np.divide(up, down)])
    gain = cg.analyze(RiverSwim(n_states).mdp, np.ones(n_states, int)).gain
    assert gain == pytest.approx(weights[-1] / weights.sum())


def test_grid_steps_slip_and_stop_at_walls():
    env, landings = GridWorld(size=3, n_regions=1, slip=0.4), []
    env.reset(seed=0)
    for _ in range(4000):
        env.set_state(1)
        landings.append(env.step(1)[0])
    assert follows(landings, [0.1, 0.1, 0.1, 0, 0.7, 0, 0, 0, 0])
    assert not follows(landings, [0.4 / 3, 0.4 / 3, 0.4 / 3, 0, 0.6, 0, 0, 0, 0])


@pytest.mark.parametrize(("size", "n_regions"), [(6, 4), (6, 9), (32, 16)])
def test_grid_regions_are_equal_squares_in_reading_order(size, n_regions):
    env, across = GridWorld(size, n_regions), int(n_regions**0.5)
    regions = np.kron(np.arange(n_regions).reshape(across, across), np.ones((size // across,) * 2)).ravel()
    assert np.array_equal(env.features, regions[:, None] == np.arange(n_regions))
    assert len(env.feature_names) == n_regions
    assert np.allclose(env.mdp.R, (regions == n_regions - 1)[:, None])


def driving_law(state, action, traffic, slip):
    position, speed, *gaps = state
    closing, law = 0.3 * (speed + 1), defaultdict(float)
    for control, moves in itertools.product(range(5), itertools.product([False, True], repeat=3)):
        chance, next_gaps = slip / 5 + (1 - slip) * (control == action), []
        for gap, moved in zip(gaps, moves, strict=True):
            moving = {0: 1, 3: traffic * closing}.get(gap, closing)
            chance *= moving if moved else 1 - moving
            next_gaps.append((gap - moved) % 4)
        next_position = min(max(position - (control == 1) + (control == 2), 0), 4)
        next_speed = min(max(speed - (control == 3) + (control == 4), 0), 2)
        law[(next_position, next_speed, *next_gaps)] += chance
    return law


def test_driving_follows_its_description():
    env = Driving(traffic=0.4, slip=0.2)
    states = env.mdp.states
    for index, (position, speed, *gaps) in enumerate(states):
        on_road = position in (1, 2, 3)
        assert env.features[index].tolist() == [speed / 2, not on_road or gaps[position - 1] > 0, on_road]
    assert np.allclose(env.mdp.R, env.features.mean(axis=1)[:, None])
    for action, index in itertools.product(range(5), range(0, len(states), 13)):
        law = driving_law(states[index], action, 0.4, 0.2)
        assert np.allclose(env.mdp.P[action][[index]].toarray()[0], [law[state] for state in states])


@pytest.mark.parametrize("kind", [GridWorld, Driving])
def test_every_policy_is_ergodic(kind):
    common = np.all([matrix.toarray() > 0 for matrix in kind().mdp.P], axis=0)
    assert connected_components(common, connection="strong")[0] == 1
    assert common.diagonal().any()


def test_a_sloppy_driver_can_be_beaten_on_every_feature():
    env = Driving()
    best = cg.solve(env.mdp).policy
    sloppy = 0.6 * np.eye(5)[best] + 0.4 / 5
    lead = (cg.analyze(env.mdp, best).stationary - cg.analyze(env.mdp, sloppy).stationary) @ env.features
    assert (lead > 0.02).all()
