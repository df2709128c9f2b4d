"""Sionna's `max_num_paths_per_src` bounds all paths of a source. Ours bounds each link's."""

from typing import TYPE_CHECKING

import numpy as np

from ..channel.channel import Channel
from ..channel.members import count_paths_per_tx_element
from ..channel.terms import count_slots

if TYPE_CHECKING:
    from ..routes.context import Context


def warn_if_over_cap(context: "Context", channel: Channel) -> None:
    """Caution if a source has more paths than Sionna would have returned."""
    cap = context.options.max_num_paths_per_src
    counts = _count_paths(channel, by_element=not context.options.synthetic_array, cap=cap)
    if not (exceeding := np.count_nonzero(counts > cap)):
        return
    source = channel._links.tx.label(counts.argmax())
    if not context.options.synthetic_array:
        source = f"An element of {source}"
    context.note_caution(
        "source over cap",
        f"{source} has {counts.max():,} paths to all receivers, which exceeds "
        f"max_num_paths_per_src={cap:,}. Sionna would drop some. Here the cap holds for each link, "
        "so they are kept. Raise it or leave it out to avoid this warning.",
        severity=float(counts.max()),
        count=int(exceeding),
        things="transmitters",
    )


def _count_paths(channel: Channel, by_element: bool, cap: int) -> np.ndarray:
    """Per transmitter, the paths of its centre, or the most of any element if that can matter."""
    links = channel._links
    slots = count_slots(channel._parts, len(links))
    counts = slots.reshape(len(links.rx), len(links.tx)).sum(axis=0)
    if by_element and counts.max() * links.rx.elements > cap:
        return count_paths_per_tx_element(channel._parts, links).max(axis=1)
    return counts
