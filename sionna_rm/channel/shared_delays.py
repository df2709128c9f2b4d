"""An impulse response whose delays all elements share, as Sionna's synthetic arrays have it.

A pair's path arrives Δ after that between the centres. Without `bandwidth`, Δ only turns its phase
at the carrier, and the beam does not squint. With it, a filter of fractional delay spreads the path
over delays that are δ apart (see `band`):

    exp(−j2πfΔ) ≈ Σₙ h(Δ/δ − n)·exp(−j2π·f·n·δ),    with a windowed sinc h.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import drjit as dr
import numpy as np
from jaxtyping import Float64
from scipy.constants import speed_of_light

from ..kernels.backend import (
    compute_sine,
    jit,
    look_up,
    multiply_index,
    reduce_at,
    take,
    upload_table,
)
from ..kernels.budget import require_room
from ..optics.batch import rank_within_groups
from ..optics.cautions import WORST_SILENT, Caution, warn
from .band import ALLOWED_NMSE, SlotRuns
from .kernel import LinkLengths
from .members import PairTerms, iterate_terms
from .powers import Powers
from .pruning import select_weakest
from .terminals import Links
from .terms import Terms

CentreLengths = Float64[np.ndarray, "links slots"]  # m, of the paths between the centres
# The filter reaches so many steps of δ to each side. With its Blackman window, it then errs by less
# than an NMSE of 1e-6 within the band.
_FILTER_REACH = 6


@dataclass(frozen=True)
class SharedDelays:
    """Each path of `groups` as a run of paths whose delays are `spacing` [s] apart."""

    groups: Sequence[Terms]
    links: Links
    carrier: float  # Hz
    spacing: float
    lengths: CentreLengths
    runs: SlotRuns

    @classmethod
    def plan(
        cls,
        groups: Sequence[Terms],
        links: Links,
        carrier: float,
        spacing: float,
        lengths: CentreLengths,
    ) -> SharedDelays:
        """Give a longer run to each path that is strong enough for its Δ to matter."""
        runs = SlotRuns.from_groups(groups)
        path = np.concatenate([np.zeros(0, int), *runs.path])
        farthest = np.zeros(len(runs.link))  # |Δ|/δ
        np.maximum.at(farthest, path, _measure_extents(groups, links, lengths) / spacing)
        powers = Powers.from_tables(groups, links)
        # At the band's ends, Δ = δ is a quarter of a cycle.
        cost = np.bincount(path, powers.of_patches) * np.minimum(np.pi / 2 * farthest, 2) ** 2
        allowed = ALLOWED_NMSE * powers.of_links * powers.measure_coherence(groups, carrier)
        is_weak = select_weakest(runs.link, cost, allowed, cost)
        more = np.where(is_weak, 0, np.floor(farthest).astype(int) + _FILTER_REACH)
        return cls(groups, links, carrier, spacing, lengths, replace(runs, reach=runs.reach + more))

    def list_slots(self) -> tuple[np.ndarray, Float64[np.ndarray, "links slots"]]:
        """For each new slot, its path's old one or −1, and its delay [s] after that path."""
        runs = self.runs
        path = np.repeat(np.arange(len(runs.link)), 2 * runs.reach + 1)
        step = rank_within_groups(path) - runs.reach[path]
        places = runs.link[path], runs.middle[path] + step
        old = np.full((len(self.links), runs.slots), -1)
        old[places] = runs.slot[path]
        delays = np.zeros(old.shape)
        delays[places] = step * self.spacing
        return old, delays

    def compute_gains(self, origins: LinkLengths) -> jit.Float:
        """Baseband gains, flat [rx, rx antennas, tx, tx antennas, new slots, (re, im)].

        Each link's length `origins` [m] has no phase.
        """
        values = self.links.antenna_pairs * self.runs.slots
        advice = "cfr and taps do not need it, and synthetic_array=False needs fewer paths."
        require_room(f"`cir` with {self.runs.slots} paths for its band", values, 32, advice)
        output = dr.zeros(jit.Float, 2 * values)
        for terms, path in zip(self.groups, self.runs.path, strict=True):
            # The batches of a group carry each patch's path in the place of its slot.
            for copy in replace(terms, patches=replace(terms.patches, slot=path)).list_copies():
                for pairs in iterate_terms([copy], self.links):
                    self._spread(output, pairs, origins)
        return output

    def _spread(self, output: jit.Float, pairs: PairTerms, origins: LinkLengths) -> None:
        runs = self.runs
        batch = pairs.batch
        path = batch.look_up("slot", pairs.patch)
        centre = take(upload_table(jit.Float64, self.lengths[runs.link, runs.slot]), path)
        origin = take(upload_table(jit.Float64, origins), pairs.link)
        cycles = (origin - pairs.length) * dr.opaque(jit.Float64, self.carrier / speed_of_light)
        per_metre = dr.opaque(jit.Float64, 1 / (speed_of_light * self.spacing))
        late = jit.Float((pairs.length - centre) * per_metre)  # Δ/δ
        reach = jit.Int32(look_up(runs.reach, path))
        middle = jit.Int32(look_up(runs.middle, path))
        elements = pairs.rx.element, pairs.tx.element
        for polarisation in range(batch.arrays.polarisations):
            gain = jit.Array2f(*pairs.compute_gain(polarisation, cycles))
            pair = batch.index_pair(pairs.link, jit.UInt32(polarisation), elements, reverse=False)
            first = multiply_index(pair, runs.slots)
            for k in range(1 - _FILTER_REACH, _FILTER_REACH + 1):
                step = jit.Int32(dr.floor(late)) + k
                is_kept = pairs.present & (dr.abs(step) <= reach)
                entry = first + jit.UInt32(middle + step)
                reduce_at(output, gain * _filter(late - jit.Float(step)), entry, is_kept)
        dr.eval(output)


def warn_of_squint(
    groups: Sequence[Terms], links: Links, width: float, lengths: CentreLengths
) -> None:
    """Warn if shared delays cost much over a band of `width` [Hz].

    A term's mean of |exp(−j2πfΔ) − 1|² over that band is 2·(1 − sinc(width·Δ)).
    """
    table = upload_table(jit.Float64, lengths)
    per_metre = dr.opaque(jit.Float64, width / speed_of_light)
    power, error = np.zeros((2, len(links)))
    for pairs in iterate_terms(groups, links):
        own = pairs.compute_power()
        kept = _sinc(jit.Float(_measure_lag(pairs, table, lengths.shape[1]) * per_metre))
        link = pairs.terms.patches.link
        np.add.at(power, link, pairs.reduce(dr.ReduceOp.Add, own))
        np.add.at(error, link, pairs.reduce(dr.ReduceOp.Add, own * 2 * (1 - kept)))
    nmse = error / np.where(power > 0, power, 1)
    if (worst := float(nmse.max())) <= WORST_SILENT:
        return
    concerned = links.split(np.flatnonzero(nmse > WORST_SILENT))
    text = (
        f"cir gives all elements the centres' delays, which erases beam squint. Summed over the "
        f"scene's bandwidth of {width:g} Hz, that is an NMSE of {worst:.2g} from "
        f"{links.label(int(nmse.argmax()))}. Solve with bandwidth={width:g} or with "
        "synthetic_array=False, or use cfr or taps."
    )
    warn(Caution("shared delays", text, count=len(concerned), links=concerned, estimate=worst))


def may_squint(links: Links, width: float) -> bool:
    """Whether `warn_of_squint` could warn. |Δ| is at most both arrays' radii over c."""
    return (np.pi * width * sum(links.radii) / speed_of_light) ** 2 / 3 > WORST_SILENT


def _measure_extents(
    groups: Sequence[Terms], links: Links, lengths: CentreLengths
) -> Float64[np.ndarray, " patches"]:
    """Each patch's largest |Δ| [s]."""
    table = upload_table(jit.Float64, lengths)
    extents = [np.zeros(0)]
    for pairs in iterate_terms([replace(terms, delay=0.0) for terms in groups], links):
        lag = dr.select(pairs.present, dr.abs(_measure_lag(pairs, table, lengths.shape[1])), 0.0)
        extents.append(pairs.reduce(dr.ReduceOp.Max, lag) / speed_of_light)
    return np.concatenate(extents)


def _measure_lag(pairs: PairTerms, lengths: jit.Float64, slots: int) -> jit.Float64:
    """c·Δ [m] of each term, from the `CentreLengths` on the device."""
    slot = pairs.batch.look_up("slot", pairs.patch)
    return pairs.length - take(lengths, multiply_index(pairs.link, slots) + slot)


def _sinc(x: jit.Float) -> jit.Float:
    return dr.select(x == 0, 1.0, compute_sine(np.pi * x) / (np.pi * x))


def _filter(x: jit.Float) -> jit.Float:
    """h(x): sinc(x) under Blackman's window."""
    angle = np.pi * x / _FILTER_REACH
    return _sinc(x) * (0.42 + 0.5 * dr.cos(angle) + 0.08 * dr.cos(2 * angle))
