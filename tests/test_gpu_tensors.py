"""Whatever takes numbers gives the same for a tensor on a GPU as for NumPy's array."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from gpu_tensors import CuPy, DLPack, Torch, Unreadable
from matplotlib.figure import Figure
from support import FEW, ROOT, Corridor, equip, response

import sionna_rm as rm
from sionna_rm.optics import checks
from sionna_rm.optics.link_set import as_link_set

TONES = [-1e6, 0.0, 2e6]
POINTS = [[4.0, 1, 1], [5, -1, 2]]
H = np.array([[1 + 2j, 0.5], [-1j, 3]])


@pytest.fixture(scope="module")
def world():
    scene = equip(rm.load_scene(frequency=28e9), [3, 2, 1], [5, 0, 0], (1, 2), 0.1)
    scene.get("rx").velocity = [10, 0, 0]
    paths, edited = (rm.NearFieldSolver()(scene, **FEW) for _ in range(2))
    edited.a[0][:] *= 2
    trace = rm.trace(scene, **FEW)
    return SimpleNamespace(
        scene=scene,
        paths=paths,
        edited=edited,
        trace=trace,
        channel=trace.channel(),
        survey=rm.survey(scene, **FEW),
        cascade=rm.cascade(scene, rm.RIS([0, 0, 0], num_rows=2, num_cols=2), **FEW),
        links=as_link_set([Corridor(seed).link() for seed in range(3)]),
    )


def responses(result, t):
    timing = {"sampling_frequency": t(1e3), "num_time_steps": t(2), "out_type": "numpy"}
    return [
        result.cir(**timing)[0],
        result.cfr(t(TONES), **timing),
        result.taps(t(1e7), t(-1), t([2]), **timing),
    ]


def surface(t):
    ris = rm.RIS(t([1, 2, 3]), t([0.1, 0, 0]), num_rows=t(2), num_cols=t(3), spacing=t(0.25))
    return [ris.position, ris.orientation, ris.num_rows, ris.num_cols, ris.spacing]


def link(t):
    one = Corridor(0).link()
    names = "tx", "rx", "frequency", "gain", "delay", "departure", "arrival", "speed"
    routes = [rm.Route(route.interactions, t(route.vertices)) for route in one.routes]
    made = rm.Link(**{name: t(getattr(one, name)) for name in names}, routes=routes)
    return [rm.fit_routes(made).response(t(one.rx), [t(one.tx), t(one.tx + 0.1)], t(TONES))]


def pictures(t):
    plane = np.stack(np.meshgrid([0.0, 1], [0.0, 1], [0.0]), axis=-1)[:, :, 0]
    axes = Figure().subplots(3)
    rm.plot_singular_values({"h": t(H)}, ax=axes[0])
    rm.plot_pair_errors(t(H + 1), t(H), ax=axes[1])
    rm.plot_focus_map(t(plane), t(np.abs(H)), range_db=t(20), ax=axes[2])
    return [
        axes[0].lines[0].get_ydata(),
        axes[1].images[0].get_array(),
        axes[2].collections[0].get_array(),
    ]


CALLS = {
    "Channel": lambda w, t: responses(w.channel, t),
    "paths": lambda w, t: responses(w.paths, t),
    "edited paths": lambda w, t: responses(w.edited, t),
    "one frequency": lambda w, t: [response(w.channel.pruned(t(0.1)), t(1e6))],
    "Trace": lambda w, t: [
        w.trace.check(w.scene, t(1), frequencies=t(TONES), seed=t(3)).nmse,
        w.trace.link(t(0), t(0), polarizations=t([0, 0])).gain,
        w.trace.fit(t(0), t(0), polarizations=t([0, 0])).gain,
    ],
    "pairs": lambda w, t: [
        response(rm.PathSolver("exhaustive", progress=False, pairs=t([[0, 1]]))(w.scene, **FEW))
    ],
    "region": lambda w, t: [
        response(rm.trace(w.scene, "replay", region=region, **FEW).channel(w.scene))
        for region in (t(0.5), {"rx": t(POINTS)})
    ],
    "Survey": lambda w, t: [
        response(w.survey.channel(w.scene, t(POINTS), t([0.3, 0, 0]), [t(p) for p in POINTS]))
    ],
    "RIS": lambda w, t: surface(t),
    "Cascade": lambda w, t: [
        w.cascade.at(w.scene, t(POINTS)).cfr(t(TONES), t(H / 4), out_type="numpy"),
        w.cascade.focus(t(0), t(0), antennas=t([0, 1]), frequency=t(1e6), bits=t(2)),
    ],
    "focus_map": lambda w, t: [
        rm.focus_map(w.scene, t(POINTS), w.survey, t([1, 1j]), orientation=t([0.3, 0, 0]))
    ],
    "Link": lambda w, t: link(t),
    "LinkSet": lambda w, t: [
        w.links[t(1)].gain,
        w.links[t([True, False, True])].tx,
        rm.link_responses(w.links[t([2, 0])], t(POINTS), t([0, 0, 0.1]), t(TONES)),
    ],
    "Foliage": lambda w, t: [*vars(rm.Foliage(t([1, 2, 3]), t([4, 5, 6]), t(0.5))).values()],
    "metrics": lambda w, t: [
        rm.nmse(t(H + 1), t(H)),
        rm.effective_rank([t(H), t(2 * H)]),
        rm.shannon_capacity(t(H), t(10.0)),
        rm.spectral_efficiency(t(H), t(10.0), alpha=t(0.5), ceiling=t(2.0)),
    ],
    "plots": lambda w, t: pictures(t),
}


@pytest.mark.parametrize("tensor", [Torch, CuPy, DLPack])
@pytest.mark.parametrize("call", CALLS)
def test_a_tensor_counts_as_its_numbers(world, call, tensor):
    plain = CALLS[call](world, np.array)
    for found, expected in zip(CALLS[call](world, tensor), plain, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_tensorflows_gradients_flow_beside_other_tensors():
    tf = pytest.importorskip("tensorflow")
    position, alpha = tf.Variable([1.0, 2, 3]), tf.Variable(0.5, dtype=tf.float64)
    with tf.GradientTape(persistent=True) as tape:
        points = rm.tf_element_positions(position, Torch([0.0, 0, 0]), CuPy(POINTS))
        error = rm.nmse(points, DLPack(POINTS))
        rate = rm.spectral_efficiency(tf.ones([1, 1]), Torch(15.0), alpha=alpha)
    slope = 2 * len(POINTS) * position.numpy() / np.sum(np.square(POINTS))
    np.testing.assert_allclose(tape.gradient(error, position), slope, rtol=1e-6)
    assert tape.gradient(rate, alpha).numpy() == pytest.approx(4)


def test_cuda_memory_that_only_dlpack_offers_is_read_by_drjit(monkeypatch):
    class Types:
        def __getattr__(self, name):
            def take(tensor):
                if name != "TensorXf64":
                    raise TypeError("Unable to initialize from a tensor of another type")
                return tensor._values

            return take

    drjit = SimpleNamespace(
        cuda=Types(), has_backend=lambda _: True, JitBackend=SimpleNamespace(CUDA=None)
    )
    monkeypatch.setitem(sys.modules, "drjit", drjit)
    assert checks.as_points("points", Unreadable(POINTS)).tolist() == POINTS


def test_bad_tensors_get_clear_errors():
    trace = rm.load(ROOT / "tests/traces/fixtures/version_1_rm-rt.npz")
    with pytest.raises(ValueError, match="frequencies contains NaN"):
        trace.channel().cfr(Torch([np.nan]))
    with pytest.raises(ValueError, match=r"center must have shape \[3\], not \[2\]"):
        rm.Foliage(CuPy([1, 2]), [1, 1, 1])
    with pytest.raises(ValueError, match=r"center must be .* could not be copied to host memory"):
        rm.Foliage(Unreadable([1, 2, 3]), [1, 1, 1])
