from functools import partial

import numpy as np
import pytest
from scipy.optimize import brentq

import sionna_rm as rm

H = np.random.default_rng(0).normal(size=(3, 5, 4, 2)) @ [1, 1j]


def test_spectral_efficiency_is_the_papers():
    for h, ours in zip(H, rm.spectral_efficiency(H, 30), strict=True):
        s = np.linalg.svd(h)[1]
        rates = [
            sum(min(0.6 * np.log2(1 + x**2 * 30 / k), 4.8) for x in s[:k]) for k in range(1, 5)
        ]
        assert ours == pytest.approx(max(rates))
    assert rm.spectral_efficiency(np.eye(4), 1e9) == pytest.approx(4 * 4.8)
    assert rm.spectral_efficiency(np.diag([1, 0.01]), 1) == pytest.approx(0.6)


@pytest.mark.parametrize("snr", [0.01, 1, 1e4])
def test_water_filling(snr):
    for h, ours in zip(H, rm.shannon_capacity(H, snr), strict=True):
        floors = 1 / np.linalg.svd(h)[1] ** 2
        level = brentq(lambda x, floors=floors: np.maximum(x - floors, 0).sum() - snr, 0, 1e6)
        assert ours == pytest.approx(np.log2(np.maximum(level / floors, 1)).sum())


def test_effective_rank_and_zero_channels():
    assert rm.effective_rank(np.eye(3) * 1e-9) == pytest.approx(3)
    assert rm.effective_rank(np.ones((3, 4))) == pytest.approx(1)
    zero = np.zeros((2, 2))
    found = rm.effective_rank(zero), rm.shannon_capacity(zero, 9), rm.spectral_efficiency(zero, 9)
    assert found == pytest.approx((0, 0, 0))
    with pytest.raises(ValueError, match="zero"):
        rm.nmse(zero, zero)
    with pytest.raises(ValueError, match="shapes differ"):
        rm.nmse(H[0], H)


def test_tensorflow_gives_the_same_numbers():
    tf = pytest.importorskip("tensorflow")
    h = H.astype(np.complex64)
    for metric in (
        lambda x: rm.spectral_efficiency(x, 30),
        lambda x: rm.shannon_capacity(x, 0.3),
        lambda x: rm.nmse(x, H[::-1]),
        rm.effective_rank,
    ):
        found = metric(tf.constant(h))
        assert tf.is_tensor(found)
        np.testing.assert_allclose(found, metric(h), rtol=1e-12)


CFR = np.random.default_rng(1).normal(size=(2, 5, 3, 4, 1, 6, 2)) @ [1, 1j]
MATRIX_METRICS = [
    rm.effective_rank,
    partial(rm.shannon_capacity, snr=3),
    partial(rm.spectral_efficiency, snr=3),
]


@pytest.mark.parametrize("metric", MATRIX_METRICS)
@pytest.mark.parametrize("axes", [(1, 3), [-5, -3]])
def test_the_antennas_axes_can_be_named(metric, axes):
    found = metric(CFR, antenna_axes=axes)
    assert found.shape == (2, 3, 1, 6)
    for rx, tx, time, tone in np.ndindex(found.shape):
        assert found[rx, tx, time, tone] == pytest.approx(metric(CFR[rx, :, tx, :, time, tone]))


@pytest.mark.parametrize("metric", MATRIX_METRICS)
def test_six_axes_without_names_are_a_warning_and_keep_their_meaning(metric):
    with pytest.warns(rm.AccuracyWarning, match=r"antenna_axes=\(1, 3\)") as seen:
        found = metric(CFR)
    [warning] = seen
    assert (warning.message.kind, warning.filename) == ("antenna axes", __file__)
    np.testing.assert_allclose(found[1], metric(CFR[1]))
    np.testing.assert_array_equal(found, metric(CFR, antenna_axes=(-2, -1)))


@pytest.mark.parametrize("axes", [1, (1,), (1, 1), (1, -5), (1, 6), (0, 1, 2), (1.0, 3.0), "13"])
def test_axes_that_name_no_matrix(axes):
    with pytest.raises(ValueError, match="antenna_axes must be two different axes"):
        rm.effective_rank(CFR, antenna_axes=axes)


@pytest.mark.parametrize("metric", MATRIX_METRICS)
def test_tensorflow_takes_named_axes(metric):
    tf = pytest.importorskip("tensorflow")
    traced = tf.function(lambda h: metric(h, antenna_axes=(1, 3)))
    expected = metric(np.moveaxis(CFR, (1, 3), (-2, -1)), antenna_axes=(4, 5))
    np.testing.assert_allclose(traced(tf.constant(CFR)), expected, rtol=1e-12)
    with pytest.warns(rm.AccuracyWarning, match="antenna_axes"):
        metric(tf.constant(CFR))
