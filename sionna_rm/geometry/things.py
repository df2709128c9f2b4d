"""Things: objects that are too small or too round for their faces to be told apart."""

import numpy as np
from jaxtyping import Int

from ..optics.geometry import norm
from .bodies.zones import enclose_corners, find_greatest_by_axis
from .full_edges import NO_BODY
from .graphs import find_greatest
from .mending.meshes import MendedMeshes
from .meshes import DrawnMeshes
from .mirrors import label_pieces

_PerTriangle = Int[np.ndarray, " triangles"]

NO_THING = -1
# Heuristic: a sign, a pole or a chair is narrower than this [m] on the floor plan. No room is.
_WIDEST = 1.5


def label_things(drawn: DrawnMeshes, mended: MendedMeshes | None) -> _PerTriangle:
    """For each drawn triangle, the first of its thing, or else NO_THING.

    A thing is a narrow connected piece. Among `mended` meshes it is also a body or a round surface.
    """
    thing = np.full(len(drawn.owners), NO_THING)

    def join(triangles: np.ndarray, labels: np.ndarray) -> None:
        thing[triangles] = -find_greatest(labels, -triangles)[labels]

    for part in drawn.parts.values():
        piece = label_pieces(part.corners)
        low, high = enclose_corners(part.corners)
        extent = find_greatest_by_axis(piece, high) + find_greatest_by_axis(piece, -low)
        is_narrow = (norm(extent[:, :2]) <= _WIDEST)[piece]
        join(drawn.assembly.number_triangles([part])[is_narrow], piece[is_narrow])
    if mended is not None:
        is_round = mended.edges.bodies.body != NO_BODY
        join(mended.origin[is_round], mended.edges.bodies.body[is_round])
        if (bodies := mended.bodies) is not None:
            # Each of a body's objects can move on its own.
            _, limb = np.unique(bodies.body * len(drawn.shapes) + bodies.owner, return_inverse=True)
            join(bodies.panels.origin, limb)
    return thing
