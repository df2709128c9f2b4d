"""A scene's bodies. They leave the surfaces that rays meet, and scatter on their own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import mitsuba as mi
import numpy as np
from jaxtyping import Float64, Int

from ...kernels.backend import upload_table
from ...optics.geometry import norm
from ..graphs import expand_ranges, label_components, pick_greatest
from ..meshes import DrawnMeshes, make_mesh
from ..mirrors import Corners
from ..parts import Part
from .doubles import find_doubles
from .panels import Panels
from .selection import label_bodies
from .zones import Zones, enclose_corners, find_greatest_by_axis

_Boxes = Float64[np.ndarray, "boxes 2 3"]  # m, the low and the high corner

# The sides of a cell, in wavelengths. Longer ones would sample a zone's weight or a Fresnel zone
# too coarsely. A small body needs shorter ones, since a cell's reflection hits or misses as one.
_CELL_SIDES = 1 / 4, 1.5
_CELLS_ACROSS = 24
_OVERLAP = 1.06  # Rays meet panels that are so much larger, which closes the cracks between them.

_SPLITS: WeakKeyDictionary[Part, Split] = WeakKeyDictionary()


class Split:
    """A drawn part's bodies, and the `rest` of it. `rest` is None if that is all or nothing.

    Attributes:
        others: The triangles that are no body's.
    """

    def __init__(self, part: Part) -> None:
        piece = label_bodies(part.corners)
        self.others = np.flatnonzero(piece < 0)
        self.rest = Part(part.corners[self.others]) if 0 < len(self.others) < len(part) else None
        self._rows = np.flatnonzero(piece >= 0)
        self._piece = piece[self._rows]
        self._corners = part.corners[self._rows]
        self._panels: dict[float, tuple[Panels, Int[np.ndarray, " panels"]]] = {}

    @classmethod
    def of(cls, part: Part) -> Split:
        if part not in _SPLITS:
            _SPLITS[part] = cls(part)
        return _SPLITS[part]

    @property
    def has_bodies(self) -> bool:
        return len(self._rows) > 0

    def get_panels(self, wavelength: float) -> tuple[Panels, Int[np.ndarray, " panels"]]:
        """The bodies' surface, and the connected piece of each panel."""
        if wavelength not in self._panels:
            panels = Panels.from_corners(self._corners.astype(float), self._piece, wavelength)
            piece = self._piece[panels.origin]
            self._panels = {wavelength: (replace(panels, origin=self._rows[panels.origin]), piece)}
        return self._panels[wavelength]


@dataclass(frozen=True)
class Cells:
    """The small triangles of some zones on the device. Points are from their zone's."""

    corners: list[mi.Vector3f]  # m
    normals: list[mi.Vector3f]
    curvature: list[mi.Vector3f]  # 1/m, by rows
    weight: mi.Float  # The zone's share of it.
    is_closed: mi.Bool


class WholeBodies:
    """All bodies of a scene. Pieces whose boxes overlap, such as a trunk and its limbs, are one.

    Attributes:
        panels: Their `origin` is among all drawn triangles.
        body, owner: Each panel's body and shape.
        boxes: Of each body.
        zones: By body.
    """

    def __init__(self, drawn: DrawnMeshes, wavelength: float) -> None:
        self.wavelength = wavelength
        parts, pieces = [], []
        for part in drawn.parts.values():
            if Split.of(part).has_bodies:
                panels, piece = Split.of(part).get_panels(wavelength)
                numbers = drawn.assembly.number_triangles([part])
                parts.append(replace(panels, origin=numbers[panels.origin]))
                pieces.append(piece + numbers[0])
        panels = Panels.concatenate(parts)
        _, piece = np.unique(np.concatenate(pieces), return_inverse=True)
        body = _label_overlapping(_enclose(piece, panels.corners))[piece]
        is_single = ~find_doubles(panels, piece, body, wavelength)
        self.panels, self.body = panels[is_single], body[is_single]
        self.owner = drawn.owners[self.panels.origin]
        self.boxes = _enclose(self.body, self.panels.corners)
        self.zones, self._zones_panels = Zones.share_out(
            self.panels, self.body, self.owner, self.boxes, wavelength
        )

    @classmethod
    def find(cls, drawn: DrawnMeshes, wavelength: float) -> WholeBodies | None:
        """None if the scene has none that the wave [m] can resolve."""
        splits = [split for split in map(Split.of, drawn.parts.values()) if split.has_bodies]
        has_any = any(len(split.get_panels(wavelength)[0]) for split in splits)
        return cls(drawn, wavelength) if has_any else None

    @property
    def centres(self) -> Float64[np.ndarray, "bodies 3"]:
        return self.boxes.mean(axis=1)

    @property
    def diameters(self) -> Float64[np.ndarray, " bodies"]:
        return norm(self.boxes[:, 1] - self.boxes[:, 0])

    @property
    def cell_sides(self) -> Float64[np.ndarray, " bodies"]:
        """[m]"""
        return np.clip(self.diameters / _CELLS_ACROSS, *np.multiply(_CELL_SIDES, self.wavelength))

    def find_body(self, triangles: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """The body of each of some drawn `triangles`. It means nothing for those of no body."""
        return self._body_of_triangle.take(triangles, mode="clip")

    @cached_property
    def _body_of_triangle(self) -> Int[np.ndarray, " triangles"]:
        bodies = np.zeros(self.panels.origin.max() + 1, np.int32)
        bodies[self.panels.origin] = self.body
        return bodies

    def list_panels(self, zones: Int[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray]:
        """The panels of each of some `zones`: an index into those, and the panel."""
        index, row = expand_ranges(self.zones.first[zones], self.zones.stop[zones])
        return index, self._zones_panels[row]

    def find_nearest_triangle(
        self, zones: Int[np.ndarray, " n"], points: Float64[np.ndarray, "n 3"]
    ) -> Int[np.ndarray, " n"]:
        """Of each of some `zones`, the drawn one that is nearest to its point [m]."""
        index, panel = self.list_panels(zones)
        gaps = norm(self.panels.corners[panel].mean(axis=1) - points[index])
        return self.panels.origin[panel[pick_greatest(index, -gaps)]]

    def cut_cells(self, zones: Int[np.ndarray, " n"]) -> tuple[Cells, Int[np.ndarray, " n+1"]]:
        """The cells of some `zones`, and the row at which each one's begin."""
        index, panel = self.list_panels(zones)
        panels = self.panels[panel]
        points = self.zones.point[zones]
        local = replace(panels, corners=(panels.corners - points[index, None]).astype(np.float32))
        parent, cells = local.cut(self.cell_sides[self.body[panel]])
        index = index[parent]
        weight = self.zones.weigh(zones[index], cells.corners.mean(axis=1) + points[index])
        kept = np.flatnonzero(weight > 0)
        cells = cells[kept]
        corners, normals, curvature = (
            [upload_table(mi.Vector3f, row) for row in table.swapaxes(0, 1)]
            for table in (cells.corners, cells.normals, cells.curvature)
        )
        is_closed = upload_table(mi.Bool, cells.is_closed)
        table = Cells(corners, normals, curvature, upload_table(mi.Float, weight[kept]), is_closed)
        return table, np.searchsorted(index[kept], np.arange(len(zones) + 1))

    @cached_property
    def mi_scene(self) -> mi.Scene:
        """The panels for Mitsuba's rays. A hit's primitive is its panel."""
        corners = self.panels.corners
        middles = corners.mean(axis=1, keepdims=True)
        mesh = make_mesh(middles + (corners - middles) * np.float32(_OVERLAP))
        return mi.load_dict({"type": "scene", "bodies": mesh}, optimize=False)

    @cached_property
    def tables(self) -> tuple[mi.UInt32, mi.UInt32, list[mi.Vector3f]]:
        """Each panel's body, shape and normals on the device."""
        normals = [upload_table(mi.Vector3f, row) for row in self.panels.normals.swapaxes(0, 1)]
        return upload_table(mi.UInt32, self.body), upload_table(mi.UInt32, self.owner), normals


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
