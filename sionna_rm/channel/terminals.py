"""One end of all links: the poses and elements of the transmitters, or of the receivers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, SupportsIndex

import numpy as np
from jaxtyping import Bool, Float64, Integer

from ..optics.geometry import norm, rotation_matrix
from ..optics.wavefronts import End
from .backend import divmod_indices, jit, multiply_index, take, upload_table

ENDS: tuple[End, End] = ("rx", "tx")
Selection = Integer[np.ndarray, " chosen"] | Bool[np.ndarray, " all"] | slice


@dataclass(frozen=True)
class Poses:
    """The pose of one transmitter or receiver in each lane."""

    position: jit.Array3f64  # m
    velocity: jit.Array3f64  # m/s
    axes: list[jit.Array3f64]  # Its own x, y and z axes, in the scene's.

    def to_scene(self, local: jit.Array3f64) -> jit.Array3f64:
        """Where a point [m] of its own frame lies in the scene."""
        x, y, z = self.axes
        return self.position + (x * local.x + y * local.y + z * local.z)


@dataclass(frozen=True, eq=False)
class Terminals:
    """A snapshot of all transmitters, or of all receivers. They carry the same array.

    One of the `layouts` serves all devices, unless turning deforms the array.
    """

    names: Sequence[str] | None  # None for users given as plain positions.
    positions: Float64[np.ndarray, "devices 3"]  # m
    orientations: Float64[np.ndarray, "devices 3"]  # rad, Sionna's (α, β, γ)
    velocities: Float64[np.ndarray, "devices 3"]  # m/s
    layouts: Float64[np.ndarray, "layouts elements 3"]  # m, the elements in a device's frame
    polarisations: int

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, devices: Selection) -> Self:
        poses = self.positions[devices], self.orientations[devices], self.velocities[devices]
        names = np.array(self.names, object)[devices].tolist() if self.names else self.names
        layouts = self.layouts[devices] if len(self.layouts) > 1 else self.layouts
        return type(self)(names, *poses, layouts, self.polarisations)

    @property
    def elements(self) -> int:
        return self.layouts.shape[1]

    @property
    def antennas(self) -> int:
        """Of each device: one for every element and polarisation."""
        return self.elements * self.polarisations

    @cached_property
    def radius(self) -> float:
        """How far [m] an element can be from its device's position."""
        return float(norm(self.layouts).max())

    @cached_property
    def rotations(self) -> Float64[np.ndarray, "devices 3 3"]:
        """From each device's frame to the scene's."""
        return rotation_matrix(self.orientations)

    @property
    def points(self) -> Float64[np.ndarray, "devices elements 3"]:
        """The elements' positions in the scene [m]."""
        return self.positions[:, None] + self.layouts @ self.rotations.mT

    def label(self, device: SupportsIndex) -> str:
        """What a message calls a device."""
        return repr(self.names[int(device)]) if self.names else f"position {device}"

    def index(self, device: int | str) -> int:
        """The number of a device that a user gave by number or by name."""
        names = list(self.names or ())
        if device not in names and device not in range(len(self)):
            among = names or f"the {len(self):,} positions"
            raise ValueError(f"There is no device {device!r} among {among}")
        return names.index(device) if isinstance(device, str) else int(device)

    def with_elements(self, elements: Selection) -> Self:
        """The same devices with only those elements of their array."""
        return replace(self, layouts=self.layouts[:, elements])

    def require_names_of(self, traced: Terminals) -> None:
        """Raise ValueError unless these are the devices that were `traced`."""
        if traced.names != self.names:
            raise ValueError(
                f"The trace was made for the devices {traced.names}, but the scene now has "
                f"{self.names}. Trace it again."
            )

    def is_same_as(self, other: Terminals) -> bool:
        """Whether the two agree in everything but their names."""
        names = "positions", "orientations", "velocities", "layouts", "polarisations"
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    def get_pose(self, device: jit.UInt32) -> Poses:
        """The pose of each lane's `device`."""
        return take(self._poses, device)

    def locate_element(self, device: jit.UInt32, element: jit.UInt32) -> jit.Array3f64:
        """The position [m] in the scene of each lane's `element` of its `device`."""
        row = self.row(device, element, self.elements)
        return self.get_pose(device).to_scene(take(self._layouts, row))

    def row(self, device: jit.UInt32, entry: jit.UInt32, entries: int) -> jit.UInt32:
        """The index into a table that has so many `entries` for each of the `layouts`."""
        return multiply_index(device, entries if len(self.layouts) > 1 else 0) + entry

    @cached_property
    def _poses(self) -> Poses:
        vectors = self.positions, self.velocities, *np.moveaxis(self.rotations, 2, 0)
        position, velocity, *axes = (upload_table(jit.Array3f64, vector) for vector in vectors)
        return Poses(position, velocity, axes)

    @cached_property
    def _layouts(self) -> jit.Array3f64:
        return upload_table(jit.Array3f64, self.layouts.reshape(-1, 3))


@dataclass(frozen=True, eq=False)
class Links:
    """Every pair of a receiver and a transmitter: link = receiver × transmitters + transmitter."""

    rx: Terminals
    tx: Terminals

    def __len__(self) -> int:
        return len(self.rx) * len(self.tx)

    @property
    def size(self) -> tuple[int, int]:
        """The numbers of receive and of transmit elements."""
        return self.rx.elements, self.tx.elements

    @property
    def pairs(self) -> int:
        """The number of element pairs, over all links."""
        return len(self) * self.rx.elements * self.tx.elements

    @property
    def polarisations(self) -> int:
        """The number of pairs of them. A pair's index is rx's × tx polarisations + tx's."""
        return self.rx.polarisations * self.tx.polarisations

    @property
    def radii(self) -> tuple[float, float]:
        """Of the receive and the transmit arrays [m]."""
        return self.rx.radius, self.tx.radius

    def split(self, links: Integer[np.ndarray, " links"]) -> tuple[tuple[int, int], ...]:
        """The (receiver, transmitter) of each of the `links` that are numbered."""
        return tuple(divmod(link, len(self.tx)) for link in links.tolist())

    def label(self, link: SupportsIndex) -> str:
        """What a message calls a link."""
        rx, tx = divmod(int(link), len(self.tx))
        return f"{self.tx.label(tx)} to {self.rx.label(rx)}"

    def index_pair(
        self, link: jit.UInt32, polarisation: jit.UInt32, pair: Sequence[jit.UInt32], reverse: bool
    ) -> jit.UInt32:
        """The flat index into [rx, rx antennas, tx, tx antennas] of an (rx, tx) `pair` of elements.

        With `reverse`, the transmitters' two axes come first.
        """
        devices = divmod_indices(link, len(self.tx))
        ports = divmod_indices(polarisation, self.tx.polarisations)
        ends = self.rx, self.tx
        row, column = (
            multiply_index(device, end.antennas) + multiply_index(port, end.elements) + element
            for end, device, port, element in zip(ends, devices, ports, pair, strict=True)
        )
        row_stride = 1 if reverse else len(self.tx) * self.tx.antennas
        column_stride = len(self.rx) * self.rx.antennas if reverse else 1
        return multiply_index(row, row_stride) + multiply_index(column, column_stride)
