"""A scene's triangles on the host, numbered the same way every time the scene is loaded."""

from functools import cached_property
from hashlib import blake2b
from typing import Any
from weakref import WeakKeyDictionary

import drjit as dr
import mitsuba as mi
import numpy as np

from ..channel.backend import look_up, upload_indices
from ..optics.geometry import norm, unit
from .edges import Edges
from .mirrors import Mirrors

NO_TRIANGLE = -1
_NO_SHAPE = 0xFFFFFFFF
_cache: WeakKeyDictionary[Any, "Meshes"] = WeakKeyDictionary()


class Meshes:
    """Meshes are ordered by content, because Sionna's names and ids vary from load to load."""

    def __init__(self, shapes: list[Any]) -> None:
        # Holding the buffers keeps Dr.Jit from reusing their indices, which `_state` compares.
        self._held = [(type(b)(b)) for shape in shapes for b in _buffers(shape)]
        arrays = [[b.numpy().reshape(-1, 3) for b in _buffers(shape)] for shape in shapes]
        self._state = _state(shapes)
        digests = [blake2b(v.tobytes() + f.tobytes(), digest_size=16).digest() for v, f in arrays]
        order = sorted(range(len(shapes)), key=digests.__getitem__)
        self.shapes = [shapes[index] for index in order]
        self.digest = blake2b(b"".join(sorted(digests)), digest_size=16).hexdigest()
        corners = [arrays[index][0][arrays[index][1]] for index in order]
        self._corners = np.concatenate([np.zeros((0, 3, 3), np.float32), *corners])
        self._first = np.cumsum([0, *map(len, corners)])
        self._pointers = np.array(
            [dr.reinterpret_array(mi.UInt32, mi.ShapePtr(shape))[0] for shape in self.shapes],
            np.uint32,
        )
        self._first_by_pointer = np.zeros(self._pointers.max(initial=0) + 1, np.int64)
        self._first_by_pointer[self._pointers] = self._first[:-1]

    @classmethod
    def of(cls, scene: Any) -> "Meshes":
        """The meshes of a Sionna scene, read again only if its geometry has changed."""
        shapes = scene.mi_scene.shapes()
        known = _cache.get(scene)
        if known is None or known._state != _state(shapes):
            known = _cache[scene] = cls(shapes)
        return known

    @property
    def all_corners(self) -> np.ndarray:
        """[m], float32 [triangles, 3, 3]."""
        return self._corners

    @cached_property
    def mirrors(self) -> Mirrors:
        return Mirrors.of(self.exact_corners)

    @cached_property
    def edges(self) -> Edges:
        opposite = np.arange(3 * len(self.exact_corners))
        for shape, first, end in zip(
            self.shapes, 3 * self._first, 3 * self._first[1:], strict=False
        ):
            found = (
                shape.opposite_dedge(upload_indices(np.arange(end - first)))
                .numpy()
                .astype(np.int64)
            )
            np.copyto(opposite[first:end], first + found, where=found != _NO_SHAPE)
        return Edges.of(self.exact_corners, opposite)

    @property
    def exact_corners(self) -> np.ndarray:
        """`all_corners` in float64. An empty scene has one of no area, to fill the tables."""
        return self._corners.astype(float) if len(self._corners) else np.zeros((1, 3, 3))

    @cached_property
    def owners(self) -> np.ndarray:
        """Each triangle's place in `shapes`."""
        return np.repeat(
            np.arange(len(self.shapes) or 1), np.diff(self._first) if self.shapes else 1
        )

    @cached_property
    def sphere(self) -> tuple[np.ndarray, float]:
        """The centre and the radius [m] of a sphere around everything."""
        points = self.exact_corners.reshape(-1, 3)
        low, high = points.min(axis=0), points.max(axis=0)
        return (low + high) / 2, float(norm(high - low)) / 2

    @property
    def rounding(self) -> float:
        """How far [m] float32 can put a ray that starts in free space from its true line."""
        centre, radius = self.sphere
        return 2 * float(np.finfo(np.float32).eps) * (float(np.abs(centre).max()) + radius + 1)

    def read_gradients(self) -> mi.Point3f | None:
        """For each corner of each triangle, zero with its gradient; None if no mesh has one."""
        moves = dr.zeros(mi.Point3f, 3 * len(self._corners))
        for shape, first in zip(self.shapes, self._first.tolist(), strict=False):
            positions, faces = _buffers(shape)
            if dr.grad_enabled(positions):
                move = dr.gather(mi.Point3f, positions - dr.detach(positions), faces)
                dr.scatter(moves, move, dr.arange(mi.UInt32, len(faces)) + 3 * first)
        return moves if dr.grad_enabled(moves) else None

    def hit(self, intersection: Any) -> Any:
        """The triangle of a Mitsuba intersection, on the device; 0 for a miss."""
        return self.number(intersection.shape, intersection.prim_index, intersection.is_valid())

    def number(self, shape: Any, primitive: Any, active: Any) -> Any:
        """The triangle that is a shape's `primitive`, on the device; 0 where not `active`."""
        pointer = dr.select(active, dr.reinterpret_array(mi.UInt32, shape), 0)
        return dr.select(active, look_up(self._first_by_pointer, pointer) + primitive, 0)

    def located(self, triangle: Any) -> tuple[Any, Any]:
        """The inverse of `number`: the shape and its primitive."""
        owner = look_up(self.owners, triangle)
        shape = dr.reinterpret_array(mi.ShapePtr, look_up(self._pointers, owner))
        return shape, triangle - look_up(self._first, owner)

    def sides(self, triangles: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The edges, named as in `Edges`, of `triangles` [n] whose middles are at `points`."""
        corners = self._corners[triangles]
        middles = (corners + np.roll(corners, -1, axis=1)) / 2
        sides = 3 * triangles + norm(middles - points[:, None]).argmin(axis=1)
        return self.edges.side[self.edges.row[sides]] if len(sides) else sides

    def numbers(self, pointers: np.ndarray, primitives: np.ndarray) -> np.ndarray:
        """Triangle numbers from Sionna's shape ids and primitive indices."""
        first = self._first_by_pointer.take(pointers, mode="clip")
        return np.where((pointers == _NO_SHAPE) | (pointers == 0), NO_TRIANGLE, first + primitives)

    def locate(self, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sionna's shape ids and primitive indices from triangle numbers."""
        pointers, primitives = np.full((2, *triangles.shape), _NO_SHAPE, np.uint32)
        real = triangles != NO_TRIANGLE
        mesh = np.searchsorted(self._first, triangles[real], side="right") - 1
        pointers[real], primitives[real] = self._pointers[mesh], triangles[real] - self._first[mesh]
        return pointers, primitives

    def planes(self, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A corner [m] and the unit normal of each triangle, in float64: both [n, 3]."""
        a, b, c = self._corners[triangles].astype(float).swapaxes(0, 1)
        return a, unit(np.cross(b - a, c - a))

    def snap(self, triangles: np.ndarray, points: np.ndarray) -> np.ndarray:
        """For points [n, k, 3], the nearest corners of their triangles [n], in float64."""
        corners = self._corners[triangles].astype(float)
        nearest = norm(corners[:, None] - points[:, :, None]).argmin(axis=-1)
        return np.take_along_axis(corners, nearest[..., None], axis=1)


def _buffers(shape: Any) -> tuple[Any, Any]:
    return shape.vertex_positions_buffer(), shape.faces_buffer()


def _state(shapes: list[Any]) -> list[tuple[int, ...]]:
    return [(id(shape), *(buffer.index for buffer in _buffers(shape))) for shape in shapes]
