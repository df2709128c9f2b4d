import csv
import io
import re
from pathlib import Path

import numpy as np
import pytest
from support import C, python, relative_error

import sionna_rm as rm

FIXTURES = Path(__file__).parent / "fixtures"
INSITE, TABLE = FIXTURES / "ground.paths.p2m", FIXTURES / "ground.csv"
SPEEDS = {INSITE: C / 1.000323, TABLE: 2.996955055081703e8}


@pytest.fixture
def read(tmp_path):
    def read(content):
        file = tmp_path / "paths"
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return rm.read_paths(file, frequency=28e9)

    return read


def assert_two_rays(links, speed):
    link, outage = links
    assert len(outage) == 0
    assert link.speed == pytest.approx(speed, rel=1e-5)
    rx, tx = np.array([40.3, 8.5, 2.4]), np.array([0.2, 0.5, 5.5])
    lengths = np.linalg.norm([rx - tx, rx - tx * [1, 1, -1]], axis=1)
    rays = speed / 28e9 / (4 * np.pi * lengths) * np.exp(-2j * np.pi * 28e9 * lengths / speed)
    assert relative_error(rm.fit_routes(link).response(rx, tx, [0]).sum(), rays @ [1, -0.5]) < 1e-4


def resaved(text, delimiter, decimal="."):
    """As a spreadsheet would write it."""
    rows = csv.reader(io.StringIO(text), delimiter="," if "paths_number" in text else " ")
    rows = [
        [c.replace(".", decimal) if re.fullmatch(r"[-+\d.e]+", c) else c for c in row]
        for row in rows
    ]
    out, width = io.StringIO(), max(map(len, rows))
    csv.writer(out, delimiter=delimiter).writerows(row + [""] * (width - len(row)) for row in rows)
    return out.getvalue()


SAVED_AS = {
    "it is": lambda text: text,
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \n"),
    "a legacy comment": lambda text: ("# Straße\n" + text).encode("cp1252"),
    "tabs": lambda text: resaved(text, "\t"),
    "commas": lambda text: resaved(text, ","),
    "semicolons and decimal commas": lambda text: resaved(text, ";", ","),
}


@pytest.mark.parametrize("how", SAVED_AS)
@pytest.mark.parametrize("file", SPEEDS, ids=["insite", "csv"])
def test_files_as_people_save_them(read, file, how):
    assert_two_rays(read(SAVED_AS[how](file.read_text())), SPEEDS[file])


def test_a_file_without_phases_gives_lengths_and_says_so(read):
    lines = [line.split() for line in INSITE.read_text().splitlines()]
    text = "\n".join(" ".join(f[:3] + f[4:] if len(f) == 9 else f) for f in lines)
    link = read(text)[0]
    assert not link.has_phases
    assert "phases missing" in repr(link)
    fit = rm.fit_routes(link)
    np.testing.assert_allclose(fit.lengths(link.rx, link.tx)[0, 0], np.hypot(41, [4, 8]), atol=1e-3)
    with pytest.warns(rm.AccuracyWarning, match="phases are missing"):
        fit.response(link.rx, link.tx, [0])


def test_the_power_sent_scales_the_gains():
    default, louder = (rm.read_paths(INSITE, 28e9, tx_power_dbm=dbm)[0] for dbm in (None, 20))
    np.testing.assert_allclose(louder.gain, default.gain / 10)


def test_every_cut_of_an_insite_file_is_an_error_with_its_line(read):
    text = INSITE.read_text().rstrip()
    for length in range(len(text)):
        with pytest.raises(ValueError, match=r"line \d+"):
            read(text[:length])


def test_every_cut_within_a_row_of_a_table_is_an_error_with_its_line(read):
    text = TABLE.read_text().rstrip()
    for length in range(len(text)):
        if text[length] != "\n" and (text[length - 1] != "\n" or text[:length].count("\n") == 1):
            with pytest.raises(ValueError, match=r"line \d+"):
                read(text[:length])


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (INSITE, "\n2\n", "\n1\n", "line 14: .*more here"),
        (INSITE, "Tx-R-Rx", "Tx-Rx", "line 10: .*0 interactions"),
        (INSITE, "30 6.75 0", "30 nan 0", "line 12: 'nan' is not a number"),
        (INSITE, "e-07", "e-08", "must be in metres"),
        (INSITE, "\n2\n", "\n1 -99.5 -69.4 2 87.1 250\n", "line 2: .*InSite"),
        (TABLE, "\n1,,", "\nthe end\n1,,", "line 3: .*'the end' is not a number"),
        (TABLE, "2_phase", "2_faze", "line 2: .*2_phase"),
        (TABLE, "0,2.0,", "0,1.0,", "line 2: .*more paths"),
        (TABLE, "[0. 0. 6.]", "[__import__ 0 6]", "line 2: .*not a number"),
    ],
)
def test_wrong_content_is_named_with_its_line(read, file, old, new, message):
    assert old in file.read_text()
    with pytest.raises(ValueError, match=message):
        read(file.read_text().replace(old, new))


def test_other_kinds_of_file(read):
    with pytest.raises(ValueError, match="not a text file"):
        read(b"PK\x03\x04\x14\x00\x00\x00")
    with pytest.raises(FileNotFoundError):
        rm.read_paths("nowhere.p2m", 28e9)


def test_reading_fitting_and_the_command_need_no_sionna(tmp_path):
    code = """
import sys
from sionna_rm.cli import app
app(["channel", sys.argv[1], "--frequency", "28GHz", "--tx-array", "1x2", "--rx-array", "3x1",
     "--spacing", "40cm", "--out", sys.argv[2]], standalone_mode=False)
assert not {"sionna", "mitsuba", "drjit", "tensorflow"} & set(sys.modules)
"""
    assert "1 of the file's 2 links have no paths" in python(code, INSITE, tmp_path / "h.npz")
    saved = np.load(tmp_path / "h.npz")
    rx, tx = [[40, 9, 2.4], [40, 9, 2], [40, 9, 1.6]], [[0, -0.2, 6], [0, 0.2, 6]]
    np.testing.assert_allclose(saved["rx_elements"][0], rx)
    expected = rm.fit_routes(rm.read_paths(INSITE, 28e9)[0]).response(rx, tx, [0])
    assert relative_error(saved["h"][0], expected) < 1e-10
