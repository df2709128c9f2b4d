"""Replay: the routes of one launch, solved again at every pair of elements."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float64

from .. import routes as tracing
from ..channel.budget import release_memory
from ..channel.terminals import Links, Terminals
from ..channel.terms import Terms
from ..routes.anchors import Coverage, cover
from ..routes.records import Routes, TracedPaths
from .model import Model


class Replay(Model):
    """H_mn(f) = Σ g_mn·exp(−j2π·f·d_mn/c), with each pair's own gain and visibility.

    That is the paper's true channel (its equation Htrue_cap), within `tolerance`, without its
    launch for each pair. `routes.replay` solves a pair only where that changes the answer.
    """

    own_options = ("tolerance", "anchors", "region", "memory_budget")
    solves_each_pair = True
    keeps_gains = False

    def choose_sources(
        self, context: tracing.Context, transmitters: Terminals
    ) -> list[Float64[np.ndarray, "sources 3"]]:
        return self.cover(context, transmitters).list_anchors()

    def choose_radii(self, context: tracing.Context, links: Links) -> tuple[float, float]:
        return links.radii

    def solve(
        self,
        context: tracing.Context,
        links: Links,
        routes: Routes,
        candidates: Iterable[tracing.Candidates],
    ) -> list[Terms]:
        traced = self.traced
        if traced and traced.regions:
            for regions, devices in zip(traced.regions, (links.rx, links.tx), strict=True):
                tracing.placement.warn_if_outside(context, regions, devices, devices.points)
        diffuse = tracing.trace_diffuse_terms(context, links, self._choose_anchors(context, links))
        release_memory(links.pairs)
        tracing.placement.warn_if_touching(context, links)
        terms = tracing.replay_batches(context, links, candidates)
        return tracing.add_diffuse(context, links, terms, diffuse)

    def keep(self, context: tracing.Context, links: Links, routes: Routes) -> TracedPaths:
        rx = self.cover(context, links.rx)
        tx = self.cover(context, links.tx)
        routes = tracing.cull_routes(context, routes, links, (rx.probes.radius, tx.probes.radius))
        paths = tracing.centres.solve_centre_paths(context, routes, links)
        paths = paths.merge_diffuse(tracing.trace_diffuse(context, links))
        return TracedPaths(links, paths, routes, (rx.regions, tx.regions))

    def _choose_anchors(
        self, context: tracing.Context, links: Links
    ) -> list[Float64[np.ndarray, "sources 3"]]:
        """The points [m] that launch for diffuse paths. A trace keeps its scattering points."""
        if not context.options.diffuse_reflection:
            return []
        covered = cover(links.tx, anchors=context.options.anchors)
        return covered.list_anchors(self.traced.links.tx.positions if self.traced else None)

    def describe(self, traced: TracedPaths) -> str:
        return f"{len(traced.routes or ())} routes"

    @staticmethod
    def cover(context: tracing.Context, devices: Terminals) -> Coverage:
        """The arrays, and any region that the options ask for around them."""
        return cover(devices, context.options.region, context.options.anchors)
