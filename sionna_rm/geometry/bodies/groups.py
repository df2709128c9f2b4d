"""The bodies of single meshes, and of those that overlap. A move redoes only its own group."""

from __future__ import annotations

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Float64, Int

from ..graphs import expand_ranges, label_components
from ..mending.resolution import Resolution
from ..mending.welding import drop_needless, index_corners, split_at_junctions, weld_rims
from ..mirrors import Corners
from ..parts import Part
from .doubles import find_doubles
from .panels import Panels
from .selection import label_bodies
from .zones import Zones, enclose_corners, find_greatest_by_axis

_Boxes = Float64[np.ndarray, "boxes 2 3"]  # m, the low and the high corner

# Copies of a vertex may be so far apart [m] in a file with six decimals, and still join a piece.
_EXPORT_NOISE = 1e-5

_SPLITS: WeakKeyDictionary[Part, Split] = WeakKeyDictionary()


class Split:
    """A drawn part's bodies, and the `rest` of it. `rest` is None if that is all or nothing.

    Attributes:
        others: The triangles that are no body's.
    """

    def __init__(self, part: Part) -> None:
        mesh = weld_rims(index_corners(part.corners, np.zeros(len(part), int)), _EXPORT_NOISE)
        corners = mesh.corners.astype(np.float32)
        piece = label_bodies(corners)
        self.others = np.flatnonzero(piece < 0)
        self.rest = Part(part.corners[self.others]) if 0 < len(self.others) < len(part) else None
        self._rows = np.flatnonzero(piece >= 0)
        self._piece = piece[self._rows]
        self._corners = corners[self._rows]
        self._pieces: dict[float, Pieces] = {}

    @classmethod
    def of(cls, part: Part) -> Split:
        if part not in _SPLITS:
            _SPLITS[part] = cls(part)
        return _SPLITS[part]

    @property
    def has_bodies(self) -> bool:
        return len(self._rows) > 0

    def get_pieces(self, wavelength: float) -> Pieces:
        """The bodies' surface."""
        if wavelength not in self._pieces:
            # A T-junction would pass for a rim, across which nothing is smoothed.
            mesh = drop_needless(index_corners(self._corners, np.zeros_like(self._piece)))
            mesh = split_at_junctions(mesh, Resolution(wavelength).point)
            row = mesh.labels.origin
            panels = Panels.from_corners(mesh.corners, self._piece[row], wavelength)
            row = row[panels.origin]
            pieces = Pieces(replace(panels, origin=self._rows[row]), self._piece[row])
            self._pieces = {wavelength: pieces}
        return self._pieces[wavelength]


class Pieces:
    """The connected pieces of one mesh's bodies, at one wavelength.

    Attributes:
        panels: Their `origin` is among the mesh's triangles.
        piece: Of each panel.
        boxes: Of each piece.
        group: The latest that this mesh has been the first of.
    """

    def __init__(self, panels: Panels, piece: Int[np.ndarray, " panels"]) -> None:
        self.panels = panels
        self.piece = np.unique(piece, return_inverse=True)[1]
        self.boxes = _enclose(self.piece, panels.corners) if len(panels) else np.zeros((0, 2, 3))
        self.group: Group | None = None


class Group:
    """The bodies of some meshes. Pieces whose boxes overlap, as a trunk and its limbs do, are one.

    Attributes:
        others: The meshes after the first.
        panels: Their `origin` is among their own mesh's triangles.
        body, mesh: Of each panel. The `zones` have such a mesh as their owner.
        boxes: Of each body.
        zones_panels: The list of the zones' panels.
    """

    def __init__(self, meshes: list[Pieces], wavelength: float) -> None:
        self.others = meshes[1:]
        panels = Panels.join([each.panels for each in meshes])
        firsts = np.cumsum([0, *(len(each.boxes) for each in meshes)])
        piece = np.concatenate([x.piece + first for x, first in zip(meshes, firsts, strict=False)])
        mesh = np.repeat(np.arange(len(meshes), dtype=np.int32), [len(x.panels) for x in meshes])
        body = _label_overlapping(np.vstack([each.boxes for each in meshes]))[piece]
        if (is_double := find_doubles(panels, piece, body, wavelength)).any():
            panels, body, mesh = panels[~is_double], body[~is_double], mesh[~is_double]
        self.panels, self.body, self.mesh = panels, body, mesh
        self.boxes = _enclose(body, panels.corners)
        self.zones, self.zones_panels = Zones.share_out(panels, body, mesh, self.boxes, wavelength)


def group_meshes(meshes: list[Pieces], wavelength: float) -> list[tuple[np.ndarray, Group]]:
    """Each group, after the numbers of its meshes. Those of earlier calls are used again."""
    mesh = np.repeat(np.arange(len(meshes)), [len(each.boxes) for each in meshes])
    body = _label_overlapping(np.vstack([each.boxes for each in meshes]))
    label = label_components(np.array([mesh, len(meshes) + body]), len(meshes) + body.max() + 1)
    groups = []
    for name in np.unique(label):
        numbers = np.flatnonzero(label[: len(meshes)] == name)
        first, *others = (meshes[k] for k in numbers)
        if first.group is None or first.group.others != others:
            first.group = Group([first, *others], wavelength)
        groups.append((numbers, first.group))
    return groups


def _enclose(labels: Int[np.ndarray, " triangles"], corners: Corners) -> _Boxes:
    low, high = enclose_corners(corners)
    return np.stack([-find_greatest_by_axis(labels, -low), find_greatest_by_axis(labels, high)], 1)


def _label_overlapping(boxes: _Boxes) -> Int[np.ndarray, " boxes"]:
    """By a sweep along x."""
    order = np.argsort(boxes[:, 0, 0])
    low, high = boxes[order].swapaxes(0, 1)
    one, other = expand_ranges(
        np.arange(len(order)), np.searchsorted(low[:, 0], high[:, 0], "right")
    )
    overlap = (np.maximum(low[one], low[other]) <= np.minimum(high[one], high[other])).all(axis=1)
    return label_components(order[np.array([one, other])[:, overlap]], len(order))
