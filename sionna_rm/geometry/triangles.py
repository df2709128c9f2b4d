"""A scene's triangles on the device, and where a line meets one."""

from functools import cached_property
from itertools import pairwise

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Bool, Int

from ..kernels.backend import allocate, take, upload_table
from .assembly import Assembly
from .segments import Capsule, Vector, find_closest_points
from .triangle_tree import TriangleTree

_PACKET = 12  # A triangle's nine coordinates, padded so that three reads fetch them all.


class Triangles:
    """Tables by triangle. Each is built when it is first needed.

    A face is all triangles of one shape in one plane, and a rim is a side at which a face ends.
    """

    def __init__(self, assembly: Assembly, owners: Int[np.ndarray, " triangles"]) -> None:
        """`owners` holds each triangle's shape."""
        self._assembly = assembly
        self._mirrors = assembly.mirrors
        self._owners = owners
        self.tree = TriangleTree(assembly)
        corners = allocate(mi.Float, len(self._owners), _PACKET)
        parts = [part.corners.reshape(-1, 9) for part in self._assembly.parts]
        np.concatenate(parts, out=corners[:, :9])
        self._corners = mi.Float(corners.ravel())

    @cached_property
    def face(self) -> mi.UInt64:
        """A hash of each triangle's face."""
        return upload_table(mi.UInt64, self._mirrors.plane + self._owners)

    @cached_property
    def rims(self) -> mi.UInt32:
        """For each triangle, a bit for each side that is a rim."""
        return upload_table(mi.UInt32, np.concatenate([part.rims for part in self._assembly.parts]))

    @cached_property
    def mixed(self) -> Bool[np.ndarray, " triangles"]:
        """Whether the mirror that a triangle names belongs to several shapes."""
        mirror = self._mirrors.mirror
        mixed = np.zeros(len(mirror), bool)
        mixed[mirror[self._owners != self._owners[mirror]]] = True
        return mixed

    @cached_property
    def is_mixed(self) -> mi.Bool:
        """`mixed`, on the device."""
        return upload_table(mi.Bool, self.mixed)

    @cached_property
    def has_uneven_mirrors(self) -> bool:
        return bool(self._mirrors.roughness.any())

    def look_up_corners(self, triangle: mi.UInt32) -> list[Vector]:
        """Each triangle's three corners [m], in float64."""
        values = dr.gather(mi.ArrayXf, self._corners, triangle, shape=(_PACKET, dr.width(triangle)))
        return [Vector(values[k], values[k + 1], values[k + 2]) for k in (0, 3, 6)]

    def find_rims_within(self, triangle: mi.UInt32, tube: Capsule) -> list[mi.Bool]:
        """For each side of `triangle`, whether it is a rim that reaches into `tube`."""
        corners = self.look_up_corners(triangle)
        rims = take(self.rims, triangle)
        return [
            (rims & (1 << k) != 0)
            & (find_closest_points(tube.start, tube.end, *side)[1] <= tube.radius)
            for k, side in enumerate(pairwise([*corners, corners[0]]))
        ]

    def intersect(
        self, triangle: mi.UInt32, start: Vector, end: Vector, margin: float
    ) -> mi.Float64:
        """The share of the way from `start` to `end` at which its line meets `triangle`, or NaN.

        With the corners a, b and c taken from `start`, the normal n and the span d, that is
        a·n / d·n. The line may pass `margin` [m] outside the triangle.
        """
        a, b, c = (corner - start for corner in self.look_up_corners(triangle))
        span = end - start
        # Plücker's test: the line passes all three sides on the same hand.
        on_left = on_right = mi.Bool(True)
        for p, q in pairwise([a, b, c, a]):
            volume = dr.dot(span, dr.cross(p, q - p))
            grazes = dr.square(volume) <= margin**2 * dr.squared_norm(dr.cross(span, q - p))
            on_left = on_left & ((volume > 0) | grazes)
            on_right = on_right & ((volume < 0) | grazes)
        normal = dr.cross(b - a, c - a)
        return dr.select(on_left | on_right, dr.dot(a, normal) / dr.dot(span, normal), dr.nan)
