"""Proving that all element pairs of a cell meet the same surfaces.

What a ray meets changes only where it crosses the rim of a face, or where a face sweeps over one
of its vertices. So if no rim comes near a cell's bundle of paths, and no face cuts through their
vertices, then one walk speaks for all of them. Sampling could not see a wire between two samples.
"""

from dataclasses import dataclass, replace
from math import prod
from typing import Any, Self

import drjit as dr
import mitsuba as mi
import numpy as np
from sionna.rt.constants import MIN_SEGMENT_LENGTH

from ...channel.backend import (
    download,
    look_up,
    make_lanes,
    make_slices,
    multiply_index,
    take,
    upload_table,
)
from ...optics.batch import Batch
from ...optics.steps import Step
from ..bundles import Bundle
from ..context import Context
from ..finding.cull import SLACK, may_meet_mirrors
from ..solving.batches import trace_visibility
from ..solving.materials import bound_transmittance
from ..solving.visibility import NO_MIRROR, bound_ray_error, count_spare_steps
from ..triangles import Triangles
from .cells import CellLevel, Cells
from .obstacles import find_obstacles
from .tubes import NearbyTriangles, Tubes

_NONE = 0xFFFFFFFF
# A cell takes about as much memory to inspect as so many pairs take to solve.
_LANES_PER_CELL = 24
# Through two faces that each pass this share of the power, 1 − T is within 5% of 1.
_CLEAR = 0.05


def has_one_material(context: Context, steps: np.ndarray) -> np.ndarray:
    """Whether each route [n, depth] meets the same materials wherever it meets its mirrors."""
    step = Step.unpack(steps)
    mixed = Triangles.of(context.snapshot.meshes).mixed[step.triangle]
    return ~(mixed & step.is_reflection).any(axis=1)


def has_clear_edge(context: Context, steps: np.ndarray) -> np.ndarray:
    """Whether each route [n, depth] has an edge whose faces let much of the wave through."""
    step = Step.unpack(steps)
    owners = context.snapshot.meshes.owners[step.triangle]
    return (step.is_edge & (bound_transmittance(context)[owners] > _CLEAR)).any(axis=1)


@dataclass(frozen=True, eq=False)
class CellVisibility(Batch):
    """What is known of each cell."""

    possible: np.ndarray  # False only if no pair has a path.
    steady: np.ndarray  # True only if the route's formulas have no kink over the pairs.
    lit: np.ndarray  # True only if every pair has the middle's path.
    # No pair has more than this share of the power that the corners would have without walls.
    passing: np.ndarray
    steps: np.ndarray  # The middle's path.


@dataclass(frozen=True, eq=False)
class ClassifiedCells:
    level: CellLevel
    found: CellVisibility
    suspects: np.ndarray  # [n, 3]: the fields of `NearbyTriangles`.

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        level, numbers = self.level[rows], np.full(len(self.level), -1, np.int32)
        numbers[rows] = np.arange(len(level))
        suspects = self.suspects[numbers[self.suspects[:, 0]] >= 0]
        suspects[:, 0] = numbers[suspects[:, 0]]
        return type(self)(level, self.found[rows], suspects)

    @classmethod
    def concatenate(cls, parts: list[Self]) -> Self:
        starts = np.cumsum([0, *(len(part.level) for part in parts[:-1])])
        shifts = np.outer(starts, [1, 0, 0]).astype(np.int32)
        return cls(
            replace(parts[0].level, cells=Cells.concatenate([part.level.cells for part in parts])),
            CellVisibility.concatenate([part.found for part in parts]),
            np.vstack([part.suspects + shift for part, shift in zip(parts, shifts, strict=True)]),
        )


def classify_cells(context: Context, level: CellLevel) -> ClassifiedCells:
    """Test each cell against all of the scene's triangles."""
    batches = make_slices(len(level), context.options.lanes // _LANES_PER_CELL)
    return ClassifiedCells.concatenate(
        [_inspect(context, level[s], None, search=True) for s in batches]
    )


def classify_children(
    context: Context, parents: ClassifiedCells
) -> tuple[ClassifiedCells, np.ndarray]:
    """Test each cell's children against its own suspects. Also gives each child's parent."""
    offspring, parts, counts = prod(parents.level.offspring), [], []
    for batch in make_slices(
        len(parents.level), context.options.lanes // _LANES_PER_CELL // offspring
    ):
        some, heirs = parents[batch], None
        finer, children = some.level.split()
        if len(some.suspects):
            suspect, child = make_lanes(len(some.suspects), offspring)
            cell, segment, triangle = (look_up(column, suspect) for column in some.suspects.T)
            own = look_up(children + 1, multiply_index(cell, offspring) + child) - 1
            heirs = NearbyTriangles(own, segment, triangle).where(own != _NONE)
        parts.append(_inspect(context, finer, heirs, search=False))
        counts.append((children >= 0).sum(axis=1))
    return ClassifiedCells.concatenate(parts), np.repeat(
        np.arange(len(parents.level)), np.concatenate(counts)
    )


def _inspect(
    context: Context, level: CellLevel, suspects: NearbyTriangles | None, search: bool
) -> ClassifiedCells:
    count, triangles = len(level), Triangles.of(context.snapshot.meshes)
    place = level.at(make_lanes(count)[0])
    middle = place.between_corners()
    valid, steps, leeway = trace_visibility(context, middle, exact=False)
    # A close call must not speak for a cell, so its bundle also holds the rays' errors.
    error = dr.maximum(bound_ray_error(middle.source), bound_ray_error(middle.target))
    tx_radius, rx_radius = (radius + SLACK + error for radius in place.radii)
    surfaces = context.geometry.look_up(middle.steps)
    bundle = Bundle(surfaces, middle.source, middle.target, (tx_radius, rx_radius))
    possible = may_meet_mirrors(context, bundle)
    steady = bundle.steady & ~bundle.peaks & (leeway > 2 * dr.maximum(tx_radius, rx_radius))
    steady &= ~surfaces.diffracts | dr.opaque(mi.Bool, context.options.diffraction_lit_region)
    # An antenna's polarisation flips at its poles.
    for end, devices, (device, _) in (
        (0, level.links.tx, place.tx),
        (-1, level.links.rx, place.rx),
    ):
        steady &= ~bundle.runs_along(end, devices.pose(device).axes[2])
    # Two ends that come within a centimetre lose their line of sight.
    steady &= bundle.length > tx_radius + rx_radius + MIN_SEGMENT_LENGTH
    missed, walls = find_obstacles(context, bundle) if context.snapshot.meshes.shapes else ([], [])
    # An edge's own faces are no suspects, so they count as walls only on a steady bundle.
    walls = [dr.select(surfaces.diffracts & ~bundle.steady, NO_MIRROR, wall) for wall in walls]
    spare = count_spare_steps(context, surfaces)
    peaks = bundle.peaks
    dr.schedule(possible, steady, peaks, missed, walls, spare)
    tubes = Tubes(context, level, bundle, possible)
    if search and context.snapshot.meshes.shapes:
        row, box = triangles.tree.search(count * tubes.segments, tubes.meet_boxes)
        if dr.width(row):
            triangle = look_up(triangles.order, box)
            suspects = NearbyTriangles(row // tubes.segments, row % tubes.segments, triangle)
    suspects = suspects and suspects.where(tubes.disturbed(suspects, triangles))

    calm, witnesses = _undisputed(context, count, suspects, [*walls, *missed])
    walls, missed = witnesses[: len(walls)], witnesses[len(walls) :]
    crossed = sum((mi.UInt32(wall != NO_MIRROR) for wall in walls), mi.UInt32(0))
    blocked = dr.any([crossed > spare, *(mirror != NO_MIRROR for mirror in missed)]) & ~valid
    passing = _passing(context, walls) * dr.select(peaks, dr.inf, 1.0)
    dr.schedule(passing)
    flags = download([possible & ~blocked, steady, valid & steady & calm], count)
    found = CellVisibility(
        flags[:, 0], flags[:, 1], flags[:, 2], download(passing, count), download(steps, count)
    )
    if suspects is None or level.is_finest:
        return ClassifiedCells(level, found, np.zeros((0, 3), np.int32))
    kept = download([suspects.cell, suspects.segment, suspects.triangle], dr.width(suspects))
    return ClassifiedCells(level, found, kept.astype(np.int32))


def _undisputed(
    context: Context, count: int, suspects: NearbyTriangles | None, witnesses: list[Any]
) -> tuple[Any, list[Any]]:
    """Which cells have no suspect, and `witnesses` with NO_MIRROR for each one that has one."""
    # A bit for the cell itself, and one for each witness.
    doubts, [cell], witnesses = dr.zeros(mi.UInt64, count + 1), make_lanes(count), witnesses[:63]
    if suspects is not None:
        mirror, bits = take(context.geometry.mirror, suspects.triangle), mi.UInt64(1)
        for k, witness in enumerate(take(witnesses, suspects.cell), start=1):
            bits |= dr.select(witness == mirror, mi.UInt64(1 << k), 0)
        dr.scatter_reduce(dr.ReduceOp.Or, doubts, bits, suspects.cell)
    doubts = take(doubts, cell)
    return doubts == 0, [
        dr.select(doubts & (1 << k) == 0, witness, NO_MIRROR)
        for k, witness in enumerate(witnesses, start=1)
    ]


def _passing(context: Context, walls: list[Any]) -> Any:
    meshes, passing = context.snapshot.meshes, mi.Float64(1)
    if not walls:
        return passing
    # A mirror of several shapes may have a window anywhere.
    shares = np.where(Triangles.of(meshes).mixed, 1.0, bound_transmittance(context)[meshes.owners])
    shares = upload_table(mi.Float64, np.append(shares, 1.0))
    for wall in walls:
        passing *= take(shares, dr.minimum(wall, dr.opaque(mi.UInt32, len(meshes.owners))))
    return passing
