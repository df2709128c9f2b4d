"""How strong an echo may be, before its integral is worked out. It decides which are tried."""

import mitsuba as mi
import numpy as np
from jaxtyping import Bool, Float64

from ...channel.pruning import select_weakest
from ...channel.terminals import Links
from ...em.bodies.skin import measure_power, pass_body
from ...geometry.bodies.zones import FADE, Zones
from ...geometry.graphs import find_greatest
from ...kernels.backend import download, upload_rows
from ...optics.geometry import dot, norm, unit
from ...scene.context import Context
from .effort import TRIED_ROUTES, PerLink, measure_coarseness
from .legs import Legs

_PerEcho = Float64[np.ndarray, " echoes"]


def estimate_powers(
    context: Context, rx: Legs, tx: Legs, margin: _PerEcho
) -> tuple[_PerEcho, _PerEcho]:
    """A low and a high guess for each echo, whose legs' directions vary by `margin` [rad].

    Normals that fill the solid angle Ω gather a zone's mean echo by 4π/Ω. An angle α beyond them,
    the phase runs through the zone's fade, whose spectrum falls as 1/α² in amplitude. A fold
    gathers the echo towards its source.
    """
    zones = _get_zones(context)
    zone = rx.zone
    lobe = zones.lobe[zone]
    bisector = unit(rx.image) + unit(tx.image)
    cosine = np.clip(dot(unit(bisector), zones.facing[zone]), -1, 1)
    angle = np.arccos(np.where(zones.is_open[zone], np.abs(cosine), cosine))
    width = zones.spread[zone] + margin + lobe
    fringes = 4 * FADE / lobe * norm(bisector) * np.maximum(angle - width, 0)
    glint = np.maximum(4 / width**2, 1) / (1 + fringes**2) ** 2
    # Heuristic: edges, bounces and creeping waves can give a zone its mean echo, and less of it the
    # flatter it is. A coarse search discounts that.
    is_rough = (zones.lean[zone] >= 1) | zones.has_fold[zone]
    floor = np.where(is_rough, 1, np.clip(zones.spread[zone], 0.1, 1) ** 2)
    floor /= measure_coarseness(context.options) ** 3

    # The back of an open surface may be the inside of a dome.
    backs = np.flatnonzero(zones.is_open[zone] & (cosine < 0) & (glint > floor))
    for legs in (rx, tx):
        glint[backs] *= _measure_sight_of_back(context, legs[backs])

    between_ends = 2 * np.arccos(np.minimum(norm(bisector) / 2, 1))
    returned = 4 / (lobe + margin) ** 2 / (1 + (between_ends / (lobe + 2 * margin)) ** 4)
    gathered = glint + returned * zones.has_fold[zone] + floor
    mean = rx.power * tx.power * _compute_mean_gains(context)[zone]
    return mean * np.minimum(gathered, np.sqrt(gathered)), mean * gathered


def select_routes(
    context: Context, links: Links, sent: Legs, power: PerLink, legs: Legs
) -> Bool[np.ndarray, " legs"]:
    """Which `legs` to receivers matter beside a link's `power`, if their whole bodies had them.

    Each stands for its route, as do the legs `sent` by the transmitters.
    """
    zones = _get_zones(context)
    gains = _compute_mean_gains(context)
    narrowest = np.where(zones.has_fold, 0, zones.spread) + zones.lobe
    of_body = np.bincount(zones.body, gains) + find_greatest(zones.body, 4 * gains / narrowest**2)
    lit = np.zeros((len(of_body), len(links.tx)))
    np.add.at(lit, (zones.body[sent.zone], sent.device), sent.power)
    expected = legs.power[:, None] * (lit * of_body[:, None])[zones.body[legs.zone]]

    link = links.number(legs.device, np.arange(len(links.tx)))
    allowed = TRIED_ROUTES.coarsen(context.options).share * power
    is_weak = select_weakest(link, expected.ravel(), allowed, expected.ravel())
    return np.logical_or.reduce(~is_weak.reshape(expected.shape), axis=1)


def _get_zones(context: Context) -> Zones:
    assert context.bodies is not None
    return context.bodies.zones


def _compute_mean_gains(context: Context) -> Float64[np.ndarray, " zones"]:
    """The radar equation's 4πσ/λ², with a convex body's mean σ: a quarter of its area."""
    return np.pi * _get_zones(context).area / context.snapshot.wavelength**2


def _measure_sight_of_back(context: Context, legs: Legs) -> Float64[np.ndarray, " legs"]:
    """The share of the power that its own body lets through to the back of each leg's zone."""
    if not len(legs):
        return np.zeros(0)
    assert context.bodies is not None
    zones = context.bodies.zones[legs.zone]
    sag = norm(zones.high - zones.low) * np.minimum(zones.spread, 1) / 4
    start = zones.point - zones.facing * (sag + context.snapshot.wavelength)[:, None]
    ray = mi.Ray3f(upload_rows(mi.Point3f, start), upload_rows(mi.Vector3f, unit(legs.image)))
    ray.maxt = upload_rows(mi.Float, context.bodies.diameters[zones.body])
    passed = pass_body(context, upload_rows(mi.UInt32, zones.body), ray, ray.maxt > 0).transmission
    return download(measure_power(passed), len(legs))
