"""What one call works with: the scene, the options, and what it has to warn of."""

from copy import copy
from functools import cached_property
from typing import Any, Self

import drjit as dr
import numpy as np
import sionna.rt as rt

from ..channel.images import Geometry
from ..channel.terminals import Links, Terminals
from ..optics.cautions import Caution, warn
from ..optics.foliage import check_range
from ..optics.wavefronts import End
from ..scene.devices import make_users
from ..scene.gradients import list_gradients
from ..scene.materials import require_defined
from ..scene.snapshot import Snapshot
from .anchors import check_region_names
from .geometry import upload_geometry
from .options import Options


class Context:
    """Use with `with`. All cautions come out as one warning at the end."""

    def __init__(self, scene: rt.Scene, options: Options, differentiable: bool = False) -> None:
        """Unless the call is `differentiable`, any enabled gradient is a caution."""
        self.snapshot, self.options = Snapshot(scene), options
        require_defined(scene)
        check_range(options.foliage, self.snapshot.frequency)
        self.cautions: list[Caution] = []
        self.is_differentiating = False
        self.gradients = list_gradients(scene)
        self.is_differentiable = differentiable and bool(self.gradients)
        if self.gradients and not differentiable:
            self.note_caution(
                "gradients",
                f"Gradients are enabled for {', '.join(self.gradients[:3])}, but cannot flow "
                "through this result. Use sionna_rm.NearFieldSolver with its default model, or "
                "sionna_rm.tf_response for poses. drjit.suspend_grad() avoids this warning.",
            )
        # A symbolic loop over a value with gradients ends in a segmentation fault at exit.
        self._without_gradients = dr.suspend_grad()

    def __enter__(self) -> Self:
        self._without_gradients.__enter__()
        return self

    def __exit__(self, kind: Any, *rest: Any) -> None:
        self._without_gradients.__exit__(kind, *rest)
        if kind is None and self.cautions:
            warn(*self.cautions)

    def replace(self, options: Options, patterns: dict[End, list[Any]] | None = None) -> Self:
        """For a part of the call with other options or patterns. It shares the one warning."""
        check_range(options.foliage, self.snapshot.frequency)
        other = copy(self)
        other.options, other.snapshot = options, self.snapshot.with_patterns(patterns or {})
        vars(other).pop("geometry", None)
        return other

    def with_gradients(self) -> Self:
        """For evaluating paths in a way that lets the scene's gradients flow."""
        other = copy(self)
        other.is_differentiating = True
        return other

    def note_caution(self, kind: str, text: str, **details: Any) -> None:
        """Note a `Caution`. Its count is by default that of its links."""
        details.setdefault("count", len(details.get("links", ())) or 1)
        self.cautions.append(Caution(kind, text, **details))

    def read_links(self) -> Links:
        """Those of the scene's devices, once it is sure that they can be traced."""
        links = self.snapshot.links
        self.snapshot.require_local_coordinates(np.vstack([links.rx.positions, links.tx.positions]))
        check_region_names(self.options.region, [*(links.rx.names or ()), *(links.tx.names or ())])
        return links

    def users(self, *poses: Any) -> Terminals:
        """Receivers from positions, orientations and velocities."""
        return make_users(self.snapshot.scene, self.snapshot.wavelength, *poses)

    @cached_property
    def geometry(self) -> Geometry:
        return upload_geometry(self.snapshot.meshes, self.options.diffraction)

    @property
    def velocities(self) -> np.ndarray | None:
        """Those of the scene's shapes, if any moves."""
        velocities = self.snapshot.velocities
        return velocities if velocities.any() else None
