"""The ways to get a trace, a survey or a channel."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import routes
from ..channel.channel import Channel
from ..routes.anchors import check_region_names, cover
from ..routes.options import check_model, options_for
from .base import Trace
from .centre import CentreTrace
from .exhaustive import ExhaustiveTrace
from .path_cap import mind_path_cap
from .record import SurveyRecord
from .replay import ReplayTrace
from .saving import read_record
from .survey import SERVED, Survey, served

if TYPE_CHECKING:
    from sionna.rt import Paths, Scene

_KINDS: dict[str, Any] = {"replay": ReplayTrace, "exhaustive": ExhaustiveTrace}


def trace(scene: "Scene", model: str = "rm-rt", **options: Any) -> Trace:
    """Launch rays in `scene` once, for channels of any arrays and poses afterwards.

    Args:
        scene: A `sionna.rt.Scene` with arrays and devices. It is left unchanged.
        model: "constant", "pwa", "rm-rt", "rm-dp", "replay" or "exhaustive".
        **options: Those of `sionna.rt.PathSolver.__call__`, with its defaults
            (`synthetic_array` has no effect: the model decides), and the following.

    Options:
        foliage: A list of `Foliage`.
        edge_coefficient: "utd" is the textbook diffraction coefficient. "sionna" is Sionna's,
            which is wrong at reflection boundaries, and serves to reproduce its numbers.
        self_check: rm-rt and rm-dp. Whether to estimate each channel's error, and warn above 0.1.
        displacements: rm-dp. How each displaced pair's ends move [m], [pairs, (tx, rx), 3].
        estimator: rm-dp. "angles" or "paper": see `fit_displaced`.
        tolerance: replay. The NMSE allowed against solving every pair, per link.
        anchors: replay. The most anchors per device, its centre included.
        region: replay. What to cover beyond the arrays as they stand: half the side [m] of a cube
            around every device, or a dict from device names to such a number or to points
            [n, 3] in m, whose bounding box is covered.
        memory_budget: replay. Working memory [bytes], apart from the result.
        pairs: exhaustive. The (rx element, tx element) pairs to trace. The rest have no paths.
        progress: exhaustive. Whether to show a progress bar.
        receivers_per_launch: exhaustive. Receive elements that share a launch, 1 to 8. The
            result is the same, and sooner.
    """
    with routes.Context(scene, options_for(check_model(model), **options)) as context:
        return _traced(context, model)


def survey(scene: "Scene", **options: Any) -> Survey:
    """Launch rays from the transmitters of `scene` once, for receivers anywhere afterwards.

    Args:
        scene: A `sionna.rt.Scene` with transmitters and `tx_array`. It needs no receiver.
        **options: Those of `trace` under "replay", and `self_check`. `region` and `anchors` are
            for the transmitters.
    """
    with routes.Context(scene, options_for("replay", **options)) as context:
        snapshot, settings = context.snapshot, context.options
        transmitters = snapshot.transmitters
        snapshot.require_local_coordinates(transmitters.positions)
        check_region_names(settings.region, [*(transmitters.names or ())])
        covered = cover(transmitters, settings.region, settings.anchors)
        found, geometry = (
            routes.launch(context, covered.sources()),
            {"geometry": snapshot.meshes.digest},
        )
        return Survey(
            SurveyRecord(settings.but(region=None), geometry, transmitters, found, covered.regions)
        )


class PathSolver:
    """Takes what `sionna.rt.PathSolver` takes, and returns a `Channel`.

    `model` and `options` are those of `trace`; options may also be given with the call. Results
    are always repeatable, so Sionna's `deterministic` is accepted and has no effect.
    """

    def __init__(self, model: str = "rm-rt", *, deterministic: bool = True, **options: Any) -> None:
        options_for(check_model(model), **options)
        self.model = model
        self._options = options

    def __repr__(self) -> str:
        return f"PathSolver(model={self.model!r})"

    def __call__(self, scene: "Scene", *positional: Any, **options: Any) -> Channel:
        """Trace `scene` and return its channel. The arguments are those of Sionna's solver."""
        options = self._options | options
        with routes.Context(scene, options_for(self.model, *positional, **options)) as context:
            channel = solved(context, self.model)
            if _has_cap(positional, options):
                mind_path_cap(context, channel)
        return channel


class NearFieldSolver:
    """Stands in for `sionna.rt.PathSolver`, and returns a `sionna.rt.Paths`.

    Every element pair gets its own delay, gain and visibility, whatever `synthetic_array` is: that
    only chooses the shapes. `model` and `options` are those of `trace`; options may also be given
    with the call. Results are always repeatable, so `deterministic` has no effect.
    """

    def __init__(
        self, deterministic: bool = False, *, model: str = "replay", **options: Any
    ) -> None:
        if isinstance(deterministic, str):
            raise TypeError(f"Give the model by name: NearFieldSolver(model={deterministic!r})")
        options_for(check_model(model), **options)
        self.model = model
        self._options, self._loop_mode = options, "symbolic"

    def __repr__(self) -> str:
        return f"NearFieldSolver(model={self.model!r})"

    @property
    def loop_mode(self) -> str:
        """Either of Sionna's "evaluated" and "symbolic". Enabled gradients flow under both."""
        return self._loop_mode

    @loop_mode.setter
    def loop_mode(self, mode: str) -> None:
        if mode not in ("evaluated", "symbolic"):
            raise ValueError("Invalid loop mode. Must be either 'evaluated' or 'symbolic'")
        self._loop_mode = mode

    def __call__(self, scene: "Scene", *positional: Any, **options: Any) -> "Paths":
        """Trace `scene` and return its paths. The arguments are those of Sionna's solver."""
        options = self._options | options
        settings = options_for(self.model, *positional, **options)
        exact = self.model in ("replay", "exhaustive")
        with routes.Context(scene, settings, differentiable=exact) as context:
            scene.all_set(radio_map=False)
            channel = solved(context, self.model)
            if _has_cap(positional, options):
                mind_path_cap(context, channel)
        return routes.NearFieldPaths(
            context, channel, differentiable=exact and bool(context.gradients)
        )


def solved(context: "routes.Context", model: str) -> Channel:
    """The channel of the scene's devices as they stand, without keeping a trace."""
    if model not in SERVED:
        return _traced(context, model)._channel(context)
    _require_traceable(context)
    links, options, spread = context.snapshot.links, context.options, model == "replay"
    covered = cover(links.tx, options.region, options.anchors if spread else 1)
    return served(context, routes.launch(context, covered.sources()), links, model, spread)


def load(path: str | os.PathLike[str]) -> Trace | Survey:
    """Open the `Trace` or `Survey` that `save` wrote. This loads neither Sionna nor any pickle."""
    record = read_record(path)
    if isinstance(record, SurveyRecord):
        return Survey(record)
    return _KINDS.get(record.model, CentreTrace)(record)


def _has_cap(positional: tuple[Any, ...], options: dict[str, Any]) -> bool:
    """Whether the user gave `max_num_paths_per_src`, which is Sionna's second option."""
    return len(positional) > 1 or "max_num_paths_per_src" in options


def _traced(context: "routes.Context", model: str) -> Trace:
    _require_traceable(context)
    return _KINDS.get(model, CentreTrace).made(context, model)


def _require_traceable(context: "routes.Context") -> None:
    links = context.snapshot.links
    context.snapshot.require_local_coordinates(np.vstack([links.rx.positions, links.tx.positions]))
    check_region_names(context.options.region, [*(links.rx.names or ()), *(links.tx.names or ())])
