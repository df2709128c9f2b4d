"""Finished work outlives a read that fails."""

import errno
import os
from pathlib import Path

import h5py
import pytest
from commands import prepare, run
from support import list_files

from sionna_rm.studies.dataset import study


def system_error(code):
    return OSError(code, os.strerror(code))


def contents(folder):
    return {file: file.read_bytes() for file in list_files(folder, "**/*") if file.is_file()}


def failing(function, pattern, error):
    """`function`, except that it raises `error` for the paths that match `pattern`."""

    def patched(path=".", *arguments, **named):
        if isinstance(path, str | Path) and Path(path).match(pattern):
            raise error
        return function(path, *arguments, **named)

    return patched


@pytest.fixture
def stopped(tmp_path, monkeypatch):
    """The command of a dataset that has two of its three jobs on the disk."""
    command, write = prepare(tmp_path, "dataset"), study.write_receivers

    def write_two(path, first, *arrays):
        if first == 4:
            raise InterruptedError
        write(path, first, *arrays)

    with monkeypatch.context() as patch:
        patch.setattr(study, "write_receivers", write_two)
        with pytest.raises(InterruptedError):
            run(*command)
    return command


def assert_stops_and_changes_nothing(command, message):
    before = contents(Path(command[-1]))
    with pytest.raises(OSError, match=message):
        run(*command)
    assert contents(Path(command[-1])) == before


def test_a_dataset_that_cannot_be_opened_is_kept(stopped, monkeypatch):
    codes = errno.EACCES, errno.EIO, errno.ENOLCK, errno.EMFILE, errno.ESTALE, errno.ENOENT
    errors = [*map(system_error, codes), OSError("no code"), KeyError("unable to open object")]
    for name, left in (("unfinished.h5", 1), ("dataset.h5", 0)):
        for error in errors:
            with monkeypatch.context() as patch:
                patch.setattr(h5py, "File", failing(h5py.File, name, error))
                assert_stops_and_changes_nothing(stopped, f"{name} cannot be read")
        assert f"{left} jobs computed" in run(*stopped)


@pytest.mark.parametrize("pattern", ["0.json", "jobs/*.npz"], ids=["receipt", "result"])
def test_a_job_whose_file_cannot_be_read_is_not_run_again(stopped, monkeypatch, pattern):
    run(*stopped)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", failing(Path.open, pattern, system_error(errno.EIO)))
        with pytest.raises(OSError, match=r"cannot be read.*Input/output error"):
            run(*stopped)
    assert "0 jobs computed" in run(*stopped)


def test_receipts_that_cannot_be_listed_do_not_count_as_none(stopped, tmp_path, monkeypatch):
    [draft] = tmp_path.glob("out/jobs/*/unfinished.h5")
    before = contents(tmp_path)
    with monkeypatch.context() as patch:
        for name in ("listdir", "scandir"):
            refusal = failing(getattr(os, name), draft.parent.name, system_error(errno.EACCES))
            patch.setattr(os, name, refusal)
        with pytest.raises(PermissionError):
            run(*stopped)
    assert contents(tmp_path) == before


def test_a_damaged_draft_is_the_users_to_delete(stopped, tmp_path):
    [draft] = tmp_path.glob("out/jobs/*/unfinished.h5")
    whole = draft.read_bytes()
    for damaged in (whole[:-100], whole.replace(b"study_key", b"study_kez")):
        draft.write_bytes(damaged)
        assert_stops_and_changes_nothing(stopped, "cannot be read.*delete it")
    draft.unlink()
    assert "3 jobs computed" in run(*stopped)


def test_a_damaged_receipt_costs_only_its_own_job(stopped, tmp_path):
    [receipt] = tmp_path.glob("out/jobs/*/0.json")
    receipt.write_text("[")
    assert "2 jobs computed" in run(*stopped)
