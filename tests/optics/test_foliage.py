import numpy as np
import pytest

import sionna_rm as rm
from sionna_rm.optics.foliage import compute_attenuation, measure_depth


@pytest.mark.parametrize("seed", range(5))
def test_depth_matches_sampling_along_the_path(seed):
    random = np.random.default_rng(seed)
    volumes = [
        rm.Foliage(random.uniform(-5, 5, 3), random.uniform(4, 12, 3), random.uniform(0, 3))
        for _ in range(4)
    ]
    lines = random.uniform(-12, 12, (6, 4, 3))
    lines[0, 1, 1:] = lines[0, 0, 1:]
    steps = np.diff(lines, axis=1)
    points = lines[:, :-1, None] + steps[:, :, None] * np.linspace(0, 1, 20001)[:, None]
    inside = np.zeros(points.shape[:3], bool)
    for volume in volumes:
        x, y, z = np.moveaxis(points - volume.center, -1, 0)
        flat = (x + 1j * y) * np.exp(-1j * volume.yaw)
        inside |= (np.abs(np.stack([flat.real, flat.imag, z], -1)) < np.divide(volume.size, 2)).all(
            -1
        )
    expected = (inside.mean(axis=-1) * np.linalg.norm(steps, axis=-1)).sum(axis=1)
    np.testing.assert_allclose(measure_depth(volumes, lines), expected, atol=0.01)


@pytest.mark.parametrize(("depth", "decibels"), [(10, 11.594), (50, 34.186)])
def test_weissbergers_loss_at_28_ghz(depth, decibels):
    line = np.array([[[-99.0, 0, 0], [99, 0, 0]]])
    factor = compute_attenuation([rm.Foliage([0, 0, 0], [depth, 1, 1])], line, 28e9)
    assert -20 * np.log10(factor[0]) == pytest.approx(decibels, abs=0.01)


def test_leaving_the_models_range_has_to_be_asked_for():
    line = np.array([[[-300.0, 0, 0], [300, 0, 0]]])
    for size, frequency, cause in ((5, 140e9, "140 GHz"), (500, 28e9, "depth of 500 m")):
        with pytest.raises(ValueError, match=cause):
            compute_attenuation([rm.Foliage([0, 0, 0], [size, 1, 1])], line, frequency)
        allowed = rm.Foliage([0, 0, 0], [size, 1, 1], extrapolate=True)
        assert 0 < compute_attenuation([allowed], line, frequency)[0] < 1
