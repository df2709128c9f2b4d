"""PWA, the plane wave approximation."""

from ..optics.wavefronts import Shape
from .centre import CentreModel


class PlaneWaves(CentreModel):
    """d(x_r, x_t) = cτ + u_rᵀ·(x_r0 − x_r) + u_tᵀ·(x_t0 − x_t), the paper's equation dpwa.

    u_r and u_t are the directions of arrival and departure. As in Sionna's synthetic arrays, the
    offsets turn the phase at the carrier and leave the delay alone.
    """

    shape = Shape.PLANE
