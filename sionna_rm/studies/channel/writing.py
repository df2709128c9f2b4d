"""The two files that `channel` can write, each a chunk at a time."""

import zipfile
from collections.abc import Iterable, Iterator, Mapping
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.format import dtype_to_descr, write_array_header_1_0

from ..._progress import make_progress_bar
from ...formats.atomic import replacing
from ...formats.dataset_file import Layout, create_dataset_file, require_disk_room, write_receivers
from ...optics.batch import group
from ...optics.link_set import LinkSet
from ..jobs import software
from .study import Synthesis

_SMALLER = "Choose smaller arrays, fewer subcarriers or fewer links."


def write_npz(path: Path, work: Synthesis, per_link: Mapping[str, np.ndarray]) -> tuple[int, ...]:
    """One row of `h` per link, with the further entries `per_link`. Returns the shape of `h`."""
    links, (count, *shape) = work.links, work.shape
    small: dict[str, Any] = {
        "carrier_frequency": work.settings.frequency,
        "frequencies": work.settings.radio.offsets,
        "has_phases": links.has_phases,
        **per_link,
    }
    with replacing(path) as scratch:
        require_disk_room(path.parent, count * (8 * prod(shape) + 24 * sum(shape[:2])), _SMALLER)
        with scratch.open("wb") as file:
            np.savez(file, **small)
        with zipfile.ZipFile(scratch, "a") as archive:
            _stream(archive, "h", work.shape, "c8", map(work.responses, _shown(work.chunks())))
            for end, centres, offsets in (("rx", links.rx, work.rx), ("tx", links.tx, work.tx)):
                points = (centres[rows, None] + offsets for rows in work.chunks())
                _stream(archive, f"{end}_elements", (count, *offsets.shape), "f8", points)
    return work.shape


def _stream(
    archive: zipfile.ZipFile,
    name: str,
    shape: tuple[int, ...],
    kind: str,
    chunks: Iterable[np.ndarray],
) -> None:
    header: Any = {"descr": dtype_to_descr(np.dtype(kind)), "fortran_order": False, "shape": shape}
    with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
        write_array_header_1_0(entry, header)
        for chunk in chunks:
            entry.write(np.ascontiguousarray(chunk, kind).data)


def write_hdf5(path: Path, work: Synthesis, per_link: Mapping[str, np.ndarray]) -> tuple[int, ...]:
    """The layout of `dataset`, in which every transmitter has the same receivers.

    The entries `per_link` become [receivers, transmitters, ...]. Returns the shape of each `h`.
    """
    links, (_, rx_count, tx_count, subcarriers) = work.links, work.shape
    rows, tx_positions = _by_transmitter(links, per_link.get("tx_ids"))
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
            software=software(),
            extras=extras | {"has_phases": np.array(links.has_phases)},
        )
        for chunk in _shown(work.chunks(together=len(tx_positions))):
            h = work.responses(rows[chunk].ravel()).reshape(*rows[chunk].shape, *work.shape[1:])
            centres = links.rx[rows[chunk, 0]]
            write_receivers(scratch, chunk.start, h, centres, centres[:, None] + work.rx)
    return layout.shape


def _by_transmitter(links: LinkSet, tx_ids: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Each link's row, [receivers, transmitters], and the transmitters' positions."""
    # A file may not say where an outage's transmitter is.
    known = links.tx[np.isfinite(links.tx).all(axis=1).argmax()]
    positions = np.where(np.isnan(links.tx), known, links.tx)
    firsts, numbers = group(positions if tx_ids is None else tx_ids)
    if np.ptp(np.bincount(numbers)) == 0:
        rows = np.argsort(numbers, kind="stable").reshape(len(firsts), -1)[firsts.argsort()].T
        centres = np.nan_to_num(links.rx[rows])
        if (centres == centres[:, :1]).all():
            return rows, positions[rows[0]]
    raise ValueError(
        f"HDF5 needs the same receivers for every transmitter, and these {len(firsts)} "
        "transmitters have different ones. Choose the links of one, or write an .npz file."
    )


def _shown(chunks: list[slice]) -> Iterator[slice]:
    with make_progress_bar(len(chunks) > 1) as bar:
        yield from bar.track(chunks, description="Chunks of links")
