"""The image method, without rays: where a route runs between two points, or between two balls."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import drjit as dr
import mitsuba as mi

from ..channel.backend import divided, normalised
from ..model.unfolding import Interaction
from .geometry import Course, Step, Vector

_TINY = 1e-30
# Round coordinates put paths exactly on edges. Both the test of visibility and the edge's
# coefficient move the ends by this much [m], and so settle such a tie in the same way.
_SOURCE_NUDGE = (0.53e-8, 0.71e-8, 0.97e-8)
_TARGET_NUDGE = (0.89e-8, 0.37e-8, 0.61e-8)


def break_ties(source: Any, target: Any) -> tuple[Any, Any]:
    """The two ends, moved by some nanometres in directions that no scene lines up with."""
    return source + Vector(_SOURCE_NUDGE), target + Vector(_TARGET_NUDGE)


class Unfolded:
    """Each segment of a path lies on the line from an image of its source to one of its target.

    Segment k comes before step k. An edge is the target of the segments before it, and the source
    of those after it. So are the `spots`, one point for each step, where a step is diffuse.
    """

    def __init__(
        self, course: Course, source: Any, target: Any, spots: list[Any] | None = None
    ) -> None:
        self.course, self.source, self.target = course, source, target
        steps = course.steps
        self.pivots = [step.does(Interaction.DIFFRACTION) for step in steps]
        points = [None] * len(steps)
        if course.wedge is not None:
            self.before_edge, self.after_edge = self.images_at_edge(source, target)
            self.wedge = course.wedge.facing(self.before_edge)
            points = [self.wedge.origin + self.wedge.direction * self.along_edge] * len(steps)
        if spots is not None:
            diffuse = [step.does(Interaction.DIFFUSE) for step in steps]
            self.pivots = [a | b for a, b in zip(self.pivots, diffuse, strict=True)]
            points = [
                spot if point is None else dr.select(mask, spot, point)
                for mask, spot, point in zip(diffuse, spots, points, strict=True)
            ]
        self.starts, self.ends = [source], [target]
        for images, order in ((self.starts, 1), (self.ends, -1)):
            for step, pivot, point in list(zip(steps, self.pivots, points, strict=True))[::order]:
                image = step.image(images[-1])
                images.append(image if point is None else dr.select(pivot, point, image))
        self.ends.reverse()

    def images_at_edge(self, source: Any, target: Any) -> tuple[Any, Any]:
        """Where two such ends seem to be, seen from the edge."""
        steps = self.course.steps
        return self._through(source, steps), self._through(target, steps[::-1])

    @cached_property
    def edge_coordinates(self) -> list[tuple[Any, Any]]:
        """For the source's and the target's image: the place along the edge, and the distance."""
        found = []
        for image in (self.before_edge, self.after_edge):
            away = image - self.wedge.origin
            found.append(
                (dr.dot(away, self.wedge.direction), dr.norm(dr.cross(away, self.wedge.direction)))
            )
        return found

    @cached_property
    def along_edge(self) -> Any:
        """Where on the edge's line [m] the way from source to target is shortest."""
        (first, near), (last, far) = self.edge_coordinates
        return dr.lerp(first, last, near / (near + far + _TINY))

    @cached_property
    def legs(self) -> tuple[Any, Any]:
        """The lengths [m] up to the edge and from it on; without one, the whole length and 0."""
        first, last = (dr.norm(self.ends[k] - self.starts[k]) for k in (0, -1))
        return first, dr.select(self.course.diffracts, last, 0.0)

    @property
    def length(self) -> Any:
        return self.legs[0] + self.legs[1]

    @cached_property
    def ways(self) -> list[Any]:
        """Each segment's direction."""
        return [normalised(end - start) for start, end in zip(self.starts, self.ends, strict=True)]

    @cached_property
    def shares(self) -> list[Any]:
        """How far along its segment's line each step lies, from 0 to 1."""
        shares = []
        for step, pivot, start, end in self._segments:
            above, below = step.height(start), step.height(end)
            shares.append(dr.select(pivot | (step.kind == 0), 1.0, above / (above - below)))
        return shares

    @cached_property
    def vertices(self) -> list[Any]:
        """Each step's point; the target after the last."""
        pairs = zip(self._segments, self.shares, strict=True)
        return [dr.lerp(start, end, share) for (_, _, start, end), share in pairs]

    @property
    def in_order(self) -> Any:
        """Whether the line meets every plane, and each after the one before."""
        ordered, previous = mi.Bool(True), 0.0
        for (step, pivot, _, _), share in zip(self._segments, self.shares, strict=True):
            ordered &= pivot | (step.kind == 0) | ((share > previous) & (share < 1))
            previous = dr.select(pivot, 0.0, share)
        return ordered

    @property
    def _segments(self) -> list[tuple[Step, Any, Any, Any]]:
        return list(zip(self.course.steps, self.pivots, self.starts, self.ends, strict=False))

    @staticmethod
    def _through(point: Any, steps: list[Step]) -> Any:
        """The image of `point` in the mirrors up to the edge."""
        reached = mi.Bool(False)
        for step in steps:
            reached |= step.does(Interaction.DIFFRACTION)
            point = dr.select(reached, point, step.image(point))
        return point


@dataclass(frozen=True)
class Capsule:
    """The points within `radius` of the segment from `start` to `end`."""

    start: Any
    end: Any
    radius: Any

    def meets_box(self, low: Any, high: Any) -> Any:
        """False only if it does not."""
        step = self.end - self.start
        rate = type(step)(1) / dr.select(step == 0, _TINY, step)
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

    def __init__(self, course: Course, source: Any, target: Any, radii: tuple[Any, Any]) -> None:
        self.radii, self.possible, self.steady = radii, mi.Bool(True), mi.Bool(True)
        self.edge_radius: Any = 0.0
        super().__init__(course, source, target)
        self.joints: list[Capsule] = []
        self.tubes: list[Capsule] = []
        past, entry = mi.Bool(False), mi.Float64(0)
        for k, (start, end) in enumerate(zip(self.starts, self.ends, strict=True)):
            near = dr.select(past, self.edge_radius, radii[0])
            far = dr.select(course.diffracts & ~past, self.edge_radius, radii[1])
            low, high = self._crossing(k, near, far) if k < len(course.steps) else (1.0, 1.0)
            self.possible &= entry <= high
            for capsules, first in ((self.joints, low), (self.tubes, entry)):
                radius = dr.maximum(dr.lerp(near, far, first), dr.lerp(near, far, high))
                capsules.append(
                    Capsule(dr.lerp(start, end, first), dr.lerp(start, end, high), radius)
                )
            if k < len(course.steps):
                past, entry = (
                    past | self.pivots[k],
                    dr.select(self.pivots[k], 0.0, dr.maximum(low, entry)),
                )

    @cached_property
    def along_edge(self) -> Any:
        """The middle of the stretch of the edge that the paths can touch."""
        (first, near), (last, far) = self.edge_coordinates
        (a, b), wedge, plain = self.radii, self.wedge, ~self.course.diffracts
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
        if self.course.wedge is None:
            return mi.Bool(False)
        wedge, ways, spread = self.wedge, [], 0.0
        ends = zip(
            (self.before_edge, self.after_edge), self.edge_coordinates, self.radii, strict=True
        )
        for image, (along, distance), radius in ends:
            ways.append(divided(image - wedge.origin - wedge.direction * along, distance + _TINY))
            spread += dr.select(radius < distance, dr.safe_asin(radius / distance), dr.pi)
        back, on = ways
        mirrored = [
            back - n * (2 * dr.dot(back, n)) for n in (wedge.first_normal, wedge.second_normal)
        ]
        return self.course.diffracts & dr.any([dr.norm(on + x) < spread for x in (back, *mirrored)])

    def runs_along(self, end: int, axis: Any) -> Any:
        """False only if no path's first (`end` 0) or last (−1) segment is parallel to `axis`."""
        reach = self.radii[end] + dr.select(
            self.course.diffracts, self.edge_radius, self.radii[~end]
        )
        return dr.norm(dr.cross(self.ends[end] - self.starts[end], axis)) < reach

    def _crossing(self, k: int, near: Any, far: Any) -> tuple[Any, Any]:
        """The shares between which step `k` lies."""
        step = self.course.steps[k]
        above, below = step.height(self.starts[k]), step.height(self.ends[k])
        down, up = (above > -near) & (below < far), (above < near) & (below > -far)
        sign = dr.select(down, 1.0, -1.0)
        low, high = _share_range(above * sign, -below * sign, near, far)
        plain = self.pivots[k] | (step.kind == 0)
        self.possible &= down | up | plain
        self.steady &= ((dr.abs(above) > near) & (dr.abs(below) > far)) | plain
        either = down & up
        return dr.select(plain, 1.0, dr.select(either, 0.0, low)), dr.select(
            plain | either, 1.0, high
        )


def _share_range(p: Any, q: Any, p_radius: Any, q_radius: Any) -> tuple[Any, Any]:
    """The least and the most of p / (p + q), for positive p and q within those radii."""
    p_low, q_low = dr.maximum(p - p_radius, 0), dr.maximum(q - q_radius, 0)
    p_high, q_high = dr.maximum(p + p_radius, _TINY), dr.maximum(q + q_radius, _TINY)
    return p_low / (p_low + q_high), p_high / (p_high + q_low)


def any_perpendicular(way: Any) -> Any:
    return normalised(
        dr.cross(way, dr.select(dr.abs(way.z) < 0.9, Vector(0, 0, 1), Vector(1, 0, 0)))
    )
