"""Exact float64 wavefronts from the planes, edges and points that a path meets.

It repeats `geometry.images` on purpose, so the reference takes no length from what it judges.
"""

import numpy as np
from jaxtyping import Float64, Integer

from ..optics.geometry import apply, dot, householder, mirror_between, norm, unit
from ..optics.steps import Interaction
from ..optics.wavefronts import Shape, Wavefronts

_Vectors = Float64[np.ndarray, "paths 3"]
_Ends = Float64[np.ndarray, "2 paths 3"]  # The source and the target.
_PerStep = Float64[np.ndarray, "paths depth 3"]
_Matrices = Float64[np.ndarray, "paths 3 3"]
_Kinds = Integer[np.ndarray, "paths depth"]
PathGeometry = tuple[_Vectors, _Vectors, _Kinds, _PerStep, _PerStep]  # The arguments of `unfold`.


def unfold(
    tx: _Vectors, rx: _Vectors, kinds: _Kinds, points: _PerStep, axes: _PerStep
) -> Wavefronts:
    """The wavefronts of paths from `tx` to `rx` [m], by the image method.

    A pivot is an edge or a diffuse vertex. `tx` is mirrored in the planes before the first pivot,
    and `rx` in those after the last. Then the length is |first pivot − image of tx| + the way
    between the pivots + |image of rx − last pivot|. Without a pivot, the middle of the straight
    line stands in for one. A path has one edge at most, and then no diffuse reflection.

    Args:
        kinds: Each step's `Interaction`.
        points: A point [m] of each mirror or edge. From the first diffuse reflection to the last,
            they are the path's vertices.
        axes: The unit normal of each mirror or wall, or the unit direction of an edge.
    """
    count, depth = kinds.shape
    paths = np.arange(count)
    steps = np.arange(depth)
    pivots = (kinds == Interaction.DIFFUSE) | (kinds == Interaction.DIFFRACTION)
    has_pivot = pivots.any(axis=1)
    first = pivots.argmax(axis=1)
    last = depth - 1 - pivots[:, ::-1].argmax(axis=1)
    mirrors = kinds == Interaction.REFLECTION
    before = mirrors & ((steps < first[:, None]) | ~has_pivot[:, None])
    after = mirrors & (steps > last[:, None])
    source, tx_mirrors = _mirror(tx, points, axes * before[..., None])
    target, rx_mirrors = _mirror(rx, points[:, ::-1], (axes * after[..., None])[:, ::-1])

    is_edge = kinds[paths, first] == Interaction.DIFFRACTION
    edge = axes[paths, first] * is_edge[:, None]
    ends = np.stack([source, target])
    entry = np.where(has_pivot[:, None], points[paths, first], ends.mean(axis=0))
    entry[is_edge] = _find_keller_point(ends[:, is_edge], entry[is_edge], edge[is_edge])
    leaving = np.where((has_pivot & ~is_edge)[:, None], points[paths, last], entry)
    between = (steps[1:] > first[:, None]) & (steps[1:] <= last[:, None]) & has_pivot[:, None]
    middle = (norm(np.diff(points, axis=1)) * between).sum(axis=1)

    incoming = entry - source
    outgoing = target - leaving
    return Wavefronts(
        tx=tx,
        rx=rx,
        length=norm(incoming) + middle + norm(outgoing),
        departure=apply(tx_mirrors.mT, unit(incoming)),
        rotation=rx_mirrors.mT @ mirror_between(unit(incoming), unit(outgoing)) @ tx_mirrors,
        shape=np.select([is_edge, has_pivot], [Shape.EDGE, Shape.POINT]).astype(np.uint8),
        tx_reach=norm(incoming),
        rx_reach=norm(outgoing),
        edge=apply(tx_mirrors.mT, edge),
    )


def place_vertices(
    tx: _Vectors, rx: _Vectors, kinds: _Kinds, points: _PerStep, axes: _PerStep
) -> _PerStep:
    """Each step's vertex [m], for the arguments of `unfold`.

    A segment lies on the line between the images of the pivots or ends on its two sides.
    """
    mirrors = axes * (kinds == Interaction.REFLECTION)[..., None]
    at_edge = kinds == Interaction.DIFFRACTION
    is_pivot = at_edge | (kinds == Interaction.DIFFUSE)

    def list_images(image: _Vectors, steps: range) -> _PerStep:
        """What each step sees of `image`."""
        images = np.empty_like(points)
        for k in steps:
            images[:, k] = image
            image = _mirror(image, points[:, k, None], mirrors[:, k, None])[0]
            image = np.where(is_pivot[:, k, None], points[:, k], image)
        return images

    steps = range(kinds.shape[1])
    ends = np.stack([list_images(tx, steps)[at_edge], list_images(rx, steps[::-1])[at_edge]])
    points = points.copy()
    points[at_edge] = _find_keller_point(ends, points[at_edge], axes[at_edge])
    start = list_images(tx, steps)
    end = list_images(rx, steps[::-1])
    end -= 2 * dot(end - points, mirrors)[..., None] * mirrors
    with np.errstate(divide="ignore", invalid="ignore"):
        share = dot(points - start, axes) / dot(end - start, axes)
        crossing = start + (end - start) * share[..., None]
    is_crossed = (kinds == Interaction.REFLECTION) | (kinds == Interaction.REFRACTION)
    return np.where(is_crossed[..., None], crossing, points)


def _mirror(image: _Vectors, points: _PerStep, normals: _PerStep) -> tuple[_Vectors, _Matrices]:
    """A point mirrored in each plane in turn, and the product of the matrices I − 2nnᵀ.

    The plane through p with normal n maps x to x − 2((x − p)·n)n. A zero normal changes nothing.
    """
    product = np.broadcast_to(np.eye(3), (len(image), 3, 3))
    for point, normal in zip(points.swapaxes(0, 1), normals.swapaxes(0, 1), strict=True):
        image = image - 2 * dot(image - point, normal)[:, None] * normal
        product = householder(normal) @ product
    return image, product


def _find_keller_point(ends: _Ends, origin: _Vectors, edge: _Vectors) -> _Vectors:
    """The point of each edge's line that makes the way between the two `ends` shortest.

    With z along the edge and ρ away from it, it lies at z = (z_s·ρ_t + z_t·ρ_s) / (ρ_s + ρ_t).
    """
    z_s, z_t = dot(ends - origin, edge)
    rho_s, rho_t = norm(np.cross(ends - origin, edge))
    return origin + edge * ((z_s * rho_t + z_t * rho_s) / (rho_s + rho_t))[:, None]
