import numpy as np
import pytest

import sionna_rm as rm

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
