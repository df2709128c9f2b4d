from dataclasses import replace

import numpy as np
import pytest
from support import C, Corridor

import sionna_rm as rm
from sionna_rm.optics.geometry import direction, to_zenith_azimuth

PLAIN = {"tx": [0, 0, 0], "rx": [3, 0, 0], "frequency": 28e9, "gain": [1j], "delay": [1e-8]}
WAYS = {"departure": [[1, 0, 0]], "arrival": [[-1, 0, 0]]}


def test_both_angle_conventions():
    up = rm.Link.from_elevation_azimuth(**PLAIN, departure=[[0.5, 0]], arrival=[[0, np.pi]])
    down = rm.Link.from_zenith_azimuth(**PLAIN, departure=[[0.5, 0]], arrival=[[np.pi / 2, np.pi]])
    np.testing.assert_allclose(up.departure, [[np.cos(0.5), 0, np.sin(0.5)]])
    np.testing.assert_allclose(down.departure, [[np.sin(0.5), 0, np.cos(0.5)]])
    np.testing.assert_allclose(up.arrival, down.arrival, atol=1e-15)
    assert len(up) == 1


def test_degrees_are_refused():
    with pytest.raises(ValueError, match="radians"):
        rm.Link.from_zenith_azimuth(**PLAIN, departure=[[90, 0]], arrival=[[90, 180]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"frequency": 28}, "28e9"),
        ({"delay": [-1]}, "absent paths"),
        ({"delay": [10]}, "seconds"),
        ({"delay": [1e-8, 2e-8]}, "delay must have shape"),
        ({"gain": [np.nan]}, "gain contains NaN"),
        ({"rx": [np.nan, 0, 0]}, "rx contains NaN"),
        ({"arrival": [[2, 0, 0]]}, "unit vectors"),
        ({"routes": []}, "1 paths but 0 routes"),
    ],
)
def test_bad_fields_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        rm.Link(**(PLAIN | WAYS | change))


def test_a_link_without_paths_gives_zeros():
    nothing = {"gain": [], "delay": [], "departure": [], "arrival": [], "rx": [np.nan] * 3}
    link = rm.Link(**(PLAIN | nothing))
    for fit in (rm.fit_routes(link), rm.fit_displaced(link, [link, link])):
        np.testing.assert_array_equal(
            fit.response(np.ones((2, 3)), [0, 0, 0], [0]), np.zeros((2, 1, 1))
        )
        assert fit.lengths(np.ones((2, 3)), [0, 0, 0]).shape == (2, 1, 0)
        assert fit.parameters.s.shape == (0,)


def turned(link, angles):
    """Both directions, with (zenith, azimuth) misread as `angles` says."""
    ways = {"departure": link.departure, "arrival": link.arrival}
    return {name: direction(*angles(*to_zenith_azimuth(way))) for name, way in ways.items()}


def scaled(link, factor):
    routes = link.routes and [rm.Route(r.interactions, r.vertices * factor) for r in link.routes]
    return {"tx": link.tx * factor, "rx": link.rx * factor, "routes": routes}


MIX_UPS = {
    "direction of travel": lambda x: {"arrival": -x.arrival},
    "towards the transmitter": lambda x: {"departure": -x.departure},
    "departure and arrival are swapped": lambda x: {"departure": x.arrival, "arrival": x.departure},
    "tx and rx are swapped": lambda x: {"tx": x.rx, "rx": x.tx},
    "elevation .* and zenith": lambda x: turned(x, lambda z, a: (np.pi / 2 - z, a)),
    "compass bearings": lambda x: turned(x, lambda z, a: (z, np.pi / 2 - a)),
    "from degrees again": lambda x: turned(x, lambda z, a: np.radians([z, a])),
    "in feet": lambda x: scaled(x, 1 / 0.3048),
    "in mm": lambda x: scaled(x, 1000),
    "in km": lambda x: scaled(x, 0.001),
    "in µs": lambda x: {"delay": x.delay * 1e6},
    "shorter than the straight line.*absolute": lambda x: {"delay": x.delay - 0.9 * x.delay[0]},
}


@pytest.mark.parametrize("with_routes", [True, False])
@pytest.mark.parametrize("cause", MIX_UPS)
def test_a_mix_up_is_named(cause, with_routes):
    link = Corridor(0).link(edges=True)
    link = link if with_routes else replace(link, routes=None)
    with pytest.raises(ValueError, match=f"contradicts itself.*{cause}"):
        replace(link, **MIX_UPS[cause](link))


def test_routes_that_do_not_belong_to_their_paths():
    link = Corridor(0).link()
    with pytest.raises(ValueError, match="vertices are reversed"):
        replace(link, routes=[rm.Route(r.interactions, r.vertices[::-1]) for r in link.routes])
    with pytest.raises(ValueError, match=r"departure of path 0 .* one order"):
        replace(link, routes=link.routes[::-1])
    with pytest.raises(ValueError, match=r"delay of path 2 .* its route is .*1 of 5"):
        replace(link, delay=link.delay * [1, 1, 1.1, 1, 1])


@pytest.mark.parametrize("origin", [0, 700])
def test_there_is_room_for_rounding(origin):
    link = Corridor(1).link(edges=True)
    coarse = turned(link, lambda *angles: np.radians(np.degrees(angles).round()))
    routes = [rm.Route(r.interactions, (r.vertices + origin).round(1)) for r in link.routes]
    ends = {"tx": (link.tx + origin).round(2), "rx": (link.rx + origin).round(2)}
    for kept in (routes, None):
        assert len(replace(link, **coarse, **ends, routes=kept, delay=link.delay.round(9))) == 7


def test_unusual_links_are_not_contradictions():
    def link(rx, vertex, code="R", stretch=1.0):
        legs = np.array([vertex, np.subtract(vertex, rx)], float)
        spans = np.linalg.norm(legs, axis=1)
        ways = dict(zip(WAYS, (legs / spans[:, None])[:, None], strict=True))
        fields = PLAIN | ways | {"rx": rx, "delay": [stretch * spans.sum() / C]}
        return [rm.Link(**fields, routes=r) for r in (None, [rm.Route([code], [vertex])])]

    links = [
        *link([0, 0, 0], [5, 0, 0]),  # monostatic
        *link([0.01, 0, 0], [900, 0, 0]),  # a radar's two antennas
        *link([200, 0, 0], [0.5, 0, 0.2], "D"),  # over a parapet
        *link([200, 0, 0], [-0.1, 0, 0]),  # off the wall behind the antenna
        *link([20, 0, 0], [10, 5, 0], "DS", stretch=1.1),
    ]
    assert [len(one) for one in links] == [1] * 10
