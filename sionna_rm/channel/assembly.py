"""Putting the kernel's results together on the device, with real and imaginary interleaved."""

from collections.abc import Callable
from math import prod
from typing import Any

import drjit as dr
import numpy as np

from .backend import array_types
from .kernel import Request, synthesise
from .terms import Terms


def link_response(parts: list[Terms], request: Request, mean_power: float | None) -> Any:
    """One link's response, scaled to `mean_power` if that is given; None if it has no paths."""
    total = None
    for terms in (batch for part in parts for batch in part.batches()):
        values = synthesise(terms, request)
        total = values if total is None else total + values
        dr.eval(total)
    if total is not None and mean_power is not None:
        # Scaled to the peak first, since the squares of very weak gains underflow in float32.
        peak = dr.max(dr.abs(total))
        total = dr.select(peak > 0, total / peak, 0.0)
        power = dr.mean(dr.square(total)) * dr.opaque(type(total), 2 / mean_power)
        total = dr.select(power > 0, total * dr.rsqrt(power), 0.0)
    return total


def all_links(
    respond: Callable[[tuple[int, int]], Any],
    antennas: tuple[int, int, int, int],
    tail: int,
    reverse: bool,
) -> Any:
    """Each (rx, tx) link's response, laid out as [*antennas, tail], or with the ends swapped."""
    jit = array_types()
    num_rx, rx_antennas, num_tx, tx_antennas = antennas
    size = 2 * prod(antennas) * tail
    if num_rx == num_tx == 1 and not reverse:
        values = respond((0, 0))
        return dr.zeros(jit.Float, size) if values is None else values
    output = dr.zeros(jit.Float, size)
    layout = (tx_antennas, num_rx, rx_antennas) if reverse else antennas[1:]
    for i, j in np.ndindex(num_rx, num_tx):
        if (values := respond((i, j))) is None:
            continue
        rx, tx, per_row, per_pair, rows, devices, columns = (
            dr.opaque(jit.UInt32, number) for number in (i, j, tx_antennas, tail, *layout)
        )
        index = dr.arange(jit.UInt32, rx_antennas * tx_antennas * tail)
        pair = index // per_pair
        ends = [(rx, pair // per_row), (tx, pair % per_row)]
        (row_device, row), (column_device, column) = ends[::-1] if reverse else ends
        place = ((row_device * rows + row) * devices + column_device) * columns + column
        dr.scatter(
            output, dr.gather(jit.Array2f, values, index), place * per_pair + index % per_pair
        )
        dr.eval(output)
    return output
