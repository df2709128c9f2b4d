"""Completing a launch's routes for diffraction="full", link by link.

    mirrors → the edges near them → those edges' corners, and a second edge near either half

`EdgeSearch` proposes the routes of each stage. They are then tried at a few element pairs, and
kept for all pairs or for none.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Int

from ..._progress import track
from ...channel.backend import make_slices
from ...channel.pruning import select_weakest
from ...optics.steps import NO_STEP, Step
from ..context import Context
from ..solving.materials import list_unusual_edges
from .cull import Candidates
from .edge_search import EdgeSearch
from .proposals import Prober, Proposals

# Most edges that the launch finds are far from every path. The weakest of them are left out, up to
# this share of a link's power in all.
_NEGLIGIBLE = 1e-4
# Smooth surfaces that are not convex are a caution above this share of the power.
_CURVED_SHARE = 1e-2
_LINKS_AT_A_TIME = 64


def complete_routes(
    context: Context, batches: Iterable[Candidates], radii: tuple[float, float]
) -> Iterator[Candidates]:
    """`batches`, with the edges that diffraction="full" adds, and without the hidden ones.

    `radii` are those of `cull`. Any other setting leaves the batches as they are.
    """
    for batch in batches:
        if not context.options.is_full or not context.geometry.is_full:
            yield batch
            continue
        for links in track("searching edges", make_slices(len(batch.members), _LINKS_AT_A_TIME)):
            yield _Completion(context, batch.select_members(links), radii).run()


class _Completion:
    """The stages for one batch."""

    def __init__(self, context: Context, batch: Candidates, radii: tuple[float, float]) -> None:
        self.context = context
        self.batch = batch
        self.edges = context.full_edges
        self.prober = Prober(context, batch, radii)
        self.search = EdgeSearch(self.prober)

    def run(self) -> Candidates:
        launched = self._try(self._drop_outdated(Proposals.from_candidates(self.batch)))
        of_mirrors = launched[launched.edge_count == 0]
        of_edges = launched[(launched.edge_count == 1) & (launched.power > 0)]
        everything = self._drop_outdated(self._list_launched_routes())

        nearby, ribs = self.search.find_edges(everything[everything.edge_count == 0])
        parents = Proposals.concatenate([nearby, of_edges]).keep_distinct()
        singles = Proposals.concatenate([parents, ribs])
        # An edge that the transmitter sees may carry a link's only power over its corners.
        in_sight = everything[Step.unpack(everything.steps[:, 0]).is_edge]
        in_sight = self.search.estimate_from_direct(in_sight[in_sight.steps[:, 1] == NO_STEP])
        corners = self.search.find_corners(Proposals.concatenate([singles, in_sight]))

        doubles = self.search.find_second_edges(parents)
        proposed = Proposals.concatenate([self.search.cull(parents), ribs, corners, doubles])
        tried = self._try(proposed.keep_distinct())
        strong = tried[self.search.is_strong(tried)]
        self._warn(strong)
        # The parts of one wave take over from each other, maybe between the probes.
        relatives = self._find_relatives(
            Proposals.concatenate([singles, corners[self.search.is_rib(corners)]]), strong
        )
        kept = [of_mirrors, self._drop_weakest(of_edges), strong, relatives]
        chosen = Proposals.concatenate(kept).keep_distinct()
        # Lanes that do the same are neighbours.
        chosen = chosen[np.lexsort((*chosen.steps.T[::-1], chosen.edge_count))]
        return self.prober.to_candidates(chosen)

    def _try(self, proposals: Proposals) -> Proposals:
        """Measure the proposals' powers, and raise each link's known power to their sum."""
        measured, power = self.prober.measure(proposals)
        self.search.link_power = np.maximum(self.search.link_power, power)
        return measured

    def _drop_outdated(self, launched: Proposals) -> Proposals:
        """Without the routes over edges that a change of the carrier has made part of a body."""
        is_sharp = self.edges.has_sharp_edges(Step.unpack(launched.steps))
        return launched[np.logical_and.reduce(is_sharp, axis=1)]

    def _drop_weakest(self, proposals: Proposals) -> Proposals:
        """Without the weakest, which together have at most _NEGLIGIBLE of their link's power."""
        allowed = _NEGLIGIBLE * self.search.link_power
        power = proposals.power
        return proposals[~select_weakest(proposals.member, power, allowed, power)]

    def _list_launched_routes(self) -> Proposals:
        """For each link, its transmitter's routes of mirrors alone or of one edge alone."""
        routes = self.batch.routes
        routes = routes[~routes.is_diffracted | (routes.steps[:, 1] == NO_STEP)]
        transmitter = self.batch.members % len(self.batch.links.tx)
        member, route = np.nonzero(transmitter[:, None] == routes.transmitter)
        return Proposals(member, routes.steps[route], np.zeros(len(route)))

    def _find_relatives(self, singles: Proposals, strong: Proposals) -> Proposals:
        """Those `singles` whose own corner, or a rib of whose body, is `strong` on that route."""
        both = Proposals.concatenate([singles, strong[strong.edge_count == 1]])
        family = self.search.number_families(both)
        return singles[np.isin(family[: len(singles)], family[len(singles) :])]

    def _warn(self, strong: Proposals) -> None:
        """Note a caution for what the theory does not cover."""
        context = self.context
        if names := list_unusual_edges(context.snapshot):
            context.note_caution(
                "edge material",
                f"diffraction='full' cannot follow the own formulas of the material {names[0]!r}. "
                "Its edges are those of a slab with its parameters, or absorb if it has none.",
                count=0,
            )
        rows = self.edges.row[Step.unpack(strong.edge_code).number]
        curved = strong[self.edges.ribs.is_saddle[rows]]
        self._note_caution(
            "curved surface",
            curved.member[self.search.is_strong(curved, _CURVED_SHARE)],
            "passes a smooth surface that is not convex. The waves of its hollows are missing.",
        )
        self._note_caution(
            "edges dropped",
            np.flatnonzero(self.search.is_cut_short),
            "has millions of routes over edges near its paths. Those near the weaker paths were "
            "left out. A coarser mesh or a lower max_depth avoids that.",
        )

    def _note_caution(self, kind: str, members: Int[np.ndarray, " n"], fault: str) -> None:
        if len(links := self.batch.members[np.unique(members)]):
            text = f"The link from {self.batch.links.label(links[0])} {fault}"
            self.context.note_caution(kind, text, links=self.batch.links.split(links))
