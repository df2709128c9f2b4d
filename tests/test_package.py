import ctypes.util
import platform
import re
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version
from support import ROOT, list_files, python

import sionna_rm as rm
from sionna_rm._llvm import find_packaged_llvm, require_working_llvm

on_x86_linux = pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="no LLVM wheel here"
)


def test_import_and_help_load_neither_sionna_nor_tensorflow():
    code = """
import sys, sionna_rm
from sionna_rm.cli import app
app(["--help"], standalone_mode=False)
print({"sionna", "mitsuba", "drjit", "tensorflow", "numpy"} & set(sys.modules))
"""
    printed = python(code)
    assert "compare" in printed
    assert printed.endswith("set()\n")


def test_every_public_name_is_documented():
    manual = (ROOT / "docs" / "api.md").read_text()
    assert sorted(re.findall(r"^- `(\w+)`$", manual, re.MULTILINE)) == sorted(rm.__all__)


def test_help_offers_no_option_that_is_refused():
    assert "estimator: " in rm.trace.__doc__
    assert "estimator: " not in rm.survey.__doc__


def test_the_lowest_constraints_are_the_floors():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = (ROOT / "constraints-lowest.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if "==" in line)
    for needed in map(Requirement, project["dependencies"]):
        [floor] = [bound.version for bound in needed.specifier if bound.operator == ">="]
        assert Version(pins[needed.name]) == Version(floor), needed.name


@on_x86_linux
def test_llvm_is_chosen_unless_the_user_has():
    code = "import os, sionna_rm; print(os.environ['DRJIT_LIBLLVM_PATH'])"
    assert Path(python(code).strip()).is_file()
    assert python(code, DRJIT_LIBLLVM_PATH="mine") == "mine\n"
    require_working_llvm((19, 1, 0))
    with pytest.raises(RuntimeError, match="import sionna_rm before"):
        require_working_llvm((16, 0, 6))


def test_a_mac_traces_on_its_cpu_or_says_why_it_cannot(monkeypatch):
    code = """
import platform, sys
platform.system = lambda: "Darwin"
import sionna_rm
print(sys.modules["mitsuba"].variant())
"""
    assert python(code) == "llvm_ad_mono_polarized\n"
    scene = rm.load_scene()
    monkeypatch.setattr("mitsuba.variant", lambda: "metal_ad_mono_polarized")
    with pytest.raises(RuntimeError, match="import sionna_rm before sionna"):
        rm.survey(scene)


def test_a_mac_on_metal_for_want_of_llvm_is_told_to_install_it(monkeypatch):
    scene = rm.load_scene()
    monkeypatch.setattr("platform.system", lambda: "Darwin")
    monkeypatch.setattr("mitsuba.variant", lambda: "metal_ad_mono_polarized")
    monkeypatch.setattr("drjit.has_backend", lambda _: False)
    for call in (rm.trace, rm.survey, rm.PathSolver(), rm.NearFieldSolver()):
        with pytest.raises(RuntimeError, match=r"Install LLVM .*brew install llvm"):
            call(scene)
    with pytest.raises(RuntimeError, match=r"Install LLVM .*brew install llvm"):
        rm.load_scene()


@pytest.mark.parametrize("system", ["Darwin", "Linux"])
def test_without_llvm_fits_work_and_all_else_says_to_install_it(tmp_path, system):
    code = """
import platform, sys
platform.system = lambda: sys.argv[1]
import sionna_rm as rm
from sionna_rm import studies
trace = rm.load(sys.argv[2])
print(trace.fit().response([5, 0, 0], [0, 0, 0], [0]).shape)
calls = [
    lambda: trace.channel().cfr([0]),
    lambda: rm.link_responses([trace.link()], [0, 0, 0], [0, 0, 0], [0]),
    lambda: rm.load_scene(),
    lambda: studies.staging,
]
for call in calls:
    try:
        call()
    except RuntimeError as error:
        print(error)
"""
    saved, absent = ROOT / "tests/traces/fixtures/version_1_rm-rt.npz", str(tmp_path / "libLLVM")
    printed = python(code, system, saved, DRJIT_LIBLLVM_PATH=absent, CUDA_VISIBLE_DEVICES="")
    shape, *errors = printed.splitlines()
    assert (shape, len(errors)) == ("(1, 1, 1)", 4)
    for error in errors:
        assert "Install LLVM" in error
        assert absent in error
        assert ("brew" in error) == (system == "Darwin")


@on_x86_linux
def test_an_llvm_that_would_abort_gives_an_error_instead():
    old = ctypes.util.find_library("LLVM-15")
    if old is None:
        pytest.skip("LLVM 15 is not installed")
    code = """
import sionna.rt as rt, sionna_rm as rm
try:
    rm.PathSolver()(rt.load_scene(rt.scene.box))
except RuntimeError as error:
    print(error)
"""
    assert "LLVM 15" in python(code, DRJIT_LIBLLVM_PATH=old, CUDA_VISIBLE_DEVICES="")


def test_the_wheel_runs_outside_the_checkout_without_tensorflow(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    for file in (ROOT / "sionna_rm" / "py.typed", *list_files(ROOT, "sionna_rm/**/*.pyi")):
        assert (tmp_path / "site" / file.relative_to(ROOT)).is_file()
    code = """
import os, sys
os.chdir(sys.argv[1])
sys.path[0] = os.path.abspath("site")
sys.modules["tensorflow"] = None
from sionna_rm.cli import app
from sionna_rm.studies.shared.settings import SCENES
assert SCENES.is_relative_to(sys.path[0]) and (SCENES / "obstacle.obj").is_file()
app(["compare", "--pairs", "2", "--models", "rm-rt"], standalone_mode=False)
"""
    assert "computed in NumPy" in python(code, tmp_path)
    assert (tmp_path / "results" / "compare" / "compare.png").exists()


def test_a_type_checker_sees_the_public_names(tmp_path):
    pytest.importorskip("mypy")
    values = {
        "rm.load_scene()": "sionna.rt.scene.Scene",
        "rm.trace(rm.load_scene())": ".Trace",
        "rm.trace(rm.load_scene()).channel()": ".Channel",
        "rm.read_paths('file', 28e9)[0]": ".Link",
        "rm.__version__": "str",
    } | {f"rm.{name}": "" for name in rm.__all__}
    lines = ["import sionna_rm as rm", *(f"reveal_type({value})" for value in values), "rm.tarce"]
    (tmp_path / "user.py").write_text("\n".join(lines))
    check = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "user.py"]
    printed = subprocess.run(check, cwd=ROOT, capture_output=True, text=True).stdout
    revealed = re.findall(r'Revealed type is "(.*)"', printed)
    for found, (value, ending) in zip(revealed, values.items(), strict=True):
        assert found != "Any", value
        assert found.endswith(ending), value
    assert 'no attribute "tarce"' in printed


@on_x86_linux
def test_llvm_loads_before_its_wheel_has_made_its_links(tmp_path):
    library = find_packaged_llvm()
    runtimes = next(library.parent.glob("*-linux-gnu/libc++.so.1.0")).parent
    (tmp_path / "lib" / runtimes.name).mkdir(parents=True)
    # Libraries look for each other beside the name that they were opened by.
    for file in (library, *list_files(runtimes, "*.so.1.0")):
        (tmp_path / "lib" / file.relative_to(library.parent)).symlink_to(file)
    code = """
import os, pathlib, sys
from sionna_rm import _llvm
del os.environ["DRJIT_LIBLLVM_PATH"]
_llvm.find_packaged_llvm = lambda: pathlib.Path(sys.argv[1])
_llvm.choose_llvm()
import drjit as dr
print(dr.detail.llvm_version()[0], dr.sum(dr.arange(dr.llvm.Float, 4))[0])
"""
    version, total = python(code, tmp_path / "lib" / library.name).split()
    assert library.name.startswith(f"libLLVM.so.{version}.")
    assert total == "6.0"
