"""The wave of a smooth column: a reflection in the light, and a creeping wave in the shadow.

It is the uniform solution of Pathak, Burnside and Marhefka (1980), for a surface with an impedance.
Its path runs over the rib that is nearest to where the smooth surface would turn it.
"""

import drjit as dr
import mitsuba as mi

from ...channel.wedges import FiniteWedge, Passage
from ..geometry import Vector
from .edge_view import EdgeView, combine, keep_if
from .finite_edge import Tail
from .fock import LEAST_XI, MOST_XI, evaluate_pekeris
from .transitions import GeneralisedFresnel
from .utd import Face, Matrix

# A wave creeps round by at most this angle [rad].
MOST_CREEP = 1.5
# A material's impedance is read from its reflection at no less than this grazing angle [rad].
_LEAST_GRAZING = 0.03
# Between this ξ and LEAST_XI, Fock's function gives way to the plain reflection.
_LIT_XI = -2.2
_FAR = 1e4  # An argument a at which a²·G(a, b) is the plain Fresnel integral.


def measure_azimuth(wedge: FiniteWedge, normal: Vector, offset: Vector) -> mi.Float64:
    """The angle [rad] from `normal` to `offset` around the rib, positive towards its first face."""
    tangent = dr.cross(normal, wedge.direction)
    return dr.atan2(dr.dot(offset, tangent), dr.dot(offset, normal))


def measure_turn(
    wedge: FiniteWedge, source: Vector, target: Vector
) -> tuple[mi.Float64, mi.Float64]:
    """The angle ε [rad] to the shadow's boundary, and δ from the normal to the rays' bisector."""
    normal = wedge.first_normal + wedge.second_normal
    phi_in = measure_azimuth(wedge, normal, source - wedge.origin)
    phi_out = measure_azimuth(wedge, normal, target - wedge.origin)
    return dr.pi - dr.abs(phi_in - phi_out), (phi_in + phi_out) / 2


def measure_facet_tilts(passage: Passage) -> list[mi.Float64]:
    """At the middle of the first and of the second face, φ + φ′ [rad] from that face's normal.

    It is zero where the surface turns the path. So the rib at which it changes sign carries the
    wave, and since neighbours share a face, exactly one does.
    """
    wedge = passage.finite_wedge
    tilts = []
    for normal, width in (
        (wedge.first_normal, wedge.first_width),
        (wedge.second_normal, -wedge.second_width),
    ):
        middle = wedge.origin + dr.cross(normal, wedge.direction) * (width / 2)
        ends = passage.source, passage.target
        tilts.append(sum(measure_azimuth(wedge, normal, end - middle) for end in ends))
    return tilts


def carries_wave(passage: Passage) -> mi.Bool:
    """Whether this rib, of all those of its column, has the wave on this side."""
    first, second = measure_facet_tilts(passage)
    epsilon, _ = measure_turn(passage.finite_wedge, passage.source, passage.target)
    return (first <= 0) & (second > 0) & (epsilon > -MOST_CREEP)


def measure_creep_height(passage: Passage) -> mi.Float64:
    """How far [m] above the rib the tangents meet on which a creeping wave comes and goes."""
    wedge = passage.finite_wedge
    epsilon, delta = measure_turn(wedge, passage.source, passage.target)
    half_arc = dr.clip(dr.abs(delta) - epsilon / 2, 0, MOST_CREEP * 0.75)
    return wedge.radius * (1 / dr.cos(half_arc) - 1)


def compute_rib_terms(
    edge: EdgeView, tail: Tail, fresnel: GeneralisedFresnel, in_loop: bool
) -> Matrix:
    """What stands for the bracket of `compute_edge_terms`, for both polarisations:

        2m·√π·exp(−jξ³/12)·[p*(ξ) − F(a²) / (2√π·ξ)]

    With the grazing angle ψ = ε/2, ξ is −2m·sin ψ in the light and −2m·ψ in the shadow. Far into
    the light this becomes the reflection −R·m·√(π|ξ|)·exp(jπ/4). `in_loop` is `evaluate_pekeris`'s.
    """
    wedge = edge.wedge
    material = edge.materials[0]
    epsilon, delta = map(mi.Float, measure_turn(wedge, edge.source, edge.target))
    radius = mi.Float(wedge.radius)
    size = material.slab.wavenumber * edge.sin_beta * radius  # ka, across the axis
    m = dr.cbrt(size / 2)
    psi = dr.sign(epsilon) * dr.maximum(dr.abs(epsilon) / 2, 1e-12)
    sin_psi = dr.sin(psi)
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
    soft, hard = (
        evaluate_pekeris(near, coefficient, m * dr.sin(grazing), in_loop) * share * (2 * dr.pi**0.5)
        - knife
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
    lead = _turn(2 * size * sin_psi * (1 - dr.cos(delta)))
    # Close to the column, the incident wave's own curvature spreads the reflection too.
    nearness = size * edge.sin_beta * dr.maximum(sin_psi, 0) / dr.square(tail.root_2kl)
    common = lead * dr.rsqrt(1 + nearness)
    fock = Matrix(soft, mi.Complex2f(0), mi.Complex2f(0), hard)
    return combine([fock_weight * common, lit_weight * common], [fock, reflection])


def _turn(phase: mi.Float) -> mi.Complex2f:
    """exp(j·phase)."""
    sine, cosine = dr.sincos(phase)
    return mi.Complex2f(cosine, sine)
