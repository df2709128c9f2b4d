"""An `AccuracyWarning` can be acted on without reading its sentence."""

import ast
import re
from itertools import pairwise

import pytest
from support import (
    FEW,
    GROUND,
    ROOT,
    equip,
    list_files,
    relative_error,
    response,
    wall,
    write_scene,
)

import sionna_rm as rm

WARNERS = "note_caution", "note_worst_link", "warn_inaccurate", "Caution"


@pytest.fixture
def half_shaded(tmp_path):
    """A wall hides half of the second receiver's array, and nothing of the first's."""
    file = write_scene(tmp_path, [GROUND, wall((19, 0.1), (19, 9), 0, 9)], "mat-itu_metal")
    scene = rm.load_scene(file, frequency=28e9)
    return equip(scene, [0, 0, 3], [[20, -9, 3], [20, 0, 3]], (1, 1), 0.4, (1, 4))


def test_it_names_the_links_and_the_estimate(half_shaded):
    with pytest.warns(rm.AccuracyWarning) as caught:
        h = response(rm.PathSolver()(half_shaded, **FEW))
    [warning] = [record.message for record in caught]
    assert (warning.kind, warning.links, warning.further) == ("model error", ((1, 0),), ())
    truth = response(rm.PathSolver("replay")(half_shaded, **FEW))
    assert warning.estimate == pytest.approx(relative_error(h[1], truth[1]), rel=1e-3)


def test_further_causes_come_with_it(half_shaded):
    half_shaded.get("rx").position = [0, 0, 3]
    with pytest.warns(rm.AccuracyWarning) as caught:
        rm.PathSolver()(half_shaded, **FEW)
    [warning] = [record.message for record in caught]
    [other] = warning.further
    assert (warning.kind, other.kind) == ("model error", "monostatic")
    assert (other.links, other.estimate) == (((0, 0),), None)
    assert str(other) in str(warning)


def test_the_manual_lists_every_kind():
    raised = set()
    for file in list_files(ROOT / "sionna_rm", "**/*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            # The kind follows the function's name, in a call of it or of `partial`.
            words = [node.func, *node.args] if isinstance(node, ast.Call) else []
            for name, kind in pairwise(words):
                if isinstance(kind, ast.Constant) and ast.unparse(name).endswith(WARNERS):
                    raised.add(kind.value)
    table = (ROOT / "docs" / "limits.md").read_text().partition("| `kind` | Cause |")[2]
    assert raised == set(re.findall(r'`"([a-z_ ]+)"`', table))
