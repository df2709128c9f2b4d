"""The parts that study files share, and reading such a file."""

import tomllib
from collections.abc import Hashable, Mapping
from math import prod
from pathlib import Path
from typing import Annotated, Literal, Self, TypeVar

import numpy as np
import pydantic
from jaxtyping import Float64
from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator
from scipy.constants import Boltzmann

from ...formats.scene_files import find_scene
from ...formats.text import read_text
from ...kernels.budget import require_room
from ...optics.foliage import Foliage, check_range
from ..jobs import Json
from . import units
from .units import Count, Degrees, Length, Point, Ratio, Whole

_PACKAGE = Path(__file__).parents[2]
# A wheel carries the folder inside the package; a checkout has it beside the package.
SCENES = _PACKAGE / "scenes" if (_PACKAGE / "scenes").is_dir() else _PACKAGE.parent / "scenes"
_NOISE_TEMPERATURE = 290.0  # K
# Its position in several frames, in NumPy and in Dr.Jit.
_BYTES_PER_ELEMENT = 128


def list_models(is_reference: bool) -> list[str]:
    """The names of the reference, or of all other models."""
    from ...models import MODELS  # It loads Dr.Jit, which `channel` can do without.

    return [name for name, kind in MODELS.items() if kind.is_reference == is_reference]


def name_device(end: str, number: int) -> str:
    """What a study calls a device: "tx", "tx-1", "tx-2", ... and "rx", "rx-1", ..."""
    return f"{end}-{number}" if number else end


def _check_model(name: str) -> str:
    """Any model of the table but the reference, which is too slow to run on whole arrays."""
    names = list_models(is_reference=False)
    if name not in names:
        raise ValueError(f"{name!r} is none of {', '.join(names)}")
    return name


def _locate(name: str, info: ValidationInfo) -> Path:
    """Where a file would be whose `name` is relative to the study file."""
    return (info.context or {}).get("folder", Path()) / name


def _find_scene(name: str, info: ValidationInfo) -> str:
    file = _locate(name, info)
    try:
        return str(find_scene(file if file.is_file() else name))
    except FileNotFoundError as error:
        raise ValueError(str(error)) from None


def _find_mesh(name: str, info: ValidationInfo) -> str:
    file = next(filter(Path.is_file, (_locate(name, info), SCENES / name)), None)
    if file is None or file.suffix not in (".ply", ".obj"):
        raise ValueError(f"there is no PLY or OBJ file {name!r}")
    return str(file.resolve())


def _find_data_file(name: str, info: ValidationInfo) -> str:
    file = _locate(name, info)
    if not file.is_file():
        raise ValueError(f"there is no file {file}")
    return str(file.resolve())


def _check_itu_type(name: str) -> str:
    from ...scene.materials import check_itu_type

    return check_itu_type(name.removeprefix("itu_"))


def _check_distinct(values: list[Hashable]) -> list[Hashable]:
    if len(set(values)) < len(values):
        raise ValueError(f"{values} has an entry twice")
    return values


ModelName = Annotated[str, AfterValidator(_check_model)]
DataFile = Annotated[str, AfterValidator(_find_data_file)]
Distinct = AfterValidator(_check_distinct)


class Section(pydantic.BaseModel):
    """A table of a study file. It refuses unknown keys, and cannot be changed."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True)


class Solver(Section):
    """Options of Sionna's solver, and some of ours. Those left out keep their defaults."""

    max_depth: Whole | None = None
    samples_per_src: Count | None = None
    max_num_paths_per_src: Count | None = None
    los: bool | None = None
    specular_reflection: bool | None = None
    diffuse_reflection: bool | None = None
    refraction: bool | None = None
    diffraction: bool | Literal["full"] | None = None
    edge_diffraction: bool | None = None
    diffraction_lit_region: bool | None = None
    edge_coefficient: Literal["utd", "sionna"] | None = None
    walls: Literal["physical", "sionna"] | None = None
    bandwidth: units.Bandwidth | None = None
    air_loss: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None  # dB/km
    seed: Whole | None = None
    tolerance: Annotated[float, Field(ge=0, lt=1)] | None = None


class Array(Section):
    """A planar array, sized by its element spacing or by its aperture."""

    rows: Count
    columns: Count
    spacing: Length | None = None
    aperture: Length | None = None
    pattern: Literal["iso", "dipole", "hw_dipole", "tr38901"] = "iso"
    polarization: Literal["V", "H", "VH", "cross"] = "V"

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if (self.spacing is None) == (self.aperture is None) and self.elements > 1:
            raise ValueError("give either spacing or aperture")
        what = f"An array of {self.rows}×{self.columns} elements"
        advice = "Choose a smaller array."
        require_room(what, self.elements, _BYTES_PER_ELEMENT, advice, host_only=True)
        return self

    @property
    def antennas(self) -> int:
        """Elements × polarisations."""
        return self.elements * (1 if self.polarization in ("V", "H") else 2)

    @property
    def elements(self) -> int:
        return self.rows * self.columns

    @property
    def spacings(self) -> tuple[float, float]:
        """The vertical and the horizontal distance [m] between neighbouring elements."""
        if self.spacing:
            return self.spacing, self.spacing
        aperture = self.aperture or 0.0
        return aperture / max(1, self.rows - 1), aperture / max(1, self.columns - 1)


SINGLE_ELEMENT = Array(rows=1, columns=1)


class Radio(Section):
    """The band, how many frequencies sample it, and the link budget."""

    bandwidth: units.Bandwidth
    frequencies: Count = 10
    tx_power: units.Dbm = 23.0
    noise_figure: units.Decibels = 3.0

    @property
    def offsets(self) -> Float64[np.ndarray, " frequencies"]:
        """The middles of equal parts of the band, as offsets from the carrier [Hz]."""
        return ((np.arange(self.frequencies) + 0.5) / self.frequencies - 0.5) * self.bandwidth

    @property
    def snr(self) -> float:
        """Transmit power over noise power, P / (k·T·B·F), as a plain ratio."""
        noise = Boltzmann * _NOISE_TEMPERATURE * self.bandwidth
        return 1e-3 * 10 ** ((self.tx_power - self.noise_figure) / 10) / noise


class Grove(Section):
    """A box of foliage, with its yaw in degrees."""

    center: Point
    size: tuple[Length, Length, Length]
    yaw: Degrees = 0.0
    extrapolate: bool = False

    @property
    def volume(self) -> Foliage:
        return Foliage(self.center, self.size, np.radians(self.yaw), self.extrapolate)


class Obstacle(Section):
    """A mesh to add to the scene. Without a position, it stands on the ground at mid-link."""

    mesh: Annotated[str, AfterValidator(_find_mesh)]
    material: Annotated[str, AfterValidator(_check_itu_type)] = "metal"
    yaw: Degrees = 0.0
    position: Point | None = None


class Material(Section):
    """The arguments of Sionna's `RadioMaterial` or, with `itu_type`, its `ITURadioMaterial`."""

    itu_type: Annotated[str, AfterValidator(_check_itu_type)] | None = None
    thickness: Annotated[units.Metres, Field(ge=0)] | None = None
    relative_permittivity: Annotated[Ratio, Field(ge=1)] | None = None
    conductivity: Annotated[units.Conductivity, Field(ge=0)] | None = None
    scattering_coefficient: Annotated[Ratio, Field(ge=0, le=1)] | None = None
    xpd_coefficient: Annotated[Ratio, Field(ge=0, le=1)] | None = None

    @model_validator(mode="after")
    def _check_defined_once(self) -> Self:
        has_constants = self.relative_permittivity is not None or self.conductivity is not None
        if has_constants == (self.itu_type is not None):
            raise ValueError("give either itu_type, or relative_permittivity and conductivity")
        return self


def _parse_material(value: object) -> str | Material:
    if isinstance(value, str):
        return value if value == "absorber" else _check_itu_type(value)
    return Material.model_validate(value)


MaterialChoice = Annotated[str | Material, BeforeValidator(_parse_material)]


class SceneStudy(Section):
    """The keys of every study that traces a scene."""

    scene: Annotated[str, AfterValidator(_find_scene)]
    materials: dict[str, MaterialChoice] = Field(default_factory=dict)
    extend_materials: list[str] = Field(default_factory=list)
    solver: Solver = Solver()
    foliage: list[Grove] = Field(default_factory=list)


class ArrayStudy(SceneStudy):
    """The keys of a study with one carrier, a transmitter, and an array for each end."""

    frequency: units.Carrier
    tx: Point
    tx_array: Array
    rx_array: Array

    @model_validator(mode="after")
    def _check_foliage(self) -> Self:
        check_range([grove.volume for grove in self.foliage], self.frequency)
        return self

    def require_room_for(self, frequencies: int, links: int = 1) -> None:
        """Raise MemoryError if the response of so many links would not fit."""
        shape = [links, self.rx_array.antennas, self.tx_array.antennas, frequencies]
        advice = "Choose smaller arrays or fewer frequencies."
        require_room(f"A response of shape {shape}", prod(shape), 8, advice)


class LinkStudy(ArrayStudy):
    """The keys of a study that compares models on one link."""

    rx: Point
    radio: Radio
    models: Annotated[list[ModelName], Distinct, Field(min_length=1)]
    seed: Whole = 0

    @model_validator(mode="after")
    def _check_room(self) -> Self:
        self.require_room_for(self.radio.frequencies)
        return self

    @model_validator(mode="after")
    def _check_reference_can_judge(self) -> Self:
        if self.solver.diffraction == "full":
            raise ValueError(
                "this study judges by `exhaustive`, which cannot judge diffraction='full'. "
                "`sionna-rm waves` compares that with exact fields"
            )
        return self


S = TypeVar("S", bound=Section)


def read_study(kind: type[S], path: Path, overrides: Mapping[str, object] | None = None) -> S:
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
            # A flag for one measure of an array's size replaces the other in the file.
            table.pop({"spacing": "aperture", "aperture": "spacing"}.get(name, name), None)
            table[name] = value
    return parse_settings(kind, content, f"The settings in {path} and the flags", path.parent)


def parse_settings(kind: type[S], content: Json, source: str, folder: Path = Path()) -> S:
    """`content` as a `kind`, or a ValueError listing every fault. Paths start at `folder`."""
    try:
        return kind.model_validate(content, context={"folder": folder})
    except pydantic.ValidationError as error:
        wording = {"extra_forbidden": "unknown key", "missing": "this key is required"}
        faults = [
            f"\n  {'.'.join(map(str, fault['loc'])) or 'study'}: "
            + wording.get(fault["type"], fault["msg"].removeprefix("Value error, "))
            for fault in error.errors()
        ]
        raise ValueError(f"{source} have errors:{''.join(faults)}") from None
