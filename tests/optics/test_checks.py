import warnings
from dataclasses import replace

import mitsuba as mi
import numpy as np
import pytest
import sionna.rt  # noqa: F401  It sets the variant of Mitsuba.
from support import Corridor

import sionna_rm as rm
from sionna_rm.optics import checks
from sionna_rm.optics.cautions import warn_inaccurate


def holders(value, kind):
    return [kind(value), np.array(value), np.array([value]), np.array([[value]])]


def test_one_element_values_are_numbers():
    for value in [*holders(28e9, mi.Float), mi.TensorXf([28e9]), mi.Float64(28e9)]:
        assert checks.as_carrier(value) == 28e9
    for value in holders(3, mi.UInt):
        assert checks.as_integer("count", value) == checks.as_positive("count", value) == 3
    for value in (*holders(1e6, mi.Float), [mi.Float(1e6)], 1e6):
        assert checks.as_offsets(value, 28e9).tolist() == [1e6]
    for value in (mi.Float(3), mi.UInt(1, 2), mi.Bool(True), np.array([True]), "3"):
        with pytest.raises(TypeError, match="count must be an integer"):
            checks.as_integer("count", value)
    with pytest.raises(ValueError, match="snr must be one number"):
        checks.as_positive("snr", mi.Float(1, 2))


def test_tensorflows_values_are_numbers():
    tf = pytest.importorskip("tensorflow")
    assert checks.as_number("x", tf.Variable([2.5])) == 2.5
    assert checks.as_integer("n", tf.constant(3)) == 3


def test_sionnas_points_are_points():
    point = mi.Point3f(1, 2, 3)
    for value in (point, point.numpy(), mi.ScalarPoint3f(1, 2, 3), [point.x, 2, np.array([3])]):
        assert rm.Foliage(value, value, mi.Float(0.1)) == rm.Foliage([1, 2, 3], [1, 2, 3], 0.1)
        assert checks.as_points("p", value).tolist() == [[1, 2, 3]]
    for count in (2, 3):
        rows = np.arange(3.0 * count).reshape(count, 3)
        for value in (mi.Point3f(rows.T), [mi.Point3f(*row) for row in rows.tolist()]):
            np.testing.assert_array_equal(checks.as_points("p", value), rows)


def test_the_public_functions_take_them():
    link, scene = Corridor(0).link(), rm.load_scene(frequency=mi.Float(140e9))
    rm.set_frequency(scene, scene.frequency)
    same = replace(link, frequency=scene.frequency, tx=mi.Point3f(*link.tx.tolist()))
    assert (same.frequency, same.tx.shape) == (140e9, (3,))
    fit, rows = rm.fit_routes(link), np.arange(9.0).reshape(3, 3)
    np.testing.assert_array_equal(fit.lengths(mi.Point3f(rows.T), rows), fit.lengths(rows, rows))
    rate = rm.spectral_efficiency([[1]], mi.Float(15), alpha=mi.Float(0.5), ceiling=mi.Float(9))
    assert rate == pytest.approx(2)
    assert rm.shannon_capacity([[1]], mi.Float(15)) == pytest.approx(4)


def test_warnings_point_at_the_users_line():
    link = replace(Corridor(0).link(), has_phases=False)
    fit = rm.fit_routes(link)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        warn_inaccurate("other", "from no depth at all")
        fit.response(link.rx, link.tx, [0])
    assert [w.filename for w in seen] == [__file__] * 2
    assert seen[1].lineno == seen[0].lineno + 1
