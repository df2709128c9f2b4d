"""Each gradient that docs/drop_in.md promises, against central differences.

One link has a direct path, a reflection, a path through a wall and, with diffraction, those round
a slanted plate's rims and a wedge. No path is near a boundary, where it would appear or vanish.
"""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import sionna.rt as rt
from support import equip, wall, write_scene

import sionna_rm as rm

PLATE = [(-1, -0.9, -0.6), (-1, 0.8, -0.7), (-1.1, 0.8, 0.7), (-1.1, -0.9, 0.8)]
WEDGE = [wall((0.7, 1.1), (1.4, 0.2), -0.9, 1.1), wall((1.4, 0.2), (2.2, 1.3), -0.9, 1.1)]
TX, RX = [1, -1.1, 0.1], [[0.2, 0.9, -0.2], [-2, 0.4, 0.1]]
WAY = mi.Vector3f(0.5, 0.7, -0.5)


class Tilted(rt.AntennaPattern):
    def __init__(self, slope):
        self.patterns = [
            lambda theta, phi: (mi.Complex2f(1, slope * theta), mi.Complex2f(slope, 0))
        ]


def shift(name, attribute):
    def change(scene, x):
        thing = scene.get(name) if name else next(iter(scene.objects.values()))
        if attribute == "velocity":
            thing.velocity = [1, 0, 2]  # Sionna drops the gradient of the first that is set.
        setattr(thing, attribute, getattr(thing, attribute) + x * WAY)

    return change


def adjust(attribute):
    def change(scene, x):
        material = scene.get("stuff")
        setattr(material, attribute, getattr(material, attribute) + x)

    return change


def move_elements(name):
    def change(scene, x):
        array = getattr(scene, name)
        positions = array.normalized_positions + x * WAY * mi.Float(1, -2)
        setattr(scene, name, rt.AntennaArray(array.antenna_pattern, positions))

    return change


def tilt(name):
    return lambda scene, x: setattr(getattr(scene, name), "antenna_pattern", Tilted(0.3 + x))


# How to change a parameter by x, and the step of its difference quotient.
PARAMETERS = {
    "permittivity": (adjust("relative_permittivity"), 0.02),
    "conductivity": (adjust("conductivity"), 1e-3),
    "thickness": (adjust("thickness"), 5e-4),
    "scattering coefficient": (adjust("scattering_coefficient"), 0.01),
    "tx pattern": (tilt("tx_array"), 0.01),
    "rx pattern": (tilt("rx_array"), 0.01),
    "tx position": (shift("tx", "position"), 1e-3),
    "rx position": (shift("rx", "position"), 1e-3),
    "tx orientation": (shift("tx", "orientation"), 3e-3),
    "rx orientation": (shift("rx", "orientation"), 3e-3),
    "tx velocity": (shift("tx", "velocity"), 0.05),
    "rx velocity": (shift("rx", "velocity"), 0.05),
    "tx elements": (move_elements("tx_array"), 3e-3),
    "rx elements": (move_elements("rx_array"), 3e-3),
    "object's position": (shift(None, "position"), 1e-3),
    "object's orientation": (shift(None, "orientation"), 1e-3),
    "object's velocity": (shift(None, "velocity"), 0.05),
}
# Each parameter's kernels take seconds to compile. The link with edges also has all other paths,
# so without edges a whole group changes at once.
GROUPS = {
    "materials": ["permittivity", "conductivity", "thickness", "scattering coefficient"],
    "antennas": ["tx pattern", "rx pattern", "tx elements", "rx elements"],
    "devices": [name for name in PARAMETERS if name[3:] in ("position", "orientation", "velocity")],
    "object": [name for name in PARAMETERS if name.startswith("object")],
}
CASES = [pytest.param([name], True, id=f"{name}, edges") for name in PARAMETERS]
CASES += [pytest.param(names, False, id=f"{group}, no edges") for group, names in GROUPS.items()]
TIME = {"sampling_frequency": 300.0, "num_time_steps": 2}


def flatten(*tensors):
    return dr.concat([tensor.array for tensor in tensors])


def list_outputs(file, names, x, diffraction, synthetic):
    scene = rm.load_scene(file, frequency=1e9, merge_shapes=False)
    [thing] = scene.objects.values()
    thing.radio_material = rt.RadioMaterial("stuff", 0.04, 4.0, 0.05, 0.3)
    equip(scene, TX, RX, (1, 2), 0.11, pattern="dipole")
    scene.get("tx").velocity = [2, 0, 1]
    for name in names:
        change, step = PARAMETERS[name]
        change(scene, x * step)
    options = {"diffraction": diffraction, "edge_diffraction": diffraction, "tolerance": 0}
    paths = rm.NearFieldSolver()(scene, 1, 10**6, 20_000, synthetic, **options)
    assert (paths.interactions.numpy() == rt.InteractionType.DIFFRACTION).any() == diffraction
    # Flat, in an order that a small change cannot alter. The backward pass needs the paths alive.
    return paths, {
        "a": flatten(*paths.a),
        "tau": flatten(paths.tau) * 1e9,
        "doppler": flatten(paths.doppler),
        "angles": flatten(paths.theta_t, paths.phi_t, paths.theta_r, paths.phi_r),
        "vertices": flatten(paths.vertices),
        "cir": flatten(*paths.cir(**TIME)[0]),
        "cfr": flatten(*paths.cfr([0, 3e7], **TIME, normalize_delays=False)),
        "taps": flatten(*paths.taps(1e8, -1, 3, **TIME)),
    }


@pytest.mark.parametrize(("names", "diffraction"), CASES)
def test_every_output_by_every_parameter(names, diffraction, tmp_path):
    """Each parameter moves by x times its step."""
    file = write_scene(tmp_path, [PLATE, *WEDGE])
    synthetic = list(PARAMETERS).index(names[0]) % 2 == diffraction
    x = mi.Float(0)
    dr.enable_grad(x)
    _paths, outputs = list_outputs(file, names, x, diffraction, synthetic)
    below, above = (
        list_outputs(file, names, dr.opaque(mi.Float, at), diffraction, synthetic)[1]
        for at in (-1, 1)
    )
    dr.forward(x, flags=dr.ADFlag.ClearNone)
    for output, values in outputs.items():
        slope = (above[output].numpy() - below[output].numpy()) / 2
        rounding = 1e-6 * np.linalg.norm(values.numpy())
        error = np.linalg.norm(dr.grad(values).numpy() - slope)
        assert error <= 0.01 * np.linalg.norm(slope) + rounding, output
        assert output != "cfr" or np.linalg.norm(slope) > 30 * rounding
