"""How a path meets a round body: its turn, the radius under it, and which ribs it runs over."""

import drjit as dr
import mitsuba as mi

from ...geometry.segments import Vector
from ...geometry.wedges import TINY, Passage, Wedge
from ...kernels.backend import normalise
from .wedge import compute_facet_share

# A wave creeps round by at most this angle [rad], since a wider one brings more ribs to try. Fock's
# ξ is (ka/2)^⅓ times the angle, so on bodies with ka > 300 the wave ends at MOST_XI first.
MOST_CREEP = 1.5
# The creep's height, 1/cos − 1 radii, has a pole at a right angle. This [rad] holds it to 1.3.
_MOST_HALF_ARC = MOST_CREEP * 0.75
# A body's flanks may lie outside the circle that fits its crest, so the height is that of a longer
# arc. Heuristic: a larger factor passes over obstacles near the crest, and a smaller one loses
# waves.
_ARC_MARGIN = 1.5
# A body's curvature along a path is at least this share of that across its rib. Heuristic: a larger
# share bends slanting paths' bodies too much, and a smaller one lets a saddle's radius soar.
_FLATTEST = 0.1
_LEAST_BODY_RADIUS = 1e-9  # m. A path along a rib would give zero, and Fock's ξ with it.


def measure_azimuth(wedge: Wedge, normal: Vector, offset: Vector) -> mi.Float64:
    """The angle [rad] from `normal` to `offset` around the rib, positive towards its first face."""
    tangent = dr.cross(normal, wedge.direction)
    return dr.atan2(dr.dot(offset, tangent), dr.dot(offset, normal))


def measure_turn(passage: Passage) -> tuple[mi.Float64, mi.Float64]:
    """The angle ε [rad] to the shadow's boundary, and δ from the normal to the rays' bisector."""
    wedge = passage.wedge
    normal = wedge.first_normal + wedge.second_normal
    phi_in = measure_azimuth(wedge, normal, passage.source - wedge.origin)
    phi_out = measure_azimuth(wedge, normal, passage.target - wedge.origin)
    across, _, up = _measure_course(passage)
    slope = dr.atan2(up * dr.sign(across), dr.abs(across) + TINY)
    delta = dr.select(passage.rib.is_straight, (phi_in + phi_out) / 2, slope)
    return dr.pi - dr.abs(phi_in - phi_out), delta


def find_shared_point(passage: Passage) -> mi.Float64:
    """The rib's point [m] nearest to Keller's.

    The waves of a short rib's two ends nearly cancel, so both must be given the same surface.
    """
    wedge = passage.wedge
    return dr.clip(wedge.find_keller_point(passage.source, passage.target), 0, wedge.length)


def _sum_directions(passage: Passage, point: Vector) -> Vector:
    """The direction in which a path over `point` arrives there, plus that in which it leaves."""
    return normalise(point - passage.source) + normalise(passage.target - point)


def _measure_course(passage: Passage) -> list[mi.Float64]:
    """That sum across the rib, along it, and along its normal."""
    wedge = passage.wedge
    normal = normalise(wedge.first_normal + wedge.second_normal + TINY)
    axes = dr.cross(normal, wedge.direction), wedge.direction, normal
    course = _sum_directions(passage, wedge.locate(find_shared_point(passage)))
    return [dr.dot(course, axis) for axis in axes]


def measure_radius(passage: Passage) -> mi.Float64:
    """The radius [m] of the cylinder along the rib that bends as the body does under the path.

    It is sin² γ / κ, for the body's curvature κ along a course that crosses the rib at the angle γ.
    """
    rib = passage.rib
    x, z, _ = _measure_course(passage)
    of_cylinder = dr.square(x) / (rib.radius + TINY)
    bending = of_cylinder + 2 * rib.twist * x * z + rib.bow * dr.square(z)
    radius = dr.square(x) / (dr.maximum(bending, _FLATTEST * of_cylinder) + TINY)
    return dr.select(rib.is_straight, rib.radius, dr.maximum(radius, _LEAST_BODY_RADIUS))


def measure_facet_tilts(passage: Passage) -> tuple[mi.Float64, mi.Float64]:
    """About the angles [rad] by which the two facets are turned from one that turns the path.

    A rib at which the sign changes carries the wave. Neighbours share a facet, so those ribs form a
    closed chain. On a prism the tilt is φ + φ′ from the facet's normal, and the chain is one rib.
    """
    wedge = passage.wedge
    rib = passage.rib
    ends = passage.source, passage.target
    facets = (wedge.first_normal, rib.first_middle), (wedge.second_normal, rib.second_middle)
    of_prism = [
        sum(measure_azimuth(wedge, n, end - middle) for end in ends) for n, middle in facets
    ]
    slopes = [dr.dot(n, _sum_directions(passage, middle)) for n, middle in facets]
    first = dr.select(rib.is_straight, of_prism[0], dr.minimum(*slopes))
    return first, dr.select(rib.is_straight, of_prism[1], dr.maximum(*slopes))


def carries_wave(passage: Passage) -> mi.Bool:
    """Whether this rib is one of those that have the smooth body's wave."""
    first, second = measure_facet_tilts(passage)
    epsilon, _ = measure_turn(passage)
    return (first <= 0) & (second > 0) & (epsilon > -MOST_CREEP)


def measure_edge_share(passage: Passage, wavelength: mi.Float64) -> mi.Float:
    """How far the wedge is a sharp edge to this path, from 0 to 1: see `compute_facet_share`."""
    wedge = passage.wedge
    if wedge.rib is None:
        return mi.Float(1)
    epsilon, _ = measure_turn(passage)
    sin_beta = wedge.measure_cone(passage.source, passage.target).sin_beta
    sin_grazing = dr.sin(epsilon / 2) * sin_beta
    share = compute_facet_share(mi.Float(wedge.rib.roughness / wavelength), mi.Float(sin_grazing))
    return dr.select(wedge.is_rib, share, 1.0)


def measure_creep_height(passage: Passage) -> mi.Float64:
    """How far [m] above the rib a point lies that both ends see past the body.

    An end's tangent touches the circle of radius a at the angle α from the rib, and so passes
    a·(1/cos α − 1) above it.
    """
    wedge = passage.wedge
    radius = measure_radius(passage)
    normal = normalise(wedge.first_normal + wedge.second_normal + TINY)
    centre = wedge.origin - normal * radius
    arc = mi.Float64(0)
    for end in (passage.source, passage.target):
        distance = dr.norm(dr.cross(end - centre, wedge.direction))
        angle = dr.abs(measure_azimuth(wedge, normal, end - centre))
        arc = dr.maximum(arc, angle - dr.safe_acos(radius / distance))
    return radius * (1 / dr.cos(dr.minimum(_ARC_MARGIN * arc, _MOST_HALF_ARC)) - 1)
