"""diffraction="full" on the links drawn by seed: its time, and the jumps that it leaves."""

from functools import partial

import numpy as np

import sionna_rm as rm
from sionna_rm.scene.editing import make_planar_array
from sionna_rm.studies.waves.jumps import POINTS, SPACING, measure_jumps

from .accuracy import cases, spread
from .measuring import duration, medians, table
from .setups import response

SETTINGS = (False, True, "full")


def solve(scene, band, diffraction):
    return response(rm.NearFieldSolver()(scene, diffraction=diffraction), band)


def full():
    rows, found = [], []
    for case in cases():
        scene = case.scene
        case.equip(8)
        works = [partial(solve, scene, case.band, setting) for setting in SETTINGS[1:]]
        one_edge, all_edges = medians(works, rounds=1)
        change = rm.nmse(*(work() for work in works))

        scene.tx_array = make_planar_array(scene)
        scene.rx_array = make_planar_array(scene, 1, POINTS, (0, SPACING * scene.wavelength[0]))
        jumps = [measure_jumps(solve(scene, [0], setting).ravel()) for setting in SETTINGS]
        found.append([case.indoors, all_edges / one_edge, change, *jumps])
        times = duration(one_edge), duration(all_edges), f"{all_edges / one_edge:.2f}"
        rows.append([case.name, *times, *(f"{value:.1e}" for value in found[-1][2:])])
    columns = ["NMSE of `True`", *(f"Jumps, {setting}" for setting in SETTINGS)]
    header = ["Link", "`True`", '`"full"`', "Ratio", *columns]
    table("`NearFieldSolver` on 8×8 arrays, and along a dense line", header, rows)

    indoors, ratios, *others = np.transpose(found)
    rows = []
    for inside in np.unique(indoors):
        own = indoors == inside
        ratio = f"{np.median(ratios[own]):.2f} ({ratios[own].max():.2f})"
        place = "Indoors" if inside else "Among buildings"
        rows.append([place, ratio, *(spread(values[own]) for values in others)])
    table("The median, and the worst", ["", "Time over `True`", *columns], rows)
