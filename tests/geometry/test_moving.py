"""Scenes whose objects move, turn, come and go."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import sionna.rt as rt
from support import FEW, GROUND, C, equip, mirrored, response, wall, write_scene

import sionna_rm as rm
from sionna_rm.geometry.box_trees import SceneTree
from sionna_rm.geometry.meshes import DrawnMeshes
from sionna_rm.geometry.mirrors import Mirrors
from sionna_rm.geometry.routes import Routes
from sionna_rm.kernels.backend import take, upload_table
from sionna_rm.optics.steps import Interaction, Step
from sionna_rm.traces.old_routes import fit_routes_to


def make_object(folder, name, quads):
    (folder / name).mkdir(exist_ok=True)
    mesh = write_scene(folder / name, quads).with_name("mesh.obj")
    metal = rt.ITURadioMaterial(f"{name}-metal", "metal", thickness=0.01)
    return rt.SceneObject(fname=str(mesh), name=name, radio_material=metal)


def box(x, y):
    """It stands on the ground, and its floor is in the ground's plane."""
    outline = [(x - 2, y - 1), (x + 2, y - 1), (x + 2, y + 1), (x - 2, y + 1)]
    sides = [wall(outline[k - 1], outline[k], 0, 2) for k in range(4)]
    return [*sides, *([(*corner, z) for corner in outline] for z in (0, 2))]


def drive(folder, solve):
    """Edit a street step by step, with a call of `solve` after each step."""
    file = write_scene(folder, [GROUND, wall((-20, 6), (20, 7), 0, 9)])
    scene = equip(rm.load_scene(file, frequency=28e9), [-12, 0.3, 3], [11, -0.2, 1.2], spacing=0.5)
    solve(scene)
    scene.edit(add=[make_object(folder, "van", box(0, 4)), make_object(folder, "car", box(3, -4))])
    solve(scene)
    scene.get("van").position = [1, 0.9, 1]
    solve(scene)
    scene.get("van").orientation = [0.4, 0, 0]
    solve(scene)
    scene.edit(remove="car", add=make_object(folder, "bus", box(-5, -3)))
    return scene


@pytest.mark.parametrize("diffraction", [False, True, "full"])
def test_an_edited_scene_gives_the_channel_of_one_built_anew(diffraction, tmp_path):
    def solve(scene):
        return response(rm.PathSolver("replay")(scene, max_depth=2, diffraction=diffraction, **FEW))

    seen = []
    edited = solve(drive(tmp_path, lambda scene: seen.append(solve(scene))))
    np.testing.assert_array_equal(edited, solve(drive(tmp_path, lambda _: None)))
    assert len({each.tobytes() for each in [seen[0], seen[2], edited]}) == 3


def test_only_what_moved_is_looked_at_again(tmp_path, monkeypatch):
    scene = drive(tmp_path, lambda _: None)
    before = DrawnMeshes.from_scene(scene)
    assert before.edges and before.mirrors
    sizes, group = [], Mirrors.from_corners
    monkeypatch.setattr(Mirrors, "from_corners", lambda x: sizes.append(len(x)) or group(x))
    scene.get("bus").position = [-6, -3, 1]
    after = DrawnMeshes.from_scene(scene)
    assert after.edges and after.mirrors
    assert sizes == [12]
    assert len(set(before.assembly.parts) & set(after.assembly.parts)) == 2


@pytest.mark.parametrize("slope", [0, 0.37])
def test_a_wall_of_overlapping_objects_reflects_once(slope, tmp_path):
    def piece(first, last, out=0.0):
        return [wall((first, 5 + slope * first + out), (last, 5 + slope * last + out), -9, 9)]

    scene = equip(rm.load_scene(frequency=28e9), [-4, 0, 1], [3, 0, 0], (1, 9), 0.5, (1, 1))
    pieces = {"left": piece(-20, 1), "right": piece(-3, 21), "poster": piece(-4, 2, -1e-3)}
    scene.edit(add=[make_object(tmp_path, name, quads) for name, quads in pieces.items()])
    channel = rm.PathSolver("replay")(scene, los=False, refraction=False, **FEW)
    assert (channel.valid.numpy().sum(axis=-1) == 1).all()
    normal = np.array([-slope, 1, 0]) / np.hypot(slope, 1)
    images = mirrored(channel.tx_positions[0], np.array([0, 5, 0]), normal)
    expected = np.linalg.norm(images - [3, 0, 0], axis=1)
    np.testing.assert_allclose(channel.tau.numpy().max(axis=-1).ravel() * C, expected, atol=3e-3)


def test_an_old_file_s_mirror_that_spans_distant_objects_serves_them_all(tmp_path):
    scene = rm.load_scene(frequency=28e9)
    large, small = wall((0, 5), (20, 5), -9, 9), wall((30, 5.00005), (32, 5.00005), -1, 1)
    scene.edit(add=[make_object(tmp_path, "a", [large]), make_object(tmp_path, "b", [small])])
    meshes = DrawnMeshes.from_scene(scene)
    is_large = meshes.all_corners[:, :, 0].max(axis=1) < 25
    old = Step(Interaction.REFLECTION, is_large.argmax()).code
    stored = Routes(np.zeros(2, int), np.array([[0], [old]], np.uint32))
    direct, *others = fit_routes_to(stored, {"is_pooled": np.ones(2, bool)}, meshes).steps[:, 0]
    assert direct == 0
    assert sorted(is_large[Step.unpack(np.array(others)).triangle]) == [False, True]


@pytest.mark.parametrize("seed", range(3))
def test_a_tree_with_gaps_finds_what_a_search_of_all_boxes_finds(seed):
    random = np.random.default_rng(seed)
    low = random.uniform(0, 100, (3, 3000))
    order = np.zeros(0, int)
    points = random.uniform(0, 100, (200, 3))
    table = upload_table(mi.Array3f64, points)

    def holds(item, low, high):
        inside = (take(table, item) >= low) & (take(table, item) <= high)
        return inside.x & inside.y & inside.z

    for _ in range(5):
        tree = SceneTree(np.stack([low, low + 9]), order)
        parts = [np.transpose(part) for part in tree.search(len(points), holds, lanes=2**10)]
        found = sorted(map(tuple, np.vstack(parts)))
        inside = (points[:, :, None] >= low) & (points[:, :, None] <= low + 9)
        assert found == list(zip(*np.nonzero(inside.all(axis=1)), strict=True))
        moved = random.choice(3000, 150, replace=False)
        low[:, moved] = random.uniform(0, 100, (3, 150))
        order = np.where(np.isin(tree.order, moved), -1, tree.order)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("attribute", ["position", "orientation", "scaling"])
def test_an_object_that_is_nowhere_is_refused_until_it_is_replaced(attribute, bad, tmp_path):
    def solve():
        return response(rm.NearFieldSolver()(scene, max_depth=2, **FEW))

    scene = drive(tmp_path, lambda _: None)
    before = solve()
    setattr(scene.get("bus"), attribute, [bad, 1, 1])
    with pytest.raises(ValueError, match="'bus' has vertices at NaN or infinity"):
        solve()
    scene.edit(remove="bus")
    scene.edit(add=make_object(tmp_path, "coach", box(-5, -3)))
    np.testing.assert_array_equal(solve(), before)


def test_one_bad_vertex_is_refused_everywhere_until_it_is_put_back(tmp_path):
    scene = drive(tmp_path, lambda _: None)
    options = {"max_depth": 1, **FEW}
    trace = rm.trace(scene, model="replay", **options)
    survey = rm.survey(scene, **options)
    channel = trace.channel(scene)
    parameters = scene.mi_scene_params
    vertices = parameters["van.vertex_positions"].numpy().copy()
    parameters["van.vertex_positions"] = mi.Float(np.append(vertices[:-1], np.float32("nan")))
    parameters.update()
    for call in (
        lambda: rm.PathSolver("exhaustive")(scene, **options),
        lambda: rm.trace(scene, **options),
        lambda: rm.survey(scene, **options),
        lambda: trace.channel(scene),
        lambda: survey.channel(scene, [[11, 0, 1]]),
        lambda: rm.plot_paths(channel, scene),
    ):
        with pytest.raises(ValueError, match="'van' has vertices at NaN"):
            call()
    parameters["van.vertex_positions"] = mi.Float(vertices)
    parameters.update()
    np.testing.assert_array_equal(response(trace.channel(scene)), response(channel))


def load_rising_ground(folder, way):
    """Ground that rises at 10 m/s, of which its `SceneObject` knows nothing."""
    file = write_scene(folder, [GROUND])
    if way == "file":
        texture = '<texture type="rawconstant" name="velocity">{}</texture></shape>'
        vector = '<vector name="value" value="0, 0, 10"/>'
        file.write_text(file.read_text().replace("</shape>", texture.format(vector)))
    scene = rm.load_scene(file, merge_shapes=False, frequency=3e9)
    if way == "wrapped anew":
        ground = scene.get("walls")
        ground.velocity = [0, 0, 10]
        scene.edit(remove="walls")
        scene.edit(add=rt.SceneObject(mi_mesh=ground.mi_mesh))
    assert not scene.get("walls").velocity.numpy().any()
    return equip(scene, [-3, 0, 4], [3, 0, 4], (1, 1))


# The path over the ground shortens by twice the cosine of its incidence for each metre of rise.
HERTZ_PER_SPEED = 2 * 0.8 * 3e9 / C


@pytest.mark.parametrize("model", ["replay", "rm-rt", "exhaustive"])
@pytest.mark.parametrize("way", ["file", "wrapped anew"])
def test_a_velocity_is_read_from_the_mesh(way, model, tmp_path):
    scene = load_rising_ground(tmp_path, way)
    for solver in (rm.NearFieldSolver(model=model), rt.PathSolver()):
        doppler = solver(scene, max_depth=1, los=False, **FEW).doppler.numpy()
        assert doppler.item() == pytest.approx(10 * HERTZ_PER_SPEED, rel=1e-5)


def test_the_velocity_of_a_mesh_has_a_gradient(tmp_path):
    scene = load_rising_ground(tmp_path, "file")
    velocity = mi.Vector3f(0, 0, 10)
    dr.enable_grad(velocity)
    parameters = scene.mi_scene_params
    parameters["walls.velocity.value"] = velocity
    parameters.update()
    paths = rm.NearFieldSolver()(scene, max_depth=1, los=False, **FEW)
    dr.backward(paths.doppler.array)
    np.testing.assert_allclose(velocity.grad.numpy().ravel(), [0, 0, HERTZ_PER_SPEED], atol=1e-4)


def test_a_velocity_of_nan_is_refused_by_name(tmp_path):
    scene = drive(tmp_path, lambda _: None)
    scene.get("van").velocity = [np.nan, 0, 0]
    with pytest.raises(ValueError, match="velocity of the object 'van' contains NaN"):
        rm.NearFieldSolver()(scene, max_depth=1, **FEW)
