"""What a trace depends on in a scene, besides the devices."""

import inspect
from collections.abc import Callable, Sequence
from hashlib import blake2b
from typing import Any

import sionna.rt as rt

from .contents import content_digest
from .materials import describe

# Sionna's own classes and their attributes: `describe` covers all that these are defined by.
_BASE = {"_scene", "_color"}
_NUMBERS = {"_eta_r", "_sigma", "_d", "_s", "_kx"}
_MATERIAL = _BASE | _NUMBERS | {"_scattering_pattern", "_frequency_update_callback"}
_LOBES = {"_alpha_r", "_alpha_i", "_lambda_"}
_STOCK_ATTRIBUTES: dict[type, set[str]] = {
    rt.RadioMaterial: _MATERIAL,
    rt.ITURadioMaterial: _MATERIAL | {"_itu_type"},
    rt.AbsorberRadioMaterial: _BASE | {"frequency_update"},
    rt.LambertianPattern: set(),
    rt.BackscatteringPattern: _LOBES,
    rt.DirectivePattern: _LOBES,
}
_NOT_FIELDS = {"to_string", "traverse", "frequency_update", "frequency_update_callback"}
_NOT_FIELDS |= {"_build_mi_props_from_params"}
_FIELD_MEMBERS = [
    name
    for name, member in vars(rt.RadioMaterial).items()
    if (inspect.isfunction(member) or isinstance(member, property))
    and not (name in _NOT_FIELDS or name.startswith("__"))
]
_SOURCES = {inspect.getfile(rt.RadioMaterial), inspect.getfile(rt.RadioMaterialBase)}


def fingerprint(
    scene: rt.Scene, shapes: Sequence[Any], geometry_digest: str, frequency: float
) -> dict[str, str]:
    """A value per thing that may change, for Mitsuba `shapes` in a fixed order at `frequency` [Hz].

    Saved traces hold these values, so they must stay as they are. Those of the format's version 1
    lack "material parameters".
    """
    materials = [shape.bsdf() for shape in shapes]
    # First, since reading a cached property adds an attribute that `describe` sees.
    parameters = _digest_each(materials, _own_parameters)
    owners = {id(o.mi_mesh): o for o in scene.objects.values()}
    motion = [
        [number for component in owners[id(shape)].velocity for number in component]
        if shape.has_attribute("velocity")
        else [0.0] * 3
        for shape in shapes
    ]
    return {
        "frequency": f"{frequency:.9g} Hz",
        "geometry": geometry_digest,
        "materials": _digest_each(materials, describe),
        "object velocities": _digest(motion),
        "material parameters": parameters,
    }


def is_stock(material: Any) -> bool:
    """Whether `material` computes fields exactly as `rt.RadioMaterial` does, from its attributes.

    Its scattering pattern may still be a user's own.
    """
    if not all(inherits(material, name) for name in _FIELD_MEMBERS):
        return False
    return not any(hasattr(type(material), name) for name in _MATERIAL)


def inherits(material: Any, name: str) -> bool:
    """Whether `material` is a `rt.RadioMaterial` whose member `name` is as Sionna wrote it."""
    if not isinstance(material, rt.RadioMaterial):
        return False
    member = next(vars(owner)[name] for owner in type(material).__mro__ if name in vars(owner))
    if member is not vars(rt.RadioMaterial)[name] or name in vars(material):
        return False
    # Sionna's class itself may have been patched.
    code = getattr(getattr(member, "fget", member), "__code__", None)
    return code is not None and code.co_filename in _SOURCES


def _own_parameters(material: Any) -> str:
    pattern = vars(material).get("_scattering_pattern")
    parts = [material] if pattern is None else [material, pattern]
    if all(
        type(p) in _STOCK_ATTRIBUTES and vars(p).keys() <= _STOCK_ATTRIBUTES[type(p)] for p in parts
    ):
        return ""
    return content_digest(material)


def _digest_each(materials: list[Any], text: Callable[[Any], str]) -> str:
    distinct = {id(material): material for material in materials}
    texts = {key: text(material) for key, material in distinct.items()}
    return _digest([texts[id(material)] for material in materials])


def _digest(values: list[Any]) -> str:
    return blake2b(repr(values).encode(), digest_size=16).hexdigest()
