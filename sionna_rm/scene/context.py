"""What one call works with: the scene, the options, and what it has to warn of."""

import dataclasses
from collections.abc import Callable
from contextlib import ExitStack
from copy import copy
from functools import cached_property
from typing import Any, Self

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._progress import watch_call
from ..channel.terminals import Links, Numbers, Terminals
from ..geometry.bodies.whole import WholeBodies
from ..geometry.edges import Edges
from ..geometry.full_edges import FullEdges
from ..geometry.images import Geometry
from ..kernels.budget import SpareMemory
from ..optics.cautions import Caution, warn
from ..optics.foliage import check_range
from ..optics.wavefronts import End
from ..options import Options
from .anchors import check_region_names
from .devices import make_users
from .gradients import list_gradients
from .materials import require_defined
from .patterns import Pattern, make_isotropic_patterns
from .snapshot import Snapshot
from .spectrum import Spectrum


class Context:
    """The scene and the options of one call, for use in a `with` statement.

    Gradients are suspended within it, a long call shows its progress, and all its cautions come
    out as one warning at its end.

    Attributes:
        snapshot: The scene as it was at the start of the call.
        options: The call's options.
        cautions: What has been noted so far.
        is_differentiable: Whether the result has to carry gradients that the scene has enabled.
        is_differentiating: Whether paths are being evaluated for those gradients right now.
        spectrum: Each lane's frequency, if paths are being evaluated at others than the carrier.
    """

    def __init__(self, scene: rt.Scene, options: Options, differentiable: bool = False) -> None:
        """Unless the call is `differentiable`, any enabled gradient is a caution."""
        self.snapshot = Snapshot(scene, options.arrays, mends=options.is_full)
        self.options = options
        require_defined(scene)
        check_range(options.foliage, self.snapshot.frequency)
        self.cautions: list[Caution] = []
        self.is_differentiating = False
        self.spectrum: Spectrum | None = None
        if options.bandwidth and options.bandwidth >= 2 * self.snapshot.frequency:
            raise ValueError(
                f"A bandwidth of {options.bandwidth:g} Hz reaches below 0 Hz from the carrier of "
                f"{self.snapshot.frequency:g} Hz"
            )
        gradients = list_gradients(scene, self.snapshot.arrays)
        self.is_differentiable = differentiable and bool(gradients) and not options.bandwidth
        if gradients and differentiable and options.bandwidth:
            self.note_caution(
                "gradients",
                f"Gradients are enabled for {', '.join(gradients[:3])}, but do not flow under the "
                "option bandwidth. Solve at each frequency instead.",
            )
        elif gradients and not differentiable:
            self.note_caution(
                "gradients",
                f"Gradients are enabled for {', '.join(gradients[:3])}, but cannot flow "
                "through this result. Use sionna_rm.NearFieldSolver with its default model, or "
                "sionna_rm.tf_response for poses. drjit.suspend_grad() avoids this warning.",
            )
        self._scopes = ExitStack()
        self._spare_memory = SpareMemory(options.memory_budget)

    def __enter__(self) -> Self:
        self._scopes.enter_context(watch_call())
        # A symbolic loop over a value with gradients ends in a segmentation fault at exit.
        self._scopes.enter_context(dr.suspend_grad())
        return self

    def __exit__(self, error_type: type[BaseException] | None, *details: Any) -> None:
        self._scopes.__exit__(error_type, *details)
        if error_type is None and self.cautions:
            warn(*self.cautions)

    def replace(self, options: Options, patterns: dict[End, list[Pattern]] | None = None) -> Self:
        """Copy the context with other options, and any other patterns. It shares the warning."""
        check_range(options.foliage, self.snapshot.frequency)
        other = copy(self)
        other.options = options
        other.snapshot = self.snapshot.with_patterns(patterns or {})
        vars(other).pop("geometry", None)
        return other

    def with_surfaces_for(self, options: Options) -> Self:
        """Like `replace`, for options that may differ in whether the meshes are mended."""
        other = self.replace(options)
        other.snapshot.mends = options.is_full
        return other

    def with_arrays(self, arrays: dict[End, rt.AntennaArray | None]) -> Self:
        """Copy the context, for devices that all carry these arrays. None is the scene's."""
        own = {end: x.antenna_pattern.patterns for end, x in arrays.items() if x is not None}
        return self.with_patterns(own)

    def with_patterns(self, patterns: dict[End, list[Pattern]]) -> Self:
        """Copy the context, with other `patterns` at some ends."""
        other = copy(self)
        other.snapshot = self.snapshot.with_patterns(patterns)
        return other

    def with_isotropic_antennas(self) -> Self:
        """Copy the context, with both polarisations at unit gain at each end."""
        both = make_isotropic_patterns()
        return self.replace(self.options, {"rx": both, "tx": both})

    def with_gradients(self) -> Self:
        """Copy the context, to evaluate paths in a way that lets the scene's gradients flow."""
        other = copy(self)
        other.is_differentiating = True
        return other

    def with_spectrum(self, spectrum: Spectrum) -> Self:
        """Copy the context, to evaluate each lane's path at its own frequency."""
        other = copy(self)
        other.spectrum = spectrum
        wavelength = mi.Float64(spectrum.wavelength)
        other.geometry = dataclasses.replace(self.geometry, wavelength=wavelength)
        return other

    def without_scene(self) -> Self:
        """Copy all that `with_spectrum` needs, for a result that must not keep its scene alive."""
        geometry = self.geometry
        other = copy(self)
        other.geometry = geometry
        other.snapshot = self.snapshot.without_scene()
        return other

    def release_spare_memory(self) -> None:
        """Call this between stages, so that their peaks do not add up."""
        self._spare_memory.limit()

    def note_caution(self, kind: str, text: str, **details: Any) -> None:
        """Note a `Caution` with the fields `details`. Its count defaults to that of its links."""
        details.setdefault("count", len(details.get("links", ())) or 1)
        self.cautions.append(Caution(kind, text, **details))

    def note_worst_link(
        self,
        kind: str,
        links: Links,
        values: Float[np.ndarray, " links"],
        limit: float,
        text: Callable[[float, str], str],
        is_nmse: bool = False,
    ) -> None:
        """Caution of the `links` whose `values` pass `limit`. `text` takes the worst, named."""
        if (worst := float(values.max())) > limit:
            self.note_caution(
                kind,
                text(worst, links.label(values.argmax())),
                severity=worst,
                links=links.split(np.flatnonzero(values > limit)),
                estimate=worst if is_nmse else None,
            )

    def adopt_cautions(self, cautions: list[Caution], rx: Numbers, tx: Numbers) -> None:
        """Note `cautions` about some devices, which here have the numbers `rx` and `tx`."""
        for caution in cautions:
            links = tuple((int(rx[row]), int(tx[column])) for row, column in caution.links)
            # One about a device comes up with each array at the other end.
            if links or not self.snapshot.arrays or caution not in self.cautions:
                self.cautions.append(dataclasses.replace(caution, links=links))

    def read_links(self) -> Links:
        """Return the links of the scene's devices, once it is sure that they can be traced."""
        links = self.snapshot.links
        self.snapshot.require_local_coordinates(np.vstack([links.rx.positions, links.tx.positions]))
        check_region_names(self.options.region, [*(links.rx.names or ()), *(links.tx.names or ())])
        return links

    def make_receivers(self, positions: ArrayLike, *motion: ArrayLike | None) -> Terminals:
        """Make receivers that carry `scene.rx_array`, at `positions` [m].

        `motion` is their orientations [rad] and their velocities [m/s]; None stands for zeros.
        """
        return make_users(self.snapshot.scene, self.snapshot.wavelength, positions, *motion)

    @property
    def edges(self) -> Edges | FullEdges | None:
        """The edges at which paths may diffract."""
        if self.options.is_full:
            return self.full_edges
        return self.snapshot.drawn.edges if self.options.diffraction else None

    @property
    def full_edges(self) -> FullEdges:
        """Those of diffraction="full", at the scene's carrier."""
        return self.snapshot.mended.edges

    def at_offset(self, offset: float) -> Self:
        """Copy the context, to evaluate all paths at this `offset` [Hz] from the carrier."""
        frequencies = np.array([self.snapshot.frequency + offset])
        return (
            self.with_spectrum(Spectrum(frequencies, dr.opaque(mi.UInt32, 0))) if offset else self
        )

    @property
    def frequency(self) -> float:
        """The carrier [Hz], or the one frequency of `at_offset`."""
        return (
            self.snapshot.frequency if self.spectrum is None else self.spectrum.frequencies.item()
        )

    @property
    def wavelength(self) -> mi.Float:
        """Each lane's [m]: that of the `spectrum`, or else the carrier's."""
        if self.spectrum is not None:
            return self.spectrum.wavelength
        return dr.opaque(mi.Float, self.snapshot.wavelength)

    @property
    def bodies(self) -> WholeBodies | None:
        """Those that diffraction="full" takes as a whole, if there are any."""
        return self.snapshot.mended.bodies if self.options.is_full else None

    @cached_property
    def geometry(self) -> Geometry:
        """The scene's planes and `edges` on the device."""
        planes = self.snapshot.meshes.planes
        if self.options.has_physical_walls:
            planes = dataclasses.replace(planes, backing=self.snapshot.backing)
        edges = self.edges
        if edges is None or not len(edges.wedges):
            return planes
        wavelength = dr.opaque(mi.Float64, self.snapshot.wavelength)
        return dataclasses.replace(planes, wavelength=wavelength, **edges.on_device)

    @property
    def velocities(self) -> Float[np.ndarray, "shapes 3"] | None:
        """The velocities [m/s] of the scene's shapes, or None if nothing moves."""
        velocities = self.snapshot.velocities
        return velocities if velocities.any() else None
