"""The reference: Sionna's own tracer, run for every pair of elements."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import numpy as np
from jaxtyping import Complex

from .. import arrays, reference, search
from .. import scene as scenes
from .._progress import make_progress_bar
from ..arrays.traced import TracedPaths
from ..channel.pairs import check_pairs
from ..channel.terminals import Links
from ..channel.terms import Terms
from .model import Model, Solution


class Exhaustive(Model):
    """The paper's equation Htrue_cap, at its cost of a launch for each pair (nray_exhaustive).

    The pipeline's routes serve only the paths that it shows between the centres.
    """

    own_options = ("pairs", "progress", "receivers_per_launch")
    solves_each_pair = True
    serves_surveys = False
    is_reference = True

    # The last links, their antennas' fields and their terms. Any other pose is traced anew.
    _latest: tuple[Links, Complex[np.ndarray, "patterns directions 3"], list[Terms]] | None = None

    def solve(
        self,
        context: scenes.Context,
        links: Links,
        candidates: Iterable[search.Candidates],
        scatterers: search.Scatterers,
    ) -> Solution:
        patterns = arrays.centres.sample_patterns(context, links)
        if self._latest is not None:
            before, patterns_before, terms = self._latest
            is_unmoved = links.rx.is_same_as(before.rx) and links.tx.is_same_as(before.tx)
            if is_unmoved and np.array_equal(patterns, patterns_before):
                return Solution(terms)
        pairs = check_pairs(context.options.pairs, links.size)
        arrays.placement.warn_if_touching(context, links)
        search.warn_if_far(context, links.tx.positions, "the reference's indirect paths")
        terms = []
        with make_progress_bar(context.options.progress) as bar:
            task = bar.add_task("Tracing element pairs", total=len(pairs) * len(links))
            for link in range(len(links)):
                terms += reference.trace_pairs(
                    context, links, link, pairs, partial(bar.advance, task)
                )
        self._latest = links, patterns, terms
        return Solution(terms)

    def keep(
        self,
        context: scenes.Context,
        links: Links,
        candidates: Iterable[search.Candidates],
        scatterers: search.Scatterers,
    ) -> TracedPaths:
        self.solve(context, links, (), scatterers)  # A trace does the costly step at once.
        return super().keep(context, links, candidates, scatterers)
