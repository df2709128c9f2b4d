"""The antenna patterns with which a reconfigurable surface's two legs are solved."""

from collections.abc import Callable
from typing import Any

import drjit as dr
import mitsuba as mi
from sionna.rt.utils import phi_hat, r_hat, theta_hat

# From zenith and azimuth [rad] to the field along each of the two, as Sionna's patterns are.
Pattern = Callable[[Any, Any], tuple[Any, Any]]


def make_cell_patterns() -> list[Pattern]:
    """A cell's two polarisations, each of amplitude √cos θ in front and zero behind.

    They are the surface's y and z axes, carried by the rotation from its normal to the direction
    (Ludwig's third definition). A ray and its mirror image then have equal tangential fields, so
    one coefficient for both polarisations acts as a plate's does.
    """

    def along(axis: int) -> Pattern:
        def pattern(zenith: Any, azimuth: Any) -> tuple[Any, Any]:
            way = r_hat(zenith, azimuth)
            cosine = dr.maximum(way.x, 0)
            down, across = (
                mi.Complex2f((v[axis] - v.x * way[axis] / (1 + cosine)) * dr.sqrt(cosine), 0)
                for v in (theta_hat(zenith, azimuth), phi_hat(azimuth))
            )
            return down, across

        return pattern

    return [along(1), along(2)]


def conjugate_pattern(pattern: Pattern) -> Pattern:
    """What receives as `pattern` transmits. Sionna conjugates a pattern when it receives."""

    def conjugate(zenith: Any, azimuth: Any) -> tuple[Any, Any]:
        down, across = map(mi.Complex2f, pattern(zenith, azimuth))
        return dr.conj(down), dr.conj(across)

    return conjugate
