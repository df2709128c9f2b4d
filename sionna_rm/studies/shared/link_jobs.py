"""The jobs that `compare` and `capacity` run on one link."""

from collections.abc import Callable, Iterator
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import studies
from ...analysis.scenery import scenery
from ...models import MODELS
from ...traces.solvers import trace
from ..jobs import Job, Result
from .settings import SINGLE_ELEMENT, Array, Grove, LinkStudy, Section, Solver
from .world import World

if TYPE_CHECKING:
    from sionna.rt import Scene

_PAIRS_PER_JOB = 32
_warmed: set[Any] = set()


class Setup(Section):
    """What a link's channel depends on. The devices face each other."""

    world: World
    tx: tuple[float, float, float]
    rx: tuple[float, float, float]
    arrays: tuple[Array, Array]
    solver: Solver
    foliage: tuple[Grove, ...]
    offsets: tuple[float, ...]

    @classmethod
    def of(cls, study: LinkStudy, world: World, offsets: np.ndarray) -> "Setup":
        return cls(
            world=world,
            tx=study.tx,
            rx=study.rx,
            arrays=(study.tx_array, study.rx_array),
            solver=study.solver,
            foliage=tuple(study.foliage),
            offsets=tuple(offsets),
        )

    def options(self, model: str) -> dict[str, Any]:
        return self.solver.options(self.foliage, model)

    @property
    def size(self) -> tuple[int, int]:
        """Receive and transmit elements."""
        return self.arrays[1].elements, self.arrays[0].elements

    def stage(self, azimuth: float = 0.0) -> "Scene":
        """The scene, with the transmitter turned by `azimuth` [deg] from boresight."""
        scene = studies.staging.stage(self.world, self.tx, [self.rx], self.arrays)
        _turner(scene)(azimuth)
        return scene


def _turner(scene: "Scene") -> Callable[[float], None]:
    device = scene.transmitters["tx"]
    start = device.orientation.numpy().ravel().astype(float)

    def turn(azimuth: float) -> None:
        device.orientation = (start + np.radians([azimuth, 0, 0])).tolist()

    return turn


def _warm_up(key: Any, work: Callable[[], Any]) -> None:
    """Compile the kernels of `work` once per process, so that its time is that of warm runs."""
    if key not in _warmed:
        work()
        _warmed.add(key)


def sweep(
    setup: Setup, model: str, azimuths: list[float]
) -> tuple[float, Iterator[tuple[np.ndarray, float]]]:
    """Trace once. Returns the seconds that took, and an iterator over the azimuths.

    It yields each response [rx antennas, tx antennas, frequencies] with its own seconds.
    """
    scene = setup.stage()
    turn, options = _turner(scene), setup.options(model)
    if "region" in MODELS[model].own_options and any(azimuths):
        swept = []
        for azimuth in azimuths:
            turn(azimuth)
            swept.append(studies.staging.links(scene).tx.points[0])
        options["region"] = {"tx": np.concatenate(swept)}
        turn(0.0)

    def respond(traced: Any) -> np.ndarray:
        channel = traced.channel(scene)
        return channel.cfr(setup.offsets, normalize_delays=False, out_type="numpy")[0, :, 0, :, 0]

    _warm_up((setup, model), lambda: respond(trace(scene, model, **options)))
    started = perf_counter()
    traced = trace(scene, model, **options)
    trace_seconds = perf_counter() - started

    def at(azimuth: float) -> tuple[np.ndarray, float]:
        started = perf_counter()
        turn(azimuth)
        return respond(traced), perf_counter() - started

    return trace_seconds, map(at, azimuths)


def model_response(setup: Setup, model: str) -> dict[str, Any]:
    trace_seconds, [(h, channel_seconds)] = sweep(setup, model, [0.0])
    return {"h": h, "seconds": trace_seconds + channel_seconds}


def reference(setup: Setup, pairs: np.ndarray, azimuth: float, per_launch: int) -> dict[str, Any]:
    """Exhaustive responses [pairs, rx polarisations, tx polarisations, frequencies]."""
    options = {"receivers_per_launch": per_launch, **setup.options("exhaustive")}
    respond = studies.staging.pair_tracer(setup.stage(azimuth), np.array(setup.offsets), **options)
    _warm_up((setup, per_launch), lambda: respond(pairs[:per_launch]))
    started = perf_counter()
    return {"h": respond(pairs), "seconds": perf_counter() - started}


def reference_jobs(
    setup: Setup, pairs: np.ndarray, azimuth: float = 0.0, per_launch: int = 1
) -> list[Job]:
    return [
        Job(
            reference, {"setup": setup, "pairs": part, "azimuth": azimuth, "per_launch": per_launch}
        )
        for part in np.split(pairs, range(_PAIRS_PER_JOB, len(pairs), _PAIRS_PER_JOB))
    ]


def join(results: list[Result]) -> tuple[np.ndarray, float]:
    """The responses and total seconds of `reference` jobs."""
    seconds = sum(float(result["seconds"]) for result in results)
    return np.concatenate([result["h"] for result in results]), seconds


def view(setup: Setup) -> dict[str, Any]:
    """What a figure needs to show the scene and its paths."""
    scene = studies.staging.stage(
        setup.world, setup.tx, [setup.rx], (SINGLE_ELEMENT, SINGLE_ELEMENT)
    )
    return scenery(trace(scene, "rm-rt", **setup.options("rm-rt")).paths, scene)._asdict()
