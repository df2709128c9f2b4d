"""Welded edges, corners and columns, on bodies whose answer is plain to see."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import room, wall

from sionna_rm.scene.full_edges import EdgeFinder
from sionna_rm.scene.mirrors import Mirrors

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
    is_rib = edges.radius > 0
    assert is_rib.sum() == facets
    assert edges.wedges.free[~is_rib].all()
    np.testing.assert_allclose(edges.radius[is_rib], 0.2, rtol=0.01)
    np.testing.assert_allclose(edges.wedges.length[is_rib], 2, rtol=1e-5)
    assert (edges.row[edges.side] == np.arange(len(edges.side))).all()


def test_an_ellipse_has_its_own_curvature():
    radius = find_edges(prism(*ellipse(200, 0.25, 0.15))).radius
    extremes = [radius[radius > 0].min(), radius.max()]
    np.testing.assert_allclose(extremes, [0.15**2 / 0.25, 0.25**2 / 0.15], rtol=0.03)


def test_the_wavelength_decides_what_is_round():
    column = prism(*ellipse(32))
    assert find_edges(column, wavelength=0.02).radius.any()
    assert not find_edges(column, wavelength=0.002).radius.any()


def test_half_a_column_is_only_curved():
    edges = find_edges(prism(*ellipse(64))[:32])
    assert not edges.radius.any()
    assert edges.is_curved.sum() == 31
