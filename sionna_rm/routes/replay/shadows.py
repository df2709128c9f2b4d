"""Proving that all element pairs of a cell meet the same surfaces.

What a ray meets changes only where it crosses the rim of a face, or where a face sweeps over one
of its vertices. So if no rim comes near a cell's bundle of paths, and no face cuts through their
vertices, then one path speaks for all of them. Sampling could not see a wire between two samples.
"""

from dataclasses import dataclass, replace
from math import prod
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Int32
from sionna.rt.constants import MIN_SEGMENT_LENGTH

from ...channel.backend import download, look_up, make_lanes, make_slices, multiply_index, take
from ...optics.batch import Batch
from ..bundles import Bundle
from ..context import Context
from ..finding.cull import SLACK, may_meet_mirrors
from ..solving.batches import trace_visibility
from ..solving.visibility import NO_MIRROR, bound_ray_error, count_spare_steps
from .cells import CellIndices, CellLevel, CellMask, Cells, CellSteps, CellValues
from .obstacles import MirrorList, bound_power_through, find_obstacles
from .tubes import NearbyTriangles, Tubes

_NO_CHILD = 0xFFFFFFFF  # −1 on the device.
# A cell takes about as much memory to classify as so many pairs take to solve.
_LANES_PER_CELL = 24


@dataclass(frozen=True, eq=False)
class CellVisibility(Batch):
    """What is proven of each cell."""

    possible: CellMask  # False only if no pair has a path.
    regular: CellMask  # True only if the route's formulas have no kink over the pairs.
    lit: CellMask  # True only if every pair has the middle's path.
    # No pair has more than this share of the power that the corners would have without walls.
    transmittance: CellValues
    steps: CellSteps  # The middle's path.


@dataclass(frozen=True, eq=False)
class ClassifiedCells:
    """Cells with their visibility, and the only triangles that their children need to test."""

    level: CellLevel
    visibility: CellVisibility
    nearby: Int32[np.ndarray, "triangles 3"]  # Cell, segment and triangle: see `NearbyTriangles`.

    def __getitem__(self, rows: CellMask | slice) -> Self:
        level = self.level[rows]
        renumbered = np.full(len(self.level), -1, np.int32)
        renumbered[rows] = np.arange(len(level))
        nearby = self.nearby[renumbered[self.nearby[:, 0]] >= 0]
        nearby[:, 0] = renumbered[nearby[:, 0]]
        return type(self)(level, self.visibility[rows], nearby)

    @classmethod
    def concatenate(cls, parts: list[Self]) -> Self:
        starts = np.cumsum([0, *(len(part.level) for part in parts[:-1])])
        shifts = np.outer(starts, [1, 0, 0]).astype(np.int32)
        return cls(
            replace(parts[0].level, cells=Cells.concatenate([part.level.cells for part in parts])),
            CellVisibility.concatenate([part.visibility for part in parts]),
            np.vstack([part.nearby + shift for part, shift in zip(parts, shifts, strict=True)]),
        )


def classify_cells(context: Context, level: CellLevel) -> ClassifiedCells:
    """Test each cell against all of the scene's triangles."""
    batches = make_slices(len(level), context.options.lanes // _LANES_PER_CELL)
    parts = [_classify(context, level[batch], None, search=True) for batch in batches]
    return ClassifiedCells.concatenate(parts)


def classify_children(
    context: Context, parents: ClassifiedCells
) -> tuple[ClassifiedCells, CellIndices]:
    """Split the cells, and test each child against the triangles near its parent.

    Returns:
        The children, and the number of each one's parent.
    """
    branching = prod(parents.level.branching)
    batch_size = context.options.lanes // _LANES_PER_CELL // branching
    parts = []
    child_counts = []
    for batch in make_slices(len(parents.level), batch_size):
        cells = parents[batch]
        finer, children = cells.level.split()
        nearby = None
        if len(cells.nearby):
            row, branch = make_lanes(len(cells.nearby), branching)
            parent, segment, triangle = (look_up(column, row) for column in cells.nearby.T)
            child = look_up(children + 1, multiply_index(parent, branching) + branch) - 1
            nearby = NearbyTriangles(child, segment, triangle).keep(child != _NO_CHILD)
        parts.append(_classify(context, finer, nearby, search=False))
        child_counts.append((children >= 0).sum(axis=1))
    parent_of_child = np.repeat(np.arange(len(parents.level)), np.concatenate(child_counts))
    return ClassifiedCells.concatenate(parts), parent_of_child


def _classify(
    context: Context, level: CellLevel, nearby: NearbyTriangles | None, search: bool
) -> ClassifiedCells:
    """Test cells against the triangles `nearby`, or with `search` against the whole scene."""
    count = len(level)
    ends = level.look_up(*make_lanes(count))
    middle = ends.join_corners()
    valid, steps, leeway = trace_visibility(context, middle, exact=False)
    # A close call must not speak for a cell, so its bundle also holds the rays' errors.
    error = dr.maximum(bound_ray_error(middle.source), bound_ray_error(middle.target))
    tx_radius = dr.norm(ends.tx.half_sides) + SLACK + error
    rx_radius = dr.norm(ends.rx.half_sides) + SLACK + error
    surfaces = context.geometry.look_up(middle.steps)
    bundle = Bundle(surfaces, middle.source, middle.target, (tx_radius, rx_radius))
    possible = may_meet_mirrors(context, bundle)

    regular = bundle.regular & ~bundle.may_peak & (leeway > 2 * dr.maximum(tx_radius, rx_radius))
    regular &= ~surfaces.diffracts | dr.opaque(mi.Bool, context.options.diffraction_lit_region)
    # An antenna's polarisation flips at its poles, which lie on its z axis.
    regular &= ~bundle.may_run_along(ends.tx.pose.axes[2], ends.rx.pose.axes[2])
    # Two ends that come within a centimetre lose their line of sight.
    regular &= bundle.length > tx_radius + rx_radius + MIN_SEGMENT_LENGTH

    missed, walls = find_obstacles(context, bundle)
    # An edge's own faces never count as nearby, so they are sure walls only on a regular bundle.
    walls = [dr.select(surfaces.diffracts & ~bundle.regular, NO_MIRROR, wall) for wall in walls]
    spare_steps = count_spare_steps(context, surfaces)
    dr.schedule(possible, regular, bundle.may_peak, missed, walls, spare_steps)
    tubes = Tubes(context, level, bundle, possible)
    if search and context.snapshot.meshes.shapes:
        nearby = tubes.search_scene()
    if nearby is not None:
        nearby = nearby.keep(tubes.may_be_split_by(nearby))

    is_uniform, obstacles = _keep_sure_obstacles(context, count, nearby, [*walls, *missed])
    missed = obstacles[len(walls) :]
    walls = obstacles[: len(walls)]
    crossed = sum((mi.UInt32(wall != NO_MIRROR) for wall in walls), mi.UInt32(0))
    blocked = dr.any([crossed > spare_steps, *(mirror != NO_MIRROR for mirror in missed)]) & ~valid
    transmittance = bound_power_through(context, walls) * dr.select(bundle.may_peak, dr.inf, 1.0)
    dr.schedule(transmittance)
    lit = valid & regular & is_uniform
    masks = download([possible & ~blocked, regular, lit], count).T
    columns = *masks, download(transmittance, count), download(steps, count)
    visibility = CellVisibility(*columns)
    if nearby is None or level.is_finest:
        return ClassifiedCells(level, visibility, np.zeros((0, 3), np.int32))
    table = download([nearby.cell, nearby.segment, nearby.triangle], dr.width(nearby))
    return ClassifiedCells(level, visibility, table.astype(np.int32))


def _keep_sure_obstacles(
    context: Context, count: int, nearby: NearbyTriangles | None, obstacles: MirrorList
) -> tuple[mi.Bool, MirrorList]:
    """Which of `count` cells have no triangle nearby, and the `obstacles` that all pairs share.

    An obstacle of a cell's middle is one for all its pairs if none of its own triangles is nearby.
    The others become NO_MIRROR.
    """
    # Bit 0 marks a cell that has any triangle nearby, and bit k one that has one of obstacle k.
    obstacles = obstacles[:63]
    marks = dr.zeros(mi.UInt64, count + 1)
    if nearby is not None:
        mirror = take(context.geometry.mirror, nearby.triangle)
        bits = mi.UInt64(1)
        for k, obstacle in enumerate(take(obstacles, nearby.cell), start=1):
            bits |= dr.select(obstacle == mirror, mi.UInt64(1 << k), 0)
        dr.scatter_reduce(dr.ReduceOp.Or, marks, bits, nearby.cell)
    marks = take(marks, dr.arange(mi.UInt32, count))
    return marks == 0, [
        dr.select(marks & (1 << k) == 0, obstacle, NO_MIRROR)
        for k, obstacle in enumerate(obstacles, start=1)
    ]
