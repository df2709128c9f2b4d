"""Real Wireless InSite output."""

from itertools import pairwise

import numpy as np
import pytest
from support import DATA, C, needs_data, relative_error

import sionna_rm as rm

pytestmark = needs_data


def insite(pattern, frequency=3.5e9):
    return rm.read_paths(next((DATA / "insite").glob(pattern)), frequency)


@pytest.mark.parametrize(
    ("pattern", "receivers", "index", "phases"),
    [
        ("old/*", 15, 1.0, False),
        ("v3.2/*", 10, 1.000323, False),
        ("v3.3/*paths*r004*", 4480, 1.000323, True),
        ("v3.3-monostatic/*", 1, 1.000323, True),
    ],
)
def test_each_layout(pattern, receivers, index, phases):
    links = insite(pattern)
    assert len(links) == receivers
    for link in filter(len, links):
        assert C / link.speed == pytest.approx(index, abs=2e-5)
        assert link.has_phases == phases
        fit = rm.fit_routes(link)
        np.testing.assert_allclose(fit.lengths(link.rx, link.tx)[0, 0], link.length, atol=1e-9)
        np.testing.assert_allclose(fit.U @ fit.U.mT, [np.eye(3)] * len(link), atol=1e-9)


def test_a_receiver_predicts_its_neighbour_on_the_grid():
    links = insite("v3.3/*paths*r004*")
    errors = []
    for here, there in pairwise(links):
        same_routes = [[r.interactions for r in link.routes] for link in (here, there)]
        if len(here) and same_routes[0] == same_routes[1] and abs(here.rx - there.rx).max() < 3:
            truth = there.gain.sum()
            predicted = rm.fit_routes(here).response(there.rx, there.tx, [0]).sum()
            errors.append(abs(predicted - truth) ** 2 / np.sum(np.abs(there.gain) ** 2))
    assert len(errors) > 50
    assert np.median(errors) < 1e-2


def test_one_link_in_both_directions():
    there, back = (rm.fit_routes(insite(f"v3.3/*{name}*")[0]) for name in ("t001_02", "t001_03"))
    a, b = np.random.default_rng(0).uniform(-1, 1, (2, 4, 3))
    a, b = a + np.array([42.4, -18.4, 6]), b + np.array([38, 60.4, 6])
    assert relative_error(there.response(b, a, [0]), back.response(a, b, [0]).swapaxes(0, 1)) < 1e-4


def test_a_path_loss_file_is_refused():
    with pytest.raises(ValueError, match=r"line 4.*\*\.paths\."):
        insite("v3.3/*.pl.*")
