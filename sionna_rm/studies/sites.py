"""Drawing links and users in a scene by rule and seed. This module loads Sionna."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..channel.terminals import Links, Terminals
from ..optics.geometry import unit
from ..routes.centres import find_centre_paths
from ..routes.context import Context
from ..routes.finding.cull import cull
from ..routes.finding.launch import launch
from ..routes.options import Options
from ..scene.snapshot import Snapshot

if TYPE_CHECKING:
    from sionna.rt import Scene

_BATCH = 8192
_MOST_TRIES = 250 * _BATCH
_MOST_PROBES = 2000
# A quick look for any path at all. Without one, a relative error is undefined.
_PROBE = Options(samples_per_src=100_000, refraction=False)
_UP = np.array([0.0, 0.0, 1.0])
_SPOKES = unit(np.argwhere(np.ones((3, 3, 3)))[np.arange(27) != 13] - 1.0)
_COMPASS = _SPOKES[_SPOKES[:, 2] == 0]
_THICKEST_GROUND = 0.3  # m
_LOWEST_ROOF, _WIDEST_ROOF = 2.0, 100.0  # m
_LEAST_OPEN_SHARE = 1e-3
_STREET_STATIONS, _WALLED_STATIONS = 20, 16

# Draws up to so many points [n, (x, y)] in m.
Proposal = Callable[[np.random.Generator, int], np.ndarray]


def draw_links(
    scene: "Scene",
    seed: int,
    *,
    heights: tuple[float, float],
    distances: tuple[float, float],
    clearance: float,
    line_of_sight: bool | None = None,
    walls_within: float | None = None,
    street: bool = False,
    indoors: bool = False,
) -> Iterator[np.ndarray]:
    """Endless links [(tx, rx), 3] in m, uniform among those that meet these rules.

    The ends stand at `heights` [m] above open ground, a horizontal distance within `distances` [m]
    apart, with no surface within `clearance` [m]. A link must have a direct or reflected path.

    Args:
        line_of_sight: Whether the direct path must be free (True) or blocked (False).
        walls_within: Among buildings. Each end has a wall within so many m on both sides: in two
            opposite directions of the eight of the compass, at its own height.
        street: Also, 16 of 20 evenly spaced points of the direct line have a wall within
            `walls_within` both to the line's left and to its right.
        indoors: For a scene of rooms on one storey, with or without a ceiling. The ends stand on
            the floor, and see a wall in at least seven of the eight directions.
    """
    if street and walls_within is None:
        raise ValueError("A street needs walls_within, the farthest that its walls may be")
    site = _Site(Snapshot(scene), indoors)
    generator = np.random.default_rng(seed)
    least, most = [*site.low, distances[0], 0], [*site.high, distances[1], 2 * np.pi]
    tries = probes = 0
    while tries < _MOST_TRIES and probes < _MOST_PROBES:
        x, y, distance, bearing = generator.uniform(least, most, (_BATCH, 4)).T
        ends = (x, y), (x + distance * np.cos(bearing), y + distance * np.sin(bearing))
        links = np.stack([site.stand(*xy, h) for xy, h in zip(ends, heights, strict=True)], axis=1)
        links = links[np.isfinite(links).all(axis=(1, 2))]
        if line_of_sight is not None:
            links = links[site.in_sight(links) == line_of_sight]
        links = links[~site.hits(links, clearance * _SPOKES).any(axis=(1, 2))]
        if indoors:
            links = links[site.enclosed(links).all(axis=1)]
        if walls_within is not None:
            links = links[site.between_walls(links, walls_within).all(axis=1)]
            links = links[site.along_street(links, walls_within)] if street else links
        tries += _BATCH
        for link, direct in zip(links, site.in_sight(links), strict=True):
            if direct or _has_path(scene, link):
                tries = probes = 0
                yield link
            elif (probes := probes + 1) == _MOST_PROBES:
                break
    walls = "" if walls_within is None else f", between walls within {walls_within:g} m"
    raise ValueError(
        f"No link found in {tries:,} tries: the scene needs "
        f"{'a floor inside walls' if indoors else 'open ground'} with room for ends "
        f"{distances[0]:g} to {distances[1]:g} m apart and {clearance:g} m around them{walls}"
    )


def draw_outdoors(
    scene: "Scene", seed: int, count: int, height: float, propose: Proposal
) -> np.ndarray:
    """The first `count` points of `propose` on open ground, `height` [m] above it, [count, 3]."""
    site, generator = _Site(Snapshot(scene), indoors=False), np.random.default_rng(seed)
    batches: list[np.ndarray] = []
    found = tries = 0
    while found < count:
        if tries >= _MOST_TRIES and found < tries * _LEAST_OPEN_SHARE:
            raise ValueError(
                f"Only {found:,} of {tries:,} random points are outdoors. The area must have a "
                "ground surface with nothing above it."
            )
        x, y = propose(generator, _BATCH).T
        points = np.column_stack([x, y, site.open_ground(x, y, height) + height])
        points = points[np.isfinite(points[:, 2])]
        batches.append(points[~site.on_a_roof(points, height)])
        found, tries = found + len(batches[-1]), tries + _BATCH
    return np.vstack(batches)[:count]


def _has_path(scene: "Scene", ends: np.ndarray) -> bool:
    still = np.zeros((1, 3))
    tx, rx = (Terminals(None, end[None], still, still, still[None], 1) for end in ends)
    with Context(scene, _PROBE) as context:
        found = launch(context, [tx.positions])
        batches = cull(context, found, Links(rx, tx), (0.0, 0.0))
        return any(
            find_centre_paths(context, candidates, keep_corners=False) for candidates in batches
        )


class _Site:
    """The ray tests behind the rules. Links are [n, (tx, rx), 3] in m."""

    def __init__(self, snapshot: Snapshot, indoors: bool) -> None:
        corners = snapshot.meshes.all_corners.reshape(-1, 3)
        if not len(corners):
            raise ValueError("The scene is empty, so it has no ground to draw links on")
        self.snapshot, self._indoors = snapshot, indoors
        # Percentiles keep a wide ground plane from drawing links far outside the buildings.
        shares = [0, 100] if indoors else [2, 98]
        self.low, self.high = np.percentile(corners[:, :2], shares, axis=0)
        self._top, self._bottom = float(corners[:, 2].max()), float(corners[:, 2].min())

    def stand(self, x: np.ndarray, y: np.ndarray, height: float) -> np.ndarray:
        """Points [n, 3] at `height` above the ground, not finite where something covers it."""
        return np.column_stack([x, y, self.open_ground(x, y, height) + height]).round(2)

    def open_ground(self, x: np.ndarray, y: np.ndarray, height: float) -> np.ndarray:
        """The ground's z [m], [n], for an end `height` above it. Not finite where it is covered."""
        start = self._bottom + _THICKEST_GROUND + height if self._indoors else self._top + 1
        above, below = (np.column_stack([x, y, 0 * x + z]) for z in (start, self._bottom - 1))
        fall, rise = self._reach(above, below), self._reach(below, above)
        # On open ground, the first surface from above is also the first from below.
        is_open = fall + rise > start - (self._bottom - 1) - _THICKEST_GROUND
        return np.where(is_open, start - fall, np.nan)

    def on_a_roof(self, points: np.ndarray, height: float) -> np.ndarray:
        """Which points [n, 3], `height` above a surface, are on a building that has no floor.

        With no ground under it either, its roof passes for open ground. But upright walls enclose
        the space below, and unlike those of a courtyard they do not all go on above.
        """
        drop = points[:, 2] - height - self._bottom
        roof = drop > _LOWEST_ROOF
        depths = np.outer([0, 0.5, 0.75], drop[roof]) + np.array([[0], [height], [height]])
        starts = points[roof] - depths[..., None] * _UP
        above, upper, lower = self.distances(starts, _WIDEST_ROOF * _COMPASS)
        walled = np.isfinite(upper) & np.isclose(upper, lower, rtol=0, atol=0.05)
        roof[roof] = walled.all(axis=1) & (above > upper + 1).any(axis=1)
        return roof

    def hits(self, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Whether steps [..., k, 3] from points [..., 3] meet a surface, [..., k]."""
        return np.isfinite(self.distances(points, steps))

    def distances(self, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """How far [m] those steps get before they do, or infinity."""
        ends = points[..., None, :] + steps
        starts = np.broadcast_to(points[..., None, :], ends.shape)
        reach = self._reach(starts.reshape(-1, 3), ends.reshape(-1, 3))
        return reach.reshape(ends.shape[:-1])

    def in_sight(self, links: np.ndarray) -> np.ndarray:
        return np.isinf(self._reach(links[:, 0], links[:, 1]))

    def enclosed(self, points: np.ndarray) -> np.ndarray:
        across = np.linalg.norm(self.high - self.low)
        # One direction may lead out through a door or a window.
        return self.hits(points, across * _COMPASS).sum(axis=-1) >= len(_COMPASS) - 1

    def between_walls(self, points: np.ndarray, reach: float) -> np.ndarray:
        walls = self.hits(points, reach * _COMPASS)
        # The compass read backwards gives the opposite directions.
        return (walls & walls[..., ::-1]).any(axis=-1)

    def along_street(self, links: np.ndarray, reach: float) -> np.ndarray:
        stations = np.linspace(links[:, 0], links[:, 1], _STREET_STATIONS)
        left = reach * unit(np.cross(_UP, links[:, 1] - links[:, 0]))
        walled = self.hits(stations, np.stack([left, -left], axis=1)).all(axis=-1)
        return walled.sum(axis=0) >= _WALLED_STATIONS

    def _reach(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return self.snapshot.cast(starts, ends)[0] if len(starts) else np.zeros(0)
