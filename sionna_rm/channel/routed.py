"""Paths that are held as their steps alone, and unfolded into wavefronts when a kernel asks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import drjit as dr
import numpy as np
from jaxtyping import Float64

from ..geometry.images import Geometry, Surfaces, Unfolded, measure_lengths
from ..kernels.backend import divmod_indices, jit, normalise, take, upload_table
from ..optics.wavefronts import End, Shape
from .fronts import JitWavefronts, PathEnd
from .terminals import Links

# Two edges are parallel up to this angle. Within 1 km of the origin, float32 vertices turn an edge
# of 1 m by up to a tenth of it.
_PARALLEL_EDGES = 1e-3  # rad


@dataclass(frozen=True)
class PathBatch:
    """In each lane, a route or a path to follow between two points of a link."""

    steps: list[jit.UInt32]  # Codes of `Step`.
    link: jit.UInt32
    source: jit.Array3f64  # m
    target: jit.Array3f64  # m

    @classmethod
    def from_elements(
        cls, links: Links, steps: list[jit.UInt32], link: jit.UInt32, rx: jit.UInt32, tx: jit.UInt32
    ) -> Self:
        """Make the batch that runs from element `tx` to element `rx` of each lane's `link`."""
        receiver, transmitter = divmod_indices(link, len(links.tx))
        source = links.tx.locate_element(transmitter, tx)
        return cls(steps, link, source, links.rx.locate_element(receiver, rx))

    def with_end(self, end: End, point: jit.Array3f64) -> Self:
        """The same steps, with that `end` at `point` [m]."""
        return replace(self, target=point) if end == "rx" else replace(self, source=point)

    def unfold(self, geometry: Geometry) -> Unfolded:
        """Apply the image method, which gives each lane's vertices, directions and length."""
        return Unfolded(geometry.look_up(self.steps), self.source, self.target)


@dataclass(frozen=True, eq=False)
class RoutedPaths:
    """A `PathTable`. Row i is taken between `sources[source[i]]` and `targets[target[i]]`.

    Many rows share their ends, and diffuse paths their scattering points too.
    """

    geometry: Geometry
    velocities: Float64[np.ndarray, "shapes 3"] | None  # m/s
    wavelength: float  # m
    steps: list[jit.UInt32]
    sources: jit.Array3f64  # m
    source: jit.UInt32
    targets: jit.Array3f64
    target: jit.UInt32
    shape: Shape | None = None  # For all paths, in place of their own.
    # m, for each depth by source. They count at diffuse steps, and stay put as the ends move.
    spots: list[jit.Array3f] | None = None

    def unfold(
        self,
        rows: jit.UInt32,
        source: jit.Array3f64 | None = None,
        target: jit.Array3f64 | None = None,
    ) -> Unfolded:
        """The paths `rows` between two points [m]; by default their own."""
        origin = take(self.source, rows)
        source = take(self.sources, origin) if source is None else source
        target = take(self.targets, take(self.target, rows)) if target is None else target
        spots = self.spots and [jit.Array3f64(spot) for spot in take(self.spots, origin)]
        return Unfolded(self.geometry.look_up(self.look_up_steps(rows)), source, target, spots)

    def look_up_steps(self, rows: jit.UInt32) -> list[jit.UInt32]:
        return take(self.steps, rows)

    def compute_vertices(self, rows: jit.UInt32, *ends: jit.Array3f64) -> list[jit.Array3f64]:
        return self.unfold(rows, *ends).vertices

    def compute_wavefronts(self, rows: jit.UInt32) -> JitWavefronts:
        """The paper's second form (its equation dnlos), with Q(s)·Rx(γ) in the receiver's axes."""
        path = self.unfold(rows)
        if path.has_spots:
            # Spherical waves about the first and the last diffuse vertex.
            shape = dr.opaque(jit.UInt32, int(Shape.POINT))
            length, rx_reach = measure_lengths(path)
            tx_reach = path.legs[0]
        else:
            shape = _choose_shape(path)
            length = path.length
            diffracts = path.surfaces.diffracts
            tx_reach, rx_reach = (dr.select(diffracts, leg, length / 2) for leg in path.legs)
        at_tx, cosine = choose_axes(path, shape == int(Shape.EDGE))
        at_rx = [-carry_along(path, axis) for axis in at_tx]
        if self.shape is not None:
            shape = dr.opaque(jit.UInt32, int(self.shape))
        rx_drift, tx_drift = compute_drifts(self.geometry, path.surfaces, self.velocities)
        rx = PathEnd(path.target, at_rx, rx_reach, rx_drift)
        tx = PathEnd(path.source, at_tx, tx_reach, tx_drift)
        closing = compute_closing_speed(self.geometry, path, self.velocities)
        shift = closing * dr.opaque(jit.Float64, 1 / self.wavelength)
        return JitWavefronts(rx, tx, length, shape, cosine, shift)


def compute_closing_speed(
    geometry: Geometry, path: Unfolded, velocities: Float64[np.ndarray, "shapes 3"] | None
) -> jit.Float64:
    """How fast [m/s] the path shortens between its first and its last pivot, as objects move.

    It is Σ v·(k_out − k_in), of which the ends' drifts hold all but those directions.
    """
    closing = jit.Float64(0)
    if velocities is None or not (path.has_spots or path.second):
        return closing
    speeds = upload_table(jit.Array3f64, velocities)
    moves = [take(speeds, take(geometry.owner, step.triangle)) for step in path.steps]
    for k in range(1, len(moves)):
        is_between = dr.any(path.pivots[:k]) & dr.any(path.pivots[k:])
        closing += dr.select(is_between, dr.dot(moves[k - 1] - moves[k], path.directions[k]), 0)
    return closing


def _choose_shape(path: Unfolded) -> jit.UInt32:
    """Each path's `Shape`. All are exact, except that two skew edges are taken for fixed points."""
    shape = dr.select(path.surfaces.diffracts, jit.UInt32(int(Shape.EDGE)), int(Shape.MIRROR))
    if path.second is None:
        return shape
    first = path.surfaces.mirror_between_edges(path.wedge.direction, is_point=False)
    is_skew = dr.norm(dr.cross(first, path.second.wedge.direction)) > _PARALLEL_EDGES
    is_point = path.first.wedge.over_corner | (path.surfaces.diffracts_twice & is_skew)
    return dr.select(is_point, int(Shape.POINT), shape)


def choose_axes(path: Unfolded, has_edge: jit.Bool) -> tuple[list[jit.Array3f64], jit.Float64]:
    """The transmitter's `PathEnd.axes`, and the cosine of the angle between path and edge."""
    departure = path.directions[0]
    # Any axis will do that is well off the path. This one is at least 25° off.
    edge = dr.select(dr.abs(departure.z) < 0.9, jit.Array3f64(0, 0, 1), jit.Array3f64(1, 0, 0))
    if path.surfaces.wedge is not None:
        image = path.wedge.direction
        for step, before in zip(path.steps[::-1], path.surfaces.edges_before[-2::-1], strict=True):
            image = dr.select(before == 0, step.mirror_vector(image), image)
        edge = dr.select(has_edge, image, edge)
    across = normalise(dr.cross(departure, edge))
    cosine = dr.select(has_edge, dr.dot(departure, edge), 0.0)
    return [departure, dr.cross(across, departure), across], cosine


def carry_along(path: Unfolded, vector: jit.Array3f64) -> jit.Array3f64:
    """U·`vector`, with the paper's U = V_k···V_1 (its equation Uprod)."""
    for k, step in enumerate(path.steps):
        vector = step.mirror_vector(vector)
        if path.surfaces.wedge is not None or path.has_spots:
            # A pivot turns it as the mirror would that bends the path in the same way.
            bend = path.directions[k + 1] - path.directions[k]
            size = dr.squared_norm(bend)
            # Below a bend of 1e-8 rad, rounding leaves its direction less than half of float64's
            # digits.
            scale = dr.select(path.pivots[k] & (size > 1e-16), 2 / size, 0.0)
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
