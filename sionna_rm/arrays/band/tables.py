"""A group's tables of gains once more, at other frequencies or under other options.

However a model has filled a table, each entry is one path between two points. With G the gain of
that path, and G₀ the same under the conditions that the table was made in, the entry g changes by

    (G − G₀)·|g|/|G₀|.

The ratio is 1 but for a diffuse path, where it is the ray's share, and for a pair in a shadow,
where it is 0. A second table holds differences from a block's middle, and so changes by those.
"""

from collections.abc import Callable
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Complex64

from ...channel.terminals import Links
from ...channel.terms import Blocks, Gains, Terms
from ...em.antennas import compute_antenna_fields
from ...em.fields import propagate
from ...geometry.images import Unfolded
from ...kernels.backend import (
    divmod_indices,
    download,
    look_up,
    make_lanes,
    make_slices,
    multiply_index,
    take,
    upload_indices,
    upload_table,
)
from ...optics.wavefronts import End
from ...scene.context import Context

Table = Complex64[np.ndarray, "patches polarisations rx tx"]
Tables = Complex64[np.ndarray, "patches polarisations rx tx cases"]
# From each lane's case to the context for it.
Conditions = Callable[[mi.UInt32], Context]


@dataclass(frozen=True)
class TableEntries:
    """The entries of the table `number` of `terms`, which are between `links`."""

    terms: Terms
    links: Links
    number: int

    @property
    def gains(self) -> Gains:
        return self.terms.gains[self.number]

    def read(self) -> Table:
        """What the table holds for each patch."""
        shape = -1, self.links.polarisations, self.gains.rx, self.gains.tx
        return self.gains.values.numpy().view(np.complex64).reshape(shape)[self.terms.patches.row]

    def evaluate(self, conditions: Conditions, cases: int, lanes: int) -> Tables:
        """G of each entry in each of the `cases`, with at most about so many `lanes` at a time."""
        size = self.gains.rx, self.gains.tx
        values = self._evaluate(conditions, cases, lanes, size)
        if self.number:
            values -= self._evaluate(conditions, cases, lanes, (0, 0))
        return values

    def scale_changes(self, before: Table, after: Tables) -> Tables:
        """What the entries change by, if G₀ is `before` and G is `after`."""
        changes = after - before[..., None]
        if self.number == 0:
            stored, own = (np.linalg.norm(x.astype(complex), axis=1) for x in (self.read(), before))
            changes *= (stored / np.where(own > 0, own, np.inf))[:, None, :, :, None]
        return changes

    def upload(self, values: Table) -> Gains:
        """A table that holds `values` for these patches, and nothing for any others."""
        polarisations = self.links.polarisations
        rows = self.terms.patches.row
        entries = np.zeros((rows.max() + 1, polarisations), np.uint32)
        entries[rows] = np.arange(len(rows) * polarisations).reshape(-1, polarisations)
        flat = np.ascontiguousarray(values, np.complex64).ravel().view(np.float32)
        on_device = upload_table(mi.Float, flat), upload_table(mi.UInt32, entries.ravel())
        return Gains(on_device[0], self.gains.rx, self.gains.tx, on_device[1])

    def _evaluate(
        self, conditions: Conditions, cases: int, lanes: int, size: tuple[int, int]
    ) -> Tables:
        """`size` counts the places at each end. With none, the end is the wavefront's origin."""
        shape = max(size[0], 1), max(size[1], 1), cases
        parts = []
        for batch in make_slices(len(self.terms), lanes // int(np.prod(shape))):
            terms = self.terms.keep(batch)
            row = upload_indices(terms.patches.path)
            fronts = terms.paths.compute_wavefronts(row)
            per_patch = [row, fronts.tx.origin, fronts.rx.origin]
            dr.eval(per_patch)
            patch, rx_place, tx_place, case = make_lanes(len(terms), *shape)
            row, source, target = take(per_patch, patch)
            context = conditions(case)
            spots = None
            if context.options.diffuse_reflection:
                spots = terms.paths.compute_vertices(row, source, target)
            link = look_up(terms.patches.link, patch)
            rx, tx = divmod_indices(link, len(self.links.tx))
            if size[0] > 1 or size[0] == terms.rx.size:
                target = self._locate("rx", terms, patch, rx, rx_place)
            if size[1] > 1 or size[1] == terms.tx.size:
                source = self._locate("tx", terms, patch, tx, tx_place)
            surfaces = context.geometry.look_up(terms.paths.look_up_steps(row))
            amplitudes = self._couple(context, Unfolded(surfaces, source, target, spots), rx, tx)
            pairs = download(amplitudes, len(terms) * int(np.prod(shape)))
            values = (pairs[:, 0] + 1j * pairs[:, 1]).reshape(len(terms), *shape, -1)
            parts.append(np.moveaxis(values, -1, 1))
        return np.concatenate(parts)

    def _locate(
        self, end: End, terms: Terms, patch: mi.UInt32, device: mi.UInt32, place: mi.UInt32
    ) -> mi.Array3f64:
        """The position [m] of an element that has this `place` in the patch's block."""
        blocks: Blocks = getattr(terms, end)
        holders = np.zeros_like(blocks.elements)
        np.put_along_axis(holders, blocks.places, blocks.elements, axis=1)
        block = look_up(getattr(terms.patches, f"{end}_block"), patch)
        element = look_up(holders, multiply_index(block, blocks.size) + place)
        return getattr(self.links, end).locate_element(device, element)

    def _couple(
        self, context: Context, path: Unfolded, rx: mi.UInt32, tx: mi.UInt32
    ) -> list[mi.Array2f]:
        """G for each pair of polarisations. A diffuse path's is not linear in the field sent."""
        patterns = context.snapshot.patterns
        departure = mi.Vector3f(path.directions[0])
        arrival = -mi.Vector3f(path.directions[-1])
        sent = compute_antenna_fields(patterns("tx"), self.links.tx.get_pose(tx), departure)
        received = compute_antenna_fields(patterns("rx"), self.links.rx.get_pose(rx), arrival)
        arriving = propagate(context, path, sent)
        gains = [field.project_onto(antenna) for antenna in received for field in arriving]
        return [dr.select(dr.isfinite(gain), gain, 0.0) for gain in gains]


def change_options(before: Context, after: Context, links: Links, terms: Terms) -> list[Gains]:
    """The tables of `terms`, which were made in the context `before`, for the one `after`."""
    tables = []
    for number in range(len(terms.gains)):
        entries = TableEntries(terms, links, number)
        old, new = (
            entries.evaluate(lambda _, context=context: context, 1, after.options.lanes)  # type: ignore[misc]
            for context in (before, after)
        )
        changes = entries.scale_changes(old[..., 0], new)[..., 0]
        shape = -1, *changes.shape[1:]
        values = entries.gains.values.numpy().view(np.complex64).reshape(shape).copy()
        values[terms.patches.row] += changes
        flat = upload_table(mi.Float, values.ravel().view(np.float32))
        tables.append(Gains(flat, entries.gains.rx, entries.gains.tx))
    return tables
