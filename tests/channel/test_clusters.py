"""Clusters, statistics and objects against closed forms, and against Sionna's paths."""

import pickle
import warnings

import numpy as np
import pytest
import sionna.rt as rt
from support import FEW, FULL, GROUND, C, canyon, equip, gains, response, wall, write_scene

import sionna_rm as rm
from sionna_rm.geometry.meshes import make_mesh
from sionna_rm.studies.waves.scenes import triangulate_sphere

WAVELENGTH = C / 28e9


def metal(folder, *quads):
    return rm.load_scene(write_scene(folder, quads, "mat-itu_metal"), frequency=28e9)


def solve(scene, model="replay", **options):
    return rm.PathSolver(model)(scene, **FEW | {"self_check": False} | options)


def decibels(ratio):
    return 10 * np.log10(ratio)


@pytest.mark.parametrize("model", ["replay", "rm-rt", "pwa", "exhaustive"])
@pytest.mark.parametrize("distance", [12.0, 55.0])
def test_the_statistics_of_two_rays(tmp_path, model, distance):
    scene = equip(metal(tmp_path, GROUND), [0, 0, 4], [distance, 0, 1], (1, 1), polarization="H")
    found = solve(scene, model).statistics()
    lengths = np.hypot(distance, [3, 5])
    direct, reflected = (WAVELENGTH / (4 * np.pi * lengths)) ** 2
    p, q = np.array([direct, reflected]) / (direct + reflected)

    def circular_spread(gap):
        return np.sqrt(-np.log(p * p + q * q + 2 * p * q * np.cos(gap)))

    down, steeper = np.arctan(np.array([3, 5]) / distance)
    expected = {
        "path_gain": direct + reflected,
        "k_factor": direct / reflected,
        "delay_spread": np.sqrt(p * q) * np.ptp(lengths) / C,
        "zsd": circular_spread(steeper - down),
        "zsa": circular_spread(steeper + down),
    }
    for name, value in expected.items():
        assert getattr(found, name).item() == pytest.approx(value, rel=3e-3, abs=0), name
    assert found.is_los.item()
    assert max(found.asd.item(), found.asa.item()) < 1e-6


def test_the_azimuths_spread_across_the_seam(tmp_path):
    scene = metal(tmp_path, wall((-20, 2), (20, 2)), wall((-20, -2), (20, -2)))
    equip(scene, [0, 0, 0], [10, 0, 0], (1, 1))
    found = solve(scene, max_depth=1, los=False).statistics()
    assert found.asa.item() == pytest.approx(np.sqrt(-2 * np.log(np.cos(np.arctan(0.4)))), rel=1e-4)
    assert found.asd.item() == pytest.approx(found.asa.item(), rel=1e-4)
    assert not found.is_los.item()
    assert found.k_factor.item() == 0


def test_a_survey_against_sionnas_paths():
    users = [[25, -1, 2], [0, 3, 1.5], [-20, 30, 1.5], [0, 0, -9]]
    scene = equip(canyon(), [-30, 2, 9], users, (1, 2), 0.005, polarization="VH")
    paths = rt.PathSolver()(scene, refraction=False, **FEW)
    power = (np.abs(gains(paths)).astype(float) ** 2).mean(axis=(1, 3))[:3, 0]
    share = power / power.sum(axis=1, keepdims=True)
    delays = paths.tau.numpy()[:3, 0].astype(float)
    channel = rm.survey(scene, refraction=False, **FEW).channel(scene, users)
    found = channel.statistics()

    np.testing.assert_allclose(found.path_gain[:3, 0], power.sum(axis=1), rtol=1e-3)
    variance = (share * delays**2).sum(axis=1) - (share * delays).sum(axis=1) ** 2
    np.testing.assert_allclose(found.delay_spread[:3, 0], np.sqrt(variance), rtol=2e-3, atol=1e-12)
    for name, angles in (
        ("asd", "phi_t"),
        ("asa", "phi_r"),
        ("zsd", "theta_t"),
        ("zsa", "theta_r"),
    ):
        mean = abs((share * np.exp(1j * getattr(paths, angles).numpy()[:3, 0])).sum(axis=1))
        spread = np.sqrt(-2 * np.log(mean.clip(max=1)))
        np.testing.assert_allclose(getattr(found, name)[:3, 0], spread, rtol=2e-3, atol=1e-3)
    is_direct = paths.valid.numpy() & (paths.interactions.numpy()[0] == 0)
    np.testing.assert_array_equal(found.is_los, is_direct.any(axis=2))
    assert found.path_gain[3, 0] == 0
    assert np.isnan(found.delay_spread[3, 0])
    clusters = channel.clusters()
    np.testing.assert_allclose(clusters.power.sum(axis=2), found.path_gain, rtol=1e-9)
    assert (np.diff(clusters.power, axis=2) <= 0).all()
    assert (clusters.id[3] == -1).all()


def test_a_channel_without_paths(tmp_path):
    channel = solve(equip(metal(tmp_path, GROUND), [0, 0, 4], [3, 0, -1]), refraction=False)
    assert channel.clusters().tx_power.shape == (1, 1, 0, 4)
    assert channel.clusters().of_paths.shape == (1, 1, 0)
    assert channel.statistics().path_gain.item() == 0
    assert channel.objects.shape[-1] == 0


def test_free_space():
    channel = solve(equip(rm.load_scene(frequency=28e9), [0, 0, 4], [3, 0, -1]))
    assert channel.clusters().id.tolist() == [[[0]]]
    assert channel.statistics().k_factor.item() == np.inf
    assert channel.statistics().delay_spread.item() < 1e-15


def test_a_small_plate_is_one_cluster_with_the_power_of_physical_optics(tmp_path):
    side = 0.1
    scene = metal(tmp_path, wall((0, -side / 2), (0, side / 2), -side / 2, side / 2))
    equip(scene, [20, 0.5, 0.2], [[20, -0.5, -0.2], [20, 0.1, 0], [20, 8, 5]], (1, 1))
    channel = solve(scene, los=False, **FULL)
    clusters = channel.clusters()
    assert clusters.id.shape == (3, 1, 1)
    assert len(np.unique(clusters.id)) == 1
    expected = (side**2 / (4 * np.pi * 20**2)) ** 2
    assert abs(decibels(clusters.power[0].item() / expected)) < 0.5
    assert abs(decibels(channel.statistics().path_gain[0].item() / expected)) < 0.5
    assert decibels((abs(gains(channel))[0] ** 2).sum() / expected) > 20


def test_the_direct_cluster_fades_through_a_shadows_boundary(tmp_path):
    scene = metal(tmp_path, wall((0, -30), (0, 0), -30, 30))
    equip(scene, [-10, 0, 0], [5, 0.003, 0], (1, 1), 0.02, rx_size=(1, 41))
    channel = solve(scene, **FULL)
    clusters = channel.clusters()
    assert clusters.id[0, 0, 0] == 0
    seen = clusters.rx_power[0, 0, 0]
    np.testing.assert_allclose(seen, abs(response(channel)).ravel() ** 2, rtol=0.02)
    # A knife edge takes 6 dB on its shadow's boundary.
    assert decibels(seen[20] * (4 * np.pi * 15 / WAVELENGTH) ** 2) == pytest.approx(-6, abs=0.3)


def test_visibility_regions(tmp_path):
    scene = metal(tmp_path, wall((-3, 2), (0.05, 2)))
    equip(scene, [-4, 0, 0], [4, 0, 0], (1, 1), 0.2, rx_size=(1, 4))
    scene.get(*scene.receivers).orientation = [-np.pi / 2, 0, 0]
    channel = solve(scene)
    clusters = channel.clusters()
    x = channel.rx_positions[0, :, 0]
    has_reflection = (x - 4) / 2 < 0.05 - 1e-3
    expected = (WAVELENGTH / (4 * np.pi * np.hypot(x + 4, 4))) ** 2 * has_reflection
    assert 0 < has_reflection.sum() < 4
    np.testing.assert_allclose(clusters.rx_power[0, 0, 1], expected, rtol=3e-3)
    assert clusters.tx_power[0, 0, 1, 0] == pytest.approx(expected.mean(), rel=3e-3, abs=0)
    assert clusters.delay[0, 0, 1] == pytest.approx(np.hypot(8, 4) / C, rel=1e-6, abs=0)
    angles = [getattr(clusters, x)[0, 0, 1] for x in ("theta_t", "phi_t", "theta_r", "phi_r")]
    turn = np.arctan(0.5)
    np.testing.assert_allclose(angles, [np.pi / 2, turn, np.pi / 2, np.pi - turn], atol=1e-5)
    assert clusters.of_paths.tolist() == [[[0, 1]]]


@pytest.mark.parametrize("diffraction", [True, "full"])
def test_each_rim_of_a_screen_keeps_its_name(tmp_path, diffraction):
    scene = metal(tmp_path, wall((0, -2), (0, 2), -3, 3))
    equip(scene, [-6, 0.2, 0.3], [[4, 0.5, 0.4], [5, -0.6, -0.7]], (1, 1))
    options = {"diffraction": diffraction, "edge_diffraction": True, "refraction": False}
    clusters = solve(scene, **options).clusters()

    def by_rim(user):
        theta, phi = clusters.theta_t[user, 0, :4], clusters.phi_t[user, 0, :4]
        rim = np.round(np.arctan2(np.cos(theta), np.sin(phi)) / (np.pi / 2)) % 4
        return dict(zip(rim, clusters.id[user, 0, :4], strict=True))

    assert len(set(by_rim(0).values())) == 4
    assert by_rim(0) == by_rim(1)


def test_names_last_between_settings_and_loads():
    def strongest(**options):
        return solve(canyon(spacing=0.01), max_depth=1, **options).clusters().id[0, 0, :2].tolist()

    assert strongest() == strongest(diffraction=True) == strongest(diffraction="full")


def test_a_moving_body_keeps_its_name():
    scene = canyon(size=(1, 1))
    mesh = make_mesh(np.float32(0.3 * triangulate_sphere(400)))
    ball = rt.SceneObject(
        mi_mesh=mesh, name="ball", radio_material=rt.ITURadioMaterial("m", "metal", 1)
    )
    scene.edit(add=ball)
    names = []
    for place in ([22, 1, 2], [21, -3, 3]):
        ball.position = place
        with warnings.catch_warnings(action="ignore", category=rm.AccuracyWarning):
            channel = solve(scene, **FULL | {"max_depth": 1})
        objects = channel.objects.numpy()[:, 0, 0, 0, 0]
        is_echo = (objects[0] == ball.object_id) & (objects[1] == rt.INVALID_SHAPE)
        clusters = channel.clusters()
        names += np.unique(clusters.id[0, 0, clusters.of_paths[0, 0, is_echo]]).tolist()
    assert len(names) == 2
    assert names[0] == names[1] != 0


def test_diffuse_paths_add_as_powers():
    scene = canyon(size=(1, 1))
    for material in scene.radio_materials.values():
        material.scattering_coefficient = 0.5
    channel = solve(scene, diffuse_reflection=True, max_depth=1)
    clusters = channel.clusters()
    assert clusters.id.size < 40 < channel.shape[4]
    assert clusters.power.sum() == pytest.approx((abs(gains(channel)) ** 2).sum(), rel=1e-4, abs=0)


def test_arrays_of_different_sizes_average_over_their_own_antennas():
    scene = equip(rm.load_scene(frequency=28e9), [0, 0, 0], [[9, 0, 0], [0, 9, 0]], spacing=0.01)
    single = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    channel = solve(scene, arrays={next(iter(scene.receivers)): single})
    free_space = (WAVELENGTH / (4 * np.pi * 9)) ** 2
    np.testing.assert_allclose(channel.statistics().path_gain, free_space, rtol=1e-3)
    np.testing.assert_allclose(channel.clusters().tx_power, free_space, rtol=1e-2)
    assert (channel.clusters().rx_power[:, 0, 0] > 0).sum(axis=1).tolist() == [1, 4]


@pytest.mark.parametrize("model", ["replay", "rm-rt"])
def test_objects_are_sionnas(model):
    def list_met(paths):
        valid = paths.valid.numpy().ravel()
        return sorted(paths.objects.numpy().reshape(3, -1).T[valid].tolist())

    scene = canyon(size=(1, 1))
    theirs = rt.PathSolver()(scene, synthetic_array=False, **FEW)
    assert list_met(solve(scene, model)) == list_met(theirs)


def test_what_needs_the_scene_says_so():
    scene = canyon(spacing=0.01)
    channel = solve(scene, "rm-rt")
    for other in (pickle.loads(pickle.dumps(channel)), rm.trace(scene, **FEW).channel()):
        np.testing.assert_allclose(other.statistics().asa, channel.statistics().asa, rtol=1e-4)
        with pytest.raises(ValueError, match="needs the scene"):
            other.clusters()
        with pytest.raises(ValueError, match="needs the scene"):
            _ = other.objects
