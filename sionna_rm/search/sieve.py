"""A quick test of very many routes against very many receivers. No real path is ever dropped.

What depends on the transmitter alone is worked out once. Each route becomes a *fan*: the image of
its source, or of the lit stretch of its edge, and the mirrors through which a receiver sees that.

    receiver ──▶ last mirror ──▶ … ──▶ the pivot: the image of the source, or of Keller's point

The test is float32, and a looser form of `Bundle`'s.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np

from ..em.depth import count_spare_steps
from ..geometry.bundles import (
    SLACK,
    Core,
    bound_crossing,
    bound_keller_points,
    bound_unevenness,
)
from ..geometry.images import Geometry, Surfaces, Unfolded
from ..geometry.routes import Routes
from ..geometry.segments import Vector
from ..kernels.backend import take, upload_rows
from ..kernels.control import run_if
from ..optics.steps import Step, close_gaps
from ..scene.context import Context
from ..visibility.certain_walls import CertainWalls, pass_certain_walls
from ..visibility.reflections import TIE
from .lit_edges import LitStretches

# Each of the few dozen float32 operations on a point errs by up to 6e-8 of its size [m/m].
_ROUNDING = 4e-6


@dataclass(frozen=True)
class Mirror:
    """In each lane, a mirror with its bounding box."""

    exists: mi.Bool
    normal: mi.Vector3f
    offset: mi.Float  # m
    middle: mi.Vector3f  # m
    half_sides: mi.Vector3f  # m

    @classmethod
    def look_up(cls, geometry: Geometry, code: mi.UInt32) -> Self:
        step = Step.unpack(code)
        tables = [geometry.normal, geometry.offset, geometry.low, geometry.high]
        normal, offset, low, high = take(tables, step.triangle)
        middle, half_sides = mi.Vector3f(high + low) / 2, mi.Vector3f(high - low) / 2
        return cls(step.exists, mi.Vector3f(normal), mi.Float(offset), middle, half_sides)

    def measure_height(self, point: mi.Vector3f) -> mi.Float:
        return dr.dot(point, self.normal) - self.offset


@dataclass
class Line:
    """From a receiver to its pivot. All paths stay within the two radii, blended along it."""

    possible: mi.Bool
    start: mi.Vector3f  # m
    end: mi.Vector3f  # m
    start_radius: mi.Float  # m
    end_radius: mi.Float  # m
    entry: mi.Float  # The least share of its length at which the next mirror can lie.

    def cross(self, mirror: Mirror) -> tuple[mi.Bool, tuple[mi.Float, mi.Float]]:
        """Whether it may cross the mirror's plane, and between which shares of its length."""
        heights = mirror.measure_height(self.start), mirror.measure_height(self.end)
        return bound_crossing(*heights, self.start_radius, self.end_radius)

    def reflect(self, mirror: Mirror, bend: mi.Float) -> Self:
        """Its image, which is `possible` if it may meet the mirror's box after any earlier one."""
        may_cross, (low, high) = self.cross(mirror)
        span = self.end - self.start
        point = self.start + span * ((low + high) / 2)
        radii = [dr.lerp(self.start_radius, self.end_radius, share) for share in (low, high)]
        reach = dr.abs(span) * ((high - low) / 2) + dr.maximum(*radii)
        reach += bend * dr.norm(span) * high * (1 - low)
        is_on_mirror = dr.all(dr.abs(point - mirror.middle) <= mirror.half_sides + reach)
        start, end = (
            x - mirror.normal * (2 * mirror.measure_height(x)) for x in (self.start, self.end)
        )
        possible = may_cross & is_on_mirror & (self.entry <= high)
        entry = dr.maximum(low, self.entry)
        return replace(self, possible=possible, start=start, end=end, entry=entry)


@dataclass(frozen=True)
class Fans:
    """In each lane, a route as its receivers see it.

    Attributes:
        origin: The image [m] of the edge's start, or without an edge of the source.
        direction: That of the edge's image; zero without one.
        normals: Those of its two faces.
        source: The source's z along the edge and its distance ρ from it [m].
        lit: The ends [m] of the stretch of the edge that the source may reach.
        radius: Of the source [m].
        slack: What uneven mirrors and rounding add to both radii [m].
        slack_per_metre: And this for each metre from the `origin` to the receiver.
        spare_steps: How many walls the path may pass after the edge; negative if there is none.
        mirrors: The codes of those after the edge, or of all; the last one first.
    """

    origin: mi.Vector3f
    direction: mi.Vector3f
    normals: list[mi.Vector3f]
    source: mi.Vector2f
    lit: mi.Vector2f
    radius: mi.Float
    slack: mi.Float
    slack_per_metre: mi.Float
    spare_steps: mi.Int32
    mirrors: list[mi.UInt32]

    @classmethod
    def from_routes(
        cls,
        context: Context,
        routes: Routes,
        sources: np.ndarray,
        radius: float,
        stretches: LitStretches | None,
    ) -> Self:
        """For `routes` with at most one edge, from balls of `radius` around `sources` [m]."""
        geometry = context.geometry
        codes = [upload_rows(mi.UInt32, column) for column in routes.steps.T]
        source = upload_rows(Vector, sources[routes.owner])
        surfaces = replace(geometry.look_up(codes), second_wedge=None)
        origin = source
        axes = [Vector(0), Vector(0), Vector(0)]
        coordinates = lit = mi.Vector2f(0)
        way = mi.Float64(0)  # m, no less than that from the source to any point of the edge
        spare_steps = mi.Int32(count_spare_steps(context.options, surfaces.steps))
        if (wedge := surfaces.wedge) is not None:
            image = Unfolded(surfaces, source, source).before_edge
            coordinates = mi.Vector2f(*wedge.project(image))
            lit = mi.Vector2f(0, wedge.length)
            origin = dr.select(surfaces.diffracts, wedge.origin, source)
            own = wedge.direction, wedge.first_normal, wedge.second_normal
            axes = [dr.select(surfaces.diffracts, axis, 0.0) for axis in own]
            is_dead = surfaces.diffracts & _is_dead(geometry, surfaces, image, radius)
            spare_steps = dr.select(is_dead, -1, spare_steps)
            way = dr.select(surfaces.diffracts, dr.norm(image - origin) + 2 * wedge.length, 0.0)
        if stretches is not None:
            lit = upload_rows(mi.Vector2f, stretches.ends)
            spare_steps -= upload_rows(mi.Int32, stretches.walls)

        after_edge = _list_last_mirrors(routes)[:, : max(1, context.options.max_depth)]
        mirrors = [upload_rows(mi.UInt32, column) for column in after_edge.T]
        size = way + dr.norm(origin)
        for code, before in zip(surfaces.steps, surfaces.edges_before, strict=False):
            is_after = (before > 0) | ~surfaces.diffracts
            origin = dr.select(is_after, code.mirror_point(origin), origin)
            axes = [dr.select(is_after, code.mirror_vector(axis), axis) for axis in axes]
            size = dr.maximum(size, dr.norm(origin))

        # The unevenness is linear in the path's length.
        unevenness = bound_unevenness(geometry, surfaces.steps, way)
        per_metre = bound_unevenness(geometry, surfaces.steps, way + 1) - unevenness
        direction, *normals = map(mi.Vector3f, axes)
        fans = cls(
            origin=mi.Vector3f(origin),
            direction=direction,
            normals=normals,
            source=coordinates,
            lit=lit,
            radius=dr.opaque(mi.Float, radius, len(routes)),
            slack=mi.Float(SLACK + unevenness + _ROUNDING * size),
            slack_per_metre=mi.Float(per_metre + _ROUNDING),
            spare_steps=spare_steps,
            mirrors=mirrors,
        )
        dr.make_opaque(fans)
        return fans

    def aim(self, receiver: mi.Vector3f, radius: mi.Float) -> Line:
        """The line from a ball around `receiver` [m] to the pivot, before any mirror is tested."""
        offset = receiver - self.origin
        slack = self.slack + self.slack_per_metre * dr.norm(offset)
        radii = radius + slack, self.radius + slack
        own = dr.dot(offset, self.direction), dr.norm(dr.cross(offset, self.direction))
        low, high = bound_keller_points([own, tuple(self.source)], radii)
        low = dr.maximum(low, self.lit[0])
        high = dr.minimum(high, self.lit[1])
        is_outside = dr.maximum(*(dr.dot(offset, normal) for normal in self.normals)) > -radii[0]
        has_edge = dr.any(self.direction != 0)
        return Line(
            possible=(((low <= high) & is_outside) | ~has_edge) & (self.spare_steps >= 0),
            start=receiver,
            end=self.origin + self.direction * ((low + high) / 2),
            start_radius=radii[0],
            end_radius=dr.select(has_edge, (high - low) / 2 + slack, radii[1]),
            entry=mi.Float(0),
        )

    def look_up_mirrors(self, geometry: Geometry) -> list[Mirror]:
        return [Mirror.look_up(geometry, code) for code in self.mirrors]

    def may_reach(
        self, mirrors: list[Mirror], receiver: mi.Vector3f, radius: mi.Float, bend: float
    ) -> mi.Bool:
        """False only if no path ends within `radius` of `receiver` [m], even without obstacles.

        It may miss a mirror by as much as a `bend` [rad] at the mirror's rim makes up for.
        """
        line = self.aim(receiver, radius)
        angle = dr.opaque(mi.Float, bend)
        for mirror in mirrors:
            reflect = partial(Line.reflect, mirror=mirror, bend=angle)
            line = run_if(line.possible & mirror.exists, line, reflect)
        return line.possible

    def may_leave(self, context: Context, receiver: mi.Vector3f, radius: mi.Float) -> mi.Bool:
        """False only if too many walls stand between that ball and the last mirror or the edge."""
        line = self.aim(receiver, radius)
        mirror = Mirror.look_up(context.geometry, self.mirrors[0])
        _, (nearest, _) = line.cross(mirror)
        first = dr.select(mirror.exists, 1 - nearest, 0.0)
        core = Core(first, mi.Float(1), line.end_radius, line.start_radius)
        walls = CertainWalls(mi.Int32(self.spare_steps), mi.Float(1))
        # The direct route is kept, so that no link is without a candidate.
        is_tested = mirror.exists | dr.any(self.direction != 0)
        return pass_certain_walls(context, line.end, line.start, core, is_tested, walls).let_through


def _is_dead(geometry: Geometry, surfaces: Surfaces, source: Vector, radius: float) -> mi.Bool:
    """Whether the source's image lies inside the wedge, or the edge in the mirror next to it."""
    wedge = surfaces.wedge
    assert wedge is not None
    offset = source - wedge.origin
    reach = dr.opaque(mi.Float64, radius + SLACK)
    reach += bound_unevenness(geometry, surfaces.steps, 2 * (dr.norm(offset) + wedge.length))
    heights = (dr.dot(offset, normal) for normal in (wedge.first_normal, wedge.second_normal))
    is_dead = dr.maximum(*heights) < -reach
    for pair in pairwise(surfaces.steps):
        for edge, mirror in (pair, pair[::-1]):
            ends = wedge.origin, wedge.locate(wedge.length)
            is_in_plane = dr.all([dr.abs(mirror.measure_height(end)) < TIE for end in ends])
            is_even = take(geometry.roughness, mirror.triangle) == 0
            is_dead |= edge.is_edge & mirror.is_reflection & is_even & is_in_plane
    return is_dead


def _list_last_mirrors(routes: Routes) -> np.ndarray:
    """The steps after each route's edge, or all its steps, from the last one backwards."""
    backwards = routes.steps[:, ::-1]
    is_after_edge = np.cumsum(Step.unpack(backwards).is_edge, axis=1) == 0
    return close_gaps(backwards * is_after_edge)
