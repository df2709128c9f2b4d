"""A trace notices what changes a material's response, and nothing else."""

from pathlib import Path

import drjit as dr
import mitsuba as mi
import numpy as np
import pytest
import sionna.rt as rt
from support import FEW, equip, python, relative_error, response

import sionna_rm as rm
from sionna_rm.scene.fingerprint import is_stock
from sionna_rm.scene.snapshot import Snapshot

FIXTURES = Path(__file__).parents[1] / "traces" / "fixtures"
KIND = rt.InteractionType


class Coated(rt.RadioMaterial):
    """Scales the field by a function of the hit."""

    def __init__(self, factor=lambda hit: 1.0):
        super().__init__("coated", 0.02, 4.0, 0.01, 0.3)
        self.factor = factor
        self.calls = 0

    def eval(self, request, hit, outgoing, active=True):
        self.calls += 1
        return super().eval(request, hit, outgoing, active) * mi.Float(self.factor(hit))


def scene_of(material):
    scene = rm.load_scene("floor_wall", frequency=28e9, merge_shapes=False)
    for thing in scene.objects.values():
        thing.radio_material = material
    return equip(scene, [-1, 0.3, 1], [-2, -1, 1.5], (1, 2), 0.1)


def only(condition):
    return lambda hit: dr.select(condition(hit), 0.9, 1.0)


def only_for(kind):
    return only(lambda hit: dr.reinterpret_array(mi.UInt32, hit.dp_du.z) == kind)


CHANGES = {
    "one percent": lambda hit: 0.99,
    "sign": lambda hit: -1.0,
    "reflection": only_for(KIND.SPECULAR),
    "transmission": only_for(KIND.REFRACTION),
    "scattering": only_for(KIND.DIFFUSE),
    "diffraction": only_for(KIND.DIFFRACTION),
    "a degree of incidence": only(lambda hit: abs(dr.acos(-hit.wi.z) - 0.8) < 0.009),
    "a strip of the surface": only(lambda hit: abs(hit.p.y - 0.5) < 0.05),
    "one triangle": only(lambda hit: hit.prim_index == 1),
}


@pytest.fixture(scope="module")
def traced():
    scene = scene_of(material := Coated())
    return material, scene, rm.trace(scene, diffraction=True, self_check=False, **FEW)


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_response_is_noticed(traced, change, monkeypatch):
    material, scene, trace = traced
    monkeypatch.setattr(material, "factor", CHANGES[change])
    with pytest.raises(ValueError, match="its materials"):
        trace.channel(scene)


def test_other_code_with_the_same_response_is_no_change(traced):
    _, scene, trace = traced

    class Rewritten(Coated):
        log = np.arange(3)

    other = scene_of(Rewritten(lambda hit: 2.0 - 1.0 + 1e-6))
    assert relative_error(response(trace.channel(other)), response(trace.channel(scene))) == 0


def test_a_material_that_stops_offering_a_kind_is_noticed(traced, monkeypatch):
    _, scene, trace = traced

    def sample(self, *arguments):
        picked, weight = rt.RadioMaterial.sample(self, *arguments)
        picked.sampled_component = mi.UInt32(KIND.SPECULAR)
        return picked, weight

    monkeypatch.setattr(Coated, "sample", sample, raising=False)
    with pytest.raises(ValueError, match="its materials"):
        trace.channel(scene)


def test_a_users_scattering_pattern_is_probed():
    class Lobe(rt.ScatteringPattern):
        powers = (2,)

        def __call__(self, incoming, outgoing):
            return outgoing.z ** self.powers[0]

    material = rt.RadioMaterial("rough", 0.1, 4.0, 0.01, 0.5)
    material.scattering_pattern = pattern = Lobe()
    scene = scene_of(material)
    options = {"diffuse_reflection": True, "max_depth": 1, "samples_per_src": 300}
    fixed, replay = (rm.trace(scene, model, **options) for model in ("pwa", "replay"))
    before = response(replay.channel(scene))
    pattern.powers = (3,)
    with pytest.raises(ValueError, match="its materials"):
        fixed.channel(scene)
    after = response(replay.channel(scene))
    assert relative_error(after, response(rm.PathSolver("replay")(scene, **options))) < 1e-10
    assert relative_error(after, before) > 1e-6


def test_a_saved_trace_fits_the_same_material_in_another_process(traced, tmp_path):
    traced[2].save(tmp_path / "trace")
    code = """
import sys, sionna_rm as rm, sionna.rt as rt
from sionna_rm.scene.editing import make_planar_array, place_devices
class Other(rt.RadioMaterial):
    def eval(self, *arguments):
        return super().eval(*arguments)
scene = rm.load_scene("floor_wall", frequency=28e9, merge_shapes=False)
material = Other("other", 0.02, 4.0, 0.01, 0.3)
for thing in scene.objects.values():
    thing.radio_material = material
scene.tx_array = scene.rx_array = make_planar_array(scene, 1, 2, (0.1, 0.1))
place_devices(scene, [-1, 0.3, 1], [[-2, -1, 1.5]], False)
print(rm.load(sys.argv[1]).channel(scene).shape[:4])
"""
    assert python(code, tmp_path / "trace") == "(1, 2, 1, 2)\n"


def test_a_version_2_trace_of_a_users_material_opens_and_is_still_checked():
    """Release 0.2.0 saved it from `scene_of(Coated())`, with `calls` in a NumPy array."""
    trace = rm.load(FIXTURES / "coated_version_2_rm-rt.npz")
    scene = scene_of(material := Coated())
    material.calls = np.zeros(())
    fresh = response(rm.PathSolver()(scene, **FEW))
    assert relative_error(response(trace.channel(scene)), fresh) < 1e-10
    material.factor = CHANGES["one percent"]
    with pytest.raises(ValueError, match="its materials"):
        trace.channel(scene)


def test_the_values_that_saved_traces_hold():
    scene = rm.load_scene("simple_street_canyon", merge_shapes=False)
    scene.get("building_1").velocity = [1, 0.1, 0]
    scene.get("floor").radio_material.scattering_pattern = rt.DirectivePattern(3)
    assert Snapshot(scene).fingerprint == {
        "frequency": "3.5e+09 Hz",
        "geometry": "d11c011cfa49ccf4cc2a2c2b187de6f6",
        "materials": "4609ab4c2e23ef5322ee889f59ef1890",
        "stock materials": "4609ab4c2e23ef5322ee889f59ef1890",
        "object velocities": "71fe9c202f4b3f41bf6893436f705259",
    }


def test_which_materials_are_stock(monkeypatch):
    def subclass(**members):
        return type("Mine", (rt.RadioMaterial,), members)("mine")

    assert is_stock(rt.ITURadioMaterial("a", "wood"))
    assert is_stock(subclass(label="x", to_string=lambda self: "x"))
    assert not is_stock(rt.AbsorberRadioMaterial("a"))
    for name in ("eval", "_xpd_matrix", "_diffraction_matrix"):
        assert not is_stock(subclass(**{name: lambda self: 0}))
        setattr(patched := rt.RadioMaterial("a"), name, lambda: 0)
        assert not is_stock(patched)
    assert not is_stock(subclass(_d=property(lambda self: 1, lambda self, value: None)))
    monkeypatch.setattr(rt.RadioMaterial, "eval", lambda self: 0)
    assert not is_stock(rt.RadioMaterial("a"))
