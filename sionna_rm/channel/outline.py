"""Paths in the shapes that Sionna's viewers and our plots read."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .terms import rank_within_groups


class _Tensor(NamedTuple):
    values: np.ndarray

    def numpy(self) -> np.ndarray:
        return self.values


@dataclass(frozen=True, eq=False, repr=False)
class Outline:
    """Pass this as `paths=` to `scene.preview`, `scene.render` or `scene.render_to_file`."""

    _rx: np.ndarray  # [receivers, 3], m
    _tx: np.ndarray
    _link: np.ndarray  # [paths], sorted
    _kinds: np.ndarray  # [paths, depth]
    _lines: np.ndarray  # [paths, depth + 2, 3], m
    _power: np.ndarray  # [paths]
    synthetic_array = True

    def __repr__(self) -> str:
        return f"Outline({len(self._link)} paths)"

    @property
    def sources(self) -> _Tensor:
        return _Tensor(self._tx.T)

    @property
    def targets(self) -> _Tensor:
        return _Tensor(self._rx.T)

    @property
    def valid(self) -> _Tensor:
        return _Tensor(self._by_link(np.ones(len(self._link), bool)))

    @property
    def interactions(self) -> _Tensor:
        return _Tensor(np.moveaxis(self._by_link(self._kinds.astype(np.uint32)), 3, 0))

    @property
    def vertices(self) -> _Tensor:
        return _Tensor(np.moveaxis(self._by_link(self._lines[:, 1:-1]), 3, 0))

    def _by_link(self, values: np.ndarray) -> np.ndarray:
        slot = rank_within_groups(self._link)
        shape = len(self._rx), len(self._tx), slot.max(initial=-1) + 1, *values.shape[1:]
        spread = np.zeros(shape, values.dtype)
        spread[*np.divmod(self._link, len(self._tx)), slot] = values
        return spread
