"""Seeded property tests: every length against images and a numerical search along the edge."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from support import mirrored, normalised

from sionna_rm.optics.steps import Interaction
from sionna_rm.reference.unfolding import place_vertices, unfold

KINDS = {"R": Interaction.REFLECTION, "T": Interaction.REFRACTION, "-": Interaction.NONE}
KINDS |= {"D": Interaction.DIFFRACTION, "S": Interaction.DIFFUSE}


def true_length(route, points, axes, tx, rx):
    pivots = [k for k, code in enumerate(route) if code in "DS"] or [len(route)]
    for k, code in enumerate(route[: pivots[0]]):
        tx = mirrored(tx, points[k], axes[k]) if code == "R" else tx
    for k in range(len(route) - 1, pivots[-1], -1):
        rx = mirrored(rx, points[k], axes[k]) if route[k] == "R" else rx

    def through(*vertices):
        return np.linalg.norm(np.diff([tx, *vertices, rx], axis=0), axis=1).sum()

    if "D" in route:
        return minimize_scalar(lambda t: through(points[pivots[0]] + t * axes[pivots[0]])).fun
    return through(*points[pivots[0] : pivots[-1] + 1])


def check_vertices(kinds, points, axes, tx, rx):
    """Each lies in its plane or on its edge, and the path turns there by the law for its kind."""
    vertices = place_vertices(tx, rx, kinds, points, axes)
    ends = np.where(kinds[..., None] > 0, vertices, rx[:, None])
    segments = np.diff(np.concatenate([tx[:, None], ends, rx[:, None]], axis=1), axis=1)
    for path, k in np.argwhere(np.isin(kinds, [KINDS[code] for code in "RTD"])):
        axis, offset = axes[path, k], vertices[path, k] - points[path, k]
        before, after = normalised(segments[path, k : k + 2])
        if kinds[path, k] == KINDS["D"]:
            assert np.linalg.norm(np.cross(offset, axis)) < 1e-8
            assert abs(before @ axis) == pytest.approx(abs(after @ axis))
        else:
            assert abs(offset @ axis) < 1e-8
            turned = mirrored(before, 0, axis) if kinds[path, k] == KINDS["R"] else before
            assert np.linalg.norm(np.cross(turned, after)) < 1e-8


@pytest.mark.parametrize("seed", range(10))
def test_lengths_hold_metres_from_the_reference(seed):
    routes = [
        "----",
        "R---",
        "RRRR",
        "TRTR",
        "D---",
        "RDR-",
        "RRDT",
        "TDRR",
        "S---",
        "RSSR",
        "SRS-",
    ]
    random = np.random.default_rng(seed)
    points = random.uniform(-40, 40, (len(routes), 4, 3))
    axes = normalised(random.normal(size=points.shape))
    tx, rx = random.uniform(-40, 40, (2, len(routes), 3))
    kinds = np.array([[KINDS[code] for code in route] for route in routes])
    fronts = unfold(tx, rx, kinds, points, axes)
    check_vertices(kinds, points, axes, tx, rx)

    tx, rx = tx + random.uniform(-3, 3, tx.shape), rx + random.uniform(-3, 3, rx.shape)
    expected = [true_length(*row) for row in zip(routes, points, axes, tx, rx, strict=True)]
    every = np.arange(len(routes))
    all_pairs = fronts.lengths(rx, tx)
    np.testing.assert_allclose(all_pairs[every, every, every], expected, rtol=0, atol=1e-9)
