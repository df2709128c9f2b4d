"""Timing side by side, and reporting."""

import ctypes
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from time import perf_counter

import drjit as dr
import numpy as np


def table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print(flush=True)


def duration(seconds):
    if seconds < 1:
        return f"{seconds * 1e3:.3g} ms"
    return f"{seconds:.3g} s" if seconds < 100 else f"{seconds:,.0f} s"


def timed(work):
    started = perf_counter()
    work()
    dr.sync_thread()
    return perf_counter() - started


def medians(works, rounds=5):
    """The warm times [s] of some work that takes turns."""
    return np.median([[timed(work) for work in works] for _ in range(rounds + 1)][1:], axis=0)


def race(title, contestants, rounds=7, scales=None):
    """Run the contestants in turn, print their times, and return their warm medians [s].

    Taking turns spreads a shared machine's slow spells over all of them. A name in `scales` has
    its times multiplied by that factor.
    """
    times = {name: [] for name in contestants}
    for _ in range(rounds + 1):
        for name, work in contestants.items():
            times[name].append(timed(work) * (scales or {}).get(name, 1))
    rows = [
        [
            name,
            "-" if name in (scales or {}) else duration(cold),
            duration(np.median(warm)),
            f"{duration(min(warm))} to {duration(max(warm))}",
        ]
        for name, (cold, *warm) in times.items()
    ]
    table(title, ["", "Cold", f"Warm, median of {rounds}", "Range"], rows)
    return {name: np.median(values[1:]) for name, values in times.items()}


def figure(what, value):
    shown = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    print(f"- {what}: **{shown}**", flush=True)


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def in_use():
    """The resident bytes, once Dr.Jit and the C library have returned what they keep for reuse."""
    dr.flush_malloc_cache()
    ctypes.CDLL(None).malloc_trim(0)
    return resident("VmRSS")


def peak_above_now(work):
    """The resident bytes that `work` adds at its peak, by Linux's high-water mark."""
    before = in_use()
    Path("/proc/self/clear_refs").write_text("5")
    work()
    return resident("VmHWM") - before


def each_in_a_new_process(cases):
    """The results of a dict of (function, *arguments)."""
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        return {name: pool.submit(*case).result() for name, case in cases.items()}
