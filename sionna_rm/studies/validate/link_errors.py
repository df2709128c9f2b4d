"""The jobs of `validate`. Each returns one link's errors per model, and its power by path type."""

from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import studies
from ...formats.paths import read_paths
from ...optics.foliage import depth_inside
from ...optics.routed import fit_routes
from ...traces.solvers import trace
from ..shared.settings import SINGLE_ELEMENT, Grove, Solver
from ..shared.world import World
from . import extrapolation

if TYPE_CHECKING:
    from sionna.rt import Scene


def draw(world: World, seed: int, count: int, **limits: Any) -> dict[str, Any]:
    links = studies.sites.draw_links(studies.staging.open_world(world), seed, **limits)
    return {"ends": list(islice(links, count))}


def scene_link(
    world: World,
    solver: Solver,
    foliage: list[Grove],
    ends: np.ndarray,
    moves: np.ndarray,
    offsets: np.ndarray,
) -> dict[str, Any]:
    """`ends` is [(tx, rx), 3] and `moves` [displacements, (tx, rx), 3], in m."""
    options = solver.options(foliage, "rm-rt")

    def stage(pair: np.ndarray) -> "Scene":
        arrays = SINGLE_ELEMENT, SINGLE_ELEMENT
        return studies.staging.stage(world, pair[0].tolist(), [pair[1]], arrays, facing=False)

    centre = trace(stage(ends), **options)
    reference = centre.link()
    if not len(reference):
        return {"power": extrapolation.power_by_type(reference)}
    displaced = [trace(stage(ends + move), **options).link() for move in moves]
    models = extrapolation.fits(centre.fit(), reference, displaced)
    models["rm-dp-paper-float32"] = extrapolation.paper_fit_in_float32(reference, displaced)
    errors = extrapolation.errors(models, reference, displaced, offsets)

    # Replay is told how far the ends may move, but not where to.
    region = np.linalg.norm(moves, axis=-1).max()
    replay = trace(stage(ends), "replay", region=region, **solver.options(foliage, "replay"))
    errors["replay"] = np.empty((len(moves), len(offsets)))
    for row, (move, link) in enumerate(zip(moves, displaced, strict=True)):
        channel = replay.channel(stage(ends + move))
        predicted = channel.cfr(offsets, normalize_delays=False, out_type="numpy").ravel()
        errors["replay"][row] = extrapolation.relative_error(predicted, reference, link, offsets)

    farthest = displaced[-1]
    in_foliage = [
        bool(foliage and depth_inside(options["foliage"], line[None])[0])
        for line in (
            np.vstack([farthest.tx, r.vertices, farthest.rx]) for r in farthest.routes or ()
        )
    ]
    return {**errors, "power": extrapolation.power_by_type(farthest, in_foliage)}


def data_links(
    files: list[str], digests: list[str], frequency: float, offsets: np.ndarray
) -> dict[str, Any]:
    """All links of one band and case of the authors' data: "<link>/<name>" for each result.

    `files` are the reference, then the displacements. `offsets` is [links, frequencies].
    """
    tables = [read_paths(file, frequency) for file in files]
    if len({len(table) for table in tables}) > 1:
        counts = ", ".join(f"{len(t)} in {file}" for t, file in zip(tables, files, strict=True))
        raise ValueError(f"These files must have the same links, but there are {counts}")
    results = {}
    for index, (own_offsets, reference, *displaced) in enumerate(
        zip(offsets, *tables, strict=False)
    ):
        results[f"{index}/power"] = extrapolation.power_by_type(displaced[-1])
        if len(reference):
            models = extrapolation.fits(fit_routes(reference), reference, displaced)
            models["rm-rt-mirror"] = fit_routes(reference, diffraction="mirror")
            errors = extrapolation.errors(models, reference, displaced, own_offsets)
            results.update({f"{index}/{name}": values for name, values in errors.items()})
    return results
