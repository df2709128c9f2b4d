"""The rays that leave the transmitters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Self

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Float32, Float64, Int, UInt32
from sionna.rt.utils import fibonacci_lattice

from ..geometry.box_trees import Points
from ..geometry.segments import Vector
from ..kernels.backend import (
    look_up,
    make_slices,
    mix_hash,
    number_lanes,
    take,
    unravel,
    upload_table,
)
from ..optics.batch import Batch, rank_within_groups
from ..optics.geometry import look_frame, norm, unit
from ..optics.steps import NO_STEP
from ..scene.context import Context
from .rays import Rays, RouteSoFar

Lattice = Float32[np.ndarray, "rays 2"]  # Points in the unit square.

# Rays are launched in volleys of so many. Those of one volley meet at an edge before they leave it,
# so this number, unlike the memory budget, has a part in which routes are found.
RAYS_PER_VOLLEY = 2**19
# An outer anchor only adds the routes that the centre cannot see, so it has a quarter of the rays,
# twice as far apart. Heuristic: more rays cost time, and fewer miss small surfaces.
OUTER_SHARE = 4
# Anchors turn the lattice by the golden angle [turns], so that their rays differ.
GOLDEN_TURN = 0.382
# From farther than so many of the scene's radii, under 1% of the rays go anywhere near it.
_FAR_RADII = 5.0
# From here on the scene fills at most an eighth of all directions, so aiming gains eightfold.
_AIM_RADII = 1.5
# A far source's rays start here, where float32 can still aim them. Any value between 1 and
# _AIM_RADII skips only empty space.
_START_RADII = 1.1
# With fewer rays, a surface that fills 1% of the scene's disc expects less than one.
_FEWEST_RAYS_AT_SCENE = 100


@lru_cache(maxsize=8)
def order_lattice(samples: int) -> tuple[UInt32[np.ndarray, " rays"], Lattice]:
    """Sionna's rays, ordered so that neighbours point the same way: twice as fast to trace.

    Returns:
        Their numbers in the Fibonacci lattice, and their points in the unit square.
    """
    azimuth, height = np.reshape(fibonacci_lattice(samples).numpy(), (2, -1))
    bands = np.floor(height.astype(float) * np.sqrt(samples) / 4)
    order = np.argsort(bands + azimuth).astype(np.uint32)
    return order, np.column_stack([azimuth[order], height[order]])


@dataclass(frozen=True, eq=False)
class Sources(Batch):
    """The points that launch rays."""

    transmitter: Int[np.ndarray, " sources"]
    anchor: Int[np.ndarray, " sources"]  # Its number within the transmitter; 0 is the centre.
    point: Float64[np.ndarray, "sources 3"]  # m

    @classmethod
    def from_anchors(cls, anchors: list[Points]) -> Self:
        """One row for each of every transmitter's `anchors` [m]."""
        transmitter = np.repeat(np.arange(len(anchors)), [len(points) for points in anchors])
        return cls(transmitter, rank_within_groups(transmitter), np.vstack(anchors))


@dataclass(frozen=True, eq=False)
class _Fans(Batch):
    """Runs of rays, each from one source and along consecutive points of the lattices."""

    source: Sources
    first: Int[np.ndarray, " fans"]  # The centre's lattice comes before the outer anchors'.
    last: Int[np.ndarray, " fans"]


@dataclass(frozen=True)
class Volley:
    """So many rays, of which `emit` makes any run."""

    count: int
    emit: Callable[[slice], Rays]


def list_volleys(context: Context, anchors: list[Points]) -> list[Volley]:
    """The rays of all transmitters. A transmitter that fits into one volley is never cut."""
    samples = context.options.samples_per_src
    outer_samples = max(1, samples // OUTER_SHARE)
    size = min(-(-samples // OUTER_SHARE), RAYS_PER_VOLLEY)  # of a fan
    sources = Sources.from_anchors(anchors)
    start = np.where(sources.anchor == 0, 0, samples)
    stop = np.where(sources.anchor == 0, samples, samples + outer_samples)
    row = np.repeat(np.arange(len(sources)), -(-(stop - start) // size))
    first = start[row] + size * rank_within_groups(row)
    last = np.minimum(first + size, stop[row]) - 1
    fans = _Fans(sources[row], first, last)

    lattices = _upload_lattices(samples, outer_samples, mi.variant())
    per_volley = RAYS_PER_VOLLEY // size
    bounds = np.searchsorted(fans.source.transmitter, np.arange(len(anchors) + 1))
    volleys = []
    for some in make_slices(len(anchors), per_volley // np.diff(bounds).max()):
        own = fans[bounds[some.start] : bounds[some.stop]]
        for batch in make_slices(len(own), per_volley):
            emit = partial(_emit, context, own[batch], size, lattices)
            volleys.append(Volley(len(own[batch]) * size, emit))
    return volleys


@lru_cache(maxsize=4)
def _upload_lattices(samples: int, outer_samples: int, variant: str) -> mi.Point2f:
    lattices = [order_lattice(count)[1] for count in (samples, outer_samples)]
    return upload_table(mi.Point2f, np.vstack(lattices))


def _emit(context: Context, fans: _Fans, size: int, lattices: mi.Point2f, rays: slice) -> Rays:
    """Some `rays` of fans of `size`: to all sides, or from far outside the scene just towards it.

    A point (u, v) of a lattice has the azimuth 2π·u, and 1 − cos θ = v·(1 − cos α). That covers a
    cone of half angle α evenly. A fan that is too short repeats its last ray.
    """
    centre, radius = context.snapshot.meshes.sphere
    distance = norm(centre - fans.source.point)
    is_far = distance > _AIM_RADII * radius
    sine = np.where(is_far, radius / np.maximum(distance, 1e-30), 0.0)
    # 1 − cos α, in a form that keeps its digits.
    opening = np.where(is_far, sine**2 / (1 + np.sqrt(1 - sine**2)), 2.0)
    towards_scene = look_frame(unit(centre - fans.source.point))[:, [1, 2, 0]]
    frames = np.where(is_far[:, None, None], towards_scene, np.eye(3))
    twist = np.maximum(fans.source.anchor - 1, 0) * GOLDEN_TURN % 1
    head_start = is_far * (distance - _START_RADII * radius)

    rank = number_lanes(rays)
    fan, ray = unravel(rank, size)
    ray = dr.minimum(look_up(fans.first, fan) + ray, look_up(fans.last, fan))
    u, v = take(lattices, ray)
    cones = upload_table(Vector, np.column_stack([opening, twist, head_start]))
    opening, twist, head_start = take(cones, fan)
    sine, cosine = dr.sincos(dr.two_pi * (u + mi.Float(twist)))
    versine = v * opening
    across = dr.safe_sqrt(versine * (2 - versine))
    x, y, z = (take(upload_table(Vector, axis), fan) for axis in frames.swapaxes(0, 1))
    direction = x * (across * cosine) + y * (across * sine) + z * (1 - versine)
    origin = mi.Point3f(take(upload_table(Vector, fans.source.point), fan) + direction * head_start)

    transmitter = look_up(fans.source.transmitter, fan)
    key = mix_hash(mi.UInt64(0), mi.UInt64(transmitter))
    route = RouteSoFar(transmitter, [mi.UInt32(NO_STEP)] * context.options.depth, key)
    serial = ray + (look_up(fans.source.anchor, fan) << 24)
    return Rays(
        origin,
        mi.Vector3f(direction),
        mi.Float(head_start),
        route,
        fan * 0,
        serial,
        mi.UInt64(rank),
    )


def warn_if_far(context: Context, sources: Points, what: str) -> None:
    """Caution that `what` may be missing, if few of the rays from `sources` reach the scene.

    Sionna's rays go to all sides, so a sphere of radius r at distance d gets the share (r/d)²/4.
    """
    meshes = context.snapshot.meshes
    centre, radius = meshes.sphere
    distance = norm(sources - centre).max()
    if meshes.shapes and context.options.max_depth and distance > _FAR_RADII * radius:
        rays = context.options.samples_per_src * (radius / distance) ** 2 / 4
        if rays < _FEWEST_RAYS_AT_SCENE:
            message = (
                f"A transmitter is {distance:,.0f} m from the scene, so only about {rays:.2g} of "
                f"Sionna's rays go towards it, and {what} may be missing. Swap the link's ends, "
                "or raise samples_per_src."
            )
            context.note_caution("far transmitter", message, count=0)
