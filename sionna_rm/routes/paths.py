"""The paths between devices' centres on the host, in a form that holds for any antenna."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.constants import speed_of_light

from ..channel.backend import get_array_types, upload_table
from ..channel.fronts import StoredPaths
from ..channel.terminals import Links
from ..channel.terms import Patches, Terms
from ..optics.batch import Batch
from ..optics.geometry import dot, norm, unit
from ..optics.link import Link, Route
from ..optics.steps import Interaction, Step
from ..optics.wavefronts import Shape, Wavefronts

CODES = {
    Interaction.REFLECTION: "R",
    Interaction.DIFFUSE: "DS",
    Interaction.REFRACTION: "T",
    Interaction.DIFFRACTION: "D",
}


@dataclass(frozen=True, eq=False)
class CentrePaths(Batch):
    """Sorted by link."""

    link: np.ndarray  # [paths]
    wavefronts: Wavefronts
    # [paths, 3, 3]: a path's gain is conj(receive field)ᵀ · transfer · transmit field. This is
    # the 2×2 polarisation matrix written in the scene's axes, which has no trouble at the poles.
    transfer: np.ndarray
    gain: np.ndarray  # [paths, rx polarisations, tx polarisations], for the antennas last applied
    drifts: np.ndarray  # [paths, (rx, tx), 3], m/s: see `Side.drift`
    doppler: np.ndarray  # [paths], Hz: what moving objects add besides
    steps: np.ndarray  # [paths, depth] of codes
    lines: np.ndarray  # [paths, depth + 2, 3], m: source, vertices, then the target repeated
    # [paths, 2, 3]. Sionna's diffuse gain is not linear in the field, so a diffuse path's transfer
    # holds for these two transmit fields alone.
    launched: np.ndarray

    @classmethod
    def none(cls, depth: int, polarisations: tuple[int, int]) -> Self:
        points = np.zeros((0, 3))
        return cls(
            np.zeros(0, np.int64),
            Wavefronts.mirrors(points, points, np.zeros(0), points, np.zeros((0, 3, 3))),
            np.zeros((0, 3, 3), np.complex64),
            np.zeros((0, *polarisations), np.complex64),
            np.zeros((0, 2, 3)),
            np.zeros(0),
            np.zeros((0, depth), np.uint32),
            np.zeros((0, depth + 2, 3), np.float32),
            np.zeros((0, 2, 3), np.complex64),
        )

    @property
    def kinds(self) -> np.ndarray:
        return Step.unpack(self.steps).kind

    @property
    def is_diffuse(self) -> np.ndarray:
        return Step.unpack(self.steps).is_diffuse.any(axis=1)

    @property
    def power(self) -> np.ndarray:
        """Each path's power over both polarisations, with isotropic antennas."""
        return norm(np.abs(self.transfer).reshape(len(self), 9).astype(float)) ** 2

    def sorted(self) -> Self:
        """By link, then by the number of interactions, with diffuse paths last."""
        return self[np.lexsort(((self.steps > 0).sum(axis=1), self.is_diffuse, self.link))]

    def with_diffuse(self, diffuse: Self) -> Self:
        return self.concatenate([self, diffuse]).sorted()

    def of_link(self, link: int) -> Self:
        return self[slice(*np.searchsorted(self.link, [link, link + 1]))]

    def terms(
        self,
        links: Links,
        shape: Shape | None,
        wavelength: float,
        amplitudes: Any = None,
        first_slots: np.ndarray | None = None,
    ) -> list[Terms]:
        """The paths at all elements, in their own shapes or in `shape`.

        `amplitudes` stand in for `gain`.
        """
        if not len(self):
            return []
        fronts = self.wavefronts
        if amplitudes is None:
            values = (self.gain * fronts.length[:, None, None]).astype(np.complex64)
            amplitudes = upload_table(get_array_types().Float, values.ravel().view(np.float32))
        if shape is not None:
            fronts = fronts.reshaped(shape)
        if shape == Shape.PLANE:
            rx, tx = np.divmod(self.link, len(links.tx))
            rx, tx = links.rx.positions[rx], links.tx.positions[tx]
            nearer = dot(rx - fronts.rx, fronts.arrival) + dot(tx - fronts.tx, fronts.departure)
            if nearer.any():
                # A plane wave keeps its amplitude as it goes.
                scale = np.repeat(1 - nearer / fronts.length, 2 * links.polarisations)
                amplitudes = amplitudes * upload_table(get_array_types().Float, scale)
            fronts = replace(fronts, rx=rx, tx=tx, length=fronts.length - nearer)
        stored = StoredPaths.of(fronts, self.steps, self.lines[:, 1:-1], self.drifts, self.doppler)
        patches = Patches.shared(self.link, first_slots)
        return [Terms.shared(patches, stored, links, amplitudes, shape, wavelength)]

    def baseband_gain(self, frequency: float, polarisations: tuple[int, int]) -> np.ndarray:
        """Gains [paths] with the carrier's propagation phase, as `Link` holds them."""
        cycles = self.wavefronts.length * frequency / speed_of_light
        return self.gain[:, polarisations[0], polarisations[1]] * np.exp(-2j * np.pi * cycles)

    def as_link(
        self,
        links: Links,
        link: int,
        frequency: float,
        polarisations: tuple[int, int] = (0, 0),
    ) -> Link:
        """The paths of one of `links`."""
        own = self.of_link(link)
        rx, tx = divmod(link, len(links.tx))
        fronts = own.wavefronts
        routes = [
            Route([CODES[kind] for kind in kinds if kind], line[1:-1][kinds > 0])
            for kinds, line in zip(own.kinds, own.lines, strict=True)
        ]
        return Link(
            tx=links.tx.positions[tx],
            rx=links.rx.positions[rx],
            frequency=frequency,
            gain=own.baseband_gain(frequency, polarisations),
            delay=fronts.length / speed_of_light,
            departure=fronts.departure,
            arrival=unit(fronts.arrival),
            routes=routes,
        )
