"""Putting a scene's planes and edges on the device."""

from typing import Any
from weakref import WeakKeyDictionary

import drjit as dr
import mitsuba as mi
import numpy as np

from ..channel.backend import take, upload_table
from ..channel.images import Geometry, Wedge
from ..scene.meshes import Meshes
from ..scene.mirrors import boxes, widths

Vector = mi.Array3f64
_cache: WeakKeyDictionary[Meshes, dict[bool, Geometry]] = WeakKeyDictionary()


def upload_geometry(meshes: Meshes, with_edges: bool) -> Geometry:
    """The tables of `meshes`, which are built once."""
    known = _cache.setdefault(meshes, {})
    if with_edges not in known:
        mirrors = meshes.mirrors
        has_edges = with_edges and len(meshes.edges.wedges)
        kinds = Vector, Vector, mi.Float64, Vector, Vector, mi.Bool
        low, high = boxes(meshes.exact_corners, mirrors.mirror, len(mirrors.mirror))
        known[with_edges] = Geometry(
            upload_table(Vector, mirrors.normal),
            upload_table(mi.Float64, mirrors.offset),
            upload_table(mi.UInt32, mirrors.mirror),
            upload_table(mi.UInt32, meshes.owners),
            upload_table(mi.Array3f, low),
            upload_table(mi.Array3f, high),
            upload_table(mi.Float, mirrors.roughness),
            upload_table(mi.Float, mirrors.tilt),
            upload_table(mi.Float, widths(meshes.exact_corners)),
            Wedge(*map(upload_table, kinds, meshes.edges.wedges.columns())) if has_edges else None,
            upload_table(mi.UInt32, meshes.edges.row) if has_edges else None,
        )
    return known[with_edges]


def project_hit(
    geometry: Geometry, ray: mi.Ray3f, distance: mi.Float, triangle: mi.UInt32
) -> tuple[mi.Point3f, mi.Normal3f]:
    """Where a ray hits a triangle, put back into its plane, and that plane's normal."""
    normal, offset = take([geometry.normal, geometry.offset], triangle)
    point = Vector(ray(distance))
    point -= normal * (dr.dot(point, normal) - offset)
    return mi.Point3f(point), mi.Normal3f(normal)


def upload_vector(vector: np.ndarray, kind: Any = Vector) -> Any:
    """One vector [3] that is not compiled into the kernel."""
    return kind(*(dr.opaque(dr.value_t(kind), float(value)) for value in vector))
