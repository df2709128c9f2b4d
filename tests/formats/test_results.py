"""MATLAB's version 7.3 against hdf5storage's, and all formats on a disk that fills up."""

import errno
import json
import shutil
import signal
import sys
from types import SimpleNamespace

import h5py
import hdf5storage
import numpy as np
import pytest
from support import python

from sionna_rm.formats import matlab, results
from sionna_rm.formats.results import Streamed, write_results


@pytest.fixture
def large_mat(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "_LARGEST_FOR_VERSION_5", 0)
    return tmp_path / "large.mat"


def describe(stored):
    """All that a reader sees of a variable."""
    attributes = {key: (value.item(), value.dtype) for key, value in stored.attrs.items()}
    if stored.dtype == object:
        return stored.shape, attributes, [describe(stored.file[x]) for x in stored[()].flat]
    return stored.shape, attributes, stored.dtype, stored[()].tolist()


def test_version_7_3_is_stored_as_hdf5storage_does(large_mat, tmp_path):
    names = ["phone", "Zürich", "基站", "watch", "tablet", "rx"]
    gains = np.arange(6, dtype="f4").reshape(2, 3)
    small = {"names": names, "text": "{}", "gains": gains, "flags": [True, False], "count": 3}
    small["links"] = np.array([[4], [7]])
    write_results(large_mat, small, {}, ".mat", "")
    expected = small | {"names": np.array([names], object).T, "count": 3.0}
    expected["flags"] = np.array([[True], [False]])
    other = tmp_path / "other.mat"
    hdf5storage.savemat(str(other), expected, store_python_metadata=False)
    with h5py.File(large_mat) as ours, h5py.File(other) as theirs:
        assert (list(ours), ours.userblock_size) == (list(theirs), theirs.userblock_size)
        for name in (*small, "#refs#/a"):
            assert describe(ours[name]) == describe(theirs[name]), name
    for part in (slice(20), slice(116, 512)):
        assert large_mat.read_bytes()[part] == other.read_bytes()[part]


def test_an_empty_name(large_mat):
    write_results(large_mat, {"names": ["", "ab", ""]}, {}, ".mat", "")
    assert [x.size for x in hdf5storage.loadmat(str(large_mat))["names"].flat] == [0, 1, 0]


def stream(whole, rows):
    """One receiver's antennas at a time, so many `rows` of them."""
    starts = [(rx, row) for rx in range(len(whole)) for row in range(0, whole.shape[1], rows)]
    places = [(slice(rx, rx + 1), slice(row, row + rows)) for rx, row in starts]
    return Streamed(whole.shape, "c8", ((place, whole[place]) for place in places))


@pytest.mark.parametrize("largest_chunk", [2**26, 250 * 8 * 8 * 20])
@pytest.mark.parametrize(("antennas", "rows"), [(21, 20), (18, 17), (20, 20), (39, 20)])
def test_chunks_take_little_more_room_than_their_values(
    antennas, rows, largest_chunk, large_mat, monkeypatch
):
    monkeypatch.setattr(matlab, "_LARGEST_CHUNK", largest_chunk)
    h = np.random.default_rng(0).normal(size=(2, antennas, 8, 512)).astype("f4").view("c8")
    write_results(large_mat, {}, {"h": stream(h, rows)}, ".mat", "")
    assert large_mat.stat().st_size < 1.13 * h.nbytes
    np.testing.assert_array_equal(hdf5storage.loadmat(str(large_mat))["h"], h)


def test_padding_counts_in_the_check_for_room(large_mat, monkeypatch):
    h = np.ones((2, 39, 8, 256), "c8")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=h.nbytes + 1000))
    with pytest.raises(OSError, match=r"The file needs 1\.3 MB.* Choose less"):
        write_results(large_mat, {}, {"h": stream(h, 20)}, ".mat", "Choose less.")
    assert not list(large_mat.parent.iterdir())


@pytest.mark.parametrize("suffix", [".h5", ".mat"])
def test_ctrl_c_stops_the_writing_at_the_next_block(suffix, large_mat):
    started = []

    def interrupt():
        for row in range(3):
            started.append(row)
            signal.raise_signal(signal.SIGINT)
            yield (slice(row, row + 1),), np.ones((1, 4))

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            write_results(large_mat, {}, {"x": Streamed((3, 4), "f8", interrupt())}, suffix, "")
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert (started, list(large_mat.parent.iterdir())) == ([0], [])


# A limit on the size of files fails writes as a full disk does. HDF5 can crash then, so this runs
# in a process of its own.
FILLING_UP = """
import json, resource, sys
from pathlib import Path
import numpy as np
from sionna_rm.formats import dataset_file, results

path = Path(sys.argv[1])
results._LARGEST_FOR_VERSION_5 = 0 if path.stem == "large" else 10**9
h = np.ones((300, 1, 2, 4, 64), "c8")
points = np.zeros((300, 2, 3))

def write():
    if path.stem == "dataset":
        return dataset_file.write_receivers(path, 0, h, points[:, 0], points)
    blocks = (((slice(k, k + 1),), h[k : k + 1]) for k in range(len(h)))
    small = {"names": [f"rx-{k}" for k in range(len(h))], "points": points}
    large = {"h": results.Streamed(h.shape, "c8", blocks)}
    results.write_results(path, small, large, path.suffix, "")

if path.stem == "dataset":
    known = {"carrier_frequency": 1e9, "frequencies": np.zeros(64), "settings": "", "software": {}}
    layout = dataset_file.Layout(300, 2, 2, 4, 64)
    dataset_file.create_dataset_file(path, layout, tx_elements=np.zeros((1, 4, 3)), **known)
write()
whole = path.read_bytes()
errors = []
for limit in (0, 100, 3000, 20_000, 100_000, len(whole) // 2, len(whole) - 10_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
    try:
        write()
    except OSError as error:
        errors.append([error.errno, error.filename])
assert path.read_bytes() == whole
print(json.dumps(errors))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="It has no limit on the size of files")
@pytest.mark.parametrize("name", ["h.h5", "h.npz", "h.mat", "large.mat", "dataset.h5"])
def test_a_disk_that_fills_up_is_an_error_that_names_the_file(name, tmp_path):
    file = tmp_path / name
    assert json.loads(python(FILLING_UP, file)) == [[errno.EFBIG, str(file)]] * 7
    assert list(tmp_path.iterdir()) == [file]
