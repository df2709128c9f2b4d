"""Exact float64 wavefronts from the planes, edges and points that a path meets.

This repeats `channel.images` on purpose, so that the reference takes no length from what it judges.
"""

import numpy as np

from ...optics.geometry import apply, dot, householder, mirror_between, norm, unit
from ...optics.steps import Interaction
from ...optics.wavefronts import Shape, Wavefronts


def unfold(
    tx: np.ndarray, rx: np.ndarray, kinds: np.ndarray, points: np.ndarray, axes: np.ndarray
) -> Wavefronts:
    """The wavefronts of routes from `tx` to `rx`, both [paths, 3] in m.

    `kinds` [paths, depth] holds the interactions. `points` and `axes`, [paths, depth, 3], hold a
    point and the unit normal of each mirror, a point and the unit direction of an edge, or the
    vertex of a diffuse reflection. Between two diffuse reflections, `points` are the vertices.
    A route has one edge at most, and then no diffuse reflection.
    """
    count, depth = kinds.shape
    every, steps = np.arange(count), np.arange(depth)
    pivots = (kinds == Interaction.DIFFUSE) | (kinds == Interaction.DIFFRACTION)
    has_pivot = pivots.any(axis=1)
    first, last = pivots.argmax(axis=1), depth - 1 - pivots[:, ::-1].argmax(axis=1)
    mirrors = kinds == Interaction.REFLECTION
    before = mirrors & ((steps < first[:, None]) | ~has_pivot[:, None])
    after = mirrors & (steps > last[:, None])
    source, turn_before = _image(tx, points, axes * before[..., None])
    target, unturn_after = _image(rx, points[:, ::-1], (axes * after[..., None])[:, ::-1])

    is_edge = kinds[every, first] == Interaction.DIFFRACTION
    edge = axes[every, first] * is_edge[:, None]
    entry = np.where(has_pivot[:, None], points[every, first], (source + target) / 2)
    entry[is_edge] = _keller_point(source[is_edge], target[is_edge], entry[is_edge], edge[is_edge])
    leaving = np.where((has_pivot & ~is_edge)[:, None], points[every, last], entry)
    between = (steps[1:] > first[:, None]) & (steps[1:] <= last[:, None]) & has_pivot[:, None]
    middle = (norm(np.diff(points, axis=1)) * between).sum(axis=1)

    incoming, outgoing = unit(entry - source), unit(target - leaving)
    tx_reach, rx_reach = norm(entry - source), norm(target - leaving)
    return Wavefronts(
        tx=tx,
        rx=rx,
        length=tx_reach + middle + rx_reach,
        departure=apply(turn_before.mT, incoming),
        rotation=unturn_after.mT @ mirror_between(incoming, outgoing) @ turn_before,
        shape=np.select([is_edge, has_pivot], [Shape.EDGE, Shape.POINT]).astype(np.uint8),
        tx_reach=tx_reach,
        rx_reach=rx_reach,
        edge=apply(turn_before.mT, edge),
    )


def _image(
    start: np.ndarray, points: np.ndarray, normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`start` mirrored in each plane in turn, and the product of the mirrors."""
    image, turn = start, np.broadcast_to(np.eye(3), (len(start), 3, 3))
    for point, normal in zip(points.swapaxes(0, 1), normals.swapaxes(0, 1), strict=True):
        image = image - 2 * dot(image - point, normal)[:, None] * normal
        turn = householder(normal) @ turn
    return image, turn


def _keller_point(
    source: np.ndarray, target: np.ndarray, origin: np.ndarray, edge: np.ndarray
) -> np.ndarray:
    """The point of each edge's line that makes the way from source to target shortest."""
    along_s, along_t = dot(source - origin, edge), dot(target - origin, edge)
    away_s, away_t = norm(np.cross(source - origin, edge)), norm(np.cross(target - origin, edge))
    return origin + edge * ((along_s * away_t + along_t * away_s) / (away_s + away_t))[:, None]
