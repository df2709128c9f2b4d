"""Loading scenes."""

import os
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import drjit as dr
import mitsuba as mi
import sionna.rt as rt

from ..channel.backend import get_array_types
from ..formats.scene_files import find_scene
from ..optics import checks
from .material_names import MaterialChoice, make_material, unknown_materials
from .materials import new_scene
from .scene_xml import SceneXml, material_name

# Mitsuba's search path and Sionna's counter of nameless objects are shared by all threads.
_one_at_a_time = threading.RLock()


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
    """Open a plain `sionna.rt.Scene` at `frequency` [Hz].

    The arguments not listed here are those of `sionna.rt.load_scene`.

    Args:
        scene: The name of one of Sionna's scenes ("munich"), a Mitsuba XML file, or None for
            empty space. `filename` is Sionna's name for it.
        extend_materials: See `set_frequency`.
        materials: What to use for materials that the file names, with or without "mat-". Each is
            an ITU type ("concrete"), "absorber", a radio material, or a dict of the arguments of
            `sionna.rt.RadioMaterial` or, with "itu_type", of `sionna.rt.ITURadioMaterial`.
    """
    if scene is not None and filename is not None:
        raise TypeError("Give either scene or filename, not both")
    if isinstance(merge_shapes, float):
        raise TypeError(f"The second argument is merge_shapes. Write frequency={merge_shapes:g}.")
    if not isinstance(materials, Mapping | None):
        raise TypeError(f"materials must be a dict from names to materials, not {materials!r}")
    source, frequency = filename if scene is None else scene, checks.carrier(frequency)
    choices = {material_name(str(name)): choice for name, choice in (materials or {}).items()}
    if source is None and choices:
        raise ValueError(f"materials names {sorted(choices)}, but an empty scene has none")
    with _one_at_a_time:
        get_array_types()  # Raises if there is neither CUDA nor a working LLVM.
        mi_scene = None
        if source is not None:
            mi_scene = _load(find_scene(source), choices, merge_shapes, merge_shapes_exclude_regex)
        return new_scene(mi_scene, remove_duplicate_vertices, frequency, extend_materials)


def describe_backend() -> str:
    """Mitsuba's variant, which every kernel runs on."""
    if mi.variant().startswith("cuda"):
        return f"{mi.variant()} (GPU)"
    return f"{mi.variant()} (CPU, LLVM {'.'.join(map(str, dr.detail.llvm_version()))})"


def _load(
    path: Path, choices: Mapping[str, MaterialChoice], merge_shapes: bool, exclude: str | None
) -> Any:
    xml = SceneXml(path, choices)
    chosen = {name: make_material(name, c, xml.stand_ins.get(name)) for name, c in choices.items()}
    searching = _searching(path.parent) if xml.needs_resolver else nullcontext()
    with TemporaryDirectory() as scratch, searching:
        try:
            text = xml.text(Path(scratch), merge_shapes, exclude)
            mi_scene = mi.load_string(text, optimize=False)
        except RuntimeError as error:
            raise ValueError(f"{path} could not be loaded: {error}") from None
    used, unknown = set(), set()
    for shape in mi_scene.shapes():
        bsdf = shape.bsdf()
        used.add(name := material_name(bsdf.id()))
        if name in chosen:
            shape.set_bsdf(chosen[name])
        elif name in xml.stand_ins or not isinstance(bsdf, rt.RadioMaterialBase):
            unknown.add(bsdf.id() or f"the material of {shape.id()}")
    if absent := chosen.keys() - used - xml.stand_ins.keys():
        raise ValueError(f"materials names {sorted(absent)}, but {path} uses {sorted(used)}")
    if unknown:
        raise unknown_materials(path, unknown)
    return mi_scene


@contextmanager
def _searching(folder: Path) -> Iterator[None]:
    previous = mi.file_resolver()
    resolver = mi.FileResolver(previous)
    resolver.prepend(str(folder))
    mi.set_file_resolver(resolver)
    try:
        yield
    finally:
        mi.set_file_resolver(previous)
