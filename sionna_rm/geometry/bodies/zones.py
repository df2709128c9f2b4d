"""Zones: overlapping boxes that share out a body's surface. Each gives one path of an echo.

A zone's weight falls smoothly to zero across its borders. So its echo is faint, unless it has a
specular point or an edge.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Float64, Int

from ...optics.batch import Batch, group_rows
from ...optics.geometry import dot, norm, outer, unit
from ..graphs import average_by_label, expand_ranges, find_greatest, sum_by_label
from ..mirrors import cross_sides
from .panels import Panels

_Vectors = Float64[np.ndarray, "zones 3"]

# A zone's side is so many wavelengths, within these limits [m]. Heuristics: a larger zone gives
# its surface one delay and one illumination, and a smaller one gives more paths.
USUAL_SIDE = 24
_SIDES = 0.2, 1.0
FADE = 1 / 6  # Of a side, to either side of a border.


def choose_side(wavelength: float) -> float:
    """The longest side [m] of a zone."""
    return float(np.clip(USUAL_SIDE * wavelength, *_SIDES))


@dataclass(frozen=True, eq=False)
class Zones(Batch):
    """Each holds panels of one body and one of its shapes.

    Attributes:
        borders: The low and the high corner [m]. They are infinite at the body's outside.
        fade: How far [m] the weight's rise reaches to either side of a border.
        point: The middle of its area [m].
        low, high: The corners [m] of the box around its panels.
        area: Its share of the body's [m²].
        straight: The direction in which its normals spread least.
        lean: The most that a normal has of that direction; 1 if the zone has an edge.
        facing, spread: Its mean normal, and how far [rad] the others are from that.
        is_open: Whether waves can get to its back too.
        has_fold: Whether its body has a hollow edge, and so may be a corner reflector.
        lobe: The width [rad] of a flat zone's echo.
        first, stop: Its rows in the list of the zones' panels.
    """

    body: Int[np.ndarray, " zones"]
    owner: Int[np.ndarray, " zones"]
    borders: Float64[np.ndarray, "zones 2 3"]
    fade: Float64[np.ndarray, " zones"]
    point: _Vectors
    low: _Vectors
    high: _Vectors
    area: Float64[np.ndarray, " zones"]
    straight: _Vectors
    lean: Float64[np.ndarray, " zones"]
    facing: _Vectors
    spread: Float64[np.ndarray, " zones"]
    is_open: Bool[np.ndarray, " zones"]
    has_fold: Bool[np.ndarray, " zones"]
    lobe: Float64[np.ndarray, " zones"]
    first: Int[np.ndarray, " zones"]
    stop: Int[np.ndarray, " zones"]

    @classmethod
    def share_out(
        cls,
        panels: Panels,
        body: Int[np.ndarray, " panels"],
        owner: Int[np.ndarray, " panels"],
        boxes: Float64[np.ndarray, "bodies 2 3"],
        wavelength: float,
    ) -> tuple[Self, Int[np.ndarray, " rows"]]:
        """The zones of bodies that have these `boxes` [m], and the list of their panels."""
        extent = np.maximum(boxes[:, 1] - boxes[:, 0], wavelength)
        counts = np.ceil(extent / choose_side(wavelength)).astype(int)
        sides = extent / counts
        fade = FADE * choose_side(wavelength)
        low, high = enclose_corners(panels.corners)
        panel = np.arange(len(panels))
        places = np.zeros((len(panels), 0), int)
        for axis in range(3):
            own = body[panel]
            reach = np.array([low[panel, axis] - fade, high[panel, axis] + fade])
            place = (reach - boxes[own, 0, axis]) // sides[own, axis]
            first, last = np.clip(place, 0, counts[own, axis] - 1).astype(int)
            row, place = expand_ranges(first, last + 1)
            panel, places = panel[row], np.column_stack([places[row], place])
        firsts, zone = group_rows(np.column_stack([body[panel], owner[panel], places]))

        own, places = body[panel[firsts]], places[firsts]
        start = np.where(places > 0, boxes[own, 0] + places * sides[own], -np.inf)
        end = np.where(places + 1 < counts[own], boxes[own, 0] + (places + 1) * sides[own], np.inf)
        across = cross_sides(panels.corners.astype(float))
        area = (norm(across) / 2 / np.bincount(panel) + np.finfo(np.float32).tiny)[panel]
        normal = unit(across)[panel]
        straight = np.linalg.eigh(sum_by_label(zone, outer(normal, normal)))[1][..., 0]
        lean = np.maximum(np.abs(dot(normal, straight[zone])), panels.has_edge[panel])
        facing = unit(sum_by_label(zone, normal * area[:, None]))
        stop = np.cumsum(np.bincount(zone))
        zones = cls(
            body=own,
            owner=owner[panel[firsts]],
            borders=np.stack([start, end], axis=1),
            fade=np.full(len(own), fade),
            point=average_by_label(zone, panels.corners.mean(axis=1)[panel], area),
            low=np.maximum(-find_greatest_by_axis(zone, -low[panel]), start - fade),
            high=np.minimum(find_greatest_by_axis(zone, high[panel]), end + fade),
            area=np.bincount(zone, area),
            straight=straight,
            lean=find_greatest(zone, lean),
            facing=facing,
            spread=np.arccos(np.clip(-find_greatest(zone, -dot(normal, facing[zone])), -1, 1)),
            is_open=np.bincount(zone, ~panels.is_closed[panel]) > 0,
            has_fold=np.bincount(body, panels.has_fold)[own] > 0,
            lobe=np.full(len(own), wavelength / choose_side(wavelength)),
            first=stop - np.bincount(zone),
            stop=stop,
        )
        return zones, panel[np.argsort(zone, kind="stable")]

    def renumber(self, first_body: int, shapes: np.ndarray, first_row: int) -> Self:
        """Behind so many other bodies and rows, with the owner k called `shapes[k]`."""
        first, stop = self.first + first_row, self.stop + first_row
        body, owner = self.body + first_body, shapes[self.owner]
        return replace(self, body=body, owner=owner, first=first, stop=stop)

    def weigh(self, zone: Int[np.ndarray, " n"], points: Float[np.ndarray, "n 3"]) -> np.ndarray:
        """Each `zone`'s share of a point [m]. Those of one point add up to 1."""
        beyond = (points[:, None] - self.borders[zone]) / self.fade[zone, None, None]
        risen = (1 + np.sin(np.clip(beyond, -1, 1).astype(np.float32) * np.float32(np.pi / 2))) / 2
        return (risen[:, 0] - risen[:, 1]).prod(axis=1)

    def may_glint(
        self, zone: Int[np.ndarray, " n"], bisector: _Vectors, margin: np.ndarray
    ) -> Bool[np.ndarray, " n"]:
        """False if no normal of a `zone` comes within `margin` of lying along the `bisector`.

        That is the sum of the unit vectors towards the two ends.
        """
        along = np.abs(dot(bisector, self.straight[zone]))
        return along <= self.lean[zone] * norm(bisector) + margin


def enclose_corners(corners: Float[np.ndarray, "n 3 3"]) -> tuple[np.ndarray, np.ndarray]:
    """The low and the high corner of each triangle's box."""
    a, b, c = corners.swapaxes(0, 1)
    return np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)


def find_greatest_by_axis(
    labels: Int[np.ndarray, " n"], points: np.ndarray, count: int = 0
) -> _Vectors:
    return np.column_stack([find_greatest(labels, values, count) for values in points.T])
