"""Which parts of a scene have Dr.Jit's gradients enabled."""

from functools import partial

import drjit as dr
import mitsuba as mi
import sionna.rt as rt

from ..geometry.meshes import read_velocity
from .devices import Arrays
from .element_patterns import get_element_patterns
from .fingerprint import is_stock
from .probing import make_hit


def list_gradients(scene: rt.Scene, arrays: Arrays) -> list[str]:
    """Their names. Users' functions are called once, since they may hold parameters anywhere."""
    parts = {"the frequency": [scene.frequency]}
    for name, device in (scene.transmitters | scene.receivers).items():
        parts[repr(name)] = [device.position, device.orientation, device.velocity]
    for name, thing in scene.objects.items():
        parts[repr(name)] = [thing.mi_mesh.vertex_positions_buffer(), read_velocity(thing.mi_mesh)]
    # Many devices may share an array.
    named = {id(array): (f"the array of {name!r}", array) for name, array in arrays.items()}
    of_scene = [(f"scene.{name}", getattr(scene, name)) for name in ("tx_array", "rx_array")]
    for name, array in [*of_scene, *named.values()]:
        if array is not None:
            angles = mi.Float(1, 2)
            patterns = array.antenna_pattern.patterns
            if own := get_element_patterns(patterns):
                patterns = [partial(one, mi.UInt32(0)) for each in own for one in each.families]
            values = [pattern(angles, angles) for pattern in patterns]
            parts[name] = [array.positions(1.0), values]
    way = mi.Vector3f(0.6, 0, -0.8)
    for name, material in scene.radio_materials.items():
        values = list(vars(material).values())
        if isinstance(material, rt.RadioMaterial):
            values.append(material.scattering_pattern(way, -way))
        if not is_stock(material):
            hit = make_hit(mi.UInt32(rt.InteractionType.SPECULAR), mi.Normal3f(0, 0, 1), way)
            request = mi.BSDFContext(mi.TransportMode.Importance, 0, 0)
            values.append(material.eval(request, hit, mi.Vector3f(0.6, 0, 0.8), mi.Bool(True)))
        parts[f"the material {name!r}"] = values
    return [name for name, values in parts.items() if dr.grad_enabled(values)]
