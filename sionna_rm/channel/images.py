"""The image method: where a route runs between two points. All of it is float64 and differentiable.

This is the paper's route tracing. A reflection maps z to V·z + 2b·n with V = I − 2nnᵀ (its
equations zrec and Vkck), and a path's length is |x_r − U·x_t − g| (dnlosUg).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import drjit as dr

from ..optics.steps import Step
from .backend import jit, normalise, take

TINY = 1e-30
# Round coordinates put paths exactly on edges. Both the test of visibility and the edge's
# coefficient move the ends by this much [m], and so settle such a tie in the same way.
_SOURCE_NUDGE = (0.53e-8, 0.71e-8, 0.97e-8)
_TARGET_NUDGE = (0.89e-8, 0.37e-8, 0.61e-8)


@dataclass(frozen=True)
class Wedge:
    """Straight edges, as `scene.edges.Wedges` describes them."""

    origin: jit.Array3f64  # m
    direction: jit.Array3f64
    length: jit.Float64  # m
    first_normal: jit.Array3f64
    second_normal: jit.Array3f64
    free: jit.Bool

    def turn_to(self, source: jit.Array3f64) -> Self:
        """With the faces swapped where that makes the first one face `source`."""
        swap = dr.dot(source - self.origin, self.first_normal) <= 0
        return replace(
            self,
            origin=dr.select(swap, self.origin + self.direction * self.length, self.origin),
            direction=dr.select(swap, -self.direction, self.direction),
            first_normal=dr.select(swap, self.second_normal, self.first_normal),
            second_normal=dr.select(swap, self.first_normal, self.second_normal),
        )


@dataclass(frozen=True)
class Surface(Step):
    """A step with the plane of its triangle, on which normal · point = offset."""

    normal: jit.Array3f64
    offset: jit.Float64  # m

    def measure_height(self, point: jit.Array3f64) -> jit.Float64:
        return dr.dot(point, self.normal) - self.offset

    def mirror_point(self, point: jit.Array3f64) -> jit.Array3f64:
        """Its image where the step reflects, and the point itself elsewhere."""
        return point - self._mirror * (2 * self.measure_height(point))

    def mirror_vector(self, vector: jit.Array3f64) -> jit.Array3f64:
        return vector - self._mirror * (2 * dr.dot(vector, self._mirror))

    @cached_property
    def _mirror(self) -> jit.Array3f64:
        return dr.select(self.is_reflection, self.normal, 0.0)


@dataclass(frozen=True)
class Surfaces:
    """All that each lane's route meets."""

    steps: list[Surface]  # One for each depth.
    wedge: Wedge | None  # None if no lane can have one.
    diffracts: jit.Bool


@dataclass(frozen=True, eq=False)
class Geometry:
    """A scene's tables by triangle, as `scene.mirrors` describes them."""

    normal: jit.Array3f64
    offset: jit.Float64
    mirror: jit.UInt32
    owner: jit.UInt32  # The triangle's shape.
    low: jit.Array3f  # The bounding box of the mirror that the triangle names.
    high: jit.Array3f
    roughness: jit.Float
    tilt: jit.Float
    width: jit.Float
    wedges: Wedge | None
    wedge_of_side: jit.UInt32 | None

    def look_up(self, codes: list[jit.UInt32]) -> Surfaces:
        """The planes and the edge of the steps `codes`, one array for each depth."""
        steps = [self.look_up_plane(Step.unpack(code)) for code in codes]
        if self.wedges is None:
            return Surfaces(steps, None, jit.Bool(False))
        row = take(self.wedge_of_side, find_side(steps))
        return Surfaces(steps, take(self.wedges, row), dr.any([step.is_edge for step in steps]))

    def look_up_plane(self, step: Step) -> Surface:
        normal, offset = take([self.normal, self.offset], step.triangle)
        return Surface(step.kind, step.number, normal, offset)


def find_side(steps: list[Surface]) -> jit.UInt32:
    """The side of a triangle at which each lane's route diffracts; 0 if there is none."""
    return sum(dr.select(step.is_edge, step.number, 0) for step in steps)


def break_ties(source: jit.Array3f64, target: jit.Array3f64) -> tuple[jit.Array3f64, jit.Array3f64]:
    """The two ends, moved by some nanometres in directions that no scene lines up with."""
    return source + jit.Array3f64(_SOURCE_NUDGE), target + jit.Array3f64(_TARGET_NUDGE)


class Unfolded:
    """Each segment of a path lies on the line from an image of its source to one of its target.

    Segment k comes before step k, and its line runs from `starts[k]` to `ends[k]`. A pivot is the
    target of the segments before it, and the source of those after it. An edge is one, and so is
    a diffuse vertex, which is taken from `spots`: one point for each step.
    """

    def __init__(
        self,
        surfaces: Surfaces,
        source: jit.Array3f64,
        target: jit.Array3f64,
        spots: list[jit.Array3f64] | None = None,
    ) -> None:
        self.surfaces = surfaces
        self.steps = surfaces.steps
        self.source = source
        self.target = target
        self.pivots = [step.is_edge | step.is_diffuse for step in self.steps]
        if surfaces.wedge is not None:
            self.before_edge, self.after_edge = self.mirror_to_edge(source, target)
            self.wedge = surfaces.wedge.turn_to(self.before_edge)
            on_edge = self.wedge.origin + self.wedge.direction * self.along_edge
            spots = [
                on_edge if spots is None else dr.select(step.is_edge, on_edge, spots[k])
                for k, step in enumerate(self.steps)
            ]
        order = range(len(self.steps))
        self.starts = self._list_images(source, order, spots)
        self.ends = self._list_images(target, order[::-1], spots)[::-1]

    def mirror_to_edge(
        self, source: jit.Array3f64, target: jit.Array3f64
    ) -> tuple[jit.Array3f64, jit.Array3f64]:
        """Where two such ends seem to be, seen from the edge."""
        return _mirror_up_to_edge(source, self.steps), _mirror_up_to_edge(target, self.steps[::-1])

    @cached_property
    def edge_coordinates(self) -> list[tuple[jit.Float64, jit.Float64]]:
        """For the source's and the target's image: z along the edge and the distance ρ, in m."""
        direction = self.wedge.direction
        offsets = (image - self.wedge.origin for image in (self.before_edge, self.after_edge))
        return [(dr.dot(x, direction), dr.norm(dr.cross(x, direction))) for x in offsets]

    @cached_property
    def along_edge(self) -> jit.Float64:
        """Keller's point, where the way is shortest: z = (z_t·ρ_r + z_r·ρ_t) / (ρ_t + ρ_r)."""
        (z_t, rho_t), (z_r, rho_r) = self.edge_coordinates
        return dr.lerp(z_t, z_r, rho_t / (rho_t + rho_r + TINY))

    @cached_property
    def legs(self) -> tuple[jit.Float64, jit.Float64]:
        """The lengths [m] up to the first pivot, or in all; and after an edge, or else 0."""
        first = dr.norm(self.ends[0] - self.starts[0])
        last = dr.norm(self.ends[-1] - self.starts[-1])
        return first, dr.select(self.surfaces.diffracts, last, 0.0)

    @property
    def length(self) -> jit.Float64:
        """[m], of a path without diffuse vertices."""
        return self.legs[0] + self.legs[1]

    @cached_property
    def directions(self) -> list[jit.Array3f64]:
        """Of each segment."""
        return [normalise(end - start) for start, end in zip(self.starts, self.ends, strict=True)]

    @cached_property
    def shares(self) -> list[jit.Float64]:
        """How far along its segment's line each step lies, from 0 to 1."""
        shares = []
        for k, step in enumerate(self.steps):
            above = step.measure_height(self.starts[k])
            below = step.measure_height(self.ends[k])
            shares.append(dr.select(self.pivots[k] | ~step.exists, 1.0, above / (above - below)))
        return shares

    @cached_property
    def vertices(self) -> list[jit.Array3f64]:
        """Each step's point [m]; the target after the last."""
        return [dr.lerp(self.starts[k], self.ends[k], share) for k, share in enumerate(self.shares)]

    @property
    def in_order(self) -> jit.Bool:
        """Whether the line meets every plane, and each after the one before."""
        ordered = jit.Bool(True)
        previous = 0.0
        for step, pivot, share in zip(self.steps, self.pivots, self.shares, strict=True):
            ordered &= pivot | ~step.exists | ((share > previous) & (share < 1))
            previous = dr.select(pivot, 0.0, share)
        return ordered

    def _list_images(
        self, point: jit.Array3f64, order: range, spots: list[jit.Array3f64] | None
    ) -> list[jit.Array3f64]:
        """`point`, and its image after each of the steps `order`."""
        images = [point]
        for k in order:
            image = self.steps[k].mirror_point(images[-1])
            images.append(image if spots is None else dr.select(self.pivots[k], spots[k], image))
        return images


def _mirror_up_to_edge(point: jit.Array3f64, steps: list[Surface]) -> jit.Array3f64:
    reached = jit.Bool(False)
    for step in steps:
        reached |= step.is_edge
        point = dr.select(reached, point, step.mirror_point(point))
    return point
