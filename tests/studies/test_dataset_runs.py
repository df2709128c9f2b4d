"""What a run of `dataset` leaves on the disk, and what it says."""

import json
import re
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from commands import prepare, run
from matplotlib.image import imread
from support import GROUND, ROOT, list_files, relative_error, wall, write_scene

from sionna_rm.studies.dataset import study, tracing

# Stops the command once its second job's channels are written, before that job has its receipt.
STOPPED = """
import os, signal, sys
from sionna_rm.cli import main
from sionna_rm.studies.dataset import study
write, calls, stop = study.write_receivers, [], int(sys.argv.pop())
def write_then_stop(*arguments):
    calls.append(write(*arguments))
    if len(calls) == 2:
        os.kill(os.getpid(), stop)
study.write_receivers = write_then_stop
signal.signal(signal.SIGINT, signal.default_int_handler)
main()
"""


def edit(folder, old, new):
    text = (folder / "study.toml").read_text()
    assert old in text
    (folder / "study.toml").write_text(text.replace(old, new))


def test_every_entry_of_the_first_release_is_as_it_was(tmp_path):
    """Release 0.1.0 wrote the fixture from this study. Never write it again."""
    command = prepare(tmp_path, "dataset")
    turned = "tx_orientation = [20, 5, 0]\nrx_orientation = [-30, 0, 10]\n"
    edit(tmp_path, "bandwidth", turned + "bandwidth")
    run(*command)
    fixture = ROOT / "tests" / "studies" / "fixtures" / "version_1_dataset.h5"
    with h5py.File(fixture) as old, h5py.File(tmp_path / "out" / "dataset.h5") as new:
        for name, entry in old.items():
            assert (new[name].shape, new[name].dtype) == (entry.shape, entry.dtype), name
            if name not in ("h", "settings"):
                np.testing.assert_allclose(new[name], entry, atol=1e-6, err_msg=name)
        assert new["h"].chunks == old["h"].chunks
        np.testing.assert_array_equal(np.isnan(new["h"]), np.isnan(old["h"]))
        assert relative_error(*(np.nan_to_num(file["h"]) for file in (new, old))) < 1e-6
        for name in ("format_version", "carrier_frequency"):
            assert new.attrs[name] == old.attrs[name]
        assert json.loads(new.attrs["software"]).keys() >= json.loads(old.attrs["software"]).keys()
        now, before = (json.loads(file["settings"][()]) for file in (new, old))
    assert now.pop("solver").items() >= before.pop("solver").items()
    assert (now | {"scene": "scene.xml"}).items() >= before.items()


@pytest.mark.parametrize(
    ("stop", "flags"),
    [(signal.SIGKILL, []), (signal.SIGINT, ["--workers", "1"])],
    ids=["kill", "ctrl-c on dask"],
)
def test_a_stopped_run_keeps_the_older_file_and_goes_on_to_the_same_bytes(tmp_path, stop, flags):
    if flags:
        pytest.importorskip("distributed")
    command, file = prepare(tmp_path, "dataset"), tmp_path / "out" / "dataset.h5"
    run(*command, "--out", tmp_path / "whole")
    run(*command, "--model", "pwa")
    older = file.read_bytes()
    arguments = [sys.executable, "-c", STOPPED, *command, *flags, str(int(stop))]
    stopped = subprocess.run(arguments, capture_output=True, text=True)
    assert stopped.returncode in (-signal.SIGKILL, 130), stopped.stderr
    assert file.read_bytes() == older
    assert "An unfinished dataset with other settings" in run(*command, "--model", "pwa")
    assert "2 jobs computed" in run(*command)
    assert file.read_bytes() == (tmp_path / "whole" / "dataset.h5").read_bytes()


def test_one_launch_one_copy_and_no_second_computation(tmp_path, monkeypatch):
    command, out = prepare(tmp_path, "dataset"), tmp_path / "out"
    edit(tmp_path, "subcarriers = 4", "subcarriers = 1024")
    launches, survey = [], tracing.make_survey
    monkeypatch.setattr(
        tracing, "make_survey", lambda *a, **k: launches.append(1) or survey(*a, **k)
    )
    assert "[5, 6, 4, 1024]: about 985.5 kB" in run(*command)
    assert len(launches) == 1
    assert sum(file.stat().st_size for file in list_files(out, "jobs/**/*.*")) < 10_000
    assert (np.ptp(imread(out / "dataset.png")[..., :3], axis=2) > 0.3).any()
    assert "0 jobs computed" in run(*command)

    (out / "dataset.h5").unlink()
    assert "3 jobs computed" in run(*command)
    shutil.rmtree(out / "jobs")
    monkeypatch.setattr(study, "write_receivers", None)
    assert "3 reused" in run(*command)


def test_a_changed_file_of_positions_is_never_reused(tmp_path):
    command = prepare(tmp_path, "dataset")
    edit(tmp_path, "receivers = ", "positions = 'users.npy' # ")
    for x in (3, 4):
        np.save(tmp_path / "users.npy", [[x, 1, 2, 90, 0, 0]])
        run(*command)
        with h5py.File(tmp_path / "out" / "dataset.h5") as file:
            np.testing.assert_allclose(file["rx_elements"][0, 0], [x + 0.4, 1, 2], atol=1e-6)


def test_a_dataset_too_large_for_the_disk_is_refused_before_any_job(tmp_path, monkeypatch):
    command = prepare(tmp_path, "dataset")
    edit(tmp_path, "receivers = ", "outdoors = { count = 10_000_000, distance = 50 } # ")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=2e9))
    with pytest.raises(OSError, match=r"needs 12\.7 GB .* 2\.0 GB are free"):
        run(*command)
    assert not list((tmp_path / "out" / "jobs").iterdir())


@pytest.mark.parametrize("model", ["rm-rt", "rm-dp"])
def test_the_self_check_warns_once_by_index_in_the_dataset(tmp_path, model):
    command = [*prepare(tmp_path, "dataset"), "--model", model]
    write_scene(tmp_path, [GROUND, wall((8, 0), (8, 30), 0)])
    # Receiver 2 touches the transmitter. The wall shades one of the elements of 3, and of 4.
    places = "[0, -9, 2], [0, -5, 2], [-20, 0, 2.5], [9, -0.1, 2], [9.5, -0.1, 2]"
    edit(tmp_path, "receivers = ", f"receivers = [{places}] # ")
    printed = run(*command)
    (warning,) = re.findall("Warning: .*", printed)
    assert re.search("to receiver [34]: .* the worst of 2 such links", warning)
    assert warning in run(*command)
    edit(tmp_path, ", [9.5, -0.1, 2]", "")
    assert "to receiver 3:" in run(*command)
    edit(tmp_path, "bandwidth", "self_check = false\nbandwidth")
    assert "Warning" not in run(*command)


def test_the_tolerance_reaches_replay(tmp_path):
    command = [*prepare(tmp_path, "dataset"), "--model", "replay"]
    edit(tmp_path, "receivers = ", "receivers = [[20, 1, 2]] # ")
    # Small arrays are solved in full at any tolerance.
    edit(
        tmp_path,
        'rows = 2, columns = 2, spacing = "0.5',
        'rows = 300, columns = 300, spacing = "0.004',
    )

    def channels():
        run(*command)
        with h5py.File(tmp_path / "out" / "dataset.h5") as file:
            return file["h"][0]

    edit(tmp_path, "max_depth", "tolerance = 0, max_depth")
    exact = channels()
    edit(tmp_path, "tolerance = 0", "tolerance = 1e-2")
    assert 1e-12 < relative_error(channels(), exact) < 1e-2
