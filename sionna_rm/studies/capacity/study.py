"""The paper's application: spectral efficiency against the transmit array's azimuth."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ...analysis import metrics
from ...analysis.scenery import Scenery
from ...channel.pairs import as_matrix, draw_pairs, list_all_pairs, pick_pairs, sum_pair_powers
from ...traces.check import estimate
from ..jobs import Job, software
from ..runner import Runner
from ..shared import link_jobs
from ..shared.link_jobs import Setup
from ..shared.reference_gaps import look_for_gaps
from ..shared.settings import Distinct, LinkStudy, Obstacle, Section
from ..shared.units import Count, Degrees
from ..shared.world import World


class Test(Section):
    name: str
    obstacles: list[Obstacle] = Field(default_factory=list)


class CapacityStudy(LinkStudy):
    tests: Annotated[list[Test], Field(min_length=1)]
    only_tests: list[str] | None = None
    azimuths: Annotated[list[Degrees], Distinct, Field(min_length=1)]
    reference: Literal["replay", "exhaustive"] = "replay"
    check_pairs: Count = 4
    receivers_per_launch: Count = 1

    @model_validator(mode="after")
    def _tests_are_named_once(self) -> Self:
        names = [test.name for test in self.tests]
        if len(set(names)) < len(names):
            raise ValueError(f"two tests share a name: {names}")
        if unknown := set(self.only_tests or ()) - set(names):
            raise ValueError(f"there is no test {sorted(unknown)} among {names}")
        return self


@dataclass(frozen=True)
class Capacity:
    summary: dict[str, Any]  # What capacity.json holds.
    sceneries: dict[str, Scenery]

    def rows(self) -> Iterator[tuple[Any, ...]]:
        """Test, model, azimuth, narrowband and wideband spectral efficiency."""
        azimuths = self.summary["settings"]["azimuths"]
        for name, test in self.summary["tests"].items():
            for model, row in test["models"].items():
                for values in zip(azimuths, row["narrowband"], row["wideband"], strict=True):
                    yield name, model, *values


def efficiencies(h: np.ndarray, snr: float) -> tuple[float, float]:
    """At the carrier and over the band, for a response whose first frequency is the carrier."""
    each = [float(metrics.spectral_efficiency(matrix, snr)) for matrix in np.moveaxis(h, -1, 0)]
    return each[0], float(np.mean(each[1:]))


def sweep(
    setup: Setup, model: str, azimuths: list[float], snr: float, pairs: np.ndarray
) -> dict[str, Any]:
    """Spectral efficiencies per azimuth, and the responses at `pairs` [azimuths, n, 2]."""
    trace_seconds, steps = link_jobs.sweep(setup, model, azimuths)
    rates, samples, channel_seconds = [], [], 0.0
    for (h, seconds), chosen in zip(steps, pairs, strict=True):
        rates.append(efficiencies(h, snr))
        samples.append(pick_pairs(h, setup.size, chosen))
        channel_seconds += seconds
    return {"rates": rates, "samples": samples, "seconds": [trace_seconds, channel_seconds]}


def capacity(study: CapacityStudy, runner: Runner) -> Capacity:
    world = World.of(study, study.frequency)
    middle = (np.array(study.tx) + study.rx) / 2
    offsets = np.append(0.0, study.radio.offsets)
    plans = {
        test.name: _Plan(
            study, Setup.of(study, world.with_obstacles(test.obstacles, middle), offsets)
        )
        for test in study.tests
        if test.name in (study.only_tests or [test.name])
    }
    runner.run("Capacity", (job for plan in plans.values() for job in plan.jobs()))
    summary = {
        "settings": study.model_dump(),
        "software": software(),
        "tests": {name: plan.summarise(runner) for name, plan in plans.items()},
    }
    return Capacity(summary, {name: Scenery(**runner.result(p.view)) for name, p in plans.items()})


class _Plan:
    """One test's jobs, and what their results add up to."""

    def __init__(self, study: CapacityStudy, setup: Setup) -> None:
        self.study, self.setup = study, setup
        seeds = range(study.seed, study.seed + len(study.azimuths))
        pairs = np.array([draw_pairs(setup.size, study.check_pairs, seed) for seed in seeds])
        shared = {
            "setup": setup,
            "azimuths": study.azimuths,
            "snr": study.radio.snr,
            "pairs": pairs,
        }
        models = [*study.models, *(["replay"] if study.reference == "replay" else [])]
        self.view = Job(link_jobs.view, {"setup": setup})
        self.sweeps = {model: Job(sweep, {**shared, "model": model}) for model in models}
        self.checks = [
            job
            for chosen, azimuth in zip(pairs, study.azimuths, strict=True)
            for job in link_jobs.reference_jobs(setup, chosen, azimuth)
        ]
        self.references = [
            link_jobs.reference_jobs(
                setup, list_all_pairs(setup.size), azimuth, study.receivers_per_launch
            )
            for azimuth in (study.azimuths if study.reference == "exhaustive" else [])
        ]

    def jobs(self) -> list[Job]:
        full = [job for jobs in self.references for job in jobs]
        return [self.view, *self.sweeps.values(), *self.checks, *full]

    def summarise(self, runner: Runner) -> dict[str, Any]:
        study, size = self.study, self.setup.size
        truth, check_seconds = link_jobs.join([runner.result(job) for job in self.checks])
        powers = sum_pair_powers(truth)
        rows: dict[str, dict[str, Any]] = {}
        for model, job in self.sweeps.items():
            result = runner.result(job)
            errors = metrics.squared_errors(np.concatenate(result["samples"]), truth)
            rows[model] = {
                **_curves(result["rates"]),
                "check": vars(estimate(errors.sum(axis=(1, 2, 3)), powers, study.seed)),
                "trace_seconds": float(result["seconds"][0]),
                "channel_seconds": float(result["seconds"][1]),
            }
        if replay := rows.get("replay"):
            nmse = replay["check"]["nmse"]
            replay |= look_for_gaps(runner, self.setup, nmse, len(truth), study.seed)
        scaled = check_seconds / len(truth) * size[0] * size[1] * len(study.azimuths)
        exhaustive = {"seconds": scaled, "timing": f"scaled from {len(truth)} pairs"}
        if self.references:
            rates, seconds = [], 0.0
            for jobs in self.references:
                responses, spent = link_jobs.join([runner.result(job) for job in jobs])
                rates.append(efficiencies(as_matrix(responses, size), study.radio.snr))
                seconds += spent
            rows["exhaustive"] = _curves(np.array(rates))
            if study.receivers_per_launch == 1:
                exhaustive = {"seconds": seconds, "timing": "measured"}
            else:
                exhaustive["measured_seconds_with_shared_launches"] = seconds

        reference = rows[study.reference]
        for row in rows.values():
            for band in ("narrowband", "wideband"):
                gap = np.abs(np.subtract(row[band], reference[band])).sum()
                row[f"{band}_error"] = (
                    gap / sum(reference[band]) if any(reference[band]) else np.nan
                )
            row["best_azimuth"] = study.azimuths[int(np.argmax(row["wideband"]))]
        return {"models": rows, "exhaustive": exhaustive, "best_azimuth": reference["best_azimuth"]}


def _curves(rates: np.ndarray) -> dict[str, Any]:
    return {"narrowband": rates[:, 0].tolist(), "wideband": rates[:, 1].tolist()}
