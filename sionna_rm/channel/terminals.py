"""One end of all links: the poses and elements of the transmitters, or of the receivers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, SupportsIndex

import numpy as np
from jaxtyping import Bool, Float64, Integer, Shaped
from numpy.typing import ArrayLike

from ..kernels.backend import jit, multiply_index, take, upload_table
from ..optics.batch import group_rows
from ..optics.geometry import norm, rotation_matrix
from ..optics.wavefronts import End

ENDS: tuple[End, End] = ("rx", "tx")
Numbers = Integer[np.ndarray, " chosen"]
Selection = Numbers | Bool[np.ndarray, " all"] | slice


def check_end(name: str, value: object) -> None:
    """Raise ValueError unless the argument `name` is one of the `ENDS`."""
    if not isinstance(value, str) or value not in ENDS:
        raise ValueError(f"{name} must be 'rx' or 'tx', not {value!r}")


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
    """A snapshot of all transmitters, or of all receivers.

    Mostly they carry the same array, and one of the `layouts` serves all, unless turning deforms
    the array. Otherwise each has a layout, which repeats its elements to be as long as the longest,
    and `sizes` says what is real. Solving never sees that: see `routes.parts`.
    """

    names: Sequence[str] | None  # None for users given as plain positions.
    positions: Float64[np.ndarray, "devices 3"]  # m
    orientations: Float64[np.ndarray, "devices 3"]  # rad, Sionna's (α, β, γ)
    velocities: Float64[np.ndarray, "devices 3"]  # m/s
    layouts: Float64[np.ndarray, "layouts elements 3"]  # m, the elements in a device's frame
    polarisations: int  # The most of any device.
    sizes: Integer[np.ndarray, "devices 2"] | None = None  # Elements and polarisations of each.

    @classmethod
    def join(cls, groups: Sequence[Self], numbers: Sequence[Integer[np.ndarray, " n"]]) -> Self:
        """Named devices from `groups` with one array each, in the places `numbers`."""
        if len(groups) == 1:
            return groups[0]
        order = np.argsort(np.concatenate(numbers))
        longest = np.arange(max(group.elements for group in groups))

        def gather(read: Callable[[Self], ArrayLike]) -> Shaped[np.ndarray, "devices ..."]:
            return np.concatenate([read(group) for group in groups])[order]

        def pad_layouts(group: Self) -> Float64[np.ndarray, "devices elements 3"]:
            padded = group.layouts[:, longest % group.elements]
            return np.broadcast_to(padded, (len(group), len(longest), 3))

        return cls(
            names=gather(lambda group: np.array(group.names, object)).tolist(),
            positions=gather(lambda group: group.positions),
            orientations=gather(lambda group: group.orientations),
            velocities=gather(lambda group: group.velocities),
            layouts=gather(pad_layouts),
            polarisations=max(group.polarisations for group in groups),
            sizes=gather(lambda group: group.own_sizes),
        )

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, devices: Selection) -> Self:
        poses = self.positions[devices], self.orientations[devices], self.velocities[devices]
        names = np.array(self.names, object)[devices].tolist() if self.names else self.names
        layouts = self.layouts[devices] if len(self.layouts) > 1 else self.layouts
        if self.sizes is None:
            return type(self)(names, *poses, layouts, self.polarisations)
        sizes = self.sizes[devices]
        elements, polarisations = sizes.max(axis=0).tolist()
        layouts = layouts[:, :elements]
        if (sizes != sizes[0]).any():
            return type(self)(names, *poses, layouts, polarisations, sizes)
        is_shared = (layouts == layouts[0]).all()
        return type(self)(names, *poses, layouts[:1] if is_shared else layouts, polarisations)

    @property
    def elements(self) -> int:
        return self.layouts.shape[1]

    @cached_property
    def antennas(self) -> int:
        """The length of the antenna axis: the most elements × polarisations of any device."""
        if self.sizes is None:
            return self.elements * self.polarisations
        return int(self.own_antennas.max())

    @property
    def own_sizes(self) -> Integer[np.ndarray, "devices 2"]:
        """Each device's numbers of elements and of polarisations."""
        if self.sizes is None:
            return np.tile([self.elements, self.polarisations], (len(self), 1))
        return self.sizes

    @property
    def own_antennas(self) -> Integer[np.ndarray, " devices"]:
        """How many entries of the antenna axis each device fills."""
        return self.own_sizes.prod(axis=1)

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

    @property
    def own_points(self) -> Float64[np.ndarray, "devices elements 3"]:
        """`points`, with NaN after each device's last element."""
        is_real = np.arange(self.elements) < self.own_sizes[:, :1]
        return np.where(is_real[..., None], self.points, np.nan)

    def group_by_size(self) -> list[Integer[np.ndarray, " n"]]:
        """The numbers of the devices whose arrays have one size, for each size."""
        firsts, group = group_rows(self.own_sizes)
        return [np.flatnonzero(group == k) for k in range(len(firsts))]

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
        sizes = self.sizes
        if sizes is not None:
            is_real = np.arange(self.elements)[elements] < sizes[:, :1]
            sizes = np.column_stack([is_real.sum(axis=1), sizes[:, 1]])
        return replace(self, layouts=self.layouts[:, elements], sizes=sizes)

    def at_centres(self) -> Self:
        """The same devices with one antenna each, at their positions."""
        return replace(self, layouts=np.zeros((1, 1, 3)), polarisations=1, sizes=None)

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
        return self.get_pose(device).to_scene(self.get_element(device, element))

    def get_element(self, device: jit.UInt32, element: jit.UInt32) -> jit.Array3f64:
        """The same in the device's own frame."""
        return take(self._layouts, self.row(device, element, self.elements))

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
    def antenna_pairs(self) -> int:
        """The number of entries of [rx, rx antennas, tx, tx antennas]."""
        return len(self) * self.rx.antennas * self.tx.antennas

    @property
    def filled_shares(self) -> Float64[np.ndarray, "rx tx"]:
        """For each link, the share of its pairs of antennas that is not padding."""
        return np.outer(*(end.own_antennas / end.antennas for end in (self.rx, self.tx)))

    @property
    def is_mixed(self) -> bool:
        """Whether the devices at one end carry different arrays."""
        return self.rx.sizes is not None or self.tx.sizes is not None

    @property
    def polarisations(self) -> int:
        """The number of pairs of them. A pair's index is rx's × tx polarisations + tx's."""
        return self.rx.polarisations * self.tx.polarisations

    @property
    def radii(self) -> tuple[float, float]:
        """Of the receive and the transmit arrays [m]."""
        return self.rx.radius, self.tx.radius

    def select(self, rx: Numbers, tx: Numbers) -> Self:
        """The links between the receivers `rx` and the transmitters `tx`, both ascending."""
        ends = (self.rx, rx), (self.tx, tx)
        # A whole end stays as it is, with the tables that it has on the device.
        return type(self)(*(end if len(n) == len(end) else end[n] for end, n in ends))

    def number(self, rx: Numbers, tx: Numbers) -> Numbers:
        """The numbers that the links of `select` have here."""
        return (rx[:, None] * len(self.tx) + tx).ravel()

    def split(self, links: Integer[np.ndarray, " links"]) -> tuple[tuple[int, int], ...]:
        """The (receiver, transmitter) of each of the `links` that are numbered."""
        return tuple(divmod(link, len(self.tx)) for link in links.tolist())

    def label(self, link: SupportsIndex) -> str:
        """What a message calls a link."""
        rx, tx = divmod(int(link), len(self.tx))
        return f"{self.tx.label(tx)} to {self.rx.label(rx)}"
