"""Giving patches other gains, with the copies that any band needs."""

from collections.abc import Sequence
from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Complex64, Int

from ...channel.terminals import Links
from ...channel.terms import Copy, Gains, Terms
from ...kernels.backend import download, look_up, make_lanes, multiply_index, upload_table
from ..band.copies import Copies


def attach_gains(terms: Terms, copies: Copies) -> Terms:
    """With these amplitudes, one row for each patch. A pair whose gains are zero lacks the path."""
    tables = [[_upload(gains)] for gains in copies.gains]
    return replace(
        terms,
        gains=[_upload(copies.at_carrier)],
        copies=list(map(Copy, copies.delays, tables)),
        has_gaps=True,
    )


def multiply_gains(
    terms: Terms, links: Links, factors: Copies, rows: Int[np.ndarray, " patches"]
) -> Terms:
    """With each patch's gains times one of the `rows` of `factors`, which are by element."""
    patches = terms.patches
    elements = terms.rx.elements[patches.rx_block], terms.tx.elements[patches.tx_block]
    # An end at which nothing differs between the elements keeps one place.
    sizes = factors.at_carrier.shape[2:]
    rx, tx = (
        own if size > 1 else own[:, :1] * 0 for own, size in zip(elements, sizes, strict=True)
    )

    def pick(table: np.ndarray) -> Complex64[np.ndarray, "patches 1 rx tx"]:
        return table[rows[:, None, None], 0, rx[:, :, None], tx[:, None]][:, None]

    at_carrier = _read(terms, links, terms.gains) * pick(factors.at_carrier)
    # The product of two sums of delayed copies is their convolution.
    own = [_read(terms, links, copy.gains) for copy in terms.copies]
    gains = [np.zeros_like(at_carrier) for _ in range(len(own) + len(factors.gains) - 1)]
    for shift, factor in enumerate(map(pick, factors.gains)):
        for place, part in enumerate(own, start=shift):
            gains[place] += part * factor

    detours = terms.detours
    if detours is not None:
        by_row = detours.numpy().reshape(-1, terms.gains[0].rx * terms.gains[0].tx)
        detours = upload_table(mi.Float, by_row[patches.row])
    patches = replace(patches, row=np.arange(len(patches), dtype=np.int32))
    plain = replace(terms, patches=patches, detours=detours, shadows=None, weights=None)
    return attach_gains(plain, Copies(at_carrier, gains, factors.width))


def _read(
    terms: Terms, links: Links, gains: Sequence[Gains]
) -> Complex64[np.ndarray, "patches polarisations rx tx"]:
    """The patches' amplitudes by these tables, with one place at an end whose elements agree."""
    is_masked = terms.shadows is not None
    rx = terms.rx.size if is_masked or any(table.rx > 1 for table in gains) else 1
    tx = terms.tx.size if is_masked or terms.weights or any(table.tx > 1 for table in gains) else 1
    shape = len(terms), links.polarisations, rx, tx
    patch, polarisation, *places = make_lanes(*shape)
    entry = multiply_index(look_up(terms.patches.row, patch), links.polarisations) + polarisation
    [[values]] = replace(terms, gains=gains).amplitudes(entry, places[:1], places[1:])
    return download(values, dr.width(patch)).view(np.complex64).reshape(shape)


def _upload(values: Complex64[np.ndarray, "rows polarisations rx tx"]) -> Gains:
    flat = np.ascontiguousarray(values, np.complex64).ravel().view(np.float32)
    return Gains(upload_table(mi.Float, flat), *values.shape[2:])
