"""The paper's path distance function d(x_r, x_t), for every kind of path.

Its equation dnlos is d = |cτ·x̂ + a_r + Q(s)·Rx(γ)·a_t|. Here the roll is part of the ends' frames,
which leaves d = |cτ·x̂ + a(x_r) + a(x_t)|, where each end's offset `a` depends on that end alone.
Edges, diffuse vertices and plane waves take the same form. docs/method.md derives their offsets.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Literal, Self

import numpy as np
from jaxtyping import Float64, UInt8

from .batch import Batch
from .geometry import Matrices, Scalars, Tensor, Vectors, apply, dot, look_frame, unit

End = Literal["rx", "tx"]
Offsets = tuple[Tensor, Tensor, Tensor]  # x, y and z in an end's frame, m


class Shape(IntEnum):
    """What a path's wave seems to come from.

    Attributes:
        MIRROR: An image source: line of sight, reflections, refractions.
        EDGE: One straight edge, with any mirrors before and after it.
        POINT: Diffuse vertices, which stay put.
        PLANE: A source infinitely far away, as in the paper's PWA. Each element has its own delay,
            unless this is a whole model's `shape`: then all share one, as in Sionna.
        CONSTANT: Nowhere. The length does not depend on the ends at all.
    """

    MIRROR = 0
    EDGE = 1
    POINT = 2
    PLANE = 3
    CONSTANT = 4


@dataclass(frozen=True, eq=False)
class Wavefronts(Batch):
    """The geometry of a batch of paths, each about its own reference pair. Lengths are in m.

    Attributes:
        tx, rx: The reference pair, the paper's x_t0 and x_r0.
        length: The length cτ between them.
        departure: Unit vectors from the transmitter along each path.
        rotation: The paper's orthogonal matrix U, of its equation dnlosUg.
        shape: Each path's `Shape`.
        tx_reach, rx_reach: The length along the path from that end to the edge, or to the nearest
            diffuse vertex.
        edge: The edge's direction as the transmitter sees it through any mirrors, or zero.
    """

    tx: Float64[np.ndarray, "paths 3"]
    rx: Float64[np.ndarray, "paths 3"]
    length: Float64[np.ndarray, " paths"]
    departure: Float64[np.ndarray, "paths 3"]
    rotation: Float64[np.ndarray, "paths 3 3"]
    shape: UInt8[np.ndarray, " paths"]
    tx_reach: Float64[np.ndarray, " paths"]
    rx_reach: Float64[np.ndarray, " paths"]
    edge: Float64[np.ndarray, "paths 3"]

    @classmethod
    def mirrors(
        cls, tx: Vectors, rx: Vectors, length: Scalars, departure: Vectors, rotation: Matrices
    ) -> Self:
        """Make image sources, with fresh arrays for the other shapes' parameters.

        `tx` and `rx` are [paths, 3], or [3] if all paths share them.
        """
        tx = np.broadcast_to(tx, departure.shape)
        rx = np.broadcast_to(rx, departure.shape)
        shape = np.full(len(length), Shape.MIRROR, np.uint8)
        no_edge = np.zeros_like(departure)
        return cls(tx, rx, length, departure, rotation, shape, length / 2, length / 2, no_edge)

    def with_shape(self, shape: Shape) -> Self:
        """Return the same paths, all with wavefronts of one `shape`."""
        return replace(self, shape=np.full_like(self.shape, shape))

    @cached_property
    def arrival(self) -> Float64[np.ndarray, "paths 3"]:
        """Unit vectors from the receiver back along each path: −U times the departure."""
        return -apply(self.rotation, self.departure)

    @cached_property
    def frames(self) -> dict[End, Float64[np.ndarray, "paths 3 3"]]:
        """Each end's axes as rows, with x along the path and any edge in the xy plane."""
        tx_frame = look_frame(self.departure)
        is_edge = self.shape == Shape.EDGE
        across = unit(np.cross(self.departure[is_edge], self.edge[is_edge]))
        tx_frame[is_edge, 1] = np.cross(across, self.departure[is_edge])
        tx_frame[is_edge, 2] = across
        return {"tx": tx_frame, "rx": -tx_frame @ self.rotation.mT}

    def lengths(self, rx_points: Tensor, tx_points: Tensor) -> Tensor:
        """Return d [m], [..., paths, rx, tx], between points [..., rx, 3] and [..., tx, 3].

        Only arithmetic is used, so float64 TensorFlow tensors work as well as NumPy arrays.
        """
        a_r = self._compute_offsets("rx", rx_points)
        a_t = self._compute_offsets("tx", tx_points)
        x, y, z = (rx[..., :, None] + tx[..., None, :] for rx, tx in zip(a_r, a_t, strict=True))
        return ((x + self.length[:, None, None]) ** 2 + y**2 + z**2) ** 0.5

    def _compute_offsets(self, end: End, points: Tensor) -> Offsets:
        """Return one end's offsets, each [..., paths, n], for points [..., n, 3].

        For a mirror they are a = F·(x_0 − x) with the end's frame F, the paper's equation adeffit.
        """
        if not len(self):
            return (points[..., None, :, 0][..., :0, :],) * 3
        origins = getattr(self, end)
        frame = self.frames[end]
        # Subtracting a nearby point first keeps map coordinates from costing digits.
        local_points = (points - origins[0])[..., None, :, :] @ np.ascontiguousarray(frame.mT)
        local_origins = apply(frame, origins - origins[0])
        x, y, z = (local_origins[:, axis, None] - local_points[..., axis] for axis in range(3))
        return self._adapt_to_shapes(end, x, y, z)

    def _adapt_to_shapes(self, end: End, x: Tensor, y: Tensor, z: Tensor) -> Offsets:
        """Turn a mirror's offsets into those of each path's own shape.

        With r the end's reach and β the angle between path and edge, the offsets (x, y, z) become:

        - at an edge, (x + δ·sin β, y − δ·cos β, 0), where b = (r + x)·sin β − y·cos β and
          δ = √(b² + z²) − b. This swings the end about the edge into the plane of path and edge.
        - at a diffuse vertex, (√((r + x)² + y² + z²) − r, 0, 0).
        - for a plane wave, (x, 0, 0), which gives the paper's equation dpwa.
        - for the constant model, zero.
        """

        def select(*shapes: Shape) -> Scalars:
            """Return a factor of 0 or 1, which works in TensorFlow too, unlike np.where."""
            return np.isin(self.shape, shapes).astype(float)[:, None]

        if not self.shape.any():
            return x, y, z
        reach = getattr(self, f"{end}_reach")[:, None]
        extra_x = extra_y = 0.0
        if (self.shape == Shape.EDGE).any():
            cosine = dot(self.departure, self.edge)[:, None]
            sine = np.sqrt(1 - cosine**2)
            beside = (reach + x) * sine - y * cosine
            detour = ((beside**2 + z**2) ** 0.5 - beside) * select(Shape.EDGE)
            extra_x = detour * sine
            extra_y = -detour * cosine
        if (self.shape == Shape.POINT).any():
            detour = ((reach + x) ** 2 + y**2 + z**2) ** 0.5 - reach - x
            extra_x = extra_x + detour * select(Shape.POINT)
        x = x * (1 - select(Shape.CONSTANT)) + extra_x
        y = y * select(Shape.MIRROR, Shape.EDGE) + extra_y
        return x, y, z * select(Shape.MIRROR)
