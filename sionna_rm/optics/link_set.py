"""Many links, held column by column."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, Self, overload

import numpy as np

from . import checks
from .geometry import dot, norm, unit
from .link import Link
from .polylines import Polylines, Turn, corners

# Just inside the room that `Link` gives: an angle, a share of the length, and rounding [m].
_SURE_ANGLE, _SURE_SHARE, _SURE_BLUR = np.radians(2.9), 0.009, 0.019


@dataclass(frozen=True, eq=False, repr=False)
class LinkSet(Sequence[Link]):
    """The links of a scenario, as `read_paths` returns them. A `Link` is built when asked for.

    An integer gives a `Link`. A slice, a list of integers or a mask gives a `LinkSet`.

    Attributes:
        tx, rx: Positions [m], [links, 3].
        tx_ids, rx_ids: Each end's set and its point in that set, [links, 2].
        num_paths: [links].
        frequency: Carrier [Hz].
        speed: The tracer's speed of light [m/s].
        has_phases: False if the tracer gave magnitudes only.
    """

    tx: np.ndarray
    rx: np.ndarray
    tx_ids: np.ndarray
    rx_ids: np.ndarray
    num_paths: np.ndarray
    frequency: float
    speed: float
    has_phases: bool
    _first: np.ndarray  # [links], the row of each link's first path
    _table: Polylines  # Selections share it.

    def __len__(self) -> int:
        return len(self.num_paths)

    def __repr__(self) -> str:
        return (
            f"LinkSet({len(self):,} links, {np.count_nonzero(self.num_paths):,} with paths, "
            f"{self.frequency / 1e9:g} GHz)"
        )

    @overload
    def __getitem__(self, index: int | np.integer) -> Link: ...
    @overload
    def __getitem__(self, index: slice | Sequence[int] | np.ndarray) -> Self: ...
    def __getitem__(self, index: Any) -> Link | Self:
        index = checks.on_host(index)
        if isinstance(index, Integral):
            return self._link(int(index))
        if not isinstance(index, slice):
            index = np.asarray(index) if np.size(index) else np.zeros(0, int)
            if index.ndim != 1 or index.dtype.kind not in "biu":
                raise TypeError("Choose links by an integer, a slice, a list of integers or a mask")
        names = "tx", "rx", "tx_ids", "rx_ids", "num_paths", "_first"
        return replace(self, **{name: getattr(self, name)[index] for name in names})

    def _link(self, index: int) -> Link:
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
            routes=paths.routes(),
            speed=self.speed,
            has_phases=self.has_phases,
        )

    @cached_property
    def _owners(self) -> np.ndarray:
        """The link of each of `_paths`."""
        return np.repeat(np.arange(len(self)), self.num_paths)

    @property
    def _paths(self) -> Polylines:
        shifts = self._first - first_rows(self.num_paths)
        return self._table[np.arange(len(self._owners)) + shifts[self._owners]]


def first_rows(counts: np.ndarray) -> np.ndarray:
    return counts.cumsum() - counts


def as_link_set(links: Sequence[Link]) -> LinkSet:
    """Plain links count as the points of one set of receivers, each with its own transmitter."""
    if isinstance(links, LinkSet):
        return links
    if not isinstance(links, Sequence) or not all(isinstance(link, Link) for link in links):
        raise TypeError("links must be a LinkSet or a list of Link. Put a single link in a list.")
    if not links:
        raise ValueError("links is empty")
    served = [link for link in links if len(link)] or links[:1]
    for name in ("frequency", "speed"):
        if len(values := sorted({getattr(link, name) for link in served})) > 1:
            raise ValueError(
                f"The links must share one {name}, but have {values[0]:.10g} and "
                f"{values[-1]:.10g}. Pass those of each file on their own."
            )
    counts = np.array([len(link) for link in links])
    ids = np.column_stack([0 * counts, np.arange(len(links))])
    return LinkSet(
        np.array([link.tx for link in links]),
        np.array([link.rx for link in links]),
        ids,
        ids,
        counts,
        served[0].frequency,
        served[0].speed,
        all(link.has_phases for link in served),
        first_rows(counts),
        Polylines.of(links),
    )


def doubtful_links(links: LinkSet) -> np.ndarray:
    """The indices of all links that `Link` could refuse as contradicting themselves."""
    paths, owners = links._paths, links._owners
    tx, rx = links.tx[owners], links.rx[owners]
    legs = np.diff(corners(tx, paths.turns, paths.vertices, rx), axis=1)
    last = legs[np.arange(len(paths)), np.count_nonzero(paths.turns, axis=1)]
    length, route = paths.delay * links.speed, norm(legs).sum(axis=1)
    share = _SURE_SHARE + 0.5 * (paths.turns == Turn.DIFFUSE).any(axis=1)
    sure = np.abs(length - route) <= share * route + _SURE_BLUR
    sure &= length >= norm(rx - tx) * (1 - _SURE_SHARE) - _SURE_BLUR
    for given, leg in ((paths.departure, legs[:, 0]), (paths.arrival, -last)):
        sure &= (dot(given, unit(leg)) > np.cos(_SURE_ANGLE)) | (norm(leg) < _SURE_BLUR)
    return np.unique(owners[~sure])
