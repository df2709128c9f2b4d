"""Paths in the shapes that Sionna's viewers and our plots read."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from .. import routes, scene
from ..channel.channel import Channel
from ..channel.terminals import Links
from ..channel.terms import ranks
from ..routes.paths import CentrePaths

if TYPE_CHECKING:
    from sionna.rt import Scene

    from ..routes.geometry import Geometry

_MOST_SHOWN = 40
_WEAKEST_SHOWN = 1e-4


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

    @classmethod
    def of_paths(cls, links: Links, paths: CentrePaths) -> Self:
        return cls(
            links.rx.positions,
            links.tx.positions,
            paths.link,
            paths.kinds,
            paths.lines,
            paths.power,
        )

    @classmethod
    def of_channel(cls, geometry: "Geometry", channel: Channel) -> Self:
        centres = channel._at_centres
        valid, links = (
            centres.valid.numpy().reshape(len(centres._links), centres.shape[4]),
            centres._links,
        )
        kinds = centres.interactions.numpy().reshape(channel._depth, *valid.shape)[:, valid].T
        points = routes.vertices(None, geometry, centres).numpy()
        points = points.reshape(channel._depth, *valid.shape, 3)[:, valid].swapaxes(0, 1)
        link = np.nonzero(valid)[0]
        rx, tx = (
            links.rx.positions[link // len(links.tx), None],
            links.tx.positions[link % len(links.tx), None],
        )
        lines = np.hstack([tx, np.where(kinds[..., None] > 0, points, rx), rx]).astype(np.float32)
        strength = (centres.a[0].numpy() * centres.lengths).reshape(valid.shape)[valid]
        return cls(links.rx.positions, links.tx.positions, link, kinds, lines, strength**2)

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
        slot = ranks(self._link)
        shape = len(self._rx), len(self._tx), slot.max(initial=-1) + 1, *values.shape[1:]
        spread = np.zeros(shape, values.dtype)
        spread[*np.divmod(self._link, len(self._tx)), slot] = values
        return spread


class Scenery(NamedTuple):
    lines: np.ndarray  # [paths, vertices, 3], m, weakest first
    power: np.ndarray  # [paths]
    tx: np.ndarray  # [transmitters, 3], m
    rx: np.ndarray
    triangles: np.ndarray  # [n, 3, 3], m


def scenery(outline: Outline, around: "Scene | None" = None) -> Scenery:
    """The strongest paths, and the scene's triangles that reach into their surroundings."""
    lines, power, tx, rx = outline._lines, outline._power, outline._tx, outline._rx
    shown = np.argsort(power)[-_MOST_SHOWN:]
    shown = shown[power[shown] > _WEAKEST_SHOWN * power.max(initial=0)]
    triangles = np.zeros((0, 3, 3))
    if around is not None:
        triangles = triangles_near(around, np.vstack([lines[shown].reshape(-1, 3), tx, rx]))
    return Scenery(lines[shown], power[shown], tx, rx, triangles)


def triangles_near(around: "Scene", points: np.ndarray) -> np.ndarray:
    """[n, 3, 3] in m: those that come near `points` [n, 3], seen from above."""
    triangles, margin = scene.Meshes.of(around).all_corners, np.ptp(points[:, :2], axis=0).max()
    low, high = points[:, :2].min(axis=0) - margin, points[:, :2].max(axis=0) + margin
    near = (triangles[..., :2].max(axis=1) > low) & (triangles[..., :2].min(axis=1) < high)
    return triangles[near.all(axis=1)]
