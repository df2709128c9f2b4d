"""The launch at edges: rays come to them, and leave along Keller's cones."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import drjit as dr
import mitsuba as mi
import numpy as np
from sionna.rt.utils import offset_p, sample_keller_cone

from ...channel.backend import (
    download,
    find_distinct,
    look_up,
    normalise,
    take,
    upload_indices,
    upload_table,
)
from ...optics.steps import Interaction, Step
from ...scene.edges import Edges
from ..context import Context
from ..geometry import Vector
from .rays import Rays, RouteSoFar, seed_random
from .trees import find_lanes

_RAYS_PER_BEAM = 16
_edge_tables: WeakKeyDictionary[Edges, tuple[mi.UInt32, mi.UInt32, mi.UInt64]] = WeakKeyDictionary()


@dataclass(frozen=True)
class AtEdges:
    """Rays that come to an edge, where `active`."""

    active: mi.Bool
    route: RouteSoFar  # With that edge.
    row: mi.UInt32  # The wedge.
    source: mi.Point3f  # m, its image
    history: mi.UInt32
    serial: mi.UInt32


def meet_edges(
    context: Context, rays: Rays, triangle: mi.UInt32, is_hit: mi.Bool, random: mi.PCG32
) -> AtEdges:
    """Take each ray to a random one of its triangle's diffracting sides."""
    side_bits, sides, lines = _upload_edge_tables(context)
    with_rims = context.options.edge_diffraction or context.options.is_full
    bits = (take(side_bits, triangle) >> dr.opaque(mi.UInt32, 3 * with_rims)) & 7
    skipped = mi.UInt32(random.next_float32() * dr.popcnt(bits))
    # Clear the lowest bit as many times as sides are skipped. The lowest one left is chosen.
    for k in range(2):
        bits = dr.select(skipped > k, bits & (bits - 1), bits)
    row = take(context.geometry.wedge_of_side, triangle * 3 + dr.minimum(dr.tzcnt(bits), 2))

    source = mi.Point3f(rays.origin - rays.direction * rays.travelled)
    wedge = take(context.geometry.wedges, row).turn_to(Vector(source))
    is_lit = dr.dot(Vector(source) - wedge.origin, wedge.first_normal) > 0
    code = Step(Interaction.DIFFRACTION, take(sides, row)).code
    # An edge that several meshes have counts once.
    name = (take(lines, row) << 4) + int(Interaction.DIFFRACTION)
    active = is_hit & (bits != 0) & is_lit
    return AtEdges(active, rays.route.extend(code, name), row, source, rays.history, rays.serial)


def _upload_edge_tables(context: Context) -> tuple[mi.UInt32, mi.UInt32, mi.UInt64]:
    """Each triangle's diffracting sides as bits, and each wedge's `side` and `line`.

    The low three bits leave free rims out, and the next three include them.
    """
    edges = context.edges
    assert edges is not None
    if edges not in _edge_tables:
        wedges = edges.diffracts & ~edges.wedges.free[edges.row]
        flags = np.hstack([wedges.reshape(-1, 3), edges.diffracts.reshape(-1, 3)])
        bits = flags.view(np.uint8) @ (1 << np.arange(6, dtype=np.uint8))
        numbers = upload_table(mi.UInt32, bits), upload_table(mi.UInt32, edges.side)
        _edge_tables[edges] = *numbers, upload_table(mi.UInt64, edges.line)
    return _edge_tables[edges]


def leave_edges(context: Context, arrivals: AtEdges) -> Rays | None:
    """Rays along the Keller cones, for each route as many as came to its edge.

    They leave in narrow beams, which are much faster to trace. A Fibonacci lattice spreads the
    beams evenly over the edge's length and its cone.
    """
    if not dr.width(lanes := find_lanes(arrivals.active)):
        return None
    # The first ray of each route stands for all of them.
    first, number = find_distinct(take(arrivals.route.key, lanes))
    counts = np.bincount(download(number, dr.width(lanes)))
    group = upload_indices(np.repeat(np.arange(len(first), dtype=np.uint32), counts))
    leaders = take(arrivals, take(lanes, upload_table(mi.UInt32, first)))
    dr.make_opaque(leaders)
    leader = take(leaders, group)

    ray = dr.arange(mi.UInt32, dr.width(group)) - look_up(np.cumsum(counts) - counts, group)
    serial = ray + leader.serial * 0x9E3779B1
    random = seed_random(context.options.geometry_seed, serial)
    beam = mi.Float(ray // _RAYS_PER_BEAM)
    beams = mi.Float(look_up(-(-counts // _RAYS_PER_BEAM), group))
    along = beam * 0.618034 + random.next_float32() * dr.rsqrt(beams)
    around = beam / beams + random.next_float32() * dr.rsqrt(beams)

    source = Vector(leader.source)
    wedge = take(context.geometry.wedges, leader.row).turn_to(source)
    point = wedge.origin + wedge.direction * (wedge.length * (along - dr.floor(along)))
    edge, n0, nn = map(mi.Vector3f, (wedge.direction, wedge.first_normal, wedge.second_normal))
    incoming = mi.Vector3f(normalise(point - source))
    direction = sample_keller_cone(edge, n0, nn, around - dr.floor(around), incoming, True)
    origin = mi.Point3f(point + (wedge.first_normal + wedge.second_normal) * 1e-3)
    origin = offset_p(origin, direction, direction)
    return Rays(origin, direction, mi.Float(0), leader.route, leader.history, serial)
