"""A reconfigurable surface: where it is, and how it is divided into cells."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...channel.budget import require_room
from ...channel.terminals import Terminals
from ...optics import checks


@dataclass(frozen=True, eq=False)
class RIS:
    """A flat reconfigurable surface, for `sionna_rm.cascade`. It is no part of the scene.

    Unturned it faces +x, like a Sionna array: row 0 is at the top, and columns run along +y.

    The arguments are checked, and kept as attributes of the same names.

    Args:
        position: Its centre [m], [3].
        orientation: Sionna's (α, β, γ) [rad], [3].
        num_rows: The number of cells from top to bottom.
        num_cols: The number of cells from side to side.
        spacing: A cell's side in wavelengths, or its (vertical, horizontal) sides. The attribute
            is always such a pair.
    """

    position: ArrayLike
    orientation: ArrayLike = (0.0, 0.0, 0.0)
    _: KW_ONLY
    num_rows: int
    num_cols: int
    spacing: ArrayLike = 0.5

    def __post_init__(self) -> None:
        spacing = checks.to_host(self.spacing)
        sides = [spacing] * 2 if np.size(spacing) == 1 else spacing
        sides = checks.as_finite("spacing", sides, 2)
        vars(self).update(
            position=checks.as_finite("position", self.position, 3),
            orientation=checks.as_finite("orientation", self.orientation, 3),
            num_rows=checks.as_integer("num_rows", self.num_rows),
            num_cols=checks.as_integer("num_cols", self.num_cols),
            spacing=tuple(checks.as_positive("spacing", side) for side in sides),
        )

    def _make_cells(self, wavelength: float) -> Terminals:
        """The cells as one device with two polarisations, whose elements go row by row."""
        cells = self.num_rows * self.num_cols
        require_room("The surface", cells, 400, "Use fewer cells.", host_only=True)
        height, width = np.asarray(self.spacing)
        down = (np.arange(self.num_rows) - (self.num_rows - 1) / 2) * height * wavelength
        across = (np.arange(self.num_cols) - (self.num_cols - 1) / 2) * width * wavelength
        layout = np.stack(np.broadcast_arrays(0.0, across, -down[:, None]), axis=-1)
        centre, angles = np.array([[self.position], [self.orientation]])
        return Terminals(["surface"], centre, angles, np.zeros((1, 3)), layout.reshape(1, -1, 3), 2)
