"""Cells: one route of one link, over a compact block of elements at each end."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, Self

import drjit as dr
import numpy as np

from ...channel.backend import divmod_indices, look_up, take, upload_table
from ...channel.terminals import Links, Terminals
from ...channel.terms import Blocks
from ...optics.batch import Batch
from ..finding.trees import order_spatially
from ..geometry import Vector
from ..solving.batches import PathBatch

# A block splits into so many at most, and not into blocks of fewer elements than that.
_SPLIT = 8
_SMALLEST = 16


@dataclass(frozen=True, eq=False)
class Partition:
    """An array cut into blocks of `size` elements, each with its box in the device's frame."""

    devices: Terminals
    order: np.ndarray
    size: int

    @classmethod
    def whole(cls, devices: Terminals) -> Self:
        return cls(devices, order_spatially(devices.layouts[0], _SMALLEST), devices.elements)

    @cached_property
    def finer(self) -> Self:
        if self.size <= _SMALLEST:
            return self
        size = (1 << (self.size - 1).bit_length()) // _SPLIT
        return type(self)(self.devices, self.order, max(size, _SMALLEST))

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks.of(self.order, self.size)

    @cached_property
    def signs(self) -> np.ndarray:
        """A box's middle, then its distinct corners, in half sides: [n, 3]."""
        extended = np.ptp(self.devices.layouts, axis=1).any(axis=0)
        corners = list(product(*([-1.0, 1.0] if side else [0.0] for side in extended)))
        return np.array([(0.0, 0.0, 0.0), *corners])

    def half_sides(self, device: Any, block: Any) -> Any:
        return take(self._boxes[1], self.devices.row(device, block, len(self.blocks.counts)))

    def corner(self, device: Any, block: Any, which: Any = None) -> Any:
        """The point [m] of a block's box that `signs[which]` names; by default its middle."""
        local = take(self._boxes[0], self.devices.row(device, block, len(self.blocks.counts)))
        if which is not None:
            local += self.half_sides(device, block) * take(upload_table(Vector, self.signs), which)
        return self.devices.pose(device).placed(local)

    def element(self, device: Any, block: Any, position: Any) -> Any:
        return self.devices.point(device, self.blocks.member(block, position).element)

    @cached_property
    def _boxes(self) -> list[Any]:
        points = self.devices.layouts[:, self.blocks.elements]
        low, high = points.min(axis=2).reshape(-1, 3), points.max(axis=2).reshape(-1, 3)
        return [upload_table(Vector, (high + low) / 2), upload_table(Vector, (high - low) / 2)]


@dataclass(frozen=True, eq=False)
class Cells(Batch):
    link: np.ndarray
    route: np.ndarray
    rx_block: np.ndarray
    tx_block: np.ndarray


@dataclass(frozen=True, eq=False)
class CellLevel:
    """Cells of one size."""

    links: Links
    codes: list[Any]  # The steps of all routes.
    rx: Partition
    tx: Partition
    cells: Cells

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return type(self)(self.links, self.codes, self.rx, self.tx, self.cells[rows])

    @property
    def size(self) -> int:
        """The element pairs of a full cell."""
        return self.rx.size * self.tx.size

    @property
    def pairs(self) -> np.ndarray:
        """The element pairs of each cell."""
        return (
            self.rx.blocks.counts[self.cells.rx_block] * self.tx.blocks.counts[self.cells.tx_block]
        )

    @property
    def is_finest(self) -> bool:
        return self.rx.finer is self.rx and self.tx.finer is self.tx

    @property
    def offspring(self) -> tuple[int, int]:
        """The most blocks that one splits into, at each end."""
        return -(-self.rx.size // self.rx.finer.size), -(-self.tx.size // self.tx.finer.size)

    def split(self) -> tuple[Self, np.ndarray]:
        """The next level, and each cell's children there: [cells, offspring], −1 for none."""
        rows, columns = self.offspring
        parent, i, j = np.indices((len(self), rows, columns), np.int32).reshape(3, -1)
        cells = self.cells[parent]
        cells = Cells(
            cells.link, cells.route, cells.rx_block * rows + i, cells.tx_block * columns + j
        )
        rx, tx = self.rx.finer, self.tx.finer
        real = (cells.rx_block < len(rx.blocks.counts)) & (cells.tx_block < len(tx.blocks.counts))
        children = np.where(real, np.cumsum(real) - 1, -1).reshape(len(self), rows * columns)
        return type(self)(self.links, self.codes, rx, tx, cells[real]), children

    def at(self, cell: Any) -> "CellEnds":
        link, route, rx_block, tx_block = (look_up(column, cell) for column in self.cells.columns())
        rx, tx = divmod_indices(link, len(self.links.tx))
        return CellEnds(self, link, take(self.codes, route), (rx, rx_block), (tx, tx_block))


@dataclass(frozen=True)
class CellEnds:
    """Each lane's cell, on the device."""

    level: CellLevel
    link: Any
    steps: list[Any]
    rx: tuple[Any, Any]  # The device and the block.
    tx: tuple[Any, Any]

    @property
    def radii(self) -> tuple[Any, Any]:
        """Of the boxes [m], the transmitter's first."""
        return dr.norm(self.level.tx.half_sides(*self.tx)), dr.norm(
            self.level.rx.half_sides(*self.rx)
        )

    def between_corners(self, rx: Any = None, tx: Any = None) -> PathBatch:
        source, target = self.level.tx.corner(*self.tx, tx), self.level.rx.corner(*self.rx, rx)
        return PathBatch(self.steps, self.link, source, target)

    def between_elements(self, rx: Any, tx: Any) -> PathBatch:
        source, target = self.level.tx.element(*self.tx, tx), self.level.rx.element(*self.rx, rx)
        return PathBatch(self.steps, self.link, source, target)
