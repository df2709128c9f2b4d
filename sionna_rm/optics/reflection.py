"""The fitted model of one link."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Complex128, Float64, Int
from numpy.typing import ArrayLike

from . import checks
from .cautions import warn_inaccurate
from .geometry import Tensor, apply, look_frame, to_zenith_azimuth
from .wavefronts import Shape, Wavefronts

# Each working array then takes 16 MiB in complex128.
_TERMS_PER_STEP = 2**20
COINCIDENT = "A receiver point coincides with a transmitter point or its image"


class Parameters(NamedTuple):
    """The parameters of the paper's equation dnlos, each of shape [paths].

    d = |cτ·x̂ + Ry(θ_r)·Rz(−φ_r)·(x_r0 − x_r) + Q(s)·Rx(γ)·Ry(θ_t)·Rz(−φ_t)·(x_t0 − x_t)|

    Attributes:
        tau: The delay τ [s] between the reference points x_t0 and x_r0.
        rx_azimuth: The azimuth of arrival φ_r [rad].
        rx_elevation: The elevation of arrival θ_r [rad].
        tx_azimuth: The azimuth of departure φ_t [rad].
        tx_elevation: The elevation of departure θ_t [rad].
        gamma: The roll γ about the path [rad].
        s: The parity −det U in Q(s) = diag(1, 1, s): −1 for an even number of reflections, and +1
            for an odd one. The paper's equation sdef has the opposite sign.
    """

    tau: Float64[np.ndarray, " paths"]
    rx_azimuth: Float64[np.ndarray, " paths"]
    rx_elevation: Float64[np.ndarray, " paths"]
    tx_azimuth: Float64[np.ndarray, " paths"]
    tx_elevation: Float64[np.ndarray, " paths"]
    gamma: Float64[np.ndarray, " paths"]
    s: Int[np.ndarray, " paths"]


@dataclass(frozen=True, eq=False, repr=False)
class ReflectionModel:
    """Each path's gain, and its length between any points near the reference pair.

    `fit_routes`, `fit_displaced` and `Trace.fit` make it. `response` gives the channel of any
    arrays, and `U`, `g` and `parameters` give the paper's two forms of the model. `len(model)` is
    the number of paths. It can be pickled.

    Attributes:
        gain: Complex amplitudes at the reference pair and carrier, phase included, shape [paths].
        frequency: The carrier [Hz].
        speed: The speed of light c [m/s].
        has_phases: False if the tracer gave magnitudes only.
    """

    _wavefronts: Wavefronts
    gain: Complex128[np.ndarray, " paths"]
    frequency: float
    speed: float
    has_phases: bool = True
    _spreading: bool = True  # Whether amplitudes fall as 1/d.

    def __len__(self) -> int:
        return len(self.gain)

    def __repr__(self) -> str:
        counts = np.bincount(self._wavefronts.shape, minlength=len(Shape))
        notes = [f"{counts[shape]} {shape.name.lower()}" for shape in Shape if counts[shape]]
        notes.append(f"{self.frequency / 1e9:g} GHz")
        if self.fallback_power:
            notes.append(f"{self.fallback_power:.2%} of the power as plane waves")
        if not self.has_phases:
            notes.append("phases missing")
        return f"ReflectionModel({len(self)} paths: {', '.join(notes)})"

    @property
    def U(self) -> Float64[np.ndarray, "paths 3 3"]:
        """The orthogonal matrices of d = |x_r − U·x_t − g| (equation dnlosUg), [paths, 3, 3].

        For a diffracted or diffuse path this is the paper's approximation by a mirror, while
        `lengths` and `response` use the exact form.
        """
        return self._wavefronts.rotation

    @property
    def g(self) -> Float64[np.ndarray, "paths 3"]:
        """The translations [m] that put the transmitter's image at U·x_t + g, [paths, 3]."""
        fronts = self._wavefronts
        return fronts.rx + fronts.length[:, None] * fronts.arrival - apply(self.U, fronts.tx)

    @property
    def parameters(self) -> Parameters:
        """τ [s], four angles and γ [rad], and s, of the paper's second form (equation dnlos)."""
        fronts = self._wavefronts
        # This is Q(s)·Rx(γ), whose middle row is (0, cos γ, −sin γ).
        roll = -look_frame(fronts.arrival) @ self.U @ look_frame(fronts.departure).mT
        gamma = np.arctan2(-roll[:, 1, 2], roll[:, 1, 1])
        s = -np.sign(np.linalg.det(self.U)).astype(int)
        rx_zenith, rx_azimuth = to_zenith_azimuth(fronts.arrival)
        tx_zenith, tx_azimuth = to_zenith_azimuth(fronts.departure)
        angles = rx_azimuth, np.pi / 2 - rx_zenith, tx_azimuth, np.pi / 2 - tx_zenith
        return Parameters(fronts.length / self.speed, *angles, gamma, s)

    @property
    def fallback_power(self) -> float:
        """The share of the power, 0 to 1, in paths that are modelled as plane waves."""
        power = np.abs(self.gain) ** 2
        plane_power = power[self._wavefronts.shape == Shape.PLANE].sum()
        return float(plane_power / power.sum()) if plane_power else 0.0

    def as_plane_waves(self) -> Self:
        """Approximate the same paths by plane waves, the paper's PWA (equation dpwa).

        Returns:
            A model whose lengths are linear in the ends' positions, and whose amplitudes are fixed.
        """
        return self._reshape(Shape.PLANE)

    def as_constant(self) -> Self:
        """Approximate the same paths by the paper's constant model.

        Returns:
            A model that gives the reference pair's channel everywhere.
        """
        return self._reshape(Shape.CONSTANT)

    def lengths(
        self, rx_points: ArrayLike, tx_points: ArrayLike
    ) -> Float64[np.ndarray, "rx tx paths"]:
        """Compute the path distance function d(x_r, x_t) for every pair of points.

        Args:
            rx_points: Receiver positions in the scene's axes [m], shape [rx, 3], or [3] for one.
            tx_points: Transmitter positions [m], shape [tx, 3] or [3].

        Returns:
            Each path's length [m], float64 of shape [rx, tx, paths].
        """
        rx = checks.as_points("rx_points", rx_points)
        tx = checks.as_points("tx_points", tx_points)
        return np.moveaxis(self._wavefronts.lengths(rx, tx), 0, -1)

    def response(
        self, rx_points: ArrayLike, tx_points: ArrayLike, frequencies: ArrayLike
    ) -> Complex128[np.ndarray, "rx tx frequencies"]:
        """Compute the channel's frequency response for every pair of points.

        H(f) = Σ gain·(cτ/d)·exp(j2π·(τ·f_0 − f·d/c)), summed over the paths, with f_0 the carrier.
        This is the paper's equation Hhat with the spreading cτ/d, which `as_plane_waves` drops.

        Args:
            rx_points: Receiver positions in the scene's axes [m], shape [rx, 3], or [3] for one.
            tx_points: Transmitter positions [m], shape [tx, 3] or [3].
            frequencies: Offsets f − f_0 from the carrier [Hz], shape [frequencies], or one number.

        Returns:
            H, complex128 of shape [rx, tx, frequencies].

        Raises:
            ValueError: If a receiver point coincides with a transmitter point or its image.
        """
        rx = checks.as_points("rx_points", rx_points)
        tx = checks.as_points("tx_points", tx_points)
        offsets = checks.as_offsets(frequencies, self.frequency)
        self._warn_without_phases()
        response = np.zeros((len(rx), len(tx), len(offsets)), complex)
        step = max(1, _TERMS_PER_STEP // max(1, response.size))
        for start in range(0, len(self), step):
            amplitude, phase = self._compute_terms(slice(start, start + step), rx, tx, offsets)
            response += (amplitude * np.exp(1j * phase)).sum(axis=0)
        if not np.isfinite(response).all():
            raise ValueError(COINCIDENT)
        return response

    def _reshape(self, shape: Shape) -> Self:
        """Return the model in which every wavefront has one `shape`. Plane waves do not spread."""
        spreading = self._spreading and shape != Shape.PLANE
        return replace(self, _wavefronts=self._wavefronts.with_shape(shape), _spreading=spreading)

    def _compute_terms(
        self, paths: slice, rx: Tensor, tx: Tensor, offsets: Tensor
    ) -> tuple[Tensor, ...]:
        """Return the amplitudes and the phases [rad] of the terms that `response` adds up.

        Both broadcast to [..., paths, rx, tx, frequencies]. Only arithmetic touches the arguments,
        so they may be TensorFlow tensors.
        """
        fronts = self._wavefronts[paths]
        gain = self.gain[paths, None, None, None]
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
    """Warn that paths are being added up although the tracer gave magnitudes only."""
    warn_inaccurate(
        "missing phases",
        "The tracer's phases are missing, so every path starts at phase zero. Lengths and each "
        "path's own response hold; how the paths interfere does not.",
    )
