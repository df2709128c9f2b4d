"""The fused kernel: one Dr.Jit loop over paths, with no tensor of pairs × paths × columns.

A lane owns a tile of rx elements × tx elements × columns and keeps its sums in registers. Gathers
cost more than the arithmetic of a term, and a tile shares each among many terms. All sizes and
constants are opaque to the compiler, so a new pose or carrier compiles nothing.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import drjit as dr
import numpy as np
from scipy.constants import speed_of_light

from .backend import aligned, array_types, upload
from .columns import Columns, single
from .terms import FormulaTerms, ListedTerms, Terms

_OUTPUTS_PER_LANE = 32
# Dr.Jit hands each CPU thread 16384 lanes at a time.
_FEWEST_LANES = 2 * 16384
# float32 holds a phase of up to this many cycles to about 1e-4 of a cycle.
_FLOAT32_CYCLES = 256.0


@dataclass(frozen=True)
class Request:
    """What to compute for one link."""

    carrier: float  # Hz
    reference_length: float  # m, the length that counts as zero delay
    columns: Columns
    time_steps: int = 1
    time_step: float = 1.0  # s

    @property
    def wavenumber(self) -> float:
        """In cycles per m, at the middle of the band."""
        return (self.carrier + self.columns.centre) / speed_of_light


class _Lane(NamedTuple):
    rx: Any  # The first element of the lane's tile.
    tx: Any
    polarisation: Any  # rx polarisation × tx polarisations + tx polarisation


class _Source(NamedTuple):
    """How a lane reads its terms."""

    real: Any  # float32 or float64
    longest: float  # m, a bound on the lengths beyond the reference
    # The range of a lane's loop.
    bounds: Callable[[_Lane], tuple[Any, Any]]
    # (amplitude, cycles, length, Doppler shift) for each element pair of the tile.
    read: Callable[[_Lane, Any], Iterator[tuple[Any, Any, Any, Any]]]


def synthesise(terms: Terms, request: Request) -> Any:
    """The sum over `terms`, as a flat Dr.Jit array [rx antennas, tx antennas, time, columns, 2]."""
    jit = array_types()
    _, rx_count, tx_count = terms.gain.shape
    width = min(_OUTPUTS_PER_LANE, 1 << (len(request.columns) - 1).bit_length())
    if isinstance(terms, FormulaTerms):
        size = len(terms.rx_points), len(terms.tx_points)
        others = rx_count * tx_count * request.time_steps * -(-len(request.columns) // width)
        tile = _tile(size, others, _OUTPUTS_PER_LANE // width)
        source = _formula_source(jit, terms, request, tile)
    else:
        size, tile = terms.size, (1, 1)
        source = _listed_source(jit, terms, request)

    shape = rx_count, size[0], tx_count, size[1], request.time_steps, len(request.columns)
    steps = 1, tile[0], 1, tile[1], 1, width
    counts = [-(-total // step) for total, step in zip(shape, steps, strict=True)]
    index = [i * step for i, step in zip(_unravel(jit, counts), steps, strict=True)]
    rx_polarisation, rx, tx_polarisation, tx, time_step, column = index
    lane = _Lane(rx, tx, rx_polarisation * dr.opaque(jit.UInt32, tx_count) + tx_polarisation)
    time = source.real(time_step) * dr.opaque(source.real, request.time_step)
    spread = request.columns.spread(source.real, column, width, source.longest)
    first, end = source.bounds(lane)

    def add_term(term: Any, sums: list[Any]) -> tuple[Any, list[Any]]:
        earlier, later = iter(sums), []
        for amplitude, cycles, length, doppler in source.read(lane, term):
            if request.time_steps > 1:
                cycles = dr.fma(doppler, time, cycles)
            for weight, x, y in spread(single(amplitude), cycles, length):
                later += [dr.fma(weight, x, next(earlier)), dr.fma(weight, y, next(earlier))]
        return term + 1, later

    zeros = [dr.zeros(jit.Float, prod(counts)) for _ in range(2 * prod(steps))]
    # There is nothing to hoist, and looking for it would record the loop twice.
    with dr.scoped_set_flag(dr.JitFlag.OptimizeLoops, False):
        _, sums = dr.while_loop((first, zeros), lambda at, _: at < end, add_term, mode="symbolic")

    output = dr.empty(jit.Float, 2 * prod(shape))
    strides = [dr.opaque(jit.UInt32, prod(shape[axis + 1 :])) for axis in range(len(shape))]
    places = [(sum(at * stride for at, stride in zip(index, strides, strict=True)), True)]
    for at, step, stride, total in zip(index, steps, strides, shape, strict=True):
        if step > 1:
            room = dr.opaque(jit.UInt32, total) - at
            moves = [(stride * k, room > k) for k in range(step)]
            places = [
                (place + move, inside & fits) for place, inside in places for move, fits in moves
            ]
    for (place, inside), x, y in zip(places, sums[::2], sums[1::2], strict=True):
        # Unless told that no two writes collide, Dr.Jit runs the whole loop again for each.
        dr.scatter(output, jit.Array2f(x, y), place, inside, mode=dr.ReduceMode.Permute)
    dr.eval(output)
    return output


def _tile(size: tuple[int, int], other_lanes: int, most_pairs: int) -> tuple[int, int]:
    """The largest tile of elements that leaves enough lanes to occupy the machine."""
    tile = [1, 1]
    while 2 * prod(tile) <= min(most_pairs, prod(size) * other_lanes // _FEWEST_LANES):
        growable = [end for end in (1, 0) if 2 * tile[end] <= size[end]]
        if not growable:
            break
        tile[min(growable, key=tile.__getitem__)] *= 2
    return tile[0], tile[1]


def _unravel(jit: Any, counts: list[int]) -> list[Any]:
    rest = dr.arange(jit.UInt32, prod(counts))
    indices = []
    for count in reversed(counts):
        if count == 1:
            indices.append(jit.UInt32(0))
            continue
        divisor = dr.opaque(jit.UInt32, count)
        quotient = rest // divisor
        indices.append(rest - quotient * divisor)
        rest = quotient
    return indices[::-1]


def _packets(
    jit: Any, real: Any, values: Sequence[np.ndarray], run: int = 1
) -> Callable[[Any], list[list[Any]]]:
    """Upload four arrays, so that one gather fetches the n-th run of `run` entries of each."""
    packed = aligned((*np.broadcast_shapes(*(value.shape for value in values)), 4), real)
    for slot, value in enumerate(values):
        packed[..., slot] = value
    buffer = real(packed.ravel())
    packet = jit.ArrayXf64 if real is jit.Float64 else jit.ArrayXf

    def fetch(index: Any) -> list[list[Any]]:
        flat = list(dr.gather(packet, buffer, index, shape=(4 * run, dr.width(index))))
        return [flat[at : at + 4] for at in range(0, len(flat), 4)]

    return fetch


def _wrapped(cycles: np.ndarray) -> np.ndarray:
    return cycles - np.rint(cycles)


def _formula_source(
    jit: Any, terms: FormulaTerms, request: Request, tile: tuple[int, int]
) -> _Source:
    """Terms from each end's offsets.

    A length is its part along the path, which splits between the two ends and so is turned into
    phase beforehand in float64, plus a small bulge, which is all that the kernel needs to resolve.
    """
    rx, tx, length = terms.ends["rx"], terms.ends["tx"], terms.wavefronts.length
    nearest = length + rx[0].min(axis=1) + tx[0].min(axis=1)
    across = sum(np.sqrt((end[1] ** 2 + end[2] ** 2).max(axis=1)) for end in (rx, tx))
    longest = float((length + rx[0].max(axis=1) + tx[0].max(axis=1) + across).max())
    narrow = bool((nearest > length / 2).all()) and (
        (across**2 / (2 * nearest)).max() * request.wavenumber
        + longest * request.columns.cycles_per_metre
        + np.abs(terms.doppler).max() * (request.time_steps - 1) * request.time_step
        < _FLOAT32_CYCLES
    )
    real = jit.Float if narrow else jit.Float64

    def end_reader(end: np.ndarray, step: int, along: np.ndarray) -> Callable[..., list[Any]]:
        if overhang := -end.shape[2] % step:
            end = np.pad(end, ((0, 0), (0, 0), (0, overhang)), mode="edge")
        phase = _wrapped(end[3] - request.wavenumber * end[0])
        fetch = _packets(jit, real, (end[0] + along, end[1], end[2], phase), step)
        runs = dr.opaque(jit.UInt32, end.shape[2] // step)
        return lambda path, first: fetch(path * runs + first // step)

    read_rx = end_reader(rx, tile[0], length[:, None])
    read_tx = end_reader(tx, tile[1], np.zeros(1))
    gain = terms.gain.reshape(len(length), -1)
    travel = _wrapped(request.wavenumber * (length - request.reference_length))
    per_path = (
        np.abs(gain) * length[:, None],
        np.angle(gain) / (2 * np.pi) - travel[:, None],
        terms.doppler[:, None],
        np.array(request.reference_length),
    )
    read_path = _packets(jit, real, per_path)
    polarisations, paths = (dr.opaque(jit.UInt32, count) for count in gain.shape[::-1])
    cycles_per_metre = dr.opaque(real, -request.wavenumber)

    def read(lane: _Lane, path: Any) -> Iterator[tuple[Any, Any, Any, Any]]:
        [[strength, phase, doppler, origin]] = read_path(path * polarisations + lane.polarisation)
        at_tx = read_tx(path, lane.tx)
        for rx_x, rx_y, rx_z, rx_phase in read_rx(path, lane.rx):
            row_phase = rx_phase + phase
            for tx_x, tx_y, tx_z, tx_phase in at_tx:
                x, y, z = rx_x + tx_x, rx_y + tx_y, rx_z + tx_z
                square = dr.fma(y, y, z * z)
                distance = dr.sqrt(dr.fma(x, x, square))
                if narrow:
                    # One division yields both 1/distance and the bulge, free of cancellation.
                    shared = 1.0 / (distance * (distance + x))
                    bulge, inverse = square * distance * shared, (distance + x) * shared
                else:
                    bulge, inverse = distance - x, 1.0 / distance
                cycles = dr.fma(bulge, cycles_per_metre, row_phase + tx_phase)
                yield strength * inverse, cycles, distance - origin, doppler

    return _Source(real, longest, lambda _: (jit.UInt32(0), paths), read)


def _listed_source(jit: Any, terms: ListedTerms, request: Request) -> _Source:
    gain = terms.gain.reshape(len(terms.pair), -1)
    length = (terms.length - request.reference_length)[:, None]
    cycles = np.angle(gain) / (2 * np.pi) - _wrapped(request.wavenumber * length)
    fetch = _packets(jit, jit.Float64, (np.abs(gain), cycles, length, terms.doppler[:, None]))
    starts = upload(jit.UInt32, terms.starts)
    tx_elements, polarisations = (dr.opaque(jit.UInt32, n) for n in (terms.size[1], gain.shape[1]))

    def bounds(lane: _Lane) -> tuple[Any, Any]:
        pair = lane.rx * tx_elements + lane.tx
        return dr.gather(jit.UInt32, starts, pair), dr.gather(jit.UInt32, starts, pair + 1)

    def read(lane: _Lane, term: Any) -> Iterator[tuple[Any, Any, Any, Any]]:
        [[amplitude, phase, beyond, doppler]] = fetch(term * polarisations + lane.polarisation)
        yield amplitude, phase, beyond, doppler

    return _Source(jit.Float64, float(np.abs(length).max()), bounds, read)
