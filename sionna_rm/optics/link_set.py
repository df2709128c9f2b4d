"""Many links, held column by column."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Self, overload

import numpy as np
from jaxtyping import Bool, Float64, Int

from . import checks
from .geometry import dot, norm, unit
from .link import Link
from .polylines import Polylines, Turn, add_ends

_Choice = slice | Sequence[int] | Int[np.ndarray, "chosen"] | Bool[np.ndarray, "links"]
# These lie just inside the tolerances of `consistency`, so a link within them is sure to pass.
_SAFE_ANGLE = np.radians(2.9)
_SAFE_SHARE = 0.009  # of a length
_SAFE_ROUNDING = 0.019  # m


@dataclass(frozen=True, eq=False, repr=False)
class LinkSet(Sequence[Link]):
    """The links of a scenario, as `read_paths` returns them. A `Link` is built when asked for.

    An integer index gives a `Link`. A slice, a list of integers or a mask gives a `LinkSet`, as in
    `links[links.num_paths > 0]`. `link_responses` computes the channels of all links at once.

    Attributes:
        tx: Each link's transmitter position [m], shape [links, 3].
        rx: Its receiver position [m], shape [links, 3].
        tx_ids: The number of the transmitter's set, and of its point in that set, shape [links, 2].
        rx_ids: The same for the receiver.
        num_paths: How many paths each link has, shape [links]. An outage has none.
        frequency: The carrier [Hz].
        speed: The tracer's speed of light [m/s].
        has_phases: False if the tracer gave magnitudes only.
    """

    tx: Float64[np.ndarray, "links 3"]
    rx: Float64[np.ndarray, "links 3"]
    tx_ids: Int[np.ndarray, "links 2"]
    rx_ids: Int[np.ndarray, "links 2"]
    num_paths: Int[np.ndarray, " links"]
    frequency: float
    speed: float
    has_phases: bool
    _first: Int[np.ndarray, " links"]  # The row of each link's first path in the table.
    _table: Polylines  # Selections share it, so it may hold other links' paths too.

    def __len__(self) -> int:
        return len(self.num_paths)

    def __repr__(self) -> str:
        counts = f"{len(self):,} links, {np.count_nonzero(self.num_paths):,} with paths"
        return f"LinkSet({counts}, {self.frequency / 1e9:g} GHz)"

    @overload
    def __getitem__(self, index: int | np.integer) -> Link: ...
    @overload
    def __getitem__(self, index: _Choice) -> Self: ...
    def __getitem__(self, index: int | np.integer | _Choice) -> Link | Self:
        """Build one link from an integer, or select several by a slice, integers or a mask."""
        rows = checks.to_host(index)
        if isinstance(rows, Integral):
            return self._build_link(int(rows))
        if not isinstance(rows, slice):
            rows = np.asarray(rows) if np.size(rows) else np.zeros(0, int)
            if rows.ndim != 1 or rows.dtype.kind not in "biu":
                raise TypeError("Choose links by an integer, a slice, a list of integers or a mask")
        names = "tx", "rx", "tx_ids", "rx_ids", "num_paths", "_first"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def _build_link(self, index: int) -> Link:
        if not -len(self) <= index < len(self):
            raise IndexError(f"There is no link {index} among {len(self)}")
        paths = self._table[self._first[index] : self._first[index] + self.num_paths[index]]
        return Link(
            tx=self.tx[index],
            rx=self.rx[index],
            frequency=self.frequency,
            gain=paths.gain,
            delay=paths.delay,
            departure=paths.departure,
            arrival=paths.arrival,
            routes=paths.make_routes(),
            speed=self.speed,
            has_phases=self.has_phases,
        )

    @cached_property
    def _owners(self) -> Int[np.ndarray, " paths"]:
        """The link of each of `_paths`."""
        return np.repeat(np.arange(len(self)), self.num_paths)

    @property
    def _paths(self) -> Polylines:
        """The paths of these links alone, link by link."""
        shifts = self._first - find_first_rows(self.num_paths)
        return self._table[np.arange(len(self._owners)) + shifts[self._owners]]


def find_first_rows(num_paths: Int[np.ndarray, " links"]) -> Int[np.ndarray, " links"]:
    """Return where each link starts in a table that lists their paths link by link."""
    return num_paths.cumsum() - num_paths


def as_link_set(links: Sequence[Link]) -> LinkSet:
    """Gather links into a set, as the points of one set of receivers with a transmitter each."""
    if isinstance(links, LinkSet):
        return links
    if not isinstance(links, Sequence) or not all(isinstance(link, Link) for link in links):
        raise TypeError("links must be a LinkSet or a list of Link. Put a single link in a list.")
    if not links:
        raise ValueError("links is empty")
    with_paths = [link for link in links if len(link)] or links[:1]
    for name in ("frequency", "speed"):
        values = {getattr(link, name) for link in with_paths}
        if len(values) > 1:
            raise ValueError(
                f"The links must share one {name}, but have {min(values):.10g} and "
                f"{max(values):.10g}. Pass those of each file on their own."
            )
    tx = np.array([link.tx for link in links])
    rx = np.array([link.rx for link in links])
    counts = np.array([len(link) for link in links])
    ids = np.column_stack([np.zeros_like(counts), np.arange(len(links))])
    has_phases = all(link.has_phases for link in with_paths)
    shared = with_paths[0].frequency, with_paths[0].speed, has_phases
    table = Polylines.from_links(links)
    return LinkSet(tx, rx, ids, ids, counts, *shared, find_first_rows(counts), table)


def find_doubtful_links(links: LinkSet) -> Int[np.ndarray, " doubtful"]:
    """Return the indices of all links that `Link` could refuse as contradicting themselves."""
    paths = links._paths
    tx = links.tx[links._owners]
    rx = links.rx[links._owners]
    legs = np.diff(add_ends(tx, paths.turns, paths.vertices, rx), axis=1)
    last_leg = legs[np.arange(len(paths)), np.count_nonzero(paths.turns, axis=1)]
    length = paths.delay * links.speed
    route_length = norm(legs).sum(axis=1)
    share = _SAFE_SHARE + 0.5 * (paths.turns == Turn.DIFFUSE).any(axis=1)
    is_safe = np.abs(length - route_length) <= share * route_length + _SAFE_ROUNDING
    is_safe &= length >= norm(rx - tx) * (1 - _SAFE_SHARE) - _SAFE_ROUNDING
    for given, leg in ((paths.departure, legs[:, 0]), (paths.arrival, -last_leg)):
        is_safe &= (dot(given, unit(leg)) > np.cos(_SAFE_ANGLE)) | (norm(leg) < _SAFE_ROUNDING)
    return np.unique(links._owners[~is_safe])
