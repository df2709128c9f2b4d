"""The wave of a round body: a reflection in the light, and a creeping wave in the shadow.

It is the uniform solution of Pathak, Burnside and Marhefka (1980), for a surface with an impedance.
On a prism, its path runs over the rib that is nearest to where the smooth surface would turn it. On
any other body it is an integral along a closed chain of ribs, which their corners' waves add up to.
"""

import drjit as dr
import mitsuba as mi

from ...geometry.images import Unfolded
from ...geometry.wedges import Passage
from ...kernels.backend import compute_sine, take
from ...scene.context import Context
from ..jones import Matrix, combine, keep_if
from ..slab import Face
from .curvature import MOST_CREEP, carries_wave, measure_edge_share, measure_radius, measure_turn
from .fock import LEAST_XI, MOST_XI, evaluate_pekeris
from .fresnel import GeneralisedFresnel
from .wave import EdgeMatrices, Encounter
from .wedge import EdgeView, Tail, compute_facet_share

# A material's impedance is read from its reflection at no less than this grazing angle [rad].
# Heuristic: at a smaller one R nears −1 and 1 + R loses its digits, and at a larger one the
# impedance is no longer that of a grazing wave.
_IMPEDANCE_GRAZING = 0.03
# Between this ξ and LEAST_XI, Fock's function gives way to the plain reflection. Heuristic: nearer
# to zero the plain reflection is wrong, and nearer to LEAST_XI the blend becomes a step.
_LIT_XI = -2.2
# A ray that meets a facet at a lesser angle [rad] counts as coming from outside. Heuristic: a
# larger angle fades real reflections from inside, and a smaller one counts grazing ones twice.
_EITHER_SIDE = 0.02
# The wave fades over this last angle [rad] of its creep. Heuristic: a wider fade weakens more of a
# real wave, and a narrower one nears a jump.
_CREEP_FADE = 0.25
_PLAIN_FRESNEL = 1e4  # An argument a at which a²·G(a, b) is the plain Fresnel integral.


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

    grazing = dr.clip(dr.abs(psi), _IMPEDANCE_GRAZING, dr.pi / 2)
    face = Face(material.slab, grazing, dr.pi - grazing, edge.cos_beta)
    reflection = keep_if(material.is_slab, face.reflection)

    # A corner has the same share of each part as it has of an edge's wave.
    a = tail.root_2kl * sin_psi
    r = dr.sqrt(dr.square(a) + dr.square(tail.b))
    knife = tail.scale * mi.Complex2f(*fresnel(r, tail.b)) * (tail.root_2kl * a / r * sin_psi / xi)
    share = tail.scale * mi.Complex2f(*fresnel(mi.Float(_PLAIN_FRESNEL), tail.b)) * _PLAIN_FRESNEL
    near = dr.clip(xi, LEAST_XI, MOST_XI)
    steepness = m * compute_sine(grazing)
    soft, hard = (
        evaluate_pekeris(near, coefficient, steepness, in_loop) * share * (2 * dr.pi**0.5) - knife
        for coefficient in (reflection.beta_beta, reflection.phi_phi)
    )
    # In the shadow, the phase is that by which the arc is longer than the way over the rib.
    lag = dr.select(is_lit, near * dr.square(near) / 12, 2 * size * (sin_psi - psi))
    lit_share = dr.clip((xi - _LIT_XI) / (LEAST_XI - _LIT_XI), 0, 1)
    # So that it ends without a jump, the wave fades over the last unit of ξ and the end of its
    # creep.
    fade = dr.clip(dr.minimum(MOST_XI - xi, (MOST_CREEP + epsilon) / _CREEP_FADE), 0, 1)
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


class RoundBody:
    """The `Wave` of a smooth surface, which a rib stands for."""

    def passes(self, context: Context, path: Unfolded) -> mi.Bool:
        return ~path.surfaces.diffracts_twice & path.wedge.is_rib & carries_wave(path.first)

    def scatter(self, encounter: Encounter) -> EdgeMatrices:
        path = encounter.path
        share = 1 - measure_edge_share(encounter.first, encounter.wavelength)

        def compute() -> mi.Matrix4f:
            edge = encounter.view_edge()
            tail = Tail.from_path(edge, path.keller_point, encounter.length)
            terms = compute_rib_terms(
                edge, encounter.first, tail, encounter.fresnel, encounter.in_loops
            )
            return edge.to_coefficient(terms.scale(share), path.first.point)

        has_wave = encounter.once & (share > 0) & carries_wave(path.first)
        return EdgeMatrices([encounter.choose(has_wave, compute, mi.Matrix4f(0.0))])


def weigh_round_facets(context: Context, path: Unfolded) -> mi.Float:
    """What is left of a path that reflects off round bodies' facets. Their ribs have the rest."""
    geometry = context.geometry
    weight = mi.Float(1)
    for step, direction in zip(path.steps, path.directions, strict=False):
        tables = [geometry.outer_side, geometry.facet_roughness]
        outer_side, roughness = take(tables, step.triangle)
        sine = -outer_side * mi.Float(dr.dot(direction, step.normal))
        share = compute_facet_share(roughness / mi.Float(geometry.wavelength), sine)
        is_from_outside = (outer_side != 0) & (sine > -_EITHER_SIDE)
        weight *= dr.select(step.is_reflection & is_from_outside, share, 1.0)
    return weight
