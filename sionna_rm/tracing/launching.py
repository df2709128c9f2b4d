"""Making a trace of each model from a scene."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..model.foliage import check_range
from .centre_paths import CentrePaths
from .centre_trace import CentreTrace
from .centres import apply_antennas, refit_from_displaced, solve_points, trace_points
from .exhaustive_trace import ExhaustiveTrace
from .live import LiveScene
from .materials import require_defined
from .options import Options
from .pairs import chosen_pairs
from .placement import require_apart, require_in_sight
from .regions import check_region_names, cover
from .replay_trace import ReplayTrace
from .replaying import gather_routes
from .solving import Problem
from .trace import LinkIndex, Trace


def launch(scene: Any, model: str, options: Options) -> Trace:
    live = LiveScene(scene)
    live.require_local_coordinates()
    require_defined(scene)
    check_range(options.foliage, live.frequency)
    if options.los:
        for rx in live.receivers:
            for tx in live.transmitters:
                require_apart(rx, tx, rx.points, tx.points)
                if model not in ("replay", "exhaustive"):
                    require_apart(rx, tx, rx.position[None], tx.position[None])
    if model == "replay":
        return _replay(live, options)
    if model == "exhaustive":
        chosen_pairs(
            options.pairs, (len(live.receivers[0].points), len(live.transmitters[0].points))
        )
        trace = ExhaustiveTrace(**_common(live, model, options, _trace_centres(live, options)))
        trace.channel(scene)
        return trace
    devices = live.receivers + live.transmitters
    require_in_sight(live, devices, devices)
    centres = _trace_centres(live, options, displaced=model == "rm-dp")
    return CentreTrace(**_common(live, model, options, centres))


def _common(
    live: LiveScene, model: str, options: Options, centres: dict[LinkIndex, CentrePaths]
) -> dict[str, Any]:
    """The fields of `Trace`."""
    receivers, transmitters = live.receivers, live.transmitters
    centres = {
        (i, j): apply_antennas(live, centres[i, j], receivers[i], transmitters[j])
        for i, j in sorted(centres)
    }
    return {
        "model": model,
        "frequency": live.frequency,
        "_options": options,
        "_fingerprint": live.fingerprint,
        "_receivers": receivers,
        "_transmitters": transmitters,
        "_centres": centres,
    }


def _trace_centres(
    live: LiveScene, options: Options, displaced: bool = False
) -> dict[LinkIndex, CentrePaths]:
    targets = np.array([rx.position for rx in live.receivers])
    centres = {}
    for j, tx in enumerate(live.transmitters):
        links = list(trace_points(live, tx.position, targets, options))
        if displaced:
            links = refit_from_displaced(live, tx.position, targets, links, options)
        centres.update({(i, j): paths for i, paths in enumerate(links)})
    return centres


def _replay(live: LiveScene, options: Options) -> ReplayTrace:
    check_region_names(options.region, live.receivers + live.transmitters)
    around_rx, around_tx = (
        [cover(device, options.region, options.anchors) for device in end]
        for end in (live.receivers, live.transmitters)
    )
    routes = {
        (i, j): found
        for j, tx in enumerate(around_tx)
        for i, found in enumerate(gather_routes(live, tx, around_rx, options))
    }
    if options.diffuse_reflection:
        centres = _trace_centres(live, options)
    else:
        centres = {}
        for (i, j), found in routes.items():
            ends = live.transmitters[j].position[None], live.receivers[i].position[None]
            problem = Problem(live, options, found, *ends)
            [centres[i, j]] = solve_points(problem, *problem.all_combinations())
    # The regions below now say what the option asked for.
    common = _common(live, "replay", replace(options, region=None), centres)
    regions = [around.region for around in around_rx + around_tx]
    return ReplayTrace(**common, _routes=routes, _regions=regions)
