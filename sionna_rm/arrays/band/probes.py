"""One ray for each patch, which tells how the patch's gain changes with frequency."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import mitsuba as mi
import numpy as np
from jaxtyping import Bool, Complex64, Float32, Float64, UInt32

from ...channel.band import Offsets
from ...channel.fronts import PathTable
from ...channel.pruning import split_by_group
from ...channel.terms import Terms
from ...em.fields import compute_transfer
from ...geometry.images import Unfolded
from ...geometry.segments import Vector
from ...kernels.backend import (
    download,
    make_lanes,
    make_slices,
    take,
    upload_indices,
    upload_table,
)
from ...optics.batch import Batch
from ...scene.context import Context
from ...scene.spectrum import Spectrum
from ..centres import download_fields

# The entries of each probe's transfer matrix, in units of its norm at the carrier.
Transfers = Complex64[np.ndarray, "probes frequencies 9"]


@dataclass(frozen=True, eq=False)
class Probes(Batch):
    """Each patch's path between the points at which its wavefront was taken."""

    steps: UInt32[np.ndarray, "probes depth"]
    source: Float64[np.ndarray, "probes 3"]  # m
    target: Float64[np.ndarray, "probes 3"]  # m
    spots: Float32[np.ndarray, "probes vertices 3"]  # m; none without diffuse paths or bodies

    @classmethod
    def from_patches(
        cls, context: Context, groups: Sequence[Terms], chosen: Bool[np.ndarray, " patches"]
    ) -> Self:
        """Those of the `chosen` patches, of which there is at least one."""
        parts = []
        for terms, own in split_by_group(groups, chosen):
            rows = terms.patches.path[own]
            for batch in make_slices(len(rows), context.options.lanes):
                parts.append(cls._download(context, terms.paths, rows[batch]))
        return cls.concatenate(parts)

    @classmethod
    def _download(cls, context: Context, paths: PathTable, rows: np.ndarray) -> Self:
        count = len(rows)
        row = upload_indices(rows)
        fronts = paths.compute_wavefronts(row)
        ends = [fronts.tx.origin, fronts.rx.origin]
        spots = np.zeros((count, 0, 3), np.float32)
        if context.options.diffuse_reflection or context.bodies:
            spots = download(paths.compute_vertices(row, *ends), count).mT.astype(np.float32)
        source, target = np.moveaxis(download(ends, count), -1, 0)
        return cls(download(paths.look_up_steps(row), count), source, target, spots)

    def sample(self, context: Context, offsets: Offsets) -> tuple[Transfers, Transfers]:
        """The transfers at the carrier, and at `offsets`."""
        frequencies = context.snapshot.frequency + np.append(0.0, offsets)
        batches = make_slices(len(self), context.options.lanes // 2 // len(frequencies))
        transfers = np.concatenate([self[x]._evaluate(context, frequencies) for x in batches])
        norm = np.linalg.norm(transfers[:, :1].astype(complex), axis=2, keepdims=True)
        transfers = (transfers / np.where(norm > 0, norm, np.inf)).astype(np.complex64)
        return transfers[:, :1], transfers[:, 1:]

    def _evaluate(self, context: Context, frequencies: Offsets) -> Transfers:
        probe, index = make_lanes(len(self), len(frequencies))
        context = context.with_spectrum(Spectrum(frequencies, index))
        steps = [take(upload_table(mi.UInt32, codes), probe) for codes in self.steps.T]
        source, target, *spots = (
            take(upload_table(Vector, points), probe)
            for points in (self.source, self.target, *self.spots.swapaxes(0, 1))
        )
        path = Unfolded(context.geometry.look_up(steps), source, target, spots or None)
        columns = compute_transfer(context, path).columns
        return download_fields(columns, len(self) * len(frequencies)).reshape(len(self), -1, 9)


def measure_powers(transfers: Transfers) -> Float64[np.ndarray, "probes frequencies"]:
    return (np.abs(transfers.astype(complex)) ** 2).sum(axis=2)
