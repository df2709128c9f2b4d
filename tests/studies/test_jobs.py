import shutil
import warnings

from commands import prepare, run
from support import GROUND, ROOT, list_files, wall, write_scene

from sionna_rm.studies.jobs import Job, describe_software, execute, hash_code


def test_a_changed_setting_or_scene_is_never_reused(tmp_path):
    command = [*prepare(tmp_path, "compare"), "--models", "rm-rt", "--pairs", "2"]
    run(*command)
    assert "0 jobs computed, 3 reused" in run(*command)
    for change in (
        ["--depth", 1],
        ["--aperture", "1m"],
        ["--bandwidth", "1GHz"],
        ["--rx", "9,0,2"],
    ):
        assert " 0 reused" in run(*command, *change)
    write_scene(tmp_path, [GROUND, wall((-50, 9), (50, 9), 0)])
    assert " 0 reused" in run(*command)
    for file in (tmp_path / "out" / "jobs").iterdir():
        file.write_bytes(file.read_bytes()[:-30])
    assert " 0 reused" in run(*command)


def test_keys_follow_the_code_that_computes_and_not_the_code_that_presents(tmp_path):
    package = shutil.copytree(ROOT / "sionna_rm", tmp_path / "sionna_rm")
    before = hash_code(package)
    for file in (*list_files(package, "studies/*/command.py"), package / "cli.py"):
        file.write_text("")
    assert hash_code(package) == before
    (package / "studies" / "capacity" / "study.py").write_text("")
    assert hash_code(package) != before


def test_a_job_reports_no_deprecation_that_is_also_a_user_warning():
    class LikePyparsings(UserWarning, DeprecationWarning):
        pass

    def work():
        warnings.warn("'oneOf' deprecated", LikePyparsings, stacklevel=1)
        # As Matplotlib does while it reads its styles, to log what it catches.
        with warnings.catch_warnings(record=True) as logged:
            warnings.warn("'parseString' deprecated", LikePyparsings, stacklevel=1)
        warnings.warn("An array is cut", UserWarning, stacklevel=1)
        return {"logged": len(logged)}

    result = execute(Job(work), describe_software())
    assert (result["warnings"].tolist(), result["logged"]) == (["An array is cut"], 0)
