"""Devices with arrays of their own, and derivatives by the elements' positions."""

import warnings

import numpy as np
import sionna.rt as rt

import sionna_rm as rm
from sionna_rm.scene.editing import make_planar_array

from . import setups
from .accuracy import cases, spread
from .measuring import duration, figure, medians, race, table
from .setups import BAND, TX, response

warnings.simplefilter("ignore", rm.AccuracyWarning)
PHONES = 50
STEP = 2.0**-16  # m


def mixed():
    """One receiver with 4,096 elements among fifty that have two."""
    scene = setups.munich(2, 1, pattern="iso")
    wall = make_planar_array(scene, 64, 64, (0.98 / 63,) * 2)
    phone = make_planar_array(scene, 1, 2, (0.05, 0.05))
    places = setups.users_outdoors(scene, TX, PHONES).tolist()
    phones = [rt.Receiver(f"phone-{k}", place) for k, place in enumerate(places)]
    receivers = [scene.get("rx"), *phones]

    def solve(devices, array, **options):
        scene.remove([*scene.receivers])
        scene.add(devices)
        scene.rx_array = array
        return response(rm.NearFieldSolver()(scene, **options))

    work = {
        "`arrays=`": lambda: solve(receivers, phone, arrays={"rx": wall}),
        "A call for each array": lambda: (solve(receivers[:1], wall), solve(phones, phone)),
        "All as walls": lambda: solve(receivers, wall),
    }
    times = race(f"One wall among {PHONES} phones", work, rounds=3)
    for name in list(work)[1:]:
        figure(f"`arrays=` / {name}", times["`arrays=`"] / times[name])


def jacobian():
    crowd = setups.munich(8, 1, pattern="iso")
    users = setups.users_outdoors(crowd, TX, 10_000)
    channels = {
        "The Munich link": rm.PathSolver("replay")(setups.munich(pattern="iso")),
        "32×32 arrays, `rm-rt`": rm.PathSolver()(setups.munich(32, 32)),
        "10,000 users": rm.survey(crowd).channel(crowd, users),
    }
    rows = []
    for name, channel in channels.items():
        for band in (BAND[:1], BAND):
            work = [lambda c=channel, f=band: response(c, f)]
            work += [lambda c=channel, f=band, by=by: c.jacobian(f, by) for by in ("rx", "tx")]
            cfr, *slopes = medians(work)
            rows.append([name, len(band), duration(cfr), *(f"{x / cfr:.1f}" for x in slopes)])
    table("`jacobian` over `cfr`", ["", "Frequencies", "`cfr`", 'by="rx"', 'by="tx"'], rows)


def _central_differences(case, trace):
    """By each receive element's position, and the pairs that no shadow's rim crosses meanwhile.

    The elements move and not the device, since float32 holds their offsets more finely.
    """
    scene = case.scene
    middle = scene.rx_array.normalized_positions.numpy()
    slopes, moves, is_smooth = [], [], []
    for shift in STEP / scene.wavelength[0] * np.eye(3)[:, :, None]:
        sides = []
        for positions in (middle + shift, middle - shift):
            scene.rx_array.normalized_positions = positions
            sides.append(trace.channel(scene))
        slopes.append(np.subtract(*(response(side, case.band).astype(complex) for side in sides)))
        moves.append(np.subtract(*(side.rx_positions[0] for side in sides)))
        lengths = [np.sort(side.lengths)[..., -min(x.shape[-1] for x in sides) :] for side in sides]
        is_smooth.append(abs(np.subtract(*lengths)).max(axis=-1) < 3 * STEP)
    scene.rx_array.normalized_positions = middle
    per_metre = np.linalg.inv(np.stack(moves, axis=1))
    return np.einsum("rxm,marbtcf->arbtcfx", per_metre, slopes), np.all(is_smooth, axis=0)


def slopes():
    rows, errors = [], {False: [], True: []}
    for case in cases():
        case.equip(4)
        trace = rm.trace(case.scene, "replay", diffraction=case.diffraction, tolerance=0)
        expected, is_smooth = _central_differences(case, trace)
        found = trace.channel(case.scene).jacobian(case.band)
        error = rm.nmse(found[is_smooth], expected[is_smooth])
        errors[case.indoors].append(error)
        rows.append(
            [case.name, "yes" if case.diffraction else "no", (~is_smooth).sum(), f"{error:.1e}"]
        )
    table(
        "`jacobian` against central differences",
        ["Link", "Diffraction", "Pairs at a rim", "NMSE"],
        rows,
    )
    places = {"Among buildings": errors[False], "Indoors": errors[True]}
    rows = [[place, len(own), spread(own)] for place, own in places.items() if own]
    table("The median, and the worst", ["", "Links", "NMSE"], rows)
