import numpy as np
from scipy.spatial.transform import Rotation

from sionna_rm.optics import geometry

ANGLES = np.random.default_rng(0).uniform(-3, 3, (50, 3))


def test_rotation_is_yaw_then_pitch_then_roll():
    expected = Rotation.from_euler("ZYX", ANGLES).as_matrix()
    np.testing.assert_allclose(geometry.rotation_matrix(ANGLES), expected, atol=1e-14)


def test_look_frame_is_the_papers():
    elevation, azimuth = ANGLES[:, 0] / 2, ANGLES[:, 1]
    expected = Rotation.from_euler("YZ", np.column_stack([elevation, -azimuth])).as_matrix()
    frames = geometry.look_frame(geometry.direction(np.pi / 2 - elevation, azimuth))
    np.testing.assert_allclose(frames, expected, atol=1e-13)


def test_mirror_between_equal_directions_is_no_mirror():
    way = geometry.unit(ANGLES)
    np.testing.assert_array_equal(geometry.mirror_between(way, way)[7], np.eye(3))
    turned = geometry.apply(geometry.mirror_between(way, way[::-1]), way)
    np.testing.assert_allclose(turned, way[::-1], atol=1e-14)
