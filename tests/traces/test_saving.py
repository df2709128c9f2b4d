import json
from pathlib import Path

import numpy as np
import pytest
import sionna.rt as rt
from support import FEW, FULL, C, canyon, equip, python, relative_error, response

import sionna_rm as rm
from sionna_rm.formats import archive

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("model", ["constant", "pwa", "rm-rt", "rm-dp", "replay"])
def test_a_saved_trace_gives_the_same_channel_in_a_reloaded_scene(model, tmp_path):
    def scene():
        return equip(
            canyon(), [-30, 2, 9], [[25, -1, 2], [9, 2, 3]], pattern="dipole", polarization="VH"
        )

    first = scene()
    trace = rm.trace(
        first, model, diffraction=True, foliage=[rm.Foliage([0, 0, 3], [4, 9, 6])], **FEW
    )
    trace.save(tmp_path / "link")
    loaded = rm.load(tmp_path / "link")
    assert repr(loaded) == repr(trace)
    np.testing.assert_array_equal(response(loaded.channel(scene())), response(trace.channel(first)))
    assert [file.name for file in tmp_path.iterdir()] == ["link"]
    with pytest.raises(ValueError, match="geometry"):
        loaded.channel(equip(rm.load_scene("box", frequency=28e9), [0, 0, 1], [1, 1, 1]))


def test_responses_without_the_scene_and_without_sionna(tmp_path):
    scene = canyon(pattern="tr38901", polarization="cross")
    trace = rm.trace(scene, **FEW)
    trace.save(tmp_path / "link.npz")
    code = """
import sys, numpy as np, sionna_rm as rm
trace = rm.load(sys.argv[1] + "/link.npz")
channel = trace.channel()
np.save(sys.argv[1] + "/kernel.npy", channel.cfr([0.0], normalize_delays=False, out_type="numpy"))
h = trace.fit().response(channel.rx_positions[0], channel.tx_positions[0], [0.0])
np.save(sys.argv[1] + "/fit.npy", h)
assert "sionna" not in sys.modules and "mitsuba" not in sys.modules
"""
    python(code, tmp_path)
    expected = response(trace.channel(scene))
    np.testing.assert_array_equal(np.load(tmp_path / "kernel.npy"), expected)
    assert relative_error(np.load(tmp_path / "fit.npy"), expected[0, :4, 0, :4, 0]) < 1e-9


@pytest.mark.parametrize("model", ["rm-rt", "replay"])
def test_version_1_files(model):
    """Both hold Sionna's metal reflector at 28 GHz, between two 2×1 arrays of 1 m."""
    trace = rm.load(FIXTURES / f"version_1_{model}.npz")
    scene = equip(rm.load_scene("simple_reflector", frequency=28e9), [-1, 0, 2], [1, 0, 2], (2, 1))
    channel = trace.channel(scene)
    rx, tx = channel.rx_positions[0][:, None], channel.tx_positions[0]
    lengths = np.linalg.norm([rx - tx, rx - tx * [1, 1, -1]], axis=-1)
    truth = (C / 28e9 / (4 * np.pi * lengths) * np.exp(-2j * np.pi * 28e9 * lengths / C)).sum(0)
    assert relative_error(response(channel)[0, :, 0, :, 0, 0], truth) < 1e-5
    if model == "replay":
        with pytest.raises(ValueError, match="needs its scene"):
            trace.channel()
    else:
        np.testing.assert_allclose(response(trace.channel()), response(channel), rtol=1e-5)


def test_damaged_foreign_and_newer_files(tmp_path):
    good, file = (FIXTURES / "version_1_rm-rt.npz").read_bytes(), tmp_path / "trace.npz"
    flipped = bytearray(good)
    flipped[300] ^= 1
    for content in (b"", b"hello", good[: len(good) // 2], bytes(flipped)):
        file.write_bytes(content)
        with pytest.raises(ValueError, match="damaged or is not a saved trace"):
            rm.load(file)
    arrays = dict(np.load(FIXTURES / "version_1_rm-rt.npz"))
    newer = json.dumps(json.loads(bytes(arrays["header"])) | {"version": archive.VERSION + 1})
    for content, message in (
        ({"x": [1]}, "no sionna_rm header"),
        (arrays | {"x": np.array([{}])}, "allow_pickle"),
        ({k: v for k, v in arrays.items() if "transfer" not in k}, "lacks.*transfer"),
        (arrays | {"paths/0/0/doppler": np.zeros(7)}, "damaged"),
        (arrays | {"header": np.frombuffer(newer.encode(), np.uint8)}, "newer sionna_rm"),
    ):
        np.savez(file, **content)
        with pytest.raises(ValueError, match=message):
            rm.load(file)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    trace = rm.load(FIXTURES / "version_1_rm-rt.npz")
    (tmp_path / "trace.npz").write_text("old")
    monkeypatch.setattr(np, "savez", lambda file, **_: file.write(b"half") / 0)
    with pytest.raises(ZeroDivisionError):
        trace.save(tmp_path / "trace.npz")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_an_exhaustive_trace_says_why_it_cannot_be_saved(tmp_path):
    trace = rm.trace(
        equip(rm.load_scene(), [0, 0, 0], [9, 0, 0], (1, 1)), "exhaustive", progress=False
    )
    with pytest.raises(ValueError, match="one pose"):
        trace.save(tmp_path / "trace.npz")


def busy():
    """The scene of the fixtures `busy_*`, which have edges, walls passed through and motion."""
    scene = rm.load_scene("box_one_screen", frequency=28e9, merge_shapes=False)
    equip(scene, [-3, 1, 2], [[3, -0.5, 2.7], [2.2, 1.7, 1.2]], (1, 2), 0.3, polarization="VH")
    scene.add(rt.Transmitter("other", [-2, -2, 3], [0.3, 0.1, 0.5], velocity=[4, 0, 1]))
    return scene


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("model", ["rm-rt", "replay"])
def test_files_with_several_devices_and_edges(version, model, tmp_path):
    scene, options = busy(), {"max_depth": 1, "diffraction": True, "edge_diffraction": True, **FEW}
    # An old file gives the numbers that it always gave, and says so.
    options["edge_coefficient"] = "sionna" if version < 3 else "utd"
    fresh = rm.trace(scene, model, self_check=False, **options).channel(scene)
    loaded = rm.load(FIXTURES / f"busy_version_{version}_{model}.npz")
    loaded.save(tmp_path / "again.npz")
    for trace in (loaded, rm.load(tmp_path / "again.npz")):
        found = [
            c.cfr([0, 1e8], 500.0, 2, False, out_type="numpy")
            for c in (trace.channel(scene), fresh)
        ]
        assert relative_error(*found) < 1e-6
        assert ("Sionna's edge coefficient" in repr(trace)) == (version < 3)
        assert len(trace.link("rx-1", "other")) >= 3


def test_a_survey_of_version_2():
    scene, users = busy(), [[3, -0.5, 2.7], [-1, 3, 1]]
    fresh = rm.survey(scene, max_depth=2, **FEW).channel(scene, users)
    loaded = rm.load(FIXTURES / "busy_version_2_survey.npz")
    assert relative_error(response(loaded.channel(scene, users)), response(fresh)) < 1e-9


def test_a_survey_of_version_3():
    scene, users = busy(), [[3, -0.5, 2.7], [-1, 3, 1]]
    options = {"max_depth": 1, "diffraction": True, "edge_diffraction": True, **FEW}
    fresh = rm.survey(scene, **options).channel(scene, users)
    loaded = rm.load(FIXTURES / "busy_version_3_survey.npz")
    assert relative_error(response(loaded.channel(scene, users)), response(fresh)) < 1e-9


def own_arrays():
    """Those of the fixtures of version 4."""
    wide = rt.PlanarArray(num_rows=1, num_cols=3, pattern="dipole", polarization="V")
    return {"other": wide, "rx-1": wide}


@pytest.mark.parametrize("kind", ["rm-rt", "replay", "survey"])
def test_files_of_version_4_whose_devices_have_their_own_arrays(kind):
    scene, arrays = busy(), own_arrays()
    options = {"max_depth": 1, "diffraction": True, "self_check": False, "arrays": arrays, **FEW}
    loaded = rm.load(FIXTURES / f"busy_version_4_{kind}.npz")
    if kind == "survey":
        fresh = rm.survey(scene, **options).channel(scene, [-1, 3, 1])
        found = loaded.channel(scene, [-1, 3, 1], arrays=arrays)
    else:
        fresh = rm.trace(scene, kind, **options).channel(scene)
        found = loaded.channel() if kind == "rm-rt" else loaded.channel(scene, arrays=arrays)
    assert found.tx_antennas.tolist() == [4, 3]
    assert relative_error(response(found), response(fresh)) < 1e-6


VERSION_5 = FULL | {"max_depth": 1, "self_check": False, "bandwidth": 2e8, "air_loss": 15.0}


@pytest.mark.parametrize("kind", ["rm-rt", "replay", "survey"])
def test_files_of_version_5_with_physical_walls_a_band_and_air(kind):
    scene = canyon()
    loaded = rm.load(FIXTURES / f"full_version_5_{kind}.npz")
    places = ([[25, -1, 2]],) if kind == "survey" else ()
    fresh = rm.survey(scene, **VERSION_5) if places else rm.trace(scene, kind, **VERSION_5)
    found, expected = (response(x.channel(scene, *places), [-1e8, 1e8]) for x in (loaded, fresh))
    assert relative_error(found, expected) < 1e-6


def test_routes_that_do_not_fit_their_scene_are_refused(tmp_path):
    arrays = dict(np.load(FIXTURES / "busy_version_2_survey.npz"))
    steps = arrays["routes/steps"]
    np.savez(tmp_path / "bad.npz", **arrays | {"routes/steps": steps + 16_000 * (steps > 0)})
    with pytest.raises(ValueError, match=r"damaged.*triangles or edges that the scene lacks"):
        rm.load(tmp_path / "bad.npz").channel(busy(), [[3, -0.5, 2.7]])
    np.savez(
        tmp_path / "bad.npz", **arrays | {"routes/transmitter": arrays["routes/transmitter"] + 1}
    )
    with pytest.raises(ValueError, match="the routes do not fit"):
        rm.load(tmp_path / "bad.npz")


@pytest.mark.parametrize("kind", ["replay", "survey"])
def test_files_of_version_4_with_full_diffraction(kind, tmp_path):
    """Their routes name drawn triangles and sides, which mean nothing on mended surfaces."""
    scene = canyon()
    scene.get("rx").position = [10, 30, 2]
    expected = response(rm.PathSolver("replay")(scene, **FULL, walls="sionna"))
    loaded = rm.load(FIXTURES / f"full_version_4_{kind}.npz")
    loaded.save(tmp_path / "again.npz")
    for each in (loaded, rm.load(tmp_path / "again.npz")):
        channel = each.channel(scene, [[10, 30, 2]]) if kind == "survey" else each.channel(scene)
        assert relative_error(response(channel), expected) < 1e-10
