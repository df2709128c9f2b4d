"""`max_num_paths_per_src` holds for each link here, and for each source in Sionna."""

import pytest
from support import FEW, GROUND, equip, write_scene

import sionna_rm as rm


@pytest.fixture
def scene(tmp_path):
    """Each of three receivers has a direct and a reflected path, at each of 2×2 pairs."""
    receivers = [[20, y, 2] for y in (0, 3, 6)]
    return equip(rm.load_scene(write_scene(tmp_path, [GROUND])), [0, 0, 3], receivers, (1, 2), 0.1)


@pytest.mark.parametrize("kind", [rm.PathSolver, rm.NearFieldSolver])
@pytest.mark.parametrize(
    ("synthetic", "paths", "source"), [(True, 6, "^'tx'"), (False, 12, "An element of 'tx'")]
)
def test_a_source_beyond_the_cap_keeps_its_paths_and_warns(scene, kind, synthetic, paths, source):
    options = {"synthetic_array": synthetic, **FEW}
    everything = kind()(scene, max_num_paths_per_src=paths, **options).valid.numpy().sum()
    cap = {"max_num_paths_per_src": paths - 1}
    for call in (
        lambda: kind()(scene, **cap, **options),
        lambda: kind(**cap)(scene, **options),
        lambda: kind()(scene, 3, paths - 1, **options),
    ):
        with pytest.warns(rm.AccuracyWarning, match=f"{source} has {paths} paths to all") as said:
            assert call().valid.numpy().sum() == everything
        assert len(said) == 1


def test_the_default_cap_is_no_wish_of_the_users(tmp_path):
    scene = rm.load_scene(write_scene(tmp_path, [GROUND]))
    equip(scene, [0, 0, 3], [20, 0, 2], (1, 1), 1e-3, (1000, 501))
    assert rm.PathSolver("pwa")(scene, synthetic_array=False, **FEW).shape[1:] == (501_000, 1, 1, 2)
