"""Stretches: the parts of a path between its ends and pivots, each unfolded into a straight line.

In a stretch's frame, the wave starts near the origin and ends near (0, 0, length). Any body that is
near one of its segments becomes an *obstacle* in that frame, by its image in the mirrors before it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float64, Int, UInt32

from ...channel.pruning import split_by_group
from ...channel.solved import SolvedPaths
from ...channel.terminals import Links
from ...channel.terms import Terms
from ...em.bodies.radiation import WINDOW
from ...geometry.bodies.zones import find_greatest_by_axis
from ...geometry.graphs import expand_ranges
from ...kernels.backend import download, make_slices, split_by_cost, upload_indices
from ...optics.batch import Batch, group_rows
from ...optics.geometry import apply, dot, look_frame, mirror_between, norm, unit
from ...optics.steps import Step
from ...optics.wavefronts import End
from ...scene.context import Context
from .echoes import choose_source

_Numbers = Int[np.ndarray, " n"]


@dataclass(frozen=True, eq=False)
class Polylines(Batch):
    """Paths between two points of their links: the source, the vertices and the target [m]."""

    link: Int[np.ndarray, " paths"]
    steps: UInt32[np.ndarray, "paths depth"]
    points: Float64[np.ndarray, "paths depth+2 3"]

    @classmethod
    def from_paths(cls, paths: SolvedPaths) -> Self:
        points = paths.lines.astype(float)
        points[:, 0] = paths.wavefronts.tx
        return cls(paths.link, paths.steps, points)

    @classmethod
    def from_groups(cls, groups: Sequence[Terms], lanes: int) -> tuple[Self, _Numbers]:
        """One for each slot of each link; and the number among those of each patch."""
        keys = np.vstack([np.column_stack([x.patches.link, x.patches.slot]) for x in groups])
        first, path = group_rows(keys)
        is_first = np.isin(np.arange(len(keys)), first, kind="table")
        parts = []
        for terms, own in split_by_group(groups, is_first):
            patches = terms.patches[own]
            for batch in make_slices(len(patches), lanes):
                row = upload_indices(patches.path[batch])
                fronts = terms.paths.compute_wavefronts(row)
                ends = fronts.tx.origin, fronts.rx.origin
                points = [ends[0], *terms.paths.compute_vertices(row, *ends), ends[1]]
                count = batch.stop - batch.start
                steps = download(terms.paths.look_up_steps(row), count)
                parts.append(cls(patches.link[batch], steps, download(points, count).mT))
        return cls.concatenate(parts)[np.argsort(path[is_first])], path


@dataclass(frozen=True, eq=False)
class Obstacles(Batch):
    """Bodies near stretches. They are sorted by stretch, and then by their distance along it.

    Attributes:
        origin, axes: The stretch's frame in the scene [m], as the body's segment has it.
        low, high: The corners [m] of the box in that frame that holds the near part of the body.
        span: Where along the stretch [m] the segment starts and ends.
    """

    stretch: Int[np.ndarray, " obstacles"]
    body: Int[np.ndarray, " obstacles"]
    origin: Float64[np.ndarray, "obstacles 3"]
    axes: Float64[np.ndarray, "obstacles 3 3"]
    low: Float64[np.ndarray, "obstacles 3"]
    high: Float64[np.ndarray, "obstacles 3"]
    span: Float64[np.ndarray, "obstacles 2"]


@dataclass(frozen=True, eq=False)
class Stretches:
    """Those that have obstacles, and whose `ends` are of one kind.

    Attributes:
        ends: Whose elements are the sources, and whose the sinks. None is a pivot.
        path: Of each stretch.
        points: The sources and the sinks in its frame [m], each [stretches, n, 3].
        frames: For both ends, the axes of that frame in the scene, each [stretches, 3, 3].
    """

    ends: tuple[End | None, End | None]
    path: Int[np.ndarray, " stretches"]
    points: list[np.ndarray]
    frames: list[np.ndarray]
    obstacles: Obstacles


def measure_window(z: np.ndarray, length: np.ndarray, wavelength: float) -> np.ndarray:
    """The radius [m] within which a body shades, at `z` [m] along a stretch of this `length`."""
    detour = WINDOW[1] * wavelength
    return np.sqrt(2 * detour * np.maximum(z * (length - z), 0) / length + detour**2 / 4)


class Segments:
    """The segments of some `lines`, each with its stretch's frame. All are [paths, depth + 1].

    Attributes:
        stretch: The number within its path.
        start, end: Where it lies along that stretch [m].
        length: That of the whole stretch [m].
    """

    def __init__(self, context: Context, links: Links, lines: Polylines) -> None:
        self.context = context
        self.links = links
        self.lines = lines
        self.steps = Step.unpack(np.pad(lines.steps, [(0, 0), (1, 1)]))  # At both ends of each.
        self.exists = np.column_stack([np.ones(len(lines), bool), self.steps.exists[:, 1:-1]])
        self.stretch = np.cumsum(self.steps.is_pivot[:, :-1], axis=1)
        spans = np.diff(lines.points, axis=1) * self.exists[..., None]
        directions, lengths = unit(spans), norm(spans)
        self.axes = look_frame(directions)[:, :, [1, 2, 0]]
        self.start = np.zeros_like(lengths)
        for k in range(1, lengths.shape[1]):
            goes_on = ~self.steps.is_pivot[:, k]
            mirror = mirror_between(directions[:, k - 1], directions[:, k])
            mirror[~self.steps.is_reflection[:, k]] = np.eye(3)
            self.axes[goes_on, k] = (self.axes[:, k - 1] @ mirror)[goes_on]
            self.start[:, k] = (self.start[:, k - 1] + lengths[:, k - 1]) * goes_on
        self.end = self.start + lengths
        self.length = self.end.copy()
        for k in range(lengths.shape[1] - 1, 0, -1):
            goes_on = ~self.steps.is_pivot[:, k]
            self.length[goes_on, k - 1] = self.length[goes_on, k]
        self.origin = lines.points[:, :-1] - self.axes[:, :, 2] * self.start[..., None]
        self.bends = np.diff(directions, axis=1, prepend=0, append=0)

    def list_stretches(self) -> Iterator[Stretches]:
        """Those with obstacles. Each runs from the end with fewer points."""
        obstacles = self._find_obstacles()
        path, number = np.divmod(obstacles.stretch, self.exists.shape[1])
        from_tx, to_rx = number == 0, number == self.stretch[path, -1]
        source = choose_source(self.links)
        kinds: list[tuple[np.ndarray, tuple[End | None, End | None]]] = [
            (from_tx & to_rx, (source, "rx" if source == "tx" else "tx")),
            (from_tx & ~to_rx, (None, "tx")),
            (~from_tx & to_rx, (None, "rx")),
            (~from_tx & ~to_rx, (None, None)),
        ]
        for is_kind, ends in kinds:
            if is_kind.any():
                yield self._gather(obstacles[is_kind], ends)

    def _gather(self, obstacles: Obstacles, ends: tuple[End | None, End | None]) -> Stretches:
        names, stretch = np.unique(obstacles.stretch, return_inverse=True)
        path, number = np.divmod(names, self.exists.shape[1])
        length = self.length[path, (self.stretch[path] == number[:, None]).argmax(axis=1)]
        is_reversed = ends[1] == "tx"
        flip = np.array([1, 1, -1 if is_reversed else 1])
        points, frames = [], []
        for end, z in zip(ends, (0 * length, length), strict=True):
            place = 0 if end == "tx" else -1
            frames.append(self.axes[path, place] * flip[:, None])
            offsets = np.zeros((len(path), 1, 3))
            if end is not None:
                device = np.divmod(self.lines.link[path], len(self.links.tx))[end == "tx"]
                offsets = (
                    getattr(self.links, end)[device].points - self.lines.points[path, None, place]
                )
            points.append(offsets @ frames[-1].mT + np.outer(z, [0, 0, 1])[:, None])
        obstacles = replace(obstacles, stretch=stretch)
        if is_reversed:
            obstacles = _reverse(obstacles, length[stretch])
        order = np.lexsort(((obstacles.low + obstacles.high)[:, 2], stretch))
        return Stretches(ends, path, points, frames, obstacles[order])

    def _find_obstacles(self) -> Obstacles:
        """Their `stretch` is path × (depth + 1) + its number in the path."""
        bodies = self.context.bodies
        assert bodies is not None
        zones = bodies.zones
        path, segment = np.nonzero(self.exists & (self.length > 0))
        found = []
        for batch in make_slices(len(path), self.context.options.lanes // len(bodies.boxes)):
            row, body = np.indices((batch.stop - batch.start, len(bodies.boxes))).reshape(2, -1)
            at = path[batch][row], segment[batch][row]
            is_near, *_ = self._place_boxes(at, *bodies.boxes[body].swapaxes(0, 1))
            # An echo holds what its own body does to it.
            for k in (at[1], at[1] + 1):
                step = Step(self.steps.kind[at[0], k], self.steps.number[at[0], k])
                is_near &= ~step.is_on_body | (bodies.find_body(step.number) != body)
            found.append(np.array([*at, body])[:, is_near])
        path, segment, body = np.hstack([np.zeros((3, 0), int), *found])

        runs = np.searchsorted(zones.body, [body, body + 1])
        low, high = np.full((2, len(body), 3), np.inf) * np.array([1, -1])[:, None, None]
        for batch in split_by_cost(runs[1] - runs[0], self.context.options.lanes):
            row, zone = expand_ranges(*runs[:, batch])
            at = path[batch][row], segment[batch][row]
            is_near, own_low, own_high = self._place_boxes(at, zones.low[zone], zones.high[zone])
            is_near &= self._is_before_mirrors(at, zones.point[zone])
            count = batch.stop - batch.start
            low[batch] = -find_greatest_by_axis(row[is_near], -own_low[is_near], count)
            high[batch] = find_greatest_by_axis(row[is_near], own_high[is_near], count)
        at = path, segment
        name = path * self.exists.shape[1] + self.stretch[at]
        span = np.column_stack([self.start[at], self.end[at]])
        obstacles = Obstacles(name, body, self.origin[at], self.axes[at], low, high, span)
        return obstacles[np.isfinite(low[:, 0])]

    def _place_boxes(
        self, at: tuple[_Numbers, _Numbers], low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whether boxes [m] may shade the segments `at`; and their boxes in those frames."""
        axes, length = self.axes[at], self.length[at]
        middle = apply(axes, (low + high) / 2 - self.origin[at])
        half = apply(np.abs(axes), (high - low) / 2)
        low, high = middle - half, middle + half
        # A path's points may be anywhere on their arrays.
        rx, tx = 2 * np.array(self.links.radii)
        at_start = tx * (self.stretch[at] == 0)
        at_end = rx * (self.stretch[at] == self.stretch[at[0], -1])
        z = np.clip([low[:, 2], high[:, 2]], 0, length)
        width = (at_start + (at_end - at_start) * z / length).max(axis=0)
        width += measure_window(np.clip(length / 2, *z), length, self.context.snapshot.wavelength)
        gap = norm(np.maximum(np.abs(middle) - half, 0) * [1, 1, 0])
        return (gap < width) & (high[:, 2] > -at_start) & (low[:, 2] < length + at_end), low, high

    def _is_before_mirrors(self, at: tuple[_Numbers, _Numbers], points: np.ndarray) -> np.ndarray:
        """Whether `points` [m] are before the mirrors and walls that end the segments `at`."""
        is_before = np.ones(len(points), bool)
        path, segment = at
        for k, sign in ((segment, 1), (segment + 1, -1)):
            offset = points - self.lines.points[path, k]
            behind_mirror = self.steps.is_reflection[path, k] & (
                dot(offset, self.bends[path, k]) < 0
            )
            beyond_wall = self.steps.is_refraction[path, k] & (
                sign * dot(offset, self.axes[at][:, 2]) < 0
            )
            is_before &= ~behind_mirror & ~beyond_wall
        return is_before


def _reverse(obstacles: Obstacles, length: Float64[np.ndarray, " obstacles"]) -> Obstacles:
    """The same in frames that start at the other ends of their stretches."""
    low, high = obstacles.low.copy(), obstacles.high.copy()
    low[:, 2], high[:, 2] = length - obstacles.high[:, 2], length - obstacles.low[:, 2]
    return replace(
        obstacles,
        origin=obstacles.origin + obstacles.axes[:, 2] * length[:, None],
        axes=obstacles.axes * np.array([1, 1, -1])[:, None],
        low=low,
        high=high,
        span=length[:, None] - obstacles.span[:, ::-1],
    )
