"""DeepMIMO's scenarios, read without DeepMIMO."""

import numpy as np
import pytest
from scenarios import (
    OUTSIDE,
    STATIONS,
    STREET,
    USERS,
    WALLS_Y,
    copied,
    edit_settings,
    rewrite,
    stored,
)
from scipy.io import savemat
from support import C, equip, list_files, needs_data, python, relative_error

import sionna_rm as rm
from sionna_rm.optics.link import Link

POINT = [0, 0, 0]
FIRST = "_t000_tx000_r001"


@pytest.fixture
def folder(tmp_path):
    return copied(tmp_path)


def assert_same(links, others, tolerance=1e-12):
    assert len(links) == len(others)
    for ours, theirs in zip(links, others, strict=True):
        for name in ("tx", "rx", "gain", "length", "departure", "arrival"):
            value = getattr(theirs, name)
            room = tolerance * np.abs(value).max(initial=0)
            np.testing.assert_allclose(getattr(ours, name), value, rtol=0, atol=room)
        assert [r.interactions for r in ours.routes] == [r.interactions for r in theirs.routes]


def test_the_street_follows_its_image_sources():
    links = rm.read_paths(STREET)
    assert (len(links), links.frequency, links.speed) == (20, 28e9, C)
    np.testing.assert_allclose(links.tx, np.repeat(STATIONS, 10, axis=0))
    np.testing.assert_allclose(links.rx, np.tile(USERS, (2, 1)), atol=1e-5)
    assert links.tx_ids[12].tolist() == [0, 1]
    assert links.rx_ids[12].tolist() == [1, 2]
    assert links.num_paths.tolist() == [8, 8, 8, 0, 8, 8, 8, 8, 8, 8] * 2
    for link in filter(len, links):
        distance = np.linalg.norm(link.rx - link.tx)
        friis = C / 28e9 / (4 * np.pi * distance) * np.exp(-2j * np.pi * 28e9 * distance / C)
        assert link.gain[0] == pytest.approx(friis, rel=1e-2)
        tx, rx = link.tx + np.array([0.3, -0.8, 0.5]), link.rx + np.array([-0.6, 0.4, 0.7])
        left, right = WALLS_Y
        sides = tx[1], 2 * left - tx[1], 2 * right - tx[1]
        images = [(tx[0], y, z) for y in sides for z in (tx[2], -tx[2])]
        images += [(tx[0], tx[1] + 2 * way * (left - right), tx[2]) for way in (1, -1)]
        lengths = rm.fit_routes(link).lengths(rx, tx)[0, 0]
        truth = np.linalg.norm(images - rx, axis=1)
        np.testing.assert_allclose(np.sort(lengths), np.sort(truth), atol=1e-4)


def test_indexing():
    links = rm.read_paths(STREET)
    every = list(links)
    assert isinstance(links[np.int64(4)], rm.Link)
    assert_same([links[-1]], every[-1:])
    assert_same(links[3:17:4][::-1], every[3:17:4][::-1])
    assert_same(links[[12, 0, 12]], [every[12], every[0], every[12]])
    assert_same(links[links.num_paths > 0], [*filter(len, every)])
    assert not links[[]]
    assert repr(links) == "LinkSet(20 links, 18 with paths, 28 GHz)"
    with pytest.raises(IndexError, match="no link 20"):
        links[20]
    with pytest.raises(TypeError, match="integer"):
        links[1.0]


def test_only_the_chosen_devices_are_loaded(folder):
    for file in list_files(folder, f"*{FIRST}*"):
        file.unlink()
    links = rm.read_paths(folder, tx_sets={0: [1]}, rx_sets={1: [7, 3, 0]})
    assert_same(links, rm.read_paths(STREET, tx_sets=0, rx_sets=[1])[[17, 13, 10]])
    assert links.rx_ids[:, 1].tolist() == [7, 3, 0]
    assert len(rm.read_paths(folder, tx_sets={0: 1}, rx_sets={1: slice(0, None, 4)})) == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frequency": 3.5e9}, "traced at 28 GHz, not 3.5 GHz"),
        ({"tx_sets": 1}, r"no set 1 among the tx_sets, \[0\]"),
        ({"rx_sets": {1: [10]}}, "no point 10"),
        ({"rx_sets": {1: [-1]}}, "no point -1"),
        ({"rx_sets": {1: [0.5]}}, "whole number"),
        ({"rx_sets": []}, "rx_sets is empty"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        rm.read_paths(STREET, **arguments)


def test_a_file_has_neither_carrier_nor_sets():
    file = STREET.parent / "ground.csv"
    with pytest.raises(ValueError, match="give the frequency"):
        rm.read_paths(file)
    with pytest.raises(ValueError, match="Only a DeepMIMO folder"):
        rm.read_paths(file, 28e9, rx_sets=0)


def test_the_power_sent():
    loud = rm.read_paths(STREET, 28e9, tx_power_dbm=20)
    np.testing.assert_allclose(loud[0].gain * 10, rm.read_paths(STREET)[0].gain)


def test_a_large_scenario_builds_no_link(folder, monkeypatch):
    for file in list_files(folder, f"*{FIRST}*"):
        if (key := file.stem.removesuffix(FIRST)) != "tx_pos":
            rewrite(folder, key, lambda array, _: np.repeat(array, 2000, axis=0))
    edit_settings(folder, lambda s: s["txrx_sets"]["txrx_set_1"].update(num_points=20_000))
    with monkeypatch.context() as patch:
        patch.setattr(Link, "__post_init__", lambda _: pytest.fail("a Link was built"))
        links = rm.read_paths(folder)
    assert_same(links[1999::2000], rm.read_paths(STREET))


def save_as(folder, suffix):
    for file in list_files(folder, "*_t000_*.npz"):
        [(key, array)] = np.load(file).items()
        if suffix == ".mat":
            savemat(file.with_suffix(suffix), {key: array})
        elif suffix == ".npy":
            np.save(file.with_suffix(suffix), array)
        if suffix != ".npz":
            file.unlink()


@pytest.mark.parametrize("suffix", [".mat", ".npy"])
def test_other_containers(folder, suffix):
    rewrite(folder, "tx_pos", lambda array, _: array[0])
    save_as(folder, suffix)
    assert_same(rm.read_paths(folder), rm.read_paths(STREET))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_transmitter_that_reaches_nobody(folder, suffix):
    for file in list_files(folder, f"*{FIRST}*"):
        if (key := file.stem.removesuffix(FIRST)) not in ("tx_pos", "rx_pos"):
            empty = (10, 0, 0, 3) if key == "inter_pos" else (10, 0)
            np.savez(file, **{key: np.zeros(empty, np.float32)})
    save_as(folder, suffix)
    links = rm.read_paths(folder)
    assert not links.num_paths[:10].any()
    assert_same(links[10:], rm.read_paths(STREET)[10:])
    assert not rm.read_paths(folder, tx_sets={0: 0}).num_paths.any()


def as_traced_by(folder, tracer, sign=-1, index=1.0):
    """The street as a tracer would store it whose phases have exp(sign·j2πfτ)."""

    def phase(array, station):
        lagging = array - 360 * 28e9 * stored(STREET, "delay", station).astype(float)
        return (-sign * lagging + 180) % 360 - 180 if sign else array

    rewrite(folder, "phase", phase)
    rewrite(folder, "delay", lambda array, _: array.astype(float) * index)
    edit_settings(folder, lambda s: s["rt_params"].update(raytracer_name=tracer))


def test_insite_has_its_own_phases_and_speed(folder):
    as_traced_by(folder, "Remcom Wireless Insite", index=1.0003235)
    links = rm.read_paths(folder)
    assert C / links.speed == pytest.approx(1.0003235, abs=1e-7)
    assert_same(links, rm.read_paths(STREET), 1e-6)


@pytest.mark.parametrize("sign", [-1, 0, 1])
def test_direct_paths_show_another_tracers_phases(folder, sign):
    as_traced_by(folder, "MATLAB Ray Tracing", sign)
    assert_same(rm.read_paths(folder), rm.read_paths(STREET), 1e-6)
    with pytest.warns(rm.AccuracyWarning, match="no direct paths that confirm"):
        rm.read_paths(folder, rx_sets={1: [0]})


def test_aodt_has_its_own_angles(folder):
    as_traced_by(folder, "Aerial Omniverse Digital Twin")
    rewrite(folder, "aod_el", lambda array, _: 90 - array)
    rewrite(folder, "aoa_el", lambda array, _: array - 90)
    rewrite(folder, "aoa_az", lambda array, _: array % 360 - 180)
    assert_same(rm.read_paths(folder), rm.read_paths(STREET), 1e-5)


def test_gains_steered_to_an_element_are_warned_of(folder):
    edit_settings(folder, lambda s: s["rt_params"]["raw_params"].update(tx_array_size=4))
    with pytest.warns(rm.AccuracyWarning, match="first elements"):
        rm.read_paths(folder)


def zigzag(folder, code):
    """A scenario of one path that bounces between two walls, or goes straight for a digit 4."""
    points, way = [np.array([0.0, 0, 5])], np.array([1.0, 2, 0])
    for digit in f"{code}4":
        points.append(points[-1] + way)
        way = way * [1, 1 if digit == "4" else -1, 1]
    back = points[-2] - points[-1]
    arrays = {"tx_pos": points[0], "rx_pos": points[-1:], "inter_pos": [[points[1:-1]]]}
    each = {"inter": code, "delay": np.sqrt(5) * (len(points) - 1) / C, "power": -90, "phase": 0}
    each |= {"aod_el": 90, "aoa_el": 90, "aod_az": np.degrees(np.arctan(2))}
    each["aoa_az"] = np.degrees(np.arctan2(back[1], back[0]))
    for key, value in (arrays | {key: [[value]] for key, value in each.items()}).items():
        rewrite(folder, key, lambda *_, value=value: np.float32(value))
    edit_settings(folder, lambda s: s["txrx_sets"]["txrx_set_1"].update(num_points=1))
    return rm.read_paths(folder)[0].routes[0].interactions


@pytest.mark.parametrize("code", [21, 4132, 1234123, 41414141, 441144111, 4444444111, 1111111444])
def test_interaction_codes_up_to_and_beyond_float32(folder, code):
    letters = {"1": "R", "2": "D", "3": "DS", "4": "T"}
    assert zigzag(folder, code) == tuple(letters[digit] for digit in str(code))


@pytest.mark.parametrize("code", [1111111311, 2111111211])
def test_bends_that_may_not_be_reflections_are_warned_of(folder, code):
    with pytest.warns(rm.AccuracyWarning, match="first 7 interactions"):
        zigzag(folder, code)


def one_entry(value):
    def change(array, _):
        array[5, 2] = value
        return array

    return change


@pytest.mark.parametrize(
    ("key", "change", "message"),
    [
        ("aod_el", lambda a, _: 90 - a, "receiver 0: .*contradicts itself"),
        ("aoa_az", lambda a, _: np.radians(a), "arrival of path .* off its route"),
        ("aoa_az", one_entry(33), "receiver 5: .*arrival of path 2"),
        ("delay", lambda a, _: a * 1e6, "delays are in µs"),
        ("delay", lambda a, _: a - a[:, :1], "delay_t000.*must be absolute"),
        ("inter_pos", lambda a, _: a * np.nan, "inter_pos_t000.*lacks vertices"),
        ("inter_pos", lambda a, _: a[:, :, :0], "inter_pos_t000.*lacks vertices"),
        ("inter_pos", lambda a, _: a[:, :, ::-1], "vertices are reversed"),
        ("inter", one_entry(0), "inter_t000.*path 2 of receiver 5 has fewer"),
        ("inter", one_entry(7), "inter_t000.*not all 1 to 4"),
        ("power", one_entry(np.nan), "power_t000.*path 2 of receiver 5 is missing"),
        ("phase", one_entry(np.inf), "phase_t000.*outside"),
        ("phase", lambda a, _: a[:, :3], r"phase_t000.*shape \[10, 3\].*\[10, 8\]"),
        ("rx_pos", lambda a, _: a[:9], r"rx_pos_t000.*shape \[9, 3\]"),
        ("rx_pos", lambda a, _: a * np.nan, "no receiver position"),
        ("power", lambda a, _: a.astype(complex), "no array of real numbers named power"),
        ("power", lambda a, _: a.astype(object), "power_t000.*allow_pickle"),
    ],
)
def test_wrong_arrays_are_named(folder, key, change, message):
    rewrite(folder, key, change)
    with pytest.raises(ValueError, match=message):
        rm.read_paths(folder)


@pytest.mark.parametrize(("key", "message"), [("inter_pos", "no vertices"), ("aoa_el", "")])
def test_a_missing_array_is_named(folder, key, message):
    (folder / f"{key}_t000_tx001_r001.npz").unlink()
    with pytest.raises(FileNotFoundError, match=f"{key} is missing.*{message}.*tx001"):
        rm.read_paths(folder)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".npy"])
def test_a_file_cut_off_anywhere_is_named(folder, suffix):
    save_as(folder, suffix)
    file = folder / f"delay{FIRST}{suffix}"
    whole = file.read_bytes()
    for size in range(0, len(whole), 7):
        file.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=file.name):
            rm.read_paths(folder)


def test_a_damaged_mat_file_does_not_crash_scipy(folder):
    save_as(folder, ".mat")
    file = folder / f"delay{FIRST}.mat"
    data = bytearray(file.read_bytes())
    data[data.index(b"delay") + 8] ^= 16
    file.write_bytes(data)
    with pytest.raises(ValueError, match=f"{file.name}.*damaged"):
        rm.read_paths(folder)


def test_a_flipped_bit_fails_its_checksum(folder):
    file = folder / f"power{FIRST}.npz"
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)
    with pytest.raises(ValueError, match=f"{file.name}.*damaged"):
        rm.read_paths(folder)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s.update(version="5.0.0"), "only version 4"),
        (lambda s: s["rt_params"].pop("frequency"), "rt_params.frequency is missing"),
        (lambda s: s["rt_params"].update(frequency=28), "Frequencies are in Hz"),
        (lambda s: s["rt_params"].update(raw_params={"rx_array_size": 4}), "a receive array"),
        (lambda s: s["txrx_sets"].pop("txrx_set_1"), "a set of receivers"),
        (lambda s: s["txrx_sets"]["txrx_set_1"].update(is_tx="false"), "is_tx must be of type"),
    ],
)
def test_wrong_settings_are_named(folder, change, message):
    edit_settings(folder, change)
    with pytest.raises(ValueError, match=f"params.json: .*{message}"):
        rm.read_paths(folder)


def test_settings_as_editors_save_them(folder):
    file = folder / "params.json"
    text = file.read_text()
    file.write_text(text, "utf-16")
    assert_same(rm.read_paths(folder), rm.read_paths(STREET))
    file.write_text(text.replace("Sionna Ray", " Sionna\xa0Ray"), "utf-8")
    assert_same(rm.read_paths(folder, rx_sets={1: 0}), rm.read_paths(STREET, rx_sets={1: 0}))
    file.write_text(text[:900])
    with pytest.raises(ValueError, match=r"params.json, line \d+.*cut off"):
        rm.read_paths(folder)


def test_folders_that_are_not_one_scenario(folder):
    with pytest.raises(FileNotFoundError, match=r"no params\.json.*Did you mean .*copy"):
        rm.read_paths(folder.parent)
    with pytest.raises(ValueError, match="as its folder"):
        rm.read_paths(folder / "params.json")
    (folder / "params.json").rename(folder / "params.mat")
    with pytest.raises(ValueError, match="DeepMIMO 3 or older"):
        rm.read_paths(folder)


def test_a_dynamic_scenario_is_read_by_snapshot(folder):
    (folder / "params.json").rename(folder.parent / "params.json")
    with pytest.raises(ValueError, match=r"one per snapshot.*copy"):
        rm.read_paths(folder.parent)
    assert_same(rm.read_paths(folder), rm.read_paths(STREET))


def test_reading_needs_neither_deepmimo_nor_sionna():
    code = """
import sys, sionna_rm as rm
rm.fit_routes(rm.read_paths(sys.argv[1])[0])
print({"deepmimo", "sionna", "mitsuba", "drjit"} & set(sys.modules))
"""
    assert python(code, STREET) == "set()\n"


@needs_data
def test_the_canyon_equals_a_fresh_trace_by_sionna():
    from sionna.rt import PathSolver

    links, band = rm.read_paths(OUTSIDE / "canyon_28"), np.linspace(-2e8, 2e8, 9)
    scene = rm.load_scene("simple_street_canyon", frequency=28e9)
    equip(scene, links.tx[0], links.rx, size=(1, 1))
    paths = PathSolver()(scene, max_depth=5, refraction=False, samples_per_src=200_000)
    truth = paths.cfr(band, normalize_delays=False, out_type="numpy")[:, :, 0, :, 0]
    assert relative_error(rm.link_responses(links, POINT, POINT, band), truth) < 1e-5


@needs_data
def test_new_york_keeps_insites_phases_and_speed():
    links = rm.read_paths(OUTSIDE / "newyork_3p5")
    assert len(links) == 3 * (5148 + 3)
    assert C / links.speed == pytest.approx(1.000323, abs=1e-6)
    direct = [link for link in links[links.num_paths > 0] if not link.routes[0].interactions]
    cycles = np.array([np.linalg.norm(link.rx - link.tx) for link in direct]) * 3.5e9 / links.speed
    left = np.angle(np.array([link.gain[0] for link in direct]) * np.exp(2j * np.pi * cycles))
    assert len(left) > 500
    assert np.abs(left).max() < 0.1
