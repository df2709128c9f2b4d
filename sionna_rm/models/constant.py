"""The constant model."""

from ..optics.wavefronts import Shape
from .centre import CentreModel


class Constant(CentreModel):
    """d(x_r, x_t) = cτ: every pair gets the centres' channel, the baseline of equation Hhat."""

    shape = Shape.CONSTANT
