import numpy as np

from sionna_rm.optics.matching import is_among


def test_one_path_does_not_stand_for_two_of_its_length():
    paths = np.array([[30.0, 102.23786, 102.23786, 50.0], [1.0, 9.85e-3, 5.8e-4, 0.1]])
    others = np.array([[102.23787, 30.0, 50.001], [5.8e-4, 0.9, 0.1]])
    assert is_among(paths, others).tolist() == [True, False, True, False]
    assert is_among(paths, paths[:, ::-1]).all()


def test_nothing_is_found_among_no_paths():
    paths, none = np.array([[30.0], [1.0]]), np.zeros((2, 0))
    assert is_among(paths, none).tolist() == [False]
    assert is_among(none, paths).shape == (0,)
