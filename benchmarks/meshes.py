"""diffraction="full" on meshes with defects, on terrain, and in a large city."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import sionna.rt as rt

import sionna_rm as rm
from sionna_rm.scene.editing import place_devices

from . import setups
from .loops import FEW_RAYS, add_cars, write_city
from .measuring import duration, each_in_a_new_process, in_use, peak_above_now, table, timed
from .remeshing import ASSEMBLIES, FULL, OBJECTS, WAYS, load_parts, stage_line, terrain
from .setups import RX, TX, response


def solve_anew(folder, kind, parts, seed):
    """The field, and the least time [s] of a first call on the scene, whose kernels are warm."""
    fields, times = [], []
    for _ in range(3):
        scene = stage_line(folder, [(kind, part) for part in parts], seed, thickness=0.02)
        solve = rm.PathSolver("replay")
        times.append(timed(lambda s=scene, f=solve: fields.append(response(f(s, **FULL)))))
    return fields[0], min(times)


def defects():
    cases = {
        way: [(name, make(clean, np.random.default_rng(0))) for name, (_, clean) in OBJECTS.items()]
        for way, make in WAYS.items()
    }
    cases["pieces that touch or overlap"] = [make(0.02) for make in ASSEMBLIES.values()]
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        clean = {name: solve_anew(folder, kind, [x], 0) for name, (kind, x) in OBJECTS.items()}
        for way, meshes in cases.items():
            found = []
            for name, parts in meshes:
                field, seconds = solve_anew(folder, OBJECTS[name][0], parts, 0)
                found.append(
                    (rm.nmse(field.ravel(), clean[name][0].ravel()), seconds / clean[name][1])
                )
            errors, ratios = np.transpose(found)
            slowest = f"{ratios.max():.2f} ({meshes[ratios.argmax()][0]})"
            rows.append([way, f"{errors.max():.0e}", f"{np.median(ratios):.2f}", slowest])
    table("Against the clean mesh", ["", "Worst NMSE", "Time, median", "Time, worst"], rows)


def hills():
    """Six links on 800 by 800 m of hills with 1 cm of noise, in 50,562 triangles, at 868 MHz."""
    warnings.simplefilter("ignore", rm.AccuracyWarning)
    random = np.random.default_rng(1)
    x, y, height, width = random.uniform([-350, -350, 8, 50], [350, 350, 30, 110], (14, 4)).T

    def measure_height(east, north):
        squares = np.subtract.outer(east, x) ** 2 + np.subtract.outer(north, y) ** 2
        return np.exp(-squares / (2 * width**2)) @ height

    grid = 5.0 * np.arange(-80, 80)
    heights = measure_height(*np.meshgrid(grid, grid, indexing="ij"))
    triangles = terrain(heights + random.normal(0, 0.01, heights.shape), grid, grid)
    places = random.uniform(-330, 330, (6, 2, 2))
    links = np.dstack([places, measure_height(*np.moveaxis(places, 2, 0)) + np.array([10, 3])])

    def load(folder):
        scene = load_parts(Path(folder), [("metal", triangles)], 868e6)
        setups.set_arrays(scene, 2, 2, "iso", 0.5)
        return scene

    def solve(scene, tx, rx):
        place_devices(scene, tx, [rx], False)
        paths = rm.NearFieldSolver()(scene, diffraction="full", samples_per_src=100_000)
        return response(paths).reshape(4, 4)

    with tempfile.TemporaryDirectory() as folder:
        solve(load(folder), *links[0])  # Compiling takes memory of its own.
        scene = load(folder)
    before = in_use()
    rows = []
    for tx, rx in links:
        fields, times = [], []
        peak = peak_above_now(
            lambda a=tx, b=rx, f=fields, t=times: t.append(
                timed(lambda: f.append(solve(scene, a, b)))
            )
        )
        error = rm.nmse(solve(scene, rx, tx).T, fields[0])
        kept = in_use() - before
        rows.append(
            [duration(times[0]), f"{peak / 1e6:.0f} MB", f"{kept / 1e6:.0f} MB", f"{error:.0e}"]
        )
    table("Links over hills", ["Time", "Peak", "Kept so far", "NMSE of the way back"], rows)


def time_first_calls(make_solver, diffraction, file):
    """The first call [s] after a car is put in, and one after it has moved. Kernels are warm."""
    times = []
    for source in ("munich", file):
        scene = rm.load_scene(source, frequency=28e9)
        setups.set_arrays(scene, 4, 1, "iso")
        place_devices(scene, TX, [RX])
        move = add_cars(scene, [[30, 90, 0.75]], [0.5, 0, 0])

        def call(scene=scene, move=move):
            move()
            response(make_solver()(scene, diffraction=diffraction, **FEW_RAYS))

        times = [timed(call), min(timed(call), timed(call))]
    return times


def first_call():
    with tempfile.TemporaryDirectory() as folder:
        file = write_city(folder, 20)
        found = each_in_a_new_process(
            {
                "Sionna": (time_first_calls, rt.PathSolver, False, file),
                "Ours": (time_first_calls, rm.NearFieldSolver, False, file),
                "Sionna with diffraction": (time_first_calls, rt.PathSolver, True, file),
                'Ours with `"full"`': (time_first_calls, rm.NearFieldSolver, "full", file),
            }
        )
    rows = [
        [name, duration(first), f"{first / found['Sionna'][0]:.1f}", duration(later)]
        for name, (first, later) in found.items()
    ]
    table("A car among 780,000 triangles", ["", "First call", "Over Sionna", "After a move"], rows)
