"""What a channel paper needs: any array, statistics, clusters and radio maps."""

import warnings
from functools import partial

import numpy as np
import sionna.rt as rt

import sionna_rm as rm
from sionna_rm.scene.editing import make_planar_array, place_devices

from . import setups
from .measuring import duration, medians, table, timed
from .setups import BAND, RX, TX, response

warnings.simplefilter("ignore", rm.AccuracyWarning)
USERS = 2000


def make_cylinder(around, rings, pattern="tr38901"):
    """0.98 m across and high, with elements that look outwards."""
    grid = np.meshgrid(np.arange(around) * 2 * np.pi / around, np.linspace(-0.49, 0.49, rings))
    yaw, height = (x.ravel() for x in grid)
    positions = np.column_stack([0.49 * np.cos(yaw), 0.49 * np.sin(yaw), height])
    return rm.ElementArray(positions, np.outer(yaw, [1, 0, 0]), pattern)


def make_tables(count):
    """Lobes that lean a little differently, as coupled elements' do. The grid has steps of 2°."""
    theta, phi = np.linspace(0, np.pi, 91), np.linspace(-np.pi, np.pi, 180, endpoint=False)
    leans = np.random.default_rng(0).normal(0, 0.1, count)
    lobes = np.sin(theta)[:, None] * (1 + np.cos(phi - leans[:, None, None]))
    return [rm.TabulatedPattern(theta, phi, lobe, 0 * lobe) for lobe in lobes]


def elements():
    """A cylinder beside a planar array of as many elements, which spans the same space."""
    scene = setups.munich()
    users = setups.users_outdoors(scene, TX, USERS)
    small, large = make_cylinder(16, 4), make_cylinder(64, 16)
    single = make_planar_array(scene)

    def solve(tx, rx, **options):
        scene.tx_array, scene.rx_array = tx, rx
        return response(rm.NearFieldSolver()(scene, **options), BAND[:8])

    def serve(tx, rx):
        scene.tx_array, scene.rx_array = tx, rx
        return response(rm.survey(scene).channel(scene, users), BAND)

    def planar(side):
        return make_planar_array(scene, side, side, (0.98 / (side - 1),) * 2, "tr38901")

    with_edges, in_full = partial(solve, diffraction=True), partial(solve, diffraction="full")
    cases = {
        "64 elements to one": (solve, small, single, 8),
        "The same with a table for each": (solve, make_cylinder(16, 4, make_tables(64)), single, 8),
        "64 at both ends": (solve, small, small, 8),
        "The same with diffraction": (with_edges, small, small, 8),
        'The same under `"full"`': (in_full, small, small, 8),
        "1,024 at both ends": (solve, large, large, 32),
        f"64 elements to {USERS:,} users": (serve, small, single, 8),
    }
    rows = []
    for name, (work, tx, rx, side) in cases.items():
        flat = planar(side)
        works = partial(work, flat, flat if rx is tx else rx), partial(work, tx, rx)
        times = medians(works, rounds=3)
        rows.append([name, *map(duration, times), f"{times[1] / times[0]:.1f}"])
    table("An `ElementArray` in Munich", ["", "Planar", "Cylinder", "Ratio"], rows)


def labels():
    """`statistics` and `clusters` for a survey, beside the solving and `cfr`."""
    scene = setups.munich(8, 1, pattern="iso")
    rm.set_frequency(scene, 28e9)
    users = setups.users_outdoors(scene, TX, USERS)
    rows = []
    for name, options in (
        ("No diffraction", {}),
        ("`True`", {"diffraction": True}),
        ('`"full"`', {"diffraction": "full", "tolerance": 1e-3}),
    ):
        rows.append([name, *_measure_labels(scene, rm.survey(scene, **options), users)])
    header = ["", "Solving and `cfr`", "`statistics`", "Then `clusters`", "Paths", "Clusters"]
    header += ["Error of Σ|a|²", "Of `path_gain`"]
    table(f"{USERS:,} users", header, rows)


def _measure_labels(scene, survey, users):
    """Errors [dB] are against the mean of |h|² over the array and a band of 2 GHz."""
    found = {}

    def solve():
        found["channel"] = channel = survey.channel(scene, users)
        found["h"] = response(channel, BAND)

    for _ in range(2):
        times = [timed(solve), timed(found["channel"].statistics), timed(found["channel"].clusters)]
    channel = found["channel"]
    truth = (abs(found["h"]).astype(float) ** 2).mean(axis=(1, 3, 4, 5))[:, 0]
    is_served = truth > 0
    clusters = channel.clusters()
    by_paths = np.concatenate(
        [
            sum(part.numpy().astype(float) ** 2 for part in block.a).sum(axis=(1, 2, 4))
            for _, _, block in channel.blocks(1, 8)
        ],
        axis=1,
    ).mean(axis=1)
    counts = [(x >= 0).sum(axis=2)[is_served].mean() for x in (clusters.of_paths, clusters.id)]
    errors = [
        np.percentile(abs(10 * np.log10(power[is_served] / truth[is_served])), [50, 99])
        for power in (by_paths, channel.statistics().path_gain[:, 0])
    ]
    return [*map(duration, times), *(f"{x:.0f}" for x in counts), *(_pair(*x) for x in errors)]


def _pair(median, tail):
    return f"{median:.2f} ({tail:.1f})"


def radio_maps():
    """Each solver's noise is against its own map with many more samples."""
    city = rm.load_scene("munich", frequency=28e9)
    place_devices(city, TX, [RX])
    around = {"center": [*TX[:2], 1.5], "orientation": [0, 0, 0], "size": [300, 300]}
    places = {"Munich, cells of 5 m": (city, around | {"cell_size": [5, 5]})}
    for name, file in list(setups.rooms().items())[:1]:
        places[f"{name}, cells of 0.25 m"] = _furnish(rm.load_scene(file, frequency=28e9))
    for name, (scene, plane) in places.items():
        scene.tx_array = make_planar_array(scene)
        _compare_maps(name, scene, plane)


def _furnish(scene):
    """A transmitter in a room, and a plane across all of it."""
    tx, rx = next(setups.draw_links(scene, 0, **setups.INDOORS))
    place_devices(scene, tx, [rx])
    box = scene.mi_scene.bbox()
    plane = {"center": [*np.ravel(box.center())[:2].tolist(), float(rx[2])]}
    plane |= {"orientation": [0, 0, 0], "size": np.ravel(box.extents())[:2].tolist()}
    return scene, plane | {"cell_size": [0.25, 0.25]}


def _compare_maps(title, scene, plane):
    def draw(solver, samples, seed=1):
        return solver(scene, **plane, samples_per_tx=samples, seed=seed).path_gain.numpy().ravel()

    def measure_gaps(gains, best):
        """[dB] in the cells with a path gain over −130 dB. One without any power counts as 99."""
        is_covered = best > 1e-13
        with np.errstate(divide="ignore"):
            gaps = np.minimum(abs(10 * np.log10(gains[is_covered] / best[is_covered])), 99)
        return np.percentile(gaps, [50, 90])

    ours, theirs = rm.RadioMapSolver(), rt.RadioMapSolver()
    bests = {ours: draw(ours, 16_000_000), theirs: draw(theirs, 1_000_000_000, 2)}
    rows = []
    for name, solver, counts in (
        ("Ours", ours, (10**5, 10**6, 4 * 10**6)),
        ("Sionna", theirs, (10**6, 10**7, 10**8)),
    ):
        for samples in counts:
            [seconds] = medians([partial(draw, solver, samples)], rounds=1)
            gains = draw(solver, samples)
            gaps = (measure_gaps(gains, best) for best in (bests[solver], bests[theirs]))
            rows.append([name, f"{samples:.0e}", duration(seconds), *(_pair(*x) for x in gaps)])
    table(title, ["", "Samples", "Time", "Noise [dB]", "From Sionna's best [dB]"], rows)
