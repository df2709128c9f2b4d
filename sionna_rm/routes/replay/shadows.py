"""Proving that all element pairs of a cell meet the same surfaces.

What a ray meets changes only where it crosses the rim of a face, or where a face sweeps over one
of its vertices. So if no rim comes near a cell's bundle of paths, and no face cuts through their
vertices, then one path speaks for all of them. Sampling could not see a wire between two samples.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from math import prod
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Int32
from sionna.rt.constants import MIN_SEGMENT_LENGTH
from sionna.rt.utils import offset_p

from ...channel.backend import (
    download,
    look_up,
    make_lanes,
    make_slices,
    multiply_index,
    take,
    upload_table,
)
from ...channel.images import Unfolded
from ...optics.batch import Batch
from ...scene.mirrors import FLATNESS
from ..bundles import Bundle
from ..context import Context
from ..finding.cull import SLACK, may_meet_mirrors
from ..geometry import Triangles, Vector, project_hit, run_loop
from ..solving.batches import trace_visibility
from ..solving.materials import bound_transmittance
from ..solving.visibility import NO_MIRROR, bound_ray_error, count_spare_steps, move_near_scene
from .cells import CellIndices, CellLevel, CellMask, Cells, CellSteps, CellValues
from .tubes import NearbyTriangles, Tubes

_NO_CHILD = 0xFFFFFFFF  # −1 on the device.
# A cell takes about as much memory to classify as so many pairs take to solve.
_LANES_PER_CELL = 24
MirrorList = list[mi.UInt32]  # Numbers of mirrors. NO_MIRROR fills the unused places.

# So many walls are noted beyond the most that any path may pass through, up to a cap.
_SPARE_WALLS = 5
_MOST_WALLS = 30


@dataclass(frozen=True, eq=False)
class CellVisibility(Batch):
    """What is proven of each cell.

    No pair has more than `transmittance` × the power that the corners would have without walls.
    """

    possible: CellMask  # False only if no pair has a path.
    regular: CellMask  # True only if the route's formulas have no kink over the pairs.
    lit: CellMask  # True only if every pair has the middle's path.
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
    regular &= ~bundle.may_run_along(ends.tx.get_pose.axes[2], ends.rx.get_pose.axes[2])
    # Two ends that come within a centimetre lose their line of sight.
    regular &= bundle.length > tx_radius + rx_radius + MIN_SEGMENT_LENGTH

    missed, walls = _find_obstacles(context, bundle)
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
    transmittance = _bound_power_through(context, walls) * dr.select(bundle.may_peak, dr.inf, 1.0)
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
    The others become NO_MIRROR. Bit 0 of a cell's marks stands for any triangle nearby, and bit k
    for one of obstacle k.
    """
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


def _find_obstacles(context: Context, path: Unfolded) -> tuple[MirrorList, MirrorList]:
    """For each step its mirror if the path misses that, and the walls that it runs through.

    A test of visibility stops at the first obstacle, which may cover only a few of a cell's pairs.
    """
    if not context.snapshot.meshes.shapes:
        return [], []
    in_order = path.in_order
    missed = []
    for step, vertex in zip(path.steps, path.vertices, strict=True):
        reach = 2 * FLATNESS + 1e-5 * dr.max(dr.abs(vertex))
        ray = mi.Ray3f(mi.Point3f(vertex + step.normal * reach), mi.Vector3f(-step.normal))
        ray.maxt = mi.Float(2 * reach)
        reflects = in_order & step.is_reflection
        hit = context.snapshot.mi_scene.ray_test(ray, coherent=True, active=reflects)
        missed.append(dr.select(reflects & ~hit, step.triangle, NO_MIRROR))

    allowed = context.options.max_depth * context.options.refraction
    walls = [mi.UInt32(NO_MIRROR) for _ in range(min(allowed + _SPARE_WALLS, _MOST_WALLS))]
    segments = pairwise([path.source, *path.vertices, path.target])
    exists = [in_order, *(in_order & step.exists for step in path.steps)]
    for (start, end), active in zip(segments, exists, strict=True):
        walls = _add_walls(context, start, end, active, walls)
    return missed, walls


def _bound_power_through(context: Context, walls: MirrorList) -> mi.Float64:
    """The largest share of the power that can pass all `walls`, at any angle.

    A mirror of several shapes may have a window anywhere, so it counts as clear.
    """
    meshes = context.snapshot.meshes
    total = mi.Float64(1)
    if not walls:
        return total
    is_mixed = Triangles.from_meshes(meshes).mixed
    shares = np.where(is_mixed, 1.0, bound_transmittance(context)[meshes.owners])
    table = upload_table(mi.Float64, np.append(shares, 1.0))  # The last is for NO_MIRROR.
    for wall in walls:
        total *= take(table, dr.minimum(wall, dr.opaque(mi.UInt32, len(meshes.owners))))
    return total


def _add_walls(
    context: Context, first: Vector, last: Vector, active: mi.Bool, walls: MirrorList
) -> MirrorList:
    """`walls`, headed by those that lie between two points and clear of both, as far as fit."""
    scene = context.snapshot.mi_scene
    start = move_near_scene(context, first, last)
    end = move_near_scene(context, last, first)
    direction = dr.normalize(mi.Vector3f(end - start))
    gap = 2 * MIN_SEGMENT_LENGTH + 1e-4 * dr.maximum(dr.max(dr.abs(start)), dr.max(dr.abs(end)))

    def cast(active: mi.Bool, origin: mi.Point3f, walls: MirrorList) -> tuple:
        """Go on to the next wall, and return the arguments for the ray after that."""
        ray = mi.Ray3f(origin, direction)
        ray.maxt = dr.dot(end - origin, direction) - gap
        hit = scene.ray_intersect_preliminary(ray, coherent=True, active=active & (ray.maxt > 0))
        is_hit = hit.is_valid()
        triangle = context.snapshot.meshes.number_hit(hit)
        point, normal = project_hit(context.geometry, ray, hit.t, triangle)
        mirror = take(context.geometry.mirror, triangle)
        # Two skins of one wall, as between adjoining buildings, leave too short a segment. No path
        # passes them, so that wall fills the list.
        is_double = is_hit & (mirror == walls[0]) & (hit.t < 0.5 * MIN_SEGMENT_LENGTH)
        shifted = [dr.select(is_hit, new, old) for new, old in pairwise([mirror, *walls])]
        walls = [dr.select(is_double, mirror, wall) for wall in shifted]
        origin = mi.Point3f(offset_p(point, direction, normal))
        return is_hit & (walls[-1] == NO_MIRROR), origin, walls

    state = active & (walls[-1] == NO_MIRROR), mi.Point3f(start + direction * gap), walls
    *_, walls = run_loop(state, lambda active, *_: active, cast)
    return walls
