"""What a user is told whose Sionna RT is too old, or has changed inside."""

import tomllib

import pytest
import sionna.rt as rt
from packaging.requirements import Requirement
from packaging.version import Version
from sionna.rt.path_solvers import sb_deterministic
from support import ROOT, canyon, python

import sionna_rm as rm
from sionna_rm import _sionna

TRY_ALL = """
import sionna_rm as rm
from sionna_rm import scene, search, studies
print(rm.nmse([2], [1]), hasattr(rm, "nothing"))
for call in (
    lambda: rm.load_scene(),
    lambda: rm.NearFieldSolver()(rm.load_scene()),
    lambda: search.launch,
    lambda: studies.staging,
    lambda: scene.describe_backend,
):
    try:
        call()
    except ImportError as error:
        print(error)
"""


def test_an_old_sionna_is_named_and_the_rest_works(tmp_path):
    (tmp_path / "sionna").mkdir()
    (tmp_path / "sionna" / "__init__.py").write_text("")
    (tmp_path / "sionna" / "rt.py").write_text("__version__ = '1.2.1'")
    code = f"import sys; sys.path.insert(0, sys.argv[1])\n{TRY_ALL}"
    working, *errors = python(code, tmp_path).splitlines()
    assert (working, len(errors)) == ("1.0 False", 5)
    for error in errors:
        assert "needs sionna-rt 2.2.0, but 1.2.1 is installed" in error


def test_a_name_that_cannot_be_imported_comes_with_the_version():
    code = "import sionna_rm, sionna.rt.scene_utils as utils; del utils.process_xml"
    error = python(code + TRY_ALL).splitlines()[1]
    assert error.startswith(f"sionna-rt {rt.__version__} lacks")
    assert "process_xml" in error


@pytest.fixture
def scene():
    """A scene from before the test's changes, which the next call then checks for."""
    scene = canyon()
    _sionna.require_fitting_sionna.cache_clear()
    return scene


def test_an_old_sionna_that_imports_is_refused_too(scene, monkeypatch):
    monkeypatch.setattr(rt, "__version__", "2.1.0")
    for call in (rm.load_scene, lambda: rm.trace(scene), lambda: rm.set_frequency(scene, 3e9)):
        with pytest.raises(ImportError, match=r"needs sionna-rt 2\.2\.0, but 2\.1\.0"):
            call()


def test_missing_private_parts_are_all_named(scene, monkeypatch):
    generator = sb_deterministic.SBDeterministicCandidateGenerator
    monkeypatch.setattr(rt, "__version__", "2.2.7")
    monkeypatch.delattr(rt.Scene, "_endpoints")
    monkeypatch.setattr(rt, "Paths", type("Paths", (), {"tau": property(lambda self: self._tau)}))
    monkeypatch.setattr(generator, "_shoot_and_bounce_loop", lambda self, sampler: None)
    with pytest.raises(ImportError, match=r"sionna-rt 2\.2\.7 lacks") as raised:
        rm.trace(scene)
    message = str(raised.value)
    assert all(name in message for name in ("Scene._endpoints", "Paths._a_real", "counting_mode"))
    assert not any(name in message for name in ("Paths._tau", "sampler", "RadioMaterial"))


def test_the_version_that_is_named_is_the_floor():
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    [needed] = [each for each in map(Requirement, dependencies) if each.name == "sionna-rt"]
    [floor] = [bound.version for bound in needed.specifier if bound.operator == ">="]
    assert Version(floor) == Version(_sionna._TESTED)
