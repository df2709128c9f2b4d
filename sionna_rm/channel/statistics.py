"""The large-scale parameters of 3GPP TR 38.901, from the powers of a channel's rays."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Float64
from scipy.constants import speed_of_light

from ..geometry.graphs import sum_by_label
from ..optics.geometry import polarisation_angles
from .rays import Rays

PerLink = Float64[np.ndarray, "num_rx num_tx"]


@dataclass(frozen=True, eq=False)
class Statistics:
    """What `Channel.statistics` returns: NumPy arrays [num_rx, num_tx], linear and in SI units.

    Powers P are those at the carrier, with the antennas' patterns, and averaged over all pairs of
    antennas. Delays and angles are those between the devices' centres, in the scene's axes. A link
    without any power has spreads of NaN.

    Attributes:
        path_gain: Σ P.
        is_los: Whether any pair of elements has the direct path, through no wall.
        delay_spread: The root mean square of the delays about their mean [s].
        k_factor: The direct path's power over that of all others. It is 0 unless `is_los`, and
            infinite if there are no others.
        asd, asa: The spreads [rad] of the azimuths of departure and of arrival. Each is Annex A's
            circular spread √(−2·ln|Σ P·exp(jφ) / Σ P|).
        zsd, zsa: The same for the zenith angles.
    """

    path_gain: PerLink
    is_los: Bool[np.ndarray, "num_rx num_tx"]
    delay_spread: PerLink
    k_factor: PerLink
    asd: PerLink
    asa: PerLink
    zsd: PerLink
    zsa: PerLink

    @classmethod
    def from_rays(cls, rays: Rays) -> Self:
        waves = rays.leaders
        power = rays.mean_powers
        links = len(rays.links)

        def add_up(values: np.ndarray) -> np.ndarray:
            return sum_by_label(waves.link, values, links)

        def average(values: np.ndarray) -> np.ndarray:
            return add_up(power * values) / np.where(total > 0, total, np.nan)

        def measure_spread(angles: np.ndarray) -> np.ndarray:
            resultant = np.hypot(average(np.cos(angles)), average(np.sin(angles)))
            return np.sqrt(2 * np.log(np.maximum(1 / resultant, 1)))

        total = add_up(power)
        delays = waves.length / speed_of_light
        delay_spread = np.sqrt(average((delays - average(delays)[waves.link]) ** 2))
        is_direct = rays.is_direct
        direct, others = add_up(power * is_direct), add_up(power * ~is_direct)
        with np.errstate(divide="ignore"):
            k_factor = direct / np.where(direct > 0, others, 1)
            zsd, asd = map(measure_spread, polarisation_angles(waves.departure))
            zsa, asa = map(measure_spread, polarisation_angles(waves.arrival))
        values = total, add_up(is_direct) > 0, delay_spread, k_factor, asd, asa, zsd, zsa
        return cls(*(x.reshape(len(rays.links.rx), -1) for x in values))
