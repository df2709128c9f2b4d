import numpy as np
import pytest
from commands import prepare, run, saved, table
from support import DATA, needs_data


def test_validate_on_a_scene(tmp_path):
    run(*prepare(tmp_path, "validate"))
    plain, rich = saved(tmp_path, "validate")["cases"]
    at_1_m = {model: errors[-1] for model, errors in plain["median_error"].items()}
    assert at_1_m["replay"] < 1e-8 < at_1_m["rm-rt"] < 0.05 < at_1_m["pwa"]
    assert at_1_m["rm-dp"] == pytest.approx(at_1_m["rm-rt"], rel=0.01)
    assert plain["power_percent"]["foliage"] == 0 < rich["power_percent"]["foliage"]
    assert len(table(tmp_path / "out" / "errors.csv")) == 2 * 2 * 3 * 4 * len(at_1_m)
    assert (tmp_path / "out" / "ecdf_28GHz.png").exists()


@needs_data
@pytest.mark.slow
def test_validate_on_the_authors_data(tmp_path):
    run("validate", "--data", DATA, "--out", tmp_path / "out")
    cases = saved(tmp_path, "validate")["cases"]
    # The authors' published medians with foliage and diffraction; the aim without.
    for case, limit in zip(cases, [6e-3, 4.7e-2, 6e-3, 1.3e-1], strict=True):
        assert max(case["median_error"][model][-1] for model in ("rm-rt", "rm-dp")) <= limit
        assert case["median_error"]["pwa"][-1] > 1
    paper = [[38.36, 4.35, 57.28, 0.01, 0], [48.28, 4.00, 47.71, 0.01, 0]]
    ours = [list(case["power_percent"].values()) for case in cases[1::2]]
    np.testing.assert_allclose(ours, paper, atol=0.02)
