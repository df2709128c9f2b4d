"""Edges on the device, and the points at which the shortest way passes one or two of them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import drjit as dr

from ..kernels.backend import jit, normalise

# Keeps a quotient finite. It is far below any length or power, and still a normal float32.
TINY = 1e-30
# Round coordinates put Keller's point exactly on a corner. Taking it to lie this far [m] further
# along settles the tie alike for the edge's wave and the corner's.
_CORNER_NUDGE = 1e-6
# They leave a millionth of the edge, over which one secant step finishes the search.
_BISECTIONS = 20


def _never() -> jit.Bool:
    return jit.Bool(False)


@dataclass(frozen=True)
class Rib:
    """The smooth surface at a wedge, as `geometry.ribs.Ribs` describes it."""

    radius: jit.Float64  # m
    twist: jit.Float64  # 1/m
    bow: jit.Float64  # 1/m
    roughness: jit.Float64  # m
    is_straight: jit.Bool
    first_middle: jit.Array3f64  # m
    second_middle: jit.Array3f64

    def turn(self) -> Self:
        return replace(self, first_middle=self.second_middle, second_middle=self.first_middle)


@dataclass(frozen=True)
class KellerCone:
    """The way over Keller's point, which meets the edge at the angle β."""

    length: jit.Float64  # m, l₀
    rho_product: jit.Float64  # m², ρ·ρ′ of the two ends' distances from the edge's line
    cos_beta: jit.Float64
    sin_beta: jit.Float64


@dataclass(frozen=True)
class Wedge:
    """Straight edges, as `edges.Wedges` describes them, with their two faces' triangles."""

    origin: jit.Array3f64  # m
    direction: jit.Array3f64
    length: jit.Float64  # m
    first_normal: jit.Array3f64
    second_normal: jit.Array3f64
    free: jit.Bool
    first_face: jit.UInt32
    second_face: jit.UInt32
    # Whether its ends are corners that have waves of their own.
    starts_in_corner: jit.Bool = field(default_factory=_never)
    ends_in_corner: jit.Bool = field(default_factory=_never)
    rib: Rib | None = None  # None if the scene has no round bodies.
    is_joint: jit.Bool | None = None  # See `full_edges.EdgeTable`. None if the scene has none.
    is_hollow: jit.Bool | None = None  # See `edges.Wedges`. Likewise.
    # These two belong to the step, and tell whether the path runs over one of the ends.
    over_start: jit.Bool = field(default_factory=_never)
    over_end: jit.Bool = field(default_factory=_never)

    @property
    def is_rib(self) -> jit.Bool:
        return _never() if self.rib is None else self.rib.radius > 0

    @property
    def over_corner(self) -> jit.Bool:
        return self.over_start | self.over_end

    def pin_to_corner(self, along: jit.Float64) -> jit.Float64:
        """`along` [m], or the corner's place where the path runs over one."""
        return dr.select(self.over_start, 0.0, dr.select(self.over_end, self.length, along))

    def compare_with_ends(self, along: jit.Float64) -> tuple[jit.Bool, jit.Bool]:
        """Whether Keller's point `along` [m] lies past the start, and short of the end."""
        nudged = along + _CORNER_NUDGE
        return nudged > 0, nudged < self.length

    def turn_to(self, source: jit.Array3f64) -> Self:
        """With the faces swapped where that makes the first one face `source`."""
        return dr.select(self.faces_away_from(source), self._turn(), self)

    def faces_away_from(self, source: jit.Array3f64) -> jit.Bool:
        return dr.dot(source - self.origin, self.first_normal) <= 0

    def locate(self, along: jit.Float64) -> jit.Array3f64:
        """The point so far [m] from the origin along the edge's line."""
        return self.origin + self.direction * along

    def project(self, point: jit.Array3f64) -> tuple[jit.Float64, jit.Float64]:
        """A point's coordinate z along the edge, and its distance ρ from it, in m."""
        offset = point - self.origin
        return dr.dot(offset, self.direction), dr.norm(dr.cross(offset, self.direction))

    def find_keller_point(self, source: jit.Array3f64, target: jit.Array3f64) -> jit.Float64:
        """Where the way over the edge's line is shortest: z = (z_t·ρ_r + z_r·ρ_t) / (ρ_t + ρ_r)."""
        z_t, rho_t = self.project(source)
        z_r, rho_r = self.project(target)
        return dr.lerp(z_t, z_r, rho_t / (rho_t + rho_r + TINY))

    def measure_cone(self, source: jit.Array3f64, target: jit.Array3f64) -> KellerCone:
        """The shortest way between two points over the edge's line."""
        z_t, rho_t = self.project(source)
        z_r, rho_r = self.project(target)
        length = dr.sqrt(dr.square(rho_t + rho_r) + dr.square(z_r - z_t))
        return KellerCone(length, rho_t * rho_r, (z_r - z_t) / length, (rho_t + rho_r) / length)

    def _turn(self) -> Self:
        return replace(
            self,
            origin=self.locate(self.length),
            direction=-self.direction,
            first_normal=self.second_normal,
            second_normal=self.first_normal,
            first_face=self.second_face,
            second_face=self.first_face,
            starts_in_corner=self.ends_in_corner,
            ends_in_corner=self.starts_in_corner,
            rib=self.rib and self.rib.turn(),
            over_start=self.over_end,
            over_end=self.over_start,
        )


@dataclass(frozen=True)
class Passage:
    """How a path passes an edge. The wedge's first face looks at the `source`.

    `source` and `target` are the pivots before and after the edge, as they seem to lie from there:
    the path's ends or another edge's point, with the mirrors in between unfolded.
    """

    wedge: Wedge
    source: jit.Array3f64  # m
    target: jit.Array3f64
    along: jit.Float64  # m, from the wedge's origin to where the path touches it

    @cached_property
    def point(self) -> jit.Array3f64:
        return self.wedge.locate(self.along)

    @property
    def rib(self) -> Rib:
        """The wedge's, for code that runs only in scenes with round bodies."""
        assert self.wedge.rib is not None
        return self.wedge.rib


def find_second_point(
    source: jit.Array3f64, first: Wedge, second: Wedge, target: jit.Array3f64, active: jit.Bool
) -> jit.Float64:
    """Where [m] on the edge `second` the way from `source` over both edges to `target` is shortest.

    For each point z of the second edge, Keller's formula gives the best one of the first. The
    length is then convex in z, with the slope ê·(incoming − outgoing), whose zero is found by
    bisection. One last secant step carries the gradient. Where the zero lies beyond the edge, the
    result is that end.
    """

    def measure_slope(along: jit.Float64) -> jit.Float64:
        point = second.locate(along)
        before = first.locate(first.find_keller_point(source, point))
        turn = normalise(point - before + TINY) - normalise(target - point + TINY)
        return dr.dot(second.direction, turn)

    def halve(round_: jit.UInt32, low: jit.Float64, high: jit.Float64) -> tuple:
        middle = (low + high) / 2
        falls = measure_slope(middle) < 0
        return round_ + 1, dr.select(falls, middle, low), dr.select(falls, high, middle)

    with dr.suspend_grad(), dr.scoped_set_flag(dr.JitFlag.OptimizeLoops, False):
        first_round = dr.select(active, jit.UInt32(0), _BISECTIONS)
        state = first_round, jit.Float64(0), jit.Float64(dr.detach(second.length))
        _, low, high = dr.while_loop(state, lambda k, *_: k < _BISECTIONS, halve, mode="symbolic")
        at_high = measure_slope(high)
    at_low = measure_slope(low)
    share = -at_low / dr.maximum(at_high - dr.detach(at_low), TINY)
    return dr.lerp(low, high, dr.clip(share, 0, 1))
