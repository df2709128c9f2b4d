"""What a person costs under `diffraction="full"`, by the fineness of the mesh."""

import warnings
from itertools import count

import numpy as np
import sionna.rt as rt

import sionna_rm as rm
from sionna_rm.geometry.meshes import make_mesh
from sionna_rm.studies.waves.scenes import triangulate_sphere

from .measuring import duration, each_in_a_new_process, medians, peak_above_now, table
from .setups import response

warnings.simplefilter("ignore", rm.AccuracyWarning)
# The centre and the radii [m] of the head, the trunk, the legs and the arms.
LIMBS = [
    ([0, 0, 1.64], [0.10, 0.08, 0.12]),
    ([0, 0, 1.20], [0.12, 0.17, 0.36]),
    *(([0, y, 0.47], [0.08, 0.08, 0.45]) for y in (-0.09, 0.09)),
    *(([0, y, 1.15], [0.045, 0.045, 0.32]) for y in (-0.2, 0.2)),
]


def make_person(triangles):
    """The corners [m] of about so many triangles."""
    ball = triangulate_sphere(triangles // (2 * len(LIMBS)))
    return np.vstack([ball * radii + centre for centre, radii in LIMBS]).astype(np.float32)


def measure_walk(triangles, surroundings):
    """The times [s] of a frame without diffraction and with, and the memory [bytes] with it."""
    scene = rm.load_scene(surroundings, frequency=28e9)
    skin = rt.RadioMaterial("skin", 0.1, 16.5, 25.8)
    mesh = make_mesh(make_person(triangles))
    scene.edit(add=(walker := rt.SceneObject(mi_mesh=mesh, name="person", radio_material=skin)))
    antenna = {"num_rows": 1, "pattern": "iso", "polarization": "V"}
    scene.tx_array = rt.PlanarArray(num_cols=1, **antenna)
    scene.rx_array = rt.PlanarArray(num_cols=64, horizontal_spacing=1.5, **antenna)
    scene.add([rt.Transmitter("phone", [4, 0, 1.2]), rt.Receiver("array", [-2, 0, 1.2])])
    solver, steps = rm.NearFieldSolver(), count()

    def solve_frame(diffraction):
        walker.position = [0, 0.01 * next(steps), 0.89]
        return response(solver(scene, diffraction=diffraction))

    works = [lambda: solve_frame(False), lambda: solve_frame("full")]
    return *medians(works), peak_above_now(works[1])


def person():
    cases = {
        (name, triangles): (measure_walk, triangles, surroundings)
        for name, surroundings in (("Alone", None), ("In a street", rt.scene.simple_street_canyon))
        for triangles in (3_500, 35_000, 140_000)
    }
    rows = [
        [name, f"{triangles:,}", duration(full), f"{full / rays:.1f}", f"{peak / 1e6:.0f} MB"]
        for (name, triangles), (rays, full, peak) in each_in_a_new_process(cases).items()
    ]
    header = ["", "Triangles", "A frame", "Over `diffraction=False`", "Memory"]
    table("A person walks through a link of 64 elements", header, rows)
