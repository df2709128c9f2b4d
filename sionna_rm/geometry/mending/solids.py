"""Uniting solids of one material that overlap or touch, which drops the faces buried in them."""

from dataclasses import replace

import numpy as np
from manifold3d import Manifold, ManifoldError, Mesh64, OpType
from scipy.spatial import KDTree

from ...optics.geometry import dot
from ..graphs import average_by_label, find_greatest, label_components
from ..mirrors import compute_boxes
from .mesh import Labels, Mesh, Numbers
from .planes import Planes, settle
from .proximity import find_near_boxes, join_pairs

# A closed mesh may be a solid or a room, and what stands in a room is not buried. It counts as
# solid if 4 × volume / area is below this [m]: a wall of 0.5 m, a column of 1 m, or a cube of 1.5
# m. A room of 2 × 2 × 2.4 m has 1.4.
THICKEST_SOLID = 1.0
# Solids grow by so many times their rounding, so that those which were drawn to touch do overlap.
_GROWTH = 2
# A grown vertex moves by up to 4 growths, and the root of a ball's area by 3.5 times its radius.
_COPY_GROWTHS = 16


def unite_solids(mesh: Mesh) -> Mesh:
    """Replace each group of such solids by its union. The new triangles share no old vertices."""
    faces, cell = _find_solids(mesh)
    if not len(faces):
        return mesh
    low, high = compute_boxes(mesh.corners[faces // 2], cell, cell.max() + 1)
    material = find_greatest(cell, mesh.labels.material[faces // 2])
    middle = (low + high) / 2
    reach = (high - low) / 2 + _GROWTH * mesh.rounding.max()
    pairs = join_pairs(find_near_boxes(middle, middle, reach, low, high))
    group = label_components(pairs[:, material[pairs[0]] == material[pairs[1]]], len(low))
    is_shared = (np.bincount(group) > 1)[group[cell]]
    if not is_shared.any():
        return mesh

    order = np.lexsort((cell[is_shared], group[cell[is_shared]]))
    faces, cell = faces[is_shared][order], cell[is_shared][order]
    starts = np.flatnonzero(np.diff(group[cell])) + 1
    is_kept = np.ones(len(mesh), bool)
    unions = []
    for own_faces, own_cells in zip(np.split(faces, starts), np.split(cell, starts), strict=True):
        if united := _unite(mesh, own_faces, own_cells):
            union, used = united
            is_kept[used] = False
            unions.append(union)
    if not unions:
        return mesh
    meshes = [mesh[is_kept], *unions]
    firsts = np.cumsum([0, *(len(each.vertices) for each in meshes)])
    return Mesh(
        np.vstack([each.vertices for each in meshes]),
        np.vstack([each.triangles + first for each, first in zip(meshes, firsts, strict=False)]),
        Labels.concatenate([each.labels for each in meshes]),
    )


def _find_solids(mesh: Mesh) -> tuple[Numbers, Numbers]:
    """The fronts and backs that face the inside of a solid, and that solid's number."""
    cell = label_components(mesh.seams.gaps, 2 * len(mesh))
    # A triangle that has one space on both sides is a loose sheet.
    faces = np.flatnonzero(np.repeat(cell[::2] != cell[1::2], 2))
    triangle = faces // 2
    own = cell[faces]
    area = mesh.area[triangle]
    # Gauss's theorem. The space outside of a closed mesh has a negative volume.
    local = mesh.middle[triangle] - average_by_label(own, mesh.middle[triangle], area)[own]
    volume = np.bincount(own, (2 * (faces % 2) - 1) * dot(local, mesh.across[triangle])) / 6
    is_solid = (volume > 0) & (4 * volume < THICKEST_SOLID * np.bincount(own, area))
    material = mesh.labels.material[triangle]
    is_solid &= find_greatest(own, material) == -find_greatest(own, -material)
    faces = faces[is_solid[own]]
    return faces, np.unique(cell[faces], return_inverse=True)[1]


def _unite(mesh: Mesh, faces: Numbers, cell: Numbers) -> tuple[Mesh, Numbers] | None:
    """The union of some solids and the triangles that it replaces; None if nothing is buried."""
    rows = faces // 2
    is_back = faces[:, None] % 2 == 1
    outwards = np.where(is_back, mesh.normal[rows], -mesh.normal[rows])
    triangles = np.where(is_back, mesh.triangles[rows], mesh.triangles[rows, ::-1])
    used, triangles = np.unique(cell[:, None] * len(mesh.vertices) + triangles, return_inverse=True)
    triangles = triangles.reshape(-1, 3)
    vertex = used % len(mesh.vertices)
    growth = _GROWTH * mesh.rounding[vertex].max()
    grown = Planes(outwards, mesh.corners[rows, 0] + growth * outwards)[
        np.arange(3 * len(rows)) // 3
    ]
    weights = np.ones(len(grown))
    points = settle(mesh.vertices[vertex], triangles.ravel(), grown, weights, 4 * growth)

    solids = []
    is_used = np.ones(len(rows), bool)
    for own in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(cell)) + 1):
        first, last = triangles[own].min(), triangles[own].max()
        indices = (triangles[own] - first).astype(np.uint64)
        given = Mesh64(points[first : last + 1], indices, face_id=rows[own].astype(np.uint64))
        try:
            solids.append(Manifold(given))
        except ManifoldError:
            is_used[own] = False  # It touches itself along a line, and stays as it is.
    union = Manifold.batch_boolean(_drop_copies(solids, _COPY_GROWTHS * growth), OpType.Add)
    buried = sum(solid.surface_area() for solid in solids) - union.surface_area()
    if buried <= growth * np.sqrt(union.surface_area()):
        return None
    found = union.to_mesh64()
    labels = mesh.labels[np.asarray(found.face_id).astype(int)]
    labels = replace(labels, is_skin=np.ones(len(labels), bool))
    united = Mesh(np.array(found.vert_properties), np.asarray(found.tri_verts).astype(int), labels)
    return united, rows[is_used]


def _drop_copies(solids: list[Manifold], reach: float) -> list[Manifold]:
    """The coarsest of those with one box and one area, to within `reach` [m].

    Uniting them would cut their faces into slivers, where rounding lets them cross.
    """
    solids = sorted(solids, key=Manifold.num_tri)
    keys = np.reshape([[*x.bounding_box(), np.sqrt(x.surface_area())] for x in solids], (-1, 7))
    _, copies = KDTree(keys).query_pairs(reach, output_type="ndarray").T
    return [solids[k] for k in np.setdiff1d(np.arange(len(solids)), copies)]
