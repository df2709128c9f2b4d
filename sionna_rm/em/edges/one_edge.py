"""The waves of a finite edge: one from Keller's point if that lies on it, and one from each end.

An edge's wave is an integral along it (Biot and Tolstoy, 1957; Svensson and others, 1999).
What the uniform theory gives is that integral over the whole line. A corner's wave takes away the
part beyond the corner. docs/edges.md has the derivation.
"""

from dataclasses import dataclass
from typing import Self

import drjit as dr
import mitsuba as mi

from ...kernels.backend import compute_sine
from .fresnel import GeneralisedFresnel
from .utd import Matrix
from .wedge import BOUNDARIES, Allowance, EdgeView, combine, measure_nearness

_TINY = 1e-30


@dataclass(frozen=True)
class Tail:
    """The part of the line from the path's point on, and away from Keller's point.

    Attributes:
        count: How often it is added: twice from Keller's point itself, −1 times from a corner
            beyond which the edge lacks it, and once from a corner at which it begins.
        b: The root of the phase [rad] by which the path is longer than that over Keller's point.
        root_2kl: √(2kL), with the distance parameter L = ρ·ρ′ / l₀, for Keller's length l₀.
    """

    count: mi.Float
    b: mi.Float
    root_2kl: mi.Float

    @classmethod
    def from_path(cls, edge: EdgeView, keller_point: mi.Float64, length: mi.Float64) -> Self:
        """For paths of this `length` [m], whose `keller_point` lies so far [m] along the edge."""
        wedge = edge.wedge
        wavenumber = edge.materials[0].slab.wavenumber
        past_start, short_of_end = wedge.compare_with_ends(keller_point)
        is_lacking = dr.select(wedge.over_start, past_start, short_of_end)
        count = dr.select(wedge.over_corner, dr.select(is_lacking, mi.Float(-1), 1.0), 2.0)
        shortest = edge.keller_length
        excess = mi.Float((dr.square(length) - dr.square(shortest)) / (2 * shortest))
        b = dr.sqrt(dr.maximum(dr.select(wedge.over_corner, wavenumber * excess, 0.0), _TINY))
        return cls(count, b, dr.sqrt(2 * wavenumber * mi.Float(edge.rho_product / shortest)))

    @property
    def scale(self) -> mi.Complex2f:
        """count × exp(jπ/4)/√π."""
        part = self.count * (2 * dr.pi) ** -0.5
        return mi.Complex2f(part, part)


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
