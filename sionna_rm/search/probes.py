"""Trying routes at a few points of each link, to learn about all of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Float64, Int, UInt32

from .._progress import track
from ..channel.routed import PathBatch
from ..em.gains import compute_gains
from ..kernels.backend import (
    download,
    look_up,
    make_lanes,
    make_slices,
    reduce_at,
    take,
    upload_indices,
)
from ..kernels.control import select_lanes
from ..scene.context import Context
from ..visibility.paths import Visibility, trace_visibility
from .culling import Candidates

Pairs = Int[np.ndarray, "pairs 2"]  # A receive element and a transmit element.
Look = Callable[[mi.UInt32, mi.UInt32], Visibility]  # Tests a row at a probe, in each lane.


@dataclass
class Seen:
    """In each lane, a row and a probe that sees it, and the steps of the path between them."""

    row: mi.UInt32
    probe: mi.UInt32
    steps: list[mi.UInt32]


def try_at_probes(context: Context, rows: int, probes: int, look: Look) -> Iterator[Seen]:
    """Try each of so many `rows` at each of so many `probes`, in batches.

    This is the one place where routes are dropped by a sample, and so the one that can miss a path
    which only other points have. It serves diffuse paths, and the search of diffraction="full".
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


def measure_path_powers(
    context: Context, candidates: Candidates, pairs: Pairs
) -> tuple[Float64[np.ndarray, " candidates"], Float64[np.ndarray, " candidates"]]:
    """The greatest and the mean power of each candidate at the `pairs`; zero where it is hidden.

    The greatest is that of antennas whose polarisation matches the path's.
    """
    peak, total = (dr.zeros(mi.Float64, len(candidates) + 1) for _ in range(2))
    look = look_at_pairs(context, candidates, pairs)
    for seen in try_at_probes(context, len(candidates), len(pairs), look):
        gains = compute_gains(context, candidates.links, _join_pairs(candidates, pairs, seen))
        spreading = 1 / dr.square(gains.length)
        reduce_at(peak, gains.matched_power * spreading, seen.row, operation=dr.ReduceOp.Max)
        reduce_at(total, gains.power * spreading, seen.row)
        dr.eval(peak, total)
    return download(peak, len(candidates)), download(total, len(candidates)) / len(pairs)


def _join_pairs(candidates: Candidates, pairs: Pairs, lanes: Seen) -> PathBatch:
    """In each lane, the steps between the two elements of its probe, on its candidate's link."""
    rx, tx = (look_up(elements, lanes.probe) for elements in pairs.T)
    link = candidates.look_up_link(lanes.row)
    return PathBatch.from_elements(candidates.links, lanes.steps, link, rx, tx)
