"""Paths within millimetres of an edge, far from the origin, and what they are said to have met."""

import tracemalloc

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import sionna.rt as rt
from scipy.spatial.transform import Rotation
from support import FEW, equip, mirrored, normalised, wall, write_scene

import sionna_rm as rm

CITY = np.array([612.0, -480, 20])
GAPS = np.concatenate([-np.geomspace(0.02, 1e-6, 25), np.geomspace(1e-6, 0.02, 25)])


def plane_of(quad):
    return quad[0], normalised(np.cross(quad[1] - quad[0], quad[2] - quad[0]))


@pytest.mark.parametrize("model", ["replay", "rm-rt"])
@pytest.mark.parametrize("segment", [0, 1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_a_path_that_reflects_twice_and_grazes_a_corner(tmp_path, seed, segment, model):
    """In the unfolded street it is a straight line, which is on one side of the corner's image."""
    yaw = Rotation.from_euler("Z", np.random.default_rng(seed).uniform(0, 6))
    tip = np.array([(5, 2.5), (20, 0), (35, -2.5)][segment])
    # The corner points at the path from one side, and is clear of its other segments.
    arms = tip + np.array([[(-1, 2), (-2, 1)], [(-3, -1), (-3, 1)], [(-1, 2), (-2, 1)]][segment])
    quads = [wall((-5, 5), (45, 5)), wall((-5, -5), (45, -5))]
    quads += [wall(arms[0], tip), wall(tip, arms[1])]
    # The scene holds float32, and so does the truth.
    quads = [(yaw.apply(quad) + CITY).astype(np.float32).astype(float) for quad in quads]
    tx = (yaw.apply([0, 0, 0]) + CITY).astype(np.float32).astype(float)
    scene = equip(rm.load_scene(write_scene(tmp_path, quads), frequency=28e9), tx, CITY + 1, (1, 1))

    source = mirrored(mirrored(tx, *plane_of(quads[0])), *plane_of(quads[1]))
    corner = (quads[3][0] + quads[3][3]) / 2
    for quad in quads[segment:2]:
        corner = mirrored(corner, *plane_of(quad))
    way = normalised(corner - source)
    across = np.cross(way, [0, 0, 1])
    users = source + normalised(corner + np.outer(GAPS, across) - source) * 44
    survey = rm.survey(scene, max_depth=2, refraction=False, region=1.0, **FEW)
    lengths = survey.channel(scene, users, model=model).lengths.reshape(len(users), -1)
    has_path = (np.abs(lengths - 44) < 1e-7).any(axis=1)
    assert has_path[0] != has_path[-1]
    np.testing.assert_array_equal(has_path, np.where(GAPS < 0, has_path[0], has_path[-1]))


@pytest.mark.parametrize("tilt", [0, 4e-4])
def test_a_reflection_ends_at_the_rim_of_its_own_facade(tmp_path, tilt):
    """With a tilt, two façades count as one mirror, and the path is over the smaller."""
    rim = np.array([30, 8 * tilt])
    quads = [wall((0, 0), (22, 0)), wall((22, 0), rim), wall(rim, (30, -9))]
    quads = [np.add(quad, CITY).astype(np.float32).astype(float) for quad in quads]
    tx = CITY + np.array([5, 9, 0])
    scene = equip(rm.load_scene(write_scene(tmp_path, quads), frequency=28e9), tx, CITY + 1, (1, 1))
    source = mirrored(tx, *plane_of(quads[1]))
    along = normalised(quads[1][1] - quads[1][0])
    vertices = (quads[2][0] + quads[2][3]) / 2 + np.outer(GAPS, along)
    users = source + normalised(vertices - source) * 60
    channel = rm.survey(scene, max_depth=1, los=False, **FEW).channel(scene, users)
    has_path = (np.abs(channel.lengths.reshape(len(users), -1) - 60) < 1e-7).any(axis=1)
    np.testing.assert_array_equal(has_path, GAPS < 0)


def test_the_direct_path_counts_the_walls_that_it_really_crosses(tmp_path):
    quads = [wall((10, -9), (10, 9)), wall((20, 0), (20, 9))]
    scene = rm.load_scene(write_scene(tmp_path, [np.add(q, CITY) for q in quads], "mat-itu_glass"))
    tx = CITY + np.array([0, -6, 0])
    users = tx + (np.array([20, 6, 0]) + np.outer(GAPS, [0, 1, 0])) * 1.5
    survey = rm.survey(equip(scene, tx, CITY, (1, 1)), specular_reflection=False, **FEW)
    walls = (survey.channel(scene, users).interactions.numpy() == 4).sum(axis=0)
    np.testing.assert_array_equal(walls.ravel(), 1 + (GAPS > 0))


def wall_with_sheet(folder, gap, kind="metal"):
    """Concrete in the plane x = 0, and a sheet `gap` in front of it over y from 0 to 1."""
    scene = rm.load_scene(write_scene(folder, [wall((0, -4), (0, 4), 0, 3)]), frequency=28e9)
    [concrete] = scene.objects.values()
    (folder / "sheet").mkdir()
    write_scene(folder / "sheet", [wall((gap, 0), (gap, 1), 1, 2)])
    stuff = rt.ITURadioMaterial("cover", kind, 0.1)
    sheet = rt.SceneObject(fname=str(folder / "sheet/mesh.obj"), name="sheet", radio_material=stuff)
    scene.edit(add=sheet)
    return scene, concrete, sheet


@pytest.mark.parametrize("size", [(1, 4), (2, 400)])
@pytest.mark.parametrize("gap", [0.003, 0.0002])
def test_each_pair_names_the_layer_that_it_met(tmp_path, size, gap):
    scene, concrete, sheet = wall_with_sheet(tmp_path, gap)
    equip(scene, [3, -1, 1.6], [3, 1.0317, 1.4], size, 1 / size[1])
    options = {"max_depth": 1, "los": False, "samples_per_src": 100_000}
    paths = rm.NearFieldSolver()(scene, synthetic_array=False, **options)
    tx, rx = (points.numpy().T.astype(float) for points in (paths.sources, paths.targets))
    middle = (rx[:, None] + tx) / 2
    on_sheet = middle[..., 1] > 0
    assert paths.valid.numpy().all()
    assert 0.2 < on_sheet.mean() < 0.8
    objects, primitives, vertices = (
        getattr(paths, name).numpy()[0, 0, :, 0, :, 0]
        for name in ("objects", "primitives", "vertices")
    )
    np.testing.assert_array_equal(objects, np.where(on_sheet, sheet.object_id, concrete.object_id))
    middle[..., 0] = gap * on_sheet
    np.testing.assert_allclose(vertices, middle, atol=2e-6)
    # Each quad's first triangle lies below its diagonal.
    diagonal = np.where(on_sheet, 1 + middle[..., 1], 1.5 + middle[..., 1] * 3 / 8)
    np.testing.assert_array_equal(primitives, middle[..., 2] > diagonal)


@pytest.mark.parametrize(("y", "name"), [(1.02, "sheet"), (0.98, "concrete")])
def test_the_centres_name_their_own_layer(tmp_path, y, name):
    scene, concrete, sheet = wall_with_sheet(tmp_path, 0.003)
    equip(scene, [3, -1, 1.6], [3, y, 1.4], (1, 4), 0.3)
    paths = rm.NearFieldSolver()(scene, max_depth=1, los=False, **FEW)
    assert paths.objects.numpy().item() == (sheet if name == "sheet" else concrete).object_id


def test_the_sheets_material_gets_its_gradient(tmp_path):
    scene, _, sheet = wall_with_sheet(tmp_path, 0.003)
    equip(scene, [3, -1, 1.6], [3, 1.03, 1.4], (1, 4), 0.341)
    sheet.radio_material = stuff = rt.RadioMaterial("panel", 0.1, 4.0, 1.0)

    def power(permittivity):
        stuff.relative_permittivity = permittivity
        real, imaginary = rm.NearFieldSolver()(scene, max_depth=1, los=False, **FEW).a
        return dr.sum(real * real + imaginary * imaginary, axis=None).array * 1e8

    slope = (power(4.1)[0] - power(3.9)[0]) / 0.2
    permittivity = mi.Float(4)
    dr.enable_grad(permittivity)
    dr.backward(power(permittivity))
    assert slope > 0.1
    assert dr.grad(permittivity)[0] == pytest.approx(slope, rel=0.01)


def test_many_paths_along_a_rim_keep_to_the_memory_budget(tmp_path):
    """Two upright rows of elements see each other 0.1 mm past an upright rim."""
    screen = np.add(wall((10, -5), (10, -1e-4)), CITY * [1, 0, 1])
    scene = rm.load_scene(write_scene(tmp_path, [screen]), frequency=28e9)
    equip(scene, CITY * [1, 0, 1], CITY * [1, 0, 1] + [20, 0, 0], (200, 1), 0.01)
    budget = 16e6
    solver = rm.PathSolver("replay", refraction=False, tolerance=0, memory_budget=budget, **FEW)
    solver(scene)  # The first call imports and fills caches.
    tracemalloc.start()
    channel = solver(scene)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < budget
    assert channel.valid.numpy().any(axis=-1).all()
