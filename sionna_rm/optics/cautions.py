"""Telling the user that a result may be wrong."""

import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace

# Our package, and those through which our code gets called or calls itself.
_LIBRARIES = {"sionna_rm", "functools", "contextlib", "dataclasses"}
_LIBRARIES |= {"drjit", "sionna", "deepmimo"}
# An estimated NMSE above this is a warning. At −10 dB the error is a third of the channel's
# amplitude, and a beam that is matched to the result loses up to 0.46 dB. It decides no result.
WORST_SILENT = 0.1


class AccuracyWarning(UserWarning):
    """A result was computed where the model is known to be unreliable.

    Attributes:
        kind: The cause in a word or two, such as "model error". docs/limits.md lists them all.
        links: The (receiver, transmitter) indices of the links concerned. It is empty if the cause
            is not one of single links.
        estimate: The worst link's estimated NMSE, or None if there is no estimate.
        further: If the call had other causes too, a warning for each. The text covers them all.
    """

    kind: str = "other"
    links: tuple[tuple[int, int], ...] = ()
    estimate: float | None = None
    further: tuple["AccuracyWarning", ...] = ()


@dataclass(frozen=True)
class Caution:
    """A warning that is yet to be given: `count` cases of one kind.

    Attributes:
        kind, links, estimate: As in `AccuracyWarning`.
        text: A description of the worst case.
        severity: How bad that case is. Of two cautions of a kind, the worse one's text is kept.
        things: What `count` counts, in the plural.
    """

    kind: str
    text: str
    severity: float = 0.0
    count: int = 1
    things: str = "links"
    links: tuple[tuple[int, int], ...] = ()
    estimate: float | None = None

    def __str__(self) -> str:
        if self.count <= 1:
            return self.text
        return f"{self.text} This is the worst of {self.count:,} such {self.things}."


def merge_cautions(cautions: Iterable[Caution]) -> list[Caution]:
    """Return one caution of each kind, with the worst one's text and all counts and links."""
    merged: dict[str, Caution] = {}
    for caution in cautions:
        known = merged.get(caution.kind, replace(caution, count=0, links=()))
        worst = caution if caution.severity > known.severity else known
        count = known.count + caution.count
        merged[caution.kind] = replace(worst, count=count, links=known.links + caution.links)
    return list(merged.values())


def warn(*cautions: Caution) -> None:
    """Give one `AccuracyWarning` for all `cautions`, at the user's line."""
    merged = merge_cautions(cautions)
    # A warning with an estimate leads, so that the user finds that on the warning itself.
    first, *further = map(_make_warning, sorted(merged, key=lambda item: item.estimate is None))
    first.args = ("\n".join(map(str, merged)),)
    first.further = tuple(further)
    frame = sys._getframe()
    level = 1
    while frame.f_back and str(frame.f_globals.get("__name__")).split(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level += 1
    warnings.warn(first, stacklevel=level)


def warn_inaccurate(kind: str, text: str) -> None:
    """Give an `AccuracyWarning` with a single cause."""
    warn(Caution(kind, text))


def _make_warning(caution: Caution) -> AccuracyWarning:
    warning = AccuracyWarning(str(caution))
    warning.kind = caution.kind
    warning.links = tuple(sorted(caution.links))
    warning.estimate = caution.estimate
    return warning
