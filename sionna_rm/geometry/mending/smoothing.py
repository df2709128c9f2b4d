"""Taking the noise off a mesh. A clean mesh stays as it is, however fine its facets are.

Noise shows as tiny folds that go both ways. A noisy patch becomes the plane or the prism that it
stands for, or else as few flat facets as its noise allows.
"""

import numpy as np

from ...optics.geometry import dot, norm, outer, unit
from ..graphs import (
    average_by_label,
    find_greatest,
    label_components,
    sum_by_label,
)
from .face_clustering import grow_facets
from .mesh import Mask, Mesh, Numbers, Values, Vectors
from .planes import Planes, list_members, settle
from .resolution import Resolution

# Noise makes half of a patch's flat seams hollow, and a third of all seams are quads' diagonals.
# So a sixth is expected at least, and half of that is asked for.
_LEAST_HOLLOW_SHARE = 1 / 12
_FEWEST_HOLLOWS = 3  # With fewer, their size says nothing of the noise.
# In standard deviations σ of the noise. A triangle lies within 2σ of its true plane 99 times in
# 100.
_FACET_NOISE = 2
# Two vertices of one straight line differ by √2·σ along each axis, and this is over four times
# that.
_LINE_NOISE = 6
# A vertex slides by at most this share of its shortest side, so that no triangle turns over.
_FARTHEST_SLIDE = 1 / 3
_RIB_WEIGHT = 1e4  # The rest of a facet then pulls it off its ribs by under 1e-4 of its sag.


def smooth(mesh: Mesh, resolution: Resolution) -> Mesh:
    """Move the vertices of noisy patches, by about as much as their noise."""
    seams = mesh.seams
    is_bent = np.zeros(seams.patch.max() + 1, bool)
    is_bent[seams.patch[seams.pairs[0, seams.fold != 0]]] = True
    if not is_bent.any():
        return mesh
    is_plane = _find_planes(mesh, is_bent, resolution.point)
    noise = _estimate_noise(mesh, resolution) * ~is_plane
    if not (is_plane.any() or noise.any()):
        return mesh

    facet = seams.facet
    planar = np.flatnonzero(is_plane[seams.patch])
    facet = facet.copy()
    facet[planar] = len(mesh) + seams.patch[planar]
    vertices, is_on_prism = _straighten_prisms(mesh, noise)
    straight = mesh.move_to(vertices)
    if len(noisy := np.flatnonzero(noise[seams.patch])):
        facet[noisy] = (
            facet.max() + 1 + grow_facets(straight[noisy], _FACET_NOISE * noise[seams.patch[noisy]])
        )
    is_changed = (is_plane | (noise > 0))[seams.patch]
    # A prism's facets keep their ribs, which lie on the true surface, and flatten what is between.
    ribs = seams.ends[:, seams.is_gentle & np.not_equal(*facet[seams.pairs])]
    weight = np.ones(len(mesh.vertices))
    weight[ribs[:, is_on_prism[ribs].all(axis=0)]] = _RIB_WEIGHT
    return _flatten(straight, facet, is_changed, weight, resolution.layer)


def _find_planes(mesh: Mesh, is_tried: Mask, roughness: float) -> Mask:
    """Whether each patch that `is_tried` is a plane, up to this root mean square [m]."""
    patch = mesh.seams.patch
    rows = np.flatnonzero(is_tried[patch])
    tried, vertex = list_members(mesh, rows, patch)
    patches, group = np.unique(tried, return_inverse=True)
    points = mesh.vertices[vertex]
    heights = Planes.from_points(points, group, np.ones(len(group)))[group].measure_heights(points)
    is_plane = np.zeros(len(is_tried), bool)
    is_plane[patches] = np.bincount(group, heights**2) <= roughness**2 * np.bincount(group)
    return is_plane


def _estimate_noise(mesh: Mesh, resolution: Resolution) -> Values:
    """Each patch's σ [m], from its hollows: a flat seam folds by about σ. It is 0 if clean."""
    seams = mesh.seams
    count = seams.patch.max() + 1
    patch = seams.patch[seams.pairs[0]]
    is_hollow = (seams.fold < 0) & (seams.fold > -resolution.layer)
    hollows = np.bincount(patch[is_hollow], minlength=count)
    squares = np.bincount(patch[is_hollow], seams.fold[is_hollow] ** 2, count)
    noise = np.sqrt(squares / np.maximum(hollows, 1))
    needed = _LEAST_HOLLOW_SHARE * np.bincount(patch[seams.is_gentle], minlength=count)
    is_noisy = (hollows >= np.maximum(needed, _FEWEST_HOLLOWS)) & (noise <= resolution.crack)
    return noise * is_noisy


def _straighten_prisms(mesh: Mesh, noise: Values) -> tuple[Vectors, Mask]:
    """The vertices [m], with each noisy prism's on lines along its axis; and which those are."""
    patch = mesh.seams.patch
    rows = np.flatnonzero(noise[patch])
    vertices = mesh.vertices.copy()
    is_moved = np.zeros(len(vertices), bool)
    if not len(rows):
        return vertices, is_moved
    patches, own = np.unique(patch[rows], return_inverse=True)
    reach = _LINE_NOISE * noise[patches]
    # The axis is across all normals.
    axis = np.linalg.eigh(sum_by_label(own, outer(mesh.across[rows], mesh.normal[rows])))[1][..., 0]
    corners = mesh.corners[rows]
    spans = corners[:, [1, 2, 0]] - corners
    along = dot(spans, axis[own, None])
    off_axis = norm(spans - along[..., None] * axis[own, None])
    # Each triangle of a prism has one side along it.
    k = (off_axis / norm(spans)).argmin(axis=1)
    axial = np.arange(len(rows)), k
    axis = unit(sum_by_label(own, spans[axial] * np.sign(along[axial])[:, None]))

    keys = own[:, None] * len(vertices) + mesh.triangles[rows]
    members, corner = np.unique(keys, return_inverse=True)
    corner = corner.reshape(-1, 3)
    prism, vertex = np.divmod(members, len(vertices))
    line = label_components(np.stack([corner[axial], corner[axial[0], (k + 1) % 3]]), len(members))
    offset = vertices[vertex] - average_by_label(line, vertices[vertex], np.ones(len(line)))[line]
    offset -= axis[prism] * dot(offset, axis[prism])[:, None]
    is_prism = (find_greatest(prism, norm(offset)) <= reach)[prism]
    vertices[vertex[is_prism]] -= offset[is_prism]
    is_moved[vertex[is_prism]] = True
    return vertices, is_moved


def _flatten(mesh: Mesh, facet: Numbers, is_changed: Mask, weight: Values, farthest: float) -> Mesh:
    """Put the vertices of the triangles that are to change on the planes of all their facets.

    Each vertex has a `weight` in the fit of those planes, and slides by at most `farthest` [m].
    """
    is_free = np.zeros(len(mesh.vertices), bool)
    is_free[mesh.triangles[is_changed]] = True
    is_near = np.zeros(facet.max() + 1, bool)
    is_near[facet[is_free[mesh.triangles].any(axis=1)]] = True
    # One triangle is flat wherever its vertices go.
    is_near &= np.bincount(facet) > 1
    if not is_near.any():
        return mesh
    group, vertex = list_members(mesh, np.flatnonzero(is_near[facet]), facet)
    group = np.unique(group, return_inverse=True)[1]
    planes = Planes.from_points(mesh.vertices[vertex], group, weight[vertex])
    group, vertex = group[is_free[vertex]], vertex[is_free[vertex]]
    start, end = mesh.side_ends[:, is_free[mesh.side_ends].any(axis=0)]
    lengths = norm(mesh.vertices[start] - mesh.vertices[end])
    shortest = -find_greatest(np.append(start, end), -np.tile(lengths, 2), len(mesh.vertices))
    slide = np.minimum(_FARTHEST_SLIDE * shortest, farthest)
    vertices = settle(mesh.vertices, vertex, planes[group], np.ones(len(vertex)), slide)
    return mesh.move_to(vertices)
