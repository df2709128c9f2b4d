"""Arrays whose elements have patterns of their own, as an `ElementArray`'s can.

Such gains jump from element to element, so nothing could be interpolated. But the field that falls
on the array is smooth. So the paths are solved for three short dipoles at each element, along the
device's axes, and an element of pattern E(k̂) then has the gain

    g = Σ_axes E_axis(k̂)·g_axis,    with E conjugated at a receiver.

Unlike the two polarisations V and H, the dipoles have no poles at which k̂ would have to be exact.
"""

from collections.abc import Sequence
from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np

from ..channel.members import PairTerms, iterate_terms
from ..channel.terminals import ENDS, Links
from ..channel.terms import Blocks, Copy, Gains, Terms
from ..em.antennas import compute_antenna_fields, compute_element_fields, require_finite
from ..kernels.backend import download, make_lanes, multiply_index, take, upload_table
from ..kernels.budget import require_room
from ..optics.wavefronts import End
from ..scene.context import Context
from ..scene.element_patterns import get_element_patterns
from ..scene.patterns import DIPOLES, make_dipole_patterns, make_isotropic_patterns

_Matrix = list[list[mi.Complex2f]]
_ADVICE = "Solve fewer links at a time, or raise the tolerance, which leaves out more weak paths."
# A field may have this share of its power in the lesser of V and H, over so many directions. That
# is a slant of 9°, which in a street moves the diffuse power by 0.3 dB.
_MOST_SLANT = 0.025
_DIRECTIONS = 64


class Dipoles:
    """The same devices with three dipoles in place of each element that has its own pattern.

    Attributes:
        context, links: What to solve. They are those given, if no element has its own pattern.
    """

    def __init__(self, context: Context, links: Links) -> None:
        self._patterns = {end: context.snapshot.patterns(end) for end in ENDS}
        self._ends = list_element_ends(context)
        self._real_links = links
        self.context = context.with_patterns(dict.fromkeys(self._ends, make_dipole_patterns()))
        self.links = links
        if self._ends:
            ends = {end: replace(getattr(links, end), polarisations=DIPOLES) for end in self._ends}
            self.links = replace(links, **ends)
        if "tx" in self._ends and context.options.diffuse_reflection:
            _warn_if_slanted(context, links)

    def combine(self, groups: Sequence[Terms]) -> list[Terms]:
        """The dipoles' paths as those of the elements, with a gain for each pair."""
        if not self._ends:
            return list(groups)
        count = sum(len(terms) * terms.pairs * (1 + len(terms.copies)) for terms in groups)
        count *= self._real_links.polarisations
        require_room("The gains of an ElementArray's pairs", count, 8, _ADVICE)
        return [self._combine_batch(pairs) for pairs in iterate_terms(groups, self.links)]

    def _combine_batch(self, pairs: PairTerms) -> Terms:
        terms = pairs.terms
        weights = {end: self._weigh_dipoles(pairs, end) for end in self._ends}

        def tabulate(tables: Sequence[Gains]) -> list[Gains]:
            flat = [mi.Complex2f(*amplitude) for amplitude in pairs.read_amplitudes(tables)]
            columns = self.links.tx.polarisations
            gains = [flat[first : first + columns] for first in range(0, len(flat), columns)]
            if "rx" in weights:
                gains = _multiply([list(map(dr.conj, row)) for row in weights["rx"]], gains)
            if "tx" in weights:
                gains = _multiply(gains, list(map(list, zip(*weights["tx"], strict=True))))
            return [_store([mi.Array2f(*gain) for row in gains for gain in row], terms)]

        detours = None if terms.detours is None else pairs.read_detour()
        dr.eval(detours)
        return replace(
            terms,
            patches=replace(terms.patches, row=np.arange(len(terms), dtype=np.int32)),
            rx=_give_own_places(terms.rx),
            tx=_give_own_places(terms.tx),
            gains=tabulate(terms.gains),
            copies=[Copy(copy.delay, tabulate(copy.gains)) for copy in terms.copies],
            detours=detours,
            shadows=None,
            weights=None,
        )

    def _weigh_dipoles(self, pairs: PairTerms, end: End) -> _Matrix:
        """E_axis(k̂) of each pair's element at that `end`, [polarisations][axes]."""
        pose = getattr(self.links, end).get_pose(pairs.batch.get_device(end, pairs.patch))
        direction = dr.normalize(mi.Vector3f(pairs.compute_direction(end)))
        element = getattr(pairs, end).element
        fields = compute_element_fields(self._patterns[end], pose, direction, element)
        return [[field.resolve(mi.Vector3f(axis)) for axis in pose.axes] for field in fields]


def list_element_ends(context: Context) -> list[End]:
    """The ends at which the elements have patterns of their own."""
    return [end for end in ENDS if get_element_patterns(context.snapshot.patterns(end))]


def keep_elements(context: Context, rx: slice, tx: slice) -> Context:
    """The context for arrays that are cut down to those elements."""
    chosen = {"rx": rx, "tx": tx}
    return context.with_patterns(
        {
            end: [x.keep(chosen[end]) for x in get_element_patterns(context.snapshot.patterns(end))]
            for end in list_element_ends(context)
        }
    )


def _warn_if_slanted(context: Context, links: Links) -> None:
    """Diffuse gains are made linear in V and H, which is exact only for a field that is either."""
    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, 3))
    way, element = make_lanes(_DIRECTIONS, links.tx.elements)
    direction = dr.normalize(take(upload_table(mi.Vector3f, directions), way))
    pose = links.tx.get_pose(0 * way)
    upright = compute_antenna_fields(make_isotropic_patterns(), pose, direction)
    fields = compute_element_fields(context.snapshot.patterns("tx"), pose, direction, element)
    parts = [[dr.square(dr.abs(field.multiply(axis))) for axis in upright] for field in fields]
    powers = download(parts, dr.width(way))  # [lanes, V and H, polarisations]
    if powers.min(axis=1).sum() > _MOST_SLANT * powers.sum():
        context.note_caution(
            "diffuse polarisation",
            f"The elements of {links.tx.label(0)} send slanted or circular polarisation. Sionna's "
            "diffuse gain is not linear in the field, so their diffuse power can be 1 to 3 dB from "
            "that of one device for each element. All other paths are exact.",
        )


def _multiply(left: _Matrix, right: _Matrix) -> _Matrix:
    columns = list(zip(*right, strict=True))
    return [[sum(x * y for x, y in zip(a, b, strict=True)) for b in columns] for a in left]


def _store(amplitudes: list[mi.Array2f], terms: Terms) -> Gains:
    """A table of those of `PairTerms`, which has one for each pair of polarisations."""
    values = dr.empty(mi.Float, 2 * len(terms) * len(amplitudes) * terms.pairs)
    patch, pair = make_lanes(len(terms), terms.pairs)
    for k, amplitude in enumerate(amplitudes):
        entry = multiply_index(patch * len(amplitudes) + k, terms.pairs) + pair
        dr.scatter(values, amplitude, entry, mode=dr.ReduceMode.Permute)
    require_finite(amplitudes)
    return Gains(values, terms.rx.size, terms.tx.size)


def _give_own_places(blocks: Blocks) -> Blocks:
    return replace(blocks, places=np.broadcast_to(np.arange(blocks.size), blocks.places.shape))
