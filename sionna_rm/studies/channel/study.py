"""The MIMO channel of planar arrays, from another tracer's file or folder."""

import warnings
from functools import cached_property
from math import prod

import numpy as np
from jaxtyping import Complex64, Float64, Int

import sionna_rm as rm

from ...channel.budget import require_room
from ...optics.geometry import rotation_matrix
from ...optics.link_set import LinkSet
from ...optics.routed import fit_routes
from ..shared.settings import Array, Radio, Section
from ..shared.units import Carrier, Orientation

Rows = Int[np.ndarray, " links"]
_VALUES_PER_CHUNK = 2**23
_LINKS_PER_CHUNK = 2**13
# Up to here, NumPy is done before Dr.Jit would have loaded and compiled.
_FEW_LINKS = 100
_FEW_TERMS = 2**22


class ChannelSettings(Section):
    """The band and the arrays that the flags of `channel` describe."""

    frequency: Carrier
    radio: Radio
    tx_array: Array
    rx_array: Array
    tx_orientation: Orientation
    rx_orientation: Orientation


def place_elements(array: Array, orientation: Orientation) -> Float64[np.ndarray, "elements 3"]:
    """The elements' offsets [m] from the array's centre, in the order of Sionna's PlanarArray."""
    column, row = np.divmod(np.arange(array.elements), array.rows)
    vertical, horizontal = array.spacings
    y = (column - column.mean()) * horizontal
    z = (row.mean() - row) * vertical
    return np.column_stack([0 * y, y, z]) @ rotation_matrix(np.radians(orientation)).T


class Synthesis:
    """The channels of `links`, to be computed a few at a time.

    Attributes:
        shape: That of all responses, [links, rx elements, tx elements, frequencies].
        rx: The receive elements' offsets [m] from their centre, [elements, 3].
        tx: The same for the transmit elements.
    """

    def __init__(self, links: LinkSet, settings: ChannelSettings) -> None:
        self.links = links
        self.settings = settings
        elements = settings.rx_array.elements, settings.tx_array.elements
        self.shape = len(links), *elements, settings.radio.frequencies
        advice = "Choose smaller arrays or fewer subcarriers."
        require_room("The channel of one link", prod(self.shape[1:]), 8, advice, host_only=True)
        self.rx = place_elements(settings.rx_array, settings.rx_orientation)
        self.tx = place_elements(settings.tx_array, settings.tx_orientation)

    def split_rows(self, together: int = 1) -> list[slice]:
        """Slices that fit in memory, over rows that each hold so many links `together`."""
        links = min(_LINKS_PER_CHUNK, _VALUES_PER_CHUNK // prod(self.shape[1:]))
        step = max(1, links // together)
        return [slice(row, row + step) for row in range(0, len(self.links) // together, step)]

    def compute_responses(
        self, rows: Rows | slice
    ) -> Complex64[np.ndarray, "links rx tx frequencies"]:
        """The frequency responses of the links in `rows`, by RM-RT. An outage's is zero."""
        links = self.links[rows]
        offsets = self.settings.radio.offsets
        if self._uses_drjit:
            return rm.link_responses(links, self.rx, self.tx, offsets)
        h = np.zeros((len(links), *self.shape[1:]), np.complex64)
        for row in np.flatnonzero(links.num_paths):
            link = links[row]
            h[row] = fit_routes(link).response(link.rx + self.rx, link.tx + self.tx, offsets)
        return h

    @cached_property
    def _uses_drjit(self) -> bool:
        """Whether Dr.Jit is worth loading for this much work, and can run here."""
        terms = int(self.links.num_paths.sum()) * prod(self.shape[1:])
        if np.count_nonzero(self.links.num_paths) <= _FEW_LINKS and terms <= _FEW_TERMS:
            return False
        try:
            rm.link_responses(self.links[:0], self.rx, self.tx, [0.0])
        except RuntimeError as error:
            warnings.warn(f"Computing in NumPy, which is far slower. {error}", stacklevel=1)
            return False
        return True
