"""The survey: one launch from each transmitter, for receivers anywhere."""

import os
from functools import partial
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from .. import routes
from ..channel.channel import Channel
from ..channel.terminals import Links, Terminals
from ..routes.records import Routes
from .outline import Outline
from .record import SurveyRecord
from .saving import write_survey
from .staleness import mind_regions, require_same_devices, require_same_scene

if TYPE_CHECKING:
    from sionna.rt import Scene

SERVED = ("replay", "rm-rt", "pwa", "constant")


class Survey:
    """The routes from a scene's transmitters. See `sionna_rm.survey`.

    Routes are geometry alone, so a survey serves any materials, frequency and velocities.
    """

    def __init__(self, record: SurveyRecord) -> None:
        self._record = record

    def __repr__(self) -> str:
        record = self._record
        contents = f"{len(record.transmitters)} tx, {len(record.routes):,} routes"
        return f"Survey({contents}{record.options.remark})"

    def channel(
        self,
        scene: "Scene",
        positions: ArrayLike,
        orientations: ArrayLike | None = None,
        velocities: ArrayLike | None = None,
        model: str = "replay",
        *,
        tolerance: float | None = None,
        self_check: bool | None = None,
    ) -> Channel:
        """The channel from the scene's transmitters to `scene.rx_array` at each of `positions`.

        The scene's geometry must be that surveyed. Its own receivers play no part.

        Args:
            positions: [m], [n, 3]. The channel has num_rx = n.
            orientations: Sionna's (α, β, γ) [rad], [n, 3] or one for all. By default zero.
            velocities: [m/s], the same.
            model: "replay", "rm-rt", "pwa" or "constant".
            tolerance, self_check: As in `sionna_rm.trace`; by default those of the survey.
        """
        require_served(model)
        if tolerance is not None and model != "replay":
            raise TypeError(f"tolerance is an option of model='replay', not {model!r}")
        given = {"tolerance": tolerance, "self_check": self_check}
        options = self._record.options.but(**{k: v for k, v in given.items() if v is not None})
        with routes.Context(scene, options) as context:
            links = Links(
                context.users(positions, orientations, velocities), context.snapshot.transmitters
            )
            return self._channel(context, links, model)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the survey to one file, atomically. `sionna_rm.load` reads it."""
        write_survey(path, self._record)

    def _channel(self, context: "routes.Context", links: Links, model: str) -> Channel:
        return served(context, self._routes(context, links.tx, model), links, model, spread=True)

    def _routes(self, context: "routes.Context", tx: Terminals, model: str) -> Routes:
        """The routes, once it is checked that they hold for the scene and for `tx`."""
        record = self._record
        require_same_scene(context, record.fingerprint, ["geometry"])
        require_same_devices(record.transmitters, tx)
        mind_regions(
            context, record.regions, tx, tx.points if model == "replay" else tx.positions[:, None]
        )
        return routes.serving.named(context, record.routes)


def require_served(model: str) -> None:
    if model not in SERVED:
        raise ValueError(f"A survey serves the models {', '.join(SERVED)}, not {model!r}")


def served(
    context: "routes.Context", found: Routes, links: Links, model: str, spread: bool
) -> Channel:
    """The channel of one of the models `SERVED`. The arguments are those of `serving.serve`."""
    parts = routes.serving.serve(context, found, links, model, spread)
    outline = partial(Outline.of_channel, context.geometry)
    return Channel(model, context.snapshot.frequency, links, parts, context.options.depth, outline)
