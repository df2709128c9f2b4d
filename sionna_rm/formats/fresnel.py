"""Fields that were measured round tall objects at the Institut Fresnel.

Belkebir and Saillard describe them in Inverse Problems 17 (2001).
"""

from pathlib import Path

import numpy as np
from jaxtyping import Complex128

from .text import read_number_rows

VIEWS = 36  # Of the transmitter, 10° apart.
RECEIVERS = 49  # For each view, 5° apart from 60° to 300° past the transmitter.
_STEPS = 72  # A file numbers the receivers' places round the whole circle, from 1.
_COLUMNS = "view, receiver, GHz, and the real and imaginary field with and without the object"

Scattered = Complex128[np.ndarray, "views receivers"]


def read_scattered_field(path: Path, gigahertz: int) -> Scattered:
    """What the object adds, over the empty chamber's field opposite the transmitter.

    A field that the file lacks is NaN. It may lack one in a hundred.
    """
    rows = np.reshape(read_number_rows(path, 7, _COLUMNS), (-1, 7))
    rows = rows[rows[:, 2] == gigahertz]
    view = rows[:, 0] - 1
    receiver = (rows[:, 1] - 13 - 2 * view) % _STEPS
    if not (np.isin(view, range(VIEWS)) & np.isin(receiver, range(RECEIVERS))).all():
        raise ValueError(f"{path} has a view or a receiver that the rig has not")
    places = view.astype(int), receiver.astype(int)
    total, empty = np.full((2, VIEWS, RECEIVERS), np.nan, complex)
    total[places] = rows[:, 3] + 1j * rows[:, 4]
    empty[places] = rows[:, 5] + 1j * rows[:, 6]
    if np.isfinite(total).sum() < len(rows):
        raise ValueError(f"{path} has a measurement twice")
    opposite = empty[:, RECEIVERS // 2, None]
    if len(rows) < 0.99 * total.size or not (np.abs(opposite) > 0).all():
        raise ValueError(f"{path} lacks measurements at {gigahertz} GHz")
    return (total - empty) / opposite
