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
from ...kernels.backend import download, make_lanes, make_slices
from ...optics.batch import Batch
from ...scene.context import Context
from ...search.culling import may_meet_mirrors
from ...visibility.certain_walls import find_certain_walls
from ...visibility.paths import trace_visibility
from .cells import CellLevel, CellMask, CellSteps, CellValues
from .tubes import Tubes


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


def classify_cells(context: Context, level: CellLevel) -> CellVisibility:
    """Prove what can be proven of each cell."""
    batches = make_slices(len(level), context.options.lanes)
    return CellVisibility.concatenate([_classify(context, level[batch]) for batch in batches])


def _classify(context: Context, level: CellLevel) -> CellVisibility:
    count = len(level)
    ends = level.look_up(*make_lanes(count))
    paths = ends.join_corners()
    middle = trace_visibility(context, paths)
    radii = dr.norm(ends.tx.half_sides), dr.norm(ends.rx.half_sides)
    bundle = Bundle(context.geometry, paths.steps, paths.source, paths.target, radii)
    tubes = Tubes(context, ends, bundle)

    possible = may_meet_mirrors(context, bundle)
    possible &= tubes.touch_mirrors(possible & ~middle.valid)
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

    has_leeway = middle.leeway > 2 * dr.maximum(*bundle.radii)
    lit = tubes.are_uniform(middle.valid & regular & has_leeway)
    transmittance = dr.select(bundle.may_peak, dr.inf, mi.Float64(walls.transmittance))
    dr.schedule(transmittance)
    masks = download([possible, regular, lit], count).T
    columns = *masks, download(transmittance, count), download(middle.steps, count)
    return CellVisibility(*columns)
