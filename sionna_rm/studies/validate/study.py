"""The paper's validation: predict a displaced pair's channel from the reference pair.

It runs on a Sionna scene or on the authors' traces. The jobs return a link's errors
[displacements, frequencies] under each model's name, and under "power" its power in each of
`PATH_TYPES`. A link without paths has only the latter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice, product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
from jaxtyping import Complex, Float64
from pydantic import AfterValidator, Field, model_validator

from ... import studies
from ...formats.paths import read_paths
from ...kernels.budget import require_room
from ...optics.displaced import fit_displaced
from ...optics.foliage import Foliage, check_range, measure_depth
from ...optics.geometry import unit
from ...optics.link import Link
from ...optics.polylines import DIFFRACTION_CODES, FOLIAGE_CODES
from ...optics.reflection import ReflectionModel
from ...optics.routed import fit_routes
from ...traces.solvers import trace
from ..jobs import Job, Json, Output, Result, describe_study
from ..runner import Runner
from ..shared.settings import Distinct, Grove, SceneStudy, Section
from ..shared.units import Bandwidth, Carrier, Count, Length, Whole
from ..shared.world import Setup, World, hash_file

if TYPE_CHECKING:
    from sionna.rt import Scene

PATH_TYPES = ("line of sight", "reflection only", "foliage", "diffraction, no foliage", "other")
Ends = Float64[np.ndarray, "*batch 2 3"]  # m, of the transmitter and then of the receiver
Offsets = Float64[np.ndarray, "*links frequencies"]  # Hz, from the carrier
Fits = dict[str, ReflectionModel]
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
        with_paths = [result for result in self.results[band, case] if len(result) > 1]
        models = [name for name in with_paths[0] if name != "power"] if with_paths else []
        return {model: np.array([result[model] for result in with_paths]) for model in models}

    def summarise(self) -> Json:
        """What validate.json holds."""
        cases = [self._summarise_case(band, case) for band, case in self.results]
        return {"source": self.source, **describe_study(self.study), "cases": cases}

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


def validate(study: ValidateStudy, runner: Runner, data: Path | None) -> Validation:
    """Measure the models on the authors' traces in the folder `data`, or else in the scene."""
    return _validate_data(study, data, runner) if data else _validate_scene(study, runner)


def _validate_scene(study: ValidateStudy, runner: Runner) -> Validation:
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


def _validate_data(study: ValidateStudy, folder: Path, runner: Runner) -> Validation:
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
