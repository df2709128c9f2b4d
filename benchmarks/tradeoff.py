"""The picture of error against time."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import sionna_rm as rm
from sionna_rm.analysis.plots import get_style
from sionna_rm.channel.pairs import draw_pairs
from sionna_rm.scene.editing import place_devices
from sionna_rm.studies.sites import draw_links

from . import setups
from .measuring import duration, medians, table, timed
from .setups import BAND, response
from .truth import compare_at, solve_every_route

warnings.simplefilter("ignore", rm.AccuracyWarning)
PICTURE = Path(__file__).parents[1] / "docs" / "figures" / "tradeoff.png"
SIDE, SAMPLED, JUDGED = 32, 16, 4096
TOLERANCES = (1e-2, 1e-4, 1e-6, 0)


def _places():
    yield "A street in Munich, 140 GHz", setups.munich(SIDE, SIDE, setups.street_links(1)[0], "iso")
    for file in list(setups.rooms().values())[-1:]:
        scene = rm.load_scene(file, frequency=28e9)
        tx, rx = next(draw_links(scene, 0, **setups.INDOORS))
        setups.set_arrays(scene, SIDE, SIDE, "iso", 0.5)
        place_devices(scene, tx, [rx])
        yield "An office, 28 GHz", scene


def _points(scene):
    """Time [s] and NMSE against every route at some pairs, by model and tolerance."""
    solvers = {(m, None): rm.PathSolver(m) for m in ("constant", "pwa", "rm-rt", "rm-dp")}
    solvers |= {("replay", t): rm.PathSolver("replay", tolerance=t) for t in TOLERANCES}
    work = [lambda s=s: response(s(scene), BAND[::16]) for s in solvers.values()]
    judged = draw_pairs((SIDE**2, SIDE**2), JUDGED, seed=0)
    truth = solve_every_route(scene, BAND[::16].astype("f"), pairs=judged)
    errors = [compare_at(judged, own()[0], truth[0]) for own in work]
    found = dict(zip(solvers, zip(medians(work, rounds=3), errors, strict=True), strict=True))
    pairs = draw_pairs((SIDE**2, SIDE**2), SAMPLED, seed=0)
    h = response(setups.exhaustive(scene, 1, pairs=pairs), BAND[::16])
    seconds = timed(lambda: setups.exhaustive(scene, 1, pairs=pairs)) * SIDE**4 / SAMPLED
    truth = solve_every_route(scene, BAND[::16].astype("f"), pairs=pairs)
    return found | {("exhaustive", None): (seconds, compare_at(pairs, h[0], truth[0]))}


def _draw(ax, points):
    markers = {"constant": "v", "pwa": "^", "rm-rt": "s", "rm-dp": "D", "exhaustive": "*"}
    for model in (*markers, "replay"):
        own = np.array([point for (name, _), point in points.items() if name == model])
        marker, colour = markers.get(model, "o"), get_style(model)["color"]
        ax.loglog(own[:, 0], own[:, 1], marker + "-", color=colour, label=model)
    for allowed in TOLERANCES:
        seconds, error = points["replay", allowed]
        label, place = f"{allowed:.0e}".replace("e-0", "e-"), (seconds, error)
        ax.annotate(label if allowed else "0", place, (6, 2), textcoords="offset points")
    ax.set_xlabel("Trace and channel [s]")
    ax.grid(alpha=0.3)


def tradeoff():
    found = {name: _points(scene) for name, scene in _places()}
    picture = Figure((4.5 * len(found), 3.6), layout="constrained")
    axes = picture.subplots(1, len(found), sharey=True, squeeze=False)[0]
    for ax, (name, points) in zip(axes, found.items(), strict=True):
        _draw(ax, points)
        ax.set_title(name)
        rows = [[*key, duration(time), f"{error:.1e}"] for key, (time, error) in points.items()]
        table(name, ["Model", "Tolerance", "Time", "NMSE"], rows)
    axes[0].set_ylabel("NMSE")
    axes[-1].legend(loc="upper right")
    picture.savefig(PICTURE, dpi=110)
