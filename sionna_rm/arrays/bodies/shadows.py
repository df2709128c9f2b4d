"""The factor F by which bodies weaken each path at each pair: see `em.bodies.radiation`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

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
    download,
    make_slices,
    multiply_index,
    take,
    upload_rows,
    upload_table,
)
from ...optics.geometry import norm, unit
from ...scene.context import Context
from .scattering import split_by_cost
from .screens import Grids, Image, Pixels, Screens
from .stretches import Stretches, measure_window
from .sums import Rows

Factors = Complex64[np.ndarray, "stretches sources sinks"]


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


def shade(context: Context, stretches: Stretches) -> Factors:
    """By Kirchhoff's integral over the silhouettes."""
    sources, sinks = stretches.points
    factors = np.ones((sources.shape[0] * sources.shape[1], sinks.shape[1]), np.complex64)
    for view in list_views(context, stretches):
        opacity = view.screens.opacity
        # Averaging over a pixel has blurred the outline, and this sharpens it again.
        taken = (opacity - ndimage.laplace(opacity, axes=(1, 2)) / 24) * view.incident
        pixels = np.nonzero((taken != 0) & (view.taper > 0))
        if len(pixels[0]):
            np.subtract.at(factors, view.screens.grids.job, view.integrate(pixels, taken[pixels]))
    return factors.reshape(len(sources), -1, sinks.shape[1])


@dataclass(frozen=True, eq=False)
class View:
    """Some `screens`, with the field that is `incident` on them and their `sinks` [m].

    The `taper` is the window w for the sink that is nearest to each pixel.
    """

    context: Context
    screens: Screens
    incident: Image
    taper: Image
    sinks: Float64[np.ndarray, "screens sinks 3"]

    def measure_solid_angles(self, pixels: Pixels, points: np.ndarray) -> np.ndarray:
        """Of those `pixels`, whose `points` [m] are known."""
        return self.screens.grids.pixel[pixels[0]] ** 2 * (points[:, 2] / norm(points)) ** 3

    def integrate(
        self, pixels: Pixels, taken: np.ndarray
    ) -> Complex128[np.ndarray, "screens sinks"]:
        """What those `pixels` take from F, if they stop these shares of the free field."""
        points = self.screens.locate(pixels)
        taken = taken * self.measure_solid_angles(pixels, points)
        columns = [*points.T, taken.real, taken.imag]
        rows = Rows([upload_rows(mi.Float, column) for column in columns])
        screens, sinks, _ = self.sinks.shape
        runs = np.searchsorted(pixels[0], np.arange(screens) + np.array([[0], [1]]))

        def prepare(screen: mi.UInt32, sink: mi.UInt32) -> Callable:
            kernel = self.make_kernel(screen, sink)
            return lambda row: [kernel(mi.Vector3f(*row[:3])) * mi.Complex2f(*row[3:5])]

        return rows.sum_runs(runs, sinks, 1, prepare, self.context.options.lanes)[..., 0]

    def make_kernel(
        self, screen: mi.UInt32, sink: mi.UInt32
    ) -> Callable[[mi.Vector3f], mi.Complex2f]:
        """`obstruct`, for each lane's `screen` and `sink`."""
        table = upload_table(mi.Vector3f, self.sinks.reshape(-1, 3))
        return partial(
            obstruct,
            normal=take(upload_table(mi.Vector3f, unit(self.screens.plane)), screen),
            sink=take(table, multiply_index(screen, self.sinks.shape[1]) + sink),
            wavenumber=dr.two_pi / self.context.wavelength,
            per_wavelength=dr.opaque(mi.Float, 1 / self.context.snapshot.wavelength),
        )


def list_views(context: Context, stretches: Stretches) -> Iterator[View]:
    """All obstacles from all sources, in batches. A job is stretch × sources + source."""
    sources, sinks = stretches.points
    count = sources.shape[1]
    boxes = np.stack([sinks.min(axis=1), sinks.max(axis=1)], axis=1)
    stretch = np.arange(len(sources) * count) // count
    job, obstacle = expand_ranges(
        *np.searchsorted(stretches.obstacles.stretch, [stretch, stretch + 1])
    )
    sources = sources.reshape(-1, 3)
    wavelength = context.snapshot.wavelength
    grids = Grids.cover(
        job, stretches.obstacles[obstacle], sources[job], boxes[job // count], wavelength
    )
    for rows in track("shadows", _list_batches(grids, sinks.shape[1], context.options.lanes)):
        screens = Screens(context, own := grids[rows])
        taper = _measure_taper(own, wavelength)
        own_sinks = sinks[own.job // count] - sources[own.job, None]
        yield View(context, screens, screens.march(taper), taper, own_sinks)


def _list_batches(grids: Grids, sinks: int, lanes: int) -> list[Int[np.ndarray, " screens"]]:
    """Whole jobs with grids of like sizes, so that little is padding."""
    if not len(grids):
        return []
    _, first, counts = np.unique(grids.job, return_index=True, return_counts=True)
    sizes = np.maximum.reduceat(np.ceil(np.log2(np.maximum(grids.counts, 64))), first).astype(int)
    batches = []
    for size in np.unique(sizes, axis=0):
        own = np.flatnonzero((sizes == size).all(axis=1))
        for some in split_by_cost(counts[own] * (2 ** size.sum() + sinks), 4 * lanes):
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
