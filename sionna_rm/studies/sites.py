"""Drawing links and users in a scene by rule and seed. This module loads Sionna."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float, Float64

from ..arrays.centres import find_centre_paths
from ..channel.terminals import Links, Terminals
from ..optics.geometry import unit
from ..options import Options
from ..scene.context import Context
from ..scene.snapshot import Snapshot
from ..search.culling import cull
from ..search.shoot_and_bounce import launch

if TYPE_CHECKING:
    from sionna.rt import Scene

# Places are drawn so many at a time. More share a kernel launch, but more go unused.
_BATCH = 8192
# A hopeless search ends at these limits. Each link is still found 99 times in 100 if one place in
# 400,000 fits, and one traced link in 400 has a path.
_MOST_TRIES = 250 * _BATCH
_MOST_TRACED_LINKS = 2000
# A quick look for any path at all. Without one, a relative error is undefined.
_PROBE = Options(samples_per_src=100_000, refraction=False)
_UP = np.array([0.0, 0.0, 1.0])
# The 26 directions from the middle of a cube to its faces, edges and corners, and the 8 level ones.
_SPOKES = unit(np.argwhere(np.ones((3, 3, 3)))[np.arange(27) != 13] - 1.0)
_COMPASS = _SPOKES[_SPOKES[:, 2] == 0]
# Heuristics from ordinary buildings. Larger heights take low roofs for the ground, and smaller ones
# refuse thick slabs and terraces. A roof whose walls are further off passes for the ground.
_THICKEST_GROUND = 0.3  # m
_LOWEST_ROOF = 2.0  # m
_WIDEST_ROOF = 100.0  # m
# A wall is upright if two levels meet it within the first distance [m], and has ended if a ray
# above gets further by the second. Heuristics: looser ones take hills and courtyards for roofs, and
# tighter ones miss roofs.
_UPRIGHT = 0.05
_BEYOND_WALL = 1
# With less open ground than this share the search gives up, so a point takes 1,000 tries at most.
_LEAST_OPEN_SHARE = 1e-3
# A street has walls on both sides at four in five stations. Heuristic: a larger share refuses
# streets with crossings, and a smaller one admits squares.
_STREET_STATIONS = 20
_WALLED_STATIONS = 16

# All are in m. A link's ends are its transmitter and then its receiver.
Points = Float64[np.ndarray, "*batch 3"]
GroundPoints = Float64[np.ndarray, "points 2"]
Ends = Float64[np.ndarray, "*links 2 3"]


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
) -> Iterator[Ends]:
    """Endless links, one at a time, uniform among those that meet these rules.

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
    least = [*site.low, distances[0], 0]
    most = [*site.high, distances[1], 2 * np.pi]
    tx_height, rx_height = heights
    tries = probes = 0
    while tries < _MOST_TRIES and probes < _MOST_TRACED_LINKS:
        x, y, distance, bearing = generator.uniform(least, most, (_BATCH, 4)).T
        tx = np.column_stack([x, y])
        rx = tx + distance[:, None] * np.column_stack([np.cos(bearing), np.sin(bearing)])
        links = np.stack([site.stand(tx, tx_height), site.stand(rx, rx_height)], axis=1).round(2)
        links = links[np.isfinite(links).all(axis=(1, 2))]
        if line_of_sight is not None:
            links = links[site.is_in_sight(links) == line_of_sight]
        links = links[~site.is_blocked(links, clearance * _SPOKES).any(axis=(1, 2))]
        if indoors:
            links = links[site.is_enclosed(links).all(axis=1)]
        if walls_within is not None:
            links = links[site.is_between_walls(links, walls_within).all(axis=1)]
            links = links[site.is_along_street(links, walls_within)] if street else links
        tries += _BATCH
        for link, is_direct in zip(links, site.is_in_sight(links), strict=True):
            probes += 1
            if is_direct or _has_path(scene, link):
                tries = probes = 0
                yield link
            elif probes == _MOST_TRACED_LINKS:
                break
    walls = "" if walls_within is None else f", between walls within {walls_within:g} m"
    raise ValueError(
        f"No link found in {tries:,} tries: the scene needs "
        f"{'a floor inside walls' if indoors else 'open ground'} with room for ends "
        f"{distances[0]:g} to {distances[1]:g} m apart and {clearance:g} m around them{walls}"
    )


Proposal = Callable[[np.random.Generator, int], GroundPoints]


def draw_outdoors(
    scene: "Scene", seed: int, count: int, height: float, propose: Proposal
) -> Points:
    """The first `count` proposed points that lie on open ground, raised `height` [m] above it.

    `propose(generator, most)` draws up to `most` points (x, y).
    """
    site = _Site(Snapshot(scene), indoors=False)
    generator = np.random.default_rng(seed)
    batches = []
    accepted = tries = 0
    while accepted < count:
        if tries >= _MOST_TRIES and accepted < tries * _LEAST_OPEN_SHARE:
            raise ValueError(
                f"Only {accepted:,} of {tries:,} random points are outdoors. The area must have a "
                "ground surface with nothing above it."
            )
        points = site.stand(propose(generator, _BATCH), height)
        points = points[np.isfinite(points[:, 2])]
        batches.append(points[~site.is_on_roof(points, height)])
        accepted += len(batches[-1])
        tries += _BATCH
    return np.vstack(batches)[:count]


def _has_path(scene: "Scene", ends: Ends) -> bool:
    """Whether a quick launch finds any path between the ends of one link."""
    zero = np.zeros((1, 3))
    tx, rx = (Terminals(None, end[None], zero, zero, zero[None], 1) for end in ends)
    with Context(scene, _PROBE) as context:
        batches = cull(context, launch(context, [tx.positions]), Links(rx, tx), (0.0, 0.0))
        return any(find_centre_paths(context, batch, keep_corners=False) for batch in batches)


class _Site:
    """The ray tests behind the rules. `low` and `high` are the corners (x, y) of the area [m]."""

    def __init__(self, snapshot: Snapshot, indoors: bool) -> None:
        corners = snapshot.meshes.all_corners.reshape(-1, 3)
        if not len(corners):
            raise ValueError("The scene is empty, so it has no ground to draw links on")
        self._snapshot = snapshot
        self._indoors = indoors
        # Percentiles keep a wide ground plane from drawing links far outside the buildings.
        shares = [0, 100] if indoors else [2, 98]
        self.low, self.high = np.percentile(corners[:, :2], shares, axis=0)
        self._top = float(corners[:, 2].max())
        self._bottom = float(corners[:, 2].min())

    def stand(self, places: GroundPoints, height: float) -> Points:
        """The points `height` [m] above the ground. Their z is not finite where it is covered."""
        start = self._bottom + _THICKEST_GROUND + height if self._indoors else self._top + 1
        above = np.insert(places, 2, start, axis=1)
        below = np.insert(places, 2, self._bottom - 1, axis=1)
        fall = self._cast(above, below)
        # On open ground, the first surface from above is also the first from below.
        is_open = fall + self._cast(below, above) > start - (self._bottom - 1) - _THICKEST_GROUND
        return np.column_stack([places, np.where(is_open, start - fall, np.nan) + height])

    def is_on_roof(self, points: Points, height: float) -> Bool[np.ndarray, " points"]:
        """Which points, `height` above a surface, are on a building that has no floor.

        With no ground under it either, its roof passes for open ground. But upright walls enclose
        the space below, and unlike those of a courtyard they do not all go on above.
        """
        drop = points[:, 2] - height - self._bottom
        roof = drop > _LOWEST_ROOF
        # Look around from the point itself, and from two levels under its surface.
        depths = np.outer([0, 0.5, 0.75], drop[roof]) + np.array([[0], [height], [height]])
        starts = points[roof, None] - depths[..., None, None] * _UP
        above, upper, lower = self._cast(starts, starts + _WIDEST_ROOF * _COMPASS)
        walled = np.isfinite(upper) & np.isclose(upper, lower, rtol=0, atol=_UPRIGHT)
        roof[roof] = walled.all(axis=1) & (above > upper + _BEYOND_WALL).any(axis=1)
        return roof

    def is_blocked(self, points: Points, steps: Points) -> Bool[np.ndarray, "*batch steps"]:
        """Whether each of the `steps` [..., steps, 3] from each point meets a surface."""
        starts = points[..., None, :]
        return np.isfinite(self._cast(starts, starts + steps))

    def is_in_sight(self, links: Ends) -> Bool[np.ndarray, " links"]:
        return np.isinf(self._cast(links[:, 0], links[:, 1]))

    def is_enclosed(self, points: Points) -> Bool[np.ndarray, "*batch"]:
        across = np.linalg.norm(self.high - self.low)
        # One direction may lead out through a door or a window.
        return self.is_blocked(points, across * _COMPASS).sum(axis=-1) >= len(_COMPASS) - 1

    def is_between_walls(self, points: Points, reach: float) -> Bool[np.ndarray, "*batch"]:
        walls = self.is_blocked(points, reach * _COMPASS)
        # The compass read backwards gives the opposite directions.
        return (walls & walls[..., ::-1]).any(axis=-1)

    def is_along_street(self, links: Ends, reach: float) -> Bool[np.ndarray, " links"]:
        stations = np.linspace(links[:, 0], links[:, 1], _STREET_STATIONS)
        left = reach * unit(np.cross(_UP, links[:, 1] - links[:, 0]))
        walled = self.is_blocked(stations, np.stack([left, -left], axis=1)).all(axis=-1)
        return walled.sum(axis=0) >= _WALLED_STATIONS

    def _cast(self, starts: Points, ends: Points) -> Float[np.ndarray, "*batch"]:
        """How far [m] each ray gets before it meets a surface, or infinity if it meets none."""
        if not ends.size:
            return np.zeros(ends.shape[:-1])
        starts = np.broadcast_to(starts, ends.shape)
        distances = self._snapshot.cast(starts.reshape(-1, 3), ends.reshape(-1, 3))[0]
        return distances.reshape(ends.shape[:-1])
