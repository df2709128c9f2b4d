"""`sionna-rm selftest`, and the faults of CUDA that it is there to catch."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
from support import FEW, FULL, canyon, relative_error, response
from typer.testing import CliRunner

import sionna_rm as rm
from sionna_rm.channel import routed
from sionna_rm.cli import app
from sionna_rm.geometry import images
from sionna_rm.kernels import backend
from sionna_rm.studies.waves.scenes import LINE, WAVENUMBER, make_column, make_prisms
from sionna_rm.studies.waves.study import load_wave_scene


def test_it_names_the_software_and_passes():
    done = CliRunner().invoke(app, ["selftest"])
    assert done.exit_code == 0, done.output
    for words in (f"sionna-rm {rm.__version__}", f"drjit {dr.__version__}", mi.variant()):
        assert words in done.output
    assert done.output.count(": ok") == 4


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
def stepped_sine(monkeypatch):
    """Like CUDA, take the sine of float32 in whole steps of 2⁻²⁵ turns."""
    sine, step = dr.sin, 2 * np.pi / 2**25

    def stepped(angle):
        if not dr.is_array_v(angle) or dr.type_v(angle) != dr.VarType.Float32:
            return sine(angle)
        return sine(dr.trunc(angle / step) * step)

    monkeypatch.setattr(dr, "sin", stepped)
    monkeypatch.setattr(dr, "sincos", lambda angle: (stepped(angle), dr.cos(angle)))
    assert dr.sin(mi.Float(1e-7))[0] == 0


def test_small_sines_keep_their_digits(stepped_sine):
    angles = np.outer([-1, 1], np.geomspace(1e-20, 2.5, 2000)).ravel().astype(np.float32)
    sines = backend.compute_sine(mi.Float(angles)).numpy()
    np.testing.assert_allclose(sines, np.sin(angles.astype(float)), rtol=1e-6)


def test_it_fails_where_small_sines_are_zero(stepped_sine, monkeypatch):
    assert CliRunner().invoke(app, ["selftest"]).exit_code == 0
    monkeypatch.setattr(backend, "_SMALL_ANGLE", 0.0)
    done = CliRunner().invoke(app, ["selftest"])
    assert done.exit_code == 1
    assert "WRONG" in next(line for line in done.output.splitlines() if "boundary" in line)


@pytest.mark.parametrize(
    ("case", "limit"),
    [
        (make_prisms(np.array([2, 2 + 0.75j])), 1e-3),
        (make_prisms(np.array([1.5, 1.5 + 0.75j]), np.array([3.5, 3.5 + 0.75j])), 1e-2),
        (make_column(2 + 0.125j, 0.125, 96), 1e-3),
    ],
    ids=["screen", "two screens", "column"],
)
def test_full_diffraction_holds_on_a_shadows_boundary(stepped_sine, case, limit):
    """Each body just touches the x axis, on which both antennas stand."""
    scene = load_wave_scene(case)
    scene.rx_array = scene.tx_array
    paths = rm.NearFieldSolver()(scene, **FULL, refraction=False)
    middle = case.solve()[len(LINE) // 2 - 1 :][:2].mean()
    assert relative_error(response(paths).item() * 2 * WAVENUMBER, middle) < limit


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
