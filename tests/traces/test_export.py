"""Exported files, opened by other readers and held to the closed form of free space."""

import shutil
import subprocess
from importlib import import_module

import h5py
import hdf5storage
import numpy as np
import pytest
import sionna.rt as rt
from support import C, relative_error

import sionna_rm as rm
from sionna_rm.formats import results

exporting = import_module("sionna_rm.traces.export")
TONES = np.array([-2e8, 0, 1e8, 3e8, 4e8])
TIME = {"sampling_frequency": 1e4, "num_time_steps": 2}
NAMES = ["phone", "=panel", "watch"]
FILES = ["h.npz", "h.h5", "h.mat", "large.mat"]


def line(count, polarization="V"):
    return rt.PlanarArray(
        num_rows=1, num_cols=count, horizontal_spacing=7.0, pattern="iso", polarization=polarization
    )


@pytest.fixture(scope="module")
def scene():
    scene = rm.load_scene(frequency=28e9)
    scene.tx_array = line(4)
    scene.rx_array = line(2)
    scene.add([rt.Transmitter("mast", [0, 0, 0], velocity=[3, 0, 0])])
    scene.add([rt.Receiver(name, [4 + k, k, 0]) for k, name in enumerate(NAMES)])
    return scene


@pytest.fixture(scope="module")
def channel(scene):
    return rm.PathSolver("replay")(scene, arrays={"=panel": line(3, "VH")})


@pytest.fixture(params=FILES)
def file(request, tmp_path, monkeypatch):
    if request.param == "large.mat":
        monkeypatch.setattr(results, "_LARGEST_FOR_VERSION_5", 0)
    return tmp_path / request.param


def read(file):
    if file.suffix == ".npz":
        return dict(np.load(file))
    if file.suffix == ".mat":
        return hdf5storage.loadmat(str(file))
    with h5py.File(file) as stored:
        return {name: (x.asstr() if x.dtype == object else x)[()] for name, x in stored.items()}


def texts(values):
    return [np.asarray(value).item() for value in values.ravel()]


def free_space(saved):
    """From what the file says alone. The panel's second polarisation receives nothing."""
    way = saved["rx_elements"][:, :, None, None] - saved["tx_elements"]
    absent = np.isnan(way[..., 0, None, None])
    way = np.nan_to_num(way, nan=1)
    lengths = np.linalg.norm(way, axis=-1)[..., None, None]
    carrier = saved["carrier_frequency"].item()
    cycles = (carrier + saved["frequencies"].ravel()) * lengths / C
    doppler = 3 * way[..., 0, None, None] / lengths * carrier / C
    phases = np.exp(2j * np.pi * (doppler * saved["times"].reshape(-1, 1) - cycles))
    vertical = np.where(absent, 0, C / carrier / (4 * np.pi * lengths) * phases)
    return np.concatenate([vertical, 0 * vertical], axis=1)


@pytest.mark.parametrize("values_per_block", [10**6, 500, 80, 1])
def test_the_file_explains_its_own_channel(channel, file, values_per_block, monkeypatch):
    monkeypatch.setattr(exporting, "VALUES_PER_BLOCK", values_per_block)
    rm.export(file, channel, TONES, **TIME)
    saved = read(file)
    assert (saved["h"].shape, saved["h"].dtype) == ((3, 6, 1, 4, 2, 5), np.complex64)
    assert relative_error(saved["h"], free_space(saved)) < 1e-8
    assert saved["rx_antennas"].ravel().tolist() == [2, 6, 2]
    assert (texts(saved["rx_names"]), texts(saved["tx_names"])) == (NAMES, ["mast"])
    assert texts(saved["axis_names"]) == [
        "rx",
        "rx_antenna",
        "tx",
        "tx_antenna",
        "time",
        "frequency",
    ]
    if file.suffix == ".mat":
        version = b"MATLAB 7.3" if file.stem == "large" else b"MATLAB 5.0"
        assert file.read_bytes().startswith(version)
        assert saved["rx_antennas"].dtype == saved["tx_antennas"].dtype == float


def test_paths_and_a_surveys_users(scene, tmp_path):
    users = [[5, 1, 0], [7, -2, 0]]
    for result, names in (
        (rm.NearFieldSolver()(scene), NAMES),
        (rm.survey(scene).channel(scene, users), ["rx-0", "rx-1"]),
    ):
        rm.export(str(tmp_path / "h.npz"), result, TONES, **TIME)
        saved = read(tmp_path / "h.npz")
        assert relative_error(saved["h"], free_space(saved)[:, :2]) < 1e-8
        assert texts(saved["rx_names"]) == names


def test_no_paths_give_zeros(scene, file):
    rm.export(file, rm.PathSolver()(scene, los=False), [0.0])
    h = read(file)["h"]
    assert h.shape == (3, 2, 1, 4, 1, 1)
    assert not h.any()


def test_a_failed_export_keeps_the_old_file(channel, file, monkeypatch):
    def fail(*_, **__):
        raise KeyboardInterrupt

    file.write_text("old")
    monkeypatch.setattr(rm.Channel, "cfr", fail)
    with pytest.raises(KeyboardInterrupt):
        rm.export(file, channel, TONES)
    assert [path.read_text() for path in file.parent.iterdir()] == ["old"]


def test_bad_arguments(scene, channel, tmp_path):
    with pytest.raises(ValueError, match=r"end its name in \.mat, \.npz or \.h5"):
        rm.export(tmp_path / "h.csv", channel, TONES)
    with pytest.raises(ValueError, match="offsets"):
        rm.export(tmp_path / "h.mat", channel, 28e9 + TONES)
    with pytest.raises(TypeError, match="Expected a Channel or the result of NearFieldSolver"):
        rm.export(tmp_path / "h.mat", rt.PathSolver()(scene, samples_per_src=10), TONES)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")
@pytest.mark.parametrize("file", FILES[2:], indirect=True)
def test_octave_loads_the_axes_in_order(channel, file):
    rm.export(file, channel, TONES, **TIME)
    script = f"""load {file.name}; x = h(2, 3, 1, 4, 2, 5);
        printf("%.9g ", size(h), real(x), imag(x), rx_elements(2, 3, :), frequencies(5),
        1 / rx_antennas(1))"""
    command = ["octave-cli", "--quiet", "--eval", script]
    done = subprocess.run(command, cwd=file.parent, capture_output=True, text=True, check=True)
    x = free_space(read(file))[1, 2, 0, 3, 1, 4]
    expected = [3, 6, 1, 4, 2, 5, x.real, x.imag, 5, 1 + 7 * C / 28e9, 0, 4e8, 0.5]
    assert list(map(float, done.stdout.split())) == pytest.approx(expected, rel=1e-3)
