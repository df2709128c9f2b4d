"""One end of all links: the poses and elements of the transmitters, or of the receivers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, SupportsIndex

import numpy as np

from ..optics.geometry import norm, rotation_matrix
from .backend import get_array_types, multiply_index, take, upload_table


@dataclass(frozen=True)
class Poses:
    """Poses on the device, in float64."""

    position: Any
    velocity: Any
    axes: list[Any]  # The device's x, y and z axes.

    def turned(self, local: Any) -> Any:
        return self.axes[0] * local.x + self.axes[1] * local.y + self.axes[2] * local.z

    def placed(self, local: Any) -> Any:
        return self.position + self.turned(local)


@dataclass(frozen=True, eq=False)
class Terminals:
    """A snapshot of devices that carry the same array."""

    names: Sequence[str] | None  # None for users given as plain positions.
    positions: np.ndarray  # [devices, 3], m
    orientations: np.ndarray  # [devices, 3], rad
    velocities: np.ndarray  # [devices, 3], m/s
    # [1, elements, 3], m, in the device's frame; or one for each device, if turning deforms it.
    layouts: np.ndarray
    polarisations: int

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, devices: np.ndarray | slice) -> Self:
        poses = self.positions[devices], self.orientations[devices], self.velocities[devices]
        names = self.names and np.array(self.names, object)[devices].tolist()
        layouts = self.layouts[devices] if len(self.layouts) > 1 else self.layouts
        return type(self)(names, *poses, layouts, self.polarisations)

    @property
    def elements(self) -> int:
        return self.layouts.shape[1]

    @property
    def antennas(self) -> int:
        return self.elements * self.polarisations

    @cached_property
    def radius(self) -> float:
        """How far [m] an element can be from its device's position."""
        return float(norm(self.layouts).max())

    @cached_property
    def rotations(self) -> np.ndarray:
        return rotation_matrix(self.orientations)

    @property
    def points(self) -> np.ndarray:
        """The elements' positions in the scene [m], [devices, elements, 3]."""
        return self.positions[:, None] + self.layouts @ self.rotations.mT

    def label(self, device: SupportsIndex) -> str:
        return repr(self.names[int(device)]) if self.names else f"position {device}"

    def index(self, device: int | str) -> int:
        """The number of a device that a user gave by number or by name."""
        names = list(self.names or ())
        if device not in names and device not in range(len(self)):
            among = names or f"the {len(self):,} positions"
            raise ValueError(f"There is no device {device!r} among {among}")
        return names.index(device) if isinstance(device, str) else int(device)

    def with_elements(self, elements: np.ndarray | slice) -> Self:
        return replace(self, layouts=self.layouts[:, elements])

    def require_names_of(self, traced: "Terminals") -> None:
        if traced.names != self.names:
            raise ValueError(
                f"The trace was made for the devices {traced.names}, but the scene now has "
                f"{self.names}. Trace it again."
            )

    def same_as(self, other: "Terminals") -> bool:
        names = "positions", "orientations", "velocities", "layouts", "polarisations"
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    def pose(self, device: Any) -> Poses:
        """The poses of the devices that a device array numbers."""
        return take(self._poses, device)

    def point(self, device: Any, element: Any) -> Any:
        """The positions [m] of elements, on the device."""
        row = self.row(device, element, self.elements)
        return self.pose(device).placed(take(self._layouts, row))

    def row(self, device: Any, entry: Any, entries: int) -> Any:
        """The index into a table that has so many `entries` for each of the `layouts`."""
        return multiply_index(device, entries * (len(self.layouts) > 1)) + entry

    @cached_property
    def _poses(self) -> Poses:
        columns = self.positions, self.velocities, *np.moveaxis(self.rotations, 2, 0)
        position, velocity, *axes = (upload_table(get_array_types().Array3f64, x) for x in columns)
        return Poses(position, velocity, axes)

    @cached_property
    def _layouts(self) -> Any:
        return upload_table(get_array_types().Array3f64, self.layouts.reshape(-1, 3))


@dataclass(frozen=True, eq=False)
class Links:
    """Every pair of devices. Link = receiver × transmitters + transmitter."""

    rx: Terminals
    tx: Terminals

    def __len__(self) -> int:
        return len(self.rx) * len(self.tx)

    @property
    def size(self) -> tuple[int, int]:
        """Receive and transmit elements."""
        return self.rx.elements, self.tx.elements

    @property
    def pairs(self) -> int:
        """Of elements, over all links."""
        return len(self) * self.rx.elements * self.tx.elements

    @property
    def polarisations(self) -> int:
        """Pairs of them, numbered rx polarisation × tx polarisations + tx polarisation."""
        return self.rx.polarisations * self.tx.polarisations

    @property
    def radii(self) -> tuple[float, float]:
        """Of the receive and the transmit arrays [m]."""
        return self.rx.radius, self.tx.radius

    def split(self, links: np.ndarray) -> tuple[tuple[int, int], ...]:
        """The (receiver, transmitter) of each of the `links` that are numbered."""
        return tuple(divmod(link, len(self.tx)) for link in links.tolist())

    def label(self, link: SupportsIndex) -> str:
        rx, tx = divmod(int(link), len(self.tx))
        return f"{self.tx.label(tx)} to {self.rx.label(rx)}"
