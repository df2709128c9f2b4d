"""Where a dataset's receivers and transmitters are."""

import h5py
import numpy as np
import pytest
from commands import run
from scipy.io import loadmat
from scipy.stats import chisquare
from support import GROUND, C, wall, write_scene

FREE_SPACE = """
scene = "scene.xml"
frequency = "28 GHz"
bandwidth = "100 MHz"
subcarriers = 2
solver = { samples_per_src = 1000, max_depth = 0 }
tx_array = { rows = 1, columns = 2, spacing = "1 m" }
rx_array = { rows = 1, columns = 1 }
"""
TX = "tx = [0, 0, 10]\n"


def house(x, y, half=5, top=8):
    """Walls and a roof, without a floor."""
    corners = [(x + half * i, y + half * j) for i, j in ((-1, -1), (1, -1), (1, 1), (-1, 1))]
    walls = [wall(corners[k - 1], corners[k], 0, top) for k in range(4)]
    return [*walls, [(*corner, top) for corner in corners]]


def dataset(folder, keys, *flags, quads=(GROUND,)):
    write_scene(folder, quads)
    (folder / "study.toml").write_text(FREE_SPACE + keys)
    run("dataset", folder / "study.toml", "--out", folder / "out", *flags)
    # From a copy in memory, so that the next run may replace the file.
    return h5py.File(folder / "out" / "dataset.h5", driver="core", backing_store=False)


@pytest.mark.parametrize("model", ["rm-rt", "rm-dp", "replay"])
def test_each_transmitter_gives_the_waves_of_free_space(tmp_path, model):
    (tmp_path / "users.csv").write_text("x;y;z;vy\n9;3;1,5;2\n20;0;5;0\n-7;11;2;0\n")
    keys = """
    positions = "users.csv"
    receivers_per_job = 2
    transmitters = [{ position = [0, 0, 10] }, { position = [20, 0, 5], orientation = [90, 0, 0] }]
    """
    file = dataset(tmp_path, keys, "--model", model)
    users = np.array([[9, 3, 1.5], [20, 0, 5], [-7, 11, 2]])
    elements = np.array([[[0, -0.5, 10], [0, 0.5, 10]], [[20.5, 0, 5], [19.5, 0, 5]]])
    for index, status in enumerate(([0, 0, 0], [0, 2, 0])):
        group, served = file[f"transmitters/{index}"], np.equal(status, 0)
        assert group["status"][:].tolist() == status
        np.testing.assert_allclose(group["tx_elements"], elements[index], atol=1e-6)
        lengths = np.linalg.norm(users[served, None] - elements[index], axis=2)[:, None, :, None]
        waves = np.exp(-2j * np.pi * (28e9 + np.array([-50e6, 0])) * lengths / C)
        waves *= C / 28e9 / (4 * np.pi * lengths)
        np.testing.assert_allclose(group["h"][:][served], waves, rtol=0.06)
        assert np.isnan(group["h"][:][~served]).all()
    assert file["h"] == file["transmitters/0/h"]
    assert file["rx_velocities"][0].tolist() == [0, 2, 0]


OWN_ARRAYS = """
receivers = [[9, 3, 1.5], [20, 7, 5], [-7, 11, 2]]
receivers_per_job = 2
transmitters = [{ position = [0, 0, 10] }, { position = [20, 0, 5] }]
arrays.tx-1 = { rows = 3, columns = 1, spacing = "50 cm" }
arrays.rx-1 = { rows = 1, columns = 2, spacing = "25 cm" }
"""


@pytest.mark.parametrize("model", ["rm-rt", "replay"])
def test_devices_with_arrays_of_their_own_also_for_matlab(tmp_path, model):
    file = dataset(tmp_path, OWN_ARRAYS, "--model", model, "--mat")
    absent = [np.nan] * 3
    tx = np.array([[[0, -0.5, 10], [0, 0.5, 10], absent], [[20, 0, 5.5], [20, 0, 5], [20, 0, 4.5]]])
    rx = np.array([[[9, 3, 1.5], absent], [[20, 6.875, 5], [20, 7.125, 5]], [[-7, 11, 2], absent]])
    lengths = np.linalg.norm(rx[:, :, None, None] - tx, axis=-1)[..., None]
    waves = C / 28e9 / (4 * np.pi * lengths)
    gains = np.nanmean(waves**2, axis=(1, 3, 4))
    frequencies = 28e9 + np.array([-50e6, 0])
    waves = np.nan_to_num(waves) * np.exp(-2j * np.pi * frequencies * np.nan_to_num(lengths) / C)
    for index in range(2):
        group = file[f"transmitters/{index}"]
        np.testing.assert_allclose(group["h"], waves[:, :, index], rtol=0.06)
        np.testing.assert_allclose(group["path_gain"], gains[:, index], rtol=0.01)
    assert (file["rx_antennas"][:].tolist(), file["tx_antennas"][:].tolist()) == ([1, 2, 1], [2, 3])

    matlab = loadmat(tmp_path / "out" / "dataset.mat")
    np.testing.assert_allclose(matlab["h"], waves[..., None, :], rtol=0.06)
    np.testing.assert_allclose(matlab["rx_elements"], rx, atol=1e-6)
    np.testing.assert_allclose(matlab["tx_elements"], tx, atol=1e-6)
    assert [name.item() for name in matlab["tx_names"].ravel()] == ["tx", "tx-1"]


def test_an_array_for_no_device_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"'rx-3'.*devices are tx, tx-1 and rx, rx-1 to rx-2"):
        dataset(tmp_path, OWN_ARRAYS.replace("rx-1", "rx-3"))


def test_a_track(tmp_path):
    keys = """
    rx_orientation = [10, 0, 0]
    [track]
    waypoints = [[0, 0, 1], [3, 0, 1], [3, 0, 1], [3, -4.5, 1]]
    speed = "7.2 km/h"
    interval = "750 ms"
    heading = true
    """
    file = dataset(tmp_path, TX + keys)
    np.testing.assert_allclose(file["times"], [0, 0.75, 1.5, 2.25, 3, 3.75])
    places = [[0, 0], [1.5, 0], [3, 0], [3, -1.5], [3, -3], [3, -4.5]]
    np.testing.assert_allclose(file["rx_positions"][:, :2], places, atol=1e-12)
    np.testing.assert_allclose(file["rx_velocities"], [[2, 0, 0]] * 2 + [[0, -2, 0]] * 4)
    np.testing.assert_allclose(np.degrees(file["rx_orientations"][:, 0]), [10] * 2 + [-80] * 4)
    unturned = dataset(tmp_path, TX + keys.replace("true", "false"))
    np.testing.assert_allclose(np.degrees(unturned["rx_orientations"][:, 0]), 10)


def test_outdoor_users_are_uniform_where_discs_overlap(tmp_path):
    keys = """
    transmitters = [{ position = [-10, 0, 10] }, { position = [10, 0, 10] }]
    outdoors = { count = 6000, distance = 20, height = 2 }
    """
    points = dataset(tmp_path, keys, quads=[GROUND, *house(20, 0)])["rx_positions"][:]
    np.testing.assert_allclose(points[:, 2], 2, atol=1e-4)
    assert (abs(points[:, :2] - [20, 0]).max(axis=1) > 5).all()
    left, right = (np.hypot(points[:, 0] - x, points[:, 1]) <= 20 for x in (-10, 10))
    lens, disc = 400 * (2 * np.pi / 3 - np.sqrt(3) / 2), 400 * np.pi
    areas = np.array([disc - lens, lens, disc - lens - 100])
    counts = [(left & ~right).sum(), (left & right).sum(), (right & ~left).sum()]
    assert chisquare(counts, 6000 * areas / areas.sum()).pvalue > 0.01


def test_outdoor_users_follow_the_seed_and_the_slope_and_keep_off_roofs(tmp_path):
    slope = [(-60, -60, 0), (0, -60, 6), (0, 60, 6), (-60, 60, 0)]

    def draw(keys, x="[-50, 50]"):
        area = f"outdoors = {{ x = {x}, y = [-9, 9], {keys} }}"
        return dataset(tmp_path, TX + area, quads=[slope, *house(20, 0)])["rx_positions"][:]

    points = draw("count = 200")
    assert points[:, 0].max() < 0
    np.testing.assert_allclose(points[:, 2], 7.5 + points[:, 0] / 10, atol=1e-4)
    np.testing.assert_array_equal(draw("count = 20"), points[:20])
    assert not np.isin(draw("count = 20, seed = 1")[:, 0], points).any()
    with pytest.raises(ValueError, match=r"Only 0 of .* are outdoors"):
        draw("count = 1", x="[70, 80]")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (TX, "give one of receivers, positions"),
        (TX + "receivers = [[1, 1, 1]]\noutdoors = {count = 1, distance = 1}", "not receivers and"),
        (TX + "transmitters = [{ position = [0, 0, 1] }]", "give either tx"),
        ("transmitters = [{ position = [0, 0] }]", "transmitters.0.position: .*three coordinates"),
        (TX + "positions = 'none.csv'", "positions: there is no file"),
        (TX + "outdoors = { count = 1, x = [0, 1] }", "either x and y, or distance"),
        (TX + "track = { waypoints = [[1,1,1], [1,1,1]], speed = 1, interval = 1 }", "same point"),
        (TX + "track = { waypoints = [[1,1,1], [9,1,1]], speed = 1, interval = 1e-9 }", "samples"),
    ],
)
def test_bad_settings_name_the_cause(tmp_path, keys, cause):
    with pytest.raises(ValueError, match=cause):
        dataset(tmp_path, keys)
