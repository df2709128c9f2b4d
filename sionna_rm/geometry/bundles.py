"""The image method for whole arrays: all paths of a route between two balls.

This is interval arithmetic on `Unfolded`. A share is a fraction of the way along a segment's line.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import drjit as dr
import mitsuba as mi

from ..kernels.backend import divide_vector, take
from ..optics.steps import Step
from .images import Geometry, Unfolded
from .mirrors import FLATNESS
from .segments import Capsule, Vector
from .wedges import TINY

Interval = tuple[mi.Float64, mi.Float64]  # The least and the most.

# Covers the clearance of an edge, and the ties and pins of the test of visibility [m]. The fifth
# beyond a mirror's flatness is the 1 mm of that clearance.
SLACK = 1.2 * FLATNESS
# Added to half of an edge's stretch [m]. Heuristic: a larger margin settles fewer bundles, and a
# smaller one leaves less room for points at the stretch's ends.
_EDGE_MARGIN = 0.01


@dataclass(frozen=True)
class Core:
    """The shares from `first` to `last` of a line, whose two ends vary by `near` and `far` [m]."""

    first: mi.Float64
    last: mi.Float64
    near: mi.Float64
    far: mi.Float64


def bound_unevenness(geometry: Geometry, steps: Sequence[Step], length: mi.Float64) -> mi.Float64:
    """Bound how far [m] a path over the real triangles is from that over their mirrors, `steps`.

    A reflection at the share t of the length d adds 2·roughness + 2·tilt·d·t·(1 − t).
    """
    total = mi.Float64(0)
    for step in steps:
        roughness, tilt = take([geometry.roughness, geometry.tilt], step.triangle)
        total += dr.select(step.is_reflection, 2 * roughness + tilt * length / 2, 0.0)
    return total


class Bundle(Unfolded):
    """All paths of a route between a ball around the source and one around the target.

    The route may have one edge or corner. Over a rib, only its mirrors are bounded.

    Attributes:
        radii: Of the source's ball and of the target's [m]. They are wider than those asked for, to
            hold the paths over uneven mirrors too.
        edge_radius: Of a ball [m] that holds all their points of diffraction.
        possible: False only if there is no such path.
        regular: True only if all of them meet the route's planes, and its edge from the same sides.
        vertex_bounds: For each step and then the target, a capsule that holds it on all of them.
        segment_bounds: The same for each segment.
        cores: For each segment, the part of its line that is within it on all of them.
    """

    def __init__(
        self,
        geometry: Geometry,
        codes: list[mi.UInt32],
        source: Vector,
        target: Vector,
        radii: Sequence[mi.Float64],
    ) -> None:
        self._geometry = geometry
        surfaces = replace(geometry.look_up(codes), second_wedge=None)
        length = Unfolded(surfaces, source, target).length
        slack = SLACK + bound_unevenness(geometry, surfaces.steps, length)
        self.radii = radii = [radius + slack for radius in radii]
        self.possible = mi.Bool(True)
        self.regular = mi.Bool(True)
        self.edge_radius: mi.Float64 = 0.0
        # If there are edges, this reads `along_edge`, which updates the three values above.
        super().__init__(surfaces, source, target)
        self.vertex_bounds: list[Capsule] = []
        self.segment_bounds: list[Capsule] = []
        self.cores: list[Core] = []
        source_radius, target_radius = radii
        past_edge = mi.Bool(False)
        entry = mi.Float64(0)  # The least share at which the segment can begin.
        latest_entry = mi.Float64(0)
        for k, (start, end) in enumerate(zip(self.starts, self.ends, strict=True)):
            near = dr.select(past_edge, self.edge_radius, source_radius)
            far = dr.select(surfaces.diffracts & ~past_edge, self.edge_radius, target_radius)
            low, high = self._bound_crossing(k, near, far) if k < len(self.steps) else (1.0, 1.0)
            self.possible &= entry <= high
            last_point = dr.lerp(start, end, high)
            for bounds, first in ((self.vertex_bounds, low), (self.segment_bounds, entry)):
                radius = dr.maximum(dr.lerp(near, far, first), dr.lerp(near, far, high))
                bounds.append(Capsule(dr.lerp(start, end, first), last_point, radius))
            self.cores.append(Core(latest_entry, mi.Float64(low), near, far))
            if k < len(self.steps):
                latest_entry = dr.select(self.pivots[k], 0.0, dr.maximum(high, latest_entry))
                past_edge |= self.pivots[k]
                entry = dr.select(self.pivots[k], 0.0, dr.maximum(low, entry))

    @cached_property
    def edge_coordinates(self) -> list[tuple[mi.Float64, mi.Float64]]:
        """For the source's and the target's image: z along the edge and the distance ρ, in m."""
        return [self.wedge.project(image) for image in (self.before_edge, self.after_edge)]

    @cached_property
    def keller_range(self) -> Interval:
        """The stretch [m] of the edge's line in which Keller's points lie."""
        return bound_keller_points(self.edge_coordinates, self.radii)

    @cached_property
    def along_edge(self) -> mi.Float64:
        """The middle [m] of the stretch of the edge that the paths can touch."""
        wedge = self.wedge
        low, high = self.keller_range
        possible = ((high > 0) & (low < wedge.length)) | wedge.over_corner
        regular = ((low > 0) & (high < wedge.length)) | wedge.over_corner
        low = wedge.pin_to_corner(low)
        high = wedge.pin_to_corner(high)
        normals = wedge.first_normal, wedge.second_normal
        for image, radius in zip((self.before_edge, self.after_edge), self.radii, strict=True):
            heights = [dr.dot(image - wedge.origin, normal) for normal in normals]
            possible &= (dr.maximum(*heights) > -radius) | wedge.is_rib  # A wave may creep.
            regular &= dr.minimum(*map(dr.abs, heights)) > radius
        self.possible &= possible | ~self.surfaces.diffracts
        self.regular &= regular | ~self.surfaces.diffracts
        low = dr.maximum(low, 0)
        high = dr.minimum(high, wedge.length)
        margin = dr.minimum(dr.minimum(*self.radii), _EDGE_MARGIN)
        self.edge_radius = dr.maximum(high - low, 0) / 2 + margin
        return (low + high) / 2

    @cached_property
    def may_peak(self) -> mi.Bool:
        """False only if no path runs along a shadow or reflection boundary of its edge.

        There the gain has a narrow peak and changes sign. Seen along the edge, the direction to the
        target is then opposite to that to the source, or to its image in a face. Each direction
        can vary by asin(radius / ρ). A corner's gain also peaks where Keller's point crosses it.
        """
        if self.surfaces.wedge is None:
            return mi.Bool(False)
        wedge = self.wedge
        directions = []
        spread = 0.0
        images = self.before_edge, self.after_edge
        for image, (z, rho), radius in zip(images, self.edge_coordinates, self.radii, strict=True):
            directions.append(divide_vector(image - wedge.origin - wedge.direction * z, rho + TINY))
            spread += dr.select(radius < rho, dr.safe_asin(radius / rho), dr.pi)
        to_source, to_target = directions
        normals = wedge.first_normal, wedge.second_normal
        to_images = [to_source - normal * (2 * dr.dot(to_source, normal)) for normal in normals]
        is_near = [dr.norm(to_target + back) < spread for back in (to_source, *to_images)]
        if wedge.is_hollow is not None:
            for image, normal in zip(to_images, normals[::-1], strict=True):
                twice = image - normal * (2 * dr.dot(image, normal))
                is_near.append(wedge.is_hollow & (dr.norm(to_target + twice) < spread))
        low, high = self.keller_range
        is_near.append(wedge.over_corner & (low < self.along_edge) & (self.along_edge < high))
        return self.surfaces.diffracts & dr.any(is_near)

    def may_meet_mirrors(self) -> mi.Bool:
        """False only if no path meets every mirror within its bounding box."""
        possible = self.possible
        for step, vertex in zip(self.steps, self.vertex_bounds, strict=False):
            low, high = take([self._geometry.low, self._geometry.high], step.triangle)
            possible &= vertex.meets_box(Vector(low), Vector(high)) | ~step.is_reflection
        return possible

    def may_run_along(self, source_axis: Vector, target_axis: Vector) -> mi.Bool:
        """False only if no path leaves parallel to `source_axis` or arrives so to `target_axis`."""
        source_radius, target_radius = self.radii
        first = dr.norm(dr.cross(self.ends[0] - self.starts[0], source_axis))
        last = dr.norm(dr.cross(self.ends[-1] - self.starts[-1], target_axis))
        far = dr.select(self.surfaces.diffracts, self.edge_radius, target_radius)
        near = dr.select(self.surfaces.diffracts, self.edge_radius, source_radius)
        return (first < source_radius + far) | (last < target_radius + near)

    def _bound_crossing(self, k: int, near: mi.Float64, far: mi.Float64) -> Interval:
        """The shares between which step `k` lies, if its line's ends vary by `near` and `far` [m].

        This also updates `possible` and `regular`.
        """
        step = self.steps[k]
        above = step.measure_height(self.starts[k])
        below = step.measure_height(self.ends[k])
        may_cross, (low, high) = bound_crossing(above, below, near, far)
        no_plane = self.pivots[k] | ~step.exists
        self.possible &= may_cross | no_plane
        self.regular &= ((dr.abs(above) > near) & (dr.abs(below) > far)) | no_plane
        return dr.select(no_plane, 1.0, low), dr.select(no_plane, 1.0, high)


def bound_keller_points(ends: Sequence[Interval], radii: Sequence[mi.Float64]) -> Interval:
    """The stretch [m] of an edge's line that holds Keller's points between two balls.

    Their `ends` are (z, ρ), along the edge and from it. Keller's point is z = z₀ + s·(z₁ − z₀) with
    s = ρ₀ / (ρ₀ + ρ₁), and each z and ρ can vary by its ball's radius.
    """
    (z_0, rho_0), (z_1, rho_1) = ends
    shares = _bound_share(rho_0, rho_1, *radii)
    balls = [(dr.lerp(z_0, z_1, share), dr.lerp(*radii, share)) for share in shares]
    low = dr.minimum(*(z - radius for z, radius in balls))
    return low, dr.maximum(*(z + radius for z, radius in balls))


def bound_crossing(
    above: mi.Float64, below: mi.Float64, near: mi.Float64, far: mi.Float64
) -> tuple[mi.Bool, Interval]:
    """Whether a line may cross a plane, and between which shares of its length.

    Its ends have the heights h₀ = `above` ± `near` and h₁ = `below` ± `far`, in m. It crosses at
    h₀ / (h₀ − h₁).
    """
    may_descend = (above > -near) & (below < far)
    may_ascend = (above < near) & (below > -far)
    sign = dr.select(may_descend, 1.0, -1.0)
    low, high = _bound_share(above * sign, -below * sign, near, far)
    anywhere = may_descend & may_ascend
    return may_descend | may_ascend, (dr.select(anywhere, 0.0, low), dr.select(anywhere, 1.0, high))


def _bound_share(p: mi.Float64, q: mi.Float64, dp: mi.Float64, dq: mi.Float64) -> Interval:
    """The range of p / (p + q), for positive p and q that can vary by ±`dp` and ±`dq`."""
    p_low = dr.maximum(p - dp, 0)
    q_low = dr.maximum(q - dq, 0)
    p_high = dr.maximum(p + dp, TINY)
    q_high = dr.maximum(q + dq, TINY)
    return p_low / (p_low + q_high), p_high / (p_high + q_low)
