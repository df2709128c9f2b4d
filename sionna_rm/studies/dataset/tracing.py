"""A dataset's jobs: what it needs from the scene."""

import json
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import routes, studies
from ...analysis.scenery import triangles_near
from ...channel.terminals import Links
from ...models import Model, make_model, make_options
from ...pipeline import compute_channel
from ...routes.records import Routes
from ...traces.survey import make_survey
from ..shared.settings import Array, Grove, Section, Solver
from ..shared.world import World
from .users import Outdoors

if TYPE_CHECKING:
    from sionna.rt import Scene


class Site(Section):
    """Everything that a launch depends on."""

    world: World
    tx_poses: list[list[list[float]]]  # [transmitters, (position, orientation), 3], m and rad
    arrays: tuple[Array, Array]
    solver: Solver
    foliage: list[Grove]

    def stage(self) -> "Scene":
        return studies.staging.stage_transmitters(self.world, np.array(self.tx_poses), self.arrays)


# This process's last launch, by its site.
_launches: dict[str, Routes] = {}


def outdoor_points(site: Site, rule: Outdoors) -> dict[str, Any]:
    propose = partial(rule.propose, np.array(site.tx_poses)[:, 0, :2])
    points = studies.sites.draw_outdoors(site.stage(), rule.seed, rule.count, rule.height, propose)
    return {"points": points}


def surroundings(site: Site, corners: np.ndarray) -> dict[str, Any]:
    """The transmitters' elements, and the triangles for a map that reaches to `corners` [2, 3]."""
    scene = site.stage()
    return {
        "tx_elements": studies.staging.links_to(scene, corners, 0 * corners).tx.points,
        "triangles": triangles_near(scene, corners).astype(np.float32),
    }


def channels(
    site: Site,
    model: str,
    self_check: bool,
    offsets: np.ndarray,
    first: int,
    positions: np.ndarray,
    orientations: np.ndarray,
) -> dict[str, Any]:
    """The dataset's receivers from index `first` on, in poses [n, 3] in m and rad.

    `h` is [n, transmitters, rx antennas, tx antennas, offsets]. `cautions` are `Caution`s as JSON.
    """
    scene = site.stage()
    chosen = make_model(model)
    links = studies.staging.links_to(scene, positions, orientations)
    # One receiver against a wall must not end a long run.
    misplaced = studies.staging.misplaced(scene, links, chosen)
    placed = np.flatnonzero(~misplaced.all(axis=1))
    shape = *misplaced.shape, links.rx.antennas, links.tx.antennas, len(offsets)
    h = np.empty(shape, np.complex64)
    cautions = []
    if len(placed):
        options = site.solver.options(site.foliage, model) | {"self_check": self_check}
        receivers = replace(links.rx[placed], names=[_Receiver(first + k) for k in placed])
        with routes.Context(scene, make_options(chosen, **options)) as context:
            found = _launch_once(context, site, chosen)
            channel = compute_channel(context, chosen, Links(receivers, links.tx), found)
            # The study gives one warning for all its jobs.
            cautions = [json.dumps(asdict(replace(x, links=()))) for x in context.cautions]
            context.cautions.clear()
        response = channel.cfr(offsets, normalize_delays=False, out_type="numpy")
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
    if repr(site) not in _launches:
        _launches.clear()
        _launches[repr(site)] = make_survey(context)._record.routes
    return _launches[repr(site)]
