"""A scene's planes, edges and triangles on the device, and helpers for kernels that use them."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, reduce
from itertools import pairwise
from typing import TypeAlias
from weakref import WeakKeyDictionary

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Bool

from ..channel.backend import normalise, take, upload_table
from ..channel.images import Geometry, Unfolded
from ..channel.wedges import FiniteWedge, Rib, Wedge
from ..optics.steps import Step
from ..scene.edges import Edges
from ..scene.full_edges import FullEdges
from ..scene.meshes import Meshes
from .finding.trees import SceneTree

# Points and directions are float64 wherever a path's length depends on them.
Vector: TypeAlias = mi.Array3f64
_geometries: WeakKeyDictionary[Meshes, Geometry] = WeakKeyDictionary()
_with_edges: WeakKeyDictionary[Edges, Geometry] = WeakKeyDictionary()
# A mirror that is rougher than this [m] may have one layer in front of another.
_LAYERED = 1e-4
_triangles: WeakKeyDictionary[Meshes, "Triangles"] = WeakKeyDictionary()


def upload_geometry(meshes: Meshes, edges: Edges | None, wavelength: float) -> Geometry:
    """Return the device's tables of the planes of `meshes`, and of any `edges`.

    They are built once for each set of meshes and edges. `FullEdges` hold at `wavelength` [m].
    """
    if meshes not in _geometries:
        _geometries[meshes] = _upload_planes(meshes)
    if edges is None or not len(edges.wedges):
        return _geometries[meshes]
    if edges not in _with_edges:
        _with_edges[edges] = _add_edges(_geometries[meshes], edges, wavelength)
    return _with_edges[edges]


def _upload_planes(meshes: Meshes) -> Geometry:
    mirrors = meshes.mirrors
    return Geometry(
        upload_table(Vector, mirrors.normal),
        upload_table(mi.Float64, mirrors.offset),
        upload_table(mi.UInt32, mirrors.mirror),
        upload_table(mi.UInt32, meshes.owners),
        upload_table(mi.Array3f, mirrors.low),
        upload_table(mi.Array3f, mirrors.high),
        upload_table(mi.Float, mirrors.roughness),
        upload_table(mi.Float, mirrors.tilt),
        upload_table(mi.Float, mirrors.width),
        wedges=None,
        wedge_of_side=None,
    )


def _add_edges(planes: Geometry, edges: Edges, wavelength: float) -> Geometry:
    types = (Vector, Vector, mi.Float64, Vector, Vector, mi.Bool)
    columns = list(map(upload_table, types, edges.wedges.columns()))
    columns += [upload_table(mi.UInt32, side // 3) for side in (edges.side, edges.other_side)]
    geometry = replace(planes, wedge_of_side=upload_table(mi.UInt32, edges.row))
    if not isinstance(edges, FullEdges):
        return replace(geometry, wedges=Wedge(*columns))
    start, end = (upload_table(mi.Bool, column) for column in edges.is_corner.T)
    rib_types = (*[mi.Float64] * 4, mi.Bool, Vector, Vector)
    ribs = Rib(*map(upload_table, rib_types, edges.ribs.columns()))
    # Looking a wedge up sets its last two fields.
    wedges = FiniteWedge(*[*columns, start, end, ribs, start, end])
    geometry = replace(geometry, wedges=wedges, wavelength=dr.opaque(mi.Float64, wavelength))
    if not edges.outer_side.any():
        return geometry
    outer_side = upload_table(mi.Float, edges.outer_side)
    roughness = upload_table(mi.Float, edges.roughness)
    return replace(geometry, outer_side=outer_side, facet_roughness=roughness)


def project_hit(
    geometry: Geometry, ray: mi.Ray3f, distance: mi.Float, triangle: mi.UInt32
) -> tuple[mi.Point3f, mi.Normal3f]:
    """Return where a ray hits a triangle, put back into its plane, and that plane's normal."""
    normal, offset = take([geometry.normal, geometry.offset], triangle)
    point = Vector(ray(distance))
    point -= normal * (dr.dot(point, normal) - offset)
    return mi.Point3f(point), mi.Normal3f(normal)


def count_steps(steps: Iterable[Step]) -> mi.UInt32:
    """Count the interactions of each lane's path, given its `Step` at every depth."""
    return sum(mi.UInt32(step.exists) for step in steps)


def run_loop(state: tuple, condition: Callable[..., mi.Bool], body: Callable[..., tuple]) -> tuple:
    """Repeat `state = body(*state)` within one kernel, in each lane while `condition(*state)`."""
    with dr.scoped_set_flag(dr.JitFlag.OptimizeLoops, False):
        return dr.while_loop(state, condition, body, mode="symbolic")


class Triangles:
    """Tables of a scene's triangles, for questions that are answered in float64 without rays.

    Each table is built when it is first needed.
    A face is all triangles of one shape in one plane, and a rim is a side at which a face ends.
    """

    def __init__(self, meshes: Meshes) -> None:
        """Keep parts of `meshes` only, since they would otherwise never leave the cache."""
        self._assembly = meshes.assembly
        self._mirrors = meshes.mirrors
        self._owners = meshes.owners

    @classmethod
    def from_meshes(cls, meshes: Meshes) -> "Triangles":
        """The tables of `meshes`, which are kept for as long as those are."""
        if meshes not in _triangles:
            _triangles[meshes] = cls(meshes)
        return _triangles[meshes]

    @cached_property
    def tree(self) -> SceneTree:
        """The triangles' bounding boxes."""
        boxes = np.concatenate([part.boxes for part in self._assembly.parts], axis=2)
        tree = SceneTree(boxes, self._assembly.recall("triangles"))
        self._assembly.note("triangles", tree.order)
        return tree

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

    def look_up_corners(self, triangle: mi.UInt32) -> list[Vector]:
        """Each triangle's three corners [m], in float64."""
        return [Vector(corner) for corner in take(self._corner_tables, triangle)]

    def intersect(
        self, triangle: mi.UInt32, start: Vector, end: Vector, margin: float
    ) -> mi.Float64:
        """The share of the way from `start` to `end` at which its line meets `triangle`, or NaN.

        With the corners a, b and c taken from `start`, the normal n and the span d, that is
        a·n / d·n. The triangle counts as `margin` [m] wider.
        """
        a, b, c = (corner - start for corner in self.look_up_corners(triangle))
        span = end - start
        # Plücker's test: the line passes all three sides on the same hand.
        sides = [(p, q - p) for p, q in pairwise([a, b, c, a])]
        gaps = [dr.dot(span, dr.cross(p, s)) / (dr.norm(span) * dr.norm(s)) for p, s in sides]
        inside = dr.all([gap >= -margin for gap in gaps]) | dr.all([gap <= margin for gap in gaps])
        normal = dr.cross(b - a, c - a)
        return dr.select(inside, dr.dot(a, normal) / dr.dot(span, normal), dr.nan)

    def locate(
        self, geometry: Geometry, path: Unfolded, active: mi.Bool = True, keep_shapes: bool = False
    ) -> list[mi.UInt32]:
        """The codes of `path`, each with that triangle of its mirror which the path really meets.

        With `keep_shapes`, the triangle stays one of the same shape.
        """
        codes = []
        for k, step in enumerate(path.steps):
            is_flat = step.is_reflection | step.is_refraction
            triangle = self._search_mirror(geometry, path, k, is_flat & active, keep_shapes)
            codes.append(dr.select(is_flat, Step(step.kind, triangle).code, step.code))
        return codes

    def _search_mirror(
        self, geometry: Geometry, path: Unfolded, k: int, active: mi.Bool, keep_shape: bool
    ) -> mi.UInt32:
        """The foremost triangle of its mirror that holds vertex `k`, or else the nearest."""
        step = path.steps[k]
        members, *bounds = self._members
        first_row, end_row = take(bounds, step.triangle)
        owner = take(geometry.owner, step.triangle)
        is_layered = take(geometry.roughness, take(geometry.mirror, step.triangle)) > _LAYERED
        is_layered &= step.is_reflection

        def measure_misfit(triangle: mi.UInt32) -> mi.Float64:
            """The vertex's distance [m] outside; within, negative and least for the foremost."""
            plane = geometry.look_up_plane(Step(step.kind, triangle))
            image = plane.mirror_point(path.ends[k + 1])
            above = plane.measure_height(path.starts[k])
            vertex = dr.lerp(path.starts[k], image, above / (above - plane.measure_height(image)))
            outside = _measure_distance_outside(vertex, *self.look_up_corners(triangle))
            return dr.select(outside <= 0, -1 / (1 + dr.abs(above)), outside)

        def try_next(row: mi.UInt32, best: mi.UInt32, least: mi.Float64) -> tuple:
            """Try one triangle, and return the arguments for the next."""
            other = take(members, row)
            misfit = measure_misfit(other)
            better = misfit < least - 1e-12
            if keep_shape:
                better &= take(geometry.owner, other) == owner
            return row + 1, dr.select(better, other, best), dr.select(better, misfit, least)

        def is_searching(row: mi.UInt32, _: mi.UInt32, least: mi.Float64) -> mi.Bool:
            return active & (row < end_row) & ((least > 0) | is_layered)

        state = first_row, mi.UInt32(step.triangle), measure_misfit(step.triangle)
        _, best, _ = run_loop(state, is_searching, try_next)
        return best

    @cached_property
    def _corner_tables(self) -> list[mi.Array3f]:
        return [upload_table(mi.Array3f, each) for each in self._assembly.corners.swapaxes(0, 1)]

    @cached_property
    def _members(self) -> list[mi.UInt32]:
        """All triangles by mirror, and for each triangle where its mirror begins and ends there."""
        mirror = self._mirrors.mirror
        members = np.argsort(mirror, kind="stable")
        counts = np.bincount(mirror)
        bounds = (np.cumsum(counts) - counts)[mirror], np.cumsum(counts)[mirror]
        return [upload_table(mi.UInt32, column) for column in (members, *bounds)]


def _measure_distance_outside(point: Vector, a: Vector, b: Vector, c: Vector) -> mi.Float64:
    """How far [m] a point in the plane of a triangle lies beyond its sides; negative within."""
    normal = normalise(dr.cross(b - a, c - a))
    sides = pairwise([a, b, c, a])
    gaps = [dr.dot(dr.cross(point - p, normalise(q - p)), normal) for p, q in sides]
    return reduce(dr.maximum, gaps)
