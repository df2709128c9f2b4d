"""A centre model's estimate of its own error."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float64, Int

from ..channel.terminals import Links
from ..channel.terms import Blocks, Terms
from ..kernels.backend import look_up, take
from ..optics.cautions import WORST_SILENT
from ..optics.steps import NO_STEP
from ..scene.context import Context
from ..search.culling import Candidates
from ..search.scatterers import Scatterers
from .bodies.stage import add_bodies
from .diffuse.solving import solve_diffuse_elements
from .placement import Placement
from .replay.refinement import replay_batches
from .replay.sampling import Responses, respond, sample_elements, solve_sample

# All links together are solved at about so many pairs, within these limits for one link. They never
# change a channel: more pairs cost time, and fewer make the estimated NMSE noisier.
_TOTAL_PAIRS = 2**14
_FEWEST_PAIRS = 16
_MOST_PAIRS = 16**2
_DIFFUSE_ELEMENTS = 8  # At each end. Each has to look at every scattering point.


class SelfCheck:
    """It compares the model called `model` with `replay`, on a few elements of each array.

    Both have the routes of the model's own launch. Its `diffuse` paths are compared with those that
    the elements see of the `scatterers`.
    """

    def __init__(
        self,
        context: Context,
        model: str,
        links: Links,
        placement: Placement,
        diffuse: list[Terms],
        scatterers: Scatterers,
    ) -> None:
        self._context = context
        self._model = model
        self._links = links
        self._placement = placement
        self._diffuse = diffuse
        pairs = int(np.clip(_TOTAL_PAIRS // len(links), _FEWEST_PAIRS, _MOST_PAIRS))
        self._sample = sample_elements(links, pairs)
        self._diffuse_sample = sample_elements(links, pairs, _DIFFUSE_ELEMENTS)
        self._own_diffuse = solve_diffuse_elements(context, self._diffuse_sample, scatterers)

    def estimate(
        self, batch: Candidates, specular: Sequence[Terms], has_bodies: bool = False
    ) -> None:
        """Caution of the links of `batch` at which the paths `specular` have a high NMSE.

        NMSE = Σ |Ĥ − H|² / Σ |H + H_diffuse|² over the sampled pairs, at the carrier. The
        paths of a trace have been given their bodies already.
        """
        context = self._context
        members = batch.members
        sample = self._sample
        if (monostatic := self._placement.monostatic[members]).any():
            is_echo = take(batch.codes[0], batch.route) != NO_STEP
            batch = batch.keep(is_echo | (look_up(monostatic, batch.member) == 0))
        if context.bodies is None:
            solved = solve_sample(context, batch, sample)
        else:
            solved, specular = self._add_bodies(batch, specular, has_bodies)
        exact = respond(context, solved, sample, members)
        error = _average_power(self._extend(specular, sample, members) - exact)
        error[self._placement.own_visibility[members]] = 0
        if context.options.diffuse_reflection:
            exact += self._extend(self._diffuse, sample, members)
            sample = self._diffuse_sample
            own = respond(context, self._own_diffuse, sample, members)
            error += _average_power(self._extend(self._diffuse, sample, members) - own)
        with np.errstate(divide="ignore"):
            nmse = error / (_average_power(exact) + (error == 0))
        if (worst := float(nmse.max())) <= WORST_SILENT:
            return
        size = f"an estimated NMSE of {worst:.2g}"
        context.note_caution(
            "model error",
            f"{self._model} has {size if np.isfinite(worst) else 'paths that its elements lack'} "
            f"from {self._links.label(members[nmse.argmax()])}: shadows, curved walls or antenna "
            "patterns differ across the arrays, or from where they were traced. Use "
            "model='replay', or self_check=False to skip this estimate.",
            severity=worst,
            links=self._links.split(members[nmse > WORST_SILENT]),
            estimate=worst,
        )

    def _add_bodies(
        self, batch: Candidates, specular: Sequence[Terms], has_bodies: bool
    ) -> tuple[list[Terms], Sequence[Terms]]:
        """The sample's own paths and the model's, both with the bodies' shadows and echoes."""
        context = self._context.replace(self._context.options.replace(bandwidth=None, tolerance=0))
        context.cautions = []  # The channel itself has them.
        wanted = np.isin(np.arange(len(self._links)), batch.members)
        solved = replay_batches(context, self._sample, [replace(batch, links=self._sample)])
        if not has_bodies:
            specular = add_bodies(context, self._links, specular, wanted, by_pair=False)
        return add_bodies(context, self._sample, solved, wanted, by_pair=True), specular

    def _extend(
        self, shared: Sequence[Terms], sample: Links, members: Int[np.ndarray, " members"]
    ) -> Responses:
        """The response of paths that all elements share, at those of the `sample`."""
        rx, tx = map(Blocks.make_whole, sample.size)
        terms = [replace(each, rx=rx, tx=tx) for each in shared]
        return respond(self._context, terms, sample, members)


def _average_power(responses: Responses) -> Float64[np.ndarray, " members"]:
    return (np.abs(responses) ** 2).mean(axis=(1, 2, 3, 4))
