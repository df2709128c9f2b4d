"""Solving a few element pairs of each link exactly, to learn about all of them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Complex128, Float64, Int, UInt32

from .._progress import track
from ..channel.columns import shift_phase
from ..channel.pairs import list_all_pairs
from ..channel.routed import PathBatch
from ..channel.terminals import Links
from ..channel.terms import Terms
from ..em.gains import PathGains, compute_gains
from ..geometry.box_trees import order_spatially
from ..kernels.backend import (
    download,
    look_up,
    make_lanes,
    make_slices,
    multiply_index,
    take,
    upload_indices,
)
from ..kernels.control import select_lanes
from ..scene.context import Context
from ..visibility.paths import Visibility, trace_visibility
from .culling import Candidates

Pairs = Int[np.ndarray, "pairs 2"]  # A receive element and a transmit element.
Responses = Complex128[np.ndarray, "members pairs polarisations"]
Powers = Float64[np.ndarray, "members pairs"]
Look = Callable[[mi.UInt32, mi.UInt32], Visibility]  # Tests a row at a probe, in each lane.

# All links together get about so many probes, within these limits for one link.
_TOTAL_PROBES = 2**14
_FEWEST_PROBES = 16
_MOST_PROBES = 128


def sample_pairs(links: Links, count: int | None = None) -> Pairs:
    """A Latin hypercube of `count` element pairs over both arrays; all pairs if they are no more.

    By default, the more links there are, the fewer pairs each gets.
    """
    count = count or int(np.clip(_TOTAL_PROBES // len(links), _FEWEST_PROBES, _MOST_PROBES))
    if links.rx.elements * links.tx.elements <= count:
        return list_all_pairs(links.size)
    random = np.random.default_rng(0)
    columns = []
    for end in (links.rx, links.tx):
        order = order_spatially(end.layouts[0], max(1, end.elements // count))
        ranks = (random.permutation(count) + random.random(count)) * end.elements / count
        columns.append(order[ranks.astype(int)])
    return np.column_stack(columns)


@dataclass
class Seen:
    """In each lane, a row and a probe that sees it, and the steps of the path between them."""

    row: mi.UInt32
    probe: mi.UInt32
    steps: list[mi.UInt32]


def try_at_probes(context: Context, rows: int, probes: int, look: Look) -> Iterator[Seen]:
    """Try each of so many `rows` at each of so many `probes`, in batches.

    All sampling of visibility goes through here. Whoever drops a row for what its probes see can
    miss a path that only other points have. Only diffuse paths and the search of
    diffraction="full" do so.
    """
    for batch in track("probing", make_slices(rows, context.options.lanes // probes)):
        row, probe = make_lanes(batch.stop - batch.start, probes)
        row += dr.opaque(mi.UInt32, batch.start)
        dr.make_opaque(row, probe)
        visibility = look(row, probe)
        if seen := select_lanes(Seen(row, probe, visibility.steps), visibility.valid):
            dr.eval(seen)
            yield seen


def find_seen(
    context: Context, rows: int, probes: int, look: Look
) -> tuple[Int[np.ndarray, " seen"], UInt32[np.ndarray, "seen depth"]]:
    """The `rows` that any of the `probes` sees, and the steps by which the first one does."""
    found = [np.zeros(0, np.int64)]
    steps = []
    for seen in try_at_probes(context, rows, probes, look):
        own, first = np.unique(download(seen.row, dr.width(seen.row)), return_index=True)
        found.append(own)
        steps.append(download(take(seen.steps, upload_indices(first)), len(own)))
    return np.concatenate(found), np.concatenate(steps or [np.zeros((0, 0), np.uint32)])


def look_at_pairs(context: Context, candidates: Candidates, pairs: Pairs) -> Look:
    """The test of each candidate at each of the element `pairs`."""

    def look(row: mi.UInt32, pair: mi.UInt32) -> Visibility:
        steps = take(candidates.codes, take(candidates.route, row))
        paths = _join_pairs(candidates, pairs, Seen(row, pair, steps))
        return trace_visibility(context, paths, len(pairs))

    return look


def compute_exact_responses(
    context: Context, candidates: Candidates, pairs: Pairs
) -> tuple[Responses, Powers]:
    """Solve the `pairs` of each link in `candidates.members`, each with its own visibility.

    Returns:
        The responses at the carrier, and the sums of their paths' powers.
    """
    sums = _PathSums(context, len(candidates.members), len(pairs), candidates.links.polarisations)
    for seen, gains in _solve_pairs(context, candidates, pairs):
        sums.add(take(candidates.member, seen.row), seen.probe, gains.amplitudes, gains.length)
    return sums.download()


def measure_path_powers(
    context: Context, candidates: Candidates, pairs: Pairs
) -> tuple[Float64[np.ndarray, " candidates"], Float64[np.ndarray, " candidates"]]:
    """The greatest and the mean power of each candidate at the `pairs`; zero where it is hidden.

    The greatest is that of antennas whose polarisation matches the path's.
    """
    peak, total = (dr.zeros(mi.Float64, len(candidates) + 1) for _ in range(2))
    for seen, gains in _solve_pairs(context, candidates, pairs):
        spreading = 1 / dr.square(gains.length)
        dr.scatter_reduce(dr.ReduceOp.Max, peak, gains.matched_power * spreading, seen.row)
        dr.scatter_add(total, gains.power * spreading, seen.row)
        dr.eval(peak, total)
    return download(peak, len(candidates)), download(total, len(candidates)) / len(pairs)


def compute_model_responses(
    context: Context, parts: Sequence[Terms], candidates: Candidates, pairs: Pairs
) -> Responses:
    """The responses at the carrier of patches over whole arrays, for the same members.

    Where their gains differ between elements, place k has to be that of pair k.
    """
    links = candidates.links
    sums = _PathSums(context, len(candidates.members), len(pairs), links.polarisations)
    member_of_link = np.full(len(links), -1)
    member_of_link[candidates.members] = np.arange(len(candidates.members))
    for terms in parts:
        wanted = terms.patches[member_of_link[terms.patches.link] >= 0]
        for batch in make_slices(len(wanted), context.options.lanes // len(pairs)):
            patches = wanted[batch]
            fronts = terms.paths.compute_wavefronts(upload_indices(patches.path))
            dr.eval(fronts)
            patch, pair = make_lanes(len(patches), len(pairs))
            rx, tx = (look_up(elements, pair) for elements in pairs.T)
            ends = PathBatch.from_elements(links, [], look_up(patches.link, patch), rx, tx)
            length = take(fronts, patch).measure_length(ends.target, ends.source)
            first = look_up(patches.row, patch) * links.polarisations
            entries = [first + k for k in range(links.polarisations)]
            amplitudes = [terms.amplitudes(entry, [pair], [pair])[0][0] for entry in entries]
            sums.add(look_up(member_of_link[patches.link], patch), pair, amplitudes, length)
    responses, _ = sums.download()
    return responses


def _join_pairs(candidates: Candidates, pairs: Pairs, lanes: Seen) -> PathBatch:
    """In each lane, the steps between the two elements of its probe, on its candidate's link."""
    rx, tx = (look_up(elements, lanes.probe) for elements in pairs.T)
    link = candidates.look_up_link(lanes.row)
    return PathBatch.from_elements(candidates.links, lanes.steps, link, rx, tx)


def _solve_pairs(
    context: Context, candidates: Candidates, pairs: Pairs
) -> Iterator[tuple[Seen, PathGains]]:
    """The paths that the candidates have at the `pairs`, in batches."""
    look = look_at_pairs(context, candidates, pairs)
    for seen in try_at_probes(context, len(candidates), len(pairs), look):
        yield seen, compute_gains(context, candidates.links, _join_pairs(candidates, pairs, seen))


class _PathSums:
    """H = Σ g/d·exp(−j2π·d/λ) and Σ |g/d|² over paths, by link and pair, with g = gain × length.

    The sums are float64, so that their order hardly matters. The last axis holds the real and the
    imaginary part of H for each pair of polarisations, and then the power.
    """

    def __init__(self, context: Context, members: int, pairs: int, polarisations: int) -> None:
        self.pairs = pairs
        self.columns = 2 * polarisations + 1
        self.values = dr.zeros(mi.Float64, members * pairs * self.columns)
        self.cycles_per_metre = dr.opaque(mi.Float64, -1 / context.snapshot.wavelength)

    def add(
        self, member: mi.UInt32, pair: mi.UInt32, amplitudes: list[mi.Array2f], length: mi.Float64
    ) -> None:
        cycles = length * self.cycles_per_metre
        parts = [part / length for value in amplitudes for part in shift_phase(value, cycles)]
        first = (multiply_index(member, self.pairs) + pair) * self.columns
        for k, value in enumerate([*parts, sum(map(dr.square, parts))]):
            dr.scatter_add(self.values, value, first + k)
        dr.eval(self.values)

    def download(self) -> tuple[Responses, Powers]:
        values = self.values.numpy().reshape(-1, self.pairs, self.columns)
        return values[..., :-1:2] + 1j * values[..., 1::2], values[..., -1]
