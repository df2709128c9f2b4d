"""A scene's planes and edges on the device, and helpers for kernels that use them."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import drjit as dr
import mitsuba as mi

from ..kernels.backend import upload_table
from .edges import Edges
from .full_edges import FullEdges
from .images import Geometry
from .meshes import Meshes
from .segments import Vector
from .wedges import Rib, Wedge

_geometries: WeakKeyDictionary[Meshes, Geometry] = WeakKeyDictionary()
_with_edges: WeakKeyDictionary[Edges, Geometry] = WeakKeyDictionary()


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
    wedges = Wedge(*columns)
    geometry = replace(planes, wedges=wedges, wedge_of_side=upload_table(mi.UInt32, edges.row))
    if not isinstance(edges, FullEdges):
        return replace(geometry, most_edges=1)
    start, end = (upload_table(mi.Bool, column) for column in edges.is_corner.T)
    wedges = replace(wedges, starts_in_corner=start, ends_in_corner=end)
    geometry = replace(geometry, most_edges=2, wavelength=dr.opaque(mi.Float64, wavelength))
    if not edges.outer_side.any():
        return replace(geometry, wedges=wedges)
    rib_types = (*[mi.Float64] * 4, mi.Bool, Vector, Vector)
    return replace(
        geometry,
        wedges=replace(wedges, rib=Rib(*map(upload_table, rib_types, edges.ribs.columns()))),
        outer_side=upload_table(mi.Float, edges.outer_side),
        facet_roughness=upload_table(mi.Float, edges.roughness),
    )
