"""The two files that `channel` can write, each a chunk at a time."""

from collections.abc import Iterable, Iterator
from math import prod
from pathlib import Path
from zipfile import ZipFile

import numpy as np
from jaxtyping import Float64, Inexact, Int
from numpy.lib.format import write_array_header_1_0

from ..._progress import make_progress_bar
from ...formats.atomic import replacing
from ...formats.dataset_file import Layout, create_dataset_file, require_disk_room, write_receivers
from ...optics.batch import group_rows
from ...optics.link_set import LinkSet
from ..jobs import Json, Result, describe_software
from .study import Synthesis

Shape = tuple[int, ...]
Chunk = Inexact[np.ndarray, "links ..."]
_SMALLER = "Choose smaller arrays, fewer subcarriers or fewer links."


def write_npz(path: Path, work: Synthesis, per_link: Result) -> None:
    """Write one row of `h` per link, with the further entries `per_link`."""
    links = work.links
    count, rx_count, tx_count, _ = work.shape
    bytes_per_link = 8 * prod(work.shape[1:]) + 24 * (rx_count + tx_count)
    small: Json = {
        "carrier_frequency": work.settings.frequency,
        "frequencies": work.settings.radio.offsets,
        "has_phases": links.has_phases,
        **per_link,
    }
    with replacing(path) as scratch:
        require_disk_room(path.parent, count * bytes_per_link, _SMALLER)
        with scratch.open("wb") as file:
            np.savez(file, **small)
        with ZipFile(scratch, "a") as archive:
            responses = map(work.compute_responses, _show_progress(work.split_rows()))
            _stream(archive, "h", work.shape, "c8", responses)
            for end, centres, offsets in (("rx", links.rx, work.rx), ("tx", links.tx, work.tx)):
                points = (centres[rows, None] + offsets for rows in work.split_rows())
                _stream(archive, f"{end}_elements", (count, *offsets.shape), "f8", points)


def _stream(archive: ZipFile, name: str, shape: Shape, dtype: str, chunks: Iterable[Chunk]) -> None:
    """Add an array to an .npz file without ever holding all of it."""
    header: Json = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
    with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
        write_array_header_1_0(entry, header)
        for chunk in chunks:
            entry.write(np.ascontiguousarray(chunk, dtype).data)


def write_hdf5(path: Path, work: Synthesis, per_link: Result) -> Shape:
    """The layout of `dataset`, in which every transmitter has the same receivers.

    The entries `per_link` become [receivers, transmitters, ...]. Returns the shape of each `h`.
    """
    links = work.links
    _, rx_count, tx_count, subcarriers = work.shape
    rows, tx_positions = _group_by_transmitter(links, per_link.get("tx_ids"))
    layout = Layout(len(rows), rx_count, rx_count, tx_count, subcarriers, len(tx_positions))
    extras = {name: values[rows] for name, values in per_link.items()}
    with replacing(path) as scratch:
        require_disk_room(path.parent, layout.bytes, _SMALLER)
        create_dataset_file(
            scratch,
            layout,
            carrier_frequency=work.settings.frequency,
            frequencies=work.settings.radio.offsets,
            tx_elements=tx_positions[:, None] + work.tx,
            settings=work.settings.model_dump_json(),
            software=describe_software(),
            extras=extras | {"has_phases": np.array(links.has_phases)},
        )
        for chunk in _show_progress(work.split_rows(together=len(tx_positions))):
            h = work.compute_responses(rows[chunk].ravel()).reshape(
                *rows[chunk].shape, *work.shape[1:]
            )
            centres = links.rx[rows[chunk, 0]]
            write_receivers(scratch, chunk.start, h, centres, centres[:, None] + work.rx)
    return layout.shape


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
