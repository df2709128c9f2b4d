import re

import nbformat
import numpy as np
import pytest
from scipy.constants import epsilon_0
from support import ROOT, list_files, run_notebook

from sionna_rm.studies.waves.scenes import LINE, WAVENUMBER
from sionna_rm.studies.waves.solvers import solve_column


def numbers(pattern, printed):
    return [float(found) for found in re.findall(pattern, printed)]


@pytest.mark.parametrize("file", list_files(ROOT / "examples", "*.ipynb"), ids=lambda x: x.stem)
def test_it_is_stored_with_its_plots_and_installs_the_package(file):
    cells = [cell for cell in nbformat.read(file, 4).cells if cell.cell_type == "code"]
    assert "%pip install" in cells[0].source
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in out.get("data", ()) for cell in cells for out in cell.outputs)
    assert file.stat().st_size < 500_000
    assert file.name in (ROOT / "docs" / "gallery.md").read_text()


def test_one_line(tmp_path):
    printed = run_notebook(ROOT / "examples" / "1_one_line.ipynb", tmp_path)
    plane, curved = numbers(r"effective rank (\S+)", printed)
    assert curved > 4 * plane


@pytest.mark.slow
def test_your_own_scene(tmp_path):
    assert "Use replay" in run_notebook(ROOT / "examples" / "2_your_own_scene.ipynb", tmp_path)


@pytest.mark.slow
def test_optimise_in_tensorflow(tmp_path):
    pytest.importorskip("tensorflow")
    printed = run_notebook(ROOT / "examples" / "3_optimise_in_tensorflow.ipynb", tmp_path)
    confirmed, predicted = numbers(r"(\S+) times", printed)
    assert confirmed > 1.3
    assert "AutoGraph could not transform" not in printed
    assert confirmed == pytest.approx(predicted, rel=0.05)


@pytest.mark.slow
def test_a_person_walks_past(tmp_path):
    printed = run_notebook(ROOT / "examples" / "8_a_person_walks_past.ipynb", tmp_path)
    rays, full = numbers(r"(\S+) dB in the middle", printed)
    skin = 16.5 - 26j / (2 * np.pi * 28e9 * epsilon_0)
    endless = solve_column(0.18, 4.5 + 0j, LINE[64:65] - 1.5, WAVENUMBER, "V", skin)
    assert rays < -100
    # The wave over the head is the difference.
    assert full == pytest.approx(20 * np.log10(6 * abs(endless.item())), abs=1)


@pytest.mark.slow
def test_traffic_passes_a_link(tmp_path):
    printed = run_notebook(ROOT / "examples" / "9_traffic_passes_a_link.ipynb", tmp_path)
    in_sight, behind_a_car = numbers(r"(\S+) dB over free space", printed)
    assert abs(in_sight) < 6
    assert behind_a_car < in_sight - 10


@pytest.mark.slow
def test_recover_a_permittivity(tmp_path):
    printed = run_notebook(ROOT / "examples" / "7_recover_a_permittivity.ipynb", tmp_path)
    curved, plane = numbers(r"permittivity (\S+),", printed)
    assert curved == pytest.approx(6.5, rel=0.02)
    assert abs(plane - 6.5) > 1
    assert numbers(r"NMSE (\S+)", printed)[0] == pytest.approx(1e-3, rel=0.2), "the noise"


@pytest.mark.slow
def test_the_position_error_bound_matches_its_closed_form(tmp_path):
    printed = run_notebook(ROOT / "examples" / "10_position_error_bound.ipynb", tmp_path)
    computed, closed_form, direct, with_reflections = numbers(r"(\S+) mm", printed)
    assert computed == pytest.approx(closed_form, rel=0.01)
    assert with_reflections < direct / 10


@pytest.mark.slow
def test_movable_antennas(tmp_path):
    pytest.importorskip("tensorflow")
    printed = run_notebook(ROOT / "examples" / "11_movable_antennas.ipynb", tmp_path)
    confirmed, predicted = numbers(r"(\S+) times", printed)
    assert confirmed > 1.2
    assert confirmed == pytest.approx(predicted, rel=0.02)


@pytest.mark.slow
def test_sensing_finds_the_front_of_the_trunk(tmp_path):
    printed = run_notebook(ROOT / "examples" / "12_sensing_a_walking_person.ipynb", tmp_path)
    assert numbers(r"range (\S+) m", printed) == pytest.approx([2.89, 2.89], abs=0.05)
    assert numbers(r"speed (\S+) m/s", printed) == pytest.approx([1.2], abs=0.1)
    assert numbers(r"sideways (\S+) m", printed) == pytest.approx([0.29], abs=0.03)
