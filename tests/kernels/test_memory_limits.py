import sys
from types import SimpleNamespace

import numpy as np
import pytest
from support import (
    FEW,
    ROOT,
    Corridor,
    equip,
    python,
    relative_error,
    room,
    turn_about_z,
    write_scene,
)

import sionna_rm as rm
from sionna_rm.kernels import budget
from sionna_rm.traces import link_responses

MB = 10**6


def assert_room_is(size, limit):
    budget.require_room("It", size - MB, 1, "")
    with pytest.raises(MemoryError, match=rf"It would take .*{limit}.*Use blocks"):
        budget.require_room("It", size + MB, 1, "Use blocks.")


@pytest.mark.skipif(sys.platform != "linux", reason="these limits are Linux's")
@pytest.mark.parametrize(("limit", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_the_limits_of_the_process(limit, used):
    code = f"""
import psutil, resource
from sionna_rm.kernels.budget import require_room
cap = psutil.Process().memory_info().{used} + 200_000_000
resource.setrlimit(resource.{limit}, (cap, cap))
require_room("It", 80_000_000, 1, "")
try:
    require_room("It", 120_000_000, 1, "")
except MemoryError as error:
    print(error)
"""
    assert limit in python(code)


@pytest.mark.parametrize(
    ("kind", "group", "root", "limited"),
    [
        ("cgroup2", "0::/", "/", "."),
        ("cgroup2", "0::/job/step", "/", "job"),
        ("cgroup", "4:memory:/job/step", "/", "job/step"),
        ("cgroup", "4:cpu,memory:/docker/a1", "/docker/a1", "."),
    ],
)
def test_the_limit_of_a_container(tmp_path, monkeypatch, kind, group, root, limited):
    limit, usage, cache, unlimited = {
        "cgroup2": ("memory.max", "memory.current", "inactive_file", "max"),
        "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file", 2**63),
    }[kind]
    for name in ("job/step", "job", "."):
        folder = tmp_path / "groups" / name
        folder.mkdir(parents=True, exist_ok=True)
        (folder / limit).write_text(f"{500 * MB if name == limited else unlimited}\n")
        (folder / usage).write_text(f"{450 * MB}\n")
        (folder / "memory.stat").write_text(f"anon 1\n{cache} {50 * MB}\n")
    (tmp_path / "cgroup").write_text(f"9:pids:/other\n{group}\n")
    mount = f"36 32 0:33 {root} {tmp_path / 'groups'} rw shared:1 - {kind} cgroup rw,memory\n"
    (tmp_path / "mountinfo").write_text(mount)
    monkeypatch.setattr(budget, "_PROCESS", tmp_path)
    assert_room_is(50 * MB, "cgroup")


def test_the_free_memory_of_a_gpu(monkeypatch):
    calls, failing = [], set()

    class Driver:
        def __getattr__(self, name):
            def call(*arguments):
                calls.append(name)
                if name == "cuMemGetInfo_v2":
                    arguments[0].contents.value = 100 * MB
                return int(name in failing)

            return call

    monkeypatch.setattr(budget.ctypes, "CDLL", lambda _: Driver())
    monkeypatch.setitem(sys.modules, "mitsuba", SimpleNamespace(variant=lambda: "llvm_ad_mono"))
    budget.require_room("It", 60 * MB, 1, "")
    assert not calls
    monkeypatch.setitem(sys.modules, "mitsuba", SimpleNamespace(variant=lambda: "cuda_ad_mono"))
    assert_room_is(50 * MB, "GPU")
    failing.add("cuMemGetInfo_v2")
    budget.require_room("It", 60 * MB, 1, "")
    assert calls[-2:] == ["cuCtxPopCurrent_v2", "cuDevicePrimaryCtxRelease"]


@pytest.fixture
def gpu_with(monkeypatch):
    """Pretend that a GPU has so many bytes free, and check results of any size against it."""

    def pretend(free):
        monkeypatch.setattr(budget, "_ALWAYS_FITS", 0)
        monkeypatch.setattr(budget, "_runs_on_cuda", lambda: True)
        monkeypatch.setattr(budget, "_free_on_gpu", lambda: free)

    return pretend


def test_what_stays_on_the_host_is_held_to_the_hosts_memory_alone(gpu_with, monkeypatch):
    gpu_with(0)
    monkeypatch.setattr(budget, "_container_limits", list)
    monkeypatch.setattr(budget.psutil, "virtual_memory", lambda: SimpleNamespace(available=1e10))
    budget.require_room("It", 2**32, 1, "", host_only=True)
    with pytest.raises(MemoryError, match="in the free memory"):
        budget.require_room("It", 2**33, 1, "", host_only=True)


@pytest.mark.parametrize("step", [6, 24, 140])
def test_link_responses_need_the_gpu_for_one_step_only(gpu_with, monkeypatch, step):
    links = [Corridor(seed).link() for seed in range(5)]
    rx, tx = np.split(np.random.default_rng(0).uniform(-0.1, 0.1, (9, 3)), [5])
    tones = [-1e6, 0, 1e6]
    monkeypatch.setattr(link_responses, "_VALUES_PER_STEP", step)
    gpu_with(16 * step)
    expected = [rm.fit_routes(x).response(x.rx + rx, x.tx + tx, tones) for x in links]
    assert relative_error(rm.link_responses(links, rx, tx, tones), expected) < 1e-8
    gpu_with(8)
    with pytest.raises(MemoryError, match="GPU"):
        rm.link_responses(links, rx, tx, tones)


def test_surfaces_need_the_gpu_only_for_results_that_go_there(gpu_with):
    scene = equip(rm.load_scene(frequency=28e9), [3, 2, 1], [5, 0, 0], (1, 1))
    cascade = rm.cascade(scene, rm.RIS([0, 0, 0], num_rows=2, num_cols=2), **FEW)
    survey, batch = rm.survey(scene, **FEW), np.ones((50_000, 4))
    gpu_with(100_000)
    assert cascade.cfr([0.0], batch, out_type="numpy").nbytes == 400_000
    assert rm.focus_map(scene, [5, 0, 0], survey, batch[:, :1]).nbytes == 200_000
    with pytest.raises(MemoryError, match="GPU"):
        cascade.cfr([0.0], batch)
    # A channel's response is made whole on the device, wherever it goes afterwards.
    with pytest.raises(MemoryError, match="GPU"):
        survey.channel(scene, [5, 0, 0]).cfr(np.zeros(50_000), out_type="numpy")


# Prints by how many bytes a second call grows the process. The first one builds the scene's tables.
IN_A_FURNISHED_ROOM = """
import ast, sys, warnings
sys.path.insert(0, sys.argv[1])
import sionna_rm as rm
from benchmarks.measuring import peak_above_now
from sionna_rm.scene.editing import make_planar_array, place_devices

warnings.simplefilter("ignore", rm.AccuracyWarning)
scene = rm.load_scene(sys.argv[2], frequency=28e9)
side, options = ast.literal_eval(sys.argv[3])
scene.tx_array = scene.rx_array = make_planar_array(scene, side, side, (0.06, 0.06))
place_devices(scene, [1, 4.3, 1.6], [[7, 3.4, 1.3]])
solve = lambda: rm.NearFieldSolver()(scene, **options).cfr([0.0], out_type="numpy")
assert abs(solve()).all()
print(peak_above_now(solve))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the high-water mark is Linux's")
@pytest.mark.parametrize(
    ("side", "diffraction", "depth"), [(8, False, 3), (4, True, 2), (1, "full", 1)]
)
@pytest.mark.slow
def test_a_room_with_finely_meshed_things_keeps_to_the_budget(tmp_path, side, diffraction, depth):
    heights = np.linspace(0.1, np.pi - 0.1, 30)
    ball = 0.12 * np.array(turn_about_z(np.sin(heights), np.cos(heights), 60))
    places = np.random.default_rng(0).uniform([3.5, 3, 0.8], [5.5, 6, 1.6], (8, 1, 1, 3))
    file = write_scene(tmp_path, [*room(9, 9, 3), *np.concatenate(ball + places)])
    budget = 48 * MB
    options = {"diffraction": diffraction, "max_depth": depth, "memory_budget": budget}
    settings = side, options | {"samples_per_src": 100_000}
    assert int(python(IN_A_FURNISHED_ROOM, ROOT, file, settings)) < budget
