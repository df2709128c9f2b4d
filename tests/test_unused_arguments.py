"""What Sionna accepts in an argument that it does not use, we accept."""

import numpy as np
import pytest
import sionna.rt as rt
from support import FEW, equip

import sionna_rm as rm

NOT_RATES = [None, 0.0, -1.0, np.nan, np.inf, "unused", [1.0, 2.0]]
MEMBERS = {
    "cir": lambda result, **timing: result.cir(**timing, out_type="numpy")[0],
    "cfr": lambda result, **timing: result.cfr([0.0, 1e6], **timing, out_type="numpy"),
    "taps": lambda result, **timing: result.taps(1e7, -1, 2, **timing, out_type="numpy"),
}


@pytest.fixture(scope="module")
def scene():
    scene = equip(rm.load_scene(frequency=3.5e9), [3, 2, 1], [5, 0, 0], (1, 1))
    scene.get("rx").velocity = [10, 0, 0]
    return scene


def solved(scene, **options):
    """Sionna's paths, and each of our results for the same scene."""
    options |= {"synthetic_array": False, **FEW}
    solvers = rt.PathSolver(), rm.PathSolver(), rm.NearFieldSolver(), rm.NearFieldSolver()
    sionnas, *ours = (solver(scene, **options) for solver in solvers)
    if options.get("los", True):
        ours[-1].a[0][:] += 1e-20
        assert "edited" in repr(ours[-1])
    return sionnas, ours


@pytest.mark.parametrize("member", MEMBERS)
def test_one_time_step_needs_no_sampling_frequency(scene, member):
    sionnas, ours = solved(scene)
    for rate in NOT_RATES:
        expected = MEMBERS[member](sionnas, sampling_frequency=rate)
        for result in ours:
            found = MEMBERS[member](result, sampling_frequency=rate)
            np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


def test_no_paths_need_no_sampling_frequency_or_bandwidth(scene):
    sionnas, ours = solved(scene, los=False)
    calls = [*MEMBERS.values(), lambda x, **timing: x.taps(None, 0, 2, **timing, out_type="numpy")]
    for call in calls:
        expected = call(sionnas, sampling_frequency=None, num_time_steps=3)
        for result in ours:
            found = call(result, sampling_frequency=None, num_time_steps=3)
            np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("member", MEMBERS)
def test_a_sampling_frequency_that_is_used_is_checked(scene, member):
    for result in solved(scene)[1]:
        for rate in NOT_RATES[1:]:
            with pytest.raises(ValueError, match="sampling_frequency"):
                MEMBERS[member](result, sampling_frequency=rate, num_time_steps=2)
        with pytest.raises(ValueError, match="bandwidth must be a number, not None"):
            result.taps(None, 0, 2)


def test_checks_and_cascades_follow_the_same_rule(scene):
    trace = rm.trace(scene, **FEW)
    cascade = rm.cascade(scene, rm.RIS([0, 0, 0], num_rows=2, num_cols=2), **FEW)
    calls = [
        lambda **timing: trace.check(scene, **timing).nmse,
        lambda **timing: cascade.cfr([0.0], np.ones(4), **timing, out_type="numpy"),
    ]
    for call in calls:
        for rate in NOT_RATES:
            np.testing.assert_array_equal(call(sampling_frequency=rate), call())
        with pytest.raises(ValueError, match="sampling_frequency must be a number, not None"):
            call(sampling_frequency=None, num_time_steps=2)
