"""How strong each patch and each link is, cheaply: to decide what may be approximated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from typing import Self

import drjit as dr
import numpy as np
from jaxtyping import Float64

from ..kernels.backend import download, jit
from .columns import Tones
from .kernel import Request, synthesise
from .terminals import Links
from .terms import PatchBatch, Terms, split_into_batches

# A link's response is sampled at about so many elements of each array. It sets only an error
# budget. Heuristic: more cost time, and fewer make the budget follow the fading.
_SAMPLED_ELEMENTS = 7


@dataclass(frozen=True)
class Powers:
    """Powers at the carrier, summed over element pairs and polarisations.

    Attributes:
        of_patches: One group after another. Shadows within a patch are ignored.
        link: Of each patch.
    """

    of_patches: Float64[np.ndarray, " patches"]
    link: np.ndarray
    links: Links

    @classmethod
    def from_tables(cls, groups: Sequence[Terms], links: Links) -> Self:
        """Read them off the tables of gains, without a lane for each pair."""
        powers = [np.zeros(0), *map(_estimate_patch_powers, split_into_batches(groups, links))]
        link = [np.zeros(0, int), *(terms.patches.link for terms in groups)]
        return cls(np.concatenate(powers), np.concatenate(link), links)

    @property
    def of_links(self) -> Float64[np.ndarray, " links"]:
        """The sum over each link's patches."""
        return np.bincount(self.link, self.of_patches, len(self.links))

    def measure_coherence(
        self, groups: Sequence[Terms], carrier: float
    ) -> Float64[np.ndarray, " links"]:
        """The share of `of_links` that is left once the paths interfere; at most 1.

        The waves of a small object's edges largely cancel, so it can be 1e-3 or less.
        """
        links = self.links
        rx, tx = (slice(0, count, ceil(count / _SAMPLED_ELEMENTS)) for count in links.size)
        sample = Links(links.rx.with_elements(rx), links.tx.with_elements(tx))
        sampled = [terms for group in groups if len(terms := group.restrict(rx, tx))]
        request = Request(carrier, Tones(np.zeros(1)), 1.0, 1, reverse=False)
        h = synthesise(sampled, sample, request, np.zeros(len(links))).numpy().astype(float)
        h = h.reshape(len(links.rx), sample.rx.antennas, len(links.tx), -1)
        power = (h**2).sum(axis=(1, 3)).ravel() * np.prod(links.size) / np.prod(sample.size)
        # A sample that lies wholly in a shadow says nothing.
        return np.where((power > 0) & (power < self.of_links), power, self.of_links) / np.where(
            self.of_links > 0, self.of_links, 1
        )


def _estimate_patch_powers(batch: PatchBatch) -> Float64[np.ndarray, " patches"]:
    terms = batch.terms
    patches = terms.patches
    table = terms.gains[0]
    row_size = 2 * batch.arrays.polarisations * table.rx * table.tx
    by_row = dr.block_sum(dr.square(jit.Float64(table.values)), row_size).numpy()
    pairs = terms.rx.counts[patches.rx_block] * terms.tx.counts[patches.tx_block]
    length = download(batch.wavefronts.length, len(terms))
    return by_row[patches.row] * pairs / (table.rx * table.tx) / length**2
