"""Every model against exhaustive tracing, on one link."""

from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from ...analysis import metrics
from ...analysis.scenery import Scenery
from ...channel.exporting import tensorflow
from ...channel.pairs import as_matrix, draw_pairs, list_all_pairs, pick_pairs, sum_pair_powers
from ...traces.check import estimate
from ..jobs import Job, software
from ..runner import Runner
from ..shared import link_jobs
from ..shared.link_jobs import Setup
from ..shared.reference_gaps import look_for_gaps
from ..shared.settings import LinkStudy
from ..shared.units import Count
from ..shared.world import World


class CompareStudy(LinkStudy):
    pairs: Count | None = None


@dataclass(frozen=True)
class Comparison:
    summary: dict[str, Any]  # What compare.json holds.
    scenery: Scenery
    # Per model, each element pair's squared error over the mean power, NaN if it was not traced.
    pair_errors: dict[str, np.ndarray]


def compare(study: CompareStudy, runner: Runner) -> Comparison:
    setup = Setup.of(study, World.of(study, study.frequency), study.radio.offsets)
    total = setup.size[0] * setup.size[1]
    if study.pairs is not None and study.pairs < total:
        pairs = draw_pairs(setup.size, study.pairs, study.seed)
    else:
        pairs = list_all_pairs(setup.size)
    view = Job(link_jobs.view, {"setup": setup})
    models = {m: Job(link_jobs.model_response, {"setup": setup, "model": m}) for m in study.models}
    references = link_jobs.reference_jobs(setup, pairs)
    runner.run("Models", [view, *models.values()])
    runner.run("Exhaustive reference", references)

    results = {model: runner.result(job) for model, job in models.items()}
    truth, seconds = link_jobs.join([runner.result(job) for job in references])
    if not truth.any():
        raise ValueError(
            "The link has no paths, so there is nothing to compare. Is a device inside a building?"
        )
    library = "TensorFlow" if find_spec("tensorflow") else "NumPy"
    convert = tensorflow().convert_to_tensor if library == "TensorFlow" else np.asarray
    powers = sum_pair_powers(truth)
    rows: dict[str, dict[str, Any]] = {}
    pair_errors: dict[str, np.ndarray] = {}
    for model, result in results.items():
        sampled = convert(pick_pairs(result["h"], setup.size, pairs))
        errors = np.sum(metrics.squared_errors(sampled, convert(truth)), axis=(1, 2, 3))
        pair_errors[model] = np.full(setup.size, np.nan)
        pair_errors[model][tuple(pairs.T)] = errors / powers.mean()
        rows[model] = {
            "nmse": float(metrics.nmse(sampled, convert(truth))),
            **_merits(result["h"], study.radio.snr, convert),
            "seconds": float(result["seconds"]),
            "timing": "measured",
        }
        if len(pairs) < total:
            check = estimate(errors, powers, study.seed)
            rows[model]["nmse_interval"] = [check.low, check.high]
    if replay := rows.get("replay"):
        replay |= look_for_gaps(runner, setup, replay["nmse"], len(pairs), study.seed)
    rows["exhaustive"] = {"seconds": seconds * total / len(pairs), "timing": "scaled"}
    if len(pairs) == total:
        merits = _merits(as_matrix(truth, setup.size), study.radio.snr, convert)
        rows["exhaustive"] |= {**merits, "timing": "measured"}
    summary = {
        "settings": study.model_dump(),
        "software": software(),
        "compared_in": library,
        "pairs": {"traced": len(pairs), "total": total},
        "models": rows,
    }
    return Comparison(summary, Scenery(**runner.result(view)), pair_errors)


def _merits(h: np.ndarray, snr: float, convert: Any) -> dict[str, Any]:
    """Means over the band, for a response [rx antennas, tx antennas, frequencies]."""
    matrices = convert(np.moveaxis(h, -1, 0))
    return {
        "spectral_efficiency": float(np.mean(metrics.spectral_efficiency(matrices, snr))),
        "effective_rank": float(np.mean(metrics.effective_rank(matrices))),
        "singular_values": np.mean(np.asarray(metrics.singular_values(matrices)), axis=0).tolist(),
    }
