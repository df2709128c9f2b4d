"""The paths and the triangles that a figure shows."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from .. import geometry
from ..channel.outline import Outline

if TYPE_CHECKING:
    from sionna.rt import Scene

Triangles = Float[np.ndarray, "triangles 3 3"]  # m
# These affect only the picture, which more or weaker paths would clutter.
_MOST_PATHS_SHOWN = 40
_WEAKEST_SHOWN = 1e-4  # Of the strongest path's power.


class Scenery(NamedTuple):
    """All that `plots.draw_scenery` needs, as plain arrays."""

    lines: Float[np.ndarray, "paths vertices 3"]  # m, weakest first
    power: Float[np.ndarray, " paths"]
    tx: Float[np.ndarray, "transmitters 3"]  # m
    rx: Float[np.ndarray, "receivers 3"]  # m
    triangles: Triangles


def select_scenery(outline: Outline, around: "Scene | None" = None) -> Scenery:
    """The strongest paths, and the scene's triangles that reach into their surroundings."""
    shown = np.argsort(outline._power)[-_MOST_PATHS_SHOWN:]
    shown = shown[outline._power[shown] > _WEAKEST_SHOWN * outline._power.max(initial=0)]
    lines = outline._lines[shown]
    points = np.vstack([lines.reshape(-1, 3), outline._tx, outline._rx])
    triangles = np.zeros((0, 3, 3)) if around is None else find_triangles_near(around, points)
    return Scenery(lines, outline._power[shown], outline._tx, outline._rx, triangles)


def find_triangles_near(around: "Scene", points: Float[np.ndarray, "points 3"]) -> Triangles:
    """The scene's triangles that, seen from above, come within the extent of `points` of them."""
    triangles = geometry.DrawnMeshes.from_scene(around).all_corners
    margin = np.ptp(points[:, :2], axis=0).max()
    near = triangles[..., :2].max(axis=1) > points[:, :2].min(axis=0) - margin
    near &= triangles[..., :2].min(axis=1) < points[:, :2].max(axis=0) + margin
    return triangles[near.all(axis=1)]
