"""How a channel stores its paths.

A *term* is one path between one receive and one transmit element: one summand of the response.
Wide arrays have too many terms to store, but neighbouring elements share their paths. So:

- Each array's elements are grouped into *blocks* (`Blocks`).
- A *patch* is one path between a receive block and a transmit block (`Patches`). It stands for
  the terms of all their element pairs, whose lengths follow from the path's wavefront.
- `Terms` is a group of patches whose blocks have the same size, with their paths and gains.

The centre models need one block at each end, and so one patch for each path. "replay" cuts smaller
blocks where a path is shadowed or its gain varies, and "exhaustive" has blocks of one element.

Under the option `bandwidth`, a patch has *copies* (`Copy`) with delays and gains of their own,
whose sum follows its gain across the band: see `band`.

A *slot* is an index along the path axis of `Channel.a` and `Channel.tau`. Gains follow Sionna and
carry no propagation phase.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import add
from typing import Self

import drjit as dr
import numpy as np
from jaxtyping import Bool, Int, Integer
from scipy.constants import speed_of_light

from .._progress import track
from ..kernels import backend
from ..kernels.backend import jit, make_lanes, multiply_index, take, upload_table
from ..optics.batch import Batch, rank_within_groups
from ..optics.wavefronts import End, Shape
from .fronts import PathTable
from .terminals import Links

Places = Sequence["jit.UInt32"]  # Of some elements at one end: see `Blocks.places`.
Amplitudes = list[list["jit.Array2f"]]  # [rx places][tx places], gain × length [m]
# These affect only speed and memory. The first bounds the working memory of a batch of patches, and
# the second the time of its kernel.
_ELEMENTS_PER_BATCH = 2**20
_TERMS_PER_BATCH = 2**30
WORD = 32  # bits


@dataclass(frozen=True)
class BlockElement:
    """Each lane's element of a block."""

    element: jit.UInt32  # Its index in the array.
    place: jit.UInt32  # Its index in the tables of gains.
    exists: jit.Bool  # False for the padding of a block.


@dataclass(frozen=True, eq=False)
class Blocks:
    """An array's elements in groups of one size. A block is padded by repeating an element."""

    elements: Integer[np.ndarray, "blocks size"]
    counts: Int[np.ndarray, " blocks"]  # How many of those are not padding.
    places: Int[np.ndarray, "blocks size"]  # Each element's index in the tables of gains.

    @classmethod
    def from_order(cls, order: Integer[np.ndarray, " elements"], size: int) -> Self:
        """The elements `order`, cut into blocks of `size`."""
        starts = np.arange(0, len(order), size)
        places = np.tile(np.arange(size), (len(starts), 1))
        elements = order[np.minimum(starts[:, None] + places, len(order) - 1)]
        return cls(elements, np.minimum(len(order) - starts, size), places)

    @classmethod
    def make_whole(cls, count: int) -> Self:
        """A single block with all `count` elements."""
        return cls.from_order(np.arange(count), count)

    @property
    def size(self) -> int:
        return self.elements.shape[1]

    def restrict(self, chosen: slice) -> Self:
        """The same blocks with only the `chosen` elements, numbered from the slice's start."""
        inside = (self.elements >= chosen.start) & (self.elements < chosen.stop)
        step = chosen.step or 1
        inside &= (self.elements - chosen.start) % step == 0
        inside &= np.arange(self.size) < self.counts[:, None]
        counts = inside.sum(axis=1)
        order = np.argsort(~inside, axis=1, kind="stable")[:, : counts.max()]
        order = np.where(np.arange(counts.max()) < counts[:, None], order, order[:, :1])
        elements = (np.take_along_axis(self.elements, order, axis=1) - chosen.start) // step
        return type(self)(elements, counts, np.take_along_axis(self.places, order, axis=1))

    def get_member(self, block: jit.UInt32, position: jit.UInt32) -> BlockElement:
        """The element at `position` of `block`. A position past the block's end is padding."""
        elements, places, counts = self._tables
        last = dr.opaque(jit.UInt32, self.size - 1)
        entry = multiply_index(block, self.size) + dr.minimum(position, last)
        exists = position < take(counts, block)
        return BlockElement(take(elements, entry), take(places, entry), exists)

    @cached_property
    def _tables(self) -> list[jit.UInt32]:
        return [upload_table(jit.UInt32, x) for x in (self.elements, self.places, self.counts)]


@dataclass(frozen=True, eq=False)
class Patches(Batch):
    """A table whose rows each say: on this link, this path joins these two blocks of elements.

    It is sorted by link, then by receive block, then by transmit block.
    """

    link: Integer[np.ndarray, " patches"]
    rx_block: Integer[np.ndarray, " patches"]
    tx_block: Integer[np.ndarray, " patches"]
    slot: Integer[np.ndarray, " patches"]  # Along the last axis of `a` and `tau`.
    path: Integer[np.ndarray, " patches"]  # The row of the `PathTable`.
    row: Integer[np.ndarray, " patches"]  # The row of the `Gains`.

    @classmethod
    def make_shared(cls, link: Integer[np.ndarray, " paths"]) -> Self:
        """One patch for each path, which all elements share. Each path's `link` is sorted."""
        rows = np.arange(len(link), dtype=np.int32)
        blocks = np.zeros_like(rows)
        slots = rank_within_groups(link)
        return cls(link, blocks, blocks, slots.astype(np.int32), rows, rows)

    def sorted(self) -> Self:
        return self[np.lexsort((self.tx_block, self.rx_block, self.link))]

    @property
    def begins(self) -> Bool[np.ndarray, " patches"]:
        """Which patches differ in link or blocks from the one before."""
        changes = np.diff(self.link) | np.diff(self.rx_block) | np.diff(self.tx_block)
        return np.append(True, changes != 0)[: len(self)]


@dataclass(frozen=True, eq=False)
class Gains:
    """A table of *amplitudes*: complex gain × length [m], which is the gain without spreading.

    `rx` and `tx` count the places at each end. With one, all elements of a block share the value.
    """

    values: jit.Float  # Flat [rows, polarisations, rx, tx, (real, imaginary)].
    rx: int = 1
    tx: int = 1
    entries: jit.UInt32 | None = None  # Where each entry is, if the table holds only some.

    def read(self, entry: jit.UInt32, rx: Places, tx: Places) -> Amplitudes:
        """The values at the places `rx` and `tx`. `entry` is row × polarisations + polarisation."""
        if self.entries is not None:
            entry = take(self.entries, entry)
        first = multiply_index(entry, self.rx * self.tx)
        rows = [first + multiply_index(place, self.tx) for place in rx] if self.rx > 1 else [first]
        columns = tx if self.tx > 1 else [0]
        stored = [[dr.gather(jit.Array2f, self.values, row + at) for at in columns] for row in rows]
        # A value that an end's elements share is gathered once, and repeated.
        return [row * (len(tx) // len(columns)) for row in stored] * (len(rx) // len(rows))


@dataclass(frozen=True, eq=False)
class Copy:
    """The same patches once more, `delay` [s] later and with other gains."""

    delay: float
    gains: Sequence[Gains]


@dataclass(frozen=True, eq=False)
class Shadows:
    """Which element pairs of each patch have the path, as one bit for each."""

    # Flat [rows, polarisations, rx, words]. Bit k of word w is set if the tx place 32w + k is lit.
    words: jit.UInt32
    rx: int  # The number of receive places.
    words_per_row: int = 1

    def cast(self, values: Amplitudes, entry: jit.UInt32, rx: Places, tx: Places) -> Amplitudes:
        """The `values` of `Gains.read`, with zeros in the shadows."""

        def is_lit(row: jit.UInt32, place: jit.UInt32) -> jit.Bool:
            if self.words_per_row > 1:
                row = multiply_index(row, self.words_per_row) + place // WORD
            return (take(self.words, row) >> (place % WORD)) & 1 != 0

        rows = [multiply_index(entry, self.rx) + place for place in rx]
        return [
            [dr.select(is_lit(row, place), x, 0.0) for x, place in zip(own, tx, strict=True)]
            for own, row in zip(values, rows, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class TransmitWeights:
    """A real factor for each transmit element of a diffuse path, in a table that links share.

    It is w·(1 + Δ/d), with the ratio w of the element's gain to the path's. The bracket makes up
    for the kernel's division by the element's own length d + Δ.
    """

    values: jit.Float  # Flat [scatterers, tx, (w, w·Δ)].
    first: jit.UInt32  # By entry of the `Gains`, where its scatterer's places begin.
    per_metre: jit.Float  # By entry, 1/d.

    def apply(self, values: Amplitudes, entry: jit.UInt32, tx: Places) -> Amplitudes:
        """The `values` of `Gains.read`, times their weights."""
        first, per_metre = take([self.first, self.per_metre], entry)
        pairs = [dr.gather(jit.Array2f, self.values, first + place) for place in tx]
        weights = [dr.fma(longer, per_metre, ratio) for ratio, longer in pairs]
        return [[x * weight for x, weight in zip(row, weights, strict=True)] for row in values]


@dataclass(frozen=True, eq=False)
class Terms:
    """Summands of a channel: patches whose blocks have one size, and the tables they point into.

    The arrays of all their links have the same size too.

    Attributes:
        patches: Which path joins which blocks.
        paths: The paths' geometry.
        rx, tx: The blocks of the receive and of the transmit array.
        gains: Tables whose values add up. Replay has one for each end, to interpolate.
        has_gaps: Whether a pair whose gains are all zero lacks the path.
        detours: Lengths [m] on top of the wavefront's where a wall is not quite flat, flat
            [rows, rx places, tx places].
        steering_wavelength: If set, as in Sionna's synthetic arrays, all elements share one delay
            per path, and their offsets only turn the gain's phase at this wavelength [m].
        shadows: The pairs whose gains are zero, whatever the tables say.
        weights: Factors on the gains of diffuse paths.
        copies: What stands for these terms across a band. `gains` are those at the carrier.
        delay: If these are one of the copies, its delay [s]. Its plane waves are not steered at
            one wavelength, and keep only their gain the same at all elements.
    """

    patches: Patches
    paths: PathTable
    rx: Blocks
    tx: Blocks
    gains: Sequence[Gains]
    has_gaps: bool = False
    detours: jit.Float | None = None
    steering_wavelength: float | None = None
    shadows: Shadows | None = None
    weights: TransmitWeights | None = None
    copies: Sequence[Copy] = ()
    delay: float | None = None

    @classmethod
    def make_shared(
        cls,
        patches: Patches,
        paths: PathTable,
        links: Links,
        amplitudes: jit.Float,
        shape: Shape | None = None,
        wavelength: float | None = None,
    ) -> Self:
        """Paths that all elements share, with `amplitudes` as the `Gains.values` of single places.

        If their `shape` is that of plane waves, they are steered at `wavelength` [m].
        """
        steering = wavelength if shape == Shape.PLANE else None
        rx, tx = map(Blocks.make_whole, links.size)
        return cls(patches, paths, rx, tx, [Gains(amplitudes)], steering_wavelength=steering)

    def __len__(self) -> int:
        return len(self.patches)

    @property
    def pairs(self) -> int:
        """The number of element pairs in a patch, padding included."""
        return self.rx.size * self.tx.size

    @property
    def added_length(self) -> float:
        """What the `delay` adds to every path [m]."""
        return (self.delay or 0.0) * speed_of_light

    @property
    def has_plane_copy(self) -> bool:
        """Whether the lengths differ between the elements, though the gains must not."""
        return self.steering_wavelength is not None and self.delay is not None

    def list_copies(self) -> list[Self]:
        """The `copies` as terms of their own, or else these terms."""
        own = [replace(self, gains=x.gains, delay=x.delay, copies=()) for x in self.copies]
        return own or [self]

    def keep(self, patches: Bool[np.ndarray, " patches"] | Int[np.ndarray, " n"] | slice) -> Self:
        """Only the chosen `patches`."""
        return replace(self, patches=self.patches[patches])

    def renumber(self, links: Integer[np.ndarray, " links"]) -> Self:
        """With the link k called `links[k]`, in the same order. Those called −1 are dropped."""
        link = links[self.patches.link].astype(self.patches.link.dtype)
        patches = replace(self.patches, link=link)
        return replace(self, patches=patches[link >= 0] if (links < 0).any() else patches)

    def restrict(self, rx: slice, tx: slice) -> Self:
        """Only the terms between the elements `rx` and `tx`, which are numbered anew."""
        rx_blocks = self.rx.restrict(rx)
        tx_blocks = self.tx.restrict(tx)
        pairs = rx_blocks.counts[self.patches.rx_block] * tx_blocks.counts[self.patches.tx_block]
        return replace(self, patches=self.patches[pairs > 0], rx=rx_blocks, tx=tx_blocks)

    def amplitudes(self, entry: jit.UInt32, rx: Places, tx: Places) -> Amplitudes:
        """The sum of `Gains.read` over all tables, with zeros in the shadows."""
        total, *others = (gains.read(entry, rx, tx) for gains in self.gains)
        for other in others:
            total = [list(map(add, *rows)) for rows in zip(total, other, strict=True)]
        if self.weights:
            total = self.weights.apply(total, entry, tx)
        return self.shadows.cast(total, entry, rx, tx) if self.shadows else total

    def read_detour(self, row: jit.UInt32, rx_place: jit.UInt32, tx_place: jit.UInt32) -> jit.Float:
        """An element pair's entry of `detours` [m]."""
        rx_row = multiply_index(row, self.gains[0].rx) + rx_place
        return take(self.detours, multiply_index(rx_row, self.gains[0].tx) + tx_place)


def count_slots(groups: Sequence[Terms], links: int) -> Int[np.ndarray, " links"]:
    """How many slots each link uses."""
    used = np.zeros(links, np.int64)
    for terms in groups:
        np.maximum.at(used, terms.patches.link, terms.patches.slot + 1)
    return used


def split_into_batches(groups: Sequence[Terms], links: Links) -> Iterator[PatchBatch]:
    """All patches in order, as many at a time as one kernel can take."""
    for terms in track("summing", groups):
        elements = terms.rx.size + terms.tx.size
        step = min(_ELEMENTS_PER_BATCH // elements, _TERMS_PER_BATCH // terms.pairs)
        for rows in track("paths", backend.make_slices(len(terms), step)):
            yield PatchBatch(terms.keep(rows), links)


class PatchBatch:
    """Patches that go into one kernel, with their `wavefronts` worked out on the device.

    Attributes:
        arrays: Links whose arrays are of the size of these patches', without padding.
    """

    def __init__(self, terms: Terms, links: Links) -> None:
        self.terms = terms
        self.links = links
        self.arrays = links
        if links.is_mixed:
            self.arrays = links.select(*map(np.unique, divmod(terms.patches.link, len(links.tx))))
        self.wavefronts = terms.paths.compute_wavefronts(backend.upload_indices(terms.patches.path))
        dr.eval(self.wavefronts)

    def look_up(self, name: str, patch: jit.UInt32) -> jit.UInt32:
        """The field `name` of `Patches`, for each lane's `patch`."""
        return backend.look_up(getattr(self.terms.patches, name), patch)

    def get_device(self, end: End, patch: jit.UInt32) -> jit.UInt32:
        """The number of each lane's receiver or transmitter."""
        rx, tx = backend.divmod_indices(self.look_up("link", patch), len(self.links.tx))
        return rx if end == "rx" else tx

    def get_member(self, end: End, patch: jit.UInt32, position: jit.UInt32) -> BlockElement:
        """The element at `position` of the block that `patch` has at `end`."""
        return getattr(self.terms, end).get_member(self.look_up(f"{end}_block", patch), position)

    def index_pair(
        self, link: jit.UInt32, polarisation: jit.UInt32, pair: Sequence[jit.UInt32], reverse: bool
    ) -> jit.UInt32:
        """The flat index into [rx, rx antennas, tx, tx antennas] of an (rx, tx) `pair` of elements.

        With `reverse`, the transmitters' two axes come first.
        """
        rx, tx = self.links.rx, self.links.tx
        devices = backend.divmod_indices(link, len(tx))
        ports = backend.divmod_indices(polarisation, self.arrays.tx.polarisations)
        row, column = (
            multiply_index(devices[k], end.antennas) + multiply_index(ports[k], elements) + pair[k]
            for k, (end, elements) in enumerate(zip((rx, tx), self.arrays.size, strict=True))
        )
        row_stride = 1 if reverse else len(tx) * tx.antennas
        column_stride = len(rx) * rx.antennas if reverse else 1
        return multiply_index(row, row_stride) + multiply_index(column, column_stride)


class ElementOffsets:
    """What the elements at one end add to their terms, with a lane for each patch and element.

    The unfolded path between two elements is the sum of their offsets. So the costly geometry is
    done here once for each element, and not for each pair. A `size` pads the blocks further.
    """

    def __init__(self, batch: PatchBatch, end: End, size: int | None = None) -> None:
        self.end = end
        self.patch, position = make_lanes(len(batch.terms), size or getattr(batch.terms, end).size)
        terminals = getattr(batch.links, end)
        device = batch.get_device(end, self.patch)
        member = batch.get_member(end, self.patch, position)
        self.position = terminals.locate_element(device, member.element)
        self.velocity = terminals.get_pose(device).velocity
        self.wavefronts = take(batch.wavefronts, self.patch)
        terms = batch.terms
        self.steering_wavelength = None if terms.has_plane_copy else terms.steering_wavelength

    def compute_offset(self) -> tuple[jit.Array3f64, jit.Float64]:
        """The offset [m] and the steering phase [cycles]. A receiver's includes the path itself."""
        offset = self.wavefronts.compute_offset(self.end, self.position)
        phase = jit.Float64(0)
        if self.steering_wavelength is not None:
            phase = offset.x * dr.opaque(jit.Float64, -1 / self.steering_wavelength)
            offset = jit.Array3f64(0)
        if self.end == "rx":
            offset.x += self.wavefronts.length
        return offset, phase

    def compute_rate(self, velocity: jit.Array3f64 | None = None) -> jit.Array3f64:
        """The offset's rate of change [m/s] at `velocity`; by default with the real motion."""
        if velocity is None:
            velocity = self.velocity + getattr(self.wavefronts, self.end).drift
        return self.wavefronts.compute_rate(self.end, self.position, velocity)

    def compute_slopes(self) -> list[jit.Array3f64]:
        """The offset's derivatives by the element's x, y and z. A constant wavefront has none."""
        is_constant = self.wavefronts.shape == int(Shape.CONSTANT)
        rates = (self.compute_rate(jit.Array3f64(*axis)) for axis in np.eye(3).tolist())
        return [dr.select(is_constant, 0.0, rate) for rate in rates]
