"""Reconfigurable surfaces and focus maps: against closed forms, and their time and memory."""

import numpy as np
from scipy.constants import speed_of_light
from scipy.optimize import brentq
from scipy.special import fresnel

import sionna_rm as rm

# isort: split
import sionna.rt as rt

from sionna_rm.scene.editing import make_planar_array, place_devices

from .measuring import duration, each_in_a_new_process, peak_above_now, race, table, timed
from .setups import DATA

CARRIER = 28e9
WAVELENGTH = speed_of_light / CARRIER
OFFICE = DATA / "scenes" / "ris_office" / "Indoor_Office_Scenario" / "Indoor_Scenario.xml"


def linked(source, tx, rx, **antenna):
    scene = rm.load_scene(source, frequency=CARRIER)
    scene.tx_array = scene.rx_array = make_planar_array(scene, **antenna)
    place_devices(scene, tx, [rx], facing=False)
    return scene


def square(side, position=(0, 0, 0), orientation=(0, 0, 0)):
    return rm.RIS(position, orientation, num_rows=side, num_cols=side)


def matched(survey, scene, point):
    h = survey.channel(scene, point).cfr([0], normalize_delays=False, out_type="numpy").ravel()
    return h.conj() / np.linalg.norm(h)


def plate():
    """Sionna's reflector is a metal square in the plane z = 0. Its rim does not diffract."""
    rows = []
    for degrees in (0, 5, 30, 60):
        sine, cosine = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
        ends = np.array([[-sine, 0, cosine], [sine, 0, cosine]]) * [[1], [1.5]]
        metal, free = (linked(x, *ends, polarization="VH") for x in ("simple_reflector", None))
        # Upright, an antenna would point its pole, where its polarisation flips, at the plate.
        for scene in (metal, free):
            scene.get("tx").orientation = scene.get("rx").orientation = [0, np.pi / 2, 0]
        paths = rt.PathSolver()(metal, los=False)
        theirs = paths.cfr([0.0], normalize_delays=False, out_type="numpy").reshape(2, 2)
        rows.append([f"{degrees}°"])
        for side in (100, 300, 1000):
            ris = square(side, orientation=[0, -np.pi / 2, 0])
            cascade = rm.cascade(free, ris)
            ours = cascade.cfr([0.0], -np.ones(side**2), out_type="numpy").reshape(2, 2)
            rows[-1] += [
                f"{20 * np.log10(abs(ratio)):+.2f} dB, {np.angle(ratio, deg=True):+.1f}°"
                for ratio in np.diag(ours) / np.diag(theirs)
            ]
    header = [f"{side}², {name}" for side in (100, 300, 1000) for name in ("TM", "TE")]
    table("Coefficients of −1 over Sionna's metal, ends at 1 and 1.5 m", ["Angle", *header], rows)


def square_law():
    tx, rx, rows = np.array([160, -120, 0]), np.array([180, 240, 0]), []
    for side in (4, 16, 64):
        cascade = rm.cascade(linked(None, tx, rx), square(side))
        gain = abs(cascade.cfr([0.0], cascade.focus(), out_type="numpy").item())
        formula = (side * WAVELENGTH / 2) ** 2 * np.sqrt(0.8 * 0.6) / (4 * np.pi * 200 * 300)
        rows.append([f"{side**2:,}", *(f"{20 * np.log10(x):.3f} dB" for x in (gain, formula))])
    table("Focused gain, ends at 200 and 300 m", ["Cells", "Measured", "Closed form"], rows)


def half_power(places, gain):
    """Where `gain` falls to half of its peak, on either side."""
    top, low = gain.argmax(), np.flatnonzero(gain < gain.max() / 2)
    before, after = low[low < top][-1], low[low > top][0]
    pairs = [before, before + 1], [after, after - 1]
    return np.array([np.interp(gain.max() / 2, gain[pair], places[pair]) for pair in pairs])


def focal_spot():
    scene, rows = linked(None, [0, 0, 0], [1, 0, 0]), []
    scene.tx_array = make_planar_array(scene, 64, 64, (1 / 64, 1 / 64))
    survey = rm.survey(scene)
    # Where sinc² and the square aperture's Fresnel pattern are one half.
    width = 2 * brentq(lambda u: np.sinc(u) ** 2 - 0.5, 0.1, 0.9) * WAVELENGTH
    depth = 2 * brentq(lambda u: (np.hypot(*fresnel(u)) / u) ** 4 - 0.5, 0.5, 1.5) ** 2 * WAVELENGTH
    for focus in (3, 5, 10):
        weights = matched(survey, scene, [focus, 0, 0])
        y = np.linspace(-1, 1, 401) * width * focus
        x = 1 / (1 / focus + np.linspace(2, -2, 401) * depth)
        lines = np.stack([np.outer(y, [0, 1, 0]) + np.array([focus, 0, 0]), np.outer(x, [1, 0, 0])])
        across, along = rm.focus_map(scene, lines, survey, weights)
        widths = np.ptp(half_power(y, across)), width * focus
        depths = half_power(x, along * x**2), 1 / (1 / focus + np.array([depth, -depth]))
        rows.append([f"{focus} m", *(f"{w * 100:.2f} cm" for w in widths)])
        rows[-1] += [f"{near:.2f} to {far:.2f} m" for near, far in depths]
    header = ["Focus", "Width", "Closed form", "Depth", "Closed form"]
    table("Half-power spot of 64×64 elements over 1 m²", header, rows)


def many_cells():
    ends, ris = ([2, 2, 2.2], [8, 9.5, 1.5]), square(100, [0, 9, 1.6])
    scene, band = linked(OFFICE, *ends), np.linspace(-200e6, 200e6, 64)
    coefficients, made = np.exp(2j * np.pi * np.random.default_rng(0).random(10_000)), {}

    def ours():
        made["cascade"] = rm.cascade(scene, ris)
        made["cascade"].cfr(band, coefficients, out_type="numpy")

    def sionna(side):
        """Cells as receive elements, so that each end's launch serves as many as it can."""
        legs = [linked(OFFICE, end, [0.001, 9, 1.6]) for end in ends]
        for leg in legs:
            leg.rx_array = make_planar_array(leg, side, side, (0.5 / side,) * 2, polarization="VH")
        solver = rt.PathSolver()
        return lambda: [
            solver(leg, synthetic_array=False).cfr(band, normalize_delays=False, out_type="numpy")
            for leg in legs
        ]

    one, several = "Sionna, a trace per cell (scaled)", "Sionna, 16 cells per trace (scaled)"
    contestants = {
        "`cascade` and `cfr`": ours,
        "`cfr` with new coefficients": lambda: made["cascade"].cfr(
            band, -coefficients, out_type="numpy"
        ),
        one: sionna(1),
        several: sionna(4),
    }
    title = "10,000 cells on an office wall, both legs at depth 3, 64 frequencies"
    race(title, contestants, rounds=3, scales={one: 10_000, several: 10_000 / 16})


def office_map(model):
    """The time [s], the peak memory [bytes] and the map."""
    scene = linked(OFFICE, [0.2, 4, 1.5], [3, 5, 1.5])
    scene.tx_array = make_planar_array(scene, 16, 16, (1 / 16, 1 / 16))
    survey = rm.survey(scene, max_depth=2, self_check=False)
    weights, maps = matched(survey, scene, [3, 5, 1.5]), []
    x, y = np.linspace(0.3, 9.9, 500), np.linspace(0.1, 19.9, 500)
    points = np.stack(np.broadcast_arrays(x, y[:, None], 1.5), axis=-1)

    def work(points=points):
        maps.append(rm.focus_map(scene, points, survey, weights, model=model))

    work(points[:8])  # Compiles.
    times = []
    peak = peak_above_now(lambda: times.append(timed(work)))
    return times[0], peak, maps[-1]


def maps():
    if not OFFICE.is_file():
        print("\nThe office is missing: see docs/contributing.md")
        return
    found = each_in_a_new_process({model: (office_map, model) for model in ("rm-rt", "replay")})
    rows = [
        [f"`{model}`", duration(time), f"{time / found['rm-rt'][0]:.1f}", f"{peak / 1e6:,.0f} MB"]
        for model, (time, peak, _) in found.items()
    ]
    header = ["Model", "Time", "Over `rm-rt`", "Peak memory"]
    table("A 500×500 map of the office for 256 elements, depth 2", header, rows)
    quick, exact = (power for _, _, power in found.values())
    # The points that a plot would show in colour.
    bright = exact > np.percentile(exact, 99.9) / 1000
    errors = abs(10 * np.log10(np.maximum(quick[bright], 1e-30) / exact[bright]))
    median, most = np.percentile(errors, [50, 95])
    print(f"- `rm-rt` against `replay`, top 30 dB: median {median:.2f} dB, 95% {most:.2f} dB")


def surfaces():
    plate()
    square_law()
    focal_spot()
    if not OFFICE.is_file():
        print("\nThe office is missing, so nothing is timed: see docs/contributing.md")
        return
    many_cells()
