"""One link at a time, beside Sionna's own solver and the reference."""

import warnings
from itertools import count

import drjit as dr
import numpy as np
import sionna.rt as rt

import sionna_rm as rm
from sionna_rm.channel.pairs import draw_pairs
from sionna_rm.options import Options
from sionna_rm.reference.pairs import trace_pairs
from sionna_rm.scene.context import Context

from . import setups
from .measuring import duration, figure, medians, race, table
from .setups import BAND, response
from .truth import compare_at, solve_every_route

warnings.simplefilter("ignore", rm.AccuracyWarning)
# The faster of Sionna's two solvers.
SIONNA = rt.PathSolver(deterministic=True)


def job():
    scene, single, small = (setups.munich(side, side, pattern="iso") for side in (8, 1, 2))
    ours = {
        "`NearFieldSolver`": rm.NearFieldSolver(),
        "`replay`": rm.PathSolver("replay"),
        "`rm-rt`": rm.PathSolver(),
        "`rm-dp`": rm.PathSolver("rm-dp"),
    }
    plane = {"Sionna's plane waves": rt.PathSolver(), "the same, `deterministic=True`": SIONNA}
    per_element = "Sionna, `synthetic_array=False` (scaled from 4×4 elements)"
    per_pair = "Sionna, one call per pair (scaled from one)"
    work = {name: lambda s=s: response(s(scene), BAND) for name, s in (ours | plane).items()}
    work[per_element] = lambda: response(SIONNA(small, synthetic_array=False), BAND)
    work[per_pair] = lambda: response(SIONNA(single), BAND)
    title = "The Munich link: trace and `cfr` at 64 frequencies"
    times = race(title, work, scales={per_element: 4096 / 16, per_pair: 4096})
    for name in ours:
        figure(f"{name} / Sionna's faster plane waves", times[name] / min(map(times.get, plane)))
    pairs = np.argwhere(np.ones((64, 4), bool)) * [1, 21]
    truth, h = (
        response(paths, BAND)[0, pairs[:, 0], 0, pairs[:, 1]]
        for paths in (setups.exhaustive(scene, pairs=pairs), rm.NearFieldSolver()(scene))
    )
    figure(f"NMSE of `NearFieldSolver` against `exhaustive`, {len(pairs)} pairs", rm.nmse(h, truth))


def turning(scene, trace):
    """Work that turns the transmitter to a new azimuth and evaluates ten frequencies."""
    steps = count(1)

    def turn():
        scene.get("tx").orientation = [1 + 0.01 * next(steps), 0.3, 0]
        response(trace.channel(scene), BAND[::7])

    return turn


def orientation():
    for diffraction in (False, True):
        _orientation(diffraction)


def _orientation(diffraction):
    scene = setups.munich()
    swept = {"model": "replay", "region": {"tx": 0.7}}
    options = {
        "`rm-rt`": {},
        "`rm-rt`, `self_check=False`": {"self_check": False},
        "`replay`": swept,
        "`replay`, `tolerance=1e-4`": swept | {"tolerance": 1e-4},
    }
    work = {
        name: turning(scene, rm.trace(scene, diffraction=diffraction, **own))
        for name, own in options.items()
    }

    def reference(pairs, per_launch):
        settings = Options(diffraction=diffraction, receivers_per_launch=per_launch)
        with Context(scene, settings) as context:
            trace_pairs(context, context.snapshot.links, 0, pairs)

    alone, shared = (f"`exhaustive`{how} (scaled from 16 pairs)" for how in ("", ", 8 per launch"))
    slow = {
        alone: lambda: reference(draw_pairs((64, 64), 16, seed=0), 1),
        shared: lambda: reference(np.argwhere(np.ones((16, 1))), 8),
    }
    title = f"A further orientation, {'with' if diffraction else 'without'} diffraction"
    times = race(title, work | slow, scales=dict.fromkeys(slow, 4096 / 16))
    figure("`exhaustive` / `replay` at 1e-4", times[alone] / times["`replay`, `tolerance=1e-4`"])
    with dr.scoped_set_flag(dr.JitFlag.KernelHistory, True):
        for _ in range(24):
            work["`rm-rt`"]()
        compiled = sum(not kernel.get("cache_hit", True) for kernel in dr.kernel_history())
    figure("Kernels compiled in 24 more orientations of `rm-rt`", compiled)


def large():
    rows, ratios = [], []
    for number, link in enumerate(setups.street_links(5), start=1):
        scene = setups.munich(32, 32, link)
        traces = rm.trace(scene, "replay"), rm.trace(scene), rm.trace(scene, self_check=False)
        times = medians([lambda t=t, s=scene: response(t.channel(s)) for t in traces], rounds=7)
        pairs = draw_pairs((1024, 1024), 4096, seed=0)
        [truth] = solve_every_route(scene, pairs=pairs)
        errors = [
            f"{compare_at(pairs, response(t.channel(scene))[0], truth):.0e}" for t in traces[:2]
        ]
        ratios.append(times[0] / times[1:])
        length = f"{np.linalg.norm(link[1] - link[0]):.0f}"
        rows.append([number, length, *map(duration, times), f"{ratios[-1][0]:.0f}", *errors])
    header = ["Link", "m", "`replay`", "`rm-rt`", "`rm-rt`, no self-check", "`replay` / `rm-rt`"]
    header += ["NMSE of `replay`", "NMSE of `rm-rt`"]
    table("One channel of 1024×1024 elements in Munich's streets", header, rows)
    for name, ratio in zip(("", " without its self-check"), np.median(ratios, axis=0), strict=True):
        figure(f"`replay` / `rm-rt`{name}, median", ratio)
