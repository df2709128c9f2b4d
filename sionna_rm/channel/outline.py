"""Paths in the shapes that Sionna's viewers and our plots read."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer, Shaped

from ..optics.batch import rank_within_groups


class _Tensor(NamedTuple):
    """A NumPy array with the one method of a Dr.Jit tensor that Sionna's viewers call."""

    values: Shaped[np.ndarray, "*shape"]

    def numpy(self) -> Shaped[np.ndarray, "*shape"]:
        return self.values


@dataclass(frozen=True, eq=False, repr=False)
class Outline:
    """The paths between the devices' centres, as lines to draw.

    Pass this as `paths=` to `scene.preview`, `scene.render` or `scene.render_to_file`. Its members
    are those of `sionna.rt.Paths` that they read, and each gives its array through `.numpy()`.
    """

    _rx: Float[np.ndarray, "receivers 3"]  # m
    _tx: Float[np.ndarray, "transmitters 3"]  # m
    _link: Integer[np.ndarray, " paths"]  # Sorted.
    _kinds: Integer[np.ndarray, "paths depth"]  # of `Interaction`
    _lines: Float[np.ndarray, "paths depth+2 3"]  # m, from the transmitter to the receiver
    _power: Float[np.ndarray, " paths"]
    synthetic_array = True

    def __repr__(self) -> str:
        return f"Outline({len(self._link)} paths)"

    @property
    def sources(self) -> _Tensor:
        """The transmitters' positions [m], [3, num_tx]."""
        return _Tensor(self._tx.T)

    @property
    def targets(self) -> _Tensor:
        """The receivers' positions [m], [3, num_rx]."""
        return _Tensor(self._rx.T)

    @property
    def valid(self) -> _Tensor:
        """Whether each slot holds a path, [num_rx, num_tx, num_paths]."""
        return _Tensor(self._arrange(np.ones(len(self._link), bool)))

    @property
    def interactions(self) -> _Tensor:
        """Each path's `sionna.rt.InteractionType`s, [depth, num_rx, num_tx, num_paths]."""
        return _Tensor(np.moveaxis(self._arrange(self._kinds.astype(np.uint32)), 3, 0))

    @property
    def vertices(self) -> _Tensor:
        """The points [m] of those interactions, [depth, num_rx, num_tx, num_paths, 3]."""
        return _Tensor(np.moveaxis(self._arrange(self._lines[:, 1:-1]), 3, 0))

    def _arrange(self, values: Shaped[np.ndarray, "paths ..."]) -> Shaped[np.ndarray, "rx tx ..."]:
        """`values` with their first axis spread over [num_rx, num_tx, num_paths], zero-padded."""
        slot = rank_within_groups(self._link)
        shape = len(self._rx), len(self._tx), slot.max(initial=-1) + 1, *values.shape[1:]
        slotted = np.zeros(shape, values.dtype)
        slotted[*np.divmod(self._link, len(self._tx)), slot] = values
        return slotted
