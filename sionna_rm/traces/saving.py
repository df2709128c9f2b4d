"""Records as the header and arrays of an archive. docs/formats.md lists them."""

from dataclasses import asdict, dataclass, fields, is_dataclass
from typing import Any

import numpy as np

from ..channel.terminals import Links, Terminals
from ..formats.archive import damaged, read_archive, write_archive
from ..formats.atomic import Destination
from ..models import Model, make_model
from ..optics.batch import Batch
from ..optics.foliage import Foliage
from ..optics.steps import Interaction, Step
from ..optics.wavefronts import Wavefronts
from ..routes.anchors import Regions
from ..routes.options import Options
from ..routes.paths import CentrePaths
from ..routes.records import RoughRoutes, Routes, TracedPaths
from .version_1 import upgraded


@dataclass(frozen=True, eq=False)
class SurveyRecord:
    options: Options
    fingerprint: dict[str, str]
    transmitters: Terminals
    routes: Routes
    regions: Regions


# The arguments of `Trace`.
TraceRecord = tuple[Model, float, Options, TracedPaths]


def write_trace(
    path: Destination, model: str, frequency: float, options: Options, traced: TracedPaths
) -> None:
    header = {"model": model, "frequency": frequency, "cut_links": traced.cut_links}
    groups: dict[str, object] = {"rx": traced.links.rx, "tx": traced.links.tx}
    groups |= {"paths": traced.paths, "routes": traced.routes}
    groups |= dict(zip(("regions/rx", "regions/tx"), traced.regions or (), strict=False))
    _write(path, options, {"kind": "trace", "scene": traced.fingerprint, **header}, groups)


def write_survey(path: Destination, record: SurveyRecord) -> None:
    groups = {"tx": record.transmitters, "routes": record.routes, "regions/tx": record.regions}
    _write(path, record.options, {"kind": "survey", "scene": record.fingerprint}, groups)


def read_record(path: Destination) -> TraceRecord | SurveyRecord:
    header, arrays = read_archive(path)
    try:
        if header["version"] == 1:
            header, arrays = upgraded(header, arrays)
        if header["version"] <= 2:
            # Those releases had no other, and a centre model's stored gains rest on it.
            header["options"] = {**header["options"], "edge_coefficient": "sionna"}
        return _Reader(header, arrays).record()
    except KeyError as error:
        raise damaged(path, f"it lacks {error}") from None
    except (TypeError, ValueError, IndexError) as error:
        raise damaged(path, str(error)) from None


def _write(
    path: Destination, options: Options, header: dict[str, Any], groups: dict[str, Any]
) -> None:
    header["options"] = asdict(options) | {"displacements": options.displacements.tolist()}
    arrays: dict[str, np.ndarray] = {}

    def put(prefix: str, item: Any) -> None:
        for field in fields(item):
            value = getattr(item, field.name)
            if is_dataclass(value):
                put(f"{prefix}/{field.name}", value)
            elif isinstance(value, np.ndarray):
                arrays[f"{prefix}/{field.name}"] = value
            else:
                header.setdefault(prefix, {})[field.name] = value

    for name, item in groups.items():
        if item is not None:
            put(name, item)
    write_archive(path, header, arrays)


class _Reader:
    def __init__(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        self.header, self.arrays = header, arrays
        options = dict(header["options"])
        options["foliage"] = [Foliage(**box) for box in options["foliage"]]
        self.options = Options(**options)

    def record(self) -> TraceRecord | SurveyRecord:
        header, tx = self.header, self._terminals("tx")
        if header["kind"] == "survey":
            return SurveyRecord(
                self.options, dict(header["scene"]), tx, self._routes(tx), self._regions("tx", tx)
            )
        model, links = make_model(header["model"]), Links(self._terminals("rx"), tx)
        paths = self._get(
            "paths", CentrePaths, wavefronts=self._get("paths/wavefronts", Wavefronts)
        )
        _require(
            _among(paths.link, len(links)) and (np.diff(paths.link) >= 0).all(), "the paths' links"
        )
        _require(
            paths.gain.shape[1:] == (links.rx.polarisations, tx.polarisations), "the paths' gains"
        )
        needs_routes = not model.keeps_gains
        traced = TracedPaths(
            links,
            paths,
            self._routes(tx) if needs_routes or "routes/steps" in self.arrays else None,
            (self._regions("rx", links.rx), self._regions("tx", tx)) if needs_routes else None,
            tuple(map(int, header["cut_links"])),
            dict(header["scene"]),
        )
        return model, float(header["frequency"]), self.options, traced

    def _terminals(self, end: str) -> Terminals:
        found = self._get(end, Terminals, **self.header[end])
        poses = found.positions, found.orientations, found.velocities
        _require(all(x.shape == (len(found.names), 3) for x in poses), f"the poses under {end}")
        _require(found.layouts.shape[::2] in ((1, 3), (len(found), 3)), f"the layouts under {end}")
        return found

    def _routes(self, tx: Terminals) -> Routes:
        found = self._get("routes", RoughRoutes if "routes/edge_middles" in self.arrays else Routes)
        kinds = np.isin(
            Step.unpack(found.steps).kind,
            [Interaction.NONE, Interaction.REFLECTION, Interaction.DIFFRACTION],
        )
        _require(
            _among(found.transmitter, len(tx)) and _among(found.steps, 2**32) and kinds.all(),
            "the routes",
        )
        _require(found.steps.shape[1:] == (self.options.depth,), "the routes")
        return found

    def _regions(self, end: str, devices: Terminals) -> Regions:
        found = self._get(f"regions/{end}", Regions)
        _require(len(found) == len(devices), "the regions")
        return found

    def _get(self, prefix: str, kind: Any, **given: Any) -> Any:
        wanted = [field.name for field in fields(kind) if field.name not in given]
        values = {name: self.arrays[f"{prefix}/{name}"] for name in wanted}
        if not all(np.isfinite(value).all() for value in values.values()):
            raise ValueError(f"{prefix} holds NaN or infinity")
        if issubclass(kind, Batch) and len(set(map(len, (given | values).values()))) > 1:
            raise ValueError(f"the arrays of {prefix} differ in length")
        return kind(**given, **values)


def _among(numbers: np.ndarray, count: int) -> bool:
    return numbers.dtype.kind in "iu" and bool(((numbers >= 0) & (numbers < count)).all())


def _require(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} do not fit the rest")
