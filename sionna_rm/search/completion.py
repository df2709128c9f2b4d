"""Completing a launch's routes for diffraction="full", link by link.

    mirrors → the edges near them → those edges' corners, and a second edge near either half

`EdgeSearch` proposes the routes of each stage. They are then tried at a few element pairs, and
kept for all pairs or for none.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, zip_longest

import numpy as np
from jaxtyping import Int

from .._progress import track
from ..channel.pruning import select_weakest
from ..geometry.graphs import expand_ranges
from ..geometry.routes import Routes
from ..kernels.backend import make_slices
from ..optics.steps import NO_STEP, Step
from ..scene.context import Context
from .culling import Candidates
from .edge_search import EdgeSearch
from .nearby import Values
from .prober import Prober

# Most edges that the launch finds are far from every path. The weakest are left out, up to this
# share of a link's power in all. That is the NMSE which it costs, unless they add in phase.
_DROPPED_SHARE = 1e-4
# Smooth surfaces that are not convex are a caution above this share of the power, or a tenth of the
# amplitude. It never changes a result.
_CURVED_SHARE = 1e-2
# Heuristic: links share a search's kernel launches, but each adds its proposals to the memory.
_LINKS_AT_A_TIME = 64


def complete_routes(
    context: Context, batches: Iterable[Candidates], radii: tuple[float, float]
) -> Iterator[Candidates]:
    """`batches`, with the edges that diffraction="full" adds, and without the hidden ones.

    `radii` are those of `cull`. Any other setting leaves the batches as they are.
    """
    for batch in batches:
        if context.geometry.most_edges < 2:
            yield batch
            continue
        routes = batch.routes
        simple = routes[~routes.is_diffracted | (routes.steps[:, 1] == NO_STEP)]
        per_link = np.bincount(simple.owner).max()
        most = min(_LINKS_AT_A_TIME, context.options.lanes // per_link)
        for links in track("searching edges", make_slices(len(batch.members), most)):
            yield _Completion(context, batch.select_members(links), radii).run(simple)


class _Completion:
    """The stages for one batch."""

    def __init__(self, context: Context, batch: Candidates, radii: tuple[float, float]) -> None:
        self.context = context
        self.batch = batch
        self.edges = context.full_edges
        self.prober = Prober(context, batch, radii)
        self.search = EdgeSearch(self.prober)

    def run(self, simple: Routes) -> Candidates:
        """The batch's routes, given all `simple` ones: those of mirrors alone or of one edge."""
        culled = self.prober.list_candidates()
        launched, mean = self.prober.measure(culled)
        self._raise_link_power(launched, mean)
        of_mirrors = launched[launched.edge_count == 0]
        of_edges = launched[(launched.edge_count == 1) & (launched.power > 0)]

        added = self._add_edges(self._list_for_links(simple), of_edges)
        facets = [self.prober.measure(each)[0] for each in self.search.find_facets()]
        facets = [each[self.search.is_strong(each)] for each in facets]
        chosen = Routes.concatenate([of_mirrors, self._drop_weakest(of_edges), added, *facets])
        chosen = chosen.keep_distinct()
        # Lanes that do the same are neighbours.
        chosen = chosen[np.lexsort((*chosen.steps.T[::-1], chosen.edge_count))]
        return self.prober.to_candidates(chosen)

    def _add_edges(self, simple: Routes, of_edges: Routes) -> Routes:
        """The routes that the search finds and that matter.

        A fine mesh has millions, so they are tried in batches, and only the visible are held.
        """
        search = self.search
        size = search.batch_size
        nearby = search.find_edges(simple[simple.edge_count == 0])
        batches = Routes.gather(chain(of_edges.split(size), nearby), size)
        batches = map(Routes.keep_distinct, batches)
        # An edge that the transmitter sees may carry a link's only power over its corners.
        in_sight = simple[simple.edge_count == 1].split(size)

        visible = [simple[:0]]
        means = [np.zeros(0)]
        relatives = [simple[:0]]
        for singles, lit in zip_longest(batches, in_sight, fillvalue=simple[:0]):
            parents = Routes.concatenate([singles, search.estimate_from_direct(lit)])
            corners = search.find_corners(parents)
            is_rib = search.is_rib(singles)
            sharp = singles[~is_rib]
            parts = [search.cull(sharp), singles[is_rib], corners, search.find_second_edges(sharp)]
            tried, mean = self.prober.measure(Routes.concatenate(parts).keep_distinct())
            visible.append(tried[tried.power > 0])
            means.append(mean[tried.power > 0])
            # The parts of one wave take over from each other, maybe between the probes.
            waves = Routes.concatenate([singles, corners[search.is_rib(corners)]])
            relatives.append(self._find_relatives(waves, tried[search.is_strong(tried)]))
            self.context.release_spare_memory()

        found = Routes.concatenate(visible)
        distinct = found.find_distinct()
        found = found[distinct]
        self._raise_link_power(found, np.concatenate(means)[distinct])
        strong = found[search.is_strong(found)]
        self._warn(strong)
        return Routes.concatenate(
            [strong, self._find_relatives(Routes.concatenate(relatives), strong)]
        )

    def _raise_link_power(self, distinct: Routes, powers: Values) -> None:
        """Raise each link's known power to the sum of the `powers` of some of its routes."""
        known = self.search.link_power
        self.search.link_power = np.maximum(known, np.bincount(distinct.owner, powers, len(known)))

    def _drop_weakest(self, proposals: Routes) -> Routes:
        """Without the weakest, which together have at most _DROPPED_SHARE of their link's power."""
        allowed = _DROPPED_SHARE * self.search.link_power
        power = proposals.power
        return proposals[~select_weakest(proposals.owner, power, allowed, power)]

    def _list_for_links(self, routes: Routes) -> Routes:
        """For each link, those `routes` that are its transmitter's."""
        transmitter = self.batch.members % len(self.batch.links.tx)
        routes = routes[np.argsort(routes.owner, kind="stable")]
        member, route = expand_ranges(
            *np.searchsorted(routes.owner, [transmitter, transmitter + 1])
        )
        return Routes(member, routes.steps[route], np.zeros(len(route)))

    def _find_relatives(self, singles: Routes, strong: Routes) -> Routes:
        """Those `singles` whose own corner, or a rib of whose body, is `strong` on that route."""
        both = Routes.concatenate([singles, strong[strong.edge_count == 1]])
        family = self.search.number_families(both)
        return singles[np.isin(family[: len(singles)], family[len(singles) :])]

    def _warn(self, strong: Routes) -> None:
        """Note a caution for what the theory does not cover."""
        context = self.context
        if names := context.snapshot.materials.unusual:
            context.note_caution(
                "edge material",
                f"diffraction='full' cannot follow the own formulas of the material {names[0]!r}. "
                "Its edges are those of a slab with its parameters, or absorb if it has none.",
                count=0,
            )
        rows = Step.unpack(strong.edge_code).number
        curved = strong[self.edges.table.ribs.is_saddle[rows]]
        self._note_caution(
            "curved surface",
            curved.owner[self.search.is_strong(curved, _CURVED_SHARE)],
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
