"""An `ElementArray` against one device for each of its elements."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import sionna.rt as rt
from scipy.spatial.transform import Rotation
from support import FEW, FULL, GROUND, canyon, equip, gains, relative_error, response, write_scene

import sionna_rm as rm
from sionna_rm.geometry.meshes import make_mesh
from sionna_rm.studies.waves.scenes import triangulate_sphere

TONES = (-1e6, 1e6)


def cylinder(around=6, rings=2, radius=0.4):
    """Positions, and orientations that look outwards, tilt down and roll."""
    yaw, height = (
        x.ravel() for x in np.meshgrid(np.arange(around) * 2 * np.pi / around, range(rings))
    )
    positions = np.column_stack([radius * np.cos(yaw), radius * np.sin(yaw), 0.3 * height])
    return positions, np.column_stack([yaw, 0.1 + 0 * yaw, 0.7 * height])


def named(pattern, polarization="V"):
    return rt.PlanarArray(
        num_rows=1, num_cols=1, pattern=pattern, polarization=polarization
    ).antenna_pattern


def tabulated(seed, steps=19):
    """A smooth, complex and lopsided pattern."""
    theta, phi = np.linspace(0, np.pi, steps), np.linspace(-np.pi, np.pi, 36, endpoint=False)
    x, y, z, lean = np.random.default_rng(seed).normal(size=(4, 2)) @ [1, 1j]
    t, p = theta[:, None], phi
    shape = 1 + 0.5 * lean * np.sin(t) * np.cos(p)
    e_theta = (x * np.cos(p) + y * np.sin(p)) * np.cos(t) - z * np.sin(t)
    return rm.TabulatedPattern(theta, phi, e_theta * shape, (y * np.cos(p) - x * np.sin(p)) * shape)


def by_devices(scene, end, positions, orientations, patterns, solve):
    """What `solve` gives with the one device at `end` replaced by each element in turn."""
    [device] = (scene.transmitters if end == "tx" else scene.receivers).values()
    centre, angles = (np.ravel(x).astype(float) for x in (device.position, device.orientation))
    turn = Rotation.from_euler("ZYX", angles)
    array = getattr(scene, f"{end}_array")
    results = []
    for position, orientation, pattern in zip(positions, orientations, patterns, strict=True):
        device.position = (centre + turn.apply(position)).tolist()
        device.orientation = (
            (turn * Rotation.from_euler("ZYX", orientation)).as_euler("ZYX").tolist()
        )
        setattr(scene, f"{end}_array", rt.AntennaArray(pattern, mi.Point3f(0)))
        results.append(solve(scene))
    device.position, device.orientation = centre.tolist(), angles.tolist()
    setattr(scene, f"{end}_array", array)
    axis = 1 if end == "rx" else 3
    stacked = np.stack(results, axis + 1)  # Polarisations come before elements.
    return stacked.reshape(*stacked.shape[:axis], -1, *stacked.shape[axis + 2 :])


def street(frequency=3e9):
    """At this carrier, float32 positions cost an NMSE below 1e-8."""
    scene = canyon(frequency, size=(1, 2), polarization="VH")
    for device in (scene.get(name) for name in [*scene.transmitters, *scene.receivers]):
        device.orientation = [0.4, 0.2, -0.3]
    return scene


def ours(model="replay", **options):
    options = FEW | {"self_check": False} | options
    return lambda scene: response(rm.PathSolver(model)(scene, **options), TONES)


@pytest.mark.parametrize("end", ["tx", "rx"])
def test_it_equals_sionna_with_one_device_for_each_element(end):
    def sionnas(scene):
        paths = rt.PathSolver()(scene, synthetic_array=False, max_depth=2, **FEW)
        return response(paths, mi.Float(TONES))

    scene = street()
    positions, orientations = cylinder(3)
    patterns = [tabulated(0), tabulated(1), tabulated(2, 13), "tr38901", "dipole", "tr38901"]
    setattr(scene, f"{end}_array", rm.ElementArray(positions, orientations, patterns))
    patterns = [named(x) if isinstance(x, str) else x for x in patterns]
    truth = by_devices(scene, end, positions, orientations, patterns, sionnas)
    assert relative_error(ours(max_depth=2)(scene), truth) < 1e-5
    with pytest.raises(TypeError, match="sionna_rm's solvers"):
        sionnas(scene)


@pytest.mark.parametrize(
    ("model", "options", "limit"),
    [
        ("replay", {"diffraction": True, "max_depth": 1}, 1e-6),
        ("replay", {"bandwidth": 4e8, "walls": "physical"}, 1e-4),
        ("exhaustive", {"progress": False, "max_depth": 1}, 1e-6),
        ("rm-rt", {}, 1e-2),
    ],
)
def test_two_polarisations_under_other_options(model, options, limit):
    scene = street()
    positions, orientations = cylinder(2)
    scene.tx_array = rm.ElementArray(positions, orientations, "tr38901", "cross")
    patterns = [named("tr38901", "cross")] * 4
    solve = ours(model if model != "rm-rt" else "replay", **options)
    truth = by_devices(scene, "tx", positions, orientations, patterns, solve)
    assert relative_error(ours(model, **options)(scene), truth) < limit


def test_large_arrays_at_both_ends_are_interpolated_within_the_tolerance():
    scene = street()
    positions, orientations = cylinder(32, 8, 0.2)
    positions[:, 2] /= 10
    scene.tx_array = scene.rx_array = rm.ElementArray(positions, orientations, "hw_dipole")
    h = ours()(scene)
    rows, columns = [3, 100, 255], [0, 77, 201]
    scene.rx_array = rm.ElementArray(positions[rows], orientations[rows], "hw_dipole")
    patterns = [named("hw_dipole")] * 3
    truth = by_devices(scene, "tx", positions[columns], orientations[columns], patterns, ours())
    assert relative_error(h[:, rows][:, :, :, columns], truth) < 1e-5


def test_a_path_along_the_devices_z_axis(tmp_path):
    scene = rm.load_scene(write_scene(tmp_path, [GROUND]), frequency=3e9)
    equip(scene, [1, 2, 5], [1, 2, 1], (1, 1))
    scene.get(*scene.receivers).orientation = [0, -np.pi / 2, 0]
    positions, down = np.zeros((2, 3)), [[0, np.pi / 2, 0], [0.8, np.pi / 2, 0]]
    scene.tx_array = rm.ElementArray(positions, down, "tr38901")
    h = ours()(scene).ravel()
    # Turning the element about the path projects its polarisation.
    np.testing.assert_allclose(h[2:], h[:2] * np.cos(0.8), rtol=1e-3)
    free_space = scene.wavelength[0] / (4 * np.pi * 4) * 10 ** (8 / 20)
    assert abs(ours(max_depth=0)(scene).ravel()[0]) == pytest.approx(free_space, rel=1e-4)


def test_the_shadow_and_the_echo_of_a_body():
    scene = rm.load_scene(frequency=28e9)
    material = rt.ITURadioMaterial("steel", "metal", 0.01)
    mesh = make_mesh(np.float32(0.15 * triangulate_sphere(400) + [0, 0.2, 0]))
    scene.edit(add=rt.SceneObject(mi_mesh=mesh, name="ball", radio_material=material))
    equip(scene, [-2, 0, 0], [3, 0, 0], (1, 1))
    positions, orientations = cylinder(3, 1, 0.1)
    scene.tx_array = rm.ElementArray(positions, orientations, "tr38901")
    solve = ours(**FULL)
    truth = by_devices(scene, "tx", positions, orientations, [named("tr38901")] * 3, solve)
    assert relative_error(solve(scene), truth) < 2e-3


def test_diffuse_power():
    def powers(scene):
        options = {"los": False, "specular_reflection": False, "refraction": False, "max_depth": 1}
        channel = rm.PathSolver("replay")(scene, diffuse_reflection=True, **options, **FEW)
        return (abs(gains(channel)) ** 2).sum(axis=-1)

    scene = street()
    for material in scene.radio_materials.values():
        material.scattering_coefficient = 0.5
    positions, orientations = cylinder(2, 2, 0.1)
    scene.tx_array = rm.ElementArray(positions, orientations, "dipole")
    with pytest.warns(rm.AccuracyWarning, match="slanted or circular"):
        powers(scene)
    orientations[:, 1:] = 0
    scene.tx_array = rm.ElementArray(positions, orientations, "tr38901")
    truth = by_devices(scene, "tx", positions, orientations, [named("tr38901")] * 4, powers)
    ratio = powers(scene).sum(axis=1) / truth.sum(axis=1)
    assert abs(10 * np.log10(ratio)).max() < 0.5


def test_traces_surveys_and_own_arrays_take_it(tmp_path):
    scene = street()
    array = rm.ElementArray(*cylinder(), "tr38901")
    own = {"arrays": {next(iter(scene.transmitters)): array}}
    h = ours(**own)(scene)
    assert h.shape[3] == array.num_ant == 12
    scene.tx_array = array
    [receiver] = scene.receivers.values()
    pose = np.ravel(receiver.position), np.ravel(receiver.orientation)
    assert relative_error(response(rm.survey(scene, **FEW).channel(scene, *pose), TONES), h) < 1e-6
    assert relative_error(response(rm.NearFieldSolver()(scene, **FEW), mi.Float(TONES)), h) < 1e-6
    assert rm.trace(scene, "replay", **FEW).check(scene, 3).nmse < 1e-6

    rm.trace(scene, **FEW).save(tmp_path / "trace")
    trace = rm.load(tmp_path / "trace")
    assert relative_error(response(trace.channel(scene), TONES), h) < 1e-2
    with pytest.raises(ValueError, match="pattern, and so the scene"):
        trace.channel()


def test_a_surface_takes_it():
    def by_surface(scene):
        ris = rm.RIS([0, 8, 5], [-np.pi / 2, 0, 0], num_rows=4, num_cols=4)
        return rm.cascade(scene, ris, max_depth=0, **FEW).cfr(
            TONES, np.ones((4, 4)), out_type="numpy"
        )

    scene = street()
    positions, orientations = cylinder(2, 1)
    patterns = [tabulated(0), tabulated(1)]
    scene.tx_array = rm.ElementArray(positions, orientations, patterns)
    truth = by_devices(scene, "tx", positions, orientations, patterns, by_surface)
    assert relative_error(by_surface(scene), truth) < 1e-6


def test_the_gradient_by_the_devices_orientation():
    scene = street()
    scene.tx_array = rm.ElementArray(*cylinder(3, 1), ["tr38901", "dipole", tabulated(0, 181)])
    [device] = scene.transmitters.values()

    def power(yaw):
        device.orientation = mi.Point3f(yaw, 0.2, -0.3)
        real, imaginary = rm.NearFieldSolver()(scene, max_depth=1, **FEW).a
        return dr.sum(real.array**2 + imaginary.array**2) * 1e8

    slope = (power(0.405)[0] - power(0.395)[0]) / 0.01
    yaw = mi.Float(0.4)
    dr.enable_grad(yaw)
    dr.backward(power(yaw))
    assert dr.grad(yaw)[0] == pytest.approx(slope, rel=0.02)


def test_equal_elements_are_an_array_for_sionna_too():
    scene = street()
    planar = scene.tx_array
    h = response(rt.PathSolver()(scene, **FEW), mi.Float(TONES))
    metres = planar.positions(scene.wavelength).numpy().T
    scene.tx_array = rm.ElementArray(metres, polarization="VH")
    assert relative_error(response(rt.PathSolver()(scene, **FEW), mi.Float(TONES)), h) < 1e-9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros((0, 3)),), "positions is empty"),
        (([[0, 0, np.nan]],), "positions"),
        ((np.zeros((2, 3)), np.zeros((3, 3))), "2 positions, but 3 orientations"),
        ((np.zeros((2, 3)), [90, 0, 0]), "in degrees"),
        ((np.zeros((2, 3)), None, ["iso"]), "2 positions, but 1 patterns"),
        ((np.zeros((2, 3)), None, "horn"), "pattern must be one of"),
        ((np.zeros((2, 3)), None, "iso", "X"), "polarization must be one of"),
        ((np.zeros((2, 3)), None, ["iso", tabulated(0)], "VH"), "some have two"),
        ((np.zeros((2, 3)), None, 3), "a name or an AntennaPattern"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rm.ElementArray(*arguments)
