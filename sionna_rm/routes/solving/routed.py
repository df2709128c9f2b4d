"""Paths that are held as their steps alone, and unfolded into wavefronts when a kernel asks."""

from dataclasses import dataclass
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from ...channel.backend import normalised, table, take
from ...channel.fronts import Fronts, Side
from ...model.unfolding import Interaction
from ...model.wavefronts import Shape
from ..geometry import Course, Geometry, Vector
from ..images import Unfolded, any_perpendicular


@dataclass(frozen=True, eq=False)
class RoutedPaths:
    """A `PathTable`. Row i is taken between `sources[source[i]]` and `targets[target[i]]`."""

    geometry: Geometry
    velocities: np.ndarray | None  # [shapes, 3], m/s
    steps: list[Any]
    sources: Any
    source: Any
    targets: Any
    target: Any
    shape: Shape | None = None  # For all paths, in place of their own.

    def fronts(self, rows: Any) -> Fronts:
        course = self.geometry.course(take(self.steps, rows))
        source, target = (
            take(self.sources, take(self.source, rows)),
            take(self.targets, take(self.target, rows)),
        )
        path = Unfolded(course, source, target)
        departure = path.ways[0]
        across, cosine = any_perpendicular(departure), mi.Float64(0)
        if course.wedge is not None:
            edge, reached = path.wedge.direction, mi.Bool(False)
            for step, pivot in zip(course.steps[::-1], path.pivots[::-1], strict=True):
                edge, reached = dr.select(reached, step.turned(edge), edge), reached | pivot
            across = dr.select(course.diffracts, normalised(dr.cross(departure, edge)), across)
            cosine = dr.select(course.diffracts, dr.dot(departure, edge), 0.0)
        at_tx = at_rx = [departure, dr.cross(across, departure), across]
        for k, step in enumerate(course.steps):
            at_rx = [step.turned(axis) for axis in at_rx]
            if course.wedge is not None:
                # An edge turns the frame as the mirror would that bends the path in the same way.
                bend = path.ways[k + 1] - path.ways[k]
                size = dr.squared_norm(bend)
                scale = dr.select(path.pivots[k] & (size > 1e-16), 2 / size, 0.0)
                at_rx = [axis - bend * (scale * dr.dot(axis, bend)) for axis in at_rx]
        reaches = [dr.select(course.diffracts, leg, path.length / 2) for leg in path.legs]
        shape = dr.select(course.diffracts, mi.UInt32(int(Shape.EDGE)), int(Shape.MIRROR))
        if self.shape is not None:
            shape = dr.opaque(mi.UInt32, int(self.shape))
        rx_drift, tx_drift = drifts(self.geometry, course, self.velocities)
        return Fronts(
            Side(target, [-axis for axis in at_rx], reaches[1], rx_drift),
            Side(source, at_tx, reaches[0], tx_drift),
            path.length,
            shape,
            cosine,
            mi.Float64(0),
        )


def drifts(geometry: Geometry, course: Course, velocities: np.ndarray | None) -> tuple[Any, Any]:
    """The `Side.drift` of the receiver and of the transmitter.

    Each vertex shifts the frequency by its velocity along the path's change of direction. Mirrors
    tie those directions to the nearest end's, up to an edge or a diffuse vertex.
    """
    if velocities is None:
        return Vector(0), Vector(0)
    speeds, found = table(Vector, velocities), []
    pivots = [
        step.does(Interaction.DIFFRACTION) | step.does(Interaction.DIFFUSE) for step in course.steps
    ]
    for order in (1, -1):
        drift = Vector(0)
        for step, pivot in list(zip(course.steps, pivots, strict=True))[::order]:
            velocity = take(speeds, take(geometry.owner, step.triangle))
            drift = dr.select(pivot, -velocity, step.turned(drift + velocity) - velocity)
        found.append(drift)
    return dr.select(dr.any(pivots), found[0], 0.0), found[1]
