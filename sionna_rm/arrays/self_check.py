"""A centre model's estimate of its own error."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float64

from ..channel.terminals import Links
from ..channel.terms import Terms
from ..kernels.backend import look_up, take
from ..optics.steps import NO_STEP
from ..scene.anchors import cover
from ..scene.context import Context
from ..search.culling import Candidates
from ..search.probes import compute_exact_responses, compute_model_responses, sample_pairs
from .diffuse.solving import trace_diffuse_terms
from .placement import Placement

_WORST_SILENT = 0.1  # A higher NMSE than this is a caution.
_DIFFUSE_PROBES = 8


class SelfCheck:
    """A centre model's estimate of its own error, from a few element pairs solved exactly.

    It compares the model called `model` with exact paths along the routes of its own launch.
    Its `diffuse` paths are compared with those that a few elements see of the scattering points,
    which were found from where the devices were `traced`.
    """

    def __init__(
        self,
        context: Context,
        model: str,
        links: Links,
        placement: Placement,
        diffuse: list[Terms],
        traced: Links,
    ) -> None:
        self._context = context
        self._model = model
        self._links = links
        self._placement = placement
        self._diffuse = diffuse
        self._own_diffuse: list[Terms] = []
        if context.options.diffuse_reflection:
            rx, tx = sample_pairs(links, _DIFFUSE_PROBES).T
            probes = Links(links.rx.with_elements(rx), links.tx.with_elements(tx))
            sources = cover(links.tx).list_anchors(traced.tx.positions)
            self._own_diffuse = trace_diffuse_terms(context, probes, sources)

    def estimate(self, batch: Candidates, specular: Sequence[Terms]) -> None:
        """Caution of the links of `batch` at which the paths `specular` have a high NMSE.

        NMSE = Σ |Ĥ − H|² / Σ |H + H_diffuse|² over the sampled pairs, at the carrier.
        """
        context = self._context
        members = batch.members
        if (monostatic := self._placement.monostatic[members]).any():
            is_echo = take(batch.codes[0], batch.route) != NO_STEP
            batch = batch.keep(is_echo | (look_up(monostatic, batch.member) == 0))
        pairs = sample_pairs(self._links)
        exact, _ = compute_exact_responses(context, batch, pairs)
        modelled = compute_model_responses(context, specular, batch, pairs)
        diffuse = compute_model_responses(context, self._diffuse, batch, pairs)
        error = (np.abs(modelled - exact) ** 2).sum(axis=(1, 2))
        error[self._placement.own_visibility[members]] = 0
        if context.options.diffuse_reflection:
            error += len(pairs) * self._measure_diffuse_error(batch)
        power = (np.abs(exact + diffuse) ** 2).sum(axis=(1, 2))
        with np.errstate(divide="ignore"):
            nmse = error / (power + (error == 0))
        if (worst := float(nmse.max())) <= _WORST_SILENT:
            return
        size = f"an estimated NMSE of {worst:.2g}"
        context.note_caution(
            "model error",
            f"{self._model} has {size if np.isfinite(worst) else 'paths that its elements lack'} "
            f"from {self._links.label(members[nmse.argmax()])}: shadows, curved walls or antenna "
            "patterns differ across the arrays, or from where they were traced. Use "
            "model='replay', or self_check=False to skip this estimate.",
            severity=worst,
            links=self._links.split(members[nmse > _WORST_SILENT]),
            estimate=worst,
        )

    def _measure_diffuse_error(self, batch: Candidates) -> Float64[np.ndarray, " members"]:
        """The mean of |Ĥ − H|² over a few pairs, for the diffuse paths alone."""
        pairs = sample_pairs(self._links, _DIFFUSE_PROBES)
        modelled = compute_model_responses(self._context, self._diffuse, batch, pairs)
        exact = compute_model_responses(self._context, self._own_diffuse, batch, pairs)
        return (np.abs(modelled - exact) ** 2).sum(axis=2).mean(axis=1)
