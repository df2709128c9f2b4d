"""Small scenes, synthetic links and helpers that the tests share."""

import os
import re
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import sionna_rm as rm

C = 299_792_458.0
ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("SIONNA_RM_DATA", ROOT.parent / "shared" / "data"))
needs_data = pytest.mark.skipif(
    not (DATA / "beijing").is_dir(), reason="outside data is missing: see docs/contributing.md"
)
# Enough rays for scenes of a few large faces.
FEW = {"samples_per_src": 20_000}
FULL = {"diffraction": "full", "max_depth": 2, **FEW}
GROUND = [(-60, -60, 0), (60, -60, 0), (60, 60, 0), (-60, 60, 0)]


def list_files(folder, pattern):
    """Like `glob`, but a loop over the result cannot pass for want of files."""
    files = sorted(folder.glob(pattern))
    assert files, f"nothing in {folder} matches {pattern}"
    return files


def read_code(page):
    """The Python blocks of a Markdown page, as one script."""
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


def relative_error(estimate, truth):
    estimate, truth = np.asarray(estimate, complex), np.asarray(truth, complex)
    assert estimate.shape == truth.shape
    return np.sum(np.abs(estimate - truth) ** 2) / np.sum(np.abs(truth) ** 2)


def response(channel, frequencies=(0.0,)):
    return channel.cfr(frequencies, normalize_delays=False, out_type="numpy")


def python(code, *arguments, **environment):
    """Run code in a new interpreter, and return what it printed."""
    base = {name: value for name, value in os.environ.items() if name != "DRJIT_LIBLLVM_PATH"}
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=base | environment,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def write_scene(folder, quads, material="mat-itu_concrete", bsdf='type="diffuse"'):
    """A scene file of flat four-sided faces, with materials named as Blender exports them."""
    corners = [tuple(map(float, corner)) for quad in quads for corner in quad]
    index = {corner: number for number, corner in enumerate(dict.fromkeys(corners), start=1)}
    lines = [f"v {x!r} {y!r} {z!r}" for x, y, z in index]
    for first in range(0, len(corners), 4):
        a, b, c, d = (index[corner] for corner in corners[first : first + 4])
        lines += [f"f {a} {b} {c}", f"f {a} {c} {d}"]
    (folder / "mesh.obj").write_text("\n".join(lines) + "\n")
    (folder / "scene.xml").write_text(
        f'<scene version="2.1.0"><bsdf {bsdf} id="{material}"/><shape type="obj" id="walls">'
        '<string name="filename" value="mesh.obj"/><boolean name="face_normals" value="true"/>'
        f'<ref id="{material}" name="bsdf"/></shape></scene>'
    )
    return folder / "scene.xml"


def wall(start, end, bottom=-20.0, top=20.0):
    return [(*start, bottom), (*end, bottom), (*end, top), (*start, top)]


def equip(scene, tx, rx, size=(2, 2), spacing=1.0, rx_size=None, facing=False, **antenna):
    """Give a scene planar arrays, with `spacing` in m, and devices. `rx` may be several points."""
    from sionna_rm.scene.editing import make_planar_array, place_devices

    scene.tx_array = make_planar_array(scene, *size, (spacing, spacing), **antenna)
    scene.rx_array = make_planar_array(scene, *(rx_size or size), (spacing, spacing), **antenna)
    place_devices(scene, tx, np.reshape(rx, (-1, 3)), facing)
    return scene


def canyon(frequency=28e9, **arrays):
    scene = rm.load_scene("simple_street_canyon", frequency=frequency)
    return equip(scene, [-30, 2, 9], [25, -1, 2], **arrays)


def mirrored(point, origin, normal):
    return point - 2 * ((point - origin) @ normal)[..., None] * normal


def normalised(vector):
    return vector / np.linalg.norm(vector, axis=-1, keepdims=True)


class Corridor:
    """Paths between ends near the origin and x = 60 m, worked out without the package."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.tx, self.rx = random.uniform(-1, 1, (2, 3)) + np.array([[0, 0, 0], [60, 0, 0]])
        normals = np.array([[0, 1, 0], [0, -1, 0], [0, 0, 1]]) + random.normal(0, 0.03, (3, 3))
        origins = np.array([[30, -9, 0], [30, 12, 0], [30, 0, -6.0]])
        left, right, floor = zip(origins, normalised(normals), strict=True)
        self.mirrors = [[], [left], [floor], [left, right], [right, left, right]]
        # A point and a direction: upright, then level.
        self.edges = [
            (np.array([20.0, 25, 0]), np.array([0.0, 0, 1])),
            (np.array([35.0, 0, 15]), normalised(np.array([0.5, 1, 0]))),
        ]

    def routes(self, tx, rx, edges):
        for planes in self.mirrors:
            images = [tx]
            for plane in planes:
                images.append(mirrored(images[-1], *plane))
            points = [rx]
            for (origin, normal), image in zip(planes[::-1], images[:0:-1], strict=True):
                way = image - points[-1]
                points.append(points[-1] + way * ((origin - points[-1]) @ normal) / (way @ normal))
            yield ["R"] * len(planes), np.array([tx, *points[::-1]])
        for origin, way in self.edges if edges else []:
            along = 0.0
            for _ in range(30):  # Newton's method on the length.
                legs = origin + along * way - np.array([tx, rx])
                cosines = normalised(legs) @ way
                along -= cosines.sum() / ((1 - cosines**2) / np.linalg.norm(legs, axis=1)).sum()
            yield ["D"], np.array([tx, origin + along * way, rx])

    def link(self, tx_move=0.0, rx_move=0.0, edges=False):
        tx, rx = self.tx + tx_move, self.rx + rx_move
        routes = list(self.routes(tx, rx, edges))
        lengths = np.array([np.linalg.norm(np.diff(p, axis=0), axis=1).sum() for _, p in routes])
        return rm.Link(
            tx=tx,
            rx=rx,
            frequency=140e9,
            gain=np.exp(-2j * np.pi * 140e9 * lengths / C) / lengths,
            delay=lengths / C,
            departure=[normalised(p[1] - p[0]) for _, p in routes],
            arrival=[normalised(p[-2] - p[-1]) for _, p in routes],
            routes=[rm.Route(codes, p[1:-1]) for codes, p in routes],
        )


def run_notebook(path, folder):
    """Execute an example at small size, and return the notebook with its outputs."""
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
        notebook, timeout=None, startup_timeout=600, resources={"metadata": {"path": str(folder)}}
    ).execute()
    outputs = [out for cell in notebook.cells for out in cell.get("outputs", [])]
    assert any("image/png" in out.get("data", {}) for out in outputs), "no plot was drawn"
    return "".join(out.get("text", "") for out in outputs)


def canyon_fit():
    """Work for another process, which can import this module but not the tests."""
    return rm.trace(canyon(), **FEW).fit()


def room(x, y, z):
    """The six faces of a box from the origin to (x, y, z)."""
    corners = [(0, 0), (x, 0), (x, y), (0, y)]
    levels = [[(*corner, height) for corner in corners] for height in (0, z)]
    return levels + [wall(corners[k - 1], corners[k], 0, z) for k in range(4)]


def turn_about_z(radii, heights, facets):
    """The quadrilaterals of a surface of revolution."""
    angles = 2 * np.pi * (np.arange(facets + 1) % facets) / facets
    rings = [
        np.column_stack([r * np.cos(angles), r * np.sin(angles), z + 0 * angles])
        for r, z in zip(radii, heights, strict=True)
    ]
    return [[a[k], a[k + 1], b[k + 1], b[k]] for a, b in pairwise(rings) for k in range(facets)]


def exhaustive(scene, **options):
    solver = rm.PathSolver("exhaustive", progress=False, receivers_per_launch=8)
    return solver(scene, **(FEW | options))


def gains(paths):
    return paths.a[0].numpy() + 1j * paths.a[1].numpy()
