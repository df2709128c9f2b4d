"""No link loses a path, however weak it is and whichever algorithm its size selects."""

import numpy as np
import pytest
import sionna.rt as rt
from support import equip, relative_error, response

import sionna_rm as rm
from benchmarks.truth import solve_every_route
from sionna_rm.arrays.replay import refinement
from sionna_rm.search import culling as cull
from sionna_rm.visibility import shortlists

TX = [8.5, 21, 27]
OPTIONS = {"diffraction": True, "samples_per_src": 4000}
# Some of these are indoors, behind walls that let the wave through.
USERS = np.random.default_rng(0).uniform([-80, -60, 1], [100, 120, 9], (cull._CROWD, 3))
BEAM, CELL = shortlists._FEWEST_PATHS, refinement._SMALL_CELL
ROUNDING = 1e-9  # The NMSE that float32 gains leave where paths cancel.


@pytest.fixture(scope="module")
def munich():
    return rm.load_scene("munich", frequency=28e9)


def assert_within(tolerance, channel, truth):
    """For each link on its own, so that strong ones cannot hide a weak one."""
    errors = (abs(response(channel) - truth) ** 2).reshape(len(truth), -1).sum(axis=1)
    powers = (abs(truth) ** 2).reshape(len(truth), -1).sum(axis=1)
    assert (errors <= max(tolerance, ROUNDING) * powers).all()
    return powers


@pytest.mark.parametrize("elements", [1, BEAM - 1, BEAM, 33, CELL, CELL + 1])
@pytest.mark.slow
def test_a_crowd_on_both_sides_of_each_size(munich, elements, monkeypatch):
    equip(munich, TX, [0, 0, 0], (1, elements), 1 / elements, (1, 1))
    truth = solve_every_route(munich, users=USERS, **OPTIONS)
    survey = rm.survey(munich, **OPTIONS)
    for users in (cull._CROWD, cull._CROWD - 1, 1):
        powers = assert_within(0, survey.channel(munich, USERS[:users], tolerance=0), truth[:users])
        assert users == 1 or powers.max() > 1e6 * powers[powers > 0].min()
    for cheap in (refinement._CHEAP, 0):
        monkeypatch.setattr(refinement, "_CHEAP", cheap)
        for tolerance in (1e-6, 1e-3):
            assert_within(tolerance, survey.channel(munich, USERS, tolerance=tolerance), truth)


def test_a_shadowed_link_whose_path_runs_close_to_other_walls(munich):
    """Float32 rays miss its strongest path, and `exhaustive` has it. Without it: −148 dB."""
    equip(munich, TX, [135.36448, 32.785212, 1.5], (8, 8), 0.14, (1, 1))
    munich.get("tx").orientation = [1.0842, 0.3157, 0]
    options = {"diffraction": True, "samples_per_src": 200_000}
    truth = solve_every_route(munich, **options)
    assert 10 * np.log10(np.mean(abs(truth) ** 2)) == pytest.approx(-132, abs=1)
    assert_within(1e-6, rm.NearFieldSolver()(munich, **options), truth)
    assert_within(1e-6, rm.trace(munich, "replay", **options).channel(munich), truth)


@pytest.mark.parametrize("diffraction", [False, True, "full"])
def test_the_channel_does_not_depend_on_the_memory_budget(diffraction):
    scene = rm.load_scene(rt.scene.simple_street_canyon_with_cars, frequency=28e9)
    equip(scene, [-30, 2, 9], [[25, -1, 2], [10, 30, 1.5]], (2, 2), 0.3)
    options = {"diffraction": diffraction, "samples_per_src": 20_000, "max_depth": 2}
    roomy, tight = (
        rm.NearFieldSolver()(scene, memory_budget=budget, **options) for budget in (512e6, 8e6)
    )
    assert max(map(relative_error, response(tight), response(roomy))) < ROUNDING
