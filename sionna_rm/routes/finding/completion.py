"""Completing a launch's routes for diffraction="full", link by link.

    mirrors → the edges near them → those edges' corners, and a second edge near either half

Each stage proposes what could carry a share _FLOOR of the link's power, by the knife edge's law.
The proposals are then tried at a few element pairs, and kept for all pairs or for none.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Bool

from ...channel.backend import download, make_slices, upload_rows
from ...channel.images import Unfolded
from ...channel.pruning import select_weakest
from ...channel.wedges import FiniteWedge, Passage
from ...optics.batch import group_rows
from ...optics.geometry import norm
from ...optics.steps import NO_STEP, OVER_END, OVER_START, Step
from ...scene.full_edges import FullEdges
from ..bundles import Bundle
from ..context import Context
from ..solving.batches import compute_gains, trace_visibility
from ..solving.materials import list_unusual_edges
from ..solving.passing import EDGE_CLEARANCE, compute_edge_clearance
from ..solving.ribs import measure_facet_tilts
from .cull import SLACK, Candidates, may_meet_mirrors
from .nearby import Codes, MirrorPaths, NearbyEdges, Values, bound_detour, estimate_share
from .proposals import Mask, Proposals, Prober, is_clear

# A wave with less than this share of its link's power is left out, unless the launch found it.
_FLOOR = 2e-5
_NEGLIGIBLE = 1e-4
_FAINT = 1e-3
_LONGEST_DETOUR = 40  # wavelengths
# Curved surfaces that are no columns are a caution above this share of the power.
_CURVED_SHARE = 1e-2
_LINKS_AT_A_TIME = 64


def complete_routes(
    context: Context, batches: Iterable[Candidates], radii: tuple[float, float]
) -> Iterator[Candidates]:
    """`batches`, with all the edges that diffraction="full" adds, and without those that are hidden.

    `radii` are those of `cull`. Any other setting leaves the batches as they are.
    """
    for batch in batches:
        if not context.options.is_full or not context.geometry.is_full:
            yield batch
            continue
        for links in make_slices(len(batch.members), _LINKS_AT_A_TIME):
            yield _Completion(context, batch.select_members(links), radii).run()


class _Completion:
    """The stages for one batch. `link_power` is the least that each link is known to have."""

    def __init__(self, context: Context, batch: Candidates, radii: tuple[float, float]) -> None:
        self.context = context
        self.batch = batch
        self.edges = context.full_edges
        self.wavelength = context.snapshot.wavelength
        self.prober = Prober(context, batch, radii)
        self.link_power = np.zeros(len(batch.members))

    def run(self) -> Candidates:
        launched = self._try(Proposals.from_candidates(self.batch))
        of_mirrors = launched[launched.edge_count == 0]
        of_edges = launched[(launched.edge_count == 1) & (launched.power > 0)]
        everything = self._list_launched_routes()

        nearby = self._find_edges(everything[everything.edge_count == 0])
        is_rib = self._is_rib(nearby)
        ribs = self._keep_carriers(nearby[is_rib])
        parents = Proposals.concatenate([nearby[~is_rib], of_edges]).keep_distinct()
        singles = Proposals.concatenate([parents, ribs])
        # An edge that the transmitter sees may carry a link's only power over its corners.
        in_sight = everything[Step.unpack(everything.steps[:, 0]).is_edge]
        in_sight = self._estimate_from_direct(in_sight[in_sight.steps[:, 1] == NO_STEP])
        corners = self._find_corners(Proposals.concatenate([singles, in_sight]))

        doubles = self._find_second_edges(parents)
        proposed = Proposals.concatenate([self._cull(parents), ribs, corners, doubles])
        tried = self._try(proposed.keep_distinct())
        strong = tried[self._is_strong(tried)]
        self._warn(strong)
        # The parts of one wave take over from each other, maybe between the probes.
        relatives = self._find_relatives(singles, strong)
        kept = [of_mirrors, self._drop_weakest(of_edges), strong, relatives]
        chosen = Proposals.concatenate(kept).keep_distinct()
        # Lanes that do the same are neighbours.
        chosen = chosen[np.lexsort((*chosen.steps.T[::-1], chosen.edge_count))]
        is_faint = (chosen.edge_count > 0) & ~self._is_strong(chosen, _FAINT)
        return self.prober.to_candidates(chosen, is_faint)

    def _try(self, proposals: Proposals) -> Proposals:
        """Measure the proposals' powers, and raise `link_power` to their sum."""
        measured, power = self.prober.measure(proposals)
        self.link_power = np.maximum(self.link_power, power)
        return measured

    def _is_strong(self, proposals: Proposals, share: float = _FLOOR) -> Mask:
        return proposals.power > share * self.link_power[proposals.member]

    def _drop_weakest(self, proposals: Proposals) -> Proposals:
        """Without the weakest, which together have no more than _NEGLIGIBLE of their link's power."""
        allowed = _NEGLIGIBLE * self.link_power
        power = proposals.power
        return proposals[~select_weakest(proposals.member, power, allowed, power)]

    def _is_rib(self, proposals: Proposals) -> Mask:
        return self.edges.is_rib(Step.unpack(proposals.edge_code))

    def _list_launched_routes(self) -> Proposals:
        """For each link, its transmitter's routes of mirrors alone or of one edge alone."""
        routes = self.batch.routes
        routes = routes[~routes.is_diffracted | (routes.steps[:, 1] == NO_STEP)]
        transmitter = self.batch.members % len(self.batch.links.tx)
        member, route = np.nonzero(transmitter[:, None] == routes.transmitter)
        return Proposals(member, routes.steps[route], np.zeros(len(route)))

    def _bound_detours(self, proposals: Proposals) -> Values:
        """The longest detour [m] with which an edge near each path could matter."""
        share = _FLOOR * self.link_power[proposals.member] / np.maximum(proposals.power, 1e-300)
        return np.minimum(bound_detour(share, self.wavelength), _LONGEST_DETOUR * self.wavelength)

    def _cull(self, proposals: Proposals, detours: Values | float = 0.0) -> Proposals:
        """Those that may meet their mirrors, or pass them with at most the `detours` [m]."""
        if not len(proposals):
            return proposals
        batch = self.prober.upload(proposals)
        detour = upload_rows(mi.Float64, np.broadcast_to(detours, len(proposals)))
        surfaces = self.context.geometry.look_up(batch.steps)
        length = Unfolded(replace(surfaces, second_wedge=None), batch.source, batch.target).length
        # It is the radius of the ellipsoid's waist.
        margin = dr.sqrt(detour * (2 * length + detour)) / 2 + SLACK
        radii = tuple(margin + dr.opaque(mi.Float64, x) for x in self.prober.radii[::-1])
        bundle = Bundle(surfaces, batch.source, batch.target, radii)
        return proposals[download(may_meet_mirrors(self.context, bundle), len(proposals))]

    def _estimate_free_power(self, proposals: Proposals) -> Proposals:
        """With the power that each route would have between the centres, if nothing were in its way."""
        if not len(proposals):
            return proposals
        batch = self.prober.upload(proposals)
        gains = compute_gains(self.context, self.batch.links, batch)
        power = download(gains.matched_power / dr.square(gains.length), len(proposals))
        return replace(proposals, power=np.nan_to_num(power, posinf=0))

    def _estimate_from_direct(self, proposals: Proposals) -> Proposals:
        """With the knife edge's share of the power that the direct path would have."""
        if not len(proposals):
            return proposals
        paths = self.prober.join_centres(proposals)
        length = download(paths.unfold(self.context).length, len(paths))
        detour = np.maximum(length - norm(paths.target - paths.source), 0)
        free = (self.wavelength / (4 * np.pi * length)) ** 2
        return replace(proposals, power=free * estimate_share(detour, self.wavelength))

    def _find_edges(self, of_mirrors: Proposals) -> Proposals:
        """The routes with one edge near those of mirrors alone."""
        parents = self._cull(of_mirrors, _LONGEST_DETOUR * self.wavelength)
        parents = self._estimate_free_power(parents)
        parents = parents[self._bound_detours(parents) >= 0]
        parents = self._cull(parents, self._bound_detours(parents))
        paths = self.prober.join_centres(parents)
        near = NearbyEdges.find(self.context, paths, self._bound_detours(parents))
        power = parents.power[near.path] * estimate_share(near.detour, self.wavelength)
        return Proposals(parents.member[near.path], near.steps, power).keep_distinct()

    def _keep_carriers(self, ribs: Proposals) -> Proposals:
        """The ribs that may carry their column's wave for some pair: see `measure_facet_tilts`."""
        if not len(ribs):
            return ribs
        passage = self.prober.join_centres(ribs).unfold(self.context).first
        spread = mi.Float64(0)
        for end, radius in zip((passage.target, passage.source), self.prober.radii, strict=True):
            _, rho = passage.wedge.project(end)
            spread += dr.safe_asin(dr.opaque(mi.Float64, 1.1 * radius + SLACK) / rho)
        first, second = measure_facet_tilts(passage)
        return ribs[download((first <= spread) & (second > -spread), len(ribs))]

    def _find_corners(self, singles: Proposals) -> Proposals:
        """The routes over the two ends of each one's edge. The law holds for them too."""
        singles = singles[self._is_strong(singles)]
        if not len(singles):
            return singles
        passage = self.prober.join_centres(singles).unfold(self.context)
        wedge = passage.surfaces.wedge
        ends = passage.before_edge, passage.after_edge
        keller = wedge.find_keller_point(*ends)
        radius = dr.opaque(mi.Float64, max(self.prober.radii))
        is_edge = Step.unpack(singles.steps).is_edge
        rows = self.edges.row[Step.unpack(singles.edge_code).number]
        corners = []
        for k, (corner, along) in enumerate([(OVER_START, 0.0), (OVER_END, wedge.length)]):
            # Keller's point moves by no more than the ends do.
            nearest = wedge.locate(along + dr.clip(keller - along, -radius, radius))
            detour = sum(dr.norm(nearest - end) for end in ends) - passage.length
            share = estimate_share(np.abs(download(detour, len(singles))), self.wavelength)
            steps = singles.steps + (is_edge * corner).astype(np.uint32)
            over_corner = Proposals(singles.member, steps, singles.power * share)
            corners.append(over_corner[self.edges.is_corner[rows, k] & self._is_strong(over_corner)])
        return self._cull(Proposals.concatenate(corners).keep_distinct())

    def _find_second_edges(self, singles: Proposals) -> Proposals:
        """The routes with another edge near one half of a route, if its other half is clear."""
        singles = singles[self._bound_detours(singles) >= 0]
        if not len(singles):
            return singles
        halves = self._cut_at_edge(singles)
        context = self.context.replace(self.context.options.replace(los=True))
        doubles = []
        for is_after, (clear, other) in zip((True, False), (halves, halves[::-1]), strict=True):
            anchors = self.prober.locate_anchors(singles, "tx" if is_after else "rx")
            end = "source" if is_after else "target"
            rows = np.flatnonzero(is_clear(context, [replace(clear, **{end: x}) for x in anchors]))
            near = NearbyEdges.find(context, other[rows], self._bound_detours(singles[rows]))
            parents = singles[rows[near.path]]
            parts = [clear.steps[rows[near.path]], parents.edge_code[:, None], near.steps]
            steps = _close_gaps(np.hstack(parts if is_after else parts[::-1]))
            power = parents.power * estimate_share(near.detour, self.wavelength)
            found = Proposals(parents.member, steps[:, : context.options.depth], power)
            added = replace(found, steps=near.steps)
            is_itself = (added.edge_code == parents.edge_code) & (near.steps[:, 1] == NO_STEP)
            doubles.append(found[~is_itself & ~self._is_rib(added)])
        # Nearly all of them are hidden.
        return self.prober.drop_hidden(Proposals.concatenate(doubles).keep_distinct())

    def _cut_at_edge(self, singles: Proposals) -> tuple[MirrorPaths, MirrorPaths]:
        """Each route's part up to where rays pass its edge, and its part from there on."""
        paths = self.prober.join_centres(singles)
        path = paths.unfold(self.context)
        wedge: FiniteWedge = path.wedge
        inset = dr.minimum(wedge.length / 2, 2 * SLACK)
        along = dr.clip(path.keller_point, inset, wedge.length - inset)
        passage = Passage(wedge, path.before_edge, path.after_edge, along)
        beyond_rim = dr.cross(wedge.direction, wedge.first_normal) * EDGE_CLEARANCE
        clearance = dr.select(wedge.free, beyond_rim, compute_edge_clearance(passage))
        point = download(passage.point + clearance * 3, len(paths))

        edges_passed = np.cumsum(Step.unpack(paths.steps).is_edge, axis=1)
        before = np.where(edges_passed == 0, paths.steps, NO_STEP)
        is_after = (edges_passed == 1) & ~Step.unpack(paths.steps).is_edge
        after = _close_gaps(np.where(is_after, paths.steps, NO_STEP))
        return (
            MirrorPaths(before, paths.source, point, paths.radii * [1, 0]),
            MirrorPaths(after, point, paths.target, paths.radii * [0, 1]),
        )

    def _find_relatives(self, singles: Proposals, strong: Proposals) -> Proposals:
        """Those `singles` whose own corner, or a rib of whose column, is `strong` on that route."""
        both = Proposals.concatenate([singles, strong[strong.edge_count == 1]])
        steps = Step.unpack(both.steps.astype(np.int64))
        at_rib = steps.is_edge & self._is_rib(both)[:, None]
        names = np.where(at_rib, -1 - self.edges.column[steps.triangle], steps.code - steps.corner)
        _, family = group_rows(np.column_stack([both.member, names]))
        return singles[np.isin(family[: len(singles)], family[len(singles) :])]

    def _warn(self, strong: Proposals) -> None:
        """Note a caution for what the theory does not cover."""
        context = self.context
        if names := list_unusual_edges(context.snapshot):
            context.note_caution(
                "edge material",
                f"diffraction='full' cannot follow the own formulas of the material {names[0]!r}. "
                "Its edges diffract as those of a slab with its parameters, or absorb if it has none.",
                count=0,
            )
        rows = self.edges.row[Step.unpack(strong.edge_code).number]
        curved = strong[self.edges.is_curved[rows]]
        peak = np.zeros(len(self.link_power))
        np.maximum.at(peak, curved.member, curved.power)
        if len(members := np.flatnonzero(peak > _CURVED_SHARE * self.link_power)):
            links = self.batch.members[members]
            context.note_caution(
                "curved surface",
                f"The link from {self.batch.links.label(links[0])} passes a finely meshed curved "
                "surface that is no straight column. Waves that creep round it are missing, so its "
                "shadow is too dark.",
                links=self.batch.links.split(links),
            )


def _close_gaps(steps: Codes) -> Codes:
    """Move each row's steps to its front."""
    return np.take_along_axis(steps, np.argsort(steps == NO_STEP, axis=1, kind="stable"), axis=1)
