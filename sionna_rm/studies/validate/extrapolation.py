"""The paper's test of a model: predict a displaced pair's channel from the reference pair.

The jobs return a link's errors [displacements, frequencies] under each model's name, and under
"power" its power in each of `PATH_TYPES`. A link without paths has only the latter.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Complex, Float64

from ... import studies
from ...formats.paths import read_paths
from ...optics.displaced import fit_displaced
from ...optics.foliage import Foliage, measure_depth
from ...optics.link import Link
from ...optics.reflection import ReflectionModel
from ...optics.routed import DIFFRACTION_CODES, FOLIAGE_CODES, fit_routes
from ...traces.solvers import trace
from ..jobs import Json, Output
from ..shared.world import Setup, World

if TYPE_CHECKING:
    from sionna.rt import Scene

PATH_TYPES = ("line of sight", "reflection only", "foliage", "diffraction, no foliage", "other")
Ends = Float64[np.ndarray, "*batch 2 3"]  # m, of the transmitter and then of the receiver
Offsets = Float64[np.ndarray, "*links frequencies"]  # Hz, from the carrier
Fits = dict[str, ReflectionModel]


def draw_ends(world: World, seed: int, count: int, rules: Json) -> Output:
    """A job: the "ends" of `count` random links that meet the `rules` of `sites.draw_links`."""
    links = studies.sites.draw_links(studies.staging.open_world(world), seed, **rules)
    return {"ends": list(islice(links, count))}


def measure_scene_link(setup: Setup, ends: Ends, moves: Ends, offsets: Offsets) -> Output:
    """A job: trace one link at `ends`, and again after each of the `moves` of both ends."""
    options = setup.gather_options("rm-rt")

    def stage(pair: Ends) -> "Scene":
        tx, rx = pair.tolist()
        return studies.staging.stage_link(setup, tx, rx, facing=False)

    traced = trace(stage(ends), **options)
    reference = traced.link()
    if not len(reference):
        return {"power": _sum_power_by_type(reference)}
    displaced = [trace(stage(ends + move), **options).link() for move in moves]
    fits = _fit_models(traced.fit(), reference, displaced)
    # The paper's estimator again, on delays rounded as Sionna's own solver returns them.
    nearest = [reference, *displaced[:2]]
    rounded = [replace(link, delay=link.delay.astype(np.float32)) for link in nearest]
    fits["rm-dp-paper-float32"] = fit_displaced(rounded[0], rounded[1:], estimator="paper")
    errors = _measure_fits(fits, reference, displaced, offsets)

    # Replay is told how far the ends may move, but not where to.
    region = np.linalg.norm(moves, axis=-1).max()
    replay = trace(stage(ends), "replay", region=region, **setup.gather_options("replay"))
    replay_errors = []
    for move, link in zip(moves, displaced, strict=True):
        channel = replay.channel(stage(ends + move))
        predicted = channel.cfr(offsets, normalize_delays=False, out_type="numpy").ravel()
        replay_errors.append(_measure_error(predicted, reference, link, offsets))
    power = _sum_power_by_type(displaced[-1], options["foliage"])
    return errors | {"replay": replay_errors, "power": power}


def measure_data_links(
    files: list[str], digests: list[str], frequency: float, offsets: Offsets
) -> Output:
    """A job: all links of one band and case of the authors' data, each result as "<link>/<name>".

    `files` are the reference, then the displacements. Their `digests` only enter the job's key.
    """
    tables = [read_paths(file, frequency) for file in files]
    if len({len(table) for table in tables}) > 1:
        counts = [f"{len(table)} in {file}" for table, file in zip(tables, files, strict=True)]
        raise ValueError(f"These files must have the same links, but there are {', '.join(counts)}")
    results: Output = {}
    for index in range(min(len(offsets), len(tables[0]))):
        reference, *displaced = (table[index] for table in tables)
        results[f"{index}/power"] = _sum_power_by_type(displaced[-1])
        if len(reference):
            fits = _fit_models(fit_routes(reference), reference, displaced)
            fits["rm-rt-mirror"] = fit_routes(reference, diffraction="mirror")
            errors = _measure_fits(fits, reference, displaced, offsets[index])
            results |= {f"{index}/{name}": values for name, values in errors.items()}
    return results


def _fit_models(routed: ReflectionModel, reference: Link, displaced: list[Link]) -> Fits:
    """The paper's models, given RM-RT's. RM-DP learns from the two nearest displaced pairs."""
    return {
        "constant": routed.as_constant(),
        "pwa": routed.as_plane_waves(),
        "rm-rt": routed,
        "rm-dp": fit_displaced(reference, displaced[:2]),
        "rm-dp-paper": fit_displaced(reference, displaced[:2], estimator="paper"),
    }


def _measure_fits(fits: Fits, reference: Link, displaced: list[Link], offsets: Offsets) -> Output:
    """Each fit's errors [displacements, frequencies]; NaN where a pair has no position."""
    errors = {name: np.full((len(displaced), len(offsets)), np.nan) for name in fits}
    for row, link in enumerate(displaced):
        if np.isfinite([link.rx, link.tx]).all():
            for name, fit in fits.items():
                predicted = fit.response(link.rx, link.tx, offsets)[0, 0]
                errors[name][row] = _measure_error(predicted, reference, link, offsets)
    return dict(errors)


def _measure_error(
    predicted: Complex[np.ndarray, " frequencies"], reference: Link, link: Link, offsets: Offsets
) -> Float64[np.ndarray, " frequencies"]:
    """The relative error |Ĥ(f) − H(f)|² / Σ|g₀|², where g₀ are the reference pair's path gains.

    H(f) = Σ g·exp(−j2π·f·τ) is the traced channel of the displaced `link`.
    """
    truth = link.gain @ np.exp(-2j * np.pi * link.delay[:, None] * offsets)
    return np.abs(predicted - truth) ** 2 / np.sum(np.abs(reference.gain) ** 2)


def _sum_power_by_type(link: Link, foliage: Sequence[Foliage] = ()) -> list[float]:
    """The link's power in each of `PATH_TYPES`. Foliage is known by its codes or its volumes."""
    power = dict.fromkeys(PATH_TYPES, 0.0)
    for path, route in enumerate(link.routes or ()):
        codes = set(route.interactions)
        line = np.vstack([link.tx, route.vertices, link.rx])
        if codes & set(FOLIAGE_CODES) or (foliage and measure_depth(foliage, line[None])[0]):
            kind = "foliage"
        elif codes & set(DIFFRACTION_CODES):
            kind = "diffraction, no foliage"
        elif codes - {"R"}:
            kind = "other"
        else:
            kind = "reflection only" if codes else "line of sight"
        power[kind] += abs(link.gain[path]) ** 2
    return list(power.values())
