"""The scenes, links and synthetic paths that benchmarks share."""

import os
from itertools import islice
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import sionna_rm as rm
from sionna_rm.channel.channel import Channel
from sionna_rm.channel.solved import SolvedPaths
from sionna_rm.channel.terminals import Links, Terminals
from sionna_rm.channel.terms import Patches, Terms
from sionna_rm.kernels.backend import get_array_types, upload_table
from sionna_rm.optics.geometry import unit
from sionna_rm.optics.matching import is_among
from sionna_rm.optics.wavefronts import Wavefronts
from sionna_rm.scene.editing import make_planar_array, place_devices
from sionna_rm.studies.sites import draw_links, draw_outdoors
from sionna_rm.traces.check import list_lengths_and_powers

CARRIER = 140e9
BAND = np.linspace(-1e9, 1e9, 64)
TX, RX = [8.5, 21, 27], [45, 90, 1.5]
DATA = Path(os.environ.get("SIONNA_RM_DATA", Path(__file__).parents[2] / "shared" / "data"))
AMONG_BUILDINGS = {"heights": (10, 1.5), "distances": (30, 200), "clearance": 1, "walls_within": 20}
INDOORS = {"heights": (1.8, 1.2), "distances": (2, 15), "clearance": 0.5, "indoors": True}


def rooms():
    """The names and files of the rooms that other people made for Sionna."""
    files = sorted(DATA.glob("scenes/*/*/*.xml"))
    if not files:
        print("\nThe rooms are missing, and left out: see docs/contributing.md")
    return {file.parents[1].name: file for file in files}


def set_arrays(scene, tx_side, rx_side, pattern="tr38901", aperture=0.98):
    scene.tx_array, scene.rx_array = (
        make_planar_array(scene, n, n, (aperture / max(1, n - 1),) * 2, pattern)
        for n in (tx_side, rx_side)
    )


def munich(tx_side=8, rx_side=8, link=(TX, RX), pattern="tr38901"):
    """By default the manual's Munich link, with square arrays of 0.98 m that face each other."""
    scene = rm.load_scene("munich", frequency=CARRIER)
    set_arrays(scene, tx_side, rx_side, pattern)
    place_devices(scene, link[0], [link[1]])
    return scene


def street_links(count):
    """The first links that seed 0 draws along Munich's streets, in line of sight."""
    links = draw_links(munich(), 0, **AMONG_BUILDINGS, street=True, line_of_sight=True)
    return list(islice(links, count))


def users_outdoors(scene, tx, count, distance=150):
    """Points 1.5 m above open ground, uniform within `distance` [m] of `tx`, by seed 0."""

    def in_disc(random, size):
        radius, bearing = (
            distance * np.sqrt(random.random(size)),
            random.uniform(0, 2 * np.pi, size),
        )
        return np.array(tx[:2]) + radius[:, None] * np.column_stack(
            [np.cos(bearing), np.sin(bearing)]
        )

    return draw_outdoors(scene, 0, count, 1.5, in_disc)


def response(paths, frequencies=(0.0,)):
    """`cfr` of a Channel or of Sionna's Paths, with absolute delays."""
    return paths.cfr(np.array(frequencies, "f"), normalize_delays=False, out_type="numpy")


def power_only_in(channel, other):
    """Per pair of antennas, the power of `channel`'s paths that `other` lacks, and of all."""
    paths, others = list_lengths_and_powers(channel), list_lengths_and_powers(other)
    found = np.array(list(map(is_among, paths, others)))
    return (paths[:, 1] * ~found).sum(axis=1), paths[:, 1].sum(axis=1)


def exhaustive(scene, receivers_per_launch=8, **options):
    solver = rm.PathSolver("exhaustive", progress=False, receivers_per_launch=receivers_per_launch)
    return solver(scene, **options)


class Images:
    """Random image sources 50 to 300 m away, between two arrays of 1 m."""

    def __init__(self, rx_count, tx_count, paths):
        random = np.random.default_rng(0)
        self.rx, self.tx = (
            random.uniform(-0.5, 0.5, (n, 3)) * [0, 1, 1] for n in (rx_count, tx_count)
        )
        self.length = random.uniform(50, 300, paths)
        self.departure = unit(random.normal(size=(paths, 3)))
        self.rotation = Rotation.random(paths, random_state=0).as_matrix()
        self.gain = random.normal(size=(paths, 2)) @ [1, 1j]

    def channel(self):
        """Built anew each time, so that nothing is cached from one round to the next."""
        origin, still = np.zeros(3), np.zeros((3, 1, 3))
        fronts = Wavefronts.mirrors(origin, origin, self.length, self.departure, self.rotation)
        links = Links(*(Terminals(None, *still, points[None], 1) for points in (self.rx, self.tx)))
        amplitudes = upload_table(
            get_array_types().Float, (self.gain * self.length).astype("c8").view("f4")
        )
        patches = Patches.make_shared(np.zeros(len(self.length), int))
        terms = Terms.make_shared(patches, SolvedPaths.from_wavefronts(fronts), links, amplitudes)
        return Channel("rm-rt", CARRIER, links, [terms])
