"""The two legs of a link over a reconfigurable surface: to the surface, and onwards from it.

By reciprocity the surface can be the transmitter of both, so one launch serves them.
"""

from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np
from sionna.rt.constants import EPSILON_FLOAT
from sionna.rt.utils import phi_hat, r_hat, theta_hat

from ..channel.terminals import Terminals
from ..optics.wavefronts import End
from ..options import Options
from .context import Context
from .snapshot import Pattern

# A face this close [m] to the cells, on either side, is the wall that they are mounted on.
_FLUSH = 0.01
# One this close in front [m] more likely buries them by mistake than covers them by design.
_BURIED = 0.1
_CLEARANCE = 2e-4  # m


def make_leg_context(context: Context, end: End, options: Options) -> Context:
    """Make the context in which the cells transmit, and the scene's array at `end` receives."""
    patterns = context.snapshot.patterns(end)
    receiving = [_conjugate_pattern(pattern) for pattern in patterns] if end == "tx" else patterns
    return context.replace(options, {"tx": make_cell_patterns(), "rx": receiving})


def lift_off_wall(context: Context, cells: Terminals) -> Terminals:
    """Move `cells` just in front of any wall that they lie in, where rays can reach them."""
    points = cells.points[0]
    normal = cells.rotations[0, :, 0]
    clearance = _CLEARANCE + 2 * EPSILON_FLOAT * np.abs(points).max()
    clearance += 2 * context.snapshot.meshes.rounding
    to_wall, _ = context.snapshot.cast(points + _FLUSH * normal, points - _FLUSH * normal)
    lift = max(0.0, _FLUSH - to_wall.min() + clearance) * normal
    to_cover, _ = context.snapshot.cast(points + lift, points + _BURIED * normal)
    if count := np.isfinite(to_cover).sum():
        context.note_caution(
            "surface buried",
            f"{count:,} of the surface's {len(points):,} cells have a wall within "
            f"{_BURIED * 100:g} cm in front of them, through which their paths must pass. To "
            "mount the surface, put it on the wall's face, looking away from it.",
        )
    return replace(cells, positions=cells.positions + lift)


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


def _conjugate_pattern(pattern: Pattern) -> Pattern:
    """Make the pattern that receives as `pattern` transmits. Sionna conjugates on receiving."""

    def conjugate(zenith: mi.Float, azimuth: mi.Float) -> tuple[mi.Complex2f, mi.Complex2f]:
        e_theta, e_phi = map(mi.Complex2f, pattern(zenith, azimuth))
        return dr.conj(e_theta), dr.conj(e_phi)

    return conjugate
