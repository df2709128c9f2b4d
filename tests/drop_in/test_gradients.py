"""Dr.Jit's gradients, against Sionna's and against finite differences."""

import gc

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import sionna.rt as rt
from support import equip, python, write_scene

import sionna_rm as rm

RAYS = {"samples_per_src": 4000}


class Tilted(rt.AntennaPattern):
    def __init__(self, slope):
        self.patterns = [
            lambda theta, phi: (mi.Complex2f(1 + slope * theta, slope * phi), mi.Complex2f(0.1, 0))
        ]


def material(scene):
    return scene.get("stuff")


def vector(x, direction, start):
    return mi.Point3f(start) + x * mi.Vector3f(direction)


def move_wall(scene, speed):
    scene.get("wall").velocity = [0, 0, 0]  # Sionna drops the gradient of the first that is set.
    scene.get("wall").velocity = mi.Vector3f(speed, 0, 0)


# How to set a parameter, its value, the step of its difference quotient, and solver options.
PARAMETERS = {
    "permittivity": (lambda s, x: setattr(material(s), "relative_permittivity", x), 4.0, 0.02, {}),
    "conductivity": (lambda s, x: setattr(material(s), "conductivity", x), 0.3, 0.005, {}),
    "edge": (
        lambda s, x: setattr(material(s), "relative_permittivity", x),
        4.0,
        0.02,
        {
            "diffraction": True,
            "edge_diffraction": True,
            "specular_reflection": False,
            "max_depth": 1,
        },
    ),
    "scattering": (
        lambda s, x: setattr(material(s), "scattering_pattern", rt.BackscatteringPattern(2, 3, x)),
        0.6,
        0.02,
        {
            "diffuse_reflection": True,
            "specular_reflection": False,
            "los": False,
            "max_depth": 1,
            "samples_per_src": 300,
        },
    ),
    "pattern": (lambda s, x: setattr(s.tx_array, "antenna_pattern", Tilted(x)), 0.3, 0.01, {}),
    "position": (
        lambda s, x: setattr(s.get("rx"), "position", vector(x, [1, 2, 1], [-2, -1, 1.5])),
        0.0,
        3e-4,
        {},
    ),
    "orientation": (
        lambda s, x: setattr(s.get("tx"), "orientation", vector(x, [1, 1, 1], [0, 0, 0])),
        0.3,
        3e-3,
        {},
    ),
    "velocity": (
        lambda s, x: setattr(s.get("tx"), "velocity", vector(x, [1, 1, 2], [0, 0, 0])),
        5.0,
        0.05,
        {},
    ),
    "object's velocity": (move_wall, 5.0, 0.05, {}),
}
BAND = {"sampling_frequency": 300.0, "num_time_steps": 2}
OUTPUTS = {
    "a": lambda paths: paths.a,
    "cir": lambda paths: paths.cir(**BAND)[0],
    "cfr": lambda paths: paths.cfr([0, 3e7], **BAND, normalize_delays=False),
    "taps": lambda paths: paths.taps(1e8, -1, 4, **BAND, normalize=True),
}


def losses(solver, name, value, synthetic, spacing=0.2, los=True):
    """One number for each output that depends on its phases, and not on the order of paths."""
    change, _, _, options = PARAMETERS[name]
    scene = rm.load_scene("floor_wall", frequency=1e9, merge_shapes=False)
    stuff = rt.RadioMaterial("stuff", 0.1, 4.0, 0.3, 0.4 * ("diffuse_reflection" in options))
    for thing in scene.objects.values():
        thing.radio_material = stuff
    equip(scene, [-1, 0.3, 1], [-2, -1, 1.5], (1, 2), spacing, (1, 1), pattern="dipole")
    scene.get("rx").velocity = [2, 0, 1]
    change(scene, value)
    solver.loop_mode = "evaluated"
    paths = solver(
        scene, **{"max_depth": 2, "los": los, "synthetic_array": synthetic, **RAYS, **options}
    )
    found = []
    for output in OUTPUTS.values():
        real, imaginary = output(paths)
        weight = np.cos(np.arange(2))[:, None]
        weight = mi.TensorXf(weight.reshape(1, 1, 1, 2, *[1] * (real.ndim - 4)))
        found.append(dr.sum(weight * (real + 0.5 * imaginary), axis=None).array)
    return found, scene


def gradients(solver, name, synthetic, **more):
    x = mi.Float(PARAMETERS[name][1])
    dr.enable_grad(x)
    found = []
    # The backward pass calls the materials, so their scene has to stay alive.
    results, _scene = losses(solver, name, x, synthetic, **more)
    for loss in results:
        dr.clear_grad(x)
        if dr.grad_enabled(loss):
            dr.backward(loss, flags=dr.ADFlag.ClearVertices)
        found.append(dr.grad(x)[0])
    return np.array(found)


@pytest.mark.parametrize("name", PARAMETERS)
def test_gradients_are_those_of_the_results(name):
    _, value, step, _ = PARAMETERS[name]
    synthetic = name in ("permittivity", "position", "velocity", "pattern")
    # Transmit elements share a diffuse path's angles, so the arrays have to be small to be exact.
    spacing = 1e-3 if name == "scattering" else 0.2
    ours = gradients(rm.NearFieldSolver(), name, synthetic, spacing=spacing)
    below, above = (
        np.ravel(losses(rm.NearFieldSolver(), name, mi.Float(value + shift), synthetic, spacing)[0])
        for shift in (-step, step)
    )
    assert np.count_nonzero(ours) >= 3
    np.testing.assert_allclose(ours, (above - below) / (2 * step), rtol=0.02, atol=1e-7)


@pytest.mark.parametrize("name", ["conductivity", "position", "orientation", "velocity"])
def test_gradients_are_sionnas(name):
    # Sionna holds the direct path's direction fixed in its Doppler shift, and we do not.
    ours, theirs = (
        gradients(solver, name, False, los=name != "position")
        for solver in (rm.NearFieldSolver(), rt.PathSolver(deterministic=True))
    )
    assert np.count_nonzero(theirs) >= 3
    np.testing.assert_allclose(ours, theirs, rtol=2e-3, atol=1e-8)


@pytest.mark.parametrize("synthetic", [True, False])
def test_gradients_of_the_geometric_members(synthetic):
    names = ("tau", "doppler", "theta_t", "phi_t", "theta_r", "phi_r", "vertices", "_k_tx", "_k_rx")
    scene = equip(rm.load_scene("floor_wall"), [-1, 0.3, 1], [-2, -1, 1.5], (1, 2), 0.2)
    scene.get("rx").velocity = [3, 1, 2]

    def sums(x):
        scene.get("rx").position = vector(x, [1, 2, 1], [-2, -1, 1.5])
        paths = rm.NearFieldSolver()(scene, max_depth=2, synthetic_array=synthetic, **RAYS)
        return [dr.sum(getattr(paths, name), axis=None).array for name in names]

    below, above = (np.ravel(sums(shift)) for shift in (-0.005, 0.005))
    x = mi.Float(0)
    dr.enable_grad(x)
    for name, total, expected in zip(names, sums(x), (above - below) / 0.01, strict=True):
        dr.clear_grad(x)
        dr.backward(total, flags=dr.ADFlag.ClearVertices)
        assert dr.grad(x)[0] == pytest.approx(expected, rel=0.01), name


def test_the_gradient_by_an_objects_pose_is_sionnas():
    def gradient(solver):
        scene = equip(
            rm.load_scene("simple_reflector", merge_shapes=False), [-1, 0.1, 1], [1.1, 0, 1], (1, 1)
        )
        height = mi.Float(0.1)
        dr.enable_grad(height)
        scene.get("reflector").position = mi.Point3f(0, 0, height)
        solver.loop_mode = "evaluated"
        dr.backward(dr.sum(solver(scene, max_depth=1, **RAYS).cfr([0.0])[0], axis=None))
        return dr.grad(height)[0]

    assert gradient(rm.NearFieldSolver()) == pytest.approx(gradient(rt.PathSolver()), rel=1e-3)


def test_the_backward_gradient_by_a_plates_angle_includes_its_rims(tmp_path):
    plate = [(0, -0.4, -0.3), (0, 0.4, -0.3), (0, 0.4, 0.3), (0, -0.4, 0.3)]
    file = write_scene(tmp_path, [plate], "mat-itu_metal")
    scene = equip(rm.load_scene(file, merge_shapes=False), [3, -2, 0.05], [4, 2, -0.1], (1, 2), 0.2)
    [reflector] = scene.objects.values()

    def power(yaw, **edges):
        reflector.orientation = mi.Point3f(yaw, 0, 0)
        paths = rm.NearFieldSolver()(scene, max_depth=1, los=False, **edges, **RAYS)
        real, imaginary = paths.cfr([0.0], normalize_delays=False)
        return dr.sum(real * real + imaginary * imaginary, axis=None).array * 1e8

    def slope(**edges):
        return (power(-0.049, **edges)[0] - power(-0.051, **edges)[0]) / 2e-3

    rims = {"diffraction": True, "edge_diffraction": True}
    expected = slope(**rims)
    assert abs(slope() - expected) > 0.5 * abs(expected)
    yaw = mi.Float(-0.05)
    dr.enable_grad(yaw)
    dr.backward(power(yaw, **rims))
    assert dr.grad(yaw)[0] == pytest.approx(expected, rel=0.01)


def reflection(solver, permittivity):
    scene = rm.load_scene("simple_reflector", frequency=1e9, merge_shapes=False)
    scene.get("reflector").radio_material = rt.RadioMaterial("stuff", 0.1, permittivity, 0.3)
    equip(scene, [-1, 0.1, 1], [1, 0, 1], (1, 1))
    solver.loop_mode = "evaluated"
    return solver(scene, los=False, **RAYS), scene


@pytest.mark.parametrize("member", [lambda paths: paths.a[0], lambda paths: paths.tau])
def test_a_gradient_enabled_on_the_paths_themselves_flows(member):
    def gradient(solver):
        paths, _scene = reflection(solver, 4.0)
        dr.enable_grad(member(paths))
        dr.backward(dr.sum(paths.cfr([0, 1e7], normalize_delays=False)[0], axis=None))
        return dr.grad(member(paths)).numpy()

    theirs = gradient(rt.PathSolver())
    assert theirs.all()
    np.testing.assert_allclose(gradient(rm.NearFieldSolver()), theirs, rtol=1e-3)


@pytest.mark.parametrize("look", [lambda paths: paths.a, lambda paths: paths.cir()])
def test_gradients_outlast_a_suspended_look_and_the_scenes_name(look):
    ours, theirs = mi.Float(4), mi.Float(4)
    dr.enable_grad(ours, theirs)
    paths = reflection(rm.NearFieldSolver(), ours)[0]
    with dr.suspend_grad():
        look(paths)
    gc.collect()
    dr.backward(dr.sum(paths.a[0], axis=None))
    assert "edited" not in repr(paths)
    paths, _scene = reflection(rt.PathSolver(), theirs)
    dr.backward(dr.sum(paths.a[0], axis=None))
    assert dr.grad(theirs)[0] != 0
    assert dr.grad(ours)[0] == pytest.approx(dr.grad(theirs)[0], rel=1e-3)


@pytest.mark.parametrize(
    "call",
    [
        lambda scene: rm.PathSolver()(scene, **RAYS),
        lambda scene: rm.trace(scene, "replay", **RAYS),
        lambda scene: rm.survey(scene, **RAYS),
        lambda scene: rm.NearFieldSolver(model="pwa")(scene, **RAYS),
    ],
)
def test_a_gradient_that_cannot_flow_is_named(call):
    scene = equip(rm.load_scene("simple_reflector"), [-1, 0, 1], [1, 0, 1], (1, 1))
    slope = mi.Float(0.3)
    dr.enable_grad(slope)
    scene.tx_array.antenna_pattern = Tilted(slope)
    with pytest.warns(
        rm.AccuracyWarning, match=r"scene\.tx_array, but cannot flow.*NearFieldSolver"
    ):
        call(scene)
    with dr.suspend_grad():
        call(scene)


@pytest.mark.slow
def test_python_exits_cleanly_after_any_solver_has_met_a_gradient():
    code = """
import warnings, sionna_rm as rm, sionna.rt as rt, drjit as dr, mitsuba as mi
warnings.simplefilter("ignore")
scene = rm.load_scene("simple_reflector")
array = rt.PlanarArray(num_rows=1, num_cols=2, pattern="iso", polarization="V")
scene.tx_array = scene.rx_array = array
scene.add([rt.Transmitter("tx", [-1, 0, 1]), rt.Receiver("rx", [1, 0, 1])])
thickness = mi.Float(0.1)
dr.enable_grad(thickness)
scene.get("reflector-mat").thickness = thickness
scene.get("tx").position = mi.Point3f(-1, 0, 10 * thickness)
for model in ("rm-rt", "replay", "exhaustive"):
    rm.PathSolver(model)(scene, samples_per_src=1000).cfr([0.0])
dr.backward(dr.sum(rm.NearFieldSolver()(scene, samples_per_src=1000).a[0], axis=None))
print(dr.grad(thickness)[0] != 0)
"""
    assert python(code) == "True\n"
