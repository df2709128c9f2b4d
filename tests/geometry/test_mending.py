"""The surfaces that diffraction="full" makes of drawn meshes, against closed forms."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import sionna.rt as rt
from scipy import special
from support import FULL, C, equip, relative_error, response

import sionna_rm as rm
from benchmarks.remeshing import (
    WAVELENGTH,
    box,
    column,
    cut_quads,
    load_parts,
    sheet,
    solve_line,
    subdivide,
    terrain,
)
from sionna_rm.geometry.mending import clusters, scene_edges
from sionna_rm.scene.snapshot import Snapshot
from sionna_rm.studies.waves.jumps import measure_jumps


def floor(x0, x1, y0, y1, z=0.0):
    return cut_quads([(x0, y0, z), (x1, y0, z), (x1, y1, z), (x0, y1, z)])


def solve(scene, **options):
    return response(rm.PathSolver("replay")(scene, **FULL | options)).ravel()


def friis(length, frequency=28e9):
    return C / frequency / (4 * np.pi * length) * np.exp(-2j * np.pi * frequency * length / C)


@pytest.mark.parametrize("height", [0, 1e-3])
@pytest.mark.parametrize("order", [1, -1])
def test_the_smaller_of_two_sheets_in_one_plane_reflects(order, height, tmp_path):
    """A metal road on concrete, wide enough to be a mirror of its own."""
    parts = [("concrete", floor(-300, 300, -300, 300)), ("metal", floor(-60, 60, -50, 50, height))]
    scene = load_parts(tmp_path, parts[::order])
    equip(scene, [-2, 0.1, 3], [2, 0.1, 3], (1, 1), polarization="H")
    paths = rm.NearFieldSolver()(scene, los=False, **FULL)
    expected = friis(np.hypot(4, 6 - 2 * height))
    assert relative_error(response(paths).ravel(), [expected]) < 1e-4
    road = scene.get("part1" if order == 1 else "part0")
    assert paths.objects.numpy()[0].ravel()[0] == road.object_id


def test_a_cupboard_makes_no_hole_in_the_wall_behind_it(tmp_path):
    parts = [("metal", sheet(2, -30, 30, -30, 30)), ("wood", box(2, 2.4, -0.6, 0.6, -1, 1))]
    field = solve_line(tmp_path, parts, thickness=0.01, max_depth=4)
    assert np.abs(field).max() < 1e-2 * abs(friis(5))


@pytest.mark.parametrize("is_through", [False, True])
def test_the_field_is_continuous_across_a_joint_of_two_materials(is_through, tmp_path):
    """On its boundary, a joint gives the mean of the two materials' fields, as Fresnel says."""
    wood, glass = ("wood", sheet(2, -30, 30, -30, 30)), ("glass", sheet(2, 0, 25, -25, 25))
    tx = [5, 0, 0] if is_through else [-1, 0, 0.3]

    def solve_with(*parts):
        scene = load_parts(tmp_path, parts, thickness=0.01)
        return solve(equip(scene, tx, [0, 0, 0], (1, 1), 5e-4, (1, 201)), los=False)

    mean = (solve_with(wood) + solve_with(("glass", wood[1]))) / 2
    field = solve_with(wood, glass)
    assert relative_error(field[100], mean[100]) < 1e-3
    assert measure_jumps(field) < 1e-6


@pytest.mark.parametrize("side", [1, -1])
def test_a_thin_plate_reflects_where_each_face_was_drawn(side, tmp_path):
    half = 0.05 * WAVELENGTH
    plate = box(-half, half, -20, 20, -20, 20)
    scene = equip(load_parts(tmp_path, [("metal", plate)]), [2 * side, 0, 0], [side, 1, 0], (1, 1))
    assert len(Snapshot(scene).mended.edges.wedges) == 4
    expected = -friis(np.hypot(3 - 2 * half, 1))
    assert relative_error(solve(scene, los=False), [expected]) < 1e-4


def test_a_pillar_that_is_sunk_into_the_ground_is_one_that_stands_on_it(tmp_path):
    ground = ("concrete", floor(-40, 40, -40, 40, -0.3))
    fields = [
        solve_line(tmp_path / name, [ground, ("metal", box(2, 2.3, -0.15, 0.15, foot, 1))], 1)
        for name, foot in (("standing", -0.3), ("sunk", -0.8))
    ]
    assert relative_error(*fields) < 1e-4


def test_what_stands_in_a_room_is_not_buried(tmp_path):
    parts = [("wood", box(-1, 6, -2, 2, -1.2, 1.3)), ("wood", box(2, 2.3, -0.15, 0.15, -2, 2))]
    meshes = Snapshot(load_parts(tmp_path, parts)).mended
    assert len(meshes.all_corners) == len(meshes.drawn.all_corners)


def test_a_device_within_united_solids_is_a_warning(tmp_path):
    parts = [
        ("wood", box(-0.4, 0.4, -0.6, 0.6, -0.4, 0.4)),
        ("wood", box(0.2, 0.7, 0, 0.1, 0, 0.1)),
    ]
    with pytest.warns(rm.AccuracyWarning, match="'rx' is inside a closed mesh") as caught:
        solve_line(tmp_path, parts)
    assert caught[0].message.kind == "inside solid"


def test_a_mesh_of_no_area_is_no_obstacle(tmp_path):
    needle = np.array([[(2, -1, 0), (2, 0, 0), (2, 1, 0)]], float)
    scene = equip(load_parts(tmp_path, [("metal", needle)]), [5, 0, 0], [0, 0, 0], (1, 1))
    assert relative_error(solve(scene), [friis(5)]) < 1e-8


def solve_ridge(radius, k, source, ends):
    """The field over free space beside a conducting cylinder, for points x + jz from its axis."""
    n = np.arange(int(k * radius) + 150)
    waves = special.jv(n, k * radius) / special.hankel2(n, k * radius) * np.where(n, 2, 1)
    waves = waves * special.hankel2(n, k * abs(source)) * special.hankel2(n, k * abs(ends)[:, None])
    scattered = -(waves * np.cos(n * np.angle(ends / source)[:, None])).sum(axis=1)
    return 1 + scattered / special.hankel2(0, k * abs(ends - source))


@pytest.mark.parametrize(("step", "noise"), [(10, 0), (10, 0.01), (3, 0.01)])
def test_the_shadow_of_a_smooth_ridge(step, noise, tmp_path):
    frequency, radius = 868e6, 250.0
    xs, ys = np.arange(-120.0, 121, step), np.arange(-60.0, 61, step)
    heights = np.sqrt(radius**2 - xs[:, None] ** 2) - radius
    heights = heights + np.random.default_rng(0).normal(0, noise, (len(xs), len(ys)))
    scene = load_parts(tmp_path, [("metal", terrain(heights, xs, ys))], frequency)
    equip(scene, [-170, 0.3, -7], [140, 1.1, 2], (1, 1), 4.0, (7, 1), polarization="H")
    channel = rm.PathSolver("replay")(scene, **FULL)
    x, _, z = channel.rx_positions[0].T
    source, ends = -170 + 1j * (radius - 7), x + 1j * (z + radius)
    truth = solve_ridge(radius, 2 * np.pi * frequency / C, source, ends)
    assert abs(truth).min() < 0.02
    ratio = response(channel).ravel() / friis(abs(ends - source), frequency) / truth
    assert np.abs(20 * np.log10(abs(ratio))).max() < 2


@pytest.mark.filterwarnings("ignore::sionna_rm.AccuracyWarning")
@pytest.mark.parametrize("seed", range(2))
def test_hills_are_reciprocal(seed, tmp_path):
    random = np.random.default_rng(seed)
    xs = np.linspace(-200, 200, 41)
    heights = random.normal(0, 0.01, (41, 41))
    for x, y in [(0, 0), *random.uniform(-150, 150, (4, 2))]:
        heights += 14 * np.exp(-((xs[:, None] - x) ** 2 + (xs - y) ** 2) / 70**2)
    scene = load_parts(tmp_path, [("metal", terrain(heights, xs, xs))], 868e6)
    ends = [-170, 10, heights[3, 21] + 8], [160, -20, heights[36, 18] + 3]
    there, back = (solve(equip(scene, *each, (1, 1))) for each in (ends, ends[::-1]))
    assert relative_error(there, back) < 1e-4


def test_paths_name_the_users_own_triangles(tmp_path):
    """The pillar's front is cut up, its edges are joined again, and a second pillar overlaps it."""
    pillar = subdivide(box(2, 2.3, -0.15, 0.15, -1, 1), np.arange(16) % 3 == 0)
    parts = [("metal", pillar), ("metal", box(2.1, 2.5, -0.1, 0.25, -0.5, 0.6))]
    scene = equip(load_parts(tmp_path, parts), [0, 0.2, 0.3], [0.5, -0.1, -0.1], (1, 1))
    paths = rm.NearFieldSolver()(scene, los=False, **FULL)
    meshes = {each.object_id: each.mi_mesh for each in scene.objects.values()}
    met = paths.interactions.numpy() > 0
    assert {1, 8} <= set(paths.interactions.numpy().ravel())
    for name, primitive, vertex in zip(
        *(x.numpy()[met] for x in (paths.objects, paths.primitives, paths.vertices)), strict=True
    ):
        points = meshes[name].vertex_positions_buffer().numpy().reshape(-1, 3)
        corners = points[meshes[name].faces_buffer().numpy().reshape(-1, 3)[primitive]]
        weights = np.linalg.lstsq(np.vstack([corners.T, np.ones(3)]), [*vertex, 1])[0]
        np.testing.assert_allclose(weights @ corners, vertex, atol=1e-4)
        assert weights.min() > -1e-3


@pytest.mark.slow
def test_a_gradient_by_the_pose_of_a_mended_object(tmp_path):
    pillar = np.vstack(
        [box(2, 2.3, -0.15, 0.15, -1, 0.2), subdivide(box(2, 2.3, -0.15, 0.15, 0, 1))]
    )
    scene = equip(load_parts(tmp_path, [("metal", pillar)]), [5, 0.03, 0], [0, 0.3, 0.1], (1, 1))
    thing = scene.get("part0")
    home = thing.position.numpy().ravel().tolist()

    def measure_power(shift):
        thing.position = mi.Point3f(home[0], home[1] + shift, home[2])
        real, imaginary = rm.NearFieldSolver()(scene, **FULL).cfr([0.0], normalize_delays=False)
        return dr.sum(dr.square(real.array) + dr.square(imaginary.array)) * 1e8

    slope = (measure_power(1e-4)[0] - measure_power(-1e-4)[0]) / 2e-4
    shift = mi.Float(0)
    dr.enable_grad(shift)
    dr.backward(measure_power(shift))
    assert shift.grad[0] == pytest.approx(slope, rel=0.02)


def test_a_move_mends_only_the_moved_object_and_finds_the_edges_that_it_touches(
    tmp_path, monkeypatch
):
    parts = [
        ("concrete", floor(-40, 40, -40, 40)),
        ("brick", box(5, 9, -4, 4, 0, 6)),
        ("wood", box(-9, -5, -4, 4, 0, 6)),
        ("metal", box(0, 2, 0, 1, 0, 1)),
    ]
    scene = load_parts(tmp_path, parts)
    assert Snapshot(scene).mended
    mended, searched = [], []
    mend, find = clusters.mend, scene_edges.find_round_bodies
    monkeypatch.setattr(clusters, "mend", lambda x, *more: mended.append(x.max()) or mend(x, *more))
    monkeypatch.setattr(
        scene_edges,
        "find_round_bodies",
        lambda x, *more: searched.append(x.max()) or find(x, *more),
    )
    scene.get("part3").position = [2, 0.5, 0.5]
    assert Snapshot(scene).mended
    assert mended == searched == [3]
    # Against the brick house, whose foot it then covers.
    scene.get("part3").position = [4, 0.5, 0.5]
    moved = Snapshot(scene).mended
    assert (mended, sorted(searched)) == ([3, 5], [3, 5, 9])
    monkeypatch.undo()
    parts[3] = "metal", box(3, 5, 0, 1, 0, 1)
    anew = Snapshot(load_parts(tmp_path / "anew", parts)).mended
    ends = [np.unique(np.sort(x.edges.wedges.ends, axis=1).round(5), axis=0) for x in (moved, anew)]
    np.testing.assert_array_equal(*ends)


@pytest.mark.slow
def test_a_survey_follows_the_surfaces_to_another_carrier_and_material(tmp_path):
    parts = [("metal", column(-1, 1, 16)), ("metal", box(1, 1.003, 0.2, 0.7, -0.4, 0.4))]
    scene = equip(load_parts(tmp_path, parts), [5, 0.03, 0], [0, 0.3, 0], (1, 1))
    rm.survey(scene, **FULL).save(tmp_path / "survey.npz")
    survey = rm.load(tmp_path / "survey.npz")
    edges = []
    for frequency, kind in ((28e9, "metal"), (10e9, "metal"), (10e9, "glass")):
        scene.frequency = frequency
        scene.get("part1").radio_material = rt.ITURadioMaterial(f"{kind}{frequency}", kind, 0.003)
        channel = survey.channel(scene, [[0, 0.3, 0]])
        assert relative_error(response(channel).ravel(), solve(scene)) < 1e-10
        edges.append(len(Snapshot(scene).mended.edges.wedges))
    assert edges[0] > edges[1]
