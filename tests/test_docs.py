import re

import pytest
from support import ROOT

import sionna_rm as rm

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.parametrize("page", list(filter(code, PAGES)), ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    if "tensorflow" in code(page):
        pytest.importorskip("tensorflow")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(code(page), page.name, "exec"), names)
    assert abs(names["h"]).min() > 0


def test_the_script_for_a_bug_report_prints_what_the_page_says(capsys):
    script = code(ROOT / "docs" / "diffraction.md")
    assert len(script.splitlines()) <= 20
    assert "sionna_rm" not in script
    for solver, expected in (
        ("rt.PathSolver", [-1.5, 0.48]),
        ("rm.NearFieldSolver", [-0.52, -0.51]),
    ):
        exec(script.replace("rt.PathSolver", solver), {"rm": rm})
        printed = capsys.readouterr().out.strip("[]\n").split()
        assert list(map(float, printed)) == pytest.approx(expected, abs=0.011)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
