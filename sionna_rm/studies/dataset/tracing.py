"""A dataset's jobs: what it needs from the scene."""

import json
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float64

from ... import routes, studies
from ...analysis.scenery import find_triangles_near
from ...channel.terminals import Links
from ...models import Model, make_model, make_options
from ...pipeline import compute_channel
from ...routes.records import Routes
from ...traces.survey import make_survey
from ..jobs import Output
from ..shared.world import Setup
from .settings import DatasetStudy, Outdoors, Transmitter, Users, Vectors

if TYPE_CHECKING:
    from sionna.rt import Scene


class Site(Setup):
    """Everything that a launch depends on."""

    transmitters: tuple[Transmitter, ...]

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


# This process's last launch, by its site.
_launches: dict[Site, Routes] = {}


def draw_users(site: Site, rule: Outdoors) -> Output:
    """A job: the "points" [m] of random users on open ground."""
    propose = partial(rule.propose, site.tx_positions[:, :2])
    points = studies.sites.draw_outdoors(site.stage(), rule.seed, rule.count, rule.height, propose)
    return {"points": points}


def read_surroundings(site: Site, corners: Float64[np.ndarray, "2 3"]) -> Output:
    """A job: the "tx_elements", and the "triangles" of a map that reaches to `corners` [m]."""
    scene = site.stage()
    triangles = find_triangles_near(scene, corners).astype(np.float32)
    return {"tx_elements": studies.staging.locate_tx_elements(scene), "triangles": triangles}


def trace_receivers(site: Site, study: DatasetStudy, first: int, users: Users) -> Output:
    """A job: the channels of `users`, who are the dataset's receivers from the index `first` on.

    Returns:
        "h" [receivers, transmitters, rx antennas, tx antennas, subcarriers], which is NaN for a
        misplaced link, "rx_elements" [receivers, elements, 3] in m, and "cautions" as JSON texts.
    """
    scene = site.stage()
    model = make_model(study.model)
    links = studies.staging.make_links(scene, users.positions, users.orientations)
    # One receiver against a wall must not end a long run.
    misplaced = studies.staging.find_misplaced(scene, links, model)
    placed = np.flatnonzero(~misplaced.all(axis=1))
    shape = *misplaced.shape, links.rx.antennas, links.tx.antennas, study.subcarriers
    h = np.empty(shape, np.complex64)
    cautions = []
    if len(placed):
        options = site.gather_options(study.model) | {"self_check": study.self_check}
        receivers = replace(links.rx[placed], names=[_Receiver(first + row) for row in placed])
        with routes.Context(scene, make_options(model, **options)) as context:
            launched = _launch_once(context, site, model)
            channel = compute_channel(context, model, Links(receivers, links.tx), launched)
            # The study gives one warning for all its jobs.
            cautions = [json.dumps(asdict(replace(each, links=()))) for each in context.cautions]
            context.cautions.clear()
        response = channel.cfr(study.offsets, normalize_delays=False, out_type="numpy")
        h[placed] = response[:, :, :, :, 0].swapaxes(1, 2)
    h[misplaced] = complex(np.nan, np.nan)
    return {"h": h, "rx_elements": links.rx.points, "cautions": np.array(cautions, str)}


class _Receiver(str):
    """A name that warnings show as the receiver's index in the dataset."""

    def __repr__(self) -> str:
        return f"receiver {self}"


def _launch_once(context: "routes.Context", site: Site, model: Model) -> Routes | None:
    """The routes of this process's survey of `site`; None if `model` has to launch itself."""
    if not model.serves_surveys:
        return None
    if site not in _launches:
        _launches.clear()
        _launches[site] = make_survey(context)._record.routes
    return _launches[site]
