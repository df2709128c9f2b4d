"""Making triangles that touch share their vertices and sides, and dropping what is not needed."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ...optics.batch import hash_rows
from ...optics.geometry import dot, norm
from ..graphs import (
    average_by_label,
    find_run_starts,
    follow_to_roots,
    label_components,
    list_distinct,
    pick_greatest,
)
from ..mirrors import Corners, Pairs, name_points
from .layers import rank_layers
from .mesh import Labels, Mask, Mesh, Numbers, Vectors
from .proximity import find_near_boxes, join_pairs

# A vertex is compared with so many others in one round. It bounds only the memory.
_NEIGHBOURS = 8


def index_corners(corners: Corners, materials: Numbers) -> Mesh:
    """The drawn triangles, with one vertex for all corners that are equal."""
    points = corners.reshape(-1, 3)
    names = name_points(points)
    order = np.argsort(names)
    starts = find_run_starts(names[order])
    # Numbering them as they first appear keeps neighbours together in memory.
    firsts = np.minimum.reduceat(order, starts)
    is_first = np.zeros(len(points), bool)
    is_first[firsts] = True
    vertex = np.empty(len(points), int)
    vertex[order] = np.repeat(np.cumsum(is_first)[firsts] - 1, np.diff(starts, append=len(order)))
    vertices = points[is_first].astype(float)
    count = len(corners)
    labels = Labels(np.arange(count), materials, np.zeros((count, 3)), np.zeros(count, bool))
    return Mesh(vertices, vertex.reshape(-1, 3), labels)


def close_cracks(mesh: Mesh, widest: float) -> Mesh:
    """Join the rims that are at most `widest` [m] apart, at their vertices and at T-junctions."""
    mesh = drop_needless(mesh)
    welded = weld_rims(mesh, widest)
    return split_at_junctions(mesh if welded is mesh else drop_needless(welded), widest)


def weld_rims(mesh: Mesh, reach: float) -> Mesh:
    """`weld_vertices` for those on a rim."""
    return weld_vertices(mesh, list_distinct(mesh.side_ends[:, mesh.open_sides]), reach)


def weld_vertices(mesh: Mesh, among: Numbers, reach: float) -> Mesh:
    """Make one vertex, at their mean, of those `among` that are within `reach` [m] of one."""
    leader = np.arange(len(mesh.vertices))
    leader[among] = among[_choose_leaders(mesh.vertices[among], reach)]
    is_merged = np.bincount(leader, minlength=len(leader)) > 1
    if not is_merged.any():
        return mesh
    means = average_by_label(leader, mesh.vertices, np.ones(len(leader)))
    return Mesh(means, leader[mesh.triangles], mesh.labels)


def _choose_leaders(points: Vectors, reach: float) -> Numbers:
    """For each point, a leader within about `reach` [m]. So a fine mesh does not chain up."""
    leader = np.arange(len(points))
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    free = np.flatnonzero(
        np.isfinite(tree.query(points, [2], distance_upper_bound=reach, workers=-1)[0])
    )
    # In the order of their hashes, the leaders spread evenly.
    free = free[np.argsort(name_points(points[free]), kind="stable")]
    while len(free) > 1:
        tree = KDTree(points[free], balanced_tree=False, compact_nodes=False)
        _, near = tree.query(points[free], _NEIGHBOURS, distance_upper_bound=reach)
        leads = np.append(near.min(axis=1) >= np.arange(len(free)), False)
        chosen = np.where(leads[near], near, len(free)).min(axis=1)
        follows = ~leads[:-1] & (chosen < len(free))
        leader[free[follows]] = free[chosen[follows]]
        free = free[~follows & (near[:, 1] < len(free))]
    return follow_to_roots(leader)


def drop_needless(mesh: Mesh) -> Mesh:
    """Without triangles of no area, and with one of those that have the same three vertices."""
    a, b, c = mesh.corners.swapaxes(0, 1)
    longest = np.maximum(np.maximum(norm(b - a), norm(c - b)), norm(a - c))
    mesh = mesh[2 * mesh.area > longest * mesh.rounding[mesh.triangles[:, 0]]]
    names = hash_rows(np.arange(len(mesh.vertices))[:, None])[mesh.triangles.T]
    name = names[0] + names[1] + names[2]
    if len(list_distinct(name)) == len(mesh):
        return mesh
    _, copy_of = np.unique(name, return_inverse=True)
    labels = mesh.labels
    # Of one material, the copy that was moved knows how thick the plate is.
    kind = copy_of * (labels.material.max() + 1) + labels.material
    kept = np.sort(pick_greatest(np.unique(kind, return_inverse=True)[1], norm(labels.lift)))
    mesh, copy_of = mesh[kept], copy_of[kept]
    if copy_of.max() + 1 == len(mesh):
        return mesh
    # Materials differ. It is enough to rank the pieces that hold such triangles.
    separate = _separate_materials(mesh)
    piece = label_components(separate.side_ends, len(separate.vertices))[separate.triangles[:, 0]]
    rows = np.isin(piece, piece[np.bincount(copy_of)[copy_of] > 1], kind="table")
    rank = np.zeros(len(mesh))
    rank[rows] = rank_layers(separate[rows])
    return mesh[np.sort(pick_greatest(copy_of, rank))]


def _separate_materials(mesh: Mesh) -> Mesh:
    """The same triangles, of which only those of one material share vertices."""
    count = len(mesh.vertices)
    used, own = np.unique(
        mesh.labels.material[:, None] * count + mesh.triangles, return_inverse=True
    )
    return Mesh(mesh.vertices[used % count], own.reshape(-1, 3), mesh.labels)


def split_at_junctions(mesh: Mesh, reach: float) -> Mesh:
    """Split each rim at the vertices of other rims that lie on it."""
    sides = mesh.open_sides
    vertices = list_distinct(mesh.side_ends[:, sides])
    points = mesh.vertices[vertices]
    start, end = mesh.vertices[mesh.side_ends[:, sides]]

    def locate(pairs: Pairs) -> tuple[np.ndarray, Mask]:
        side, point = pairs
        span = end[side] - start[side]
        offset = points[point] - start[side]
        length = norm(span)
        share = dot(offset, span) / length**2
        is_on = norm(offset - span * share[:, None]) < reach + mesh.rounding[vertices[point]]
        is_on &= (share * length > reach) & ((1 - share) * length > reach)
        # A narrow triangle's own apex is no junction.
        is_on &= (mesh.triangles[sides[side] // 3] != vertices[point, None]).all(axis=1)
        return share, is_on

    widened = reach + np.maximum(*mesh.rounding[mesh.side_ends[:, sides]])[:, None]
    near = find_near_boxes(start, end, widened, points, points)
    pairs = join_pairs(each[:, locate(each)[1]] for each in near)
    if not pairs.size:
        return mesh
    pairs = pairs[:, np.lexsort((pairs[1], locate(pairs)[0], pairs[0]))]
    return drop_needless(_insert_vertices(mesh, sides[pairs[0]], vertices[pairs[1]]))


def _insert_vertices(mesh: Mesh, side: Numbers, vertex: Numbers) -> Mesh:
    """Put each `vertex` into its `side`. Those of one side are together, and in order along it.

    In each round, a triangle is halved at the middle vertex of one side, towards its apex.
    """
    triangles = mesh.triangles.copy()
    parent = np.arange(len(mesh))
    while len(side):
        starts = np.flatnonzero(np.diff(side, prepend=-1))
        middles = starts + np.diff(starts, append=len(side)) // 2
        chosen = middles[np.unique(side[middles] // 3, return_index=True)[1]]
        halved, k = np.divmod(side[chosen], 3)
        # The old triangle keeps the side's start, and its copy the side's end.
        copies = triangles[halved]
        copies[np.arange(len(halved)), k] = vertex[chosen]
        triangles[halved, (k + 1) % 3] = vertex[chosen]
        cut = np.searchsorted(halved, side // 3)
        rows = np.arange(len(side))
        is_beyond = (side == side[chosen][cut]) & (rows > chosen[cut])
        goes_to_copy = is_beyond | (side % 3 == (k[cut] + 1) % 3)
        side = np.where(goes_to_copy, 3 * (len(triangles) + cut) + side % 3, side)
        side, vertex = np.delete(side, chosen), np.delete(vertex, chosen)
        triangles = np.vstack([triangles, copies])
        parent = np.append(parent, parent[halved])
    order = np.argsort(parent, kind="stable")
    return replace(mesh, triangles=triangles[order], labels=mesh.labels[parent[order]])
