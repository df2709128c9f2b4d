"""Rays: waves that must be added as fields, so that the powers of what results can be added.

A *wave* is one slot of one link. A mirror's wave is a ray on its own. An edge's or a body's is only
a correction to the waves beside it, and can be far stronger than their sum. So it joins the most
similar wave that outranks it, if that is within a few Fresnel zones.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Self

import drjit as dr
import numpy as np
from jaxtyping import Complex, Float32, Float64, Int, UInt32
from scipy.constants import speed_of_light

from .._progress import track
from ..geometry.graphs import expand_ranges, follow_to_roots, pick_greatest
from ..kernels.backend import (
    download,
    jit,
    make_slices,
    multiply_index,
    reduce_at,
    split_by_cost,
    upload_table,
)
from ..optics.batch import Batch, find_first_of_each, hash_rows, sort_within_groups
from ..optics.geometry import norm
from ..optics.steps import Step
from .members import PairTerms, iterate_terms
from .powers import Powers
from .pruning import split_by_group
from .terminals import Links
from .terms import Blocks, Terms

_Numbers = Int[np.ndarray, " waves"]
Precoders = Complex[np.ndarray, "tx tx_antennas"]

# Two waves are close if their lengths differ by less than so many wavelengths somewhere on the
# arrays, and their directions by less than this angle [rad]. A knife edge's wave with that detour
# moves its ray's power by 0.7 dB at most. Larger limits would join waves that arrays can resolve.
_CLOSE_WAVELENGTHS = 2.0
_CLOSE_ANGLE = 0.3
# Two mirror waves are one if they are closer by this factor, as on either side of a pane's rim.
_COINCIDENT = 1e-4
# These affect only speed and memory: the sums, and the pairs of waves, that are held at a time.
_FIELDS_PER_BATCH = 2**22
_COMPARISONS_PER_BATCH = 2**20


@dataclass(frozen=True, eq=False)
class Waves(Batch):
    """Paths between the devices' centres. Both directions point away from their device."""

    link: _Numbers
    length: Float64[np.ndarray, " waves"]  # m
    departure: Float32[np.ndarray, "waves 3"]
    arrival: Float32[np.ndarray, "waves 3"]
    steps: UInt32[np.ndarray, "waves depth"]

    @classmethod
    def from_patches(cls, groups: Sequence[Terms], links: Links, depth: int) -> Self:
        """One for each patch."""
        centres = Links(links.rx.at_centres(), links.tx.at_centres())
        none, vectors = np.zeros(0, np.int32), np.zeros((0, 3), np.float32)
        parts = [cls(none, np.zeros(0), vectors, vectors, np.zeros((0, depth), np.uint32))]
        for pairs in iterate_terms(list(map(_reduce_to_centres, groups)), centres):
            patches = pairs.terms.patches
            directions = pairs.compute_direction("tx"), pairs.compute_direction("rx")
            columns = [pairs.length, *directions, pairs.steps]
            dr.eval(columns)
            found = (download(column, len(patches)) for column in columns)
            parts.append(cls(patches.link, *found))
        return cls.concatenate(parts)


class Rays:
    """The rays of a channel whose paths are `groups`.

    Attributes:
        leaders: Each ray's foremost wave, which gives it its delay, angles and cause. They are
            sorted by link.
        is_direct: Whether each holds the wave that meets nothing.
        of_patches: The ray of each patch, one group after another.
    """

    def __init__(
        self, groups: Sequence[Terms], links: Links, frequency: float, depth: int, by_pair: bool
    ) -> None:
        """With `by_pair`, every element pair has slots of its own."""
        self.groups = [terms for terms in groups if len(terms)]
        self.links = links
        self.frequency = frequency
        self.is_by_pair = by_pair
        powers = Powers.from_tables(self.groups, links)
        keys = np.column_stack([powers.link, self.list_patches("path" if by_pair else "slot")])
        _, wave = find_first_of_each(hash_rows(keys))

        # A wave has the geometry of its strongest patch.
        strongest = np.sort(pick_greatest(wave, powers.of_patches))
        is_chosen = np.zeros(len(wave), bool)
        is_chosen[strongest] = True
        chosen = [terms.keep(own) for terms, own in self._split(is_chosen)]
        waves = Waves.from_patches(chosen, links, depth)
        power = np.bincount(wave, powers.of_patches)[wave[strongest]]

        order = sort_within_groups(waves.link, waves.length)
        waves = waves[order]
        parent = _choose_parents(waves, power[order], links, speed_of_light / frequency)
        is_leader = parent == np.arange(len(waves))
        ray = (np.cumsum(is_leader) - 1)[follow_to_roots(parent)]
        ray_of_wave = np.empty(len(waves), np.int64)
        ray_of_wave[wave[strongest[order]]] = ray
        self.is_direct = np.zeros(is_leader.sum(), bool)
        self.is_direct[ray[~waves.steps.any(axis=1)]] = True
        self.leaders = waves[is_leader]
        self.of_patches = ray_of_wave[wave]

    def __len__(self) -> int:
        return len(self.leaders)

    def list_patches(self, name: str) -> Int[np.ndarray, " patches"]:
        """The field `name` of all `Patches`."""
        return np.concatenate([np.zeros(0, int), *(getattr(x.patches, name) for x in self.groups)])

    @cached_property
    def mean_powers(self) -> Float64[np.ndarray, " rays"]:
        """Each ray's power gain at the carrier, averaged over its link's pairs of antennas."""
        power = np.zeros(len(self))
        for rays, powers in self.iterate_powers():
            power[rays] = powers.sum(axis=(1, 2))
        pairs = np.outer(self.links.rx.own_antennas, self.links.tx.own_antennas).ravel()
        return power / pairs[self.leaders.link]

    def iterate_powers(
        self, precoders: Precoders | None = None
    ) -> Iterator[tuple[slice, Float64[np.ndarray, "rays rx_antennas tx_antennas"]]]:
        """|Σ a·exp(−j2πf·τ)|² over each ray's waves, for some rays at a time.

        With `precoders`, the transmit antennas send together, and their axis has one entry.
        """
        size = self.links.rx.antennas, self.links.tx.antennas
        shape = size if precoders is None else (size[0], 1)
        for rays in track("rays", make_slices(len(self), _FIELDS_PER_BATCH // prod(shape))):
            count = rays.stop - rays.start
            sums = dr.zeros(jit.Float64, 2 * count * prod(shape))
            for pairs in iterate_terms(self._select(rays), self.links):
                self._add_fields(sums, pairs, precoders)
            powers = dr.block_sum(dr.square(sums), 2)
            yield rays, download(powers, count * prod(shape)).reshape(count, *shape)

    def _split(self, values: np.ndarray) -> Iterator[tuple[Terms, np.ndarray]]:
        return split_by_group(self.groups, values) if self.groups else iter(())

    def _select(self, rays: slice) -> list[Terms]:
        """The patches of those `rays`, with their numbers among them in the place of slots."""
        return [
            replace(terms, patches=replace(terms.patches, slot=ray - rays.start)).keep(is_own)
            for terms, ray in self._split(self.of_patches)
            if (is_own := (ray >= rays.start) & (ray < rays.stop)).any()
        ]

    def _add_fields(self, sums: jit.Float64, pairs: PairTerms, precoders: Precoders | None) -> None:
        """Add a batch's terms to the `sums`, flat [rays, rx antennas, tx antennas, (re, im)]."""
        arrays = pairs.batch.arrays
        rx, tx = self.links.rx, self.links.tx
        cycles = pairs.length * dr.opaque(jit.Float64, -self.frequency / speed_of_light)
        first_row = multiply_index(pairs.batch.look_up("slot", pairs.patch), rx.antennas)
        ports = np.ndindex(arrays.rx.polarisations, arrays.tx.polarisations)
        for polarisation, (rx_port, tx_port) in enumerate(ports):
            field = jit.Complex2f64(*pairs.compute_gain(polarisation, cycles))
            row = first_row + pairs.rx.element + dr.opaque(jit.UInt32, rx_port * arrays.rx.elements)
            column = pairs.tx.element + dr.opaque(jit.UInt32, tx_port * arrays.tx.elements)
            if precoders is None:
                entry = multiply_index(row, tx.antennas) + column
            else:
                table = upload_table(jit.Float64, precoders.astype(complex).ravel().view(float))
                first = multiply_index(pairs.batch.get_device("tx", pairs.patch), tx.antennas)
                field *= jit.Complex2f64(*dr.gather(jit.Array2f64, table, first + column))
                entry = row
            for k, part in enumerate(field):
                reduce_at(sums, part, 2 * entry + k, pairs.present)
        dr.eval(sums)


def _reduce_to_centres(terms: Terms) -> Terms:
    """The same paths without gains, between single elements."""
    blocks = np.zeros(len(terms), np.int32)
    patches = replace(terms.patches, rx_block=blocks, tx_block=blocks)
    return Terms(patches, terms.paths, Blocks.make_whole(1), Blocks.make_whole(1), [])


def _choose_parents(
    waves: Waves, power: Float64[np.ndarray, " waves"], links: Links, wavelength: float
) -> _Numbers:
    """The wave that each joins, or else itself. The `waves` are sorted by link and length."""
    steps = Step.unpack(waves.steps)
    bends = (steps.is_edge | steps.is_on_body).sum(axis=1) + (steps.corner > 0).sum(axis=1)
    rank = np.argsort(sort_within_groups(bends, -power))  # The simplest and strongest come first.
    tolerance = _CLOSE_WAVELENGTHS * wavelength

    # Only neighbours in length can be close. Diffuse waves are independent of all others.
    rows = np.flatnonzero(~steps.is_diffuse.any(axis=1))
    reach = tolerance + _CLOSE_ANGLE * sum(links.radii)
    place = (waves.length + waves.link * (waves.length.max(initial=0) + 2 * reach))[rows]
    own_reach = np.where(bends[rows] > 0, reach, reach * _COINCIDENT)
    first, stop = np.searchsorted(place, [place - own_reach, place + own_reach])

    parent = np.arange(len(waves))
    for batch in split_by_cost(stop - first, _COMPARISONS_PER_BATCH):
        own, other = expand_ranges(first[batch], stop[batch])
        own, other = rows[own + batch.start], rows[other]
        is_outranked = rank[other] < rank[own]
        own, other = own[is_outranked], other[is_outranked]
        at_rx, at_tx = (norm(x[own] - x[other]) for x in (waves.arrival, waves.departure))
        # Across an array of radius R, the lengths change by R·Δk against each other.
        allowed = tolerance + links.rx.radius * at_rx + links.tx.radius * at_tx
        gap = np.abs(waves.length[own] - waves.length[other])
        mismatch = np.maximum(gap / allowed, np.maximum(at_rx, at_tx) / _CLOSE_ANGLE)
        close = np.flatnonzero(mismatch < np.where(bends[own] > 0, 1, _COINCIDENT))
        best = close[pick_greatest(own[close] - rows[batch.start], -mismatch[close])]
        parent[own[best]] = other[best]
    return parent
