"""Welded edges, corners and columns, on bodies whose answer is plain to see."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import room, turn_about_z, wall

from sionna_rm.geometry.full_edges import NO_BODY, EdgeFinder
from sionna_rm.geometry.mirrors import Mirrors
from sionna_rm.studies.waves.scenes import make_rounded_square

WAVELENGTH = 0.01


def find_edges(quads, seed=0, owners=None, wavelength=WAVELENGTH):
    """Of triangles that share nothing but coordinates, turned, shuffled and flipped at random."""
    random = np.random.default_rng(seed)
    points = Rotation.random(random_state=seed).apply(np.reshape(quads, (-1, 3))) + 3
    corners = points.astype(np.float32).astype(float).reshape(-1, 4, 3)[:, [0, 1, 2, 0, 2, 3]]
    corners = random.permuted(np.tile(np.arange(3), (2 * len(quads), 1)), axis=1), corners
    order, triangles = corners[0], corners[1].reshape(-1, 3, 3)
    triangles = np.take_along_axis(triangles, order[..., None], axis=1)
    owners = np.repeat(owners or [0] * len(quads), 2)
    return EdgeFinder(triangles, Mirrors.from_corners(triangles), owners).find(wavelength)


def prism(x, y, levels=(-1, 1)):
    ring = list(zip(x, y, strict=True))
    spans = pairwise(levels)
    return [wall(ring[k - 1], ring[k], *span) for span in spans for k in range(len(ring))]


def ellipse(facets, a=0.2, b=0.2):
    angles = 2 * np.pi * np.arange(facets) / facets
    return a * np.cos(angles), b * np.sin(angles)


@pytest.mark.parametrize("seed", range(5))
def test_a_box_has_twelve_wedges_however_it_is_cut_up(seed):
    edges = find_edges(room(1, 2, 3), seed, owners=[0, 1, 2, 3, 4, 5])
    wedges = edges.wedges
    np.testing.assert_allclose(np.sort(wedges.length), np.repeat([1, 2, 3], 4), atol=1e-5)
    assert not wedges.free.any()
    assert edges.is_corner.all()
    outwards = wedges.ends.mean(axis=1) - wedges.ends.mean(axis=(0, 1))
    for normal in (wedges.first_normal, wedges.second_normal):
        assert ((outwards * normal).sum(axis=1) > 0.4).all()


def test_adjoining_boxes_have_no_wedge_between_them():
    pair = room(1, 1, 1) + np.add(room(1, 1, 1), [1, 0, 0]).tolist()
    edges = find_edges(pair)
    assert len(edges.wedges) == 16
    assert (~edges.is_corner).sum() == 8


@pytest.mark.parametrize(("owners", "rims"), [([0, 0], 6), ([0, 1], 8)])
def test_a_joint_in_a_wall_diffracts_only_between_objects(owners, rims):
    edges = find_edges([wall((0, 0), (1, 0), 0, 1), wall((1, 0), (2, 0), 0, 1)], owners=owners)
    assert edges.wedges.free.sum() == len(edges.wedges) == rims


@pytest.mark.parametrize(("facets", "levels"), [(48, (-1, 1)), (500, (-1, 1)), (64, (-1, 0.2, 1))])
def test_a_column_has_one_rib_for_each_facet(facets, levels):
    edges = find_edges(prism(*ellipse(facets), levels), seed=facets)
    is_rib = edges.ribs.radius > 0
    assert is_rib.sum() == facets
    assert edges.wedges.free[~is_rib].all()
    np.testing.assert_allclose(edges.ribs.radius[is_rib], 0.2, rtol=0.01)
    np.testing.assert_allclose(edges.wedges.length[is_rib], 2, rtol=1e-5)
    assert (edges.row[edges.side] == np.arange(len(edges.side))).all()


def test_an_ellipse_has_its_own_curvature():
    radius = find_edges(prism(*ellipse(200, 0.25, 0.15))).ribs.radius
    extremes = [radius[radius > 0].min(), radius.max()]
    np.testing.assert_allclose(extremes, [0.15**2 / 0.25, 0.25**2 / 0.15], rtol=0.03)


def test_the_wavelength_decides_what_is_round():
    column = prism(*ellipse(16))
    assert find_edges(column, wavelength=0.02).ribs.radius.any()
    assert not find_edges(column, wavelength=0.002).ribs.radius.any()


@pytest.mark.parametrize("seed", range(3))
def test_half_a_column_has_ribs_and_keeps_its_rims(seed):
    edges = find_edges(prism(*ellipse(64))[:32], seed)
    is_rib = edges.ribs.radius > 0
    assert is_rib.sum() == edges.ribs.is_straight.sum() == 31
    assert edges.wedges.free[~is_rib].all()
    np.testing.assert_allclose(edges.ribs.radius[is_rib], 0.2, rtol=0.01)


def test_the_flat_sides_of_a_rounded_pillar_stay_mirrors():
    outline = make_rounded_square(0, 0.4, 0.05, 10)[:-1]
    edges = find_edges(prism(outline.real, outline.imag))
    bodies, counts = np.unique(edges.body, return_counts=True)
    assert bodies[0] == NO_BODY
    assert counts.tolist() == [8, 20, 20, 20, 20]


@pytest.mark.parametrize(("facets", "seed"), [(32, 0), (64, 1), (160, 2)])
def test_a_sphere_curves_alike_in_all_directions(facets, seed):
    zeniths = np.linspace(0.05, np.pi - 0.05, facets // 2)
    edges = find_edges(turn_about_z(0.15 * np.sin(zeniths), 0.15 * np.cos(zeniths), facets), seed)
    ribs = edges.ribs[~edges.wedges.free]
    assert len(set(edges.body)) == 1
    assert not (ribs.is_straight | ribs.is_saddle).any()
    np.testing.assert_allclose(np.median([ribs.radius, 1 / ribs.bow], axis=1), 0.15, rtol=0.03)
    assert np.median(np.abs(ribs.twist)) < 0.1


def test_a_waist_is_a_saddle():
    heights = np.linspace(-0.1, 0.1, 12)
    edges = find_edges(turn_about_z(0.1 + 2 * heights**2, heights, 48))
    assert edges.ribs.is_saddle[edges.ribs.radius > 0].mean() > 0.9
