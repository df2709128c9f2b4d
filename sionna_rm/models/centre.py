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
from ..arrays.traced import TracedPaths
from ..channel.solved import SolvedPaths
from ..channel.terminals import Links
from ..channel.terms import Terms
from ..geometry.routes import Routes
from ..kernels.budget import release_memory
from ..optics.wavefronts import Shape, Wavefronts
from .model import Model, Solution, Sources


class CentreModel(Model):
    """Every element gets the centres' paths and gains. A subclass need only set `shape`.

    Attributes:
        estimates_error: Whether it solves a few pairs exactly, and warns if it is far off.
    """

    estimates_error: ClassVar[bool] = False

    def choose_diffuse_sources(self, context: scenes.Context, links: Links) -> Sources:
        if not context.options.diffuse_reflection:
            return []
        if self._checks_itself(context, links):
            return self.span_transmitters(links)
        return [] if self.traced else self.choose_sources(context, links.tx)

    def choose_radii(self, context: scenes.Context, links: Links) -> tuple[float, float]:
        checked = links.radii if self._checks_itself(context, links) else (0.0, 0.0)
        rx, tx = map(max, checked, self.choose_moves(context))
        return rx, tx

    def solve(
        self,
        context: scenes.Context,
        links: Links,
        candidates: Iterable[search.Candidates],
        scatterers: search.Scatterers,
    ) -> Solution:
        traced = self.traced
        traced_links = traced.links if traced else links
        arrays.placement.warn_if_moved(context, traced_links, links)
        placement = arrays.placement.Placement.from_links(context, links, traced_links)
        if traced:
            diffuse = arrays.centres.apply_antennas(context, links, traced.diffuse, self.shape)
        else:
            diffuse = arrays.solve_diffuse_centres(context, links, scatterers, self.shape)
        release_memory(links.pairs)
        check = None
        if self._checks_itself(context, links):
            check = arrays.SelfCheck(context, self.name, links, placement, diffuse, scatterers)

        terms = []
        if traced:
            # The trace has the centres' paths already. Only the antennas and poses are new.
            paths = traced.paths
            paths = paths[~paths.is_diffuse & ~placement.own_visibility[paths.link]]
            terms = arrays.centres.apply_antennas(context, links, paths, self.shape)
            if check:
                for batch in candidates:
                    check.estimate(batch, terms, has_bodies=True)
        else:
            for batch in candidates:
                batch = batch.keep_links(~placement.own_visibility)
                solved = self._solve_centres(context, batch)
                terms += solved
                if check:
                    check.estimate(batch, solved)

        # A trace keeps only the edges that may reach the arrays as they stood.
        is_thinned = traced is not None and (context.options.has_edges or not traced.has_routes)
        # Elements on the far side of a wall cannot borrow the centres' paths.
        unserved = placement.own_visibility
        return Solution(terms, diffuse, unserved, placement.transmitter_cut or is_thinned)

    def keep(
        self,
        context: scenes.Context,
        links: Links,
        candidates: Iterable[search.Candidates],
        scatterers: search.Scatterers,
    ) -> TracedPaths:
        placement = arrays.placement.Placement.from_links(context, links, links)
        cut_links = tuple(np.flatnonzero(placement.own_visibility).tolist())
        return replace(super().keep(context, links, candidates, scatterers), cut_links=cut_links)

    def solve_without_scene(self, frequency: float) -> list[Terms]:
        assert self.traced is not None
        links = self.traced.links
        if self.traced.cut_links:
            raise ValueError(
                f"The link from {links.label(self.traced.cut_links[0])} needs each element's own "
                "visibility or pattern, and so the scene: trace.channel(scene)"
            )
        groups = []
        for rx, tx in product(links.rx.group_by_size(), links.tx.group_by_size()):
            part = self.traced.select(rx, tx)
            own = part.paths.to_terms(part.links, self.shape, speed_of_light / frequency)
            groups += [terms.renumber(links.number(rx, tx)) for terms in own]
        return groups

    def describe(self, traced: TracedPaths, routes: Routes | None) -> str:
        paths = traced.paths
        power = np.abs(paths.gain[:, 0, 0].astype(complex)) ** 2
        planes = np.bincount(paths.link, power * (paths.wavefronts.shape == Shape.PLANE))
        worst = (planes[planes > 0] / np.bincount(paths.link, power)[planes > 0]).max(initial=0)
        fallback = f", up to {worst:.2%} of a link's power as plane waves"
        return super().describe(traced, routes) + (fallback if worst else "")

    def _checks_itself(self, context: scenes.Context, links: Links) -> bool:
        # Single elements can be off only if they have moved since a trace.
        can_err = self.traced.has_routes if self.traced else any(links.radii)
        return self.estimates_error and context.options.self_check and can_err

    def _solve_centres(self, context: scenes.Context, batch: search.Candidates) -> list[Terms]:
        return arrays.centres.solve_centre_terms(context, batch, self.shape)


class FittedModel(CentreModel):
    """A centre model that chooses its own paths or works out its own wavefronts, in NumPy.

    Both hooks get all paths between the centres of some links, sorted by link. None is diffuse.
    """

    def select(self, paths: SolvedPaths) -> SolvedPaths:
        """The `paths` to keep, as `paths[mask]`. By default all."""
        return paths

    def fit(
        self, context: scenes.Context, candidates: search.Candidates, paths: SolvedPaths
    ) -> Wavefronts:
        """One wavefront for each of `paths`, which were found among the `candidates`.

        By default they are the exact ones, which the paths come with.
        """
        return paths.wavefronts

    def download_centres(self, context: scenes.Context, batch: search.Candidates) -> SolvedPaths:
        paths = self.select(super().download_centres(context, batch))
        return replace(paths, wavefronts=self.fit(context, batch, paths)) if len(paths) else paths

    def _solve_centres(self, context: scenes.Context, batch: search.Candidates) -> list[Terms]:
        paths = self.download_centres(context, batch)
        return paths.to_terms(batch.links, self.shape, context.snapshot.wavelength)
