"""Gains across one array, from three points along each of its axes. The other end is one element.

Lagrange's parabolas pass through the samples at −1, 0 and 1 of a block's box. Their error is taken
to be that of straight lines through its corners, which is of a lower order and so the larger.
"""

from functools import reduce
from itertools import product
from math import prod

import drjit as dr
import mitsuba as mi
import numpy as np

from ...channel.terms import Gains
from ...em.fields import carries_power
from ...em.gains import compute_gains
from ...geometry.segments import Vector
from ...geometry.wedges import TINY
from ...kernels.backend import (
    download,
    interleave,
    look_up,
    make_lanes,
    multiply_index,
    take,
    upload_table,
)
from ...optics.wavefronts import End
from ...scene.context import Context
from .cells import CellIndices, CellLevel, CellSteps, CellValues

_NODES = -1.0, 0.0, 1.0
# From the values at those nodes to those of the straight line through the outer two.
_STRAIGHTEN = np.array([[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1]])


def count_samples(level: CellLevel) -> int:
    """How many `Parabolas` take for each cell; 0 if they do not apply, or would save no pair."""
    count = len(_NODES) ** int(getattr(level, _choose_end(level)).has_extent.sum())
    return count if min(level.rx.size, level.tx.size) == 1 and count < level.size else 0


def _choose_end(level: CellLevel) -> End:
    return "tx" if level.rx.size == 1 else "rx"


class Parabolas:
    """The samples of each cell's path `steps`.

    Attributes:
        error: The power of the error at a pair; inf where that is not finite.
        power: The path's own at its strongest sample.
    """

    def __init__(self, context: Context, level: CellLevel, steps: CellSteps) -> None:
        self._level = level
        self._end = _choose_end(level)
        has_extent = getattr(level, self._end).has_extent
        self._axes = np.flatnonzero(has_extent).tolist()
        signs = np.array(list(product(*(_NODES if extends else [0.0] for extends in has_extent))))
        self._count = len(signs)

        cell, sample = make_lanes(len(level), self._count)
        ends = level.look_up(cell, steps)
        point = getattr(ends, self._end).locate(take(upload_table(Vector, signs), sample))
        paths = ends.join_corners().with_end(self._end, point)
        gains = compute_gains(context, level.links, paths)
        self._amplitudes = interleave(gains.amplitudes, len(level) * self._count)

        straighten = reduce(np.kron, [_STRAIGHTEN] * len(self._axes))
        first = multiply_index(cell, self._count)
        residuals = gains.amplitudes
        for corner in np.flatnonzero(straighten.any(axis=0)).tolist():
            weight = take(upload_table(mi.Float, straighten[:, corner]), sample)
            at_corner = take(gains.amplitudes, first + corner)
            residuals = [x - weight * own for x, own in zip(residuals, at_corner, strict=True)]
        error = sum(dr.squared_norm(mi.Array2f64(residual)) for residual in residuals)
        power = dr.select(carries_power(gains.power, gains.length), gains.power, 0.0)
        self.error, self.power = (
            self._find_largest(x / dr.square(gains.length)) for x in (error, power)
        )

    def _find_largest(self, power: mi.Float64) -> CellValues:
        power = dr.select(dr.isfinite(power), power, dr.inf)
        return download(dr.block_reduce(dr.ReduceOp.Max, power, self._count), len(self._level))

    def tabulate(self, cells: CellIndices) -> Gains:
        """The gains of those `cells` at all elements of their blocks."""
        level = self._level
        polarisations = level.links.polarisations
        row, polarisation, position = make_lanes(len(cells), polarisations, level.size)
        cell = look_up(cells, row)
        block = getattr(level.look_up(cell), self._end)
        offset = block.get_element(position) - block.middle
        shares = [mi.Float(offset[k] / (block.half_sides[k] + TINY)) for k in self._axes]
        lagrange = [(x * (x - 1) / 2, 1 - x * x, x * (x + 1) / 2) for x in shares]
        first = multiply_index(cell, self._count)
        value = mi.Array2f(0)
        for sample, weights in enumerate(product(*lagrange)):
            entry = (first + sample) * polarisations + polarisation
            value += prod(weights) * dr.gather(mi.Array2f, self._amplitudes, entry)
        values = interleave([value], len(cells) * polarisations * level.size)
        return Gains(values, level.rx.size, level.tx.size)
