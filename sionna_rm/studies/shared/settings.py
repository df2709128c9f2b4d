"""The parts that study files share, and reading such a file."""

import tomllib
from collections.abc import Mapping, Sequence
from math import prod
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)
from scipy.constants import Boltzmann

from ...channel.budget import require_room
from ...formats.scene_files import find_scene
from ...formats.text import read_text
from ...models import MODELS
from ...optics.foliage import Foliage, check_range
from .units import (
    Bandwidth,
    Carrier,
    Conductivity,
    Count,
    Dbm,
    Decibels,
    Degrees,
    Length,
    Metres,
    Point,
    Ratio,
    Whole,
)

_PACKAGE = Path(__file__).parents[2]
# A wheel carries the folder inside the package; a checkout has it beside the package.
SCENES = _PACKAGE / "scenes" if (_PACKAGE / "scenes").is_dir() else _PACKAGE.parent / "scenes"
_NOISE_TEMPERATURE = 290.0
# Its position in several frames, in NumPy and in Dr.Jit.
_BYTES_PER_ELEMENT = 128


def _require_model(name: str) -> str:
    names = [known for known, kind in MODELS.items() if not kind.is_reference]
    if name not in names:
        raise ValueError(f"{name!r} is none of {', '.join(names)}")
    return name


Model = Annotated[str, AfterValidator(_require_model)]


def _folder(info: ValidationInfo) -> Path:
    return (info.context or {}).get("folder", Path())


def _scene(name: str, info: ValidationInfo) -> str:
    beside = _folder(info) / name
    try:
        return str(find_scene(beside if beside.is_file() else name))
    except FileNotFoundError as error:
        raise ValueError(str(error)) from None


def _mesh(name: str, info: ValidationInfo) -> str:
    found = next((f for f in (_folder(info) / name, SCENES / name) if f.is_file()), None)
    if found is None or found.suffix not in (".ply", ".obj"):
        raise ValueError(f"there is no PLY or OBJ file {name!r}")
    return str(found.resolve())


def _data_file(name: str, info: ValidationInfo) -> str:
    if not (found := _folder(info) / name).is_file():
        raise ValueError(f"there is no file {found}")
    return str(found.resolve())


def _itu_type(name: str) -> str:
    from ...scene.materials import check_itu_type

    return check_itu_type(name.removeprefix("itu_"))


def _distinct(values: list[Any]) -> list[Any]:
    if len(set(values)) < len(values):
        raise ValueError(f"{values} has an entry twice")
    return values


SceneFile = Annotated[str, AfterValidator(_scene)]
DataFile = Annotated[str, AfterValidator(_data_file)]
Distinct = AfterValidator(_distinct)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Solver(Section):
    """Options of Sionna's solver, and two of ours. Those left out keep their defaults."""

    max_depth: Whole | None = None
    samples_per_src: Count | None = None
    max_num_paths_per_src: Count | None = None
    los: bool | None = None
    specular_reflection: bool | None = None
    diffuse_reflection: bool | None = None
    refraction: bool | None = None
    diffraction: bool | None = None
    edge_diffraction: bool | None = None
    diffraction_lit_region: bool | None = None
    edge_coefficient: Literal["utd", "sionna"] | None = None
    seed: Whole | None = None
    tolerance: Annotated[float, Field(ge=0, lt=1)] | None = None

    def options(self, foliage: Sequence["Grove"], model: str) -> dict[str, Any]:
        """The keywords for `sionna_rm.trace`. A study measures errors, so it estimates none."""
        own = self.model_dump(
            exclude_none=True, exclude={"tolerance"} - set(MODELS[model].own_options)
        )
        return {**own, "foliage": [g.volume() for g in foliage], "self_check": False}


class Array(Section):
    """A planar array, sized by its element spacing or by its aperture."""

    rows: Count
    columns: Count
    spacing: Length | None = None
    aperture: Length | None = None
    pattern: Literal["iso", "dipole", "hw_dipole", "tr38901"] = "iso"
    polarization: Literal["V", "H", "VH", "cross"] = "V"

    @model_validator(mode="after")
    def _sized_once(self) -> Self:
        if (self.spacing is None) == (self.aperture is None) and self.elements > 1:
            raise ValueError("give either spacing or aperture")
        what = f"An array of {self.rows}×{self.columns} elements"
        advice = "Choose a smaller array."
        require_room(what, self.elements, _BYTES_PER_ELEMENT, advice, host_only=True)
        return self

    @property
    def antennas(self) -> int:
        return self.elements * (1 if self.polarization in ("V", "H") else 2)

    @property
    def elements(self) -> int:
        return self.rows * self.columns

    @property
    def spacings(self) -> tuple[float, float]:
        """Vertical and horizontal [m]."""
        vertical, horizontal = (
            self.spacing or (self.aperture or 0.0) / max(1, count - 1)
            for count in (self.rows, self.columns)
        )
        return vertical, horizontal


SINGLE_ELEMENT = Array(rows=1, columns=1)


class Radio(Section):
    bandwidth: Bandwidth
    frequencies: Count = 10
    tx_power: Dbm = 23.0
    noise_figure: Decibels = 3.0

    @property
    def offsets(self) -> np.ndarray:
        """The middles of equal parts of the band, as offsets from the carrier [Hz]."""
        return ((np.arange(self.frequencies) + 0.5) / self.frequencies - 0.5) * self.bandwidth

    @property
    def snr(self) -> float:
        """Transmit power over noise power."""
        noise = Boltzmann * _NOISE_TEMPERATURE * self.bandwidth
        return 1e-3 * 10 ** ((self.tx_power - self.noise_figure) / 10) / noise


class Grove(Section):
    center: Point
    size: tuple[Length, Length, Length]
    yaw: Degrees = 0.0
    extrapolate: bool = False

    def volume(self) -> Foliage:
        return Foliage(self.center, self.size, np.radians(self.yaw), self.extrapolate)


class Obstacle(Section):
    """Without a position, it stands on the ground under the middle of the link."""

    mesh: Annotated[str, AfterValidator(_mesh)]
    material: Annotated[str, AfterValidator(_itu_type)] = "metal"
    yaw: Degrees = 0.0
    position: Point | None = None


class Material(Section):
    """The arguments of Sionna's `RadioMaterial` or, with `itu_type`, its `ITURadioMaterial`."""

    itu_type: Annotated[str, AfterValidator(_itu_type)] | None = None
    thickness: Annotated[Metres, Field(ge=0)] | None = None
    relative_permittivity: Annotated[Ratio, Field(ge=1)] | None = None
    conductivity: Annotated[Conductivity, Field(ge=0)] | None = None
    scattering_coefficient: Annotated[Ratio, Field(ge=0, le=1)] | None = None
    xpd_coefficient: Annotated[Ratio, Field(ge=0, le=1)] | None = None

    @model_validator(mode="after")
    def _defined_once(self) -> Self:
        if (self.itu_type is None) == (
            (self.relative_permittivity, self.conductivity) == (None,) * 2
        ):
            raise ValueError("give either itu_type, or relative_permittivity and conductivity")
        return self


def _material(value: Any) -> str | Material:
    if isinstance(value, str):
        return value if value == "absorber" else _itu_type(value)
    return Material.model_validate(value)


class SceneStudy(Section):
    scene: SceneFile
    materials: dict[str, Annotated[str | Material, BeforeValidator(_material)]] = Field(
        default_factory=dict
    )
    extend_materials: list[str] = Field(default_factory=list)
    solver: Solver = Solver()
    foliage: list[Grove] = Field(default_factory=list)


class ArrayStudy(SceneStudy):
    frequency: Carrier
    tx: Point
    tx_array: Array
    rx_array: Array

    @model_validator(mode="after")
    def _foliage_in_range(self) -> Self:
        check_range([grove.volume() for grove in self.foliage], self.frequency)
        return self

    def require_room_for(self, frequencies: int, links: int = 1) -> None:
        shape = [links, self.rx_array.antennas, self.tx_array.antennas, frequencies]
        advice = "Choose smaller arrays or fewer frequencies."
        require_room(f"A response of shape {shape}", prod(shape), 8, advice)


class LinkStudy(ArrayStudy):
    rx: Point
    radio: Radio
    models: Annotated[list[Model], Distinct, Field(min_length=1)]
    seed: Whole = 0

    @model_validator(mode="after")
    def _fits(self) -> Self:
        self.require_room_for(self.radio.frequencies)
        return self


S = TypeVar("S", bound=Section)


def read_study(kind: type[S], path: Path, overrides: Mapping[str, Any] | None = None) -> S:
    """A validated study. `overrides` maps dotted keys to values; None leaves a key alone."""
    try:
        content = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    for key, value in (overrides or {}).items():
        if value is not None:
            *sections, name = key.split(".")
            table = content
            for section in sections:
                table = table.setdefault(section, {})
                if not isinstance(table, dict):
                    raise ValueError(f"{path}: {section} must be a table")
            table.pop({"spacing": "aperture", "aperture": "spacing"}.get(name, name), None)
            table[name] = value
    return validated(kind, content, f"The settings in {path} and the flags", path.parent)


def validated(kind: type[S], content: dict[str, Any], source: str, folder: Path = Path()) -> S:
    """`content` as a `kind`, or a ValueError listing every fault. Paths start at `folder`."""
    try:
        return kind.model_validate(content, context={"folder": folder})
    except ValidationError as error:
        plain = {"extra_forbidden": "unknown key", "missing": "this key is required"}
        faults = [
            f"\n  {'.'.join(map(str, fault['loc'])) or 'study'}: "
            + plain.get(fault["type"], fault["msg"].removeprefix("Value error, "))
            for fault in error.errors()
        ]
        raise ValueError(f"{source} have errors:{''.join(faults)}") from None
