"""The loops that users run: objects that move, rough walls, many transmitters, few rays."""

import tempfile
import warnings
from collections import Counter
from itertools import count
from pathlib import Path

import numpy as np

import sionna_rm as rm

# isort: split
import drjit as dr
import mitsuba as mi
import sionna.rt as rt

from sionna_rm.scene.editing import make_planar_array, place_devices

from . import setups
from .measuring import duration, each_in_a_new_process, medians, resident, table, timed
from .setups import BAND, RX, TX, response

warnings.simplefilter("ignore", rm.AccuracyWarning)
LAUNCH_COLUMNS = "Compiled kernels", "Compressions and sums", "Scalars set", "Time on the host"
SOLVERS = {"Sionna": rt.PathSolver, "Ours": rm.NearFieldSolver}
FEW_RAYS = {"samples_per_src": 20_000}


def compare(name, scene, before=lambda: None, frequencies=(0.0,), rounds=7, **options):
    """A row with both solvers' warm times. `before` runs before each call, and is not timed."""

    def measure(solver):
        before()
        return timed(lambda: response(solver(scene, **options), frequencies))

    solvers = [make() for make in SOLVERS.values()]
    times = [[measure(solver) for solver in solvers] for _ in range(rounds + 2)]
    theirs, ours = np.median(times[2:], axis=0)
    return [name, duration(theirs), duration(ours), f"{ours / theirs:.2f}"]


def add_cars(scene, starts, step):
    """Put cars at `starts` [m], and return the function that moves them on by `step` [m]."""
    paint = rt.ITURadioMaterial("paint", "metal", thickness=0.01)
    cars = [
        rt.SceneObject(fname=rt.scene.low_poly_car, name=f"car-{k}", radio_material=paint)
        for k in range(len(starts))
    ]
    scene.edit(add=cars)
    steps = count()

    def move():
        positions = np.add(starts, np.multiply(step, next(steps)))
        for car, position in zip(cars, positions, strict=True):
            car.position = position.tolist()

    return move


def canyon(transmitters, receivers, side=1):
    scene = rm.load_scene("simple_street_canyon", frequency=3.5e9)
    scene.tx_array = make_planar_array(scene, side, side, (0.043, 0.043))
    scene.rx_array = make_planar_array(scene)
    random = np.random.default_rng(0)
    for kind, number in ((rt.Transmitter, transmitters), (rt.Receiver, receivers)):
        places = random.uniform([-40, -5, 1.5], [40, 5, 9], (number, 3)).tolist()
        scene.add([kind(f"{kind.__name__}-{k}", place) for k, place in enumerate(places)])
    return scene


def loops():
    rows = []
    scene = rm.load_scene("san_francisco", frequency=5.9e9)
    setups.set_arrays(scene, 4, 1, "iso", 0.075)
    place_devices(scene, [0, 0, 180], [[30, 10, 175]])
    move = add_cars(scene, [[10, 5, 172]], [0.3, 0, 0])
    for diffraction in (False, True):
        name = f"A car moves among 268,000 triangles{', diffraction' * diffraction}"
        rows.append(compare(name, scene, move, max_depth=2, diffraction=diffraction, **FEW_RAYS))

    scene = setups.munich(8, 1, ([45, 98, 6], [45, 87, 1.5]), "iso")
    move = add_cars(scene, [[20 + 7 * k, 90 + k % 2 * 3, 0.75] for k in range(6)], [0.5, 0, 0])
    for diffraction in (False, True):
        name = f"Six cars pass an 8×8 array in Munich{', diffraction' * diffraction}"
        rows.append(compare(name, scene, move, BAND, diffraction=diffraction, **FEW_RAYS))

    scene = canyon(8, 8)
    for material in scene.radio_materials.values():
        material.scattering_coefficient = 0.3
    for rays in (10_000, 100_000):
        options = {"max_depth": 2, "diffuse_reflection": True, "samples_per_src": rays}
        rows.append(compare(f"Diffuse, 8×8 links, {rays:,} rays", scene, rounds=3, **options))

    options = {"samples_per_src": 10_000, "max_num_paths_per_src": 10_000}
    rows.append(compare("100 transmitters", canyon(100, 1, side=2), rounds=3, **options))

    scene = setups.munich(pattern="iso")
    for rays in (20_000, 1_000_000):
        name = f"The Munich link, diffraction, {rays:,} rays"
        rows.append(compare(name, scene, frequencies=BAND, diffraction=True, samples_per_src=rays))
    table("A call and `cfr`", ["", *SOLVERS, "Ratio"], rows)


def launches():
    """What a GPU could not speed up: the number of kernels, and the time between them."""
    link = setups.munich(pattern="iso")
    crowd = setups.munich(8, 1, pattern="iso")
    users = setups.users_outdoors(crowd, TX, 10_000)
    jobs = {
        "The Munich link": lambda: response(rm.NearFieldSolver()(link), BAND),
        "10,000 users": lambda: response(rm.survey(crowd).channel(crowd, users), BAND),
    }
    rows = [[name, *count_launches(job)] for name, job in jobs.items()]
    table("Launches", ["", *LAUNCH_COLUMNS], rows)


def count_launches(job):
    """The `LAUNCH_COLUMNS` of a warm call."""
    job()
    with dr.scoped_set_flag(dr.JitFlag.KernelHistory, True):
        seconds = timed(job)
    history = dr.kernel_history()
    kinds = Counter(entry["type"].name for entry in history)
    on_host = 1 - sum(entry["execution_time"] for entry in history) / 1e3 / seconds
    built_in = kinds["Compress"] + kinds["BlockReduce"] + kinds["BlockPrefixReduce"]
    return kinds["JIT"], built_in, kinds["Memset"], f"{on_host:.0%}"


def write_city(folder, copies):
    """A scene file with so many copies of Munich side by side, each turned a little."""
    shapes = ""
    for number, thing in enumerate(rm.load_scene("munich").objects.values()):
        points = thing.mi_mesh.vertex_positions_buffer().numpy().reshape(-1, 3)
        faces = thing.mi_mesh.faces_buffer().numpy()
        k = np.arange(copies)[:, None]
        ground = (points[:, 0] + 1j * points[:, 1]) * np.exp(0.01j * k) + 1600 * (
            k % 4 + k // 4 * 1j
        )
        moved = np.stack(np.broadcast_arrays(ground.real, ground.imag, points[:, 2]), axis=-1)
        mesh = mi.Mesh("part", moved.size // 3, copies * len(faces) // 3)
        parameters = mi.traverse(mesh)
        parameters["vertex_positions"] = moved.astype("f4").ravel()
        parameters["faces"] = (faces + k * len(points)).astype("u4").ravel()
        parameters.update()
        mesh.write_ply(f"{folder}/{number}.ply")
        shapes += (
            f'<shape type="ply" id="part-{number}"><string name="filename" value="{number}.ply"/>'
            '<boolean name="face_normals" value="true"/>'
            f'<bsdf type="itu-radio-material" id="stuff-{number}">'
            f'<string name="type" value="{thing.radio_material.itu_type}"/></bsdf></shape>'
        )
    file = Path(folder, "city.xml")
    file.write_text(f'<scene version="2.1.0">{shapes}</scene>')
    return file


def run_to_peak(work):
    """The first time and the warm time [s], and the process's peak memory [bytes]."""
    first = timed(work)
    return first, *medians([work], rounds=2), resident("VmHWM")


def with_triangles(solver, file):
    scene = rm.load_scene(file, frequency=28e9)
    setups.set_arrays(scene, 4, 1, "iso")
    place_devices(scene, TX, [RX])
    move = add_cars(scene, [[30, 90, 0.75]], [0.5, 0, 0])
    return run_to_peak(lambda: (move(), response(SOLVERS[solver]()(scene, **FEW_RAYS))))


def with_transmitters(number):
    scene = canyon(number, 1, side=2)
    return run_to_peak(lambda: response(rm.NearFieldSolver()(scene, samples_per_src=10_000)))


def growth():
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
        files = {"78,000": write_city(small, 2), "780,000": write_city(large, 20)}
        cases = {
            f"A car moves among {size} triangles, {solver}": (with_triangles, solver, file)
            for size, file in files.items()
            for solver in SOLVERS
        }
        cases |= {f"{n:,} transmitters": (with_transmitters, n) for n in (100, 1000)}
        found = each_in_a_new_process(cases)
    rows = [
        [name, duration(first), duration(warm), f"{peak / 1e6:,.0f} MB"]
        for name, (first, warm, peak) in found.items()
    ]
    table("Ten times the job", ["", "First call", "Later calls", "The process's peak"], rows)
