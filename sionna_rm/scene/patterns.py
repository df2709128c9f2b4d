"""Antenna patterns: our own few, and telling whether two are the same."""

from collections.abc import Callable, Hashable, Sequence
from itertools import product

import drjit as dr
import mitsuba as mi
import sionna.rt as rt
from sionna.rt.utils import phi_hat, r_hat, theta_hat

PolarField = tuple[mi.Complex2f, mi.Complex2f]  # Along θ̂ and along φ̂.
Pattern = Callable[[mi.Float, mi.Float], PolarField]  # Of the zenith and the azimuth [rad].
DIPOLES = 3  # No real array has so many polarisations: see `make_dipole_patterns`.


class PatternNames:
    """Names that are equal only for patterns that do the same arithmetic.

    Dr.Jit gives two results one index if it has recorded the same operations for both. Unlike a
    sample of directions, that cannot miss a narrow feature.
    """

    def __init__(self) -> None:
        self._angles = dr.opaque(mi.Float, 1, 2), dr.opaque(mi.Float, 1, 2)
        self._held: list[mi.Float] = []  # An index is reused once its result is dropped.

    def __call__(self, pattern: Pattern) -> Hashable:
        parts = [part for field in pattern(*self._angles) for part in mi.Complex2f(field)]
        self._held += parts
        return tuple((part.index, part.index_ad) for part in parts)


def are_smooth(patterns: Sequence[Pattern]) -> bool:
    """Whether all are Sionna's or our own, which have no narrow features but on the z axis.

    Sionna's model "tr38901_1" is not among them: it moves the poles, where the polarisation flips,
    off that axis. A cell's pattern has a kink at grazing, but is monotonic across it.
    """
    known = [*make_cell_patterns(), *make_dipole_patterns()]
    for shape, slants in product(("iso", "dipole", "hw_dipole", "tr38901"), ("VH", "cross")):
        vertical = getattr(rt.antenna_pattern, f"v_{shape}_pattern")
        known += rt.PolarizedAntennaPattern(v_pattern=vertical, polarization=slants).patterns
    name = PatternNames()
    return set(map(name, patterns)) <= set(map(name, [*known, *map(conjugate_pattern, known)]))


def make_isotropic_patterns() -> list[Pattern]:
    """A vertical and a horizontal polarisation, of unit gain in all directions."""
    isotropic = rt.antenna_pattern.v_iso_pattern
    return rt.PolarizedAntennaPattern(v_pattern=isotropic, polarization="VH").patterns


def make_dipole_patterns() -> list[Pattern]:
    """Short dipoles along x, y and z, of unit peak gain. Each takes one component of the field."""

    def make_pattern(axis: int) -> Pattern:
        def pattern(zenith: mi.Float, azimuth: mi.Float) -> PolarField:
            south, east = theta_hat(zenith, azimuth), phi_hat(azimuth)
            return mi.Complex2f(south[axis], 0), mi.Complex2f(east[axis], 0)

        return pattern

    return [make_pattern(axis) for axis in range(DIPOLES)]


def make_cell_patterns() -> list[Pattern]:
    """Make a cell's two polarisations, each of amplitude √cos θ in front and zero behind.

    They are the surface's y and z axes, carried by the rotation from its normal x̂ to the direction
    k̂ (Ludwig's third definition). For such an axis â, the field along a unit vector û across k̂ is
    [û·â − (û·x̂)(k̂·â) / (1 + cos θ)]·√cos θ, with cos θ = k̂·x̂. A ray and its mirror image then have
    equal tangential fields, so one coefficient for both polarisations acts as a plate's does.
    """

    def make_pattern(axis: int) -> Pattern:
        def pattern(zenith: mi.Float, azimuth: mi.Float) -> PolarField:
            direction = r_hat(zenith, azimuth)
            cosine = dr.maximum(direction.x, 0)
            e_theta, e_phi = (
                mi.Complex2f((u[axis] - u.x * direction[axis] / (1 + cosine)) * dr.sqrt(cosine), 0)
                for u in (theta_hat(zenith, azimuth), phi_hat(azimuth))
            )
            return e_theta, e_phi

        return pattern

    return [make_pattern(1), make_pattern(2)]


def conjugate_pattern(pattern: Pattern) -> Pattern:
    """Make the pattern that receives as `pattern` transmits. Sionna conjugates on receiving."""

    def conjugate(zenith: mi.Float, azimuth: mi.Float) -> PolarField:
        e_theta, e_phi = map(mi.Complex2f, pattern(zenith, azimuth))
        return dr.conj(e_theta), dr.conj(e_phi)

    return conjugate
