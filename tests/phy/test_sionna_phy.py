"""With the real Sionna PHY and PyTorch. `make test-phy` gives them their own environment."""

import re

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from support import FEW, ROOT, canyon, equip, relative_error, run_notebook

import sionna_rm as rm

torch = pytest.importorskip("torch")
phy = pytest.importorskip("sionna.phy.channel")


@pytest.mark.parametrize("model", ["pwa", "rm-rt", "replay"])
def test_our_cir_gives_our_cfr(model):
    scene = equip(canyon(), [-30, 2, 9], [[25, -1, 2], [9, 2, 3]], polarization="VH")
    scene.get("rx").velocity = [10, 0, 0]
    channel = rm.PathSolver(model)(scene, **FEW)
    timing = {"sampling_frequency": 1e4, "num_time_steps": 3, "out_type": "torch"}
    frequencies = phy.subcarrier_frequencies(32, 1e6)
    a, tau = channel.cir(**timing)
    ours = channel.cfr(frequencies, **timing)
    assert (ours.dtype, a.dtype, tau.dtype) == (torch.complex64, torch.complex64, torch.float32)
    theirs = phy.cir_to_ofdm_channel(frequencies, a[None], tau[None])
    assert relative_error(theirs[0].cpu(), ours.cpu()) < 1e-9

    dataset = phy.CIRDataset(lambda: iter([(a, tau)]), 2, *a.shape)
    batch = phy.cir_to_ofdm_channel(frequencies, *dataset())
    assert relative_error(batch[1].cpu(), ours.cpu()) < 1e-9


@pytest.mark.parametrize("synthetic", [True, False])
def test_phy_takes_the_drop_in_solvers_paths(synthetic):
    scene = equip(canyon(), [-30, 2, 9], [[25, -1, 2], [9, 2, 3]], polarization="VH")
    scene.get("rx").velocity = [10, 0, 0]
    paths = rm.NearFieldSolver()(scene, synthetic_array=synthetic, **FEW)
    # Under True, `cir` has the centres' delays and Doppler shifts, so the band is narrow.
    spacing, rate, allowed = (3e4, 1e6, 1e-4) if synthetic else (1e6, 1e4, 1e-9)
    timing = {"sampling_frequency": rate, "num_time_steps": 3, "out_type": "torch"}
    a, tau = paths.cir(**timing)
    assert (a.dtype, tau.dtype, tau.ndim) == (torch.complex64, torch.float32, 3 if synthetic else 5)

    frequencies = phy.subcarrier_frequencies(32, spacing)
    response = paths.cfr(frequencies, **timing)
    theirs = phy.cir_to_ofdm_channel(frequencies, a[None], tau[None])
    assert relative_error(theirs[0].cpu(), response.cpu()) < allowed
    taps = paths.taps(32 * spacing, -6, 20, **timing)
    theirs = phy.cir_to_time_channel(32 * spacing, a[None], tau[None], -6, 20)
    assert relative_error(theirs[0].cpu(), taps.cpu()) < allowed
    dataset = phy.CIRDataset(lambda: iter([(a, tau)]), 2, *a.shape)
    batch = phy.cir_to_ofdm_channel(frequencies, *dataset())
    assert relative_error(batch[1].cpu(), response.cpu()) < allowed


def test_gradients_reach_pytorch_through_wrap_and_are_not_dropped_silently():
    scene = equip(rm.load_scene("simple_reflector"), [-1, 0.1, 1], [1, 0, 1], (1, 2), 0.2)

    def solved(height):
        scene.get("rx").position = mi.Point3f(1, 0, height)
        return rm.NearFieldSolver()(scene, **FEW)

    @dr.wrap(source="torch", target="drjit")
    def total(height):
        return dr.sum(solved(height.array).cfr([0.0], normalize_delays=False)[0], axis=None)

    height, step = torch.tensor([1.0], requires_grad=True), 1e-3
    total(height).backward()
    above, below = (total(height.detach() + shift).item() for shift in (step, -step))
    assert height.grad.item() == pytest.approx((above - below) / (2 * step), rel=0.01)

    height = mi.Float(1)
    dr.enable_grad(height)
    with pytest.warns(rm.AccuracyWarning, match="cannot flow into out_type='torch'"):
        solved(height).cfr([0.0], out_type="torch")


def test_tensors_that_numpy_cannot_read_count_as_numbers():
    scene = equip(rm.load_scene(frequency=28e9), [0, 0, 0], [5, 0, 0])
    tones = torch.tensor([-1e6, 0, 1e6], requires_grad=True)
    paths = rm.NearFieldSolver()(scene, **FEW)
    expected = paths.cfr([-1e6, 0, 1e6], out_type="numpy")
    np.testing.assert_array_equal(paths.cfr(tones, out_type="numpy"), expected)
    assert tones.requires_grad

    h = torch.tensor([[1j, 2]], requires_grad=True)
    assert rm.nmse(h.conj(), [[-1j, 2]]) == 0
    assert rm.nmse(h.conj().imag, [[-1, 0]]) == 0
    snr = torch.tensor(3, dtype=torch.bfloat16)
    assert rm.shannon_capacity(h, snr) == pytest.approx(4)

    height = torch.tensor(3.0, requires_grad=True)
    ris = rm.RIS([1, 2, height], num_rows=torch.tensor(2), num_cols=2, spacing=height / 12)
    assert (ris.position.tolist(), ris.num_rows, ris.spacing) == ([1, 2, 3], 2, (0.25, 0.25))


def test_the_ofdm_notebook(tmp_path):
    printed = run_notebook(ROOT / "examples" / "4_ofdm_in_sionna_phy.ipynb", tmp_path)
    curved, plane = map(float, re.findall(r"bit error rate (\S+)", printed))
    assert curved < 1e-2
    assert plane > 0.1
