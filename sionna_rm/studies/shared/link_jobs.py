"""The jobs that `compare` and `capacity` run on one link."""

from collections.abc import Callable, Hashable, Iterator
from time import perf_counter
from typing import TYPE_CHECKING, Self

import numpy as np
from jaxtyping import Complex, Int

from ... import arrays, reference, studies
from ... import scene as scenes
from ...analysis.scenery import select_scenery
from ...channel.channel import Channel
from ...channel.pairs import pick_pairs
from ...channel.terminals import Links
from ...models import MODELS, make_model, make_options
from ...traces.solvers import trace
from ..jobs import Job, Json, Output
from ..runner import Runner
from .settings import SINGLE_ELEMENT, Obstacle
from .world import Position, Setup, hash_file

if TYPE_CHECKING:
    from sionna.rt import Scene

Pairs = Int[np.ndarray, "pairs 2"]  # The index of a receive element, and of a transmit element.
Response = Complex[np.ndarray, "rx_antennas tx_antennas frequencies"]
PairResponses = Complex[np.ndarray, "pairs rx_polarisations tx_polarisations frequencies"]
TimedResponses = Iterator[tuple[Response, float]]
# This affects only speed: larger jobs share more set-up, but spread less evenly over workers.
_PAIRS_PER_JOB = 32
# An error 100 times the default tolerance is checked, at a few traced pairs. Heuristics: a lower
# limit or more pairs cost launches, and the opposite leaves gaps in the reference unexplained.
_NOTICEABLE_NMSE = 1e-4
_MOST_CHECKED_PAIRS = 16
_warmed_up: set[Hashable] = set()


class LinkSetup(Setup):
    """What a link's channel depends on. The devices face each other."""

    tx: Position
    rx: Position
    offsets: tuple[float, ...]  # Hz, from the carrier

    @property
    def size(self) -> tuple[int, int]:
        """The numbers of receive and of transmit elements."""
        return self.rx_array.elements, self.tx_array.elements

    def with_obstacles(self, obstacles: list[Obstacle]) -> Self:
        """A copy with these obstacles. Those without a position go under the link's middle."""
        middle = tuple((np.add(self.tx, self.rx) / 2).tolist())
        placed = tuple((each, hash_file(each.mesh), middle) for each in obstacles)
        world = self.world.model_copy(update={"obstacles": placed})
        return self.model_copy(update={"world": world})

    def stage(self) -> "Scene":
        """This process's scene, with the link in it."""
        return studies.staging.stage_link(self, self.tx, self.rx, facing=True)

    def respond(self, channel: Channel) -> Response:
        """The frequency response of the link's `channel` at `offsets`."""
        return channel.cfr(self.offsets, normalize_delays=False, out_type="numpy")[0, :, 0, :, 0]

    def pick_pairs(self, h: Response, pairs: Pairs) -> PairResponses:
        """The entries of the link's response `h` that belong to these `pairs` of elements."""
        return pick_pairs(h, self.size, pairs)


def _make_turner(scene: "Scene") -> Callable[[float], None]:
    """A function that turns the transmitter to an azimuth [deg] from where it now points."""
    device = scene.transmitters["tx"]
    boresight = device.orientation.numpy().ravel().astype(float)

    def turn(azimuth: float) -> None:
        device.orientation = (boresight + np.radians([azimuth, 0, 0])).tolist()

    return turn


def _warm_up(key: Hashable, work: Callable[[], object]) -> None:
    """Compile the kernels of `work` once per process, so that its time is that of warm runs."""
    if key not in _warmed_up:
        work()
        _warmed_up.add(key)


def sweep(setup: LinkSetup, model: str, azimuths: list[float]) -> tuple[float, TimedResponses]:
    """Trace once, and then turn the transmitter to each of the `azimuths` [deg].

    Returns:
        The seconds that the trace took, and an iterator over each response and its own seconds.
    """
    scene = setup.stage()
    turn = _make_turner(scene)
    options = setup.gather_options(model)
    if "region" in MODELS[model].own_options and any(azimuths):
        swept = []
        for azimuth in azimuths:
            turn(azimuth)
            swept.append(studies.staging.locate_tx_elements(scene, arrays={})[0])
        options["region"] = {"tx": np.concatenate(swept)}
        turn(0.0)

    _warm_up((setup, model), lambda: setup.respond(trace(scene, model, **options).channel(scene)))
    started = perf_counter()
    traced = trace(scene, model, **options)
    trace_seconds = perf_counter() - started

    def respond_at(azimuth: float) -> tuple[Response, float]:
        started = perf_counter()
        turn(azimuth)
        return setup.respond(traced.channel(scene)), perf_counter() - started

    return trace_seconds, map(respond_at, azimuths)


def trace_reference(setup: LinkSetup, pairs: Pairs, azimuth: float, per_launch: int) -> Output:
    """A job: the `PairResponses` "h" from tracing each pair on its own, and their "seconds"."""
    scene = setup.stage()
    _make_turner(scene)(azimuth)
    model = make_model("exhaustive")
    given = setup.gather_options(model.name)
    options = make_options(model, receivers_per_launch=per_launch, **given)

    def respond(chosen: Pairs) -> PairResponses:
        # The arrays are cut down to the elements in use, which keeps the response small.
        rx_used, rx_index = np.unique(chosen[:, 0], return_inverse=True)
        tx_used, tx_index = np.unique(chosen[:, 1], return_inverse=True)
        renumbered = np.column_stack([rx_index, tx_index])
        with scenes.Context(scene, options) as context:
            whole = context.snapshot.links
            links = Links(whole.rx.with_elements(rx_used), whole.tx.with_elements(tx_used))
            terms = reference.trace_pairs(context, links, 0, renumbered)
            terms = arrays.spread_over_band(context, links, terms)
        h = setup.respond(Channel(model.name, context.snapshot.frequency, links, terms))
        return pick_pairs(h, links.size, renumbered)

    _warm_up((setup, per_launch), lambda: respond(pairs[:per_launch]))
    started = perf_counter()
    return {"h": respond(pairs), "seconds": perf_counter() - started}


def plan_reference(
    setup: LinkSetup, pairs: Pairs, azimuth: float = 0.0, per_launch: int = 1
) -> list[Job]:
    """Jobs that trace `pairs` a few at a time, with `per_launch` receive elements to a launch."""
    return [
        Job(trace_reference, setup=setup, pairs=part, azimuth=azimuth, per_launch=per_launch)
        for part in np.split(pairs, range(_PAIRS_PER_JOB, len(pairs), _PAIRS_PER_JOB))
    ]


def read_reference(runner: Runner, jobs: list[Job]) -> tuple[PairResponses, float]:
    """The responses and the total seconds of the finished jobs of `plan_reference`."""
    results = [runner.read(job) for job in jobs]
    seconds = sum(float(result["seconds"]) for result in results)
    return np.concatenate([result["h"] for result in results]), seconds


def find_reference_gaps(
    runner: Runner, setup: LinkSetup, model: str, nmse: float, pairs: int, seed: int
) -> Json:
    """Tell a model's error from paths that the reference's rays missed.

    A model that solves each pair should match the reference. If its `nmse` at so many `pairs`
    stands out, this returns its `Trace.check` at boresight, as an entry for the model's row.
    """
    if not (MODELS[model].solves_each_pair and nmse > _NOTICEABLE_NMSE):
        return {}
    job = Job(_check, setup=setup, model=model, pairs=min(pairs, _MOST_CHECKED_PAIRS), seed=seed)
    check = runner.compute("Gaps in the reference", job)
    return {"reference_gaps": {name: value.item() for name, value in check.items()}}


def _check(setup: LinkSetup, model: str, pairs: int, seed: int) -> Output:
    scene = setup.stage()
    traced = trace(scene, model, **setup.gather_options(model))
    return vars(traced.check(scene, pairs, frequencies=setup.offsets, seed=seed))


def trace_scenery(setup: LinkSetup) -> Output:
    """A job: the fields of the `Scenery` that shows the scene and the link's paths."""
    centres = setup.model_copy(update={"tx_array": SINGLE_ELEMENT, "rx_array": SINGLE_ELEMENT})
    scene = centres.stage()
    traced = trace(scene, "rm-rt", **setup.gather_options("rm-rt"))
    return select_scenery(traced.paths, scene)._asdict()
