"""The fused kernel: one Dr.Jit loop over paths, with no tensor of pairs × paths × columns.

A lane owns a tile of rx elements × tx elements × columns of one link, and keeps its sums in
registers. Gathers cost more than the arithmetic of a term, and a tile shares each among many
terms. All sizes and constants are opaque to the compiler, so a new pose or carrier compiles
nothing.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import drjit as dr
import numpy as np
from scipy.constants import speed_of_light

from ..optics.wavefronts import End
from .backend import (
    divmod_indices,
    get_array_types,
    look_up,
    make_lanes,
    multiply_index,
    take,
    upload_table,
)
from .columns import Columns, to_float32
from .terminals import Links
from .terms import BlockElement, PatchBatch, Terms

_OUTPUTS_PER_LANE = 32
# Dr.Jit hands each CPU thread 16384 lanes at a time.
_FEWEST_LANES = 2 * 16384
# float32 holds a phase of up to this many cycles to about 1e-4 of a cycle.
_FLOAT32_CYCLES = 256.0


@dataclass(frozen=True)
class Request:
    """What to compute."""

    carrier: float  # Hz
    reference_lengths: np.ndarray  # [links], m: the length that counts as zero delay
    columns: Columns
    time_steps: int = 1
    time_step: float = 1.0  # s
    reverse: bool = False  # Whether the transmitters' axes come first.

    @property
    def wavenumber(self) -> float:
        """In cycles per m, at the middle of the band."""
        return (self.carrier + self.columns.centre) / speed_of_light


def synthesise(parts: Sequence[Terms], links: Links, request: Request) -> Any:
    """The sum of all terms: flat [rx, rx antennas, tx, tx antennas, time, columns, 2]."""
    size = len(links) * links.rx.antennas * links.tx.antennas
    output = dr.zeros(get_array_types().Float, 2 * size * request.time_steps * len(request.columns))
    written = np.zeros(len(links), bool)
    for terms in parts:
        for batch in terms.batches(links):
            touched = batch.terms.patches.link
            _add_batch(output, batch, request, bool(written[touched].any()))
            written[touched] = True
    return output


def index_antenna_pair(
    links: Links, link: Any, polarisation: Any, rx: Any, tx: Any, reverse: bool
) -> Any:
    """The flat index into [rx, rx antennas, tx, tx antennas] of the elements `rx` and `tx`."""
    devices, own = (
        divmod_indices(link, len(links.tx)),
        divmod_indices(polarisation, links.tx.polarisations),
    )
    row, column = (
        multiply_index(device, end.antennas) + multiply_index(which, end.elements) + element
        for end, device, which, element in zip(
            (links.rx, links.tx), devices, own, (rx, tx), strict=True
        )
    )
    strides = (
        (1, len(links.rx) * links.rx.antennas)
        if reverse
        else (len(links.tx) * links.tx.antennas, 1)
    )
    return multiply_index(row, strides[0]) + multiply_index(column, strides[1])


def _add_batch(output: Any, batch: PatchBatch, request: Request, accumulate: bool) -> None:
    jit, terms, links = get_array_types(), batch.terms, batch.links
    starts = np.append(np.flatnonzero(terms.patches.begins), len(terms))
    size, columns = (terms.rx.size, terms.tx.size), len(request.columns)
    width = min(_OUTPUTS_PER_LANE, 1 << (columns - 1).bit_length())
    outer, inner = (
        (len(starts) - 1, links.polarisations),
        (request.time_steps, -(-columns // width)),
    )
    tile = _tile(size, prod(outer + inner), _OUTPUTS_PER_LANE // width)
    counts = *outer, -(-size[0] // tile[0]), -(-size[1] // tile[1]), *inner
    group, polarisation, rx_run, tx_run, time_step, column = make_lanes(*counts)
    first, end, column = look_up(starts, group), look_up(starts, group + 1), column * width
    rx, tx = (
        [blocks.member(batch.column(name, first), run * step + k) for k in range(step)]
        for blocks, name, run, step in (
            (terms.rx, "rx_block", rx_run, tile[0]),
            (terms.tx, "tx_block", tx_run, tile[1]),
        )
    )
    link = batch.column("link", first)
    reader = _Reader(batch, request, tile)
    origin = take(upload_table(reader.real, request.reference_lengths), link)
    time = reader.real(time_step) * dr.opaque(reader.real, request.time_step)
    spread = request.columns.make_adder(reader.real, column, width, reader.longest)

    def add_patch(patch: Any, sums: list[Any]) -> tuple[Any, list[Any]]:
        earlier, later = iter(sums), []
        for gain, cycles, length in reader.read(
            patch, polarisation, (rx_run, tx_run), rx, tx, time
        ):
            for weight, x, y in spread(gain, cycles, length - origin):
                later += [dr.fma(weight, x, next(earlier)), dr.fma(weight, y, next(earlier))]
        return patch + 1, later

    zeros = [dr.zeros(jit.Float, prod(counts)) for _ in range(2 * prod(tile) * width)]
    # There is nothing to hoist, and looking for it would record the loop twice.
    with dr.scoped_set_flag(dr.JitFlag.OptimizeLoops, False):
        _, sums = dr.while_loop((first, zeros), lambda at, _: at < end, add_patch, mode="symbolic")

    zero, room = jit.UInt32(0), dr.opaque(jit.UInt32, columns) - column
    corner, below, beside = (
        multiply_index(
            index_antenna_pair(links, link, polarisation, *at, request.reverse),
            request.time_steps * columns,
        )
        for at in ((zero, zero), (zero + 1, zero), (zero, zero + 1))
    )
    start, values = corner + multiply_index(time_step, columns) + column, iter(sums)
    for row in rx:
        for entry in tx:
            place = start + row.element * (below - corner) + entry.element * (beside - corner)
            for k in range(width):
                value, inside = jit.Array2f(next(values), next(values)), row.real & entry.real
                # Unless told that no two writes collide, Dr.Jit runs the whole loop again for each.
                if accumulate:
                    mode = dr.ReduceMode.NoConflicts
                    dr.scatter_add(output, value, place + k, inside & (room > k), mode=mode)
                else:
                    mode = dr.ReduceMode.Permute
                    dr.scatter(output, value, place + k, inside & (room > k), mode=mode)
    dr.eval(output)


def _tile(size: tuple[int, int], other_lanes: int, most_pairs: int) -> tuple[int, int]:
    """The largest tile of elements that leaves enough lanes to occupy the machine."""
    tile = [1, 1]
    while 2 * prod(tile) <= min(most_pairs, prod(size) * other_lanes // _FEWEST_LANES):
        growable = [end for end in (1, 0) if 2 * tile[end] <= size[end]]
        if not growable:
            break
        tile[min(growable, key=tile.__getitem__)] *= 2
    return tile[0], tile[1]


class _Reader:
    """How a lane reads its terms, from a table of offsets for each end.

    A length is its part along the path, which splits between the two ends and so is turned into
    phase beforehand in float64, plus a small bulge, which is all that the kernel needs to resolve.
    """

    def __init__(self, batch: PatchBatch, request: Request, tile: tuple[int, int]) -> None:
        jit = get_array_types()
        self.batch, self.request = batch, request
        self.longest, self.narrow = _extent(batch, request)
        self.real = jit.Float if self.narrow else jit.Float64
        self.rows = upload_table(jit.UInt32, batch.terms.patches.row * batch.links.polarisations)
        self.plain_rows = upload_table(jit.UInt32, batch.terms.patches.row)
        self.cycles_per_metre = dr.opaque(self.real, -request.wavenumber)
        self.ends = self._end("rx", tile[0]), self._end("tx", tile[1])

    def read(
        self,
        patch: Any,
        polarisation: Any,
        runs: tuple[Any, Any],
        rx: list[BlockElement],
        tx: list[BlockElement],
        time: Any,
    ) -> Iterator[tuple[Any, Any, Any]]:
        """Gain, phase [cycles] and length [m] for each element pair of the tile."""
        terms = self.batch.terms
        places = [member.place for member in rx], [member.place for member in tx]
        amplitudes = terms.amplitudes(take(self.rows, patch) + polarisation, *places)
        at_rx, at_tx = (fetch(patch, run) for fetch, run in zip(self.ends, runs, strict=True))
        for i, j in np.ndindex(len(rx), len(tx)):
            x, y, z, phase, *motion = (a + b for a, b in zip(at_rx[i], at_tx[j], strict=True))
            square = dr.fma(y, y, z * z)
            length = dr.sqrt(dr.fma(x, x, square))
            if self.narrow:
                # One division yields both 1/length and the bulge, free of cancellation.
                shared = 1.0 / (length * (length + x))
                bulge, inverse = square * length * shared, (length + x) * shared
            else:
                bulge, inverse = length - x, 1.0 / dr.maximum(length, 1e-9)
            if terms.detours is not None:
                detour = terms.detour(take(self.plain_rows, patch), places[0][i], places[1][j])
                bulge, length = bulge + detour, length + detour
            cycles = dr.fma(bulge, self.cycles_per_metre, phase)
            if motion:
                doppler = (x * motion[0] + y * motion[1] + z * motion[2]) * inverse + motion[3]
                cycles = dr.fma(doppler, time, cycles)
            yield amplitudes[i][j] * to_float32(inverse), cycles, length

    def _end(self, end: End, run: int) -> Callable[[Any, Any], list[list[Any]]]:
        """Tabulate one end, so that one gather fetches a whole run of elements."""
        jit, batch, request = get_array_types(), self.batch, self.request
        runs = -(-getattr(batch.terms, end).size // run)
        elements = batch.elements(end, runs * run)
        offset, phase = elements.offset()
        travel = offset.x
        if end == "rx":
            origins = upload_table(jit.Float64, request.reference_lengths)
            travel = travel - take(origins, batch.column("link", elements.patch))
        phase = phase - travel * dr.opaque(jit.Float64, request.wavenumber)
        values = [*offset, phase - dr.round(phase)]
        if request.time_steps > 1:
            rate = elements.rate() * dr.opaque(jit.Float64, -request.carrier / speed_of_light)
            values += [*rate, elements.fronts.shift if end == "rx" else 0.0]
        packet, each = jit.ArrayXf if self.narrow else jit.ArrayXf64, len(values)
        count = len(batch.terms) * runs * run
        buffer = dr.empty(self.real, count * each)
        entries = packet(*(self.real(value) for value in values))
        dr.scatter(buffer, entries, dr.arange(jit.UInt32, count), mode=dr.ReduceMode.Permute)
        dr.eval(buffer)

        def fetch(patch: Any, which: Any) -> list[list[Any]]:
            index = multiply_index(patch, runs) + which
            flat = list(dr.gather(packet, buffer, index, shape=(each * run, dr.width(index))))
            return [flat[at : at + each] for at in range(0, len(flat), each)]

        return fetch


def _extent(batch: PatchBatch, request: Request) -> tuple[float, bool]:
    """A bound on the lengths [m], and whether float32 can resolve what is left to the kernel."""
    jit, fronts = get_array_types(), batch.fronts
    [patch] = make_lanes(len(batch.terms))
    span, speed = dr.opaque(jit.Float64, batch.links.rx.radius + batch.links.tx.radius), 0.0
    end: End
    for end in ("rx", "tx"):
        side, pose = getattr(fronts, end), getattr(batch.links, end).pose(batch.device(end, patch))
        span += dr.norm(side.origin - pose.position)
        speed += dr.norm(side.drift + pose.velocity)
    duration = (request.time_steps - 1) * request.time_step
    constants = request.wavenumber, request.columns.cycles_per_metre, duration
    wavenumber, per_metre, seconds = (dr.opaque(jit.Float64, value) for value in constants)
    longest = fronts.length + span
    cycles = wavenumber * dr.square(span) / (2 * (fronts.length - span)) + longest * per_metre
    cycles += (speed * wavenumber + dr.abs(fronts.shift)) * seconds
    cycles = dr.select(2 * span < fronts.length, cycles, _FLOAT32_CYCLES)
    dr.eval(longest, cycles)
    return dr.max(longest)[0], dr.max(cycles)[0] < _FLOAT32_CYCLES
