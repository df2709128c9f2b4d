"""What a kind of wave is given, and what it has to say. `waves.py` lists the kinds."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Protocol, Self, TypeVar

import drjit as dr
import mitsuba as mi
import numpy as np
from sionna.rt.utils import complex_relative_permittivity

from ...geometry.images import Unfolded, break_ties, count_steps
from ...geometry.segments import Vector
from ...geometry.wedges import Passage
from ...kernels.backend import look_up, take
from ...scene.context import Context
from ..jones import Jones
from ..materials import PerLaneMaterial
from ..slab import Slab, measure_lift
from ..walls import look_up_thickness
from .fresnel import GeneralisedFresnel
from .wedge import NO_FACET, Allowance, EdgeView, FaceMaterial

Result = TypeVar("Result")


class Wave(Protocol):
    """One way in which edges carry the field on. A path's waves add up."""

    def passes(self, context: Context, path: Unfolded) -> mi.Bool:
        """Whether each lane's path has this wave, if it touches its edges and nothing hides it."""

    def scatter(self, encounter: "Encounter") -> "EdgeMatrices":
        """What the wave does to the field. It is zero in the lanes of other kinds."""


@dataclass
class EdgeMatrices:
    """Jones matrices in Sionna's form.

    One edge has one matrix, its coefficient. The wave of two edges is no product of one matrix for
    each, so the first edge splits the field into branches, and the second joins them.
    """

    splitting: list[mi.Matrix4f]
    joining: list[mi.Matrix4f] = field(default_factory=list)

    def __add__(self, other: Self) -> Self:
        def add(ours: list[mi.Matrix4f], theirs: list[mi.Matrix4f]) -> list[mi.Matrix4f]:
            return [a + b for a, b in zip_longest(ours, theirs, fillvalue=mi.Matrix4f(0.0))]

        return type(self)(add(self.splitting, other.splitting), add(self.joining, other.joining))

    def apply(self, fields: Jones, is_first: mi.Bool) -> Jones:
        """Carry `fields`, flat [branches, sent], over the first edge or else over the second."""
        sent = len(fields) // len(self.splitting)
        split = [mi.Vector4f(matrix @ x) for matrix in self.splitting for x in fields[:sent]]
        if not self.joining:
            return split
        joined = [mi.Vector4f(0) for _ in fields]
        for k, branch in enumerate(fields):
            joined[k % sent] += mi.Vector4f(self.joining[k // sent] @ branch)
        return dr.select(is_first, split, joined)


class Encounter:
    """The edges of each lane's path. All that its waves share is worked out before they branch.

    Attributes:
        first: How the path passes its first edge, between ends that are moved off any tie.
        target: The last edge's [m], moved likewise.
        once: Whether the path has exactly one edge.
        materials: Of each edge's two faces.
    """

    def __init__(self, context: Context, path: Unfolded) -> None:
        self.path = path
        self.in_loops = not context.is_differentiating
        self.wavelength = context.geometry.wavelength
        self.length = path.length
        self.once = path.surfaces.diffracts_once
        self.first = pass_without_ties(path)
        self.target = self.first.target
        others = count_steps(path.steps) - path.surfaces.edges_before[-1]
        self.allowance = Allowance.from_options(context.options, others)
        self.fresnel = GeneralisedFresnel()
        wedges = [passage.wedge for passage in (path.first, path.second) if passage]
        self.materials = [
            (
                look_up_face(context, wedge.first_face, wedge.first_normal),
                look_up_face(context, wedge.second_face, wedge.second_normal),
            )
            for wedge in wedges
        ]

    def view_edge(self) -> EdgeView:
        """The only edge of the lanes that have one."""
        first = self.first
        return EdgeView(first.wedge, first.source, first.target, self.materials[0], self.allowance)

    def choose(self, mask: mi.Bool, compute: Callable[[], Result], otherwise: Result) -> Result:
        """`compute()` in the lanes of `mask`. The others skip it, unless gradients have to flow."""
        if self.in_loops:
            return dr.if_stmt((), mask, compute, lambda: otherwise, mode="symbolic")
        return dr.select(mask, compute(), otherwise)


def pass_without_ties(path: Unfolded) -> Passage:
    """How each lane's path passes its first edge, between ends that are moved off any tie."""
    source, target = path.mirror_to_edge(*break_ties(path.source, path.target))
    return Passage(path.wedge, source, target, path.first.along)


def look_up_face(context: Context, triangle: mi.UInt32, outwards: Vector) -> FaceMaterial:
    """The material of each lane's `triangle`, as the face of an edge."""
    materials = context.snapshot.materials
    number = look_up(materials.of_shape, take(context.geometry.owner, triangle))
    material = PerLaneMaterial(context, number)
    scene = material.scene
    eta = complex_relative_permittivity(material._eta_r, material._sigma, scene.angular_frequency)
    thickness = look_up_thickness(context, triangle, material._d)
    slab = Slab(eta, thickness, material._s, scene.wavenumber, context.options.has_physical_walls)
    is_slab = look_up(np.array(materials.slabs), number) != 0
    geometry = context.geometry
    roughness = lift = None
    if geometry.outer_side is not None:
        is_round = take(geometry.outer_side, triangle) != 0
        roughness = take(geometry.facet_roughness, triangle) * scene.wavenumber / dr.two_pi
        roughness = dr.select(is_round, roughness, NO_FACET)
    if geometry.lift is not None:
        lift = measure_lift(take(geometry.lift, triangle), mi.Array3f(outwards))
    if backing := take(geometry.backing, triangle):
        is_behind = backing.inward * mi.Float(dr.dot(take(geometry.normal, triangle), outwards)) < 0
        backing = replace(backing, depth=dr.select(is_behind, backing.depth, dr.inf))
    return FaceMaterial(slab, is_slab, roughness, lift, backing)
