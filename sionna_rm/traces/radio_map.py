"""Radio maps: a survey whose receivers are spread over the cells of Sionna's own map."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jaxtyping import Float64
from numpy.typing import ArrayLike

from .. import scene as scenes
from ..channel.channel import Channel
from ..channel.rays import Precoders
from ..channel.terminals import Links, Terminals
from ..geometry.routes import Routes
from ..models import Model, make_model, make_options
from ..optics import checks
from ..optics.foliage import Foliage
from ..options import Arrays
from .signatures import HasLoopMode, pick_given, takes_options
from .surfaces.tiles import estimate_pair_bytes, respond_at_carrier, split_points
from .survey import make_survey, make_survey_model

if TYPE_CHECKING:
    from sionna.rt import RadioMap, Scene

# A point is exact, but costs as much as many of Sionna's rays. So there is one for every so many
# of `samples_per_tx`, and at least one in each cell. More than the most would change little.
_SAMPLES_PER_POINT = 32
_MOST_POINTS_PER_CELL = 256
# Each cell looks at every scattering point. There are so many of those looks for each sample, and
# each takes about so many bytes.
_LOOKS_PER_SAMPLE = 8
_BYTES_PER_LOOK = 300


class RadioMapSolver(HasLoopMode):
    """Stands in for `sionna.rt.RadioMapSolver`, and returns Sionna's own `RadioMap`.

    A cell holds the mean, over points in it, of Σ_rays |Σ_antennas weight·gain|² for an isotropic
    receiver of both polarisations. Each antenna has its own gain, phase and visibility.

    Args:
        model: As in `Survey.channel`.
        **options: Any of ours, and of those that Sionna's solvers share, for every call that does
            not give its own.
    """

    def __init__(self, *, model: str = "replay", **options: Any) -> None:
        make_survey_model(model)
        if "samples_per_src" in options:
            raise TypeError("A map's rays are set by samples_per_tx, in each call")
        make_options(make_model("replay"), **options)
        self.model = model
        self._options = options

    def __repr__(self) -> str:
        return f"RadioMapSolver(model={self.model!r})"

    @takes_options
    def __call__(
        self,
        scene: Scene,
        center: ArrayLike | None = None,
        orientation: ArrayLike | None = None,
        size: ArrayLike | None = None,
        cell_size: ArrayLike = (10.0, 10.0),
        measurement_surface: object = None,
        precoding_vec: object = None,
        samples_per_tx: int = 1_000_000,
        max_depth: int = 3,
        los: bool = True,
        specular_reflection: bool = True,
        diffuse_reflection: bool = False,
        refraction: bool = True,
        diffraction: bool | Literal["full"] = False,
        edge_diffraction: bool = False,
        diffraction_lit_region: bool = True,
        seed: int = 42,
        rr_depth: int = -1,
        rr_prob: float = 0.95,
        stop_threshold: float | None = None,
        check_cells_area: bool = False,
        modified_scene: object = None,
        *,
        arrays: Arrays | None = None,
        foliage: Sequence[Foliage] = (),
        edge_coefficient: Literal["utd", "sionna"] = "utd",
        walls: Literal["physical", "sionna"] | None = None,
        bandwidth: float | None = None,
        air_loss: float | Callable[[float], float] = 0.0,
        self_check: bool = True,
        tolerance: float = 1e-6,
        anchors: int | None = None,
        memory_budget: float = 512e6,
    ) -> RadioMap:
        """Compute the path gain at the carrier from each transmitter to each cell.

        Args:
            scene: A `sionna.rt.Scene` with transmitters and `tx_array`. It is left unchanged.
            center: Of the plane [m], [3]. Without this and the next two, it spans the scene at a
                height of 1.5 m.
            orientation: Of the plane, (α, β, γ) [rad].
            size: Of the plane [m], [2].
            cell_size: [m], [2].
            measurement_surface: A mesh or `SceneObject` in place of the plane. Its triangles are
                the cells.
            precoding_vec: The antennas' weights, [num_tx, num_tx_ant] or [num_tx_ant], as a (real,
                imaginary) pair or one complex array. By default they are 1/√num_tx_ant.
            samples_per_tx: Rays launched from each transmitter. The map has a point for every 32.
            rr_depth: Sionna's. It only saves time there, and has no effect here.
            rr_prob: Likewise.
            stop_threshold: Likewise.
            check_cells_area: Whether to refuse a surface with triangles of no area.
            modified_scene: Sionna's. It is not needed here, and has no effect.

        Returns:
            A `sionna.rt.PlanarRadioMap`, or with a `measurement_surface` a `MeshRadioMap`.
        """
        given = self._options | pick_given(locals())
        given["samples_per_src"] = checks.as_integer("samples_per_tx", samples_per_tx)
        # The map is at the carrier, where a band changes nothing.
        options = make_options(make_model("replay"), **given).replace(bandwidth=None)
        with scenes.Context(scene, options) as context:
            tx = context.snapshot.transmitters
            precoders = scenes.map_cells.read_precoders(precoding_vec, tx)
            radio_map: RadioMap
            if measurement_surface is None:
                plane = cell_size, center, orientation, size
                radio_map = scenes.map_cells.make_planar_map(scene, *plane)
            else:
                surface = measurement_surface, check_cells_area
                radio_map = scenes.map_cells.make_mesh_map(scene, *surface)
            context = context.with_patterns({"rx": scenes.make_isotropic_patterns()})
            gains = _compute_gains(context, make_survey_model(self.model), radio_map, precoders)
            scenes.map_cells.fill_map(radio_map, gains.T)
        return radio_map


def _compute_gains(
    context: scenes.Context, model: Model, radio_map: RadioMap, precoders: Precoders
) -> Float64[np.ndarray, "cells tx"]:
    options = context.options
    cells = int(radio_map.cells_count)
    samples = options.samples_per_src
    count = int(np.clip(samples // (_SAMPLES_PER_POINT * cells), 1, _MOST_POINTS_PER_CELL))
    specular = context.replace(options.replace(diffuse_reflection=False))
    routes = make_survey(specular)._launch.read_routes(specular)
    points = scenes.map_cells.spread_points(radio_map, count)
    gains = _average_over_cells(specular, model, routes, precoders, points, 0)
    if options.diffuse_reflection:
        # Diffuse power varies slowly, so each cell's centre will do.
        rays = int(np.clip(_LOOKS_PER_SAMPLE * samples // cells, 1, samples))
        rough = options.replace(samples_per_src=rays, diffraction=False, self_check=False)
        centres = scenes.map_cells.spread_points(radio_map, 1)
        none = Routes.make_direct(0, rough.depth)
        diffuse = context.with_surfaces_for(rough)
        gains += _average_over_cells(diffuse, model, none, precoders, centres, rays)
    return gains


def _average_over_cells(
    context: scenes.Context,
    model: Model,
    routes: Routes,
    precoders: Precoders,
    points: Float64[np.ndarray, "cells count 3"],
    diffuse_rays: int,
) -> Float64[np.ndarray, "cells tx"]:
    """The mean power at each cell's `points` [m], along `routes` and by so many `diffuse_rays`."""
    tx = context.snapshot.transmitters
    cells, count, _ = points.shape
    size = len(tx) * (tx.antennas * estimate_pair_bytes(model) + diffuse_rays * _BYTES_PER_LOOK)
    measure = partial(_measure_amplitudes, precoders)
    gains = np.zeros((cells, len(tx)))
    chunks = split_points(
        context, points.reshape(-1, 3), _place, size, lambda point: f"cell {point // count}"
    )
    for chunk, rx in chunks:
        amplitudes = respond_at_carrier(context, model, Links(rx, tx), routes, measure)
        cell = np.arange(chunk.start, chunk.stop) // count
        np.add.at(gains, cell, (np.abs(amplitudes) ** 2).sum(axis=1) / count)
    return gains


def _place(points: Float64[np.ndarray, "points 3"]) -> Terminals:
    """Upright receivers with one element of two polarisations."""
    zeros = np.zeros_like(points)
    return Terminals(None, points, zeros, zeros, np.zeros((1, 1, 3)), 2)


def _measure_amplitudes(precoders: Precoders, channel: Channel) -> np.ndarray:
    """The root of the rays' summed power, [rx, rx antennas, tx]."""
    links = channel._links
    rays = channel._rays
    total = np.zeros((len(links), links.rx.antennas))
    for some, powers in rays.iterate_powers(precoders):
        np.add.at(total, rays.leaders.link[some], powers[..., 0])
    return np.sqrt(total).reshape(len(links.rx), len(links.tx), -1).swapaxes(1, 2)
