"""The test of visibility. It is float64, on the scene's own triangles, for every caller.

route ──▶ polyline ──▶ the triangles near it ──▶ the walls that it passes
      polylines.py     shortlists.py             walls.py
"""

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
from sionna.rt.constants import MIN_SEGMENT_LENGTH

from ..channel.routed import PathBatch
from ..em.depth import count_spare_steps
from ..kernels.backend import take
from ..kernels.control import find_lanes
from ..optics.steps import NO_STEP, Step
from ..scene.context import Context
from .polylines import unfold_routes
from .shortlists import Shortlists
from .walls import Walk


@dataclass(frozen=True)
class Visibility:
    """Whether each lane's route is a path. The fields are those of `walls.Walker`."""

    valid: mi.Bool
    steps: list[mi.UInt32]
    leeway: mi.Float  # m


def trace_visibility(
    context: Context,
    paths: PathBatch,
    neighbours: int = 1,
    shortest: mi.Float = MIN_SEGMENT_LENGTH,
    walls: mi.UInt32 | None = None,
) -> Visibility:
    """Find which routes are paths between their two ends, and which walls they pass through.

    Args:
        context: The scene and the options.
        paths: The routes, each with its two ends.
        neighbours: The lanes come in runs of so many that have one route. The closer their ends
            are, the more time that saves. It never changes the answer.
        shortest: The least length [m] of a segment, for all lanes or for each.
        walls: How many walls each may pass through; by default as many as the options allow.
    """
    shortest = mi.Float(shortest)
    if walls is None:
        walls = count_spare_steps(context.options, [Step.unpack(code) for code in paths.steps])
    dr.make_opaque(paths, shortest, walls)
    lines = unfold_routes(context, paths.steps, paths.source, paths.target)
    dr.eval(lines)
    lists = Shortlists.find(context, lines, dr.width(paths), neighbours)
    end = Walk(context, lines, lists, shortest).run(walls)
    is_wanted = (end.steps[0] != NO_STEP) | dr.opaque(mi.Bool, context.options.los)
    visibility = Visibility(end.valid & is_wanted, end.steps, end.leeway)
    dr.make_opaque(visibility)
    return visibility


def keep_visible(
    context: Context, paths: PathBatch, neighbours: int = 1
) -> tuple[mi.UInt32, PathBatch] | None:
    """Return the lanes whose route gives a path, and those paths; None if there are none."""
    visibility = trace_visibility(context, paths, neighbours)
    lanes = find_lanes(visibility.valid)
    return (lanes, take(replace(paths, steps=visibility.steps), lanes)) if dr.width(lanes) else None
