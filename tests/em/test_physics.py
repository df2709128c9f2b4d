"""Doppler shifts, gains behind edges, diffuse power, and users' own classes."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import sionna.rt as rt
from support import (
    FEW,
    GROUND,
    C,
    canyon,
    equip,
    exhaustive,
    gains,
    relative_error,
    response,
    room,
    wall,
    write_scene,
)

import sionna_rm as rm

MODELS = ["rm-rt", "rm-dp", "replay", "exhaustive"]
SIONNA = rt.PathSolver(deterministic=True)


def solve(scene, model, **options):
    return rm.PathSolver(model, self_check=False)(scene, **FEW | options)


@pytest.mark.parametrize("model", MODELS)
def test_a_user_who_passes_close_to_a_wide_array(model):
    scene = equip(rm.load_scene(frequency=28e9), [0, 0, 2], [5, 0, 2], (1, 8), 1 / 7, (1, 1))
    scene.get("rx").velocity = [0, 10, 0]
    channel = solve(scene, model)
    y = channel.tx_positions[0, :, 1]
    expected = 10 * y / np.hypot(5, y) * 28e9 / C
    assert expected[-1] == pytest.approx(93, abs=0.1)
    np.testing.assert_allclose(channel.doppler.numpy().ravel(), expected, rtol=1e-5)
    h = channel.cfr([0], 4e3, 2, out_type="numpy").reshape(8, 2)
    np.testing.assert_allclose(np.angle(h[:, 1] / h[:, 0]) * 4e3 / (2 * np.pi), expected, atol=0.02)


@pytest.mark.parametrize("model", ["rm-rt", "replay", "exhaustive"])
@pytest.mark.parametrize("kind", ["diffraction", "diffuse_reflection"])
def test_each_pairs_shift_is_the_rate_at_which_its_paths_shorten(model, kind, tmp_path):
    quads = [
        wall((0, 0), (15, 0)),
        wall((0, -15), (0, 0)),
        wall((1, 8), (14, 8)),
        wall((-6, -14), (-6, -1)),
    ]
    scene = equip(
        rm.load_scene(write_scene(tmp_path, quads), frequency=28e9),
        [10, 3, 1],
        [-2, -9, 4] if kind == "diffraction" else [6, 5, 2],
        (1, 2),
    )
    [thing], options = (
        scene.objects.values(),
        {
            kind: True,
            "refraction": False,
            "samples_per_src": 100_000 if kind == "diffraction" else 200,
        },
    )
    thing.radio_material.scattering_coefficient = 0.5
    speeds = np.array([[3, -1, 2], [-2, 4, 1], [1, 2, -3.0]])
    scene.get("tx").velocity, scene.get("rx").velocity, thing.velocity = speeds.tolist()
    channel = solve(scene, model, **options)
    # With one moving object, only the ends' motion relative to it changes any length.
    expected = 0
    for (zenith, azimuth), speed in zip(
        ((channel.theta_t, channel.phi_t), (channel.theta_r, channel.phi_r)),
        speeds[:2] - speeds[2],
        strict=True,
    ):
        zenith, azimuth = zenith.numpy(), azimuth.numpy()
        way = np.stack(
            [np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)],
            axis=-1,
        )
        expected = expected + way @ speed * 28e9 / C
    valid = channel.valid.numpy()
    assert valid.sum() > 12
    np.testing.assert_allclose(channel.doppler.numpy()[valid], expected[valid], atol=0.05)


def test_check_sees_time_steps():
    scene = equip(rm.load_scene(frequency=28e9), [0, 0, 2], [5, 0, 2], (1, 2), 0.02, (1, 1))
    scene.get("rx").velocity = [0, 10, 0]
    steps = {"sampling_frequency": 10.0, "num_time_steps": 3}
    plane, curved = rm.trace(scene, "pwa"), rm.trace(scene)
    assert plane.check(scene).nmse < 1e-4
    assert plane.check(scene, **steps).nmse > 0.1
    assert curved.check(scene, **steps).nmse < 1e-8


@pytest.mark.parametrize("model", ["pwa", *MODELS])
def test_the_gain_behind_an_edge_is_reciprocal_and_the_same_at_any_depth(model, tmp_path):
    quads = [wall((0, 0), (15, 0)), wall((0, -15), (0, 0)), wall((-6, -14), (-6, -1))]
    scene = rm.load_scene(write_scene(tmp_path, quads, "mat-itu_metal"), frequency=3.5e9)
    ends, options, found = ([10, 3, 1], [-2, -9, 1]), {"diffraction": True, "refraction": False}, []
    length = np.hypot(10, 3) + np.hypot(10, 9)
    # Sionna's coefficient for the edge itself is reciprocal for a field across a metal edge.
    theirs = SIONNA(equip(scene, *ends, (1, 1), polarization="H"), max_depth=2, **options, **FEW)
    for order, depth in ((1, 2), (1, 3), (1, 4), (-1, 3)):
        channel = solve(
            equip(scene, *ends[::order], (1, 1), polarization="H"),
            model,
            max_depth=depth,
            edge_coefficient="sionna",
            **options,
        )
        found.append(gains(channel)[np.abs(channel.lengths - length) < 1e-6].item())
    right = gains(theirs).ravel()[np.abs(theirs.tau.numpy().ravel() * C - length) < 1e-3].item()
    np.testing.assert_allclose(found, right, rtol=3e-3)


def test_a_wall_behind_an_edge_takes_just_its_own_loss(tmp_path):
    wedge, options = (
        [wall((0, 0), (15, 0)), wall((0, -15), (0, 0))],
        {"diffraction": True, "specular_reflection": False},
    )
    found = []
    for quads in (wedge, [*wedge, wall((-9, -5), (-0.5, -5))]):
        scene = equip(
            rm.load_scene(write_scene(tmp_path, quads), frequency=3.5e9),
            [10, 3, 1],
            [-2, -9, 1],
            (1, 1),
        )
        for channel in (exhaustive(scene, **options), solve(scene, "replay", **options)):
            found.append(
                gains(channel)[
                    np.abs(channel.lengths - np.hypot(10, 3) - np.hypot(2, 9)) < 1e-6
                ].item()
            )
    stuff = scene.get("itu_concrete")
    eta = rt.complex_relative_permittivity(
        stuff.relative_permittivity, stuff.conductivity, scene.angular_frequency
    )
    through = rt.itu_coefficients_single_layer_slab(
        mi.Float(9 / np.hypot(2, 9)), eta, stuff.thickness, scene.wavelength
    )[2]
    np.testing.assert_allclose(np.divide(found[2:], found[:2]), through.numpy().item(), rtol=1e-3)


@pytest.fixture
def rough(tmp_path):
    scene = rm.load_scene(write_scene(tmp_path, room(7, 5, 3), "mat-itu_brick"), frequency=28e9)
    stuff = scene.get("itu_brick")
    stuff.scattering_coefficient, stuff.xpd_coefficient, stuff.scattering_pattern = (
        0.6,
        0.2,
        rt.DirectivePattern(alpha_r=4),
    )
    return scene


DIFFUSE = {
    "max_depth": 2,
    "los": False,
    "specular_reflection": False,
    "refraction": False,
    "diffuse_reflection": True,
    "samples_per_src": 1000,
}


@pytest.mark.parametrize("model", ["pwa", "rm-rt", "replay"])
@pytest.mark.parametrize(("polarization", "roll"), [("cross", 0), ("V", 0.7), ("VH", 1.1)])
def test_diffuse_gains_are_sionnas_for_any_polarisation(rough, model, polarization, roll):
    equip(rough, [1.1, 1.7, 2.2], [5, 3, 1.4], (1, 1), pattern="tr38901", polarization=polarization)
    rough.get("tx").orientation = [0.3, 0.2, roll]
    ours, theirs = (
        gains(paths).sum(axis=-1)
        for paths in (solve(rough, model, **DIFFUSE), SIONNA(rough, **DIFFUSE))
    )
    assert relative_error(ours, theirs) < 1e-8


@pytest.mark.parametrize("model", ["rm-rt", "replay"])
def test_diffuse_paths_that_are_fed_another_polarisation_are_right_or_warn(rough, model):
    trace = rm.trace(equip(rough, [1.1, 1.7, 2.2], [5, 3, 1.4], (1, 1)), model, **DIFFUSE)
    rough.get("rx").orientation = [0, 0.4, 0.8]
    rough.tx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="tr38901", polarization="V")
    assert (
        relative_error(response(trace.channel(rough)), response(solve(rough, model, **DIFFUSE)))
        < 1e-9
    )
    rough.get("tx").orientation = [0, 0, 0.8]
    if model == "replay":
        theirs = gains(SIONNA(rough, **DIFFUSE)).sum()
        assert relative_error(gains(trace.channel(rough)).sum(), theirs) < 1e-8
        return
    with pytest.warns(rm.AccuracyWarning, match="another transmit polarisation or roll"):
        trace.channel(rough)


class InMetres(rt.PlanarArray):
    def positions(self, wavelength, expand_patterns=False):
        return super().positions(1.0, expand_patterns)


class Sagging(rt.PlanarArray):
    def rotate(self, wavelength, orientation):
        points = super().rotate(wavelength, orientation)
        return mi.Point3f(points.x, points.y, points.z - 3 * dr.square(points.x))


class Mast(rt.Transmitter):
    position = property(
        lambda self: self._position + mi.Vector3f(0, 0, 1), rt.Transmitter.position.fset
    )


@pytest.mark.parametrize("kind", [InMetres, Sagging])
@pytest.mark.parametrize("model", ["pwa", "replay"])
def test_subclasses_of_arrays_and_devices(kind, model):
    scene = canyon(1e9, size=(1, 1))
    scene.remove("tx")
    scene.add([Mast("tx", [-30, 2, 8], [0.9, 0.2, 0]), Mast("other", [-9, 1, 5], [-0.3, 0, 0.4])])
    scene.tx_array = kind(num_rows=1, num_cols=3, pattern="iso", polarization="V")
    channel = solve(scene, model, max_depth=1)
    theirs = SIONNA(scene, max_depth=1, synthetic_array=model == "pwa", **FEW)
    np.testing.assert_allclose(
        channel.tx_positions.reshape(-1, 3), scene.sources(False, False)[0].numpy().T, atol=1e-5
    )
    assert relative_error(response(channel), response(theirs)) < 1e-7


class Tiled(rt.RadioMaterial):
    """Its loss depends on where it is hit."""

    factors = (0.3, 1.0)

    def eval(self, ctx, si, wo, active=True):
        return super().eval(ctx, si, wo, active) * dr.select(si.p.y > 0, *map(float, self.factors))


class MirrorOnly(rt.RadioMaterialBase):
    """It always reflects, and like many users' materials never looks at what it is asked for."""

    def __init__(self):
        props = mi.Properties()
        props.set_id("mirror")
        super().__init__(props)

    def sample(self, ctx, si, sample1, sample2, active=True):
        chosen = dr.zeros(mi.BSDFSample3f)
        chosen.sampled_component, chosen.pdf = rt.InteractionType.SPECULAR, 1.0
        chosen.wo = si.to_world(mi.reflect(-si.wi))
        return chosen, self.eval(ctx, si, chosen.wo)

    def eval(self, ctx, si, wo, active=True):
        return mi.Spectrum(mi.Matrix4f(0.5))

    def pdf(self, ctx, si, wo, active=True):
        return mi.Float(1)

    def traverse(self, callback):
        pass

    def to_string(self):
        return "MirrorOnly"


@pytest.mark.parametrize(
    "make",
    [lambda: Tiled("tiles", 0.02, 5.0, 0.1), MirrorOnly, lambda: rt.AbsorberRadioMaterial("foam")],
)
def test_users_own_materials(make, tmp_path):
    scene = rm.load_scene(
        write_scene(tmp_path, [GROUND, wall((5, 0.2), (5, 9), 0, 9)]), frequency=1e9
    )
    equip(scene, [0, 0, 3], [9, 0.1, 2], (1, 2), 1.3)
    next(iter(scene.objects.values())).radio_material = make()
    ours, theirs = solve(scene, "replay"), SIONNA(scene, synthetic_array=False, **FEW)
    np.testing.assert_array_equal(*(paths.valid.numpy().sum(axis=-1) for paths in (ours, theirs)))
    assert relative_error(response(ours), response(theirs)) < 1e-7


def test_a_changed_parameter_of_a_users_material_is_noticed():
    scene, stuff = canyon(), Tiled("tiles", 0.02, 5.0, 0.1)
    stuff.factors = np.ones(2)
    for thing in scene.objects.values():
        thing.radio_material = stuff
    trace = rm.trace(scene, self_check=False, **FEW)
    trace.channel(scene)
    stuff.factors[0] = 0.5
    with pytest.raises(ValueError, match="its materials"):
        trace.channel(scene)


@pytest.mark.parametrize("side", [1, -1])
def test_an_obtuse_corner_far_from_the_origin_diffracts_along_either_face(tmp_path, side):
    """The source sees both faces, and the target only one of them."""
    corner = np.array([900.0, 0])
    ends = corner + np.array([[-9, 20], [-9, -20]])
    scene = rm.load_scene(write_scene(tmp_path, [wall(ends[0], corner), wall(corner, ends[1])]))
    tx, rx = np.array([[903, -5 * side, 1], [896, 15 * side, 1.0]])
    paths = rm.PathSolver("replay")(equip(scene, tx, rx, (1, 1)), max_depth=1, diffraction=True)
    length = np.linalg.norm([tx[:2] - corner, rx[:2] - corner], axis=1).sum()
    assert np.abs(paths.lengths - length).min() < 1e-9
