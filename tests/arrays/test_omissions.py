"""diffraction="full" warns of what it leaves out, and is silent where it is right."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from support import FEW, equip, relative_error, response, wall

import sionna_rm as rm
from sionna_rm.scene.editing import load_faces
from sionna_rm.studies.waves.scenes import SCENES, make_column, make_prisms, make_square
from sionna_rm.studies.waves.study import load_wave_scene


def solve(scene, **options):
    """The response, and the links of each kind of warning."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        channel = rm.PathSolver("replay", **FEW, diffraction="full")(scene, **options)
    found = [each for one in said for each in (one.message, *one.message.further)]
    return response(channel), {each.kind: each.links for each in found}


def test_a_third_edge():
    tops = [(1.0, 0.62), (2.5, 0.72), (4.0, 0.45)]
    case = make_prisms(*(np.array([x + 1j * top, x - 0.6j]) for x, top in tops))
    scene = load_wave_scene(case)
    h, kinds = solve(scene)
    assert kinds == {"third edge": ((0, 0),)}
    assert relative_error(h.ravel() * 2 * case.wavenumber, case.solve()) > 0.1
    assert solve(scene, self_check=False)[1] == {}


@pytest.mark.parametrize("name", ["two-screens", "pillar", "wall"])
def test_scenes_that_are_right_are_silent(name):
    assert solve(load_wave_scene(SCENES[name]))[1] == {}


@pytest.mark.parametrize(
    "case",
    [make_prisms(make_square(2.5, 0.4, 0.2)), make_column(2.5, 0.2, 48)],
    ids=["box", "round"],
)
def test_a_solid_block_and_not_a_shell(case):
    wooden = replace(case, material="wood", frequency=3.5e9)
    solid = load_wave_scene(replace(wooden, thickness=0.2))
    assert solve(solid, max_depth=4)[1]["solid block"] == ((0, 0),)
    shell = load_wave_scene(replace(wooden, thickness=0.01))
    assert "solid block" not in solve(shell, max_depth=4)[1]


def test_power_that_max_depth_cuts_off():
    faces = [wall((x, -40), (x, 41)) for x in (1, 2, 3)]
    scene = load_faces(faces, "plasterboard", 3.5e9, 0.0125)
    equip(scene, [0, 0, 0], [[-3, 1, 0], [4, 1, 0]], (1, 1))
    shallow, kinds = solve(scene, max_depth=2)
    deep, none = solve(scene, max_depth=7)
    assert (kinds, none) == ({"max_depth": ((1, 0),)}, {})
    assert relative_error(shallow[:1], deep[:1]) < 0.05 < relative_error(shallow[1:], deep[1:])
