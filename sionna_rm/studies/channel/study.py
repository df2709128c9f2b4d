"""The MIMO channel of planar arrays, from another tracer's file or folder, into a file."""

import warnings
from collections.abc import Iterator
from functools import cached_property
from math import prod
from pathlib import Path

import numpy as np
from jaxtyping import Complex64, Float64, Int

import sionna_rm as rm

from ..._progress import make_progress_bar
from ...formats.atomic import replacing
from ...formats.dataset_file import Layout, create_dataset_file, require_disk_room, write_receivers
from ...formats.results import Streamed, write_results
from ...kernels.budget import require_room
from ...optics.batch import group_rows
from ...optics.geometry import rotation_matrix
from ...optics.link_set import LinkSet
from ...optics.routed import fit_routes
from ..jobs import Json, Result, describe_software
from ..shared.settings import Array, Radio, Section
from ..shared.units import Carrier, Orientation

Rows = Int[np.ndarray, " links"]
Responses = Complex64[np.ndarray, "links rx tx frequencies"]
Shape = tuple[int, ...]
Points = Float64[np.ndarray, "points 3"]  # m
_SMALLER = "Choose smaller arrays, fewer subcarriers or fewer links."
# Together they bound the working memory. The values take 64 MiB in complex64.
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
    """The channels of `links`, to be computed and written a few at a time.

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

    def write_by_link(self, path: Path, per_link: Result) -> None:
        """Write one row of `h` per link, with the further entries `per_link`, as .mat or .npz."""
        small: Json = {
            "axis_names": ("link", "rx_antenna", "tx_antenna", "frequency"),
            "carrier_frequency": self.settings.frequency,
            "frequencies": self.settings.radio.offsets,
            "has_phases": self.links.has_phases,
            **per_link,
        }
        chunks = _show_progress(self._split_rows())
        h = Streamed(self.shape, "c8", (((rows,), self.compute_responses(rows)) for rows in chunks))
        large = {
            "h": h,
            "rx_elements": self._stream_elements(self.links.rx, self.rx),
            "tx_elements": self._stream_elements(self.links.tx, self.tx),
        }
        suffix = ".mat" if path.suffix.lower() == ".mat" else ".npz"
        write_results(path, small, large, suffix, _SMALLER)

    def write_hdf5(self, path: Path, per_link: Result) -> Shape:
        """The layout of `dataset`, in which every transmitter has the same receivers.

        The entries `per_link` become [receivers, transmitters, ...]. Returns the shape of each `h`.
        """
        _, rx_count, tx_count, subcarriers = self.shape
        rows, tx_positions = _group_by_transmitter(self.links, per_link.get("tx_ids"))
        layout = Layout(len(rows), rx_count, rx_count, tx_count, subcarriers, len(tx_positions))
        extras = {name: values[rows] for name, values in per_link.items()}
        with replacing(path) as scratch:
            require_disk_room(path.parent, layout.bytes, _SMALLER)
            create_dataset_file(
                scratch,
                layout,
                carrier_frequency=self.settings.frequency,
                frequencies=self.settings.radio.offsets,
                tx_elements=tx_positions[:, None] + self.tx,
                settings=self.settings.model_dump_json(),
                software=describe_software(),
                extras=extras | {"has_phases": np.array(self.links.has_phases)},
            )
            for chunk in _show_progress(self._split_rows(together=len(tx_positions))):
                h = self.compute_responses(rows[chunk].ravel())
                h = h.reshape(*rows[chunk].shape, *self.shape[1:])
                centres = self.links.rx[rows[chunk, 0]]
                write_receivers(scratch, chunk.start, h, centres, centres[:, None] + self.rx)
        return layout.shape

    def _stream_elements(self, centres: Points, offsets: Points) -> Streamed:
        """The positions [m] of one end's elements, [links, elements, 3]."""
        blocks = (((rows,), centres[rows, None] + offsets) for rows in self._split_rows())
        return Streamed((len(centres), *offsets.shape), "f8", blocks)

    def _split_rows(self, together: int = 1) -> list[slice]:
        """Slices that fit in memory, over rows that each hold so many links `together`."""
        links = min(_LINKS_PER_CHUNK, _VALUES_PER_CHUNK // prod(self.shape[1:]))
        step = max(1, links // together)
        return [slice(row, row + step) for row in range(0, len(self.links) // together, step)]

    def compute_responses(self, rows: Rows | slice) -> Responses:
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


def _group_by_transmitter(
    links: LinkSet, tx_ids: Int[np.ndarray, "links 2"] | None
) -> tuple[Int[np.ndarray, "receivers transmitters"], Float64[np.ndarray, "transmitters 3"]]:
    """The index of each link by its two devices, and the transmitters' positions [m]."""
    # A file may not say where an outage's transmitter is.
    known = links.tx[np.isfinite(links.tx).all(axis=1).argmax()]
    positions = np.where(np.isnan(links.tx), known, links.tx)
    firsts, transmitter = group_rows(positions if tx_ids is None else tx_ids)
    if np.ptp(np.bincount(transmitter)) == 0:
        rows = np.argsort(transmitter, kind="stable").reshape(len(firsts), -1)[firsts.argsort()].T
        centres = np.nan_to_num(links.rx[rows])
        if (centres == centres[:, :1]).all():
            return rows, positions[rows[0]]
    raise ValueError(
        f"HDF5 needs the same receivers for every transmitter, and these {len(firsts)} "
        "transmitters have different ones. Choose the links of one, or write an .npz file."
    )


def _show_progress(chunks: list[slice]) -> Iterator[slice]:
    with make_progress_bar(len(chunks) > 1) as bar:
        yield from bar.track(chunks, description="Chunks of links")
