"""The fused kernel against sums over image sources, written out in float64."""

import drjit as dr
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import C, normalised, relative_error, response

from sionna_rm.channel.channel import Channel
from sionna_rm.channel.reference import float64_response
from sionna_rm.channel.terminal import Terminal
from sionna_rm.channel.terms import FormulaTerms, ListedTerms
from sionna_rm.model.wavefronts import Wavefronts


def images(carrier, aperture, distance, size=(9, 7), paths=5, seed=0, listed=False):
    """A channel, and its terms' gains, lengths and Doppler shifts, each [rx, tx, paths]."""
    random = np.random.default_rng(seed)
    rx, tx = (
        Terminal("", *np.zeros((3, 3)), random.uniform(-0.5, 0.5, (n, 3)) * aperture, 1)
        for n in size
    )
    turn = Rotation.random(paths, random_state=seed).as_matrix()
    departure = normalised(random.normal(size=(paths, 3)))
    length = distance * random.uniform(1, 1.5, paths)
    gain, doppler = random.normal(size=(paths, 2)) @ [1, 1j], random.uniform(-900, 900, paths)
    sources = np.einsum("pij,npj->npi", turn, tx.points[:, None] - length[:, None] * departure)
    lengths = np.linalg.norm(rx.points[:, None, None] - sources, axis=-1)
    gains, shifts = gain * length / lengths, np.broadcast_to(doppler, lengths.shape)
    if listed:
        pair = np.repeat(np.arange(size[0] * size[1]), paths)
        terms = ListedTerms(size, pair, lengths.ravel(), gains.reshape(-1, 1, 1), shifts.ravel())
    else:
        fronts = Wavefronts.mirrors(np.zeros(3), np.zeros(3), length, departure, turn)
        terms = FormulaTerms(fronts, gain[:, None, None], doppler, rx.points, tx.points)
    return Channel("", carrier, None, [rx], [tx], {(0, 0): [terms]}), gains, lengths, shifts


def summed(gains, lengths, frequencies):
    return np.einsum(
        "rtp,rtpf->rtf", gains, np.exp(-2j * np.pi * lengths[..., None] * frequencies / C)
    )


GRIDS = {
    "one": np.array([0.02]),
    "two": np.array([-0.001, 0.001]),
    "narrow": np.linspace(-1e-5, 1e-5, 40),
    "uniform": np.linspace(-0.05, 0.05, 101),
    "rounded": np.linspace(-0.05, 0.05, 77).astype(np.float32).astype(float),
    "scattered": np.random.default_rng(0).uniform(-0.05, 0.05, 37),
}


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("carrier", [28e9, 300e9])
def test_every_fast_path_holds_to_1e_6(carrier, listed, grid):
    offsets = GRIDS[grid] * carrier
    for aperture in (0.05, 1, 10):
        for distance in (1, 12, 100, 2000):
            channel, gains, lengths, _ = images(carrier, aperture, distance, listed=listed)
            truth = summed(gains, lengths, carrier + offsets)
            assert relative_error(response(channel, offsets)[0, :, 0, :, 0], truth) < 1e-6
            assert relative_error(float64_response(channel, offsets)[0, :, 0], truth) < 1e-13


@pytest.mark.parametrize(
    ("size", "columns"), [((1, 1), 1), ((1031, 1029), 1), ((3, 50001), 1), ((301, 277), 3)]
)
def test_tiles_that_overhang_the_arrays(size, columns):
    channel, gains, lengths, _ = images(140e9, 1, 80, size, paths=2)
    offsets = np.arange(columns) * 1e7
    truth = summed(gains, lengths - lengths.min(), 140e9 + offsets)
    assert relative_error(channel.cfr(offsets, out_type="numpy")[0, :, 0, :, 0], truth) < 1e-8


def test_paths_in_several_batches():
    channel, gains, lengths, _ = images(28e9, 1, 80, (1, 3000), paths=400)
    truth = summed(gains, lengths, np.array([28e9]))
    assert relative_error(response(channel)[0, :, 0, :, 0], truth) < 1e-8
    np.testing.assert_allclose(channel.lengths[0, :, 0], lengths, rtol=1e-12)


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("distance", [3, 2000])
def test_taps_with_doppler(listed, distance):
    channel, gains, lengths, shifts = images(140e9, 1, distance, listed=listed)
    delays, lags, times = (lengths - lengths.min()) / C, np.arange(-6, 45), np.arange(3) / 1e3
    terms = gains * np.exp(-2j * np.pi * 140e9 * delays)
    turning = np.exp(2j * np.pi * shifts[..., None] * times)
    truth = np.einsum(
        "rtp,rtps,rtpl->rtsl", terms, turning, np.sinc(lags - 1e7 * delays[..., None])
    )
    taps = channel.taps(1e7, -6, 44, sampling_frequency=1e3, num_time_steps=3, out_type="numpy")
    assert relative_error(taps[0, :, 0], truth) < 1e-8


def test_one_kernel_runs_and_new_geometry_compiles_nothing():
    hashes = []
    for seed in range(6):
        channel, *_ = images(100e9 + seed * 1e9, 1, 80, paths=4 + seed, seed=seed)
        with dr.scoped_set_flag(dr.JitFlag.KernelHistory, True):
            dr.kernel_history()
            response(channel, np.arange(8) * 1e6 * (seed + 1))
            hashes.append([kernel["hash"] for kernel in dr.kernel_history() if "hash" in kernel])
    assert len(hashes[0]) == 1
    assert all(later == hashes[0] for later in hashes)
