"""Finding the candidate routes from one point to others, by Sionna's own launch."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...optics.geometry import norm
from ..context import Context
from . import stages
from .candidates import SampledRoutes
from .fan import Fan

# A launch keeps 8 bytes for each ray, bounce and target, and about as much again while sorting.
_MOST_SIGHTINGS = 24_000_000
_MOST_TARGETS = 8
# From farther than so many of the scene's radii, under 1% of the rays go anywhere near it.
_FAR = 5.0


class Sightings(NamedTuple):
    """Route `route[i]` of `fan` may lead to its target `target[i]`."""

    targets: slice  # Which of all targets the fan has.
    fan: Fan
    route: np.ndarray
    target: np.ndarray


def search(context: Context, source: np.ndarray, targets: np.ndarray) -> Iterator[Sightings]:
    """The candidates from `source` [3] to `targets` [n, 3], one launch at a time.

    The rays do not depend on the targets, and targets do not compete for room. So each target
    gets what a launch of its own would give.
    """
    options = context.options
    fitting = _MOST_SIGHTINGS // (options.samples_per_src * options.depth)
    step = max(1, min(options.receivers_per_launch, fitting, _MOST_TARGETS))
    step = 1 if options.diffuse_reflection else step
    for first in range(0, len(targets), step):
        batch = slice(first, min(first + step, len(targets)))
        routes, route, target = _launch(context, source, targets[batch])
        yield Sightings(batch, Fan(context, routes, source, targets[batch]), route, target)


def warn_if_far(context: Context, sources: np.ndarray, what: str) -> None:
    """Caution if Sionna's rays from `sources` [n, 3], which go to all sides, miss the scene."""
    meshes, options = context.snapshot.meshes, context.options
    centre, radius = meshes.sphere
    distance = norm(sources - centre).max()
    if meshes.shapes and options.max_depth and distance > _FAR * radius:
        rays = options.samples_per_src * (radius / distance) ** 2 / 4
        if rays < 100:
            context.note_caution(
                "far transmitter",
                f"A transmitter is {distance:,.0f} m from the scene, so only about {rays:.2g} of "
                f"Sionna's rays go towards it, and {what} may be missing. Swap the link's ends, "
                "or raise samples_per_src.",
                count=0,
            )


def _launch(
    context: Context, source: np.ndarray, targets: np.ndarray
) -> tuple[SampledRoutes, np.ndarray, np.ndarray]:
    snapshot, options = context.snapshot, context.options
    rays = target = np.zeros(0, np.int64)
    if options.max_depth and snapshot.meshes.shapes:
        rays, target = stages.sight(snapshot.mi_scene, source, targets, options)
    room = options.max_num_paths_per_src - options.los
    keep = np.ones(len(rays), bool)
    for crowded in np.flatnonzero(np.bincount(target, minlength=1) > room):
        mine = np.flatnonzero(target == crowded)
        keep[mine[room:]] = False
        context.note_caution(
            "paths dropped",
            f"{len(mine):,} candidate paths exceed max_num_paths_per_src, so the "
            f"{len(mine) - room:,} with the most bounces are left out. Raise it to keep them.",
            severity=len(mine),
            things="launches",
        )
    rays, route = np.unique(rays[keep], return_inverse=True)
    routes = stages.record(snapshot.mi_scene, snapshot.meshes, source, rays, options)
    if not options.los:
        return routes, route, target[keep]
    return (
        SampledRoutes.concatenate([SampledRoutes.direct(1, options.depth), routes]),
        np.concatenate([np.zeros(len(targets), int), route + 1]),
        np.concatenate([np.arange(len(targets)), target[keep]]),
    )
