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


def measure_errors(case, share):
    """The worst frequency's NMSE without the option and with it, for 4×4 arrays."""
    offsets = STEPS * share * CARRIER
    options = {"diffraction": case.diffraction, "self_check": False, "samples_per_src": 100_000}
    columns = []
    rm.set_frequency(case.scene, CARRIER)
    case.equip(4)
    # Both launch the same rays, and a trace of replay takes any carrier.
    plain, banded = (
        rm.trace(case.scene, "replay", bandwidth=x, **options) for x in (None, share * CARRIER)
    )
    found = [response(each.channel(case.scene), offsets) for each in (plain, banded)]
    for offset in offsets:
        rm.set_frequency(case.scene, CARRIER + offset)
        case.equip(4)
        columns.append(response(plain.channel(case.scene))[..., 0])
    return [max(rm.nmse(h[..., k], truth) for k, truth in enumerate(columns)) for h in found]


def measure_time(case):
    """A call and `cfr` with the narrower band over those without, for 8×8 arrays."""
    rm.set_frequency(case.scene, CARRIER)
    case.equip(8)
    width = SHARES[0] * CARRIER
    solver = rm.NearFieldSolver(diffraction=case.diffraction, self_check=False)

    def solve(bandwidth):
        response(solver(case.scene, bandwidth=bandwidth), np.linspace(-0.5, 0.5, 64) * width)

    without, banded = medians([partial(solve, None), partial(solve, width)], rounds=1)
    return banded / without


def band():
    what = [f"{share:.0%}, {how}" for share in SHARES for how in ("without", "with")]
    header = [*what, f"Time at {SHARES[0]:.0%} over that without"]
    print(f"\n### NMSE against a solve at each frequency\n\nLink: {'; '.join(header)}\n")
    found = []
    for case in cases():
        row = [*(x for share in SHARES for x in measure_errors(case, share)), measure_time(case)]
        print(f"- {case.name}: {'; '.join(f'{x:.2g}' for x in row)}", flush=True)
        found.append([case.indoors, *row])
    indoors, *columns = np.transpose(found)
    rows = []
    for inside in np.unique(indoors):
        place = "Indoors" if inside else "Among buildings"
        rows.append([place, *(spread(values[indoors == inside]) for values in columns)])
    table("The median, and the worst", ["", *header], rows)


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
