"""Paths as Wireless InSite reports them, in either file format, and the links that they form."""

from dataclasses import dataclass

import numpy as np

from ..optics.geometry import norm
from ..optics.link import Link, Route

UNKNOWN_POSITION = np.full(3, np.nan)
SPEED_IN_AIR = 2.996955055081703e8  # m/s, as InSite has it


@dataclass(frozen=True)
class PathRecord:
    power: float  # W
    phase: float | None  # degrees
    delay: float  # s
    arrival: tuple[float, float]  # zenith and azimuth, degrees
    departure: tuple[float, float]
    interactions: list[str]  # Without Tx and Rx.
    points: np.ndarray  # [interactions + 2, 3], m

    def __post_init__(self) -> None:
        if self.power < 0:
            raise ValueError(f"a power of {self.power:g} W is negative")
        if not 0 <= self.delay < 1:
            raise ValueError(f"{self.delay:g} is not a delay in seconds")
        for zenith, azimuth in (self.arrival, self.departure):
            if not 0 <= zenith <= 180 or abs(azimuth) > 360:
                raise ValueError(f"{zenith:g}, {azimuth:g} is not a zenith and azimuth in degrees")
        if len(self.points) != len(self.interactions) + 2:
            raise ValueError(
                f"{len(self.points)} vertices do not fit {len(self.interactions)} interactions"
            )

    @property
    def route_length(self) -> float:
        return float(norm(np.diff(self.points, axis=0)).sum())


def interactions(description: str) -> list[str]:
    """The codes in a description such as Tx-R-D-Rx."""
    codes = [code.strip() for code in description.strip().split("-")]
    ends = [codes[0].lower(), codes[-1].lower()]
    if ends != ["tx", "rx"] or not all(codes):
        raise ValueError(f"expected interactions such as Tx-R-Rx, not {description[:40]!r}")
    return codes[1:-1]


def make_link(
    records: list[PathRecord],
    tx: np.ndarray,
    rx: np.ndarray,
    frequency: float,
    speed: float,
    tx_power: float,
) -> Link:
    """`tx_power` is in W. The zero-length direct path of a monostatic link is left out."""
    records = [record for record in records if record.delay > 0]
    phases = np.radians([record.phase or 0.0 for record in records])
    return Link.from_zenith_azimuth(
        tx=tx,
        rx=rx,
        frequency=frequency,
        gain=np.sqrt([record.power / tx_power for record in records]) * np.exp(1j * phases),
        delay=[record.delay for record in records],
        departure=np.radians([record.departure for record in records]),
        arrival=np.radians([record.arrival for record in records]),
        routes=[Route(record.interactions, record.points[1:-1]) for record in records],
        speed=speed,
        has_phases=all(record.phase is not None for record in records),
    )
