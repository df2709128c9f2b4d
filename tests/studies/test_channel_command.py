from itertools import count

import h5py
import hdf5storage
import numpy as np
import pytest
from commands import run
from scenarios import STATIONS, STREET, USERS
from support import python, relative_error
from typer.testing import CliRunner

import sionna_rm as rm
from sionna_rm.cli import app
from sionna_rm.formats import results
from sionna_rm.studies.channel import study

ARRAYS = "--tx-array", "1x3", "--rx-array", "3x1", "--spacing", "40cm", "--subcarriers", 4
TX = np.array([[0, -0.4, 0], [0, 0, 0], [0, 0.4, 0]])
RX = np.array([[0, 0, 0.4], [0, 0, 0], [0, 0, -0.4]])
BAND = [-37.5e6, -12.5e6, 12.5e6, 37.5e6]
INSITE = STREET.parent / "ground.paths.p2m"


def expected(links):
    return np.array([rm.fit_routes(x).response(x.rx + RX, x.tx + TX, BAND) for x in links])


@pytest.fixture(params=["NumPy", "kernel"])
def in_chunks(request, monkeypatch):
    monkeypatch.setattr(study, "_LINKS_PER_CHUNK", 7)
    if request.param == "kernel":
        monkeypatch.setattr(study, "_FEW_LINKS", 0)


def test_a_folder_to_npz(tmp_path, in_chunks):
    printed = run("channel", STREET, *ARRAYS, "--out", tmp_path / "h.npz")
    assert "2 of the folder's 20 links have no paths" in printed
    assert "3/3" in printed
    saved = np.load(tmp_path / "h.npz")
    assert saved["links"].tolist() == [k for k in range(20) if k % 10 != 3]
    links = rm.read_paths(STREET)[saved["links"]]
    assert relative_error(saved["h"], expected(links)) < 1e-8
    np.testing.assert_allclose(saved["rx_elements"], links.rx[:, None] + RX)
    np.testing.assert_allclose(saved["tx_elements"], links.tx[:, None] + TX)
    np.testing.assert_allclose(saved["frequencies"], BAND)
    assert (saved["carrier_frequency"], saved["has_phases"]) == (28e9, True)
    assert (saved["tx_ids"][-1].tolist(), saved["rx_ids"][-1].tolist()) == ([0, 1], [1, 9])


@pytest.mark.parametrize("largest", [10**9, 0], ids=["version 5", "version 7.3"])
def test_a_folder_to_matlab(tmp_path, in_chunks, largest, monkeypatch):
    monkeypatch.setattr(results, "_LARGEST_FOR_VERSION_5", largest)
    run("channel", STREET, *ARRAYS, "--out", tmp_path / "h.mat")
    saved = hdf5storage.loadmat(str(tmp_path / "h.mat"))
    links = rm.read_paths(STREET)[saved["links"].ravel()]
    assert len(links) == 18
    assert relative_error(saved["h"], expected(links)) < 1e-8
    np.testing.assert_allclose(saved["rx_elements"], links.rx[:, None] + RX)


def test_a_folder_to_hdf5(tmp_path, in_chunks):
    run("channel", STREET, *ARRAYS, "--frequency", "28GHz", "--out", tmp_path / "h.h5")
    truth = expected(rm.read_paths(STREET)).reshape(2, 10, 3, 3, 4)
    with h5py.File(tmp_path / "h.h5") as file:
        for index, station in enumerate(STATIONS):
            own = file[f"transmitters/{index}"]
            assert relative_error(own["h"][:], truth[index]) < 1e-8
            assert own["status"][:].tolist() == [int(k == 3) for k in range(10)]
            np.testing.assert_allclose(own["tx_elements"], station + TX)
        np.testing.assert_allclose(file["rx_elements"], USERS[:, None] + RX, atol=1e-5)
        assert (file["links"][4].tolist(), file["tx_ids"][4, 1].tolist()) == ([4, 14], [0, 1])
        assert file.attrs["carrier_frequency"] == 28e9


def test_a_file_to_hdf5(tmp_path):
    run("channel", INSITE, *ARRAYS, "--frequency", "28GHz", "--out", tmp_path / "h.h5")
    with h5py.File(tmp_path / "h.h5") as file:
        assert relative_error(file["h"][:1], expected(rm.read_paths(INSITE, 28e9)[:1])) < 1e-10
        assert file["status"][:].tolist() == [0, 1]


def test_choosing_devices(tmp_path):
    sets = "--tx-set", "0:1", "--rx-set", "1:8,0-2"
    run("channel", STREET, *ARRAYS, *sets, "--out", tmp_path / "h.npz")
    truth = expected(rm.read_paths(STREET)[[18, 10, 11, 12]])
    assert relative_error(np.load(tmp_path / "h.npz")["h"], truth) < 1e-10


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--frequency", "3.5GHz"], "traced at 28 GHz"),
        (["--rx-set", "1:5-2"], "A set is given as"),
        (["--rx-set", "users"], "A set is given as"),
        (["--rx-set", "1", "--rx-set", "1:0"], "twice"),
        (["--rx-set", "1:3"], "No link"),
        (["--link", 20], "no link 20"),
        (["--link", 0, "--link", 11], "same receivers"),
    ],
)
def test_bad_flags_leave_no_file(tmp_path, flags, message):
    with pytest.raises(ValueError, match=message):
        run("channel", STREET, *flags, "--out", tmp_path / "h.h5")
    assert not list(tmp_path.iterdir())


def test_a_file_still_needs_its_carrier():
    result = CliRunner().invoke(app, ["channel", str(INSITE)])
    assert (result.exit_code, "Missing option" in result.output) == (2, True)


@pytest.mark.parametrize("name", ["h.npz", "h.h5"])
def test_a_failure_half_way_keeps_the_old_file(tmp_path, monkeypatch, name):
    def fail_later(work, rows):
        if next(calls):
            raise OSError("the disk is full")
        return responses(work, rows)

    responses, calls = study.Synthesis.compute_responses, count()
    monkeypatch.setattr(study, "_LINKS_PER_CHUNK", 7)
    monkeypatch.setattr(study.Synthesis, "compute_responses", fail_later)
    (tmp_path / name).write_text("old")
    with pytest.raises(OSError, match="disk is full"):
        run("channel", STREET, "--out", tmp_path / name)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_without_a_backend_numpy_does_the_work(tmp_path):
    code = """
import sys, warnings
from sionna_rm.cli import app
from sionna_rm.studies.channel import study
study._FEW_LINKS = 0
warnings.showwarning = lambda message, *_: print(message)
app(sys.argv[1:], standalone_mode=False)
"""
    arguments = "channel", STREET, *ARRAYS, "--link", 5, "--out", tmp_path / "h.npz"
    nothing = {"DRJIT_LIBLLVM_PATH": str(tmp_path / "none.so"), "CUDA_VISIBLE_DEVICES": ""}
    assert "Computing in NumPy" in python(code, *arguments, **nothing)
    truth = expected(rm.read_paths(STREET)[5:6])
    assert relative_error(np.load(tmp_path / "h.npz")["h"], truth) < 1e-10
