"""Paths that are held as their steps alone, and unfolded into wavefronts when a kernel asks."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import numpy as np
from jaxtyping import Float64

from ..optics.wavefronts import Shape
from .backend import jit, normalise, take, upload_table
from .fronts import JitWavefronts, PathEnd
from .images import Geometry, Surfaces, Unfolded


@dataclass(frozen=True, eq=False)
class RoutedPaths:
    """A `PathTable`. Row i is taken between `sources[source[i]]` and `targets[target[i]]`."""

    geometry: Geometry
    velocities: Float64[np.ndarray, "shapes 3"] | None  # m/s
    steps: list[jit.UInt32]
    sources: jit.Array3f64
    source: jit.UInt32
    targets: jit.Array3f64
    target: jit.UInt32
    shape: Shape | None = None  # For all paths, in place of their own.

    def compute_vertices(self, rows: jit.UInt32, *ends: jit.Array3f64) -> list[jit.Array3f64]:
        return Unfolded(self.geometry.look_up(take(self.steps, rows)), *ends).vertices

    def compute_wavefronts(self, rows: jit.UInt32) -> JitWavefronts:
        """The paper's second form (its equation dnlos), with Q(s)·Rx(γ) in the receiver's axes."""
        surfaces = self.geometry.look_up(take(self.steps, rows))
        source = take(self.sources, take(self.source, rows))
        target = take(self.targets, take(self.target, rows))
        path = Unfolded(surfaces, source, target)
        at_tx, cosine = _choose_axes(path)
        at_rx = [-_carry_along(path, axis) for axis in at_tx]
        tx_reach, rx_reach = (dr.select(surfaces.diffracts, x, path.length / 2) for x in path.legs)
        shape = dr.select(surfaces.diffracts, jit.UInt32(int(Shape.EDGE)), int(Shape.MIRROR))
        if self.shape is not None:
            shape = dr.opaque(jit.UInt32, int(self.shape))
        rx_drift, tx_drift = compute_drifts(self.geometry, surfaces, self.velocities)
        rx = PathEnd(target, at_rx, rx_reach, rx_drift)
        tx = PathEnd(source, at_tx, tx_reach, tx_drift)
        return JitWavefronts(rx, tx, path.length, shape, cosine, shift=jit.Float64(0))


def _choose_axes(path: Unfolded) -> tuple[list[jit.Array3f64], jit.Float64]:
    """The transmitter's `PathEnd.axes`, and the cosine of the angle between path and edge."""
    departure = path.directions[0]
    edge = dr.select(dr.abs(departure.z) < 0.9, jit.Array3f64(0, 0, 1), jit.Array3f64(1, 0, 0))
    if path.surfaces.wedge is not None:
        edge = dr.select(path.surfaces.diffracts, path.wedge.direction, edge)
        reached = jit.Bool(False)
        for step in reversed(path.steps):
            edge = dr.select(reached, step.mirror_vector(edge), edge)
            reached |= step.is_edge
    across = normalise(dr.cross(departure, edge))
    cosine = dr.select(path.surfaces.diffracts, dr.dot(departure, edge), 0.0)
    return [departure, dr.cross(across, departure), across], cosine


def _carry_along(path: Unfolded, vector: jit.Array3f64) -> jit.Array3f64:
    """U·`vector`, with the paper's U = V_k···V_1 (its equation Uprod)."""
    for k, step in enumerate(path.steps):
        vector = step.mirror_vector(vector)
        if path.surfaces.wedge is not None:
            # An edge turns it as the mirror would that bends the path in the same way.
            bend = path.directions[k + 1] - path.directions[k]
            size = dr.squared_norm(bend)
            scale = dr.select(step.is_edge & (size > 1e-16), 2 / size, 0.0)
            vector = vector - bend * (scale * dr.dot(vector, bend))
    return vector


def compute_drifts(
    geometry: Geometry, surfaces: Surfaces, velocities: Float64[np.ndarray, "shapes 3"] | None
) -> tuple[jit.Array3f64, jit.Array3f64]:
    """The `PathEnd.drift` [m/s] of the receiver and of the transmitter.

    Each vertex shifts the frequency by its velocity along the path's change of direction. Mirrors
    tie those directions to the nearest end's, up to an edge or a diffuse vertex.
    """
    if velocities is None:
        return jit.Array3f64(0), jit.Array3f64(0)
    speeds = upload_table(jit.Array3f64, velocities)
    drifts = []
    for steps in (surfaces.steps, surfaces.steps[::-1]):
        drift = jit.Array3f64(0)
        for step in steps:
            velocity = take(speeds, take(geometry.owner, step.triangle))
            mirrored = step.mirror_vector(drift + velocity) - velocity
            drift = dr.select(step.is_edge | step.is_diffuse, -velocity, mirrored)
        drifts.append(drift)
    has_pivot = dr.any([step.is_edge | step.is_diffuse for step in surfaces.steps])
    return dr.select(has_pivot, drifts[0], 0.0), drifts[1]
