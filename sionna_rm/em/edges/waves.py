"""What the edges of a path do to its field under diffraction="full"."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import drjit as dr
import mitsuba as mi

from ...geometry.images import Unfolded, break_ties
from ...kernels.backend import normalise
from ...scene.context import Context
from ...visibility.clearance import runs_along_face, stays_outside
from .fresnel import GeneralisedFresnel
from .one_edge import Tail, compute_edge_terms
from .round_body import carries_wave, compute_rib_terms, measure_edge_share
from .two_edges import TwoEdges, compute_double_terms
from .utd import IDENTITY, Matrix, to_sionnas_bases
from .wedge import Allowance, EdgeView, FaceMaterial, combine

Result = TypeVar("Result")
Materials = tuple[FaceMaterial, FaceMaterial]
BRANCHES = 4


@dataclass
class EdgeMatrices:
    """Jones matrices in Sionna's form, which include the path's spreading.

    The wave of two edges is no product of one matrix for each. So the first edge splits the field
    into BRANCHES parts, and the second joins them. After a single edge only the first is not zero.
    """

    splitting: list[mi.Matrix4f]
    joining: list[mi.Matrix4f]

    def apply(self, fields: list[mi.Vector4f], is_first: mi.Bool) -> list[mi.Vector4f]:
        """Carry `fields`, flat [BRANCHES, sent], over the first edge or else over the second."""
        sent = len(fields) // BRANCHES
        split = [
            mi.Vector4f(matrix @ field) for matrix in self.splitting for field in fields[:sent]
        ]
        joined = [mi.Vector4f(0) for _ in fields]
        for k, field in enumerate(fields):
            joined[k % sent] += mi.Vector4f(self.joining[k // sent] @ field)
        return dr.select(is_first, split, joined)


def compute_edge_matrices(
    context: Context,
    path: Unfolded,
    spare_steps: mi.UInt32,
    look_up_material: Callable[[mi.UInt32], FaceMaterial],
) -> EdgeMatrices:
    """The matrices of each lane's path, which may have `spare_steps` more reflections or walls."""
    options = context.options
    switches = (dr.opaque(mi.Bool, x) for x in (options.specular_reflection, options.refraction))
    allowance = Allowance(mi.Int32(spare_steps), *switches)
    edges = _Edges(context, path, allowance, look_up_material)
    zeros = [mi.Matrix4f(0.0) for _ in range(BRANCHES)]
    twice = path.surfaces.diffracts_twice
    single = edges.choose(path.surfaces.diffracts & ~twice, edges.pass_one, zeros[0])
    return edges.choose(twice, edges.pass_two, EdgeMatrices([single, *zeros[1:]], zeros))


class _Edges:
    """The edges of each lane's path. All that its branches share is worked out before them."""

    def __init__(
        self,
        context: Context,
        path: Unfolded,
        allowance: Allowance,
        look_up_material: Callable[[mi.UInt32], FaceMaterial],
    ) -> None:
        assert path.second is not None
        self.in_loops = not context.is_differentiating
        self.has_ribs = context.geometry.outer_side is not None
        self.wavelength = context.geometry.wavelength
        self.path = path
        self.second = path.second
        self.allowance = allowance
        self.length = path.length
        self.source, self.target = path.mirror_to_edge(*break_ties(path.source, path.target))
        self.fresnel = GeneralisedFresnel()
        self.materials: list[Materials] = [
            (look_up_material(wedge.first_face), look_up_material(wedge.second_face))
            for wedge in (path.wedge, path.second.wedge)
        ]

    def choose(self, mask: mi.Bool, compute: Callable[[], Result], otherwise: Result) -> Result:
        """`compute()` in the lanes of `mask`. The others skip it, unless gradients have to flow."""
        if self.in_loops:
            return dr.if_stmt((), mask, compute, lambda: otherwise, mode="symbolic")
        return dr.select(mask, compute(), otherwise)

    def pass_one(self) -> mi.Matrix4f:
        """−exp(−jπ/4) / √(2πk·ρ·ρ′·l₀) × the terms of an edge, a corner or a rib, × the length."""
        path = self.path
        wedge = path.first.finite_wedge
        edge = EdgeView(wedge, self.source, self.target, self.materials[0], self.allowance)
        tail = Tail.from_path(edge, path.keller_point, self.length)
        zero = Matrix(*(mi.Complex2f(0) for _ in range(4)))

        def pass_edge() -> tuple[mi.Complex2f, ...]:
            return tuple(compute_edge_terms(edge, tail, self.allowance, self.fresnel))

        def pass_rib() -> tuple[mi.Complex2f, ...]:
            return tuple(compute_rib_terms(edge, passage, tail, self.fresnel, self.in_loops))

        if self.has_ribs:
            passage = replace(path.first, source=self.source, target=self.target)
            as_edge = dr.select(wedge.is_rib, measure_edge_share(passage, self.wavelength), 1.0)
            as_rib = dr.select(carries_wave(path.first), 1 - as_edge, 0.0)
            as_edge = dr.select(wedge.is_rib & ~stays_outside(path.first), 0.0, as_edge)
            sharp = Matrix(*self.choose(as_edge > 0, pass_edge, tuple(zero)))
            smooth = Matrix(*self.choose(as_rib > 0, pass_rib, tuple(zero)))
            terms = combine([as_edge, as_rib], [sharp, smooth])
        else:
            terms = Matrix(*pass_edge())
        wavenumber = self.materials[0][0].slab.wavenumber
        spreading = mi.Float(self.length / dr.sqrt(edge.rho_product * edge.keller_length))
        factor = mi.Complex2f(-1, 1) * (spreading * dr.rsqrt(2 * dr.two_pi * wavenumber))
        return _to_jones(terms.scale(factor), edge, path.first.point)

    def pass_two(self) -> EdgeMatrices:
        path = self.path
        passages = path.first, self.second
        share_face = runs_along_face(path.wedge, path.first.target - path.first.point)
        common = self.materials[0], self.allowance
        first = EdgeView(
            path.first.finite_wedge, self.source, path.first.target, *common, grazes_out=share_face
        )
        common = self.materials[1], self.allowance
        second = EdgeView(
            self.second.finite_wedge, self.second.source, self.target, *common, share_face
        )

        leaving = normalise(dr.cross(first.wedge.direction, first.target - path.first.point))
        leaving = path.surfaces.mirror_between_edges(leaving, is_point=False)
        arriving = normalise(dr.cross(second.wedge.direction, second.source - self.second.point))
        edges = TwoEdges(
            first,
            second,
            lengths=(mi.Float(path.legs[0]), mi.Float(path.between_edges), mi.Float(path.legs[1])),
            alongs=(mi.Float(path.first.along), mi.Float(self.second.along)),
            cos_twist=mi.Float(dr.dot(leaving, arriving)),
            share_face=share_face,
        )
        splitting = compute_double_terms(edges, self.allowance, self.fresnel)
        joining = [IDENTITY.scale(mi.Complex2f(1)), *second.matrices[1:]]
        return EdgeMatrices(
            [_to_jones(matrix, first, passages[0].point) for matrix in splitting],
            [_to_jones(matrix, second, passages[1].point) for matrix in joining],
        )


def _to_jones(matrix: Matrix, edge: EdgeView, point: mi.Array3f64) -> mi.Matrix4f:
    incoming = mi.Vector3f(normalise(point - edge.source))
    outgoing = mi.Vector3f(normalise(edge.target - point))
    return to_sionnas_bases(matrix, mi.Vector3f(edge.wedge.direction), incoming, outgoing)
