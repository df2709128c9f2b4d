"""Comparing the power of what diffraction="full" leaves out with that of each link."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import drjit as dr
import numpy as np
from jaxtyping import Float64

from ...channel.powers import Powers
from ...channel.terminals import Links
from ...channel.terms import Terms
from ...em.gains import compute_gains
from ...geometry.images import count_steps
from ...kernels.backend import download
from ...optics.cautions import WORST_SILENT
from ...optics.steps import Step
from ...scene.context import Context
from ...search.culling import Candidates
from ..centres import find_centre_paths
from .blocks import find_patches_through_blocks
from .third_edges import estimate_chain_powers

PerLink = Float64[np.ndarray, " links"]

# The estimates are rough, so they warn at half the share that must not pass in silence.
_WORST_SHARE = WORST_SILENT / 2
# The look beyond max_depth goes so many steps further, with this share of the rays. Heuristics:
# more of either cost time, and fewer overlook power. Three steps are a wall's faces and a bounce.
_FURTHER_STEPS = 3
_SHARE_OF_RAYS = 0.1
_FEWEST_RAYS = 10_000


class Omissions:
    """The checks of `links`, whose paths are `groups`. All powers are means over element pairs."""

    def __init__(self, context: Context, links: Links, groups: Sequence[Terms]) -> None:
        self._context = context
        self._links = links
        self._groups = [terms for terms in groups if len(terms)]
        self._powers = Powers.from_tables(self._groups, links)
        coherence = self._powers.measure_coherence(self._groups, context.snapshot.frequency)
        self._pairs = np.prod(links.size)
        self._link_power = self._powers.of_links * coherence / self._pairs

    def check_blocks(self) -> None:
        """Rays pass a solid straight, as they would a wall."""
        powers = self._powers
        is_through = find_patches_through_blocks(self._context, self._groups)
        through = np.bincount(powers.link, powers.of_patches * is_through, len(self._links))
        # These paths cancel in part as the others do, so both count by their own powers.
        self._note_caution(
            "solid block",
            _divide(through, powers.of_links),
            "passes through a solid block, which would bend its rays. They go straight, as through "
            "a wall. If the block is hollow, give its material the thickness of its shell. If it "
            "is solid, trust only the mean power behind it.",
        )

    def check_third_edges(self) -> None:
        """A path has two edges at most."""
        missing = estimate_chain_powers(self._context, self._links, _WORST_SHARE * self._link_power)
        self._note_caution(
            "third edge",
            _divide(missing, missing + self._link_power),
            "passes three or more edges in a row, and diffraction='full' follows two. Draw a row "
            "of obstacles as one, or trust this link only as a rough estimate.",
        )

    @cached_property
    def deeper_context(self) -> Context:
        """That of a launch without edges, which goes beyond max_depth."""
        options = self._context.options
        rays = max(int(options.samples_per_src * _SHARE_OF_RAYS), _FEWEST_RAYS)
        changes = {"diffraction": False, "diffuse_reflection": False, "samples_per_src": rays}
        deeper = self._context.replace(
            options.replace(max_depth=options.max_depth + _FURTHER_STEPS, **changes)
        )
        deeper.cautions = []
        return deeper

    def check_depth(self, batches: Iterable[Candidates]) -> None:
        """`batches` are those of a launch in the `deeper_context`."""
        context = self.deeper_context
        depth = self._context.options.max_depth
        missing = np.zeros(len(self._links))
        for batch in batches:
            if paths := find_centre_paths(context, batch, keep_corners=False):
                gains = compute_gains(context, self._links, paths)
                is_cut = count_steps(map(Step.unpack, paths.steps)) > depth
                power = dr.select(is_cut, gains.power / dr.square(gains.length), 0.0)
                count = dr.width(paths.link)
                np.add.at(missing, download(paths.link, count), download(power, count))
        self._note_caution(
            "max_depth",
            _divide(missing, missing + self._link_power),
            f"is in paths with more steps than max_depth={depth}, and is left out. Each face of a "
            f"wall is a step. Raise max_depth, to {depth + _FURTHER_STEPS} at first.",
        )

    def _note_caution(self, kind: str, shares: PerLink, fault: str) -> None:
        if (worst := float(shares.max())) > _WORST_SHARE:
            links = self._links
            self._context.note_caution(
                kind,
                f"About {worst:.0%} of the power from {links.label(int(shares.argmax()))} {fault} "
                "self_check=False skips this estimate.",
                severity=worst,
                links=links.split(np.flatnonzero(shares > _WORST_SHARE)),
            )


def _divide(part: PerLink, whole: PerLink) -> PerLink:
    return part / np.where(whole > 0, whole, np.inf)
