"""Received power at many points, for given transmit weights or surface coefficients."""

from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ... import routes
from ...channel.backend import make_slices
from ...channel.budget import require_room
from ...channel.terminals import Links, Terminals
from ...models import Model
from ...optics import checks
from ...pipeline import compute_channel
from ..survey import Survey, make_survey_model
from .cascade import Cascade
from .coefficients import as_rows, passive_rows
from .product import sampled

if TYPE_CHECKING:
    from sionna.rt import Scene

# What a point takes while it is served, for each pair of antennas: a gain for each of its paths.
_BYTES_PER_SOLVED_PAIR = 512
_BYTES_PER_PAIR = 32  # Where pairs share their gains.
_MOST_POINTS = 2**14
_CARRIER = np.zeros(1)

# From receivers to their signals, [all their antennas, batch].
_Signals = Callable[[Terminals], np.ndarray]


def focus_map(
    scene: "Scene",
    points: ArrayLike,
    survey: Survey | None = None,
    weights: Any = None,
    *,
    cascade: Cascade | None = None,
    coefficients: Any = None,
    orientation: ArrayLike | None = None,
    model: str = "replay",
) -> np.ndarray:
    """The power |h·weights|² at the carrier, summed over `scene.rx_array`, at each of `points`.

    h is the channel of `survey`, that by way of the surface of `cascade`, or with both their sum.
    Points are served a chunk at a time, so memory does not grow with their number.

    Args:
        points: [m], [..., 3]. `plot_focus_map` takes a plane, [rows, columns, 3].
        weights: Complex amplitudes [√W], [..., num_tx, num_tx_ant] or flattened. A lone transmit
            antenna needs none, and then sends 1 W.
        coefficients: The surface's, as in `Cascade.cfr`.
        orientation: That of the receiver, (α, β, γ) [rad]. By default zero.
        model: As in `Survey.channel`. With a surface, it is that of the leg to the points.

    Returns:
        [W], float32. The leading axes of `weights` and `coefficients`, broadcast together, come
        before those of `points`. A batch costs little more than one map.
    """
    _require_sources(survey, cascade, coefficients)
    chosen = make_survey_model(model)
    places = checks.from_drjit(checks.on_host(points))
    places = checks.finite_array("points", places, *np.shape(places)[:-1], 3)
    if not places.size:
        raise ValueError("points is empty")
    turn = None if orientation is None else checks.finite_array("orientation", orientation, 3)
    options = cascade._survey.options if cascade else cast(Survey, survey)._record.options
    with routes.Context(scene, options) as context:
        tx = context.snapshot.transmitters
        if weights is None and len(tx) * tx.antennas > 1:
            raise ValueError(f"weights of shape [{len(tx)}, {tx.antennas}] are needed")
        sent, batch = as_rows(
            "weights", [1] if weights is None else weights, (len(tx), tx.antennas)
        )
        sources, widest = [], len(tx) * tx.antennas if survey else 0
        if cascade:
            cells, own = passive_rows(coefficients, cascade._survey.grid)
            sent, cells, batch = _broadcast(sent, batch, cells, own)
            sources.append(_by_surface(context, cascade, sent, cells, chosen))
            widest = max(widest, cascade._survey.cells.antennas)
        if survey:
            sources.append(_direct(context, survey, sent, chosen))
        flat = places.reshape(-1, 3)
        advice = "Use fewer points or a smaller batch."
        require_room("The map", len(sent) * len(flat), 4, advice, host_only=True)
        power = np.empty((len(sent), len(flat)), np.float32)
        antennas = context.users(flat[0], None, None).antennas
        per_pair = _BYTES_PER_SOLVED_PAIR if chosen.solves_each_pair else _BYTES_PER_PAIR
        each = antennas * (widest * per_pair + 32 * len(sent))
        for some in make_slices(len(flat), min(_MOST_POINTS, int(options.memory_budget // each))):
            # Warnings name a point by its place in the whole map.
            names = np.strings.add("point ", np.arange(some.start, some.stop).astype(str)).tolist()
            rx = replace(context.users(flat[some], turn, None), names=names)
            signals = sum(source(rx) for source in sources)
            power[:, some] = (np.abs(signals) ** 2).reshape(len(rx), antennas, -1).sum(axis=1).T
    return power.reshape(batch + places.shape[:-1])


def _require_sources(survey: Any, cascade: Any, coefficients: Any) -> None:
    if survey is None and cascade is None:
        raise TypeError("focus_map needs a survey, or cascade= and coefficients=, or both")
    for name, given, kind in (("survey", survey, Survey), ("cascade", cascade, Cascade)):
        if not isinstance(given, kind | None):
            raise TypeError(f"{name} must come from sionna_rm.{name}, not be {given!r}")
    if (cascade is None) != (coefficients is None):
        raise TypeError("cascade= and coefficients= go together")


def _broadcast(
    sent: np.ndarray, batch: tuple[int, ...], cells: np.ndarray, own: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """Rows of weights and of coefficients, one of each for every entry of their joint batch."""
    try:
        joint = np.broadcast_shapes(batch, own)
    except ValueError:
        raise ValueError(
            f"The batches of weights {list(batch)} and coefficients {list(own)} do not broadcast"
        ) from None
    first, second = (
        np.broadcast_to(np.arange(prod(shape)).reshape(shape), joint).ravel()
        for shape in (batch, own)
    )
    return sent[first], cells[second], joint


def _direct(context: "routes.Context", survey: Survey, sent: np.ndarray, model: Model) -> _Signals:
    context, tx = context.replace(survey._record.options), context.snapshot.transmitters
    found = survey._routes(context, tx, model)

    def signals(rx: Terminals) -> np.ndarray:
        channel = compute_channel(context, model, Links(rx, tx), found)
        h = channel.cfr(_CARRIER, normalize_delays=False, out_type="numpy")
        return h.reshape(len(rx) * rx.antennas, -1) @ sent.T

    return signals


def _by_surface(
    context: "routes.Context", cascade: Cascade, sent: np.ndarray, cells: np.ndarray, model: Model
) -> _Signals:
    surface = cascade._survey
    surface.require_fit(context)
    incoming = sampled(surface.leg(context, "tx", context.snapshot.transmitters), _CARRIER)[0]
    # With its feed known, the surface is one more array with weights.
    fed = np.tensordot(sent, incoming, 1) * cells[:, None] * surface.coupling

    def signals(rx: Terminals) -> np.ndarray:
        outgoing = sampled(surface.leg(context, "rx", rx, model), _CARRIER)[0]
        return np.tensordot(outgoing, fed, ([1, 2], [1, 2]))

    return signals
