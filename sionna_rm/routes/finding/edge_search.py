"""Proposing from the geometry those routes over edges that could matter."""

from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np

from ...channel.backend import download, upload_rows
from ...channel.images import Unfolded
from ...channel.wedges import Passage
from ...optics.geometry import norm
from ...optics.steps import NO_STEP, OVER_END, OVER_START, Step
from ..bundles import Bundle
from ..solving.batches import compute_gains
from ..solving.passing import EDGE_CLEARANCE, compute_edge_clearance
from ..solving.ribs import measure_facet_tilts
from .cull import SLACK, may_meet_mirrors
from .nearby import Codes, MirrorPaths, NearbyEdges, Values, bound_detour, estimate_share
from .proposals import Mask, Prober, Proposals, is_clear

# A wave with less than this share of its link's power is not looked for.
_FLOOR = 2e-5
# Nor is an edge that lengthens a path by more wavelengths, however weak the link is.
_LONGEST_DETOUR = 40


class EdgeSearch:
    """For the `prober`'s links. `link_power` is the least that each is known to have."""

    def __init__(self, prober: Prober) -> None:
        self.prober = prober
        self.context = prober.context
        self.edges = self.context.full_edges
        self.wavelength = self.context.snapshot.wavelength
        self.link_power = np.zeros(len(prober.batch.members))

    def is_strong(self, proposals: Proposals, share: float = _FLOOR) -> Mask:
        return proposals.power > share * self.link_power[proposals.member]

    def is_rib(self, proposals: Proposals) -> Mask:
        return self.edges.is_rib(Step.unpack(proposals.edge_code))

    def _bound_detours(self, proposals: Proposals) -> Values:
        """The longest detour [m] with which an edge near each path could matter."""
        share = _FLOOR * self.link_power[proposals.member] / np.maximum(proposals.power, 1e-300)
        return np.minimum(bound_detour(share, self.wavelength), _LONGEST_DETOUR * self.wavelength)

    def cull(self, proposals: Proposals, detours: Values | float = 0.0) -> Proposals:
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
        """With each route's power between the centres, as if nothing were in its way."""
        if not len(proposals):
            return proposals
        batch = self.prober.upload(proposals)
        gains = compute_gains(self.context, self.prober.batch.links, batch)
        power = download(gains.matched_power / dr.square(gains.length), len(proposals))
        return replace(proposals, power=np.nan_to_num(power, posinf=0))

    def estimate_from_direct(self, proposals: Proposals) -> Proposals:
        """With the knife edge's share of the power that the direct path would have."""
        if not len(proposals):
            return proposals
        paths = self.prober.join_centres(proposals)
        length = download(paths.unfold(self.context).length, len(paths))
        detour = np.maximum(length - norm(paths.target - paths.source), 0)
        free = (self.wavelength / (4 * np.pi * length)) ** 2
        return replace(proposals, power=free * estimate_share(detour, self.wavelength))

    def find_edges(self, of_mirrors: Proposals) -> Proposals:
        """The routes with one edge near those of mirrors alone."""
        parents = self.cull(of_mirrors, _LONGEST_DETOUR * self.wavelength)
        parents = self._estimate_free_power(parents)
        parents = parents[self._bound_detours(parents) >= 0]
        parents = self.cull(parents, self._bound_detours(parents))
        paths = self.prober.join_centres(parents)
        near = NearbyEdges.find(self.context, paths, self._bound_detours(parents))
        power = parents.power[near.path] * estimate_share(near.detour, self.wavelength)
        return Proposals(parents.member[near.path], near.steps, power).keep_distinct()

    def keep_carriers(self, ribs: Proposals) -> Proposals:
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

    def find_corners(self, singles: Proposals) -> Proposals:
        """The routes over the two ends of each one's edge. The law holds for them too."""
        singles = singles[self.is_strong(singles)]
        if not len(singles):
            return singles
        passage = self.prober.join_centres(singles).unfold(self.context)
        wedge = passage.surfaces.wedge
        assert wedge is not None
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
            corners.append(over_corner[self.edges.is_corner[rows, k] & self.is_strong(over_corner)])
        return self.cull(Proposals.concatenate(corners).keep_distinct())

    def find_second_edges(self, singles: Proposals) -> Proposals:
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
            doubles.append(found[~is_itself & ~self.is_rib(added)])
        # Nearly all of them are hidden.
        return self.prober.drop_hidden(Proposals.concatenate(doubles))

    def _cut_at_edge(self, singles: Proposals) -> tuple[MirrorPaths, MirrorPaths]:
        """Each route's part up to where rays pass its edge, and its part from there on."""
        paths = self.prober.join_centres(singles)
        path = paths.unfold(self.context)
        wedge = path.first.finite_wedge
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


def _close_gaps(steps: Codes) -> Codes:
    """Move each row's steps to its front."""
    return np.take_along_axis(steps, np.argsort(steps == NO_STEP, axis=1, kind="stable"), axis=1)
