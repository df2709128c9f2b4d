"""Sionna's `max_num_paths_per_src` bounds all paths of a source. Ours bounds each link's."""

import numpy as np

from .. import scene as scenes
from ..channel.channel import Channel
from ..channel.members import count_paths_per_tx_element
from ..channel.terms import count_slots


def warn_if_over_cap(context: "scenes.Context", channel: Channel) -> None:
    """Caution if a source has more paths than Sionna would have returned.

    Sionna's sources are the transmitters' centres with synthetic arrays, and else their elements.
    """
    links = channel._links
    cap = context.options.max_num_paths_per_src
    by_element = not context.options.synthetic_array
    counts = count_slots(channel._term_groups, len(links)).reshape(len(links.rx), -1).sum(axis=0)
    # Counting by element is costly, so it is done only where it can matter.
    if by_element and counts.max() * links.rx.elements > cap:
        counts = count_paths_per_tx_element(channel._term_groups, links).max(axis=1)
    if counts.max() <= cap:
        return
    source = ("An element of " if by_element else "") + links.tx.label(counts.argmax())
    context.note_caution(
        "source over cap",
        f"{source} has {counts.max():,} paths to all receivers, which exceeds "
        f"max_num_paths_per_src={cap:,}. Sionna would drop some. Here the cap holds for each link, "
        "so they are kept. Raise it or leave it out to avoid this warning.",
        severity=float(counts.max()),
        count=int(np.count_nonzero(counts > cap)),
        things="transmitters",
    )
