"""The survey: one launch from each transmitter, for receivers anywhere."""

from __future__ import annotations

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from .. import arrays
from .. import scene as scenes
from ..channel.channel import Channel
from ..channel.terminals import Links, Terminals
from ..formats.atomic import Destination
from ..geometry.routes import Routes
from ..models import MODELS, Model, make_model, make_options
from ..options import Arrays
from ..pipeline import compute_channel
from ..scene.anchors import check_region_names
from .launch import Launch
from .saving import write_survey

if TYPE_CHECKING:
    from sionna.rt import Scene


class Survey:
    """The routes from a scene's transmitters. See `sionna_rm.survey`.

    Routes are geometry alone, so a survey serves any materials, frequency and velocities.
    """

    def __init__(self, launch: Launch) -> None:
        self._launch = launch

    def __repr__(self) -> str:
        launch = self._launch
        contents = f"{len(launch.transmitters)} tx, {len(launch.routes or ()):,} routes"
        return f"Survey({contents}{launch.options.remark})"

    def channel(
        self,
        scene: Scene,
        positions: ArrayLike,
        orientations: ArrayLike | None = None,
        velocities: ArrayLike | None = None,
        model: str = "replay",
        *,
        tolerance: float | None = None,
        self_check: bool | None = None,
        arrays: Arrays | None = None,
    ) -> Channel:
        """The channel from the scene's transmitters to `scene.rx_array` at each of `positions`.

        Args:
            scene: Its geometry must be that surveyed. Its own receivers play no part.
            positions: [m], [n, 3].
            orientations: Sionna's (α, β, γ) [rad], [n, 3] or one for all. By default zero.
            velocities: [m/s], [n, 3] or one for all. By default zero.
            model: "replay", "rm-rt", "pwa" or "constant".
            tolerance: As in `sionna_rm.trace`; by default the survey's.
            self_check: As in `sionna_rm.trace`; by default the survey's.
            arrays: The arrays that transmitters have of their own, by name. By default they are
                those given to `survey`. A survey from a file has to be given them again.

        Returns:
            A `Channel` with num_rx = n.
        """
        chosen = make_survey_model(model)
        changes = {"tolerance": tolerance, "self_check": self_check}
        changes = {name: value for name, value in changes.items() if value is not None}
        make_options(chosen, diffraction=self._launch.options.diffraction, **changes)
        options = self._launch.options.with_arrays(arrays).replace(**changes)
        with scenes.Context(scene, options) as context:
            receivers = context.make_receivers(positions, orientations, velocities)
            links = Links(receivers, context.snapshot.transmitters)
            known = self._check_routes(context, links.tx, chosen)
            return compute_channel(context, chosen, links, known)

    def save(self, path: Destination) -> None:
        """Write the survey to one file, atomically. `sionna_rm.load` reads it.

        Args:
            path: The file. It is an `.npz` archive, whatever its name.
        """
        write_survey(path, self._launch)

    def _check_routes(self, context: scenes.Context, tx: Terminals, model: Model) -> Routes:
        """The routes, once it is checked that they hold for the scene and for `tx`."""
        routes = self._launch.read_routes(context)
        tx.require_names_of(self._launch.transmitters)
        points = tx.points if model.solves_each_pair else tx.positions[:, None]
        arrays.placement.warn_if_outside(context, self._launch.regions["tx"], tx, points)
        return routes


def make_survey(context: scenes.Context) -> Survey:
    """The pipeline's launch from the scene's transmitters."""
    transmitters = context.snapshot.transmitters
    check_region_names(context.options.region, [*(transmitters.names or ())])
    return Survey(Launch.from_anchors(context, transmitters))


def make_survey_model(name: str) -> Model:
    names = [name for name, kind in reversed(MODELS.items()) if kind.serves_surveys]
    if name not in names:
        raise ValueError(f"A survey serves the models {', '.join(names)}, not {name!r}")
    return make_model(name)
