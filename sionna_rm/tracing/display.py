"""A trace's paths in the shape that Sionna's viewers read."""

from typing import NamedTuple

import numpy as np

from .centre_paths import CentrePaths


class _Tensor(NamedTuple):
    values: np.ndarray

    def numpy(self) -> np.ndarray:
        return self.values


class PathsView:
    """Pass this as `paths=` to `scene.preview`, `scene.render` or `scene.render_to_file`."""

    synthetic_array = True

    def __init__(
        self, links: dict[tuple[int, int], CentrePaths], rx: np.ndarray, tx: np.ndarray
    ) -> None:
        self._links = links
        self._size = len(rx), len(tx), max(map(len, links.values()))
        self._depth = links[0, 0].kinds.shape[1]
        self.sources, self.targets = _Tensor(tx.T), _Tensor(rx.T)

    def __repr__(self) -> str:
        return f"PathsView({sum(map(len, self._links.values()))} paths)"

    @property
    def valid(self) -> _Tensor:
        valid = np.zeros(self._size, bool)
        for link, paths in self._links.items():
            valid[link][: len(paths)] = True
        return _Tensor(valid)

    @property
    def interactions(self) -> _Tensor:
        kinds = np.zeros((*self._size, self._depth), np.uint32)
        for link, paths in self._links.items():
            kinds[link][: len(paths)] = paths.kinds
        return _Tensor(np.moveaxis(kinds, 3, 0))

    @property
    def vertices(self) -> _Tensor:
        vertices = np.zeros((*self._size, self._depth, 3), np.float32)
        for link, paths in self._links.items():
            vertices[link][: len(paths)] = paths.lines[:, 1:-1]
        return _Tensor(np.moveaxis(vertices, 3, 0))
