"""Which triangles come near enough to the paths of a cell to tell its pairs apart."""

from dataclasses import dataclass
from typing import Any, Self

import drjit as dr
import mitsuba as mi
from sionna.rt.constants import MIN_SEGMENT_LENGTH

from ...channel.backend import make_lanes, take
from ...optics.steps import Interaction, Step
from ..bundles import Bundle, Capsule
from ..context import Context
from ..finding.cull import SLACK
from ..finding.trees import find_lanes
from ..geometry import Vector
from ..triangles import Triangles
from .cells import CellLevel


@dataclass(frozen=True)
class NearbyTriangles:
    """The triangles that may give the pairs of a cell different outcomes, on the device."""

    cell: Any
    segment: Any
    triangle: Any

    def where(self, mask: Any) -> Self | None:
        rows = find_lanes(mask)
        kept = take(self, rows) if dr.width(rows) else None
        dr.eval(kept)
        return kept


class Tubes:
    """The capsules of every cell, as tables [cells, segments] or [cells, segments + 1]."""

    def __init__(self, context: Context, level: CellLevel, bundle: Bundle, possible: Any) -> None:
        self.context, self.level, self.segments = context, level, len(bundle.tubes)
        used = [possible, *(possible & (step.exists) for step in bundle.steps)]
        tubes = [
            Capsule(t.start, t.end, dr.select(u, t.radius, -1.0))
            for t, u in zip(bundle.tubes, used, strict=True)
        ]
        self.tubes = self._tabulated(tubes)
        self.joints = self._tabulated(
            [Capsule(bundle.source, bundle.source, bundle.radii[0]), *bundle.joints]
        )
        dr.eval(self.tubes, self.joints)

    def meet_boxes(self, row: Any, low: Any, high: Any) -> Any:
        tube = self._read(self.tubes, row)
        return (tube.radius >= 0) & tube.meets_box(low, high)

    def disturbed(self, suspects: NearbyTriangles, triangles: Triangles) -> Any:
        geometry, place = self.context.geometry, self.level.at(suspects.cell)
        surfaces, triangle = geometry.look_up(place.steps), suspects.triangle
        corners = triangles.corners(triangle)
        normal, offset = take(geometry.normal, triangle), take(geometry.offset, triangle)
        mirror, sides = take(geometry.mirror, triangle), take(triangles.rims, triangle)
        own_face, on_edge = mi.Bool(False), [mi.Bool(False)] * 3
        if (wedge := surfaces.wedge) is not None:
            faces = [dr.abs(dr.dot(normal, n)) for n in (wedge.first_normal, wedge.second_normal)]
            own_face = surfaces.diffracts & (dr.maximum(*faces) > 1 - 1e-9)
            own_face &= dr.abs(dr.dot(wedge.origin, normal) - offset) < 1e-6
            on_edge = [
                own_face & (dr.norm(dr.cross(c - wedge.origin, wedge.direction)) < 1e-6)
                for c in corners
            ]

        tube, found = (
            self._read(self.tubes, suspects.cell * self.segments + suspects.segment),
            mi.Bool(False),
        )
        kinds, at_edge = [mi.UInt32(0), *place.steps, mi.UInt32(0)], mi.Bool(False)
        low = dr.minimum(dr.minimum(corners[0], corners[1]), corners[2]) - MIN_SEGMENT_LENGTH
        high = dr.maximum(dr.maximum(corners[0], corners[1]), corners[2]) + MIN_SEGMENT_LENGTH
        for side, division, where_ in ((0, self.level.tx, place.tx), (1, self.level.rx, place.rx)):
            number, code = suspects.segment + side, mi.UInt32(0)
            for k, value in enumerate(kinds):
                code = dr.select(number == k, value, code)
            joint = self._read(self.joints, suspects.cell * (self.segments + 1) + number)
            # An array is thin, and often close to a wall, so its box is used rather than a ball.
            axes, halves = division.devices.pose(where_[0]).axes, division.half_sides(*where_)
            thickness = sum(
                dr.abs(dr.dot(axis, normal)) * half for axis, half in zip(axes, halves, strict=True)
            )
            reach = dr.select(code == 0, thickness + SLACK, joint.radius) + MIN_SEGMENT_LENGTH
            heights = [dr.dot(point, normal) - offset for point in (joint.start, joint.end)]
            cuts = (
                (dr.minimum(*heights) < reach)
                & (dr.maximum(*heights) > -reach)
                & joint.meets_box(low, high)
            )
            edge = Step.unpack(code).is_edge
            own = dr.select(edge, own_face, code == Step(Interaction.REFLECTION, mirror).code)
            found, at_edge = found | (cuts & ~own), at_edge | edge
        for k in range(3):
            rim = (sides & (1 << k) != 0) & ~(at_edge & on_edge[k] & on_edge[(k + 1) % 3])
            found |= rim & (
                measure_segment_distance(tube.start, tube.end, corners[k], corners[(k + 1) % 3])
                <= tube.radius
            )
        return found & (tube.radius >= 0)

    def _tabulated(self, capsules: list[Capsule]) -> Any:
        count, each = len(self.level), len(capsules)
        values, [cell] = dr.empty(mi.Float64, 8 * count * each), make_lanes(count)
        for k, capsule in enumerate(capsules):
            packet = mi.ArrayXf64(*capsule.start, *capsule.end, capsule.radius, mi.Float64(0))
            dr.scatter(values, packet, cell * each + k, mode=dr.ReduceMode.Permute)
        return values

    @staticmethod
    def _read(values: Any, row: Any) -> Capsule:
        packet = list(dr.gather(mi.ArrayXf64, values, row, shape=(8, dr.width(row))))
        return Capsule(Vector(*packet[:3]), Vector(*packet[3:6]), packet[6])


def measure_segment_distance(a: Any, b: Any, c: Any, d: Any) -> Any:
    """Between the segment from `a` to `b` and that from `c` to `d`."""
    ours, theirs, apart = b - a, d - c, a - c
    oo, tt, ot = (
        dr.squared_norm(ours) + 1e-30,
        dr.squared_norm(theirs) + 1e-30,
        dr.dot(ours, theirs),
    )
    oa, ta = dr.dot(ours, apart), dr.dot(theirs, apart)
    s = dr.clip((ot * ta - oa * tt) / dr.maximum(oo * tt - ot * ot, 1e-30), 0, 1)
    t = dr.clip((ot * s + ta) / tt, 0, 1)
    s = dr.clip((ot * t - oa) / oo, 0, 1)
    return dr.norm(apart + ours * s - theirs * t)
