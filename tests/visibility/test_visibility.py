"""The tree, the beam and the walk, against a search of all triangles in NumPy."""

from itertools import pairwise

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from support import equip, write_scene

import sionna_rm as rm
from sionna_rm.channel.routed import PathBatch
from sionna_rm.geometry.hierarchy import NO_LEAF, cluster_boxes
from sionna_rm.geometry.segments import Vector
from sionna_rm.geometry.triangle_tree import Beam, Box
from sionna_rm.kernels.backend import download, upload_rows
from sionna_rm.optics.steps import NO_STEP, Interaction, Step
from sionna_rm.options import Options
from sionna_rm.scene.context import Context
from sionna_rm.visibility.paths import trace_visibility

CITY = np.array([612.0, -480, 20])
DEPTH = 4


def find_crossings(start, end, corners):
    """By Möller and Trumbore: the share of each segment at which it meets each triangle, or inf."""
    a, b, c = np.moveaxis(corners, -2, 0)
    way, offset = (end - start)[..., None, :], start[..., None, :] - a
    p, q = np.cross(way, c - a), np.cross(offset, b - a)
    u, v, t = (np.vecdot(*x) / np.vecdot(b - a, p) for x in ((offset, p), (way, q), (c - a, q)))
    return np.where((u >= 0) & (v >= 0) & (u + v <= 1) & (t > 0) & (t < 1), t, np.inf)


@pytest.mark.parametrize("count", [1, 2, 3, 500])
@pytest.mark.parametrize("spread", [0, 10])
def test_each_node_is_the_box_of_its_subtree(count, spread):
    random = np.random.default_rng(count)
    low = random.normal(0, spread, (3, count))
    boxes = np.float32([low, low + random.random((3, count)) * spread])
    nodes, leaves = cluster_boxes(boxes)
    assert nodes["size"][0] == len(nodes) == 2 * count - 1
    np.testing.assert_array_equal(nodes["leaf"][leaves], np.arange(count))
    for place, node in enumerate(nodes):
        below = nodes["leaf"][place : place + node["size"]]
        own = boxes[..., below[below != NO_LEAF]]
        assert node["size"] == 2 * own.shape[2] - 1
        np.testing.assert_array_equal([node["low"], node["high"]], [own[0].min(1), own[1].max(1)])


@pytest.mark.parametrize("seed", range(3))
def test_a_beam_touches_all_that_its_segments_meet(seed):
    random = np.random.default_rng(seed)
    count = 400
    centres = CITY + random.normal(0, 1, (2, count, 3))
    centres[1, :100, 1:] = centres[0, :100, 1:]  # Along an axis.
    halves = random.random((2, count, 3)) * random.choice([0, 0.01, 0.3], (2, count, 1))
    corners = np.float32(CITY + random.normal(0, 1, (count, 3, 3))).astype(float)
    ends = centres[:, None] + halves[:, None] * random.choice([-1, 1, 0.3], (2, 200, count, 3))
    is_met = np.isfinite(find_crossings(*ends, corners[:, None])).any(axis=(0, 2))

    def box(low, high):
        return Box(*(mi.Array3f(upload_rows(Vector, corner)) for corner in (low, high)))

    beam = Beam(*map(box, centres - halves, centres + halves))
    touches = download(
        beam.touches([upload_rows(Vector, x) for x in corners.swapaxes(0, 1)]), count
    )
    meets = download(beam.meets(box(corners.min(axis=1), corners.max(axis=1))), count)
    assert is_met.sum() > 20
    assert (touches & meets)[is_met].all()
    assert (touches & meets).sum() < 1.5 * is_met.sum()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("reflects", [False, True])
def test_the_walls_of_paths_through_clutter(tmp_path, seed, reflects):
    """Runs of neighbours share a beam, whose list overflows if they are far apart."""
    random = np.random.default_rng(seed)
    centres = random.uniform([2, -4, 1], [18, 4, 5], (300, 1, 3))
    sides = random.normal(0, 0.3, (300, 2, 3))
    panels = centres + np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) @ sides
    floor = [[(6, -2, 0), (14, -2, 0), (14, 2, 0), (6, 2, 0)]]
    quads = np.float32(np.vstack([floor, panels]) + CITY).astype(float)
    corners = quads[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3, 3)
    scene = equip(rm.load_scene(write_scene(tmp_path, quads)), CITY + 1, CITY + 2)

    runs, neighbours = 60, 16
    middles = random.uniform([0, -4, 1], [0, 4, 5], (2, runs, 1, 3)) + CITY
    widths = random.choice([0.01, 0.2, 2], (runs, 1, 1)) * [1, 1, 0.4]
    source, target = (middles + random.uniform(-1, 1, (2, runs, neighbours, 3)) * widths).reshape(
        2, -1, 3
    )
    target[:, 0] += 20
    count = len(source)

    line = [source, target]
    expected = np.ones(count, bool)
    if reflects:
        image = target * [1, 1, -1] + [0, 0, 2 * CITY[2]]
        share = find_crossings(source, image, corners[:2]).min(axis=1)
        expected = np.isfinite(share)
        line.insert(1, source + (image - source) * np.where(expected, share, 0.5)[:, None])
    shares = [find_crossings(a, b, corners[2:]) for a, b in pairwise(line)]
    walls = np.isfinite(shares).sum(axis=(0, 2))
    expected &= walls + reflects <= DEPTH
    # Sionna's rules for walls within a centimetre of each other are tested elsewhere.
    is_plain = np.ones(count, bool)
    for own, way in zip(shares, np.diff(line, axis=0), strict=True):
        distances = np.sort(own) * np.linalg.norm(way, axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):
            is_plain &= ~(np.diff(distances, prepend=0) < 0.011).any(axis=1)

    with Context(scene, Options(max_depth=DEPTH)) as context:
        mirror = int(context.snapshot.meshes.mirrors.mirror[0])
        first = Step(Interaction.REFLECTION, mirror).code if reflects else NO_STEP
        codes = [dr.full(mi.UInt32, code, count) for code in [first] + [NO_STEP] * (DEPTH - 1)]
        paths = PathBatch(codes, codes[1], *(upload_rows(Vector, x) for x in (source, target)))
        alone, together = (trace_visibility(context, paths, n) for n in (1, neighbours))
        valid, steps = download(alone.valid, count), download(alone.steps, count)
        np.testing.assert_array_equal(download(together.valid, count), valid)
        np.testing.assert_array_equal(download(together.steps, count)[valid], steps[valid])
    assert is_plain.mean() > 0.9
    assert 0.2 < expected.mean() < 0.98
    np.testing.assert_array_equal(valid[is_plain], expected[is_plain])
    in_order = np.hstack([np.where(np.sort(x) < 1, np.argsort(x) + 2, -1) for x in shares])
    passed = Step.unpack(steps)
    for row in np.flatnonzero(valid & is_plain):
        found = passed.triangle[row][passed.is_refraction[row]]
        np.testing.assert_array_equal(found, in_order[row][in_order[row] >= 0])
