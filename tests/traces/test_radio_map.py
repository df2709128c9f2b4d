"""Radio maps against Sionna's, and against sums in free space."""

import inspect

import mitsuba as mi
import numpy as np
import pytest
import sionna.rt as rt
from matplotlib import pyplot
from support import C, canyon, equip, wall, write_scene

import sionna_rm as rm
from sionna_rm.geometry.meshes import make_mesh

STREET = {"center": [0, 0, 1.5], "orientation": [0, 0, 0], "size": [80, 16], "cell_size": [4, 2]}
FEW = {"samples_per_tx": 50_000}


def compare(scene, **arguments):
    """Our map over Sionna's [dB], where that has any power."""
    theirs = rt.RadioMapSolver()(scene, samples_per_tx=3_000_000, **arguments)
    ours = rm.RadioMapSolver()(scene, **FEW, **arguments)
    assert type(ours) is type(theirs)
    assert ours.path_gain.shape == theirs.path_gain.shape
    is_reached = theirs.path_gain.numpy() > 0
    return 10 * np.log10(ours.path_gain.numpy()[is_reached] / theirs.path_gain.numpy()[is_reached])


def test_it_takes_sionnas_arguments_in_their_order():
    theirs, ours = (inspect.signature(x.RadioMapSolver.__call__).parameters for x in (rt, rm))
    assert list(ours)[: len(theirs)] == list(theirs)
    for name, parameter in theirs.items():
        assert np.array_equal(np.ravel(ours[name].default), np.ravel(parameter.default)), name


def test_single_antennas_agree_with_sionna():
    scene = canyon(size=(1, 1), pattern="tr38901")
    scene.add(rt.Transmitter("second", [30, -3, 12], [2.9, 0.2, 0]))
    scene._rx_array = None
    tilted = STREET | {"orientation": [0.05, 0.01, 0.02]}
    assert np.median(abs(compare(scene, **tilted))) < 0.15


def test_a_small_array_is_steered_as_in_sionna():
    scene = canyon(size=(1, 4), spacing=0.005, polarization="cross")
    weights = np.exp(1j * np.array([0, 0.9, 1.8, 2.7, 0.5, 1.4, 2.3, 3.2]))
    pair = mi.Float(weights.real), mi.Float(weights.imag)
    assert np.median(abs(compare(scene, **STREET, precoding_vec=pair))) < 0.3
    assert np.median(abs(compare(scene, **STREET))) < 0.3


def test_a_measurement_surface():
    x, y = np.meshgrid(np.linspace(-20, 30, 11), np.linspace(-7, 7, 4))
    grid = np.stack([x, y, 2 + np.sin(x / 7) + y / 10], axis=-1)
    a, b, c, d = grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]
    corners = np.float32([np.stack([a, b, c], 2), np.stack([a, c, d], 2)]).reshape(-1, 3, 3)
    scene = canyon(size=(1, 1))
    surface = make_mesh(corners, rt.ITURadioMaterial("unused", "wood", 0.1))
    assert np.median(abs(compare(scene, measurement_surface=surface))) < 0.15


def test_diffuse_power_agrees_with_sionna():
    scene = canyon(size=(1, 1))
    for material in scene.radio_materials.values():
        material.scattering_coefficient = 0.7
    only = {"los": False, "specular_reflection": False, "refraction": False, "max_depth": 1}
    assert np.median(abs(compare(scene, **STREET, **only, diffuse_reflection=True))) < 0.5


@pytest.mark.parametrize("model", ["replay", "rm-rt"])
def test_a_focus_in_the_near_field(model):
    scene = equip(rm.load_scene(frequency=28e9), [0, 0, 0], [1, 0, 0], (1, 64), 0.02)
    elements = np.outer((np.arange(64) - 31.5) * 0.02, [0, 1, 0])
    wavelength = C / 28e9

    def propagate(points):
        distance = np.linalg.norm(points[..., None, :] - elements, axis=-1)
        return wavelength / (4 * np.pi * distance) * np.exp(-2j * np.pi * distance / wavelength)

    weights = np.conj(propagate(np.array([3, 0.2, 0])))
    weights /= np.linalg.norm(weights)
    plane = [3, 0.2, 0], [0, 0, 0], [0.33, 0.105], [0.01, 0.005]
    found = rm.RadioMapSolver(model=model)(scene, *plane, None, weights, 1000)
    expected = abs(propagate(found.cell_centers.numpy().astype(float)) @ weights) ** 2
    np.testing.assert_allclose(found.path_gain.numpy()[0], expected, atol=2e-3 * expected.max())


def test_the_map_has_no_jump_at_a_shadows_boundary(tmp_path):
    screen = write_scene(tmp_path, [wall((0, -30), (0, 0), -30, 30)], "mat-itu_metal")
    scene = equip(rm.load_scene(screen, frequency=28e9), [-10, 0, 0], [1, 0, 0], (1, 1))
    plane = [5, 0, 0], [0, 0, 0], [0.01, 0.04], [0.01, 0.01]
    found = rm.RadioMapSolver(diffraction="full")(scene, *plane, samples_per_tx=2000)
    levels = 10 * np.log10(found.path_gain.numpy().ravel() * (4 * np.pi * 15 * 28e9 / C) ** 2)
    np.testing.assert_allclose(levels, -6, atol=1)
    assert (np.diff(levels) > 0).all()


def test_sionnas_methods_work_on_it():
    scene = canyon(size=(1, 1))
    scene.add(rt.Transmitter("second", [30, -3, 12], power_dbm=30))
    found = rm.RadioMapSolver()(scene, **STREET, **FEW)
    first, second = found.path_gain.numpy() * np.array([10**1.4, 1])[:, None, None]
    noise = scene.thermal_noise_power[0]
    np.testing.assert_allclose(found.sinr.numpy()[0], first / (second + noise), rtol=1e-2)
    positions = found.sample_positions(5)[0].numpy()
    assert (abs(positions) <= [40, 8, 1.5]).all()
    pyplot.close(found.show("sinr"))
    camera = rt.Camera(position=[0, 0, 150], look_at=[0, 0.1, 0])
    view = {"camera": camera, "resolution": (32, 24), "num_samples": 2, "return_bitmap": True}
    assert (np.array(scene.render(**view, radio_map=found)) != np.array(scene.render(**view))).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"precoding_vec": np.ones(3)}, r"shape \[4\] or \[1, 4\]"),
        ({"precoding_vec": [1, 2, 3]}, "pair"),
        ({"precoding_vec": np.full(4, np.nan)}, "precoding_vec"),
        ({"measurement_surface": "floor"}, "Mitsuba Mesh"),
        ({"center": [0, 0, 1]}, "all of them"),
        ({"cell_size": [np.nan, 1]}, "cell_size contains NaN"),
        ({"center": [0, 0, 1], "orientation": [0, 0, 0], "size": [np.inf, 1]}, "size contains"),
        ({"cell_size": [0, 1]}, "positive"),
        ({"samples_per_tx": 0}, "samples_per_tx"),
        ({"samples_per_src": 10}, "Unknown option"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rm.RadioMapSolver()(canyon(), **arguments)


def test_a_map_of_too_many_cells_is_refused():
    with pytest.raises(MemoryError, match="larger cells"):
        rm.RadioMapSolver()(canyon(), cell_size=[1e-4, 1e-4])


def test_the_constructor_refuses_what_a_call_would_override():
    with pytest.raises(TypeError, match="samples_per_tx"):
        rm.RadioMapSolver(samples_per_src=10)
