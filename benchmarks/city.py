"""Diffraction for a whole city: its time, its memory, and the power that its search loses."""

import warnings
from dataclasses import replace
from itertools import islice
from time import process_time
from unittest.mock import patch

import numpy as np
import sionna.rt as rt

import sionna_rm as rm
from sionna_rm.optics.matching import is_among
from sionna_rm.scene.editing import place_devices
from sionna_rm.search.edge_search import EdgeSearch
from sionna_rm.search.reach import Reach
from sionna_rm.studies.sites import draw_links
from sionna_rm.traces.check import list_lengths_and_powers

from . import setups
from .loops import LAUNCH_COLUMNS, canyon, count_launches
from .measuring import (
    duration,
    each_in_a_new_process,
    figure,
    in_use,
    medians,
    peak_above_now,
    table,
    timed,
)
from .memory import DETAILED
from .setups import BAND, TX, response
from .users import SIONNAS_BATCHES, USERS, site

warnings.simplefilter("ignore", rm.AccuracyWarning)
SETTINGS = {
    "`True`": {"diffraction": True},
    "`True`, `tolerance=1e-4`": {"diffraction": True, "tolerance": 1e-4},
    '`"full"`, `tolerance=1e-3`': {"diffraction": "full", "tolerance": 1e-3},
}
WEAK = 1e-14  # A path gain of −140 dB.
CARRIERS = 3.5e9, 28e9


def serve(scene, users, options):
    """The whole job: the launch, the channel and its response."""
    channel = rm.survey(scene, **options).channel(scene, users)
    return channel, response(channel, BAND)


def measure_crowd(options, counts):
    """For each of the `counts` of users, the time [s] and the working memory [bytes]."""
    scene, users = site(max(counts))
    serve(scene, users[:300], options)  # Compiles the kernels.

    def measure(count):
        kept, seconds = [], []
        before = in_use()
        peak = peak_above_now(
            lambda: seconds.append(timed(lambda: kept.append(serve(scene, users[:count], options))))
        )
        return seconds[0], peak - (in_use() - before)

    return [measure(count) for count in counts]


def time_sionna():
    """Seconds for each user of Sionna's plane waves with diffraction, in its best batches."""
    scene, users = site(max(SIONNAS_BATCHES))
    solver = rt.PathSolver(deterministic=True)
    times = []
    for batch in SIONNAS_BATCHES:
        place_devices(scene, TX, users[:batch])
        [seconds] = medians([lambda: response(solver(scene, diffraction=True), BAND)], rounds=1)
        times.append(seconds / batch)
    return min(times)


def city():
    counts = USERS // 10, USERS
    cases = {name: (measure_crowd, options, counts) for name, options in SETTINGS.items()}
    found = each_in_a_new_process({"Sionna": (time_sionna,)} | cases)
    theirs = found.pop("Sionna") * USERS
    rows = [
        [name, duration(all), f"{theirs / all:.3g}", f"{all / tenth:.2g}", f"{memory / 1e6:.0f} MB"]
        for name, ((tenth, _), (all, memory)) in found.items()
    ]
    rows.append(["Sionna's plane waves", duration(theirs), 1, "", ""])
    header = ["", "Time", "Sionna over it", "Over a tenth of the users", "Working memory"]
    table(f"{USERS:,} users with diffraction, launch included", header, rows)


def city_launches():
    scene, users = site(USERS // 10)
    rows = [
        [name, *count_launches(lambda options=options: serve(scene, users, options))]
        for name, options in SETTINGS.items()
    ]
    table(f"Launches for {len(users):,} users", ["", *LAUNCH_COLUMNS], rows)


def shadowed_links():
    """The first users of the crowd that have no line of sight, one at a time."""
    scene, users = site(40)
    direct = rm.survey(scene, max_depth=0).channel(scene, users, model="pwa")
    shadowed = users[~response(direct).reshape(len(users), -1).any(axis=1)][:6]
    solver = rm.NearFieldSolver()
    settings = (
        {"diffraction": True},
        {"diffraction": "full"},
        SETTINGS['`"full"`, `tolerance=1e-3`'],
    )
    works = [lambda own=own: response(solver(scene, **own), BAND) for own in settings]
    rows = []
    for user in shadowed:
        place_devices(scene, TX, [user])
        if not rows:
            [work() for work in works]  # Compiles the kernels.
        plain, *others = map(timed, works)
        rows.append([user.round(1), duration(plain), *(f"{x / plain:.2g}" for x in others)])
    header = ["User", "`True`", '`"full"` over it', "At `tolerance=1e-3`"]
    table("One shadowed link", header, rows)


def transmitters():
    scene = canyon(100, 1, side=2)
    options = {"samples_per_src": 10_000, "max_num_paths_per_src": 10_000}

    def measure(solver):
        started = process_time()
        response(solver(scene, **options))
        return process_time() - started

    times = [[measure(rt.PathSolver()), measure(rm.NearFieldSolver())] for _ in range(6)]
    theirs, ours = np.median(times[1:], axis=0)
    figure("100 transmitters, our CPU time over Sionna's", ours / theirs)


def list_sites(count):
    """Each scene's name, the scene at some carrier, a transmitter and `count` users."""
    for frequency in CARRIERS:
        scene = rm.load_scene("munich", frequency=frequency)
        # Those whom the search was tuned on come first in the draw, and are left out.
        yield "Munich", scene, TX, setups.users_outdoors(scene, TX, 200 + count)[200:]
        scene = rm.load_scene("etoile", frequency=frequency)
        tx = next(draw_links(scene, 0, **setups.AMONG_BUILDINGS))[0]
        yield "Etoile", scene, tx, setups.users_outdoors(scene, tx, count)
        rooms = {name: file for name, file in setups.rooms().items() if name == "ris_office"}
        for file in rooms.values():
            scene = rm.load_scene(file, frequency=frequency)
            links = np.array(list(islice(draw_links(scene, 0, **setups.INDOORS), count)))
            yield "The office", scene, links[0, 0], links[:, 1]
        for file in setups.DATA.glob("detailed/parking/scene.xml"):
            scene = rm.load_scene(file, frequency=frequency)
            tx, rx = DETAILED["parking"]
            corners = [tx[0] - 15, rx[1] - 5, rx[2]], [rx[0] + 5, tx[1] + 5, rx[2]]
            yield "The car park", scene, tx, np.random.default_rng(0).uniform(*corners, (count, 3))


def find_paths(survey, scene, users, tolerance, **reach):
    """For each user and element, the lengths and powers of its paths; with another `reach`."""
    changed = replace(Reach.from_tolerance(tolerance), **reach)
    with patch.object(Reach, "from_tolerance", lambda _: changed):
        paths = list_lengths_and_powers(survey.channel(scene, users, tolerance=tolerance))
    return [[pair[:, pair[1] > 0] for pair in user] for user in np.split(paths, len(users))]


def unite(first, second):
    return np.hstack([first, second[:, ~is_among(second, first)]])


def measure_losses(scene, users, tolerances):
    """Each user's path gain, and the share of it that each tolerance loses, [users, 1 + n]."""
    survey = rm.survey(scene, diffraction="full", self_check=False)
    tried = [find_paths(survey, scene, users, tolerance) for tolerance in tolerances]
    # The first search keeps all that it finds among the two million routes that it tries first.
    with patch.object(EdgeSearch, "is_cut_short", property(lambda own: own.link_power < 0)):
        near = find_paths(survey, scene, users, 0, proposals=2**21, floor=2e-5)
    joined = find_paths(survey, scene, users, 0, proposals=0)
    rows = []
    for *own, first, second in zip(*tried, near, joined, strict=True):
        union = list(map(unite, first, second))
        power = sum(pair[1].sum() for pair in union)
        lost = [
            sum(pair[1, ~is_among(pair, found)].sum() for pair, found in zip(union, x, strict=True))
            for x in own
        ]
        rows.append([power / len(union), *np.divide(lost, power or 1)])
    return np.array(rows)


def summarise(losses):
    if not len(losses):
        return [0, "", ""]
    quantiles = np.quantile(losses[:, 1:], [0.5, 0.95], axis=0).T
    return [len(losses), *(f"{median:.0e} ({most:.0e})" for median, most in quantiles)]


def losses(count=20):
    found = {}
    for name, scene, tx, users in list_sites(count):
        setups.set_arrays(scene, 2, 1, "iso", aperture=0.5)
        place_devices(scene, tx, users[:1], facing=False)
        label = f"{name}, {scene.frequency[0] / 1e9:g} GHz"
        found[label] = measure_losses(scene, users, (1e-3, 1e-6))
    found["All"] = np.vstack(list(found.values()))
    for is_weak, title in ((False, "above"), (True, "below")):
        rows = [
            [label, *summarise(own[(own[:, 0] > 0) & ((own[:, 0] < WEAK) == is_weak)])]
            for label, own in found.items()
        ]
        header = ["", "Users", "`tolerance=1e-3`", "`1e-6`"]
        table(f"Power lost {title} −140 dB: median (95th percentile)", header, rows)


def city_tolerance(count=200):
    """The worst user's NMSE under `True`, against every launched route solved at every pair."""
    rows = []
    for name, scene, tx, users in list_sites(count):
        setups.set_arrays(scene, 8, 1, "iso")
        place_devices(scene, tx, users[:1], facing=False)
        survey = rm.survey(scene, diffraction=True, self_check=False)
        truth, *tried = (
            response(survey.channel(scene, users, tolerance=x)).reshape(count, -1).astype(complex)
            for x in (0, 1e-6, 1e-4)
        )
        power = np.maximum(np.sum(abs(truth) ** 2, axis=1), np.finfo(float).tiny)
        worst = [np.max(np.sum(abs(h - truth) ** 2, axis=1) / power) for h in tried]
        rows.append([f"{name}, {scene.frequency[0] / 1e9:g} GHz", *(f"{x:.0e}" for x in worst)])
    table(f"The worst of {count} users", ["", "`tolerance=1e-6`", "`1e-4`"], rows)
