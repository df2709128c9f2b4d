"""The paper's application: spectral efficiency against the transmit array's azimuth."""

from itertools import chain
from math import prod
from typing import Annotated, Self

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, model_validator

from ...analysis import metrics
from ...analysis.scenery import Scenery
from ...channel.pairs import arrange_as_matrix, draw_pairs, list_all_pairs, sum_pair_powers
from ...models import MODELS
from ...traces.check import estimate_nmse
from ..jobs import Job, Json, Output, describe_study
from ..runner import Runner
from ..shared import link_jobs
from ..shared.link_jobs import LinkSetup, Response, find_reference_gaps, plan_reference
from ..shared.settings import Distinct, LinkStudy, Obstacle, Section
from ..shared.units import Count, Degrees

# The spectral efficiency is taken at the carrier, and as a mean over the band.
BANDS = ("narrowband", "wideband")
TIMES = ("trace_seconds", "channel_seconds")
PairsByAzimuth = Int[np.ndarray, "azimuths pairs 2"]


def _check_reference(name: object) -> object:
    """Only a model that solves each pair can stand for the true channel."""
    names = [known for known, kind in MODELS.items() if kind.solves_each_pair]
    if name not in names:
        raise ValueError(f"Input should be {' or '.join(map(repr, names))}")
    return name


class Test(Section):
    """One state of the scene in which the transmitter is swept."""

    name: str
    obstacles: list[Obstacle] = Field(default_factory=list)


class CapacityStudy(LinkStudy):
    """The keys of `capacity`. Each model is checked on `check_pairs` traced pairs per azimuth."""

    tests: Annotated[list[Test], Field(min_length=1)]
    only_tests: list[str] | None = None
    azimuths: Annotated[list[Degrees], Distinct, Field(min_length=1)]
    reference: Annotated[str, BeforeValidator(_check_reference)] = "replay"
    check_pairs: Count = 4
    receivers_per_launch: Count = 1

    @model_validator(mode="after")
    def _check_test_names(self) -> Self:
        names = [test.name for test in self.tests]
        if len(set(names)) < len(names):
            raise ValueError(f"two tests share a name: {names}")
        if unknown := set(self.only_tests or ()) - set(names):
            raise ValueError(f"there is no test {sorted(unknown)} among {names}")
        return self

    @property
    def traces_every_pair(self) -> bool:
        """Whether the reference is traced pair by pair, rather than swept like the models."""
        return MODELS[self.reference].is_reference


def compute_efficiencies(h: Response, snr: float) -> tuple[float, float]:
    """The spectral efficiency [bit/s/Hz] in `BANDS`, where `h`'s first frequency is the carrier."""
    matrices = np.moveaxis(h, -1, 0)
    at_carrier, *in_band = (float(metrics.spectral_efficiency(each, snr)) for each in matrices)
    return at_carrier, float(np.mean(in_band))


def sweep_model(
    setup: LinkSetup, model: str, azimuths: list[float], snr: float, pairs: PairsByAzimuth
) -> Output:
    """A job: per azimuth, the "efficiencies" in `BANDS` and the responses "samples" at `pairs`.

    Its "seconds" are those of the trace, and of all the channels.
    """
    trace_seconds, steps = link_jobs.sweep(setup, model, azimuths)
    rates = []
    samples = []
    channel_seconds = 0.0
    for (h, seconds), chosen in zip(steps, pairs, strict=True):
        rates.append(compute_efficiencies(h, snr))
        samples.append(setup.pick_pairs(h, chosen))
        channel_seconds += seconds
    return {"efficiencies": rates, "samples": samples, "seconds": [trace_seconds, channel_seconds]}


def measure_capacity(study: CapacityStudy, runner: Runner) -> tuple[Json, dict[str, Scenery]]:
    """Run the chosen tests. Returns what capacity.json holds, and each test's scene for drawing."""
    setup = LinkSetup.from_study(study, study.frequency, offsets=(0.0, *study.radio.offsets))
    tests = [test for test in study.tests if not study.only_tests or test.name in study.only_tests]
    plans = {test.name: _Plan(study, setup.with_obstacles(test.obstacles)) for test in tests}
    runner.run("Capacity", (job for plan in plans.values() for job in plan.jobs))
    rows = {name: plan.summarise(runner) for name, plan in plans.items()}
    sceneries = {name: Scenery(**runner.read(plan.scenery)) for name, plan in plans.items()}
    return describe_study(study) | {"tests": rows}, sceneries


class _Plan:
    """One test's jobs, and what their results add up to.

    Attributes:
        scenery: The job for the figure.
        sweeps: Each model's job.
        checks: The jobs that trace a few random pairs at every azimuth.
        references: For each azimuth, the jobs that trace all pairs, if the study asks for that.
    """

    def __init__(self, study: CapacityStudy, setup: LinkSetup) -> None:
        self.study = study
        self.setup = setup
        seeds = range(study.seed, study.seed + len(study.azimuths))
        pairs = np.array([draw_pairs(setup.size, study.check_pairs, seed) for seed in seeds])
        shared = {"setup": setup, "azimuths": study.azimuths, "snr": study.radio.snr}
        models = study.models if study.traces_every_pair else [*study.models, study.reference]
        self.scenery = Job(link_jobs.trace_scenery, setup=setup)
        self.sweeps = {name: Job(sweep_model, model=name, pairs=pairs, **shared) for name in models}
        self.checks: list[Job] = []
        self.references: list[list[Job]] = []
        for chosen, azimuth in zip(pairs, study.azimuths, strict=True):
            self.checks += plan_reference(setup, chosen, azimuth)
            if study.traces_every_pair:
                all_pairs = list_all_pairs(setup.size)
                jobs = plan_reference(setup, all_pairs, azimuth, study.receivers_per_launch)
                self.references.append(jobs)
        self.jobs = [self.scenery, *self.sweeps.values(), *self.checks, *chain(*self.references)]

    def summarise(self, runner: Runner) -> Json:
        """The test's entry in capacity.json, once its jobs have run."""
        study = self.study
        truth, check_seconds = link_jobs.read_reference(runner, self.checks)
        rows = {model: self._summarise_model(runner, model, truth) for model in self.sweeps}
        scaled = check_seconds / len(truth) * prod(self.setup.size) * len(study.azimuths)
        exhaustive = {"seconds": scaled, "timing": f"scaled from {len(truth)} pairs"}
        if self.references:
            rows[study.reference], seconds = self._summarise_reference(runner)
            if study.receivers_per_launch == 1:
                exhaustive = {"seconds": seconds, "timing": "measured"}
            else:
                exhaustive["measured_seconds_with_shared_launches"] = seconds

        reference = rows[study.reference]
        for row in rows.values():
            for band in BANDS:
                gap = np.abs(np.subtract(row[band], reference[band])).sum()
                total = sum(reference[band])
                row[f"{band}_error"] = gap / total if total else np.nan
            row["best_azimuth"] = study.azimuths[int(np.argmax(row["wideband"]))]
        return {"models": rows, "exhaustive": exhaustive, "best_azimuth": reference["best_azimuth"]}

    def _summarise_model(self, runner: Runner, model: str, truth: link_jobs.PairResponses) -> Json:
        """A model's curves and times, and its NMSE at the pairs that were traced."""
        seed = self.study.seed
        result = runner.read(self.sweeps[model])
        errors = metrics.compute_squared_errors(np.concatenate(result["samples"]), truth)
        check = estimate_nmse(errors.sum(axis=(1, 2, 3)), sum_pair_powers(truth), seed)
        times = dict(zip(TIMES, result["seconds"].tolist(), strict=True))
        gaps = find_reference_gaps(runner, self.setup, model, check.nmse, len(truth), seed)
        return _split_bands(result["efficiencies"]) | {"check": vars(check)} | times | gaps

    def _summarise_reference(self, runner: Runner) -> tuple[Json, float]:
        """The curves from tracing every pair, and the seconds that this took."""
        rates = []
        total_seconds = 0.0
        for jobs in self.references:
            responses, seconds = link_jobs.read_reference(runner, jobs)
            h = arrange_as_matrix(responses, self.setup.size)
            rates.append(compute_efficiencies(h, self.study.radio.snr))
            total_seconds += seconds
        return _split_bands(rates), total_seconds


def _split_bands(efficiencies: ArrayLike) -> Json:
    """One curve over the azimuths for each of `BANDS`, from [azimuths, bands]."""
    return dict(zip(BANDS, np.transpose(efficiencies).tolist(), strict=True))
