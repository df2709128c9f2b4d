"""Walking each polyline from its target back to its source, through walls, by Sionna's rules."""

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
from sionna.rt.constants import EPSILON_FLOAT, MIN_SEGMENT_LENGTH

from ..geometry.images import count_steps
from ..geometry.mirrors import FLATNESS
from ..geometry.segments import Vector
from ..geometry.thick_walls import PARALLEL_SKINS
from ..geometry.triangle_tree import Beam, Box, Span
from ..kernels.backend import normalise, take
from ..kernels.control import pick, run_if, run_loop
from ..optics.steps import NO_STEP, Interaction, Step
from ..scene.context import Context
from .polylines import Polylines, Vertex, get_margin
from .reflections import CONTACT, TIE, Choice, find_top_layer
from .shortlists import Shortlists, get_mirror

# A path follows its true line up to this far [m] from an edge, and then keeps its clearance. That
# is 20 times EDGE_CLEARANCE, so at a sharp edge the last piece turns by only 0.05 rad.
_NEAR_EDGE = 0.02
_NO_TRIANGLE_UINT = 0xFFFFFFFF


@dataclass
class Walker:
    """A walk on its way.

    Attributes:
        valid: Whether the route is a path so far.
        steps: The codes of what it has met, walls included. The one met last comes first.
        leeway: How far [m] the path can shift sideways before the rules for two walls that are
            close to each other give another answer.
        spare_steps: How many more walls it may pass through.
        point: Where it last met something [m].
        normal: Of that surface; zero at an end or an edge.
    """

    valid: mi.Bool
    steps: list[mi.UInt32]
    leeway: mi.Float
    spare_steps: mi.UInt32
    point: Vector
    normal: Vector


def compute_ray_offset(point: Vector) -> mi.Float64:
    """How far [m] above a surface Sionna's rays start. They miss what is closer."""
    return EPSILON_FLOAT * (1 + dr.max(dr.abs(point)))


class Walk:
    """The walk along each lane's polyline, whose segments are longer than `shortest` [m]."""

    def __init__(
        self, context: Context, lines: Polylines, lists: Shortlists, shortest: mi.Float
    ) -> None:
        self.context = context
        self.geometry = context.geometry
        self.triangles = context.snapshot.meshes.triangles
        self.lines = lines
        self.lists = lists
        self.shortest = shortest

    def run(self, spare_steps: mi.UInt32) -> Walker:
        """Walk all segments, through at most `spare_steps` walls."""
        vertices = self.lines.vertices
        whole = self.triangles.tree.span_scene()

        def walk_segment(remaining: mi.UInt32, walker: Walker) -> tuple[mi.UInt32, Walker]:
            segment = remaining - 1
            start = pick(vertices[1:], segment)
            end = pick(vertices[:-1], segment)
            walker = self._pass_walls(walker, start, end, self.lists.span(segment, whole))
            return segment, self._meet(walker, end.point, Step.unpack(end.code))[0]

        no_steps = [mi.UInt32(NO_STEP) for _ in vertices[2:]]
        valid = mi.Bool(self.lines.is_possible)
        walker = Walker(
            valid, no_steps, mi.Float(dr.inf), spare_steps, Vector(vertices[-1].point), Vector(0)
        )
        segments = count_steps(Step.unpack(vertex.code) for vertex in vertices) + 1
        return run_loop((segments, walker), lambda left, x: x.valid & (left > 0), walk_segment)[1]

    def _pass_walls(self, walker: Walker, start: Vertex, end: Vertex, span: Span) -> Walker:
        """Meet the walls between two vertices in turn. What stands at either is no wall."""
        ends = start, end
        own_mirrors = [get_mirror(self.context, vertex.code) for vertex in ends]
        waypoints = _list_waypoints(start, end)
        bends = [Step.unpack(vertex.code).is_edge & ~start.grazes for vertex in ends]

        def touches(vertex: Vertex, point: Vector) -> mi.Bool:
            # Sionna's rays miss a wall that is within their offset of where they pass an edge.
            step = Step.unpack(vertex.code)
            reach = dr.select(step.is_edge, 2 * compute_ray_offset(vertex.point), CONTACT)
            return ~step.is_reflection & (dr.norm(point - vertex.point - vertex.clearance) < reach)

        def cast(piece: mi.UInt32, passed: Choice, walker: Walker) -> tuple:
            origin = pick(waypoints[:-1], piece)
            goal = pick(waypoints[1:], piece)
            hit = self._find_next_wall(origin, goal, passed, own_mirrors, span)
            is_hit = hit.triangle != _NO_TRIANGLE_UINT

            def pass_wall(walker: Walker) -> Walker:
                direction = normalise(goal - origin)
                point = origin + direction * hit.distance
                top = find_top_layer(self.triangles, self.geometry, hit.triangle, point, is_hit)
                wall = Step(mi.UInt32(int(Interaction.REFRACTION)), top)
                passed, is_twin = self._meet(walker, point, wall)
                leeway = self._measure_leeway(walker, point, direction, hit.triangle, is_twin)
                passed.leeway = dr.minimum(walker.leeway, leeway)
                return dr.select(touches(start, point) | touches(end, point), walker, passed)

            walker = run_if(is_hit, walker, pass_wall)
            return piece + mi.UInt32(~is_hit), dr.select(is_hit, hit, nothing), walker

        nothing = Choice(mi.UInt32(0), mi.Float64(-TIE * 2))
        first_piece = dr.select(bends[0], mi.UInt32(0), 1)
        last_piece = dr.select(bends[1], mi.UInt32(2), 1)
        state = first_piece, replace(nothing), walker
        return run_loop(state, lambda piece, _, x: x.valid & (piece <= last_piece), cast)[2]

    def _find_next_wall(
        self, origin: Vector, goal: Vector, passed: Choice, own: list[mi.UInt32], span: Span
    ) -> Choice:
        """The first triangle on the way that comes after `passed`, and is of no `own` mirror."""
        beam = Beam.around(origin, goal)
        length = dr.norm(goal - origin)
        per_metre = mi.Float(1 / length)
        behind = mi.Float(passed.distance) * per_metre
        margin = get_margin(self.context)

        def may_be_next(box: Box, best: Choice) -> mi.Bool:
            return beam.meets(box, within=(behind, mi.Float(best.distance) * per_metre))

        def compare(triangle: mi.UInt32, _: mi.UInt32, best: Choice) -> Choice:
            mirror = take(self.geometry.mirror, triangle)
            hit = Choice(
                triangle, self.triangles.intersect(triangle, origin, goal, margin) * length
            )
            is_next = (mirror != own[0]) & (mirror != own[1]) & passed.precedes(hit)
            return dr.select(is_next & hit.precedes(best), hit, best)

        none = Choice(mi.UInt32(_NO_TRIANGLE_UINT), mi.Float64(length))
        return self.triangles.tree.search(span, none, may_be_next, compare, listed=self.lists.nodes)

    def _meet(self, walker: Walker, point: Vector, step: Step) -> tuple[Walker, mi.Bool]:
        """The walker after a wall or a vertex at `point` [m], and whether that was a twin."""
        previous = Step.unpack(walker.steps[0])
        is_wall = step.is_refraction
        normal = dr.select(
            is_wall | step.is_reflection, take(self.geometry.normal, step.triangle), 0
        )
        way = point - walker.point
        gap = dr.abs(dr.dot(way, walker.normal))
        offset = self._bound_twin_gap(walker.point)
        is_parallel = dr.square(dr.dot(normal, walker.normal)) >= 1 - PARALLEL_SKINS**2
        # Sionna's ray starts beyond a second skin that close, so the two count as one.
        is_twin = is_wall & is_parallel & (gap < offset)

        # The direct path's length has been tested, and its ends may have been moved.
        is_short = (dr.norm(way) <= self.shortest) & (step.exists | previous.exists)
        if self.context.options.is_full:
            # Sionna's gap of a centimetre between two steps would be a jump in the field.
            is_short &= is_parallel | ~step.exists | ~previous.exists
        elif self.context.options.uses_utd:
            # The coefficient counts on the path through a corner, however close to its edge.
            is_short &= is_parallel | ~is_wall | ~previous.is_refraction
        if self.context.options.has_physical_walls:
            # These are the two faces of a thin pane.
            is_short &= ~(is_parallel & is_wall & previous.is_refraction)
        met = Walker(
            valid=walker.valid & ~is_short & (~is_wall | (walker.spare_steps > 0)),
            steps=dr.select(step.exists, [step.code, *walker.steps[:-1]], walker.steps),
            leeway=walker.leeway,
            spare_steps=walker.spare_steps - mi.UInt32(is_wall),
            point=point,
            normal=normal,
        )
        return dr.select(is_twin, walker, met), is_twin

    def _bound_twin_gap(self, point: Vector) -> mi.Float64:
        """Two parallel walls near `point` that are closer than this [m] are one."""
        offset = compute_ray_offset(point)
        if (resolution := self.geometry.resolution) is None:
            return offset
        return dr.maximum(offset, dr.opaque(mi.Float64, min(resolution.crack, FLATNESS)))

    def _measure_leeway(
        self, walker: Walker, point: Vector, direction: Vector, wall: mi.UInt32, is_twin: mi.Bool
    ) -> mi.Float:
        """`Walker.leeway` [m] for the triangle `wall` at `point`, and any wall just before it.

        A shift by δ changes their gap by δ·sin α / cos θ, for walls at an angle α to each other.
        """
        previous = Step.unpack(walker.steps[0])
        normal, owner = take([self.geometry.normal, self.geometry.owner], wall)
        gap = dr.abs(dr.dot(point - walker.point, walker.normal))
        # Twins that cross change their order, which matters if they are two objects.
        may_swap = (owner != take(self.geometry.owner, previous.triangle)) & (gap > TIE)
        to_change = self._bound_twin_gap(walker.point) - gap
        to_change = dr.select(may_swap, dr.minimum(gap, to_change), to_change)
        to_change = dr.select(is_twin, to_change, gap - MIN_SEGMENT_LENGTH)
        rate = dr.norm(dr.cross(normal, walker.normal)) / dr.abs(dr.dot(direction, normal))
        return dr.select(
            previous.is_refraction, mi.Float(to_change / (rate + EPSILON_FLOAT)), dr.inf
        )


def _list_waypoints(start: Vertex, end: Vertex) -> list[Vector]:
    """The ends [m] of a segment's three pieces: from an edge's clearance, the true line, and on.

    The first or the last piece is empty without an edge, and if the segment grazes a surface.
    """
    way = end.point - start.point
    lead = way * dr.minimum(0.5, _NEAR_EDGE / dr.norm(way))
    cleared = [vertex.point + vertex.clearance for vertex in (start, end)]
    inner = [
        dr.select(Step.unpack(vertex.code).is_edge & ~start.grazes, vertex.point + move, outer)
        for vertex, move, outer in zip((start, end), (lead, -lead), cleared, strict=True)
    ]
    return [cleared[0], *inner, cleared[1]]
