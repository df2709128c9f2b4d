"""The launch at edges: rays come to them, and leave along Keller's cones."""

from dataclasses import dataclass, replace
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Float32, Int, UInt32, UInt64
from sionna.rt.utils import offset_p, sample_keller_cone

from ..geometry.segments import Vector
from ..kernels.backend import (
    download,
    find_distinct,
    look_up,
    normalise,
    number_lanes,
    take,
    upload_indices,
    upload_table,
)
from ..kernels.control import find_lanes
from ..optics.batch import Batch
from ..optics.steps import Interaction, Step
from ..scene.context import Context
from ..visibility.clearance import EDGE_CLEARANCE
from .emission import Volley
from .rays import Rays, RouteSoFar, seed_random

# Heuristic: a beam's rays stay close together, which is quicker to trace but covers less evenly.
_RAYS_PER_BEAM = 16


@dataclass(frozen=True)
class AtEdges:
    """Rays that come to an edge, where `active`."""

    active: mi.Bool
    route: RouteSoFar  # With that edge.
    row: mi.UInt32  # The wedge.
    source: mi.Point3f  # m, its image
    history: mi.UInt32
    serial: mi.UInt32
    rank: mi.UInt64


@dataclass(frozen=True, eq=False)
class Arrivals(Batch):
    """On the host: how many rays came to an edge by each route, and the fields of the first."""

    count: Int[np.ndarray, " routes"]
    key: UInt64[np.ndarray, " routes"]
    rank: UInt64[np.ndarray, " routes"]
    route: UInt32[np.ndarray, "routes depth+1"]  # As `RouteList.add` takes it.
    row: UInt32[np.ndarray, " routes"]
    source: Float32[np.ndarray, "routes 3"]
    history: UInt32[np.ndarray, " routes"]
    serial: UInt32[np.ndarray, " routes"]

    @classmethod
    def tally(cls, rays: AtEdges, earlier: Self | None) -> Self | None:
        """The `earlier` arrivals and those of `rays`, sorted by key; None if there are none."""
        if not dr.width(lanes := find_lanes(rays.active)):
            return earlier
        first, number = find_distinct(take(rays.route.key, lanes))
        leaders = take(rays, take(lanes, upload_indices(first)))
        dr.eval(leaders)
        route = leaders.route
        columns = [route.key, leaders.rank, [route.transmitter, *route.steps], leaders.row]
        columns += [leaders.source, leaders.history, leaders.serial]
        counts = np.bincount(download(number, dr.width(lanes)))
        found = cls(counts, *(download(column, len(first)) for column in columns))
        if earlier is None:
            return found
        both = cls.concatenate([earlier, found])
        both = both[np.lexsort((both.rank, both.key))]
        starts = np.flatnonzero(np.append(True, both.key[1:] != both.key[:-1]))
        return replace(both[starts], count=np.add.reduceat(both.count, starts))


def meet_edges(
    context: Context, rays: Rays, triangle: mi.UInt32, is_hit: mi.Bool, random: mi.PCG32
) -> AtEdges:
    """Take each ray to a random one of its triangle's edges."""
    assert context.edges is not None
    lists = context.edges.list_for_rays(with_rims=context.options.edge_diffraction)
    first = take(lists.first, triangle)
    count = take(lists.first, triangle + 1) - first
    row = take(lists.row, first + mi.UInt32(random.next_float32() * count))

    source = mi.Point3f(rays.origin - rays.direction * rays.travelled)
    wedge = take(context.geometry.wedges, row).turn_to(Vector(source))
    is_lit = dr.dot(Vector(source) - wedge.origin, wedge.first_normal) > 0
    code = Step(Interaction.DIFFRACTION, take(lists.number, row)).code
    # An edge that several meshes have counts once.
    name = (take(lists.name, row) << 4) + int(Interaction.DIFFRACTION)
    active = is_hit & (count != 0) & is_lit
    route = rays.route.extend(code, name)
    return AtEdges(active, route, row, source, rays.history, rays.serial, rays.rank)


def leave_edges(context: Context, arrivals: Arrivals) -> Volley:
    """Rays along the Keller cones, for each route as many as came to its edge.

    They leave in narrow beams, which are much faster to trace. A Fibonacci lattice spreads the
    beams evenly over the edge's length and its cone.
    """
    ends = np.cumsum(arrivals.count)

    def emit(rays: slice) -> Rays:
        first, last = np.searchsorted(ends, [rays.start, rays.stop - 1], side="right")
        own = arrivals[first : last + 1]
        starts = ends[first : last + 1] - own.count
        counts = np.diff(np.clip(np.append(starts, ends[last]), rays.start, rays.stop))
        group = upload_indices(np.repeat(np.arange(len(own), dtype=np.uint32), counts))
        return _sample_cones(context, own, group, number_lanes(rays) - look_up(starts, group))

    return Volley(int(ends[-1]), emit)


def _sample_cones(context: Context, arrivals: Arrivals, group: mi.UInt32, ray: mi.UInt32) -> Rays:
    """In each lane, the ray so numbered among those of the row `group` of `arrivals`."""
    serial = ray + look_up(arrivals.serial, group) * 0x9E3779B1
    random = seed_random(context.options.geometry_seed, serial)
    beam = mi.Float(ray // _RAYS_PER_BEAM)
    beams = mi.Float(look_up(-(-arrivals.count // _RAYS_PER_BEAM), group))
    along = beam * 0.618034 + random.next_float32() * dr.rsqrt(beams)
    around = beam / beams + random.next_float32() * dr.rsqrt(beams)

    source = Vector(take(upload_table(mi.Point3f, arrivals.source), group))
    wedge = take(context.geometry.wedges, look_up(arrivals.row, group)).turn_to(source)
    point = wedge.origin + wedge.direction * (wedge.length * (along - dr.floor(along)))
    edge, n0, nn = map(mi.Vector3f, (wedge.direction, wedge.first_normal, wedge.second_normal))
    incoming = mi.Vector3f(normalise(point - source))
    direction = sample_keller_cone(edge, n0, nn, around - dr.floor(around), incoming, True)
    origin = mi.Point3f(point + (wedge.first_normal + wedge.second_normal) * EDGE_CLEARANCE)
    origin = offset_p(origin, direction, direction)
    transmitter, *steps = (look_up(column, group) for column in arrivals.route.T)
    route = RouteSoFar(transmitter, steps, take(upload_table(mi.UInt64, arrivals.key), group))
    history = look_up(arrivals.history, group)
    # They meet no further edge, so their ranks do not matter.
    return Rays(origin, direction, mi.Float(0), route, history, serial, mi.UInt64(0))
