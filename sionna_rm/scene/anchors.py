"""The space that a trace covers around each device, and the anchors that span it.

An anchor is a point of that space from or to which routes are sought, so that a route which the
device's centre does not see is still found.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float64
from numpy.typing import ArrayLike

from ..channel.terminals import Terminals
from ..optics import checks
from ..optics.batch import Batch
from ..optics.geometry import Point, norm
from ..options import RegionOption

Points = Float64[np.ndarray, "points 3"]

# By default no point of a region is farther than this [m] from an anchor, up to a cap on anchors.
# Heuristics: more anchors miss fewer routes, and each costs a launch.
_ANCHOR_REACH = 1.25
_MOST_DEFAULT_ANCHORS = 33
# Anchors are picked from a grid. An odd count puts the middles of a box's sides on it.
_GRID_POINTS_PER_SIDE = 9
# A point this near to an anchor is no new one. Heuristic: a larger distance leaves small arrays
# with fewer anchors, and a smaller one spends launches on the same routes.
_SAME_ANCHOR = 1e-3  # m


@dataclass(frozen=True, eq=False)
class Regions(Batch):
    """Per device, a box from `low` to `high` [m] along the columns of `axes`, from `origin`."""

    origin: Float64[np.ndarray, "devices 3"]
    axes: Float64[np.ndarray, "devices 3 3"]
    low: Float64[np.ndarray, "devices 3"]
    high: Float64[np.ndarray, "devices 3"]

    @property
    def corners(self) -> Float64[np.ndarray, "devices 8 3"]:
        """In the scene [m]."""
        local = np.where(list(np.ndindex(2, 2, 2)), self.high[:, None], self.low[:, None])
        return self.origin[:, None] + local @ self.axes.mT

    def measure_overhang(
        self, points: Float64[np.ndarray, "devices points 3"]
    ) -> Float64[np.ndarray, " devices"]:
        """Measure how far [m] the farthest of each device's `points` lies outside its box."""
        local = (points - self.origin[:, None]) @ self.axes
        return norm(local - np.clip(local, self.low[:, None], self.high[:, None])).max(axis=1)


@dataclass(frozen=True, eq=False)
class Coverage:
    """The regions of some devices, and the points that stand for them.

    Attributes:
        regions: The box around each device.
        probes: The devices with the anchors as their first elements, the centre foremost, and then
            the points where elements are expected. Devices with fewer of either repeat some.
        anchors: How many of those elements are anchors.
    """

    regions: Regions
    probes: Terminals
    anchors: int

    def list_anchors(self, foremost: Points | None = None) -> list[Points]:
        """List each device's distinct anchors [m], after any one point `foremost` for each."""
        devices = self.probes.with_elements(slice(self.anchors)).points
        if foremost is not None:
            devices = np.hstack([foremost[:, None], devices])
        return [rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])] for rows in devices]


def cover(devices: Terminals, region: RegionOption = None, anchors: int | None = None) -> Coverage:
    """Choose each device's region and anchors, given the options `region` and `anchors`.

    By default the region is the array's bounding box, in the device's own axes. One that is asked
    for is a box in the scene's axes, with a grid of points in place of the elements.
    """
    layouts = list(devices.layouts)
    low = np.minimum(devices.layouts.min(axis=1), 0)
    high = np.maximum(devices.layouts.max(axis=1), 0)
    chosen = [_choose_anchors(*box, anchors) for box in zip(layouts, low, high, strict=True)]
    low, high = (np.broadcast_to(corner, devices.positions.shape).copy() for corner in (low, high))
    regions = Regions(devices.positions.copy(), devices.rotations.copy(), low, high)
    if region is not None:
        # Devices that shared one layout now need one each.
        layouts *= len(devices) // len(layouts)
        chosen *= len(devices) // len(chosen)
        for k, name in enumerate(devices.names or ()):
            extent = region.get(name) if isinstance(region, Mapping) else region
            if extent is not None:
                low[k], high[k] = _find_box(devices[k : k + 1], extent)
                regions.axes[k] = np.eye(3)
                sides = np.linspace(low[k], high[k], _GRID_POINTS_PER_SIDE).T
                grid = np.stack(np.meshgrid(*map(np.unique, sides)), axis=-1).reshape(-1, 3)
                layouts[k] = grid @ devices.rotations[k]
                chosen[k] = _choose_anchors(grid, low[k], high[k], anchors) @ devices.rotations[k]
    probes = np.hstack([_pad_to_longest(chosen), _pad_to_longest(layouts)])
    return Coverage(regions, replace(devices, layouts=probes), max(map(len, chosen)))


def check_region_names(region: RegionOption, names: list[str]) -> None:
    """Raise a ValueError if the option `region` names a device that is not among `names`."""
    if isinstance(region, Mapping) and (unknown := sorted(set(region) - set(names))):
        raise ValueError(f"region names {unknown}, but the scene's devices are {names}")


def _pad_to_longest(point_sets: list[Points]) -> list[Points]:
    """Repeat the points of each set until all sets are equally long."""
    longest = max(map(len, point_sets))
    return [np.resize(points, (longest, 3)) for points in point_sets]


def _find_box(device: Terminals, extent: ArrayLike) -> tuple[Point, Point]:
    """Find the corners [m], from the device's position, of a box around it and `extent`.

    `extent` is half the side of a cube, or points in the scene.
    """
    extent = checks.to_host(extent)
    if np.size(extent) == 1:
        corners = checks.as_positive("region", extent) * np.array([[-1.0] * 3, [1.0] * 3])
    else:
        corners = checks.as_points(f"The region of {device.label(0)}", extent) - device.positions
    corners = np.vstack([corners, device.points[0] - device.positions, np.zeros(3)])
    return corners.min(axis=0), corners.max(axis=0)


def _choose_anchors(points: Points, low: Point, high: Point, count: int | None) -> Points:
    """Choose up to `count` anchors by farthest-point sampling.

    The first is the origin. Then come the `points` nearest to the corners of the box, and after
    those always the point that is farthest from all anchors so far.
    """
    tetrahedron = np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]])
    corners = np.where(np.vstack([tetrahedron, 1 - tetrahedron]), high, low)
    preferred = list(norm(points - corners[:, None]).argmin(axis=1))
    chosen = [np.zeros(3)]
    gaps = norm(points)
    while len(chosen) < (count or _MOST_DEFAULT_ANCHORS) and gaps.max() > _SAME_ANCHOR:
        preferred = [index for index in preferred if gaps[index] > _SAME_ANCHOR]
        if not preferred and count is None and gaps.max() <= _ANCHOR_REACH:
            break
        chosen.append(points[preferred[0] if preferred else gaps.argmax()])
        gaps = np.minimum(gaps, norm(points - chosen[-1]))
    return np.array(chosen)
