"""A trace: one launch, and the channels of any arrays and poses afterwards."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.constants import speed_of_light

from .. import arrays, search
from .. import scene as scenes
from ..arrays.traced import TracedPaths
from ..channel.channel import Channel
from ..channel.outline import Outline
from ..formats.atomic import Destination
from ..geometry.routes import Routes
from ..kernels.budget import release_memory
from ..models.model import Model
from ..models.replay import Replay
from ..optics import checks
from ..optics.link import Link
from ..optics.reflection import ReflectionModel
from ..optics.wavefronts import End
from ..options import Arrays
from ..pipeline import compute_channel, trace_centres
from ..scene.anchors import Regions
from .check import Check, check_channel
from .launch import Launch
from .saving import write_trace

if TYPE_CHECKING:
    from sionna.rt import Scene


class Trace:
    """The result of the costly step, from which channels are made. See `sionna_rm.trace`.

    Attributes:
        model: The model's name.
        frequency: Carrier [Hz], as traced.
    """

    def __init__(self, model: Model, frequency: float, launch: Launch, traced: TracedPaths) -> None:
        self.model = model.name
        self.frequency = frequency
        self._model = model
        self._launch = launch
        self._options = launch.options
        self._traced = model.traced = traced

    def __repr__(self) -> str:
        links = self._traced.links
        contents = self._model.describe(self._traced, self._launch.routes)
        return (
            f"Trace({self.model}, {self.frequency / 1e9:g} GHz, {len(links.tx)} tx, "
            f"{len(links.rx)} rx, {contents}{self._options.remark})"
        )

    @property
    def paths(self) -> Outline:
        """The paths between the devices' centres, for `scene.preview(paths=trace.paths)`."""
        return self._traced.outline

    def channel(self, scene: Scene | None = None, *, arrays: Arrays | None = None) -> Channel:
        """The channel for the arrays, poses and velocities that `scene` has now.

        Args:
            scene: Its geometry must be that traced. Except under `replay`, so must its materials,
                frequency and objects' velocities. Without one, a centre model gives the channel
                of the arrays as they were traced.
            arrays: The arrays that devices have of their own, by name. By default they are those
                given to `trace`. A trace from a file has to be given them again.

        Returns:
            The `Channel` between all of the scene's devices.
        """
        if scene is None:
            if arrays is not None:
                raise TypeError("Other arrays need the scene: trace.channel(scene, arrays=...)")
            if self._options.bandwidth:
                raise ValueError(
                    "A trace holds the gains at its carrier. Those over its bandwidth need the "
                    "scene: trace.channel(scene)"
                )
            terms = self._model.solve_without_scene(self.frequency)
            depth = self._options.depth
            return Channel(self.model, self.frequency, self._traced.links, terms, depth, self.paths)
        with scenes.Context(scene, self._options.with_arrays(arrays)) as context:
            return self._solve(context)[0]

    def check(
        self,
        scene: Scene,
        pairs: int = 16,
        *,
        frequencies: ArrayLike = (0.0,),
        seed: int = 0,
        sampling_frequency: float = 1.0,
        num_time_steps: int = 1,
        arrays: Arrays | None = None,
    ) -> Check:
        """Estimate the NMSE of `channel(scene)` by tracing `pairs` random element pairs.

        Errors are pooled over the pairs, polarisations, frequencies and time steps.

        Args:
            scene: As in `channel`.
            pairs: How many to draw, over all devices. Each costs a launch of Sionna's rays.
            frequencies: Offsets from the carrier [Hz], [n].
            seed: Of the draw.
            sampling_frequency: Time steps per second [Hz].
            num_time_steps: Over which Doppler shifts act.
            arrays: As in `channel`.

        Returns:
            A `Check`, with the NMSE and its 90% interval.
        """
        self._options.refuse_full("Trace.check")
        count = checks.as_integer("pairs", pairs)
        seed = checks.to_host(seed)
        rate, steps = checks.as_time_steps(sampling_frequency, num_time_steps)
        grid = {
            "frequencies": checks.as_offsets(frequencies, self.frequency),
            "sampling_frequency": rate,
            "num_time_steps": steps,
        }
        options = self._options.with_arrays(arrays).replace(self_check=False)
        with scenes.Context(scene, options) as context:
            return check_channel(context, *self._solve(context), count, seed, grid)

    def link(
        self, rx: int | str = 0, tx: int | str = 0, *, polarizations: tuple[int, int] = (0, 0)
    ) -> Link:
        """The paths between two devices' centres.

        Args:
            rx: The receiver's name or index.
            tx: The transmitter's name or index.
            polarizations: The indices of the (rx, tx) polarisations.

        Returns:
            A `Link`, whose gains are those of the antennas as traced.
        """
        own = self._select_link(rx, tx)
        return own.paths.to_link(own.links, 0, self.frequency, checks.to_host(polarizations))

    def fit(
        self, rx: int | str = 0, tx: int | str = 0, *, polarizations: tuple[int, int] = (0, 0)
    ) -> ReflectionModel:
        """The fitted model between two devices, which gives the channel between any points.

        Args:
            rx: The receiver's name or index.
            tx: The transmitter's name or index.
            polarizations: The indices of the (rx, tx) polarisations.

        Returns:
            A `ReflectionModel`. For `replay` and `exhaustive`, which have no closed form, it is
            RM-RT's.
        """
        paths = self._select_link(rx, tx).paths
        gain = paths.compute_baseband_gain(self.frequency, checks.to_host(polarizations))
        fit = ReflectionModel(paths.wavefronts, gain, self.frequency, speed_of_light)
        return fit if self._model.shape is None else fit._reshape(self._model.shape)

    def save(self, path: Destination) -> None:
        """Write the trace to one file, atomically. `sionna_rm.load` reads it.

        Args:
            path: The file. It is an `.npz` archive, whatever its name.
        """
        if self._model.is_reference:
            raise ValueError(
                "An exhaustive trace holds for one pose alone, so it cannot be saved. Save the "
                "array that channel.cfr returns, or trace with model='replay'."
            )
        write_trace(path, self.model, self.frequency, self._launch, self._traced)

    def _solve(self, context: scenes.Context) -> tuple[Channel, Routes | None]:
        """The channel of the scene's present devices, and the routes that were kept for it."""
        traced = self._traced
        launch = self._launch
        snapshot = context.snapshot
        if self._model.keeps_gains:
            parts = launch.fingerprint
            snapshot.require_unchanged(launch.fingerprint, parts, self._options.has_edges)
            is_doubtful = snapshot.cannot_compare(launch.fingerprint)
            if is_doubtful and not arrays.has_same_transfer(context, traced.paths):
                snapshot.refuse("materials")
        routes = launch.read_routes(context)
        links = snapshot.links
        links.rx.require_names_of(traced.links.rx)
        links.tx.require_names_of(traced.links.tx)
        for end, regions in launch.regions.items():
            devices = getattr(links, end)
            arrays.placement.warn_if_outside(context, regions, devices, devices.points)
        channel = compute_channel(context, self._model, links, routes)
        return channel, None if launch.routes is None else routes

    def _select_link(self, rx: int | str, tx: int | str) -> TracedPaths:
        links = self._traced.links
        receiver = links.rx.index(checks.to_host(rx))
        transmitter = links.tx.index(checks.to_host(tx))
        return self._traced.select(np.array([receiver]), np.array([transmitter]))


def make_trace(context: scenes.Context, model: Model) -> Trace:
    """The pipeline's launch, and what `model` keeps of it for the other stages."""
    snapshot = context.snapshot
    links = context.read_links()
    routes = search.launch(context, model.choose_sources(context, links.tx))
    traced = trace_centres(context, model, links, routes)
    radii = model.choose_radii(context, links)
    regions: dict[End, Regions] = {}
    if "region" in model.own_options:
        rx, tx = (Replay.cover(context, devices) for devices in (links.rx, links.tx))
        radii = rx.probes.radius, tx.probes.radius
        regions = {"rx": rx.regions, "tx": tx.regions}
    kept = None if model.is_reference else search.cull_routes(context, routes, links, radii)
    release_memory(links.pairs)
    # The kept regions say what that option asked for.
    options = context.options.replace(region=None)
    fingerprint = snapshot.record(with_edges=options.has_edges)
    launch = Launch(
        options, fingerprint, links.tx, kept, regions, snapshot.surfaces, carrier=snapshot.frequency
    )
    return Trace(model, snapshot.frequency, launch, traced)
