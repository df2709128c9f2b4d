"""A scene's triangles on the host, numbered the same way every time the scene is loaded."""

from __future__ import annotations

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable
from functools import cached_property
from hashlib import blake2b
from itertools import zip_longest

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt
from jaxtyping import Float, Float32, Float64, Int, Integer

from ..kernels.backend import look_up, take, upload_indices, upload_table
from ..optics.batch import group_rows
from ..optics.geometry import norm
from .assembly import Assembly
from .edges import Edges
from .images import Backing, Geometry
from .mirrors import Mirrors, Pairs
from .parts import Part
from .segments import Vector
from .thick_walls import ThickWalls
from .triangles import Triangles
from .wedges import TINY

_Numbers = Integer[np.ndarray, "*batch"]
# For a point [m] that is fixed to a triangle: zero, with the gradient of that point.
Motion = Callable[[Vector, mi.UInt32], Vector]

NO_TRIANGLE = -1
_KEPT_AS = "_sionna_rm_meshes"  # The attribute in which a scene holds its `DrawnMeshes`.
_INVALID = 0xFFFFFFFF  # Mitsuba's and Sionna's number for no shape, primitive or side.


class Meshes(ABC):
    """All triangles of a scene, numbered through its meshes.

    Mitsuba knows a triangle by a pointer to its shape and by its primitive, the number within that.

    Attributes:
        shapes: The user's meshes.
        parts: The triangles of those that have any, by the shape's place.
        assembly: Those parts. Where there are none, one triangle of no area fills the tables.
    """

    def __init__(
        self, shapes: list[mi.Mesh], parts: dict[int, Part], before: Assembly | None
    ) -> None:
        self.shapes = shapes
        self.parts = parts
        self._first = np.cumsum([0, *(len(parts.get(k, ())) for k in range(len(shapes)))])
        listed = list(parts.values()) or [Part(np.zeros((1, 3, 3), np.float32))]
        self.assembly: Assembly = (before or Assembly([], [])).rearrange(listed)
        self._backing: tuple[bytes, Backing | None] | None = None  # With the materials' key.

    def _register(self, shapes: dict[int, mi.Mesh]) -> None:
        """Note which of Mitsuba's shapes its rays meet in each place."""
        pointers = [dr.reinterpret_array(mi.UInt32, mi.ShapePtr(x))[0] for x in shapes.values()]
        self._pointers = np.array(pointers, np.uint32)
        self._first_by_pointer = np.zeros(self._pointers.max(initial=0) + 1, np.int64)
        self._first_by_pointer[self._pointers] = self._first[list(shapes)]

    @abstractmethod
    def locate(self, triangles: _Numbers) -> tuple[_Numbers, _Numbers]:
        """The user's shapes and primitives of `triangles`, as Sionna's tensors hold them."""

    @abstractmethod
    def locate_on_device(self, triangle: mi.UInt32) -> tuple[mi.ShapePtr, mi.UInt32]:
        """The same for each lane's triangle."""

    @abstractmethod
    def read_gradients(self) -> Motion | None:
        """How points follow the user's vertices; None if none of those has a gradient."""

    @abstractmethod
    def find_thick_walls(
        self, scene: mi.Scene, kinds: _Numbers, thickness: Float64[np.ndarray, " shapes"]
    ) -> ThickWalls:
        """Those of the drawn `scene`, whose shapes have these materials and `thickness` [m]."""

    @cached_property
    def all_corners(self) -> Float32[np.ndarray, "triangles 3 3"]:
        """The triangles' corners [m]."""
        return self.assembly.corners[: self._first[-1]]

    @property
    def mirrors(self) -> Mirrors:
        return self.assembly.mirrors

    @cached_property
    def planes(self) -> Geometry:
        """The mirrors on the device, without any edges."""
        mirrors = self.mirrors
        return Geometry(
            upload_table(mi.Array3f64, mirrors.normal),
            upload_table(mi.Float64, mirrors.offset),
            upload_table(mi.UInt32, mirrors.mirror),
            upload_table(mi.UInt32, self.owners),
            upload_table(mi.Array3f, mirrors.low),
            upload_table(mi.Array3f, mirrors.high),
            upload_table(mi.Float, mirrors.roughness),
            upload_table(mi.Float, mirrors.tilt),
            upload_table(mi.Float, mirrors.width),
        )

    @cached_property
    def triangles(self) -> Triangles:
        """The triangles themselves on the device, and their tree."""
        return Triangles(self.assembly, self.owners)

    @cached_property
    def owners(self) -> Int[np.ndarray, " triangles"]:
        """Each triangle's place in `shapes`."""
        counts = np.diff(self._first) if self._first[-1] else [1]
        return np.repeat(np.arange(len(counts), dtype=np.int32), counts)

    @cached_property
    def sphere(self) -> tuple[Float64[np.ndarray, "3"], float]:
        """The centre and the radius [m] of a sphere around everything."""
        low = np.min([part.low for part in self.assembly.parts], axis=0)
        high = np.max([part.high for part in self.assembly.parts], axis=0)
        return (low + high) / 2, float(norm(high - low)) / 2

    @property
    def rounding(self) -> float:
        """How far [m] float32 can put a ray that starts in free space from its true line."""
        centre, radius = self.sphere
        return 2 * float(np.finfo(np.float32).eps) * (float(np.abs(centre).max()) + radius + 1)

    def read_backing(
        self, scene: mi.Scene, kinds: _Numbers, thickness: Float64[np.ndarray, " shapes"]
    ) -> Backing | None:
        """`find_thick_walls` on the device. It is kept for as long as the materials stay."""
        key = kinds.tobytes() + thickness.tobytes()
        if self.parts and (self._backing is None or self._backing[0] != key):
            walls = self.find_thick_walls(scene, kinds, thickness)
            self._backing = key, walls.upload(kinds[self.owners])
        return self._backing[1] if self._backing else None

    def number_hit(self, hit: mi.PreliminaryIntersection3f) -> mi.UInt32:
        """The triangle of a Mitsuba intersection; 0 for a miss."""
        return self.number_on_device(hit.shape, hit.prim_index, hit.is_valid())

    def number_on_device(
        self, shape: mi.ShapePtr, primitive: mi.UInt32, active: mi.Bool
    ) -> mi.UInt32:
        """The triangle that is a shape's `primitive`; 0 where not `active`."""
        pointer = dr.select(active, dr.reinterpret_array(mi.UInt32, shape), 0)
        return dr.select(active, look_up(self._first_by_pointer, pointer) + primitive, 0)


class DrawnMeshes(Meshes):
    """The triangles as the user drew them.

    Meshes are ordered by content, because Sionna's names and ids vary from load to load.

    Attributes:
        digest: A hash of all vertices and faces. Saved traces hold it, so it must not change.
    """

    def __init__(self, shapes: list[mi.Mesh], before: DrawnMeshes | None = None) -> None:
        """Read `shapes`. What is known of those that were there `before` is not worked out anew."""
        # Holding the buffers keeps Dr.Jit from reusing their indices, which `_identify` lists.
        self._held = [type(buffer)(buffer) for shape in shapes for buffer in _get_buffers(shape)]
        known = before._digests if before else {}
        self._digests: dict[tuple[int, ...], bytes] = {
            identity: known.get(identity) or _take_digest(shape)
            for identity, shape in zip(_identify(shapes), shapes, strict=True)
        }
        digests = list(self._digests.values())
        order = sorted(range(len(shapes)), key=digests.__getitem__)
        shapes = [shapes[index] for index in order]
        digests.sort()
        self.digest = blake2b(b"".join(digests), digest_size=16).hexdigest()

        # Copies of one mesh are told apart by their place among the copies.
        keys = [(digest, k - bisect_left(digests, digest)) for k, digest in enumerate(digests)]
        kept = before._by_content if before else {}
        parts = {
            k: kept.get(keys[k]) or Part(_read_corners(shape))
            for k, shape in enumerate(shapes)
            if shape.face_count()
        }
        self._by_content: dict[tuple[bytes, int], Part] = {keys[k]: x for k, x in parts.items()}
        super().__init__(shapes, parts, before.assembly if before else None)
        self._register(dict(enumerate(shapes)))

    @classmethod
    def from_scene(cls, scene: rt.Scene) -> DrawnMeshes:
        """The meshes of a Sionna scene. Only those that have changed are read again."""
        shapes = scene.mi_scene.shapes()
        before = vars(scene).get(_KEPT_AS)
        if before is None or list(before._digests) != _identify(shapes):
            vars(scene)[_KEPT_AS] = cls(shapes, before)
        return vars(scene)[_KEPT_AS]

    @cached_property
    def pooled_mirrors(self) -> tuple[_Numbers, Pairs]:
        """Each triangle's mirror in old files, and those, sorted, with each of today's in it."""
        pooled = Mirrors.from_corners(self.assembly.corners.astype(float)).mirror
        pairs = np.column_stack([pooled, self.mirrors.mirror])
        return pooled, pairs[group_rows(pairs)[0]].T

    @cached_property
    def edges(self) -> Edges:
        """Those that Sionna sees: a wedge's two faces belong to one mesh."""
        solid = [shape for shape in self.shapes if shape.face_count()]
        pieces = []
        for part, shape in zip_longest(self.assembly.parts, solid):
            if part.edges is None:
                opposite = _read_opposite_sides(shape) if shape else np.arange(3)
                part.edges = Edges.from_corners(part.corners.astype(float), opposite)
            pieces.append(part.edges)
        return Edges.concatenate(pieces)

    def find_thick_walls(
        self, scene: mi.Scene, kinds: _Numbers, thickness: Float64[np.ndarray, " shapes"]
    ) -> ThickWalls:
        _, face = np.unique(self.mirrors.plane + self.owners, return_inverse=True)
        return ThickWalls.measure(self, scene, kinds, thickness, face)

    def read_gradients(self) -> Motion | None:
        moves = dr.zeros(mi.Point3f, 3 * int(self._first[-1]))
        for shape, first in zip(self.shapes, self._first.tolist(), strict=False):
            positions, faces = _get_buffers(shape)
            if dr.grad_enabled(positions):
                move = dr.gather(mi.Point3f, positions - dr.detach(positions), faces)
                dr.scatter(moves, move, dr.arange(mi.UInt32, len(faces)) + 3 * first)
        if not dr.grad_enabled(moves):
            return None
        table = upload_table(mi.Point3f, self.all_corners.reshape(-1, 3))

        def follow(point: Vector, triangle: mi.UInt32) -> Vector:
            a, b, c = (Vector(take(table, 3 * triangle + k)) - dr.detach(point) for k in range(3))
            normal = dr.cross(b - a, c - a)
            # The point's barycentric weights are the areas that it spans with each side.
            areas = [dr.dot(dr.cross(p, q), normal) for p, q in ((b, c), (c, a), (a, b))]
            weights = [area / (dr.squared_norm(normal) + TINY) for area in areas]
            return sum(Vector(take(moves, 3 * triangle + k)) * weights[k] for k in range(3))

        return follow

    def locate_on_device(self, triangle: mi.UInt32) -> tuple[mi.ShapePtr, mi.UInt32]:
        owner = look_up(self.owners, triangle)
        shape = dr.reinterpret_array(mi.ShapePtr, look_up(self._pointers, owner))
        return shape, triangle - look_up(self._first, owner)

    def number_triangles(self, pointers: _Numbers, primitives: _Numbers) -> _Numbers:
        """The triangles that are these shapes' `primitives`; `NO_TRIANGLE` without a shape."""
        first = self._first_by_pointer.take(pointers, mode="clip")
        return np.where((pointers == _INVALID) | (pointers == 0), NO_TRIANGLE, first + primitives)

    def locate(self, triangles: _Numbers) -> tuple[_Numbers, _Numbers]:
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


def make_mesh(corners: Float32[np.ndarray, "n 3 3"], material: mi.BSDF | None = None) -> mi.Mesh:
    """Triangles [m] for Mitsuba's rays."""
    properties = mi.Properties()
    if material is not None:
        properties["bsdf"] = material
    mesh = mi.Mesh("surface", 3 * len(corners), len(corners), properties)
    parameters = mi.traverse(mesh)
    parameters["vertex_positions"] = mi.Float(corners.ravel())
    parameters["faces"] = mi.UInt32(np.arange(3 * len(corners), dtype=np.uint32))
    parameters.update()
    return mesh


def get_name(shape: mi.Mesh) -> str:
    """The name under which the scene lists the object of `shape`."""
    return rt.SceneObject.shape_id_to_name(shape.id())


def read_velocity(shape: mi.Mesh) -> mi.Vector3f | None:
    """The velocity [m/s] of `shape` with any gradient that it has, or None if it was given none.

    Sionna's solver reads this attribute. `SceneObject.velocity` knows only what was set through it.
    """
    if not shape.has_attribute("velocity"):
        return None
    return mi.Vector3f(shape.eval_attribute_3("velocity", dr.zeros(mi.SurfaceInteraction3f)))


def _get_buffers(shape: mi.Mesh) -> tuple[mi.Float, mi.UInt32]:
    return shape.vertex_positions_buffer(), shape.faces_buffer()


def _take_digest(shape: mi.Mesh) -> bytes:
    content = b"".join(buffer.numpy().tobytes() for buffer in _get_buffers(shape))
    return blake2b(content, digest_size=16).digest()


def _read_corners(shape: mi.Mesh) -> Float32[np.ndarray, "triangles 3 3"]:
    vertices, faces = (buffer.numpy().reshape(-1, 3) for buffer in _get_buffers(shape))
    corners = vertices[faces]
    if not np.isfinite(corners).all():
        raise ValueError(
            f"The object {get_name(shape)!r} has vertices at NaN or infinity, as after such a "
            "position, orientation or scaling. Sionna moves an object from where it is, so a new "
            "pose cannot mend it. Remove it with scene.edit, and add it anew."
        )
    return corners


def _read_opposite_sides(shape: mi.Mesh) -> Int[np.ndarray, " sides"]:
    """The side that each side touches, or itself."""
    sides = np.arange(3 * shape.face_count())
    opposite = shape.opposite_dedge(upload_indices(sides)).numpy().astype(np.int64)
    return np.where(opposite == _INVALID, sides, opposite)


def _identify(shapes: list[mi.Mesh]) -> list[tuple[int, ...]]:
    """Numbers that change whenever a mesh is replaced or edited."""
    return [(id(shape), *(buffer.index for buffer in _get_buffers(shape))) for shape in shapes]
