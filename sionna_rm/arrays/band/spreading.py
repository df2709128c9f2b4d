"""Giving each patch the copies that make it right across the band: see `channel.band`.

The change of a gain from the carrier is sampled at Chebyshev's nodes, and the copies' gains are
fitted to it by least squares. A patch gets the fewest copies that keep its link within its budget,
so most weak ones keep their one gain.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float64, Int

from ..._progress import track
from ...channel.band import ALLOWED_NMSE, Offsets
from ...channel.powers import Powers
from ...channel.pruning import select_weakest, split_by_group
from ...channel.terminals import Links
from ...channel.terms import Copy, Terms
from ...kernels.budget import require_room
from ...scene.context import Context
from ...scene.materials import require_band
from ...scene.spectrum import Spectrum
from .copies import (
    COUNTS,
    OFF_NODES,
    list_delays,
    list_nodes,
    list_phasors,
    make_fit,
    make_gain_fit,
    warn_of_misfit,
)
from .probes import Probes, measure_powers
from .tables import TableEntries


def spread_over_band(context: Context, links: Links, groups: Sequence[Terms]) -> list[Terms]:
    """`groups` with their copies, if the option `bandwidth` is set."""
    groups = [terms for terms in groups if len(terms)]
    if (width := context.options.bandwidth) is None:
        return groups
    carrier = context.snapshot.frequency
    materials = context.snapshot.materials
    require_band(materials.objects, (carrier - width / 2, carrier + width / 2))
    if own := materials.unusual:
        context.note_caution(
            "frozen materials",
            f"The material {own[0]!r} has its own code, which is run at the carrier alone. Its "
            "coefficients stay the same across the band.",
            count=len(own),
            things="materials",
        )
    if not groups:
        return groups
    counts = _choose_counts(context, links, groups, width)
    return [
        _add_copies(context, links, terms.keep(own == count), count, width)
        for terms, own in track("band", list(split_by_group(groups, counts)))
        for count in np.unique(own).tolist()
    ]


def _choose_counts(
    context: Context, links: Links, groups: Sequence[Terms], width: float
) -> Int[np.ndarray, " patches"]:
    """How many copies each patch needs. Each count's fit is tested at the next one's nodes."""
    powers = Powers.from_tables(groups, links)
    coherence = powers.measure_coherence(groups, context.snapshot.frequency)
    probes = Probes.from_patches(context, groups, np.ones(len(powers.link), bool))
    counts = np.zeros(len(probes), int)
    rows = np.arange(len(probes))
    across_band = None  # Each link's power at the band's bottom, middle and top.
    for count in COUNTS:
        nodes = list_nodes(max(3, 2 * count - 1), width)
        tested = np.append(nodes, OFF_NODES * width)
        link, power = powers.link[rows], powers.of_patches[rows, None]
        at_carrier, sampled = probes[rows].sample(context, tested)
        if across_band is None:
            across_band = np.zeros((len(links), 3))
            own = power * measure_powers(sampled[:, :3]) * coherence[link, None]
            np.add.at(across_band, link, own)
        error = sampled - at_carrier
        if count > 1:
            fitted = make_fit(count, width) @ error[:, : len(nodes) : 2]
            error -= list_phasors(count, tested, width) @ fitted
        level = _interpolate_powers(across_band, tested / width)[link]
        nmse = (power * measure_powers(error) / level).max(axis=1)
        counts[rows] = count
        is_met = select_weakest(link, nmse, np.full(len(links), ALLOWED_NMSE), nmse)
        if is_met.all():
            return counts
        rows = rows[~is_met]
    warn_of_misfit(context, links, np.bincount(link, nmse, len(links)))
    return counts


def _interpolate_powers(
    powers: Float64[np.ndarray, "links 3"], shares: Offsets
) -> Float64[np.ndarray, "links frequencies"]:
    """Linearly in dB, from the band's bottom, middle and top to `shares` of its width."""
    weights = np.maximum(1 - np.abs(2 * shares - np.array([[-1], [0], [1]])), 0)
    return np.exp(np.log(np.maximum(powers, np.finfo(float).tiny)) @ weights)


def _add_copies(context: Context, links: Links, terms: Terms, count: int, width: float) -> Terms:
    if count == 1:
        return replace(terms, copies=[Copy(0.0, terms.gains)])
    places = sum(gains.rx * gains.tx for gains in terms.gains)
    advice = "Raise the tolerance, solve fewer links or a narrower band, or use model='rm-rt'."
    values = len(terms) * links.polarisations * places * count
    require_room("The gains across the band", values, 32, advice)

    carrier = context.snapshot.frequency
    frequencies = carrier + list_nodes(count, width)
    delays = list_delays(count, width)
    middle = count // 2
    fit = make_gain_fit(count, width, carrier)
    tables = []
    for number in range(len(terms.gains)):
        entries = TableEntries(terms, links, number)
        sampled = entries.evaluate(
            lambda case: context.with_spectrum(Spectrum(frequencies, case)),
            count,
            context.options.lanes // 2,
        )
        gains = entries.scale_changes(sampled[..., middle], sampled) @ fit.T.astype(np.complex64)
        gains[..., middle] += entries.read()
        tables.append([entries.upload(gains[..., k]) for k in range(count)])
    copies = map(Copy, delays.tolist(), zip(*tables, strict=True))
    return replace(terms, copies=list(copies))
