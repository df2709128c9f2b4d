"""diffraction="full" against fields from Maxwell's equations, and against what any field obeys.

All tests share one `max_depth` and nearly all one polarisation, since kernels take long to compile.
"""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import sionna.rt as rt
from scipy.spatial.transform import Rotation
from support import (
    FULL,
    C,
    equip,
    gains,
    relative_error,
    response,
    room,
    turn_about_z,
    wall,
    write_scene,
)

import sionna_rm as rm
from sionna_rm.search import edge_search
from sionna_rm.search.reach import Reach
from sionna_rm.studies.waves import solvers
from sionna_rm.studies.waves.jumps import measure_jumps
from sionna_rm.studies.waves.scenes import (
    FREQUENCY,
    LINE,
    SCENES,
    WAVENUMBER,
    make_column,
    make_polygon,
    make_prisms,
    make_sphere,
    make_square,
)
from sionna_rm.studies.waves.study import load_wave_scene

POLE = make_square(2 + 0.03j, 0.08, 0.2)


def solve(scene, frequencies=(0.0,), **options):
    """The field in the scale of `solvers`, [rx, frequencies]."""
    paths = rm.NearFieldSolver()(scene, **FULL | {"refraction": False} | options)
    return response(paths, frequencies).reshape(-1, len(frequencies)) * 2 * WAVENUMBER


@cache
def find_truth(name):
    return SCENES[name].solve()[:, None]


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("screen", 2e-4),
        ("pillar", 1e-4),
        ("behind-pillar", 1e-4),
        ("two-screens", 1e-2),
        ("column", 1e-5),
        ("behind-column", 1e-5),
        ("concrete-column", 1e-5),
        ("rounded-pillar", 1e-3),
        ("sphere", 1e-3),
        ("behind-sphere", 5e-3),
        ("small-mirror", 2e-3),
        ("disc", 1e-3),
    ],
)
def test_the_true_field(name, limit):
    case = SCENES[name]
    sign = 1 if case.polarization == "V" else -1
    field = sign * solve(load_wave_scene(case), los=case.los)
    assert relative_error(field, find_truth(name)) < limit


@pytest.mark.parametrize("name", ["pillar", "column", "rounded-pillar", "small-mirror", "disc"])
@pytest.mark.parametrize("seed", range(2))
def test_neither_the_scenes_pose_nor_the_seed_matters(name, seed):
    case = SCENES[name]
    random = np.random.default_rng(seed)
    angles = random.uniform(-1.5, 1.5, 3)
    turn = Rotation.from_euler("ZYX", angles)
    shift = random.integers(-30, 30, 3)
    scene = load_wave_scene(replace(case, faces=[turn.apply(face) + shift for face in case.faces]))
    for device, point in (("tx", case.tx), ("rx", 0j)):
        scene.get(device).position = (turn.apply([point.real, point.imag, 0]) + shift).tolist()
        scene.get(device).orientation = angles.tolist()
    field = solve(scene, los=case.los, seed=seed)
    assert relative_error(field, solve(load_wave_scene(case), los=case.los)) < 1e-4
    np.testing.assert_array_equal(field, solve(scene, los=case.los, seed=99))


def test_a_finer_mesh_is_no_worse():
    cases = [make_column(1.9 + 0.08j, 0.16, facets) for facets in (16, 24, 32, 64, 256, 1024)]
    truth = cases[0].solve()[:, None]
    errors = np.array([relative_error(solve(load_wave_scene(case)), truth) for case in cases])
    assert (np.diff(errors) < 1e-7).all()
    assert errors[-1] < 1e-6


def test_a_spheres_shadow_does_not_depend_on_its_mesh():
    cases = [make_sphere(3.8 + 0.01j, 0.15, corners) for corners in (200, 600, 2000)]
    truth = cases[0].solve()[:, None]
    assert max(relative_error(solve(load_wave_scene(case)), truth) for case in cases) < 2e-3


def test_a_coarse_column_is_the_circle_that_it_stands_for():
    for centre in (3 + 0.8j, 3.8 + 0.01j):
        case = make_column(centre, 0.15, 24)
        assert relative_error(solve(load_wave_scene(case))[:, 0], case.solve()) < 3e-4


def test_a_column_of_few_sides_glints_as_its_facets_do():
    case = make_prisms(make_polygon(3 + 0.8j, 0.06, 12))
    assert relative_error(solve(load_wave_scene(case))[:, 0], case.solve()) < 3e-4


def test_a_reflected_path_is_shaded_too():
    """By images: a second pole and a second antenna of opposite sign replace the wall."""
    pole = make_square(2.5 + 0.45j, 0.08)
    outlines = pole, pole.conj() + 1.8j
    truth = [solvers.solve_prisms(outlines, tx, LINE, WAVENUMBER) for tx in (5, 5 + 1.8j)]
    case = make_prisms(pole, np.array([-100 + 0.9j, 100 + 0.9j]))
    assert (
        relative_error(solve(load_wave_scene(case), max_depth=3)[:, 0], truth[0] - truth[1]) < 1e-5
    )


def test_the_deepest_paths_have_their_edges():
    scene = load_wave_scene(SCENES["pillar"])
    paths = rm.NearFieldSolver()(scene, **FULL | {"max_depth": 0})
    assert paths.interactions.shape[0] == 2
    assert (
        relative_error(response(paths).reshape(-1, 1) * 2 * WAVENUMBER, find_truth("pillar")) < 1e-3
    )


def test_a_transmitted_path_is_shaded_too():
    """A thin wall right in front of the antenna only weakens the wave, and echoes too little."""
    case = make_prisms(POLE)
    sheet = [wall((4.5, -50), (4.5, 50), -50, 50)]
    scene, bare = (load_wave_scene(replace(case, faces=faces)) for faces in (case.faces, sheet))
    wood = rt.ITURadioMaterial("partition", "wood", 0.012)
    [thing] = bare.objects.values()
    thing.radio_material = wood
    through = (
        solve(bare, refraction=True) / solvers.compute_free_field(5, LINE, WAVENUMBER)[:, None]
    )
    material = rt.ITURadioMaterial("same", "wood", 0.012)
    scene.edit(
        add=rt.SceneObject(mi_mesh=thing.clone(as_mesh=True), name="wall", radio_material=material)
    )
    field = solve(scene, refraction=True)
    assert 0.1 < np.abs(through).min() < 0.9
    assert relative_error(field, through * case.solve()[:, None]) < 2e-3


@pytest.mark.slow
def test_each_wave_has_its_own_delay():
    """2 GHz away, the gains are still those of the carrier, and yet the fringes have moved."""
    scene = load_wave_scene(make_prisms(POLE))
    field = solve(scene, [0.0, 2e9])
    truth = solvers.solve_prisms([POLE], 5, LINE, 2 * np.pi * (FREQUENCY + 2e9) / C)
    assert relative_error(field[:, 1], truth) < 1e-3
    one_delay = field[:, 0] * np.exp(-2j * np.pi * 2e9 * np.abs(LINE - 5) / C)
    assert relative_error(one_delay, truth) > 3e-3


def furnish(folder, seed):
    """A room with a square pillar, a round one, a board and a cupboard."""
    random = np.random.default_rng(seed)
    pillar = make_square(complex(*random.uniform(2.5, 3.5, 2)), 0.3, random.random())
    column = 4.5 + 2.3j + 0.15 * np.exp(2j * np.pi * (np.arange(49) % 48) / 48)
    quads = room(7, 5, 3) + np.add(room(0.5, 1, 1.4), [1.6, 1.3, 0]).tolist()
    for outline in (pillar, column):
        points = np.column_stack([outline.real, outline.imag])
        quads += [wall(a, b, 0, 3) for a, b in pairwise(points)]
    quads.append(wall((3.7, 1.2), (3.9, 1.8), 1.1, 1.6))
    scene = rm.load_scene(write_scene(folder, quads), frequency=FREQUENCY)
    return scene, random.uniform([6, 1, 1], [6.5, 4, 2]), random.uniform([0.5, 1, 1], [1, 4, 2])


def test_the_field_in_a_room_has_no_jumps(tmp_path):
    jumps = []
    for seed in range(6):
        scene, tx, rx = furnish(tmp_path, seed)
        equip(scene, tx, rx, (1, 1), C / FREQUENCY / 6, rx_size=(1, 384))
        options = [{"refraction": True}, {"refraction": True, "diffraction": False}]
        jumps.append([measure_jumps(solve(scene, **own)[:, 0]) for own in options])
    full, rays = np.transpose(jumps)
    assert full.max() < 1e-4
    assert np.median(full) < np.median(rays) / 30


@pytest.mark.parametrize("seed", range(3))
def test_the_field_is_reciprocal(tmp_path, seed):
    scene, tx, rx = furnish(tmp_path, seed)
    there = solve(equip(scene, tx, rx, (1, 4), 0.2)).reshape(4, 4)
    back = solve(equip(scene, rx, tx, (1, 4), 0.2)).reshape(4, 4)
    assert relative_error(there, back.T) < 2e-3


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
@pytest.mark.slow
def test_the_tolerance_holds_for_the_routes_that_are_found(tmp_path, monkeypatch, tolerance):
    reach = Reach.from_tolerance(1e-6)
    monkeypatch.setattr(Reach, "from_tolerance", lambda _: reach)
    scene, tx, rx = furnish(tmp_path, 1)
    equip(scene, tx, rx, (8, 12), 0.03)
    error = relative_error(solve(scene, tolerance=tolerance), solve(scene, tolerance=0))
    assert 0 < error < tolerance


def test_the_members_describe_each_path(tmp_path):
    scene, tx, rx = furnish(tmp_path, 2)
    equip(scene, tx, rx, (1, 2), 0.3)
    paths = rm.NearFieldSolver()(scene, synthetic_array=False, **FULL)
    valid = paths.valid.numpy()[0, 1, 0, 0]
    kinds = paths.interactions.numpy()[:, 0, 1, 0, 0, valid]
    assert set(kinds.ravel()) == {0, 1, 4, 8}
    edges = (kinds == rt.InteractionType.DIFFRACTION).sum(axis=0)
    assert set(edges) == {0, 1, 2}
    assert ((kinds != 0).sum(axis=0) - edges).max() == FULL["max_depth"]

    target = np.add(rx, [0, 0.15, 0])
    inner = np.where(kinds[..., None] != 0, paths.vertices.numpy()[:, 0, 1, 0, 0, valid], target)
    ends = [np.broadcast_to(point, inner[:1].shape) for point in (tx - [0, 0.15, 0], target)]
    lengths = np.linalg.norm(np.diff([*ends[0], *inner, *ends[1]], axis=0), axis=-1).sum(axis=0)
    np.testing.assert_allclose(paths.tau.numpy()[0, 1, 0, 0, valid] * C, lengths, atol=2e-5)
    assert (np.abs(gains(paths)[0, 1, 0, 0, valid]) > 0).all()


@pytest.mark.parametrize("name", ["behind-pillar", "behind-column", "disc", "two-screens"])
def test_doppler_is_that_of_the_moving_blocker(name):
    velocity, time = np.array([0.5, 1, 0.25]), 2**-13  # float32 holds that move exactly.
    case = SCENES[name]
    scene = load_wave_scene(case)
    [thing] = scene.objects.values()
    thing.velocity = velocity.tolist()
    moved = replace(case, faces=[face + velocity * time for face in case.faces])
    now, later = (
        rm.PathSolver("replay")(each, **FULL, refraction=False, tolerance=0)
        for each in (scene, load_wave_scene(moved))
    )
    # Each path is the nearest in length of the later ones that the same element has.
    expected = now.lengths - now.doppler.numpy() * time * C / FREQUENCY
    misses = np.abs(expected[..., None] - later.lengths[..., None, :]).min(axis=-1)
    # At the far ends of the tall bodies, float32 cannot hold so small a move.
    valid = now.valid.numpy() & (now.lengths < 10)
    assert np.abs(expected - now.lengths)[valid].max() > 5e-6
    # For a few elements, another rib has taken over in the meantime.
    assert np.quantile(misses[valid], 0.98) < 2e-7


@pytest.mark.parametrize("name", ["behind-pillar", "column", "disc"])
@pytest.mark.slow
def test_a_blockers_position_has_a_gradient(name):
    def solve_shifted(x):
        scene = load_wave_scene(SCENES[name])
        scene.rx_array = rt.AntennaArray(scene.rx_array.antenna_pattern, mi.Point3f(0, ELEMENTS, 0))
        [thing] = scene.objects.values()
        thing.position = thing.position + x * mi.Vector3f(0.3, 1, 0.2)
        paths = rm.NearFieldSolver()(scene, **FULL, refraction=False, tolerance=0)
        return paths, dr.concat([part.array for part in paths.cfr([0.0], normalize_delays=False)])

    x = mi.Float(0)
    dr.enable_grad(x)
    _paths, values = solve_shifted(x)
    below, above = (solve_shifted(dr.opaque(mi.Float, at))[1].numpy() for at in (-1e-4, 1e-4))
    dr.backward(dr.dot(values, mi.Float(above - below)))
    assert dr.grad(x)[0] == pytest.approx(np.sum((above - below) ** 2) / 2e-4, rel=0.02)


ELEMENTS = mi.Float(-41, -17, -3, 8, 22, 39)  # wavelengths


def test_a_smooth_surface_that_is_not_convex_is_a_warning():
    heights = np.linspace(-8, 8, 60)  # It is too large to be taken as a whole.
    faces = turn_about_z(0.1 + 0.1 * np.sin(heights) ** 2, heights, 32)
    scene = load_wave_scene(replace(SCENES["column"], faces=list(np.add(faces, [2, 0.05, 0]))))
    with pytest.warns(rm.AccuracyWarning) as caught:
        solve(scene)
    assert (caught[0].message.kind, caught[0].message.links) == ("curved surface", ((0, 0),))


def test_the_memory_budget_changes_nothing(tmp_path):
    scene, tx, rx = furnish(tmp_path, 0)
    whole = solve(equip(scene, tx, rx, (1, 2), 0.1))
    assert relative_error(solve(scene, memory_budget=1e6), whole) < 1e-13


def test_a_search_for_ribs_that_is_cut_short_is_a_warning(monkeypatch):
    monkeypatch.setattr(edge_search, "_MOST_NEARBY_RIBS", 5)
    with pytest.warns(rm.AccuracyWarning) as caught:
        solve(load_wave_scene(SCENES["column"]))
    assert (caught[0].message.kind, caught[0].message.links) == ("edges dropped", ((0, 0),))


def test_a_scene_without_edges():
    scene = equip(rm.load_scene(frequency=FREQUENCY), [5, 0, 0], [0, 0, 0], (1, 1))
    assert np.abs(solve(scene)).item() == pytest.approx(1 / 5)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"edge_coefficient": "sionna"}, ValueError, "needs edge_coefficient='utd'"),
        ({"diffraction_lit_region": False}, ValueError, "diffraction_lit_region=True"),
        ({"diffraction": "Full"}, TypeError, "True or False, or 'full'"),
    ],
)
def test_what_cannot_go_with_it(options, error, cause):
    with pytest.raises(error, match=cause):
        solve(load_wave_scene(SCENES["screen"]), **options)
