"""Solved paths: the one record of them, for traces, fitted models, files and channels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import drjit as dr
import numpy as np
from jaxtyping import Bool, Complex, Float, Float64, Int, UInt32
from scipy.constants import speed_of_light

from ..kernels.backend import jit, take, upload_table
from ..optics.batch import Batch
from ..optics.geometry import dot, norm, unit
from ..optics.link import Link, Route
from ..optics.steps import NO_STEP, Interaction, Step
from ..optics.wavefronts import Shape, Wavefronts
from .fronts import Drifts, JitWavefronts
from .terminals import Links
from .terms import Patches, Terms

# The letters by which a `Route` names its interactions.
CODES = {
    Interaction.REFLECTION: "R",
    Interaction.DIFFUSE: "DS",
    Interaction.REFRACTION: "T",
    Interaction.DIFFRACTION: "D",
}


@dataclass(frozen=True, eq=False)
class SolvedPaths(Batch):
    """Paths between one pair of points on each link, mostly the centres. It is a `PathTable`.

    They are sorted by link, and hold for any antenna.

    Attributes:
        link: The link that each path belongs to.
        wavefronts: Each path's length, directions and curvature.
        transfer: The matrix T in gain = conj(receive field)ᵀ · T · transmit field. It is the 2×2
            polarisation matrix written in the scene's axes, which has no trouble at the poles.
        gain: For the antennas last applied, without the propagation phase.
        drifts: [m/s], at the receiver and then at the transmitter: see `Side.drift`.
        doppler: What moving objects add besides [Hz].
        steps: Codes of `Step`.
        lines: The source, the vertices, and then the target repeated [m]; depth + 2 points in all.
        launched: Sionna's diffuse gain is not linear in the field, so a diffuse path's `transfer`
            holds for these two transmit fields alone.
    """

    link: Int[np.ndarray, " paths"]
    wavefronts: Wavefronts
    transfer: Complex[np.ndarray, "paths 3 3"]
    gain: Complex[np.ndarray, "paths rx_polarisations tx_polarisations"]
    drifts: Float[np.ndarray, "paths 2 3"]
    doppler: Float[np.ndarray, " paths"]
    steps: UInt32[np.ndarray, "paths depth"]
    lines: Float[np.ndarray, "paths points 3"]
    launched: Complex[np.ndarray, "paths 2 3"]

    @classmethod
    def make_empty(cls, depth: int, links: Links) -> Self:
        """Make an empty batch, for the polarisations of `links`."""
        points = np.zeros((0, 3))
        return cls(
            link=np.zeros(0, np.int64),
            wavefronts=Wavefronts.mirrors(points, points, np.zeros(0), points, np.zeros((0, 3, 3))),
            transfer=np.zeros((0, 3, 3), np.complex64),
            gain=np.zeros((0, links.rx.polarisations, links.tx.polarisations), np.complex64),
            drifts=np.zeros((0, 2, 3)),
            doppler=np.zeros(0),
            steps=np.zeros((0, depth), np.uint32),
            lines=np.zeros((0, depth + 2, 3), np.float32),
            launched=np.zeros((0, 2, 3), np.complex64),
        )

    @classmethod
    def from_wavefronts(
        cls,
        wavefronts: Wavefronts,
        steps: UInt32[np.ndarray, "paths depth"] | None = None,
        lines: Float[np.ndarray, "paths points 3"] | None = None,
        drifts: Drifts | None = None,
        doppler: Float[np.ndarray, " paths"] | None = None,
    ) -> Self:
        """Paths without links or gains. By default they meet nothing, and nothing moves."""

        def fill(*shape: int) -> np.ndarray:
            return np.broadcast_to(np.uint32(0), (len(wavefronts), *shape))

        return cls(
            link=fill(),
            wavefronts=wavefronts,
            transfer=fill(3, 3),
            gain=fill(1, 1),
            drifts=fill(2, 3) if drifts is None else drifts,
            doppler=fill() if doppler is None else doppler,
            steps=fill(1) if steps is None else steps,
            lines=fill(3, 3) if lines is None else lines,
            launched=fill(2, 3),
        )

    def look_up_steps(self, rows: jit.UInt32) -> list[jit.UInt32]:
        return [take(upload_table(jit.UInt32, codes), rows) for codes in self.steps.T]

    def compute_wavefronts(self, rows: jit.UInt32) -> JitWavefronts:
        return take(self._on_device, rows)

    def compute_vertices(self, rows: jit.UInt32, *ends: jit.Array3f64) -> list[jit.Array3f64]:
        by_depth = self.lines[:, 1:-1].swapaxes(0, 1)
        return [take(upload_table(jit.Array3f64, vertices), rows) for vertices in by_depth]

    @cached_property
    def _on_device(self) -> JitWavefronts:
        return JitWavefronts.from_host(self.wavefronts, self.drifts, self.doppler)

    @property
    def kinds(self) -> UInt32[np.ndarray, "paths depth"]:
        """The `Interaction` of each step."""
        return Step.unpack(self.steps).interaction

    @property
    def is_diffuse(self) -> Bool[np.ndarray, " paths"]:
        return Step.unpack(self.steps).is_diffuse.any(axis=1)

    @property
    def power(self) -> Float64[np.ndarray, " paths"]:
        """Each path's power over both polarisations, with isotropic antennas. See also `gain`."""
        return norm(np.abs(self.transfer).reshape(len(self), 9).astype(float)) ** 2

    def sorted(self) -> Self:
        """Sort by link, then by the number of interactions, with a link's diffuse paths last."""
        return self[np.lexsort(((self.steps != NO_STEP).sum(axis=1), self.is_diffuse, self.link))]

    def select_link(self, link: int) -> Self:
        """Select the paths of one link."""
        return self[slice(*np.searchsorted(self.link, [link, link + 1]))]

    def to_terms(
        self,
        links: Links,
        shape: Shape | None,
        wavelength: float,
        amplitudes: dr.ArrayBase | None = None,
    ) -> list[Terms]:
        """Extend the paths to all pairs of elements, as the terms of a channel.

        Args:
            links: The devices as they stand now.
            shape: The shape to give every wavefront, or None for each path's own.
            wavelength: Of the carrier [m].
            amplitudes: What `compute_amplitudes` returns, to stand in for `gain`.
        """
        if not len(self):
            return []
        fronts = self.wavefronts
        if amplitudes is None:
            values = (self.gain * fronts.length[:, None, None]).astype(np.complex64)
            amplitudes = upload_table(jit.Float, values.ravel().view(np.float32))
        if shape is not None:
            fronts = fronts.with_shape(shape)
        if shape == Shape.PLANE:
            rx = links.rx.positions[self.link // len(links.tx)]
            tx = links.tx.positions[self.link % len(links.tx)]
            nearer = dot(rx - fronts.rx, fronts.arrival) + dot(tx - fronts.tx, fronts.departure)
            if nearer.any():
                # A plane wave keeps its gain as the ends move, so gain × length follows the length.
                scale = np.repeat(1 - nearer / fronts.length, 2 * links.polarisations)
                amplitudes = amplitudes * upload_table(jit.Float, scale)
            fronts = replace(fronts, rx=rx, tx=tx, length=fronts.length - nearer)
        stored = replace(self, wavefronts=fronts)
        patches = Patches.make_shared(self.link)
        return [Terms.make_shared(patches, stored, links, amplitudes, shape, wavelength)]

    def compute_baseband_gain(
        self, frequency: float, polarisations: tuple[int, int]
    ) -> Complex[np.ndarray, " paths"]:
        """Compute gain × exp(−j2π·f·length/c) for one (rx, tx) pair of `polarisations`."""
        cycles = self.wavefronts.length * frequency / speed_of_light
        return self.gain[:, polarisations[0], polarisations[1]] * np.exp(-2j * np.pi * cycles)

    def to_link(
        self, links: Links, link: int, frequency: float, polarisations: tuple[int, int] = (0, 0)
    ) -> Link:
        """Convert the paths of one of `links` to a `Link` at the carrier `frequency` [Hz]."""
        paths = self.select_link(link)
        rx, tx = divmod(link, len(links.tx))
        # A body's echo comes from a point, as a diffuse path does.
        all_kinds = np.where(Step.unpack(paths.steps).is_on_body, Interaction.DIFFUSE, paths.kinds)
        routes = [
            Route([CODES[kind] for kind in kinds if kind], line[1:-1][kinds != Interaction.NONE])
            for kinds, line in zip(all_kinds, paths.lines, strict=True)
        ]
        return Link(
            tx=links.tx.positions[tx],
            rx=links.rx.positions[rx],
            frequency=frequency,
            gain=paths.compute_baseband_gain(frequency, polarisations),
            delay=paths.wavefronts.length / speed_of_light,
            departure=paths.wavefronts.departure,
            arrival=unit(paths.wavefronts.arrival),
            routes=routes,
        )
