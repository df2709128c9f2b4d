"""Which waves get the costly treatment. In a room full of bodies, not all can."""

from dataclasses import dataclass, replace
from math import ceil
from typing import Self

import numpy as np
from jaxtyping import Bool, Float64, Int

from ...channel.pruning import select_weakest
from ...channel.terminals import Links
from ...optics.batch import rank_within_groups, sort_within_groups
from ...optics.cautions import WORST_SILENT
from ...options import Options
from ...scene.context import Context

PerLink = Float64[np.ndarray, " links"]
ADVICE = "Use fewer elements or links at a time, or model='rm-rt'."
# Heuristics: beyond this `tolerance`, fewer echoes are tried in proportion, up to this factor.
_FINE_TOLERANCE = 1e-4
_COARSEST = 20


def measure_coarseness(options: Options) -> float:
    """By what factor the search for echoes is cut down."""
    return float(np.clip(options.tolerance / _FINE_TOLERANCE, 1, _COARSEST))


@dataclass(frozen=True)
class Effort:
    """A link's weakest waves are spared, up to a `share` of its power, and all beyond its `most`.

    `fault` says what becomes of them, if that is worth a caution.
    """

    share: float
    most: int
    fault: str = ""

    def coarsen(self, options: Options) -> Self:
        """Less effort, if the option `tolerance` is loose."""
        factor = measure_coarseness(options)
        return replace(self, share=self.share * factor**2, most=ceil(self.most / factor))

    def select_spared(
        self,
        context: Context,
        links: Links,
        link: Int[np.ndarray, " waves"],
        powers: Float64[np.ndarray, " waves"],
        total: PerLink,
    ) -> Bool[np.ndarray, " waves"]:
        """It is a caution if they hold much of their link's `total` power."""
        is_spared = select_weakest(link, powers, self.share * total, powers)
        order = sort_within_groups(link, -powers)
        is_spared[order[rank_within_groups(link[order]) >= self.most]] = True
        spared = np.bincount(link, powers * is_spared, len(links))
        shares = spared / np.maximum(np.maximum(total, spared), np.finfo(float).tiny)
        if self.fault:
            context.note_worst_link("many bodies", links, shares, WORST_SILENT / 2, self._describe)
        return is_spared

    def _describe(self, share: float, link: str) -> str:
        return (
            f"About {share:.0%} of the power from {link} {self.fault} Fewer detailed objects or a "
            "lower max_depth avoid that."
        )


# All are heuristics. The shares are below the error of physical optics on the other waves.
SHADOWS = Effort(2e-3, 48, "is in weak paths past bodies, whose shadows are those of rays.")
CAREFUL_SHADOWS = Effort(2e-2, 4)
# Whole routes to a body, judged by so many of its zones.
TRIED_ROUTES = Effort(5e-5, 128)
TRIED_ECHOES = Effort(1e-4, 1024, "is expected in weak echoes of bodies, which are left out.")
KEPT_ECHOES = Effort(1e-4, 96, "is in weak echoes of bodies, which are left out.")
