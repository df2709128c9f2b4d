"""`channel`, from its flags to its files."""

import re
from typing import Any

import numpy as np
from scipy.constants import speed_of_light

from ...formats.paths import read_paths
from ...optics.link_set import LinkSet, as_link_set
from ..shared.flags import Flags, array_shape, comma_list
from ..shared.output import say
from ..shared.settings import validated
from ..shared.units import dbm, hertz
from .study import ChannelSettings, Synthesis, chosen_links
from .writing import write_hdf5, write_npz

_POINTS = re.compile(r"(\d{1,8})(?:-(\d{1,8}))?")


def run_channel(flags: Flags) -> None:
    source, out = flags["file"], flags["out"]
    if out.resolve() == source.resolve():
        raise ValueError(f"--out would overwrite the input, {source}")
    if out.is_dir():
        raise ValueError(f"--out must name a file, but {out} is a folder")
    found = read_paths(
        source,
        hertz(flags["frequency"]) if flags["frequency"] else None,
        tx_power_dbm=None if flags["tx_power_dbm"] is None else dbm(flags["tx_power_dbm"]),
        tx_sets=_sets(flags["tx_set"]),
        rx_sets=_sets(flags["rx_set"]),
    )
    if not found:
        raise ValueError("No link in this file has any path")
    links, as_hdf5 = as_link_set(found), out.suffix.lower() in (".h5", ".hdf5")
    chosen = chosen_links(links, flags["link"], outages=as_hdf5)
    work = Synthesis(links[chosen], _settings(flags, links.frequency))
    per_link = {"links": chosen}
    if isinstance(found, LinkSet):
        per_link |= {"tx_ids": work.links.tx_ids, "rx_ids": work.links.rx_ids}
    shape = list((write_hdf5 if as_hdf5 else write_npz)(out, work, per_link))
    rows, each = ("receiver", " for each transmitter") if as_hdf5 else ("link", "")
    say(f"Wrote {out}: h[{rows}, rx, tx, frequency] of shape {shape}{each}.")
    outages, kind = np.count_nonzero(links.num_paths == 0), "folder" if source.is_dir() else "file"
    say(f"{outages} of the {kind}'s {len(links)} links have no paths.")


def _sets(texts: list[str] | None) -> dict[int, Any] | None:
    """Flags such as 1 or 0:5,10-19, as `read_paths` takes them."""
    sets: dict[int, Any] = {}
    for text in texts or ():
        number, colon, points = text.replace(" ", "").partition(":")
        runs = [_POINTS.fullmatch(run) for run in points.split(",")] if colon else []
        spans = [(int(run[1]), int(run[2] or run[1])) for run in runs if run]
        if not number.isdecimal() or len(spans) < len(runs) or any(a > b for a, b in spans):
            raise ValueError(
                f"A set is given as 1, or with its points as 1:0,5,10-19, not {text!r}"
            )
        if int(number) in sets:
            raise ValueError(f"Set {number} is given twice. List its points together: {number}:0,5")
        sets[int(number)] = np.r_[tuple(slice(a, b + 1) for a, b in spans)] if colon else "all"
    return sets or None


def _settings(flags: Flags, frequency: float) -> ChannelSettings:
    size: dict[str, Any] = {key: flags[key] for key in ("spacing", "aperture")}
    if not any(size.values()):
        size["spacing"] = speed_of_light / frequency / 2
    content = {
        "frequency": frequency,
        "radio": {"bandwidth": flags["bandwidth"], "frequencies": flags["subcarriers"]},
        "tx_array": array_shape(flags["tx_array"]) | size,
        "rx_array": array_shape(flags["rx_array"]) | size,
        "tx_orientation": comma_list(flags["tx_orientation"]),
        "rx_orientation": comma_list(flags["rx_orientation"]),
    }
    return validated(ChannelSettings, content, "The flags")
