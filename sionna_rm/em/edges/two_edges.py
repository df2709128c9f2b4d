"""The wave that passes two edges, also where the second lies in the first's transition region.

Near both shadow boundaries, Fresnel's double integral over two knife edges has a closed form in
the generalised Fresnel integral. It takes the place of the two transition functions in the product
of the edges' coefficients (Capolino, Albani, Maci and Tiberio, 1997; Albani, 2005).
"""

from dataclasses import dataclass
from functools import partial

import drjit as dr
import mitsuba as mi

from ...geometry.images import Unfolded
from ...geometry.wedges import TINY
from ...kernels.backend import compute_sine, normalise
from ...scene.context import Context
from ..jones import Matrix, combine
from .fresnel import GeneralisedFresnel
from .wave import EdgeMatrices, Encounter
from .wedge import (
    BOUNDARIES,
    IN,
    OUT,
    THROUGH,
    Allowance,
    EdgeView,
    is_outside,
    measure_nearness,
    runs_along_face,
)

# A point that the search for two edges' points has pushed to an end lies within this [m] of it.
# That is far above float64's rounding, and far below any wavelength.
_AT_END = 1e-7
_BRANCHES = 4  # One for each of the second edge's `EdgeView.matrices`.


class DoubleEdge:
    """The `Wave` of two edges. Its matrices include the path's spreading."""

    def passes(self, context: Context, path: Unfolded) -> mi.Bool:
        first = path.first
        second = path.second
        assert second is not None
        leaving = first.target - first.point
        arriving = second.source - second.point
        share_face = dr.any(list_segments_along_faces(path)) & ~first.wedge.free
        share_face &= runs_along_face(second.wedge, arriving) & ~second.wedge.free
        if first.wedge.is_hollow is not None:
            share_face &= ~(first.wedge.is_hollow | second.wedge.is_hollow)
        are_apart = ~runs_along_face(first.wedge, leaving) & is_outside(first.wedge, leaving)
        are_apart &= ~runs_along_face(second.wedge, arriving) & is_outside(second.wedge, arriving)
        valid = path.surfaces.diffracts_twice & (share_face | are_apart)
        valid &= is_outside(first.wedge, first.source - first.point)
        valid &= is_outside(second.wedge, second.target - second.point)
        return valid & (second.along > _AT_END) & (second.along < second.wedge.length - _AT_END)

    def scatter(self, encounter: Encounter) -> EdgeMatrices:
        zeros = [mi.Matrix4f(0.0) for _ in range(_BRANCHES)]
        twice = encounter.path.surfaces.diffracts_twice
        return encounter.choose(twice, partial(_scatter, encounter), EdgeMatrices(zeros, zeros))


def _scatter(encounter: Encounter) -> EdgeMatrices:
    path = encounter.path
    one = path.first
    other = path.second
    assert other is not None
    share_face = runs_along_face(one.wedge, one.target - one.point)
    common = encounter.materials[0], encounter.allowance
    first = EdgeView(one.wedge, encounter.first.source, one.target, *common, grazes_out=share_face)
    common = encounter.materials[1], encounter.allowance
    second = EdgeView(other.wedge, other.source, encounter.target, *common, grazes_in=share_face)

    leaving = normalise(dr.cross(one.wedge.direction, one.target - one.point))
    leaving = path.surfaces.mirror_between_edges(leaving, is_point=False)
    arriving = normalise(dr.cross(other.wedge.direction, other.source - other.point))
    edges = TwoEdges(
        first,
        second,
        lengths=(mi.Float(path.legs[0]), mi.Float(path.between_edges), mi.Float(path.legs[1])),
        alongs=(mi.Float(one.along), mi.Float(other.along)),
        cos_twist=mi.Float(dr.dot(leaving, arriving)),
        share_face=share_face,
    )
    splitting = compute_double_terms(edges, encounter.allowance, encounter.fresnel)
    joining = [second.matrices[0].scale(mi.Complex2f(1)), *second.matrices[1:]]
    return EdgeMatrices(
        [first.to_jones(matrix, one.point) for matrix in splitting],
        [second.to_jones(matrix, other.point) for matrix in joining],
    )


def list_segments_along_faces(path: Unfolded) -> list[mi.Bool]:
    """For each segment, whether it runs along a face from one edge to the next."""
    segments = [mi.Bool(False) for _ in path.starts]
    if path.second is not None:
        is_along = runs_along_face(path.wedge, path.first.target - path.first.point)
        for k in range(1, len(path.steps)):
            segments[k] = is_along & path.steps[k - 1].is_edge & path.steps[k].is_edge
    return segments


@dataclass(frozen=True)
class TwoEdges:
    """Each lane's path over two edges.

    Attributes:
        first, second: The edges.
        lengths: s₁, s₂ and s₃ [m], before, between and after them.
        alongs: Where [m] the path touches each.
        cos_twist: cos ψ, of the angle between the edges' φ̂ on the ray between them.
        share_face: Whether that ray runs along a face of both.
    """

    first: EdgeView
    second: EdgeView
    lengths: tuple[mi.Float, mi.Float, mi.Float]
    alongs: tuple[mi.Float, mi.Float]
    cos_twist: mi.Float
    share_face: mi.Bool


def compute_double_terms(
    path: TwoEdges, allowance: Allowance, fresnel: GeneralisedFresnel
) -> list[Matrix]:
    """For each of the second edge's `matrices`, the first edge's matrix that goes before it.

    They include both coefficients' factors and the spreading, so that their sum times the path's
    length d is gain × length, up to λ/4π:

        1/(2πk·4n₁n₂·sin β₁·sin β₂·√(s₁·s₃·(s₂·d + s₁·s₃·sin² ψ))) × Σ −j·cot·cot·T(a, b, w)
    """
    first = path.first
    second = path.second
    s_1, s_2, s_3 = path.lengths
    length = s_1 + s_2 + s_3
    wavenumber = first.materials[0].slab.wavenumber

    # A wave's sideways offsets at the two edges have these variances, and the correlation w.
    variances = s_1 * (s_2 + s_3) / length, s_3 * (s_1 + s_2) / length
    product = (s_1 + s_2) * (s_2 + s_3)
    w = dr.sqrt(s_1 * s_3 / product) * path.cos_twist
    spread = s_2 * length + s_1 * s_3 * dr.maximum(1 - dr.square(path.cos_twist), 0)
    w_complement = dr.sqrt(spread / product)  # √(1 − w²)

    boundaries = []
    size = length / (dr.two_pi * wavenumber * dr.sqrt(s_1 * s_3 * spread))
    for edge, variance, along in zip((first, second), variances, path.alongs, strict=True):
        scale = dr.sqrt(2 * wavenumber * variance) * edge.sin_beta
        boundaries.append([_Boundary(x, edge.n, scale * w_complement) for x in edge.epsilons])
        size *= _fade_at_corners(edge, along, scale / (2 * variance)) / (2 * edge.n * edge.sin_beta)

    terms = [
        [
            _join(one, other, w * (OUT[i] * IN[j]), w_complement, fresnel)
            for j, other in enumerate(boundaries[1])
        ]
        for i, one in enumerate(boundaries[0])
    ]
    first_shares, second_shares = _share_face(path)
    first_a, second_a = ([each.a / w_complement for each in own] for own in boundaries)

    def weigh(before: int, after: int) -> mi.Complex2f:
        """The weight of the first edge's matrix `before` with the second's matrix `after`."""
        total = mi.Array2f(0)
        for i in BOUNDARIES[before]:
            for j in BOUNDARIES[after]:
                share = first_shares[i] * (before != THROUGH) + second_shares[j] * (
                    after != THROUGH
                )
                total += terms[i][j] * dr.select(path.share_face, share, 1.0)
        nearness = measure_nearness(before, first_a), measure_nearness(after, second_a)
        costs = first.costs[before], second.costs[after]
        return mi.Complex2f(*(total * (size * _keep_traced(nearness, costs, allowance))))

    return [combine([weigh(i, j) for i in range(4)], first.matrices) for j in range(4)]


class _Boundary:
    """One term of one edge: a = scale·sin(ε/2), and a·cot(ε/2n), which has no pole."""

    def __init__(self, epsilon: mi.Float, n: mi.Float, scale: mi.Float) -> None:
        scaled = epsilon / (2 * n)
        self.a = scale * compute_sine(epsilon / 2)
        self.a_cot = self.a * dr.cos(scaled) / compute_sine(scaled)


def _join(
    one: _Boundary,
    other: _Boundary,
    w: mi.Float,
    w_complement: mi.Float,
    fresnel: GeneralisedFresnel,
) -> mi.Array2f:
    """−j·cot·cot·T(a, b, w), as (real, imaginary). Far from both boundaries T is 1.

    T = 2j·a·b·[x·sgn b·G(x, |b|) + y·sgn a·G(y, |a|)] / √(1 − w²), where x = (a + w·b)/√(1 − w²)
    and y = (b + w·a)/√(1 − w²) are what a and b would be without the other edge.
    """
    a = one.a
    b = other.a
    x = (a + w * b) / w_complement
    y = (b + w * a) / w_complement
    r = dr.sqrt(dr.square(x) + dr.square(b) + TINY)  # It equals √(y² + a²).
    both = fresnel(r, dr.abs(b)) * (x * dr.sign(b)) + fresnel(r, dr.abs(a)) * (y * dr.sign(a))
    return both * (2 * one.a_cot * other.a_cot / (r * w_complement))


def _keep_traced(
    nearness: tuple[mi.Float, mi.Float], costs: tuple[mi.Int32, mi.Int32], allowance: Allowance
) -> mi.Float:
    """What is left of a term, if each edge's ray costs its steps as far as its boundary is near.

    On one edge's boundary this is what the other's single wave keeps, on the path that ends there.
    """
    first, second = nearness
    cases = (
        (first * (1 - second), costs[0]),
        ((1 - first) * second, costs[1]),
        (first * second, costs[0] + costs[1]),
    )
    return 1 - sum(dr.select(cost > allowance.spare_steps, share, 0.0) for share, cost in cases)


def _share_face(path: TwoEdges) -> tuple[list[mi.Float], list[mi.Float]]:
    """The weights of each edge's terms, where the path runs along a face of both.

    Both coefficients then hold that face's reflection, which counts once. So one edge keeps only
    the terms of the ray itself, and those are the ones whose ε grows as the ray leaves the face. It
    is the edge at whose shadow boundary the path is, since the other's wave ends there.
    """
    edges = path.first, path.second
    first_gap, second_gap = (dr.minimum(*map(dr.square, edge.epsilons[:2])) for edge in edges)
    weights = second_gap / (first_gap + second_gap), first_gap / (first_gap + second_gap)
    first, second = (
        [dr.select(edge.on_first_face == (sign > 0), weight, 0.0) for sign in signs]
        for edge, signs, weight in zip(edges, (OUT, IN), weights, strict=True)
    )
    return first, second


def _fade_at_corners(edge: EdgeView, along: mi.Float, rate: mi.Float) -> mi.Float:
    """A factor 1 − exp(−2b²) for each corner, with b = `rate` × the distance [m] to it.

    Corners have no waves of second order here. This lets the edges' own end without a jump.
    """
    wedge = edge.wedge
    factor = mi.Float(1)
    distances = along, mi.Float(wedge.length) - along
    for is_corner, distance in zip(
        (wedge.starts_in_corner, wedge.ends_in_corner), distances, strict=True
    ):
        factor *= dr.select(is_corner, 1 - dr.exp(-2 * dr.square(rate * distance)), 1.0)
    return factor
