"""Timing side by side, and reporting."""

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


def verdict(what, value, at_least=None, at_most=None):
    met = value >= at_least if at_most is None else value <= at_most
    target = f"at least {at_least:g}" if at_most is None else f"at most {at_most:g}"
    shown = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    print(f"- {what}: **{shown}** (target: {target}; {'met' if met else 'MISSED'})", flush=True)
