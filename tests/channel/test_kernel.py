"""The fused kernel against sums over image sources, written out in float64."""

import drjit as dr
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import C, normalised, relative_error, response

from sionna_rm.channel.channel import Channel
from sionna_rm.channel.solved import SolvedPaths
from sionna_rm.channel.terminals import Links, Terminals
from sionna_rm.channel.terms import Blocks, Gains, Patches, Terms
from sionna_rm.kernels.backend import get_array_types, upload_table
from sionna_rm.optics.wavefronts import Wavefronts


def uploaded(values, *places):
    return Gains(
        upload_table(get_array_types().Float, values.astype(np.complex64).ravel().view("f")),
        *places,
    )


def images(carrier, aperture, distance, size=(9, 7), paths=5, seed=0, listed=False):
    """A channel, and its terms' gains, lengths and Doppler shifts, each [rx, tx, paths].

    If `listed`, it is held in shuffled blocks, with a gain of its own for every pair.
    """
    random = np.random.default_rng(seed)
    zero, velocity = np.zeros((1, 3)), random.uniform(-2, 2, (1, 3))
    rx, tx = (
        Terminals([""], zero, zero, v, random.uniform(-0.5, 0.5, (1, n, 3)) * aperture, 1)
        for n, v in zip(size, (velocity, zero), strict=True)
    )
    turn = Rotation.random(paths, random_state=seed).as_matrix()
    departure = normalised(random.normal(size=(paths, 3)))
    length = distance * random.uniform(1, 1.5, paths)
    gain, doppler = random.normal(size=(paths, 2)) @ [1, 1j], random.uniform(-900, 900, paths)
    sources = np.einsum("pij,npj->npi", turn, tx.points[0, :, None] - length[:, None] * departure)
    rays = sources - rx.points[0, :, None, None]
    lengths = np.linalg.norm(rays, axis=-1)
    shifts = doppler + normalised(rays) @ velocity[0] * carrier / C
    fronts = Wavefronts.mirrors(np.zeros(3), np.zeros(3), length, departure, turn)
    stored, amplitudes = SolvedPaths.from_wavefronts(fronts, doppler=doppler), gain * length
    if listed:
        amplitudes = amplitudes * random.uniform(0.5, 2, lengths.shape)
        rows, columns = (Blocks.from_order(random.permutation(n), 4) for n in size)
        i, j, path = np.indices((len(rows.counts), len(columns.counts), paths)).reshape(3, -1)
        values = amplitudes[
            rows.elements[i, :, None], columns.elements[j, None], path[:, None, None]
        ]
        patches = Patches(0 * i, i, j, path, path, np.arange(len(i)))
        terms = Terms(patches, stored, rows, columns, [uploaded(values, 4, 4)], has_gaps=True)
    else:
        patches = Patches.make_shared(np.zeros(paths, int))
        terms = Terms(patches, stored, *map(Blocks.make_whole, size), [uploaded(amplitudes)])
    return Channel("", carrier, Links(rx, tx), [terms]), amplitudes / lengths, lengths, shifts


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


@pytest.mark.parametrize("listed", [False, True])
def test_members_with_a_path_axis(listed):
    channel, gains, lengths, shifts = images(140e9, 1, 6, listed=listed)
    np.testing.assert_allclose(channel.lengths[0, :, 0], lengths, rtol=1e-13)
    np.testing.assert_allclose(channel.doppler.numpy()[0, :, 0], shifts, atol=1e-3)
    a, tau = channel.cir(sampling_frequency=1e3, num_time_steps=3, out_type="numpy")
    delays = (lengths - lengths.min()) / C
    cycles = shifts[..., None] * np.arange(3) / 1e3 - 140e9 * delays[..., None]
    assert relative_error(a[0, :, 0], gains[..., None] * np.exp(2j * np.pi * cycles)) < 1e-9
    np.testing.assert_allclose(tau[0, :, 0], delays, atol=1e-15)


def test_new_geometry_compiles_nothing():
    hashes = []
    for seed in range(6):
        channel, *_ = images(100e9 + seed * 1e9, 1, 80, paths=4 + seed, seed=seed)
        with dr.scoped_set_flag(dr.JitFlag.KernelHistory, True):
            dr.kernel_history()
            response(channel, np.arange(8) * 1e6 * (seed + 1))
            hashes.append([kernel["hash"] for kernel in dr.kernel_history() if "hash" in kernel])
    assert all(later == hashes[0] for later in hashes)
