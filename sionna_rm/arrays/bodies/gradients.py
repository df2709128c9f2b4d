"""How a shadow changes as its body and the antennas move.

F depends on where the outline lies beside the ray. If the opacity m shifts by δ, it changes by
−∇m·δ, so dF is Kirchhoff's integral of ∇m·δ, and only the pixels on the outline count.
"""

from collections.abc import Sequence

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Int
from scipy import ndimage

from ...channel.terminals import Links
from ...channel.terms import Terms
from ...geometry.segments import Vector
from ...kernels.backend import (
    divmod_indices,
    look_up,
    make_lanes,
    reduce_at,
    take,
    upload_indices,
    upload_rows,
    upload_table,
)
from ...kernels.budget import require_room
from ...optics.wavefronts import End
from ...scene.context import Context
from .shading import Shading
from .shadows import View, list_views
from .stretches import Stretches

_Numbers = Int[np.ndarray, " terms"]
_GRAPH_BYTES = 400  # What Dr.Jit keeps for each pixel and pair, roughly.


class ShadowSlopes:
    """Zeros with the gradients of F, for the paths `groups` of some `links`.

    The `moves` are zeros with the gradients of all elements at each end, device by device.
    """

    def __init__(
        self, context: Context, links: Links, groups: Sequence[Terms], moves: dict[End, Vector]
    ) -> None:
        self.context = context
        self.links = links
        self.moves = moves
        with dr.suspend_grad():
            self._shading, path = Shading.from_groups(context, links, links, groups)
            self._factors = self._shading.integrate()
        self._row = np.full((len(links), max(x.patches.slot.max() for x in groups) + 1), -1)
        keys = (
            np.concatenate([getattr(x.patches, name) for x in groups]) for name in ("link", "slot")
        )
        self._row[*keys] = self._shading.row_of_path[path]
        # The last entry stays zero, for the paths that no integral shades.
        self._changes = [dr.zeros(mi.Float, self._factors.size + 1) for _ in range(2)]
        for stretches, is_careful in self._shading.stretches:
            views = list_views(context, stretches, is_careful)
            while True:
                with dr.suspend_grad():
                    view = next(views, None)
                if view is None:
                    break
                self._add(view, stretches, is_careful)

    def look_up(self, link: _Numbers, slot: _Numbers, rx: _Numbers, tx: _Numbers) -> mi.Complex2f:
        """dF / F of each term, given its two elements."""
        row = self._row[link, slot]
        entry = np.where(
            row < 0, self._factors.size, (row * self.links.size[0] + rx) * self.links.size[1] + tx
        )
        factor = np.append(self._factors, 1)[entry]
        inverse = np.conj(factor) / np.maximum(abs(factor) ** 2, 1e-20)
        change = mi.Complex2f(*take(self._changes, upload_indices(entry)))
        return change * mi.Complex2f(
            *(upload_rows(mi.Float, x) for x in (inverse.real, inverse.imag))
        )

    def _add(self, view: View, stretches: Stretches, is_careful: bool) -> None:
        screens = view.screens
        grids = screens.grids
        slopes = np.stack(np.gradient(screens.opacity, axis=(1, 2)), axis=-1)
        panels = np.full(screens.opacity.shape, -1)
        panels[screens.outline] = screens.panel
        panels = ndimage.maximum_filter(panels, (1, 5, 5))
        pixels = np.nonzero(slopes.any(axis=-1) & (view.taper > 0) & (panels >= 0))
        if not (count := len(pixels[0])):
            return
        advice = "Use fewer elements, or solve inside drjit.suspend_grad()."
        require_room(
            "The gradients of the bodies' shadows", count * view.pairs, _GRAPH_BYTES, advice
        )
        points = screens.locate(pixels)
        # A shift δ changes the tangents by (δ_xy − tangents·δ_z) / z.
        across = slopes[pixels] / (grids.pixel[pixels[0]] * points[:, 2])[:, None]
        along = -(across * points[:, :2]).sum(axis=1) / points[:, 2]
        weight = view.incident[pixels] * view.measure_areas(pixels, points)
        slope = np.column_stack([across, along]) * weight[:, None]

        pixel, pair = make_lanes(count, view.pairs)
        screen = look_up(pixels[0], pixel)
        with dr.suspend_grad():
            kernel = view.make_kernel(screen, pair)(take(upload_table(mi.Vector3f, points), pixel))
        sources = stretches.points[0].shape[1]
        job = look_up(grids.job, screen)
        source, sink = divmod_indices(pair, view.sinks.shape[1])
        stretch, source = divmod_indices(job, sources) if is_careful else (job, source)
        shift = take(self._move_outline(panels[pixels], grids.axes[pixels[0]]), pixel)
        share = take(upload_table(mi.Float64, points[:, 2] / grids.length[pixels[0]]), pixel)
        for k, (element, weight) in enumerate([(source, 1 - share), (sink, share)]):
            shift -= self._move_end(stretches, k, stretch, element) * weight
        parts = (
            dr.dot(take(upload_table(Vector, x), pixel), shift) for x in (slope.real, slope.imag)
        )
        change = kernel * mi.Complex2f(*map(mi.Float, parts))
        self._spread(
            change, stretches, stretch, dict(zip(stretches.ends, (source, sink), strict=True))
        )

    def _move_outline(self, panel: np.ndarray, axes: np.ndarray) -> Vector:
        """The shift of each pixel's `panel`, along its `axes`."""
        bodies = self.context.bodies
        assert bodies is not None
        if (move := self.context.snapshot.drawn.read_gradients()) is None:
            return dr.zeros(Vector, len(panel))
        panels = bodies.panels[panel]
        shift = move(
            upload_rows(Vector, panels.corners.mean(axis=1)), upload_indices(panels.origin)
        )
        return Vector(*(dr.dot(upload_rows(Vector, axis), shift) for axis in axes.swapaxes(0, 1)))

    def _move_end(
        self, stretches: Stretches, k: int, stretch: mi.UInt32, element: mi.UInt32
    ) -> Vector:
        """That of each lane's source (`k` = 0) or sink, in its stretch's frame. Pivots stay put."""
        if (end := stretches.ends[k]) is None:
            return Vector(0)
        link = self._shading.link[stretches.path]
        device = np.divmod(link, len(self.links.tx))[end == "tx"]
        first = look_up(device * getattr(self.links, end).elements, stretch)
        shift = take(self.moves[end], first + element)
        axes = (take(upload_table(Vector, x), stretch) for x in stretches.frames[k].swapaxes(0, 1))
        return Vector(*(dr.dot(axis, shift) for axis in axes))

    def _spread(
        self, change: mi.Complex2f, stretches: Stretches, stretch: mi.UInt32, elements: dict
    ) -> None:
        """Add each lane's `change` to all pairs that have its `elements`, by their ends."""
        sizes = [getattr(self.links, x).elements if x in elements else 1 for x in ("rx", "tx")]
        rx, tx = (elements.get(end, 0) for end in ("rx", "tx"))
        entry = (stretch * sizes[0] + rx) * sizes[1] + tx
        sums = [dr.zeros(mi.Float, len(stretches.path) * sizes[0] * sizes[1] + 1) for _ in range(2)]
        own, rx, tx = make_lanes(len(stretches.path), *self.links.size)
        read = (own * sizes[0] + rx % sizes[0]) * sizes[1] + tx % sizes[1]
        target = (look_up(stretches.path, own) * self.links.size[0] + rx) * self.links.size[1] + tx
        for total, part, whole in zip(sums, change, self._changes, strict=True):
            reduce_at(total, part, entry)
            reduce_at(whole, take(total, read), target)
