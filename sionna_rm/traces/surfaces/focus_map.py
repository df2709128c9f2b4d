"""Received power at many points, for given transmit weights or surface coefficients."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import numpy as np
from jaxtyping import Complex, Float32
from numpy.typing import ArrayLike

from ... import scene as scenes
from ...channel.terminals import Links, Terminals
from ...kernels.budget import require_room
from ...models import Model
from ...optics import checks
from ...options import Arrays
from ..survey import Survey, make_survey_model
from .cascade import Cascade, sample_leg
from .coefficients import Settings, flatten_batch, read_coefficients, read_settings
from .tiles import estimate_pair_bytes, respond_at_carrier, split_points

if TYPE_CHECKING:
    from sionna.rt import Scene

_CARRIER = np.zeros(1)

_Signals = Complex[np.ndarray, "rx_antennas batch"]  # √W
_Source = Callable[[Terminals], _Signals]


def focus_map(
    scene: Scene,
    points: ArrayLike,
    survey: Survey | None = None,
    weights: ArrayLike | None = None,
    *,
    cascade: Cascade | None = None,
    coefficients: ArrayLike | None = None,
    orientation: ArrayLike | None = None,
    model: str = "replay",
    arrays: Arrays | None = None,
) -> Float32[np.ndarray, "..."]:
    """The power |h·weights|² at the carrier, summed over `scene.rx_array`, at each of `points`.

    h is the channel of `survey`, that by way of the surface of `cascade`, or with both their sum.
    Points are served a chunk at a time, so memory does not grow with their number.

    Args:
        scene: The `sionna.rt.Scene` with its arrays and transmitters. Its receivers play no part.
        points: Where a receiver is put [m], [..., 3]. `plot_focus_map` takes a plane,
            [rows, columns, 3].
        survey: The result of `sionna_rm.survey`, for the paths that do not go by way of a surface.
        weights: Complex amplitudes [√W], [..., num_tx, num_tx_ant] or flattened. A lone transmit
            antenna needs none, and then sends 1 W.
        cascade: The result of `sionna_rm.cascade`, for the paths by way of its surface.
        coefficients: That surface's, as in `Cascade.cfr`.
        orientation: That of the receiver, (α, β, γ) [rad]. By default zero.
        model: As in `Survey.channel`. With a surface, it is that of the leg to the points.
        arrays: As in `Survey.channel`. `weights` beyond a transmitter's own antennas do nothing.

    Returns:
        The power [W], float32. The leading axes of `weights` and `coefficients`, broadcast
        together, come before those of `points`. A batch costs little more than one map.
    """
    _require_sources(survey, cascade, coefficients)
    chosen = make_survey_model(model)
    places = checks.from_drjit(checks.to_host(points))
    places = checks.as_finite("points", places, *np.shape(places)[:-1], 3)
    if not places.size:
        raise ValueError("points is empty")
    angles = None if orientation is None else checks.as_finite("orientation", orientation, 3)
    options = cascade._surface.launch.options if cascade else cast(Survey, survey)._launch.options
    if (
        survey
        and arrays is None
        and survey._launch.options.with_arrays(None).arrays != options.arrays
    ):
        raise ValueError("The survey and the cascade have different arrays. Choose by arrays=.")
    with scenes.Context(scene, options.with_arrays(arrays)) as context:
        tx = context.snapshot.transmitters
        if weights is None and len(tx) * tx.antennas > 1:
            raise ValueError(f"weights of shape [{len(tx)}, {tx.antennas}] are needed")
        sent = read_settings("weights", [1] if weights is None else weights, (len(tx), tx.antennas))
        sources = []
        widest = len(tx) * tx.antennas if survey else 0
        if cascade and coefficients is not None:
            sent, cells = _broadcast(sent, read_coefficients(coefficients, cascade._surface.grid))
            sources.append(_make_surface_source(context, cascade, sent, cells, chosen))
            widest = max(widest, cascade._surface.cells.antennas)
        if survey:
            sources.append(_make_direct_source(context, survey, sent, chosen))

        flat = places.reshape(-1, 3)
        batch = len(flatten_batch(sent))
        advice = "Use fewer points or a smaller batch."
        require_room("The map", batch * len(flat), 4, advice, host_only=True)
        power = np.empty((batch, len(flat)), np.float32)

        def place(chunk: np.ndarray) -> Terminals:
            return context.make_receivers(chunk, angles, None)

        size = widest * estimate_pair_bytes(chosen) + 32 * batch
        for chunk, rx in split_points(context, flat, place, size, "point {}".format):
            signals = sum(source(rx) for source in sources)
            power[:, chunk] = (np.abs(signals) ** 2).reshape(len(rx), rx.antennas, -1).sum(axis=1).T
    return power.reshape(sent.shape[:-1] + places.shape[:-1])


def _require_sources(survey: object, cascade: object, coefficients: object) -> None:
    if survey is None and cascade is None:
        raise TypeError("focus_map needs a survey, or cascade= and coefficients=, or both")
    for name, given, kind in (("survey", survey, Survey), ("cascade", cascade, Cascade)):
        if not isinstance(given, kind | None):
            raise TypeError(f"{name} must come from sionna_rm.{name}, not be {given!r}")
    if (cascade is None) != (coefficients is None):
        raise TypeError("cascade= and coefficients= go together")


def _broadcast(sent: Settings, cells: Settings) -> list[Settings]:
    """Weights and coefficients with their joint batch."""
    batches = [list(settings.shape[:-1]) for settings in (sent, cells)]
    try:
        joint = np.broadcast_shapes(*batches)
    except ValueError:
        raise ValueError(
            f"The batches of weights {batches[0]} and coefficients {batches[1]} do not broadcast"
        ) from None
    return [np.broadcast_to(each, (*joint, each.shape[-1])).copy() for each in (sent, cells)]


def _make_direct_source(
    context: scenes.Context, survey: Survey, sent: Settings, model: Model
) -> _Source:
    """What gives any receivers' signals along the paths of `survey`, for the weights `sent`."""
    options = survey._launch.options.replace(arrays=context.options.arrays)
    context = context.with_surfaces_for(options)
    tx = context.snapshot.transmitters
    known = survey._check_routes(context, tx, model)
    sent = flatten_batch(sent)

    def receive(rx: Terminals) -> _Signals:
        h = respond_at_carrier(context, model, Links(rx, tx), known)
        return h.reshape(len(rx) * rx.antennas, -1) @ sent.T

    return receive


def _make_surface_source(
    context: scenes.Context, cascade: Cascade, sent: Settings, cells: Settings, model: Model
) -> _Source:
    """What gives any receivers' signals by way of the surface, whose coefficients are `cells`."""
    surface = cascade._surface
    surface.require_fit(context)
    feed = surface.solve_leg(context, "tx", context.snapshot.transmitters)
    incident = np.tensordot(flatten_batch(sent), sample_leg(feed, _CARRIER)[0], 1)
    # With its feed known, the surface is one more array with weights.
    fed = incident * flatten_batch(cells)[:, None] * surface.coupling

    def receive(rx: Terminals) -> _Signals:
        [outgoing] = sample_leg(surface.solve_leg(context, "rx", rx, model), _CARRIER)
        return np.tensordot(outgoing, fed, ([1, 2], [1, 2]))

    return receive
