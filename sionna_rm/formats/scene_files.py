"""Finding a Mitsuba scene's files, without loading Sionna."""

import os
import xml.etree.ElementTree as ET
from hashlib import sha256
from importlib.util import find_spec
from pathlib import Path


def find_scene(scene: str | os.PathLike[str]) -> Path:
    """Return the XML file of one of Sionna's scenes, given its name, or of a user's file."""
    if Path(scene).is_file():
        return Path(scene).resolve()
    spec = find_spec("sionna")
    folders = spec.submodule_search_locations if spec else None
    files = (file for root in folders or () for file in Path(root).glob("rt/scenes/*/*.xml"))
    built_in = {file.stem: file for file in files}
    if str(scene) not in built_in:
        raise FileNotFoundError(
            f"There is no scene {str(scene)!r}: it is neither a file nor one of Sionna's scenes "
            f"({', '.join(sorted(built_in))})"
        )
    return built_in[str(scene)]


def read_scene_parts(path: Path) -> dict[Path, ET.Element]:
    """Return the XML trees of a scene's file, first, and of all the files that it includes."""
    parts: dict[Path, ET.Element] = {}

    def read(file: Path, includers: tuple[Path, ...]) -> None:
        if file in includers:
            raise ValueError(f"{file} includes itself")
        if file not in parts:
            parts[file] = _parse(file)
            for node in parts[file].iter("include"):
                if target := find_included(node, file, path):
                    read(target, (*includers, file))

    read(path, ())
    if parts[path].tag != "scene":
        raise ValueError(f"{path} is not a Mitsuba XML scene: its root is <{parts[path].tag}>")
    return parts


def find_included(node: ET.Element, file: Path, scene: Path) -> Path | None:
    """Return what an <include> in `file` names, if that is beside `file` or beside `scene`."""
    places = (beside.parent / node.get("filename", "") for beside in (file, scene))
    return next((place.resolve() for place in places if place.is_file()), None)


def hash_scene(path: Path) -> str:
    """Return a hash of the XML file and of every file that it names."""
    digest = sha256()
    for file, root in read_scene_parts(path).items():
        digest.update(file.read_bytes())
        for node in root.iter("include"):
            if not find_included(node, file, path):
                name = node.get("filename")
                raise FileNotFoundError(f"{file} includes {name}, which does not exist")
        for node in root.iterfind(".//string[@name='filename']"):
            # Mitsuba looks beside the scene's own file, also for an included one.
            mesh = path.parent / node.get("value", "")
            if not mesh.is_file():
                raise FileNotFoundError(f"{file} names the mesh {mesh}, which does not exist")
            digest.update(mesh.read_bytes())
    return digest.hexdigest()


def _parse(path: Path) -> ET.Element:
    """Return the XML tree, in whichever encoding the file declares."""
    try:
        return ET.parse(path).getroot()
    except (ET.ParseError, LookupError, ValueError) as error:
        raise ValueError(f"{path} is not a Mitsuba XML scene: {error}") from None
