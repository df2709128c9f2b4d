"""A scene's planes and edges on the device, and helpers for kernels that use them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias, TypeVar
from weakref import WeakKeyDictionary

import drjit as dr
import mitsuba as mi

from ..channel.backend import take, upload_table
from ..channel.images import Geometry
from ..channel.wedges import FiniteWedge, Rib, Wedge
from ..optics.steps import Step
from ..scene.edges import Edges
from ..scene.full_edges import FullEdges
from ..scene.meshes import Meshes

# Points and directions are float64 wherever a path's length depends on them.
Vector: TypeAlias = mi.Array3f64
State = TypeVar("State")  # A device array, or a list or dataclass of them.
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


def run_if(condition: mi.Bool, state: State, change: Callable[[State], State]) -> State:
    """`change(state)` in the lanes where `condition` holds. A packet without any skips the work."""
    return dr.if_stmt((state,), condition, change, lambda same: same, mode="symbolic")


def pick(values: Sequence[State], index: mi.UInt32) -> State:
    """`values[index]` in each lane, for a list of device arrays, or of dataclasses of them."""
    chosen = values[0]
    for k, value in enumerate(values[1:], start=1):
        chosen = dr.select(index == k, value, chosen)
    return chosen
