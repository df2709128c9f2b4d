"""Beam tracing: one search of the scene serves many neighbouring paths of a route.

The beam holds the very segments of those paths. So its list has every triangle that any of them
meets, and changes how long the answer takes but never what it is.
"""

from dataclasses import dataclass
from typing import Self

import drjit as dr
import mitsuba as mi

from ..geometry.images import count_steps
from ..geometry.triangle_tree import Beam, Box, Span
from ..kernels.backend import make_lanes, multiply_index, take
from ..kernels.control import pick, run_loop
from ..optics.steps import Step
from ..scene.context import Context
from .polylines import Polylines

NO_MIRROR = 0xFFFFFFFF
# These affect only speed and memory, never the result. A beam's search costs about as much as that
# of so many paths, which go in packets.
_FEWEST_PATHS = 8
# A longer list takes about as long as a city's tree. Each takes 128 bytes.
_LONGEST = 32


@dataclass(frozen=True)
class Shortlists:
    """For each beam and segment, the leaves of the triangles that it touches.

    Attributes:
        nodes: A flat table [beams, segments, _LONGEST].
        counts: A flat table [beams, segments]. A count over _LONGEST means that there is no list.
        first: For each path, the entry of `counts` for its first segment.
    """

    nodes: mi.UInt32
    counts: mi.UInt32
    first: mi.UInt32

    @classmethod
    def find(cls, context: Context, lines: Polylines, lanes: int, neighbours: int) -> Self:
        """The lists of so many `lanes`, in which each run of `neighbours` has one route."""
        segments = len(lines.vertices) - 1
        if neighbours < _FEWEST_PATHS:
            counts = dr.full(mi.UInt32, _LONGEST + 1, segments)
            dr.make_opaque(counts)
            return cls(counts, counts, dr.opaque(mi.UInt32, 0, lanes))
        beams = lanes // neighbours
        boxes = _enclose(lines, neighbours)
        [beam] = make_lanes(beams)
        leader = multiply_index(beam, neighbours)
        codes = take([vertex.code for vertex in lines.vertices], leader)
        nodes, counts = _list_triangles(context, boxes, codes, beam)
        own_beam, _ = make_lanes(beams, neighbours)
        first = own_beam * segments
        dr.make_opaque(nodes, counts, first)
        return cls(nodes, counts, first)

    def span(self, segment: mi.UInt32, whole: Span) -> Span:
        """What each path's `segment` has to search: its list, or else the `whole` scene."""
        entry = self.first + segment
        count = take(self.counts, entry)
        listed = Span(entry * _LONGEST, entry * _LONGEST + count, mi.Bool(True))
        return dr.select(count <= _LONGEST, listed, whole)


def get_mirror(context: Context, code: mi.UInt32) -> mi.UInt32:
    """The mirror of a step that reflects, and otherwise NO_MIRROR."""
    step = Step.unpack(code)
    return dr.select(step.is_reflection, take(context.geometry.mirror, step.triangle), NO_MIRROR)


def _enclose(lines: Polylines, neighbours: int) -> list[Box]:
    """For each run of `neighbours`, the box around each vertex of its possible paths."""
    lows = []
    highs = []
    for vertex in lines.vertices:
        ends = mi.Array3f(vertex.point), mi.Array3f(vertex.point + vertex.clearance)
        lows.append(dr.select(lines.is_possible, dr.minimum(*ends), dr.inf))
        highs.append(dr.select(lines.is_possible, dr.maximum(*ends), -dr.inf))
    dr.eval(lows, highs)

    def reduce(operation: dr.ReduceOp, corner: mi.Array3f) -> mi.Array3f:
        return mi.Array3f([dr.block_reduce(operation, x, neighbours) for x in corner])

    pairs = zip(lows, highs, strict=True)
    return [Box(reduce(dr.ReduceOp.Min, low), reduce(dr.ReduceOp.Max, high)) for low, high in pairs]


def _list_triangles(
    context: Context, boxes: list[Box], codes: list[mi.UInt32], beam: mi.UInt32
) -> tuple[mi.UInt32, mi.UInt32]:
    """The `nodes` and the `counts` of the beams between consecutive `boxes`."""
    triangles = context.snapshot.meshes.triangles
    segments = len(boxes) - 1
    counts = dr.zeros(mi.UInt32, dr.width(beam) * segments)
    nodes = dr.empty(mi.UInt32, dr.width(counts) * _LONGEST)

    def list_segment(segment: mi.UInt32) -> tuple[mi.UInt32]:
        swept = Beam(pick(boxes, segment), pick(boxes[1:], segment))
        own = [get_mirror(context, pick(ends, segment)) for ends in (codes, codes[1:])]
        entry = beam * segments + segment

        def note(triangle: mi.UInt32, node: mi.UInt32, count: mi.UInt32) -> mi.UInt32:
            mirror = take(context.geometry.mirror, triangle)
            matters = (mirror != own[0]) & (mirror != own[1])
            matters &= swept.touches(triangles.look_up_corners(triangle))
            dr.scatter(nodes, node, entry * _LONGEST + count, matters & (count < _LONGEST))
            return count + mi.UInt32(matters)

        count = triangles.tree.search(
            triangles.tree.span_scene(),
            state=beam * 0,
            meets=lambda box, _: swept.meets(box),
            visit=note,
            is_done=lambda count: count > _LONGEST,
        )
        dr.scatter(counts, count, entry)
        return (segment + 1,)

    is_used = boxes[0].low.x <= boxes[0].high.x
    last = count_steps(map(Step.unpack, codes))
    run_loop((beam * 0,), lambda segment: is_used & (segment <= last), list_segment)
    return nodes, counts
