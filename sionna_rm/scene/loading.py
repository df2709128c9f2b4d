"""Loading scenes."""

import os
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory

import drjit as dr
import mitsuba as mi
import sionna.rt as rt

from ..channel.backend import get_array_types
from ..formats.scene_files import find_scene
from ..optics import checks
from .material_names import MaterialChoice, explain_unknown, make_material
from .materials import make_scene
from .scene_xml import SceneXml, strip_prefix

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
    chosen = {name: make_material(name, choices[name], xml.stand_ins.get(name)) for name in choices}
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
        raise explain_unknown(path, unknown)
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
