"""Welded edges, corners and columns, on bodies whose answer is plain to see."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import room, turn_about_z, wall

from benchmarks.remeshing import cut_quads, load_parts
from sionna_rm.geometry.full_edges import NO_BODY
from sionna_rm.geometry.mending.meshes import MendedMeshes
from sionna_rm.scene.snapshot import Snapshot
from sionna_rm.studies.waves.scenes import make_rounded_square

WAVELENGTH = 0.01


@pytest.fixture
def find_edges(tmp_path):
    def find(quads, seed=0, kinds=None, wavelength=WAVELENGTH):
        """Of triangles that are turned and flipped at random. Quads have the ITU types `kinds`."""
        points = Rotation.random(random_state=seed).apply(np.reshape(quads, (-1, 3))) + 3
        triangles = np.random.default_rng(seed).permuted(cut_quads(points).view("V24"), axis=1)
        triangles = triangles.view(float)
        parts = (
            zip(kinds, triangles.reshape(-1, 2, 3, 3), strict=True)
            if kinds
            else [("metal", triangles)]
        )
        scene = load_parts(tmp_path, parts, 3e9)
        return MendedMeshes.from_scene(scene, Snapshot(scene).materials.kinds, wavelength).edges

    return find


def prism(x, y, levels=(-1, 1)):
    ring = list(zip(x, y, strict=True))
    spans = pairwise(levels)
    return [wall(ring[k - 1], ring[k], *span) for span in spans for k in range(len(ring))]


def ellipse(facets, a=0.2, b=0.2):
    angles = 2 * np.pi * np.arange(facets) / facets
    return a * np.cos(angles), b * np.sin(angles)


@pytest.mark.parametrize("seed", range(5))
def test_a_box_has_twelve_wedges_however_it_is_cut_up(find_edges, seed):
    edges = find_edges(room(1, 2, 3), seed, kinds=["metal", "wood", "glass"] * 2)
    wedges = edges.wedges
    np.testing.assert_allclose(np.sort(wedges.length), np.repeat([1, 2, 3], 4), atol=1e-5)
    assert not wedges.free.any()
    assert edges.table.is_corner.all()
    outwards = wedges.ends.mean(axis=1) - wedges.ends.mean(axis=(0, 1))
    for normal in (wedges.first_normal, wedges.second_normal):
        assert ((outwards * normal).sum(axis=1) > 0.4).all()


def test_adjoining_boxes_have_no_wedge_between_them(find_edges):
    pair = room(1, 1, 1) + np.add(room(1, 1, 1), [1, 0, 0]).tolist()
    edges = find_edges(pair)
    np.testing.assert_allclose(np.sort(edges.wedges.length), [1] * 8 + [2] * 4, atol=1e-4)
    assert edges.table.is_corner.all()


@pytest.mark.parametrize(
    ("kinds", "rims"), [(None, 4), (["wood", "wood"], 6), (["wood", "glass"], 8)]
)
def test_a_joint_in_a_wall_diffracts_only_between_materials(find_edges, kinds, rims):
    edges = find_edges([wall((0, 0), (1, 0), 0, 1), wall((1, 0), (2, 0), 0, 1)], kinds=kinds)
    assert edges.wedges.free.sum() == len(edges.wedges) == rims
    assert edges.table.is_joint.sum() == 2 * (rims == 8)


@pytest.mark.parametrize(("facets", "levels"), [(48, (-1, 1)), (500, (-1, 1)), (64, (-1, 0.2, 1))])
def test_a_column_has_one_rib_for_each_facet(find_edges, facets, levels):
    edges = find_edges(prism(*ellipse(facets), levels), seed=facets)
    is_rib = edges.table.ribs.radius > 0
    assert is_rib.sum() == facets
    assert edges.wedges.free[~is_rib].all()
    np.testing.assert_allclose(edges.table.ribs.radius[is_rib], 0.2, rtol=0.01)
    np.testing.assert_allclose(edges.wedges.length[is_rib], 2, rtol=1e-5)


def test_an_ellipse_has_its_own_curvature(find_edges):
    radius = find_edges(prism(*ellipse(200, 2.5, 1.5)), wavelength=0.1).table.ribs.radius
    extremes = [radius[radius > 0].min(), radius.max()]
    np.testing.assert_allclose(extremes, [1.5**2 / 2.5, 2.5**2 / 1.5], rtol=0.03)


def test_the_wavelength_decides_what_is_round(find_edges):
    column = prism(*ellipse(16))
    assert find_edges(column, wavelength=0.02).table.ribs.radius.any()
    assert not find_edges(column, wavelength=0.002).table.ribs.radius.any()


@pytest.mark.parametrize("seed", range(3))
def test_half_a_column_has_ribs_and_keeps_its_rims(find_edges, seed):
    edges = find_edges(prism(*ellipse(64))[:32], seed)
    is_rib = edges.table.ribs.radius > 0
    assert is_rib.sum() == edges.table.ribs.is_straight.sum() == 31
    assert edges.wedges.free[~is_rib].all()
    np.testing.assert_allclose(edges.table.ribs.radius[is_rib], 0.2, rtol=0.01)


def test_the_flat_sides_of_a_rounded_pillar_stay_mirrors(find_edges):
    outline = make_rounded_square(0, 0.4, 0.05, 10)[:-1]
    edges = find_edges(prism(outline.real, outline.imag))
    bodies, counts = np.unique(edges.bodies.body, return_counts=True)
    assert bodies[0] == NO_BODY
    assert counts.tolist() == [8, 20, 20, 20, 20]


@pytest.mark.parametrize(("facets", "seed"), [(32, 0), (64, 1), (160, 2)])
def test_a_dome_too_large_for_a_body_curves_alike_in_all_directions(find_edges, facets, seed):
    zeniths = np.linspace(0.05, np.pi - 0.05, facets // 2)
    dome = turn_about_z(15 * np.sin(zeniths), 15 * np.cos(zeniths), facets)
    edges = find_edges(dome, seed, wavelength=1.0)
    ribs = edges.table.ribs[~edges.wedges.free]
    assert len(set(edges.bodies.body)) == 1
    assert not (ribs.is_straight | ribs.is_saddle).any()
    np.testing.assert_allclose(np.median([ribs.radius, 1 / ribs.bow], axis=1), 15, rtol=0.03)
    assert np.median(np.abs(ribs.twist)) < 1e-3


def test_a_towers_waist_is_a_saddle(find_edges):
    heights = np.linspace(-10, 10, 12)
    edges = find_edges(turn_about_z(10 + 0.02 * heights**2, heights, 48), wavelength=1.0)
    assert edges.table.ribs.is_saddle[edges.table.ribs.radius > 0].mean() > 0.9
