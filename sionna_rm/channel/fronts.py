"""Wavefronts on the device: each path's length, direction and Doppler shift at any elements.

This is `optics.wavefronts` for kernels, with motion added. docs/method.md derives both.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, Self

import drjit as dr
import numpy as np
from jaxtyping import Float

from ..kernels.backend import download, jit, upload_table
from ..optics.geometry import dot
from ..optics.wavefronts import End, Shape, Wavefronts

Drifts = Float[np.ndarray, "paths 2 3"]  # m/s, the `PathEnd.drift` of the rx and of the tx
# The step [m or s] of the difference quotients. float64 leaves them good to 1e-7.
_NUDGE = 1e-7


@dataclass(frozen=True)
class PathEnd:
    """One end of a path: the point at which it was traced, and the frame in which it leaves.

    Moving the end at its `drift` would shift the frequency as the moving objects on the path do.
    """

    origin: jit.Array3f64  # m, the reference point
    axes: list[jit.Array3f64]  # x along the path, and any edge in the xy plane
    reach: jit.Float64  # m, to the edge or the nearest diffuse vertex
    drift: jit.Array3f64  # m/s

    def project(self, vector: jit.Array3f64) -> jit.Array3f64:
        """The components of `vector` along `axes`."""
        return type(vector)(*(dr.dot(axis, vector) for axis in self.axes))


@dataclass(frozen=True)
class JitWavefronts:
    """One path's wavefront in each lane: all that gives its length between any two elements.

    That length is d = |length·x̂ + offset(rx element) + offset(tx element)|.
    """

    rx: PathEnd
    tx: PathEnd
    length: jit.Float64  # m, between the reference points
    shape: jit.UInt32  # of `Shape`
    cosine: jit.Float64  # of the angle β between path and edge
    shift: jit.Float64  # Hz, the Doppler shift that is the same for all elements

    @classmethod
    def from_host(cls, paths: Wavefronts, drifts: Drifts, shifts: Float[np.ndarray, " n"]) -> Self:
        """A table of `paths`, with their Doppler `shifts` [Hz]."""

        def upload_side(end: End, drift: Float[np.ndarray, "paths 3"]) -> PathEnd:
            origin = upload_table(jit.Array3f64, getattr(paths, end))
            axes = [upload_table(jit.Array3f64, axis) for axis in paths.frames[end].swapaxes(0, 1)]
            reach = upload_table(jit.Float64, getattr(paths, f"{end}_reach"))
            return PathEnd(origin, axes, reach, upload_table(jit.Array3f64, drift))

        rx = upload_side("rx", drifts[:, 0])
        tx = upload_side("tx", drifts[:, 1])
        length = upload_table(jit.Float64, paths.length)
        shape = upload_table(jit.UInt32, paths.shape)
        cosine = upload_table(jit.Float64, dot(paths.departure, paths.edge))
        return cls(rx, tx, length, shape, cosine, upload_table(jit.Float64, shifts))

    def to_host(self, count: int) -> tuple[Wavefronts, Drifts]:
        """The first `count` lanes, as the wavefronts and drifts that `from_host` takes."""
        dr.eval(self)
        rx_axes, tx_axes = (download(side.axes, count).mT for side in (self.rx, self.tx))
        shape = download(self.shape, count)
        cosine = download(self.cosine, count)[:, None]
        edge = tx_axes[:, 0] * cosine + tx_axes[:, 1] * np.sqrt(1 - cosine**2)
        paths = Wavefronts(
            tx=download(self.tx.origin, count),
            rx=download(self.rx.origin, count),
            length=download(self.length, count),
            departure=tx_axes[:, 0],
            rotation=-rx_axes.mT @ tx_axes,
            shape=shape.astype(np.uint8),
            tx_reach=download(self.tx.reach, count),
            rx_reach=download(self.rx.reach, count),
            edge=edge * (shape == Shape.EDGE)[:, None],
        )
        return paths, download([self.rx.drift, self.tx.drift], count).mT

    def compute_offset(self, end: End, point: jit.Array3f64) -> jit.Array3f64:
        """One end's part of the unfolded path [m], for an element at `point`."""
        side = getattr(self, end)
        offset = self._bend(side, side.project(side.origin - point))
        return dr.select(self.shape == int(Shape.CONSTANT), 0.0, offset)

    def compute_rate(self, end: End, at: jit.Array3f64, velocity: jit.Array3f64) -> jit.Array3f64:
        """How fast [m/s] the offset of an element `at` a point changes, by a central difference."""
        side = getattr(self, end)
        now = side.project(side.origin - at)
        move = side.project(velocity) * _NUDGE
        return (self._bend(side, now - move) - self._bend(side, now + move)) / (2 * _NUDGE)

    def measure_length(self, rx_point: jit.Array3f64, tx_point: jit.Array3f64) -> jit.Float64:
        """The length d [m] between elements at the two points."""
        x, y, z = self.compute_offset("rx", rx_point) + self.compute_offset("tx", tx_point)
        return dr.sqrt(dr.square(x + self.length) + dr.square(y) + dr.square(z))

    def _bend(self, side: PathEnd, offset: jit.Array3f64) -> jit.Array3f64:
        """Turn the offset (x, y, z) that a mirror would give into that of each path's own shape.

        An edge swings it into the plane of path and edge. There the element lies
        ρ = (reach + x)·sin β − y·cos β from the edge, and z adds the detour δ = √(ρ² + z²) − ρ,
        which gives (x + δ·sin β, y − δ·cos β, 0). A diffuse vertex has β = 90° and counts y as it
        does z, which gives (x + δ, 0, 0). A plane wave keeps x alone.
        """
        x, y, z = offset
        mirror = self.shape == int(Shape.MIRROR)
        edge = self.shape == int(Shape.EDGE)
        point = self.shape == int(Shape.POINT)
        sine = dr.sqrt(1 - dr.square(self.cosine))
        rho = (side.reach + x) * sine - y * self.cosine
        detour = dr.sqrt(dr.square(rho) + dr.square(z) + dr.select(point, y * y, 0.0)) - rho
        detour = dr.select(edge | point, detour, 0.0)
        across = dr.select(mirror | edge, y - detour * self.cosine, 0.0)
        return type(offset)(x + detour * sine, across, dr.select(mirror, z, 0.0))


class PathTable(Protocol):
    """A channel's paths, by row: as `SolvedPaths`, or still as `RoutedPaths`."""

    def look_up_steps(self, rows: jit.UInt32) -> list[jit.UInt32]:
        """For each depth, the `Step.code` of the paths `rows`."""

    def compute_wavefronts(self, rows: jit.UInt32) -> JitWavefronts:
        """The wavefronts of the paths `rows`."""

    def compute_vertices(self, rows: jit.UInt32, *ends: jit.Array3f64) -> list[jit.Array3f64]:
        """For each depth, the vertex [m] of the path between about that source and target."""
