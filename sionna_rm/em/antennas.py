"""Antennas at the two ends of a path: gain = conj(receive field)ᵀ · transfer · transmit field."""

from collections.abc import Sequence

import drjit as dr
import mitsuba as mi
from sionna.rt.utils import phi_hat, theta_hat, theta_phi_from_unit_vec

from ..channel.terminals import Links, Poses
from ..kernels.backend import divmod_indices
from ..scene.context import Context
from ..scene.element_patterns import get_element_patterns
from ..scene.patterns import Pattern
from .fields import Field, Transfer


def compute_antenna_fields(
    patterns: Sequence[Pattern], pose: Poses, direction: mi.Vector3f
) -> list[Field]:
    """Compute each polarisation's field E = E_θ·θ̂ + E_φ·φ̂ in the scene's axes.

    `direction` is a unit vector in those axes, and points away from the device.
    """
    return _radiate(patterns, [mi.Vector3f(axis) for axis in pose.axes], direction)


def compute_element_fields(
    patterns: Sequence[Pattern], pose: Poses, direction: mi.Vector3f, element: mi.UInt32
) -> list[Field]:
    """The same for each lane's `element` of any array, even if that has its own pattern."""
    if not (own := get_element_patterns(patterns)):
        return compute_antenna_fields(patterns, pose, direction)
    x, y, z = map(mi.Vector3f, pose.axes)
    axes = [x * axis.x + y * axis.y + z * axis.z for axis in own[0].get_axes(element)]
    return _radiate([each.select(element) for each in own], axes, direction)


def _radiate(
    patterns: Sequence[Pattern], axes: list[mi.Vector3f], direction: mi.Vector3f
) -> list[Field]:
    local_direction = mi.Vector3f(*(dr.dot(axis, direction) for axis in axes))
    zenith, azimuth = theta_phi_from_unit_vec(local_direction)
    south, east = (
        axes[0] * local.x + axes[1] * local.y + axes[2] * local.z
        for local in (theta_hat(zenith, azimuth), phi_hat(azimuth))
    )
    components = [map(mi.Complex2f, pattern(zenith, azimuth)) for pattern in patterns]
    return [
        Field(south * e_theta.real + east * e_phi.real, south * e_theta.imag + east * e_phi.imag)
        for e_theta, e_phi in components
    ]


def couple_antennas(
    context: Context, links: Links, link: mi.UInt32, transfer: Transfer
) -> tuple[list[mi.Array2f], mi.Float64]:
    """Put the antennas of each lane's `link` at the two ends of its path.

    Returns:
        Gain × length [m] for each pair of polarisations, and the product of the two ends' antenna
        powers in the path's directions.
    """
    rx, tx = divmod_indices(link, len(links.tx))
    patterns = context.snapshot.patterns
    sent = compute_antenna_fields(patterns("tx"), links.tx.get_pose(tx), transfer.departure)
    received = compute_antenna_fields(patterns("rx"), links.rx.get_pose(rx), transfer.arrival)
    arriving = [transfer.apply(field) for field in sent]
    amplitudes = [field.project_onto(antenna) for antenna in received for field in arriving]
    return amplitudes, sum(field.power for field in sent) * sum(field.power for field in received)


def require_finite(gains: list[mi.Array2f]) -> None:
    """Evaluate `gains`. `propagate` gives finite values, so any others are a pattern's fault."""
    is_broken = ~dr.all([dr.all(dr.isfinite(gain)) for gain in gains])
    dr.eval(gains, is_broken)
    if dr.any(is_broken):
        raise ValueError("The pattern of scene.tx_array or scene.rx_array gives NaN or infinity")
