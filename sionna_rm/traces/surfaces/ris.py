"""A reconfigurable surface: where it is, and how it is divided into cells."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ...channel.budget import require_room
from ...channel.terminals import Terminals
from ...optics import checks


@dataclass(frozen=True, eq=False)
class RIS:
    """A flat reconfigurable surface, for `sionna_rm.cascade`. It is no part of the scene.

    Unturned it faces +x, like a Sionna array: row 0 is at the top, and columns run along +y.

    Attributes:
        position: Its centre [m], [3].
        orientation: Sionna's (α, β, γ) [rad], [3].
        num_rows, num_cols: The numbers of cells.
        spacing: A cell's side in wavelengths, or its (vertical, horizontal) sides.
    """

    position: Any
    orientation: Any = (0.0, 0.0, 0.0)
    _: KW_ONLY
    num_rows: int
    num_cols: int
    spacing: Any = 0.5

    def __post_init__(self) -> None:
        spacing = checks.on_host(self.spacing)
        sides = [spacing] * 2 if np.size(spacing) == 1 else spacing
        sides = checks.finite_array("spacing", sides, 2)
        vars(self).update(
            position=checks.finite_array("position", self.position, 3),
            orientation=checks.finite_array("orientation", self.orientation, 3),
            num_rows=checks.whole_number("num_rows", self.num_rows),
            num_cols=checks.whole_number("num_cols", self.num_cols),
            spacing=tuple(checks.positive("spacing", side) for side in sides),
        )

    def _cells(self, wavelength: float) -> Terminals:
        """As one device with two polarisations, whose elements go row by row."""
        cells = self.num_rows * self.num_cols
        require_room("The surface", cells, 400, "Use fewer cells.", host_only=True)
        down, across = (
            (np.arange(count) - (count - 1) / 2) * side * wavelength
            for count, side in zip((self.num_rows, self.num_cols), self.spacing, strict=True)
        )
        layout = np.stack(np.broadcast_arrays(0.0, across, -down[:, None]), axis=-1)
        pose = np.array([[self.position], [self.orientation], [np.zeros(3)]])
        return Terminals(["surface"], pose[0], pose[1], pose[2], layout.reshape(1, -1, 3), 2)
