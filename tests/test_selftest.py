"""`sionna-rm selftest`, and the fault of CUDA that it is there to catch."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from support import FEW, canyon, response
from typer.testing import CliRunner

import sionna_rm as rm
from sionna_rm.channel import images, routed
from sionna_rm.cli import app


def test_it_names_the_software_and_passes():
    done = CliRunner().invoke(app, ["selftest"])
    assert done.exit_code == 0, done.output
    for words in (f"sionna-rm {rm.__version__}", f"drjit {dr.__version__}", mi.variant()):
        assert words in done.output
    assert done.output.count(": ok") == 3


def test_it_fails_where_directions_have_twenty_bits(monkeypatch):
    def coarse(vector):
        bits = dr.reinterpret_array(mi.UInt64, 1 / dr.norm(vector))
        return vector * dr.reinterpret_array(mi.Float64, bits >> 32 << 32)

    for module in (images, routed):
        monkeypatch.setattr(module, "normalise", coarse)
    done = CliRunner().invoke(app, ["selftest"])
    assert done.exit_code == 1
    assert "WRONG" in next(line for line in done.output.splitlines() if "Diffracted" in line)


@pytest.fixture
def without_coarse_reciprocals(monkeypatch):
    """Refuse each operation that CUDA's fast math does with 20 bits in float64."""

    def is_double(value):
        return dr.is_array_v(value) and dr.type_v(value) == dr.VarType.Float64

    def guarded(function, is_coarse):
        def call(*arguments):
            assert not is_coarse(*arguments), f"{function.__name__} in float64"
            return function(*arguments)

        return call

    def by_scalar(vector, divisor):
        return dr.is_array_v(divisor) and dr.depth_v(divisor) == 1

    for name in ("rcp", "rsqrt", "normalize", "tan"):
        monkeypatch.setattr(dr, name, guarded(getattr(dr, name), is_double))
    for kind in (mi.Array2f64, mi.Array3f64):
        for name in ("__truediv__", "__itruediv__"):
            monkeypatch.setattr(kind, name, guarded(getattr(kind, name), by_scalar))
    with pytest.raises(AssertionError):
        mi.Array3f64(1) / mi.Float64(2)


@pytest.mark.parametrize("model", ["replay", "rm-rt", "rm-dp", "exhaustive"])
def test_no_kernel_takes_a_coarse_reciprocal(without_coarse_reciprocals, model):
    flags = dr.flag(dr.JitFlag.FastMath)
    scene = canyon(size=(16, 16) if model == "replay" else (1, 2), spacing=0.05)
    scene.get("rx").velocity = [3, 1, 0]
    options = {"progress": False} if model == "exhaustive" else {"self_check": False}
    paths = rm.NearFieldSolver(model=model, **options)(scene, max_depth=2, diffraction=True, **FEW)
    assert np.abs(response(paths)).all()
    for member in (paths.doppler, paths.theta_r, paths.vertices):
        assert np.isfinite(member.numpy()).all()
    assert dr.flag(dr.JitFlag.FastMath) == flags
