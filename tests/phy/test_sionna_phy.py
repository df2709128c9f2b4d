"""With the real Sionna PHY and PyTorch. `make test-phy` gives them their own environment."""

import re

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


def test_the_ofdm_notebook(tmp_path):
    printed = run_notebook(ROOT / "examples" / "4_ofdm_in_sionna_phy.ipynb", tmp_path)
    curved, plane = map(float, re.findall(r"bit error rate (\S+)", printed))
    assert curved < 1e-2
    assert plane > 0.1
