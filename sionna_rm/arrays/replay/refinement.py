"""Splitting cells until each is proven uniform and smooth, too weak to matter, or small.

Each link has an error budget: its power times the option `tolerance`. Leaving a cell out spends
the cell's power, and interpolating its gains spends the power of the error.
"""

from collections.abc import Iterable
from dataclasses import replace
from math import prod

import numpy as np
from jaxtyping import Bool

from ..._progress import track
from ...channel.pruning import select_weakest
from ...channel.terminals import Links
from ...channel.terms import Terms
from ...em.fields import is_smooth
from ...geometry.routes import Routes
from ...geometry.triangles import Triangles
from ...kernels.backend import download, make_lanes, make_slices
from ...kernels.budget import release_memory, require_room
from ...optics.batch import group_rows, rank_within_groups
from ...optics.steps import Step
from ...scene.context import Context
from ...search import probes
from ...search.completion import complete_routes
from ...search.culling import Candidates, cull
from ...visibility.paths import trace_visibility
from . import patching
from .cells import SMALLEST_BLOCK, CellIndices, CellLevel, CellMask, Cells, CellValues, Partition
from .patching import NamedTerms, VisiblePaths
from .shadows import classify_cells

# Solving so many terms outright costs no more than classifying their cells would.
_CHEAP = 2**19
_SMALL_CELL = 64  # pairs
# A link's power is estimated from an eighth of its pairs, within these limits.
_FEWEST_PROBES = 16
_POWER_PROBES = 64
_BYTES_PER_CELL = 500
# A cell whose pairs meet more sets of faces than this is solved pair by pair.
_MOST_PATHS_PER_CELL = 4
# Errors of different paths can add in phase, so only this share of the tolerance is spent.
_SAFETY = 0.25
_ADVICE = "Raise the tolerance, replay a part of the array at a time, or use model='rm-rt'."


def replay_links(
    context: Context, routes: Routes, links: Links, wanted: Bool[np.ndarray, " links"]
) -> list[Terms]:
    """The paths along `routes` at every element pair of the links `wanted`."""
    receivers = np.flatnonzero(wanted.reshape(len(links.rx), -1).any(axis=1))
    batches = cull(context, routes, links, links.radii, receivers)
    completed = complete_routes(context, batches, links.radii)
    return replay_batches(context, links, (batch.keep_links(wanted) for batch in completed))


def replay_batches(context: Context, links: Links, batches: Iterable[Candidates]) -> list[Terms]:
    """The paths of all `batches` at every element pair, within the option `tolerance`."""
    terms = []
    for batch in filter(len, batches):
        terms += _assign_slots(_replay(context, batch))
    release_memory(links.pairs)
    return terms


def _replay(context: Context, candidates: Candidates) -> list[NamedTerms]:
    """The patches of one batch. Each candidate starts as one cell over both whole arrays."""
    links = candidates.links
    count = len(candidates)
    link = download(candidates.look_up_link(*make_lanes(count)), count).astype(np.int32)
    route = download(candidates.route, count).astype(np.int32)
    cells = Cells(link, route, np.zeros_like(link), np.zeros_like(link))
    rx, tx = map(Partition.from_devices, (links.rx, links.tx))
    level = CellLevel(links, candidates.codes, rx, tx, cells)
    if _is_cheap(level) or not context.options.tolerance:
        return _solve_outright(context, level)
    refinement = _Refinement(context, candidates)
    is_bounded = _has_bundle(context, candidates.routes)[level.cells.route]
    refinement.patches += _solve_outright(context, level[~is_bounded])
    level = level[is_bounded]
    # So many links at a time that their cells fit into memory even if none is ever settled.
    terms_per_link = level.size * count // len(candidates.members) + 1
    _, link_rank = np.unique(level.cells.link, return_inverse=True)
    groups = link_rank // max(1, context.options.lanes * SMALLEST_BLOCK**2 // terms_per_link)
    for k in range(groups.max(initial=-1) + 1):
        refinement.settle(level[groups == k])
    return refinement.patches


def _has_bundle(context: Context, routes: Routes) -> Bool[np.ndarray, " routes"]:
    """Whether a `Bundle` can bound each route's paths. It cannot over two edges, or over a rib."""
    steps = Step.unpack(routes.steps)
    has_bundle = steps.is_edge.sum(axis=1) <= 1
    if context.geometry.outer_side is not None:
        has_bundle &= ~context.full_edges.is_rib(steps).any(axis=1)
    return has_bundle


def _is_cheap(level: CellLevel) -> bool:
    return level.size <= _SMALL_CELL or len(level) * level.size <= _CHEAP


class _Refinement:
    """Spends each link's error budget on the cells that save the most pairs with it.

    Attributes:
        budget: The power of the error that each link may still take, summed over its pairs.
        patches: Those of all cells that are settled so far.
        is_smooth: Whether the gains at a cell's corners tell how they behave in between. Users'
            own patterns and materials, and foliage, can hide anything there.
    """

    def __init__(self, context: Context, candidates: Candidates) -> None:
        """Estimate each link's power, and so its budget, from a few pairs solved exactly.

        Paths may cancel, so the lesser of the incoherent and the coherent sum counts. A lucky
        probe must not raise the estimate, so the strongest tenth count as zero.
        """
        self.context = context
        self.routes = candidates.routes
        self.is_smooth = is_smooth(context)
        self.patches: list[NamedTerms] = []
        count = min(_POWER_PROBES, max(_FEWEST_PROBES, prod(candidates.links.size) // 8))
        pairs = probes.sample_pairs(candidates.links, count)
        response, path_power = probes.compute_exact_responses(context, candidates, pairs)
        powers = np.sort([path_power, (np.abs(response) ** 2).sum(axis=2)], axis=2)
        mean = powers[..., : len(pairs) - max(1, len(pairs) // 10)].sum(axis=2).min(axis=0) / len(
            pairs
        )
        self.budget = np.zeros(len(candidates.links))
        self.budget[candidates.members] = mean * prod(candidates.links.size)
        self.budget *= context.options.tolerance * _SAFETY

    def settle(self, level: CellLevel) -> None:
        """Leave out, interpolate or solve each cell, or else split it and try its children."""
        visibility = classify_cells(self.context, level)
        free_power = self.bound_free_power(level, visibility.possible & ~visibility.lit)
        while True:
            # Dark cells cost nothing, and neither do those whose power fits the budget.
            power = np.where(visibility.possible, free_power, np.inf)
            with np.errstate(invalid="ignore"):
                is_weak = self.leave_out(level, power * visibility.transmittance, share=0.25)
            unsettled = visibility.possible & ~is_weak

            # In a lit cell, all pairs have the path of its middle.
            lit = np.flatnonzero(unsettled & visibility.lit)
            paths = VisiblePaths(lit, visibility.steps[lit], np.zeros((len(lit), 0), np.uint32))
            unsettled[lit] = False
            unsettled[self._interpolate(level, paths)] = True

            if level.is_finest and self.is_smooth and not _is_cheap(level[unsettled]):
                shaded = np.flatnonzero(unsettled & visibility.regular & ~visibility.lit)
                unsettled[shaded] = False
                unsettled[shaded[self._interpolate_in_shade(level[shaded])]] = True

            rest = level[unsettled]
            if level.is_finest or _is_cheap(rest):
                self.patches += _solve_outright(self.context, rest)
                return
            children = len(rest) * prod(level.branching)
            require_room("Replay's cells", children, _BYTES_PER_CELL, _ADVICE)
            # A child inherits its parent's bound, unless the gain may peak between the corners.
            free_power[np.isinf(visibility.transmittance)] = np.inf
            level, parent = rest.split()
            free_power = free_power[unsettled][parent]
            visibility = classify_cells(self.context, level)

    def leave_out(self, level: CellLevel, power: CellValues, share: float) -> CellMask:
        """The cells that fit `share` of the budget, if no pair has more than their `power`."""
        bounded = np.flatnonzero(np.isfinite(power))
        cells = level[bounded]
        is_weak = np.zeros(len(level), bool)
        is_weak[bounded] = self._fit_budget(cells, power[bounded] * cells.pair_counts, share)
        return is_weak

    def bound_free_power(self, level: CellLevel, wanted: CellMask) -> CellValues:
        """The most power that a corner of each cell could get without walls; inf if not known."""
        context = self.context
        meshes = context.snapshot.meshes
        codes = self.routes.steps[level.cells.route]
        steps = Step.unpack(codes)
        # The corners say nothing of a mirror that may change its material between them.
        mixed = Triangles.from_meshes(meshes).mixed
        is_mixed = (mixed[steps.triangle] & steps.is_reflection).any(axis=1)
        known = wanted & self.is_smooth & ~is_mixed
        power = np.full(len(level), np.inf)
        *_, power[known] = patching.measure_corner_powers(context, level[known], codes[known])
        if context.options.uses_utd and context.options.refraction:
            # Walls can use up the depth that the rays at an edge need, which changes its wave.
            known &= steps.is_edge.any(axis=1)
            options = context.options.replace(refraction=False, specular_reflection=False)
            bare = context.replace(options)
            *_, if_bare = patching.measure_corner_powers(bare, level[known], codes[known])
            power[known] = np.maximum(power[known], if_bare)
        return power

    def _interpolate_in_shade(self, level: CellLevel) -> CellIndices:
        """Like `_interpolate`, for cells in which rays must tell which pairs have which path."""
        parts = []
        for batch in track(
            "tracing shadows",
            make_slices(len(level), self.context.options.lanes // 2 // level.size),
        ):
            parts += patching.find_visible_paths(self.context, level, batch)
        if not parts:
            return np.zeros(0, np.int64)
        paths = VisiblePaths.concatenate(parts)
        crowded = np.bincount(paths.cell, minlength=len(level)) > _MOST_PATHS_PER_CELL
        rejected = self._interpolate(level, paths[~crowded[paths.cell]])
        return np.append(rejected, np.flatnonzero(crowded))

    def _interpolate(self, level: CellLevel, paths: VisiblePaths) -> CellIndices:
        """Settle the cells whose `paths` interpolate within the budget, and return the others."""
        context = self.context
        error, power, _ = patching.measure_corner_powers(context, level[paths.cell], paths.steps)
        if self.is_smooth:
            paths = paths[power > 0]
            error = error[power > 0]
        distinct, cell_of_path = np.unique(paths.cell, return_inverse=True)
        error = np.bincount(cell_of_path, error, len(distinct)) * level[distinct].pair_counts
        share = 0.9 if level.is_finest else 0.5
        # Unless the gains are smooth, the corners only pick the cells to check at every pair.
        fits = self._fit_budget(level[distinct], error, share, spend=self.is_smooth)[cell_of_path]
        chosen = np.flatnonzero(fits)
        batch_size = context.options.lanes // 2 // (level.rx.size + level.tx.size + 1)
        for batch in make_slices(len(chosen), batch_size):
            rows = chosen[batch]
            cells = level[paths.cell[rows]]
            named = patching.interpolate_gains(context, cells, paths[rows])
            if not self.is_smooth:
                steps = paths.steps[rows]
                error = patching.measure_exact_errors(context, cells, steps, named.terms)
                fits[rows] = self._fit_budget(cells, error, share)
                keep = fits[rows] & ((power[rows] > 0) | (error > 0))
                named = NamedTerms(named.terms.keep(keep), named.name[keep], named.rank[keep])
            self.patches.append(named)
        return paths.cell[~fits]

    def _fit_budget(
        self, level: CellLevel, errors: CellValues, share: float, spend: bool = True
    ) -> CellMask:
        """The cells whose `errors` fit `share` of their links' budgets, least per pair first."""
        link = level.cells.link
        fits = select_weakest(link, errors, self.budget * share, errors / level.pair_counts)
        if spend:
            spent = np.bincount(link[fits], errors[fits], len(self.budget))
            self.budget = np.maximum(self.budget - spent, 0)
        return fits


def _solve_outright(context: Context, level: CellLevel) -> list[NamedTerms]:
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
        require_room("Replay's gains for single element pairs", terms, bytes_per_term, _ADVICE)
    if level.size > context.options.lanes // 16 and not level.is_finest:
        finer, _ = level.split()
        return _solve_outright(context, finer)
    batches = track("solving pairs", make_slices(len(level), context.options.lanes // level.size))
    return [part for batch in batches for part in patching.solve_every_pair(context, level[batch])]


def _count_middles_with_path(context: Context, level: CellLevel) -> int:
    middles = level.look_up(*make_lanes(len(level))).join_corners()
    return int(download(trace_visibility(context, middles).valid, len(level)).sum())


def _assign_slots(parts: list[NamedTerms]) -> list[Terms]:
    """The terms of all `parts`, with one slot for each distinct path of a link."""
    if not parts:
        return []
    keys = np.hstack([[p.terms.patches.link, p.rank, p.name.view(np.int64)] for p in parts])
    first, path = group_rows(keys.T)
    link, *_ = keys
    slots = rank_within_groups(link[first])[path].astype(np.int32)
    starts = np.cumsum([len(part.terms) for part in parts[:-1]], dtype=int)
    return [
        replace(part.terms, patches=replace(part.terms.patches, slot=slot).sorted())
        for part, slot in zip(parts, np.split(slots, starts), strict=True)
    ]
