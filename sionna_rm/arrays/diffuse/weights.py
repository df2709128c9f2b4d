"""How each transmit element lights the scattering points that its array's anchors found."""

import drjit as dr
import mitsuba as mi
import numpy as np
from jaxtyping import Float32

from ...channel.terminals import Terminals
from ...em.antennas import compute_antenna_fields
from ...geometry.images import Unfolded
from ...geometry.segments import Vector
from ...kernels.backend import (
    download,
    look_up,
    make_lanes,
    make_slices,
    take,
    upload_table,
)
from ...scene.context import Context
from ...search.scatterers import Scatterers
from ...search.sight import Legs


def weigh_transmit_elements(
    context: Context, scatterers: Scatterers, tx: Terminals
) -> Float32[np.ndarray, "rays elements 2"]:
    """How each element lights each first diffuse vertex, against the anchor that found it.

    A patch of surface takes the power F·cos θ / r² from an element of pattern F that sees it.

    Returns:
        The ratio w of the amplitudes, and w × how much longer [m] the element's way is.
    """
    weights = np.empty((len(scatterers), tx.elements, 2), np.float32)
    for batch in make_slices(len(scatterers), context.options.lanes // tx.elements):
        own = scatterers[batch]
        row, element = make_lanes(len(own), tx.elements)
        legs = take(Legs.to_transmitters(context, own), row)
        device = look_up(own.transmitter, row)
        point = tx.locate_element(device, element)
        seen = legs.reach(context, point, tx.elements).valid
        power, length = _measure_incidence(context, legs, tx, device, point)
        anchor = take(upload_table(Vector, own.source), row)
        usual_power, usual_length = _measure_incidence(context, legs, tx, device, anchor)
        ratio = dr.select(seen & (usual_power > 0), dr.sqrt(power / usual_power), 0.0)
        both = [mi.Float(ratio), mi.Float(dr.select(ratio > 0, ratio * (length - usual_length), 0))]
        weights[batch] = download(both, len(own) * tx.elements).reshape(len(own), -1, 2)
    return weights


def _measure_incidence(
    context: Context, legs: Legs, tx: Terminals, device: mi.UInt32, point: Vector
) -> tuple[mi.Float64, mi.Float64]:
    """F·cos θ / r² [1/m²] from `point` along each leg, and r [m]."""
    path = Unfolded(context.geometry.look_up(legs.route), legs.spot, point)
    departure = -mi.Vector3f(path.directions[-1])
    fields = compute_antenna_fields(context.snapshot.patterns("tx"), tx.get_pose(device), departure)
    cosine = dr.maximum(dr.dot(path.directions[0], legs.normal), 0)
    return sum(field.power for field in fields) * cosine / dr.square(path.length), path.length
