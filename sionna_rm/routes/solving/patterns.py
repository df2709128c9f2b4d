"""The antenna patterns with which a reconfigurable surface's two legs are solved."""

from collections.abc import Callable

import drjit as dr
import mitsuba as mi
from sionna.rt.utils import phi_hat, r_hat, theta_hat

# From zenith and azimuth [rad] to the field along θ̂ and along φ̂, as Sionna's patterns are.
Pattern = Callable[[mi.Float, mi.Float], tuple[mi.Complex2f, mi.Complex2f]]


def make_cell_patterns() -> list[Pattern]:
    """Make a cell's two polarisations, each of amplitude √cos θ in front and zero behind.

    They are the surface's y and z axes, carried by the rotation from its normal x̂ to the direction
    k̂ (Ludwig's third definition). For such an axis â, the field along a unit vector û across k̂ is
    [û·â − (û·x̂)(k̂·â) / (1 + cos θ)]·√cos θ, with cos θ = k̂·x̂. A ray and its mirror image then have
    equal tangential fields, so one coefficient for both polarisations acts as a plate's does.
    """

    def make_pattern(axis: int) -> Pattern:
        def pattern(zenith: mi.Float, azimuth: mi.Float) -> tuple[mi.Complex2f, mi.Complex2f]:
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

    def conjugate(zenith: mi.Float, azimuth: mi.Float) -> tuple[mi.Complex2f, mi.Complex2f]:
        e_theta, e_phi = map(mi.Complex2f, pattern(zenith, azimuth))
        return dr.conj(e_theta), dr.conj(e_phi)

    return conjugate
