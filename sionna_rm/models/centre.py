"""The models that trace between the devices' centres, and extend those paths to all elements.

H_mn(f) = Σ g·exp(−j2π·f·d(x_r, x_t)/c), the paper's equation Hmn. They differ only in d.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import ClassVar

import numpy as np
from scipy.constants import speed_of_light

from .. import arrays, search
from .. import scene as scenes
from ..arrays.centre_paths import CentrePaths
from ..arrays.traced import TracedPaths
from ..channel.terminals import Links
from ..channel.terms import Terms
from ..geometry.routes import Routes
from ..kernels.budget import release_memory
from ..optics.wavefronts import Shape, Wavefronts
from ..scene.anchors import cover
from .model import Model


class CentreModel(Model):
    """Every element gets the centres' paths and gains. A subclass need only set `shape`.

    Attributes:
        estimates_error: Whether it solves a few pairs exactly, and warns if it is far off.
    """

    estimates_error: ClassVar[bool] = False

    def choose_radii(self, context: scenes.Context, links: Links) -> tuple[float, float]:
        return links.radii if self._checks_itself(context, links) else (0.0, 0.0)

    def solve(
        self,
        context: scenes.Context,
        links: Links,
        routes: Routes,
        candidates: Iterable[search.Candidates],
    ) -> list[Terms]:
        traced = self.traced
        traced_links = traced.links if traced else links
        arrays.placement.warn_if_moved(context, traced_links, links)
        placement = arrays.placement.Placement.from_links(context, links, traced_links)
        if traced:
            diffuse = arrays.centres.apply_antennas(context, links, traced.diffuse, self.shape)
        else:
            diffuse = arrays.trace_diffuse_terms(context, links, shape=self.shape)
        release_memory(links.pairs)
        check = None
        if self._checks_itself(context, links):
            check = arrays.SelfCheck(context, self.name, links, placement, diffuse, traced_links)

        terms = []
        if traced:
            # The trace has the centres' paths already. Only the antennas and poses are new.
            paths = traced.paths
            paths = paths[~paths.is_diffuse & ~placement.own_visibility[paths.link]]
            terms = arrays.centres.apply_antennas(context, links, paths, self.shape)
            if check:
                for batch in candidates:
                    check.estimate(batch, terms)
        else:
            for batch in candidates:
                batch = batch.keep_links(~placement.own_visibility)
                solved = self._solve_centres(context, routes, batch)
                terms += solved
                if check:
                    check.estimate(batch, solved)

        # Elements on the far side of a wall cannot borrow the centres' paths.
        if placement.own_visibility.any():
            # A trace keeps only the edges that may reach the arrays as they stood.
            is_thinned = traced and (traced.routes is None or context.options.diffraction)
            if placement.transmitter_cut or is_thinned:
                routes = search.launch(context, cover(links.tx).list_anchors())
            terms += arrays.replay_links(context, routes, links, placement.own_visibility)
        return arrays.add_diffuse(context, links, terms, diffuse)

    def keep(self, context: scenes.Context, links: Links, routes: Routes) -> TracedPaths:
        paths = arrays.centres.solve_centre_paths(context, routes, links, self.shape is None)
        paths = self._refit(context, links, routes, paths)
        # The routes serve the model's estimate of its own error.
        routes = search.cull_routes(context, routes, links, self.choose_radii(context, links))
        placement = arrays.placement.Placement.from_links(context, links, links)
        return TracedPaths(
            links,
            paths.merge_diffuse(arrays.trace_diffuse(context, links)),
            routes,
            cut_links=tuple(np.flatnonzero(placement.own_visibility).tolist()),
        )

    def solve_without_scene(self, frequency: float) -> list[Terms]:
        assert self.traced is not None
        links = self.traced.links
        if self.traced.cut_links:
            raise ValueError(
                f"The link from {links.label(self.traced.cut_links[0])} needs each element's own "
                "visibility, and so the scene: trace.channel(scene)"
            )
        groups = []
        for rx, tx in product(links.rx.group_by_size(), links.tx.group_by_size()):
            part = self.traced.select(rx, tx)
            own = part.paths.to_terms(part.links, self.shape, speed_of_light / frequency)
            groups += [terms.renumber(links.number(rx, tx)) for terms in own]
        return groups

    def describe(self, traced: TracedPaths) -> str:
        paths = traced.paths
        power = np.abs(paths.gain[:, 0, 0].astype(complex)) ** 2
        planes = np.bincount(paths.link, power * (paths.wavefronts.shape == Shape.PLANE))
        worst = (planes[planes > 0] / np.bincount(paths.link, power)[planes > 0]).max(initial=0)
        fallback = f", up to {worst:.2%} of a link's power as plane waves"
        return super().describe(traced) + (fallback if worst else "")

    def _checks_itself(self, context: scenes.Context, links: Links) -> bool:
        # Single elements can be off only if they have moved since a trace.
        can_err = self.traced.routes is not None if self.traced else any(links.radii)
        return self.estimates_error and context.options.self_check and can_err

    def _solve_centres(
        self, context: scenes.Context, routes: Routes, batch: search.Candidates
    ) -> list[Terms]:
        return arrays.centres.solve_centre_terms(context, batch, self.shape)

    def _refit(
        self, context: scenes.Context, links: Links, routes: Routes, paths: CentrePaths
    ) -> CentrePaths:
        return paths


class FittedModel(CentreModel):
    """A centre model that chooses its own paths or works out its own wavefronts, in NumPy.

    Both hooks get all paths between the centres of some links, sorted by link. None is diffuse.
    """

    def select(self, paths: CentrePaths) -> CentrePaths:
        """The `paths` to keep, as `paths[mask]`. By default all."""
        return paths

    def fit(
        self, context: scenes.Context, links: Links, routes: Routes, paths: CentrePaths
    ) -> Wavefronts:
        """One wavefront for each of `paths`. By default the exact ones, which they come with."""
        return paths.wavefronts

    def _solve_centres(
        self, context: scenes.Context, routes: Routes, batch: search.Candidates
    ) -> list[Terms]:
        paths = arrays.centres.download_paths(context, batch.links, [batch], keep_corners=True)
        paths = self._refit(context, batch.links, routes, paths)
        return paths.to_terms(batch.links, self.shape, context.snapshot.wavelength)

    def _refit(
        self, context: scenes.Context, links: Links, routes: Routes, paths: CentrePaths
    ) -> CentrePaths:
        paths = self.select(paths)
        if not len(paths):
            return paths
        return replace(paths, wavefronts=self.fit(context, links, routes, paths))
