"""Walking a route with float32 rays, from the target back to the source, by Sionna's rules.

Such a ray is off by millimetres in a city. So three more walks can surround the first, a little
farther out than that. If only some of them arrive, or not by the same surfaces, the call is too
close for rays.
"""

from dataclasses import dataclass, replace
from typing import Any

import drjit as dr
import mitsuba as mi
from sionna.rt.constants import EPSILON_FLOAT, MIN_SEGMENT_LENGTH
from sionna.rt.utils import offset_p

from ...channel.backend import divide_vector, normalise, take
from ...channel.images import Surfaces, Unfolded
from ...optics.steps import Interaction, Step
from ...scene.mirrors import FLATNESS
from ..bundles import Capsule
from ..context import Context
from ..geometry import Vector, project_hit, upload_vector

NO_MIRROR = 0xFFFFFFFF
# Two walls count as parallel up to this sine of the angle between them.
PARALLEL = 0.01
# Sionna's rays pass an edge this far [m] outside its wedge.
_EDGE_CLEARANCE = 1e-3
_OUTER_WALKS = 3
_RADII_FROM_EDGE = 30
# The cosine of the angle of incidence is taken to be at least this.
_GRAZING = 0.01


@dataclass
class Walk:
    """What the rays of each lane found."""

    valid: Any
    # The codes of the triangles really met, walls passed through included.
    steps: list[Any]
    # How far [m] the path can shift sideways before two walls that it passes come too close.
    leeway: Any
    is_close: Any  # Whether float32 cannot tell.


@dataclass
class _Walker:
    """A walk on its way."""

    valid: Any
    steps: list[Any]
    leeway: Any
    point: Any
    normal: Any  # Of the surface that it stands on; zero at the target.
    spare: Any  # How many more walls the path may pass through.
    trail: Any  # A hash of the surfaces met.
    clear_cut: Any  # Whether every wall that stood in the way did so beyond doubt.


@dataclass(frozen=True)
class _Aim:
    """Where a segment ends."""

    wanted: Any
    vertex: Any
    overshoot: Any  # m
    mirror: Any  # NO_MIRROR where the way must be free
    code: Any  # What to note on arriving by a free way.
    sideways: Any  # A unit vector across the segment for an outer walk, and zero for the first.
    shift: Any  # m, from `vertex` to where this walk aims


def walk(
    context: Context, codes: list[Any], source: Any, target: Any, shortest: Any, surround: bool
) -> Walk:
    """Whether each lane's route `codes` is a path between the two points, and through what.

    No segment may be shorter than `shortest` [m]. Close calls are found only with `surround`.
    """
    path = Unfolded(context.geometry.look_up(codes), source, target)
    none = [mi.UInt32(0) for _ in codes]
    found = Walk(is_plausible(context, path), none, mi.Float(dr.inf), mi.Bool(False))
    if context.snapshot.meshes.shapes:
        found = _Rays(context, path, shortest).walk_around(found, surround)
    found.valid &= (found.steps[0] != 0) | dr.opaque(mi.Bool, context.options.los)
    return found


def is_plausible(context: Context, path: Unfolded) -> Any:
    """Whether the route gives a path among whole planes, with nothing in the way."""
    valid = path.in_order & (path.length > MIN_SEGMENT_LENGTH)
    if path.surfaces.wedge is not None:
        valid &= ~path.surfaces.diffracts | _goes_around_edge(context, path)
    return valid


def count_spare_steps(context: Context, surfaces: Surfaces) -> Any:
    """How many walls each lane's path may pass through."""
    options, used = context.options, sum(dr.minimum(step.kind, 1) for step in surfaces.steps)
    return (dr.opaque(mi.UInt32, options.max_depth) - used) * dr.opaque(
        mi.UInt32, options.refraction
    )


def compute_edge_clearance(path: Unfolded) -> Any:
    """[m], from an edge to where rays pass it. That picks a side of any wall that it is in."""
    wedge = path.wedge
    outward = normalise(wedge.first_normal + wedge.second_normal)
    return dr.select(wedge.free, 0.0, outward * _EDGE_CLEARANCE)


def bound_ray_error(point: Any) -> Any:
    """How far [m] a ray that leaves a surface at `point` can be from the true segment."""
    return 2 * EPSILON_FLOAT * (1 + dr.max(dr.abs(point)))


class _Rays:
    """The walks along one unfolded path in each lane."""

    def __init__(self, context: Context, path: Unfolded, shortest: Any) -> None:
        self.context = context
        self.path = path
        self.shortest = shortest
        # Three points on a circle enclose half of its radius, so all radii are twice an error.
        self.end_radius = dr.opaque(mi.Float, 2 * context.snapshot.meshes.rounding)
        self.vertex_radius = self.end_radius + 2 * self._unevenness()

    def walk_around(self, start: Walk, surround: bool) -> Walk:
        """The first walk and then, for as long as there is doubt, the outer ones."""
        last_walk = dr.opaque(mi.UInt32, _OUTER_WALKS * surround)
        possible = start.valid & self._within_mirrors()

        def next_walk(_: Any, number: Any, found: Walk, trail: Any) -> tuple[Any, ...]:
            end = self._walk(number, possible)
            is_first = number == 0
            differs = ~is_first & ((end.valid != found.valid) | (end.valid & (end.trail != trail)))
            first = Walk(end.valid, end.steps, end.leeway, differs)
            found = dr.select(is_first, first, replace(found, is_close=differs))
            settled = differs | (is_first & ~end.valid & end.clear_cut)
            return ~settled & (number < last_walk), number + 1, found, end.trail

        with dr.scoped_set_flag(dr.JitFlag.OptimizeLoops, False):
            state = possible, mi.UInt32(0), replace(start, valid=possible), mi.UInt32(0)
            return dr.while_loop(state, lambda active, *_: active, next_walk, mode="symbolic")[2]

    def _unevenness(self) -> Any:
        """How far [m] the path over the real triangles can be from that over their mirrors."""
        geometry = self.context.geometry
        total = mi.Float(0)
        for step, share in zip(self.path.steps, self.path.shares, strict=True):
            shift = 2 * take(geometry.roughness, step.triangle)
            lever = mi.Float(self.path.length * share * (1 - share))
            turn = 2 * take(geometry.tilt, step.triangle) * lever
            total += dr.select(step.is_reflection, shift + turn, 0.0)
        return total

    def _slant(self, k: int) -> Any:
        """The cosine of the angle of incidence at step `k`."""
        cosine = dr.dot(self.path.directions[k], self.path.steps[k].normal)
        return dr.maximum(dr.abs(mi.Float(cosine)), _GRAZING)

    def _within_mirrors(self) -> Any:
        """False where a vertex is well outside its mirror's bounding box, which takes no ray."""
        geometry = self.context.geometry
        inside = mi.Bool(True)
        for k, step in enumerate(self.path.steps):
            vertex = mi.Array3f(self.path.vertices[k])
            near = Capsule(vertex, vertex, (self.vertex_radius + FLATNESS) / self._slant(k))
            box = take(geometry.low, step.triangle), take(geometry.high, step.triangle)
            inside &= near.meets_box(*box) | ~step.is_reflection
        return inside

    def _walk(self, number: Any, active: Any) -> _Walker:
        context, path = self.context, self.path
        sine, cosine = dr.sincos(mi.Float(number) * (dr.two_pi / _OUTER_WALKS))

        def sideways(segment: int) -> Any:
            one, other = mi.coordinate_system(mi.Vector3f(path.directions[segment]))
            return dr.select(number == 0, 0.0, one * cosine + other * sine)

        last = path.source
        for step, vertex in zip(path.steps, path.vertices, strict=True):
            last = dr.select(step.exists, vertex, last)
        walker = _Walker(
            valid=mi.Bool(active),
            steps=[mi.UInt32(0) for _ in path.steps],
            leeway=mi.Float(dr.inf),
            point=move_near_scene(context, path.target, last),
            normal=mi.Normal3f(0),
            spare=count_spare_steps(context, path.surfaces),
            trail=mi.UInt32(0),
            clear_cut=mi.Bool(True),
        )
        for k in reversed(range(len(path.steps))):
            walker = self._to_step(walker, k, sideways(k + 1))
        across = sideways(0)
        aim = _Aim(
            wanted=mi.Bool(True),
            vertex=move_near_scene(context, path.source, path.vertices[0]),
            overshoot=mi.Float(0),
            mirror=mi.UInt32(NO_MIRROR),
            code=mi.UInt32(0),
            sideways=across,
            shift=across * self.end_radius,
        )
        return self._advance(walker, aim)

    def _to_step(self, walker: _Walker, k: int, sideways: Any) -> _Walker:
        path = self.path
        step = path.steps[k]
        vertex = mi.Point3f(path.vertices[k])
        depth = 2 * FLATNESS + 1e-5 * dr.max(dr.abs(vertex)) + self.vertex_radius
        aim = _Aim(
            wanted=step.exists,
            vertex=vertex,
            overshoot=depth / self._slant(k),
            mirror=step.triangle,
            code=step.code,
            sideways=sideways,
            shift=sideways * self.vertex_radius,
        )
        if path.surfaces.wedge is None:
            return self._advance(walker, aim)

        wedge = path.wedge
        at_edge = path.pivots[k]
        clear = vertex + mi.Vector3f(compute_edge_clearance(path))
        first = mi.Normal3f(wedge.first_normal)
        second = mi.Normal3f(wedge.second_normal)
        # The ray ends above the face that it comes in over. Off the other, it may end in the wedge.
        onward = walker.point - vertex
        face = dr.select(dr.dot(onward, second) > dr.dot(onward, first), second, first)
        around = _beside_edge(vertex, onward, sideways)
        aim = replace(
            aim,
            vertex=dr.select(at_edge, offset_p(clear, onward, face), vertex),
            overshoot=dr.select(at_edge, 0.0, aim.overshoot),
            mirror=dr.select(at_edge, NO_MIRROR, step.triangle),
            shift=dr.select(at_edge, around, aim.shift),
        )
        walker = self._advance(walker, aim)
        walker.point = dr.select(at_edge, clear, walker.point)
        walker.normal = dr.select(at_edge, first, walker.normal)
        return walker

    def _advance(self, walker: _Walker, aim: _Aim) -> _Walker:
        """Go on to `aim`, through as many walls as the path has interactions to spare."""
        with dr.scoped_set_flag(dr.JitFlag.OptimizeLoops, False):
            return dr.while_loop(
                (walker.valid & aim.wanted, walker),
                lambda active, _: active,
                lambda active, walker: self._cast(active, walker, aim),
                mode="symbolic",
            )[1]

    def _cast(self, active: Any, walker: _Walker, aim: _Aim) -> tuple[Any, _Walker]:
        """One ray. Returns whether it passed a wall and has to go on, and where it ended."""
        geometry = self.context.geometry
        snapshot = self.context.snapshot
        previous = Step.unpack(walker.steps[0])
        error = bound_ray_error(walker.point)
        radius = dr.select(~previous.exists, self.end_radius, 2 * error)
        radius += dr.select(previous.is_reflection, self.vertex_radius, 0.0)
        way = _direction(aim.vertex - walker.point)
        start = walker.point + dr.select(
            previous.is_edge,
            _beside_edge(walker.point, aim.vertex - walker.point, aim.sideways),
            _along_surface(aim.sideways, way, walker.normal) * radius,
        )
        origin = offset_p(start, way, walker.normal)
        end = aim.vertex + aim.shift
        ray = mi.Ray3f(origin, _direction(end - origin))
        ray.maxt = dr.norm(end - origin) * (1 - EPSILON_FLOAT) + aim.overshoot

        found = snapshot.mi_scene.ray_intersect_preliminary(ray, coherent=True, active=active)
        hit = found.is_valid()
        triangle = snapshot.meshes.hit(found)
        point, normal = project_hit(geometry, ray, found.t, triangle)
        point = dr.select(hit, point, aim.vertex)
        mirror = take(geometry.mirror, triangle)
        arrived = dr.select(aim.mirror == NO_MIRROR, ~hit, hit & (mirror == aim.mirror))
        passes = hit & ~arrived & (walker.spare > 0)
        kind = dr.select(passes, mi.UInt32(Interaction.REFRACTION), int(Interaction.REFLECTION))
        code = dr.select(hit, Step(kind, triangle).code, aim.code)

        follows_wall = passes & (previous.is_refraction)
        sine = dr.norm(dr.cross(normal, walker.normal))
        # The length of a direct path has been tested, and its ends may have been moved.
        long_enough = ((code == 0) & (~previous.exists)) | (dr.norm(point - start) > self.shortest)
        if self.context.options.uses_utd:
            # The coefficient counts on the path through a corner, however close to its edge.
            long_enough |= follows_wall & (sine > PARALLEL)
        valid = (arrived | passes) & long_enough
        steps = [
            dr.select(valid & (code != 0), new, old)
            for new, old in zip([code, *walker.steps], walker.steps, strict=False)
        ]
        cosine = dr.abs(dr.dot(ray.d, normal))
        gap = dr.abs(dr.dot(point - start, walker.normal)) - 1.1 * MIN_SEGMENT_LENGTH
        room = gap * cosine / (sine + 1e-9)

        u, v = found.prim_uv
        inset = dr.minimum(dr.minimum(u, v), 1 - u - v) * take(geometry.width, triangle) * cosine
        ahead = dr.minimum(found.t, dr.dot(aim.vertex - point, ray.d)) * cosine
        doubt = self.vertex_radius + 2 * (bound_ray_error(point) + error + _EDGE_CLEARANCE)
        surely_crosses = hit & (dr.minimum(inset, ahead) > doubt)
        surface = dr.select(hit, mirror * 4099 + take(geometry.owner, triangle) + 1, 0)

        # A reflection on the very rim of a wall must not slip past the wall that meets it there.
        back = dr.select(arrived & hit, bound_ray_error(point) / 2, 0.0)
        point -= dr.select(arrived & hit, _along_surface(aim.shift, ray.d, normal), 0.0)
        return valid & passes, _Walker(
            valid=valid,
            steps=steps,
            leeway=dr.select(follows_wall, dr.minimum(walker.leeway, room), walker.leeway),
            point=mi.Point3f(point - ray.d * back),
            normal=normal,
            spare=walker.spare - mi.UInt32(passes),
            trail=(walker.trail + surface) * 0x9E3779B1 + 1,
            clear_cut=walker.clear_cut & dr.select(arrived, valid, surely_crosses),
        )


def _direction(vector: Any) -> Any:
    return dr.select(dr.squared_norm(vector) > 0, dr.normalize(vector), mi.Vector3f(0, 0, 1))


def _along_surface(sideways: Any, way: Any, normal: Any) -> Any:
    """The move within a surface that shifts a ray along `way` by `sideways`."""
    cosine = dr.dot(way, normal)
    cosine = dr.sign(cosine) * dr.maximum(dr.abs(cosine), 5 * _GRAZING)
    move = sideways - way * (dr.dot(sideways, normal) / cosine)
    return move - normal * dr.dot(move, normal)


def _beside_edge(point: Any, segment: Any, sideways: Any) -> Any:
    """The move from `point` of an edge to where an outer walk joins the `segment` that leaves it.

    It keeps its distance, since the edges of adjoining buildings touch each other's walls.
    """
    radius = 2 * (bound_ray_error(point) + _EDGE_CLEARANCE)
    distance = dr.minimum(_RADII_FROM_EDGE * radius, dr.norm(segment) / 3)
    return sideways * radius + _direction(segment) * (distance * dr.norm(sideways))


def _goes_around_edge(context: Context, path: Unfolded) -> Any:
    """Whether the path touches the edge itself, and both its ends lie outside the wedge."""
    wedge = path.wedge
    point = wedge.origin + wedge.direction * path.along_edge
    back = path.before_edge - point
    on = path.after_edge - point
    into_face = dr.cross(wedge.first_normal, wedge.direction)

    def height(vector: Any) -> Any:
        return dr.maximum(dr.dot(vector, wedge.first_normal), dr.dot(vector, wedge.second_normal))

    def is_outside(vector: Any) -> Any:
        outside = height(vector) > EPSILON_FLOAT
        if not context.options.uses_utd:
            return outside
        # Sionna drops an end in the plane of a sheet, although the field is smooth beyond its rim.
        return outside | (wedge.free & (dr.dot(vector, into_face) < 0))

    valid = (path.along_edge > 0) & (path.along_edge < wedge.length) & is_outside(back)
    if context.options.diffraction_lit_region:
        return valid & is_outside(on)
    border = dr.cross(on, wedge.direction)
    border *= dr.sign(dr.dot(border, into_face))
    valid &= dr.dot(border, back) > EPSILON_FLOAT
    valid &= dr.dot(on, wedge.second_normal) > EPSILON_FLOAT
    return valid & (dr.dot(on, wedge.first_normal) < -EPSILON_FLOAT)


def move_near_scene(context: Context, point: Any, towards: Any) -> Any:
    """`point`, moved along its segment to just outside the scene, where float32 can aim a ray."""
    centre, radius = context.snapshot.meshes.sphere
    distance = dr.norm(towards - point)
    way = divide_vector(Vector(towards - point), dr.maximum(distance, 1e-30))
    ahead = dr.dot(upload_vector(centre) - point, way) - dr.opaque(mi.Float64, 1.1 * radius + 1)
    return mi.Point3f(point + way * dr.clip(ahead, 0, distance))
