"""The MIMO channel of planar arrays, from another tracer's file or folder."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

import sionna_rm as rm

from ...channel.budget import require_room
from ...optics.geometry import rotation_matrix
from ...optics.link_set import LinkSet
from ...optics.routed import fit_routes
from ..shared.settings import Array, Radio, Section
from ..shared.units import Carrier, Orientation

_VALUES_PER_CHUNK, _LINKS_PER_CHUNK = 2**23, 2**13
# Up to here, NumPy is done before Dr.Jit would have loaded and compiled.
_FEW_LINKS, _FEW_TERMS = 100, 2**22


class ChannelSettings(Section):
    frequency: Carrier
    radio: Radio
    tx_array: Array
    rx_array: Array
    tx_orientation: Orientation
    rx_orientation: Orientation


def element_offsets(array: Array, orientation: Sequence[float]) -> np.ndarray:
    """[elements, 3] in m, in the order of Sionna's PlanarArray. `orientation` is in degrees."""
    column, row = np.divmod(np.arange(array.elements), array.rows)
    vertical, horizontal = array.spacings
    y, z = (column - column.mean()) * horizontal, (row.mean() - row) * vertical
    return np.column_stack([0 * y, y, z]) @ rotation_matrix(np.radians(orientation)).T


def chosen_links(links: LinkSet, wanted: Sequence[int] | None, outages: bool) -> np.ndarray:
    """The indices `wanted`. By default those of all links with paths, and the `outages` too."""
    if wanted:
        if outside := [index for index in wanted if not 0 <= index < len(links)]:
            raise ValueError(f"There is no link {outside[0]}: they run from 0 to {len(links) - 1}")
        return np.array(wanted)
    if not links.num_paths.any():
        raise ValueError("No link in this file has any path")
    return np.arange(len(links)) if outages else np.flatnonzero(links.num_paths)


@dataclass(frozen=True, eq=False)
class Synthesis:
    """The channels of `links`, to be computed a few at a time."""

    links: LinkSet
    settings: ChannelSettings

    def __post_init__(self) -> None:
        advice = "Choose smaller arrays or fewer subcarriers."
        require_room("The channel of one link", prod(self.shape[1:]), 8, advice, host_only=True)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        elements = self.settings.rx_array.elements, self.settings.tx_array.elements
        return len(self.links), *elements, self.settings.radio.frequencies

    @cached_property
    def rx(self) -> np.ndarray:
        return element_offsets(self.settings.rx_array, self.settings.rx_orientation)

    @cached_property
    def tx(self) -> np.ndarray:
        return element_offsets(self.settings.tx_array, self.settings.tx_orientation)

    def chunks(self, together: int = 1) -> list[slice]:
        """Slices that fit in memory, over rows that each hold so many links `together`."""
        links = min(_LINKS_PER_CHUNK, _VALUES_PER_CHUNK // prod(self.shape[1:]))
        step = max(1, links // together)
        return [slice(at, at + step) for at in range(0, len(self.links) // together, step)]

    def responses(self, rows: np.ndarray | slice) -> np.ndarray:
        """complex64 [links, rx, tx, frequencies]."""
        links, offsets = self.links[rows], self.settings.radio.offsets
        if self._on_kernel:
            return rm.link_responses(links, self.rx, self.tx, offsets)
        h = np.zeros((len(links), *self.shape[1:]), np.complex64)
        for row in np.flatnonzero(links.num_paths):
            link = links[row]
            h[row] = fit_routes(link).response(link.rx + self.rx, link.tx + self.tx, offsets)
        return h

    @cached_property
    def _on_kernel(self) -> bool:
        terms = int(self.links.num_paths.sum()) * prod(self.shape[1:])
        if np.count_nonzero(self.links.num_paths) <= _FEW_LINKS and terms <= _FEW_TERMS:
            return False
        try:
            rm.link_responses(self.links[:0], self.rx, self.tx, [0.0])
        except RuntimeError as error:
            warnings.warn(f"Computing in NumPy, which is far slower. {error}", stacklevel=1)
            return False
        return True
