"""A scene's planes and edges on the device, and the course of a route among them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self
from weakref import WeakKeyDictionary

import drjit as dr
import mitsuba as mi
import numpy as np

from ..channel.backend import table, take
from ..channel.fronts import KINDS
from ..model.unfolding import Interaction
from ..scene.meshes import Meshes
from ..scene.mirrors import boxes, widths

Vector = mi.Array3f64
_cache: WeakKeyDictionary[Meshes, dict[bool, "Geometry"]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Wedge:
    """`scene.edges.Wedges` on the device."""

    origin: Any
    direction: Any
    length: Any
    first_normal: Any
    second_normal: Any
    free: Any

    def facing(self, source: Any) -> Self:
        """With the faces swapped where that makes the first one face `source`."""
        swap = dr.dot(source - self.origin, self.first_normal) <= 0
        return type(self)(
            dr.select(swap, self.origin + self.direction * self.length, self.origin),
            dr.select(swap, -self.direction, self.direction),
            self.length,
            dr.select(swap, self.second_normal, self.first_normal),
            dr.select(swap, self.first_normal, self.second_normal),
            self.free,
        )


@dataclass(frozen=True)
class Step:
    """One interaction of each lane's route or path."""

    code: Any
    kind: Any
    triangle: Any
    normal: Any
    offset: Any

    def does(self, interaction: Interaction) -> Any:
        return self.kind == int(interaction)

    @cached_property
    def mirror(self) -> Any:
        """The normal where the step reflects, and zero elsewhere."""
        return dr.select(self.does(Interaction.REFLECTION), self.normal, 0.0)

    def height(self, point: Any) -> Any:
        return dr.dot(point, self.normal) - self.offset

    def image(self, point: Any) -> Any:
        return point - self.mirror * (2 * self.height(point))

    def turned(self, vector: Any) -> Any:
        return vector - self.mirror * (2 * dr.dot(vector, self.mirror))


@dataclass(frozen=True)
class Course:
    steps: list[Step]
    wedge: Wedge | None  # None if no lane can have one.
    diffracts: Any


@dataclass(frozen=True, eq=False)
class Geometry:
    """Tables by triangle, as `scene.mirrors` describes them. Lengths are float64."""

    normal: Any
    offset: Any
    mirror: Any
    owner: Any  # The triangle's shape.
    low: Any  # The bounding box of the mirror that the triangle names.
    high: Any
    roughness: Any
    tilt: Any
    width: Any
    wedges: Wedge | None
    wedge_of_side: Any

    @classmethod
    def of(cls, meshes: Meshes, with_edges: bool) -> "Geometry":
        known = _cache.setdefault(meshes, {})
        if with_edges not in known:
            mirrors, wedges, rows = meshes.mirrors, None, None
            if with_edges and len(found := meshes.edges.wedges):
                kinds = Vector, Vector, mi.Float64, Vector, Vector, mi.Bool
                wedges = Wedge(*map(table, kinds, found.columns()))
                rows = table(mi.UInt32, meshes.edges.row)
            box = boxes(meshes.exact_corners, mirrors.mirror, len(mirrors.mirror))
            known[with_edges] = cls(
                table(Vector, mirrors.normal),
                table(mi.Float64, mirrors.offset),
                table(mi.UInt32, mirrors.mirror),
                table(mi.UInt32, meshes.owners),
                table(mi.Array3f, box[0]),
                table(mi.Array3f, box[1]),
                table(mi.Float, mirrors.roughness),
                table(mi.Float, mirrors.tilt),
                table(mi.Float, widths(meshes.exact_corners)),
                wedges,
                rows,
            )
        return known[with_edges]

    def course(self, codes: list[Any]) -> Course:
        """The planes and the edge that `codes` name, one array for each depth."""
        steps, side, diffracts = [], mi.UInt32(0), mi.Bool(False)
        for code in codes:
            kind, number = code & (KINDS - 1), code // KINDS
            if self.wedges is not None:
                edge = kind == int(Interaction.DIFFRACTION)
                side, diffracts = dr.select(edge, number, side), diffracts | edge
                number = dr.select(edge, number // 3, number)
            plane = take(self.normal, number), take(self.offset, number)
            steps.append(Step(code, kind, number, *plane))
        wedge = self.wedges and take(self.wedges, take(self.wedge_of_side, side))
        return Course(steps, wedge, diffracts)

    def landing(self, ray: Any, distance: Any, triangle: Any) -> tuple[Any, Any]:
        """Where a ray hits a triangle, put back into its plane, and that plane's normal."""
        normal, point = take(self.normal, triangle), Vector(ray(distance))
        point -= normal * (dr.dot(point, normal) - take(self.offset, triangle))
        return mi.Point3f(point), mi.Normal3f(normal)


def opaque(vector: np.ndarray, kind: Any = Vector) -> Any:
    """One vector [3] that is not compiled into the kernel."""
    return kind(*(dr.opaque(dr.value_t(kind), float(value)) for value in vector))
