"""The image method: where a route runs between two points. All of it is float64 and differentiable.

This is the paper's route tracing. A reflection maps z to V·z + 2b·n with V = I − 2nnᵀ (its
equations zrec and Vkck), and a path's length is |x_r − U·x_t − g| (dnlosUg).
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import drjit as dr

from ..kernels.backend import jit, normalise, take
from ..optics.steps import OVER_END, OVER_START, Step
from .mending.resolution import Resolution
from .wedges import Passage, Wedge, find_second_point

# Round coordinates put paths exactly on edges. Both the test of visibility and the edge's
# coefficient move the ends by this much [m], and so settle such a tie in the same way.
_SOURCE_NUDGE = (0.53e-8, 0.71e-8, 0.97e-8)
_TARGET_NUDGE = (0.89e-8, 0.37e-8, 0.61e-8)


@dataclass(frozen=True)
class Surface(Step):
    """A step with the plane of its triangle, on which normal · point = offset."""

    normal: jit.Array3f64
    offset: jit.Float64  # m
    face: jit.UInt32  # That triangle. At an edge, it is one of the first face.

    @property
    def triangle(self) -> jit.UInt32:
        return self.face

    def measure_height(self, point: jit.Array3f64) -> jit.Float64:
        return dr.dot(point, self.normal) - self.offset

    def mirror_point(self, point: jit.Array3f64) -> jit.Array3f64:
        """Its image where the step reflects, and the point itself elsewhere."""
        return point - self._mirror * (2 * self.measure_height(point))

    def mirror_vector(self, vector: jit.Array3f64) -> jit.Array3f64:
        return vector - self._mirror * (2 * dr.dot(vector, self._mirror))

    @cached_property
    def _mirror(self) -> jit.Array3f64:
        return dr.select(self.is_reflection, self.normal, 0.0)


@dataclass(frozen=True)
class Surfaces:
    """All that each lane's route meets."""

    steps: list[Surface]  # One for each depth.
    wedge: Wedge | None  # The first edge. None if no lane can have one.
    diffracts: jit.Bool
    second_wedge: Wedge | None = None  # None if no lane can have two.

    @cached_property
    def edges_before(self) -> list[jit.UInt32]:
        """For each step, and then for the target, how many edges come before it."""
        return count_edges_before(self.steps)

    @property
    def diffracts_once(self) -> jit.Bool:
        return self.diffracts & ~self.diffracts_twice

    @property
    def diffracts_twice(self) -> jit.Bool:
        return self.edges_before[-1] > 1

    def mirror_between_edges(
        self, value: jit.Array3f64, is_point: bool, backwards: bool = False
    ) -> jit.Array3f64:
        """The image of a point or a vector in the mirrors between the two edges."""
        steps = list(zip(self.steps, self.edges_before, strict=False))
        for step, before in reversed(steps) if backwards else steps:
            image = step.mirror_point(value) if is_point else step.mirror_vector(value)
            value = dr.select(self.diffracts_twice & (before == 1), image, value)
        return value


@dataclass(frozen=True)
class Backing:
    """What lies behind a face, as `thick_walls.ThickWalls` describes it."""

    depth: jit.Float  # m
    inward: jit.Float
    kind: jit.UInt32  # A number that is equal for materials that act alike.


@dataclass(frozen=True, eq=False)
class Geometry:
    """A scene's tables by triangle, as `geometry.mirrors` describes them.

    `outer_side` and `facet_roughness` are None if the scene has no round bodies.
    """

    normal: jit.Array3f64
    offset: jit.Float64
    mirror: jit.UInt32
    owner: jit.UInt32  # The triangle's shape.
    low: jit.Array3f  # The bounding box of the mirror that the triangle names.
    high: jit.Array3f
    roughness: jit.Float
    tilt: jit.Float
    width: jit.Float
    wedges: Wedge | None = None
    wedge_of_side: jit.UInt32 | None = None
    wavelength: jit.Float64 | None = None  # m, which decides what is round
    outer_side: jit.Float | None = None  # See `geometry.full_edges.Bodies`.
    facet_roughness: jit.Float | None = None  # Its `roughness`.
    most_edges: int = 0  # On one path.
    backing: Backing | None = None  # None unless walls are "physical", and some have two faces.
    # These are for mended surfaces. A table is None if no triangle needs it.
    resolution: Resolution | None = None
    lift: jit.Array3f | None = None  # m: see `mending.mesh.Labels`
    layer: jit.Float64 | None = None  # See `mending.layers.rank_layers`; NaN if none can cover it.
    strip: jit.Array3f | None = None  # m: see `Part.strips`

    def look_up(self, codes: list[jit.UInt32]) -> Surfaces:
        """The planes and the edges of the steps `codes`, one array for each depth."""
        steps = [self.look_up_plane(Step.unpack(code)) for code in codes]
        if self.wedges is None:
            return Surfaces(steps, None, jit.Bool(False))
        first = find_edge_step(steps, 0)
        second = self.look_up_wedge(find_edge_step(steps, 1)) if self.most_edges > 1 else None
        return Surfaces(steps, self.look_up_wedge(first), first.exists, second)

    def look_up_plane(self, step: Step) -> Surface:
        triangle = self.find_triangle(step)
        normal, offset = take([self.normal, self.offset], triangle)
        return Surface(step.kind, step.number, normal, offset, triangle)

    def find_triangle(self, step: Step) -> jit.UInt32:
        """The one that `step` meets, or at an edge one of its first face."""
        if self.wedges is None or isinstance(step.kind, int):
            return step.triangle
        row = dr.gather(jit.UInt32, self.wedge_of_side, step.number, step.is_edge)
        return dr.gather(jit.UInt32, self.wedges.first_face, row, step.is_edge) + step.triangle

    def look_up_wedge(self, step: Step) -> Wedge:
        """The edge of `step`."""
        wedge = take(self.wedges, take(self.wedge_of_side, step.number))
        return replace(
            wedge, over_start=step.corner == OVER_START, over_end=step.corner == OVER_END
        )


def count_edges_before(steps: list[Surface]) -> list[jit.UInt32]:
    return list(accumulate((jit.UInt32(step.is_edge) for step in steps), initial=jit.UInt32(0)))


def find_edge_step(steps: list[Surface], number: int) -> Step:
    """Each lane's step at its first edge (`number` 0) or its second (1); zero if there is none."""
    pairs = zip(steps, count_edges_before(steps), strict=False)
    codes = [dr.select(step.is_edge & (before == number), step.code, 0) for step, before in pairs]
    return Step.unpack(sum(codes))


def break_ties(source: jit.Array3f64, target: jit.Array3f64) -> tuple[jit.Array3f64, jit.Array3f64]:
    """The two ends, moved by some nanometres in directions that no scene lines up with."""
    return source + jit.Array3f64(_SOURCE_NUDGE), target + jit.Array3f64(_TARGET_NUDGE)


class Unfolded:
    """Each segment of a path lies on the line from an image of its source to one of its target.

    Segment k comes before step k, and its line runs from `starts[k]` to `ends[k]`. A pivot is the
    target of the segments before it, and the source of those after it. An edge is one, and so is
    a diffuse vertex or a body, which is taken from `spots`: one point for each step.

    If the scene has edges, `first` and `second` tell how the path passes them. `before_edge` and
    `after_edge` are the source and the target of `first`.
    """

    def __init__(
        self,
        surfaces: Surfaces,
        source: jit.Array3f64,
        target: jit.Array3f64,
        spots: list[jit.Array3f64] | None = None,
    ) -> None:
        self.surfaces = surfaces
        self.steps = surfaces.steps
        self.source = source
        self.target = target
        self.pivots = [step.is_pivot for step in self.steps]
        self.has_spots = spots is not None
        self.second: Passage | None = None
        if surfaces.wedge is not None:
            self.before_edge, self.after_edge = self.mirror_to_edge(source, target)
            self.wedge = surfaces.wedge.turn_to(self.before_edge)
            if surfaces.second_wedge is not None:
                self.second = self._pass_second_edge(surfaces.second_wedge)
            self.first = Passage(self.wedge, self.before_edge, self.after_edge, self.along_edge)
            spots = [
                passage.point if spots is None else dr.select(step.is_edge, passage.point, spots[k])
                for k, (step, passage) in enumerate(zip(self.steps, self.passages, strict=True))
            ]
        order = range(len(self.steps))
        self.starts = self._list_images(source, order, spots)
        self.ends = self._list_images(target, order[::-1], spots)[::-1]

    def mirror_to_edge(
        self, source: jit.Array3f64, target: jit.Array3f64
    ) -> tuple[jit.Array3f64, jit.Array3f64]:
        """Where the source seems to be from the first edge, and the target from the last."""
        return _mirror_up_to_edge(source, self.steps), _mirror_up_to_edge(target, self.steps[::-1])

    @cached_property
    def passages(self) -> list[Passage]:
        """For each step, the passage that holds if it is at an edge."""
        if self.second is None:
            return [self.first] * len(self.steps)
        counts = self.surfaces.edges_before[:-1]
        return [dr.select(before == 0, self.first, self.second) for before in counts]

    @cached_property
    def keller_point(self) -> jit.Float64:
        """Where [m] the way over the first edge's line is shortest, even beyond its ends."""
        return self.wedge.find_keller_point(self.before_edge, self.after_edge)

    @cached_property
    def along_edge(self) -> jit.Float64:
        """Where [m] the path touches the first edge."""
        return self.wedge.pin_to_corner(self.keller_point)

    @cached_property
    def legs(self) -> tuple[jit.Float64, jit.Float64]:
        """The lengths [m] up to the first pivot, or in all; and after the last edge, or else 0."""
        first = dr.norm(self.ends[0] - self.starts[0])
        last = dr.norm(self.ends[-1] - self.starts[-1])
        return first, dr.select(self.surfaces.diffracts, last, 0.0)

    @cached_property
    def between_edges(self) -> jit.Float64:
        """The length [m] from the first edge to the second, or else 0."""
        if self.second is None:
            return jit.Float64(0)
        length = dr.norm(self.first.target - self.first.point)
        return dr.select(self.surfaces.diffracts_twice, length, 0.0)

    @property
    def length(self) -> jit.Float64:
        """[m], of a path without diffuse vertices."""
        return self.legs[0] + self.between_edges + self.legs[1]

    @cached_property
    def directions(self) -> list[jit.Array3f64]:
        """Of each segment."""
        return [normalise(end - start) for start, end in zip(self.starts, self.ends, strict=True)]

    @cached_property
    def shares(self) -> list[jit.Float64]:
        """How far along its segment's line each step lies, from 0 to 1."""
        shares = []
        for k, step in enumerate(self.steps):
            above = step.measure_height(self.starts[k])
            below = step.measure_height(self.ends[k])
            shares.append(dr.select(self.pivots[k] | ~step.exists, 1.0, above / (above - below)))
        return shares

    @cached_property
    def vertices(self) -> list[jit.Array3f64]:
        """Each step's point [m]; the target after the last."""
        return [dr.lerp(self.starts[k], self.ends[k], share) for k, share in enumerate(self.shares)]

    @property
    def in_order(self) -> jit.Bool:
        """Whether the line meets every plane, and each after the one before."""
        ordered = jit.Bool(True)
        previous = 0.0
        for step, pivot, share in zip(self.steps, self.pivots, self.shares, strict=True):
            ordered &= pivot | ~step.exists | ((share > previous) & (share < 1))
            previous = dr.select(pivot, 0.0, share)
        return ordered

    def _pass_second_edge(self, wedge: Wedge) -> Passage:
        """Find the second edge's point, and make it the target of the first in `after_edge`."""
        twice = self.surfaces.diffracts_twice
        mirror = self.surfaces.mirror_between_edges
        target = self.after_edge
        origin = mirror(wedge.origin, is_point=True, backwards=True)
        direction = mirror(wedge.direction, is_point=False, backwards=True)
        image = replace(wedge, origin=origin, direction=direction)
        beyond = mirror(target, is_point=True, backwards=True)
        along = find_second_point(self.before_edge, self.wedge, image, beyond, twice)
        self.after_edge = dr.select(twice, image.locate(along), target)
        source = mirror(self.wedge.locate(self.keller_point), is_point=True)
        along = dr.select(wedge.faces_away_from(source), wedge.length - along, along)
        return Passage(wedge.turn_to(source), source, target, along)

    def _list_images(
        self, point: jit.Array3f64, order: range, spots: list[jit.Array3f64] | None
    ) -> list[jit.Array3f64]:
        """`point`, and its image after each of the steps `order`."""
        images = [point]
        for k in order:
            image = self.steps[k].mirror_point(images[-1])
            images.append(image if spots is None else dr.select(self.pivots[k], spots[k], image))
        return images


def _mirror_up_to_edge(point: jit.Array3f64, steps: list[Surface]) -> jit.Array3f64:
    reached = jit.Bool(False)
    for step in steps:
        reached |= step.is_edge
        point = dr.select(reached, point, step.mirror_point(point))
    return point


def count_steps(steps: Iterable[Step]) -> jit.UInt32:
    """Count the interactions of each lane's path, given its `Step` at every depth."""
    return sum(jit.UInt32(step.exists) for step in steps)


def measure_lengths(path: Unfolded) -> tuple[jit.Float64, jit.Float64]:
    """Measure the whole length [m], and that since the last diffuse vertex.

    The wave spreads over the second, since a new one starts at such a vertex.
    """
    points = [path.source, *path.vertices, path.target]
    # Unlike a norm, this has a gradient where a path has ended and the segment is empty.
    segments = [dr.dot(points[k + 1] - points[k], unit) for k, unit in enumerate(path.directions)]
    spreading_length = segments[0]
    for step, segment in zip(path.steps, segments[1:], strict=True):
        spreading_length = segment + dr.select(step.is_diffuse, 0.0, spreading_length)
    return sum(segments), spreading_length
