"""Replay: the routes of one launch, solved again at every pair of elements."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float64

from .. import arrays, search
from .. import scene as scenes
from ..arrays.traced import TracedPaths
from ..channel.terminals import Links, Terminals
from ..channel.terms import Terms
from ..geometry.routes import Routes
from ..kernels.budget import release_memory
from ..scene.anchors import Coverage, cover
from .model import Model


class Replay(Model):
    """H_mn(f) = Σ g_mn·exp(−j2π·f·d_mn/c), with each pair's own gain and visibility.

    That is the paper's true channel (its equation Htrue_cap), within `tolerance`, without its
    launch for each pair. `arrays.replay` solves a pair only where that changes the answer.
    """

    own_options = ("tolerance", "anchors", "region", "memory_budget")
    solves_each_pair = True
    keeps_gains = False

    def choose_sources(
        self, context: scenes.Context, transmitters: Terminals
    ) -> list[Float64[np.ndarray, "sources 3"]]:
        return self.cover(context, transmitters).list_anchors()

    def choose_radii(self, context: scenes.Context, links: Links) -> tuple[float, float]:
        return links.radii

    def solve(
        self,
        context: scenes.Context,
        links: Links,
        routes: Routes,
        candidates: Iterable[search.Candidates],
    ) -> list[Terms]:
        traced = self.traced
        if traced and traced.regions:
            for regions, devices in zip(traced.regions, (links.rx, links.tx), strict=True):
                arrays.placement.warn_if_outside(context, regions, devices, devices.points)
        diffuse = arrays.trace_diffuse_terms(context, links, self._choose_anchors(context, links))
        release_memory(links.pairs)
        arrays.placement.warn_if_touching(context, links)
        terms = arrays.replay_batches(context, links, candidates)
        return arrays.add_diffuse(context, links, terms, diffuse)

    def keep(self, context: scenes.Context, links: Links, routes: Routes) -> TracedPaths:
        rx = self.cover(context, links.rx)
        tx = self.cover(context, links.tx)
        routes = search.cull_routes(context, routes, links, (rx.probes.radius, tx.probes.radius))
        paths = arrays.centres.solve_centre_paths(context, routes, links)
        paths = paths.merge_diffuse(arrays.trace_diffuse(context, links))
        return TracedPaths(links, paths, routes, (rx.regions, tx.regions))

    def _choose_anchors(
        self, context: scenes.Context, links: Links
    ) -> list[Float64[np.ndarray, "sources 3"]]:
        """The points [m] that launch for diffuse paths. A trace keeps its scattering points."""
        if not context.options.diffuse_reflection:
            return []
        covered = cover(links.tx, anchors=context.options.anchors)
        return covered.list_anchors(self.traced.links.tx.positions if self.traced else None)

    def describe(self, traced: TracedPaths) -> str:
        return f"{len(traced.routes or ())} routes"

    @staticmethod
    def cover(context: scenes.Context, devices: Terminals) -> Coverage:
        """The arrays, and any region that the options ask for around them."""
        return cover(devices, context.options.region, context.options.anchors)
