"""Putting a link's paths into the bodies' shadows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from jaxtyping import Int

from ...channel.powers import Powers
from ...channel.pruning import split_by_group
from ...channel.solved import SolvedPaths
from ...channel.terminals import Links
from ...channel.terms import Terms
from ...em.bodies.skin import is_dark
from ...kernels.backend import make_slices
from ...kernels.budget import require_room
from ...optics.cautions import WORST_SILENT
from ...scene.context import Context
from ..band.copies import Copies, fit_copies
from .cautions import note_solid_bodies
from .echoes import PairGains, measure_powers
from .effort import ADVICE, CAREFUL_SHADOWS, SHADOWS, PerLink
from .reshaping import multiply_gains
from .shadows import shade, shade_by_rays
from .stretches import Polylines, Segments


class Shading:
    """Which `lines` bodies shade, if they have these `powers` and their links this `other` power.

    Attributes:
        by_ray: Each one's factor along its own line.
        rows: Those that matter enough for the integral.
        link, powers: Of each of those.
        row_of_path: Each one's place among them, or −1.
        power: The least that each link has.
        stretches: Those of the `rows`, and whether to integrate each kind with care.
    """

    def __init__(
        self,
        context: Context,
        links: Links,
        lines: Polylines,
        powers: np.ndarray,
        other: PerLink | float,
    ) -> None:
        self.context = context
        self.links = links
        self.by_ray = np.ones(len(lines), complex)
        is_near = np.zeros(len(lines), bool)
        for batch in make_slices(len(lines), context.options.lanes // lines.steps.shape[1]):
            for stretches in Segments(context, links, lines[batch]).list_stretches():
                np.multiply.at(
                    self.by_ray[batch], stretches.path, shade_by_rays(context, stretches)
                )
                is_near[batch][stretches.path] = True
        self.power = other + np.bincount(lines.link, powers * abs(self.by_ray) ** 2, len(links))
        near = np.flatnonzero(is_near)
        is_spared = SHADOWS.select_spared(
            context, links, lines.link[near], powers[near], self.power
        )
        self.rows = near[~is_spared]
        require_room("The bodies' shadows", len(self.rows) * links.pairs // len(links), 48, ADVICE)
        self.link, self.powers = lines.link[self.rows], powers[self.rows]
        self.row_of_path = np.full(len(lines), -1)
        self.row_of_path[self.rows] = np.arange(len(self.rows))
        is_coarse = CAREFUL_SHADOWS.select_spared(
            context, links, self.link, self.powers, self.power
        )
        self.stretches = [
            (replace(stretches, path=some[stretches.path]), is_careful)
            for is_careful in (True, False)
            for some in [np.flatnonzero(is_coarse != is_careful)]
            for stretches in Segments(context, links, lines[self.rows[some]]).list_stretches()
        ]

    @classmethod
    def from_groups(
        cls,
        context: Context,
        links: Links,
        solved: Links,
        groups: Sequence[Terms],
        other: PerLink | float = 0.0,
    ) -> tuple[Self, Int[np.ndarray, " patches"]]:
        """With each patch's path. `solved` are the `links` with the elements that get factors."""
        lines, path = Polylines.from_groups(groups, context.options.lanes)
        powers = np.bincount(path, Powers.from_tables(groups, links).of_patches)
        return cls(context, solved, lines, powers / np.prod(links.size), other), path

    def integrate(self, offset: float = 0.0) -> PairGains:
        """F of the `rows`, at an `offset` [Hz] from the carrier. All polarisations share it."""
        factors = np.ones((len(self.rows), 1, *self.links.size), np.complex64)
        for stretches, is_careful in self.stretches:
            own = shade(self.context.at_offset(offset), stretches, is_careful)
            own = own if stretches.ends[1] == "tx" else own.mT
            np.multiply.at(factors[:, 0], stretches.path, own)
        return factors


def shade_groups(
    context: Context, links: Links, solved: Links, groups: Sequence[Terms], other: PerLink
) -> list[Terms]:
    """The arguments are those of `Shading.from_groups`. Paths that are dark are dropped."""
    if not groups:
        return []
    shading, path = Shading.from_groups(context, links, solved, groups, other)
    link, row = shading.link, shading.row_of_path
    factors = shading.integrate()
    total = shading.power + np.bincount(link, shading.powers * measure_powers(factors), len(links))
    is_strong = shading.powers * abs(shading.by_ray[shading.rows]) ** 2 > WORST_SILENT * total[link]
    for stretches, _ in shading.stretches:
        row_met = stretches.path[stretches.obstacles.stretch]
        is_met = is_strong[row_met] & (shading.by_ray[shading.rows][row_met] != 1)
        note_solid_bodies(context, stretches.obstacles.body[is_met], links, link[row_met[is_met]])
    weights = shading.powers / np.where(total > 0, total, np.inf)[link]
    width = context.options.bandwidth
    copies = fit_copies(context, links, width, factors, shading.integrate, link, weights)
    by_ray = Copies.make_constant(shading.by_ray.reshape(-1, 1, 1, 1), width)

    shaded = []
    for terms, own in split_by_group(groups, path):
        is_exact = row[own] >= 0
        is_clear = ~is_exact & (shading.by_ray[own] == 1)
        is_dimmed = ~is_exact & ~is_clear & ~is_dark(shading.by_ray[own])
        shaded.append(terms.keep(is_clear))
        if is_exact.any():
            shaded.append(multiply_gains(terms.keep(is_exact), links, copies, row[own[is_exact]]))
        if is_dimmed.any():
            shaded.append(multiply_gains(terms.keep(is_dimmed), links, by_ray, own[is_dimmed]))
    return [terms for terms in shaded if len(terms)]


def shade_paths(
    context: Context, centres: Links, paths: SolvedPaths, other: PerLink
) -> SolvedPaths:
    shading = Shading(context, centres, Polylines.from_paths(paths), paths.power, other)
    factors = shading.by_ray.astype(np.complex64)[:, None, None]
    factors[shading.rows] = shading.integrate()[:, 0]
    shaded = replace(paths, transfer=paths.transfer * factors, gain=paths.gain * factors)
    return shaded[~is_dark(factors.ravel())]
