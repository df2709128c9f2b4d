import numpy as np
import pytest
import sionna.rt as rt
from support import FEW, GROUND, canyon, equip, relative_error, response, wall, write_scene

import sionna_rm as rm
from sionna_rm.em import fields
from sionna_rm.models import MODELS
from sionna_rm.scene.editing import make_planar_array
from sionna_rm.search import shoot_and_bounce as launch


def quiet(model):
    return FEW | ({"progress": False} if model == "exhaustive" else {})


@pytest.mark.parametrize("model", ["pwa", "rm-rt", "rm-dp"])
def test_new_arrays_and_orientations_launch_no_rays(model, monkeypatch):
    scene = canyon()
    trace = rm.trace(scene, model, **FEW)
    scene.tx_array = make_planar_array(scene, 3, 2, (0.3, 0.2), "tr38901", "cross")
    scene.get("tx").orientation = [0.7, 0.2, -0.4]
    scene.get("rx").velocity = [3, 0, 0]
    fresh = rm.PathSolver(model)(scene, **FEW)
    monkeypatch.setattr(launch, "_follow", None)
    found = [c.cfr([0, 1e8], 100.0, 2, out_type="numpy") for c in (trace.channel(scene), fresh)]
    assert relative_error(*found) < 1e-12


@pytest.mark.parametrize(("model", "move", "limit"), [("rm-rt", 0.3, 1e-3), ("pwa", 0.01, 1e-4)])
def test_a_small_move(model, move, limit, tmp_path):
    street = write_scene(tmp_path, [GROUND, wall((-50, 8), (50, 8), 0)])
    scene = equip(rm.load_scene(street, frequency=28e9), [-30, 2, 9], [25, -1, 2], spacing=0.005)
    trace = rm.trace(scene, model, **FEW)
    scene.get("rx").position = [25 + move, -1 + move, 2]
    fresh = response(rm.PathSolver(model)(scene, **FEW), [0, 2e8])
    assert relative_error(response(trace.channel(scene), [0, 2e8]), fresh) < limit
    scene.get("rx").position = [20, -1, 2]
    with pytest.warns(rm.AccuracyWarning, match="'rx' has moved 5 m"):
        trace.channel(scene)


def test_rm_dp_returns_rm_rts_parameters():
    scene = canyon()
    routed = rm.trace(scene, **FEW).fit().parameters
    for estimator in ("angles", "paper"):
        fit = rm.trace(scene, "rm-dp", estimator=estimator, **FEW).fit("rx", "tx")
        assert fit.fallback_power == 0
        np.testing.assert_array_equal(fit.parameters.s, routed.s)
        np.testing.assert_allclose(
            np.exp(1j * fit.parameters.gamma), np.exp(1j * routed.gamma), atol=1e-4
        )
    assert len(routed.s) > 4


def test_a_traces_link_can_be_fitted_like_any_other():
    scene = canyon()
    trace = rm.trace(scene, **FEW)
    np.testing.assert_allclose(rm.fit_routes(trace.link()).U, trace.fit().U, atol=1e-4)
    with pytest.raises(ValueError, match="no device 'nobody'"):
        trace.link("nobody")


@pytest.mark.parametrize("model", MODELS)
def test_a_link_without_paths_gives_zeros(model):
    scene = equip(rm.load_scene("box", frequency=28e9), [0, 0, 2], [30, 0, 2], (1, 2))
    channel = rm.PathSolver(model)(scene, refraction=False, **quiet(model))
    np.testing.assert_array_equal(
        channel.cfr([0, 1e6], normalize=True, out_type="numpy"), np.zeros((1, 2, 1, 2, 1, 2))
    )
    assert not channel.taps(1e8, 0, 3)[0].numpy().any()
    assert channel.a[0].shape == channel.valid.shape == (1, 2, 1, 2, 0)
    assert channel.cir(out_type="numpy")[0].shape == (1, 2, 1, 2, 0, 1)


@pytest.mark.parametrize("model", MODELS)
def test_foliage_acts_alike_on_every_model(model):
    scene = equip(rm.load_scene(frequency=28e9), [0, 0, 0], [50, 0, 0], (1, 2), 0.1)
    trees = rm.Foliage([20, 0, 0], [10, 8, 8])
    clear, shaded = (
        response(rm.PathSolver(model)(scene, foliage=volumes, **quiet(model)))
        for volumes in ([], [trees])
    )
    np.testing.assert_allclose(shaded / clear, 10 ** (-0.45 * 28**0.284 * 10 / 20), rtol=1e-4)


def test_exhaustive_traces_a_subset_and_shows_progress(capsys):
    scene = canyon(size=(1, 2))
    whole = response(rm.PathSolver("exhaustive")(scene, **FEW))[0, :, 0, :, 0, 0]
    assert "4/4" in capsys.readouterr().err
    trace = rm.trace(scene, "exhaustive", pairs=[(1, 0), (0, 0)], **FEW)
    np.testing.assert_array_equal(response(trace.channel(scene))[0, :, 0, :, 0, 0], whole * [1, 0])
    scene.tx_array = make_planar_array(scene, 1, 2, (1, 1), "dipole")
    assert relative_error(response(trace.channel(scene))[0, :, 0, :, 0, 0], whole * [1, 0]) > 0.01


def test_the_scene_is_left_as_it_was(monkeypatch):
    scene = canyon()

    def state():
        poses = [(d.position.numpy().tolist(), d.orientation.numpy().tolist()) for d in devices]
        return (
            poses,
            scene.transmitters,
            scene.receivers,
            scene.tx_array,
            scene.rx_array,
            scene.objects,
        )

    devices = scene.get("tx"), scene.get("rx")
    before = state()
    for model in MODELS:
        rm.PathSolver(model)(scene, **quiet(model))
    monkeypatch.setattr(fields, "interact", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        rm.PathSolver()(scene, **FEW)
    assert state() == before


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        ("rm", {}, ValueError, "Unknown model"),
        ("rm-rt", {"depth": 2}, TypeError, "Unknown option 'depth'"),
        ("rm-rt", {"anchors": 2}, TypeError, "model='replay'"),
        ("rm-rt", {"max_depth": -1}, ValueError, "max_depth"),
        ("rm-rt", {"los": "yes"}, TypeError, "los"),
        ("rm-dp", {"displacements": np.zeros((2, 2, 3))}, ValueError, "cannot identify"),
        ("replay", {"region": {"bs": 1}}, ValueError, "region names"),
        ("replay", {"memory_budget": 512}, ValueError, "bytes"),
        ("exhaustive", {"pairs": [(0, 4)]}, ValueError, "outside arrays"),
    ],
)
def test_bad_options_are_named(model, options, error, message):
    with pytest.raises(error, match=message):
        rm.trace(equip(rm.load_scene(), [0, 0, 0], [9, 0, 0]), model, **options)


def test_too_many_paths_is_never_silent(tmp_path):
    scene = equip(
        rm.load_scene(write_scene(tmp_path, [GROUND]), frequency=28e9), [0, 0, 3], [9, 0, 3]
    )
    scene.get("itu_concrete").scattering_coefficient = 0.5
    with pytest.warns(rm.AccuracyWarning, match="max_num_paths_per_src"):
        channel = rm.PathSolver()(scene, 1, 100, diffuse_reflection=True, **FEW)
    assert channel.shape[4] <= 100


def test_sionnas_viewers_show_the_paths(tmp_path, monkeypatch):
    from sionna.rt.utils import paths_to_segments

    scene = rm.load_scene(write_scene(tmp_path, [GROUND, wall((-9, 5), (9, 5), 0)]), frequency=28e9)
    trace = rm.trace(equip(scene, [-4, 0, 3], [[4, 1, 2], [6, -1, 1]]), **FEW)
    theirs = rt.PathSolver(deterministic=True)(scene, **FEW)
    ends = [np.array(paths_to_segments(paths)[1]) for paths in (trace.paths, theirs)]
    np.testing.assert_allclose(np.sort(ends[0], axis=0), np.sort(ends[1], axis=0), atol=1e-3)

    camera = rt.Camera(position=[0, -15, 12], look_at=[0, 0, 0])
    settings = {"camera": camera, "resolution": (160, 120), "num_samples": 2, "return_bitmap": True}
    with_paths, without = (np.array(scene.render(paths=p, **settings)) for p in (trace.paths, None))
    assert np.abs(with_paths - without).max() > 0.05
    drawn = []
    monkeypatch.setattr(rt.Previewer, "display", lambda self: None)
    monkeypatch.setattr(
        rt.Previewer, "_plot_lines", lambda self, starts, *_, **__: drawn.append(starts)
    )
    scene.preview(paths=trace.channel(scene).paths, show_devices=False)
    assert len(drawn[0]) == len(ends[0])
    with pytest.raises(AttributeError, match=r"channel\.paths"):
        scene.preview(paths=trace.channel(scene))
    assert repr(trace) == "Trace(rm-rt, 28 GHz, 1 tx, 2 rx, 8 paths between centres)"
    assert "2 rx × 4 antennas" in repr(trace.channel(scene))
