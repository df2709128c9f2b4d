"""Which stretch of each route's edge its transmitter may reach. It errs towards light."""

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Float64, Int

from ..em.depth import count_spare_steps, list_spare_steps
from ..geometry.box_trees import Points
from ..geometry.bundles import Bundle
from ..geometry.routes import Routes
from ..geometry.segments import Vector
from ..kernels.backend import download, look_up, make_lanes, make_slices, take, upload_table
from ..optics.batch import Batch
from ..optics.steps import Step
from ..scene.context import Context
from ..visibility.certain_walls import find_certain_walls

# This affects only speed: more cells follow the shadows on an edge closer, and each costs rays.
_CELLS = 16
_DARK = 127  # walls


@dataclass(frozen=True, eq=False)
class LitStretches(Batch):
    """For each route, where on its edge a path can touch it, and the least walls up to there."""

    ends: Float64[np.ndarray, "routes 2"]  # m, from the edge's origin
    walls: Int[np.ndarray, " routes"]


def find_lit_stretches(
    context: Context, routes: Routes, sources: Points, radius: float
) -> LitStretches:
    """Those of `routes` from balls of `radius` around `sources` [m]. Without an edge, zeros."""
    stretches = LitStretches(np.zeros((len(routes), 2)), np.zeros(len(routes), np.int8))
    diffracted = np.flatnonzero(routes.is_diffracted)
    routes = routes[diffracted]
    halves = routes.cut_after_edge()
    first, half = halves.number_distinct()
    walls = np.zeros((len(first), _CELLS), np.int8)
    lengths = np.zeros(len(first))
    for batch in make_slices(len(first), context.options.lanes // _CELLS):
        walls[batch], lengths[batch] = _count_walls(context, halves[first[batch]], sources, radius)

    is_lit = walls[half] <= list_spare_steps(context.options, routes)[:, None]
    cells = np.column_stack([is_lit.argmax(axis=1), _CELLS - is_lit[:, ::-1].argmax(axis=1)])
    stretches.ends[diffracted] = cells * lengths[half, None] / _CELLS
    stretches.walls[diffracted] = walls.min(axis=1)[half]
    return stretches


def _count_walls(
    context: Context, halves: Routes, sources: Points, radius: float
) -> tuple[Int[np.ndarray, "routes cells"], Float64[np.ndarray, " routes"]]:
    """The certain walls on the way to each cell of each route's edge, and the edge's length [m]."""
    row, cell = make_lanes(len(halves), _CELLS)
    wedge = context.geometry.look_up_wedge(Step.unpack(look_up(halves.edge_code, row)))
    width = wedge.length / _CELLS
    middle = wedge.locate((mi.Float64(cell) + 0.5) * width)
    source = take(upload_table(Vector, sources[halves.owner]), row)
    mirrors = halves.steps * Step.unpack(halves.steps).is_reflection
    codes = [look_up(column, row) for column in mirrors.T]
    radii = dr.opaque(mi.Float64, radius), width / 2
    bundle = Bundle(replace(context.geometry, wedges=None), codes, source, middle, radii)
    possible = bundle.may_meet_mirrors()
    left = find_certain_walls(context, bundle, possible).spare_steps
    walls = dr.select(
        possible, mi.Int32(count_spare_steps(context.options, bundle.steps)) - left, _DARK
    )
    dr.eval(walls, wedge.length)
    lengths = download(wedge.length, len(halves) * _CELLS)[::_CELLS]
    return download(walls, len(halves) * _CELLS).reshape(-1, _CELLS), lengths
