"""Screens: bodies as a source sees them, on grids of rays.

A shadow depends on a body's outline alone. So rays find its silhouette, whatever its mesh is, and a
flat screen through that outline stands in for it. A pixel's coordinates are the tangents x/z and
y/z of its direction in the stretch's frame.
"""

from dataclasses import dataclass
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Complex64, Float64, Int
from scipy import ndimage, special

from ...em.bodies.skin import pass_body
from ...geometry.segments import Vector
from ...kernels.backend import download, look_up, make_lanes, make_slices, take, upload_table
from ...optics.batch import Batch, rank_within_groups
from ...optics.geometry import apply
from ...scene.context import Context
from .stretches import Obstacles, measure_window

Image = Complex64[np.ndarray, "screens columns rows"]
Pixels = tuple[Int[np.ndarray, " pixels"], ...]  # The screen, the column and the row of each.

_MOST_PIXELS = 512  # Along one side. Only a body next to a wide array needs more.
_WIDEST = 2.0  # The tangent of the angle from the stretch beyond which nothing shades.
_OUTLINE_RAYS = 16  # In a pixel on the outline. Each has a column and a row of its own.
_INSIDE_WEIGHT = 0.01  # Of other pixels in the fit of the plane, for a body that fills the window.


@dataclass(frozen=True, eq=False)
class Grids(Batch):
    """The pixels of each screen. Those of one job are in order along its stretch.

    Attributes:
        job: One source of one stretch.
        body: The obstacle's.
        source: In the scene [m], as the body sees it.
        axes: Of the stretch's frame, likewise.
        low: The corner of the first pixel.
        pixel: The side of each.
        counts: The columns and the rows.
        depths: Between which z [m] from the source the body lies.
        sinks: The least and the greatest coordinates of the sinks.
        length: Their mean z [m].
    """

    job: Int[np.ndarray, " screens"]
    body: Int[np.ndarray, " screens"]
    source: Float64[np.ndarray, "screens 3"]
    axes: Float64[np.ndarray, "screens 3 3"]
    low: Float64[np.ndarray, "screens 2"]
    pixel: Float64[np.ndarray, " screens"]
    counts: Int[np.ndarray, "screens 2"]
    depths: Float64[np.ndarray, "screens 2"]
    sinks: Float64[np.ndarray, "screens 2 2"]
    length: Float64[np.ndarray, " screens"]

    @classmethod
    def cover(
        cls,
        job: Int[np.ndarray, " screens"],
        obstacles: Obstacles,
        ends: tuple[np.ndarray, np.ndarray, np.ndarray],
        wavelength: float,
        fineness: int,
    ) -> Self:
        """Those grids that are not empty, with so many pixels to the window's radius.

        The `ends` [m] are the source in the stretch's frame, how far from it others may be, and the
        box around the sinks as seen from it.
        """
        source, radius, sinks = ends
        box = np.stack([obstacles.low, obstacles.high], axis=1) - source[:, None]
        length = np.maximum(sinks[..., 2].mean(axis=1), wavelength)
        depths = np.clip(box[..., 2], wavelength, np.maximum(sinks[:, 1:, 2], wavelength))
        middle = np.minimum(depths.mean(axis=1), length)

        targets = _bound_tangents(sinks, np.maximum(sinks[..., 2], wavelength))
        # To a screen, a source that moves is like a sink that moves.
        parallax = radius * np.maximum(1 / depths[:, 0] - 1 / length, 0)
        targets += np.outer(parallax, [-1, 1])[..., None]
        window = (measure_window(depths[:, 0], length, wavelength) / depths[:, 0])[:, None]
        pixel = measure_window(middle, length, wavelength) / middle / fineness
        own = _bound_tangents(box, depths)
        low = np.maximum(np.maximum(own[:, 0], targets[:, 0] - window), -_WIDEST)
        high = np.minimum(np.minimum(own[:, 1], targets[:, 1] + window), _WIDEST)
        pixel = np.maximum(pixel, (high - low).max(axis=1) / (_MOST_PIXELS - 4))
        counts = np.ceil((high - low) / pixel[:, None]).astype(int) + 4
        in_scene = obstacles.origin + apply(obstacles.axes.mT, source)
        corner = (low + high - counts * pixel[:, None]) / 2
        frame = in_scene, obstacles.axes
        grids = cls(job, obstacles.body, *frame, corner, pixel, counts, depths, targets, length)
        return grids[(high > low).all(axis=1) & (box[:, 0, 2] < depths[:, 1]) & (box[:, 1, 2] > 0)]

    def list_tangents(self, axis: int, shift: float = 0.5) -> Float64[np.ndarray, "screens n"]:
        """Of the pixels' middles along x or y, for as many as the largest grid has."""
        places = np.arange(self.counts[:, axis].max()) + shift
        return self.low[:, axis, None] + places * self.pixel[:, None]


def _bound_tangents(box: np.ndarray, depths: np.ndarray) -> Float64[np.ndarray, "n 2 2"]:
    """The least and the greatest x/z and y/z in each `box`, between two `depths`."""
    tangents = box[:, :, None, :2] / depths[:, None, :, None]
    return np.stack([tangents.min(axis=(1, 2)), tangents.max(axis=(1, 2))], axis=1)


class Screens:
    """The silhouettes on some `grids`. All images are padded to the size of the largest.

    Attributes:
        opacity: 1 − T, averaged over each pixel.
        outline: The pixels that it crosses.
        panel: One that each of those has, or −1.
        plane: (α, β, γ) of each screen's 1/z = α·x/z + β·y/z + γ.
    """

    def __init__(self, context: Context, grids: Grids) -> None:
        self.context = context
        self.grids = grids
        columns, rows = (np.arange(x.max()) < x[:, None] for x in grids.counts.T)
        is_real = columns[:, :, None] & rows[:, None]
        self.opacity: Image = np.zeros(is_real.shape, np.complex64)
        cover, depth = np.zeros((2, *is_real.shape), np.float32)
        pixels = np.nonzero(is_real)
        self.opacity[pixels], cover[pixels], depth[pixels], _ = self._cast(pixels, 1)

        is_hit = cover > 0
        around = ndimage.maximum_filter(is_hit, (1, 3, 3))
        around &= ndimage.maximum_filter(~is_hit & is_real, (1, 3, 3))
        self.outline = pixels = np.nonzero(around & is_real)
        self.opacity[pixels], cover[pixels], depth[pixels], self.panel = self._cast(
            pixels, _OUTLINE_RAYS
        )
        self.plane, self._middle = self._fit_planes(
            cover * np.where(around, 1, _INSIDE_WEIGHT), depth
        )

    def _cast(self, pixels: Pixels, rays: int) -> list[np.ndarray]:
        """Each pixel's opacity, the share of its `rays` that hit, their mean z [m], and a panel.

        On the outline, a ray's z is that of the middle of its way through the body.
        """
        grids = self.grids
        found = [np.zeros((0, 5))]
        for batch in make_slices(len(pixels[0]), 2 * self.context.options.lanes // rays):
            count = batch.stop - batch.start
            pixel, ray = make_lanes(count, rays)
            screen, column, row = (look_up(x[batch], pixel) for x in pixels)
            table = np.column_stack([grids.low, grids.pixel])
            x, y, side = take(upload_table(Vector, table), screen)
            share = dr.opaque(mi.Float64, 1 / rays)
            x += side * (mi.Float64(column) + (mi.Float64(ray) + 0.5) * share)
            y += side * (mi.Float64(row) + (mi.Float64(ray * 7 % _OUTLINE_RAYS) + 0.5) * share)
            axes = [take(upload_table(Vector, axis), screen) for axis in grids.axes.swapaxes(0, 1)]
            way = axes[0] * x + axes[1] * y + axes[2]
            near, far = take(upload_table(mi.Array2f64, grids.depths), screen)
            start = take(upload_table(Vector, grids.source), screen) + way * near
            line = mi.Ray3f(mi.Point3f(start), dr.normalize(mi.Vector3f(way)))
            line.maxt = mi.Float((far - near) * dr.norm(way))
            met = pass_body(
                self.context, look_up(grids.body, screen), line, mi.Bool(True), to_the_end=True
            )
            z = dr.select(met.is_hit, mi.Float(near + (met.first + met.last) / 2 / dr.norm(way)), 0)
            parts = [1 - met.transmission.real, -met.transmission.imag, mi.Float(met.is_hit), z]
            dr.eval(parts, met.panel)
            sums = [dr.block_sum(part, rays) for part in parts]
            panel = download(dr.block_reduce(dr.ReduceOp.Max, met.panel, rays), count)
            found.append(np.column_stack([download(sums, count), panel]))
        real, imaginary, hits, z, panel = np.vstack(found).T
        return [
            (real + 1j * imaginary) / rays,
            hits / rays,
            z / np.maximum(hits, 1),
            np.where(hits > 0, panel, -1).astype(int),
        ]

    def _fit_planes(self, weights: np.ndarray, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By least squares in 1/z; and the mean coordinates of each screen."""
        grids = self.grids
        x, y = grids.list_tangents(0)[:, :, None], grids.list_tangents(1)[:, None]
        total = weights.sum(axis=(1, 2)) + 1e-9

        def average(values: np.ndarray) -> np.ndarray:
            return (weights * values).sum(axis=(1, 2)) / total

        inverse = 1 / np.maximum(depth, grids.depths[:, :1, None])
        middle = np.column_stack([average(x), average(y)])
        x, y = x - middle[:, 0, None, None], y - middle[:, 1, None, None]
        spread = np.array([[average(x * x), average(x * y)], [average(x * y), average(y * y)]])
        # A screen as narrow as a pixel has no slope.
        spread = np.moveaxis(spread, 2, 0) + grids.pixel[:, None, None] ** 2 * np.eye(2)
        moments = np.column_stack([average(x * inverse), average(y * inverse)])
        slopes = np.linalg.solve(spread, moments[..., None])[..., 0]
        mean = np.maximum(average(inverse), 1 / grids.depths[:, 1])
        return np.column_stack([slopes, mean - (slopes * middle).sum(axis=1)]), middle

    def locate(self, pixels: Pixels) -> Float64[np.ndarray, "pixels 3"]:
        """Their points [m] on the screens, from the source."""
        screen, *places = pixels
        grids = self.grids
        tangents = grids.low[screen] + (np.column_stack(places) + 0.5) * grids.pixel[screen, None]
        ways = np.column_stack([tangents, np.ones(len(screen))])
        near, far = grids.depths[screen].T
        return ways / np.clip((ways * self.plane[screen]).sum(axis=1), 1 / far, 1 / near)[:, None]

    def march(self, taper: Image) -> Image:
        """The field that falls on each screen, over that in free space, past those before it.

        What each takes away is faded by the `taper`, where its grid ends.
        """
        job = self.grids.job
        incident = np.ones_like(self.opacity)
        rank = rank_within_groups(job)
        for level in range(1, rank.max() + 1):
            later = np.flatnonzero(rank == level)
            for back in range(1, level + 1):
                earlier = later - back
                across, down = (self._propagate(axis, earlier, later) for axis in (0, 1))
                taken = self.opacity[earlier] * incident[earlier] * taper[earlier]
                incident[later] -= across @ taken @ down.mT
        return incident

    def _propagate(self, axis: int, earlier: np.ndarray, later: np.ndarray) -> Image:
        """Along one axis, Fresnel's integral over each pixel of one screen at each of another.

        A knife edge with the detour Δ has Fresnel's parameter 2·√(Δ/λ), at wide angles too.
        """
        grids = self.grids
        starts = grids.list_tangents(axis, 0.0)[earlier]
        borders = np.column_stack([starts, starts[:, -1] + grids.pixel[earlier]])
        middles = grids.list_tangents(axis)[later]
        edge = self._cut(axis, earlier, borders)[:, None]
        target = self._cut(axis, later, middles)[:, :, None]
        detour = np.maximum(abs(edge) + abs(target - edge) - abs(target), 0)
        side = np.sign(borders[:, None] - middles[:, :, None])
        parameter = 2 * side * np.sqrt(detour / self.context.wavelength[0])
        sine, cosine = special.fresnel(parameter.astype(np.float32))
        return np.diff(cosine - 1j * sine, axis=2) * np.complex64((1 + 1j) / 2)

    def _cut(self, axis: int, screens: np.ndarray, tangents: np.ndarray) -> np.ndarray:
        """The points z + j·x or z + j·y [m] at these `tangents`, through each screen's middle."""
        plane = self.plane[screens]
        level = plane[:, 2] + plane[:, 1 - axis] * self._middle[screens, 1 - axis]
        near, far = self.grids.depths[screens].T[..., None]
        inverse = np.clip(plane[:, axis, None] * tangents + level[:, None], 1 / far, 1 / near)
        return (1 + 1j * tangents) / inverse
