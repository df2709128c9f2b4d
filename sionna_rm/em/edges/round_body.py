"""The wave of a round body: a reflection in the light, and a creeping wave in the shadow.

It is the uniform solution of Pathak, Burnside and Marhefka (1980), for a surface with an impedance.
On a prism, its path runs over the rib that is nearest to where the smooth surface would turn it. On
any other body it is an integral along a closed chain of ribs, which their corners' waves add up to.
"""

import drjit as dr
import mitsuba as mi

from ...geometry.segments import Vector
from ...geometry.wedges import TINY, FiniteWedge, Passage
from ...kernels.backend import compute_sine, normalise
from .fock import LEAST_XI, MOST_XI, evaluate_pekeris
from .fresnel import GeneralisedFresnel
from .one_edge import Tail
from .utd import Face, Matrix
from .wedge import EdgeView, combine, compute_facet_share, keep_if

# A wave creeps round by at most this angle [rad].
MOST_CREEP = 1.5
# A material's impedance is read from its reflection at no less than this grazing angle [rad].
_LEAST_GRAZING = 0.03
# Between this ξ and LEAST_XI, Fock's function gives way to the plain reflection.
_LIT_XI = -2.2
# A body's curvature along a path is at least this share of that across its rib.
_FLATTEST = 0.1
_LEAST_RADIUS = 1e-9  # m
_FAR = 1e4  # An argument a at which a²·G(a, b) is the plain Fresnel integral.


def measure_azimuth(wedge: FiniteWedge, normal: Vector, offset: Vector) -> mi.Float64:
    """The angle [rad] from `normal` to `offset` around the rib, positive towards its first face."""
    tangent = dr.cross(normal, wedge.direction)
    return dr.atan2(dr.dot(offset, tangent), dr.dot(offset, normal))


def measure_turn(passage: Passage) -> tuple[mi.Float64, mi.Float64]:
    """The angle ε [rad] to the shadow's boundary, and δ from the normal to the rays' bisector."""
    wedge = passage.finite_wedge
    normal = wedge.first_normal + wedge.second_normal
    phi_in = measure_azimuth(wedge, normal, passage.source - wedge.origin)
    phi_out = measure_azimuth(wedge, normal, passage.target - wedge.origin)
    across, _, up = _measure_course(passage)
    slope = dr.atan2(up * dr.sign(across), dr.abs(across) + TINY)
    delta = dr.select(wedge.rib.is_straight, (phi_in + phi_out) / 2, slope)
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
    rib = passage.finite_wedge.rib
    x, z, _ = _measure_course(passage)
    of_cylinder = dr.square(x) / (rib.radius + TINY)
    bending = of_cylinder + 2 * rib.twist * x * z + rib.bow * dr.square(z)
    radius = dr.square(x) / (dr.maximum(bending, _FLATTEST * of_cylinder) + TINY)
    return dr.select(rib.is_straight, rib.radius, dr.maximum(radius, _LEAST_RADIUS))


def measure_facet_tilts(passage: Passage) -> tuple[mi.Float64, mi.Float64]:
    """About the angles [rad] by which the two facets are turned from one that turns the path.

    A rib at which the sign changes carries the wave. Neighbours share a facet, so those ribs form a
    closed chain. On a prism the tilt is φ + φ′ from the facet's normal, and the chain is one rib.
    """
    wedge = passage.finite_wedge
    rib = wedge.rib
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
    """How far the rib is a sharp edge to this path, from 0 to 1: see `compute_facet_share`."""
    wedge = passage.finite_wedge
    epsilon, _ = measure_turn(passage)
    point = wedge.locate(find_shared_point(passage))
    sin_beta = dr.norm(dr.cross(wedge.direction, normalise(point - passage.source)))
    sin_grazing = dr.sin(epsilon / 2) * sin_beta
    return compute_facet_share(mi.Float(wedge.rib.roughness / wavelength), mi.Float(sin_grazing))


def measure_creep_height(passage: Passage) -> mi.Float64:
    """How far [m] above the rib the tangents meet on which a creeping wave comes and goes."""
    epsilon, delta = measure_turn(passage)
    half_arc = dr.clip(dr.abs(delta) - epsilon / 2, 0, MOST_CREEP * 0.75)
    return measure_radius(passage) * (1 / dr.cos(half_arc) - 1)


def compute_rib_terms(
    edge: EdgeView, passage: Passage, tail: Tail, fresnel: GeneralisedFresnel, in_loop: bool
) -> Matrix:
    """What stands for the bracket of `compute_edge_terms`, for both polarisations:

        2m·√π·exp(−jξ³/12)·[p*(ξ) − F(a²) / (2√π·ξ)]

    With the grazing angle ψ = ε/2, ξ is −2m·sin ψ in the light and −2m·ψ in the shadow. Far into
    the light this becomes the reflection −R·m·√(π|ξ|)·exp(jπ/4). `in_loop` is `evaluate_pekeris`'s.
    """
    material = edge.materials[0]
    epsilon, delta = map(mi.Float, measure_turn(passage))
    radius = mi.Float(measure_radius(passage))
    size = material.slab.wavenumber * edge.sin_beta * radius  # ka, across the axis
    m = dr.cbrt(size / 2)
    psi = dr.sign(epsilon) * dr.maximum(dr.abs(epsilon) / 2, 1e-12)
    sin_psi = compute_sine(psi)
    is_lit = psi > 0
    xi = -2 * m * dr.select(is_lit, sin_psi, psi)

    grazing = dr.clip(dr.abs(psi), _LEAST_GRAZING, dr.pi / 2)
    face = Face(material.slab, grazing, dr.pi - grazing, edge.cos_beta)
    reflection = keep_if(material.is_slab, face.reflection)

    # A corner has the same share of each part as it has of an edge's wave.
    a = tail.root_2kl * sin_psi
    r = dr.sqrt(dr.square(a) + dr.square(tail.b))
    knife = tail.scale * mi.Complex2f(*fresnel(r, tail.b)) * (tail.root_2kl * a / r * sin_psi / xi)
    share = tail.scale * mi.Complex2f(*fresnel(mi.Float(_FAR), tail.b)) * _FAR
    near = dr.clip(xi, LEAST_XI, MOST_XI)
    steepness = m * compute_sine(grazing)
    soft, hard = (
        evaluate_pekeris(near, coefficient, steepness, in_loop) * share * (2 * dr.pi**0.5) - knife
        for coefficient in (reflection.beta_beta, reflection.phi_phi)
    )
    # In the shadow, the phase is that by which the arc is longer than the way over the rib.
    lag = dr.select(is_lit, near * dr.square(near) / 12, 2 * size * (sin_psi - psi))
    lit_share = dr.clip((xi - _LIT_XI) / (LEAST_XI - _LIT_XI), 0, 1)
    fade = dr.clip(dr.minimum(MOST_XI - xi, 4 * (MOST_CREEP + epsilon)), 0, 1)
    fock_weight = _turn(-lag) * (m * fade * (1 - lit_share))
    lit_size = m * dr.sqrt(dr.pi * dr.maximum(-xi, 1e-12)) * lit_share
    lit_weight = share * _turn(mi.Float(-0.75 * dr.pi)) * lit_size

    # The smooth surface turns the path beside the rib, where the way is shorter.
    lead = _turn(4 * size * sin_psi * dr.square(compute_sine(delta / 2)))
    # Close to the column, the incident wave's own curvature spreads the reflection too.
    nearness = size * edge.sin_beta * dr.maximum(sin_psi, 0) / dr.square(tail.root_2kl)
    common = lead * dr.rsqrt(1 + nearness)
    fock = Matrix(soft, mi.Complex2f(0), mi.Complex2f(0), hard)
    return combine([fock_weight * common, lit_weight * common], [fock, reflection])


def _turn(phase: mi.Float) -> mi.Complex2f:
    """exp(j·phase)."""
    sine, cosine = dr.sincos(phase)
    return mi.Complex2f(cosine, sine)
