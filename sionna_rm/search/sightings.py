"""The edges that some rays come to, straight or by way of mirrors and walls."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Float32, Int, UInt32
from sionna.rt.utils import offset_p

from ..em.materials import bound_transmittance
from ..geometry.routes import Routes
from ..kernels.backend import (
    download,
    find_distinct,
    look_up,
    make_slices,
    mix_hash,
    take,
    upload_indices,
    upload_table,
)
from ..kernels.control import select_lanes
from ..optics.batch import Batch, find_distinct_rows
from ..optics.steps import Interaction, Step, close_gaps
from ..scene.context import Context
from .emission import Volley
from .rays import Rays, project_hit, seed_random

# About the share of the power that a wall reflects, and that it passes of `bound_transmittance`.
# They only rank the routes to try.
REFLECTANCE = 0.3
_OF_THE_BOUND = 0.25


@dataclass(frozen=True, eq=False)
class Sightings(Batch):
    """Edges, each with a way from it back to the start of a ray.

    Attributes:
        owner: Whose ray it is.
        edge: A row of `FullEdges.table`.
        mirrors: The codes of those on the way, from the edge on.
        steps: How many mirrors and walls it has.
        weight: About the share of the power that they leave.
    """

    owner: Int[np.ndarray, " sightings"]
    edge: Int[np.ndarray, " sightings"]
    mirrors: UInt32[np.ndarray, "sightings max_depth"]
    steps: Int[np.ndarray, " sightings"]
    weight: Float32[np.ndarray, " sightings"]

    @classmethod
    def from_routes(cls, routes: Routes, max_depth: int) -> Self:
        """The part from the edge on of `routes` that have one, as if it had no walls."""
        steps = Step.unpack(routes.steps)
        is_after = steps.is_reflection & (np.cumsum(steps.is_edge, axis=1) > 0)
        mirrors = close_gaps(routes.steps * is_after)[:, : max(1, max_depth)]
        count = is_after.sum(axis=1, dtype=np.int32)
        edge = Step.unpack(routes.edge_code).number
        return cls(
            routes.owner, edge, mirrors, count, np.float32(REFLECTANCE) ** count.astype(np.float32)
        )

    def to_edges(self, context: Context) -> Self:
        """From the hits of `sight_triangles`, the edges beside them. Some come more than once."""
        return self.branch(*context.snapshot.mended.edge_neighbours.list_beside(self.edge))

    def branch(self, rows: Int[np.ndarray, " n"], edges: Int[np.ndarray, " n"]) -> Self:
        """The ways of those `rows`, to other `edges`."""
        return replace(self[rows], edge=edges)

    def keep_distinct(self) -> Self:
        """The first of each owner's equal ways."""
        return self[find_distinct_rows([self.owner, self.edge, *self.mirrors.T])]


def sight_triangles(context: Context, volleys: Iterable[Volley]) -> Sightings:
    """All that the rays hit, with an `EdgeNeighbours.leader` in the place of each edge.

    A ray's `route.transmitter` owns its hits.
    """
    by_steps: list[list[Sightings]] = [[] for _ in range(context.options.max_depth + 1)]
    for volley in volleys:
        for batch in make_slices(volley.count, context.options.lanes):
            for found, hits in zip(by_steps, _follow(context, volley.emit(batch)), strict=False):
                found.append(hits)
    none = Sightings.from_routes(Routes.make_direct(0, context.options.depth), len(by_steps) - 1)
    return Sightings.concatenate([none, *(part for parts in by_steps for part in parts)])


def _follow(context: Context, rays: Rays | None) -> Iterator[Sightings]:
    """For each number of steps, the distinct hits, with their triangles in the place of edges."""
    for steps in range(context.options.max_depth + 1):
        if rays is None:
            return
        if rays.weight is None:
            rays = replace(rays, weight=dr.full(mi.Float, 1, dr.width(rays.serial)))
        dr.make_opaque(rays)
        ray = mi.Ray3f(rays.origin, rays.direction)
        hit = context.snapshot.mi_scene.ray_intersect_preliminary(ray)
        triangle, is_hit = context.snapshot.meshes.number_hit(hit), hit.is_valid()
        dr.eval(triangle, is_hit, hit.t)
        if not (lanes := select_lanes([rays, triangle, hit.t], is_hit)):
            return
        rays, triangle, distance = lanes
        yield _download_hits(context, rays, triangle, steps)
        rays = _go_on(context, rays, triangle, distance, steps)


def _download_hits(context: Context, rays: Rays, triangle: mi.UInt32, steps: int) -> Sightings:
    route = rays.route
    triangle = look_up(context.snapshot.mended.edge_neighbours.leader, triangle)
    first, _ = find_distinct(mix_hash(route.key, mi.UInt64(triangle)))
    mirrors = route.steps[: max(1, context.options.max_depth)]
    columns = take([route.transmitter, triangle, mirrors, rays.weight], upload_indices(first))
    dr.eval(columns)
    owner, number, codes, weight = (download(column, len(first)) for column in columns)
    return Sightings(owner, number, codes, np.full(len(first), steps, np.int32), weight)


def _go_on(
    context: Context, rays: Rays, triangle: mi.UInt32, distance: mi.Float, steps: int
) -> Rays | None:
    """Each ray is reflected or passes, with odds in the ratio of the two amplitudes."""
    options = context.options
    geometry = context.geometry
    if steps == options.max_depth or not (options.specular_reflection or options.refraction):
        return None
    shares = np.minimum(bound_transmittance(context) * _OF_THE_BOUND, 1) * options.refraction
    passing = take(upload_table(mi.Float, shares), take(geometry.owner, triangle))
    reflected = dr.opaque(mi.Float, REFLECTANCE * options.specular_reflection)
    draw = seed_random(steps, rays.serial).next_float32()
    reflects = draw * (dr.sqrt(passing) + dr.sqrt(reflected)) < dr.sqrt(reflected)

    point, normal = project_hit(geometry, mi.Ray3f(rays.origin, rays.direction), distance, triangle)
    direction = dr.select(reflects, mi.reflect(-rays.direction, normal), rays.direction)
    code = Step(Interaction.REFLECTION, take(geometry.mirror, triangle)).code
    route = dr.select(reflects, rays.route.extend(code, mi.UInt64(code)), rays.route)
    weight = rays.weight * dr.select(reflects, reflected, passing)
    origin = offset_p(point, direction, normal)
    return replace(rays, origin=origin, direction=direction, route=route, weight=weight)
