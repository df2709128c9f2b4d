import re

import pytest
from support import ROOT, C, run_notebook


@pytest.mark.slow
def test_a_drive_through_munich(tmp_path):
    pytest.importorskip("tensorflow")
    printed = run_notebook(ROOT / "examples" / "5_a_drive_through_munich.ipynb", tmp_path)

    def after(words):
        return float(re.search(rf"{words} (-?[\d.]+)", printed)[1])

    wavelength = C / 28e9
    # Some path comes down the street, against the car's 10 m/s.
    assert 0.95 < after("Doppler shift is") / (10 / wavelength) <= 1.001
    # Fresnel's term between the middle and the corners of a 1 m square, less when seen aslant.
    sag = (0.5 - 2 / 14**2) / (2 * after("From"))
    assert 0.7 < after("bends by") / (360 * sag / wavelength) <= 1
    assert abs(after("the gain is")) < 2
    assert 0.05 < after("The car takes") < 5
    assert 1 < after("delay spread is") < 200
    assert after("The drive meets") > 2 * after("and at most")
    assert after("error is") < 0.6 * after("against")
