"""Finding a Mitsuba scene's files, without loading Sionna."""

import os
import xml.etree.ElementTree as ET
from hashlib import sha256
from importlib.util import find_spec
from pathlib import Path


def find_scene(scene: str | os.PathLike[str]) -> Path:
    """The XML file of one of Sionna's scenes, given its name, or of a user's file."""
    if Path(scene).is_file():
        return Path(scene).resolve()
    spec = find_spec("sionna")
    folders = spec.submodule_search_locations if spec else None
    built_in = {
        path.stem: path for root in folders or () for path in Path(root).glob("rt/scenes/*/*.xml")
    }
    if str(scene) not in built_in:
        raise FileNotFoundError(
            f"There is no scene {str(scene)!r}: it is neither a file nor one of Sionna's scenes "
            f"({', '.join(sorted(built_in))})"
        )
    return built_in[str(scene)]


def parse_scene(path: Path) -> ET.Element:
    """The scene's XML tree, in whichever encoding the file declares."""
    try:
        root = ET.parse(path).getroot()
    except (ET.ParseError, LookupError, ValueError) as error:
        raise ValueError(f"{path} is not a Mitsuba XML scene: {error}") from None
    if root.tag != "scene":
        raise ValueError(f"{path} is not a Mitsuba XML scene: its root is <{root.tag}>")
    return root


def scene_digest(path: Path) -> str:
    """A hash of the XML file and of every file that it names."""
    digest = sha256(path.read_bytes())
    root = parse_scene(path)
    for node in root.iterfind(".//string[@name='filename']"):
        mesh = path.parent / node.get("value", "")
        if not mesh.is_file():
            raise FileNotFoundError(f"{path} names the mesh {mesh}, which does not exist")
        digest.update(mesh.read_bytes())
    for node in root.iter("include"):
        digest.update(scene_digest(path.parent / node.get("filename", "")).encode())
    return digest.hexdigest()
