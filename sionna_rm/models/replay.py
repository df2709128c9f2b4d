"""Replay: the routes of one launch, solved again at every pair of elements."""

from __future__ import annotations

from collections.abc import Iterable

from .. import arrays, search
from .. import scene as scenes
from ..arrays.traced import TracedPaths
from ..channel.terminals import Links, Terminals
from ..geometry.routes import Routes
from ..kernels.budget import release_memory
from ..scene.anchors import Coverage, cover
from .model import Model, Solution, Sources


class Replay(Model):
    """H_mn(f) = Σ g_mn·exp(−j2π·f·d_mn/c), with each pair's own gain and visibility.

    That is the paper's true channel (its equation Htrue_cap), within `tolerance`, without its
    launch for each pair. `arrays.replay` solves a pair only where that changes the answer.
    """

    own_options = ("tolerance", "anchors", "region", "memory_budget")
    solves_each_pair = True
    keeps_gains = False

    def choose_sources(self, context: scenes.Context, transmitters: Terminals) -> Sources:
        return self.cover(context, transmitters).list_anchors()

    def choose_diffuse_sources(self, context: scenes.Context, links: Links) -> Sources:
        if not context.options.diffuse_reflection:
            return []
        return self.span_transmitters(links, context.options.anchors)

    def choose_radii(self, context: scenes.Context, links: Links) -> tuple[float, float]:
        return links.radii

    def solve(
        self,
        context: scenes.Context,
        links: Links,
        candidates: Iterable[search.Candidates],
        scatterers: search.Scatterers,
    ) -> Solution:
        diffuse = arrays.solve_diffuse_elements(context, links, scatterers)
        release_memory(links.pairs)
        arrays.placement.warn_if_touching(context, links)
        return Solution(arrays.replay_batches(context, links, candidates), diffuse)

    def describe(self, traced: TracedPaths, routes: Routes | None) -> str:
        return f"{len(routes or ())} routes"

    @staticmethod
    def cover(context: scenes.Context, devices: Terminals) -> Coverage:
        """The arrays, and any region that the options ask for around them."""
        return cover(devices, context.options.region, context.options.anchors)
