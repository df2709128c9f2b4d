"""Lengths at elements a metre apart, against float64 closed forms."""

from itertools import product

import numpy as np
import pytest
from support import FEW, C, equip, relative_error, response, wall, write_scene

import sionna_rm as rm
from sionna_rm.geometry.meshes import DrawnMeshes

MODELS = ["rm-rt", "rm-dp", "replay", "exhaustive"]


def solve(scene, model, **options):
    quiet = {"progress": False} if model == "exhaustive" else {"self_check": False}
    channel = rm.PathSolver(model)(scene, **(FEW | options | quiet))
    return channel, channel.rx_positions[0][:, None], channel.tx_positions[0][None]


def assert_lengths(channel, expected):
    expected = np.sort(np.stack(expected, axis=-1))
    # Under replay, a slot is empty where its route gives way to another.
    empty, found = np.split(np.sort(channel.lengths[0, :, 0]), [-expected.shape[-1]], axis=-1)
    assert (empty == -1).all()
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


def distance(a, b):
    return np.linalg.norm(a - b, axis=-1)


@pytest.mark.parametrize("model", MODELS)
def test_reflector(model):
    scene = equip(rm.load_scene("simple_reflector", frequency=140e9), [-1, 0, 2], [1, 0, 2], (2, 1))
    channel, rx, tx = solve(scene, model)
    height = float(DrawnMeshes.from_scene(scene).all_corners[0, 0, 2])
    image = tx * [1, 1, -1] + [0, 0, 2 * height]
    assert_lengths(channel, [distance(rx, tx), distance(rx, image)])


@pytest.mark.parametrize("model", MODELS)
def test_wedge(model):
    scene = equip(rm.load_scene("simple_wedge", frequency=140e9), [9, 3, -2], [-3, -11, 3])
    channel, rx, tx = solve(scene, model, diffraction=True, refraction=False)
    corners = DrawnMeshes.from_scene(scene).all_corners.reshape(-1, 3).astype(float)
    edge = corners[np.hypot(*corners.T[:2]).argmin(), :2]
    around = distance(rx[..., :2], edge) + distance(tx[..., :2], edge)
    assert_lengths(channel, [np.hypot(around, rx[..., 2] - tx[..., 2])])


@pytest.mark.parametrize("model", ["rm-rt", "replay", "exhaustive"])
def test_box_to_third_order(model):
    scene = equip(rm.load_scene("box", frequency=140e9), [-2.9, 1.1, 1.8], [2.3, -0.7, 3.1])
    channel, rx, tx = solve(scene, model, refraction=False, samples_per_src=300_000)
    corners = DrawnMeshes.from_scene(scene).all_corners.reshape(-1, 3).astype(float)
    low, size = corners.min(axis=0), np.ptp(corners, axis=0)
    cells = np.array([cell for cell in product(range(-3, 4), repeat=3) if np.abs(cell).sum() <= 3])
    images = [low + cell * size + np.where(cell % 2, low + size - tx, tx - low) for cell in cells]
    assert_lengths(channel, [distance(rx, image) for image in images])


@pytest.mark.parametrize("model", MODELS)
def test_an_edge_between_two_reflections(model, tmp_path):
    wedge = [wall((0, 0), (15, 0)), wall((0, -15), (0, 0))]
    mirrors = [wall((1, 8), (14, 8)), wall((-6, -14), (-6, -1))]
    scene = rm.load_scene(write_scene(tmp_path, wedge + mirrors), frequency=140e9)
    equip(scene, [10, 3, 1], [-2, -9, 4])
    channel, rx, tx = solve(
        scene, model, diffraction=True, refraction=False, samples_per_src=300_000
    )
    image_tx, image_rx = tx * [1, -1, 1] + [0, 16, 0], rx * [-1, 1, 1] - [12, 0, 0]
    around = distance(image_rx[..., :2], 0) + distance(image_tx[..., :2], 0)
    expected = np.hypot(around, rx[..., 2] - tx[..., 2])
    assert np.abs(channel.lengths[0, :, 0] - expected[..., None]).min(axis=-1).max() < 1e-8


@pytest.mark.parametrize("model", MODELS)
def test_refraction_goes_straight_through(model, tmp_path):
    scene = rm.load_scene(write_scene(tmp_path, [wall((0, -20), (0, 20))]), frequency=28e9)
    channel, rx, tx = solve(equip(scene, [-5, 1, 0], [6, -2, 1]), model)
    assert_lengths(channel, [distance(rx, tx)])


@pytest.mark.parametrize("model", ["rm-rt", "rm-dp", "replay"])
def test_diffuse_vertices_stay_put(model):
    scene = equip(rm.load_scene("simple_reflector", frequency=28e9), [-1, 0, 2], [1, 0, 2], (2, 1))
    scene.get("reflector-mat").scattering_coefficient = 0.5
    trace = rm.trace(scene, model, diffuse_reflection=True, **FEW)
    channel = trace.channel(scene)
    rx, tx = channel.rx_positions[0][:, None], channel.tx_positions[0][None]
    vertices = [route.vertices[0] for route in trace.link().routes if route.interactions == ("DS",)]
    assert len(vertices) > 20
    diffuse = [distance(rx, vertex) + distance(tx, vertex) for vertex in vertices]
    assert_lengths(channel, [distance(rx, tx), distance(rx, tx * [1, 1, -1]), *diffuse])


def test_rayleigh_spacing_has_full_rank():
    spacing = np.sqrt(C / 140e9 * 100 / 4)
    scene = equip(rm.load_scene(frequency=140e9), [0, 0, 0], [100, 0, 0], (4, 4), spacing)
    values = {
        model: np.linalg.svdvals(response(rm.PathSolver(model)(scene))[0, :, 0, :, 0, 0])
        for model in ("rm-rt", "pwa", "constant")
    }
    assert values["rm-rt"][-1] > 0.99 * values["rm-rt"][0]
    assert values["pwa"][1] < 1e-5 * values["pwa"][0]
    assert values["constant"][1] < 1e-5 * values["constant"][0]


@pytest.mark.parametrize("model", ["rm-rt", "replay"])
def test_a_100_m_aperture_at_500_m(model):
    scene = equip(rm.load_scene(frequency=10e9), [0, 0, 0], [500, 0, 0], (1, 201), 0.5, (1, 1))
    channel, rx, tx = solve(scene, model)
    length = distance(rx, tx)
    friis = C / 10e9 / (4 * np.pi * length) * np.exp(-2j * np.pi * 10e9 * length / C)
    assert relative_error(response(channel)[0, :, 0, :, 0, 0], friis) < 1e-9


def test_beam_squint_at_ten_percent_bandwidth():
    half_wave, angle = C / 28e9 / 2, np.radians(40)
    far = 2000 * np.array([np.cos(angle), np.sin(angle), 0])
    scene = equip(rm.load_scene(frequency=28e9), [0, 0, 0], far, (1, 128), half_wave, (1, 1))
    offsets, sines = np.array([-1.4e9, 0, 1.4e9]), np.linspace(0.55, 0.75, 2001)
    beams = np.exp(-1j * np.pi * np.outer(sines, np.arange(128)))
    for model, scale in (("rm-rt", 1 + offsets / 28e9), ("pwa", np.ones(3))):
        h = response(rm.PathSolver(model)(scene), offsets)[0, 0, 0, :, 0]
        np.testing.assert_allclose(
            sines[np.abs(beams @ h).argmax(0)], np.sin(angle) * scale, atol=2e-4
        )
