"""The survey: many users from one launch."""

import tempfile
import warnings
from itertools import islice, product
from pathlib import Path

import numpy as np
import sionna.rt as rt

import sionna_rm as rm
from sionna_rm.scene.editing import place_devices
from sionna_rm.studies.sites import draw_links

from . import setups
from .measuring import (
    duration,
    each_in_a_new_process,
    figure,
    in_use,
    medians,
    peak_above_now,
    race,
    table,
    timed,
)
from .setups import BAND, TX, response

warnings.simplefilter("ignore", rm.AccuracyWarning)
USERS, WARM_UP = 10_000, 5_000
SIONNAS_BATCHES = (16, 64, 128)  # 256 do not fit into 24 GiB.


def site(count):
    scene = setups.munich(8, 1, pattern="iso")
    return scene, setups.users_outdoors(scene, TX, count)


def survey():
    scene, users = site(USERS)

    def ours(model, **options):
        return lambda: response(
            rm.survey(scene, **options).channel(scene, users, model=model), BAND
        )

    def theirs(batch):
        own = setups.munich(8, 1, pattern="iso")
        place_devices(own, TX, users[:batch])
        solver = rt.PathSolver(deterministic=True)
        return lambda: response(solver(own), BAND)

    work = {
        "`rm-rt`": ours("rm-rt"),
        "`rm-rt`, no self-check": ours("rm-rt", self_check=False),
        "`replay`": ours("replay"),
    }
    plane = {f"Sionna's plane waves (scaled from one call of {n})": n for n in SIONNAS_BATCHES}
    times = race(
        f"{USERS:,} users, launch included",
        work | {name: theirs(batch) for name, batch in plane.items()},
        rounds=3,
        scales={name: USERS / batch for name, batch in plane.items()},
    )
    for name in work:
        figure(f"Sionna at its best / {name}", min(map(times.get, plane)) / times[name])
    channel = rm.survey(scene).channel(scene, users, model="rm-rt")
    cir, cfr = medians(
        [lambda: channel.cir(out_type="numpy"), lambda: channel.cfr(BAND, out_type="numpy")]
    )
    figure(f"`cir` with {channel.shape[-1]} slots / `cfr`", cir / cfr)


def served(count, model):
    """The time [s] of one call for all users, and the bytes of its results and of its work."""
    scene, users = site(count)
    kept, seconds = [], []

    def work(some):
        kept.append(rm.survey(scene).channel(scene, some, model=model))
        response(kept[0], BAND)

    work(users[:WARM_UP])
    kept.clear()
    before = in_use()
    peak = peak_above_now(lambda: seconds.append(timed(lambda: work(users))))
    results = count * 64 * len(BAND) * 8, in_use() - before
    return seconds[0], *results, peak - sum(results)


def crowd():
    sizes = product(("rm-rt", "replay"), (USERS, 10 * USERS))
    found = each_in_a_new_process({(model, n): (served, n, model) for model, n in sizes})
    rows = [
        [f"`{model}`", f"{count:,}", duration(time), *(f"{x / 1e6:,.0f} MB" for x in memory)]
        for (model, count), (time, *memory) in found.items()
    ]
    header = ["", "Users", "Time", "The response", "The `Channel`", "Working memory"]
    table("Ten times the users", header, rows)


def _sites():
    for city in ("munich", "etoile"):
        scene = rm.load_scene(city, frequency=28e9)
        tx = next(draw_links(scene, 0, **setups.AMONG_BUILDINGS))[0]
        yield city, scene, tx, setups.users_outdoors(scene, tx, 70)
    for name, file in setups.rooms().items():
        scene = rm.load_scene(file, frequency=28e9)
        links = np.array(list(islice(draw_links(scene, 0, **setups.INDOORS), 20)))
        yield name, scene, links[0, 0], links[:, 1]


def completeness():
    rows = []
    for name, scene, tx, everyone in _sites():
        setups.set_arrays(scene, 1, 1, "iso")
        for diffraction, users in ((False, everyone), (True, everyone[::10])):
            place_devices(scene, tx, users, facing=False)
            fuller = setups.exhaustive(scene, diffraction=diffraction, samples_per_src=10**7)
            row = [name, "yes" if diffraction else "no", len(users), fuller.valid.numpy().sum()]
            for channel in (
                rm.survey(scene, diffraction=diffraction).channel(scene, users),
                setups.exhaustive(scene, diffraction=diffraction),
            ):
                lost, power = setups.power_only_in(fuller, channel)
                shares = lost[power > 0] / power[power > 0]
                row += [f"{lost.sum() / power.sum():.0e}", f"{shares.mean():.0e}"]
            rows.append(row)
    header = ["Scene", "Diffraction", "Users", "Paths"]
    header += [f"{who}, {how}" for who in ("Survey", "`exhaustive`") for how in ("pooled", "mean")]
    table("Share of the power lost against `exhaustive` with ten times the rays", header, rows)


def shoebox():
    size, tx, order = np.array([7, 5, 3]), np.array([1.25, 1.75, 2.125]), 5
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "room.xml"
        scale, middle = (", ".join(map(str, size / 2)),) * 2
        file.write_text(
            '<scene version="2.1.0"><bsdf type="diffuse" id="mat-itu_concrete"/>'
            '<shape type="obj" id="room"><string name="filename" value="cube.obj"/>'
            f'<transform name="to_world"><scale value="{scale}"/><translate value="{middle}"/>'
            '</transform><boolean name="face_normals" value="true"/>'
            '<ref id="mat-itu_concrete" name="bsdf"/></shape></scene>'
        )
        faces = "1 2 4 3", "5 7 8 6", "1 5 6 2", "3 4 8 7", "1 3 7 5", "2 6 8 4"
        lines = [f"v {x} {y} {z}" for x, y, z in product((-1, 1), repeat=3)]
        file.with_name("cube.obj").write_text("\n".join(lines + [f"f {f}" for f in faces]))
        scene = rm.load_scene(file, frequency=28e9)
    setups.set_arrays(scene, 1, 1, "iso")
    users = np.random.default_rng(0).uniform(0.1, size - 0.1, (1000, 3))
    place_devices(scene, tx, users[:1])
    found = rm.survey(scene, max_depth=order, refraction=False)
    lengths = found.channel(scene, users).lengths[:, 0, 0, 0]

    cells = np.indices((2 * order + 1,) * 3).reshape(3, -1).T - order
    cells = cells[np.abs(cells).sum(axis=1) <= order]
    steps = cells * size + np.where(cells % 2, size - tx, tx) - users[:, None]
    expected = np.linalg.norm(steps, axis=-1)
    walls = np.arange(-order, order + 2)[:, None] * size
    shares = ((walls - users[:, None, None]) / steps[:, :, None]).reshape(*expected.shape, -1)
    shares = np.sort(np.where((shares > 0) & (shares < 1), shares, np.nan))
    # Sionna has no path with two reflections within 1 cm.
    cornered = np.nan_to_num(np.diff(shares) * expected[..., None], nan=1).min(axis=-1) < 0.0102
    matches = (np.abs(lengths[:, None] - expected[..., None]) < 1e-9).sum(axis=-1)
    print("\n### A shoebox to fifth order, 1,000 positions\n")
    figure("Images of the closed form", matches.size)
    figure("Of those, within 1 cm of a corner", cornered.sum())
    figure("Of the others, not found exactly once", (matches[~cornered] != 1).sum())
    figure("Paths that are no image", (lengths > 0).sum() - matches.sum())
