"""Where the paths of a channel turn, and on which triangles."""

from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from ...channel.backend import lanes, look_up, table, take, times
from ...channel.channel import Channel
from ...channel.fronts import KINDS, StoredPaths
from ...channel.members import Each
from ...model.unfolding import Interaction
from ...scene.meshes import NO_TRIANGLE, Meshes
from ..geometry import Geometry, Vector
from ..images import Unfolded
from ..triangles import Triangles


def _unfold(meshes: Meshes | None, geometry: Geometry, channel: Channel, each: Each) -> Unfolded:
    """Each term's path, over the triangles that its own pair of elements meets."""
    paths = each.terms.paths
    ends = each.point("tx"), each.point("rx")
    spots = None
    if isinstance(paths, StoredPaths):
        row = each.batch.column("path", each.patch)
        spots = [take(table(Vector, x), row) for x in paths.vertices.swapaxes(0, 1)]
    path = Unfolded(geometry.course(each.steps), *ends, spots)
    if meshes is None:
        return path
    # Replay knows each pair's objects. A path between centres stands for pairs that may differ.
    keep_shapes = channel._links.size != (1, 1) and not isinstance(paths, StoredPaths)
    codes = Triangles.of(meshes).locate(geometry, path, each.present, keep_shapes)
    return Unfolded(geometry.course(codes), *ends, spots)


def vertices(meshes: Meshes | None, geometry: Geometry, channel: Channel, kind: Any = None) -> Any:
    """[m], flat [depth, *channel.shape, 3]; zero after a path's last. `kind` is float32."""

    def points(each: Each, _: int) -> list[Any]:
        path = _unfold(meshes, geometry, channel, each)
        pairs = zip(path.course.steps, path.vertices, strict=True)
        return [x for step, vertex in pairs for x in dr.select(step.kind != 0, vertex, 0.0)]

    apart = channel._per_path("vertices", 0.0, points, 3 * channel._depth, kind, leading=True)
    if not (count := int(np.prod(channel.shape))):
        return apart
    depth, entry, axis = lanes(channel._depth, count, 3)
    return take(apart, times(depth * 3 + axis, count) + entry)


def triangles(meshes: Meshes, geometry: Geometry, channel: Channel) -> np.ndarray:
    """The triangle at each vertex, [depth, *channel.shape]; NO_TRIANGLE after a path's last."""

    def numbers(each: Each, _: int) -> list[Any]:
        path, found = _unfold(meshes, geometry, channel, each), []
        for step in path.course.steps:
            triangle = step.triangle
            if (wedge := path.course.wedge) is not None:
                edge = step.does(Interaction.DIFFRACTION)
                row = take(geometry.wedge_of_side, dr.select(edge, step.code // KINDS, 0))
                unlit = dr.dot(path.before_edge - wedge.origin, wedge.first_normal) <= 0
                triangle = dr.select(
                    edge & unlit, look_up(meshes.edges.other_side // 3, row), triangle
                )
            found.append(dr.select(step.kind != 0, mi.Int32(triangle), NO_TRIANGLE))
        return found

    depth = channel._depth
    found = channel._per_path("primitives", NO_TRIANGLE, numbers, depth, mi.Int32, leading=True)
    return found.numpy().reshape(depth, *channel.shape)
