"""What it costs that gains stay the carrier's, in a channel without `bandwidth`."""

from collections.abc import Sequence
from functools import cached_property

import drjit as dr
import numpy as np
from jaxtyping import Float64, Int

from ...channel.band import Offsets
from ...channel.powers import Powers
from ...channel.pruning import select_weakest
from ...channel.terminals import Links
from ...channel.terms import Terms
from ...optics.cautions import WORST_SILENT, Caution
from ...scene.context import Context
from .probes import Probes, measure_powers

# Nothing is checked within this offset [Hz]. To err by 0.1 there, a gain would need a delay of its
# own of 25 ns, which is that of 5 m of concrete.
_NEAR_CARRIER = 2e6
# The estimate leaves out the weakest paths with this share of a link's power, and is taken at the
# middles of four equal shares of the frequencies. Heuristics: they trade time against noise.
_LEFT_OUT = 0.02
_QUANTILES = (1 / 8, 3 / 8, 5 / 8, 7 / 8)


class FrozenGains:
    """It estimates each link's NMSE when a response is asked for, and cautions if that is high.

    NMSE = Σ |g(f) − g(0)|² / Σ |g(f)|², over the paths and the frequencies.
    """

    def __init__(self, context: Context, links: Links, groups: Sequence[Terms]) -> None:
        self._context = context.without_scene()
        self._links = links
        self._groups = [terms for terms in groups if len(terms)]
        self._latest: tuple[bytes, Float64[np.ndarray, " links"]] | None = None

    def __call__(self, offsets: Offsets) -> list[Caution]:
        if not self._groups or np.abs(offsets).max() <= _NEAR_CARRIER:
            return []
        sample = np.quantile(offsets, _QUANTILES, method="nearest")
        if self._latest is None or self._latest[0] != sample.tobytes():
            with dr.suspend_grad():
                self._latest = sample.tobytes(), self._estimate(sample)
        nmse = self._latest[1]
        if (worst := float(nmse.max())) <= WORST_SILENT:
            return []
        concerned = self._links.split(np.flatnonzero(nmse > WORST_SILENT))
        text = (
            f"The paths' gains are frozen at the carrier, which costs an estimated NMSE of "
            f"{worst:.2g} at these frequencies from {self._links.label(int(nmse.argmax()))}. Solve "
            f"with bandwidth={2 * np.abs(offsets).max():g}, or with self_check=False to skip this "
            "estimate."
        )
        count = len(concerned)
        return [Caution("frozen gains", text, worst, count, links=concerned, estimate=worst)]

    @cached_property
    def _strongest(self) -> tuple[Probes, Int[np.ndarray, " n"], Float64[np.ndarray, " n"]]:
        """The patches that hold nearly all power, with their links and powers."""
        powers = Powers.from_tables(self._groups, self._links)
        power = powers.of_patches
        is_strong = ~select_weakest(powers.link, power, _LEFT_OUT * powers.of_links, power)
        is_strong[power.argmax()] = True
        probes = Probes.from_patches(self._context, self._groups, is_strong)
        return probes, powers.link[is_strong], power[is_strong]

    def _estimate(self, offsets: Offsets) -> Float64[np.ndarray, " links"]:
        probes, link, power = self._strongest
        at_carrier, sampled = probes.sample(self._context, offsets)
        error, truth = (
            np.bincount(link, power * measure_powers(x).sum(axis=1), len(self._links))
            for x in (sampled - at_carrier, sampled)
        )
        return error / np.where(truth > 0, truth, np.inf)
