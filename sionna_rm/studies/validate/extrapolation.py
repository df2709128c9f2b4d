"""The paper's test of a model: predict a displaced pair's channel from the reference pair."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...optics.displaced import fit_displaced
from ...optics.link import Link
from ...optics.reflection import ReflectionModel
from ...optics.routed import DIFFRACTION_CODES, FOLIAGE_CODES

PATH_TYPES = ("line of sight", "reflection only", "foliage", "diffraction, no foliage", "other")


def true_response(link: Link, offsets: np.ndarray) -> np.ndarray:
    """The traced channel at `offsets` [Hz] from the carrier, [frequencies]."""
    return link.gain @ np.exp(-2j * np.pi * link.delay[:, None] * offsets)


def relative_error(
    predicted: np.ndarray, reference: Link, displaced: Link, offsets: np.ndarray
) -> np.ndarray:
    """The squared error over the reference pair's total path power, [frequencies]."""
    error = np.abs(predicted - true_response(displaced, offsets)) ** 2
    return error / np.sum(np.abs(reference.gain) ** 2)


def fits(
    routed: ReflectionModel, reference: Link, displaced: Sequence[Link]
) -> dict[str, ReflectionModel]:
    """The paper's models. RM-DP learns from the two nearest displaced pairs."""
    return {
        "constant": routed.as_constant(),
        "pwa": routed.as_plane_waves(),
        "rm-rt": routed,
        "rm-dp": fit_displaced(reference, displaced[:2]),
        "rm-dp-paper": fit_displaced(reference, displaced[:2], estimator="paper"),
    }


def paper_fit_in_float32(reference: Link, displaced: Sequence[Link]) -> ReflectionModel:
    """The paper's estimator on delays rounded as Sionna's own solver returns them."""
    rounded = [replace(x, delay=x.delay.astype(np.float32)) for x in (reference, *displaced[:2])]
    return fit_displaced(rounded[0], rounded[1:], estimator="paper")


def errors(
    models: dict[str, ReflectionModel],
    reference: Link,
    displaced: Sequence[Link],
    offsets: np.ndarray,
) -> dict[str, np.ndarray]:
    """Per model, [displacements, frequencies]; NaN where a displaced pair has no position."""
    table = {name: np.full((len(displaced), len(offsets)), np.nan) for name in models}
    for row, link in enumerate(displaced):
        if np.isfinite([link.rx, link.tx]).all():
            for name, model in models.items():
                predicted = model.response(link.rx, link.tx, offsets)[0, 0]
                table[name][row] = relative_error(predicted, reference, link, offsets)
    return table


def power_by_type(link: Link, in_foliage: Sequence[bool] | None = None) -> np.ndarray:
    """The link's power in each of PATH_TYPES. By default, the routes' codes tell of foliage."""
    power = np.zeros(len(PATH_TYPES))
    for path, route in enumerate(link.routes or ()):
        codes = set(route.interactions)
        if codes & set(FOLIAGE_CODES) or (in_foliage is not None and in_foliage[path]):
            kind = "foliage"
        elif codes & set(DIFFRACTION_CODES):
            kind = "diffraction, no foliage"
        else:
            kind = "other" if codes - {"R"} else "reflection only" if codes else "line of sight"
        power[PATH_TYPES.index(kind)] += abs(link.gain[path]) ** 2
    return power
