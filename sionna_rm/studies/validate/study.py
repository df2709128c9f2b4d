"""The paper's validation: errors at displaced pairs, on a Sionna scene or the authors' traces."""

from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from jaxtyping import Float64
from pydantic import AfterValidator, Field, model_validator

from ...channel.budget import require_room
from ...optics.foliage import check_range
from ...optics.geometry import unit
from ..jobs import Job, Json, Result, describe_software
from ..runner import Runner
from ..shared.settings import Distinct, Grove, SceneStudy, Section
from ..shared.units import Bandwidth, Carrier, Count, Length, Whole
from ..shared.world import Setup, World, hash_file
from .extrapolation import PATH_TYPES, Ends, draw_ends, measure_data_links, measure_scene_link

Errors = Float64[np.ndarray, "links displacements frequencies"]
# The two cases in which every link is traced.
PLAIN = "plain"
RICH = "foliage and diffraction"
_DATA_FOLDERS = {PLAIN: "no_foliage_no_diffraction", RICH: "add_foliage_add_diffraction"}
_ROOM_TO_SPARE = 0.3  # m, between the farthest displaced point and any surface


class Band(Section):
    """A carrier, and the width around it in which frequencies are drawn."""

    frequency: Carrier
    bandwidth: Bandwidth


class Trees(Section):
    """Foliage volumes standing at random within `spread` of each link's direct line."""

    per_link: Whole = 0
    size: tuple[Length, Length, Length] = (8.0, 8.0, 10.0)
    spread: Length = 20.0
    extrapolate: bool = False


class ValidateStudy(SceneStudy):
    """The keys of `validate`. `distances` are the least and most, and `heights` are (tx, rx)."""

    seed: Whole = 0
    links: Count
    distances: tuple[Length, Length]
    heights: tuple[Length, Length]
    displacements: Annotated[list[Length], Distinct, AfterValidator(sorted), Field(min_length=2)]
    frequencies: Count = 10
    bands: Annotated[list[Band], Field(min_length=1)]
    trees: Trees = Trees()

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if self.solver.diffraction is not None:
            raise ValueError("solver.diffraction cannot be set: the study runs with and without")
        if len({band.frequency for band in self.bands}) < len(self.bands):
            raise ValueError("two bands have the same frequency")
        if self.distances[0] > self.distances[1]:
            raise ValueError("distances must be [shortest, longest]")
        if min(self.heights) < self.clearance:
            raise ValueError("heights leave no room above the ground for the largest displacement")
        errors = self.links * len(self.displacements) * self.frequencies
        advice = "Choose fewer links or frequencies."
        require_room("Each model's errors", errors, 8, advice, host_only=True)
        groves = self.draw_groves(np.zeros((2, 3)), np.random.default_rng(0))
        for band in self.bands:
            check_range([grove.volume for grove in groves], band.frequency)
        return self

    @property
    def clearance(self) -> float:
        """The free space [m] that a link's ends need around them."""
        return self.displacements[-1] + _ROOM_TO_SPARE

    def draw_groves(self, ends: Ends, generator: np.random.Generator) -> list[Grove]:
        """The study's fixed foliage, and random trees around the link between `ends`."""
        trees = self.trees
        tx_foot, rx_foot = ends - np.outer(self.heights, [0, 0, 1])
        centres = tx_foot + generator.uniform(size=(trees.per_link, 1)) * (rx_foot - tx_foot)
        centres[:, :2] += generator.uniform(-trees.spread, trees.spread, (trees.per_link, 2))
        centres[:, 2] += trees.size[2] / 2
        box = trees.model_dump(include={"size", "extrapolate"})
        return self.foliage + [Grove(center=centre, **box) for centre in centres.tolist()]

    def draw_offsets(self, band: Band) -> Float64[np.ndarray, "links frequencies"]:
        """Each link's random offsets [Hz] from the carrier, the same at every call."""
        generator = np.random.default_rng([self.seed, 1])
        return generator.uniform(-0.5, 0.5, (self.links, self.frequencies)) * band.bandwidth


@dataclass(frozen=True)
class Validation:
    """What `validate` found in `source`, which names the scene or the data."""

    study: ValidateStudy
    source: str
    results: dict[tuple[Band, str], list[Result]]  # Per band and case, one for each link.

    def stack_errors(self, band: Band, case: str) -> dict[str, Errors]:
        """Each model's errors, for the links that have paths."""
        served = [result for result in self.results[band, case] if len(result) > 1]
        models = [name for name in served[0] if name != "power"] if served else []
        return {model: np.array([result[model] for result in served]) for model in models}

    def summarise(self) -> Json:
        """What validate.json holds."""
        return {
            "source": self.source,
            "settings": self.study.model_dump(),
            "software": describe_software(),
            "cases": [self._summarise_case(band, case) for band, case in self.results],
        }

    def _summarise_case(self, band: Band, case: str) -> Json:
        results = self.results[band, case]
        errors = self.stack_errors(band, case)
        power = np.sum([result["power"] for result in results], axis=0)
        return {
            "frequency": band.frequency,
            "case": case,
            "links": len(results),
            "links_with_paths": sum(len(result) > 1 for result in results),
            "median_error": {model: np.nanmedian(errors[model], axis=(0, 2)) for model in errors},
            "power_percent": dict(zip(PATH_TYPES, 100 * power / (power.sum() or 1), strict=True)),
        }


def validate_scene(study: ValidateStudy, runner: Runner) -> Validation:
    """Draw links in the study's scene, and measure the models on each in every band and case."""
    worlds = {band: World.from_study(study, band.frequency) for band in study.bands}
    rules = {"heights": study.heights, "distances": study.distances, "clearance": study.clearance}
    first_world = worlds[study.bands[0]]
    draw = Job(draw_ends, world=first_world, seed=study.seed, count=study.links, rules=rules)

    jobs: dict[tuple[Band, str], list[Job]] = {key: [] for key in product(worlds, (PLAIN, RICH))}
    for index, ends in enumerate(runner.compute("Drawing links", draw)["ends"]):
        generator = np.random.default_rng([study.seed, 2, index])
        moves = unit(generator.normal(size=(len(study.displacements), 2, 3)))
        moves *= np.reshape(study.displacements, (-1, 1, 1))
        groves = tuple(study.draw_groves(ends, generator))
        for band, case in jobs:
            solver = study.solver.model_copy(update={"diffraction": case == RICH})
            setup = Setup(world=worlds[band], solver=solver, foliage=groves if case == RICH else ())
            offsets = study.draw_offsets(band)[index]
            job = Job(measure_scene_link, setup=setup, ends=ends, moves=moves, offsets=offsets)
            jobs[band, case].append(job)
    runner.run("Links", (job for group in jobs.values() for job in group))
    results = {key: [runner.read(job) for job in group] for key, group in jobs.items()}
    return Validation(study, Path(study.scene).stem, results)


def validate_data(study: ValidateStudy, folder: Path, runner: Runner) -> Validation:
    """Measure the models on the authors' traces.

    `folder` holds <carrier>GHz/<case>/Beijing_<ref or cm>_fix.csv, as the authors lay it out.
    """
    folder = folder / "beijing" if (folder / "beijing").is_dir() else folder
    labels = ["ref", *(f"{100 * move:.1f}" for move in study.displacements)]
    jobs = {}
    for band, (case, name) in product(study.bands, _DATA_FOLDERS.items()):
        place = folder.resolve() / f"{band.frequency / 1e9:g}GHz" / name
        files = [str(place / f"Beijing_{label}_fix.csv") for label in labels]
        if missing := [file for file in files if not Path(file).is_file()]:
            raise FileNotFoundError(f"The authors' data lacks {missing[0]}")
        sources = {"files": files, "digests": [hash_file(file) for file in files]}
        sampling = {"frequency": band.frequency, "offsets": study.draw_offsets(band)}
        jobs[band, case] = Job(measure_data_links, **sources, **sampling)
    runner.run("Bands and cases", jobs.values())
    results = {}
    for key, job in jobs.items():
        links: dict[str, Result] = {}
        for name, values in runner.read(job).items():
            link, entry = name.split("/")
            links.setdefault(link, {})[entry] = values
        results[key] = list(links.values())
    return Validation(study, "the authors' Beijing traces", results)
