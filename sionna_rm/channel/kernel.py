"""The fused kernel: the sum over paths, with no tensor of pairs × paths × frequencies in between.

Between the elements r and t, at the offset f from the carrier f₀ and at the time s, it computes

    H(r, t, s, f) = Σ_paths (A / d) · exp(−j2π(f₀ + f)(d − d₀)/c) · exp(j2πνs).

A is the path's gain times its length (`terms.Gains`), ν its Doppler shift, and d₀ the length that
counts as zero delay. The length d = |(x, y, z)| is that of the unfolded path, whose vector is the
sum of one offset for r and one for t (see `fronts`). For taps, a sinc takes the place of the
factor that depends on f (`columns.Taps`). For the Jacobian, each term is multiplied by

    −(1/d + j2π(f₀ + f)/c) · ∇d,    with ∇d = (x·∇x + y·∇y + z·∇z)/d by one element's position.

A lane owns a *tile* of outputs of one link: a run of rx elements × a run of tx elements × a run of
columns. It loops over the paths and keeps its sums in registers. Gathers cost more than the
arithmetic of a term, and a tile shares each among many terms. All sizes and constants are opaque
to the compiler, so a new pose or carrier compiles nothing.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import ceil, prod
from operator import add

import drjit as dr
import numpy as np
from jaxtyping import Float64
from scipy.constants import speed_of_light

from ..kernels.backend import (
    divmod_indices,
    jit,
    look_up,
    make_lanes,
    multiply_index,
    take,
    upload_table,
)
from ..optics.wavefronts import End
from .columns import Contributions, Real, Taps, Tones, to_float32
from .terminals import ENDS, Links
from .terms import ElementOffsets, PatchBatch, Terms, split_into_batches

LinkLengths = Float64[np.ndarray, " links"]  # m
# These affect only speed: a lane's outputs share the work on each path, but enlarge the kernel.
_OUTPUTS_PER_LANE = 32
_SLOPES_PER_LANE = 16  # Each has three components.
_SHARES = 4  # x, y, z and the phase.
# Dr.Jit hands each CPU thread 16384 lanes at a time.
_FEWEST_LANES = 2 * 16384
# float32 holds a phase of up to this many cycles to about 1e-4 of a cycle.
_FLOAT32_CYCLES = 256.0


@dataclass(frozen=True)
class Request:
    """The frequencies or taps, and the times, at which a response is wanted."""

    carrier: float  # Hz
    columns: Tones | Taps
    sampling_frequency: float  # Hz
    time_steps: int
    reverse: bool  # Whether the transmitters' axes come first.
    by: End | None = None  # For the Jacobian at one time step: the end whose elements move.

    @property
    def components(self) -> int:
        """How many values each column has: H alone, or its derivatives by x, y and z."""
        return 3 if self.by else 1

    @property
    def wavenumber(self) -> float:
        """In cycles per m, at the middle of the band."""
        return (self.carrier + self.columns.centre) / speed_of_light


def synthesise(
    groups: Sequence[Terms], links: Links, request: Request, origins: LinkLengths
) -> jit.Float:
    """H, flat [rx, rx antennas, tx, tx antennas, time steps, columns, components, (re, im)].

    `origins` holds each link's d₀.
    """
    outputs = links.antenna_pairs * request.time_steps * len(request.columns)
    response = dr.zeros(jit.Float, 2 * outputs * request.components)
    written = np.zeros(len(links), bool)
    for batch in split_into_batches(groups, links):
        touched = batch.terms.patches.link
        kernel = _Kernel(batch, request, origins - batch.terms.added_length)
        kernel.run(response, accumulate=written[touched].any())
        written[touched] = True
    return response


def scale_to_power(
    response: jit.Float, shape: tuple[int, ...], mean_power: Float64[np.ndarray, "rx tx"]
) -> jit.Float:
    """A flat `response` of `shape`, scaled so that the mean |H|² of each link is `mean_power`."""
    row_size = 2 * prod(shape[3:])
    # In float64, since the squares of very weak gains underflow in float32.
    sums = dr.block_sum(dr.square(jit.Float64(response)), row_size).numpy().reshape(shape[:3])
    power = sums.mean(axis=1, keepdims=True) * 2 / row_size
    scales = np.sqrt(mean_power[:, None] / np.where(power > 0, power, np.inf))
    scales = np.broadcast_to(scales, shape[:3])
    row, _ = divmod_indices(dr.arange(jit.UInt32, dr.width(response)), row_size)
    scaled = jit.Float(response * take(upload_table(jit.Float64, scales), row))
    dr.eval(scaled)
    return scaled


@dataclass
class _Term:
    """One path between one pair of elements."""

    gain: jit.Array2f  # A / d
    cycles: Real  # Its phase in the middle of the band.
    length: Real  # m, d
    gradient: Sequence[jit.Float] = ()  # ∇d, for the Jacobian.
    decay: jit.Float | float = 0.0  # 1/m, how fast the gain falls with d. A plane wave's does not.


class _Kernel:
    """The sum over one batch of patches. `real` is the precision of its lengths and phases.

    It splits a length as d = x + (y² + z²)/(d + x). The part x along the path is a sum over the
    two ends, so `_Run` turns it into phase beforehand, in float64. The loop only has to resolve
    the small remainder, the *bulge*, for which float32 mostly suffices.
    """

    def __init__(self, batch: PatchBatch, request: Request, origins: LinkLengths) -> None:
        self.batch = batch
        self.request = request
        self.origins = origins
        self.longest, self.real = _choose_precision(batch, request)
        self.cycles_per_metre = dr.opaque(self.real, -request.wavenumber)
        # Each patch's row of the detours, and its first entry of the gains.
        rows = batch.terms.patches.row
        self.rows = upload_table(jit.UInt32, rows)
        self.entries = upload_table(jit.UInt32, rows * batch.arrays.polarisations)

    def run(self, response: jit.Float, accumulate: bool) -> None:
        """Write the batch's sums into `response`, or with `accumulate` add them to it."""
        request = self.request
        terms = self.batch.terms

        # Lay out the lanes. The patches of a stack share link and blocks, and so their outputs.
        starts = np.append(np.flatnonzero(terms.patches.begins), len(terms))
        columns = len(request.columns)
        most = _SLOPES_PER_LANE if request.by else _OUTPUTS_PER_LANE
        width = min(most, 1 << (columns - 1).bit_length())
        outer = len(starts) - 1, self.batch.arrays.polarisations
        inner = request.time_steps, ceil(columns / width)
        tile = _choose_tile(terms, prod(outer + inner), most // width)
        shape = *outer, ceil(terms.rx.size / tile["rx"]), ceil(terms.tx.size / tile["tx"]), *inner
        stack, polarisation, rx_run, tx_run, time_step, column_run = make_lanes(*shape)
        first = look_up(starts, stack)
        stop = look_up(starts, stack + 1)
        link = self.batch.look_up("link", first)
        column = column_run * width
        rx = _Run(self, "rx", first, rx_run, tile["rx"])
        tx = _Run(self, "tx", first, tx_run, tile["tx"])

        # Sum each lane's stack.
        origin = take(upload_table(self.real, self.origins), link)
        time = self.real(time_step) * dr.opaque(self.real, 1 / request.sampling_frequency)
        add_term = request.columns.make_adder(self.real, column, width, self.longest)
        wavenumbers = self._read_wavenumbers(column, width) if request.by else []

        def add_patch(patch: jit.UInt32, sums: list[jit.Array2f]) -> tuple[jit.UInt32, list]:
            earlier = iter(sums)
            totals = []
            for term in self._read_terms(patch, polarisation, rx, tx, time):
                values = add_term(term.gain, term.cycles, term.length - origin)
                values = _differentiate(values, term, wavenumbers) if request.by else values
                totals += [dr.fma(weight, jit.Array2f(*x), next(earlier)) for weight, x in values]
            return patch + 1, totals

        outputs_per_lane = rx.size * tx.size * width * request.components
        state = first, [dr.zeros(jit.Array2f, prod(shape)) for _ in range(outputs_per_lane)]
        # There is nothing to hoist, and looking for it would record the loop twice.
        with dr.scoped_set_flag(dr.JitFlag.OptimizeLoops, False):
            _, sums = dr.while_loop(state, lambda at, _: at < stop, add_patch, mode="symbolic")

        # Store the sums. An output's index is linear in both elements, so three pairs give all.
        per_pair = request.time_steps * columns
        index_pair = self.batch.index_pair
        corner, below, beside = (
            multiply_index(index_pair(link, polarisation, pair, request.reverse), per_pair)
            for pair in ((0, 0), (1, 0), (0, 1))
        )
        start = corner + multiply_index(time_step, columns) + column
        columns_left = dr.opaque(jit.UInt32, columns) - column
        # Unless told that no two writes collide, Dr.Jit runs the whole loop again for each.
        store = dr.scatter_add if accumulate else dr.scatter
        mode = dr.ReduceMode.NoConflicts if accumulate else dr.ReduceMode.Permute
        totals = iter(sums)
        for at_rx, at_tx in product(rx.members, tx.members):
            place = start + at_rx.element * (below - corner) + at_tx.element * (beside - corner)
            for k in range(width):
                inside = at_rx.exists & at_tx.exists & (columns_left > k)
                for component in range(request.components):
                    at = (place + k) * request.components + component
                    store(response, next(totals), at, inside, mode=mode)
        dr.eval(response)

    def _read_wavenumbers(self, first: jit.UInt32, width: int) -> list[jit.Float]:
        """2π(f₀ + f)/c [rad/m] of each lane's columns. Steering acts at the carrier alone."""
        assert isinstance(self.request.columns, Tones)
        terms = self.batch.terms
        follows_band = terms.steering_wavelength is None or terms.has_plane_copy
        offsets = self.request.columns.offsets * follows_band
        wavenumbers = 2 * np.pi * (self.request.carrier + offsets) / speed_of_light
        table = upload_table(jit.Float, np.pad(wavenumbers, (0, width)))
        return [take(table, first + k) for k in range(width)]

    def _read_terms(
        self, patch: jit.UInt32, polarisation: jit.UInt32, rx: _Run, tx: _Run, time: Real
    ) -> Iterator[_Term]:
        """The terms of one patch, for each element pair of the tile."""
        terms = self.batch.terms
        entry = take(self.entries, patch) + polarisation
        amplitudes = terms.amplitudes(entry, rx.places, tx.places)
        for (i, at_rx), (j, at_tx) in product(enumerate(rx.read(patch)), enumerate(tx.read(patch))):
            x, y, z, phase, *motion = map(add, at_rx, at_tx)
            across_squared = dr.fma(y, y, z * z)
            length = dr.sqrt(dr.fma(x, x, across_squared))
            if dr.type_v(self.real) == dr.VarType.Float32:
                # One division yields both 1/d and the bulge, free of cancellation.
                reciprocal = 1.0 / (length * (length + x))
                bulge = across_squared * length * reciprocal
                spreading = (length + x) * reciprocal
            else:
                bulge = length - x
                spreading = 1.0 / dr.maximum(length, 1e-9)
            if terms.detours is not None:
                detour = terms.read_detour(take(self.rows, patch), rx.places[i], tx.places[j])
                bulge = bulge + detour
                length = length + detour
            cycles = dr.fma(bulge, self.cycles_per_metre, phase)
            if motion:
                rate_x, rate_y, rate_z, shift = motion
                doppler = (x * rate_x + y * rate_y + z * rate_z) * spreading + shift
                cycles = dr.fma(doppler, time, cycles)
            scale = spreading
            if terms.has_plane_copy:
                scale = 1 / take(self.batch.wavefronts.length, patch)
            term = _Term(amplitudes[i][j] * to_float32(scale), cycles, length)
            if self.request.by:
                rates = (at_rx if self.request.by == "rx" else at_tx)[_SHARES:]
                along = (rates[k] * x + rates[k + 1] * y + rates[k + 2] * z for k in (0, 3, 6))
                term.gradient = [to_float32(rate * spreading) for rate in along]
                term.decay = to_float32(spreading) if terms.steering_wavelength is None else 0.0
            yield term


def _differentiate(
    values: Contributions, term: _Term, wavenumbers: list[jit.Float]
) -> Contributions:
    """A term's `values` in each column, times −(1/d + jk)·∇d."""
    for (_, (real, imaginary)), k in zip(values, wavenumbers, strict=True):
        slope = dr.fma(imaginary, k, -real * term.decay), dr.fma(real, -k, -imaginary * term.decay)
        for component in term.gradient:
            yield component, slope


class _Run:
    """One side of each lane's tile: `size` adjacent elements of a block, and their table.

    For each patch and element, the table holds that end's share of x, y and z [m] and of the phase
    [cycles]. With several time steps, its share of −(f₀/c)·(ẋ, ẏ, ż) and of the path's own Doppler
    shift [Hz] follow. A term is the sum of the two ends' shares. For the Jacobian, the end that
    moves has the derivatives of its x, y and z by each of the element's coordinates instead.

    Args:
        kernel: The kernel whose lanes these are.
        end: "rx" or "tx".
        first: Each lane's first patch, which names its block.
        number: Which of the block's runs each lane has.
        size: The number of elements in a run. A block's last run may overhang it.
    """

    def __init__(
        self, kernel: _Kernel, end: End, first: jit.UInt32, number: jit.UInt32, size: int
    ) -> None:
        batch = kernel.batch
        request = kernel.request
        self.number = number
        self.size = size
        self.runs_per_block = ceil(getattr(batch.terms, end).size / size)
        self.members = [batch.get_member(end, first, number * size + k) for k in range(size)]
        self.places = [member.place for member in self.members]

        elements = ElementOffsets(batch, end, self.runs_per_block * size)
        offset, phase = elements.compute_offset()
        along = offset.x
        if end == "rx":
            link = batch.look_up("link", elements.patch)
            along = along - take(upload_table(jit.Float64, kernel.origins), link)
        phase = phase - along * dr.opaque(jit.Float64, request.wavenumber)
        shares = [*offset, phase - dr.round(phase)]
        if request.time_steps > 1:
            per_metre = dr.opaque(jit.Float64, -request.carrier / speed_of_light)
            shift = elements.wavefronts.shift if end == "rx" else 0.0
            shares += [*(elements.compute_rate() * per_metre), shift]
        if request.by == end:
            # The padding makes a row a whole number of packets.
            shares += [*(rate for axis in elements.compute_slopes() for rate in axis), 0, 0, 0]

        self.row_size = len(shares)
        self.packet = dr.replace_type_t(jit.ArrayXf, dr.type_v(kernel.real))
        [row] = make_lanes(len(batch.terms) * self.runs_per_block * size)
        self.table = dr.empty(kernel.real, len(row) * self.row_size)
        values = self.packet(*map(kernel.real, shares))
        dr.scatter(self.table, values, row, mode=dr.ReduceMode.Permute)
        dr.eval(self.table)

    def read(self, patch: jit.UInt32) -> list[list[Real]]:
        """The table's row for each element of the run, all fetched by one gather."""
        index = multiply_index(patch, self.runs_per_block) + self.number
        shape = self.row_size * self.size, dr.width(index)
        flat = list(dr.gather(self.packet, self.table, index, shape=shape))
        return [flat[at : at + self.row_size] for at in range(0, len(flat), self.row_size)]


def _choose_tile(terms: Terms, other_lanes: int, most_pairs: int) -> dict[End, int]:
    """The largest runs of elements at both ends that leave enough lanes to occupy the machine."""
    tile = dict.fromkeys(ENDS, 1)
    most_pairs = min(most_pairs, terms.pairs * other_lanes // _FEWEST_LANES)
    while 2 * prod(tile.values()) <= most_pairs:
        growable = [end for end in reversed(ENDS) if 2 * tile[end] <= getattr(terms, end).size]
        if not growable:
            break
        tile[min(growable, key=tile.__getitem__)] *= 2
    return tile


def _choose_precision(batch: PatchBatch, request: Request) -> tuple[float, type]:
    """A bound on the lengths [m], and the narrowest float that resolves the loop's phases.

    If the elements stray by at most R in all from the ends of a path of length L, the bulge is
    below R²/(2(L − R)). The band and the Doppler shift add phase of their own.
    """
    paths = batch.wavefronts
    [patch] = make_lanes(len(batch.terms))
    span = dr.opaque(jit.Float64, sum(batch.arrays.radii))
    speed = 0.0
    for end in ENDS:
        pose = getattr(batch.links, end).get_pose(batch.get_device(end, patch))
        span += dr.norm(getattr(paths, end).origin - pose.position)
        speed += dr.norm(getattr(paths, end).drift + pose.velocity)
    wavenumber = dr.opaque(jit.Float64, request.wavenumber)
    per_metre = dr.opaque(jit.Float64, request.columns.cycles_per_metre)
    duration = dr.opaque(jit.Float64, (request.time_steps - 1) / request.sampling_frequency)
    longest = paths.length + span
    cycles = wavenumber * dr.square(span) / (2 * (paths.length - span)) + longest * per_metre
    cycles += (speed * wavenumber + dr.abs(paths.shift)) * duration
    cycles = dr.select(2 * span < paths.length, cycles, _FLOAT32_CYCLES)
    dr.eval(longest, cycles)
    return dr.max(longest)[0], jit.Float if dr.max(cycles)[0] < _FLOAT32_CYCLES else jit.Float64
