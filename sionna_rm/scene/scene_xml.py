"""A scene's XML, rewritten so that it loads whatever its materials are called."""

import xml.etree.ElementTree as ET
from collections.abc import Collection
from pathlib import Path

from sionna.rt.radio_materials.itu import ITU_MATERIALS_PROPERTIES
from sionna.rt.scene_utils import process_xml

from ..formats.scene_files import find_included, read_scene_parts

# Mitsuba's materials for light. Any other type may be a user's radio material.
_VISUAL = {"diffuse", "principled", "principledthin", "plastic", "roughplastic", "null", "mask"}
_VISUAL |= {"conductor", "roughconductor", "dielectric", "roughdielectric", "thindielectric"}
_VISUAL |= {"twosided", "blendbsdf", "bumpmap", "normalmap"}


def strip_prefix(identifier: str) -> str:
    """What Sionna calls the material with this id."""
    return identifier.removeprefix("mat-")


class SceneXml:
    """A scene and its included files, with a stand-in for each mapped or unknown material.

    Attributes:
        stand_ins: By the name of each replaced material, the thickness [m] that it gave, if any.
        needs_resolver: Whether some file name could not be made absolute.
    """

    def __init__(self, path: Path, mapped: Collection[str]) -> None:
        """Read the file `path`. `mapped` names the materials for which the user chose others."""
        self._path = path
        self._mapped = mapped
        self._parts = read_scene_parts(path)
        self.stand_ins: dict[str, str | None] = {}
        self.needs_resolver = False
        for holder in self._list_holders():
            for bsdf in holder.findall("bsdf"):
                self._unwrap(holder, bsdf)
        for number, holder in enumerate(self._list_holders()):
            self._name_material(holder, number)
            for bsdf in holder.findall("bsdf"):
                if not self._is_usable(bsdf) or _get_name(bsdf) in mapped:
                    self._replace_by_stand_in(bsdf)
        self._make_files_absolute()

    def write(self, scratch: Path, merge_shapes: bool, exclude: str | None) -> str:
        """Write all files to `scratch`, and return the main one's XML for Mitsuba.

        `merge_shapes` and the pattern `exclude` are as in `load_scene`.
        """
        copies = {file: scratch / f"{n}-{file.name}" for n, file in enumerate(self._parts)}
        for file, root in self._parts.items():
            for node in root.iter("include"):
                if target := find_included(node, file, self._path):
                    node.set("filename", str(copies[target]))
            # As in Sionna, included shapes are not merged.
            merge = merge_shapes and file == self._path
            xml = process_xml(ET.tostring(root, encoding="unicode"), merge, exclude)
            copies[file].write_text(xml, "utf-8")
        return copies[self._path].read_text("utf-8")

    def _find_all(self, tag: str) -> list[ET.Element]:
        return [node for root in self._parts.values() for node in root.iter(tag)]

    def _list_holders(self) -> list[ET.Element]:
        """The elements whose BSDFs are whole materials."""
        scenes = [root for root in self._parts.values() if root.tag == "scene"]
        return scenes + self._find_all("shape")

    def _is_usable(self, bsdf: ET.Element) -> bool:
        """Whether Sionna makes a radio material of it, as far as the XML tells."""
        name = _get_name(bsdf)
        if name.startswith(("itu_", "itu-")) or bsdf.get("type") == "itu-radio-material":
            given = bsdf.find("string[@name='type']")
            itu_type = name[4:] if given is None else given.get("value", "")
            return itu_type in ITU_MATERIALS_PROPERTIES or "$" in itu_type
        return bsdf.get("type") not in _VISUAL and name not in ITU_MATERIALS_PROPERTIES

    def _is_usable_or_mapped(self, bsdf: ET.Element) -> bool:
        return self._is_usable(bsdf) or _get_name(bsdf) in self._mapped

    def _unwrap(self, holder: ET.Element, bsdf: ET.Element) -> None:
        """Put the material inside a wrapper, such as `twosided`, in the wrapper's place."""
        if self._is_usable_or_mapped(bsdf):
            return
        defined = {node.get("id"): node for node in self._find_all("bsdf") if _get_name(node)}
        # Each material inside, with the first node that defines it or refers to it.
        inside: dict[ET.Element, ET.Element] = {}
        for node in bsdf.iterfind(".//*"):
            material = defined.get(node.get("id")) if node.tag == "ref" else node
            if material is not None and material.tag == "bsdf":
                gives_name = _get_name(material) and not _get_name(bsdf)
                if gives_name or self._is_usable_or_mapped(material):
                    inside.setdefault(material, node)
        if len(inside) != 1:
            return
        [(material, node)] = inside.items()
        if wrapper_id := bsdf.get("id"):
            if not _get_name(material):
                material.set("id", wrapper_id)
            for ref in self._find_all("ref"):
                if ref.get("id") == wrapper_id:
                    ref.set("id", material.get("id", ""))
        place = list(holder).index(bsdf)
        node.attrib.pop("name", None)
        holder[place : place + 1] = [node] if node.tag == "bsdf" or holder.tag == "shape" else []

    def _name_material(self, holder: ET.Element, number: int) -> None:
        """Name a shape's nameless or missing material after the shape, so that it can be mapped."""
        bare = holder.find("bsdf") is None and holder.find("ref") is None
        if bare and holder.get("type") in ("ply", "obj") and holder.find("include") is None:
            ET.SubElement(holder, "bsdf", type="diffuse")
        for bsdf in (bsdf for bsdf in holder.findall("bsdf") if not _get_name(bsdf)):
            if holder.tag == "shape":
                shape = holder.get("id", f"shape-{number}").removeprefix("mesh-")
                bsdf.set("id", f"{shape}-material")
            else:
                holder.remove(bsdf)

    def _replace_by_stand_in(self, bsdf: ET.Element) -> None:
        """Make it concrete, which loads. `load_scene` then replaces it or reports it."""
        identifier = bsdf.get("id", "")
        thickness = bsdf.find("float[@name='thickness']")
        self.stand_ins[_get_name(bsdf)] = None if thickness is None else thickness.get("value")
        bsdf.clear()
        bsdf.attrib.update(type="itu-radio-material", id=identifier)
        ET.SubElement(bsdf, "string", name="type", value="concrete")

    def _make_files_absolute(self) -> None:
        """Make file names absolute: Mitsuba has one search path, shared by all threads."""
        for file, root in self._parts.items():
            for node in root.iterfind(".//string[@name='filename']"):
                target = self._path.parent / node.get("value", "")
                if target.is_file():
                    node.set("value", str(target))
                else:
                    self.needs_resolver = True
            for node in root.iter("path"):
                folder = file.parent / node.get("value", "")
                if folder.is_dir():
                    node.set("value", str(folder))
            includes = (find_included(node, file, self._path) for node in root.iter("include"))
            self.needs_resolver |= not all(includes)


def _get_name(bsdf: ET.Element) -> str:
    return strip_prefix(bsdf.get("id", ""))
