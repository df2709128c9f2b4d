"""The jobs that `compare` and `capacity` run on one link."""

from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any

import numpy as np

from ..tracing.options import options_for
from ..tracing.solver import trace
from .jobs import Job, Result
from .settings import SINGLE_ELEMENT, Array, Grove, LinkStudy, Section, Solver
from .world import World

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

    @property
    def options(self) -> dict[str, Any]:
        return self.solver.options(self.foliage)

    @property
    def size(self) -> tuple[int, int]:
        """Receive and transmit elements."""
        return self.arrays[1].elements, self.arrays[0].elements

    def stage(self, azimuth: float = 0.0) -> Any:
        """The scene, with the transmitter turned by `azimuth` [deg] from boresight."""
        scene = self.world.stage(self.tx, [self.rx], self.arrays)
        _turner(scene)(azimuth)
        return scene


def _turner(scene: Any) -> Callable[[float], None]:
    device = scene.get("tx")
    start = device.orientation.numpy().ravel().astype(float)

    def turn(azimuth: float) -> None:
        device.orientation = (start + np.radians([azimuth, 0, 0])).tolist()

    return turn


def _warm_up(key: Any, work: Callable[[], Any]) -> None:
    """Compile the kernels of `work` once per process, so that its time is that of warm runs."""
    if key not in _warmed:
        work()
        _warmed.add(key)


def sweep(setup: Setup, model: str, azimuths: list[float]) -> Iterator[tuple[np.ndarray, float]]:
    """One trace, then per azimuth the response [rx antennas, tx antennas, frequencies].

    Each comes with the seconds that it took. Before them comes an empty array with the trace's.
    """
    from ..tracing.live import LiveScene

    scene = setup.stage()
    turn, options = _turner(scene), setup.options
    if model == "replay" and any(azimuths):
        swept = []
        for azimuth in azimuths:
            turn(azimuth)
            swept.append(LiveScene(scene).transmitters[0].points)
        options["region"] = {"tx": np.concatenate(swept)}
        turn(0.0)

    def respond(traced: Any) -> np.ndarray:
        channel = traced.channel(scene)
        return channel.cfr(setup.offsets, normalize_delays=False, out_type="numpy")[0, :, 0, :, 0]

    _warm_up((setup, model), lambda: respond(trace(scene, model, **options)))
    started = perf_counter()
    traced = trace(scene, model, **options)
    yield np.zeros(0), perf_counter() - started
    for azimuth in azimuths:
        started = perf_counter()
        turn(azimuth)
        yield respond(traced), perf_counter() - started


def model_response(setup: Setup, model: str) -> dict[str, Any]:
    (_, trace_seconds), (h, channel_seconds) = sweep(setup, model, [0.0])
    return {"h": h, "seconds": trace_seconds + channel_seconds}


def reference(setup: Setup, pairs: np.ndarray, azimuth: float, per_launch: int) -> dict[str, Any]:
    """Exhaustive responses [pairs, rx polarisations, tx polarisations, frequencies]."""
    from ..tracing.live import LiveScene
    from ..tracing.per_pair import reference_responses

    live = LiveScene(setup.stage(azimuth))
    options = options_for("exhaustive", receivers_per_launch=per_launch, **setup.options)

    def respond(chosen: np.ndarray) -> np.ndarray:
        ends = live.receivers[0], live.transmitters[0]
        return reference_responses(live, *ends, chosen, options, np.array(setup.offsets))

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


def all_pairs(size: tuple[int, int]) -> np.ndarray:
    """[n, (rx, tx)], with each transmit element's pairs together, to share launches."""
    return np.argwhere(np.ones(size[::-1], bool))[:, ::-1]


def join(results: list[Result]) -> tuple[np.ndarray, float]:
    """The responses and total seconds of `reference` jobs."""
    seconds = sum(float(result["seconds"]) for result in results)
    return np.concatenate([result["h"] for result in results]), seconds


def at_pairs(h: np.ndarray, size: tuple[int, int], pairs: np.ndarray) -> np.ndarray:
    """A response [rx antennas, tx antennas, frequencies] in the layout of `reference`."""
    split = h.reshape(-1, size[0], h.shape[1] // size[1], size[1], h.shape[2])
    return split[:, pairs[:, 0], :, pairs[:, 1]]


def as_matrix(responses: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """The inverse of `at_pairs` for `all_pairs`."""
    _, rx_count, tx_count, frequencies = responses.shape
    split = responses.reshape(*size[::-1], rx_count, tx_count, frequencies).transpose(2, 1, 3, 0, 4)
    return split.reshape(rx_count * size[0], tx_count * size[1], frequencies)


def view(setup: Setup) -> dict[str, Any]:
    """What a figure needs to show the scene and its paths."""
    from ..tracing.display import scenery

    scene = setup.world.stage(setup.tx, [setup.rx], (SINGLE_ELEMENT, SINGLE_ELEMENT))
    return scenery(trace(scene, "rm-rt", **setup.options).paths, scene)._asdict()
