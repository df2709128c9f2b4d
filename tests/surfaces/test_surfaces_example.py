import re

import pytest
from support import ROOT, run_notebook


@pytest.mark.slow
def test_focusing_and_surfaces(tmp_path):
    printed = run_notebook(ROOT / "examples" / "6_focusing_and_surfaces.ipynb", tmp_path)
    near, far, without, one_bit, two_bits, any_phase = map(float, re.findall(r"(\S+) dB", printed))
    assert min(near, far) > 10
    assert any_phase > without + 10
    # Rounding to b bits keeps sinc²(2⁻ᵇ) of the power.
    assert abs(any_phase - one_bit - 3.92) < 0.5
    assert abs(any_phase - two_bits - 0.91) < 0.3
    assert "Warning" not in printed
