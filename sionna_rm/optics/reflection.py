"""The fitted model of one link."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .cautions import warn_inaccurate
from .geometry import apply, look_frame, zenith_azimuth
from .wavefronts import Shape, Wavefronts

_TERMS_PER_STEP = 2**20
COINCIDENT = "A receiver point coincides with a transmitter point or its image"


class Parameters(NamedTuple):
    """The paper's parameters, each of shape [paths]. Angles are in rad."""

    tau: np.ndarray  # [s]
    rx_azimuth: np.ndarray
    rx_elevation: np.ndarray
    tx_azimuth: np.ndarray
    tx_elevation: np.ndarray
    gamma: np.ndarray
    s: np.ndarray  # −1 for an even number of reflections, +1 for an odd one


@dataclass(frozen=True, eq=False, repr=False)
class ReflectionModel:
    """Each path's gain, and its length between any points near the reference pair.

    Made by `fit_routes`, `fit_displaced` and `Trace.fit`. It can be pickled.

    Attributes:
        gain: Complex amplitudes at the reference pair and carrier, phase included, [paths].
        frequency: Carrier [Hz].
        speed: Speed of light [m/s].
        has_phases: False if the tracer gave magnitudes only.
    """

    _wavefronts: Wavefronts
    gain: np.ndarray
    frequency: float
    speed: float
    has_phases: bool = True
    _spreading: bool = True

    def __len__(self) -> int:
        return len(self.gain)

    def __repr__(self) -> str:
        counts = np.bincount(self._wavefronts.shape, minlength=len(Shape))
        shapes = [f"{counts[shape]} {shape.name.lower()}" for shape in Shape if counts[shape]]
        notes = [f"{self.frequency / 1e9:g} GHz"]
        if self.fallback_power:
            notes.append(f"{self.fallback_power:.2%} of the power as plane waves")
        if not self.has_phases:
            notes.append("phases missing")
        return f"ReflectionModel({len(self)} paths: {', '.join(shapes + notes)})"

    @property
    def U(self) -> np.ndarray:
        """[paths, 3, 3]: a reflected path's length is |rx − U·tx − g|.

        For a diffracted or diffuse path this is the paper's approximation by a mirror, while
        `lengths` and `response` use the exact form.
        """
        return self._wavefronts.rotation

    @property
    def g(self) -> np.ndarray:
        """[m], [paths, 3]: see `U`."""
        fronts = self._wavefronts
        return fronts.rx + fronts.length[:, None] * fronts.arrival - apply(self.U, fronts.tx)

    @property
    def parameters(self) -> Parameters:
        """The paper's second form, (τ, four angles, γ, s)."""
        fronts = self._wavefronts
        roll = -look_frame(fronts.arrival) @ self.U @ look_frame(fronts.departure).mT
        rx_zenith, rx_azimuth = zenith_azimuth(fronts.arrival)
        tx_zenith, tx_azimuth = zenith_azimuth(fronts.departure)
        return Parameters(
            tau=fronts.length / self.speed,
            rx_azimuth=rx_azimuth,
            rx_elevation=np.pi / 2 - rx_zenith,
            tx_azimuth=tx_azimuth,
            tx_elevation=np.pi / 2 - tx_zenith,
            gamma=np.arctan2(-roll[:, 1, 2], roll[:, 1, 1]),
            s=-np.sign(np.linalg.det(self.U)).astype(int),
        )

    @property
    def fallback_power(self) -> float:
        """The share of the power, 0 to 1, in paths that are modelled as plane waves."""
        power = np.abs(self.gain) ** 2
        planes = power[self._wavefronts.shape == Shape.PLANE].sum()
        return float(planes / power.sum()) if planes else 0.0

    def as_plane_waves(self) -> Self:
        """The paper's PWA model of the same paths."""
        return self._reshape(Shape.PLANE)

    def as_constant(self) -> Self:
        """The paper's constant model: the reference pair's channel everywhere."""
        return self._reshape(Shape.CONSTANT)

    def lengths(self, rx_points: ArrayLike, tx_points: ArrayLike) -> np.ndarray:
        """Path lengths [m], [rx, tx, paths], between points [rx, 3] and [tx, 3] in m."""
        return np.moveaxis(self._wavefronts.lengths(*_points(rx_points, tx_points)), 0, -1)

    def response(
        self, rx_points: ArrayLike, tx_points: ArrayLike, frequencies: ArrayLike
    ) -> np.ndarray:
        """The channel, complex128 [rx, tx, frequencies].

        Points are [n, 3] in m. `frequencies` are offsets from the carrier [Hz].
        """
        rx, tx = _points(rx_points, tx_points)
        offsets = checks.frequency_offsets(frequencies, self.frequency)
        self._warn_without_phases()
        response = np.zeros((len(rx), len(tx), len(offsets)), complex)
        step = max(1, _TERMS_PER_STEP // max(1, response.size))
        for start in range(0, len(self), step):
            amplitude, phase = self._terms(slice(start, start + step), rx, tx, offsets)
            response += (amplitude * np.exp(1j * phase)).sum(axis=0)
        if not np.isfinite(response).all():
            raise ValueError(COINCIDENT)
        return response

    def _reshape(self, shape: Shape) -> Self:
        spreading = self._spreading and shape != Shape.PLANE
        return replace(self, _wavefronts=self._wavefronts.reshaped(shape), _spreading=spreading)

    def _terms(self, paths: slice, rx: Any, tx: Any, offsets: Any) -> tuple[Any, Any]:
        """Amplitudes and phases [rad] that broadcast to [..., paths, rx, tx, frequencies].

        Only arithmetic touches the arguments, so they may be TensorFlow tensors.
        """
        fronts, gain = self._wavefronts[paths], self.gain[paths, None, None, None]
        reference = fronts.length[:, None, None, None]
        length = fronts.lengths(rx, tx)[..., None]
        cycles = ((length - reference) * self.frequency + length * offsets) / self.speed
        with np.errstate(divide="ignore"):
            amplitude = np.abs(gain) * (reference / length if self._spreading else 1.0)
        return amplitude, np.angle(gain) - 2 * np.pi * cycles

    def _warn_without_phases(self) -> None:
        if len(self) and not self.has_phases:
            warn_of_missing_phases()


def warn_of_missing_phases() -> None:
    warn_inaccurate(
        "missing phases",
        "The tracer's phases are missing, so every path starts at phase zero. Lengths and each "
        "path's own response hold; how the paths interfere does not.",
    )


def _points(rx_points: ArrayLike, tx_points: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    return checks.points("rx_points", rx_points), checks.points("tx_points", tx_points)
