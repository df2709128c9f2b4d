"""The option `bandwidth`, and the warnings of "full", on the links drawn by seed."""

import warnings
from collections import Counter
from functools import partial

import numpy as np

import sionna_rm as rm

from .accuracy import cases, spread
from .measuring import figure, medians, table
from .setups import response

CARRIER = 7e9  # Hz. Walls let much through, and their inner echoes are alive.
SHARES = (0.07, 0.5)
STEPS = np.array([-0.5, -0.23, 0.11, 0.37, 0.5])  # Of the bandwidth.


def solve(case, offsets, **options):
    solver = rm.NearFieldSolver(diffraction=case.diffraction, self_check=False)
    return response(solver(case.scene, **options), offsets)


def band():
    found = []
    for case in cases():
        row = [case.indoors]
        for share in SHARES:
            offsets = STEPS * share * CARRIER
            columns = []
            for offset in [*offsets, 0]:
                rm.set_frequency(case.scene, CARRIER + offset)
                case.equip(8)
                columns.append(solve(case, [0]))
            truth = np.concatenate(columns[:-1], axis=-1)
            for h in (solve(case, offsets), solve(case, offsets, bandwidth=share * CARRIER)):
                row.append(max(rm.nmse(h[..., k], truth[..., k]) for k in range(len(STEPS))))
            grid = np.linspace(-0.5, 0.5, 64) * share * CARRIER
            works = [partial(solve, case, grid, bandwidth=x) for x in (None, share * CARRIER)]
            without, banded = medians(works, rounds=1)
            row.append(banded / without)
        found.append(row)
    indoors, *columns = np.transpose(found)
    rows = [
        [
            "Indoors" if inside else "Among buildings",
            *(spread(x[indoors == inside]) for x in columns),
        ]
        for inside in np.unique(indoors)
    ]
    what = ("NMSE without", "NMSE with", "time over that without")
    header = ["", *(f"{share:.0%}: {each}" for share in SHARES for each in what)]
    table("Against a solve at each frequency: the median, and the worst", header, rows)


def omissions():
    rows = []
    counts = Counter()
    for case in cases():
        case.equip(8)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            rm.NearFieldSolver()(case.scene, diffraction="full")
        kinds = [each.kind for one in said for each in (one.message, *one.message.further)]
        counts.update([*kinds, *["any"] * bool(kinds)])
        rows.append([case.name, ", ".join(kinds)])
    table('The warnings of "full"', ["Link", "Kinds"], rows)
    for kind, count in counts.most_common():
        figure(f"Links that warn of {kind}", count)
