"""The search that joins waves to views, which a coarse tolerance chooses for every link."""

import numpy as np
import pytest
from support import FULL, C, equip, relative_error, response

import sionna_rm as rm
from sionna_rm.search.reach import Reach
from sionna_rm.studies.waves.jumps import measure_jumps
from sionna_rm.studies.waves.scenes import SCENES, WAVENUMBER
from sionna_rm.studies.waves.study import load_wave_scene

COARSE = FULL | {"tolerance": 1e-3, "self_check": False}


@pytest.fixture
def only_joined(monkeypatch):
    reach = Reach.from_tolerance(1e-3)
    monkeypatch.setattr(Reach, "from_tolerance", lambda _: Reach(**vars(reach) | {"proposals": 0}))


@pytest.mark.parametrize("name", ["screen", "behind-pillar"])
def test_the_true_field(name, only_joined):
    """Behind the pillar, the array's centre lies within the wedge of the strongest wave."""
    case = SCENES[name]
    paths = rm.NearFieldSolver()(load_wave_scene(case), **COARSE, refraction=False)
    assert relative_error(response(paths).ravel() * 2 * WAVENUMBER, case.solve()) < 1e-3


@pytest.fixture(scope="module")
def side_street():
    scene = rm.load_scene("simple_street_canyon", frequency=28e9)
    equip(scene, [-30, 2, 9], [0, 0, 0], (1, 2), 0.3, (1, 1))
    return scene, rm.survey(scene, **COARSE)


def test_a_user_does_not_depend_on_the_others(side_street, only_joined):
    scene, survey = side_street
    users = np.random.default_rng(0).uniform([18, 12, 1.5], [30, 35, 1.5], (70, 3))
    together = response(survey.channel(scene, users))
    assert together.any(axis=(1, 2, 3, 4, 5)).all()
    for user in (0, 69):
        alone = response(survey.channel(scene, users[user]))
        assert relative_error(alone[0], together[user]) < 1e-3


def test_a_track_into_shadow_is_continuous(side_street, only_joined):
    scene, survey = side_street
    track = np.outer(np.arange(384) * C / 28e9 / 6, [0, 1, 0]) + np.array([24, 10.2, 1.5])
    assert measure_jumps(response(survey.channel(scene, track))[:, 0, 0, 0, 0, 0]) < 1e-3


def test_the_tolerance_sets_the_reach_of_a_centre_model_too(side_street):
    scene, survey = side_street
    counts = [
        survey.channel(scene, [24, 20, 1.5], model="rm-rt", tolerance=tolerance).shape[-1]
        for tolerance in (1e-1, 1e-5)
    ]
    assert 0 < counts[0] < counts[1]
