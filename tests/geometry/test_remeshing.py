"""diffraction="full" gives the channel of the object, however it was meshed."""

import numpy as np
import pytest
from support import relative_error

from benchmarks.remeshing import ASSEMBLIES, OBJECTS, WAYS, solve_line


def compare(folder, kind, clean, parts, seed, **options):
    options = {"thickness": 0.02, **options}
    truth = solve_line(folder / "clean", [(kind, clean)], seed, **options)
    field = solve_line(folder / "remeshed", [(kind, part) for part in parts], seed, **options)
    return relative_error(field, truth)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", OBJECTS)
def test_any_mesh_of_an_object_gives_its_shadow(name, way, tmp_path):
    kind, clean = OBJECTS[name]
    seed = list(OBJECTS).index(name) * len(WAYS) + list(WAYS).index(way)
    parts = WAYS[way](clean, np.random.default_rng(seed))
    assert compare(tmp_path, kind, clean, parts, seed) < 2e-3


@pytest.mark.parametrize("seed", range(3))
def test_t_junctions_are_no_rims_of_a_body(seed, tmp_path):
    kind, clean = OBJECTS["ball"]
    parts = WAYS["T-junctions"](clean, np.random.default_rng(seed))
    assert compare(tmp_path, kind, clean, parts, 0) < 5e-4


@pytest.mark.parametrize("way", ["unwelded", "no area", "noise"])
def test_a_body_with_a_defect_keeps_its_echo(way, tmp_path):
    kind, clean = OBJECTS["ball"]
    parts = WAYS[way](clean, np.random.default_rng(0))
    assert compare(tmp_path, kind, clean, parts, 0, tx=(0.3, 0.03, 0.02), los=False) < 2e-3


@pytest.mark.parametrize("is_one_object", [False, True])
@pytest.mark.parametrize("assembly", ASSEMBLIES)
@pytest.mark.slow
def test_pieces_give_the_shadow_of_the_whole(assembly, is_one_object, tmp_path):
    seed = 2 * list(ASSEMBLIES).index(assembly) + is_one_object
    name, parts = ASSEMBLIES[assembly](np.random.default_rng(seed).uniform(-0.05, 0.05))
    parts = [np.vstack(parts)] if is_one_object else parts
    assert compare(tmp_path, *OBJECTS[name], parts, seed, max_depth=4) < 2e-3
