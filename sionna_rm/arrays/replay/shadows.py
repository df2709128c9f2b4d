"""Proving that all element pairs of a cell meet the same surfaces.

What a ray meets changes only where it crosses the rim of a face, or where a face sweeps over one
of its vertices. So if no rim comes near a cell's bundle of paths, and no face cuts through their
vertices, then one path speaks for all of them. Sampling could not see a wire between two samples.
"""

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
from sionna.rt.constants import MIN_SEGMENT_LENGTH

from ...geometry.bundles import Bundle
from ...kernels.backend import download, make_lanes, make_slices, upload_rows
from ...optics.batch import Batch
from ...scene.context import Context
from ...visibility.certain_walls import find_certain_walls
from ...visibility.paths import trace_visibility
from .cells import CellEnds, CellLevel, CellMask, CellSteps, CellValues
from .tubes import Tubes


@dataclass(frozen=True, eq=False)
class CellBounds(Batch):
    """What arithmetic and a few rays prove of each cell.

    No pair has more than `transmittance` × the power that the corners would have without walls.
    """

    possible: CellMask  # False only if no pair has a path.
    regular: CellMask  # True only if the route's formulas have no kink over the pairs.
    transmittance: CellValues


@dataclass(frozen=True, eq=False)
class CellVisibility(Batch):
    """What a search of the triangles near each cell proves of it."""

    possible: CellMask  # False only if no pair has a path.
    lit: CellMask  # True only if every pair has the middle's path.
    steps: CellSteps  # The middle's path.


def bound_cells(context: Context, level: CellLevel) -> CellBounds:
    """The quick proofs, which tell the cells that are too weak to need the others."""
    batches = make_slices(len(level), context.options.lanes)
    return CellBounds.concatenate([_bound(context, level[batch]) for batch in batches])


def classify_cells(context: Context, level: CellLevel, regular: CellMask) -> CellVisibility:
    """Prove which cells are dark, and which of the `regular` ones are lit."""
    batches = make_slices(len(level), context.options.lanes)
    return CellVisibility.concatenate([_classify(context, level[x], regular[x]) for x in batches])


def _make_bundle(context: Context, ends: CellEnds) -> Bundle:
    paths = ends.join_corners()
    radii = dr.norm(ends.tx.half_sides), dr.norm(ends.rx.half_sides)
    return Bundle(context.geometry, paths.steps, paths.source, paths.target, radii)


def _bound(context: Context, level: CellLevel) -> CellBounds:
    count = len(level)
    ends = level.look_up(*make_lanes(count))
    bundle = _make_bundle(context, ends)
    possible = bundle.may_meet_mirrors()
    walls = find_certain_walls(context, bundle, possible)
    possible &= walls.let_through

    regular = bundle.regular & ~bundle.may_peak
    regular &= ~bundle.surfaces.diffracts | dr.opaque(
        mi.Bool, context.options.diffraction_lit_region
    )
    # An antenna's polarisation flips at its poles, which lie on its z axis.
    regular &= ~bundle.may_run_along(ends.tx.get_pose.axes[2], ends.rx.get_pose.axes[2])
    # Two ends that come within a centimetre lose their line of sight.
    regular &= bundle.length > sum(bundle.radii) + MIN_SEGMENT_LENGTH

    transmittance = dr.select(bundle.may_peak, dr.inf, mi.Float64(walls.transmittance))
    dr.schedule(transmittance)
    is_possible, is_regular = download([possible, regular], count).T
    return CellBounds(is_possible, is_regular, download(transmittance, count))


def _classify(context: Context, level: CellLevel, regular: CellMask) -> CellVisibility:
    count = len(level)
    ends = level.look_up(*make_lanes(count))
    middle = trace_visibility(context, ends.join_corners())
    bundle = _make_bundle(context, ends)
    tubes = Tubes(context, ends, bundle)
    possible = tubes.touch_mirrors(~middle.valid)
    has_leeway = middle.leeway > 2 * dr.maximum(*bundle.radii)
    lit = tubes.are_uniform(middle.valid & upload_rows(mi.Bool, regular) & has_leeway)
    is_possible, is_lit = download([possible, lit], count).T
    return CellVisibility(is_possible, is_lit, download(middle.steps, count))
