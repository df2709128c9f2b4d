"""The waves that fall on the edges from one transmitter. They serve all its receivers.

    transmitter ──rays──▶ first edges ──rays, most along the shadows' boundaries──▶ second edges

Rays only propose. Each route is then solved to a few points of its last edge, as if a receiver
stood there.
"""

from dataclasses import dataclass, replace
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Bool, Float32, Int, UInt32

from ..channel.routed import PathBatch
from ..channel.terminals import Links
from ..em.edges.wedge import measure_angles
from ..em.gains import compute_gains
from ..geometry.box_trees import Points
from ..geometry.bundles import Bundle
from ..geometry.graphs import expand_ranges, find_greatest
from ..geometry.routes import Routes
from ..geometry.segments import Vector
from ..geometry.wedges import Wedge
from ..kernels.backend import (
    download,
    look_up,
    mix_hash,
    number_lanes,
    split_by_cost,
    take,
    upload_indices,
    upload_rows,
    upload_table,
)
from ..kernels.control import find_lanes
from ..optics.batch import Batch, rank_within_groups, sort_within_groups
from ..optics.steps import NO_STEP, Interaction, Step, close_gaps
from ..scene.context import Context
from ..visibility.certain_walls import may_have_paths
from ..visibility.clearance import locate_beside
from ..visibility.paths import keep_visible
from .emission import Volley, list_volleys
from .lit_edges import LitStretches
from .rays import Rays, RouteSoFar, seed_random
from .sightings import Sightings, sight_triangles

# All are heuristics, which trade the time of the set-up against the waves that it overlooks.
_SHARE_OF_RAYS = 0.25  # Of `samples_per_src`, to the first edges.
_OUTWARD_RAYS = 2  # For each of those, from there on.
_SPACING = 3.0  # m, between the points of an edge, within these limits on their intervals:
_INTERVALS = 2, 8
_CLEARANCE = 0.01  # m, of those points from the edge and from its ends
_WAVES_PER_POINT = 32  # Over another edge.
_IMPORTANCE = 0.6  # Rays leave a point in proportion to this power of its wave's power.
_AT_BOUNDARIES = 0.7  # The share of them that leave near one,
_SPREAD = 0.03  # and how near [rad].
_EDGES_PER_HIT = 16  # About so many in a furnished room. It only sets the size of a batch.
_GRAZING = 0.05  # rad. A way that seems to lie so far inside a wedge runs along its face.


@dataclass(frozen=True, eq=False)
class Waves(Batch):
    """Each falls on one point of an edge, and stands for a stretch around it.

    Attributes:
        steps: Its route, which ends with that edge.
        edge: The edge's row.
        along: The point's distance from the edge's start [m].
        spacing: That to the next point [m].
        source: Where it seems to come from: z [m], ρ [m] and φ′ [rad] of `locate_by_edge`.
        power: What an isotropic antenna would receive there from another.
        used: Its mirrors and walls, which count against max_depth.
        departure: Its direction at the transmitter.
    """

    steps: UInt32[np.ndarray, "waves depth"]
    edge: Int[np.ndarray, " waves"]
    along: Float32[np.ndarray, " waves"]
    spacing: Float32[np.ndarray, " waves"]
    source: Float32[np.ndarray, "waves 3"]
    power: Float32[np.ndarray, " waves"]
    used: Int[np.ndarray, " waves"]
    departure: Float32[np.ndarray, "waves 3"]

    @classmethod
    def make_empty(cls, depth: int) -> Self:
        whole, real = np.zeros(0, np.int32), np.zeros(0, np.float32)
        vectors = np.zeros((0, 3), np.float32)
        return cls(
            np.zeros((0, depth), np.uint32), whole, real, real, vectors, real, whole, vectors
        )

    def keep_strongest(self, most: int) -> Self:
        """So many at each point."""
        point = self.edge * (_INTERVALS[1] + 1) + np.rint(self.along / self.spacing).astype(int)
        order = sort_within_groups(point, -self.power)
        return self[order[rank_within_groups(point[order]) < most]]


def locate_by_edge(
    wedge: Wedge, point: Vector, radius: mi.Float | float = 0.0
) -> tuple[mi.Vector3f, mi.Float, mi.Bool]:
    """A point's (z, ρ, φ) by an edge, and the wedge's exterior angle nπ.

    Last comes whether anything within `radius` [m] of it is outside. φ is then the nearest face's.
    """
    exterior, phi, _ = map(mi.Float, measure_angles(wedge, *[point - wedge.origin] * 2))
    z, rho = map(mi.Float, wedge.project(point))
    inside = dr.minimum(phi - exterior, dr.two_pi - phi)  # rad
    phi = dr.select(phi > dr.pi + exterior / 2, 0.0, dr.minimum(phi, exterior))
    return mi.Vector3f(z, rho, phi), exterior, inside < _GRAZING + dr.safe_asin(radius / rho)


class Illumination:
    """The waves from a transmitter's `anchors` [m]. Second edges are solved when first asked for.

    It keeps no scene, so each method is given the call's context and any of its `links`.

    Attributes:
        routes: Those with one edge along which the strongest waves go on. Their owner is 0.
        stretches: Of their edges, as far as the points tell.
    """

    def __init__(self, context: Context, links: Links, anchors: Points) -> None:
        self._anchors = anchors
        options = context.options
        count = max(1, round(options.samples_per_src * _SHARE_OF_RAYS))
        volleys = list_volleys(context.replace(options.replace(samples_per_src=count)), [anchors])
        seen = _list_edges_around(context, sight_triangles(context, volleys))
        direct = Routes.make_direct(1, options.depth)
        self._waves = singles = self._solve(context, links, _extend(direct, seen))

        first, route = Routes(0 * singles.edge, singles.steps).number_distinct()
        lit = Routes(singles.edge[first], singles.steps[first])
        used = -find_greatest(route, -singles.used).astype(int)
        volleys = [_leave_edges(context, singles, route, _OUTWARD_RAYS * count)] if len(lit) else []
        hits = sight_triangles(context, volleys)
        hits = hits[used[hits.owner] + hits.steps <= options.max_depth]

        self._unsolved = _propose_second_edges(context, lit, hits)

        hits = hits[used[hits.owner] + hits.steps < options.max_depth]
        mirrors = replace(
            hits, edge=context.snapshot.meshes.mirrors.mirror[hits.edge]
        ).keep_distinct()
        onward = _extend(lit, mirrors, Interaction.REFLECTION)
        steps = np.vstack([lit.steps, onward.steps])
        order = np.lexsort(steps.T[::-1])
        self.routes = Routes(np.zeros(len(steps), int), steps[order])
        ends = (
            find_greatest(route, sign * singles.along + singles.spacing) * sign for sign in (-1, 1)
        )
        walls = used - Step.unpack(lit.steps).is_reflection.sum(axis=1)
        ends = np.clip(
            np.column_stack(list(ends)), 0, context.full_edges.wedges.length[lit.owner, None]
        )
        self.stretches = LitStretches(ends, walls)[
            np.append(np.arange(len(lit)), mirrors.owner)[order]
        ]

    def list_waves(
        self, context: Context, links: Links, wanted: Bool[np.ndarray, " edges"]
    ) -> Waves:
        """Those on the `wanted` edges."""
        is_due = wanted[self._unsolved.owner]
        if is_due.any():
            doubles = self._solve(context, links, self._unsolved[is_due])
            self._waves = Waves.concatenate([self._waves, doubles.keep_strongest(_WAVES_PER_POINT)])
            self._unsolved = self._unsolved[~is_due]
        return self._waves[wanted[self._waves.edge]]

    def _solve(self, context: Context, links: Links, routes: Routes) -> Waves:
        """The waves of `routes`, which their last edges own, at the points of those edges."""
        context = context.replace(context.options.replace(los=True)).with_isotropic_antennas()
        routes = routes[sort_within_groups(routes.owner, routes.steps[:, 0])]  # Neighbours agree.
        lengths = context.full_edges.wedges.length[routes.owner]
        intervals = np.clip(np.ceil(lengths / _SPACING), *_INTERVALS).astype(int)
        parts = [Waves.make_empty(context.options.depth)]
        for batch in split_by_cost(intervals + 1, context.options.lanes):
            rows = np.arange(batch.start, batch.stop)
            row, point = expand_ranges(0 * rows, intervals[rows] + 1)
            spacing = (lengths / intervals)[rows[row]]
            # The anchors take turns, so a wave that only a part of the array sends is found.
            sources = self._anchors[point % len(self._anchors)]
            parts += _solve_points(context, links, routes[rows[row]], sources, point, spacing)
            context.release_spare_memory()
        return Waves.concatenate(parts)


def _extend(
    routes: Routes,
    sightings: Sightings,
    kind: Interaction = Interaction.DIFFRACTION,
) -> Routes:
    """Each of `routes`, on to what it has sighted. That owns the result."""
    last = Step(kind, sightings.edge).code.astype(np.uint32)
    steps = close_gaps(
        np.column_stack([routes.steps[sightings.owner], sightings.mirrors[:, ::-1], last])
    )
    return Routes(sightings.edge, steps[:, : routes.steps.shape[1]].copy())


def _propose_second_edges(context: Context, lit: Routes, hits: Sightings) -> Routes:
    """Each of the `lit` routes, on to the edges at its own `hits` and to those of its faces."""
    found = [lit[:0]]
    hits_per_route = np.bincount(hits.owner, minlength=len(lit))
    for batch in split_by_cost(hits_per_route, context.options.lanes // _EDGES_PER_HIT):
        own = hits[(hits.owner >= batch.start) & (hits.owner < batch.stop)]
        around = _list_edges_around(context, replace(own, owner=own.owner - batch.start))
        routes = lit[batch]
        on_faces = _list_edges_of_faces(context, routes.owner)
        seen = Sightings.concatenate([on_faces, around]).keep_distinct()
        is_other = (seen.edge != routes.owner[seen.owner]) | (seen.mirrors[:, 0] != NO_STEP)
        found.append(_extend(routes, seen[is_other]))
    return Routes.concatenate(found)


def _list_edges_around(context: Context, hits: Sightings) -> Sightings:
    """With those close by, since no ray meets the narrow facets where a rounded corner ends."""
    beside = hits.to_edges(context).keep_distinct()
    close = context.snapshot.mended.edge_neighbours.list_close(beside.edge)
    return beside.branch(*close).keep_distinct()


def _solve_points(
    context: Context,
    links: Links,
    routes: Routes,
    sources: Points,
    point: Int[np.ndarray, " routes"],
    spacing: Float32[np.ndarray, " routes"],
) -> list[Waves]:
    """The waves that reach each route's `point`, of those `spacing` [m] apart on its last edge."""
    count = (routes.steps != NO_STEP).sum(axis=1, keepdims=True)
    before = routes.steps * (np.arange(context.options.depth) < count - 1)
    edge = upload_rows(mi.UInt32, routes.owner)
    wedge = take(context.geometry.wedges, edge)
    inset = dr.minimum(_CLEARANCE, wedge.length / 4)
    along = dr.clip(upload_rows(mi.Float64, point * spacing), inset, wedge.length - inset)
    codes = [upload_rows(mi.UInt32, column) for column in before.T]
    ends = upload_rows(Vector, sources), locate_beside(wedge, along, _CLEARANCE)
    # Nine in ten are hidden, which Mitsuba's rays show sooner.
    may_be_path = may_have_paths(context, Bundle(context.geometry, codes, *ends, (0.0, 0.0)))
    if not dr.width(tried := find_lanes(may_be_path)):
        return []
    if not (visible := keep_visible(context, take(PathBatch(codes, edge * 0, *ends), tried))):
        return []
    lane, paths = take(tried, visible[0]), visible[1]
    gains = compute_gains(context, links, paths)
    # The matched power counts both polarisations three times: of the path, and at either end.
    power = mi.Float(gains.matched_power / dr.square(gains.length) / 8)

    wedge = take(context.geometry.wedges, take(edge, lane))
    path = paths.unfold(context.geometry)
    first_edge = path.wedge.direction
    for step, edges_before in zip(path.steps, path.surfaces.edges_before, strict=False):
        first_edge = dr.select(edges_before > 0, step.mirror_vector(first_edge), first_edge)
    # Across an earlier edge the wave spreads from that edge, and along it from the transmitter.
    parallel = dr.select(path.surfaces.diffracts, dr.square(dr.dot(first_edge, wedge.direction)), 1)
    distance = path.legs[1] + path.legs[0] * parallel
    source, _, is_outside = locate_by_edge(wedge, paths.target - path.directions[-1] * distance)
    used = sum(mi.Int32(step.exists & ~step.is_edge) for step in path.steps)

    columns = [source, power, used, mi.Vector3f(path.directions[0])]
    is_wave = is_outside & (power > 0)
    dr.eval(columns, is_wave)
    rows = lane.numpy()
    places = (x[rows].astype(np.float32) for x in (point * spacing, spacing))
    found = (download(column, len(rows)) for column in columns)
    waves = Waves(routes.steps[rows], routes.owner[rows].astype(np.int32), *places, *found)
    return [waves[download(is_wave, len(rows))]]


def _list_edges_of_faces(context: Context, edges: Int[np.ndarray, " owners"]) -> Sightings:
    """For each of the `edges`, others of its two faces. No ray along a face meets anything."""
    owner, edge = context.snapshot.mended.edge_neighbours.list_on_faces(edges)
    mirrors = np.zeros((len(edge), max(1, context.options.max_depth)), np.uint32)
    return Sightings(owner, edge, mirrors, 0 * edge, np.ones(len(edge), np.float32))


def _leave_edges(
    context: Context, waves: Waves, owner: Int[np.ndarray, " waves"], count: int
) -> Volley:
    """`count` rays along the Keller cones of `waves`, for each one's `owner`."""
    importance = np.cumsum(waves.power.astype(float) ** _IMPORTANCE * waves.spacing)
    chosen = np.searchsorted(importance, (np.arange(count) + 0.5) * importance[-1] / count)

    def emit(rays: slice) -> Rays:
        serial = number_lanes(rays)
        wave = upload_indices(chosen[rays])
        random = seed_random(1, serial + 0x9E3779B1)
        wedge = take(context.geometry.wedges, look_up(waves.edge, wave))
        along, spacing = (
            take(upload_table(mi.Float, x), wave) for x in (waves.along, waves.spacing)
        )
        along = dr.clip(along + spacing * (random.next_float32() - 0.5), 0, mi.Float(wedge.length))
        z, rho, phi_in = take(upload_table(mi.Vector3f, waves.source), wave)
        _, exterior, _ = locate_by_edge(wedge, wedge.origin)
        sin_beta, cos_beta = dr.normalize(mi.Vector2f(rho, along - z))
        sine, cosine = dr.sincos(_draw_azimuth(random, phi_in, exterior))
        across = dr.cross(wedge.first_normal, wedge.direction) * cosine + wedge.first_normal * sine
        direction = mi.Vector3f(across * sin_beta + wedge.direction * cos_beta)
        origin = mi.Point3f(locate_beside(wedge, mi.Float64(along), _CLEARANCE))
        number = look_up(owner, wave)
        steps = [mi.UInt32(NO_STEP)] * context.options.depth
        route = RouteSoFar(number, steps, mix_hash(mi.UInt64(0), mi.UInt64(number)))
        return Rays(origin, direction, mi.Float(0), route, serial * 0, serial, mi.UInt64(0))

    return Volley(count, emit)


def _draw_azimuth(random: mi.PCG32, phi_in: mi.Float, exterior: mi.Float) -> mi.Float:
    """A direction φ [rad] outside the wedge, most often near a boundary, where the power goes."""
    is_low = phi_in < dr.pi
    shadow = phi_in + dr.select(is_low, dr.pi, -dr.pi)
    reflection = dr.select(is_low, dr.pi, 2 * exterior - dr.pi) - phi_in
    has_shadow = shadow < exterior
    boundary = dr.select(has_shadow & (random.next_float32() < 2 / 3), shadow, reflection)
    # Cauchy's distribution falls off as the power of an edge's wave does.
    near = boundary + _SPREAD * dr.tan(dr.pi * (random.next_float32() - 0.5))
    is_near = (random.next_float32() < _AT_BOUNDARIES) & (near > 0) & (near < exterior)
    return dr.select(is_near, near, exterior * random.next_float32())
