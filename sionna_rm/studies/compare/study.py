"""Every model against exhaustive tracing, on one link."""

from importlib.util import find_spec
from math import prod

import numpy as np
from jaxtyping import Float64

from ...analysis import metrics
from ...analysis.scenery import Scenery
from ...channel.exporting import import_tensorflow
from ...channel.pairs import arrange_as_matrix, draw_pairs, list_all_pairs, sum_pair_powers
from ...traces.check import estimate_nmse
from ..jobs import Job, Json, Output, describe_study
from ..runner import Runner
from ..shared import link_jobs
from ..shared.link_jobs import LinkSetup, Response, find_reference_gaps
from ..shared.settings import LinkStudy
from ..shared.units import Count

PairErrors = dict[str, Float64[np.ndarray, "rx_elements tx_elements"]]


class CompareStudy(LinkStudy):
    """The keys of `compare`. With `pairs`, the reference traces only so many random pairs."""

    pairs: Count | None = None


def trace_model(setup: LinkSetup, model: str) -> Output:
    """A job: the model's response "h" at boresight, and the "seconds" that it took in all."""
    trace_seconds, [(h, channel_seconds)] = link_jobs.sweep(setup, model, [0.0])
    return {"h": h, "seconds": trace_seconds + channel_seconds}


def compare(study: CompareStudy, runner: Runner) -> tuple[Json, Scenery, PairErrors]:
    """Run the study's models and the reference, and measure each model's error and time.

    Returns:
        What compare.json holds, the scene for drawing, and for each model the squared error of
        each element pair over the mean power, which is NaN if the pair was not traced.
    """
    setup = LinkSetup.from_study(study, study.frequency, offsets=tuple(study.radio.offsets))
    total = prod(setup.size)
    if study.pairs is not None and study.pairs < total:
        pairs = draw_pairs(setup.size, study.pairs, study.seed)
    else:
        pairs = list_all_pairs(setup.size)
    scenery_job = Job(link_jobs.trace_scenery, setup=setup)
    model_jobs = {model: Job(trace_model, setup=setup, model=model) for model in study.models}
    reference_jobs = link_jobs.plan_reference(setup, pairs)
    runner.run("Models", [scenery_job, *model_jobs.values()])
    runner.run("Exhaustive reference", reference_jobs)

    truth, seconds = link_jobs.read_reference(runner, reference_jobs)
    if not truth.any():
        raise ValueError(
            "The link has no paths, so there is nothing to compare. Is a device inside a building?"
        )
    library = "TensorFlow" if find_spec("tensorflow") else "NumPy"
    convert = import_tensorflow().convert_to_tensor if library == "TensorFlow" else np.asarray

    def compute_merits(h: Response) -> Json:
        """The figures of merit of the MIMO matrix, as means over the band."""
        matrices = convert(np.moveaxis(h, -1, 0))
        efficiencies = metrics.spectral_efficiency(matrices, study.radio.snr)
        spectra = metrics.compute_singular_values(matrices)
        return {
            "spectral_efficiency": float(np.mean(efficiencies)),
            "effective_rank": float(np.mean(metrics.effective_rank(matrices))),
            "singular_values": np.mean(spectra, axis=0).tolist(),
        }

    powers = sum_pair_powers(truth)
    rows: dict[str, Json] = {}
    pair_errors = {model: np.full(setup.size, np.nan) for model in model_jobs}
    for model, job in model_jobs.items():
        result = runner.read(job)
        sampled = convert(setup.pick_pairs(result["h"], pairs))
        errors = np.sum(metrics.compute_squared_errors(sampled, convert(truth)), axis=(1, 2, 3))
        pair_errors[model][tuple(pairs.T)] = errors / powers.mean()
        nmse = float(metrics.nmse(sampled, convert(truth)))
        timing = {"seconds": float(result["seconds"]), "timing": "measured"}
        rows[model] = {"nmse": nmse} | compute_merits(result["h"]) | timing
        if len(pairs) < total:
            check = estimate_nmse(errors, powers, study.seed)
            rows[model]["nmse_interval"] = [check.low, check.high]
        rows[model] |= find_reference_gaps(runner, setup, model, nmse, len(pairs), study.seed)
    rows["exhaustive"] = {"seconds": seconds * total / len(pairs), "timing": "scaled"}
    if len(pairs) == total:
        merits = compute_merits(arrange_as_matrix(truth, setup.size))
        rows["exhaustive"] |= merits | {"timing": "measured"}
    counts = {"traced": len(pairs), "total": total}
    summary = describe_study(study) | {"compared_in": library, "pairs": counts, "models": rows}
    return summary, Scenery(**runner.read(scenery_job)), pair_errors
