"""Devices with arrays of their own, against one call for each pair of arrays."""

import itertools

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import sionna.rt as rt
from sionna.rt.utils.render import paths_to_segments
from support import FEW, C, gains, relative_error, response, room, wall, write_scene

import sionna_rm as rm

TONES = [-30e6, 0.0, 50e6]
OPTIONS = {"max_depth": 2, "self_check": False, **FEW}
PLACES = {
    "mast": [1.1, 1.2, 2.3],
    "strip": [0.7, 3.9, 2.6],
    "lamp": [2.3, 2.1, 2.7],
    "phone": [4.1, 1.3, 1.2],
    "panel": [5.2, 3.4, 1.5],
    "tablet": [3.4, 4.1, 0.9],
}
TX, RX = ["mast", "strip", "lamp"], ["phone", "panel", "tablet"]


def planar(rows, columns, spacing, pattern, polarization):
    sides = dict.fromkeys(("vertical_spacing", "horizontal_spacing"), float(spacing))
    return rt.PlanarArray(
        num_rows=rows, num_cols=columns, pattern=pattern, polarization=polarization, **sides
    )


def own_arrays():
    """The array with the most elements is not that with the most antennas."""
    return {"strip": planar(1, 3, 20, "tr38901", "H"), "panel": planar(2, 1, 9, "dipole", "cross")}


def stage(scene, tx=TX, rx=RX, arrays=None):
    """Those devices alone. With `arrays`, the scene carries those of the first of each."""
    scene.remove([*scene.transmitters, *scene.receivers])
    for k, name in enumerate(PLACES):
        pose = {"orientation": [0.4 * k, 0.1, 0.2 * k], "velocity": [k, 1, 0]}
        if name in tx + rx:
            scene.add((rt.Transmitter if name in TX else rt.Receiver)(name, PLACES[name], **pose))
    scene.tx_array = (arrays or {}).get(tx[0], planar(2, 1, 3, "iso", "VH"))
    scene.rx_array = (arrays or {}).get(rx[0], planar(1, 3, 5, "iso", "V"))
    return scene


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    quads = [*room(6, 5, 3), wall((3, 2.53), (3, 3.6), 0, 3)]
    return write_scene(tmp_path_factory.mktemp("office"), quads)


@pytest.fixture
def scene(file):
    return stage(rm.load_scene(file, frequency=28e9))


def assemble(scene, respond, tx=TX, rx=RX):
    """One call of `respond` for each pair of devices, padded with zeros."""
    pairs = itertools.product(rx, tx)
    parts = [respond(stage(scene, [t], [r], own_arrays()))[0, :, 0] for r, t in pairs]
    stage(scene)
    shape = np.max([part.shape for part in parts], axis=0)
    padded = [np.pad(part, [(0, n) for n in shape - part.shape]) for part in parts]
    return np.reshape(padded, (len(rx), len(tx), *shape)).swapaxes(1, 2)


def assert_equal_by_link(h, expected, nmse=1e-8):
    assert h.shape == expected.shape
    assert ((h == 0) == (expected == 0)).all()
    for rx, tx in np.ndindex(h.shape[0], h.shape[2]):
        assert relative_error(h[rx, :, tx], expected[rx, :, tx]) < nmse


@pytest.mark.parametrize("model", ["constant", "pwa", "rm-rt", "rm-dp", "replay"])
def test_it_equals_one_call_for_each_pair(scene, model):
    def respond(scene, **arrays):
        channel = rm.PathSolver(model)(scene, **OPTIONS, **arrays)
        return channel.cfr(TONES, 1e3, 2, normalize=True, out_type="numpy")

    assert_equal_by_link(respond(scene, arrays=own_arrays()), assemble(scene, respond))


@pytest.mark.parametrize(
    "options", [{"diffraction": True, "edge_diffraction": True}, {"diffuse_reflection": True}]
)
def test_edges_and_diffuse_paths(scene, options):
    for material in scene.radio_materials.values():
        material.scattering_coefficient = 0.4

    def respond(scene, **arrays):
        given = options | arrays | {"max_depth": 1, "samples_per_src": 2000}
        return response(rm.PathSolver("replay")(scene, **given), TONES)

    # As in Sionna, diffuse rays are drawn by a transmitter's number in its call. So each
    # transmitter here is the only one with its array.
    expected = assemble(scene, respond, tx=TX[:2])
    assert_equal_by_link(respond(stage(scene, TX[:2]), arrays=own_arrays()), expected, 1e-6)


@pytest.mark.filterwarnings("ignore::sionna_rm.AccuracyWarning")
def test_against_sionnas_own_elements(scene):
    def sionnas(scene):
        paths = rt.PathSolver()(scene, max_depth=1, synthetic_array=False, **FEW)
        return (abs(gains(paths)) ** 2).sum(axis=-1)

    tx, rx = TX[:2], RX[:2]
    expected = assemble(scene, sionnas, tx, rx)
    stage(scene, tx, rx)
    options = {"max_depth": 1, "arrays": own_arrays(), **FEW}
    for paths in (
        rm.NearFieldSolver()(scene, **options),
        rm.NearFieldSolver()(scene, synthetic_array=False, **options),
        rm.trace(scene, "exhaustive", progress=False, **options).channel(scene),
    ):
        assert_equal_by_link((abs(gains(paths)) ** 2).sum(axis=-1), expected)


def test_padding_is_counted_and_has_no_paths(scene):
    channel = rm.PathSolver("replay")(scene, arrays=own_arrays(), **OPTIONS)
    assert channel.shape[:4] == (3, 4, 3, 4)
    assert channel.rx_antennas.tolist() == [3, 4, 3]
    assert channel.tx_antennas.tolist() == [4, 3, 4]
    rx, tx = (np.arange(4) < np.c_[counts] for counts in ([3, 4, 3], [4, 3, 4]))
    real = np.logical_and.outer(rx, tx)
    assert (channel.valid.numpy().any(axis=-1) == real).all()
    assert (channel.tau.numpy()[~real] == -1).all()
    assert np.isnan(channel.rx_positions).all(axis=2).tolist() == [[0, 0, 0], [0, 0, 1], [0, 0, 0]]
    np.testing.assert_allclose(np.nanmean(channel.rx_positions, 1), [PLACES[x] for x in RX], 1e-6)

    taps = channel.taps(1e8, -2, 9, normalize=True, reverse_direction=True, out_type="numpy")
    energy = (abs(taps) ** 2).sum(axis=(1, 3, 4, 5))
    np.testing.assert_allclose(energy, np.outer([4, 3, 4], [3, 4, 3]), 1e-5)
    a, _ = channel.cir(normalize_delays=False, out_type="numpy")
    assert relative_error(a.sum(axis=4), response(channel)[..., 0]) < 1e-8
    assert relative_error(response(channel.pruned(1e-9)), response(channel)) < 1e-8
    assert "strip" in rm.plot_visibility(channel, "tx", rx=1, tx=1).get_title()


def test_blocks_hold_each_devices_own_elements(scene):
    channel = rm.PathSolver()(scene, arrays=own_arrays(), **OPTIONS)
    (_, _, first), (_, _, last) = channel.blocks(2, 3)
    assert first.rx_antennas.tolist() == [2, 4, 2]
    assert last.rx_antennas.tolist() == [1, 0, 1]
    h = response(channel)
    assert relative_error(response(first)[1], h[1]) < 1e-9
    assert relative_error(response(last)[::2, 0], h[::2, 2]) < 1e-9
    assert not response(last)[1].any()


@pytest.mark.parametrize("model", ["rm-rt", "replay"])
def test_a_trace_keeps_its_arrays_and_takes_others(scene, model, tmp_path):
    def respond(scene):
        return response(rm.trace(scene, model, **OPTIONS).channel(scene), TONES)

    expected = assemble(scene, respond)
    trace = rm.trace(scene, model, arrays=own_arrays(), **OPTIONS)
    assert_equal_by_link(response(trace.channel(scene), TONES), expected)
    others = {"panel": planar(1, 1, 1, "iso", "H"), "strip": planar(1, 2, 7, "dipole", "VH")}
    fresh = rm.PathSolver(model)(scene, arrays=others, **OPTIONS)
    assert_equal_by_link(response(trace.channel(scene, arrays=others)), response(fresh), 1e-6)
    assert len(trace.link("panel", "mast", polarizations=(1, 1))) > 5
    with pytest.raises(IndexError):
        trace.fit("phone", "mast", polarizations=(1, 0))

    trace.save(tmp_path / "trace.npz")
    loaded = rm.load(tmp_path / "trace.npz")
    assert_equal_by_link(response(loaded.channel(scene, arrays=own_arrays()), TONES), expected)
    with pytest.raises(ValueError, match=r"\['strip', 'panel'\] had arrays of their own"):
        loaded.channel(scene)
    if model == "rm-rt":
        assert_equal_by_link(response(loaded.channel(), TONES), expected)


def test_a_check_draws_real_pairs_with_their_own_patterns(scene):
    stage(scene, TX[:2], RX[1:2])
    trace = rm.trace(scene, "replay", max_depth=1, arrays=own_arrays(), **FEW)
    check = trace.check(scene, pairs=99)
    assert check.pairs == 2 * (2 + 3)
    assert check.nmse < 1e-6


def test_a_survey_and_its_focus_map(scene, tmp_path):
    user = PLACES["phone"]
    expected = assemble(
        scene, lambda one: response(rm.survey(one, **OPTIONS).channel(one, user)), rx=["phone"]
    )
    survey = rm.survey(scene, arrays=own_arrays(), **OPTIONS)
    scene.remove(RX)
    assert_equal_by_link(response(survey.channel(scene, user)), expected)
    survey.save(tmp_path / "survey.npz")
    loaded = rm.load(tmp_path / "survey.npz")
    strip = {"strip": own_arrays()["strip"]}
    power = rm.focus_map(scene, [user], loaded, np.ones((3, 4)), arrays=strip)
    assert power.item() == pytest.approx((abs(expected.sum(axis=(2, 3))) ** 2).sum(), rel=1e-3)
    with pytest.raises(ValueError, match="Give them again"):
        rm.focus_map(scene, [user], loaded, np.ones((3, 4)))


def test_a_cascade(scene):
    ris = rm.RIS([0.3, 2.5, 1.6], num_rows=2, num_cols=2, spacing=4)
    cells = np.exp(1j * np.arange(4))
    options = {"max_depth": 1, **FEW}

    def respond(scene, **arrays):
        return rm.cascade(scene, ris, **options, **arrays).cfr(TONES, cells, out_type="numpy")

    assert_equal_by_link(respond(scene, arrays=own_arrays()), assemble(scene, respond))
    cascade = rm.cascade(scene, ris, arrays=own_arrays(), **options)
    assert cascade.tx_antennas.tolist() == [4, 3, 4]
    assert cascade.at(scene, PLACES["phone"]).tx_antennas.tolist() == [4, 3, 4]
    with pytest.raises(ValueError, match="no antenna 3 among the 3 of 'strip'"):
        cascade.focus("panel", "strip", antennas=(3, 3))


@pytest.mark.parametrize("synthetic", [True, False])
def test_gradients_and_pictures(scene, synthetic):
    def slope(scene, rx, tx, **arrays):
        position = mi.Point3f(PLACES["panel"])
        dr.enable_grad(position)
        scene.get("panel").position = position
        paths = rm.NearFieldSolver()(scene, 1, synthetic_array=synthetic, **FEW, **arrays)
        real, _ = paths.cfr(TONES, normalize=True, normalize_delays=False)
        dr.backward(dr.sum(real[rx, :, tx], axis=None))
        return np.ravel(dr.grad(position)), paths

    mixed, paths = slope(scene, 1, 1, arrays=own_arrays())
    starts, _, _ = rt.utils.paths_to_segments(paths)
    assert np.isfinite(starts).all() and len(starts) > 9
    alone, _ = slope(stage(scene, ["strip"], ["panel"], own_arrays()), 0, 0)
    assert relative_error(mixed, alone) < 1e-5


def test_free_space_needs_no_array_of_the_scene():
    scene = rm.load_scene(frequency=28e9)
    scene.add(
        [rt.Transmitter("mast", PLACES["mast"]), *(rt.Receiver(x, PLACES[x]) for x in RX[:2])]
    )
    sizes = {"mast": 2, "phone": 1, "panel": 5}
    arrays = {name: planar(1, count, 30, "iso", "V") for name, count in sizes.items()}
    channel = rm.NearFieldSolver()(scene, arrays=arrays).channel
    lengths = np.linalg.norm(channel.rx_positions[:, :, None] - channel.tx_positions[0], axis=-1)
    lengths = np.where(np.isnan(lengths), np.inf, lengths)
    phases = np.exp(-2j * np.pi * 28e9 * np.nan_to_num(lengths, posinf=0) / C)
    expected = C / 28e9 / (4 * np.pi * lengths) * phases
    assert relative_error(response(channel)[:, :, 0, :, 0, 0], expected) < 1e-8


def test_a_warning_names_links_by_their_numbers_among_all(scene):
    scene.get("panel").position = [5.2, 3.4, 0.02]
    with pytest.warns(rm.AccuracyWarning, match="of 'panel'") as caught:
        rm.PathSolver()(scene, arrays=own_arrays(), **OPTIONS)
    [warning] = caught
    assert warning.message.links == ((1, 0), (1, 1), (1, 2))


def test_equal_arrays_are_solved_together(scene):
    from sionna_rm.scene.devices import group_by_array
    from sionna_rm.scene.snapshot import Snapshot

    kinds = {"phone": "V", "panel": "H", "tablet": "V"}
    arrays = {name: planar(1, 2, 0.5, "dipole", kind) for name, kind in kinds.items()}
    groups = group_by_array(Snapshot(scene, arrays).receivers, arrays)
    assert [numbers.tolist() for _, numbers in groups] == [[0, 2], [1]]


@pytest.mark.parametrize("call", [rm.trace, rm.survey, rm.PathSolver(), rm.NearFieldSolver()])
def test_bad_arrays(scene, call):
    with pytest.raises(ValueError, match=r"names \['fone'\].*'mast', 'strip', 'lamp', 'phone'"):
        call(scene, arrays={"fone": scene.rx_array})
    with pytest.raises(TypeError, match=r"arrays\['mast'\] must be a sionna.rt.AntennaArray"):
        call(scene, arrays={"mast": (4, 4)})
    with pytest.raises(TypeError, match="must be a dict"):
        call(scene, arrays=scene.rx_array)
    empty = rt.AntennaArray(scene.rx_array.antenna_pattern, mi.Point3f())
    with pytest.raises(ValueError, match=r"arrays\['mast'\] has no elements"):
        call(scene, arrays={"mast": empty})
    scene.tx_array = empty
    with pytest.raises(ValueError, match=r"scene\.tx_array has no elements"):
        call(scene)


@pytest.mark.parametrize(
    "others", [[(4, "VH")], [(3, "VH")], [(2, "VH")], [(7, "VH"), (2, "VH")], [(5, "VH"), (1, "V")]]
)
@pytest.mark.parametrize("end", ["rx", "tx"])
def test_sionnas_viewer_joins_each_element_to_its_own_path(others, end):
    scene = rm.load_scene(frequency=28e9)
    scene.tx_array = scene.rx_array = planar(1, 1, 1, "iso", "V")
    many, one = (rt.Receiver, rt.Transmitter) if end == "rx" else (rt.Transmitter, rt.Receiver)
    scene.add(one("far", [-5, 0, 0]))
    arrays, elements = {}, []
    for k, (count, polarization) in enumerate([*others, (6, "V")]):
        scene.add(many(f"near-{k}", [5, 0, k]))
        arrays[f"near-{k}"] = planar(1, count, 0.5 * 28e9 / C, "iso", polarization)
        elements += [(5, (n - (count - 1) / 2) / 2, k) for n in range(count)]

    def solve():
        return rm.NearFieldSolver()(scene, max_depth=1, synthetic_array=False, arrays=arrays, **FEW)

    paths = solve()
    starts, ends, _ = paths_to_segments(paths)
    drawn, listed = (ends, paths.targets) if end == "rx" else (starts, paths.sources)
    for points in (drawn, listed.numpy().T):
        assert set(map(tuple, np.round(np.array(points, float), 3))) == set(elements)
    assert getattr(paths, f"{end}_array").num_ant == paths.a[0].shape[1 if end == "rx" else 3]
    assert paths.concat(solve()).tau.shape[-1] == 2
