"""A scene's triangles on the host, numbered the same way every time the scene is loaded."""

from __future__ import annotations

from functools import cached_property
from hashlib import blake2b
from weakref import WeakKeyDictionary

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt
from jaxtyping import Float, Float64, Int, Integer

from ..channel.backend import look_up, upload_indices
from ..optics.geometry import norm
from .edges import Edges
from .full_edges import EdgeFinder
from .mirrors import Corners, Mirrors

_Numbers = Integer[np.ndarray, "*batch"]

NO_TRIANGLE = -1
_INVALID = 0xFFFFFFFF  # Mitsuba's and Sionna's number for no shape, primitive or side.
_cache: WeakKeyDictionary[rt.Scene, Meshes] = WeakKeyDictionary()


class Meshes:
    """All triangles of a scene, numbered through its meshes.

    Meshes are ordered by content, because Sionna's names and ids vary from load to load. Mitsuba
    knows a triangle by a pointer to its shape and by its primitive, the number within that shape.

    Attributes:
        shapes: Mitsuba's meshes, in that order.
        digest: A hash of all vertices and faces. Saved traces hold it, so it must not change.
        all_corners: The triangles' corners [m], float32 [triangles, 3, 3].
    """

    def __init__(self, shapes: list[mi.Mesh]) -> None:
        # Holding the buffers keeps Dr.Jit from reusing their indices, which `_identify` lists.
        self._held = [type(buffer)(buffer) for shape in shapes for buffer in _get_buffers(shape)]
        arrays = [[part.numpy().reshape(-1, 3) for part in _get_buffers(shape)] for shape in shapes]
        self._identity = _identify(shapes)
        contents = (vertices.tobytes() + faces.tobytes() for vertices, faces in arrays)
        digests = [blake2b(content, digest_size=16).digest() for content in contents]
        order = sorted(range(len(shapes)), key=digests.__getitem__)
        self.shapes = [shapes[index] for index in order]
        self.digest = blake2b(b"".join(sorted(digests)), digest_size=16).hexdigest()
        corners = [vertices[faces] for vertices, faces in (arrays[index] for index in order)]
        self.all_corners = np.concatenate([np.zeros((0, 3, 3), np.float32), *corners])
        self._first = np.cumsum([0, *map(len, corners)])  # Each shape's first triangle.
        pointers = [dr.reinterpret_array(mi.UInt32, mi.ShapePtr(shape))[0] for shape in self.shapes]
        self._pointers = np.array(pointers, np.uint32)
        self._first_by_pointer = np.zeros(self._pointers.max(initial=0) + 1, np.int64)
        self._first_by_pointer[self._pointers] = self._first[:-1]

    @classmethod
    def from_scene(cls, scene: rt.Scene) -> Meshes:
        """The meshes of a Sionna scene, read again only if its geometry has changed."""
        shapes = scene.mi_scene.shapes()
        if scene not in _cache or _cache[scene]._identity != _identify(shapes):
            _cache[scene] = cls(shapes)
        return _cache[scene]

    @cached_property
    def mirrors(self) -> Mirrors:
        return Mirrors.from_corners(self.exact_corners)

    @cached_property
    def edges(self) -> Edges:
        opposite = np.arange(3 * len(self.exact_corners))
        for shape, first in zip(self.shapes, 3 * self._first, strict=False):
            sides = np.arange(3 * shape.face_count())
            within = shape.opposite_dedge(upload_indices(sides)).numpy().astype(np.int64)
            opposite[first + sides] = first + np.where(within == _INVALID, sides, within)
        return Edges.from_corners(self.exact_corners, opposite)

    @cached_property
    def edge_finder(self) -> EdgeFinder:
        return EdgeFinder(self.exact_corners, self.mirrors, self.owners)

    @property
    def exact_corners(self) -> Corners:
        """`all_corners` in float64. An empty scene has one of no area, to fill the tables."""
        return self.all_corners.astype(float) if len(self.all_corners) else np.zeros((1, 3, 3))

    @cached_property
    def owners(self) -> Int[np.ndarray, " triangles"]:
        """Each triangle's place in `shapes`."""
        counts = np.diff(self._first) if self.shapes else [1]
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def sphere(self) -> tuple[Float64[np.ndarray, "3"], float]:
        """The centre and the radius [m] of a sphere around everything."""
        low = self.exact_corners.min(axis=(0, 1))
        high = self.exact_corners.max(axis=(0, 1))
        return (low + high) / 2, float(norm(high - low)) / 2

    @property
    def rounding(self) -> float:
        """How far [m] float32 can put a ray that starts in free space from its true line."""
        centre, radius = self.sphere
        return 2 * float(np.finfo(np.float32).eps) * (float(np.abs(centre).max()) + radius + 1)

    def read_gradients(self) -> mi.Point3f | None:
        """For each corner of each triangle, zero with its gradient; None if no mesh has one."""
        moves = dr.zeros(mi.Point3f, 3 * len(self.all_corners))
        for shape, first in zip(self.shapes, self._first.tolist(), strict=False):
            positions, faces = _get_buffers(shape)
            if dr.grad_enabled(positions):
                move = dr.gather(mi.Point3f, positions - dr.detach(positions), faces)
                dr.scatter(moves, move, dr.arange(mi.UInt32, len(faces)) + 3 * first)
        return moves if dr.grad_enabled(moves) else None

    def number_hit(self, hit: mi.PreliminaryIntersection3f) -> mi.UInt32:
        """The triangle of a Mitsuba intersection; 0 for a miss."""
        return self.number_on_device(hit.shape, hit.prim_index, hit.is_valid())

    def number_on_device(
        self, shape: mi.ShapePtr, primitive: mi.UInt32, active: mi.Bool
    ) -> mi.UInt32:
        """The triangle that is a shape's `primitive`; 0 where not `active`."""
        pointer = dr.select(active, dr.reinterpret_array(mi.UInt32, shape), 0)
        return dr.select(active, look_up(self._first_by_pointer, pointer) + primitive, 0)

    def locate_on_device(self, triangle: mi.UInt32) -> tuple[mi.ShapePtr, mi.UInt32]:
        """The shape and the primitive of each lane's triangle."""
        owner = look_up(self.owners, triangle)
        shape = dr.reinterpret_array(mi.ShapePtr, look_up(self._pointers, owner))
        return shape, triangle - look_up(self._first, owner)

    def number_triangles(self, pointers: _Numbers, primitives: _Numbers) -> _Numbers:
        """The triangles that are these shapes' `primitives`; `NO_TRIANGLE` without a shape."""
        first = self._first_by_pointer.take(pointers, mode="clip")
        return np.where((pointers == _INVALID) | (pointers == 0), NO_TRIANGLE, first + primitives)

    def locate(self, triangles: _Numbers) -> tuple[_Numbers, _Numbers]:
        """The shapes' pointers and the primitives of `triangles`, as Sionna's tensors hold them."""
        pointers, primitives = np.full((2, *triangles.shape), _INVALID, np.uint32)
        real = triangles != NO_TRIANGLE
        owner = self.owners[triangles[real]]
        pointers[real] = self._pointers[owner]
        primitives[real] = triangles[real] - self._first[owner]
        return pointers, primitives

    def find_edges(self, triangles: _Numbers, points: Float[np.ndarray, "edges 3"]) -> _Numbers:
        """The edge of each triangle whose middle is nearest its point [m], as in `Edges.side`."""
        corners = self.all_corners[triangles]
        middles = (corners + np.roll(corners, -1, axis=1)) / 2
        sides = 3 * triangles + norm(middles - points[:, None]).argmin(axis=1)
        return self.edges.side[self.edges.row[sides]] if len(sides) else sides


def _get_buffers(shape: mi.Mesh) -> tuple[mi.Float, mi.UInt32]:
    return shape.vertex_positions_buffer(), shape.faces_buffer()


def _identify(shapes: list[mi.Mesh]) -> list[tuple[int, ...]]:
    """Numbers that change whenever a mesh is replaced or edited."""
    return [(id(shape), *(buffer.index for buffer in _get_buffers(shape))) for shape in shapes]
