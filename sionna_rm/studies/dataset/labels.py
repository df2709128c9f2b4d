"""What a dataset says of each link beside its channel: its statistics and strongest clusters."""

import numpy as np
from jaxtyping import Bool, Int

from ...channel.channel import Channel
from ...channel.clusters import NO_CLUSTER

KEPT_CLUSTERS = 8
_STATISTICS = ("path_gain", "is_los", "delay_spread", "k_factor", "asd", "asa", "zsd", "zsa")
_CLUSTERS = ("id", "power", "delay", "theta_t", "phi_t", "theta_r", "phi_r")
# What a misplaced link has, which also sets the type in the file.
_UNKNOWN = {"is_los": np.False_, "id": np.int64(NO_CLUSTER)}


def make_unknown_labels(receivers: int, transmitters: int) -> dict[str, np.ndarray]:
    """Those of links that are all misplaced."""
    groups = {"statistics": (_STATISTICS, ()), "clusters": (_CLUSTERS, (KEPT_CLUSTERS,))}
    return {
        f"{group}/{name}": np.full(
            (receivers, transmitters, *shape), _UNKNOWN.get(name, np.float32("nan"))
        )
        for group, (names, shape) in groups.items()
        for name in names
    }


def count_label_bytes() -> int:
    """Of one link."""
    return sum(values.nbytes for values in make_unknown_labels(1, 1).values())


def label_links(
    channel: Channel, rows: Int[np.ndarray, " placed"], misplaced: Bool[np.ndarray, "rx tx"]
) -> dict[str, np.ndarray]:
    """Those of all links. The `channel` has the receivers `rows`."""
    statistics = channel.statistics()
    found = {f"statistics/{name}": getattr(statistics, name) for name in _STATISTICS}
    clusters = channel.clusters()
    for name in _CLUSTERS:
        strongest = getattr(clusters, name)[..., :KEPT_CLUSTERS]
        padding = (0, 0), (0, 0), (0, KEPT_CLUSTERS - strongest.shape[2])
        absent = -1 if name in ("id", "delay") else 0
        found[f"clusters/{name}"] = np.pad(strongest, padding, constant_values=absent)

    labels = make_unknown_labels(*misplaced.shape)
    row, tx = np.nonzero(~misplaced[rows])
    with np.errstate(over="ignore"):  # A K factor may pass float32's range, and is then infinite.
        for name, values in found.items():
            labels[name][rows[row], tx] = values[row, tx]
    return labels
