"""The capsules that hold a cell's paths, and whether any triangle tells those paths apart."""

from functools import reduce

import drjit as dr
import mitsuba as mi
from sionna.rt.constants import MIN_SEGMENT_LENGTH

from ...geometry.bundles import SLACK, Bundle
from ...geometry.images import Surfaces, count_steps
from ...geometry.segments import Capsule, Vector
from ...geometry.triangle_tree import Beam
from ...kernels.backend import take
from ...kernels.control import pick, run_if, run_loop
from ...optics.steps import NO_STEP, Interaction, Step
from ...scene.context import Context
from .cells import CellEnds

_IN_PLANE = 1e-6  # m. It is far above float64's rounding, and far below an edge's clearance.


class Tubes:
    """The capsules that hold the segments and the vertices of each cell's `bundle` of paths.

    Segment k runs from vertex k to vertex k + 1, and vertex 0 is the source.
    """

    def __init__(self, context: Context, ends: CellEnds, bundle: Bundle) -> None:
        self.geometry = context.geometry
        self.triangles = context.snapshot.meshes.triangles
        self.ends = ends
        self.bundle = bundle
        source = Capsule(bundle.source, bundle.source, bundle.radii[0])
        self.vertices = [source, *bundle.vertex_bounds]
        self.codes = [mi.UInt32(NO_STEP), *ends.steps, mi.UInt32(NO_STEP)]

    def touch_mirrors(self, active: mi.Bool) -> mi.Bool:
        """False only in `active` lanes, and only if all paths miss one of their mirrors."""
        tree = self.triangles.tree

        def try_step(k: mi.UInt32, _: mi.Bool) -> tuple[mi.UInt32, mi.Bool]:
            step = Step.unpack(pick(self.ends.steps, k))
            bound = pick(self.bundle.vertex_bounds, k)
            beam = Beam.around(bound.start, bound.end, bound.radius)

            def is_touched(triangle: mi.UInt32) -> mi.Bool:
                return beam.touches(self.triangles.look_up_corners(triangle))

            def search(_: mi.Bool) -> mi.Bool:
                return tree.find_any(beam, is_touched, step.triangle)

            return k + 1, run_if(step.is_reflection, mi.Bool(True), search)

        count = dr.select(active, count_steps(self.bundle.steps), 0)
        return run_loop((count * 0, mi.Bool(True)), lambda k, ok: ok & (k < count), try_step)[1]

    def are_uniform(self, active: mi.Bool) -> mi.Bool:
        """True only in `active` lanes, and only if all paths meet the same faces."""
        tree = self.triangles.tree

        def try_segment(k: mi.UInt32, _: mi.Bool) -> tuple[mi.UInt32, mi.Bool]:
            tube = pick(self.bundle.segment_bounds, k)
            steps = [Step.unpack(pick(codes, k)) for codes in (self.codes, self.codes[1:])]
            bounds = [pick(vertices, k) for vertices in (self.vertices, self.vertices[1:])]
            beam = Beam.around(tube.start, tube.end, tube.radius)
            is_split = tree.find_any(beam, lambda x: self._may_split(x, tube, steps, bounds))
            return k + 1, ~is_split

        last = count_steps(self.bundle.steps)
        return run_loop((last * 0, mi.Bool(active)), lambda k, ok: ok & (k <= last), try_segment)[1]

    def _may_split(
        self, triangle: mi.UInt32, tube: Capsule, steps: list[Step], bounds: list[Capsule]
    ) -> mi.Bool:
        """Whether `triangle` may give some pairs another path than the others.

        It may if one of its sides is a rim within a segment's `tube`. It also may if it cuts
        through the `bounds` of the `steps` at that segment's ends, unless they lie on it.
        """
        corners = self.triangles.look_up_corners(triangle)
        low = reduce(dr.minimum, corners) - MIN_SEGMENT_LENGTH
        high = reduce(dr.maximum, corners) + MIN_SEGMENT_LENGTH
        plane = self.geometry.look_up_plane(Step(Interaction.REFLECTION, triangle))
        reflection = Step(Interaction.REFLECTION, take(self.geometry.mirror, triangle))
        is_wedge_face, on_edge = _match_wedge(self.bundle.surfaces, corners)

        splits = mi.Bool(False)
        for step, bound, block in zip(steps, bounds, (self.ends.tx, self.ends.rx), strict=True):
            # A vertex without a step is an array. That is thin, and often close to a wall, so its
            # box is used rather than a ball.
            sides = zip(block.get_pose.axes, block.half_sides, strict=True)
            thickness = sum(dr.abs(dr.dot(axis, plane.normal)) * half for axis, half in sides)
            reach = dr.select(step.exists, bound.radius, thickness + SLACK) + MIN_SEGMENT_LENGTH
            heights = plane.measure_height(bound.start), plane.measure_height(bound.end)
            cuts = (dr.minimum(*heights) < reach) & (dr.maximum(*heights) > -reach)
            is_own_surface = dr.select(step.is_edge, is_wedge_face, step.code == reflection.code)
            splits |= cuts & bound.meets_box(low, high) & ~is_own_surface

        ends_at_edge = steps[0].is_edge | steps[1].is_edge
        for k, is_near in enumerate(self.triangles.find_rims_within(triangle, tube)):
            splits |= is_near & ~(ends_at_edge & on_edge[k] & on_edge[(k + 1) % 3])
        return splits


def _match_wedge(route: Surfaces, corners: list[Vector]) -> tuple[mi.Bool, list[mi.Bool]]:
    """Whether a triangle lies in a face of the route's wedge, and which corners lie on its edge."""
    if (wedge := route.wedge) is None:
        return mi.Bool(False), [mi.Bool(False)] * 3
    offsets = [corner - wedge.origin for corner in corners]
    is_face = mi.Bool(False)
    for normal, sign in ((wedge.first_normal, 1), (wedge.second_normal, -1)):
        into_face = dr.cross(normal, wedge.direction) * sign
        in_plane = dr.all([dr.abs(dr.dot(offset, normal)) < _IN_PLANE for offset in offsets])
        # What carries a face's plane on beyond the edge is an obstacle.
        is_face |= in_plane & dr.all([dr.dot(x, into_face) > -_IN_PLANE for x in offsets])
    is_face &= route.diffracts
    distances = [dr.norm(dr.cross(offset, wedge.direction)) for offset in offsets]
    return is_face, [is_face & (distance < _IN_PLANE) for distance in distances]
