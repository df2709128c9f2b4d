"""About how much power would come over three or more edges in a row.

Only the edges near the direct line are looked at. Each is a point, and two points are joined if a
ray passes between them. A chain keeps the direct path's power times each edge's share, which
follows from its detour between its two neighbours, as in Epstein and Peterson's method.
"""

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Bool, Float64, Int

from ...channel.routed import PathBatch
from ...channel.terminals import Links
from ...em.gains import compute_gains
from ...kernels.backend import download, make_lanes, make_slices, take, upload_indices, upload_rows
from ...optics.batch import rank_within_groups
from ...optics.geometry import dot, norm, unit
from ...optics.steps import NO_STEP, Step
from ...scene.context import Context
from ...search.nearby import bound_detour, estimate_share, find_nearby_edges
from ...visibility.clearance import EDGE_CLEARANCE
from ..replay.sampling import sample_elements

_Values = Float64[np.ndarray, " n"]
_Points = Float64[np.ndarray, "n 3"]  # m
_Chains = Float64[
    np.ndarray, "lines nodes 3"
]  # m: the source, the edges' points or NaN, the target

# All are heuristics, which trade the estimate's time against the chains that it overlooks.
_LINES_IN_ALL = 256  # Element pairs of all links, within these limits for one link:
_LINES_PER_LINK = 1, 8
_EDGES_OF_EACH_SORT = 16  # Those that the source sees, that the target sees, and the others.
_LONGEST_DETOUR = 0.1  # Of the line's length.
_LINES_AT_A_TIME = 32  # Each holds the detours of 50³ triples.


def estimate_chain_powers(context: Context, links: Links, least: _Values) -> _Values:
    """Each link's power, as a mean over its pairs. Chains below its `least` may be missed."""
    if context.geometry.wedges is None:
        return np.zeros(len(links))
    sample = sample_elements(links, int(np.clip(_LINES_IN_ALL // len(links), *_LINES_PER_LINK)))
    pairs = int(np.prod(sample.size))
    link, rx, tx = make_lanes(len(links), *sample.size)
    count = len(links) * pairs
    steps = [dr.full(mi.UInt32, NO_STEP, count) for _ in range(context.options.depth)]
    lines = PathBatch.from_elements(sample, steps, link, rx, tx)
    gains = compute_gains(context, sample, lines)
    direct = np.nan_to_num(download(gains.power / dr.square(gains.length), count), posinf=0)
    # The chain's other two edges keep a quarter each at best.
    wanted = 16 * np.repeat(least, pairs) / np.maximum(direct, np.finfo(np.float32).tiny)
    detours = bound_detour(wanted, context.snapshot.wavelength)
    detours = np.minimum(detours, _LONGEST_DETOUR * download(gains.length, count))

    shares = np.zeros(count)
    rows = np.flatnonzero((detours > 0) & (direct > 0))
    for batch in (rows[each] for each in make_slices(len(rows), _LINES_AT_A_TIME)):
        chains = _list_nodes(context, take(lines, upload_indices(batch)), detours[batch])
        if chains.shape[1] >= 5:
            shares[batch] = _sum_chains(context, chains)
    return (np.minimum(shares, 1) * direct).reshape(-1, pairs).mean(axis=1)


def _list_nodes(context: Context, lines: PathBatch, detours: _Values) -> _Chains:
    """The nearest edges of each of `lines`, in their order along it."""
    count = len(detours)
    source, target = (download(end, count) for end in (lines.source, lines.target))
    found = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    for line, steps, detour in find_nearby_edges(context, lines, (0.0, 0.0), detours):
        found.append((line, Step.unpack(steps[:, 0]).number, detour))
    line, edge, detour = map(np.concatenate, zip(*found, strict=True))
    points, is_usable = _locate(context, edge, source[line], target[line])
    line, points, detour = line[is_usable], points[is_usable], detour[is_usable]

    is_first = _see(context, source[line], points)
    sort = np.where(is_first, 0, np.where(_see(context, target[line], points), 1, 2))
    order = np.lexsort((detour, sort, line))
    kept = order[rank_within_groups((3 * line + sort)[order]) < _EDGES_OF_EACH_SORT]
    line, points = line[kept], points[kept]

    order = np.lexsort((dot(points, (target - source)[line]), line))
    place = rank_within_groups(line[order]) + 1
    nodes = np.full((count, place.max(initial=0) + 2, 3), np.nan)
    nodes[line[order], place] = points[order]
    nodes[:, 0], nodes[:, -1] = source, target
    return nodes


def _locate(
    context: Context, edge: Int[np.ndarray, " n"], source: _Points, target: _Points
) -> tuple[_Points, Bool[np.ndarray, " n"]]:
    """Where rays pass each edge on the shortest way, and whether it is sharp and reaches there."""
    table = context.full_edges.table[edge]
    wedges = table.wedges
    offsets = [end - wedges.origin for end in (source, target)]
    z_source, z_target = (dot(offset, wedges.direction) for offset in offsets)
    near, far = (norm(np.cross(offset, wedges.direction)) for offset in offsets)
    keller = (z_source * far + z_target * near) / np.maximum(near + far, np.finfo(float).tiny)
    beyond_rim = np.cross(wedges.direction, wedges.first_normal)
    bisector = unit(wedges.first_normal + wedges.second_normal)
    outward = np.where(wedges.free[:, None], beyond_rim, bisector)
    clearance = EDGE_CLEARANCE + 4 * context.snapshot.meshes.rounding
    points = wedges.origin + wedges.direction * keller[:, None] + outward * clearance
    is_sharp = ~wedges.is_hollow & ~table.is_joint & (table.ribs.radius == 0)
    return points, is_sharp & (keller > 0) & (keller < wedges.length)


def _see(context: Context, starts: _Points, ends: _Points) -> Bool[np.ndarray, " n"]:
    if not len(starts):
        return np.zeros(0, bool)
    ray = mi.Ray3f(upload_rows(mi.Point3f, starts), upload_rows(mi.Vector3f, unit(ends - starts)))
    ray.maxt = upload_rows(mi.Float, norm(ends - starts))
    return ~download(context.snapshot.mi_scene.ray_test(ray), len(starts))


def _sum_chains(context: Context, nodes: _Chains) -> _Values:
    """The share of each line's direct power in all its chains of at least three edges."""
    wavelength = context.snapshot.wavelength
    distance = np.nan_to_num(norm(nodes[:, :, None] - nodes[:, None]))
    # Two edges within a wavelength act as one.
    is_joined = np.triu(distance > wavelength, 1)
    line, first, second = np.nonzero(is_joined)
    is_joined[line, first, second] = _see(context, nodes[line, first], nodes[line, second])

    # arriving[n, line, i, j] is the share that goes from node i to node j after n edges. Three
    # stands for more too.
    count, size = distance.shape[:2]
    arriving = np.zeros((4, count, size, size))
    arriving[0, :, 0] = is_joined[:, 0]
    for j in range(1, size - 1):
        detour = distance[:, :j, j, None] + distance[:, j, None] - distance[:, :j]
        share = estimate_share(np.maximum(detour, 0), wavelength) * is_joined[:, j, None]
        leaving = np.einsum("nli,lik->nlk", arriving[:, :, :j, j], share)
        arriving[1:, :, j] = leaving[:-1]
        arriving[3, :, j] += leaving[3]
    return arriving[3, :, :, -1].sum(axis=1)
