"""A channel's terms one by one: the tensors with a path axis, and the first delay of each link."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import drjit as dr
import numpy as np
from scipy.constants import speed_of_light

from ..optics.wavefronts import End
from .backend import (
    download,
    get_array_types,
    interleave,
    look_up,
    make_lanes,
    multiply_index,
    normalise,
    take,
)
from .columns import shift_phase, to_float32
from .kernel import index_antenna_pair
from .terminals import Links
from .terms import PatchBatch, Terms


class PairTerms:
    """One lane for every element pair of every patch in a batch."""

    def __init__(self, batch: PatchBatch) -> None:
        self.batch, self.terms = batch, batch.terms
        sizes = self.terms.rx.size, self.terms.tx.size
        self.patch, *positions = make_lanes(len(self.terms), *sizes)
        self.link = batch.column("link", self.patch)
        self.rx = self.terms.rx.member(batch.column("rx_block", self.patch), positions[0])
        self.tx = self.terms.tx.member(batch.column("tx_block", self.patch), positions[1])
        self._entries = {
            end: multiply_index(self.patch, size) + position
            for end, size, position in zip(("rx", "tx"), sizes, positions, strict=True)
        }
        self._elements = {"rx": batch.elements("rx"), "tx": batch.elements("tx")}

    @cached_property
    def present(self) -> Any:
        present = self.rx.real & self.tx.real
        if self.terms.has_gaps:
            lit = [dr.any(value != 0) for value in self._amplitudes]
            present &= dr.any(lit)
        return present

    @cached_property
    def length(self) -> Any:
        """[m]"""
        length = dr.norm(self._unfolded[0])
        if self.terms.detours is None:
            return length
        row = self.batch.column("row", self.patch)
        return length + self.terms.detour(row, self.rx.place, self.tx.place)

    def gain(self, polarisation: int, cycles: Any = None) -> list[Any]:
        """Real and imaginary part without the propagation phase, turned by `cycles`."""
        gain = self._amplitudes[polarisation] / to_float32(dr.norm(self._unfolded[0]))
        if cycles is None and self.terms.steering_wavelength is None:
            return list(gain)
        return list(shift_phase(gain, self._unfolded[1] + (0.0 if cycles is None else cycles)))

    def doppler(self, frequency: float) -> Any:
        """[Hz]"""
        rate = sum(self._broadcast(end, at.rate()) for end, at in self._elements.items())
        closing = -dr.dot(normalise(self._unfolded[0]), rate)
        per_metre = dr.opaque(type(closing), frequency / speed_of_light)
        return closing * per_metre + take(self.batch.fronts.shift, self.patch)

    def direction(self, end: End) -> Any:
        """The unit vector from the element at `end` along the path: the way that shortens it."""
        way, vector = normalise(self._unfolded[0]), get_array_types().Array3f64
        rates = [self._elements[end].rate(vector(*axis)) for axis in np.eye(3).tolist()]
        return vector(*(-dr.dot(way, rate) for rate in self._broadcast(end, rates)))

    def point(self, end: End) -> Any:
        return self._broadcast(end, self._elements[end].point)

    def coordinates(self, _polarisation: int) -> list[Any]:
        """Of each vertex in turn [m]."""
        row = self.batch.column("path", self.patch)
        vertices = self.terms.paths.vertices_at(row, self.point("tx"), self.point("rx"))
        return [coordinate for vertex in vertices for coordinate in vertex]

    @property
    def steps(self) -> list[Any]:
        return take(self.terms.paths.steps, self.batch.column("path", self.patch))

    @cached_property
    def _unfolded(self) -> tuple[Any, Any]:
        """The straightened path [m] and the steering phase [cycles]."""
        rx, tx = (self._broadcast(end, list(at.offset())) for end, at in self._elements.items())
        return rx[0] + tx[0], rx[1] + tx[1]

    @cached_property
    def _amplitudes(self) -> list[Any]:
        count = self.batch.links.polarisations
        first = multiply_index(self.batch.column("row", self.patch), count)
        places = [self.rx.place], [self.tx.place]
        return [self.terms.amplitudes(first + k, *places)[0][0] for k in range(count)]

    def _broadcast(self, end: str, values: Any) -> Any:
        """Values of one end's elements, for each pair that they are part of."""
        dr.eval(values)
        return take(values, self._entries[end])


# For a batch's terms and a pair of polarisations, the values along a tensor's last axis.
Values = Callable[[PairTerms, int], list[Any]]


def tabulate(
    parts: Sequence[Terms],
    links: Links,
    slots: int,
    output: Any,
    values: Values,
    reverse: bool = False,
    leading: bool = False,
) -> Any:
    """Fill in `output`, flat [rx, rx antennas, tx, tx antennas, slots, values].

    With `leading`, the values' axis comes first instead.
    """
    entries = len(links) * links.rx.antennas * links.tx.antennas * slots
    for batch in (batch for terms in parts for batch in terms.batches(links)):
        each = PairTerms(batch)
        found = [values(each, polarisation) for polarisation in range(links.polarisations)]
        present, slot = each.present, batch.column("slot", each.patch)
        for polarisation, own in enumerate(found):
            which = type(slot)(polarisation)
            pair = index_antenna_pair(
                links, each.link, which, each.rx.element, each.tx.element, reverse
            )
            place = multiply_index(pair, slots) + slot
            for k, value in enumerate(own):
                at = (
                    place + dr.opaque(type(place), k * entries) if leading else place * len(own) + k
                )
                dr.scatter(output, type(output)(value), at, present, mode=dr.ReduceMode.Permute)
        dr.eval(output)
    return output


def apply_doppler(gains: Any, turns: Any, steps: int) -> Any:
    """Interleaved `gains` [n, 2] as [n, steps, 2], turned by `turns` [n] cycles at each step."""
    jit, count = get_array_types(), dr.width(turns)
    entry, step = make_lanes(count, steps)
    value = shift_phase(
        dr.gather(jit.Array2f, gains, entry), take(turns, entry) * jit.Float64(step)
    )
    return interleave([jit.Array2f(*value)], count * steps)


def sum_patch_powers(terms: Terms, links: Links) -> np.ndarray:
    """Each patch's power, summed over its element pairs and polarisations."""
    powers = [np.zeros(0)]
    for batch in terms.batches(links):
        each, real = PairTerms(batch), get_array_types().Float64
        parts = (part for k in range(links.polarisations) for part in each.gain(k))
        power = dr.select(each.present, sum(dr.square(real(part)) for part in parts), 0.0)
        powers.append(_by_patch(dr.ReduceOp.Add, power, batch))
    return np.concatenate(powers)


def count_visible_pairs(
    parts: Sequence[Terms], links: Links, slots: np.ndarray, end: End
) -> np.ndarray:
    """[slots, elements at `end`]: with how many elements of the other end each has that path."""
    elements, whole = getattr(links, end).elements, get_array_types().UInt32
    counts, order = dr.zeros(whole, len(slots) * elements), np.argsort(slots)
    for terms in parts:
        for batch in terms.keep(np.isin(terms.patches.slot, slots)).batches(links):
            each = PairTerms(batch)
            rows = order[np.searchsorted(slots, batch.terms.patches.slot, sorter=order)]
            place = multiply_index(look_up(rows, each.patch), elements) + getattr(each, end).element
            dr.scatter_add(counts, 1, place, each.present)
            dr.eval(counts)
    return counts.numpy().reshape(len(slots), elements)


def count_paths_per_tx_element(parts: Sequence[Terms], links: Links) -> np.ndarray:
    """[transmitters, elements]: each one's paths to all receive elements."""
    counts = dr.zeros(get_array_types().UInt32, len(links.tx) * links.tx.elements)
    for batch in (batch for terms in parts for batch in terms.batches(links)):
        each = PairTerms(batch)
        place = multiply_index(batch.device("tx", each.patch), links.tx.elements) + each.tx.element
        dr.scatter_add(counts, 1, place, each.present)
        dr.eval(counts)
    return counts.numpy().reshape(len(links.tx), -1)


def find_shortest_lengths(parts: Sequence[Terms], links: Links) -> np.ndarray:
    """For each link, the least length [m] of any path between any two elements; 0 without one."""
    ceiling, best = np.full((2, len(links)), np.inf)
    floors = []
    for terms in parts:
        low, high = np.concatenate(
            [_bounds(b) for b in terms.batches(links)] or [np.zeros((0, 2))]
        ).T
        floors.append(low)
        if not terms.has_gaps:
            np.minimum.at(ceiling, terms.patches.link, high)
    for terms, low in zip(parts, floors, strict=True):
        near = terms.keep(low <= np.minimum(ceiling, best)[terms.patches.link])
        # Lengths are written out before they are reduced, so they go a few at a time.
        step = max(1, 2**22 // (terms.rx.size * terms.tx.size))
        for first in range(0, len(near), step):
            for batch in near.keep(slice(first, first + step)).batches(links):
                np.minimum.at(best, batch.terms.patches.link, _least(batch))
    return np.where(np.isfinite(best), best, 0.0)


def _bounds(batch: PatchBatch) -> np.ndarray:
    """[patches, 2] in m: what the least length of each patch lies between."""
    along, across, count = 0.0, 0.0, len(batch.terms)
    end: End
    for end in ("rx", "tx"):
        (x, y, z), size = batch.elements(end).offset()[0], getattr(batch.terms, end).size
        spread = dr.zeros(type(x), count * size)
        along += download(dr.block_reduce(dr.ReduceOp.Min, x + spread, size), count)
        square = dr.block_reduce(dr.ReduceOp.Max, y * y + z * z + spread, size)
        across += np.sqrt(download(square, count))
    slack = 1e-9 if batch.terms.detours is None else 0.1
    return np.column_stack([along - slack, np.hypot(along, across) + slack])


def _least(batch: PatchBatch) -> np.ndarray:
    terms, jit = batch.terms, get_array_types()
    if terms.has_gaps:
        each = PairTerms(batch)
        return _by_patch(dr.ReduceOp.Min, dr.select(each.present, each.length, dr.inf), batch)
    rx, tx = batch.elements("rx"), batch.elements("tx")
    ours, theirs = rx.offset()[0], tx.offset()[0]
    dr.eval(ours, theirs)
    first, end = (
        multiply_index(rx.patch, terms.tx.size),
        multiply_index(rx.patch + 1, terms.tx.size),
    )

    def nearer(at: Any, least: Any) -> tuple[Any, Any]:
        return at + 1, dr.minimum(least, dr.squared_norm(ours + take(theirs, at)))

    start = first, dr.full(jit.Float64, dr.inf, dr.width(first))
    _, least = dr.while_loop(start, lambda at, _: at < end, nearer, mode="symbolic")
    return np.sqrt(download(dr.block_reduce(dr.ReduceOp.Min, least, terms.rx.size), len(terms)))


def _by_patch(operation: Any, values: Any, batch: PatchBatch) -> np.ndarray:
    pairs = batch.terms.rx.size * batch.terms.tx.size
    return download(dr.block_reduce(operation, values, pairs), len(batch.terms))
