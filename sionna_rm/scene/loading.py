"""Loading scenes, with materials for the names in a file that Sionna does not know."""

import os
import re
import threading
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from difflib import get_close_matches
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import drjit as dr
import mitsuba as mi
import sionna.rt as rt
from sionna.rt.radio_materials.itu import ITU_MATERIALS_PROPERTIES

from .._progress import watched
from .._sionna import require_fitting_sionna
from ..formats.scene_files import find_scene
from ..kernels.backend import get_array_types
from ..optics import checks
from .materials import check_itu_type, make_scene
from .scene_xml import SceneXml, strip_prefix

MaterialChoice = str | rt.RadioMaterialBase | Mapping[str, Any]
ABSORBER = "absorber"
_ELECTRICAL = ("relative_permittivity", "conductivity")
_NUMBERS = ("thickness", *_ELECTRICAL, "scattering_coefficient", "xpd_coefficient")
# It admits one wrong letter in five. Heuristic: a larger value misses slips in short names, and a
# smaller one takes other words for types.
_LEAST_LIKENESS = 0.8  # Of a misspelt name to an ITU type.
# Mitsuba's search path and Sionna's counter of nameless objects are shared by all threads.
_one_at_a_time = threading.RLock()


@watched
def load_scene(
    scene: str | os.PathLike[str] | None = None,
    merge_shapes: bool = True,
    merge_shapes_exclude_regex: str | None = None,
    remove_duplicate_vertices: bool = False,
    *,
    frequency: float = rt.DEFAULT_FREQUENCY,
    extend_materials: Iterable[str] = (),
    materials: Mapping[str, MaterialChoice] | None = None,
    filename: str | os.PathLike[str] | None = None,
) -> rt.Scene:
    """Open a plain `sionna.rt.Scene` at any carrier, whatever its materials are called.

    Args:
        scene: The name of one of Sionna's scenes ("munich"), a Mitsuba XML file, or None for
            empty space.
        merge_shapes: Whether shapes of the same radio material become one object, as in Sionna.
        merge_shapes_exclude_regex: A pattern for the names of shapes that are not to be merged.
        remove_duplicate_vertices: Whether each object's equal vertices are joined, as in Sionna.
        frequency: The carrier [Hz].
        extend_materials: Names or ITU types of materials to use outside the frequencies that they
            are defined for. See `set_frequency`.
        materials: What to use for materials that the file names, with or without "mat-". Each is
            an ITU type ("concrete"), "absorber", a radio material, or a dict of the arguments of
            `sionna.rt.RadioMaterial` or, with "itu_type", of `sionna.rt.ITURadioMaterial`.
        filename: Sionna's name for `scene`. Give one of the two at most.

    Returns:
        The scene, without devices or arrays.

    Raises:
        ValueError: If Mitsuba cannot load the file, or a material is unknown, or is undefined at
            `frequency`.
    """
    if scene is not None and filename is not None:
        raise TypeError("Give either scene or filename, not both")
    if isinstance(merge_shapes, float):
        raise TypeError(f"The second argument is merge_shapes. Write frequency={merge_shapes:g}.")
    if not isinstance(materials, Mapping | None):
        raise TypeError(f"materials must be a dict from names to materials, not {materials!r}")
    source = filename if scene is None else scene
    frequency = checks.as_carrier(frequency)
    choices = {strip_prefix(str(name)): choice for name, choice in (materials or {}).items()}
    if source is None and choices:
        raise ValueError(f"materials names {sorted(choices)}, but an empty scene has none")
    with _one_at_a_time:
        require_fitting_sionna()
        get_array_types()  # Raises if there is neither CUDA nor a working LLVM.
        mi_scene = None
        if source is not None:
            mi_scene = _load(find_scene(source), choices, merge_shapes, merge_shapes_exclude_regex)
        return make_scene(mi_scene, remove_duplicate_vertices, frequency, extend_materials)


def describe_backend() -> str:
    """Mitsuba's variant, which every kernel runs on, and its kind of processor."""
    if mi.variant().startswith("cuda"):
        return f"{mi.variant()} (GPU)"
    return f"{mi.variant()} (CPU, LLVM {'.'.join(map(str, dr.detail.llvm_version()))})"


def _load(
    path: Path, choices: Mapping[str, MaterialChoice], merge_shapes: bool, exclude: str | None
) -> mi.Scene:
    """The file as Mitsuba's scene, with the chosen materials in place of their stand-ins."""
    xml = SceneXml(path, choices)
    chosen = {key: _make_material(key, choices[key], xml.stand_ins.get(key)) for key in choices}
    search_path = _search_in(path.parent) if xml.needs_resolver else nullcontext()
    with TemporaryDirectory() as scratch, search_path:
        try:
            text = xml.write(Path(scratch), merge_shapes, exclude)
            mi_scene = mi.load_string(text, optimize=False)
        except RuntimeError as error:
            raise ValueError(f"{path} could not be loaded: {error}") from None
    used = set()
    unknown = set()
    for shape in mi_scene.shapes():
        bsdf = shape.bsdf()
        name = strip_prefix(bsdf.id())
        used.add(name)
        if name in chosen:
            shape.set_bsdf(chosen[name])
        elif name in xml.stand_ins or not isinstance(bsdf, rt.RadioMaterialBase):
            unknown.add(bsdf.id() or f"the material of {shape.id()}")
    if absent := chosen.keys() - used - xml.stand_ins.keys():
        raise ValueError(f"materials names {sorted(absent)}, but {path} uses {sorted(used)}")
    if unknown:
        raise _explain_unknown(path, unknown)
    return mi_scene


@contextmanager
def _search_in(folder: Path) -> Iterator[None]:
    """Put `folder` first on Mitsuba's search path for a while."""
    previous = mi.file_resolver()
    resolver = mi.FileResolver(previous)
    resolver.prepend(str(folder))
    mi.set_file_resolver(resolver)
    try:
        yield
    finally:
        mi.set_file_resolver(previous)


def _make_material(
    name: str, choice: MaterialChoice, thickness: str | None
) -> rt.RadioMaterialBase:
    """The material for one entry of `load_scene`'s `materials`.

    `thickness` [m] is the one that the scene file gave, which holds unless `choice` has its own.
    """
    if isinstance(choice, rt.RadioMaterialBase):
        if choice.scene is not None:
            raise ValueError(f"materials[{name!r}] belongs to another scene. Make a new one.")
        return choice
    if not isinstance(choice, str | Mapping):
        raise TypeError(
            f'materials[{name!r}] must be an ITU type, "{ABSORBER}", a radio material or a dict of '
            f"parameters, not {choice!r}"
        )
    if choice == ABSORBER:
        return rt.AbsorberRadioMaterial(name)
    given: dict[str, Any] = {"itu_type": choice} if isinstance(choice, str) else dict(choice)
    if thickness is not None:
        given.setdefault("thickness", thickness)
    try:
        given |= {key: checks.as_number(key, given[key]) for key in _NUMBERS if key in given}
        if "itu_type" not in given:
            return rt.RadioMaterial(name, **given)
        if given.keys() & _ELECTRICAL:
            raise ValueError("an ITU type sets the permittivity and conductivity itself")
        itu_type = check_itu_type(str(given.pop("itu_type")).removeprefix("itu_"))
        if itu_type not in rt.ITURadioMaterial.ITU_MATERIAL_COLORS:
            given.setdefault("color", (0.5, 0.5, 0.5))
        return rt.ITURadioMaterial(name, itu_type, **given)
    except ValueError as error:
        raise ValueError(f"materials[{name!r}]: {error}") from None
    except (TypeError, RuntimeError) as error:
        # Sionna hands every key that it does not know to the scattering pattern.
        raise ValueError(
            f"materials[{name!r}] has the keys {sorted(choice)}, but a material takes itu_type, "
            f"{', '.join(_NUMBERS)}, color, scattering_pattern and that pattern's own: {error}"
        ) from None


def _explain_unknown(path: Path, identifiers: Collection[str]) -> ValueError:
    """The error for a file with unknown materials, which guesses what each was meant to be."""
    guesses = {name: _guess_type(name) for name in sorted(identifiers)}
    hints = "".join(
        f" {name} looks like {guess if guess == ABSORBER else 'itu_' + guess}."
        for name, guess in guesses.items()
        if guess
    )
    example = ", ".join(f'"{name}": "{guess or "…"}"' for name, guess in guesses.items())
    return ValueError(
        f"{path} uses {', '.join(guesses)}, which Sionna does not know.{hints} Rename it to "
        f'itu_<type>, or map each name to an ITU type, to "{ABSORBER}" or to its parameters: '
        f"materials={{{example}}} in load_scene, or a [materials] table in a study file."
    )


def _guess_type(identifier: str) -> str | None:
    """The one type that a name spells, nearly or among other words."""
    words = re.findall(r"[a-z]+", identifier.lower())
    name = "_".join(word for word in words if word not in ("mat", "itu"))
    types = [*ITU_MATERIALS_PROPERTIES, ABSORBER]
    similar = get_close_matches(name, types, 1, _LEAST_LIKENESS)
    contained = [each for each in types if f"_{each}_" in f"_{name}_"]
    return max(similar or contained, key=len, default=None)
