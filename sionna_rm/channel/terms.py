"""How a channel holds its paths: in patches, each one path over a block of elements at both ends.

Lengths always come from the path's wavefront. Gains follow Sionna and carry no propagation phase.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import drjit as dr
import numpy as np

from ..optics.batch import Batch
from ..optics.wavefronts import End, Shape
from .backend import (
    divmod_indices,
    get_array_types,
    look_up,
    make_lanes,
    make_slices,
    multiply_index,
    take,
    upload_indices,
    upload_table,
)
from .fronts import Fronts, PathTable
from .terminals import Links

# Bounds the working memory of a batch of patches.
_ELEMENTS_PER_BATCH = 2**20
_TERMS_PER_BATCH = 2**30


@dataclass(frozen=True, eq=False)
class Blocks:
    """An array's elements in groups. A group with room to spare repeats an element."""

    elements: np.ndarray  # [blocks, size]
    counts: np.ndarray  # [blocks], how many of those are real
    places: np.ndarray  # [blocks, size], each element's place in the tables of gains

    @classmethod
    def of(cls, order: np.ndarray, size: int) -> Self:
        """The elements `order`, cut into runs of `size`."""
        starts = np.arange(0, len(order), size)
        places = np.tile(np.arange(size), (len(starts), 1))
        elements = order[np.minimum(starts[:, None] + places, len(order) - 1)]
        return cls(elements, np.minimum(len(order) - starts, size), places)

    @classmethod
    def whole(cls, count: int) -> Self:
        return cls.of(np.arange(count), count)

    @property
    def size(self) -> int:
        return self.elements.shape[1]

    def within(self, chosen: slice) -> Self:
        """The elements in a range, numbered from its start."""
        inside = (self.elements >= chosen.start) & (self.elements < chosen.stop)
        inside &= np.arange(self.size) < self.counts[:, None]
        counts = inside.sum(axis=1)
        order = np.argsort(~inside, axis=1, kind="stable")[:, : counts.max()]
        order = np.where(np.arange(counts.max()) < counts[:, None], order, order[:, :1])
        elements, places = (np.take_along_axis(x, order, 1) for x in (self.elements, self.places))
        return type(self)(elements - chosen.start, counts, places)

    def member(self, block: Any, position: Any) -> "BlockElement":
        """What stands at `position` of `block`, on the device. Positions may overhang."""
        elements, places, counts = self._tables
        last = dr.opaque(type(block), self.size - 1)
        entry = multiply_index(block, self.size) + dr.minimum(position, last)
        return BlockElement(
            take(elements, entry), take(places, entry), position < take(counts, block)
        )

    @cached_property
    def _tables(self) -> list[Any]:
        return [
            upload_table(get_array_types().UInt32, x)
            for x in (self.elements, self.places, self.counts)
        ]


@dataclass(frozen=True)
class BlockElement:
    element: Any
    place: Any
    real: Any


@dataclass(frozen=True, eq=False)
class Patches(Batch):
    """Sorted by link, then by receive block, then by transmit block."""

    link: np.ndarray
    rx_block: np.ndarray
    tx_block: np.ndarray
    slot: np.ndarray  # Along the last axis of `a` and `tau`.
    path: np.ndarray  # The row of the `PathTable`.
    row: np.ndarray  # The row of the gains.

    @classmethod
    def shared(cls, link: np.ndarray, first_slots: np.ndarray | None = None) -> Self:
        """One patch for each path, over all elements. `link` [paths] must be sorted."""
        rows, zeros = np.arange(len(link), dtype=np.int32), np.zeros(len(link), np.int32)
        slots = rank_within_groups(link) + (0 if first_slots is None else first_slots[link])
        return cls(link, zeros, zeros, slots.astype(np.int32), rows, rows)

    def sorted(self) -> Self:
        return self[np.lexsort((self.tx_block, self.rx_block, self.link))]

    @property
    def begins(self) -> np.ndarray:
        """Which patches differ in link or blocks from the one before."""
        changes = np.diff(self.link) | np.diff(self.rx_block) | np.diff(self.tx_block)
        return np.append(True, changes != 0)[: len(self)]


def rank_within_groups(groups: np.ndarray) -> np.ndarray:
    """Each entry's place within its run of a sorted array."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


@dataclass(frozen=True, eq=False)
class Gains:
    """Gain × length [m]: a flat device array [rows, polarisations, rx, tx, (real, imaginary)]."""

    values: Any
    # Places at each end. With one, all elements of the block share the value.
    rx: int = 1
    tx: int = 1

    def read(self, entry: Any, rx: Sequence[Any], tx: Sequence[Any]) -> list[list[Any]]:
        """The values at the places `rx` and `tx`. `entry` is row × polarisations + polarisation."""
        first = multiply_index(entry, self.rx * self.tx)
        rows = [first + multiply_index(place, self.tx) for place in rx] if self.rx > 1 else [first]
        columns = tx if self.tx > 1 else [0]
        pair = get_array_types().Array2f
        found = [[dr.gather(pair, self.values, row + at) for at in columns] for row in rows]
        return [
            [found[i % len(rows)][j % len(columns)] for j in range(len(tx))] for i in range(len(rx))
        ]


@dataclass(frozen=True, eq=False)
class Shadows:
    """Which pairs have a path: [rows, polarisations, rx] words, with a bit for each tx place."""

    words: Any
    rx: int

    def cast(
        self, values: list[list[Any]], entry: Any, rx: Sequence[Any], tx: Sequence[Any]
    ) -> list[list[Any]]:
        """`values` of `Gains.read`, with zeros in the shadows."""
        words = [take(self.words, multiply_index(entry, self.rx) + place) for place in rx]
        return [
            [dr.select((word >> place) & 1 != 0, x, 0.0) for x, place in zip(row, tx, strict=True)]
            for row, word in zip(values, words, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class Terms:
    """Patches whose blocks have the same size."""

    patches: Patches
    paths: PathTable
    rx: Blocks
    tx: Blocks
    gains: Sequence[Gains]  # They add up.
    # Whether a pair whose gains are all zero lacks the path.
    has_gaps: bool = False
    # [rows, rx, tx] in m, on top of the wavefront's length, where a wall is not quite flat.
    detours: Any = None
    # If set, as in Sionna's synthetic arrays, all elements share one delay per path, and their
    # offsets only turn the gain's phase at this wavelength [m].
    steering_wavelength: float | None = None
    shadows: Shadows | None = None

    @classmethod
    def shared(
        cls,
        patches: Patches,
        paths: PathTable,
        links: Links,
        amplitudes: Any,
        shape: Shape | None = None,
        wavelength: float | None = None,
    ) -> Self:
        """Paths that all elements have, one strength each. Planes are steered at `wavelength`."""
        steering_wavelength = wavelength if shape == Shape.PLANE else None
        rx, tx = map(Blocks.whole, links.size)
        return cls(patches, paths, rx, tx, [Gains(amplitudes)], False, None, steering_wavelength)

    def __len__(self) -> int:
        return len(self.patches)

    def keep(self, patches: np.ndarray | slice) -> Self:
        return replace(self, patches=self.patches[patches])

    def within(self, rx: slice, tx: slice) -> Self:
        rows, columns, patches = self.rx.within(rx), self.tx.within(tx), self.patches
        used = (rows.counts[patches.rx_block] > 0) & (columns.counts[patches.tx_block] > 0)
        return replace(self, patches=patches[used], rx=rows, tx=columns)

    def batches(self, links: Links) -> Iterator["PatchBatch"]:
        sizes = self.rx.size, self.tx.size
        step = min(_ELEMENTS_PER_BATCH // sum(sizes), _TERMS_PER_BATCH // (sizes[0] * sizes[1]))
        return (PatchBatch(self.keep(rows), links) for rows in make_slices(len(self), step))

    def amplitudes(self, entry: Any, rx: Sequence[Any], tx: Sequence[Any]) -> list[list[Any]]:
        """The sum of `Gains.read`."""
        total, *rest = (gains.read(entry, rx, tx) for gains in self.gains)
        for more in rest:
            total = [
                [a + b for a, b in zip(*rows, strict=True)]
                for rows in zip(total, more, strict=True)
            ]
        return self.shadows.cast(total, entry, rx, tx) if self.shadows else total

    def detour(self, row: Any, rx_place: Any, tx_place: Any) -> Any:
        rx, tx = self.gains[0].rx, self.gains[0].tx
        return take(self.detours, multiply_index(multiply_index(row, rx) + rx_place, tx) + tx_place)


def count_slots(parts: Sequence[Terms], links: int) -> np.ndarray:
    """How many slots each link uses."""
    used = np.zeros(links, np.int64)
    for terms in parts:
        np.maximum.at(used, terms.patches.link, terms.patches.slot + 1)
    return used


class PatchBatch:
    """A batch of patches on the device, with their wavefronts worked out."""

    def __init__(self, terms: Terms, links: Links) -> None:
        self.terms, self.links = terms, links
        self.fronts = terms.paths.fronts(upload_indices(terms.patches.path))
        dr.eval(self.fronts)

    def column(self, name: str, patch: Any) -> Any:
        """A field of `Patches`."""
        return look_up(getattr(self.terms.patches, name), patch)

    def device(self, end: End, patch: Any) -> Any:
        return divmod_indices(self.column("link", patch), len(self.links.tx))[end == "tx"]

    def elements(self, end: End, size: int | None = None) -> "Elements":
        """One lane for each patch and each of `size` positions in its block at `end`."""
        blocks, terminals = getattr(self.terms, end), getattr(self.links, end)
        patch, position = make_lanes(len(self.terms), size or blocks.size)
        device = self.device(end, patch)
        member = blocks.member(self.column(f"{end}_block", patch), position)
        point, velocity = terminals.point(device, member.element), terminals.pose(device).velocity
        wavelength = self.terms.steering_wavelength
        return Elements(end, patch, take(self.fronts, patch), point, velocity, wavelength)


@dataclass(frozen=True)
class Elements:
    """What the elements at one end add to their patches' terms."""

    end: End
    patch: Any
    fronts: Fronts
    point: Any
    velocity: Any
    steering_wavelength: float | None

    def offset(self) -> tuple[Any, Any]:
        """The offset [m] and a phase [cycles]. The receiver's includes the path's own length."""
        offset = self.fronts.offset(self.end, self.point)
        phase = type(offset.x)(0)
        if self.steering_wavelength is not None:
            phase = offset.x * dr.opaque(type(phase), -1 / self.steering_wavelength)
            offset = type(offset)(0)
        if self.end == "rx":
            offset.x += self.fronts.length
        return offset, phase

    def rate(self, velocity: Any = None) -> Any:
        """The offset's rate of change at `velocity`; by default with all that really moves."""
        if velocity is None:
            velocity = self.velocity + getattr(self.fronts, self.end).drift
        return self.fronts.rate(self.end, self.point, velocity)
