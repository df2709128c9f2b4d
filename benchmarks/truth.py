"""The truth without shortcuts: every launched route, solved at every pair of elements.

It has no cull, no cells, no beams, no error budget and no kernel of the channel. The tests use it
too. It shares the test of visibility and the field with `replay`, which `exhaustive` judges.
"""

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.constants import speed_of_light

import sionna_rm as rm
from sionna_rm import scene as scenes
from sionna_rm import search
from sionna_rm.channel.pairs import list_all_pairs
from sionna_rm.channel.routed import PathBatch
from sionna_rm.channel.terminals import Links
from sionna_rm.em.gains import compute_gains
from sionna_rm.kernels.backend import download, make_slices, take, unravel, upload_table
from sionna_rm.models import Replay
from sionna_rm.options import Options
from sionna_rm.visibility.paths import keep_visible


def solve_every_route(scene, frequencies=(0.0,), users=None, pairs=None, **options):
    """What `cfr` should give with absolute delays, for the scene's receivers or for `users` [m].

    If `pairs` lists some (rx element, tx element), the others stay zero.
    """
    with scenes.Context(scene, Options(**options)) as context:
        snapshot = context.snapshot
        rx = snapshot.receivers if users is None else context.make_receivers(users, None, None)
        tx = snapshot.transmitters
        routes = search.launch(context, Replay.cover(context, tx).list_anchors())
        cycles_per_metre = (snapshot.frequency + np.asarray(frequencies, float)) / speed_of_light

        shape = len(rx), rx.polarisations, rx.elements, len(tx), tx.polarisations, tx.elements
        h = np.zeros((*shape, len(cycles_per_metre)), complex)
        links = Links(rx, tx)
        pairs = list_all_pairs(links.size) if pairs is None else pairs
        for link, i, j, lengths, gains in _list_terms(context, links, routes, pairs):
            receiver, transmitter = np.divmod(link, len(tx))
            phases = np.exp(-2j * np.pi * np.outer(lengths, cycles_per_metre))
            for gain, (p, q) in zip(gains, np.ndindex(shape[1], shape[4]), strict=True):
                np.add.at(h, (receiver, p, i, transmitter, q, j), gain[:, None] * phases)
        return h.reshape(len(rx), rx.antennas, len(tx), tx.antennas, 1, -1)


def compare_at(pairs, h, truth):
    """The NMSE of one receiver's response from the first transmitter, at some element `pairs`."""
    return rm.nmse(*(x[pairs[:, 0], 0, pairs[:, 1]] for x in (h, truth)))


def _list_terms(context, links, routes, pairs):
    """In batches: each term's link, its two elements, its length [m] and its gains."""
    codes = [upload_table(mi.UInt32, column) for column in routes.steps.T]
    transmitter = upload_table(mi.UInt32, routes.owner)
    elements = [upload_table(mi.UInt32, column) for column in pairs.T]
    per_route = len(links.rx) * len(pairs)
    for batch in make_slices(len(routes) * per_route, 2**20):
        first, offset = divmod(batch.start, per_route)
        lane = dr.arange(mi.UInt32, batch.stop - batch.start) + dr.opaque(mi.UInt32, offset)
        route, receiver, pair = unravel(lane, len(links.rx), len(pairs))
        i, j = take(elements, pair)
        route += dr.opaque(mi.UInt32, first)
        link = receiver * dr.opaque(mi.UInt32, len(links.tx)) + take(transmitter, route)
        tried = PathBatch.from_elements(links, take(codes, route), link, i, j)
        if visible := keep_visible(context, tried):
            lanes, paths = visible
            solved = compute_gains(context, links, paths)
            columns = [*take([link, i, j], lanes), solved.length]
            *numbers, lengths = (download(column, len(lanes)) for column in columns)
            gains = [download(x, len(lanes)) @ [1, 1j] / lengths for x in solved.amplitudes]
            yield *numbers, lengths, gains
