"""A scene's bodies. They leave the surfaces that rays meet, and scatter on their own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import mitsuba as mi
import numpy as np
from jaxtyping import Float64, Int

from ...kernels.backend import upload_table
from ...optics.geometry import norm
from ..graphs import expand_ranges, pick_greatest
from ..meshes import DrawnMeshes, make_mesh
from .groups import Pieces, Split, group_meshes
from .panels import Panels
from .zones import Zones

# The sides of a cell, in wavelengths. Longer ones would sample a zone's weight or a Fresnel zone
# too coarsely. A small body needs shorter ones, since a cell's reflection hits or misses as one.
_CELL_SIDES = 1 / 4, 1.5
_CELLS_ACROSS = 24
_OVERLAP = 1.06  # Rays meet panels that are so much larger, which closes the cracks between them.


@dataclass(frozen=True)
class Cells:
    """The small triangles of some zones on the device. Points are from their zone's."""

    corners: list[mi.Vector3f]  # m
    normals: list[mi.Vector3f]
    curvature: list[mi.Vector3f]  # 1/m, by rows
    weight: mi.Float  # The zone's share of it.
    is_closed: mi.Bool


class WholeBodies:
    """All bodies of a scene.

    Attributes:
        panels: Their `origin` is among all drawn triangles.
        body, owner: Each panel's body and shape.
        boxes: Of each body.
        zones: By body.
    """

    def __init__(self, drawn: DrawnMeshes, meshes: dict[int, Pieces], wavelength: float) -> None:
        """The `meshes` are by their shapes' places."""
        self.wavelength = wavelength
        shapes = np.array(list(meshes), np.int32)
        panels, body, owner, boxes, zones, zones_panels = [], [], [], [], [], []
        first_body = first_panel = first_row = 0
        for numbers, group in group_meshes(list(meshes.values()), wavelength):
            owner.append(shapes[numbers][group.mesh])
            origin = (
                np.searchsorted(drawn.owners, shapes[numbers])[group.mesh] + group.panels.origin
            )
            panels.append(replace(group.panels, origin=origin))
            body.append(group.body + first_body)
            boxes.append(group.boxes)
            zones.append(group.zones.renumber(first_body, shapes[numbers], first_row))
            zones_panels.append(group.zones_panels + first_panel)
            first_body += len(group.boxes)
            first_panel += len(group.panels)
            first_row += len(group.zones_panels)
        self.panels, self.zones = Panels.join(panels), Zones.join(zones)
        self.body, self.owner, self.boxes = map(np.concatenate, (body, owner, boxes))
        self._zones_panels = np.concatenate(zones_panels)

    @classmethod
    def find(cls, drawn: DrawnMeshes, wavelength: float) -> WholeBodies | None:
        """None if the scene has none that the wave [m] can resolve."""
        splits = {shape: Split.of(part) for shape, part in drawn.parts.items()}
        meshes = {k: x.get_pieces(wavelength) for k, x in splits.items() if x.has_bodies}
        meshes = {shape: pieces for shape, pieces in meshes.items() if len(pieces.panels)}
        return cls(drawn, meshes, wavelength) if meshes else None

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
