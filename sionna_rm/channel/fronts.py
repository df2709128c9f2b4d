"""Wavefronts on the device: each path's length, direction and Doppler shift at any elements.

This is `model.wavefronts` for kernels, with motion added. docs/method.md derives both.
"""

from dataclasses import dataclass
from typing import Any, Protocol, Self

import drjit as dr
import numpy as np

from ..optics.geometry import dot
from ..optics.wavefronts import End, Shape, Wavefronts
from .backend import download, get_array_types, take, upload_table

# The step [m or s] of the difference quotients. float64 leaves them good to 1e-7.
_NUDGE = 1e-7


@dataclass(frozen=True)
class Side:
    """A path as one of its ends sees it."""

    origin: Any  # m, the reference point
    axes: list[Any]  # x along the path, and any edge in the xy plane
    reach: Any  # m, to the edge or the nearest diffuse vertex
    # m/s. Moving this end so would shift the frequency as the moving objects on the path do.
    drift: Any

    def local(self, vector: Any) -> Any:
        return type(vector)(*(dr.dot(axis, vector) for axis in self.axes))


@dataclass(frozen=True)
class Fronts:
    """A batch of paths, in float64. A length is |length·x̂ + offset(rx) + offset(tx)|."""

    rx: Side
    tx: Side
    length: Any  # m, between the reference points
    shape: Any  # of `Shape`
    cosine: Any  # of the angle between path and edge
    shift: Any  # Hz, the Doppler shift that is the same for all elements

    @classmethod
    def uploaded(cls, fronts: Wavefronts, drifts: np.ndarray, shifts: np.ndarray) -> Self:
        """`drifts` are [paths, (rx, tx), 3] in m/s, and `shifts` [paths] in Hz."""
        jit = get_array_types()

        def side(end: End, drift: np.ndarray) -> Side:
            return Side(
                upload_table(jit.Array3f64, getattr(fronts, end)),
                [upload_table(jit.Array3f64, axis) for axis in fronts.frames[end].swapaxes(0, 1)],
                upload_table(jit.Float64, getattr(fronts, f"{end}_reach")),
                upload_table(jit.Array3f64, drift),
            )

        return cls(
            side("rx", drifts[:, 0]),
            side("tx", drifts[:, 1]),
            upload_table(jit.Float64, fronts.length),
            upload_table(jit.UInt32, fronts.shape),
            upload_table(jit.Float64, dot(fronts.departure, fronts.edge)),
            upload_table(jit.Float64, shifts),
        )

    def downloaded(self, count: int) -> tuple[Wavefronts, np.ndarray]:
        """The wavefronts and drifts that `uploaded` takes."""
        dr.eval(self)
        rx, tx = (download(side.axes, count).mT for side in (self.rx, self.tx))
        shape, cosine = download(self.shape, count), download(self.cosine, count)[:, None]
        edge = tx[:, 0] * cosine + tx[:, 1] * np.sqrt(1 - cosine**2)
        fronts = Wavefronts(
            tx=download(self.tx.origin, count),
            rx=download(self.rx.origin, count),
            length=download(self.length, count),
            departure=tx[:, 0],
            rotation=-rx.mT @ tx,
            shape=shape.astype(np.uint8),
            tx_reach=download(self.tx.reach, count),
            rx_reach=download(self.rx.reach, count),
            edge=edge * (shape == Shape.EDGE)[:, None],
        )
        return fronts, download([self.rx.drift, self.tx.drift], count).mT

    def offset(self, end: End, point: Any) -> Any:
        """One end's part of the length [m], for an element at `point`."""
        side = getattr(self, end)
        bent = self._bend(side, side.local(side.origin - point))
        return dr.select(self._is(Shape.CONSTANT), 0.0, bent)

    def rate(self, end: End, point: Any, velocity: Any) -> Any:
        """How fast [m/s] `offset` changes if the element has `velocity`."""
        side = getattr(self, end)
        now, move = side.local(side.origin - point), side.local(velocity) * _NUDGE
        return (self._bend(side, now - move) - self._bend(side, now + move)) / (2 * _NUDGE)

    def length_between(self, rx_point: Any, tx_point: Any) -> Any:
        total = self.offset("rx", rx_point) + self.offset("tx", tx_point)
        return dr.sqrt(dr.square(total.x + self.length) + dr.square(total.y) + dr.square(total.z))

    def _is(self, shape: Shape) -> Any:
        return self.shape == int(shape)

    def _bend(self, side: Side, offset: Any) -> Any:
        """Turn a mirror's offset into that of each path's own shape."""
        x, y, z = offset
        mirror, edge, point = (self._is(shape) for shape in (Shape.MIRROR, Shape.EDGE, Shape.POINT))
        sine = dr.sqrt(1 - dr.square(self.cosine))
        beside = (side.reach + x) * sine - y * self.cosine
        detour = dr.sqrt(dr.square(beside) + dr.square(z) + dr.select(point, y * y, 0.0)) - beside
        detour = dr.select(edge | point, detour, 0.0)
        across = dr.select(mirror | edge, y - detour * self.cosine, 0.0)
        return type(offset)(x + detour * sine, across, dr.select(mirror, z, 0.0))


class PathTable(Protocol):
    """Where a channel looks up its paths, by row."""

    @property
    def steps(self) -> list[Any]:
        """For each depth, every row's code."""

    def fronts(self, rows: Any) -> Fronts: ...

    def vertices_at(self, rows: Any, source: Any, target: Any) -> list[Any]:
        """For each depth, the vertex [m] of the path between about those two points."""


@dataclass(frozen=True, eq=False)
class StoredPaths:
    """Paths whose wavefronts are given outright."""

    table: Fronts
    steps: list[Any]
    vertices: np.ndarray  # [paths, depth, 3], m, at the reference pair

    @classmethod
    def of(
        cls,
        fronts: Wavefronts,
        steps: np.ndarray | None = None,
        vertices: np.ndarray | None = None,
        drifts: np.ndarray | None = None,
        shifts: np.ndarray | None = None,
    ) -> Self:
        """`steps` [paths, depth] are codes. By default paths meet nothing, and nothing moves."""
        count = len(fronts)
        steps = np.zeros((count, 1), int) if steps is None else steps
        drifts = np.zeros((count, 2, 3)) if drifts is None else drifts
        return cls(
            Fronts.uploaded(fronts, drifts, np.zeros(count) if shifts is None else shifts),
            [upload_table(get_array_types().UInt32, column) for column in steps.T],
            np.zeros((*steps.shape, 3), np.float32) if vertices is None else vertices,
        )

    def fronts(self, rows: Any) -> Fronts:
        return take(self.table, rows)

    def vertices_at(self, rows: Any, source: Any, target: Any) -> list[Any]:
        return [
            take(upload_table(get_array_types().Array3f64, x), rows)
            for x in self.vertices.swapaxes(0, 1)
        ]
