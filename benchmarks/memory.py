"""Peak memory. Each case runs in a new process, and reads Linux's high-water mark."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import drjit as dr
import numpy as np

import sionna_rm as rm

from . import setups
from .measuring import duration, table, timed, verdict
from .setups import Images, response


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def peak_above_now(work):
    """The bytes that `work` adds at its peak, compiling included, and its warm time [s]."""
    dr.flush_malloc_cache()
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    work()
    peak = resident("VmHWM") - before
    return peak, np.median([timed(work) for _ in range(3)])


def synthesis(rx, tx, paths, frequencies):
    images, band = Images(rx, tx, paths), np.linspace(0, 1e9, frequencies)
    return peak_above_now(lambda: response(images.channel(), band))


def in_munich(model, tx_side, rx_side):
    scene = setups.munich(tx_side, rx_side)
    return peak_above_now(lambda: response(rm.PathSolver(model)(scene)))


def replayed_channel(tx_side):
    scene = setups.munich(tx_side, 8)
    trace = rm.trace(scene, "replay")
    return peak_above_now(lambda: response(trace.channel(scene)))


def memory():
    cases = {
        "4096×4096 elements, 25 paths, one frequency": (synthesis, 4096, 4096, 25, 1),
        "`rm-rt` in Munich, 4096×4096, trace included": (in_munich, "rm-rt", 64, 64),
        "`replay` in Munich, 1024×64, trace included": (in_munich, "replay", 32, 8),
        "`replay`, the channel alone, 1024×64": (replayed_channel, 32),
        "`replay`, the channel alone, 256×64": (replayed_channel, 16),
        "512×512 elements, 25 paths, 16 frequencies": (synthesis, 512, 512, 25, 16),
        "10 × receive elements": (synthesis, 5120, 512, 25, 16),
        "10 × paths": (synthesis, 512, 512, 250, 16),
        "10 × frequencies": (synthesis, 512, 512, 25, 160),
    }
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        found = {name: pool.submit(*case).result() for name, case in cases.items()}
    rows = [[name, f"{peak / 1e6:,.0f} MB", duration(time)] for name, (peak, time) in found.items()]
    table("Memory", ["", "Peak above the loaded scene", "Warm time"], rows)
    wide, traced, replay, large, small, base, *tenfold = found.values()
    output = 4096**2 * 8
    verdict("4096×4096: peak / output", wide[0] / output, at_most=3)
    verdict("The same with a trace of Munich", traced[0] / output, at_most=3)
    verdict("Replay of 1024×64, GB", replay[0] / 1e9, at_most=2)
    print(f"- Replay's time for 4 × the pairs: **{large[1] / small[1]:.3g}** (linear would be 4)")
    verdict("Most memory for 10 × anything", max(peak for peak, _ in tenfold) / base[0], at_most=10)
