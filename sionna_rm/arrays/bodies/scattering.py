"""The integral over zones' surfaces, between the dipoles of two legs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Complex64, Complex128, Float64, Int

from ..._progress import track
from ...em.bodies.currents import Currents, Lighting, induce
from ...em.bodies.radiation import pack_currents, radiate
from ...em.fields import Field
from ...geometry.bodies.whole import Cells
from ...geometry.graphs import expand_ranges
from ...geometry.segments import Vector
from ...kernels.backend import (
    download,
    look_up,
    multiply_index,
    split_by_cost,
    take,
    upload_indices,
    upload_table,
)
from ...optics.batch import Batch
from ...scene.context import Context
from .legs import Dipoles
from .sums import Rows

_Numbers = Int[np.ndarray, " n"]
_TERMS = 5  # Of `radiate`.
_LANES_PER_CELL = 4  # A cell takes as much memory as so many lanes of `Options.lanes`.


@dataclass(frozen=True, eq=False)
class Scattered(Batch):
    """Each echo between all antennas of its two legs.

    Attributes:
        gains: With the phase of the way over the zone's point left out.
        point: Where it comes from [m], from the zone's point.
        excess: The way [m] that its wave goes on the body, by creeping and bouncing.
    """

    gains: Complex64[np.ndarray, "echoes sources sinks"]
    point: Float64[np.ndarray, "echoes 3"]
    excess: Float64[np.ndarray, " echoes"]


class Scattering:
    """Echoes that each run from one of the `sources` over its `zone` to one of the `sinks`.

    Args:
        context: The scene and the options.
        zone: Of each source. They ascend.
        sources, sinks: The legs' antennas.
        pairs: Each echo's source and sink. The sources ascend.
    """

    def __init__(
        self,
        context: Context,
        zone: _Numbers,
        sources: Dipoles,
        sinks: Dipoles,
        pairs: Int[np.ndarray, "2 echoes"],
    ) -> None:
        assert context.bodies is not None
        self.context = context
        self.bodies = context.bodies
        self.zone = zone
        self.sources = sources
        self.sinks = sinks
        self.source, self.sink = pairs
        self._sink_images = upload_table(Vector, sinks.images.reshape(-1, 3))
        self._sink_moments = _upload_fields(sinks.moments.reshape(-1, 3))

    def run(self) -> Scattered:
        """A stationary phase picks out the specular point, so a mean by the terms finds it."""
        count = len(self.source)
        gains = np.zeros((count, self.sources.moments.shape[1], self.sinks.moments.shape[1]), "c8")
        moments = np.zeros((count, _TERMS))
        for echo, antenna, sums in self._integrate():
            gains[echo, antenna] = sums[..., 0]
            np.add.at(moments, echo, (sums[..., :1].conj() * sums).real.sum(axis=1))
        means = moments[:, 1:] / np.maximum(moments[:, :1], np.finfo(float).tiny)
        # The moments of both ends hold λ/4π, and only one of them should.
        wavelength = self.context.wavelength[0]
        gains *= -2j * np.pi / wavelength**2
        zones = self.bodies.zones[self.zone[self.source]]
        point = np.clip(means[:, :3], zones.low - zones.point, zones.high - zones.point)
        return Scattered(gains, point, np.clip(means[:, 3], 0, self.bodies.diameters[zones.body]))

    def _integrate(
        self,
    ) -> Iterator[tuple[_Numbers, _Numbers, Complex128[np.ndarray, "n sinks 5"]]]:
        """For some echoes and an antenna of each one's source, the sums of `radiate`."""
        zones = self.bodies.zones
        most = self.context.options.lanes // _LANES_PER_CELL
        used = np.unique(self.zone)
        # About as many as the cells, of which a sliver has more than its area says.
        sizes = 8 * zones.area / self.bodies.cell_sides[zones.body] ** 2 + zones.stop - zones.first
        for some in track("bodies", list(split_by_cost(sizes[used], most))):
            cells, firsts = self.bodies.cut_cells(used[some])
            is_lit = self.sources.moments.any(axis=2) & np.isin(self.zone, used[some])[:, None]
            source, antenna = np.nonzero(is_lit)
            index = np.searchsorted(used[some], self.zone[source])
            for jobs in split_by_cost(np.diff(firsts)[index], most):
                runs = firsts[index[jobs]], firsts[index[jobs] + 1]
                yield self._integrate_jobs(cells, runs, source[jobs], antenna[jobs])
                self.context.release_spare_memory()

    def _integrate_jobs(
        self, cells: Cells, runs: tuple[_Numbers, _Numbers], source: _Numbers, antenna: _Numbers
    ) -> tuple[_Numbers, _Numbers, Complex128[np.ndarray, "n sinks 5"]]:
        """A job is one `antenna` of one `source`, with the `runs` of its zone's cells."""
        images = self.sources.images[source, antenna % self.sources.images.shape[1]]
        zones = self.bodies.zones[self.zone[source]]
        lights = Lighting(
            job=upload_table(mi.UInt32, np.arange(len(source))),
            body=upload_table(mi.UInt32, zones.body),
            shape=upload_table(mi.UInt32, zones.owner),
            point=upload_table(mi.Vector3f, zones.point),
            reach=upload_table(mi.Float, self.bodies.diameters[zones.body]),
            source=upload_table(mi.Vector3f, images),
            moment=_upload_fields(self.sources.moments[source, antenna]),
        )
        job, echo = expand_ranges(*np.searchsorted(self.source, [source, source + 1]))
        sums = np.zeros((len(echo), self.sinks.moments.shape[1], _TERMS), complex)
        prepare = partial(self._prepare, images[job], self.sink[echo])
        lane_job, cell = expand_ranges(*runs)
        if len(cell):
            lanes = take(cells, upload_indices(cell)), take(lights, upload_indices(lane_job))
            for currents in induce(self.context, *lanes):
                sums += self._radiate(currents, job, prepare)
        return echo, antenna[job], sums

    def _radiate(self, currents: Currents, job: _Numbers, prepare: Callable) -> np.ndarray:
        rows = Rows(pack_currents(currents))
        owner = currents.tubes.light.job
        runs = np.searchsorted(download(owner, dr.width(owner)), [job, job + 1])
        antennas = self.sinks.moments.shape[1]
        return rows.sum_runs(runs, antennas, _TERMS, prepare, self.context.options.lanes)

    def _prepare(
        self,
        images: Float64[np.ndarray, "runs 3"],
        sinks: _Numbers,
        run: mi.UInt32,
        antenna: mi.UInt32,
    ) -> Callable[[list[mi.Float]], list[mi.Complex2f]]:
        antennas, elements = self.sinks.moments.shape[1], self.sinks.images.shape[1]
        leg = look_up(sinks, run)
        element = look_up(np.arange(antennas) % elements, antenna)
        sink = take(self._sink_images, multiply_index(leg, elements) + element)
        source = take(upload_table(Vector, images), run)
        return partial(
            radiate,
            sink=mi.Vector3f(sink),
            moment=take(self._sink_moments, multiply_index(leg, antennas) + antenna),
            detour=mi.Float(dr.norm(source) + dr.norm(sink) - dr.norm(sink - source)),
            wavenumber=dr.two_pi / self.context.wavelength,
            per_wavelength=dr.opaque(mi.Float, 1 / self.context.snapshot.wavelength),
        )


def _upload_fields(values: Complex64[np.ndarray, "n 3"]) -> Field:
    return Field(upload_table(mi.Vector3f, values.real), upload_table(mi.Vector3f, values.imag))
