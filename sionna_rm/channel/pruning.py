"""Keeping the strongest of a channel's paths or patches."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .backend import get_array_types, upload_table
from .members import sum_patch_powers
from .terminals import Links
from .terms import Blocks, Gains, Patches, Terms, rank_within_groups


def select_weakest(
    link: np.ndarray, cost: np.ndarray, allowed: np.ndarray, key: np.ndarray
) -> np.ndarray:
    """The items of least `key` whose `cost` adds up to no more than their link is `allowed`."""
    order = np.lexsort((key, link))
    # As shares, so that one link's sum does not swallow the next one's in rounding.
    limit = allowed[link[order]]
    within = cost[order] <= limit
    share = np.where(within, cost[order] / np.where(limit > 0, limit, 1.0), 2.0)
    total = np.cumsum(share)
    first = np.searchsorted(link[order], link[order])
    chosen = np.empty(len(link), bool)
    chosen[order] = total - (total - share)[first] <= 1
    return chosen


def prune(parts: Sequence[Terms], links: Links, share: float, by_pair: bool) -> list[Terms]:
    """`parts` without the weakest slots that hold `share` of their link's power.

    With `by_pair`, every element pair has slots of its own.
    """
    if not parts:
        return []
    patches = Patches.concatenate([terms.patches for terms in parts])
    owners = [patches.link, *([patches.rx_block, patches.tx_block] if by_pair else [])]
    paths, path = np.unique(np.column_stack([*owners, patches.slot]), axis=0, return_inverse=True)
    powers = np.concatenate([sum_patch_powers(terms, links) for terms in parts])
    power, link = np.bincount(path, powers, len(paths)), paths[:, 0]
    kept = ~select_weakest(link, power, share * np.bincount(link, power, len(links)), power)
    slots = np.full(len(paths), -1)
    slots[kept] = rank_within_groups(np.unique(paths[kept, :-1], axis=0, return_inverse=True)[1])
    own = np.split(slots[path], np.cumsum([len(terms) for terms in parts])[:-1])
    return [
        replace(terms, patches=replace(terms.patches, slot=slot)[slot >= 0])
        for terms, slot in zip(parts, own, strict=True)
    ]


def merge_patches(parts: Sequence[Terms], links: Links) -> list[Terms]:
    """The strongest patch of every slot, over a single element at each end.

    Its strength is the root of the slot's mean power, which has no factor of length.
    """
    if not parts:
        return []
    patches = Patches.concatenate([terms.patches for terms in parts])
    powers = np.concatenate([sum_patch_powers(terms, links) for terms in parts])
    order = np.lexsort((-powers, patches.slot, patches.link))
    starts = np.flatnonzero(
        np.diff(patches.link[order], prepend=-1) | np.diff(patches.slot[order], prepend=-1)
    )
    amplitudes = np.full(len(patches), -1.0)
    amplitudes[order[starts]] = (
        np.sqrt(np.add.reduceat(powers[order], starts) / np.prod(links.size)) if len(starts) else 0
    )
    found, single = [], Blocks.whole(1)
    for terms, own in zip(
        parts, np.split(amplitudes, np.cumsum([len(t) for t in parts])[:-1]), strict=True
    ):
        kept, rows = terms.patches[own >= 0], np.arange((own >= 0).sum())
        gains = Gains(upload_table(get_array_types().Float, np.outer(own[own >= 0], [1, 0])))
        kept = replace(kept, rx_block=0 * rows, tx_block=0 * rows, row=rows)
        found.append(Terms(kept, terms.paths, single, single, [gains]))
    return found
