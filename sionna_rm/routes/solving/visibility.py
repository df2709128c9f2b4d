"""Walking a route with float32 rays, from the target back to the source, by Sionna's rules.

Such a ray is off by millimetres in a city. So three outer walks can surround the first, a little
farther out than that. If only some of them arrive, or not by the same surfaces, the call is too
close for rays, and `close_calls` decides it.
"""

from dataclasses import dataclass, replace
from functools import partial

import drjit as dr
import mitsuba as mi
from sionna.rt.constants import EPSILON_FLOAT, MIN_SEGMENT_LENGTH
from sionna.rt.utils import offset_p

from ...channel.backend import divide_vector, take
from ...channel.images import Surfaces, Unfolded
from ...optics.steps import NO_STEP, Interaction, Step
from ...scene.mirrors import FLATNESS
from ..bundles import Capsule
from ..context import Context
from ..geometry import Vector, count_steps, project_hit, run_loop
from .passing import EDGE_CLEARANCE, compute_clearances, list_segments_along_faces, passes_edges

NO_MIRROR = 0xFFFFFFFF
# Two walls count as parallel up to this sine of the angle between them.
PARALLEL = 0.01
_OUTER_WALKS = 3
_RADII_FROM_EDGE = 30
# The cosine of the angle of incidence is taken to be at least this.
_GRAZING = 0.01


@dataclass
class Walk:
    """What the rays of each lane found.

    Attributes:
        valid: Whether the route is a path.
        steps: The codes of the triangles really met, walls passed through included.
        leeway: How far [m] the path can shift sideways before two walls that it passes through
            come too close to each other.
        is_close: Whether float32 cannot tell.
    """

    valid: mi.Bool
    steps: list[mi.UInt32]
    leeway: mi.Float
    is_close: mi.Bool


@dataclass
class _Walker:
    """A walk on its way. Its `steps` begin with the one met last."""

    valid: mi.Bool
    steps: list[mi.UInt32]
    leeway: mi.Float
    point: mi.Point3f
    normal: mi.Normal3f  # Of the surface that it stands on; zero at the target.
    spare_steps: mi.UInt32  # How many more walls the path may pass through.
    surface_hash: mi.UInt32  # Of the surfaces met so far.
    is_certain: mi.Bool  # Whether every wall that stood in the way did so beyond doubt.


@dataclass(frozen=True)
class _Goal:
    """Where a segment ends."""

    active: mi.Bool  # False where the path has no such segment.
    vertex: mi.Point3f
    overshoot: mi.Float  # m, how far the ray goes on past `vertex` to find the mirror
    mirror: mi.UInt32  # NO_MIRROR where the way must be free.
    code: mi.UInt32  # The step to note on arriving by a free way.
    sideways: mi.Vector3f  # A unit vector across the segment for an outer walk; zero for the first.
    shift: mi.Vector3f  # m, from `vertex` to where this walk aims


def walk(
    context: Context,
    codes: list[mi.UInt32],
    source: Vector,
    target: Vector,
    shortest: mi.Float,
    surround: bool,
    walls: mi.UInt32 | None = None,
) -> Walk:
    """Find whether each lane's route `codes` is a path between the two points, and through what.

    No segment may be shorter than `shortest` [m]. Close calls are found only with `surround`.
    It may pass through so many `walls`; by default as many as the options allow.
    """
    path = Unfolded(context.geometry.look_up(codes), source, target)
    no_steps = [mi.UInt32(NO_STEP) for _ in codes]
    result = Walk(is_plausible(context, path), no_steps, mi.Float(dr.inf), mi.Bool(False))
    if context.snapshot.meshes.shapes:
        walls = count_spare_steps(context, path.surfaces) if walls is None else walls
        result = _Rays(context, path, shortest, walls).walk_all(result, surround)
    result.valid &= (result.steps[0] != NO_STEP) | dr.opaque(mi.Bool, context.options.los)
    return result


def is_plausible(context: Context, path: Unfolded) -> mi.Bool:
    """Whether the route would be a path if its planes had no rims and nothing were in the way."""
    valid = path.in_order & (path.length > MIN_SEGMENT_LENGTH)
    if path.surfaces.wedge is not None:
        valid &= ~path.surfaces.diffracts | passes_edges(context, path)
    return valid


def count_unused_depth(context: Context, surfaces: Surfaces) -> mi.UInt32:
    """Count how many more steps each lane's path may have. Under "full", edges are free."""
    used = count_steps(surfaces.steps)
    if context.options.is_full:
        used -= surfaces.edges_before[-1]
    most = dr.opaque(mi.UInt32, context.options.max_depth)
    return most - dr.minimum(used, most)


def count_spare_steps(context: Context, surfaces: Surfaces) -> mi.UInt32:
    """Count how many walls each lane's path may pass through within `max_depth`."""
    return count_unused_depth(context, surfaces) * dr.opaque(mi.UInt32, context.options.refraction)


def bound_ray_error(point: mi.Point3f | Vector) -> mi.Float | mi.Float64:
    """Bound how far [m] a ray that leaves a surface at `point` can be from the true segment."""
    return 2 * EPSILON_FLOAT * (1 + dr.max(dr.abs(point)))


class _Rays:
    """The walks along one unfolded path in each lane.

    The outer walks pass the two ends at `end_radius` [m], and the vertices at `vertex_radius`.
    """

    def __init__(
        self, context: Context, path: Unfolded, shortest: mi.Float, walls: mi.UInt32
    ) -> None:
        self.context = context
        self.geometry = context.geometry
        self.path = path
        self.shortest = shortest
        self.walls = walls
        self.along_faces = list_segments_along_faces(path)
        if path.surfaces.wedge is not None:
            self.clearances = compute_clearances(path)
        # Three points on a circle enclose half of its radius, so all radii are twice an error.
        self.end_radius = dr.opaque(mi.Float, 2 * context.snapshot.meshes.rounding)
        self.vertex_radius = self.end_radius + 2 * self._bound_unevenness()

    def walk_all(self, start: Walk, surround: bool) -> Walk:
        """Take the first walk and then, for as long as there is doubt, the outer ones."""
        last_walk = dr.opaque(mi.UInt32, _OUTER_WALKS * surround)
        possible = start.valid & self._is_within_mirrors()

        def walk_next(_: mi.Bool, number: mi.UInt32, result: Walk, last_hash: mi.UInt32) -> tuple:
            end = self._walk_once(number, possible)
            is_first = number == 0
            strays = end.valid & (end.surface_hash != last_hash)
            differs = ~is_first & ((end.valid != result.valid) | strays)
            first = Walk(end.valid, end.steps, end.leeway, differs)
            result = dr.select(is_first, first, replace(result, is_close=differs))
            is_settled = differs | (is_first & ~end.valid & end.is_certain)
            return ~is_settled & (number < last_walk), number + 1, result, end.surface_hash

        state = (possible, mi.UInt32(0), replace(start, valid=possible), mi.UInt32(0))
        return run_loop(state, lambda active, *_: active, walk_next)[2]

    def _bound_unevenness(self) -> mi.Float:
        """Bound how far [m] the path over the real triangles is from that over their mirrors.

        A reflection at the share t of the length d adds 2·roughness + 2·tilt·d·t·(1 − t).
        """
        total = mi.Float(0)
        for step, share in zip(self.path.steps, self.path.shares, strict=True):
            shift = 2 * take(self.geometry.roughness, step.triangle)
            lever = mi.Float(self.path.length * share * (1 - share))
            turn = 2 * take(self.geometry.tilt, step.triangle) * lever
            total += dr.select(step.is_reflection, shift + turn, 0.0)
        return total

    def _cos_incidence(self, k: int) -> mi.Float:
        """The cosine of the angle of incidence at step `k`."""
        cosine = dr.dot(self.path.directions[k], self.path.steps[k].normal)
        return dr.maximum(dr.abs(mi.Float(cosine)), _GRAZING)

    def _is_within_mirrors(self) -> mi.Bool:
        """False where a vertex is well outside its mirror's bounding box, which takes no ray."""
        inside = mi.Bool(True)
        for k, step in enumerate(self.path.steps):
            vertex = mi.Array3f(self.path.vertices[k])
            ball = Capsule(vertex, vertex, (self.vertex_radius + FLATNESS) / self._cos_incidence(k))
            low, high = take([self.geometry.low, self.geometry.high], step.triangle)
            inside &= ball.meets_box(low, high) | ~step.is_reflection
        return inside

    def _walk_once(self, number: mi.UInt32, active: mi.Bool) -> _Walker:
        """Walk from the target to the source. Walk `number` 0 follows the path itself."""
        path = self.path
        sine, cosine = dr.sincos(mi.Float(number) * (dr.two_pi / _OUTER_WALKS))

        def point_sideways(segment: int) -> mi.Vector3f:
            one, other = mi.coordinate_system(mi.Vector3f(path.directions[segment]))
            # Beside a segment that runs along a face lies the inside of the wall.
            is_centred = (number == 0) | self.along_faces[segment]
            return dr.select(is_centred, 0.0, one * cosine + other * sine)

        last_vertex = path.source
        for step, vertex in zip(path.steps, path.vertices, strict=True):
            last_vertex = dr.select(step.exists, vertex, last_vertex)
        walker = _Walker(
            valid=mi.Bool(active),
            steps=[mi.UInt32(NO_STEP) for _ in path.steps],
            leeway=mi.Float(dr.inf),
            point=move_near_scene(self.context, path.target, last_vertex),
            normal=mi.Normal3f(0),
            spare_steps=mi.UInt32(self.walls),
            surface_hash=mi.UInt32(0),
            is_certain=mi.Bool(True),
        )
        for k in reversed(range(len(path.steps))):
            walker = self._walk_to_step(walker, k, point_sideways(k + 1))
        sideways = point_sideways(0)
        source = _Goal(
            active=mi.Bool(True),
            vertex=move_near_scene(self.context, path.source, path.vertices[0]),
            overshoot=mi.Float(0),
            mirror=mi.UInt32(NO_MIRROR),
            code=mi.UInt32(NO_STEP),
            sideways=sideways,
            shift=sideways * self.end_radius,
        )
        return self._advance(walker, source)

    def _walk_to_step(self, walker: _Walker, k: int, sideways: mi.Vector3f) -> _Walker:
        """Walk the segment that ends on the mirror of step `k`, or just outside its edge."""
        path = self.path
        step = path.steps[k]
        vertex = mi.Point3f(path.vertices[k])
        depth = 2 * FLATNESS + 1e-5 * dr.max(dr.abs(vertex)) + self.vertex_radius
        overshoot = depth / self._cos_incidence(k)
        shift = sideways * self.vertex_radius
        goal = _Goal(step.exists, vertex, overshoot, step.triangle, step.code, sideways, shift)
        if path.surfaces.wedge is None:
            return self._advance(walker, goal)

        at_edge = path.pivots[k]
        cleared = vertex + mi.Vector3f(self.clearances[k])
        first = mi.Normal3f(path.passages[k].wedge.first_normal)
        second = mi.Normal3f(path.passages[k].wedge.second_normal)
        # The ray ends above the face that it comes in over. Off the other, it may end in the wedge.
        onward = walker.point - vertex
        face = dr.select(dr.dot(onward, second) > dr.dot(onward, first), second, first)
        goal = replace(
            goal,
            vertex=dr.select(at_edge, offset_p(cleared, onward, face), vertex),
            overshoot=dr.select(at_edge, 0.0, overshoot),
            mirror=dr.select(at_edge, NO_MIRROR, step.triangle),
            shift=dr.select(at_edge, _shift_beside_edge(vertex, onward, sideways), shift),
        )
        walker = self._advance(walker, goal)
        walker.point = dr.select(at_edge, cleared, walker.point)
        walker.normal = dr.select(at_edge, first, walker.normal)
        return walker

    def _advance(self, walker: _Walker, goal: _Goal) -> _Walker:
        """Go on to `goal`, through as many walls as the path has interactions to spare."""
        state = walker.valid & goal.active, walker
        return run_loop(state, lambda active, _: active, partial(self._cast, goal))[1]

    def _cast(self, goal: _Goal, active: mi.Bool, walker: _Walker) -> tuple[mi.Bool, _Walker]:
        """Cast one ray. Return whether it passed a wall and has to go on, and where it ended."""
        geometry = self.geometry
        snapshot = self.context.snapshot

        # An outer walk starts beside the point where its last ray ended.
        previous = Step.unpack(walker.steps[0])
        error = bound_ray_error(walker.point)
        radius = dr.select(previous.exists, 2 * error, self.end_radius)
        radius += dr.select(previous.is_reflection, self.vertex_radius, 0.0)
        direction = _normalise_safely(goal.vertex - walker.point)
        beside_edge = _shift_beside_edge(walker.point, goal.vertex - walker.point, goal.sideways)
        on_surface = _shift_along_surface(goal.sideways, direction, walker.normal) * radius
        start = walker.point + dr.select(previous.is_edge, beside_edge, on_surface)
        origin = offset_p(start, direction, walker.normal)
        end = goal.vertex + goal.shift
        ray = mi.Ray3f(origin, _normalise_safely(end - origin))
        ray.maxt = dr.norm(end - origin) * (1 - EPSILON_FLOAT) + goal.overshoot

        # The ray arrives, passes through a wall, or is blocked.
        hit = snapshot.mi_scene.ray_intersect_preliminary(ray, coherent=True, active=active)
        has_hit = hit.is_valid()
        triangle = snapshot.meshes.number_hit(hit)
        point, normal = project_hit(geometry, ray, hit.t, triangle)
        point = dr.select(has_hit, point, goal.vertex)
        mirror = take(geometry.mirror, triangle)
        arrived = dr.select(goal.mirror == NO_MIRROR, ~has_hit, has_hit & (mirror == goal.mirror))
        passes = has_hit & ~arrived & (walker.spare_steps > 0)
        kind = dr.select(passes, mi.UInt32(Interaction.REFRACTION), int(Interaction.REFLECTION))
        code = dr.select(has_hit, Step(kind, triangle).code, goal.code)

        follows_wall = passes & previous.is_refraction
        sine = dr.norm(dr.cross(normal, walker.normal))
        # The length of a direct path has been tested, and its ends may have been moved.
        is_direct = (code == NO_STEP) & ~previous.exists
        long_enough = is_direct | (dr.norm(point - start) > self.shortest)
        if self.context.options.uses_utd:
            # The coefficient counts on the path through a corner, however close to its edge.
            long_enough |= follows_wall & (sine > PARALLEL)
        if self.context.options.is_full:
            # Sionna's gap of a centimetre between two steps would be a jump in the field.
            is_bent = (sine > PARALLEL) | previous.is_edge | ~has_hit
            long_enough |= previous.exists & (code != NO_STEP) & is_bent
        valid = (arrived | passes) & long_enough
        steps = dr.select(valid & (code != NO_STEP), [code, *walker.steps[:-1]], walker.steps)
        cosine = dr.abs(dr.dot(ray.d, normal))
        gap = dr.abs(dr.dot(point - start, walker.normal)) - 1.1 * MIN_SEGMENT_LENGTH
        leeway = gap * cosine / (sine + 1e-9)

        # A hit is beyond doubt if it is far from the triangle's sides and from the segment's ends.
        u, v = hit.prim_uv
        inset = dr.minimum(dr.minimum(u, v), 1 - u - v) * take(geometry.width, triangle) * cosine
        from_ends = dr.minimum(hit.t, dr.dot(goal.vertex - point, ray.d)) * cosine
        doubt = self.vertex_radius + 2 * (bound_ray_error(point) + error + EDGE_CLEARANCE)
        surely_crosses = has_hit & (dr.minimum(inset, from_ends) > doubt)
        surface = dr.select(has_hit, mirror * 4099 + take(geometry.owner, triangle) + 1, 0)

        # A reflection on the very rim of a wall must not slip past the wall that meets it there.
        back = dr.select(arrived & has_hit, bound_ray_error(point) / 2, 0.0)
        point -= dr.select(arrived & has_hit, _shift_along_surface(goal.shift, ray.d, normal), 0.0)
        return valid & passes, _Walker(
            valid=valid,
            steps=steps,
            leeway=dr.select(follows_wall, dr.minimum(walker.leeway, leeway), walker.leeway),
            point=mi.Point3f(point - ray.d * back),
            normal=normal,
            spare_steps=walker.spare_steps - mi.UInt32(passes),
            surface_hash=(walker.surface_hash + surface) * 0x9E3779B1 + 1,
            is_certain=walker.is_certain & dr.select(arrived, valid, surely_crosses),
        )


def _normalise_safely(vector: mi.Vector3f) -> mi.Vector3f:
    """Scale `vector` to unit length. A zero vector comes out pointing up."""
    return dr.select(dr.squared_norm(vector) > 0, dr.normalize(vector), mi.Vector3f(0, 0, 1))


def _shift_along_surface(shift: mi.Vector3f, ray: mi.Vector3f, normal: mi.Normal3f) -> mi.Vector3f:
    """Find the move within a surface that shifts a ray of direction k by s: s − k·(s·n)/(k·n)."""
    cosine = dr.dot(ray, normal)
    cosine = dr.sign(cosine) * dr.maximum(dr.abs(cosine), 5 * _GRAZING)
    move = shift - ray * (dr.dot(shift, normal) / cosine)
    return move - normal * dr.dot(move, normal)


def _shift_beside_edge(point: mi.Point3f, segment: mi.Vector3f, side: mi.Vector3f) -> mi.Vector3f:
    """Find the move from `point` of an edge to where an outer walk joins the `segment` from it.

    `side` is `_Goal.sideways`. The walk keeps its distance from the edge, since the edges of
    adjoining buildings touch each other's walls.
    """
    radius = 2 * (bound_ray_error(point) + EDGE_CLEARANCE)
    distance = dr.minimum(_RADII_FROM_EDGE * radius, dr.norm(segment) / 3)
    return side * radius + _normalise_safely(segment) * (distance * dr.norm(side))


def move_near_scene(context: Context, point: Vector, towards: Vector) -> mi.Point3f:
    """Move a distant `point` along its segment to just outside the scene, where float32 can aim."""
    centre, radius = context.snapshot.meshes.sphere
    distance = dr.norm(towards - point)
    direction = divide_vector(Vector(towards - point), dr.maximum(distance, 1e-30))
    reach = dr.opaque(mi.Float64, 1.1 * radius + 1)
    centre = Vector(*(dr.opaque(mi.Float64, float(value)) for value in centre))
    ahead = dr.dot(centre - point, direction) - reach
    return mi.Point3f(point + direction * dr.clip(ahead, 0, distance))
