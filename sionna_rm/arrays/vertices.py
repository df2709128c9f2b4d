"""Where the paths of a channel turn, and on which triangles."""

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Int32, UInt32

from ..channel.channel import Channel
from ..channel.members import PairTerms
from ..channel.routed import RoutedPaths
from ..geometry.images import Geometry, Unfolded
from ..geometry.meshes import NO_TRIANGLE, Meshes
from ..kernels.backend import make_lanes, multiply_index, take
from ..optics.steps import NO_STEP
from ..visibility.reflections import find_nearest, locate_triangles


def _unfold(meshes: Meshes, geometry: Geometry, channel: Channel, pairs: PairTerms) -> Unfolded:
    """Unfold each term's path over the triangles that its own pair of elements meets."""
    paths = pairs.terms.paths
    ends = (pairs.locate_element("tx"), pairs.locate_element("rx"))
    is_stored = not isinstance(paths, RoutedPaths) or paths.spots is not None
    spots = None
    if is_stored:
        spots = paths.compute_vertices(pairs.batch.look_up("path", pairs.patch), *ends)
    path = Unfolded(geometry.look_up(pairs.steps), *ends, spots)
    # Replay knows each pair's objects. A path between centres stands for pairs that may differ.
    is_known = channel._links.size != (1, 1) or geometry.layer is not None
    keep_shapes = is_known and not is_stored
    wanted = [pairs.present & (step.is_reflection | step.is_refraction) for step in path.steps]
    triangles = meshes.triangles
    codes = locate_triangles(triangles, geometry, path, wanted, dr.inf, keep_shapes)
    return Unfolded(geometry.look_up(codes), *ends, spots)


def list_vertices(
    meshes: Meshes, geometry: Geometry, channel: Channel, kind: type[dr.ArrayBase] | None = None
) -> dr.ArrayBase:
    """List every element pair's vertices [m], as a flat array [depth, *channel.shape, 3].

    They are zero after a path's last. `kind` is the array's type, by default `mi.Float`.
    """

    def list_coordinates(pairs: PairTerms, _: int) -> list[mi.Float64]:
        path = _unfold(meshes, geometry, channel, pairs)
        steps = zip(path.steps, path.vertices, strict=True)
        return [value for step, vertex in steps for value in dr.select(step.exists, vertex, 0.0)]

    depth = channel._depth
    by_axis = channel._tabulate("vertices", 0.0, list_coordinates, 3 * depth, kind, leading=True)
    if not (count := int(np.prod(channel.shape))):
        return by_axis
    step, entry, axis = make_lanes(depth, count, 3)
    return take(by_axis, multiply_index(step * 3 + axis, count) + entry)


def list_steps(meshes: Meshes, geometry: Geometry, channel: Channel) -> UInt32[np.ndarray, " flat"]:
    """List the codes of every element pair's steps, as a flat array [depth, *channel.shape]."""

    def list_codes(pairs: PairTerms, _: int) -> list[mi.UInt32]:
        return [step.code for step in _unfold(meshes, geometry, channel, pairs).steps]

    codes = channel._tabulate("steps", NO_STEP, list_codes, channel._depth, mi.UInt32, leading=True)
    return codes.numpy()


def list_triangles(
    meshes: Meshes, geometry: Geometry, channel: Channel
) -> Int32[np.ndarray, "depth ..."]:
    """List the triangle at every element pair's vertices, [depth, *channel.shape].

    It is NO_TRIANGLE after a path's last, and at an edge that of the face which the wave meets.
    """

    mended_count = dr.opaque(mi.UInt32, len(meshes.owners))  # See `MendedMeshes.locate`.

    def find_all(pairs: PairTerms, _: int) -> list[mi.Int32]:
        path = _unfold(meshes, geometry, channel, pairs)
        triangles = []
        for k, step in enumerate(path.steps):
            triangle = step.triangle
            if path.surfaces.wedge is not None:
                triangle = dr.select(step.is_edge, path.passages[k].wedge.first_face, triangle)
            if geometry.resolution is not None:
                # A mended edge runs along several triangles.
                point = path.vertices[k]
                triangle = find_nearest(meshes.triangles, geometry, triangle, point, step.is_edge)
                triangle = dr.select(step.is_on_body, step.number + mended_count, triangle)
            triangles.append(dr.select(step.exists, mi.Int32(triangle), NO_TRIANGLE))
        return triangles

    depth = channel._depth
    flat = channel._tabulate("primitives", NO_TRIANGLE, find_all, depth, mi.Int32, leading=True)
    return flat.numpy().reshape(depth, *channel.shape)
