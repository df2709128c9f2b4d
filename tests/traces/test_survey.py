import pickle
from itertools import product

import drjit as dr
import numpy as np
import pytest
import sionna.rt as rt
from support import (
    DATA,
    FEW,
    GROUND,
    canyon,
    equip,
    exhaustive,
    list_files,
    needs_data,
    python,
    relative_error,
    response,
    room,
    wall,
    write_scene,
)

import sionna_rm as rm
from sionna_rm.search import culling as cull
from sionna_rm.search import shoot_and_bounce as launch

USERS = np.random.default_rng(0).uniform([-25, -6, 1], [35, 6, 3], (5, 3)).astype("f")


def timed(channel):
    return channel.cfr([0, 1e8], 500.0, 2, normalize_delays=False, out_type="numpy")


@pytest.mark.parametrize("model", ["replay", "rm-rt", "pwa", "constant"])
def test_positions_give_what_receivers_give(model, monkeypatch):
    scene = rm.load_scene("simple_street_canyon", frequency=28e9, merge_shapes=False)
    equip(scene, [-30, 2, 9], USERS, (1, 2), 0.2, (2, 1), pattern="tr38901", polarization="cross")
    scene.add(rt.Transmitter("other", [10, -3, 7], [2, 0.3, 0.1], velocity=[0, 2, 0]))
    scene.get("building_4").velocity = [0, 3, 0]
    turns, speeds = np.random.default_rng(1).normal(size=(2, 5, 3)).astype("f")
    for rx, turn, speed in zip(scene.receivers.values(), turns, speeds, strict=True):
        rx.orientation, rx.velocity = turn.tolist(), speed.tolist()
    options = {
        "foliage": [rm.Foliage([0, 0, 3], [4, 9, 6])],
        "self_check": False,
        "max_depth": 2,
        **FEW,
    }
    expected = timed(
        exhaustive(scene, **options)
        if model == "replay"
        else rm.trace(scene, model, **options).channel(scene)
    )
    scene.remove(list(scene.receivers))
    survey = rm.survey(scene, **options)
    monkeypatch.setattr(launch, "_follow", None)
    channel = survey.channel(scene, USERS, turns, speeds, model)
    assert channel.shape[:4] == (5, 4, 2, 4)
    assert relative_error(timed(channel), expected) < 1e-7
    shared = survey.channel(scene, USERS[:2], turns[1], speeds[1], model)
    assert relative_error(timed(shared)[1], expected[1]) < 1e-7


def test_a_shoebox_has_every_image_to_fifth_order(tmp_path):
    size, tx = np.array([7, 5, 3]), np.array([1.25, 1.75, 2.125])
    scene = equip(rm.load_scene(write_scene(tmp_path, room(*size)), frequency=28e9), tx, tx, (1, 1))
    users = np.random.default_rng(0).uniform(0.1, size - 0.1, (60, 3))
    survey = rm.survey(scene, max_depth=5, refraction=False, samples_per_src=300_000)
    lengths = survey.channel(scene, users, model="rm-rt").lengths[:, 0, 0, 0]
    cells = np.array([c for c in product(range(-5, 6), repeat=3) if np.abs(c).sum() <= 5])
    images = cells * size + np.where(cells % 2, size - tx, tx)
    steps = images - users[:, None]
    expected = np.linalg.norm(steps, axis=-1)
    # Where along its line each path crosses the walls, to tell those within 1 cm of a corner.
    crossings = (np.arange(-5, 7)[:, None] * size - users[:, None, None]) / steps[:, :, None]
    crossings = np.sort(
        np.where((crossings > 0) & (crossings < 1), crossings, np.nan).reshape(60, len(cells), -1)
    )
    gap = np.nan_to_num(np.diff(crossings) * expected[..., None], nan=1).min(axis=-1)
    found = (np.abs(lengths[:, None] - expected[..., None]) < 1e-9).sum(axis=-1)
    assert (found[gap > 0.0102] == 1).all()
    assert (found[gap < 0.0098] == 0).all()
    assert found.sum() == (lengths > 0).sum()


@pytest.mark.parametrize("diffraction", [False, True])
def test_culling_drops_no_path(diffraction, monkeypatch):
    scene = equip(rm.load_scene("munich", frequency=28e9), [8.5, 21, 27], [0, 0, 0], (1, 2), 1.0)
    users = np.random.default_rng(0).uniform([-60, -40, 1.5], [80, 120, 1.5], (40, 3))
    survey = rm.survey(scene, diffraction=diffraction, **FEW)
    culled = survey.channel(scene, users).lengths
    monkeypatch.setattr(cull.Fans, "may_reach", lambda *arguments: dr.isfinite(arguments[2].x))
    monkeypatch.setattr(cull.Candidates, "keep_possible", lambda self, *_: self)
    np.testing.assert_allclose(survey.channel(scene, users).lengths, culled, rtol=1e-14)
    assert (culled > 0).sum() > 500


def test_batches_change_nothing_and_launch_no_more_kernels(monkeypatch):
    scene = canyon(rx_size=(1, 1))
    survey, launches = rm.survey(scene, self_check=False, **FEW), []
    users = np.random.default_rng(0).uniform([-25, -6, 1], [35, 6, 3], (250, 3))
    for model, count in product(("rm-rt", "replay"), (20, 250)):
        with dr.scoped_set_flag(dr.JitFlag.KernelHistory, True):
            dr.kernel_history()
            channel = survey.channel(scene, users[:count], model=model)
            whole = channel.cfr([0, 1e8], out_type="numpy"), channel.cir(out_type="numpy")[0]
            launches.append(sum("hash" in kernel for kernel in dr.kernel_history()))
    assert launches[1] <= launches[0] + 2
    assert launches[3] <= launches[2] + 2
    monkeypatch.setattr(cull, "_MOST_RECEIVERS", 64)
    channel = survey.channel(scene, users)
    assert relative_error(channel.cfr([0, 1e8], out_type="numpy"), whole[0]) < 1e-10
    assert relative_error(channel.cir(out_type="numpy")[0], whole[1]) < 1e-10


@pytest.mark.parametrize("diffuse", [False, True])
def test_new_materials_and_a_new_frequency_need_no_launch(diffuse, tmp_path):
    scene = rm.load_scene(
        write_scene(tmp_path, [GROUND, wall((5, -9), (5, 9), 0, 9)], "mat-itu_metal"),
        frequency=28e9,
    )
    equip(scene, [0, 0, 3], [9, 1, 2], (1, 2), 0.1)
    options = {"diffuse_reflection": diffuse, "samples_per_src": 2000, "max_depth": 2}
    survey, trace = rm.survey(scene, **options), rm.trace(scene, "replay", **options)
    assert not response(trace.channel(scene)).any()
    [thing] = scene.objects.values()
    thing.radio_material = rt.ITURadioMaterial("pane", "glass", 0.01, scattering_coefficient=0.3)
    rm.set_frequency(scene, 60e9)
    fresh = response(rm.PathSolver("replay")(scene, **options))
    assert fresh.all()
    for channel in (trace.channel(scene), survey.channel(scene, [9, 1, 2])):
        assert channel.frequency == 60e9
        assert relative_error(response(channel), fresh) < 1e-10
    thing.position = [1, 1, 1]
    with pytest.raises(ValueError, match="its geometry"):
        survey.channel(scene, [9, 1, 2])


def test_one_reflection_from_nearly_coplanar_and_repeated_triangles(tmp_path):
    random, quads = np.random.default_rng(0), []
    for _ in range(3):
        quads.append(np.array(wall((-4, 3), (4, 3.7), -3, 3)) + random.normal(0, 3e-5, (4, 3)))
    scene = equip(
        rm.load_scene(write_scene(tmp_path, quads), frequency=28e9), [-1, 0, 0], [0, 0, 0], (1, 1)
    )
    users = random.uniform([-1, -1, -2], [3, 1, 2], (2000, 3))
    counts = rm.survey(scene, **FEW).channel(scene, users, model="rm-rt").valid.numpy().sum(axis=-1)
    assert (counts == 2).all()


@needs_data
def test_other_peoples_rooms_against_the_reference():
    for file in list_files(DATA / "scenes", "*/*/*.xml"):
        scene = equip(
            rm.load_scene(file, frequency=28e9),
            [2.4, 0.8, 1.4],
            [[3.9, 3.2, 1.0], [1.1, 2.9, 1.7]],
            (1, 2),
            0.5,
        )
        options = {"max_depth": 2, "samples_per_src": 200_000, "refraction": False}
        channel = rm.survey(scene, **options).channel(
            scene, [rx.position.numpy().ravel() for rx in scene.receivers.values()]
        )
        assert relative_error(response(channel), response(exhaustive(scene, **options))) < 1e-6


def test_users_in_a_wall_or_without_paths_never_end_the_call(tmp_path):
    scene = equip(
        rm.load_scene(write_scene(tmp_path, room(7, 5, 3)), frequency=28e9),
        [1, 2, 2],
        [0, 0, 0],
        (1, 2),
        0.02,
    )
    survey = rm.survey(scene, refraction=False, self_check=False, **FEW)
    users = [[3, 3, 1], [20, 2, 2], [3, 5, 1.1], [1, 2, 2]]
    with pytest.warns(
        rm.AccuracyWarning, match=r"(?s)position 2 are below.*'tx' to position 3"
    ) as said:
        h = response(
            survey.channel(scene, [[3, 3, 1], [20, 2, 2], [3, 4.999, 1.1], users[3]], model="rm-rt")
        )
    assert len(said) == 1
    assert h.any(axis=(2, 3, 4, 5)).tolist() == [
        [True, True],
        [False, False],
        [True, False],
        [True, True],
    ]
    assert np.isfinite(response(survey.channel(scene, users[:3]))).all()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (
            {"positions": [[0, 0, 1], [1, np.nan, 1], [np.inf, 0, 0]]},
            ValueError,
            r"positions\[1\] = \[1.0, nan, 1.0\].*1 more",
        ),
        ({"positions": np.zeros((3, 5))}, ValueError, r"shape \[n, 3\] or \[3\], not \[3, 5\]"),
        ({"positions": np.zeros((0, 3))}, ValueError, "positions is empty"),
        ({"positions": "here"}, ValueError, "positions must be numbers"),
        ({"orientations": np.zeros((2, 3))}, ValueError, r"orientations must have shape \[5, 3\]"),
        ({"velocities": [0, np.inf, 0]}, ValueError, r"velocities\[0\]"),
        ({"model": "exhaustive"}, ValueError, "serves the models"),
        ({"model": "pwa", "tolerance": 0.1}, TypeError, "model='replay'"),
        ({"tolerance": -1}, ValueError, "tolerance is an NMSE"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    scene = equip(rm.load_scene(), [0, 0, 9], [0, 0, 0])
    with pytest.raises(error, match=message):
        rm.survey(scene).channel(scene, **{"positions": USERS} | arguments)


def test_a_transmitter_that_leaves_its_region_is_named():
    scene = canyon(size=(1, 2))
    plain, wide = rm.survey(scene, **FEW), rm.survey(scene, region=0.6, **FEW)
    scene.get("tx").orientation = [np.pi / 2, 0, 0]
    with pytest.warns(rm.AccuracyWarning, match="'tx' lie up to 0.5 m outside"):
        plain.channel(scene, USERS)
    assert (
        relative_error(response(wide.channel(scene, [25, -1, 2])), response(exhaustive(scene)))
        < 1e-6
    )


def test_a_survey_saves_and_opens_without_sionna(tmp_path):
    scene = canyon()
    survey = rm.survey(scene, diffraction=True, foliage=rm.Foliage([0, 0, 3], [4, 9, 6]), **FEW)
    survey.save(tmp_path / "site.npz")
    loaded = rm.load(tmp_path / "site.npz")
    assert isinstance(loaded, rm.Survey)
    np.testing.assert_array_equal(*(response(x.channel(canyon(), USERS)) for x in (loaded, survey)))
    code = "import sys, sionna_rm as rm; print(rm.load(sys.argv[1]), 'sionna' in sys.modules)"
    assert python(code, tmp_path / "site.npz") == f"{survey!r} False\n"


@pytest.mark.parametrize("model", ["rm-rt", "replay"])
def test_channels_and_traces_can_go_to_another_process(model):
    scene = canyon()
    trace = rm.trace(scene, model, **FEW)
    for channel in (trace.channel(scene), rm.PathSolver(model)(scene, **FEW)):
        before, copied = response(channel), pickle.loads(pickle.dumps(channel))
        np.testing.assert_array_equal(response(copied), before)
        assert copied.paths.valid.numpy().any()
    np.testing.assert_allclose(
        response(pickle.loads(pickle.dumps(trace)).channel(scene)), before, rtol=1e-4
    )
