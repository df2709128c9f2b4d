"""diffraction="full" gives the channel of the object, however it was meshed."""

import numpy as np
import pytest
from remeshing import WAVELENGTH, ball, box, column, deal, shake, sheet, solve_line, subdivide
from support import relative_error

NOISE = WAVELENGTH / 100


def pillar(z0=-1.2, z1=1.3, y0=-0.15, y1=0.15):
    return box(2, 2.3, y0, y1, z0, z1)


def screen(y0=-0.4, y1=0.1, z0=-0.6, z1=0.5):
    return sheet(2, y0, y1, z0, z1)


OBJECTS = {
    "screen": ("metal", screen()),
    "pillar": ("metal", pillar()),
    "wooden pillar": ("wood", pillar()),
    "column": ("metal", column(-1.2, 1.3)),
    "fine column": ("concrete", column(-1.2, 1.3, 128)),
    "ball": ("metal", ball()),
}


def add_slivers(triangles, random):
    a, b, _ = triangles[random.random(len(triangles)) < 0.5].swapaxes(0, 1)
    return [np.vstack([triangles, np.stack([a, a, b], 1), np.stack([a, (a + b) / 2, b], 1)])]


WAYS = {
    "T-junctions": lambda x, random: [subdivide(x, random.random(len(x)) < 0.4)],
    "unwelded": lambda x, random: [x + random.uniform(-1e-6, 1e-6, x.shape)],
    "several objects": deal,
    "doubled faces": lambda x, random: [x, x[random.random(len(x)) < 0.6, ::-1]],
    "doubled and cut": lambda x, random: [x, subdivide(x)],
    "no area": add_slivers,
    "noise": lambda x, random: [shake(x, random, NOISE)],
    "noise when cut": lambda x, random: [shake(subdivide(x), random, NOISE)],
    "noisy and unwelded": lambda x, random: [x + random.uniform(-NOISE, NOISE, x.shape)],
}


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


# An object, and the pieces that it is made of, for a cut at the random place c.
ASSEMBLIES = {
    "sheets abut": lambda c: ("screen", [screen(y1=c - 0.1), screen(y0=c - 0.1)]),
    "sheets overlap": lambda c: ("screen", [screen(y1=c - 0.1), screen(y0=c - 0.2)]),
    "sheets with a crack": lambda c: ("screen", [screen(z1=c), screen(z0=c + 2 * NOISE)]),
    "staggered tiles": lambda c: (
        "screen",
        [screen(y1=c - 0.1), screen(y0=c - 0.1, z1=c), screen(y0=c - 0.2, z0=c)],
    ),
    "a patch on a sheet": lambda c: ("screen", [screen(), screen(c - 0.2, c, -0.1, 0.1)]),
    "a thin plate": lambda c: ("screen", [box(2 - 0.09 * WAVELENGTH, 2, -0.4, 0.1, -0.6, 0.5)]),
    **{
        f"{name} {how}": lambda c, name=name, make=make, extra=extra: (
            name,
            [make(-1.2, c + extra), make(c, 1.3)],
        )
        for name, make in (("pillar", pillar), ("wooden pillar", pillar), ("column", column))
        for how, extra in (("stacked", 0), ("overlapping", 0.3))
    },
    "pillars side by side": lambda c: ("wooden pillar", [pillar(y1=c + 0.03), pillar(y0=c)]),
    "a box within": lambda c: ("wooden pillar", [pillar(), box(2.1, 2.2, -0.1, 0.1, c - 0.5, 0.5)]),
}


@pytest.mark.parametrize("is_one_object", [False, True])
@pytest.mark.parametrize("assembly", ASSEMBLIES)
def test_pieces_give_the_shadow_of_the_whole(assembly, is_one_object, tmp_path):
    seed = 2 * list(ASSEMBLIES).index(assembly) + is_one_object
    name, parts = ASSEMBLIES[assembly](np.random.default_rng(seed).uniform(-0.05, 0.05))
    parts = [np.vstack(parts)] if is_one_object else parts
    assert compare(tmp_path, *OBJECTS[name], parts, seed, max_depth=4) < 2e-3
