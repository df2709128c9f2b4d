"""Peak memory, compiling included. Each case runs in a new process."""

import warnings

import numpy as np
import sionna.rt as rt

import sionna_rm as rm
from sionna_rm.scene.editing import place_devices

from . import setups
from .measuring import (
    duration,
    each_in_a_new_process,
    in_use,
    medians,
    peak_above_now,
    table,
    timed,
)
from .setups import Images, response

warnings.simplefilter("ignore", rm.AccuracyWarning)
# Other people's finely meshed scenes, with the ends [m] of a link in each.
DETAILED = {
    "lab": ([-4, -0.2, 1.6], [-0.2, -1.15, 1.3]),
    "parking": ([10, 12, 2.5], [25, -11, 1.2]),
}


def measured(work):
    """The peak and the result [bytes], and the warm time [s]."""
    sizes = []
    return peak_above_now(lambda: sizes.append(work().nbytes)), sizes[0], timed(work)


def synthesis(rx, tx, paths, frequencies):
    images, band = Images(rx, tx, paths), np.linspace(0, 1e9, frequencies)
    return measured(lambda: response(images.channel(), band))


def in_a_street(model, number, frequencies):
    scene = setups.munich(64, 64, setups.street_links(number)[-1])
    return measured(lambda: response(rm.PathSolver(model)(scene), setups.BAND[:frequencies]))


def memory():
    cases = {
        "`rm-rt`, 4096×4096, street link 1": (in_a_street, "rm-rt", 1, 1),
        **{f"`replay`, link {k}": (in_a_street, "replay", k, 1) for k in (1, 2, 3)},
        "`replay`, link 1, 8 frequencies": (in_a_street, "replay", 1, 8),
        "512×512 elements, 25 paths, 16 frequencies": (synthesis, 512, 512, 25, 16),
        "10 × receive elements": (synthesis, 5120, 512, 25, 16),
        "10 × paths": (synthesis, 512, 512, 250, 16),
        "10 × frequencies": (synthesis, 512, 512, 25, 160),
    }
    rows = [
        [name, f"{peak / 1e6:,.0f} MB", f"{peak / result:.1f}", duration(time)]
        for name, (peak, result, time) in each_in_a_new_process(cases).items()
    ]
    table("Memory", ["", "Peak above the loaded scene", "Over the result", "Warm time"], rows)


def in_a_detailed_scene(name, diffraction):
    """One row of `detailed`."""
    scene = rm.load_scene(setups.DATA / "detailed" / name / "scene.xml", frequency=28e9)
    tx, rx = DETAILED[name]
    setups.set_arrays(scene, 4, 4, "iso", 0.3)
    place_devices(scene, tx, [rx])
    ours, theirs = (
        lambda s=solver: response(s(scene, diffraction=diffraction))
        for solver in (rm.NearFieldSolver(), rt.PathSolver(deterministic=True))
    )
    loaded, cold = in_use(), []
    first = peak_above_now(lambda: cold.append(timed(ours)))
    sizes = first, in_use() - loaded, peak_above_now(ours), peak_above_now(theirs)
    times = medians([ours, theirs], rounds=3)
    triangles = sum(shape.face_count() for shape in scene.mi_scene.shapes())
    figures = [*(f"{size / 1e6:,.0f} MB" for size in sizes), *map(duration, [*cold, *times])]
    return [f"{triangles:,}", *figures, f"{times[0] / times[1]:.2f}"]


def detailed():
    if not (setups.DATA / "detailed").is_dir():
        print("\nThe detailed scenes are missing, and left out: see docs/contributing.md")
        return
    cases = {(n, d): (in_a_detailed_scene, n, d) for n in DETAILED for d in (False, True)}
    rows = [[*key, *row] for key, row in each_in_a_new_process(cases).items()]
    header = ["Scene", "Diffraction", "Triangles", "First call's peak", "Of which it keeps"]
    header += ["A later call's peak", "Sionna's", "First call", "Later", "Sionna", "Ratio"]
    table("`NearFieldSolver` with 4×4 arrays in finely meshed scenes", header, rows)
