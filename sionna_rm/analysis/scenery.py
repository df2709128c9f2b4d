"""The paths and the triangles that a figure shows."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .. import scene
from ..channel.outline import Outline

if TYPE_CHECKING:
    from sionna.rt import Scene

_MOST_SHOWN = 40
_WEAKEST_SHOWN = 1e-4


class Scenery(NamedTuple):
    lines: np.ndarray  # [paths, vertices, 3], m, weakest first
    power: np.ndarray  # [paths]
    tx: np.ndarray  # [transmitters, 3], m
    rx: np.ndarray
    triangles: np.ndarray  # [n, 3, 3], m


def scenery(outline: Outline, around: "Scene | None" = None) -> Scenery:
    """The strongest paths, and the scene's triangles that reach into their surroundings."""
    lines, power, tx, rx = outline._lines, outline._power, outline._tx, outline._rx
    shown = np.argsort(power)[-_MOST_SHOWN:]
    shown = shown[power[shown] > _WEAKEST_SHOWN * power.max(initial=0)]
    triangles = np.zeros((0, 3, 3))
    if around is not None:
        triangles = triangles_near(around, np.vstack([lines[shown].reshape(-1, 3), tx, rx]))
    return Scenery(lines[shown], power[shown], tx, rx, triangles)


def triangles_near(around: "Scene", points: np.ndarray) -> np.ndarray:
    """[n, 3, 3] in m: those that come near `points` [n, 3], seen from above."""
    triangles, margin = scene.Meshes.of(around).all_corners, np.ptp(points[:, :2], axis=0).max()
    low, high = points[:, :2].min(axis=0) - margin, points[:, :2].max(axis=0) + margin
    near = (triangles[..., :2].max(axis=1) > low) & (triangles[..., :2].min(axis=1) < high)
    return triangles[near.all(axis=1)]
