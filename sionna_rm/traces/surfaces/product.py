"""Both legs on one grid of times and frequencies, and their product with coefficients."""

from functools import cached_property
from math import prod
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Complex64, Float64

from ...channel.budget import require_room
from ...channel.channel import Channel
from ...channel.exporting import import_tensorflow

Array = Any  # NumPy's or TensorFlow's, or the type that `out_type` picks.
Frequencies = Float64[np.ndarray, " frequencies"]  # Hz, from the carrier
# Samples are times × frequencies. The antennas are the devices', and a cell has 2 polarisations.
_Leg = Complex64[np.ndarray, "samples antennas 2 cells"]

_FEWER = "Use fewer frequencies, or fewer receivers at a time with cascade.at(scene, positions)."
SMALLER = f"Use a smaller batch. {_FEWER}"


def sample_leg(leg: Channel, offsets: Frequencies, rate: float = 1.0, steps: int = 1) -> _Leg:
    """A leg's response at the frequencies `offsets`, and at `steps` times at `rate` [Hz]."""
    antennas = prod(leg.shape[:2])
    samples = steps * len(offsets)
    values = antennas * leg.shape[3] * samples
    require_room("A leg of the cascade", values, 16, _FEWER, host_only=True)
    response = leg.cfr(offsets, rate, steps, normalize_delays=False, out_type="numpy")
    return np.ascontiguousarray(np.moveaxis(response.reshape(antennas, 2, -1, samples), 3, 0))


class SampledLegs:
    """The two legs of a cascade at the same times and frequencies."""

    def __init__(self, outgoing: _Leg, incoming: _Leg) -> None:
        self.arrays = outgoing, incoming

    @cached_property
    def _tensors(self) -> list[Array]:
        # Outside any graph that is being built, since they outlive it.
        with import_tensorflow().init_scope():
            return [import_tensorflow().constant(leg) for leg in self.arrays]

    def multiply(self, xp: ModuleType, coefficients: Array) -> Array:
        """h[rx, tx] = Σ over cells and polarisations of outgoing × coefficient × incoming.

        Args:
            xp: NumPy or TensorFlow.
            coefficients: That library's complex64 [batch, cells].

        Returns:
            That library's complex64 [batch, rx antennas, tx antennas, samples].
        """
        outgoing, incoming = self.arrays if xp is np else self._tensors
        # A graph may not know the size of the batch.
        batch = len(coefficients) if xp is np else coefficients.shape[0] or 1
        swapped = outgoing.shape[1] < incoming.shape[1]
        wide, narrow = (incoming, outgoing) if swapped else (outgoing, incoming)
        samples, many, _, cells = wide.shape
        few = narrow.shape[1]
        values = samples * few * (2 * cells * min(batch, many) + 2 * batch * many)
        host_only = xp is np or not xp.config.list_logical_devices("GPU")
        require_room("The cascade's product", values, 8, SMALLER, host_only=host_only)
        # Three factors: the pair to multiply first is the one whose product is smaller.
        if many < batch:
            per_cell = sum(wide[:, :, None, k] * narrow[:, None, :, k] for k in range(2))
            h = xp.reshape(per_cell, [-1, cells]) @ xp.transpose(coefficients)
            h = xp.transpose(xp.reshape(h, [samples, many, few, -1]), [0, 1, 3, 2])
        else:
            fed = narrow[:, None] * coefficients[:, None, None]
            fed = xp.transpose(xp.reshape(fed, [samples, -1, 2 * cells]), [0, 2, 1])
            h = xp.reshape(xp.reshape(wide, [samples, many, -1]) @ fed, [samples, many, -1, few])
        return xp.transpose(h, [2, 3, 1, 0] if swapped else [2, 1, 3, 0])
