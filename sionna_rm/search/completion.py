"""Completing a launch's routes for diffraction="full".

There are two searches, and `tolerance` sets the reach of both:

    `EdgeSearch`   mirrors → the edges near them → their corners, and a second edge near either half
    `Join`         the waves on the edges, from the transmitter ⋈ the edges that a receiver sees

The first misses nothing near a link's paths, and needs no set-up. A link for which it has too many
routes to try goes to the second, which samples. That depends on the link alone, and not on the
others in its batch. Each route is then tried at a few element pairs, and kept for all or for none.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, zip_longest

import numpy as np
from jaxtyping import Int

from .._progress import track
from ..channel.pruning import select_weakest
from ..channel.terminals import Links
from ..geometry.full_edges import NO_BODY
from ..geometry.graphs import expand_ranges
from ..geometry.routes import Routes
from ..kernels.backend import make_slices
from ..optics.batch import hash_rows
from ..optics.steps import NO_STEP, Step
from ..scene.context import Context
from .culling import Candidates, cull
from .edge_search import EdgeSearch
from .joining import Join
from .nearby import Values
from .prober import Mask, Prober
from .reach import Reach

# Smooth surfaces that are not convex are a caution above this share of the power, or a tenth of the
# amplitude. It never changes a result.
_CURVED_SHARE = 1e-2
# A route that the centres lack reaches about this share of the pairs, on average. Heuristic: a
# larger one tries weaker routes at the arrays' rims.
_SEEN_BESIDE_CENTRES = 0.01
_FACET_BEND = (
    0.5  # rad. Heuristic: about the most by which a body's next facet turns a ray further.
)


def find_candidates(
    context: Context,
    routes: Routes,
    links: Links,
    radii: tuple[float, float],
    receivers: Int[np.ndarray, " receivers"] | None = None,
) -> Iterator[Candidates]:
    """`cull`, and under diffraction="full" the edges that it adds, without the hidden ones."""
    if context.geometry.most_edges < 2:
        yield from cull(context, routes, links, radii, receivers)
        return
    # Few routes are left of each batch, and small kernels waste time. So several go on together.
    members = np.zeros(0, int)
    chosen: list[Routes] = []
    for own, found in _complete(context, routes, links, radii, receivers):
        chosen.append(replace(found, owner=found.owner + len(members)))
        members = np.append(members, own)
        if sum(map(len, chosen)) >= context.options.lanes // 2:
            yield Candidates.from_routes(links, members, Routes.concatenate(chosen))
            members, chosen = members[:0], []
    if chosen:
        yield Candidates.from_routes(links, members, Routes.concatenate(chosen))


def _complete(
    context: Context,
    routes: Routes,
    links: Links,
    radii: tuple[float, float],
    receivers: Int[np.ndarray, " receivers"] | None,
) -> Iterator[tuple[Int[np.ndarray, " members"], Routes]]:
    """Some links at a time, with all their routes."""
    reach = Reach.from_tolerance(context.options.tolerance)
    simple = routes[~routes.is_diffracted | (routes.steps[:, 1] == NO_STEP)]
    # The first search tries each of these, so at a coarse tolerance it never begins. The second
    # one finds the launch's edges by itself.
    counts = np.bincount(simple.owner)
    launched = routes[(counts <= reach.proposals)[routes.owner] | ~routes.is_diffracted]
    most = context.options.lanes // max(min(counts.max(), reach.proposals), reach.joined)
    for batch in cull(context, launched, links, radii, receivers):
        for members in track("searching edges", make_slices(len(batch.members), most)):
            prober = Prober(context, batch.select_members(members), radii)
            search = EdgeSearch(prober, reach, counts[prober.batch.members % len(links.tx)])
            yield prober.batch.members, _Completion(search, routes, simple).run()


class _Completion:
    """The stages for the links of a `search`.

    Args:
        search: The first one, which has not begun.
        routes: The launch's.
        simple: Those of them that have mirrors alone, or one edge and nothing else.
    """

    def __init__(self, search: EdgeSearch, routes: Routes, simple: Routes) -> None:
        self.search = search
        self.routes = routes
        self.simple = simple
        self.context = search.context
        self.prober = search.prober
        self.batch = search.prober.batch
        self.edges = search.edges
        self.is_thorough = ~search.is_cut_short

    def run(self) -> Routes:
        """All routes of each link."""
        search = self.search
        culled = self.batch.to_routes()
        of_mirrors = culled[~culled.is_diffracted]
        launched, mean = self._measure(culled)
        self._raise_link_power(launched, mean)
        of_edges = launched[launched.is_diffracted]

        listed = self._list_for_links(self.simple, self.is_thorough)
        nearby = self._add_sharp_edges(listed, of_edges)
        if search.is_cut_short.any():
            of_edges = Routes.concatenate([of_edges, self._join(culled[culled.is_diffracted])])

        parts = [of_mirrors, self._drop_weakest(of_edges), nearby]
        if self.edges.rib_counts.any():
            parts += self._add_round_bodies(listed[~listed.is_diffracted], of_mirrors)
        self._warn_of_materials()
        return Routes.concatenate(parts).keep_distinct()

    def _measure(self, proposals: Routes, has_estimates: bool = False) -> tuple[Routes, Values]:
        """Those that some probe sees, with their greatest power; and their mean power.

        At a coarse tolerance they are tried between the centres. Those that are hidden there are
        tried at the arrays' rims if they could matter, by their estimates or else their free power.
        """
        prober = self.prober
        is_thorough = self.is_thorough[proposals.owner]
        probed = prober.measure(proposals[is_thorough], "all")
        central, power = prober.measure(proposals[~is_thorough], "centres")
        hidden = proposals[~is_thorough][(central.power == 0) & any(prober.radii)]
        if not has_estimates:
            hidden = prober.estimate_free_power(hidden)
        known = self.search.link_power
        known = np.maximum(known, np.bincount(central.owner, power, len(known)))
        least = self.search.reach.floor / _SEEN_BESIDE_CENTRES * known
        outer = prober.measure(hidden[hidden.power > least[hidden.owner]], "rims")
        tried = Routes.concatenate([probed[0], central, outer[0]])
        mean = np.concatenate([probed[1], power, outer[1]])
        return tried[tried.power > 0], mean[tried.power > 0]

    def _add_sharp_edges(self, simple: Routes, of_edges: Routes) -> Routes:
        """What the first search finds for those links that it can serve to the end."""
        search = self.search
        size = search.batch_size
        nearby = search.find_edges(simple[~simple.is_diffracted])
        singles = Routes.gather(chain(of_edges.split(size), nearby), size)
        # An edge that the transmitter sees may carry a link's only power over its corners.
        in_sight = simple[simple.is_diffracted].split(size)

        def propose() -> Iterator[tuple[Routes, Routes]]:
            for batch in zip_longest(singles, in_sight, fillvalue=simple[:0]):
                own, lit = (each[~search.is_cut_short[each.owner]] for each in batch)
                own = own.keep_distinct()
                corners = search.find_corners(
                    Routes.concatenate([own, search.estimate_from_direct(lit)])
                )
                tried = Routes.concatenate(
                    [search.cull(own), corners, search.find_second_edges(own)]
                )
                yield tried[~search.is_cut_short[tried.owner]], own

        before = search.link_power
        found = self._keep_strong(propose())
        # How far it got with the others depends on their batch, so nothing of that counts.
        search.link_power = np.where(search.is_cut_short, before, search.link_power)
        return found[~search.is_cut_short[found.owner]]

    def _join(self, singles: Routes) -> Routes:
        """What the second search finds for the links that are cut short, beside their `singles`."""
        search = self.search
        least = search.reach.floor * search.link_power
        joined = Join(self.prober, search.reach, self.routes).run(
            singles, least, search.is_cut_short
        )
        first, _ = Routes.concatenate([singles, joined]).number_distinct()
        new = joined[np.sort(first[first >= len(singles)]) - len(singles)]
        # Neighbouring lanes then walk the same way.
        found, mean = self._measure(new[np.argsort(hash_rows(new.steps))], has_estimates=True)
        search.link_power = search.link_power + np.bincount(found.owner, mean, len(least))
        return found

    def _add_round_bodies(self, listed: Routes, culled: Routes) -> list[Routes]:
        """The routes over ribs, and those off the same bodies' facets.

        They are looked for near all routes of mirrors that are `listed`. Links without any have
        their `culled` ones, and those that pass near a body's facets.
        """
        search = self.search
        culled = culled[~self.is_thorough[culled.owner]]
        parents = Routes.concatenate([listed, culled, *self._list_near_facets()]).keep_distinct()

        def propose() -> Iterator[tuple[Routes, Routes]]:
            for ribs in Routes.gather(search.find_ribs(parents), search.batch_size):
                waves = Routes.concatenate([ribs, search.find_corners(ribs)])
                yield waves, waves

        ribs = self._keep_strong(propose())
        self._warn_of_bodies(ribs)
        facets = (self._measure(each)[0] for each in search.find_facets())
        return [ribs, *(each[search.is_strong(each)] for each in facets)]

    def _list_near_facets(self) -> Iterator[Routes]:
        """For the links that are not searched thoroughly, their routes off round bodies."""
        steps = Step.unpack(self.simple.steps)
        is_round = steps.is_reflection & (self.edges.bodies.body[steps.triangle] != NO_BODY)
        if self.is_thorough.all() or not is_round.any():
            return
        links = self.batch.links
        wanted = np.flatnonzero(~self.is_thorough)
        member = np.full(len(links), -1)
        member[self.batch.members[wanted]] = wanted
        receivers = np.unique(self.batch.members[wanted] // len(links.tx))
        routes = self.simple[is_round.any(axis=1)]
        for batch in cull(
            self.context, routes, links, self.prober.radii, receivers, bend=_FACET_BEND
        ):
            found = batch.to_routes()
            found = replace(found, owner=member[batch.members[found.owner]])
            yield found[found.owner >= 0]

    def _keep_strong(self, batches: Iterable[tuple[Routes, Routes]]) -> Routes:
        """Of routes to try, those that matter; and of the waves beside them, their relatives.

        A fine mesh has millions, so they come in batches, and only the visible are held.
        """
        search = self.search
        none = replace(self.simple[:0], power=np.zeros(0))
        visible, means, relatives = [none], [np.zeros(0)], [none]
        for proposals, waves in batches:
            tried, mean = self._measure(proposals.keep_distinct())
            visible.append(tried)
            means.append(mean)
            # The parts of one wave take over from each other, maybe between the probes.
            relatives.append(self._find_relatives(waves, tried[search.is_strong(tried)]))
            self.context.release_spare_memory()

        found = Routes.concatenate(visible)
        distinct = found.find_distinct()
        found = found[distinct]
        self._raise_link_power(found, np.concatenate(means)[distinct])
        strong = found[search.is_strong(found)]
        return Routes.concatenate(
            [strong, self._find_relatives(Routes.concatenate(relatives), strong)]
        )

    def _raise_link_power(self, distinct: Routes, powers: Values) -> None:
        """Raise each link's known power to the sum of the `powers` of some of its routes."""
        known = self.search.link_power
        self.search.link_power = np.maximum(known, np.bincount(distinct.owner, powers, len(known)))

    def _drop_weakest(self, proposals: Routes) -> Routes:
        """Without the weakest, which in all have at most `Reach.dropped` of their link's power."""
        allowed = self.search.reach.dropped * self.search.link_power
        power = proposals.power
        return proposals[~select_weakest(proposals.owner, power, allowed, power)]

    def _list_for_links(self, routes: Routes, wanted: Mask) -> Routes:
        """For each `wanted` link, those `routes` that are its transmitter's."""
        members = np.flatnonzero(wanted)
        transmitter = self.batch.members[members] % len(self.batch.links.tx)
        routes = routes[np.argsort(routes.owner, kind="stable")]
        row, route = expand_ranges(*np.searchsorted(routes.owner, [transmitter, transmitter + 1]))
        return Routes(members[row], routes.steps[route], np.zeros(len(route)))

    def _find_relatives(self, singles: Routes, strong: Routes) -> Routes:
        """Those `singles` whose own corner, or a rib of whose body, is `strong` on that route."""
        both = Routes.concatenate([singles, strong[strong.edge_count == 1]])
        family = self.search.number_families(both)
        return singles[np.isin(family[: len(singles)], family[len(singles) :])]

    def _warn_of_materials(self) -> None:
        context = self.context
        if names := context.snapshot.materials.unusual:
            context.note_caution(
                "edge material",
                f"diffraction='full' cannot follow the own formulas of the material {names[0]!r}. "
                "Its edges are those of a slab with its parameters, or absorb if it has none.",
                count=0,
            )

    def _warn_of_bodies(self, strong: Routes) -> None:
        rows = Step.unpack(strong.edge_code).number
        curved = strong[self.edges.table.ribs.is_saddle[rows]]
        self._note_caution(
            "curved surface",
            curved.owner[self.search.is_strong(curved, _CURVED_SHARE)],
            "passes a smooth surface that is not convex. The waves of its hollows are missing.",
        )
        self._note_caution(
            "edges dropped",
            np.flatnonzero(self.search.lacks_ribs),
            "has millions of routes over ribs near its paths. Those near the weaker paths were "
            "left out. A coarser mesh or a lower max_depth avoids that.",
        )

    def _note_caution(self, kind: str, members: Int[np.ndarray, " n"], fault: str) -> None:
        if len(links := self.batch.members[np.unique(members)]):
            text = f"The link from {self.batch.links.label(links[0])} {fault}"
            self.context.note_caution(kind, text, links=self.batch.links.split(links))
