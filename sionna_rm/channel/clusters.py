"""Clusters: the rays of a link that have one cause. Their powers add."""

from functools import cached_property
from math import prod

import numpy as np
from jaxtyping import Float32, Float64, Int, Int64, Shaped
from scipy.constants import speed_of_light

from ..geometry.graphs import average_by_label
from ..kernels.budget import require_room
from ..optics.batch import find_first_of_each, hash_rows, rank_within_groups, sort_within_groups
from ..optics.geometry import polarisation_angles
from .rays import Rays

NO_CLUSTER = -1


class Clusters:
    """What `Channel.clusters` returns. Each link's clusters come in order of falling power.

    Unless stated, an attribute is a NumPy array [num_rx, num_tx, num_clusters]. Where a link has
    fewer, `id` and `delay` are −1, and the rest is zero.

    Attributes:
        id: An int64 that names the cause. It is the same for any devices in the same scene, and 0
            for the direct wave, even through walls.
        power: The power gain at the carrier, averaged over all pairs of antennas.
        delay: The mean of its rays' delays [s] between the devices' centres, by power.
        theta_t, phi_t: The zenith and azimuth [rad] of its mean direction of departure.
        theta_r, phi_r: The same for its arrival.
    """

    def __init__(self, rays: Rays, causes: Int64[np.ndarray, " rays"]) -> None:
        self._rays = rays
        links = rays.links
        waves = rays.leaders
        first, cluster = find_first_of_each(hash_rows(np.column_stack([waves.link, causes])))
        link = waves.link[first]
        power = np.bincount(cluster, rays.mean_powers, len(first))
        order = sort_within_groups(link, -power)
        rank = np.empty(len(first), int)
        rank[order] = rank_within_groups(link[order])
        self._shape = len(links.rx), len(links.tx), int(rank.max(initial=-1)) + 1
        self._rank_of_ray = rank[cluster]
        place = link * self._shape[2] + rank
        self._place_of_ray = place[cluster]

        def arrange(values: Shaped[np.ndarray, " clusters"], absent: int = 0) -> np.ndarray:
            padded = np.full(prod(self._shape), absent, values.dtype)
            padded[place] = values
            return padded.reshape(self._shape)

        def average(values: Float64[np.ndarray, "rays n"]) -> Float64[np.ndarray, "clusters n"]:
            # A cluster that the antennas do not receive at all still has its geometry.
            weights = np.where(power[cluster] > 0, rays.mean_powers, 1)
            return average_by_label(cluster, values, weights)

        self.id = arrange(causes[first], NO_CLUSTER)
        self.power = arrange(power)
        self.delay = arrange(average(waves.length[:, None])[:, 0] / speed_of_light, -1)
        self.theta_t, self.phi_t = map(arrange, polarisation_angles(average(waves.departure)))
        self.theta_r, self.phi_r = map(arrange, polarisation_angles(average(waves.arrival)))

    def __repr__(self) -> str:
        return "Clusters({} rx, {} tx, up to {} clusters)".format(*self._shape)

    @property
    def rx_power(self) -> Float32[np.ndarray, "num_rx num_tx num_clusters num_rx_ant"]:
        """The power at each receive antenna, averaged over the transmit ones: where it is seen."""
        return self._powers_by_antenna[0]

    @property
    def tx_power(self) -> Float32[np.ndarray, "num_rx num_tx num_clusters num_tx_ant"]:
        """The same for each transmit antenna."""
        return self._powers_by_antenna[1]

    @cached_property
    def _powers_by_antenna(self) -> list[np.ndarray]:
        links = self._rays.links
        count = prod(self._shape)
        values = count * (links.rx.antennas + links.tx.antennas)
        advice = "Take fewer links at a time, or drop weak paths with channel.pruned(power_share)."
        require_room("The clusters' powers at each antenna", values, 4, advice, host_only=True)
        at_rx, at_tx = (np.zeros((count, end.antennas), np.float32) for end in (links.rx, links.tx))
        for rays, powers in self._rays.iterate_powers():
            rx, tx = np.divmod(self._rays.leaders.link[rays], len(links.tx))
            place = self._place_of_ray[rays]
            np.add.at(
                at_rx, place, np.float32(powers.sum(axis=2) / links.tx.own_antennas[tx, None])
            )
            np.add.at(
                at_tx, place, np.float32(powers.sum(axis=1) / links.rx.own_antennas[rx, None])
            )
        return [x.reshape(*self._shape, x.shape[1]) for x in (at_rx, at_tx)]

    @cached_property
    def of_paths(self) -> Int[np.ndarray, "num_rx num_tx num_paths"]:
        """The cluster of each of the channel's paths, as an index; −1 where there is no path."""
        rays = self._rays
        if rays.is_by_pair:
            raise ValueError("The pairs of the model 'exhaustive' do not share their paths' order")
        link, slot = rays.list_patches("link"), rays.list_patches("slot")
        table = np.full((len(rays.links), slot.max(initial=-1) + 1), NO_CLUSTER)
        table[link, slot] = self._rank_of_ray[rays.of_patches]
        return table.reshape(*self._shape[:2], table.shape[1])
