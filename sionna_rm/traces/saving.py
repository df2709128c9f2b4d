"""Traces and surveys as the header and arrays of an archive. docs/formats.md lists them."""

from dataclasses import asdict, fields, is_dataclass
from typing import TypeVar

import numpy as np
from jaxtyping import Shaped

from ..arrays.traced import TracedPaths
from ..channel.solved import SolvedPaths
from ..channel.terminals import Links, Terminals
from ..formats.archive import make_damage_error, read_archive, write_archive
from ..formats.atomic import Destination
from ..geometry.routes import Routes
from ..models import Model, make_model
from ..optics.air import TabulatedLoss
from ..optics.batch import Batch
from ..optics.foliage import Foliage
from ..optics.steps import Interaction, Step
from ..optics.wavefronts import End, Wavefronts
from ..options import UNSAVED, Options
from ..scene.anchors import Regions
from .launch import Launch
from .old_routes import OLD_COLUMNS, Columns
from .version_1 import Arrays, Header, upgrade

_Group = TypeVar("_Group", bound=Batch | Terminals)  # What is saved under one prefix.
_ROUTE_KINDS = (Interaction.NONE, Interaction.REFLECTION, Interaction.DIFFRACTION)


TraceRecord = tuple[Model, float, Launch, TracedPaths]  # The arguments of `Trace`.


def write_trace(
    path: Destination, model: str, frequency: float, launch: Launch, traced: TracedPaths
) -> None:
    """Save a launch, and the paths that the model of this name kept at `frequency` [Hz]."""
    header: Header = {"kind": "trace", "model": model}
    header |= {"frequency": frequency, "cut_links": traced.cut_links}
    _write(path, launch, header, {"rx": traced.links.rx, "paths": traced.paths})


def write_survey(path: Destination, launch: Launch) -> None:
    _write(path, launch, {"kind": "survey"}, {})


def read_record(path: Destination) -> TraceRecord | Launch:
    """What a file of any format version holds, once it is sure that its parts fit together."""
    header, arrays = read_archive(path)
    try:
        if header["version"] == 1:
            header, arrays = upgrade(header, arrays)
        if header["version"] <= 2:
            # Those releases had no other, and a centre model's stored gains rest on it.
            header["options"] = {**header["options"], "edge_coefficient": "sionna"}
            if "routes/steps" in arrays:
                arrays["routes/is_pooled"] = np.ones(len(arrays["routes/steps"]), bool)
        # Files from before that option have Sionna's walls, under "full" too.
        header["options"] = {"walls": "sionna", **header["options"]}
        return _parse_record(header, arrays)
    except KeyError as error:
        raise make_damage_error(path, f"it lacks {error}") from None
    except (TypeError, ValueError, IndexError) as error:
        raise make_damage_error(path, str(error)) from None


def _write(path: Destination, launch: Launch, header: Header, groups: dict[str, object]) -> None:
    """Save `launch` and the dataclasses `groups`: arrays as "prefix/field", the rest as header."""
    options = launch.options
    header["scene"] = launch.fingerprint
    header["surfaces"] = launch.surfaces
    groups["tx"] = launch.transmitters
    groups |= {f"regions/{end}": regions for end, regions in launch.regions.items()}
    plain = {"displacements": options.displacements.tolist(), "arrays": [*(options.arrays or ())]}
    if callable(options.air_loss):
        assert launch.carrier is not None or isinstance(options.air_loss, TabulatedLoss)
        table = TabulatedLoss.from_function(
            options.air_loss, launch.carrier or 0, options.bandwidth
        )
        options = options.replace(air_loss=table)
    header["options"] = asdict(options.replace(arrays=None)) | plain
    arrays: Arrays = {f"routes/{name}": column for name, column in launch.old_columns.items()}
    if (routes := launch.routes) is not None:
        arrays |= {"routes/transmitter": routes.owner, "routes/steps": routes.steps}

    def put(key: str, value: object) -> None:
        if is_dataclass(value):
            for field in fields(value):
                put(f"{key}/{field.name}", getattr(value, field.name))
        elif isinstance(value, np.ndarray):
            arrays[key] = value
        elif value is not None:
            prefix, name = key.rsplit("/", 1)
            header.setdefault(prefix, {})[name] = value

    for prefix, group in groups.items():
        put(prefix, group)
    write_archive(path, header, arrays)


def _parse_record(header: Header, arrays: Arrays) -> TraceRecord | Launch:
    given = dict(header["options"])
    given["foliage"] = [Foliage(**box) for box in given["foliage"]]
    given["arrays"] = dict.fromkeys(given.get("arrays", ()), UNSAVED)
    if isinstance(given.get("air_loss"), dict):
        given["air_loss"] = TabulatedLoss(**given["air_loss"])
    options = Options(**given)
    tx = _parse_terminals(header, arrays, "tx")
    old = {name: arrays[f"routes/{name}"] for name in OLD_COLUMNS if f"routes/{name}" in arrays}
    surfaces = header.get("surfaces")
    _require(isinstance(surfaces, str | None), "the surfaces")

    def parse_launch(has_routes: bool, covered: dict[End, Terminals]) -> Launch:
        routes = _parse_routes(arrays, old, tx, options.depth) if has_routes else None
        regions = {end: _parse_regions(arrays, end, devices) for end, devices in covered.items()}
        return Launch(options, dict(header["scene"]), tx, routes, regions, surfaces, old)

    if header["kind"] == "survey":
        return parse_launch(True, {"tx": tx})

    model = make_model(header["model"])
    rx = _parse_terminals(header, arrays, "rx")
    links = Links(rx, tx)
    wavefronts = _parse_group(arrays, "paths/wavefronts", Wavefronts)
    paths = _parse_group(arrays, "paths", SolvedPaths, wavefronts=wavefronts)
    are_sorted = _are_indices(paths.link, len(links)) and (np.diff(paths.link) >= 0).all()
    _require(are_sorted, "the paths' links")
    _require(paths.gain.shape[1:] == (rx.polarisations, tx.polarisations), "the paths' gains")
    has_routes = "routes/steps" in arrays or not model.keeps_gains
    launch = parse_launch(has_routes, {} if model.keeps_gains else {"rx": rx, "tx": tx})
    traced = TracedPaths(links, paths, tuple(map(int, header["cut_links"])), has_routes)
    return model, float(header["frequency"]), launch, traced


def _parse_terminals(header: Header, arrays: Arrays, end: str) -> Terminals:
    sizes = arrays.get(f"{end}/sizes")
    devices = _parse_group(arrays, end, Terminals, **header[end], sizes=sizes)
    shapes = {devices.positions.shape, devices.orientations.shape, devices.velocities.shape}
    _require(shapes == {(len(header[end]["names"]), 3)}, f"the poses under {end}")
    _require(devices.layouts.shape[::2] in ((1, 3), (len(devices), 3)), f"the layouts under {end}")
    if sizes is not None:
        largest = [devices.elements, devices.polarisations]
        are_counts = sizes.shape == (len(devices), 2) and _are_indices(sizes - 1, max(largest))
        _require(are_counts and sizes.max(axis=0).tolist() == largest, f"the sizes under {end}")
    return devices


def _parse_routes(arrays: Arrays, old: Columns, tx: Terminals, depth: int) -> Routes:
    routes = Routes(arrays["routes/transmitter"], arrays["routes/steps"])
    columns = routes.steps, *old.values()
    _require(all(len(x) == len(routes) and np.isfinite(x).all() for x in columns), "the routes")
    known_kinds = np.isin(Step.unpack(routes.steps).kind, _ROUTE_KINDS).all()
    in_range = _are_indices(routes.owner, len(tx)) and _are_indices(routes.steps, 2**32)
    _require(known_kinds and in_range and routes.steps.shape[1:] == (depth,), "the routes")
    return routes


def _parse_regions(arrays: Arrays, end: str, devices: Terminals) -> Regions:
    regions = _parse_group(arrays, f"regions/{end}", Regions)
    _require(len(regions) == len(devices), "the regions")
    return regions


def _parse_group(arrays: Arrays, prefix: str, kind: type[_Group], **given: object) -> _Group:
    """A `kind` whose fields, apart from those `given`, are the arrays under `prefix`."""
    wanted = [field.name for field in fields(kind) if field.name not in given]
    values = {name: arrays[f"{prefix}/{name}"] for name in wanted}
    if not all(np.isfinite(value).all() for value in values.values()):
        raise ValueError(f"{prefix} holds NaN or infinity")
    group = kind(**given, **values)  # type: ignore[arg-type]
    if isinstance(group, Batch) and len(set(map(len, group.columns()))) > 1:
        raise ValueError(f"the arrays of {prefix} differ in length")
    return group  # type: ignore[return-value]


def _are_indices(numbers: Shaped[np.ndarray, "..."], count: int) -> bool:
    return numbers.dtype.kind in "iu" and bool(((numbers >= 0) & (numbers < count)).all())


def _require(condition: bool | np.bool, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} do not fit the rest")
