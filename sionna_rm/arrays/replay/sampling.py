"""A few elements of each array, solved exactly, to learn about all of them."""

from collections.abc import Sequence
from dataclasses import replace
from math import isqrt

import numpy as np
from jaxtyping import Complex128, Int
from numpy.typing import ArrayLike
from scipy.constants import golden_ratio

from ...channel.columns import Tones
from ...channel.kernel import Request, synthesise
from ...channel.terminals import Links, Terminals
from ...channel.terms import Terms
from ...scene.context import Context
from ...search.culling import Candidates
from .outright import make_whole_cells, solve_outright

Responses = Complex128[np.ndarray, "members rx_elements tx_elements polarisations frequencies"]


def sample_elements(links: Links, pairs: int, most: int | None = None) -> Links:
    """The same devices with about so many `pairs` of their elements, and the `most` at each end."""
    rx = min(links.rx.elements, most or pairs, max(isqrt(pairs), pairs // links.tx.elements))
    tx = min(links.tx.elements, most or pairs, pairs // rx)
    return Links(spread_elements(links.rx, rx), spread_elements(links.tx, tx))


def spread_elements(devices: Terminals, count: int) -> Terminals:
    """With `count` elements near a Fibonacci lattice, which samples rows and columns alike.

    Its points are evenly spaced along the array's longest side, and each lies the golden ratio
    further across than the one before.
    """
    if count == devices.elements:
        return devices
    layout = devices.layouts[0]
    sides = layout[:, np.argsort(-np.ptp(layout, axis=0).round(6), kind="stable")[:2]]
    k = np.arange(count)
    shares = np.column_stack([(k + 0.5) / count, (0.5 + k * golden_ratio) % 1])
    lattice = np.take_along_axis(np.sort(sides, axis=0), (shares * len(layout)).astype(int), axis=0)
    return devices.with_elements(np.linalg.norm(lattice[:, None] - sides, axis=2).argmin(axis=1))


def solve_sample(context: Context, candidates: Candidates, sample: Links) -> list[Terms]:
    """The paths of the `candidates` at every pair of the `sample`, without slots."""
    if not len(candidates):
        return []
    parts = solve_outright(context, make_whole_cells(replace(candidates, links=sample)))
    return [replace(part.terms, patches=part.terms.patches.sorted()) for part in parts]


def respond(
    context: Context,
    terms: Sequence[Terms],
    sample: Links,
    members: Int[np.ndarray, " members"],
    offsets: ArrayLike = (0.0,),
) -> Responses:
    """The response of the links `members`, at some `offsets` [Hz] from the carrier."""
    is_wanted = np.zeros(len(sample), bool)
    is_wanted[members] = True
    terms = [each.keep(is_wanted[each.patches.link]) for each in terms]
    tones = Tones(np.asarray(offsets, float))
    request = Request(context.snapshot.frequency, tones, 1.0, 1, reverse=False)
    h = synthesise(terms, sample, request, np.zeros(len(sample))).numpy().view(np.complex64)
    ends = [(len(end), end.polarisations, end.elements) for end in (sample.rx, sample.tx)]
    rx, tx = np.divmod(members, len(sample.tx))
    h = h.reshape(*ends[0], *ends[1], len(tones))[rx, :, :, tx].transpose(0, 2, 4, 1, 3, 5)
    return h.reshape(len(members), *sample.size, -1, len(tones)).astype(complex)
