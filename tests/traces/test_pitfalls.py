"""What Sionna's users run into."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import sionna.rt as rt
from support import (
    FEW,
    GROUND,
    C,
    canyon,
    canyon_fit,
    equip,
    exhaustive,
    relative_error,
    response,
    wall,
    write_scene,
)

import sionna_rm as rm


@pytest.fixture
def ground(tmp_path):
    return rm.load_scene(write_scene(tmp_path, [GROUND]), frequency=28e9, merge_shapes=False)


@pytest.mark.parametrize("model", ["pwa", "rm-rt", "rm-dp", "replay", "exhaustive"])
@pytest.mark.parametrize("gap", [0, 0.01])
def test_a_monostatic_link_gives_its_echoes_and_says_what_is_left_out(ground, model, gap):
    equip(ground, [0, 0, 2], [gap, 0, 2], (1, 1))
    with pytest.warns(rm.AccuracyWarning, match=r"cm apart.*direct path.*left out") as said:
        channel = rm.PathSolver(model)(ground, **FEW)
    assert len(said) == 1
    np.testing.assert_allclose(channel.lengths.ravel(), [np.hypot(4, gap)], atol=1e-7)


def test_monostatic_arrays(ground):
    equip(ground, [1, 0, 2], [1, 0, 2], (1, 2), 0.1, polarization="H")
    echoes = np.hypot(4, 0.1 - 0.1 * np.eye(2))
    echo = rm.PathSolver(self_check=False)(ground, los=False, **FEW)
    np.testing.assert_allclose(echo.lengths.reshape(2, 2), echoes, atol=1e-7)
    with pytest.warns(rm.AccuracyWarning, match="pairs within 1 cm"):
        each = rm.PathSolver("replay")(ground, **FEW).lengths.reshape(2, 2, 2)
    np.testing.assert_allclose(each, np.dstack([[[-1, 0.1], [0.1, -1]], echoes]), atol=1e-7)


def test_devices_two_centimetres_apart(ground):
    near = rm.PathSolver()(equip(ground, [0, 0, 2], [0.02, 0, 2], (1, 1)), max_depth=0)
    assert np.abs(response(near)).item() == pytest.approx(C / 28e9 / (4 * np.pi * 0.02), rel=1e-5)


def test_a_device_inside_a_building(tmp_path):
    corners = [(-4, -4), (4, -4), (4, 4), (-4, 4)]
    room = [wall(corners[k - 1], corners[k]) for k in range(4)]
    scene = rm.load_scene(write_scene(tmp_path, room), frequency=28e9)
    equip(scene, [1, 0.5, 2], [30, 2, 3], spacing=0.2)
    truth = response(exhaustive(scene, max_depth=1))
    assert truth.all()
    assert (
        relative_error(response(rm.PathSolver("replay")(scene, max_depth=1, **FEW)), truth) < 1e-6
    )
    assert not response(rm.PathSolver()(scene, refraction=False, **FEW)).any()


@pytest.mark.parametrize("rx", [[9, 0, 0.3], [9, 4.8, 3]], ids=["ground", "wall"])
def test_elements_below_the_ground_or_through_a_wall(tmp_path, rx):
    scene = rm.load_scene(
        write_scene(tmp_path, [GROUND, wall((-20, 5), (20, 5), 0)]), frequency=28e9
    )
    users = [[20, -2, 3], rx]
    truth = response(
        exhaustive(equip(scene, [0, 0, 3], users, spacing=0.7), samples_per_src=10**6)
    )[1]
    said = "2 of the 4 elements of 'rx-1' are below the ground or through"
    with pytest.warns(rm.AccuracyWarning, match=said):
        channel = rm.PathSolver(self_check=False)(scene, **FEW)
    assert relative_error(response(channel)[1], truth) < 1e-6
    assert relative_error(response(rm.PathSolver("replay")(scene, **FEW))[1], truth) < 1e-6
    with pytest.warns(rm.AccuracyWarning, match=said):
        cut = rm.trace(scene, "pwa", **FEW)
    with pytest.raises(ValueError, match="'rx-1' needs each element's own visibility"):
        cut.channel()

    trace = rm.trace(equip(scene, [0, 0, 3], users, (1, 1)), self_check=False, **FEW)
    with pytest.warns(rm.AccuracyWarning, match=said):
        later = trace.channel(equip(scene, [0, 0, 3], users, spacing=0.7))
    assert relative_error(response(later), response(channel)) < 1e-10


def test_a_transmitter_through_a_wall(tmp_path):
    scene = rm.load_scene(
        write_scene(tmp_path, [GROUND, wall((-20, 5), (20, 5), 0)]), frequency=28e9
    )
    equip(scene, [0, 4.8, 3], [[9, 0, 2], [9, 9, 2]], spacing=0.7, rx_size=(1, 1))
    with pytest.warns(rm.AccuracyWarning, match="elements of 'tx' are below"):
        channel = rm.PathSolver()(scene, refraction=False, **FEW)
    assert relative_error(response(channel), response(exhaustive(scene, refraction=False))) < 1e-6


def test_one_warning_for_many_links_at_the_users_line(ground):
    users = [[x, 0, 0.1 + 0.01 * x] for x in range(5, 12)] + [[4, 0, 0.6]]
    with pytest.warns(rm.AccuracyWarning) as said:
        rm.PathSolver(self_check=False)(equip(ground, [0, 0, 3], users, (4, 1), 0.5), **FEW)
    assert [warning.filename for warning in said] == [__file__]
    assert "2 of the 4 elements of 'rx' " in str(said[0].message)
    assert "worst of 8 such devices" in str(said[0].message)


@pytest.mark.parametrize("name", [None, "simple_street_canyon"])
def test_a_link_far_from_the_origin_and_from_all_geometry(name):
    scene = equip(rm.load_scene(name, frequency=28e9), [5e4, 0, 9e4], [5e4, 300, 9e4], (1, 1))
    assert rm.PathSolver()(scene, **FEW).lengths.min() == 300


@pytest.mark.parametrize("model", ["rm-rt", "replay"])
@pytest.mark.parametrize("uplink", [False, True])
def test_a_satellite_has_its_ground_reflection(tmp_path, model, uplink):
    scene = rm.load_scene(write_scene(tmp_path, [GROUND], "mat-itu_metal"), frequency=2e9)
    high, low = np.array([4e5, 0, 6e5]), np.array([0, 3, 1.5])
    equip(scene, *(high, low)[:: -1 if uplink else 1], (1, 1), polarization="H")
    lengths = np.linalg.norm([high - low, high * [1, 1, -1] - low], axis=1)
    rays = C / 2e9 / (4 * np.pi * lengths) * np.exp(-2j * np.pi * 2e9 * lengths / C)
    trace = rm.trace(scene, model, **FEW)
    assert relative_error(response(trace.channel(scene)).item(), rays[1] - rays[0]) < 1e-6
    if not uplink:
        check = trace.check(scene, 1)
        assert check.nmse < 1e-9
        assert check.reference_lacks == pytest.approx(
            abs(rays[1] / np.diff(rays)[0]) ** 2, rel=1e-2
        )
        assert "the reference lacks" in repr(check)
        with pytest.warns(rm.AccuracyWarning, match="721,110 m from the scene"):
            exhaustive(scene)


def test_map_coordinates(tmp_path):
    origin = np.array([691_000, 5_334_000, 0])
    scene = rm.load_scene(write_scene(tmp_path, [origin + GROUND]), frequency=28e9)
    with pytest.raises(ValueError, match=r"steps of 0\.5 m.*map coordinates"):
        rm.trace(equip(scene, *(origin + np.array([[0, 0, 3], [9, 0, 3]]))))


def facets(curve, across, heights):
    points = [curve(t) for t in np.linspace(-1, 1, across + 1)]
    return [
        wall(points[k], points[k + 1], heights[level], heights[level + 1])
        for k in range(across)
        for level in range(len(heights) - 1)
    ]


@pytest.mark.parametrize("model", ["rm-rt", "replay"])
def test_a_finely_meshed_wall_is_one_mirror(tmp_path, model):
    def line(t):
        return 7.1 + 2.4 * t, 3.3 + 1.8 * t

    channels = []
    for quads in (facets(line, 60, np.linspace(-2, 2, 41)), facets(line, 1, [-2, 2])):
        scene = rm.load_scene(write_scene(tmp_path, quads), frequency=28e9)
        equip(scene, [8, -3, 0.1], [13, 1, -0.2], (3, 3), 0.4)
        channels.append(rm.PathSolver(model)(scene, refraction=False))
    assert channels[0].shape[4] == 2
    assert relative_error(*map(response, channels)) < 1e-5


def test_a_rounded_wall(tmp_path):
    def arc(t):
        return 12 * np.cos(0.5 * t), 12 * np.sin(0.5 * t)

    scene = rm.load_scene(write_scene(tmp_path, facets(arc, 41, [-3, 3])), frequency=28e9)
    equip(scene, [7, -1, 0], [7, 1, 0], (1, 4), 0.33)
    options = {"los": False, "refraction": False, "max_depth": 1, "samples_per_src": 100_000}
    with pytest.warns(rm.AccuracyWarning, match="curved"):
        rm.PathSolver()(scene, **options)
    ours = response(rm.PathSolver("replay")(scene, **options))
    assert relative_error(ours, response(exhaustive(scene, **options))) < 1e-6


CHANGES = {
    "frequency": lambda scene: rm.set_frequency(scene, 28.00001e9),
    "geometry": lambda scene: setattr(scene.get("walls"), "position", [0, 0, -0.01]),
    "materials": lambda scene: setattr(scene.get("itu_concrete"), "thickness", 0.2),
    "velocities": lambda scene: setattr(scene.get("walls"), "velocity", [0, 0, 1]),
    "devices": lambda scene: scene.add(rt.Receiver("late", [3, 3, 3])),
}


@pytest.mark.parametrize("model", ["rm-rt", "replay"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_scene_changed_after_the_trace(ground, model, change):
    trace = rm.trace(equip(ground, [0, 0, 3], [9, 0, 3]), model, **FEW)
    CHANGES[change](ground)
    if model == "replay" and change not in ("geometry", "devices"):
        kept, fresh = trace.channel(ground), rm.PathSolver(model)(ground, **FEW)
        found = [c.cfr([0, 1e8], 100.0, 2, False, out_type="numpy") for c in (kept, fresh)]
        assert relative_error(*found) < 1e-12
        return
    with pytest.raises(ValueError, match=rf"{change}.*Trace it again"):
        trace.channel(ground)


def test_a_trace_sees_geometry_that_moved_since_the_last(ground):
    equip(ground, [0, 0, 3], [8, 0, 3], (1, 1))
    for depth in (0, 1, 2):
        ground.get("walls").position = [0, 0, -depth]
        assert rm.PathSolver()(ground, **FEW).lengths.max() == pytest.approx(
            np.hypot(8, 6 + 2 * depth)
        )


def test_missing_and_nonsensical_settings():
    scene = rm.load_scene()
    with pytest.raises(ValueError, match="tx_array is not set"):
        rm.trace(scene)
    equip(scene, [0, 0, 0], [9, 0, 0])
    scene.get("rx").position = [float("nan"), 0, 0]
    with pytest.raises(ValueError, match="position of 'rx' contains NaN"):
        rm.trace(scene)
    scene.remove("rx")
    with pytest.raises(ValueError, match="no receiver"):
        rm.trace(scene)
    scene.frequency = 28
    with pytest.raises(ValueError, match="write 28e9"):
        rm.trace(scene)
    with pytest.raises(ValueError, match="write 140e9"):
        rm.load_scene("munich", frequency=140)
    with pytest.raises(TypeError, match=r"sionna\.rt\.Scene"):
        rm.trace("munich")


def test_worker_threads():
    scene = canyon()

    def work(model):
        return response(rm.PathSolver(model)(scene, **FEW))

    models = ["rm-rt", "replay"] * 3
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(work, models))
    np.testing.assert_array_equal(found, [work(model) for model in models])


def test_a_spawned_process():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        theirs = pool.submit(canyon_fit).result()
    np.testing.assert_array_equal(theirs.gain, canyon_fit().gain)
