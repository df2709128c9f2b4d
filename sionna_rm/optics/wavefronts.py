"""The length of each path as a function of where its two ends are.

Every kind of path is written as |length·x̂ + a(rx) + a(tx)|, where each end's offset `a` depends on
that end alone. docs/method.md derives the offsets.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from .batch import Batch
from .geometry import apply, dot, look_frame, norm, unit

End = Literal["rx", "tx"]


class Shape(IntEnum):
    """What a path's wave seems to come from."""

    MIRROR = 0  # An image source: line of sight, reflections, refractions.
    EDGE = 1  # One straight edge, with any mirrors before and after it.
    POINT = 2  # Diffuse vertices, which stay put.
    PLANE = 3
    CONSTANT = 4


@dataclass(frozen=True, eq=False)
class Wavefronts(Batch):
    """The geometry of a batch of paths, each about its own reference pair. Lengths are in m."""

    tx: np.ndarray  # [paths, 3]
    rx: np.ndarray  # [paths, 3]
    length: np.ndarray  # [paths]
    departure: np.ndarray  # [paths, 3], unit
    rotation: np.ndarray  # [paths, 3, 3], the paper's U
    shape: np.ndarray  # [paths] of Shape
    tx_reach: np.ndarray  # [paths], along the path to the edge or first diffuse vertex
    rx_reach: np.ndarray  # [paths], the same from the receiver
    edge: np.ndarray  # [paths, 3], the edge's direction as the transmitter sees it, or zero

    @classmethod
    def mirrors(
        cls,
        tx: np.ndarray,
        rx: np.ndarray,
        length: np.ndarray,
        departure: np.ndarray,
        rotation: np.ndarray,
    ) -> Self:
        """Image sources, with fresh arrays for the other shapes' parameters."""
        return cls(
            tx=np.broadcast_to(tx, departure.shape),
            rx=np.broadcast_to(rx, departure.shape),
            length=length,
            departure=departure,
            rotation=rotation,
            shape=np.full(len(length), Shape.MIRROR, np.uint8),
            tx_reach=length / 2,
            rx_reach=length / 2,
            edge=np.zeros_like(departure),
        )

    def reshaped(self, shape: Shape) -> Self:
        return replace(self, shape=np.full_like(self.shape, shape))

    @cached_property
    def arrival(self) -> np.ndarray:
        """Unit vectors [paths, 3] from the receiver back along each path."""
        return -apply(self.rotation, self.departure)

    @cached_property
    def frames(self) -> dict[End, np.ndarray]:
        """Each end's axes as rows, [paths, 3, 3]: x along the path, any edge in the xy plane."""
        at_tx = look_frame(self.departure)
        edges = self.shape == Shape.EDGE
        across = unit(np.cross(self.departure[edges], self.edge[edges]))
        at_tx[edges, 1] = np.cross(across, self.departure[edges])
        at_tx[edges, 2] = across
        return {"tx": at_tx, "rx": -at_tx @ self.rotation.mT}

    def offsets(self, end: End, points: Any) -> tuple[Any, Any, Any]:
        """One end's offsets x, y, z [m], each [..., paths, n], for points [..., n, 3].

        Only arithmetic is used, so float64 TensorFlow tensors work as well as NumPy arrays.
        """
        if not len(self):
            return (points[..., None, :, 0][..., :0, :],) * 3
        origins, frame = getattr(self, end), self.frames[end]
        # Subtracting a nearby point first keeps map coordinates from costing digits.
        along = (points - origins[0])[..., None, :, :] @ np.ascontiguousarray(frame.mT)
        base = apply(frame, origins - origins[0])
        x, y, z = (base[:, axis, None] - along[..., axis] for axis in range(3))
        return self._bend(end, x, y, z, np.s_[:, None])

    def lengths(self, rx_points: Any, tx_points: Any) -> Any:
        """Path lengths [m], [..., paths, rx, tx], between points [..., rx, 3] and [..., tx, 3]."""
        x, y, z = (
            at_rx[..., :, None] + at_tx[..., None, :]
            for at_rx, at_tx in zip(
                self.offsets("rx", rx_points), self.offsets("tx", tx_points), strict=True
            )
        )
        return ((x + self.length[:, None, None]) ** 2 + y**2 + z**2) ** 0.5

    def paired_lengths(
        self, paths: np.ndarray, rx_points: np.ndarray, tx_points: np.ndarray
    ) -> np.ndarray:
        """The length [m] of path `paths[i]` from `tx_points[i]` to `rx_points[i]`, shape [n]."""
        total = np.zeros((3, len(paths)))
        total[0] = self.length[paths]
        ends: dict[End, np.ndarray] = {"rx": rx_points, "tx": tx_points}
        for end, points in ends.items():
            moves = getattr(self, end).take(paths, axis=0) - points
            x, y, z = apply(self.frames[end].take(paths, axis=0), moves).T
            total += self._bend(end, x, y, z, paths)
        return norm(total.T)

    def _bend(self, end: End, x: Any, y: Any, z: Any, select: Any) -> tuple[Any, Any, Any]:
        """Turn a mirror's offsets into those of each path's own shape."""

        def share(*shapes: Shape) -> np.ndarray:
            return np.isin(self.shape, shapes).astype(float)[select]

        if not self.shape.any():
            return x, y, z
        present = set(np.unique(self.shape))
        reach = getattr(self, f"{end}_reach")[select]
        extra_x: Any = 0.0
        extra_y: Any = 0.0
        if Shape.EDGE in present:
            cosines = dot(self.departure, self.edge)
            cosine, sine = cosines[select], np.sqrt(1 - cosines**2)[select]
            beside = (reach + x) * sine - y * cosine
            detour = ((beside**2 + z**2) ** 0.5 - beside) * share(Shape.EDGE)
            extra_x, extra_y = detour * sine, -detour * cosine
        if Shape.POINT in present:
            detour = ((reach + x) ** 2 + y**2 + z**2) ** 0.5 - reach - x
            extra_x = extra_x + detour * share(Shape.POINT)
        return (
            x * (1 - share(Shape.CONSTANT)) + extra_x,
            y * share(Shape.MIRROR, Shape.EDGE) + extra_y,
            z * share(Shape.MIRROR),
        )
