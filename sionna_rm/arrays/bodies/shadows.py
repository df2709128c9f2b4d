"""The factor F by which bodies weaken each path at each pair: see `em.bodies.radiation`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Complex64, Complex128, Float64, Int
from scipy import ndimage

from ..._progress import track
from ...em.bodies.radiation import WINDOW, obstruct, weigh_detour
from ...em.bodies.skin import pass_body
from ...geometry.graphs import expand_ranges
from ...kernels.backend import (
    divmod_indices,
    download,
    make_slices,
    multiply_index,
    split_by_cost,
    take,
    upload_rows,
    upload_table,
)
from ...optics.geometry import dot, norm, unit
from ...scene.context import Context
from .screens import Grids, Image, Pixels, Screens
from .stretches import Stretches, measure_window
from .sums import Rows

Factors = Complex64[np.ndarray, "stretches sources sinks"]

# To the window's radius, without care and with it. With it, a pixel spans a radian of phase at a
# detour of three wavelengths.
_PIXELS_PER_WINDOW = 48, 96


def shade_by_rays(context: Context, stretches: Stretches) -> Complex128[np.ndarray, " stretches"]:
    """What gets through along each stretch's own line, without any diffraction."""
    factors = np.ones(len(stretches.path), complex)
    for batch in make_slices(len(stretches.obstacles), context.options.lanes):
        own = stretches.obstacles[batch]
        start, end = own.span.T
        origin = own.origin + own.axes[:, 2] * start[:, None]
        ray = mi.Ray3f(upload_rows(mi.Point3f, origin), upload_rows(mi.Vector3f, own.axes[:, 2]))
        ray.maxt = upload_rows(mi.Float, end - start)
        passed = pass_body(context, upload_rows(mi.UInt32, own.body), ray, mi.Bool(True))
        np.multiply.at(
            factors, own.stretch, download(list(passed.transmission), len(own)) @ [1, 1j]
        )
    return factors


def shade(context: Context, stretches: Stretches, is_careful: bool) -> Factors:
    """By Kirchhoff's integral over the silhouettes. `is_careful` is that of `list_views`."""
    sources, sinks = stretches.points
    shape = *sources.shape[:2], sinks.shape[1]
    factors = np.ones(shape, np.complex64)
    by_job = factors.reshape(-1, shape[2] * (1 if is_careful else shape[1]))
    for view in list_views(context, stretches, is_careful):
        opacity = view.screens.opacity
        # Averaging over a pixel has blurred the outline, and this sharpens it again.
        taken = (opacity - ndimage.laplace(opacity, axes=(1, 2)) / 24) * view.incident
        pixels = np.nonzero((taken != 0) & (view.taper > 0))
        if len(pixels[0]):
            np.subtract.at(by_job, view.screens.grids.job, view.integrate(pixels, taken[pixels]))
    return factors


@dataclass(frozen=True, eq=False)
class View:
    """Some `screens`, with the field that is `incident` on them.

    The `taper` is the window w for the sink that is nearest to each pixel. The `sources` and the
    `sinks` [m] are from the point that each screen was seen from.
    """

    context: Context
    screens: Screens
    incident: Image
    taper: Image
    sources: Float64[np.ndarray, "screens sources 3"]
    sinks: Float64[np.ndarray, "screens sinks 3"]

    @property
    def pairs(self) -> int:
        """Of each screen. A pair is source × sinks + sink."""
        return self.sources.shape[1] * self.sinks.shape[1]

    def measure_areas(self, pixels: Pixels, points: np.ndarray) -> Float64[np.ndarray, " pixels"]:
        """Of those `pixels` on their screens [m²], at these `points` [m]."""
        height = np.abs(dot(unit(self.screens.plane)[pixels[0]], points))
        return self.screens.grids.pixel[pixels[0]] ** 2 * points[:, 2] ** 3 / height

    def integrate(
        self, pixels: Pixels, taken: np.ndarray
    ) -> Complex128[np.ndarray, "screens pairs"]:
        """What those `pixels` take from F, if they stop these shares of the free field."""
        points = self.screens.locate(pixels)
        taken = taken * self.measure_areas(pixels, points)
        rows = Rows([upload_rows(mi.Float, x) for x in (*points.T, taken.real, taken.imag)])
        runs = np.searchsorted(pixels[0], np.arange(len(self.sinks)) + np.array([[0], [1]]))

        def prepare(screen: mi.UInt32, pair: mi.UInt32) -> Callable:
            kernel = self.make_kernel(screen, pair)
            return lambda row: [kernel(mi.Vector3f(*row[:3])) * mi.Complex2f(*row[3:])]

        return rows.sum_runs(runs, self.pairs, 1, prepare, self.context.options.lanes)[..., 0]

    def make_kernel(
        self, screen: mi.UInt32, pair: mi.UInt32
    ) -> Callable[[mi.Vector3f], mi.Complex2f]:
        """`obstruct` as a function of the point, for each lane's `screen` and `pair`."""
        source, sink = (
            take(
                upload_table(mi.Vector3f, x.reshape(-1, 3)), multiply_index(screen, x.shape[1]) + k
            )
            for x, k in zip(
                (self.sources, self.sinks), divmod_indices(pair, self.sinks.shape[1]), strict=True
            )
        )
        normal = take(upload_table(mi.Vector3f, unit(self.screens.plane)), screen)
        wavenumber = dr.two_pi / self.context.wavelength
        per_wavelength = dr.opaque(mi.Float, 1 / self.context.snapshot.wavelength)
        return lambda x: obstruct(x - source, normal, sink - source, wavenumber, per_wavelength)


def list_views(context: Context, stretches: Stretches, is_careful: bool) -> Iterator[View]:
    """In batches, from each source if `is_careful`, or else coarsely from their middle.

    The jobs are numbered by stretch, and then by the point that they look from.
    """
    sources, sinks = stretches.points
    stretch = np.arange(len(sources)).repeat(sources.shape[1] if is_careful else 1)
    sources = sources.reshape(len(stretch), -1, 3)
    eye = sources.mean(axis=1)
    sources = sources - eye[:, None]
    box = np.stack([sinks.min(axis=1), sinks.max(axis=1)], axis=1)[stretch] - eye[:, None]

    runs = np.searchsorted(stretches.obstacles.stretch, [stretch, stretch + 1])
    job, obstacle = expand_ranges(*runs)
    wavelength = context.snapshot.wavelength
    ends = eye[job], norm(sources).max(axis=1)[job], box[job]
    fineness = _PIXELS_PER_WINDOW[is_careful]
    grids = Grids.cover(job, stretches.obstacles[obstacle], ends, wavelength, fineness)
    pairs = sources.shape[1] * sinks.shape[1]
    for rows in track("shadows", _list_batches(grids, pairs, context.options.lanes)):
        screens = Screens(context, own := grids[rows])
        taper = _measure_taper(own, wavelength)
        points = sources[own.job], sinks[stretch[own.job]] - eye[own.job, None]
        yield View(context, screens, screens.march(taper), taper, *points)


def _list_batches(grids: Grids, pairs: int, lanes: int) -> list[Int[np.ndarray, " screens"]]:
    """Whole jobs with grids of like sizes, so that little is padding."""
    if not len(grids):
        return []
    _, first, counts = np.unique(grids.job, return_index=True, return_counts=True)
    sizes = np.maximum.reduceat(np.ceil(np.log2(np.maximum(grids.counts, 64))), first).astype(int)
    batches = []
    for size in np.unique(sizes, axis=0):
        own = np.flatnonzero((sizes == size).all(axis=1))
        for some in split_by_cost(counts[own] * (2 ** size.sum() + pairs), 4 * lanes):
            batches.append(expand_ranges(first[own[some]], (first + counts)[own[some]])[1])
    return batches


def _measure_taper(grids: Grids, wavelength: float) -> Image:
    """By the paraxial detour, which is a little longer than the true one at wide angles."""
    beyond = []
    for axis in (0, 1):
        tangents = grids.list_tangents(axis)
        beyond.append(tangents - np.clip(tangents, *grids.sinks[:, :, axis].T[..., None]))
    z = grids.depths[:, 0]
    radius = measure_window(z, grids.length, wavelength) / z
    squares = beyond[0][:, :, None] ** 2 + beyond[1][:, None] ** 2
    return weigh_detour((WINDOW[1] * squares / radius[:, None, None] ** 2).astype(np.float32))
