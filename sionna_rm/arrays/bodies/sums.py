"""Summing a term over runs of rows, for each of many antennas."""

from collections.abc import Callable

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Complex128, Int

from ...geometry.graphs import expand_ranges
from ...kernels.backend import download, look_up, make_lanes, make_slices, multiply_index, reduce_at
from ...kernels.control import run_loop

_ROWS_PER_LANE = 256  # It affects only speed.
_PACKET = 4  # Rows are read in packets of so many numbers.

# For each lane's run and antenna: what gives the terms of one row.
Prepare = Callable[[mi.UInt32, mi.UInt32], Callable[[list[mi.Float]], list[mi.Complex2f]]]


class Rows:
    """A table on the device, with a row for each lane of the `columns`."""

    def __init__(self, columns: list[mi.Float]) -> None:
        self._used = len(columns)
        count = dr.width(columns)
        columns = columns + [mi.Float(0)] * (-len(columns) % _PACKET)
        self._width = len(columns)
        # A table of one row would compile a kernel of its own.
        self._values = dr.zeros(mi.Float, (count + 1) * self._width)
        [row] = make_lanes(count)
        for k in range(self._width // _PACKET):
            packet = mi.Vector4f(*columns[_PACKET * k : _PACKET * (k + 1)])
            dr.scatter(self._values, packet, self._locate(row, k), mode=dr.ReduceMode.Permute)
        dr.eval(self._values)

    def _locate(self, row: mi.UInt32, packet: int) -> mi.UInt32:
        return row * (self._width // _PACKET) + packet

    def _read(self, row: mi.UInt32) -> list[mi.Float]:
        places = (self._locate(row, k) for k in range(self._width // _PACKET))
        packets = (dr.gather(mi.Vector4f, self._values, place) for place in places)
        return [x for packet in packets for x in packet][: self._used]

    def sum_runs(
        self,
        runs: Int[np.ndarray, "2 runs"],
        antennas: int,
        terms: int,
        prepare: Prepare,
        lanes: int,
    ) -> Complex128[np.ndarray, "runs antennas terms"]:
        """The sums of so many `terms`, over the rows from each run's first up to its stop."""
        first, stop = runs
        run, piece = expand_ranges(0 * first, -(-(stop - first) // _ROWS_PER_LANE))
        starts = first[run] + piece * _ROWS_PER_LANE
        stops = np.minimum(starts + _ROWS_PER_LANE, stop[run])
        size = len(first) * antennas
        totals = [dr.zeros(mi.Float64, size + 1) for _ in range(2 * terms)]
        for batch in make_slices(len(run), lanes // antennas):
            piece, antenna = make_lanes(batch.stop - batch.start, antennas)
            own, start, end = (look_up(x[batch], piece) for x in (run, starts, stops))
            sums = self._sum_lanes(start, end, terms, prepare(own, antenna))
            for total, part in zip(totals, (x for each in sums for x in each), strict=True):
                reduce_at(total, mi.Float64(part), multiply_index(own, antennas) + antenna)
            dr.eval(totals)
        return download(totals, size).view(complex).reshape(len(first), antennas, terms)

    def _sum_lanes(
        self, start: mi.UInt32, end: mi.UInt32, terms: int, evaluate: Callable
    ) -> list[mi.Complex2f]:
        def add_row(row: mi.UInt32, sums: list[mi.Complex2f]) -> tuple:
            return row + 1, [x + y for x, y in zip(sums, evaluate(self._read(row)), strict=True)]

        zeros = [dr.zeros(mi.Complex2f, dr.width(start)) for _ in range(terms)]
        return run_loop((start, zeros), lambda row, _: row < end, add_row)[1]
