"""The waves of a finite edge: one from Keller's point if that lies on it, and one from each end.

An edge's wave is an integral along it (Biot and Tolstoy, 1957; Svensson and others, 1999).
What the uniform theory gives is that integral over the whole line. A corner's wave takes away the
part beyond the corner. docs/edges.md has the derivation.
"""

import drjit as dr
import mitsuba as mi
from sionna.rt.constants import EPSILON_FLOAT

from ...geometry.images import Unfolded
from ...geometry.wedges import Passage
from ...kernels.backend import compute_sine
from ...scene.context import Context
from ..jones import Matrix, combine
from .curvature import measure_edge_share
from .fresnel import GeneralisedFresnel
from .wave import EdgeMatrices, Encounter
from .wedge import (
    BOUNDARIES,
    Allowance,
    EdgeView,
    FaceMaterial,
    Tail,
    measure_nearness,
    stays_outside,
)


def compute_edge_terms(
    edge: EdgeView, tail: Tail, allowance: Allowance, fresnel: GeneralisedFresnel
) -> Matrix:
    """[(1 − T)·(C₁ + C₂) + R₀·C₃ + Rₙ·C₄] / 2n, for the wave of Keller's point or of a corner.

    C = count × B·(a² + b²)·G(a, b)·exp(jπ/4) / (√π·cosh(η/2)), with the directivity of the line's
    points B = sin(ε/n) / (cosh(η/n) − cos(ε/n)). Here a = √(2kL)·sin(ε/2) and b = √(2kL)·sinh(η/2).
    At Keller's point η = 0, and C is the uniform theory's cot(ε/2n)·F(a²).
    """
    sinh_half_eta = tail.b / tail.root_2kl
    off_cone = dr.square(dr.sinh(dr.asinh(sinh_half_eta) / edge.n))
    common = tail.scale * (dr.rsqrt(1 + dr.square(sinh_half_eta)) / (2 * edge.n))
    all_a = [tail.root_2kl * compute_sine(epsilon / 2) for epsilon in edge.epsilons]
    terms = []
    for epsilon, a in zip(edge.epsilons, all_a, strict=True):
        scaled = epsilon / (2 * edge.n)
        sine = compute_sine(scaled)
        directivity = sine * dr.cos(scaled) / (off_cone + dr.square(sine))
        r = dr.sqrt(dr.square(a) + dr.square(tail.b))
        terms.append(mi.Complex2f(*(fresnel(r, tail.b) * (directivity * r))))
    weights = []
    for matrix, boundaries in enumerate(BOUNDARIES):
        is_traced = edge.costs[matrix] <= allowance.spare_steps
        share = dr.select(is_traced, 1.0, 1 - measure_nearness(matrix, all_a))
        weights.append(common * sum(terms[k] for k in boundaries) * share)
    return combine(weights, edge.matrices)


class SharpEdge:
    """The `Wave` of one edge or corner. A rib has it too, as far as its facets are not smooth."""

    def passes(self, context: Context, path: Unfolded) -> mi.Bool:
        options = context.options
        valid = ~path.surfaces.diffracts_twice & stays_outside(path.first, options.uses_utd)
        if not options.diffraction_lit_region:
            valid &= _ends_in_shadow(path.first)
        return valid & (measure_edge_share(path.first, context.geometry.wavelength) > 0)

    def scatter(self, encounter: Encounter) -> EdgeMatrices:
        path = encounter.path
        share = measure_edge_share(encounter.first, encounter.wavelength)
        is_inside = path.wedge.is_rib & ~stays_outside(path.first)

        def compute() -> mi.Matrix4f:
            edge = encounter.view_edge()
            tail = Tail.from_path(edge, path.keller_point, encounter.length)
            terms = compute_edge_terms(edge, tail, encounter.allowance, encounter.fresnel)
            return edge.to_coefficient(terms.scale(share), path.first.point)

        has_wave = encounter.once & (share > 0) & ~is_inside
        return EdgeMatrices([encounter.choose(has_wave, compute, mi.Matrix4f(0.0))])


def compute_keller_coefficient(
    passage: Passage, material: FaceMaterial, allowance: Allowance
) -> mi.Matrix4f:
    """The coefficient [√m] of a path over Keller's point, for a wedge of this one `material`."""
    edge = EdgeView(passage.wedge, passage.source, passage.target, (material, material), allowance)
    tail = Tail.from_path(edge, passage.along, edge.cone.length)
    terms = compute_edge_terms(edge, tail, allowance, GeneralisedFresnel())
    return edge.to_coefficient(terms, passage.point)


def _ends_in_shadow(passage: Passage) -> mi.Bool:
    """Sionna's test of whether the wedge hides the target from the source."""
    wedge = passage.wedge
    to_source = passage.source - passage.point
    to_target = passage.target - passage.point
    into_face = dr.cross(wedge.first_normal, wedge.direction)
    shadow_normal = dr.cross(to_target, wedge.direction)
    shadow_normal *= dr.sign(dr.dot(shadow_normal, into_face))
    valid = dr.dot(shadow_normal, to_source) > EPSILON_FLOAT
    valid &= dr.dot(to_target, wedge.second_normal) > EPSILON_FLOAT
    return valid & (dr.dot(to_target, wedge.first_normal) < -EPSILON_FLOAT)
