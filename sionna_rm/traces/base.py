"""What all traces share."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike
from scipy.constants import speed_of_light

from .. import routes
from ..channel.budget import release_for
from ..channel.channel import Channel
from ..channel.terminals import Links
from ..channel.terms import Terms
from ..model import checks
from ..model.link import Link
from ..model.reflection import ReflectionModel
from ..routes.records import Routes
from .check import Check, check_channel
from .outline import Outline
from .record import TraceRecord
from .saving import write_trace
from .staleness import require_same_devices, require_same_scene

if TYPE_CHECKING:
    from sionna.rt import Scene


class Trace(ABC):
    """The result of the costly step, from which channels are made. See `sionna_rm.trace`.

    Attributes:
        model: The model's name.
        frequency: Carrier [Hz], as traced.
    """

    model: str
    frequency: float

    def __init__(self, record: TraceRecord) -> None:
        self.model, self.frequency, self._record = record.model, record.frequency, record

    def __repr__(self) -> str:
        links = self._record.links
        return (
            f"Trace({self.model}, {self.frequency / 1e9:g} GHz, {len(links.tx)} tx, "
            f"{len(links.rx)} rx, {self._contents()}{self._record.options.remark})"
        )

    @property
    def paths(self) -> Outline:
        """The paths between the devices' centres, for `scene.preview(paths=trace.paths)`."""
        return _outline(self._record)

    def channel(self, scene: "Scene | None" = None) -> Channel:
        """The channel for the arrays, poses and velocities that `scene` has now.

        The scene's geometry must be that traced. Except under `replay`, so must its materials,
        frequency and objects' velocities. Without a scene, a centre model gives the channel of
        the arrays as they were traced.
        """
        if scene is None:
            return self._assemble(self.frequency, self._record.links, self._stored_terms())
        with routes.Context(scene, self._record.options) as context:
            return self._channel(context)

    def check(
        self,
        scene: "Scene",
        pairs: int = 16,
        *,
        frequencies: ArrayLike = (0.0,),
        seed: int = 0,
        sampling_frequency: float = 1.0,
        num_time_steps: int = 1,
    ) -> Check:
        """Estimate the NMSE of `channel(scene)` by tracing `pairs` random element pairs.

        Pairs are drawn over all devices, and errors are pooled over them, over polarisations,
        over `frequencies`, which are offsets from the carrier [Hz], and over the time steps,
        which are as in `Channel.cfr`.
        """
        count = checks.whole_number("pairs", pairs)
        seed = checks.on_host(seed)
        rate, steps = checks.time_sampling(sampling_frequency, num_time_steps)
        grid = {
            "frequencies": checks.frequency_offsets(frequencies, self.frequency),
            "sampling_frequency": rate,
            "num_time_steps": steps,
        }
        with routes.Context(scene, self._record.options.but(self_check=False)) as context:
            return check_channel(
                context, self._channel(context), self._routes(context), count, seed, grid
            )

    def link(
        self, rx: int | str = 0, tx: int | str = 0, *, polarizations: tuple[int, int] = (0, 0)
    ) -> Link:
        """The paths between two devices' centres, chosen by name or index.

        Gains are those of the antennas as traced, for the (rx, tx) `polarizations`.
        """
        links, link = self._record.links, self._index(rx, tx)
        ends = links.rx.positions[link // len(links.tx)], links.tx.positions[link % len(links.tx)]
        paths = self._record.paths.of_link(link)
        return paths.as_link(*ends, self.frequency, checks.on_host(polarizations))

    def fit(
        self, rx: int | str = 0, tx: int | str = 0, *, polarizations: tuple[int, int] = (0, 0)
    ) -> ReflectionModel:
        """The fitted model between two devices, with the arguments of `link`.

        For `replay` and `exhaustive`, which have no closed form, it is RM-RT's.
        """
        paths = self._record.paths.of_link(self._index(rx, tx))
        gain = paths.baseband_gain(self.frequency, checks.on_host(polarizations))
        fit = ReflectionModel(paths.wavefronts, gain, self.frequency, speed_of_light)
        return {"pwa": fit.as_plane_waves(), "constant": fit.as_constant()}.get(self.model, fit)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the trace to one file, atomically. `sionna_rm.load` reads it."""
        write_trace(path, self._record)

    @abstractmethod
    def _terms(self, context: "routes.Context", links: Links) -> list[Terms]:
        """The paths between the elements of the scene's present devices."""

    @property
    def _depends_on(self) -> Iterable[str]:
        """The parts of the scene's fingerprint that must not change."""
        return self._record.fingerprint

    def _channel(self, context: "routes.Context") -> Channel:
        require_same_scene(context, self._record.fingerprint, self._depends_on)
        links = context.snapshot.links
        require_same_devices(self._record.links.rx, links.rx)
        require_same_devices(self._record.links.tx, links.tx)
        return self._assemble(context.snapshot.frequency, links, self._terms(context, links))

    def _routes(self, context: "routes.Context") -> Routes | None:
        known = self._record.routes
        return None if known is None else routes.serving.named(context, known)

    def _stored_terms(self) -> list[Terms]:
        raise ValueError(f"A trace of model {self.model!r} needs its scene: trace.channel(scene)")

    def _contents(self) -> str:
        return f"{len(self._record.paths)} paths between centres"

    def _assemble(self, frequency: float, links: Links, parts: list[Terms]) -> Channel:
        outline = partial(_outline, self._record)
        return Channel(self.model, frequency, links, parts, self._record.options.depth, outline)

    def _index(self, rx: int | str, tx: int | str) -> int:
        links = self._record.links
        receiver = links.rx.index(checks.on_host(rx))
        transmitter = links.tx.index(checks.on_host(tx))
        return receiver * len(links.tx) + transmitter


def _outline(record: TraceRecord, _: Channel | None = None) -> Outline:
    return Outline.of_paths(record.links, record.paths)


def record_of(context: "routes.Context", model: str, **rest: Any) -> TraceRecord:
    """The record of a trace that is being made in `context`."""
    snapshot = context.snapshot
    release_for(snapshot.links.pairs)
    # The record's regions say what that option asked for.
    options = context.options.but(region=None)
    return TraceRecord(
        model, snapshot.frequency, options, snapshot.fingerprint, snapshot.links, **rest
    )
