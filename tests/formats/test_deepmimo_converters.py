"""What DeepMIMO's converters store wrongly or leave out, on paths worked out by hand."""

import json

import numpy as np
import pytest
from scenarios import edit_settings
from support import C, list_files

import sionna_rm as rm

STATIONS = np.array([[-4.0, 0, 3], [6, 5, 7], [6, 9, 2]])
USER = np.array([4.0, 0, 3])
# Each path's interactions and vertices, with zeros in every coordinate and at the origin.
ROUTES = [
    ((), []),
    (("R",), [[0, 0, 0]]),
    (("R",), [[0, 6, 3]]),
    (("R", "R"), [[0, -5, 1], [2, -2, 0]]),
    (("R", "DS"), [[-1, 7, 4], [3, 2, 0]]),
    (("D",), [[1, 0, 9]]),
]
DEEPMIMOS_CODES = [0, 1, 1, 11, 13, 2]


def write_pair(folder, name, tx, receivers, routes, codes):
    """The files `name`, with the same `routes` to every receiver that is not on a station."""
    shape = len(receivers), len(routes)
    keys = "delay", "power", "phase", "inter", "aod_az", "aod_el", "aoa_az", "aoa_el"
    arrays = {key: np.full(shape, np.nan) for key in keys}
    arrays |= {"inter_pos": np.full((*shape, 2, 3), np.nan), "tx_pos": tx, "rx_pos": receivers}
    for row, slot in np.ndindex(shape):
        rx, vertices = receivers[row], np.reshape(routes[slot][1], (-1, 3))
        listed_station = name.endswith("r001") and (rx == STATIONS).all(axis=1).any()
        if listed_station or (rx == tx).all():
            continue
        legs = np.diff([tx, *vertices, rx], axis=0)
        path = {"delay": np.linalg.norm(legs, axis=1).sum() / C, "inter": codes[slot]}
        path |= {"power": -80, "phase": 0}
        for end, (x, y, z) in (("aod", legs[0]), ("aoa", -legs[-1])):
            path[f"{end}_az"] = np.degrees(np.arctan2(y, x))
            path[f"{end}_el"] = np.degrees(np.arctan2(np.hypot(x, y), z))
        for key, value in path.items():
            arrays[key][row, slot] = value
        arrays["inter_pos"][row, slot, : len(vertices)] = vertices
    for key, array in arrays.items():
        np.savez(folder / f"{key}_{name}.npz", **{key: np.float32(array)})


def write_settings(folder, version, sionna, stations=1, stations_receive=False):
    users = 1 + stations * stations_receive
    sets = [
        {"id": 0, "is_tx": True, "is_rx": stations_receive, "num_points": stations},
        {"id": 1, "is_tx": False, "is_rx": True, "num_points": users},
    ]
    tracer = {"raytracer_name": "Sionna Ray Tracing", "raytracer_version": sionna}
    content = {
        "version": version,
        "rt_params": tracer | {"frequency": 3.5e9, "max_diffractions": 0, "max_scattering": 0},
        "txrx_sets": {f"txrx_set_{entry['id']}": entry for entry in sets},
    }
    (folder / "params.json").write_text(json.dumps(content))


def one_link(folder, version, sionna, codes, change=lambda vertices: vertices):
    write_settings(folder, version, sionna)
    write_pair(folder, "t000_tx000_r001", STATIONS[0], [USER], ROUTES, codes)
    file = folder / "inter_pos_t000_tx000_r001.npz"
    np.savez(file, inter_pos=change(np.load(file)["inter_pos"]))


def without_zeros(vertices):
    return np.where(vertices == 0, np.nan, vertices)


def with_leftovers(vertices):
    return without_zeros(np.nan_to_num(vertices, nan=7.5))


@pytest.mark.parametrize(
    ("version", "sionna", "codes", "change"),
    [
        ("4.0.0", "1.0.2", [0, 1, 1, 11, 12, 8], without_zeros),
        ("4.0.0b11", "1.2.1", [0, 1, 1, 11, 12, 8], with_leftovers),
        ("4.0.0", "0.19.2", [0, 1, 0, 1, 13, 2], without_zeros),
        ("4.0.0a3", "0.19.1", [0, 11, 11, 11, 13, 2], np.nan_to_num),
        ("4.0.1", "2.0.1", DEEPMIMOS_CODES, np.array),
        ("4.0.10", "2.0.1", DEEPMIMOS_CODES, np.array),
    ],
)
def test_each_converters_routes_are_the_traced_ones(tmp_path, version, sionna, codes, change):
    one_link(tmp_path, version, sionna, codes, change)
    [link] = rm.read_paths(tmp_path)
    for route, (interactions, vertices) in zip(link.routes, ROUTES, strict=True):
        assert route.interactions == interactions
        assert route.vertices.tolist() == vertices


def test_sionna_is_known_by_its_settings_under_another_name(tmp_path):
    one_link(tmp_path, "4.0.0", "1.0.2", [0, 1, 1, 11, 12, 8], without_zeros)
    renamed = {"raytracer_name": "Sionna, our build", "raw_params": {"rx_array_size": 1}}
    edit_settings(tmp_path, lambda s: s["rt_params"].update(renamed))
    with pytest.warns(rm.AccuracyWarning, match="no direct paths that confirm"):
        [link] = rm.read_paths(tmp_path)
    assert [route.interactions for route in link.routes] == [codes for codes, _ in ROUTES]


def test_a_lost_type_is_warned_of(tmp_path):
    one_link(tmp_path, "4.0.0", "0.19.2", [0, 1, 0, 1, 13, 2], without_zeros)
    edit_settings(tmp_path, lambda s: s["rt_params"].update(max_diffractions=1))
    with pytest.warns(rm.AccuracyWarning, match="lost the type"):
        rm.read_paths(tmp_path)


@pytest.mark.parametrize(
    ("version", "sionna", "change", "message"),
    [
        ("4.0.1", "2.0.1", without_zeros, "lacks vertices"),
        ("4.0.0", "1.0.2", lambda vertices: vertices * [1, np.nan, 1], "contradicts itself"),
        ("4.0.0", None, without_zeros, "raytracer_version must be"),
    ],
)
def test_zeros_are_not_guessed(tmp_path, version, sionna, change, message):
    one_link(tmp_path, version, sionna, DEEPMIMOS_CODES, change)
    with pytest.raises(ValueError, match=message):
        rm.read_paths(tmp_path)


def with_stations(folder, version="4.0.5", overwritten=True):
    """Direct paths from each station to the others, which are listed backwards, and to the user."""
    write_settings(folder, version, "0.19.1", len(STATIONS), stations_receive=True)
    for point, tx in enumerate(STATIONS):
        filed = 0 if overwritten else point
        write_pair(folder, f"t000_tx{filed:03}_r000", tx, STATIONS[::-1], ROUTES[:1], [0])
        write_pair(folder, f"t000_tx{point:03}_r001", tx, [*STATIONS[::-1], USER], ROUTES[:1], [0])


def assert_direct(links, tx, rx):
    lengths = np.concatenate([link.length for link in links])
    np.testing.assert_allclose(lengths, np.linalg.norm(tx - rx, axis=1), rtol=1e-6)


def test_overwritten_links_between_stations_are_left_out_by_default(tmp_path):
    with_stations(tmp_path)
    with pytest.warns(rm.AccuracyWarning) as said:
        links = rm.read_paths(tmp_path)
    assert "only the last one's are left" in str(said[0].message)
    assert "not outages: rx_sets={1: slice(3, None)}" in str(said[1].message)
    assert links.rx_ids.tolist() == [[1, 0], [1, 1], [1, 2], [1, 3]] * 3
    assert_direct(links, STATIONS, USER)
    assert_direct(rm.read_paths(tmp_path, rx_sets={1: slice(3, None)}), STATIONS, USER)


def test_the_last_stations_links_never_pass_for_the_firsts(tmp_path):
    with_stations(tmp_path)
    with pytest.warns(rm.AccuracyWarning, match="2 of the 3 pairs"):
        links = rm.read_paths(tmp_path, rx_sets=0)
    assert links.tx_ids.tolist() == [[0, 2]] * 3
    assert_direct(links, STATIONS[2], STATIONS[1::-1])
    with pytest.raises(FileNotFoundError, match="only the last one's are left"):
        rm.read_paths(tmp_path, tx_sets={0: 0}, rx_sets=0)


def test_the_first_converter_has_every_station_but_shifts_the_users(tmp_path):
    with_stations(tmp_path, "4.0.0a3", overwritten=False)
    for file in list_files(tmp_path, "*_r001.npz"):
        [(key, array)] = np.load(file).items()
        if key not in ("tx_pos", "rx_pos"):
            np.savez(file, **{key: np.concatenate([array[3:], array[:3]])})
    assert_direct(rm.read_paths(tmp_path, rx_sets={1: 3}), STATIONS, USER)
    assert_direct(rm.read_paths(tmp_path, rx_sets={0: 0}), STATIONS[:2], STATIONS[2])


def test_a_transmitter_without_files_is_left_out(tmp_path):
    write_settings(tmp_path, "4.0.5", "2.0.1", len(STATIONS))
    for point in (0, 2):
        write_pair(tmp_path, f"t000_tx{point:03}_r001", STATIONS[point], [USER], ROUTES[:1], [0])
    with pytest.warns(rm.AccuracyWarning, match="no files from point 1 of set 0 to set 1"):
        links = rm.read_paths(tmp_path)
    assert links.tx_ids.tolist() == [[0, 0], [0, 2]]
    assert_direct(links, STATIONS[::2], USER)


@pytest.mark.parametrize("tracer", ["Sionna Ray Tracing", "Remcom Wireless Insite"])
@pytest.mark.parametrize("name", ["txrx_set_0", "txrx_set_1"])
def test_a_dropped_polarisation_is_warned_of(tmp_path, tracer, name):
    one_link(tmp_path, "4.0.5", "2.0.1", DEEPMIMOS_CODES)
    edit_settings(tmp_path, lambda s: s["rt_params"].update(raytracer_name=tracer))
    edit_settings(tmp_path, lambda s: s["txrx_sets"][name].update(dual_pol=True))
    with pytest.warns(rm.AccuracyWarning, match="only one polarisation"):
        rm.read_paths(tmp_path)


def test_a_polarisation_stored_as_another_transmitter_is_refused(tmp_path):
    write_settings(tmp_path, "4.0.5", "2.0.1", stations=2)
    raw = {"synthetic_array": False, "tx_array_size": 1, "tx_array_num_ant": 2}
    edit_settings(tmp_path, lambda s: s["rt_params"].update(raw_params=raw))
    with pytest.raises(ValueError, match="several dual-polarised transmitters"):
        rm.read_paths(tmp_path)
