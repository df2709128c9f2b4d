"""Patterns are told apart by what they compute, however narrow the difference."""

import drjit as dr
import mitsuba as mi
import pytest
import sionna.rt as rt

from sionna_rm.scene.patterns import PatternNames, are_smooth


def patterns_of(pattern, polarization="V", **more):
    array = rt.PlanarArray(
        num_rows=1, num_cols=1, pattern=pattern, polarization=polarization, **more
    )
    return array.antenna_pattern.patterns


def polarised(vertical):
    return rt.PolarizedAntennaPattern(v_pattern=vertical, polarization="V").patterns


@pytest.mark.parametrize("pattern", ["iso", "dipole", "hw_dipole", "tr38901"])
@pytest.mark.parametrize("polarization", ["V", "H", "VH", "cross"])
def test_sionnas_patterns_are_smooth(pattern, polarization):
    assert are_smooth(patterns_of(pattern, polarization))


def test_a_null_of_a_microradian_and_moved_poles_are_not():
    def notched(theta, phi):
        return mi.Complex2f(dr.select(dr.abs(phi - 0.3) < 1e-6, 0.0, 1.0), 0)

    assert not are_smooth(polarised(notched))
    assert not are_smooth(patterns_of("iso", "cross", polarization_model="tr38901_1"))


def test_equal_arithmetic_has_one_name_and_other_parameters_another():
    def lobe(power):
        return polarised(lambda theta, phi: mi.Complex2f(dr.sin(theta) ** power, 0))[0]

    name = PatternNames()
    assert name(lobe(2)) == name(lobe(2)) != name(lobe(3))
