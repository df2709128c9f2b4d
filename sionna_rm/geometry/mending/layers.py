"""Faces that lie on one another: the two sides of a thin plate, or a road on the ground."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float64

from ...optics.geometry import cross, dot, norm
from ..graphs import find_greatest, follow_to_roots, label_components, pick_greatest
from ..mirrors import GENERIC_DIRECTION, Pairs, compute_boxes
from .mesh import Mask, Mesh, Numbers, Seams, Vectors
from .planes import Planes, list_members, settle
from .proximity import enclose, find_near_boxes, join_pairs

# At this angle [rad], faces that touch are a layer apart within 2.5 wavelengths. Faces that are
# tilted further make a wedge.
MOST_LAYER_TILT = 0.05
# Where a vertex cannot lie on all its planes, the one that it is moved to counts so much more.
_MOVED_WEIGHT = 1e3


def find_covers(mesh: Mesh, patch: Numbers, sides: Numbers, thickest: float) -> Pairs:
    """Parallel triangles of two patches that overlap, with a gap of up to `thickest` [m].

    A triangle is tested at its middle, and just inside the middle of the `sides`, which are rims.
    """
    on_rims = mesh.vertices[mesh.side_ends[:, sides]].mean(axis=0)
    inwards = mesh.middle[sides // 3] - on_rims
    on_rims += inwards * np.minimum(thickest / norm(inwards), 1)[:, None]
    points = np.vstack([mesh.middle, on_rims])
    owner = np.append(np.arange(len(mesh)), sides // 3)
    pin = mesh.normal[owner] * thickest
    rounding = mesh.rounding[mesh.triangles[:, 0]]

    def keep_pierced(pairs: Pairs) -> Pairs:
        pairs = pairs[:, patch[owner[pairs[0]]] != patch[pairs[1]]]
        normal = mesh.normal.take(pairs[1], axis=0)
        gap = np.abs(
            dot(mesh.middle.take(pairs[1], axis=0) - points.take(pairs[0], axis=0), normal)
        )
        pairs = pairs[:, (gap <= thickest) & (gap > rounding[pairs[1]])]
        cosine = dot(mesh.normal[owner[pairs[0]]], mesh.normal[pairs[1]])
        probe, other = pairs = pairs[:, np.abs(cosine) > np.cos(MOST_LAYER_TILT)]
        corners = mesh.corners[other] - points[probe, None]
        turns = dot(cross(corners, corners[:, [1, 2, 0]]), mesh.normal[other, None])
        return pairs[:, (turns >= 0).all(axis=1)]

    near = find_near_boxes(points - pin, points + pin, 0.0, *enclose(mesh.corners))
    probe, other = join_pairs(map(keep_pierced, near))
    return np.stack([owner[probe], other])


def lay_flush(mesh: Mesh, seams: Seams, thickest: float) -> Mesh:
    """Move each facet into the plane of the largest that it covers within `thickest` [m].

    Its `lift` remembers the move, so that it still reflects where it was drawn. The `seams` may be
    from before the mesh was smoothed.
    """
    patch = seams.patch
    covers = find_covers(mesh, patch, np.flatnonzero(seams.count[seams.line] == 1), thickest)
    if not covers.size:
        return mesh
    # Only these patches and their neighbours take part.
    is_near = np.zeros(len(mesh.vertices), bool)
    is_near[mesh.triangles[np.isin(patch, patch[covers], kind="table")]] = True
    takes_part = np.isin(patch, patch[is_near[mesh.triangles].any(axis=1)], kind="table")
    covers = (np.cumsum(takes_part) - 1)[covers]
    lift = mesh.labels.lift.copy()
    vertices, lift[takes_part] = _move_facets(mesh[takes_part], covers, thickest)
    return Mesh(vertices, mesh.triangles, replace(mesh.labels, lift=lift))


def _move_facets(mesh: Mesh, covers: Pairs, thickest: float) -> tuple[Vectors, Vectors]:
    """The vertices [m] after `lay_flush`, and each triangle's `lift`."""
    facet = mesh.seams.facet
    planes = Planes.from_normals(mesh, facet)
    area = np.bincount(facet, mesh.area)
    order = np.argsort(np.argsort(area, kind="stable"))
    is_wide = _is_wide(mesh, thickest)
    pairs = facet[covers[:, is_wide[covers].all(axis=0)]]
    small, large = np.where(order[pairs[0]] < order[pairs[1]], pairs, pairs[::-1])
    best = pick_greatest(small, order[large])
    target = np.arange(len(area))
    target[small[best]] = large[best]
    target = follow_to_roots(target)

    group, vertex = list_members(mesh, np.flatnonzero(target[facet] != facet), facet)
    away = np.abs(planes[target[group]].measure_heights(mesh.vertices[vertex]))
    is_off = find_greatest(group, away - mesh.rounding[vertex], len(area)) > 0
    moves = is_off & (find_greatest(group, away, len(area)) <= thickest)
    if not moves.any():
        return mesh.vertices, mesh.labels.lift
    target = np.where(moves, target, np.arange(len(area)))

    goal = np.full(len(mesh.vertices), -1)  # The facet in whose plane each vertex is to lie.
    goal[vertex[moves[group]]] = target[group[moves[group]]]
    group, vertex = group[moves[group]], vertex[moves[group]]
    side_goal, side_vertex = _follow_narrow_sides(mesh, np.flatnonzero(~is_wide), goal)
    fits = np.abs(planes[side_goal].measure_heights(mesh.vertices[side_vertex])) <= thickest
    goal[side_vertex[fits]] = side_goal[fits]

    # The vertices stay on the planes of their other facets, as far as they can.
    held, held_vertex = list_members(mesh, np.flatnonzero(goal[mesh.triangles].max(1) >= 0), facet)
    is_held = (goal[held_vertex] >= 0) & ~moves[held]
    facets = np.concatenate([target[group], side_goal[fits], held[is_held]])
    vertex = np.concatenate([vertex, side_vertex[fits], held_vertex[is_held]])
    weight = np.where(np.arange(len(vertex)) < len(vertex) - is_held.sum(), _MOVED_WEIGHT, 1.0)
    vertices = settle(mesh.vertices, vertex, planes[facets], weight, 2 * thickest)
    new = planes[target]
    lift = new.normal * new.measure_heights(planes.middle)[:, None]
    return vertices, lift[facet]


def _follow_narrow_sides(mesh: Mesh, narrow: Numbers, goal: Numbers) -> tuple[Numbers, Numbers]:
    """A plate's `narrow` triangles go where its face goes: the `goal` of their other vertices."""
    patch, vertex = list_members(mesh, narrow, mesh.seams.patch)
    shared = find_greatest(patch, goal[vertex])[patch].astype(int)
    follows = (shared >= 0) & (goal[vertex] < 0)
    return shared[follows], vertex[follows]


def _is_wide(mesh: Mesh, width: float) -> Mask:
    """Whether each triangle's patch is wider than this [m]. A rod must not shrink to a line."""
    patch = mesh.seams.patch
    area = np.bincount(patch, mesh.area)
    low, high = compute_boxes(mesh.corners, patch, len(area))
    return area[patch] > width * norm(high[patch] - low[patch])


def rank_layers(mesh: Mesh) -> Float64[np.ndarray, " triangles"]:
    """A number for each triangle. Of those that overlap in one plane, the highest counts.

    Sheets come first, from the smallest: a marking lies on a road, and that on the ground. Then
    come the faces of bodies, from the largest: a cupboard makes no hole in the wall behind it.
    """
    seams = mesh.seams
    pairs = seams.pairs
    material = mesh.labels.material
    is_own = material[pairs[0]] == material[pairs[1]]
    facet = label_components(pairs[:, seams.is_flat & is_own], len(mesh))
    area = np.bincount(facet, mesh.area)
    sign = np.ones(len(area))
    sign[facet[pairs[:, is_own & ~seams.is_gentle & (pairs[0] != pairs[1])]]] = -1
    # Equal areas are told apart by what does not depend on the objects' order, from the most
    # telling.
    place = np.bincount(facet, mesh.area * (mesh.middle @ GENERIC_DIRECTION)) / area
    tie = 1e-3 * mesh.labels.lift.any(axis=1) + 1e-4 / (1 + material) + 1e-6 * np.sin(place)[facet]
    return (sign[facet] + tie) / area[facet]
