"""A channel's terms one by one: for its tensors with a path axis, its powers and its first delays.

`kernel` sums the terms without ever storing them. Here each has a lane of its own.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import drjit as dr
import numpy as np
from jaxtyping import Float64, Int, UInt32
from scipy.constants import speed_of_light

from ..kernels import backend
from ..kernels.backend import (
    Arrays,
    download,
    jit,
    make_lanes,
    multiply_index,
    normalise,
    reduce_at,
    take,
)
from ..optics.geometry import LENGTH_ROUNDING, POLE
from ..optics.wavefronts import End
from .columns import shift_phase, to_float32
from .terminals import ENDS, Links
from .terms import ElementOffsets, Gains, PatchBatch, Terms, split_into_batches

PerPatch = Float64[np.ndarray, " patches"]
# Lengths are written out before they are reduced, so only so many go at a time: 32 MiB of them.
_LENGTHS_PER_BATCH = 2**22
# The bounds on a patch's lengths leave out its detours. Heuristic: a larger allowance only costs
# time, and one below a real detour can overlook a link's shortest path.
_DETOUR_ALLOWANCE = 0.1  # m


class PairTerms:
    """The terms of a batch, with one lane for every element pair of every patch."""

    def __init__(self, batch: PatchBatch) -> None:
        self.batch = batch
        self.terms = terms = batch.terms
        self.patch, rx_position, tx_position = make_lanes(len(terms), terms.rx.size, terms.tx.size)
        self.link = batch.look_up("link", self.patch)
        self.rx = batch.get_member("rx", self.patch, rx_position)
        self.tx = batch.get_member("tx", self.patch, tx_position)
        self._elements = {end: ElementOffsets(batch, end) for end in ENDS}
        rx_lane = multiply_index(self.patch, terms.rx.size) + rx_position
        tx_lane = multiply_index(self.patch, terms.tx.size) + tx_position
        self._element_lanes = {"rx": rx_lane, "tx": tx_lane}

    @cached_property
    def present(self) -> jit.Bool:
        """Whether the pair has the path: it is neither padding nor in a gap."""
        present = self.rx.exists & self.tx.exists
        if self.terms.has_gaps:
            present &= dr.any([dr.any(value != 0) for value in self._amplitudes])
        return present

    @cached_property
    def length(self) -> jit.Float64:
        """The path's length [m] between the two elements."""
        length = dr.norm(self._unfolded)
        if self.terms.delay is not None:
            length += dr.opaque(jit.Float64, self.terms.added_length)
        return length if self.terms.detours is None else length + self.read_detour()

    @property
    def steps(self) -> list[jit.UInt32]:
        """The `Step.code` at each depth."""
        return self.terms.paths.look_up_steps(self.batch.look_up("path", self.patch))

    def read_amplitudes(self, gains: Sequence[Gains]) -> list[jit.Array2f]:
        """By the tables `gains` of these terms or of a copy, for each pair of polarisations."""
        count = self.batch.arrays.polarisations
        first = multiply_index(self.batch.look_up("row", self.patch), count)
        terms = replace(self.terms, gains=gains)
        places = [self.rx.place], [self.tx.place]
        return [terms.amplitudes(first + k, *places)[0][0] for k in range(count)]

    def read_detour(self) -> jit.Float:
        """The pair's entry of `Terms.detours` [m]."""
        row = self.batch.look_up("row", self.patch)
        return self.terms.read_detour(row, self.rx.place, self.tx.place)

    def compute_gain(self, polarisation: int, cycles: jit.Float64 | None = None) -> list[jit.Float]:
        """The real and imaginary parts of amplitude / length, turned by `cycles` if given."""
        length = dr.norm(self._unfolded)
        if self.terms.has_plane_copy:
            length = take(self.batch.wavefronts.length, self.patch)
        gain = self._amplitudes[polarisation] / to_float32(length)
        if cycles is None and self.terms.steering_wavelength is None:
            return list(gain)
        _, steering = self._offset_sums
        return list(shift_phase(gain, steering if cycles is None else steering + cycles))

    def compute_power(self) -> jit.Float64:
        """Σ|gain|² over the polarisations; zero where the pair lacks the path."""
        polarisations = range(self.batch.arrays.polarisations)
        parts = (part for k in polarisations for part in self.compute_gain(k))
        return dr.select(self.present, sum(dr.square(jit.Float64(part)) for part in parts), 0.0)

    def compute_doppler(self, frequency: float) -> jit.Float64:
        """The Doppler shift [Hz] at the carrier f: −(f/c)·ḋ, plus the path's own shift."""
        rate = sum(self._broadcast(end, self._elements[end].compute_rate()) for end in ENDS)
        closing_speed = -dr.dot(normalise(self._unfolded), rate)
        per_metre = dr.opaque(jit.Float64, frequency / speed_of_light)
        return closing_speed * per_metre + take(self.batch.wavefronts.shift, self.patch)

    def compute_direction(self, end: End) -> jit.Array3f:
        """The path's unit vector at one element, which points away from it.

        It is −∇d, the direction in which moving the element shortens the path fastest.
        """
        along = normalise(self._unfolded)
        rates = [self._elements[end].compute_rate(jit.Array3f64(*x)) for x in np.eye(3).tolist()]
        return jit.Array3f(*(jit.Float(-dr.dot(along, x)) for x in self._broadcast(end, rates)))

    def compute_angles(self, end: End) -> dict[str, jit.Float]:
        """The zenith angle "theta" and the azimuth "phi" [rad] of that direction."""
        x, y, z = self.compute_direction(end)
        level = dr.sqrt(x * x + y * y)
        return {"theta": dr.atan2(level, z), "phi": dr.select(level < POLE, 0.0, dr.atan2(y, x))}

    def locate_element(self, end: End) -> jit.Array3f64:
        """The position [m] of the element at `end`."""
        return self._broadcast(end, self._elements[end].position)

    def list_coordinates(self, _polarisation: int) -> list[jit.Float64]:
        """x, y and z [m] of each vertex in turn."""
        row = self.batch.look_up("path", self.patch)
        ends = self.locate_element("tx"), self.locate_element("rx")
        vertices = self.terms.paths.compute_vertices(row, *ends)
        return [coordinate for vertex in vertices for coordinate in vertex]

    def reduce(self, operation: dr.ReduceOp, values: jit.Float64) -> PerPatch:
        """Combine `values` over the element pairs of each patch."""
        return download(dr.block_reduce(operation, values, self.terms.pairs), len(self.terms))

    @property
    def _unfolded(self) -> jit.Array3f64:
        """The straightened path [m]."""
        return self._offset_sums[0]

    @cached_property
    def _offset_sums(self) -> tuple[jit.Array3f64, jit.Float64]:
        """`ElementOffsets.compute_offset`, summed over both ends."""
        rx, tx = (self._broadcast(end, [*self._elements[end].compute_offset()]) for end in ENDS)
        return rx[0] + tx[0], rx[1] + tx[1]

    @cached_property
    def _amplitudes(self) -> list[jit.Array2f]:
        """One for each pair of polarisations."""
        return self.read_amplitudes(self.terms.gains)

    def _broadcast(self, end: End, values: Arrays) -> Arrays:
        """Values of one end's `ElementOffsets`, for each pair that they are part of."""
        dr.eval(values)
        return take(values, self._element_lanes[end])


# For a batch's terms and a pair of polarisations, the values along a tensor's last axis.
Values = Callable[[PairTerms, int], list[dr.ArrayBase]]


def iterate_terms(groups: Sequence[Terms], links: Links) -> Iterator[PairTerms]:
    """All terms, a batch at a time."""
    return map(PairTerms, split_into_batches(groups, links))


def scatter_values(
    output: dr.ArrayBase, pairs: PairTerms, values: Values, slots: int, reverse: bool, leading: bool
) -> None:
    """Write a batch's `values` into `output`, flat [rx, rx antennas, tx, tx antennas, slots, n].

    With `reverse` the transmitters' axes come first, and with `leading` the axis of the n values.
    """
    batch = pairs.batch
    entries = batch.links.antenna_pairs * slots
    by_polarisation = [values(pairs, k) for k in range(batch.arrays.polarisations)]
    present = pairs.present
    slot = batch.look_up("slot", pairs.patch)
    elements = pairs.rx.element, pairs.tx.element
    for polarisation, row in enumerate(by_polarisation):
        pair = batch.index_pair(pairs.link, jit.UInt32(polarisation), elements, reverse)
        entry = multiply_index(pair, slots) + slot
        for k, value in enumerate(row):
            index = entry + dr.opaque(jit.UInt32, k * entries) if leading else entry * len(row) + k
            dr.scatter(output, type(output)(value), index, present, mode=dr.ReduceMode.Permute)
    dr.eval(output)


def apply_doppler(gains: jit.Float, turns: jit.Float64, steps: int) -> jit.Float:
    """gain·exp(j2π·turn·step), flat [n, steps, 2], from flat `gains` [n, 2] and `turns` [n]."""
    entry, step = make_lanes(dr.width(turns), steps)
    gain = dr.gather(jit.Array2f, gains, entry)
    turned = jit.Array2f(*shift_phase(gain, take(turns, entry) * jit.Float64(step)))
    return backend.interleave([turned], dr.width(turns) * steps)


def sum_patch_powers(groups: Sequence[Terms], links: Links) -> PerPatch:
    """Each patch's Σ|gain|² over its element pairs and polarisations, one group after another."""
    powers = [np.zeros(0)]
    for pairs in iterate_terms(groups, links):
        powers.append(pairs.reduce(dr.ReduceOp.Add, pairs.compute_power()))
    return np.concatenate(powers)


def count_visible_pairs(
    groups: Sequence[Terms], links: Links, slots: Int[np.ndarray, " slots"], end: End
) -> UInt32[np.ndarray, "slots elements"]:
    """With how many elements of the other end each element at `end` has each of those paths."""
    elements = getattr(links, end).elements
    counts = dr.zeros(jit.UInt32, len(slots) * elements)
    order = np.argsort(slots)
    chosen = [terms.keep(np.isin(terms.patches.slot, slots)) for terms in groups]
    for pairs in iterate_terms(chosen, links):
        rows = order[np.searchsorted(slots, pairs.terms.patches.slot, sorter=order)]
        first = multiply_index(backend.look_up(rows, pairs.patch), elements)
        reduce_at(counts, 1, first + getattr(pairs, end).element, pairs.present)
        dr.eval(counts)
    return counts.numpy().reshape(len(slots), elements)


def count_paths_per_tx_element(groups: Sequence[Terms], links: Links) -> UInt32[np.ndarray, "tx n"]:
    """For each of the n elements of each transmitter, its paths to all receive elements."""
    counts = dr.zeros(jit.UInt32, len(links.tx) * links.tx.elements)
    for pairs in iterate_terms(groups, links):
        first = multiply_index(pairs.batch.get_device("tx", pairs.patch), links.tx.elements)
        reduce_at(counts, 1, first + pairs.tx.element, pairs.present)
        dr.eval(counts)
    return counts.numpy().reshape(len(links.tx), -1)


def find_shortest_lengths(groups: Sequence[Terms], links: Links) -> Float64[np.ndarray, " links"]:
    """For each link, the least length [m] of any path between any two elements; 0 without one.

    Cheap bounds rule out most patches, and only the others are searched pair by pair.
    """
    ceiling, shortest = np.full((2, len(links)), np.inf)
    floors = []
    for terms in groups:
        bounds = map(_bound_shortest, split_into_batches([terms], links))
        low, high = np.hstack([np.zeros((2, 0)), *bounds])
        floors.append(low)
        # The pair that an upper bound holds for may lie in a gap.
        if not terms.has_gaps:
            np.minimum.at(ceiling, terms.patches.link, high)
    for terms, low in zip(groups, floors, strict=True):
        near = terms.keep(low <= np.minimum(ceiling, shortest)[terms.patches.link])
        pieces = backend.make_slices(len(near), _LENGTHS_PER_BATCH // terms.pairs)
        for batch in split_into_batches([near.keep(piece) for piece in pieces], links):
            np.minimum.at(shortest, batch.terms.patches.link, _measure_shortest(batch))
    return np.where(np.isfinite(shortest), shortest, 0.0)


def _bound_shortest(batch: PatchBatch) -> Float64[np.ndarray, "2 patches"]:
    """Bounds [m] on each patch's least length: min x ≤ min d ≤ √((min x)² + max(y² + z²))."""
    count = len(batch.terms)
    along, across = np.zeros((2, count))
    for end in ENDS:
        (x, y, z), _ = ElementOffsets(batch, end).compute_offset()
        size = getattr(batch.terms, end).size
        # Adding these gives a constant one entry for each lane.
        zeros = dr.zeros(jit.Float64, count * size)
        along += download(dr.block_reduce(dr.ReduceOp.Min, x + zeros, size), count)
        widest = dr.block_reduce(dr.ReduceOp.Max, y * y + z * z + zeros, size)
        across += np.sqrt(download(widest, count))
    slack = LENGTH_ROUNDING if batch.terms.detours is None else _DETOUR_ALLOWANCE
    return np.stack([along - slack, np.hypot(along, across) + slack])


def _measure_shortest(batch: PatchBatch) -> PerPatch:
    """Each patch's least length [m] over its element pairs."""
    terms = batch.terms
    if terms.has_gaps:
        pairs = PairTerms(batch)
        return pairs.reduce(dr.ReduceOp.Min, dr.select(pairs.present, pairs.length, dr.inf))
    # Each receive element loops over the transmit elements, so that no pair is stored.
    rx = ElementOffsets(batch, "rx")
    rx_offset, _ = rx.compute_offset()
    tx_offsets, _ = ElementOffsets(batch, "tx").compute_offset()
    dr.eval(rx_offset, tx_offsets)
    first = multiply_index(rx.patch, terms.tx.size)
    stop = multiply_index(rx.patch + 1, terms.tx.size)

    def try_element(at: jit.UInt32, least: jit.Float64) -> tuple[jit.UInt32, jit.Float64]:
        return at + 1, dr.minimum(least, dr.squared_norm(rx_offset + take(tx_offsets, at)))

    start = first, dr.full(jit.Float64, dr.inf, dr.width(first))
    _, least = dr.while_loop(start, lambda at, _: at < stop, try_element, mode="symbolic")
    return np.sqrt(download(dr.block_reduce(dr.ReduceOp.Min, least, terms.rx.size), len(terms)))
