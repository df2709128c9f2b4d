"""The wedge's coefficient: against the exact series, across its boundaries, and in reverse."""

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import sionna.rt as rt
from scipy.spatial.transform import Rotation
from scipy.special import jv
from support import FEW, C, equip, gains, relative_error, response, wall, write_scene

import sionna_rm as rm

CARRIER = 28e9
EDGES = {"diffraction": True, "edge_diffraction": True, "max_depth": 2, **FEW}


def cylindrical(radius, degrees, height=0.0):
    radius, angle, height = np.broadcast_arrays(radius, np.radians(degrees), height)
    return np.stack([radius * np.cos(angle), radius * np.sin(angle), height], axis=-1)


def wedge(folder, exterior, material="metal", turn=(0, 0, 0), shift=(0, 0, 0), frequency=CARRIER):
    """Faces of 40 m at the azimuths 0 and `exterior` degrees, about the z axis."""
    quads = [wall((0, 0), (40, 0), -40, 40)]
    if exterior < 360:
        quads.append(wall(cylindrical(40, exterior)[:2], (0, 0), -40, 40))
    quads = [Rotation.from_euler("ZYX", turn).apply(quad) + shift for quad in quads]
    return rm.load_scene(write_scene(folder, quads, f"mat-itu_{material}"), frequency=frequency)


def near_edge(channel, length):
    """The response without the far rims' waves, whose paths are longer than `length`."""
    lengths = channel.lengths
    phasors = np.exp(-2j * np.pi * lengths * channel.frequency / C)
    return (gains(channel) * phasors * (lengths < length)).sum(axis=-1)


def exact_series(exterior, k_rho, phi, phi_in, is_soft):
    """The field at a conducting wedge for a plane wave of unit amplitude (Macdonald, 1902)."""
    n = exterior / 180
    order = np.arange(int(n * (k_rho + 60)))[:, None] / n
    phi, phi_in = np.radians(phi), np.radians(phi_in)
    modes = np.cos(order * (phi - phi_in)) + (-1) ** is_soft * np.cos(order * (phi + phi_in))
    weights = np.where(order == 0, 1, 2) / n
    return (weights * 1j**order * jv(order, k_rho) * modes).sum(axis=0)


def wedge_error(folder, exterior, phi_in, polarization, elevation=0, turn=(0, 0, 0), **options):
    """The NMSE on a circle of 20 wavelengths, for a source so far that its wave is plane."""
    scene = wedge(folder, exterior, turn=turn)
    rotation = Rotation.from_euler("ZYX", turn)
    radius, far = 20 * C / CARRIER, 5e4
    tilt = np.radians(elevation)
    tx = rotation.apply(cylindrical(far * np.cos(tilt), phi_in, far * np.sin(tilt)))
    equip(scene, tx, tx + 1, (1, 1), polarization=polarization)
    scene.get("tx").orientation = list(map(float, turn))
    distance = np.linalg.norm(scene.get("tx").position.numpy().astype(float))
    # Steps of 5° put some points exactly on the boundaries.
    phi = np.arange(10, exterior - 5, 5)
    model = options.pop("model", "replay")
    survey = rm.survey(scene, **EDGES | {"refraction": False} | options)
    channel = survey.channel(scene, rotation.apply(cylindrical(radius, phi)), turn, model=model)
    gain = gains(channel) * (np.abs(channel.lengths - distance) < 2 * radius)
    h = (gain * np.exp(-2j * np.pi * (channel.lengths - distance) * CARRIER / C)).sum(axis=-1)
    # Horizontal antennas that face each other point opposite ways.
    h = h.ravel() * 4 * np.pi * distance * CARRIER / C * (1 if polarization == "V" else -1)
    k_rho = 2 * np.pi * 20 * np.cos(tilt)
    return relative_error(h, exact_series(exterior, k_rho, phi, phi_in, polarization == "V"))


@pytest.mark.parametrize("polarization", ["V", "H"])
@pytest.mark.parametrize(
    ("exterior", "phi_in", "elevation", "turn"),
    [
        (270, 45, 0, (0, 0, 0)),
        (270, 135, 0, (0, 0, 0)),
        (270, 90, 0, (0, 0, 0)),  # In the plane of the second face.
        (270, 230, 35, (0.4, -0.7, 1.1)),
        (200, 100, 0, (2.0, 0.3, 0)),
        (330, 160, -50, (0, 0, 0)),
        (360, 60, 0, (0, 0, 0)),
        (360, 250, 25, (1.0, 0.2, -0.5)),
    ],
)
def test_the_exact_wedge(tmp_path, exterior, phi_in, elevation, turn, polarization):
    assert wedge_error(tmp_path, exterior, phi_in, polarization, elevation, turn) < 2e-5


@pytest.mark.parametrize("polarization", ["V", "H"])
@pytest.mark.parametrize(
    ("exterior", "phi_in", "elevation"), [(85, 30, 0), (100, 62, 25), (135, 20, 0), (170, 100, -40)]
)
def test_the_exact_hollow_corner(tmp_path, exterior, phi_in, elevation, polarization):
    options = {"diffraction": "full", "max_depth": 3}
    assert wedge_error(tmp_path, exterior, phi_in, polarization, elevation, **options) < 1e-4


def test_sionnas_coefficient_is_worse_than_none(tmp_path):
    rays = wedge_error(tmp_path, 270, 135, "V", diffraction=False)
    assert wedge_error(tmp_path, 270, 135, "V", edge_coefficient="sionna") > 2 * rays > 1e-3


def boundaries(exterior, phi_in):
    """The azimuths at which the direct or a reflected ray ends."""
    found = [phi_in + 180, phi_in - 180, 180 - phi_in, 2 * exterior - 180 - phi_in]
    return [phi for phi in found if 2 < phi < exterior - 2]


@pytest.mark.parametrize("seed", range(16))
def test_the_field_is_continuous_across_every_boundary(tmp_path, seed):
    random = np.random.default_rng(seed)
    exterior = [360, 270, random.uniform(200, 340), 270][seed % 4]
    material = ["wood", "glass", "concrete", "metal"][seed // 4]
    scene = wedge(tmp_path, exterior, material, frequency=3.5e9)
    [stuff] = scene.radio_materials.values()
    stuff.thickness, stuff.scattering_coefficient = 0.02, 0.3 * (seed % 2)
    # Without refraction or the depth for it, nothing passes the faces.
    options = EDGES | [{}, {}, {}, {"refraction": False}, {"max_depth": 1}][seed % 5]
    phi_in = random.uniform(10, exterior - 10)
    equip(
        scene, cylindrical(5, phi_in, random.uniform(-6, 6)), [0, 0, 1], (1, 1), polarization="VH"
    )
    x, y, _ = scene.get("tx").position.numpy().ravel().astype(float)
    phi = np.add.outer(boundaries(exterior, np.degrees(np.arctan2(y, x)) % 360), [-5e-6, 5e-6])
    users = cylindrical(3, phi).reshape(-1, 3)

    def jumps(**changes):
        h = near_edge(rm.survey(scene, **options | changes).channel(scene, users), 20)
        return np.linalg.norm((h[1::2] - h[::2]).reshape(len(phi), -1), axis=1)

    free_space = C / 3.5e9 / (4 * np.pi * 8)
    assert jumps(diffraction=False).min() > 0.02 * free_space
    assert jumps().max() < 2e-4 * free_space


@pytest.mark.parametrize("exterior", [270, 360])
@pytest.mark.parametrize("material", ["metal", "wood"])
@pytest.mark.parametrize("shift", [(0, 0, 0), (704, -384, 16)])
def test_no_point_near_a_boundary_stands_out(tmp_path, exterior, material, shift):
    """From nanometres to centimetres, and on the boundary itself, also in a city's coordinates."""
    scene = wedge(tmp_path, exterior, material, shift=shift, frequency=1e9)
    [stuff] = scene.radio_materials.values()
    stuff.thickness = 0.02
    equip(scene, np.add([4, 4, 1], shift), [0, 0, 1], (1, 1), polarization="VH")
    steps = np.geomspace(1e-9, 0.03, 40)
    steps = np.concatenate([-steps[::-1], [0], steps])
    survey = rm.survey(scene, **EDGES)
    for boundary in ([-3, -3, 0], [-3, 3, 0]):
        users = np.add(boundary, shift) + np.outer(steps, [1, 0, 0])
        h = near_edge(survey.channel(scene, users), 20).reshape(len(steps), -1)
        # No field changes faster than its phase.
        most = np.abs(h).max() * (1e-3 + 2 * np.diff(steps) * 2 * np.pi * 1e9 / C)
        assert (np.abs(np.diff(h, axis=0)).max(axis=1) < most).all()


@pytest.mark.parametrize("material", ["metal", "concrete", "glass"])
@pytest.mark.parametrize("seed", range(3))
def test_reciprocity(tmp_path, material, seed):
    random = np.random.default_rng(seed)
    exterior = [270, 360, 230][seed]
    scene = wedge(tmp_path, exterior, material, frequency=3.5e9)
    ends = cylindrical(
        *random.uniform([2, 5, -3], [6, exterior - 5, 3], (2, 6, 3)).transpose(2, 0, 1)
    )
    found = []
    for sources, targets in (ends, ends[::-1]):
        equip(scene, sources[0], targets, (1, 1), polarization="VH")
        scene.add([rt.Transmitter(f"tx{k}", x.tolist()) for k, x in enumerate(sources[1:])])
        channel = rm.PathSolver("replay")(scene, **EDGES, los=False, specular_reflection=False)
        at_edge = (channel.interactions.numpy() == 8).any(axis=0) & (channel.lengths < 20)
        found.append((gains(channel) * at_edge).sum(axis=-1))
    assert np.abs(found[0]).sum(axis=(1, 3)).all()
    assert relative_error(found[1].transpose(2, 3, 0, 1), found[0]) < 1e-8


def corner_gain(solver, scene, **options):
    """Of the diffracted path near a reflection boundary, where the two coefficients differ."""
    paths = solver(scene, max_depth=1, diffraction=True, **FEW, **options)
    at_edge = paths.interactions.numpy()[0].ravel() == 8
    return gains(paths).ravel()[at_edge].item()


@pytest.fixture
def corner(tmp_path):
    return equip(wedge(tmp_path, 270, "concrete"), [4, 4, 1], [-3, 3.3, 0], (1, 1))


@pytest.mark.parametrize("model", ["constant", "pwa", "rm-rt", "rm-dp", "exhaustive"])
def test_every_model_has_both_coefficients_and_sionna_keeps_its_own(corner, model):
    before = corner_gain(rt.PathSolver(), corner)
    right = corner_gain(rm.NearFieldSolver(), corner)
    assert abs(right / before - 1) > 1
    solver = rm.PathSolver(model, **{"progress": False} if model == "exhaustive" else {})
    assert corner_gain(solver, corner) == pytest.approx(right, rel=1e-4)
    assert corner_gain(solver, corner, edge_coefficient="sionna") == pytest.approx(before, rel=1e-3)
    assert corner_gain(rt.PathSolver(), corner) == before


class Halving(rt.RadioMaterial):
    @property
    def factor(self):
        return 0.5

    def eval(self, ctx, si, wo, active=True):
        assert isinstance(self, Halving)
        return self._scaled(super().eval(ctx, si, wo, active))

    def _scaled(self, matrix):
        return matrix * self.factor


class OwnEdges(rt.RadioMaterial):
    def _diffraction_matrix(self, *arguments):
        return super()._diffraction_matrix(*arguments) * 0.5


@pytest.mark.parametrize("options", [{}, {"model": "exhaustive", "progress": False}])
@pytest.mark.parametrize(
    ("kind", "like"), [(Halving, rm.NearFieldSolver()), (OwnEdges, rt.PathSolver())]
)
def test_a_subclass_gets_the_coefficient_unless_it_has_its_own(corner, kind, like, options):
    [thing] = corner.objects.values()
    thing.radio_material = rt.RadioMaterial("plain", 0.1, 5.0, 0.5)
    expected = corner_gain(like, corner) / 2
    thing.radio_material = kind("own", 0.1, 5.0, 0.5)
    before = corner_gain(rt.PathSolver(), corner), set(vars(thing.radio_material))
    assert corner_gain(rm.NearFieldSolver(**options), corner) == pytest.approx(expected, rel=1e-3)
    assert (corner_gain(rt.PathSolver(), corner), set(vars(thing.radio_material))) == before


@pytest.mark.parametrize("kind", [rt.RadioMaterial, Halving])
def test_gradients_follow_the_coefficient(corner, kind):
    [thing] = corner.objects.values()
    thing.radio_material = stuff = kind("stuff", 0.1, 5.0, 0.5)

    def power(permittivity, y):
        stuff.relative_permittivity = permittivity
        corner.get("rx").position = mi.Point3f(-3, y, 0)
        options = {"max_depth": 1, "diffraction": True, "los": False, "specular_reflection": False}
        real, imaginary = rm.NearFieldSolver()(corner, **options, **FEW).a
        return dr.sum(real * real + imaginary * imaginary, axis=None).array * 1e12

    slopes = [
        (power(5.05, 3.3)[0] - power(4.95, 3.3)[0]) / 0.1,
        (power(5.0, 3.302)[0] - power(5.0, 3.298)[0]) / 0.004,
    ]
    variables = mi.Float(5), mi.Float(3.3)
    dr.enable_grad(variables)
    dr.backward(power(*variables))
    np.testing.assert_allclose([dr.grad(x)[0] for x in variables], slopes, rtol=0.01)


def test_the_tolerance_holds_at_a_wedge_that_lets_the_wave_through(tmp_path):
    scene = wedge(tmp_path, 270, "glass")
    [stuff] = scene.radio_materials.values()
    stuff.thickness = 0.004
    equip(scene, [4, 4, 1], [-3, -3, 0], (24, 24), 0.03, facing=True)
    rough, exact = (
        response(rm.PathSolver("replay", tolerance=t)(scene, **EDGES)) for t in (1e-3, 0)
    )
    assert 0 < relative_error(rough, exact) < 1e-3


def test_an_unknown_coefficient_is_refused():
    with pytest.raises(ValueError, match="edge_coefficient must be 'utd' or 'sionna', not 'UTD'"):
        rm.NearFieldSolver(edge_coefficient="UTD")
