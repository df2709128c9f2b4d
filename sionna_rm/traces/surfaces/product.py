"""Both legs on one grid of times and frequencies, and their product with coefficients."""

from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from ...channel.budget import require_room
from ...channel.channel import Channel
from ...channel.exporting import tensorflow

FEWER = "Use fewer frequencies, or fewer receivers at a time with cascade.at(scene, positions)."
SMALLER = f"Use a smaller batch. {FEWER}"


def sampled(leg: Channel, offsets: np.ndarray, rate: float = 1.0, steps: int = 1) -> np.ndarray:
    """A leg's response, complex64 [times × frequencies, far antennas, 2 polarisations, cells]."""
    far, columns = prod(leg.shape[:2]), steps * len(offsets)
    require_room("A leg of the cascade", far * leg.shape[3] * columns, 16, FEWER, host_only=True)
    response = leg.cfr(offsets, rate, steps, normalize_delays=False, out_type="numpy")
    return np.ascontiguousarray(np.moveaxis(response.reshape(far, 2, -1, columns), 3, 0))


class Product:
    """h[rx, tx] = Σ over cells and polarisations of outgoing × coefficient × incoming."""

    def __init__(self, outgoing: np.ndarray, incoming: np.ndarray) -> None:
        """The legs are as `sampled` gives them."""
        self.legs = outgoing, incoming

    def of_arrays(self, rows: np.ndarray) -> np.ndarray:
        """[batch, rx antennas, tx antennas, times × frequencies], for `rows` [batch, cells]."""
        return self._multiply(np, rows, len(rows), *self.legs)

    def of_tensors(self, rows: Any) -> Any:
        """The same in TensorFlow, where a graph may not know the size of the batch."""
        return self._multiply(tensorflow(), rows, rows.shape[0] or 1, *self._tensors)

    @cached_property
    def _tensors(self) -> list[Any]:
        # Outside any graph that is being built, since they outlive it.
        with (tf := tensorflow()).init_scope():
            return [tf.constant(leg) for leg in self.legs]

    @staticmethod
    def _multiply(xp: Any, rows: Any, batch: int, outgoing: Any, incoming: Any) -> Any:
        swapped = outgoing.shape[1] < incoming.shape[1]
        wide, narrow = (incoming, outgoing) if swapped else (outgoing, incoming)
        (columns, many, _, cells), few = wide.shape, narrow.shape[1]
        values = columns * few * (2 * cells * min(batch, many) + 2 * batch * many)
        host_only = xp is np or not xp.config.list_logical_devices("GPU")
        require_room("The cascade's product", values, 8, SMALLER, host_only=host_only)
        # Three factors: the pair to multiply first is the one whose product is smaller.
        if many < batch:
            each = sum(wide[:, :, None, k] * narrow[:, None, :, k] for k in range(2))
            h = xp.reshape(each, [-1, cells]) @ xp.transpose(rows)
            h = xp.transpose(xp.reshape(h, [columns, many, few, -1]), [0, 1, 3, 2])
        else:
            fed = xp.reshape(narrow[:, None] * rows[:, None, None], [columns, -1, 2 * cells])
            flat = xp.reshape(wide, [columns, many, 2 * cells])
            h = xp.reshape(flat @ xp.transpose(fed, [0, 2, 1]), [columns, many, -1, few])
        return xp.transpose(h, [2, 3, 1, 0] if swapped else [2, 1, 3, 0])
