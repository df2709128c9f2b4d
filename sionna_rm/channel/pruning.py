"""Keeping the strongest of a channel's paths or patches."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Real

from ..kernels.backend import jit, upload_table
from ..optics.batch import group_rows, rank_within_groups, sort_within_groups
from .members import sum_patch_powers
from .terminals import Links
from .terms import Blocks, Gains, Patches, Terms

PerItem = Real[np.ndarray, " items"]


def select_weakest(
    link: PerItem, cost: PerItem, allowed: Float[np.ndarray, " links"], key: PerItem
) -> Bool[np.ndarray, " items"]:
    """The items of least `key` whose `cost` adds up to no more than their link is `allowed`."""
    order = sort_within_groups(link, key)
    # As shares, so that one link's sum does not swallow the next one's in rounding.
    limit = allowed[link[order]]
    share = np.where(cost[order] <= limit, cost[order] / np.where(limit > 0, limit, 1.0), 2.0)
    total = np.cumsum(share)
    first = np.arange(len(order)) - rank_within_groups(link[order])
    chosen = np.empty(len(link), bool)
    chosen[order] = total - (total - share)[first] <= 1
    return chosen


def prune(groups: Sequence[Terms], links: Links, share: float, by_pair: bool) -> list[Terms]:
    """`groups` without the weakest slots that hold `share` of their link's power.

    The other slots close ranks. With `by_pair`, every element pair has slots of its own.
    """
    if not groups:
        return []
    patches = Patches.concatenate([terms.patches for terms in groups])
    owners = [patches.link, *([patches.rx_block, patches.tx_block] if by_pair else [])]
    paths, path = np.unique(np.column_stack([*owners, patches.slot]), axis=0, return_inverse=True)
    power = np.bincount(path, sum_patch_powers(groups, links), len(paths))
    link = paths[:, 0]
    kept = ~select_weakest(link, power, share * np.bincount(link, power, len(links)), power)
    slots = np.full(len(paths), -1)
    slots[kept] = rank_within_groups(np.unique(paths[kept, :-1], axis=0, return_inverse=True)[1])
    return [
        replace(terms, patches=replace(terms.patches, slot=slot)[slot >= 0])
        for terms, slot in split_by_group(groups, slots[path])
    ]


def merge_patches(groups: Sequence[Terms], links: Links) -> list[Terms]:
    """The strongest patch of every slot, over a single element at each end.

    Its amplitude is the root of the slot's mean power, which has no factor of length.
    """
    if not groups:
        return []
    patches = Patches.concatenate([terms.patches for terms in groups])
    powers = sum_patch_powers(groups, links)
    order = np.argsort(-powers, kind="stable")
    strongest, slot = group_rows(np.column_stack([patches.link, patches.slot])[order])
    amplitudes = np.full(len(patches), -1.0)
    pairs = np.outer(links.rx.own_sizes[:, 0], links.tx.own_sizes[:, 0]).ravel()[patches.link]
    amplitudes[order[strongest]] = np.sqrt(np.bincount(slot, (powers / pairs)[order]))
    single = Blocks.make_whole(1)
    merged = []
    for terms, amplitude in split_by_group(groups, amplitudes):
        kept = np.flatnonzero(amplitude >= 0)
        gains = Gains(upload_table(jit.Float, np.outer(amplitude[kept], [1, 0])))
        rows = np.arange(len(kept))
        patches = replace(terms.patches[kept], rx_block=0 * rows, tx_block=0 * rows, row=rows)
        merged.append(Terms(patches, terms.paths, single, single, [gains]))
    return merged


def split_by_group(groups: Sequence[Terms], values: PerItem) -> Iterator[tuple[Terms, PerItem]]:
    """Each group with its part of `values`, which has an entry for every patch of them all."""
    ends = np.cumsum([len(terms) for terms in groups])
    return zip(groups, np.split(values, ends[:-1]), strict=True)
