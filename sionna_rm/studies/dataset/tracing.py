"""A dataset's jobs: what it needs from the scene."""

import json
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float64

from ... import scene as scenes
from ... import studies
from ...analysis.scenery import find_triangles_near
from ...channel.terminals import Links
from ...geometry.routes import Routes
from ...models import Model, make_model, make_options
from ...pipeline import compute_channel
from ...traces.survey import make_survey
from ..jobs import Output
from ..shared.settings import Array, name_device
from ..shared.world import Setup
from .labels import label_links, make_unknown_labels
from .settings import DatasetStudy, Outdoors, Transmitter, Users, Vectors

if TYPE_CHECKING:
    from sionna.rt import AntennaArray, Scene


class Site(Setup):
    """Everything that a launch depends on."""

    transmitters: tuple[Transmitter, ...]
    own_arrays: tuple[tuple[str, Array], ...] = ()  # By device's name.

    @property
    def tx_positions(self) -> Vectors:
        """The transmitters' centres [m]."""
        return np.array([each.position for each in self.transmitters])

    @property
    def tx_orientations(self) -> Vectors:
        """The transmitters' yaw, pitch and roll [rad]."""
        return np.radians([each.orientation for each in self.transmitters])

    def stage(self) -> "Scene":
        """This process's scene, with the transmitters in it."""
        return studies.staging.stage_transmitters(self, self.tx_positions, self.tx_orientations)

    def make_arrays(self, scene: "Scene") -> "dict[str, AntennaArray]":
        """The option `arrays`, for the transmitters in `scene` and for the dataset's receivers."""
        return {name: studies.staging.make_array(scene, array) for name, array in self.own_arrays}


# This process's last launch, by its site.
_launches: dict[Site, Routes | None] = {}


def draw_users(site: Site, rule: Outdoors) -> Output:
    """A job: the "points" [m] of random users on open ground."""
    propose = partial(rule.propose, site.tx_positions[:, :2])
    points = studies.sites.draw_outdoors(site.stage(), rule.seed, rule.count, rule.height, propose)
    return {"points": points}


def read_surroundings(site: Site, corners: Float64[np.ndarray, "2 3"]) -> Output:
    """A job: the "tx_elements", and the "triangles" of a map that reaches to `corners` [m]."""
    scene = site.stage()
    triangles = find_triangles_near(scene, corners).astype(np.float32)
    elements = studies.staging.locate_tx_elements(scene, site.make_arrays(scene))
    return {"tx_elements": elements, "triangles": triangles}


def trace_receivers(site: Site, study: DatasetStudy, first: int, users: Users) -> Output:
    """A job: the channels of `users`, who are the dataset's receivers from the index `first` on.

    Returns:
        "h" [receivers, transmitters, rx antennas, tx antennas, subcarriers], which is NaN for a
        misplaced link, "rx_elements" [receivers, elements, 3] in m, "cautions" as JSON texts, and
        the labels.
    """
    scene = site.stage()
    model = make_model(study.model)
    arrays = site.make_arrays(scene)
    names = [_Receiver(name_device("rx", first + row)) for row in range(len(users.positions))]
    links = studies.staging.make_links(scene, names, users.positions, users.orientations, arrays)
    # One receiver against a wall must not end a long run.
    misplaced = studies.staging.find_misplaced(scene, links, model)
    placed = np.flatnonzero(~misplaced.all(axis=1))
    shape = *misplaced.shape, links.rx.antennas, links.tx.antennas, study.subcarriers
    h = np.zeros(shape, np.complex64)
    labels = make_unknown_labels(*misplaced.shape)
    cautions = []
    if len(placed):
        options = site.gather_options(study.model) | {"self_check": study.self_check}
        options["arrays"] = {name: arrays[name] for name in arrays.keys() & scene.transmitters}
        with scenes.Context(scene, make_options(model, **options)) as context:
            launched = _launch_once(context, site, model)
            # The receivers are no devices of the scene, so their arrays join after its check.
            for_all = context.replace(context.options.replace(arrays=arrays))
            channel = compute_channel(for_all, model, Links(links.rx[placed], links.tx), launched)
            context.cautions += channel._band.list_cautions(np.asarray(study.offsets))
            channel = replace(channel, _band=channel._band.without_check())
            # The study gives one warning for all its jobs.
            cautions = [json.dumps(asdict(replace(each, links=()))) for each in context.cautions]
            context.cautions.clear()
        response = channel.cfr(study.offsets, normalize_delays=False, out_type="numpy")
        h[placed, :, : channel.shape[1]] = response[:, :, :, :, 0].swapaxes(1, 2)
        labels = label_links(channel, placed, misplaced)
    h[misplaced] = complex(np.nan, np.nan)
    found = {"h": h, "rx_elements": links.rx.own_points, "cautions": np.array(cautions, str)}
    return {**found, **labels}


class _Receiver(str):
    """A name that warnings show as the receiver's index in the dataset."""

    def __repr__(self) -> str:
        return f"receiver {self.partition('-')[2] or 0}"


def _launch_once(context: "scenes.Context", site: Site, model: Model) -> Routes | None:
    """The routes of this process's survey of `site`; None if `model` has to launch itself."""
    if not model.serves_surveys:
        return None
    if site not in _launches:
        _launches.clear()
        _launches[site] = make_survey(context)._launch.routes
    return _launches[site]
