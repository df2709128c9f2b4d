"""Putting a scene's planes and edges on the device, and small helpers for kernels that use them."""

from collections.abc import Iterable
from weakref import WeakKeyDictionary

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Float

from ..channel.backend import take, upload_table
from ..channel.images import Geometry, Wedge
from ..optics.steps import Step
from ..scene.meshes import Meshes
from ..scene.mirrors import compute_boxes, compute_widths

# Points and directions are float64 wherever a path's length depends on them.
Vector = mi.Array3f64
_cache: WeakKeyDictionary[Meshes, dict[bool, Geometry]] = WeakKeyDictionary()


def upload_geometry(meshes: Meshes, with_edges: bool) -> Geometry:
    """Return the device's tables of the planes of `meshes`, and of their edges if asked for.

    They are built once for each set of meshes.
    """
    uploaded = _cache.setdefault(meshes, {})
    if with_edges not in uploaded:
        mirrors = meshes.mirrors
        has_edges = with_edges and len(meshes.edges.wedges) > 0
        types = (Vector, Vector, mi.Float64, Vector, Vector, mi.Bool)
        low, high = compute_boxes(meshes.exact_corners, mirrors.mirror, len(mirrors.mirror))
        uploaded[with_edges] = Geometry(
            upload_table(Vector, mirrors.normal),
            upload_table(mi.Float64, mirrors.offset),
            upload_table(mi.UInt32, mirrors.mirror),
            upload_table(mi.UInt32, meshes.owners),
            upload_table(mi.Array3f, low),
            upload_table(mi.Array3f, high),
            upload_table(mi.Float, mirrors.roughness),
            upload_table(mi.Float, mirrors.tilt),
            upload_table(mi.Float, compute_widths(meshes.exact_corners)),
            Wedge(*map(upload_table, types, meshes.edges.wedges.columns())) if has_edges else None,
            upload_table(mi.UInt32, meshes.edges.row) if has_edges else None,
        )
    return uploaded[with_edges]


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


def upload_vector(vector: Float[np.ndarray, "3"]) -> mi.Array3f64:
    """Upload one vector as an input of kernels, so that another value compiles nothing."""
    return Vector(*(dr.opaque(mi.Float64, float(value)) for value in vector))
