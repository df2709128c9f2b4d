"""Finding the candidate paths from one point to others, by Sionna's own launch."""

from collections.abc import Iterator

import numpy as np

from ...channel.backend import make_slices
from ...optics.geometry import norm
from ..context import Context
from .candidates import CandidatePaths, Indices, Point, Points, SampledRoutes
from .stages import find_distinct_rays, record_routes

# A launch keeps 8 bytes for each ray, bounce and target, and about as much again while sorting.
_MOST_ENTRIES = 24_000_000
_MOST_TARGETS = 8
# From farther than so many of the scene's radii, under 1% of the rays go anywhere near it.
_FAR = 5.0


def search(context: Context, source: Point, targets: Points) -> Iterator[CandidatePaths]:
    """The candidates from `source` to `targets`, one launch for a few targets at a time.

    The rays do not depend on the targets, and targets do not compete for room. So each target
    gets what a launch of its own would give.
    """
    options = context.options
    fitting = _MOST_ENTRIES // (options.samples_per_src * options.depth)
    per_launch = min(options.receivers_per_launch, fitting, _MOST_TARGETS)
    for batch in make_slices(len(targets), 1 if options.diffuse_reflection else per_launch):
        rays, target = _choose_rays(context, source, targets[batch])
        rays, route = np.unique(rays, return_inverse=True)
        routes = record_routes(context, source, rays)
        if options.los:
            count = len(targets[batch])
            routes = routes.concatenate([SampledRoutes.make_direct(1, options.depth), routes])
            route = np.append(np.zeros(count, int), route + 1)
            target = np.append(np.arange(count), target)
        yield CandidatePaths(source, targets[batch], batch.start, routes, route, target)


def warn_if_far(context: Context, sources: Points, what: str) -> None:
    """Caution that `what` may be missing, if few of the rays from `sources` reach the scene.

    Sionna's rays go to all sides, so a sphere of radius r at distance d gets the share (r/d)²/4.
    """
    meshes = context.snapshot.meshes
    centre, radius = meshes.sphere
    distance = norm(sources - centre).max()
    if meshes.shapes and context.options.max_depth and distance > _FAR * radius:
        rays = context.options.samples_per_src * (radius / distance) ** 2 / 4
        if rays < 100:
            message = (
                f"A transmitter is {distance:,.0f} m from the scene, so only about {rays:.2g} of "
                f"Sionna's rays go towards it, and {what} may be missing. Swap the link's ends, "
                "or raise samples_per_src."
            )
            context.note_caution("far transmitter", message, count=0)


def _choose_rays(context: Context, source: Point, targets: Points) -> tuple[Indices, Indices]:
    """What `find_distinct_rays` gives, cut to `max_num_paths_per_src` for each target."""
    if not (context.options.max_depth and context.snapshot.meshes.shapes):
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    rays, target = find_distinct_rays(context, source, targets)
    room = context.options.max_num_paths_per_src - context.options.los
    keep = np.ones(len(rays), bool)
    for crowded in np.flatnonzero(np.bincount(target, minlength=1) > room):
        rows = np.flatnonzero(target == crowded)
        keep[rows[room:]] = False
        message = (
            f"{len(rows):,} candidate paths exceed max_num_paths_per_src, so the "
            f"{len(rows) - room:,} with the most bounces are left out. Raise it to keep them."
        )
        context.note_caution("paths dropped", message, severity=len(rows), things="launches")
    return rays[keep], target[keep]
