"""`check` must not take replay's word for a path that the reference lacks."""

import numpy as np
import pytest
from support import FEW, GROUND, equip, exhaustive, relative_error, response, wall, write_scene

import sionna_rm as rm
from sionna_rm import reference
from sionna_rm.traces.plain_geometry import Obstacles
from sionna_rm.visibility import polylines
from sionna_rm.visibility.walls import Walk

REFLECTION, REFRACTION, DIFFRACTION = 1, 4, 8


def plant_fault(monkeypatch):
    """Nothing blocks, and mirrors have no rims."""
    monkeypatch.setattr(Walk, "_pass_walls", lambda _, walker, *__: walker)
    monkeypatch.setattr(
        polylines, "pin_reflections", lambda _, __, path, *___: (True, [x.code for x in path.steps])
    )


@pytest.mark.parametrize("model", ["replay", "rm-rt"])
@pytest.mark.parametrize(
    "fault",
    [
        wall((10, -2), (10, 2), 2, 9),  # It blocks the direct path.
        wall((5, -2), (5, 2), 0, 2),  # It blocks the ground's reflection.
        [(4, 3, 0), (16, 3, 0), (16, 3, 1), (4, 3, 4)],  # The reflection is above its slope.
    ],
)
def test_a_planted_fault_is_found(tmp_path, monkeypatch, model, fault):
    scene = rm.load_scene(write_scene(tmp_path, [GROUND, fault], "mat-itu_metal"), frequency=28e9)
    equip(scene, [0, 0, 3], [20, 0, 3], (1, 2), 0.1)
    options = {"max_depth": 1, "refraction": False, **FEW}
    truth = response(exhaustive(scene, **options))
    plant_fault(monkeypatch)
    trace = rm.trace(scene, model, self_check=False, **options)
    error = relative_error(response(trace.channel(scene)), truth)
    check = trace.check(scene)
    assert error > 0.1
    assert check.nmse == pytest.approx(error, rel=1e-3)
    assert check.reference_lacks == 0


def test_real_paths_that_the_reference_lacks_are_still_confirmed(tmp_path, monkeypatch):
    quads = [GROUND, wall((10, 0.5), (10, 9), 0, 9), wall((5, -4), (25, -4), 0, 9)]
    scene = rm.load_scene(write_scene(tmp_path, quads, "mat-itu_wood"), frequency=3.5e9)
    equip(scene, [0, 2, 3], [20, 1, 2], (1, 2), 0.1)
    trace = rm.trace(scene, "replay", diffraction=True, edge_diffraction=True, **FEW)
    assert {REFLECTION, REFRACTION, DIFFRACTION} <= {
        *trace.channel(scene).interactions.numpy().flat
    }
    monkeypatch.setattr(reference, "trace_pairs", lambda *_: [])
    check = trace.check(scene)
    assert check.reference_lacks == 1
    assert check.nmse < 1e-10


@pytest.mark.parametrize(
    ("points", "kinds", "is_real"),
    [
        ([(-1, -1, 0), (1, -1, 0)], [], True),
        ([(-1, 1, 0.1), (1, 1, 0.1)], [], False),
        ([(-1, 1, 0), (0, 1, 0), (1, 1, 0)], [REFRACTION], True),
        ([(-1, 1, 0), (0, 1, 0), (1, 2, 0)], [REFRACTION], False),
        ([(1, 0, 0), (0, 1, 0), (1, 2, 0)], [REFLECTION], True),
        ([(1, 0, 0), (0, 1.1, 0), (1, 2, 0)], [REFLECTION], False),
        ([(1, -2, 0), (0, -1, 0), (1, 0, 0)], [REFLECTION], False),
        ([(1, 1, -1), (0, 0, 0), (-1, 1, 1)], [DIFFRACTION], True),
        ([(1, 1, -1), (0, 0, 0.2), (-1, 1, 1)], [DIFFRACTION], False),
        ([(1, 1, -1), (0, -0.1, 0), (-1, 1, 1)], [DIFFRACTION], False),
    ],
)
def test_the_plain_geometry(points, kinds, is_real):
    a, b, c, d = wall((0, 0), (0, 4), -2, 2)
    obstacles = Obstacles(np.array([[a, b, c], [a, c, d]]))
    assert obstacles.admit(np.array(points, float), np.array(kinds)) == is_real
