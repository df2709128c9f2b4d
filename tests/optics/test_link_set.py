"""Many links at once: the batched fit, and its channels on the kernel."""

from dataclasses import replace

import numpy as np
import pytest
from support import DATA, C, Corridor, needs_data, relative_error

import sionna_rm as rm
from sionna_rm.traces import link_responses

RX, TX = np.random.default_rng(0).uniform(-0.4, 0.4, (2, 3, 3))
BAND = np.linspace(-1e9, 1e9, 4)
NOTHING = {"gain": [], "delay": [], "departure": [], "arrival": [], "routes": None}


def one_by_one(links):
    return np.array([rm.fit_routes(x).response(x.rx + RX, x.tx + TX, BAND) for x in links])


def test_a_batch_equals_tracing_every_pair_of_elements(monkeypatch):
    monkeypatch.setattr(link_responses, "_LINKS_PER_STEP", 2)
    worlds = [Corridor(seed) for seed in range(3)]
    links = [world.link(edges=True) for world in worlds]
    h = rm.link_responses([replace(links[0], **NOTHING), *links], RX, TX, BAND)
    assert (h.dtype, h[0].any()) == (np.complex64, False)
    for ours, world in zip(h[1:], worlds, strict=True):
        pairs = [world.link(tx, rx, edges=True) for rx in RX for tx in TX]
        truth = [x.gain @ np.exp(-2j * np.pi * np.outer(x.delay, BAND)) for x in pairs]
        assert relative_error(ours.reshape(9, 4), truth) < 1e-7


def test_each_kind_of_path_in_one_batch_and_in_air():
    link = Corridor(2).link(edges=True)
    link = replace(link, delay=link.delay * 1.0003, speed=C / 1.0003)
    direct, once, floor, twice, thrice, *edges = link.routes
    odd = [
        rm.Route(["F"], [(link.tx + link.rx) / 2]),
        rm.Route(["DS"], once.vertices),
        floor,
        rm.Route(["R", "R"], [twice.vertices[0]] * 2),
        rm.Route(["R", "DS", "R"], thrice.vertices),
    ]
    links = [link, replace(link, routes=[*odd, *edges])]
    assert not direct.interactions
    assert "1 plane" in repr(rm.fit_routes(links[1]))
    assert relative_error(rm.link_responses(links, RX, TX, BAND), one_by_one(links)) < 1e-7


def test_plane_waves_are_steered_at_the_carrier():
    link = Corridor(1).link()
    link = replace(link, delay=link.delay * 1.0003, speed=C / 1.0003)
    nearer = (RX @ link.arrival.T)[:, None] + TX @ link.departure.T
    steered = link.gain * np.exp(2j * np.pi * link.frequency * nearer / link.speed)
    truth = steered @ np.exp(-2j * np.pi * np.outer(link.delay, BAND))
    assert relative_error(rm.link_responses([link], RX, TX, BAND, model="pwa")[0], truth) < 1e-7


def test_missing_phases_are_warned_of():
    with pytest.warns(rm.AccuracyWarning, match="phases are missing"):
        rm.link_responses([replace(Corridor(0).link(), has_phases=False)], RX, TX, BAND)


def test_bad_arguments_are_named():
    link = Corridor(0).link()
    good = {"links": [link], "rx_offsets": RX, "tx_offsets": TX, "frequencies": BAND}
    for change, error, message in [
        ({"links": link}, TypeError, "in a list"),
        ({"links": []}, ValueError, "empty"),
        ({"links": [link, replace(link, frequency=1e9)]}, ValueError, "one frequency"),
        ({"links": [replace(link, routes=None)]}, ValueError, "no routes"),
        ({"model": "replay"}, ValueError, "'rm-rt' or 'pwa'"),
        ({"frequencies": [140e9]}, ValueError, "offsets from the carrier"),
        ({"rx_offsets": np.zeros((3, 2))}, ValueError, "rx_offsets must have shape"),
        ({"tx_offsets": []}, ValueError, "need an element"),
        ({"rx_offsets": TX + link.tx - link.rx}, ValueError, "coincides"),
        (dict.fromkeys(["rx_offsets", "tx_offsets"], np.ones((10**5, 3))), MemoryError, "slices"),
    ]:
        with pytest.raises(error, match=message):
            rm.link_responses(**good | change)


@needs_data
@pytest.mark.parametrize("pattern", ["beijing/140GHz/add*/*ref*", "insite/v3.3/*paths*r004*"])
def test_real_files_in_one_batch(pattern):
    links = [*filter(len, rm.read_paths(next(DATA.glob(pattern)), 140e9))]
    pairs = zip(rm.link_responses(links, RX, TX, BAND), one_by_one(links), strict=True)
    assert max(relative_error(*pair) for pair in pairs) < 1e-6
