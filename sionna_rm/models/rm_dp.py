"""RM-DP, the reflection model from displaced pairs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .. import arrays, search
from .. import scene as scenes
from ..channel.solved import SolvedPaths
from ..channel.terminals import Links
from ..optics.displaced import fit_displaced
from ..optics.wavefronts import Wavefronts
from .centre import FittedModel


class DisplacedPairs(FittedModel):
    """d = |cτ·x̂ + a_r + Q(s)·Rx(γ)·a_t|, the paper's equation dnlos.

    The roll γ and the parity s are fitted to the paths of slightly displaced pairs (equations
    meas_rmdp and sgamfit), so no route is needed. `optics.displaced` has the estimators.
    """

    own_options = ("displacements", "estimator")
    estimates_error = True
    serves_surveys = False

    def choose_moves(self, context: scenes.Context) -> tuple[float, float]:
        tx, rx = np.linalg.norm(context.options.displacements, axis=2).max(axis=0).tolist()
        return rx, tx

    def fit(
        self, context: scenes.Context, candidates: search.Candidates, paths: SolvedPaths
    ) -> Wavefronts:
        links = candidates.links
        measured = [(links, paths)]
        for tx_move, rx_move in context.options.displacements:
            rx = replace(links.rx, positions=links.rx.positions + rx_move)
            tx = replace(links.tx, positions=links.tx.positions + tx_move)
            moved = Links(rx, tx)
            own = arrays.centres.download_paths(context, replace(candidates, links=moved), True)
            measured.append((moved, own))
        fits = []
        frequency = context.snapshot.frequency
        # Matching paths between pairs is an assignment problem of each link's own.
        for link in np.unique(paths.link):
            reference, *displaced = (own.to_link(ends, link, frequency) for ends, own in measured)
            fits.append(fit_displaced(reference, displaced, estimator=context.options.estimator))
        return Wavefronts.concatenate([fit._wavefronts for fit in fits])
