"""Splitting cells until each is proven uniform and smooth, too weak to matter, or small.

Each link has an error budget: its power times the option `tolerance`. Leaving a cell out spends
the cell's power, and interpolating its gains spends the power of the error.
"""

from collections.abc import Iterable
from dataclasses import replace
from math import prod

import numpy as np
from jaxtyping import Bool, Float64

from ..._progress import track
from ...channel.pruning import select_weakest
from ...channel.terminals import Links
from ...channel.terms import Terms
from ...em.depth import list_spare_steps
from ...em.gains import is_smooth
from ...em.materials import bound_transmittance
from ...geometry.routes import Routes
from ...kernels.backend import make_slices
from ...kernels.budget import release_memory, require_room
from ...optics.batch import group_rows, rank_within_groups
from ...optics.steps import Step
from ...scene.context import Context
from ...search.culling import Candidates
from . import patching
from .cells import SMALLEST_BLOCK, CellIndices, CellLevel, CellMask, CellValues
from .outright import ADVICE, make_whole_cells, solve_outright
from .parabolas import Parabolas, count_samples
from .patching import NamedTerms, PairBits
from .sampling import respond, sample_elements, solve_sample
from .shadows import CellBounds, bound_cells, classify_cells

# So few terms, or so small a cell, are solved outright. That is exact, so these affect only speed
# and memory: larger ones solve pairs that could be saved, and smaller ones classify in vain.
_CHEAP = 2**19
_SMALL_CELL = 16  # pairs
# A link's power is estimated from one in so many of its pairs, within these limits. Heuristics:
# more probes cost time, and fewer misjudge the power, and the error budget with it.
_PAIRS_PER_PROBE = 8
_FEWEST_PROBES = 8
_POWER_PROBES = 64
# Offsets from the carrier, as shares of it. Paths 25 wavelengths apart turn by a whole cycle here.
_BAND = np.arange(8) / 200
# A rough allowance for a cell's indices, bounds and visibility.
_BYTES_PER_CELL = 500
# A cell whose pairs meet more sets of faces is solved pair by pair, since each set needs a patch of
# its own. That is exact, so this affects only speed and memory.
_MOST_PATHS_PER_CELL = 4
# Only this share of the tolerance is spent. In phase, the errors of n paths have up to n times the
# sum of their powers, so it covers four paths at worst, and more if their phases differ.
_SAFETY = 0.25
# Through two faces that each pass this share of the power, 1 − T is within 5% of 1.
_OPAQUE = 0.05
# The shares of its remaining budget that a link may spend in one step, which keeps some for later
# steps. They affect only speed and memory: the budget bounds the error either way.
_SHARE_TO_LEAVE_OUT = 0.25
_SHARE_TO_INTERPOLATE = 0.5
_SHARE_TO_LEAVE_OUT_AT_FINEST = 0.8
_SHARE_AT_FINEST = 0.9
# A link's power is estimated without its weakest cells, which have at most this share of it. They
# could lower it by a fifth, if all of them were in antiphase.
_UNPROBED_SHARE = 0.01


def replay_batches(context: Context, links: Links, batches: Iterable[Candidates]) -> list[Terms]:
    """The paths of all `batches` at every element pair, within the option `tolerance`."""
    terms = []
    for batch in filter(len, batches):
        terms += _assign_slots(_replay(context, batch))
    release_memory(links.pairs)
    return terms


def _replay(context: Context, candidates: Candidates) -> list[NamedTerms]:
    """The patches of one batch. Each candidate starts as one cell over both whole arrays."""
    level = make_whole_cells(candidates)
    if _is_cheap(level) or not context.options.tolerance:
        return solve_outright(context, level)
    patches = []
    # So many links at a time that their cells fit into memory even if none is ever settled.
    terms_per_link = level.size * len(candidates) // len(candidates.members) + 1
    most = context.options.lanes * SMALLEST_BLOCK**2 // terms_per_link
    for members in make_slices(len(candidates.members), most):
        if len(own := candidates.select_members(members)):
            patches += _Refinement(context, own).run()
    return patches


def _has_bundle(context: Context, routes: Routes) -> Bool[np.ndarray, " routes"]:
    """Whether a `Bundle` can bound each route's paths. It cannot over two edges, or over a rib."""
    steps = Step.unpack(routes.steps)
    has_bundle = steps.is_edge.sum(axis=1) <= 1
    if context.geometry.outer_side is not None:
        has_bundle &= ~context.full_edges.is_rib(steps).any(axis=1)
    return has_bundle


def _is_cheap(level: CellLevel) -> bool:
    return level.size <= _SMALL_CELL or len(level) * level.size <= _CHEAP


def _probe_power(context: Context, candidates: Candidates) -> Float64[np.ndarray, " members"]:
    """Each link's mean power at a pair, from a few that are solved exactly. It errs low.

    Paths may cancel or add up at the carrier, so the lesser of the power there and of that over a
    band counts. A lucky element must not raise it, so each end's strongest counts as zero.
    """
    pairs = prod(candidates.links.size) // _PAIRS_PER_PROBE
    sample = sample_elements(candidates.links, min(max(pairs, _FEWEST_PROBES), _POWER_PROBES))
    offsets = context.snapshot.frequency * _BAND
    terms = solve_sample(context, candidates, sample)
    power = (np.abs(respond(context, terms, sample, candidates.members, offsets)) ** 2).sum(axis=3)
    power = np.stack([power[..., 0], power.mean(axis=3)])  # [2, members, rx, tx]
    for own, other in ((2, 3), (3, 2)):
        if power.shape[own] > 1:
            strongest = power.sum(axis=other, keepdims=True).argmax(axis=own, keepdims=True)
            np.put_along_axis(power, strongest, 0, axis=own)
    return power.mean(axis=(2, 3)).min(axis=0)


class _Refinement:
    """Spends each link's error budget on the cells that save the most pairs with it.

    Attributes:
        budget: The power of the error that each link may still take, summed over its pairs.
        patches: Those of all cells that are settled so far.
        is_smooth: Whether the gains at a cell's corners tell how they behave in between. Users'
            own patterns and materials, and foliage, can hide anything there.
    """

    def __init__(self, context: Context, candidates: Candidates) -> None:
        self.context = context
        self.candidates = candidates
        self.routes = candidates.routes
        self.is_smooth = is_smooth(context)
        self.patches: list[NamedTerms] = []
        self.budget = np.zeros(len(candidates.links))

    def run(self) -> list[NamedTerms]:
        """The patches of all candidates."""
        whole = make_whole_cells(self.candidates)
        is_bounded = _has_bundle(self.context, self.routes)[whole.cells.route]
        self.patches += solve_outright(self.context, whole[~is_bounded])
        if not len(level := whole[is_bounded]):
            return self.patches
        bounds = bound_cells(self.context, level)
        free_power = self.bound_free_power(level, bounds)
        power = np.full(len(whole), np.inf)
        power[is_bounded] = _bound_power(bounds, free_power)
        self.budget = self.estimate_power(whole.cells.link, power)
        self.budget *= whole.size * self.context.options.tolerance * _SAFETY
        self.settle(level, bounds, free_power)
        return self.patches

    def estimate_power(self, link: CellIndices, bound: CellValues) -> Float64[np.ndarray, " links"]:
        """Each link's `_probe_power`, from those candidates whose `bound` says that they count."""
        candidates = self.candidates
        links = len(candidates.links)
        power = np.bincount(link, np.where(np.isfinite(bound), bound, 0), links)
        is_open = np.ones(links, bool)
        # The first round takes it that all bounds are reached, and the second knows better.
        for share in (_UNPROBED_SHARE / 10, _UNPROBED_SHARE):
            rows = np.flatnonzero(is_open[link])
            is_weak = select_weakest(link[rows], bound[rows], share * power, bound[rows])
            if not len(rows):
                break
            probed = _probe_power(self.context, candidates.select_lanes(rows[~is_weak]))
            power[candidates.members] = np.where(
                is_open[candidates.members], probed, power[candidates.members]
            )
            unprobed = np.bincount(link[rows[is_weak]], bound[rows[is_weak]], links)
            is_open = unprobed > _UNPROBED_SHARE * power
        return power

    def settle(self, level: CellLevel, bounds: CellBounds, free_power: CellValues) -> None:
        """Leave out, interpolate or solve each cell, or else split it and try its children."""
        while True:
            # Dark cells cost nothing, and neither do those whose power fits the budget.
            share = _SHARE_TO_LEAVE_OUT_AT_FINEST if level.is_finest else _SHARE_TO_LEAVE_OUT
            matters = ~self.leave_out(level, _bound_power(bounds, free_power), share)
            matters &= bounds.possible
            if not matters.any():
                return
            level, bounds, free_power = level[matters], bounds[matters], free_power[matters]
            visibility = classify_cells(self.context, level, bounds.regular)

            # In a lit cell, all pairs have the path of its middle.
            lit = np.flatnonzero(visibility.lit)
            unsettled = visibility.possible & ~visibility.lit
            paths = Routes(lit, visibility.steps[lit])
            unsettled[self._interpolate(level, paths, np.zeros((len(lit), 0, 0), np.uint32))] = True

            if level.is_finest and self.is_smooth and not _is_cheap(level[unsettled]):
                shaded = np.flatnonzero(unsettled & bounds.regular & ~visibility.lit)
                unsettled[shaded] = False
                unsettled[shaded[self._interpolate_in_shade(level[shaded])]] = True

            rest = level[unsettled]
            if level.is_finest or _is_cheap(rest):
                self.patches += solve_outright(self.context, rest)
                return
            children = len(rest) * prod(level.branching)
            require_room("Replay's cells", children, _BYTES_PER_CELL, ADVICE)
            # A child inherits its parent's bound, unless the gain may peak between the corners.
            free_power[np.isinf(bounds.transmittance)] = np.inf
            level, parent = rest.split()
            free_power = free_power[unsettled][parent]
            bounds = bound_cells(self.context, level)

    def leave_out(self, level: CellLevel, power: CellValues, share: float) -> CellMask:
        """The cells that fit `share` of the budget, if no pair has more than their `power`."""
        bounded = np.flatnonzero(np.isfinite(power))
        cells = level[bounded]
        is_weak = np.zeros(len(level), bool)
        is_weak[bounded] = self._fit_budget(cells, power[bounded] * cells.pair_counts, share)
        return is_weak

    def bound_free_power(self, level: CellLevel, bounds: CellBounds) -> CellValues:
        """The most power that a corner of each cell could get without walls; inf if not known."""
        context = self.context
        meshes = context.snapshot.meshes
        route = level.cells.route
        codes = self.routes.steps[route]
        steps = Step.unpack(self.routes.steps)
        # The corners say nothing of a mirror that may change its material between them.
        mixed = meshes.triangles.mixed
        is_mixed = (mixed[steps.triangle] & steps.is_reflection).any(axis=1)[route]
        known = bounds.possible & self.is_smooth & ~is_mixed
        power = np.full(len(level), np.inf)
        _, received, matched = patching.measure_corner_powers(context, level[known], codes[known])
        # Walls and an antenna's poles turn the polarisation.
        has_room = list_spare_steps(context.options, self.routes) > 0
        may_turn = has_room[route] | ~bounds.regular
        power[known] = np.where(may_turn[known], matched, received)
        if context.options.uses_utd and context.options.refraction:
            # Walls can use up the depth that the rays at an edge need, which changes its wave.
            # On Sionna's edges only the ray through the wedge can be lost, and it may be too weak.
            may_change = steps.is_edge
            if not context.options.is_full:
                owners = meshes.owners[steps.number // 3]
                may_change = may_change & (bound_transmittance(context)[owners] > _OPAQUE)
            known &= (may_change.any(axis=1) & has_room)[route]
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
        paths = Routes.concatenate([routes for routes, _ in parts])
        pair_bits = np.concatenate([bits for _, bits in parts])
        crowded = np.bincount(paths.owner, minlength=len(level)) > _MOST_PATHS_PER_CELL
        tried = ~crowded[paths.owner]
        rejected = self._interpolate(level, paths[tried], pair_bits[tried])
        return np.append(rejected, np.flatnonzero(crowded))

    def _interpolate(self, level: CellLevel, paths: Routes, pair_bits: PairBits) -> CellIndices:
        """Settle the cells whose `paths` interpolate within the budget, and return the others."""
        context = self.context
        if self.is_smooth and count_samples(level):
            is_left = ~self._fit_parabolas(level, paths, pair_bits)
            paths = paths[is_left]
            pair_bits = pair_bits[is_left]
        error, power, _ = patching.measure_corner_powers(context, level[paths.owner], paths.steps)
        if self.is_smooth:
            paths = paths[power > 0]
            pair_bits = pair_bits[power > 0]
            error = error[power > 0]
        distinct, cell_of_path = np.unique(paths.owner, return_inverse=True)
        error = np.bincount(cell_of_path, error, len(distinct)) * level[distinct].pair_counts
        share = _SHARE_AT_FINEST if level.is_finest else _SHARE_TO_INTERPOLATE
        # Unless the gains are smooth, the corners only pick the cells to check at every pair.
        fits = self._fit_budget(level[distinct], error, share, spend=self.is_smooth)[cell_of_path]
        chosen = np.flatnonzero(fits)
        batch_size = context.options.lanes // 2 // (level.rx.size + level.tx.size + 1)
        for batch in make_slices(len(chosen), batch_size):
            rows = chosen[batch]
            cells = level[paths.owner[rows]]
            steps = paths.steps[rows]
            named = patching.interpolate_gains(context, cells, steps, pair_bits[rows])
            if not self.is_smooth:
                error = patching.measure_exact_errors(context, cells, steps, named.terms)
                fits[rows] = self._fit_budget(cells, error, share)
                keep = fits[rows] & ((power[rows] > 0) | (error > 0))
                named = NamedTerms(named.terms.keep(keep), named.name[keep], named.rank[keep])
            self.patches.append(named)
        return paths.owner[~fits]

    def _fit_parabolas(self, level: CellLevel, paths: Routes, pair_bits: PairBits) -> CellMask:
        """Settle those `paths` whose `Parabolas` fit the budget, and tell which they are."""
        is_settled = np.zeros(len(paths), bool)
        # A link's paths compete for its budget, so they go into one batch if they can.
        by_link = np.argsort(level.cells.link[paths.owner], kind="stable")
        for batch in make_slices(len(paths), self.context.options.lanes // count_samples(level)):
            rows = np.sort(by_link[batch])
            cells = level[paths.owner[rows]]
            parabolas = Parabolas(self.context, cells, paths.steps[rows])
            errors = parabolas.error * cells.pair_counts
            is_settled[rows] = self._fit_budget(cells, errors, _SHARE_TO_INTERPOLATE)
            if len(kept := np.flatnonzero(is_settled[rows] & (parabolas.power > 0))):
                own = paths.steps[rows[kept]], pair_bits[rows[kept]], [parabolas.tabulate(kept)]
                self.patches.append(patching.make_shaded_patches(self.context, cells[kept], *own))
        return is_settled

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


def _bound_power(bounds: CellBounds, free_power: CellValues) -> CellValues:
    """The most power that a pair of each cell can have; inf if that is not known."""
    with np.errstate(invalid="ignore"):
        power = free_power * bounds.transmittance
    return np.where(bounds.possible, np.where(np.isnan(power), np.inf, power), 0.0)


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
