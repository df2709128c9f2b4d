"""Radio materials at frequencies that Sionna's ITU table does not cover."""

import weakref
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from inspect import isfunction
from itertools import product
from typing import TypeGuard

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt
from sionna.rt.radio_materials.itu import ITU_MATERIALS_PROPERTIES, itu_material

from .._sionna import require_fitting_sionna
from ..optics import checks

# Metal's conductivity, 1e7 S/m, does not depend on frequency, although its range ends at 100 GHz.
_ALWAYS_EXTENDED = {"metal"}


@dataclass(frozen=True)
class _ItuLaw:
    """A material's relative permittivity and conductivity [S/m] as a function of frequency [Hz].

    In ITU-R P.2040 they are a·f^b and c·f^d, with f in GHz and a, b, c, d for each range of f. An
    `extended` law follows its nearest range elsewhere. Fingerprints may hold this class's name.
    """

    name: str
    itu_type: str
    extended: bool

    def __call__(self, frequency: mi.Float) -> tuple[mi.Float | float, mi.Float | float]:
        gigahertz = mi.Float(frequency)[0] / 1e9
        self.require_defined(gigahertz)
        try:
            return itu_material(self.itu_type, frequency)
        except ValueError:
            return self.evaluate(gigahertz)

    def evaluate(self, gigahertz: float) -> tuple[float, float]:
        a, b, c, d = ITU_MATERIALS_PROPERTIES[self.itu_type][self._find_range(gigahertz)]
        return max(1.0, a * gigahertz**b), c * gigahertz**d

    def require_defined(self, gigahertz: float) -> None:
        low, high = self._find_range(gigahertz)
        # float32 can round a frequency at the very end of a range out of it.
        if self.extended or low * 0.999999 <= gigahertz <= high * 1.000001:
            return
        spans = sorted(ITU_MATERIALS_PROPERTIES[self.itu_type])
        ranges = ", ".join(f"{low:g} to {high:g}" for low, high in spans)
        raise ValueError(
            f"The material {self.name!r} (ITU {self.itu_type}) is undefined at {gigahertz:g} GHz. "
            f"It is defined for {ranges} GHz. To extrapolate the nearest range on purpose, pass "
            f"extend_materials=[{self.itu_type!r}] to sionna_rm.load_scene or "
            "sionna_rm.set_frequency."
        )

    def _find_range(self, gigahertz: float) -> tuple[float, float]:
        spans = ITU_MATERIALS_PROPERTIES[self.itu_type]
        return min(spans, key=lambda span: max(span[0] / gigahertz, gigahertz / span[1]))


class _Add:
    """One scene's `add`, which extends a new material before Sionna evaluates it.

    Sionna calls `add` for every material that enters, also from `edit` and on assignment.
    """

    def __init__(self, scene: rt.Scene, extended: set[str]) -> None:
        # A strong reference would keep a dropped scene, and its hold on its materials, alive.
        self._scene = weakref.ref(scene)
        self.extended = extended
        self.__doc__ = type(scene).add.__doc__

    def __call__(self, item: object) -> None:
        scene = self._scene()
        if scene is None:
            return
        for material in item if isinstance(item, list | tuple) else [item]:
            if _follows_itu(material) and material.scene is None:
                law = _make_law(material, self.extended)
                if law.extended:
                    material.frequency_update_callback = law
                law.require_defined(scene.frequency[0] / 1e9)
        type(scene).add(scene, item)  # type: ignore[arg-type]


def set_frequency(
    scene: rt.Scene, frequency: float, *, extend_materials: Iterable[str] = ()
) -> None:
    """Set the carrier of any Sionna scene, or raise and leave the scene unchanged.

    Sionna's ITU materials are defined for some ranges of frequency only. An extended material
    follows the law of its nearest range elsewhere. ITU metal is always extended. Extending lasts,
    for this scene alone, and holds for materials that are added later.

    Args:
        scene: The `sionna.rt.Scene`, which is changed in place.
        frequency: The carrier [Hz].
        extend_materials: The names or ITU types of further materials to extend.

    Raises:
        ValueError: If a material that is not extended is undefined at `frequency`, or if
            `extend_materials` names one that is neither in the scene nor an ITU type.
    """
    require_fitting_sionna()
    frequency = checks.as_carrier(frequency)
    wanted = {extend_materials} if isinstance(extend_materials, str) else set(extend_materials)
    # What an earlier frequency kept from being added can be added at this one.
    unregistered = filter(_follows_itu, _list_unregistered(scene))
    available = [material for material in unregistered if material.scene in (None, scene)]
    waiting = {each.name: each for each in available if scene.get(each.name) is None}
    materials = scene.radio_materials | waiting
    if unknown := wanted - materials.keys() - ITU_MATERIALS_PROPERTIES.keys():
        known = f"the scene's materials are {sorted(materials)}"
        raise ValueError(f"extend_materials names {sorted(unknown)}, but {known}")
    extended = wanted | getattr(scene.add, "extended", _ALWAYS_EXTENDED)
    laws = {}
    for name, material in materials.items():
        law = getattr(material, "frequency_update_callback", None)
        if _follows_itu(material):
            law = _make_law(material, extended)
        if law is not None:
            law(mi.Float(frequency))  # Raises before anything has changed.
            laws[name] = law
    for name in laws:
        materials[name].frequency_update_callback = None
    _assign_frequency(scene, frequency)
    for name, law in laws.items():
        materials[name].frequency_update_callback = law
    vars(scene)["add"] = _Add(scene, extended)
    if waiting and len(_list_unregistered(scene)) == len(waiting):
        scene.edit()


def make_scene(
    mi_scene: mi.Scene | None, join_vertices: bool, frequency: float, extend: Iterable[str]
) -> rt.Scene:
    """A scene whose materials never meet Sionna's default of 3.5 GHz, where some are undefined."""
    materials = list_materials(mi_scene.shapes()) if mi_scene else []
    with_laws = [material for material in materials if isinstance(material, rt.RadioMaterial)]
    laws = [(material, material.frequency_update_callback) for material in with_laws]
    for material in with_laws:
        material.frequency_update_callback = None
    try:
        scene = rt.Scene(mi_scene, join_vertices)
        _assign_frequency(scene, frequency)
    finally:
        for material, law in laws:
            # Sionna keeps a law that fails, and `set_frequency` then extends it or says why not.
            with suppress(ValueError):
                material.frequency_update_callback = law
    set_frequency(scene, frequency, extend_materials=extend)
    return scene


def _assign_frequency(scene: rt.Scene, frequency: float) -> None:
    for material in scene.radio_materials.values():
        # Sionna's setter calls this on every material, although its absorber has none.
        if not hasattr(material, "frequency_update"):
            vars(material)["frequency_update"] = lambda: None
    scene.frequency = frequency


def check_itu_type(name: str) -> str:
    """`name`, if it is in Sionna's table of ITU materials."""
    if name not in ITU_MATERIALS_PROPERTIES:
        raise ValueError(f"{name!r} is none of {', '.join(ITU_MATERIALS_PROPERTIES)}")
    return name


def _make_law(material: rt.ITURadioMaterial, extended: set[str]) -> _ItuLaw:
    already = getattr(material.frequency_update_callback, "extended", False)
    named = bool({material.name, material.itu_type} & extended)
    return _ItuLaw(material.name, material.itu_type, already or named)


def _follows_itu(material: object) -> TypeGuard[rt.ITURadioMaterial]:
    """Whether this is an ITU material whose law the user has not replaced or removed."""
    if not isinstance(material, rt.ITURadioMaterial):
        return False
    law = material.frequency_update_callback
    # Sionna defines its own law within the constructor.
    is_sionnas = isfunction(law) and law.__code__ in rt.ITURadioMaterial.__init__.__code__.co_consts
    return isinstance(law, _ItuLaw) or is_sionnas


def read_law(material: rt.RadioMaterial) -> Callable[[float], np.ndarray] | None:
    """The function from a frequency [Hz] to the permittivity and conductivity [S/m], if it has one.

    An ITU material follows its nearest range: see `require_band`.
    """
    if _follows_itu(material):
        itu = _make_law(material, set())
        return lambda frequency: np.array(itu.evaluate(frequency / 1e9))
    if (callback := getattr(material, "frequency_update_callback", None)) is None:
        return None
    return lambda frequency: np.array([mi.Float(x)[0] for x in callback(mi.Float(frequency))])


def require_band(materials: Iterable[mi.BSDF], ends: Iterable[float]) -> None:
    """Raise if an ITU material is undefined at one of a band's `ends` [Hz]."""
    for material, frequency in product(filter(_follows_itu, materials), ends):
        _make_law(material, _ALWAYS_EXTENDED).require_defined(frequency / 1e9)


def list_materials(shapes: list[mi.Shape]) -> list[mi.BSDF]:
    """The materials of `shapes`, each once."""
    return list({id(shape.bsdf()): shape.bsdf() for shape in shapes}.values())


def _list_unregistered(scene: rt.Scene) -> list[mi.BSDF]:
    """The materials of the scene's shapes that the scene does not keep at its frequency."""
    known = {id(material) for material in scene.radio_materials.values()}
    return [each for each in list_materials(scene.mi_scene.shapes()) if id(each) not in known]


def require_defined(scene: rt.Scene) -> None:
    """Raise if a material is undefined at the scene's frequency, or was only half added.

    Sionna keeps a frequency that it has refused, with the materials of the one before. It also
    keeps an object whose material it has refused, and traces it as empty space.
    """
    gigahertz = scene.frequency[0] / 1e9
    for material in filter(_follows_itu, scene.radio_materials.values()):
        _make_law(material, set()).require_defined(gigahertz)
    shapes = scene.mi_scene.shapes()
    for material in _list_unregistered(scene):
        shape = next(shape.id() for shape in shapes if shape.bsdf() is material)
        cause = ""
        try:
            if _follows_itu(material):
                _make_law(material, set()).require_defined(gigahertz)
        except ValueError as error:
            cause = f" {error}"
        raise ValueError(
            f"The object {shape!r} has a material, {material.id()!r}, that is not among the "
            "scene's radio materials, as happens when adding an object fails. Remove the object, "
            f"or assign it a material that scene.add accepts.{cause}"
        )
    if len(shapes) > len(scene.objects):
        raise ValueError("An edit of the scene failed halfway. Call scene.edit() to complete it.")


def describe(item: object, within: tuple[object, ...] = ()) -> str:
    """A material's numbers as text, to six digits so that backends agree on it.

    Saved traces hold a hash of this text, so it must not change. `within` lists the objects that
    hold `item`, which stops the recursion at patterns that refer to each other.
    """
    parts = [type(item).__name__]
    for name, value in sorted(vars(item).items()):
        # A user's attribute may hold anything, such as a value left over from a recorded loop.
        with suppress(Exception):
            if dr.is_array_v(value):
                numbers = np.array(dr.ravel(value)).tolist()
                parts += [name, *(f"{number:.5e}" for number in numbers)]
            elif isinstance(value, int | float):
                parts += [name, f"{value:.5e}"]
            elif isinstance(value, rt.ScatteringPattern) and id(value) not in map(id, within):
                parts += [name, describe(value, (*within, item))]
    return " ".join(parts)
