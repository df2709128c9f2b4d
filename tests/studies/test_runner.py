import signal
import socket
import subprocess
import sys

import psutil
import pytest
from commands import prepare, run, table

# The command, which halts once it has kept three jobs and waits for a line of input. So a test
# acts at a known point, however slowly either process runs.
HALTING = """
import itertools, signal, sys
from sionna_rm import cli
from sionna_rm.studies import runner

# A shell that runs the tests in the background hands down an ignored SIGINT.
signal.signal(signal.SIGINT, signal.default_int_handler)
write, count = runner.write_arrays, itertools.count(1)

def interrupt_a_loop():
    import drjit as dr
    from drjit.llvm import UInt32
    interrupt = lambda _: signal.raise_signal(signal.SIGINT)
    dr.while_loop((dr.arange(UInt32, 2),), lambda i: i < 1, interrupt, mode="symbolic")

def write_and_halt(*arguments):
    write(*arguments)
    if next(count) == 3:
        print("halted", file=sys.__stdout__, flush=True)
        if input() == "interrupt a loop":
            interrupt_a_loop()

runner.write_arrays = write_and_halt
cli.main()
"""


def start(command, out, *more):
    """Launch the command, and return once it has halted."""
    process = psutil.Popen(
        [sys.executable, "-c", HALTING, *command, "--out", str(out), *more],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    await_line(process, "halted")
    return process


def await_line(process, words):
    printed = ""
    while words not in printed:
        line = process.stdout.readline()
        assert line, printed
        printed += line


@pytest.mark.parametrize("stop", ["ctrl-c", "ctrl-c in a Dr.Jit loop", "kill"])
@pytest.mark.slow
def test_a_stopped_run_goes_on_to_the_same_numbers(plain, tmp_path, stop):
    command, folder, _ = plain
    process = start(command, tmp_path)
    if stop != "ctrl-c in a Dr.Jit loop":
        process.send_signal(signal.SIGKILL if stop == "kill" else signal.SIGINT)
        process.wait()
    printed = process.communicate("interrupt a loop\n")[0]
    assert not (tmp_path / "capacity.csv").exists()
    assert stop == "kill" or "Finished jobs are kept" in printed
    assert " 3 reused" in run(*command, "--out", tmp_path)
    assert table(tmp_path / "capacity.csv") == table(folder / "out" / "capacity.csv")


@pytest.mark.slow
def test_a_dask_run_that_loses_a_worker_gives_the_same_numbers(plain, tmp_path):
    pytest.importorskip("distributed")
    command, folder, _ = plain
    process = start(command, tmp_path, "--workers", "2")
    workers = [child for child in process.children() if "spawn_main" in " ".join(child.cmdline())]
    assert len(workers) == 2
    workers[0].kill()
    await_line(process, "Restarting worker")
    printed = process.communicate("go on\n")[0]
    assert process.returncode == 0, printed
    assert table(tmp_path / "capacity.csv") == table(folder / "out" / "capacity.csv")


def test_a_scheduler_that_does_not_answer(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("sionna_rm.studies.runner._CONNECT_SECONDS", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(OSError, match=address):
            run(*prepare(tmp_path, "dataset"), "--scheduler", address)
