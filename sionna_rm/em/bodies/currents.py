"""The currents that a source induces on a body, and those of its further bounces.

Units are such that the impedance of free space is 1. With s across the plane of incidence and t
along the surface in it, the slab's R and T give

    J = v_TE·E_s·s + u_TM·H_s·t,    u = 1 + R − T,
    M = v_TM·H_s·s − u_TE·E_s·t,    v = (1 − R − T)·cos θ.

All points are from that of the lane's zone, and all ways are less the source's to that point.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from ...geometry.bodies.whole import Cells
from ...kernels.backend import look_up, take
from ...kernels.control import select_lanes
from ...scene.context import Context
from ..fields import Field
from .penumbra import DARK_XI, LIT_XI, compute_penumbra_factors, measure_rise
from .skin import Response, is_dark, list_opaque_shapes, pass_body

_BOUNCES = 3  # As a trihedral needs.
_FLATTEST = 4.0  # m. A flat face has this radius, since it ends somewhere.
_LEAST_COSINE = 0.03  # Nearer to grazing, 1 + R loses the digits that give the impedance.
_BOUNCE_COSINE = 0.1  # A flatter reflection is part of the penumbra.
_FARTHEST_CREEP = 0.9, 1.0  # The sine of the angle into the shadow, over which the wave fades.
# How far a ray starts from the surface, in wavelengths. A grazing one must clear a scan's noise.
_CLEARANCE = 1 / 30
_GRAZING_CLEARANCE = 1 / 2


@dataclass(frozen=True)
class Lighting:
    """In each lane, a dipole that lights a zone. Its field is moment⊥·exp(−jkr)/r."""

    job: mi.UInt32
    body: mi.UInt32
    shape: mi.UInt32
    point: mi.Vector3f  # m, the zone's in the scene
    reach: mi.Float  # m, as far as the body extends
    source: mi.Vector3f  # m
    moment: Field  # m


@dataclass(frozen=True)
class Tubes:
    """In each lane, a tube of rays where it meets the surface, on a flat triangle."""

    light: Lighting
    shape: mi.UInt32
    corners: list[mi.Vector3f]  # m
    normals: list[mi.Vector3f]  # On the side that is lit, or on the outside.
    directions: list[mi.Vector3f]
    ways: list[mi.Float]  # m
    field: Field  # What arrives, without its phase. It is × the zone's share.
    radius: mi.Float  # m, along the ray; 0 where there is no penumbra
    is_first: mi.Bool

    @property
    def centre(self) -> mi.Vector3f:
        return sum(self.corners) / 3

    @property
    def normal(self) -> mi.Vector3f:
        return dr.normalize(sum(self.normals))

    @property
    def direction(self) -> mi.Vector3f:
        return dr.normalize(sum(self.directions))

    @property
    def vector_area(self) -> mi.Vector3f:
        a, b, c = self.corners
        return dr.cross(b - a, c - a) / 2


@dataclass(frozen=True)
class Currents:
    """Those of each of the `tubes`, times its area. `stopped` is the field that it takes away."""

    tubes: Tubes
    electric: Field
    magnetic: Field
    stopped: Field


def measure_way(point: mi.Vector3f, end: mi.Vector3f) -> mi.Float:
    """|point − end| − |end| [m], in a form that keeps its digits."""
    return dr.dot(point, point - 2 * end) / (dr.norm(point - end) + dr.norm(end))


def induce(context: Context, cells: Cells, light: Lighting) -> Iterator[Currents]:
    """The currents on each lane's cell, and then those of each further bounce."""
    tubes = _illuminate(context, cells, light)
    for bounce in range(1, _BOUNCES + 1):
        if tubes is None:
            return
        dr.make_opaque(tubes)
        currents, reflected = _respond(context, tubes)
        yield currents
        tubes = _bounce(context, tubes, reflected) if bounce < _BOUNCES else None


def _measure_xi(context: Context, radius: mi.Float, cosine: mi.Float) -> tuple[mi.Float, mi.Float]:
    """Fock's ξ and m."""
    m = dr.cbrt(radius * (dr.pi / context.wavelength))
    return m * dr.select(cosine > 0, -cosine, dr.safe_asin(-cosine)), m


def _illuminate(context: Context, cells: Cells, light: Lighting) -> Tubes | None:
    """The tubes from the source to the cells that it lights from either side, or creeps to."""
    directions = [dr.normalize(corner - light.source) for corner in cells.corners]
    ways = [measure_way(corner, light.source) for corner in cells.corners]
    geometry = cells.corners, cells.normals, directions, ways
    tubes = Tubes(light, light.shape, *geometry, light.moment, mi.Float(0), mi.Bool(True))
    centre, normal, direction = tubes.centre, tubes.normal, tubes.direction
    distance = dr.norm(centre - light.source)
    cosine = -dr.dot(direction, normal)

    tangent = dr.cross(normal, _find_across(direction, normal))
    curvature = dr.dot(tangent, mi.Vector3f(*(dr.dot(row, tangent) for row in cells.curvature)))
    is_opaque = look_up(list_opaque_shapes(context), light.shape) != 0
    radius = dr.select(is_opaque, 1 / dr.maximum(curvature, 1 / _FLATTEST), 0.0)
    xi, _ = _measure_xi(context, radius, cosine)

    def look_back(height: mi.Float, active: mi.Bool) -> mi.Complex2f:
        ray = mi.Ray3f(light.point + centre + normal * height, -direction)
        ray.maxt = dr.minimum(light.reach, distance)
        return pass_body(context, light.body, ray, active).transmission * mi.Float(active)

    clearance = _measure_clearance(context, light)
    from_inside = look_back(-clearance, (cosine < 0) & ~(cells.is_closed & is_opaque))
    is_inside = ~is_dark(from_inside)
    # From the penumbra, the source is seen from as high as its tangent to the surface passes.
    in_shade = dr.clip(-cosine, 0, _FARTHEST_CREEP[0])
    height = clearance + radius * (dr.rsqrt(1 - dr.square(in_shade)) - 1)
    height += dr.select(is_opaque, measure_rise(xi, *LIT_XI), 0.0) * (
        _GRAZING_CLEARANCE * context.wavelength
    )
    is_reached = (cosine >= 0) | (is_opaque & (xi < DARK_XI[1]))
    from_outside = look_back(height, is_reached & ~is_inside)
    from_outside *= 1 - measure_rise(-cosine, *_FARTHEST_CREEP)

    share = dr.select(is_inside, from_inside, from_outside)
    field = light.moment.remove_along(direction).scale(share * (cells.weight / distance))
    radius = dr.select(is_inside, 0.0, radius)
    dr.make_opaque(field, radius, is_inside, is_lit := ~is_dark(share))
    # In the shadow the wave has come along the arc, which is longer than the straight ray.
    sines = (dr.clip(dr.dot(*each), 0, 1) for each in zip(directions, cells.normals, strict=True))
    ways = [way + radius * (dr.asin(x) - x) for way, x in zip(ways, sines, strict=True)]
    normals = [dr.select(is_inside, -each, each) for each in cells.normals]
    return select_lanes(
        replace(tubes, normals=normals, ways=ways, field=field, radius=radius), is_lit
    )


def _measure_clearance(context: Context, light: Lighting) -> mi.Float:
    """[m], with some steps of float32 on top."""
    return _CLEARANCE * context.wavelength + 5e-7 * dr.norm(light.point)


def _find_across(direction: mi.Vector3f, normal: mi.Vector3f) -> mi.Vector3f:
    """The unit vector s across the plane of incidence. Head on, any tangent is."""
    across = dr.cross(direction, normal)
    is_oblique = dr.squared_norm(across) > 1e-8
    return dr.select(is_oblique, dr.normalize(across), mi.coordinate_system(normal)[0])


def _respond(context: Context, tubes: Tubes) -> tuple[Currents, Field]:
    """The currents, and the field that is reflected."""
    normal, direction = tubes.normal, tubes.direction
    s = _find_across(direction, normal)
    t = dr.cross(normal, s)
    e_s = tubes.field.resolve(s)
    h_s = tubes.field.resolve(dr.cross(s, direction))

    signed_cosine = -dr.dot(direction, normal)
    cosine = dr.clip(dr.abs(signed_cosine), _LEAST_COSINE, 1)
    slab = Response.of_shape(context, tubes.shape, cosine)
    passes = dr.opaque(mi.Float, float(context.options.refraction))
    has_penumbra = tubes.radius > 0
    xi, m = _measure_xi(context, tubes.radius, signed_cosine)
    factors = compute_penumbra_factors(xi, m * cosine, slab.reflection, has_penumbra)
    area = dr.norm(tubes.vector_area)
    (u_te, v_te), (u_tm, v_tm) = (
        ((1 + r - x * passes) * factor * area, (1 - r - x * passes) * factor * (area * cosine))
        for r, x, factor in zip(slab.reflection, slab.transmission, factors, strict=True)
    )
    electric = Field.along(s, v_te * e_s) + Field.along(t, u_tm * h_s)
    magnetic = Field.along(s, v_tm * h_s) + Field.along(t, -u_te * e_s)

    # The line between light and shadow may cross the cell.
    cosines = [-dr.dot(*each) for each in zip(tubes.directions, tubes.normals, strict=True)]
    spread = dr.max(mi.Vector3f(*cosines)) - dr.min(mi.Vector3f(*cosines)) + 1e-6
    lit_share = dr.select(has_penumbra, dr.clip(0.5 + signed_cosine / spread, 0, 1), 1.0)
    lit_area = dr.select(tubes.is_first, area * lit_share, 0.0)
    stopped = tubes.field.scale((1 - slab.mean_transmission * passes) * lit_area)

    r_te, r_tm = slab.reflection
    onward = mi.reflect(-direction, normal)
    reflected = Field.along(s, r_te * e_s) + Field.along(dr.cross(s, onward), r_tm * h_s)
    return Currents(tubes, electric, magnetic, stopped), reflected


def _bounce(context: Context, tubes: Tubes, reflected: Field) -> Tubes | None:
    """The reflected tubes, cut by the tangent plane where their middles meet the body again."""
    bodies = context.bodies
    assert bodies is not None
    body_of, shape_of, normals = bodies.tables
    light = tubes.light
    onward = mi.reflect(-tubes.direction, tubes.normal)
    start = tubes.centre + tubes.normal * _measure_clearance(context, light)
    ray = mi.Ray3f(light.point + start, onward)
    ray.maxt = light.reach
    is_steep = dr.dot(onward, tubes.normal) > _BOUNCE_COSINE
    hit = bodies.mi_scene.ray_intersect_preliminary(ray, coherent=False, active=is_steep)
    panel = dr.select(hit.is_valid(), hit.prim_index, 0)
    u, v = hit.prim_uv
    normal = dr.normalize(
        sum(x * w for x, w in zip(take(normals, panel), (1 - u - v, u, v), strict=True))
    )
    normal *= -dr.sign(dr.dot(normal, onward))
    directions = [mi.reflect(-k, n) for k, n in zip(tubes.directions, tubes.normals, strict=True)]
    cosines = [-dr.dot(direction, normal) for direction in directions]
    is_met = hit.is_valid() & (take(body_of, panel) == light.body)
    is_met &= dr.min(mi.Vector3f(*cosines)) > _BOUNCE_COSINE
    point = start + onward * hit.t
    dr.make_opaque(point, normal, panel, is_met)

    lengths = [
        dr.dot(corner - point, normal) / -dr.dot(direction, normal)
        for corner, direction in zip(tubes.corners, directions, strict=True)
    ]
    further = Tubes(
        light,
        take(shape_of, panel),
        [x + k * length for x, k, length in zip(tubes.corners, directions, lengths, strict=True)],
        [normal] * 3,
        directions,
        [way + length for way, length in zip(tubes.ways, lengths, strict=True)],
        reflected,
        tubes.radius * 0,
        tubes.is_first & False,
    )
    # The power in a tube stays the same as it widens.
    before, after = (dr.abs(dr.dot(x.vector_area, onward)) for x in (tubes, further))
    field = reflected.scale(mi.Complex2f(dr.sqrt(before / (after + 1e-4 * before + 1e-30))))
    return select_lanes(replace(further, field=field), is_met)
