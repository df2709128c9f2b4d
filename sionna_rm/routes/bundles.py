"""The image method for whole arrays: all paths of a route between two balls."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import drjit as dr
import mitsuba as mi

from ..channel.backend import divide_vector
from ..channel.images import TINY, Surfaces, Unfolded


@dataclass(frozen=True)
class Capsule:
    """The points within `radius` of the segment from `start` to `end`."""

    start: Any
    end: Any
    radius: Any

    def meets_box(self, low: Any, high: Any) -> Any:
        """False only if it does not."""
        step = self.end - self.start
        rate = type(step)(1) / dr.select(step == 0, TINY, step)
        a, b = (low - self.radius - self.start) * rate, (high + self.radius - self.start) * rate
        return dr.maximum(dr.max(dr.minimum(a, b)), 0) <= dr.minimum(dr.min(dr.maximum(a, b)), 1)


class Bundle(Unfolded):
    """All paths of a route between a ball around the source and one around the target.

    Attributes:
        possible: False only if there is no such path.
        steady: True only if all of them meet the route's planes, and its edge from the same sides.
        joints: For each step, a capsule that holds its vertex on all of them.
        tubes: The same for each segment.
    """

    def __init__(
        self, surfaces: Surfaces, source: Any, target: Any, radii: tuple[Any, Any]
    ) -> None:
        self.radii, self.possible, self.steady = radii, mi.Bool(True), mi.Bool(True)
        self.edge_radius: Any = 0.0
        super().__init__(surfaces, source, target)
        self.joints: list[Capsule] = []
        self.tubes: list[Capsule] = []
        past, entry = mi.Bool(False), mi.Float64(0)
        for k, (start, end) in enumerate(zip(self.starts, self.ends, strict=True)):
            near = dr.select(past, self.edge_radius, radii[0])
            far = dr.select(surfaces.diffracts & ~past, self.edge_radius, radii[1])
            low, high = self._crossing(k, near, far) if k < len(surfaces.steps) else (1.0, 1.0)
            self.possible &= entry <= high
            for capsules, first in ((self.joints, low), (self.tubes, entry)):
                radius = dr.maximum(dr.lerp(near, far, first), dr.lerp(near, far, high))
                capsules.append(
                    Capsule(dr.lerp(start, end, first), dr.lerp(start, end, high), radius)
                )
            if k < len(surfaces.steps):
                past, entry = (
                    past | self.pivots[k],
                    dr.select(self.pivots[k], 0.0, dr.maximum(low, entry)),
                )

    @cached_property
    def along_edge(self) -> Any:
        """The middle of the stretch of the edge that the paths can touch."""
        (first, near), (last, far) = self.edge_coordinates
        (a, b), wedge, plain = self.radii, self.wedge, ~self.surfaces.diffracts
        shares = _share_range(near, far, a, b)
        places = [(dr.lerp(first, last, share), dr.lerp(a, b, share)) for share in shares]
        low = dr.minimum(*(place - radius for place, radius in places))
        high = dr.maximum(*(place + radius for place, radius in places))
        possible, steady = (high > 0) & (low < wedge.length), (low > 0) & (high < wedge.length)
        for image, radius in ((self.before_edge, a), (self.after_edge, b)):
            heights = [
                dr.dot(image - wedge.origin, n) for n in (wedge.first_normal, wedge.second_normal)
            ]
            possible &= dr.maximum(*heights) > -radius
            steady &= dr.minimum(*map(dr.abs, heights)) > radius
        self.possible &= possible | plain
        self.steady &= steady | plain
        low, high = dr.maximum(low, 0), dr.minimum(high, wedge.length)
        self.edge_radius = dr.maximum(high - low, 0) / 2 + dr.minimum(dr.minimum(a, b), 0.01)
        return (low + high) / 2

    @cached_property
    def peaks(self) -> Any:
        """False only if no path runs along a shadow or reflection boundary of its edge.

        There the gain has a narrow peak and changes sign.
        """
        if self.surfaces.wedge is None:
            return mi.Bool(False)
        wedge, ways, spread = self.wedge, [], 0.0
        ends = zip(
            (self.before_edge, self.after_edge), self.edge_coordinates, self.radii, strict=True
        )
        for image, (along, distance), radius in ends:
            ways.append(
                divide_vector(image - wedge.origin - wedge.direction * along, distance + TINY)
            )
            spread += dr.select(radius < distance, dr.safe_asin(radius / distance), dr.pi)
        back, on = ways
        mirrored = [
            back - n * (2 * dr.dot(back, n)) for n in (wedge.first_normal, wedge.second_normal)
        ]
        return self.surfaces.diffracts & dr.any(
            [dr.norm(on + x) < spread for x in (back, *mirrored)]
        )

    def runs_along(self, end: int, axis: Any) -> Any:
        """False only if no path's first (`end` 0) or last (−1) segment is parallel to `axis`."""
        reach = self.radii[end] + dr.select(
            self.surfaces.diffracts, self.edge_radius, self.radii[~end]
        )
        return dr.norm(dr.cross(self.ends[end] - self.starts[end], axis)) < reach

    def _crossing(self, k: int, near: Any, far: Any) -> tuple[Any, Any]:
        """The shares between which step `k` lies."""
        step = self.steps[k]
        above, below = step.height(self.starts[k]), step.height(self.ends[k])
        down, up = (above > -near) & (below < far), (above < near) & (below > -far)
        sign = dr.select(down, 1.0, -1.0)
        low, high = _share_range(above * sign, -below * sign, near, far)
        plain = self.pivots[k] | ~step.exists
        self.possible &= down | up | plain
        self.steady &= ((dr.abs(above) > near) & (dr.abs(below) > far)) | plain
        either = down & up
        return dr.select(plain, 1.0, dr.select(either, 0.0, low)), dr.select(
            plain | either, 1.0, high
        )


def _share_range(p: Any, q: Any, p_radius: Any, q_radius: Any) -> tuple[Any, Any]:
    """The least and the most of p / (p + q), for positive p and q within those radii."""
    p_low, q_low = dr.maximum(p - p_radius, 0), dr.maximum(q - q_radius, 0)
    p_high, q_high = dr.maximum(p + p_radius, TINY), dr.maximum(q + q_radius, TINY)
    return p_low / (p_low + q_high), p_high / (p_high + q_low)
