"""The space that a trace covers around each device, and the anchors that span it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..channel.terminals import Terminals
from ..optics import checks
from ..optics.batch import Batch
from ..optics.geometry import norm

# By default no point of a region is farther than this [m] from an anchor, up to a cap on anchors.
_ANCHOR_REACH = 1.25
_MOST_DEFAULT_ANCHORS = 33
_GRID_POINTS_PER_SIDE = 9
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True, eq=False)
class Regions(Batch):
    """Per device, a box from `low` to `high` [m] along the columns of `axes`, from `origin`."""

    origin: np.ndarray
    axes: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def distances(self, points: np.ndarray) -> np.ndarray:
        """How far [m] the farthest of each device's `points` [devices, n, 3] lies outside."""
        local = (points - self.origin[:, None]) @ self.axes
        return norm(local - np.clip(local, self.low[:, None], self.high[:, None])).max(axis=1)


@dataclass(frozen=True, eq=False)
class Coverage:
    regions: Regions
    # The devices with `anchors` anchors as their first elements, the centre foremost, and then
    # the points where elements are expected. Devices with fewer of either repeat some.
    probes: Terminals
    anchors: int

    def sources(self) -> list[np.ndarray]:
        """Each device's distinct anchors [k, 3] in m."""
        points = self.probes.with_elements(slice(self.anchors)).points
        return [own[np.sort(np.unique(own, axis=0, return_index=True)[1])] for own in points]


def cover(devices: Terminals, region: Any = None, anchors: int | None = None) -> Coverage:
    """What to cover, given the options `region` and `anchors`."""
    layouts = list(devices.layouts)
    low, high = (
        np.minimum(devices.layouts.min(axis=1), 0),
        np.maximum(devices.layouts.max(axis=1), 0),
    )
    spread = [_spread(*own, anchors) for own in zip(layouts, low, high, strict=True)]
    low, high = (np.broadcast_to(x, devices.positions.shape).copy() for x in (low, high))
    regions = Regions(devices.positions.copy(), devices.rotations.copy(), low, high)
    if region is not None:
        layouts, spread = (x * (len(devices) // len(x)) for x in (layouts, spread))
        for k, name in enumerate(devices.names or ()):
            wish = region.get(name) if isinstance(region, Mapping) else region
            if wish is not None:
                low[k], high[k] = _box(devices[k : k + 1], wish)
                regions.axes[k], turn = np.eye(3), devices.rotations[k]
                sides = np.linspace(low[k], high[k], _GRID_POINTS_PER_SIDE).T
                grid = np.stack(np.meshgrid(*map(np.unique, sides)), axis=-1).reshape(-1, 3)
                layouts[k], spread[k] = grid @ turn, _spread(grid, low[k], high[k], anchors) @ turn
    first, rest = ([np.resize(own, (max(map(len, x)), 3)) for own in x] for x in (spread, layouts))
    return Coverage(regions, replace(devices, layouts=np.hstack([first, rest])), len(first[0]))


def check_region_names(region: Any, names: list[str]) -> None:
    if isinstance(region, Mapping) and (unknown := sorted(set(region) - set(names))):
        raise ValueError(f"region names {unknown}, but the scene's devices are {names}")


def _box(device: Terminals, wish: Any) -> tuple[np.ndarray, np.ndarray]:
    """The corners, from the device's position, of a box around it and the region wished for."""
    wish = checks.on_host(wish)
    if np.size(wish) == 1:
        corners = checks.positive("region", wish) * np.array([[-1.0] * 3, [1.0] * 3])
    else:
        name = f"The region of {device.label(0)}"
        corners = checks.points(name, wish) - device.positions
    corners = np.vstack([corners, device.points[0] - device.positions, np.zeros(3)])
    return corners.min(axis=0), corners.max(axis=0)


def _spread(points: np.ndarray, low: np.ndarray, high: np.ndarray, count: int | None) -> np.ndarray:
    """The origin, the points nearest the box's corners, then always the least covered point."""
    signs = np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]])
    corners = np.where(np.vstack([signs, 1 - signs]), high, low)
    preferred = list(norm(points - corners[:, None]).argmin(axis=1))
    chosen, gaps = [np.zeros(3)], norm(points)
    while len(chosen) < (count or _MOST_DEFAULT_ANCHORS) and gaps.max() > _NEGLIGIBLE:
        preferred = [index for index in preferred if gaps[index] > _NEGLIGIBLE]
        if not preferred and count is None and gaps.max() <= _ANCHOR_REACH:
            break
        chosen.append(points[preferred[0] if preferred else gaps.argmax()])
        gaps = np.minimum(gaps, norm(points - chosen[-1]))
    return np.array(chosen)
