"""Fitting planes to triangles, and putting vertices on planes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...optics.batch import Batch
from ...optics.geometry import apply, dot, outer, unit
from ..graphs import average_by_label, list_distinct, sum_by_label
from .mesh import Mesh, Numbers, Values, Vectors

# Planes that differ by less than about 1e-4 rad, the root of this, do not fix a line.
_LEAST_EIGENVALUE = 1e-8


@dataclass(frozen=True, eq=False)
class Planes(Batch):
    """Each has a unit `normal`, and goes through its `middle` [m]."""

    normal: Vectors
    middle: Vectors

    @classmethod
    def from_normals(cls, mesh: Mesh, group: Numbers) -> Self:
        """The mean planes of groups of triangles, each within one patch."""
        normal = sum_by_label(group, mesh.seams.upwards * mesh.area[:, None])
        return cls(unit(normal), average_by_label(group, mesh.middle, mesh.area))

    @classmethod
    def from_points(cls, points: Vectors, group: Numbers, weight: Values) -> Self:
        """The planes of least squares through groups of `points` [m]."""
        middle = average_by_label(group, points, weight)
        local = points - middle[group]
        spread = sum_by_label(group, outer(local * weight[:, None], local))
        return cls(np.linalg.eigh(spread)[1][..., 0], middle)

    def measure_heights(self, points: Vectors) -> Values:
        """Of each row's point over its plane [m]."""
        return dot(points - self.middle, self.normal)


def list_members(mesh: Mesh, rows: Numbers, group: Numbers) -> tuple[Numbers, Numbers]:
    """Each distinct pair of a group and a vertex, among the triangles `rows`."""
    pairs = list_distinct(group[rows, None] * len(mesh.vertices) + mesh.triangles[rows])
    return np.divmod(pairs, len(mesh.vertices))


def settle(
    points: Vectors, vertex: Numbers, planes: Planes, weight: Values, farthest: Values | float
) -> Vectors:
    """The `points` [m], with each moved by the least that puts it on its planes.

    Row k says that the point `vertex[k]` belongs on `planes[k]`. This minimises Garland and
    Heckbert's quadric Σ weight·height². Nearly parallel planes meet far away, so a move along an
    axis of the quadric is left out if it is longer than the point's `farthest` [m].
    """
    moved, row = np.unique(vertex, return_inverse=True)
    weighted = planes.normal * weight[:, None]
    values, axes = np.linalg.eigh(sum_by_label(row, outer(weighted, planes.normal)))
    pull = sum_by_label(row, -weighted * planes.measure_heights(points[vertex])[:, None])
    is_fixed = values > _LEAST_EIGENVALUE * values[:, 2:]
    steps = apply(axes.mT, pull) / np.where(is_fixed, values, np.inf)
    steps[np.abs(steps) > np.broadcast_to(farthest, len(points))[moved, None]] = 0
    points = points.copy()
    points[moved] += apply(axes, steps)
    return points
