"""Which segments come near which boxes."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ...kernels.backend import download, jit, take, upload_table
from ..box_trees import Tree, order_by_morton
from ..mirrors import Corners, Pairs
from ..segments import Capsule
from .mesh import Vectors
from .resolution import bound_rounding

# Trying so many pairs on the host takes a millisecond, which is less than building a tree.
_FEW_PAIRS = 2**17
_LANES = 2**20  # They take about 50 MB.


def find_near_boxes(
    start: Vectors,
    end: Vectors,
    reach: Float[np.ndarray, "n 3"] | float,
    low: Vectors,
    high: Vectors,
) -> Iterator[Pairs]:
    """Batches of pairs of a segment and a box, among which are all within `reach` on each axis.

    All arguments are in m.
    """
    reach = np.broadcast_to(reach, start.shape)
    if len(start) * len(low) <= _FEW_PAIRS:
        above = (np.maximum(start, end) + reach).T[..., None] >= low.T[:, None]
        below = (np.minimum(start, end) - reach).T[..., None] <= high.T[:, None]
        yield np.stack(np.nonzero((above & below).all(axis=0)))
        return
    boxes = order_by_morton((low + high).T)
    # Float32 halves the time. Rounding both the segment and the box errs by less than this margin.
    reach = reach + 4 * np.maximum(bound_rounding(start), bound_rounding(end))[:, None]
    capsules = Capsule(*(upload_table(jit.Array3f, column) for column in (start, end, reach)))

    def meets(segment: jit.UInt32, low: jit.Array3f64, high: jit.Array3f64) -> jit.Bool:
        return take(capsules, segment).meets_box(jit.Array3f(low), jit.Array3f(high))

    tree = Tree.from_boxes(*(x.astype(np.float32).take(boxes, axis=0) for x in (low, high)))
    for segment, box in tree.search(len(start), meets, _LANES):
        count = len(segment)
        yield np.stack([download(segment, count).astype(int), boxes[download(box, count)]])


def join_pairs(batches: Iterator[Pairs]) -> Pairs:
    return np.hstack([np.zeros((2, 0), int), *batches])


def enclose(corners: Corners) -> tuple[Vectors, Vectors]:
    """The low and the high corner [m] of each triangle's box."""
    a, b, c = corners.swapaxes(0, 1)
    return np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)
