"""Channels from a few transmitters to many receivers, in one HDF5 file."""

import json
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ...formats.atomic import replacing
from ...formats.dataset_file import create_dataset_file, require_disk_room, write_receivers
from ...formats.positions import read_positions
from ...kernels.budget import require_room
from ...optics.cautions import Caution, merge_cautions
from ..jobs import Job, Json, Result, describe_software
from ..runner import Runner
from .draft import KEY_ENTRY, Draft
from .labels import make_unknown_labels
from .settings import DatasetStudy, Users, split_coordinates
from .tracing import Site, draw_users, read_surroundings, trace_receivers

# So that a map of a single receiver still shows what is around it.
_MAP_MARGIN = 5.0  # m


class Dataset:
    """A study on its way into `path`. Its size is known before any job runs."""

    def __init__(self, study: DatasetStudy, runner: Runner, path: Path) -> None:
        self.study = study.model_copy(update={"receivers_per_job": study.job_size})
        self.path = path
        self._runner = runner
        devices = {
            "transmitters": study.all_transmitters,
            "own_arrays": sorted(study.arrays.items()),
        }
        self.site = Site.from_study(study, study.frequency, **devices)
        self._given = split_coordinates(np.array(study.receivers)) if study.receivers else {}
        if study.positions:
            self._given = read_positions(Path(study.positions))
        rule = study.grid or study.outdoors or study.track
        receivers = rule.count if rule else len(self._given["x"])
        study.check_array_names(receivers)
        self.layout = study.make_layout(receivers)
        settings = self.study.model_dump(exclude={"receivers"})
        # This job never runs. Its key stands for the whole dataset.
        whole = Job(trace_receivers, site=self.site, study=settings, given=self._given)
        self.draft = Draft(runner.folder / "jobs", whole.key)

    @cached_property
    def users(self) -> Users:
        """The receivers, as listed in the study or made by its rule."""
        study = self.study
        columns = self._given
        if study.grid:
            columns = split_coordinates(study.grid.list_points())
        elif study.track:
            columns = study.track.sample(study.rx_orientation[0])
        elif study.outdoors:
            job = Job(draw_users, site=self.site, rule=study.outdoors)
            columns = split_coordinates(self._runner.compute("Drawing", job)["points"])
        return Users.from_columns(columns, study.rx_orientation)

    @cached_property
    def surroundings(self) -> Result:
        """What `read_surroundings` finds around all the devices."""
        points = np.vstack([self.users.positions, self.site.tx_positions])
        corners = np.array([points.min(axis=0) - _MAP_MARGIN, points.max(axis=0) + _MAP_MARGIN])
        job = Job(read_surroundings, site=self.site, corners=corners)
        return self._runner.compute("Scene", job)

    def write(self) -> None:
        """Compute what is missing. Whatever is at `path` stays until the new file is whole."""
        firsts = range(0, self.layout.receivers, self.study.job_size)
        if self.draft.is_at(self.path):
            self._runner.reused += len(firsts)
        else:
            self._fill(firsts)
            self.draft.file.replace(self.path)
        noted = [fields for receipt in self.draft.read_receipts().values() for fields in receipt]
        for caution in merge_cautions(replace(Caution(**fields), links=()) for fields in noted):
            self._runner.warnings.add(str(caution).replace("=False", " = false"))

    def _fill(self, firsts: range) -> None:
        """Run the jobs that have no receipt. Each starts at one of the receivers `firsts`."""
        started = self.draft.is_at(self.draft.file)
        done = self.draft.read_receipts() if started else {}
        missing = [first for first in firsts if first not in done]
        self._require_room(min(self.layout.receivers, len(missing) * firsts.step))
        if not started:
            self._create()
        jobs = [self._make_job(first) for first in missing]
        self._runner.finish("Receivers", jobs, self._keep, reused=len(firsts) - len(jobs))

    def _require_room(self, receivers: int) -> None:
        advice = "Choose fewer receivers, antennas or subcarriers, or another --out."
        require_disk_room(self.path.parent, replace(self.layout, receivers=receivers).bytes, advice)
        at_once = min(receivers, self.study.job_size)
        size = replace(self.layout, receivers=at_once).bytes
        require_room(f"A job of {at_once:,} receivers", size // 8, 8, "Lower receivers_per_job.")

    def _create(self) -> None:
        """Start the draft's file, with everything but the channels."""
        extras: Json = {
            KEY_ENTRY: self.draft.key,
            "tx_positions": self.site.tx_positions,
            "tx_orientations": self.site.tx_orientations,
            "rx_orientations": self.users.orientations,
            "rx_velocities": self.users.velocities,
            "rx_antennas": self.study.count_antennas("rx", self.layout.receivers),
            "tx_antennas": self.study.count_antennas("tx", self.layout.transmitters),
        }
        if self.users.times is not None:
            extras["times"] = self.users.times
        tx_elements = self.surroundings["tx_elements"]
        self.draft.clear()
        with replacing(self.draft.file) as scratch:
            create_dataset_file(
                scratch,
                self.layout,
                carrier_frequency=self.study.frequency,
                frequencies=self.study.offsets,
                tx_elements=tx_elements,
                settings=self.study.model_dump_json(),
                software=describe_software(),
                extras=extras,
                labels=make_unknown_labels(0, 0),
            )

    def _make_job(self, first: int) -> Job:
        users = self.users[first : first + self.study.job_size]
        # A long list of all receivers need not travel to the workers with every job.
        study = self.study.model_copy(update={"receivers": None})
        return Job(trace_receivers, site=self.site, study=study, first=first, users=users)

    def _keep(self, job: Job, result: Result) -> None:
        """Write a job's channels into the draft, and only then its receipt."""
        first = job.arguments["first"]
        positions = job.arguments["users"].positions
        labels = {name: result[name] for name in make_unknown_labels(0, 0)}
        write_receivers(
            self.draft.file, first, result["h"], positions, result["rx_elements"], labels
        )
        self.draft.write_receipt(first, [json.loads(text) for text in result["cautions"]])
        self._runner.warnings.update(result["warnings"].tolist())
