"""Which triangles come near enough to the paths of a cell to tell its pairs apart."""

from dataclasses import dataclass
from functools import reduce
from typing import Self

import drjit as dr
import mitsuba as mi
from sionna.rt.constants import MIN_SEGMENT_LENGTH

from ...channel.backend import take
from ...channel.images import Surface, Surfaces
from ...optics.steps import NO_STEP, Interaction, Step
from ..bundles import Bundle, Capsule, find_closest_points
from ..context import Context
from ..finding.cull import SLACK
from ..finding.trees import select_lanes
from ..geometry import Triangles, Vector
from .cells import CellLevel

_PACKET = 8  # A capsule's seven numbers, padded so that one access reads them all.


@dataclass(frozen=True)
class NearbyTriangles:
    """In each lane, a triangle near one segment of a cell's paths, on the device."""

    cell: mi.UInt32
    segment: mi.UInt32
    triangle: mi.UInt32

    def keep(self, mask: mi.Bool) -> Self | None:
        """The lanes in which `mask` holds; None if there are none."""
        kept = select_lanes(self, mask)
        dr.eval(kept)
        return kept


class Tubes:
    """The capsules that hold the segments and the vertices of each cell's `bundle` of paths.

    Segment k runs from vertex k to vertex k + 1, and vertex 0 is the source. A segment has a
    negative radius if the route ends before it, or if the cell is not `possible`.
    """

    def __init__(
        self, context: Context, level: CellLevel, bundle: Bundle, possible: mi.Bool
    ) -> None:
        self.geometry = context.geometry
        self.triangles = Triangles.from_meshes(context.snapshot.meshes)
        self.level = level
        self.segments_per_cell = len(bundle.segment_bounds)
        exists = [possible, *(possible & step.exists for step in bundle.steps)]
        segments = [
            Capsule(tube.start, tube.end, dr.select(is_used, tube.radius, -1.0))
            for tube, is_used in zip(bundle.segment_bounds, exists, strict=True)
        ]
        source_radius, _ = bundle.radii
        source = Capsule(bundle.source, bundle.source, source_radius)
        self.segments = _pack(segments, len(level))
        self.vertices = _pack([source, *bundle.vertex_bounds], len(level))
        dr.eval(self.segments, self.vertices)

    def search_scene(self) -> NearbyTriangles | None:
        """All triangles whose bounding boxes meet a segment's capsule; None if there are none."""

        def meets(row: mi.UInt32, low: Vector, high: Vector) -> mi.Bool:
            tube = _unpack(self.segments, row)
            return (tube.radius >= 0) & tube.meets_box(low, high)

        segments = self.segments_per_cell
        row, triangle = self.triangles.tree.search(len(self.level) * segments, meets)
        if not dr.width(row):
            return None
        return NearbyTriangles(row // segments, row % segments, triangle)

    def may_be_split_by(self, nearby: NearbyTriangles) -> mi.Bool:
        """Whether each triangle may give some pairs of its cell another path than the others.

        It may if it cuts through the vertices at either end of the segment, unless it is the very
        surface that they lie on, or if one of its sides is a rim within the segment's capsule.
        """
        ends = self.level.look_up(nearby.cell)
        corners = self.triangles.look_up_corners(nearby.triangle)
        low = reduce(dr.minimum, corners) - MIN_SEGMENT_LENGTH
        high = reduce(dr.maximum, corners) + MIN_SEGMENT_LENGTH
        plane = self.geometry.look_up_plane(Step(Interaction.REFLECTION, nearby.triangle))
        reflection = Step(Interaction.REFLECTION, take(self.geometry.mirror, nearby.triangle))
        is_wedge_face, on_edge = _match_wedge(self.geometry.look_up(ends.steps), plane, corners)

        splits = mi.Bool(False)
        ends_at_edge = mi.Bool(False)
        for vertex, block in ((nearby.segment, ends.tx), (nearby.segment + 1, ends.rx)):
            code = mi.UInt32(NO_STEP)
            for k, step_code in enumerate(ends.steps, start=1):
                code = dr.select(vertex == k, step_code, code)
            step = Step.unpack(code)
            bound = _unpack(self.vertices, nearby.cell * (self.segments_per_cell + 1) + vertex)
            # A vertex without a step is an array. That is thin, and often close to a wall, so its
            # box is used rather than a ball.
            sides = zip(block.get_pose.axes, block.half_sides, strict=True)
            thickness = sum(dr.abs(dr.dot(axis, plane.normal)) * half for axis, half in sides)
            reach = dr.select(step.exists, bound.radius, thickness + SLACK) + MIN_SEGMENT_LENGTH
            heights = plane.measure_height(bound.start), plane.measure_height(bound.end)
            cuts = (dr.minimum(*heights) < reach) & (dr.maximum(*heights) > -reach)
            is_own_surface = dr.select(step.is_edge, is_wedge_face, code == reflection.code)
            splits |= cuts & bound.meets_box(low, high) & ~is_own_surface
            ends_at_edge |= step.is_edge

        tube = _unpack(self.segments, nearby.cell * self.segments_per_cell + nearby.segment)
        rim_bits = take(self.triangles.rims, nearby.triangle)
        for i, j in ((0, 1), (1, 2), (2, 0)):
            is_rim = (rim_bits & (1 << i) != 0) & ~(ends_at_edge & on_edge[i] & on_edge[j])
            _, distance = find_closest_points(tube.start, tube.end, corners[i], corners[j])
            splits |= is_rim & (distance <= tube.radius)
        return splits & (tube.radius >= 0)


def _match_wedge(
    route: Surfaces, plane: Surface, corners: list[Vector]
) -> tuple[mi.Bool, list[mi.Bool]]:
    """Whether a triangle lies in a face of the route's wedge, and which corners lie on its edge."""
    if (wedge := route.wedge) is None:
        return mi.Bool(False), [mi.Bool(False)] * 3
    cosines = [dr.abs(dr.dot(plane.normal, n)) for n in (wedge.first_normal, wedge.second_normal)]
    is_face = route.diffracts & (dr.maximum(*cosines) > 1 - 1e-9)
    is_face &= dr.abs(plane.measure_height(wedge.origin)) < 1e-6
    distances = [dr.norm(dr.cross(corner - wedge.origin, wedge.direction)) for corner in corners]
    return is_face, [is_face & (distance < 1e-6) for distance in distances]


def _pack(capsules: list[Capsule], cells: int) -> mi.Float64:
    """A flat table [cells, capsules, packet] of capsules that have one lane for each cell."""
    table = dr.empty(mi.Float64, _PACKET * cells * len(capsules))
    first = dr.arange(mi.UInt32, cells) * len(capsules)
    for k, capsule in enumerate(capsules):
        packet = mi.ArrayXf64(*capsule.start, *capsule.end, capsule.radius, mi.Float64(0))
        dr.scatter(table, packet, first + k, mode=dr.ReduceMode.Permute)
    return table


def _unpack(table: mi.Float64, row: mi.UInt32) -> Capsule:
    *ends, radius, _ = dr.gather(mi.ArrayXf64, table, row, shape=(_PACKET, dr.width(row)))
    return Capsule(Vector(*ends[:3]), Vector(*ends[3:]), radius)
