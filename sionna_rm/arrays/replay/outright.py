"""Solving every pair of elements, with no shortcut that costs accuracy."""

import numpy as np

from ..._progress import track
from ...kernels.backend import download, make_lanes, make_slices
from ...kernels.budget import require_room
from ...scene.context import Context
from ...search.culling import Candidates
from ...visibility.paths import trace_visibility
from . import patching
from .cells import CellLevel, Cells, Partition
from .patching import NamedTerms

ADVICE = "Raise the tolerance, replay a part of the array at a time, or use model='rm-rt'."


def make_whole_cells(candidates: Candidates) -> CellLevel:
    """One cell for each candidate, over both whole arrays."""
    links = candidates.links
    count = len(candidates)
    link = download(candidates.look_up_link(*make_lanes(count)), count).astype(np.int32)
    route = download(candidates.route, count).astype(np.int32)
    cells = Cells(link, route, np.zeros_like(link), np.zeros_like(link))
    rx, tx = map(Partition.from_devices, (links.rx, links.tx))
    return CellLevel(links, candidates.codes, rx, tx, cells)


def solve_outright(context: Context, level: CellLevel) -> list[NamedTerms]:
    """Solve every pair of the cells, in batches that fit the working memory."""
    if not len(level):
        return []
    bytes_per_term = 8 * level.links.polarisations
    if len(level) * level.size * bytes_per_term > context.options.memory_budget:
        # The cells whose middles have a path tell about how large the result will be.
        terms = sum(
            _count_middles_with_path(context, level[batch]) * level.size
            for batch in make_slices(len(level), context.options.lanes)
        )
        require_room("Replay's gains for single element pairs", terms, bytes_per_term, ADVICE)
    # A batch holds whole cells, so those of up to a sixteenth of it leave at most that much unused.
    if level.size > context.options.lanes // 16 and not level.is_finest:
        finer, _ = level.split()
        return solve_outright(context, finer)
    batches = track("solving pairs", make_slices(len(level), context.options.lanes // level.size))
    return [part for batch in batches for part in patching.solve_every_pair(context, level[batch])]


def _count_middles_with_path(context: Context, level: CellLevel) -> int:
    middles = level.look_up(*make_lanes(len(level))).join_corners()
    return int(download(trace_visibility(context, middles).valid, len(level)).sum())
