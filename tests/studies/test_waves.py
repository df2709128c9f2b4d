"""The wave solvers against each other and closed forms, and the command that uses them."""

import csv

import numpy as np
import pytest
from support import DATA, needs_data, relative_error

from sionna_rm.formats.cross_sections import read_cross_sections
from sionna_rm.formats.fresnel import read_scattered_field
from sionna_rm.studies.waves import solvers
from sionna_rm.studies.waves.scenes import LINE, WAVENUMBER, make_polygon

SMALL = 0.04  # m


def test_line_sources_add_up_to_a_point_source():
    def radiate(kappa):
        return solvers._evaluate_hankel(kappa, np.abs(LINE - 5))

    total = solvers._sum_line_sources(radiate, WAVENUMBER, 5.0)
    assert relative_error(total, solvers.compute_free_field(5, LINE, WAVENUMBER)) < 1e-8


def test_moments_agree_with_the_series():
    ends = 3 + 0.1j, LINE - 2
    free = solvers.compute_free_field(*ends, WAVENUMBER)
    moments = solvers.solve_prisms([make_polygon(0, SMALL, 300)], *ends, WAVENUMBER)
    series = solvers.solve_column(SMALL, *ends, WAVENUMBER, "V")
    assert relative_error(moments - free, series - free) < 1e-4


@pytest.mark.parametrize("polarization", "VH")
def test_a_very_lossy_column_is_a_conductor(polarization):
    arguments = SMALL, 3 + 0.1j, LINE - 2, WAVENUMBER, polarization
    lossy = solvers.solve_column(*arguments, permittivity=-1e8j)
    assert relative_error(lossy, solvers.solve_column(*arguments)) < 1e-6


def test_a_small_sphere_scatters_as_rayleigh_says():
    """Backwards, its electric and its magnetic dipole add up to the amplitude 1.5·k²·a³."""
    radius, distance = 1e-4, 20
    target = np.array([distance + 1e-3j])
    ends = distance + 0j, target, WAVENUMBER
    echo = solvers.solve_sphere(radius, *ends) - solvers.compute_free_field(*ends)
    assert abs(echo.item()) * distance**2 == pytest.approx(
        1.5 * WAVENUMBER**2 * radius**3, rel=5e-3
    )


def test_a_disc_has_its_bright_spot():
    disc = make_polygon(0, 0.1, 200)[:-1]
    centre = np.zeros(1, complex)
    free = solvers.compute_free_field(20, centre, WAVENUMBER)
    total = free + solvers.scatter_off_plate(5, disc, 20 + 0j, centre, WAVENUMBER)
    assert abs(total / free) == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("1e9 90 0 x\n", "line 1"), ("1e9 90 0\n", "line 1"), ("", "rise"), ("1e9 90 0 1\n", "rise")],
)
def test_a_bad_measurement_is_named(text, cause, tmp_path):
    (tmp_path / "meas.V.txt").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_cross_sections(tmp_path / "meas.V.txt")


@needs_data
@pytest.mark.slow
def test_the_measured_plate():
    from sionna_rm.studies.waves import study

    measured = study.read_plate(DATA / "plate")[-1]
    assert study.judge_plate(measured, study.TRACERS['diffraction="full"']) < 0.02


def write_fresnel_file(path, change=lambda lines: lines):
    """The empty chamber's field is 2j, and the object adds view + j·receiver, counted from 0."""
    lines = [
        f"{v + 1} {(12 + 2 * v + r) % 72 + 1} 8 {v} {2 + r} 0 2" for v, r in np.ndindex(36, 49)
    ]
    path.write_text("\n".join(change(lines)))
    return path


def test_fresnels_receivers_are_counted_from_the_transmitter(tmp_path):
    field = read_scattered_field(write_fresnel_file(tmp_path / "f.txt", lambda x: x[1:]), 8)
    expected = (np.arange(36)[:, None] + 1j * np.arange(49)) / 2j
    expected[0, 0] = np.nan
    np.testing.assert_array_equal(field, expected)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda lines: [*lines, "1 2 3"], "line 1765"),
        (lambda lines: [*lines, lines[0]], "twice"),
        (lambda lines: [*lines, "1 1 8 0 0 0 0"], "the rig has not"),
        (lambda lines: lines[:900], "lacks measurements at 8 GHz"),
        (lambda lines: [], "lacks measurements at 8 GHz"),
    ],
)
def test_a_bad_file_of_fresnels_is_named(change, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read_scattered_field(write_fresnel_file(tmp_path / "f.txt", change), 8)


def test_missing_and_damaged_measurements_are_named(tmp_path, monkeypatch):
    from typer.testing import CliRunner

    from sionna_rm.cli import app

    def fail():
        return str(
            CliRunner().invoke(app, ["waves", "--scenes", "box", "--out", tmp_path]).exception
        )

    monkeypatch.setenv("SIONNA_RM_DATA", str(tmp_path))
    assert "needs the folder austin" in fail()
    (tmp_path / "austin").mkdir()
    (tmp_path / "austin" / "IIISA-Reference Data.zip").write_text("no archive")
    assert "is damaged" in fail()


@needs_data
@pytest.mark.slow
def test_the_measured_bar_and_box():
    from sionna_rm.studies.waves import profiles, study, targets

    full = [study.TRACERS['diffraction="full"']]
    assert max(profiles.judge_profile(DATA / "fresnel", "bar", full)) < 0.02
    assert targets.judge_target(DATA / "austin", "box", full).max() < 2


def test_the_command(tmp_path):
    from typer.testing import CliRunner

    from sionna_rm.cli import app

    result = CliRunner().invoke(app, ["waves", "--scenes", "small-mirror", "--out", str(tmp_path)])
    assert result.exit_code == 0, result.output
    [_, (name, *errors)] = csv.reader((tmp_path / "waves.csv").read_text().splitlines())
    *rays, full = map(float, errors)
    assert name == "small-mirror"
    assert min(rays) > 0.1 > 5e-3 > full
    assert (tmp_path / "waves.png").stat().st_size > 10_000
    refused = CliRunner().invoke(app, ["waves", "--scenes", "moon"])
    assert "no scene 'moon'" in str(refused.exception)
