"""Channels from a few transmitters to many receivers, in one HDF5 file."""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...channel.budget import require_room
from ...formats.atomic import replacing
from ...formats.dataset_file import create_dataset_file, require_disk_room, write_receivers
from ...formats.positions import read_positions
from ...optics.cautions import Caution, merge
from ..jobs import Job, Result, software
from ..runner import Runner
from ..shared.world import World
from .draft import KEY_ENTRY, Draft
from .settings import DatasetStudy
from .tracing import Site, channels, outdoor_points, surroundings
from .users import Users, as_columns

# So that a map of a single receiver still shows what is around it.
_MAP_MARGIN = 5.0  # m


class Dataset:
    """A study on its way into `path`. Its size is known before any job runs."""

    def __init__(self, study: DatasetStudy, runner: Runner, path: Path) -> None:
        self.study = study.model_copy(update={"receivers_per_job": study.job_size})
        self.path, self._runner = path, runner
        self._site = Site(
            world=World.of(study, study.frequency),
            tx_poses=study.tx_poses.tolist(),
            arrays=(study.tx_array, study.rx_array),
            solver=study.solver,
            foliage=study.foliage,
        )
        self._given = as_columns(np.array(study.receivers)) if study.receivers else {}
        if study.positions:
            self._given = read_positions(Path(study.positions))
        rule = study.grid or study.outdoors or study.track
        self.layout = study.layout(rule.count if rule else len(self._given["x"]))
        settings = self.study.model_dump(exclude={"receivers"})
        whole = Job(channels, {"site": self._site, "study": settings, "given": self._given})
        self.draft = Draft(runner.folder / "jobs", whole.key)

    @cached_property
    def users(self) -> Users:
        study, columns = self.study, self._given
        if study.grid:
            columns = as_columns(study.grid.points())
        elif study.track:
            columns = study.track.columns(study.rx_orientation[0])
        elif study.outdoors:
            drawn = self._result("Drawing", outdoor_points, rule=study.outdoors)
            columns = as_columns(drawn["points"])
        return Users.of(columns, study.rx_orientation)

    @cached_property
    def surroundings(self) -> Result:
        points = np.vstack([self.users.positions, self.study.tx_poses[:, 0]])
        corners = np.array([points.min(axis=0) - _MAP_MARGIN, points.max(axis=0) + _MAP_MARGIN])
        return self._result("Scene", surroundings, corners=corners)

    def write(self) -> None:
        """Compute what is missing. Whatever is at `path` stays until the new file is whole."""
        firsts = range(0, self.layout.receivers, self.study.job_size)
        if self.draft.is_at(self.path):
            self._runner.reused += len(firsts)
        else:
            self._fill(firsts)
            self.draft.file.replace(self.path)
        noted = [fields for receipt in self.draft.receipts().values() for fields in receipt]
        for caution in merge(replace(Caution(**fields), links=()) for fields in noted):
            self._runner.warnings.add(str(caution).replace("=False", " = false"))

    def _fill(self, firsts: range) -> None:
        started = self.draft.is_at(self.draft.file)
        done = self.draft.receipts() if started else {}
        missing = [first for first in firsts if first not in done]
        self._require_room(min(self.layout.receivers, len(missing) * firsts.step))
        if not started:
            self._create()
        jobs = [self._job(first) for first in missing]
        self._runner.finish("Receivers", jobs, self._keep, reused=len(firsts) - len(jobs))

    def _require_room(self, receivers: int) -> None:
        advice = "Choose fewer receivers, antennas or subcarriers, or another --out."
        require_disk_room(self.path.parent, replace(self.layout, receivers=receivers).bytes, advice)
        at_once = min(receivers, self.study.job_size)
        size = replace(self.layout, receivers=at_once).bytes
        require_room(f"A job of {at_once:,} receivers", size // 8, 8, "Lower receivers_per_job.")

    def _create(self) -> None:
        study, users = self.study, self.users
        extras: dict[str, Any] = {
            KEY_ENTRY: self.draft.key,
            "tx_positions": study.tx_poses[:, 0],
            "tx_orientations": study.tx_poses[:, 1],
            "rx_orientations": users.orientations,
            "rx_velocities": users.velocities,
        }
        if users.times is not None:
            extras["times"] = users.times
        tx_elements = self.surroundings["tx_elements"]
        self.draft.clear()
        with replacing(self.draft.file) as scratch:
            create_dataset_file(
                scratch,
                self.layout,
                carrier_frequency=study.frequency,
                frequencies=study.offsets,
                tx_elements=tx_elements,
                settings=study.model_dump_json(),
                software=software(),
                extras=extras,
            )

    def _job(self, first: int) -> Job:
        study, rows = self.study, slice(first, first + self.study.job_size)
        arguments = {
            "site": self._site,
            "model": study.model,
            "self_check": study.self_check,
            "offsets": study.offsets,
            "first": first,
            "positions": self.users.positions[rows],
            "orientations": self.users.orientations[rows],
        }
        return Job(channels, arguments)

    def _keep(self, job: Job, result: Result) -> None:
        first, positions = job.arguments["first"], job.arguments["positions"]
        write_receivers(self.draft.file, first, result["h"], positions, result["rx_elements"])
        self.draft.sign(first, [json.loads(text) for text in result["cautions"]])
        self._runner.warnings.update(result["warnings"].tolist())

    def _result(self, title: str, function: Callable[..., Any], **arguments: Any) -> Result:
        job = Job(function, {"site": self._site, **arguments})
        self._runner.run(title, [job])
        return self._runner.result(job)
