"""The capsules that hold a cell's paths, and whether any triangle tells those paths apart."""

from dataclasses import dataclass
from functools import reduce

import drjit as dr
import mitsuba as mi
from sionna.rt.constants import MIN_SEGMENT_LENGTH

from ...geometry.bundles import SLACK, Bundle
from ...geometry.images import count_steps
from ...geometry.segments import Capsule, Vector
from ...geometry.triangle_tree import Beam
from ...kernels.backend import take
from ...kernels.control import pick, run_if, run_loop
from ...optics.steps import NO_STEP, Interaction, Step
from ...scene.context import Context
from .cells import CellEnds

_IN_PLANE = 1e-6  # m. It is far above float64's rounding, and far below an edge's clearance.


@dataclass(frozen=True)
class _Screen:
    """Where it `holds`, all paths of a segment keep to normal · point > offset."""

    holds: mi.Bool
    normal: Vector
    offset: mi.Float64  # m
    mirror: mi.UInt32  # The code of the reflection in it, whose own rims still count.

    def hides(self, corners: list[Vector], mirror: mi.UInt32) -> mi.Bool:
        """Whether no path can meet the triangle with these `corners` [m], of that `mirror`."""
        heights = [dr.dot(corner, self.normal) - self.offset for corner in corners]
        return self.holds & (reduce(dr.maximum, heights) < _IN_PLANE) & (mirror != self.mirror)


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
        """True only if all paths meet the same faces. The `active` lanes must be `regular`."""
        tree = self.triangles.tree

        def try_segment(k: mi.UInt32, _: mi.Bool) -> tuple[mi.UInt32, mi.Bool]:
            tube = pick(self.bundle.segment_bounds, k)
            steps = [Step.unpack(pick(codes, k)) for codes in (self.codes, self.codes[1:])]
            bounds = [pick(vertices, k) for vertices in (self.vertices, self.vertices[1:])]
            beam = Beam.around(tube.start, tube.end, tube.radius)
            screens = self._list_screens(k, steps)
            is_split = tree.find_any(
                beam, lambda x: self._may_split(x, tube, steps, bounds, screens)
            )
            return k + 1, ~is_split

        last = count_steps(self.bundle.steps)
        return run_loop((last * 0, mi.Bool(active)), lambda k, ok: ok & (k <= last), try_segment)[1]

    def _list_screens(self, segment: mi.UInt32, steps: list[Step]) -> list[_Screen]:
        """The planes at the ends of a `segment`, which are `steps`, that its paths stay before."""
        bundle = self.bundle
        far_ends = pick(bundle.ends, segment), pick(bundle.starts, segment)
        screens = []
        for step, far_end in zip(steps, far_ends, strict=True):
            plane = self.geometry.look_up_plane(Step(Interaction.REFLECTION, step.triangle))
            side = dr.sign(plane.measure_height(far_end))
            # The triangle that is really met may lie behind the mirror's plane.
            offset = plane.offset * side - 2 * take(self.geometry.roughness, step.triangle)
            screens.append(_Screen(step.is_reflection, plane.normal * side, offset, step.code))
        if bundle.surfaces.wedge is not None:
            wedge = bundle.wedge
            far_end = dr.select(steps[0].is_edge, bundle.after_edge, bundle.before_edge)
            for normal in (wedge.first_normal, wedge.second_normal):
                offset = dr.dot(wedge.origin, normal)
                holds = (steps[0].is_edge | steps[1].is_edge) & (dr.dot(far_end, normal) > offset)
                screens.append(_Screen(holds, normal, offset, mi.UInt32(NO_STEP)))
        return screens

    def _may_split(
        self,
        triangle: mi.UInt32,
        tube: Capsule,
        steps: list[Step],
        bounds: list[Capsule],
        screens: list[_Screen],
    ) -> mi.Bool:
        """Whether `triangle` may give some pairs another path than the others.

        It may if one of its sides is a rim within a segment's `tube`. It also may if it cuts
        through the `bounds` of the `steps` at that segment's ends, unless they lie on it. It cannot
        from behind one of the `screens`, where an edge's own faces are, and most of its building.
        """
        corners = self.triangles.look_up_corners(triangle)
        low = reduce(dr.minimum, corners) - MIN_SEGMENT_LENGTH
        high = reduce(dr.maximum, corners) + MIN_SEGMENT_LENGTH
        plane = self.geometry.look_up_plane(Step(Interaction.REFLECTION, triangle))
        reflection = Step(Interaction.REFLECTION, take(self.geometry.mirror, triangle))

        splits = dr.any(self.triangles.find_rims_within(triangle, tube))
        for step, bound, block in zip(steps, bounds, (self.ends.tx, self.ends.rx), strict=True):
            # A vertex without a step is an array. That is thin, and often close to a wall, so its
            # box is used rather than a ball.
            sides = zip(block.get_pose.axes, block.half_sides, strict=True)
            thickness = sum(dr.abs(dr.dot(axis, plane.normal)) * half for axis, half in sides)
            reach = dr.select(step.exists, bound.radius, thickness + SLACK) + MIN_SEGMENT_LENGTH
            heights = plane.measure_height(bound.start), plane.measure_height(bound.end)
            cuts = (dr.minimum(*heights) < reach) & (dr.maximum(*heights) > -reach)
            splits |= cuts & bound.meets_box(low, high) & (step.code != reflection.code)
        return splits & ~dr.any([screen.hides(corners, reflection.code) for screen in screens])
