"""A scene's triangles on the device, for questions that are answered in float64 without rays."""

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import drjit as dr
import mitsuba as mi
import numpy as np

from ..channel.backend import normalise, take, upload_table
from ..channel.images import Geometry, Surface, Unfolded
from ..optics.steps import Step
from ..scene.meshes import Meshes
from ..scene.mirrors import rims
from .finding.trees import Tree, order_spatially
from .geometry import Vector

# A mirror that is rougher than this [m] may have one layer in front of another.
_LAYERED = 1e-4
_cache: WeakKeyDictionary[Meshes, "Triangles"] = WeakKeyDictionary()


class Triangles:
    """Each table is built when it is first needed."""

    def __init__(self, meshes: Meshes) -> None:
        # Not the meshes themselves, which would then never leave the cache.
        self._corners = meshes.exact_corners.astype(np.float32)
        self._mirrors = meshes.mirrors
        self._owners = meshes.owners

    @classmethod
    def of(cls, meshes: Meshes) -> "Triangles":
        if meshes not in _cache:
            _cache[meshes] = cls(meshes)
        return _cache[meshes]

    @cached_property
    def order(self) -> np.ndarray:
        """The triangle of each of the boxes of `tree`."""
        return order_spatially(self._corners.mean(axis=1, dtype=float))

    @cached_property
    def tree(self) -> Tree:
        corners = self._corners[self.order]
        return Tree.of(corners.min(axis=1), corners.max(axis=1))

    @cached_property
    def face(self) -> Any:
        """Equal for the triangles of one shape in one plane."""
        return upload_table(mi.UInt64, self._faces)

    @cached_property
    def rims(self) -> Any:
        """A bit for each side at which a triangle's face ends."""
        return upload_table(
            mi.UInt32, rims(self._corners.astype(float), self._faces, self._mirrors.normal)
        )

    @cached_property
    def mixed(self) -> np.ndarray:
        """Whether the mirror that a triangle names belongs to several shapes."""
        mirror = self._mirrors.mirror
        mixed = np.zeros(len(mirror), bool)
        mixed[mirror[self._owners != self._owners[mirror]]] = True
        return mixed

    def corners(self, triangle: Any) -> list[Any]:
        """Three points [m] in float64."""
        return [Vector(corner) for corner in take(self._corner_tables, triangle)]

    def intersect(self, triangle: Any, start: Any, end: Any, margin: float) -> Any:
        """The share of the way from `start` to `end` at which its line meets `triangle`, or NaN.

        The triangle counts as `margin` [m] wider.
        """
        a, b, c = (corner - start for corner in self.corners(triangle))
        way = end - start
        # Plücker's test: the line passes all three sides on the same hand.
        gaps = [
            dr.dot(way, dr.cross(p, q - p)) / (dr.norm(way) * dr.norm(q - p))
            for p, q in ((a, b), (b, c), (c, a))
        ]
        inside = dr.all([gap >= -margin for gap in gaps]) | dr.all([gap <= margin for gap in gaps])
        normal = dr.cross(b - a, c - a)
        return dr.select(inside, dr.dot(a, normal) / dr.dot(way, normal), dr.nan)

    def locate(
        self, geometry: Geometry, path: Unfolded, active: Any = True, keep_shapes: bool = False
    ) -> list[Any]:
        """The codes of `path`, each with that triangle of its mirror which the path really meets.

        With `keep_shapes`, the triangle stays one of the same shape.
        """
        codes = []
        for k, step in enumerate(path.steps):
            flat = step.is_reflection | step.is_refraction
            ends = path.starts[k], path.ends[k + 1]
            triangle = self._search_mirror(geometry, step, *ends, flat & active, keep_shapes)
            codes.append(dr.select(flat, Step(step.kind, triangle).code, step.code))
        return codes

    def _search_mirror(
        self, geometry: Geometry, step: Surface, start: Any, end: Any, active: Any, keep_shape: bool
    ) -> Any:
        """The foremost triangle that holds the vertex between two points, or else the nearest."""
        members, firsts, lasts = self._members
        owner = take(geometry.owner, step.triangle)
        is_layered = take(geometry.roughness, take(geometry.mirror, step.triangle)) > _LAYERED
        is_layered &= step.is_reflection

        def misfit(triangle: Any) -> Any:
            """The vertex's distance [m] outside; within, negative and least for the foremost."""
            own = geometry.look_up_plane(Step(step.kind, triangle))
            image = own.mirror_point(end)
            above = own.height(start)
            vertex = dr.lerp(start, image, above / (above - own.height(image)))
            outside = self._distance_outside(triangle, vertex)
            return dr.select(outside <= 0, -1 / (1 + dr.abs(above)), outside)

        def try_next(at: Any, best: Any, least: Any) -> tuple[Any, Any, Any]:
            other = take(members, at)
            found = misfit(other)
            better = found < least - 1e-12
            if keep_shape:
                better &= take(geometry.owner, other) == owner
            return at + 1, dr.select(better, other, best), dr.select(better, found, least)

        last = take(lasts, step.triangle)
        with dr.scoped_set_flag(dr.JitFlag.OptimizeLoops, False):
            return dr.while_loop(
                (take(firsts, step.triangle), mi.UInt32(step.triangle), misfit(step.triangle)),
                lambda at, _, least: active & (at < last) & ((least > 0) | is_layered),
                try_next,
                mode="symbolic",
            )[1]

    def _distance_outside(self, triangle: Any, point: Any) -> Any:
        """How far [m] a point of a triangle's plane lies beyond its sides; negative within."""
        a, b, c = self.corners(triangle)
        normal = normalise(dr.cross(b - a, c - a))
        gaps = [
            dr.dot(dr.cross(point - p, normalise(q - p)), normal)
            for p, q in ((a, b), (b, c), (c, a))
        ]
        return dr.maximum(dr.maximum(gaps[0], gaps[1]), gaps[2])

    @cached_property
    def _faces(self) -> np.ndarray:
        return self._mirrors.plane * (self._owners.max() + 1) + self._owners

    @cached_property
    def _corner_tables(self) -> list[Any]:
        return [upload_table(mi.Array3f, corner) for corner in self._corners.swapaxes(0, 1)]

    @cached_property
    def _members(self) -> list[Any]:
        """All triangles by mirror, and for each triangle where its mirror begins and ends there."""
        mirror = self._mirrors.mirror
        members = np.argsort(mirror, kind="stable")
        bounds = [np.searchsorted(mirror[members], mirror, side) for side in ("left", "right")]
        return [upload_table(mi.UInt32, column) for column in (members, *bounds)]
