"""Objects as triangles [n, 3, 3], the ways in which people mesh them, and scenes of them."""

from itertools import pairwise

import numpy as np
from scipy.spatial.transform import Rotation

import sionna_rm as rm
from sionna_rm.scene.editing import make_planar_array, place_devices
from sionna_rm.studies.waves.scenes import triangulate_sphere

from .setups import response

WAVELENGTH = 299_792_458.0 / 28e9
TX = 5, 0.03, 0.02
FULL = {"diffraction": "full", "max_depth": 2, "samples_per_src": 20_000}


def cut_quads(quads):
    return np.reshape(quads, (-1, 4, 3))[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3, 3).astype(float)


def sheet(x, y0, y1, z0, z1):
    return cut_quads([(x, y0, z0), (x, y1, z0), (x, y1, z1), (x, y0, z1)])


def prism(outline, z0, z1):
    """A closed one, round the convex `outline` of points x + jy."""
    ring = np.column_stack([np.real(outline), np.imag(outline)]).tolist()
    sides = [[(*a, z0), (*b, z0), (*b, z1), (*a, z1)] for a, b in pairwise([*ring, ring[0]])]
    middle = np.mean(ring, axis=0)
    caps = [
        [(*middle, z), (*a, z), (*b, z)] for z in (z0, z1) for a, b in pairwise([*ring, ring[0]])
    ]
    return np.vstack([cut_quads(sides), caps])


def box(x0, x1, y0, y1, z0, z1):
    return prism([x0 + 1j * y0, x1 + 1j * y0, x1 + 1j * y1, x0 + 1j * y1], z0, z1)


def column(z0, z1, facets=32, radius=0.16):
    return prism(2 + radius * np.exp(2j * np.pi * (np.arange(facets) + 0.3) / facets), z0, z1)


def ball(corners=600, radius=0.15):
    return triangulate_sphere(corners) * radius + [2, 0.05, 0]


def terrain(heights, xs, ys):
    points = np.stack(np.broadcast_arrays(xs[:, None], ys, heights), axis=-1)
    return cut_quads(
        np.stack([points[:-1, :-1], points[1:, :-1], points[1:, 1:], points[:-1, 1:]], 2)
    )


def subdivide(triangles, chosen=True):
    """Each chosen triangle into four. Beside one that is not chosen, that leaves a T-junction."""
    chosen = np.broadcast_to(chosen, len(triangles))
    a, b, c = triangles[chosen].swapaxes(0, 1)
    x, y, z = (a + b) / 2, (b + c) / 2, (c + a) / 2
    quarters = [np.stack(each, axis=1) for each in ((a, x, z), (x, b, y), (z, y, c), (x, y, z))]
    return np.vstack([triangles[~chosen], *quarters])


def shake(triangles, random, size):
    """Move each vertex by up to `size` [m] along each axis."""
    points, vertex = np.unique(triangles.reshape(-1, 3).round(9) + 0, axis=0, return_inverse=True)
    return (points + random.uniform(-size, size, points.shape))[vertex.reshape(-1, 3)]


def deal(triangles, random, count=3):
    """Into so many objects, at random."""
    owner = random.integers(count, size=len(triangles))
    return [triangles[owner == k] for k in range(count) if (owner == k).any()]


def write_parts(folder, parts, thickness=0.1):
    """A scene file with an object "part0", ... for each pair of an ITU type and triangles."""
    folder.mkdir(exist_ok=True)
    xml = ""
    for k, (kind, triangles) in enumerate(parts):
        points, vertex = np.unique(np.reshape(triangles, (-1, 3)), axis=0, return_inverse=True)
        lines = [f"v {x!r} {y!r} {z!r}" for x, y, z in points.tolist()]
        lines += [f"f {a} {b} {c}" for a, b, c in vertex.reshape(-1, 3) + 1]
        (folder / f"{k}.obj").write_text("\n".join(lines) + "\n")
        xml += (
            f'<shape type="obj" id="part{k}"><string name="filename" value="{k}.obj"/>'
            '<boolean name="face_normals" value="true"/>'
            f'<bsdf type="itu-radio-material" id="stuff{k}"><string name="type" value="{kind}"/>'
            f'<float name="thickness" value="{thickness}"/></bsdf></shape>'
        )
    (folder / "scene.xml").write_text(f'<scene version="2.1.0">{xml}</scene>')
    return folder / "scene.xml"


def load_parts(folder, parts, frequency=28e9, thickness=0.1):
    file = write_parts(folder, parts, thickness)
    return rm.load_scene(file, frequency=frequency, merge_shapes=False)


def stage_line(folder, parts, seed=None, tx=TX, thickness=0.1):
    """A scene with a line of 1 m at the origin. A `seed` turns and shifts everything at random."""
    angles, shift = np.zeros((2, 3))
    if seed is not None:
        angles, shift = np.random.default_rng(seed).uniform(-3, 3, (2, 3))
    turn = Rotation.from_euler("ZYX", angles).as_matrix()
    scene = load_parts(folder, [(kind, x @ turn.T + shift) for kind, x in parts], 28e9, thickness)
    scene.tx_array = make_planar_array(scene)
    scene.rx_array = make_planar_array(scene, 1, 32, (0, 1 / 31))
    place_devices(scene, turn @ tx + shift, [shift], False)
    for device in (*scene.transmitters.values(), *scene.receivers.values()):
        device.orientation = angles.tolist()
    return scene


def solve_line(folder, parts, seed=None, tx=TX, thickness=0.1, **options):
    """The field on that line."""
    scene = stage_line(folder, parts, seed, tx, thickness)
    return response(rm.PathSolver("replay")(scene, **FULL | options)).ravel()


NOISE = WAVELENGTH / 100


def pillar(z0=-1.2, z1=1.3, y0=-0.15, y1=0.15):
    return box(2, 2.3, y0, y1, z0, z1)


def screen(y0=-0.4, y1=0.1, z0=-0.6, z1=0.5):
    return sheet(2, y0, y1, z0, z1)


OBJECTS = {
    "screen": ("metal", screen()),
    "pillar": ("metal", pillar()),
    "wooden pillar": ("wood", pillar()),
    "column": ("metal", column(-1.2, 1.3)),
    "fine column": ("concrete", column(-1.2, 1.3, 128)),
    "ball": ("metal", ball()),
}


def add_slivers(triangles, random):
    a, b, _ = triangles[random.random(len(triangles)) < 0.5].swapaxes(0, 1)
    return [np.vstack([triangles, np.stack([a, a, b], 1), np.stack([a, (a + b) / 2, b], 1)])]


WAYS = {
    "T-junctions": lambda x, random: [subdivide(x, random.random(len(x)) < 0.4)],
    "unwelded": lambda x, random: [x + random.uniform(-1e-6, 1e-6, x.shape)],
    "several objects": deal,
    "doubled faces": lambda x, random: [x, x[random.random(len(x)) < 0.6, ::-1]],
    "doubled and cut": lambda x, random: [x, subdivide(x)],
    "no area": add_slivers,
    "noise": lambda x, random: [shake(x, random, NOISE)],
    "noise when cut": lambda x, random: [shake(subdivide(x), random, NOISE)],
    "noisy and unwelded": lambda x, random: [x + random.uniform(-NOISE, NOISE, x.shape)],
}


# An object, and the pieces that it is made of, for a cut at the random place c.
ASSEMBLIES = {
    "sheets abut": lambda c: ("screen", [screen(y1=c - 0.1), screen(y0=c - 0.1)]),
    "sheets overlap": lambda c: ("screen", [screen(y1=c - 0.1), screen(y0=c - 0.2)]),
    "sheets with a crack": lambda c: ("screen", [screen(z1=c), screen(z0=c + 2 * NOISE)]),
    "staggered tiles": lambda c: (
        "screen",
        [screen(y1=c - 0.1), screen(y0=c - 0.1, z1=c), screen(y0=c - 0.2, z0=c)],
    ),
    "a patch on a sheet": lambda c: ("screen", [screen(), screen(c - 0.2, c, -0.1, 0.1)]),
    "a thin plate": lambda c: ("screen", [box(2 - 0.09 * WAVELENGTH, 2, -0.4, 0.1, -0.6, 0.5)]),
    **{
        f"{name} {how}": lambda c, name=name, make=make, extra=extra: (
            name,
            [make(-1.2, c + extra), make(c, 1.3)],
        )
        for name, make in (("pillar", pillar), ("wooden pillar", pillar), ("column", column))
        for how, extra in (("stacked", 0), ("overlapping", 0.3))
    },
    "pillars side by side": lambda c: ("wooden pillar", [pillar(y1=c + 0.03), pillar(y0=c)]),
    "a box within": lambda c: ("wooden pillar", [pillar(), box(2.1, 2.2, -0.1, 0.1, c - 0.5, 0.5)]),
}
