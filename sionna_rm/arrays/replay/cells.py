"""Cells: one route of one link, over a compact block of elements at each end."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import ceil
from typing import Self

import mitsuba as mi
import numpy as np
from jaxtyping import Bool, Float64, Int, Integer, UInt32

from ...channel.routed import PathBatch
from ...channel.terminals import Links, Terminals
from ...channel.terms import Blocks
from ...geometry.box_trees import order_spatially
from ...geometry.segments import Vector
from ...kernels.backend import divmod_indices, look_up, take, upload_table
from ...optics.batch import Batch

CellIndices = Integer[np.ndarray, " cells"]
CellMask = Bool[np.ndarray, " cells"]
CellValues = Float64[np.ndarray, " cells"]
CellSteps = UInt32[np.ndarray, "cells depth"]  # Codes of `Step`.

# These affect only speed and memory: the error budget holds for any blocks. More children mean
# fewer levels, but more cells on each. Smaller blocks follow a shadow closer, but save fewer pairs.
_MOST_CHILDREN = 8
SMALLEST_BLOCK = 16  # elements
_SMALLEST_CELL = 64  # pairs


@dataclass(frozen=True, eq=False)
class Partition:
    """An array whose elements are taken in `order`, and cut into blocks of `size`."""

    devices: Terminals
    order: Int[np.ndarray, " elements"]
    size: int

    @classmethod
    def from_devices(cls, devices: Terminals) -> Self:
        """The whole array as one block."""
        return cls(devices, order_spatially(devices.layouts[0], SMALLEST_BLOCK), devices.elements)

    @cached_property
    def finer(self) -> Self:
        """The next partition, whose size is a power of two; this one if its blocks are smallest."""
        size = max((1 << (self.size - 1).bit_length()) // _MOST_CHILDREN, SMALLEST_BLOCK)
        return replace(self, size=size) if size < self.size else self

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks.from_order(self.order, self.size)

    @cached_property
    def has_extent(self) -> Bool[np.ndarray, "3"]:
        """Along which of its own axes the array has any."""
        return np.ptp(self.devices.layouts, axis=1).any(axis=0)

    @cached_property
    def corner_signs(self) -> Float64[np.ndarray, "corners 3"]:
        """A box's middle and then its distinct corners, in units of its half sides."""
        corners = product(*([-1.0, 1.0] if extends else [0.0] for extends in self.has_extent))
        return np.array([(0.0, 0.0, 0.0), *corners])

    @cached_property
    def boxes(self) -> list[Vector]:
        """The middles and half sides [m] of the blocks' bounding boxes, in the array's frame."""
        points = self.devices.layouts[:, self.blocks.elements]
        low = points.min(axis=2).reshape(-1, 3)
        high = points.max(axis=2).reshape(-1, 3)
        return [upload_table(Vector, (high + low) / 2), upload_table(Vector, (high - low) / 2)]


class Block:
    """In each lane, the block `number` of the array on `device`.

    Attributes:
        pose: The device's.
        middle: Of the block's bounding box [m], in the array's frame.
        half_sides: Of that box [m].
    """

    def __init__(self, partition: Partition, device: mi.UInt32, number: mi.UInt32) -> None:
        self.partition = partition
        self.device = device
        self.number = number
        self.get_pose = partition.devices.get_pose(device)
        row = partition.devices.row(device, number, len(partition.blocks.counts))
        self.middle, self.half_sides = take(partition.boxes, row)

    def locate_corner(self, corner: mi.UInt32 | None) -> Vector:
        """The point [m] of the box that a row of `corner_signs` names; its middle for None."""
        if corner is None:
            return self.get_pose.to_scene(self.middle)
        return self.locate(take(upload_table(Vector, self.partition.corner_signs), corner))

    def locate(self, shares: Vector) -> Vector:
        """The point [m] that lies these `shares` of the half sides from the box's middle."""
        return self.get_pose.to_scene(self.middle + self.half_sides * shares)

    def get_element(self, position: mi.UInt32) -> Vector:
        """The element at `position` within the block, in the array's frame [m]."""
        element = self.partition.blocks.get_member(self.number, position).element
        return self.partition.devices.get_element(self.device, element)

    def locate_element(self, position: mi.UInt32) -> Vector:
        """Its point [m] in the scene."""
        return self.get_pose.to_scene(self.get_element(position))


@dataclass(frozen=True)
class CellEnds:
    """Each lane's cell, on the device."""

    link: mi.UInt32
    steps: list[mi.UInt32]
    rx: Block
    tx: Block

    def join_corners(self, rx: mi.UInt32 | None = None, tx: mi.UInt32 | None = None) -> PathBatch:
        """The paths between two corners of the blocks' boxes, or by default their middles."""
        source = self.tx.locate_corner(tx)
        return PathBatch(self.steps, self.link, source, self.rx.locate_corner(rx))

    def join_elements(self, rx: mi.UInt32, tx: mi.UInt32) -> PathBatch:
        """The paths between the elements at two positions within the blocks."""
        source = self.tx.locate_element(tx)
        return PathBatch(self.steps, self.link, source, self.rx.locate_element(rx))


@dataclass(frozen=True, eq=False)
class Cells(Batch):
    """The numbers of each cell's link, route and two blocks."""

    link: CellIndices
    route: CellIndices
    rx_block: CellIndices
    tx_block: CellIndices


@dataclass(frozen=True, eq=False)
class CellLevel:
    """Cells of one size: a level of the tree that splitting them makes."""

    links: Links
    codes: list[mi.UInt32]  # The steps of all routes, one array for each depth.
    rx: Partition
    tx: Partition
    cells: Cells

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: CellMask | CellIndices | slice) -> Self:
        return replace(self, cells=self.cells[rows])

    @property
    def size(self) -> int:
        """The element pairs of a full cell."""
        return self.rx.size * self.tx.size

    @property
    def pair_counts(self) -> CellIndices:
        """The element pairs of each cell, since an array's last block may not be full."""
        rx_counts = self.rx.blocks.counts[self.cells.rx_block]
        return rx_counts * self.tx.blocks.counts[self.cells.tx_block]

    @property
    def is_finest(self) -> bool:
        has_smallest_blocks = self.rx.finer is self.rx and self.tx.finer is self.tx
        return has_smallest_blocks or self.size <= _SMALLEST_CELL

    @property
    def branching(self) -> tuple[int, int]:
        """The most blocks that a receive block and a transmit block split into."""
        return ceil(self.rx.size / self.rx.finer.size), ceil(self.tx.size / self.tx.finer.size)

    def split(self) -> tuple[Self, CellIndices]:
        """The next level, and the number of each of its cells' parent."""
        rows, columns = self.branching
        parent, row, column = np.indices((len(self), rows, columns), np.int32).reshape(3, -1)
        link, route, rx_block, tx_block = self.cells[parent].columns()
        cells = Cells(link, route, rx_block * rows + row, tx_block * columns + column)
        exists = cells.rx_block < len(self.rx.finer.blocks.counts)
        exists &= cells.tx_block < len(self.tx.finer.blocks.counts)
        finer = replace(self, rx=self.rx.finer, tx=self.tx.finer, cells=cells[exists])
        return finer, parent[exists]

    def look_up(self, cell: mi.UInt32, steps: CellSteps | None = None) -> CellEnds:
        """The cells that `cell` numbers. They follow their routes, or else their own `steps`."""
        link, route, rx_block, tx_block = (look_up(column, cell) for column in self.cells.columns())
        rx, tx = divmod_indices(link, len(self.links.tx))
        codes = take(self.codes, route) if steps is None else [look_up(x, cell) for x in steps.T]
        return CellEnds(link, codes, Block(self.rx, rx, rx_block), Block(self.tx, tx, tx_block))
