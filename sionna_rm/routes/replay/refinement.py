"""Splitting cells until each is proven uniform and smooth, too weak to matter, or small."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...channel.backend import download, make_lanes, make_slices
from ...channel.budget import release_memory, require_room
from ...channel.pruning import select_weakest
from ...channel.terminals import Links
from ...channel.terms import Terms, rank_within_groups
from ...optics.batch import group
from .. import probes
from ..anchors import cover
from ..context import Context
from ..finding.cull import Candidates, cull
from ..probes import compute_exact_responses, sample_pairs
from ..records import Routes
from ..solving.batches import trace_visibility
from ..solving.fields import is_smooth
from .cells import CellLevel, Cells, Partition
from .patching import (
    NamedTerms,
    VisiblePaths,
    find_visible_paths,
    interpolate_gains,
    measure_corner_powers,
    measure_exact_errors,
    solve_every_pair,
)
from .shadows import classify_cells, classify_children, has_clear_edge, has_one_material

# Solving so many terms outright costs no more than inspecting their cells would.
_CHEAP = 2**19
# With no more pairs than this, trying a few costs as much as solving them all.
_FEW_PAIRS = 32
_SMALL_CELL = 64
_PROBES = 64
# A cell whose pairs meet more sets of faces than this is solved pair by pair.
_MOST_SIGHTS = 4
# Errors of different paths can add in phase, so only this share of the tolerance is spent.
_SAFETY = 0.25
_WAY_OUT = "Raise the tolerance, replay a part of the array at a time, or use model='rm-rt'."


def replay_links(context: Context, routes: Routes, links: Links, wanted: np.ndarray) -> list[Terms]:
    """The paths at every element pair of the links `wanted`, a mask."""
    receivers = np.flatnonzero(wanted.reshape(len(links.rx), -1).any(axis=1))
    batches = cull(context, routes, links, links.radii, receivers)
    return replay_batches(context, links, (batch.of_links(wanted) for batch in batches))


def replay_batches(
    context: Context, links: Links, batches: Iterable[Candidates], drop_hidden: bool = True
) -> list[Terms]:
    """The paths at every element pair. `drop_hidden` first tries the edges at a few pairs."""
    pairs = links.size[0] * links.size[1]
    terms = []
    for batch in batches:
        if drop_hidden and pairs > _FEW_PAIRS and context.geometry.wedges is not None:
            rx, tx = (cover(end, anchors=context.options.anchors) for end in (links.rx, links.tx))
            drawn = min(probes.MOST_DRAWN, pairs // 4)
            batch = probes.drop_hidden(context, batch, rx, tx, batch.routes.diffracted, drawn)
        terms += _replay(context, batch)
    release_memory(links.pairs)
    return terms


def _replay(context: Context, candidates: Candidates) -> list[Terms]:
    """The paths of a batch of links at every element pair, within the option `tolerance`."""
    if not len(candidates):
        return []
    links, count = candidates.links, len(candidates)
    link, route = (
        download(x, count).astype(np.int32)
        for x in (candidates.link(make_lanes(count)[0]), candidates.route)
    )
    cells = Cells(link, route, 0 * link, 0 * link)
    level = CellLevel(
        links, candidates.codes, Partition.whole(links.rx), Partition.whole(links.tx), cells
    )
    if _is_cheap(level) or not context.options.tolerance:
        return _with_slots(_every_pair(context, level))
    refinement = _Refinement(context, candidates)
    # So many links at a time that their cells fit into memory even if none is ever settled.
    groups = np.unique(link, return_inverse=True)[1] // max(
        1, 2**28 // (level.size * count // len(candidates.members) + 1)
    )
    return _with_slots(
        [piece for k in range(groups.max() + 1) for piece in refinement.run(level[groups == k])]
    )


def _is_cheap(level: CellLevel) -> bool:
    return level.size <= _SMALL_CELL or len(level) * level.size <= _CHEAP


class _Refinement:
    """Spends each link's tolerance on the cells that save the most pairs with it."""

    def __init__(self, context: Context, candidates: Candidates) -> None:
        self.context, self.routes, self.smooth = context, candidates.routes, is_smooth(context)
        links, self.lanes = candidates.links, context.options.lanes // 2
        response, power = compute_exact_responses(context, candidates, sample_pairs(links, _PROBES))
        # Paths may cancel, and a lucky probe must not raise the estimate.
        low = [
            np.sort(x, axis=1)[:, : -(-x.shape[1] * 9 // 10)].sum(axis=1) / x.shape[1]
            for x in (power, (np.abs(response) ** 2).sum(axis=2))
        ]
        self.budget = np.zeros(len(links))
        self.budget[candidates.members] = np.minimum(*low) * links.size[0] * links.size[1]
        self.budget *= context.options.tolerance * _SAFETY

    def run(self, level: CellLevel) -> list[NamedTerms]:
        pieces: list[NamedTerms] = []
        seen = classify_cells(self.context, level)
        matched_power = self._bound_matched_power(level, seen.found.possible & ~seen.found.lit)
        while True:
            level, found = seen.level, seen.found
            rows = np.flatnonzero(found.possible & np.isfinite(matched_power + found.passing))
            most = matched_power[rows] * found.passing[rows] * level[rows].pairs
            unsettled = found.possible.copy()
            unsettled[rows[self._afford(level[rows], most, 0.25)]] = False
            lit = np.flatnonzero(unsettled & found.lit)
            whole = VisiblePaths(lit, found.steps[lit], np.zeros((len(lit), 0), np.uint32))
            unsettled[lit] = False
            unsettled[self._interpolate(level, whole, pieces)] = True
            if level.is_finest and self.smooth and not _is_cheap(level[unsettled]):
                shaded = np.flatnonzero(unsettled & found.steady & ~found.lit)
                unsettled[shaded] = False
                unsettled[shaded[self._in_shade(level[shaded], pieces)]] = True
            rest = level[unsettled]
            if level.is_finest or _is_cheap(rest):
                return pieces + _every_pair(self.context, rest)
            count = len(rest) * np.prod(level.offspring, dtype=object)
            require_room("Replay's cells", count, 500, _WAY_OUT)
            seen, parent = classify_children(self.context, seen[unsettled])
            matched_power = np.where(np.isinf(found.passing), np.inf, matched_power)[unsettled][
                parent
            ]

    def _bound_matched_power(self, level: CellLevel, wanted: np.ndarray) -> np.ndarray:
        """The most power that a corner of each cell could get in plain sight; inf if not known."""
        matched_power, steps = np.full(len(level), np.inf), self.routes.steps[level.cells.route]
        known = wanted & self.smooth & has_one_material(self.context, steps)
        options = self.context.options
        matched_power[known] = self._at_corners(level[known], steps[known])[2]
        if options.uses_utd and options.refraction:
            # Walls can use up the depth that the path through a wedge needs. It is then opaque.
            known &= has_clear_edge(self.context, steps)
            opaque = self.context.replace(options.replace(refraction=False))
            behind_walls = self._at_corners(level[known], steps[known], opaque)[2]
            matched_power[known] = np.maximum(matched_power[known], behind_walls)
        return matched_power

    def _in_shade(self, level: CellLevel, pieces: list[NamedTerms]) -> np.ndarray:
        """Like `_interpolate`, for cells in which rays must tell which pairs have which path."""
        found = []
        for batch in make_slices(len(level), self.lanes // level.size):
            own = find_visible_paths(self.context, level[batch])
            found.append(replace(own, cell=own.cell.astype(np.int64) + batch.start))
        if not found:
            return np.zeros(0, np.int64)
        seen = VisiblePaths.concatenate(found)
        crowded = np.bincount(seen.cell, minlength=len(level)) > _MOST_SIGHTS
        rough = self._interpolate(level, seen[~crowded[seen.cell]], pieces)
        return np.append(rough, np.flatnonzero(crowded))

    def _interpolate(
        self, level: CellLevel, seen: VisiblePaths, pieces: list[NamedTerms]
    ) -> np.ndarray:
        """Add to `pieces` the cells in which every path `seen` is smooth; return the others."""
        error, power, _ = self._at_corners(level[seen.cell], seen.steps)
        if self.smooth:
            seen, error = seen[power > 0], error[power > 0]
        cells, cell = np.unique(seen.cell, return_inverse=True)
        error = np.bincount(cell, error, len(cells)) * level[cells].pairs
        share = 0.9 if level.is_finest else 0.5
        # Users' own patterns and materials, and foliage, can hide anything between the corners.
        chosen = self._afford(level[cells], error, share, spend=self.smooth)[cell]
        step = self.lanes // (level.rx.size + level.tx.size + 1)
        for batch in (np.flatnonzero(chosen)[some] for some in make_slices(chosen.sum(), step)):
            some = level[seen.cell[batch]]
            piece = interpolate_gains(self.context, some, seen[batch])
            if not self.smooth:
                exact = measure_exact_errors(self.context, some, seen[batch].steps, piece.terms)
                chosen[batch] = self._afford(some, exact, share)
                keep = chosen[batch] & ((power[batch] > 0) | (exact > 0))
                piece = NamedTerms(piece.terms.keep(keep), piece.name[keep], piece.rank[keep])
            pieces.append(piece)
        return seen.cell[~chosen]

    def _at_corners(
        self, level: CellLevel, steps: np.ndarray, context: Context | None = None
    ) -> np.ndarray:
        context = context or self.context
        batches = make_slices(len(level), self.lanes // (len(level.rx.signs) * len(level.tx.signs)))
        found = [measure_corner_powers(context, level[some], steps[some]) for some in batches]
        return np.concatenate([np.zeros((3, 0)), *found], axis=1)

    def _afford(
        self, level: CellLevel, errors: np.ndarray, share: float, spend: bool = True
    ) -> np.ndarray:
        """The cells whose `errors` fit into `share` of what is left to their links."""
        link = level.cells.link
        chosen = select_weakest(link, errors, self.budget * share, errors / level.pairs)
        if spend:
            spent = np.bincount(link[chosen], errors[chosen], len(self.budget))
            self.budget = np.maximum(self.budget - spent, 0)
        return chosen


def _every_pair(context: Context, level: CellLevel) -> list[NamedTerms]:
    if not len(level):
        return []
    each = 8 * level.links.polarisations
    if len(level) * level.size * each > context.options.memory_budget:
        valid = trace_visibility(
            context, level.at(make_lanes(len(level))[0]).between_corners(), exact=False
        )[0]
        terms = int(download(valid, len(level)).sum()) * level.size
        require_room("Replay's gains for single element pairs", terms, each, _WAY_OUT)
    if level.size > context.options.lanes // 16 and not level.is_finest:
        return _every_pair(context, level.split()[0])
    batches = make_slices(len(level), context.options.lanes // level.size)
    return [piece for some in batches for piece in solve_every_pair(context, level[some])]


def _with_slots(pieces: list[NamedTerms]) -> list[Terms]:
    """One slot for each link's name, over all pieces."""
    if not pieces:
        return []
    link = np.concatenate([piece.terms.patches.link for piece in pieces])
    rank, name = (
        np.concatenate([getattr(piece, what) for piece in pieces]) for what in ("rank", "name")
    )
    first, path = group(np.column_stack([link, rank, name.view(np.int64)]))
    slots = np.split(
        rank_within_groups(link[first])[path].astype(np.int32),
        np.cumsum([len(p.terms) for p in pieces])[:-1],
    )
    return [
        replace(piece.terms, patches=replace(piece.terms.patches, slot=slot).sorted())
        for piece, slot in zip(pieces, slots, strict=True)
    ]
