"""Errors on links drawn by seed, among buildings and indoors. None is dropped."""

import warnings
from dataclasses import dataclass
from itertools import permutations, product

import numpy as np
import sionna.rt as rt

import sionna_rm as rm
from sionna_rm.channel.pairs import draw_pairs
from sionna_rm.scene.editing import place_devices
from sionna_rm.studies.sites import draw_links

from . import setups
from .measuring import figure, medians, table
from .setups import response
from .truth import compare_at, solve_every_route

warnings.simplefilter("ignore", rm.AccuracyWarning)
MODELS = ("pwa", "rm-rt", "rm-dp", "replay")
LINKS_PER_CITY, LINKS_PER_ROOM = {"munich": 12, "etoile": 6, "florence": 6}, 4
TOLERANCES = (1e-3, 1e-6, 0)
FEW_RAYS = {"diffraction": True, "samples_per_src": 30_000}


@dataclass
class Case:
    name: str
    indoors: bool
    scene: rt.Scene
    band: np.ndarray
    diffraction: bool

    def equip(self, side):
        setups.set_arrays(self.scene, side, side, "iso", 0.5 if self.indoors else 0.98)

    def response(self, solver):
        return response(solver(self.scene, diffraction=self.diffraction), self.band)


def cases():
    """Outdoors, sight and the carrier alternate. Every third link has diffraction."""
    places = [(city, city, count, False) for city, count in LINKS_PER_CITY.items()]
    places += [(name, file, LINKS_PER_ROOM, True) for name, file in setups.rooms().items()]
    for seed, (name, source, count, indoors) in enumerate(places):
        scene = rm.load_scene(source)
        rule = setups.INDOORS if indoors else setups.AMONG_BUILDINGS
        sights = (None,) if indoors else (False, True)
        draws = [draw_links(scene, seed, **rule, line_of_sight=sight) for sight in sights]
        for index in range(count):
            carrier, bandwidth = (140e9, 2e9) if index // 2 % 2 and not indoors else (28e9, 4e8)
            tx, rx = next(draws[index % len(draws)])
            rm.set_frequency(scene, carrier)
            place_devices(scene, tx, [rx])
            band = np.linspace(-0.5, 0.5, 10) * bandwidth
            yield Case(f"{name} {index + 1}", indoors, scene, band, index % 3 == 2)


def spread(values):
    return f"{np.median(values):.1e} ({np.max(values):.1e})"


def accuracy():
    rows, kinds, errors = [], [], []
    for case in cases():
        case.equip(4)
        reference = setups.exhaustive(case.scene, diffraction=case.diffraction)
        ours = [rm.PathSolver(m)(case.scene, diffraction=case.diffraction) for m in MODELS]
        truth = response(reference, case.band)
        errors.append([rm.nmse(response(channel, case.band), truth) for channel in ours])
        for one, other in permutations((ours[-1], reference)):
            alone, power = setups.power_only_in(one, other)
            errors[-1].append(alone.sum() / power.sum())
        kinds.append((case.indoors, case.diffraction))
        figures = (f"{error:.1e}" for error in errors[-1])
        rows.append([case.name, "yes" if case.diffraction else "no", *figures])
    columns = [*MODELS, "Power only in `replay`", "Only in the reference"]
    header = ["Link", "Diffraction", *columns]
    table("NMSE against `exhaustive`, 4×4 arrays", header, rows)
    errors, kinds, rows = np.array(errors), np.array(kinds), []
    for indoors, diffraction in product((False, True), (None, False, True)):
        own = errors[
            (kinds[:, 0] == indoors) & ((diffraction is None) | (kinds[:, 1] == diffraction))
        ]
        label = {None: "", False: ", no diffraction", True: ", diffraction"}[diffraction]
        place = "Indoors" if indoors else "Among buildings"
        rows += [[place + label, len(own), *map(spread, own.T)]] if len(own) else []
    table("The median, and the worst", ["", "Links", *columns], rows)


def tolerance():
    """A truth costs all routes times its pairs, so it is taken at a sample of them."""
    rows, errors = [], []
    for case in cases():
        case.equip(16)
        options = FEW_RAYS if case.diffraction else {}
        pairs = draw_pairs((256, 256), 1024, seed=0)
        truth = solve_every_route(case.scene, case.band.astype("f"), pairs=pairs, **options)
        solvers = [rm.PathSolver("replay", tolerance=allowed, **options) for allowed in TOLERANCES]
        found = [response(solver(case.scene), case.band) for solver in solvers]
        errors.append([compare_at(pairs, h[0], truth[0]) for h in found])
        rows.append([case.name, *(f"{error:.1e}" for error in errors[-1])])
    table("NMSE against every route, 16×16 arrays", ["Link", *TOLERANCES], rows)
    _report_worst("link", np.transpose(errors))


def weak_links():
    """A crowd with diffraction, on both sides of the size at which `replay` starts to split."""
    scene = setups.munich()
    rm.set_frequency(scene, 28e9)
    users = setups.users_outdoors(scene, setups.TX, 40)
    for side in (8, 32):
        setups.set_arrays(scene, side, 1, "iso")
        pairs = draw_pairs((1, side**2), 64, seed=0)
        truth = solve_every_route(scene, users=users, pairs=pairs, **FEW_RAYS)
        gains = 10 * np.log10([np.sum(abs(h) ** 2) / len(pairs) for h in truth if h.any()])
        print(f"\n{side}×{side}: {len(gains)} users of {gains.min():.0f} to {gains.max():.0f} dB\n")
        survey, errors = rm.survey(scene, **FEW_RAYS), []
        for allowed in TOLERANCES:
            found = response(survey.channel(scene, users, tolerance=allowed))
            errors.append(
                [compare_at(pairs, *x) for x in zip(found, truth, strict=True) if x[1].any()]
            )
        _report_worst("user", errors)


def _report_worst(of, errors):
    for allowed, own in zip(TOLERANCES, errors, strict=True):
        figure(f"At a tolerance of {allowed:g}, the worst {of}'s NMSE", np.max(own))


def self_check():
    rows, found = [], []
    solvers = rm.PathSolver(), rm.NearFieldSolver(), rt.PathSolver(deterministic=True)
    for case in cases():
        case.equip(8)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", rm.AccuracyWarning)
            h = case.response(solvers[0])
        warned = any("model='replay', or self_check=False" in str(w.message) for w in caught)
        error = rm.nmse(h, case.response(rm.PathSolver("replay", tolerance=0)))
        times = medians([lambda s=s, c=case: c.response(s) for s in solvers], rounds=1)
        found.append([error, warned, *times[:2] / times[2], case.indoors])
        ratios = (f"{ratio:.2f}" for ratio in found[-1][2:4])
        rows.append([case.name, f"{error:.1e}", "yes" if warned else "no", *ratios])
    header = ["Link", "NMSE of `rm-rt`", "Warns", "`rm-rt` / Sionna", "`NearFieldSolver` / Sionna"]
    table("The self-check, 8×8 arrays, and the whole job's time", header, rows)
    errors, warned, *ratios, indoors = np.transpose(found)
    bands = (0, 0.02), (0.02, 0.1), (0.1, 0.2), (0.2, np.inf)
    among = [warned[(errors >= low) & (errors < high)] for low, high in bands]
    rows = [[f"{a} to {b}", len(w), int(w.sum())] for (a, b), w in zip(bands, among, strict=True)]
    table("Warnings", ["True NMSE", "Links", "Warned"], rows)
    for (name, ratio), inside in product(zip(header[3:], ratios, strict=True), np.unique(indoors)):
        own, place = ratio[indoors == inside], "indoors" if inside else "among buildings"
        print(f"- {name}, {place}: median **{np.median(own):.2f}**, worst **{own.max():.2f}**")
