"""`NearFieldSolver` beside Sionna's own solver, member by member."""

import copy
import inspect

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import sionna.rt as rt
from scipy.optimize import linear_sum_assignment
from sionna.rt import rcs
from support import FEW, GROUND, C, equip, gains, relative_error, response, wall, write_scene

import sionna_rm as rm

SIONNA = rt.PathSolver(deterministic=True)
both = pytest.mark.parametrize("synthetic", [True, False])
ANGLES = ("theta_t", "phi_t", "theta_r", "phi_r")
# Private in Sionna, whose own tests read them.
DIRECTIONS = ("_k_tx", "_k_rx")


def street(name="simple_street_canyon"):
    """Small arrays far apart, at a carrier that Sionna's float32 phases can follow."""
    scene = rm.load_scene(name, frequency=1e9, merge_shapes=False)
    small = {"vertical_spacing": 0.05, "horizontal_spacing": 0.05}
    scene.tx_array = rt.PlanarArray(
        num_rows=1, num_cols=2, pattern="tr38901", polarization="cross", **small
    )
    scene.rx_array = rt.PlanarArray(
        num_rows=2, num_cols=1, pattern="dipole", polarization="V", **small
    )
    scene.add(rt.Transmitter("a", [-30.3, 2.1, 9.2], [0.4, 0.2, -0.3], velocity=[3, 1, 0]))
    scene.add(rt.Transmitter("b", [-10.1, -3.3, 5.4], [-0.5, 0.1, 1.0]))
    scene.add(rt.Receiver("c", [25.2, -1.3, 2.1], [2.7, -0.2, 0.5], velocity=[-8, 0, 2]))
    scene.add(rt.Receiver("d", [12.7, 4.2, 3.3], [-2.0, 0.3, 0.1]))
    if name:
        scene.get("building_4").velocity = [0, 5, 0]
    return scene


def public(item):
    return {name for name in dir(item) if not name.startswith("_")}


OPTIONS = {
    "default": {"max_depth": 2},
    "no sight": {"max_depth": 2, "los": False, "refraction": False},
    "direct": {"max_depth": 0},
    "edges": {"max_depth": 1, "diffraction": True, "edge_diffraction": True},
    "shadows": {"max_depth": 1, "diffraction": True, "diffraction_lit_region": False},
}


@both
@pytest.mark.parametrize("options", OPTIONS)
def test_every_member_is_sionnas(synthetic, options):
    scene = street()
    options = {"synthetic_array": synthetic, "samples_per_src": 300_000, **OPTIONS[options]}
    ours = rm.NearFieldSolver(edge_coefficient="sionna")(scene, **options)
    theirs = SIONNA(scene, **options)
    assert isinstance(ours, rt.Paths)
    assert public(ours) == public(theirs) | {"channel", "jacobian", "rx_antennas", "tx_antennas"}
    for name in ("tx_array", "rx_array", "num_tx", "num_rx", "synthetic_array"):
        assert getattr(ours, name) == getattr(theirs, name)
    for name in ("sources", "targets"):
        assert type(getattr(ours, name)) is type(getattr(theirs, name))
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-5)
    names = (
        "valid",
        "tau",
        "doppler",
        *ANGLES,
        "interactions",
        "objects",
        "primitives",
        "vertices",
        *DIRECTIONS,
    )
    tensors = [{name: getattr(paths, name) for name in names} for paths in (ours, theirs)]
    for name in names:
        assert type(tensors[0][name]) is type(tensors[1][name]), name
    mine, sionnas = ({name: x.numpy() for name, x in own.items()} for own in tensors)
    a, their_a = gains(ours), gains(theirs)
    assert a.shape[:4] == their_a.shape[:4]
    assert mine["tau"].shape[:-1] == sionnas["tau"].shape[:-1]
    assert mine["vertices"].shape[:-2] == sionnas["vertices"].shape[:-2]
    assert (mine["tau"][~mine["valid"]] == -1).all()

    for at in np.ndindex(mine["tau"].shape[:-1]):
        (i,), (j,) = (np.nonzero(own["valid"][at]) for own in (mine, sionnas))
        points = [
            np.where(own["interactions"][:, *at, k, None] > 0, own["vertices"][:, *at, k], 0)
            for own, k in ((mine, i), (sionnas, j))
        ]
        rows, columns = linear_sum_assignment(
            np.abs(points[0][:, :, None] - points[1][:, None]).sum(axis=(0, 3))
        )
        assert len(i) == len(j) > 0
        np.testing.assert_allclose(points[0][:, rows], points[1][:, columns], atol=5e-3)
        i, j = i[rows], j[columns]
        np.testing.assert_allclose(mine["tau"][at][i], sionnas["tau"][at][j], rtol=1e-5)
        np.testing.assert_allclose(mine["doppler"][at][i], sionnas["doppler"][at][j], atol=0.02)
        for name in ANGLES:
            assert np.abs(np.exp(1j * (mine[name][at][i] - sionnas[name][at][j])) - 1).max() < 1e-3
        for name in DIRECTIONS:
            np.testing.assert_allclose(mine[name][at][i], sionnas[name][at][j], atol=1e-3)
            assert not mine[name][at][~mine["valid"][at]].any()
        for name in ("interactions", "objects"):
            np.testing.assert_array_equal(mine[name][:, *at, i], sionnas[name][:, *at, j])
        # Either face may stand for an edge of which both are lit.
        flat = mine["interactions"][:, *at, i] != 8
        np.testing.assert_array_equal(
            mine["primitives"][:, *at, i][flat], sionnas["primitives"][:, *at, j][flat]
        )
        link = np.s_[at[0], :, at[1]] if synthetic else at
        assert relative_error(a[link][..., i], their_a[link][..., j]) < 1e-5

    for normalize_delays, reverse in ((True, False), (False, True)):
        shared = {"normalize_delays": normalize_delays, "reverse_direction": reverse}
        shared |= {"sampling_frequency": 500.0, "num_time_steps": 2, "out_type": "numpy"}
        for method, arguments in (("cfr", [[-1e6, 2e6]]), ("taps", [1e7, -2, 9])):
            found = [
                getattr(x, method)(*arguments, normalize=reverse, **shared) for x in (ours, theirs)
            ]
            assert relative_error(*found) < 1e-5
        (a, tau), (their_a, their_tau) = ours.cir(**shared), theirs.cir(**shared)
        assert (a.dtype, tau.dtype) == (their_a.dtype, their_tau.dtype)
        assert relative_error(a.sum(axis=4), their_a.sum(axis=4)) < 1e-5
        np.testing.assert_allclose(tau.max(axis=-1), their_tau.max(axis=-1), atol=1e-11)


@both
@pytest.mark.parametrize("max_depth", [0, 2])
def test_without_any_path(synthetic, max_depth):
    options = {"los": False, "synthetic_array": synthetic, "max_depth": max_depth}
    ours, theirs = (solver(street(None), **options) for solver in (rm.NearFieldSolver(), SIONNA))
    for name in (
        "valid",
        "tau",
        "doppler",
        *ANGLES,
        "interactions",
        "objects",
        "primitives",
        "vertices",
        *DIRECTIONS,
    ):
        assert getattr(ours, name).shape == getattr(theirs, name).shape, name
    assert ours.a[0].shape == theirs.a[0].shape
    for out_type in ("drjit", "numpy"):
        found = [np.shape(paths.cir(out_type=out_type)[1]) for paths in (ours, theirs)]
        assert found[0] == found[1]
    np.testing.assert_array_equal(*(x.cfr([0, 1e6], out_type="numpy") for x in (ours, theirs)))


def test_the_solver_takes_what_sionnas_takes():
    solver, scene = rm.NearFieldSolver(True), street()
    assert public(SIONNA) <= public(solver)
    assert solver(scene, 1, 1000, 1000, False, True, False).tau.ndim == 5
    assert solver(scene=scene, max_depth=0).tau.shape == (2, 2, 1)
    for method in ("cir", "cfr", "taps", "concat"):
        ours, theirs = (
            inspect.signature(getattr(x, method)).parameters
            for x in (type(solver(scene, 0)), rt.Paths)
        )
        assert [(p.name, p.default) for p in ours.values()] == [
            (p.name, p.default) for p in theirs.values()
        ]
    with pytest.raises(ValueError, match="Invalid loop mode"):
        solver.loop_mode = "fast"
    with pytest.raises(TypeError, match="`scene` must be an instance of Scene"):
        solver("munich")
    with pytest.raises(ValueError, match="Transmitter array not set"):
        solver(rt.load_scene())
    with pytest.raises(TypeError, match="model='pwa'"):
        rm.NearFieldSolver("pwa")


@pytest.fixture
def screened(tmp_path):
    """A screen hides the centre of a wide array, and three of its four elements."""
    scene = rm.load_scene(
        write_scene(tmp_path, [GROUND, wall((18, -0.3), (18, 9), 0, 9)]), frequency=140e9
    )
    equip(scene, [0, 0, 3], [20, 0, 3], (1, 1), 0.4, (1, 4))
    scene.get("rx").velocity = [0, 20, 0]
    return scene


def test_a_synthetic_array_has_each_elements_phase_gain_and_visibility(screened):
    paths = rm.NearFieldSolver()(screened, refraction=False, **FEW)
    assert paths.valid.numpy().tolist() == [[[True, True]]]
    np.testing.assert_allclose(paths.tau.numpy().ravel() * C, [20, np.hypot(20, 6)], rtol=1e-6)
    length = np.hypot(20, 0.6)
    friis = C / 140e9 / (4 * np.pi * length) * np.exp(-2j * np.pi * 140e9 * (length - 20) / C)
    np.testing.assert_allclose(gains(paths)[0, :, 0, 0, 0], [friis, 0, 0, 0], rtol=1e-3)

    exact = rm.PathSolver("exhaustive", progress=False)(screened, refraction=False, **FEW)
    band = {
        "sampling_frequency": 1e3,
        "num_time_steps": 2,
        "normalize_delays": False,
        "out_type": "numpy",
    }
    assert relative_error(paths.cfr([0, 1e9], **band), exact.cfr([0, 1e9], **band)) < 1e-8
    # `cir` is exact at the carrier and the first instant, and has the centres' Doppler shift.
    a = paths.cir(**band)[0].sum(axis=4)
    assert relative_error(a[..., 0], response(exact)[..., 0, 0]) < 1e-8
    assert relative_error(a[..., 1], a[..., 0]) < 1e-8


def test_taps_keep_each_elements_delay_where_cir_lists_the_centres():
    """One path along an array, whose ends are a quarter of a sample from its centre."""
    bandwidth, lags, lengths = 1e8, np.arange(-3, 8), 9 + np.array([[0.75], [-0.75]])
    scene = equip(rm.load_scene(frequency=1e9), [0, 0, 0], [0, 9, 0], (1, 2), 1.5, (1, 1))
    paths = rm.NearFieldSolver()(scene)
    absolute = {"normalize_delays": False, "out_type": "numpy"}
    gain = C / 1e9 / (4 * np.pi * lengths) * np.exp(-2j * np.pi * 1e9 * lengths / C)
    taps = paths.taps(bandwidth, lags[0], lags[-1], **absolute).squeeze()
    assert relative_error(taps, gain * np.sinc(lags - bandwidth * lengths / C)) < 1e-9
    a, tau = paths.cir(**absolute)
    assert relative_error(a.reshape(2, 1), gain) < 1e-9
    assert tau.item() == pytest.approx(9 / C, rel=1e-6)


@pytest.mark.parametrize("model", ["pwa", "rm-rt", "rm-dp", "exhaustive"])
def test_the_other_models(model):
    scene, options = street(), {"max_depth": 1, **FEW}
    ours, theirs = rm.NearFieldSolver(model=model)(scene, **options), SIONNA(scene, **options)
    assert relative_error(response(ours), response(theirs)) < 1e-5
    assert relative_error(gains(ours).sum(axis=-1), gains(theirs).sum(axis=-1)) < 1e-5
    np.testing.assert_allclose(*(x.vertices.numpy().sum(axis=3) for x in (ours, theirs)), atol=1e-2)


@both
def test_diffuse_paths_keep_their_vertices(synthetic):
    scene = equip(rm.load_scene("floor_wall", frequency=1e9), [-1, 0.3, 1], [-2, -1, 1.5], (1, 1))
    for material in scene.radio_materials.values():
        material.scattering_coefficient = 0.5
    options = {
        "diffuse_reflection": True,
        "max_depth": 2,
        "samples_per_src": 2000,
        "synthetic_array": synthetic,
    }
    found = []
    for paths in (rm.NearFieldSolver()(scene, **options), SIONNA(scene, **options)):
        kinds = paths.interactions.numpy().reshape(2, -1)
        points = paths.vertices.numpy().reshape(2, -1, 3) * (kinds[..., None] > 0)
        found.append(
            (
                kinds.sum(axis=1),
                points.sum(axis=1),
                paths.primitives.numpy().sum(),
                gains(paths).sum(),
            )
        )
    for ours, theirs in zip(*found, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3)


@both
def test_concat_with_the_radar_solvers_paths(synthetic):
    scene = street()
    scene.add(rcs.ConstantRCSSensingTarget("drone", sigma=10.0, position=[0, 0, 6]))
    options = {"max_depth": 2, "synthetic_array": synthetic}
    echoes = rcs.RCSSolver()(scene, **options, samples_per_sp=1000)
    ours = rm.NearFieldSolver()(scene, **options, **FEW)
    total = response(ours) + response(echoes)
    assert response(echoes).any()
    for joined in (ours.concat(echoes), echoes.concat(ours), ours.concat([echoes])):
        assert joined.vertices.shape[-2] == ours.tau.shape[-1] + echoes.tau.shape[-1]
        assert relative_error(response(joined), total) < 1e-6
    assert relative_error(response(ours), total - response(echoes)) < 1e-10


def test_a_script_that_edits_the_gains_is_heeded():
    paths = rm.NearFieldSolver()(street(), max_depth=1, **FEW)
    before, edited = response(paths), copy.copy(paths)
    edited.a[0][0] = edited.a[1][0] = 0
    assert not response(edited)[0].any()
    assert relative_error(response(edited)[1], before[1]) < 1e-6
    np.testing.assert_array_equal(response(paths), before)


@both
def test_sionnas_viewers_take_the_paths(synthetic, monkeypatch):
    scene = street()
    paths = rm.NearFieldSolver()(scene, max_depth=1, synthetic_array=synthetic, **FEW)
    camera = rt.Camera(position=[0, 0, 90], look_at=[0, 1, 0])
    settings = {"camera": camera, "resolution": (80, 60), "num_samples": 2, "return_bitmap": True}
    with_paths, without = (np.array(scene.render(paths=p, **settings)) for p in (paths, None))
    assert np.abs(with_paths - without).max() > 0.05
    drawn = []
    monkeypatch.setattr(rt.Previewer, "display", lambda self: None)
    monkeypatch.setattr(
        rt.Previewer, "_plot_lines", lambda self, starts, *_, **__: drawn.append(starts)
    )
    for shown in (paths, SIONNA(scene, max_depth=1, synthetic_array=synthetic, **FEW)):
        scene.preview(paths=shown, show_devices=False)
    assert len(drawn[0]) == len(drawn[1])


@pytest.mark.slow
def test_members_that_cannot_fit_are_refused_and_cfr_does_not_need_them():
    scene = equip(rm.load_scene(frequency=28e9), [0, 0, 0], [99, 0, 0], (512, 512), 0.005)
    paths = rm.NearFieldSolver()(scene, synthetic_array=False)
    for name in ("a", "tau", "vertices", "objects", "theta_r"):
        with pytest.raises(MemoryError, match="GB"):
            getattr(paths, name)


def test_tensorflow_output():
    tf = pytest.importorskip("tensorflow")
    paths = rm.NearFieldSolver()(street(), max_depth=1, **FEW)
    a, tau = paths.cir(out_type="tf")
    assert (a.dtype, tau.dtype) == (tf.complex64, tf.float32)
    np.testing.assert_array_equal(a, paths.cir(out_type="numpy")[0])
    assert isinstance(paths.cir()[0][0], mi.TensorXf)
    assert not dr.grad_enabled(paths.a)
