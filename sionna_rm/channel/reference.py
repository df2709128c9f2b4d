"""The plain float64 evaluation of a channel, which the fused kernel is checked against."""

import numpy as np
from scipy.constants import speed_of_light

from .channel import Channel


def float64_response(channel: Channel, frequencies: np.ndarray) -> np.ndarray:
    """`channel.cfr(frequencies, normalize_delays=False)` without its time axis, in complex128."""
    response = np.zeros((*channel.shape[:4], len(frequencies)), complex)
    wavenumbers = 2 * np.pi * (channel.frequency + np.asarray(frequencies)) / speed_of_light
    for (rx, tx), parts in channel._links.items():
        for gain, length, _ in (batch.table() for part in parts for batch in part.batches()):
            for column, wavenumber in enumerate(wavenumbers):
                terms = gain * np.exp(-1j * wavenumber * length)[:, None]
                response[rx, :, tx, :, column] += terms.sum(axis=-1).reshape(channel.shape[1], -1)
    return response
