"""What a trace depends on in a scene, besides the devices."""

import inspect
import json
from hashlib import blake2b

import numpy as np
import sionna.rt as rt
from jaxtyping import Float64

from ..geometry.meshes import DrawnMeshes
from .materials import describe, list_materials
from .probing import is_same_response, probe_material

# A value for each thing that may change. Saved traces hold them, so they must stay as they are.
Fingerprint = dict[str, str]
RESPONSES = "material responses"

_PARAMETERS = {"_eta_r", "_sigma", "_d", "_s", "_kx", "_scattering_pattern", "_scene"}
_STOCK_PATTERNS = rt.LambertianPattern, rt.BackscatteringPattern, rt.DirectivePattern
_NOT_FIELDS = {"to_string", "traverse", "frequency_update", "frequency_update_callback"}
_NOT_FIELDS |= {"_build_mi_props_from_params"}
_FIELD_MEMBERS = [
    name
    for name, member in vars(rt.RadioMaterial).items()
    if (inspect.isfunction(member) or isinstance(member, property))
    and not (name in _NOT_FIELDS or name.startswith("__"))
]
_SOURCES = {inspect.getfile(rt.RadioMaterial), inspect.getfile(rt.RadioMaterialBase)}


def take_fingerprint(
    meshes: DrawnMeshes, velocities: Float64[np.ndarray, "shapes 3"], frequency: float
) -> Fingerprint:
    """Of a scene whose shapes have `velocities` [m/s], at `frequency` [Hz].

    It leaves out what users' own materials do: see `record_responses`.
    """
    materials = [shape.bsdf() for shape in meshes.shapes]
    texts = {id(material): describe(material) for material in list_materials(meshes.shapes)}
    customs = {id(material): str(k) for k, material in enumerate(list_custom_materials(meshes))}
    stock = texts | customs
    return {
        "frequency": f"{frequency:.9g} Hz",
        "geometry": meshes.digest,
        # Format versions 1 and 2 have this in place of the next.
        "materials": _digest([texts[id(material)] for material in materials]),
        "stock materials": _digest([stock[id(material)] for material in materials]),
        "object velocities": _digest(velocities.tolist()),
    }


def list_custom_materials(meshes: DrawnMeshes) -> list[rt.RadioMaterialBase]:
    """The materials in use that run a user's code, so that their numbers do not define them."""

    def is_defined_by_numbers(material: rt.RadioMaterialBase) -> bool:
        if not is_stock(material):
            return type(material) is rt.AbsorberRadioMaterial and "eval" not in vars(material)
        return type(material.scattering_pattern) in _STOCK_PATTERNS

    return [each for each in list_materials(meshes.shapes) if not is_defined_by_numbers(each)]


def record_responses(meshes: DrawnMeshes, with_edges: bool) -> str:
    """The `probing.Responses` of all users' own materials, as JSON."""
    materials = list_custom_materials(meshes)
    return json.dumps([probe_material(each, meshes, with_edges).tolist() for each in materials])


def responds_as_recorded(recorded: str, meshes: DrawnMeshes, with_edges: bool) -> bool:
    """Whether `record_responses` would give that again, up to rounding."""
    before = json.loads(recorded)
    now = json.loads(record_responses(meshes, with_edges))
    pairs = zip(map(np.array, before), map(np.array, now), strict=False)
    return len(before) == len(now) and all(is_same_response(*pair) for pair in pairs)


def is_stock(material: rt.RadioMaterialBase) -> bool:
    """Whether `material` computes fields exactly as `rt.RadioMaterial` does, from its attributes.

    Its scattering pattern may still be a user's own.
    """
    return all(inherits(material, name) for name in _FIELD_MEMBERS) and has_parameters(material)


def has_parameters(material: rt.RadioMaterialBase) -> bool:
    """Whether `material` stores its permittivity and thickness as `rt.RadioMaterial` does."""
    is_plain = not any(hasattr(type(material), name) for name in _PARAMETERS)
    return isinstance(material, rt.RadioMaterial) and is_plain


def inherits(material: rt.RadioMaterialBase, name: str) -> bool:
    """Whether `material` is a `rt.RadioMaterial` whose member `name` is as Sionna wrote it."""
    if not isinstance(material, rt.RadioMaterial):
        return False
    member = next(vars(owner)[name] for owner in type(material).__mro__ if name in vars(owner))
    if member is not vars(rt.RadioMaterial)[name] or name in vars(material):
        return False
    # Sionna's class itself may have been patched.
    code = getattr(getattr(member, "fget", member), "__code__", None)
    return code is not None and code.co_filename in _SOURCES


def _digest(values: list[object]) -> str:
    return blake2b(repr(values).encode(), digest_size=16).hexdigest()
