"""Diffuse paths as a channel holds them: steps, and scattering points that many links share."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import numpy as np
from jaxtyping import Float64

from ..geometry.images import Geometry, Unfolded
from ..kernels.backend import jit, take
from ..optics.wavefronts import Shape
from .fronts import JitWavefronts, PathEnd
from .routed import carry_along, choose_axes, compute_closing_speed, compute_drifts


@dataclass(frozen=True, eq=False)
class ScatteredPaths:
    """A `PathTable`. Row i runs from the source of `scatterer[i]` to `targets[target[i]]`."""

    geometry: Geometry
    velocities: Float64[np.ndarray, "shapes 3"] | None  # m/s
    wavelength: float  # m
    steps: list[jit.UInt32]
    scatterer: jit.UInt32
    sources: jit.Array3f64  # m, by scatterer
    spots: list[jit.Array3f]  # m, for each depth by scatterer. They count at diffuse steps.
    target: jit.UInt32
    targets: jit.Array3f64
    shape: Shape | None = None  # For all paths, in place of their own.

    def unfold(
        self,
        rows: jit.UInt32,
        source: jit.Array3f64 | None = None,
        target: jit.Array3f64 | None = None,
    ) -> Unfolded:
        """The paths `rows` between two points [m]; by default their own."""
        scatterer = take(self.scatterer, rows)
        source = take(self.sources, scatterer) if source is None else source
        target = take(self.targets, take(self.target, rows)) if target is None else target
        spots = [jit.Array3f64(spot) for spot in take(self.spots, scatterer)]
        return Unfolded(self.geometry.look_up(take(self.steps, rows)), source, target, spots)

    def compute_vertices(self, rows: jit.UInt32, *ends: jit.Array3f64) -> list[jit.Array3f64]:
        return self.unfold(rows, *ends).vertices

    def compute_wavefronts(self, rows: jit.UInt32) -> JitWavefronts:
        """Spherical waves about the first and the last diffuse vertex, which stay put."""
        path = self.unfold(rows)
        at_tx, cosine = choose_axes(path, jit.Bool(False))
        at_rx = [-carry_along(path, axis) for axis in at_tx]
        length, since_spot = measure_lengths(path)
        rx_drift, tx_drift = compute_drifts(self.geometry, path.surfaces, self.velocities)
        rx = PathEnd(path.target, at_rx, since_spot, rx_drift)
        tx = PathEnd(path.source, at_tx, path.legs[0], tx_drift)
        shape = dr.opaque(jit.UInt32, int(Shape.POINT if self.shape is None else self.shape))
        closing = compute_closing_speed(self.geometry, path, self.velocities)
        shift = closing * dr.opaque(jit.Float64, 1 / self.wavelength)
        return JitWavefronts(rx, tx, length, shape, cosine, shift)


def measure_lengths(path: Unfolded) -> tuple[jit.Float64, jit.Float64]:
    """Measure the whole length [m], and that since the last diffuse vertex.

    The wave spreads over the second, since a new one starts at such a vertex.
    """
    points = [path.source, *path.vertices, path.target]
    # Unlike a norm, this has a gradient where a path has ended and the segment is empty.
    segments = [dr.dot(points[k + 1] - points[k], unit) for k, unit in enumerate(path.directions)]
    spreading_length = segments[0]
    for step, segment in zip(path.steps, segments[1:], strict=True):
        spreading_length = segment + dr.select(step.is_diffuse, 0.0, spreading_length)
    return sum(segments), spreading_length
