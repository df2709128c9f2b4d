import numpy as np
import pytest
from support import FEW, Corridor, canyon, relative_error, response

import sionna_rm as rm

tf = pytest.importorskip("tensorflow")
OFFSETS = np.array([-1e8, 0, 2e8])


def test_it_agrees_with_the_kernel():
    scene = canyon(size=(2, 3), spacing=0.5)
    scene.get("tx").orientation = angles = [0.5, -0.25, 0.125]
    trace = rm.trace(scene, diffraction=True, **FEW)
    channel = trace.channel(scene)
    layout = scene.tx_array.normalized_positions.numpy().T.astype(float) * 299792458 / 28e9
    tx_points = rm.tf_element_positions([-30, 2, 9], angles, layout)
    np.testing.assert_allclose(tx_points, channel.tx_positions[0], atol=1e-12)
    ours = rm.tf_response(trace.fit(), channel.rx_positions[0], tx_points, OFFSETS)
    assert relative_error(ours, response(channel, OFFSETS)[0, :, 0, :, 0]) < 1e-8


@pytest.mark.parametrize("kind", ["curved", "plane"])
def test_gradients_match_finite_differences_under_tf_function(kind):
    link = Corridor(0).link(edges=True)
    fit = rm.fit_routes(link) if kind == "curved" else rm.fit_routes(link).as_plane_waves()
    layout = np.array([[0, -1, 0], [0, 0, 0], [0, 1, 1.0]])

    @tf.function
    def capacity(pose):
        tx = rm.tf_element_positions(link.tx + pose[:3], pose[3:6], pose[6] * layout)
        h = rm.tf_response(fit, link.rx + 0.3 * layout, tx, OFFSETS)
        return tf.reduce_mean(rm.shannon_capacity(tf.transpose(h, [2, 0, 1]), 1e4))

    pose = tf.Variable([0, 0, 0, 0.2, 0.1, -0.3, 0.25], dtype=tf.float64)
    with tf.GradientTape() as tape:
        value = capacity(pose)
    steps = 1e-7 * np.eye(7)
    expected = [(capacity(pose + step) - capacity(pose - step)) / 2e-7 for step in steps]
    np.testing.assert_allclose(tape.gradient(value, pose), expected, rtol=1e-3, atol=1e-2)


def test_batches_of_unknown_size():
    link = Corridor(1).link(edges=True)
    fit = rm.fit_routes(link)
    points = link.tx + np.random.default_rng(0).normal(size=(4, 5, 3))
    signature = [tf.TensorSpec([None, None, 3], tf.float64)]
    batched = tf.function(lambda tx: rm.tf_response(fit, [link.rx], tx, OFFSETS), signature)
    expected = [fit.response(link.rx, tx, OFFSETS) for tx in points]
    assert relative_error(batched(points), expected) < 1e-16
    with pytest.raises(ValueError, match="rx_points must have shape"):
        rm.tf_response(fit, link.rx, points, OFFSETS)
