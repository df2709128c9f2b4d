"""Proposing from the geometry all routes over edges near a link's paths that could matter.

It misses nothing near those paths, but among buildings it has millions of routes to try for a link
in shadow. Such a link is left to `joining.py`.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Int

from .._progress import track
from ..channel.routed import PathBatch
from ..em.edges.curvature import MOST_CREEP, measure_facet_tilts, measure_turn
from ..em.edges.wedge import SMOOTH
from ..geometry.bundles import SLACK, Bundle
from ..geometry.full_edges import NO_BODY
from ..geometry.graphs import expand_ranges
from ..geometry.images import Unfolded
from ..geometry.routes import Routes
from ..kernels.backend import (
    download,
    make_slices,
    split_by_cost,
    take,
    upload_indices,
    upload_rows,
)
from ..optics.batch import group_rows
from ..optics.steps import NO_STEP, OVER_END, OVER_START, Interaction, Step, close_gaps
from ..visibility.clearance import EDGE_CLEARANCE, locate_beside
from .nearby import Values, bound_detour, estimate_share, find_nearby_edges
from .prober import Mask, Prober, upload_steps
from .reach import Reach

# No edge is looked for that lengthens a path by more wavelengths, however weak the link is. It
# diffracts under λ/(8π²Δ) = 3e-4 of that path's unblocked power.
LONGEST_DETOUR = 40
# No other search finds ribs, so this one goes on to so many for each link.
_MOST_NEARBY_RIBS = 2**21
# Heuristic: fewer paths cost more launches, and more go on longer for a link that is cut short.
_PARENTS_AT_A_TIME = 2**13
# Each facet of a body has all its ribs nearby, so the search grows with the square of their number.
_MOST_RIBS = 256
# A route brings two corners, and a segment for each of its steps, on the host and on the device.
_LANES_PER_PROPOSAL = 8
# On an array's radius. Heuristic: a larger one only tries more ribs, and a smaller one may lose the
# rib that carries an outer element's wave.
_REACH_MARGIN = 1.1
# Heuristic: with fewer clearances, a route's halves meet the edge's own faces, and with more they
# pass obstacles beside it on the wrong side.
_HALF_CLEARANCES = 3

Search = Literal["rib", "first edge", "edge after", "edge before"]


class EdgeSearch:
    """The searches for the `prober`'s links, which have `spent` so many of their proposals.

    Attributes:
        link_power: The least power that each link is known to have.
        batch_size: How many routes to give a search at once.
    """

    def __init__(self, prober: Prober, reach: Reach, spent: Int[np.ndarray, " links"]) -> None:
        self.prober = prober
        self.reach = reach
        self.context = prober.context
        self.edges = self.context.full_edges
        self.wavelength = self.context.snapshot.wavelength
        links = len(prober.batch.members)
        self.link_power = np.zeros(links)
        self.batch_size = max(1, self.context.options.lanes // _LANES_PER_PROPOSAL)
        self._over_bodies = Routes.make_direct(0, self.context.options.depth)
        # How many more routes each link may try. They are negative once it has had too many.
        self._edges_left = reach.proposals - spent
        self._ribs_left = np.full(links, _MOST_NEARBY_RIBS)

    @property
    def is_cut_short(self) -> Mask:
        """Whether each link has too many sharp edges near its paths to try them all."""
        return self._edges_left < 0

    @property
    def lacks_ribs(self) -> Mask:
        """The same for ribs."""
        return self._ribs_left < 0

    def is_strong(self, proposals: Routes, share: float | None = None) -> Mask:
        """Whether each has more than `share` of its link's power; by default, than the floor."""
        return proposals.power > (share or self.reach.floor) * self.link_power[proposals.owner]

    def is_rib(self, proposals: Routes) -> Mask:
        return self.edges.is_rib(Step.unpack(proposals.edge_code))

    def _bound_detours(self, proposals: Routes) -> Values:
        """The longest detour [m] with which an edge near each path could matter."""
        least = self.reach.floor * self.link_power[proposals.owner]
        share = least / np.maximum(proposals.power, 1e-300)
        return np.minimum(bound_detour(share, self.wavelength), LONGEST_DETOUR * self.wavelength)

    def cull(self, proposals: Routes, detours: Values | float = 0.0) -> Routes:
        """Those that may meet their mirrors, or pass them with at most the `detours` [m]."""
        if not len(proposals):
            return proposals
        batch = self.prober.join_centres(proposals)
        detour = upload_rows(mi.Float64, np.broadcast_to(detours, len(proposals)))
        surfaces = self.context.geometry.look_up(batch.steps)
        length = Unfolded(replace(surfaces, second_wedge=None), batch.source, batch.target).length
        # It is the radius of the ellipsoid's waist.
        margin = dr.sqrt(detour * (2 * length + detour)) / 2
        radii = tuple(margin + dr.opaque(mi.Float64, x) for x in self.prober.radii[::-1])
        bundle = Bundle(self.context.geometry, batch.steps, batch.source, batch.target, radii)
        return proposals[download(bundle.may_meet_mirrors(), len(proposals))]

    def estimate_from_direct(self, proposals: Routes) -> Routes:
        """With the knife edge's share of the power that the direct path would have."""
        if not len(proposals):
            return proposals
        paths = self.prober.join_centres(proposals)
        lengths = [paths.unfold(self.context.geometry).length, dr.norm(paths.target - paths.source)]
        length, direct = download(lengths, len(proposals)).T
        detour = np.maximum(length - direct, 0)
        free = (self.wavelength / (4 * np.pi * length)) ** 2
        return replace(proposals, power=free * estimate_share(detour, self.wavelength))

    def find_edges(self, of_mirrors: Routes) -> Iterator[Routes]:
        """The routes with one sharp edge near those of mirrors alone."""
        for near in self._keep_near_mirrors(of_mirrors):
            for found in self._add_to_whole("first edge", near):
                yield from found.split(self.batch_size)

    def find_ribs(self, of_mirrors: Routes) -> Iterator[Routes]:
        """The routes with a rib of a round body that those of mirrors alone pass or meet."""
        over_bodies = [of_mirrors[:0]]
        for near in self._keep_near_mirrors(of_mirrors):
            over_bodies.append(self._replace_round_facets(near))
            over_bodies += map(self.keep_one_per_family, self._add_to_whole("rib", near))
        self._over_bodies = self.keep_one_per_family(Routes.concatenate(over_bodies))
        yield from self._list_ribs(self._over_bodies)

    def _keep_near_mirrors(self, of_mirrors: Routes) -> Iterator[Routes]:
        for batch in of_mirrors.split(self.context.options.lanes):
            yield self.cull(batch, LONGEST_DETOUR * self.wavelength)

    def _add_to_whole(self, search: Search, parents: Routes) -> Iterator[Routes]:
        """`_add_nearby`, for those routes of mirrors near which an edge could matter."""
        parents = self.prober.estimate_free_power(parents[~self._meets_smooth_facet(parents)])
        parents = parents[(self._bound_detours(parents) >= 0) & (parents.power > 0)]
        parents = self.cull(parents, self._bound_detours(parents))
        if len(parents):
            paths = self.prober.join_centres(parents)
            for _, found in self._add_nearby(search, parents, paths, np.arange(len(parents))):
                yield found

    def find_facets(self) -> Iterator[Routes]:
        """For each route over a body that `find_edges` found, those off its facets in its place.

        Hollows reflect facet by facet, and rays that graze a hill meet only some of them.
        """
        options = self.context.options
        families = self._over_bodies
        has_room = (families.steps != NO_STEP).sum(axis=1) <= options.max_depth
        families = families[has_room & options.specular_reflection]
        bodies = self.edges.find_body(Step.unpack(families.edge_code))
        leaders = self.context.snapshot.meshes.mirrors.leaders
        owners = self.edges.bodies.body[leaders]
        order = np.argsort(owners, kind="stable")
        first, stop = np.searchsorted(owners[order], [bodies, bodies + 1])
        for batch in split_by_cost(stop - first, self.batch_size):
            family, place = expand_ranges(first[batch], stop[batch])
            facets = _replace_edge(
                families[batch][family], Interaction.REFLECTION, leaders[order[place]]
            )
            yield from map(self.cull, facets.split(self.batch_size))

    def number_families(self, singles: Routes) -> Int[np.ndarray, " paths"]:
        """Equal for the parts of one wave: an edge and its corners, or all ribs of a body."""
        steps = Step.unpack(singles.steps.astype(np.int64))
        names = steps.code - steps.corner
        names = np.where(self.edges.is_rib(steps), -1 - self.edges.find_body(steps), names)
        return group_rows(np.column_stack([singles.owner, names]))[1]

    def keep_one_per_family(self, singles: Routes) -> Routes:
        """The strongest of each."""
        singles = singles[np.argsort(-singles.power, kind="stable")]
        return singles[np.unique(self.number_families(singles), return_index=True)[1]]

    def _add_nearby(
        self, search: Search, parents: Routes, paths: PathBatch, lanes: Int[np.ndarray, " rows"]
    ) -> Iterator[tuple[Int[np.ndarray, " rows"], Routes]]:
        """The `parents`, whose paths are those `lanes`, with each edge near them; and their rows.

        The search stops for a link that has had too many.
        """
        left = self._ribs_left if search == "rib" else self._edges_left
        share = parents.power / np.maximum(self.link_power[parents.owner], 1e-30)
        strongest_first = np.argsort(-share, kind="stable")
        rx, tx = self.prober.radii
        # An edge is one end of half a route, and does not move.
        radii = tx * (search != "edge after"), rx * (search != "edge before")
        for batch in make_slices(len(parents), min(_PARENTS_AT_A_TIME, self.batch_size)):
            order = strongest_first[batch]
            if not len(order := order[left[parents.owner[order]] >= 0]):
                continue
            own = take(paths, upload_indices(lanes[order]))
            detours = self._bound_detours(parents[order])
            nearby = find_nearby_edges(self.context, own, radii, detours, search == "rib")
            for path, steps, detour in nearby:
                rows = order[path]
                power = parents.power[rows] * estimate_share(detour, self.wavelength)
                found = Routes(parents.owner[rows], steps, power)
                is_wanted = self.is_rib(found) == (search == "rib")
                left -= np.bincount(found.owner[is_wanted], minlength=len(left))
                if (left[parents.owner[order]] < 0).all():
                    break
                is_wanted &= left[found.owner] >= 0
                yield rows[is_wanted], found[is_wanted]

    def _meets_smooth_facet(self, of_mirrors: Routes) -> Mask:
        """Whether each reflects off a facet that is smooth at any angle, or is one of very many."""
        steps = Step.unpack(of_mirrors.steps)
        is_smooth = self.edges.bodies.roughness[steps.triangle] <= SMOOTH * self.wavelength
        is_smooth |= self.edges.rib_counts[self.edges.bodies.body[steps.triangle]] > _MOST_RIBS
        is_round = steps.is_reflection & (self.edges.bodies.body[steps.triangle] != NO_BODY)
        return np.logical_or.reduce(is_round & is_smooth, axis=1)

    def _replace_round_facets(self, of_mirrors: Routes) -> Routes:
        """Those that reflect off one round body, with any rib of that body in the facet's place."""
        steps = Step.unpack(of_mirrors.steps)
        bodies = np.where(steps.is_reflection, self.edges.bodies.body[steps.triangle], NO_BODY)
        rows = np.flatnonzero((bodies != NO_BODY).sum(axis=1) == 1)
        rib = Step(Interaction.DIFFRACTION, self.edges.find_a_rib(bodies[rows].max(axis=1))).code
        codes = np.where(bodies[rows] == NO_BODY, of_mirrors.steps[rows], rib[:, None])
        member = of_mirrors.owner[rows]
        # For all that is known yet, it is as strong as the rest of the link.
        return Routes(member, codes.astype(np.uint32), self.link_power[member] + 1e-30)

    def _list_ribs(self, families: Routes) -> Iterator[Routes]:
        """For each route over a body, those over its ribs that may have a wave for some pair.

        The ribs of one route stay together.
        """
        bodies = self.edges.find_body(Step.unpack(families.edge_code))
        batches = list(split_by_cost(self.edges.rib_counts[bodies], self.batch_size))
        for batch in track("trying ribs", batches):
            family, rib = self.edges.list_ribs(bodies[batch])
            ribs = _replace_edge(families[batch][family], Interaction.DIFFRACTION, rib)
            parts = ribs.split(self.batch_size)
            yield Routes.concatenate([ribs[:0], *map(self._keep_carriers, parts)])

    def _keep_carriers(self, ribs: Routes) -> Routes:
        """Those within the arrays' reach of `carries_wave`, and those that may act as edges."""
        passage = self.prober.join_centres(ribs).unfold(self.context.geometry).first
        spread = mi.Float64(0)
        rib = passage.rib
        for end, radius in zip((passage.target, passage.source), self.prober.radii, strict=True):
            _, rho = passage.wedge.project(end)
            distance = dr.select(rib.is_straight, rho, dr.norm(end - rib.first_middle))
            # The angle that the array spans from the rib.
            reach = dr.opaque(mi.Float64, _REACH_MARGIN * radius + SLACK)
            spread += dr.safe_asin(reach / distance)
        first, second = measure_facet_tilts(passage)
        epsilon, _ = measure_turn(passage)
        may_carry = (first <= spread) & (second > -spread) & (epsilon + spread > -MOST_CREEP)
        steepest = dr.sin(dr.minimum((epsilon + spread) / 2, dr.pi / 2))
        may_be_sharp = rib.roughness * steepest > dr.opaque(mi.Float64, SMOOTH * self.wavelength)
        return ribs[download(may_carry | may_be_sharp, len(ribs))]

    def find_corners(self, singles: Routes) -> Routes:
        """The routes over the two ends of each one's edge. The law holds for them too."""
        singles = singles[self.is_strong(singles)]
        if not len(singles):
            return singles
        passage = self.prober.join_centres(singles).unfold(self.context.geometry)
        wedge = passage.surfaces.wedge
        assert wedge is not None
        ends = passage.before_edge, passage.after_edge
        keller = wedge.find_keller_point(*ends)
        radius = dr.opaque(mi.Float64, max(self.prober.radii))
        is_edge = Step.unpack(singles.steps).is_edge
        rows = Step.unpack(singles.edge_code).number
        corners = []
        for k, (corner, along) in enumerate([(OVER_START, 0.0), (OVER_END, wedge.length)]):
            # Keller's point moves by no more than the ends do.
            nearest = wedge.locate(along + dr.clip(keller - along, -radius, radius))
            detour = sum(dr.norm(nearest - end) for end in ends) - passage.length
            share = estimate_share(np.abs(download(detour, len(singles))), self.wavelength)
            steps = singles.steps + (is_edge * corner).astype(np.uint32)
            over_corner = Routes(singles.owner, steps, singles.power * share)
            corners.append(
                over_corner[self.edges.table.is_corner[rows, k] & self.is_strong(over_corner)]
            )
        return self.cull(Routes.concatenate(corners).keep_distinct())

    def find_second_edges(self, singles: Routes) -> Routes:
        """The routes with another edge near one half of a route, if its other half is clear."""
        # Nearly all of them are hidden.
        batches = Routes.gather(self._list_doubles(singles), 2 * self.batch_size)
        return Routes.concatenate([singles[:0], *map(self.prober.drop_hidden, batches)])

    def _list_doubles(self, singles: Routes) -> Iterator[Routes]:
        singles = singles[(self._bound_detours(singles) >= 0) & ~self.is_cut_short[singles.owner]]
        if not len(singles):
            return
        halves = self._cut_at_edge(singles)
        for is_after, (clear, other) in zip((True, False), (halves, halves[::-1]), strict=True):
            rows = self.prober.find_clear(singles, clear, "tx" if is_after else "rx")
            if not len(parents := singles[rows]):
                continue
            search: Search = "edge after" if is_after else "edge before"
            known = download(clear.steps, len(singles))[rows]
            for index, added in self._add_nearby(search, parents, other, rows):
                first_edge = parents.edge_code[index]
                parts = [known[index], first_edge[:, None], added.steps]
                steps = close_gaps(np.hstack(parts if is_after else parts[::-1]))
                found = replace(added, steps=steps[:, : self.context.options.depth])
                is_itself = (added.edge_code == first_edge) & (added.steps[:, 1] == NO_STEP)
                yield found[~is_itself]

    def _cut_at_edge(self, singles: Routes) -> list[PathBatch]:
        """Each route's part up to where rays pass its edge, and its part from there on."""
        paths = self.prober.join_centres(singles)
        path = paths.unfold(self.context.geometry)
        wedge = path.first.wedge
        inset = dr.minimum(wedge.length / 2, 2 * SLACK)
        along = dr.clip(path.keller_point, inset, wedge.length - inset)
        point = locate_beside(wedge, along, EDGE_CLEARANCE * _HALF_CLEARANCES)

        is_edge = Step.unpack(singles.steps).is_edge
        edges_passed = np.cumsum(is_edge, axis=1)
        before = np.where(edges_passed == 0, singles.steps, NO_STEP)
        after = close_gaps(np.where((edges_passed == 1) & ~is_edge, singles.steps, NO_STEP))
        halves = [
            replace(paths, steps=upload_steps(before), target=point),
            replace(paths, steps=upload_steps(after), source=point),
        ]
        dr.make_opaque(halves)
        return halves


def _replace_edge(singles: Routes, kind: Interaction, number: Int[np.ndarray, " routes"]) -> Routes:
    """With a step of this `kind` and `number` in the place of each one's edge."""
    steps = np.where(
        Step.unpack(singles.steps).is_edge, Step(kind, number).code[:, None], singles.steps
    )
    return replace(singles, steps=steps.astype(np.uint32))
