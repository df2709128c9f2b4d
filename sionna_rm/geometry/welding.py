"""The edges that a scene's faces really form, however its meshes are cut up.

Sionna joins two triangles only if they share their vertices' indices. A box whose faces were
exported one by one then has two rims along each edge, and both would make up for the same shadow.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Float64, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..optics.batch import group_rows
from ..optics.geometry import dot, look_frame, norm, unit
from .edges import Edges, Wedges
from .mirrors import Corners, Mirrors, number_points

Sides = Int[np.ndarray, " n"]  # Side k of triangle t has the number 3t + k.

# These tolerances are heuristics: above what float32 does to a mesh, and below a modelled shape.
# Faces within this angle [rad] of each other are copies of one face.
_SAME_FACE = 1e-4
# A face that leaves its neighbour's plane by less than this [m] continues that plane.
_FLAT = 2e-5
# From this bend on, a seam is flat only if rounding can account for it.
_LEAST_BEND = 3e-3  # rad
_SLIVER_ROUNDING = 3e-7  # Of a float32 coordinate, with a margin.
# Two edges continue each other if their faces' directions agree to about this [rad].
_SAME_DIRECTION = 1e-3


@dataclass(frozen=True, eq=False)
class Seams:
    """For each line at which triangles end, the widest gap between them.

    Attributes:
        first, second: The sides of the two faces that bound the gap; the same if there is one face.
        gap: Its angle [rad]. Above π, the faces form a wedge with that exterior angle.
        faces: How many triangles end at the line.
        width: The lesser height [m] of the two triangles over the line.
    """

    first: Sides
    second: Sides
    gap: Float64[np.ndarray, " n"]
    faces: Int[np.ndarray, " n"]
    width: Float64[np.ndarray, " n"]

    @classmethod
    def from_corners(cls, corners: Corners) -> Self:
        """Sort the triangles around each line by their azimuth, and compare the neighbours."""
        start, end, apex = (np.roll(corners, -k, axis=1).reshape(-1, 3) for k in range(3))
        points = number_points(np.stack([start, end], axis=1))
        # All sides on a line get one frame. Adding zero turns −0 into +0, which has another.
        direction = unit(end - start) * np.sign(np.diff(points)) + 0
        _, y, z = np.einsum("nij,nj->in", look_frame(direction), apex - start)
        azimuth = np.arctan2(z, y)
        width = np.hypot(y, z)

        sides = np.flatnonzero(direction.any(axis=1) & (width > 1e-9))
        _, line = group_rows(np.sort(points[sides], axis=1))
        order = np.lexsort((azimuth[sides], line))
        sides = sides[order]
        line = line[order]
        faces = np.bincount(line)
        starts = np.cumsum(faces) - faces
        is_last = np.arange(len(sides)) == (starts + faces - 1)[line]
        following = np.where(is_last, sides[starts[line]], np.roll(sides, -1))
        gap = azimuth[following] - azimuth[sides] + 2 * np.pi * is_last

        widest = np.lexsort((-gap, line))[starts]
        first = sides[widest]
        second = np.where(gap[widest] > 2 * np.pi - _SAME_FACE, first, following[widest])
        return cls(first, second, gap[widest], faces, np.minimum(width[first], width[second]))


def weld_edges(
    corners: Corners, seams: Seams, mirrors: Mirrors, owners: Int[np.ndarray, " triangles"]
) -> Edges:
    """One edge for each seam that is a rim or a wedge. `owners` holds each triangle's shape.

    Where two shapes meet in one plane, both keep their rims, since their materials may differ.
    """
    first = seams.first
    second = seams.second
    is_rim = first == second
    bend = seams.gap - np.pi
    # Rounding bends a sliver by any angle, but the facets of a small, fine sphere are no slivers.
    rounding = _SLIVER_ROUNDING * np.abs(corners[first // 3]).max(axis=(1, 2))
    is_flat = bend * seams.width < np.where(bend < _LEAST_BEND, _FLAT, np.minimum(rounding, _FLAT))
    is_flat |= mirrors.mirror[first // 3] == mirrors.mirror[second // 3]
    is_wedge = ~is_rim & ~is_flat
    is_joint = is_flat & (seams.faces == 2) & (owners[first // 3] != owners[second // 3])

    opposite = np.arange(3 * len(corners))
    opposite[first[is_wedge]] = second[is_wedge]
    opposite[second[is_wedge]] = first[is_wedge]
    is_edge = is_rim | is_wedge | is_joint
    is_used = np.zeros(len(opposite), bool)
    is_used[first[is_edge]] = is_used[second[is_edge]] = True
    return Edges.from_corners(corners, opposite, is_used, on_the_plane=1e-11)


def find_corners(edges: Edges, owners: Int[np.ndarray, " triangles"]) -> Bool[np.ndarray, "n 2"]:
    """Whether each wedge's start and end are corners, where no equal wedge continues it."""
    wedges: Wedges = edges.wedges
    into_faces = np.cross(wedges.first_normal - wedges.second_normal, wedges.direction)
    sections = np.hstack([wedges.first_normal + wedges.second_normal, into_faces])
    # The shift keeps round values away from the steps of `floor`.
    shapes = np.floor(sections / _SAME_DIRECTION + 0.37).astype(np.int64)
    materials = np.sort(owners[np.column_stack([edges.side, edges.other_side]) // 3], axis=1)
    kinds = np.repeat(np.hstack([shapes, materials]), 2, axis=0)
    points = number_points(wedges.ends).ravel()
    _, joint = group_rows(np.column_stack([points, kinds]))
    # Where an edge goes on, the directions that lead away from the point cancel.
    leaving = np.stack([wedges.direction, -wedges.direction], axis=1).reshape(-1, 3)
    return (norm(sum_by_label(joint, leaving)[joint]) > _SAME_DIRECTION).reshape(-1, 2)


def label_components(pairs: Int[np.ndarray, "2 links"], count: int) -> Int[np.ndarray, " items"]:
    """Number the groups into which `pairs` join so many items."""
    graph = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def sum_by_label(
    labels: Int[np.ndarray, " items"], values: Float64[np.ndarray, "items ..."]
) -> Float64[np.ndarray, "labels ..."]:
    total = np.zeros((labels.max(initial=-1) + 1, *values.shape[1:]))
    np.add.at(total, labels, values)
    return total


def measure_bends(wedges: Wedges) -> Float64[np.ndarray, " wedges"]:
    """The angle [rad] between each wedge's two normals: 0 if it is flat, and π at a rim."""
    return np.arccos(np.clip(dot(wedges.first_normal, wedges.second_normal), -1, 1))
