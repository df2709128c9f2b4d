"""Where the paths of a channel turn, and on which triangles."""

from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from ...channel.backend import look_up, make_lanes, multiply_index, take
from ...channel.channel import Channel
from ...channel.fronts import StoredPaths
from ...channel.images import Geometry, Unfolded
from ...channel.members import PairTerms
from ...scene.meshes import NO_TRIANGLE, Meshes
from ..triangles import Triangles


def _unfold(meshes: Meshes, geometry: Geometry, channel: Channel, each: PairTerms) -> Unfolded:
    """Each term's path, over the triangles that its own pair of elements meets."""
    paths = each.terms.paths
    ends = each.point("tx"), each.point("rx")
    is_stored = isinstance(paths, StoredPaths)
    spots = paths.vertices_at(each.batch.column("path", each.patch), *ends) if is_stored else None
    path = Unfolded(geometry.look_up(each.steps), *ends, spots)
    # Replay knows each pair's objects. A path between centres stands for pairs that may differ.
    keep_shapes = channel._links.size != (1, 1) and not is_stored
    codes = Triangles.of(meshes).locate(geometry, path, each.present, keep_shapes)
    return Unfolded(geometry.look_up(codes), *ends, spots)


def list_vertices(meshes: Meshes, geometry: Geometry, channel: Channel, kind: Any = None) -> Any:
    """[m], flat [depth, *channel.shape, 3]; zero after a path's last. `kind` is float32."""

    def points(each: PairTerms, _: int) -> list[Any]:
        path = _unfold(meshes, geometry, channel, each)
        pairs = zip(path.steps, path.vertices, strict=True)
        return [x for step, vertex in pairs for x in dr.select(step.exists, vertex, 0.0)]

    apart = channel._per_path("vertices", 0.0, points, 3 * channel._depth, kind, leading=True)
    if not (count := int(np.prod(channel.shape))):
        return apart
    depth, entry, axis = make_lanes(channel._depth, count, 3)
    return take(apart, multiply_index(depth * 3 + axis, count) + entry)


def list_steps(meshes: Meshes, geometry: Geometry, channel: Channel) -> np.ndarray:
    """The codes of each pair's own steps, flat [depth, *channel.shape]."""

    def codes(each: PairTerms, _: int) -> list[Any]:
        return [step.code for step in _unfold(meshes, geometry, channel, each).steps]

    return channel._per_path("steps", 0, codes, channel._depth, mi.UInt32, leading=True).numpy()


def list_triangles(meshes: Meshes, geometry: Geometry, channel: Channel) -> np.ndarray:
    """The triangle at each vertex, [depth, *channel.shape]; NO_TRIANGLE after a path's last."""

    def numbers(each: PairTerms, _: int) -> list[Any]:
        path, found = _unfold(meshes, geometry, channel, each), []
        for step in path.steps:
            triangle = step.triangle
            if (wedge := path.surfaces.wedge) is not None:
                edge = step.is_edge
                row = take(geometry.wedge_of_side, dr.select(edge, step.number, 0))
                unlit = dr.dot(path.before_edge - wedge.origin, wedge.first_normal) <= 0
                triangle = dr.select(
                    edge & unlit, look_up(meshes.edges.other_side // 3, row), triangle
                )
            found.append(dr.select(step.exists, mi.Int32(triangle), NO_TRIANGLE))
        return found

    depth = channel._depth
    found = channel._per_path("primitives", NO_TRIANGLE, numbers, depth, mi.Int32, leading=True)
    return found.numpy().reshape(depth, *channel.shape)
