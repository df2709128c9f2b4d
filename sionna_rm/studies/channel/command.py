"""`channel`, from its flags to its files."""

import re
from typing import Any

import numpy as np
from scipy.constants import speed_of_light

from ...formats.paths import read_paths
from ...optics.link_set import LinkSet, as_link_set
from ..jobs import Json
from ..shared.command import Flags, parse_array_shape, say, split_flag
from ..shared.settings import parse_settings
from ..shared.units import parse_dbm, parse_hertz
from .study import ChannelSettings, Rows, Synthesis

_POINTS = re.compile(r"(\d{1,8})(?:-(\d{1,8}))?")
_NO_PATHS = "No link in this file has any path"


def run_channel(flags: Flags) -> None:
    """Read another tracer's paths, and write their channels to an .npz, .mat or HDF5 file."""
    source = flags["file"]
    out = flags["out"]
    if out.resolve() == source.resolve():
        raise ValueError(f"--out would overwrite the input, {source}")
    if out.is_dir():
        raise ValueError(f"--out must name a file, but {out} is a folder")
    loaded = read_paths(
        source,
        parse_hertz(flags["frequency"]) if flags["frequency"] else None,
        tx_power_dbm=None if flags["tx_power_dbm"] is None else parse_dbm(flags["tx_power_dbm"]),
        tx_sets=_parse_sets(flags["tx_set"]),
        rx_sets=_parse_sets(flags["rx_set"]),
    )
    if not loaded:
        raise ValueError(_NO_PATHS)
    links = as_link_set(loaded)
    as_hdf5 = out.suffix.lower() in (".h5", ".hdf5")
    chosen = _choose_links(links, flags["link"], outages=as_hdf5)
    work = Synthesis(links[chosen], _parse_flags(flags, links.frequency))
    per_link = {"links": chosen}
    if isinstance(loaded, LinkSet):
        per_link |= {"tx_ids": work.links.tx_ids, "rx_ids": work.links.rx_ids}
    if as_hdf5:
        shape = list(work.write_hdf5(out, per_link))
        say(f"Wrote {out}: h[receiver, rx, tx, frequency] of shape {shape} for each transmitter.")
    else:
        work.write_by_link(out, per_link)
        say(f"Wrote {out}: h[link, rx, tx, frequency] of shape {list(work.shape)}.")
    kind = "folder" if source.is_dir() else "file"
    say(f"{np.sum(links.num_paths == 0)} of the {kind}'s {len(links)} links have no paths.")


def _choose_links(links: LinkSet, wanted: list[int] | None, outages: bool) -> Rows:
    """The indices `wanted`. By default those of all links with paths, and the `outages` too."""
    if wanted:
        if outside := [index for index in wanted if not 0 <= index < len(links)]:
            raise ValueError(f"There is no link {outside[0]}: they run from 0 to {len(links) - 1}")
        return np.array(wanted)
    if not links.num_paths.any():
        raise ValueError(_NO_PATHS)
    return np.arange(len(links)) if outages else np.flatnonzero(links.num_paths)


def _parse_sets(texts: list[str] | None) -> dict[int, Any] | None:
    """Flags such as 1 or 0:5,10-19, as `read_paths` takes them: each set's points, or "all"."""
    sets = {}
    for text in texts or ():
        number, colon, points = text.replace(" ", "").partition(":")
        runs = [_POINTS.fullmatch(run) for run in points.split(",")] if colon else []
        spans = [range(int(run[1]), int(run[2] or run[1]) + 1) for run in runs if run]
        if not number.isdecimal() or len(spans) < len(runs) or not all(spans):
            forms = "as 1, or with its points as 1:0,5,10-19"
            raise ValueError(f"A set is given {forms}, not {text!r}")
        if int(number) in sets:
            raise ValueError(f"Set {number} is given twice. List its points together: {number}:0,5")
        indices = [np.arange(span.start, span.stop) for span in spans]
        sets[int(number)] = np.concatenate(indices) if colon else "all"
    return sets or None


def _parse_flags(flags: Flags, frequency: float) -> ChannelSettings:
    """The settings at the carrier `frequency` [Hz]. Elements default to half a wavelength apart."""
    size: Json = {key: flags[key] for key in ("spacing", "aperture")}
    if not any(size.values()):
        size["spacing"] = speed_of_light / frequency / 2
    content = {
        "frequency": frequency,
        "radio": {"bandwidth": flags["bandwidth"], "frequencies": flags["subcarriers"]},
        "tx_array": parse_array_shape(flags["tx_array"]) | size,
        "rx_array": parse_array_shape(flags["rx_array"]) | size,
        "tx_orientation": split_flag(flags["tx_orientation"]),
        "rx_orientation": split_flag(flags["rx_orientation"]),
    }
    return parse_settings(ChannelSettings, content, "The flags")
