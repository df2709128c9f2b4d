"""The paper's validation: errors at displaced pairs, on a Sionna scene or the authors' traces."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from ...channel.budget import require_room
from ...optics.foliage import check_range
from ...optics.geometry import unit
from ..jobs import Job, Result, software
from ..runner import Runner
from ..shared.settings import Distinct, Grove, SceneStudy, Section
from ..shared.units import Bandwidth, Carrier, Count, Length, Whole
from ..shared.world import World, file_digest
from . import link_errors
from .extrapolation import PATH_TYPES

PLAIN, RICH = "plain", "foliage and diffraction"
_DATA_FOLDERS = {PLAIN: "no_foliage_no_diffraction", RICH: "add_foliage_add_diffraction"}
_ROOM_TO_SPARE = 0.3  # m, between the farthest displaced point and any surface


class Band(Section):
    frequency: Carrier
    bandwidth: Bandwidth


class Trees(Section):
    """Foliage volumes standing at random within `spread` of each link's direct line."""

    per_link: Whole = 0
    size: tuple[Length, Length, Length] = (8.0, 8.0, 10.0)
    spread: Length = 20.0
    extrapolate: bool = False


class ValidateStudy(SceneStudy):
    seed: Whole = 0
    links: Count
    distances: tuple[Length, Length]
    heights: tuple[Length, Length]
    displacements: Annotated[list[Length], Distinct, AfterValidator(sorted), Field(min_length=2)]
    frequencies: Count = 10
    bands: Annotated[list[Band], Field(min_length=1)]
    trees: Trees = Trees()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.solver.diffraction is not None:
            raise ValueError("solver.diffraction cannot be set: the study runs with and without")
        if len({band.frequency for band in self.bands}) < len(self.bands):
            raise ValueError("two bands have the same frequency")
        if self.distances[0] > self.distances[1]:
            raise ValueError("distances must be [shortest, longest]")
        if min(self.heights) < self.displacements[-1] + _ROOM_TO_SPARE:
            raise ValueError("heights leave no room above the ground for the largest displacement")
        errors = self.links * len(self.displacements) * self.frequencies
        advice = "Choose fewer links or frequencies."
        require_room("Each model's errors", errors, 8, advice, host_only=True)
        groves = self.groves(np.zeros((2, 3)), np.random.default_rng(0))
        for band in self.bands:
            check_range([grove.volume() for grove in groves], band.frequency)
        return self

    def groves(self, ends: np.ndarray, generator: np.random.Generator) -> list[Grove]:
        """The foliage around the link between `ends`, [(tx, rx), 3]."""
        trees, ground = self.trees, ends - np.outer(self.heights, [0, 0, 1])
        feet = ground[0] + generator.uniform(size=(trees.per_link, 1)) * (ground[1] - ground[0])
        feet[:, :2] += generator.uniform(-trees.spread, trees.spread, (trees.per_link, 2))
        return self.foliage + [
            Grove(
                center=(x, y, z + trees.size[2] / 2), size=trees.size, extrapolate=trees.extrapolate
            )
            for x, y, z in feet.tolist()
        ]

    def offsets(self, band: Band) -> np.ndarray:
        """Each link's random frequencies [Hz] within `band`, [links, frequencies]."""
        generator = np.random.default_rng([self.seed, 1])
        return generator.uniform(-0.5, 0.5, (self.links, self.frequencies)) * band.bandwidth


@dataclass(frozen=True)
class Validation:
    study: ValidateStudy
    source: str
    results: dict[tuple[Band, str], list[Result]]  # Per band and case, one for each link.

    def errors(self, band: Band, case: str) -> dict[str, np.ndarray]:
        """Per model, [links with paths, displacements, frequencies]."""
        served = [result for result in self.results[band, case] if len(result) > 1]
        models = [name for name in served[0] if name != "power"] if served else []
        return {model: np.array([result[model] for result in served]) for model in models}

    def rows(self) -> Iterator[tuple[Any, ...]]:
        """Carrier, case, link, displacement, frequency offset, model and error."""
        for (band, case), results in self.results.items():
            for link, (result, offsets) in enumerate(
                zip(results, self.study.offsets(band), strict=False)
            ):
                for model in (name for name in result if name != "power"):
                    grid = product(self.study.displacements, offsets)
                    for (move, offset), error in zip(grid, result[model].flat, strict=True):
                        if np.isfinite(error):
                            yield band.frequency, case, link, move, offset, model, error

    @property
    def summary(self) -> dict[str, Any]:
        """What validate.json holds."""
        cases = []
        for (band, case), results in self.results.items():
            errors = self.errors(band, case)
            power = np.sum([result["power"] for result in results], axis=0)
            shares = 100 * power / (power.sum() or 1)
            cases.append(
                {
                    "frequency": band.frequency,
                    "case": case,
                    "links": len(results),
                    "links_with_paths": len(errors.get("pwa", ())),
                    "median_error": {m: np.nanmedian(e, axis=(0, 2)) for m, e in errors.items()},
                    "power_percent": dict(zip(PATH_TYPES, shares, strict=True)),
                }
            )
        settings = self.study.model_dump()
        return {"source": self.source, "settings": settings, "software": software(), "cases": cases}


def validate_scene(study: ValidateStudy, runner: Runner) -> Validation:
    worlds = {band: World.of(study, band.frequency) for band in study.bands}
    limits = {
        "heights": study.heights,
        "distances": study.distances,
        "clearance": study.displacements[-1] + _ROOM_TO_SPARE,
    }
    chosen = {"world": worlds[study.bands[0]], "seed": study.seed, "count": study.links}
    draw = Job(link_errors.draw, chosen | limits)
    runner.run("Drawing links", [draw])

    jobs: dict[tuple[Band, str], list[Job]] = {key: [] for key in product(worlds, (PLAIN, RICH))}
    for index, ends in enumerate(runner.result(draw)["ends"]):
        generator = np.random.default_rng([study.seed, 2, index])
        moves = unit(generator.normal(size=(len(study.displacements), 2, 3)))
        moves *= np.reshape(study.displacements, (-1, 1, 1))
        groves = study.groves(ends, generator)
        for band, case in jobs:
            arguments = {
                "world": worlds[band],
                "solver": study.solver.model_copy(update={"diffraction": case == RICH}),
                "foliage": groves if case == RICH else [],
                "ends": ends,
                "moves": moves,
                "offsets": study.offsets(band)[index],
            }
            jobs[band, case].append(Job(link_errors.scene_link, arguments))
    runner.run("Links", (job for group in jobs.values() for job in group))
    results = {key: [runner.result(job) for job in group] for key, group in jobs.items()}
    return Validation(study, Path(study.scene).stem, results)


def validate_data(study: ValidateStudy, folder: Path, runner: Runner) -> Validation:
    """`folder` holds <carrier>GHz/<case>/Beijing_<ref or cm>_fix.csv, as the authors lay it out."""
    folder = folder / "beijing" if (folder / "beijing").is_dir() else folder
    labels = ["ref", *(f"{100 * move:.1f}" for move in study.displacements)]
    jobs = {}
    for band, (case, name) in product(study.bands, _DATA_FOLDERS.items()):
        place = folder.resolve() / f"{band.frequency / 1e9:g}GHz" / name
        files = [str(place / f"Beijing_{label}_fix.csv") for label in labels]
        if missing := [file for file in files if not Path(file).is_file()]:
            raise FileNotFoundError(f"The authors' data lacks {missing[0]}")
        arguments = {"files": files, "digests": [file_digest(file) for file in files]}
        jobs[band, case] = Job(
            link_errors.data_links,
            arguments | {"frequency": band.frequency, "offsets": study.offsets(band)},
        )
    runner.run("Bands and cases", jobs.values())
    results = {}
    for key, job in jobs.items():
        links: dict[str, Result] = {}
        for name, values in runner.result(job).items():
            link, what = name.split("/")
            links.setdefault(link, {})[what] = values
        results[key] = list(links.values())
    return Validation(study, "the authors' Beijing traces", results)
