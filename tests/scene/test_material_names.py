import pytest
import sionna.rt as rt
from support import GROUND, write_scene

import sionna_rm as rm
from sionna_rm.formats.scene_files import hash_scene

DIFFUSE = '<bsdf type="diffuse"/>'


def shape(name, material):
    mesh = '<string name="filename" value="mesh.obj"/>'
    return f'<shape type="obj" id="{name}">{mesh}{material}</shape>'


def using(*names):
    return "".join(
        f'<bsdf type="twosided" id="mat-{name}">{DIFFUSE}</bsdf>'
        + shape(f"on-{name}".replace(".", ""), f'<ref id="mat-{name}"/>')
        for name in names
    )


@pytest.fixture
def write(tmp_path):
    write_scene(tmp_path, [GROUND])
    (tmp_path / "parts").mkdir()

    def write(body, name="scene.xml"):
        (tmp_path / name).write_text(f'<scene version="2.1.0">{body}</scene>')
        return tmp_path / name

    return write


def test_all_unknown_names_at_once_with_near_matches_only(write):
    write(using("Roof_Metal", "itu_wood"), "parts/more.xml")
    body = using("itu_absorber", "itu_concret", "glass", "itu_foam") + shape("bare", "")
    with pytest.raises(ValueError, match="does not know") as raised:
        rm.load_scene(write(body + '<include filename="parts/more.xml"/>'))
    message = str(raised.value).rpartition("scene.xml")[2]
    for part in (
        "itu_absorber looks like absorber",
        "itu_concret looks like itu_concrete",
        "glass looks like itu_glass",
        "Roof_Metal looks like itu_metal",
        '"mat-itu_foam": "…"',
        '"bare-material": "…"',
    ):
        assert part in message
    assert "marble" not in message
    assert "wood" not in message


@pytest.mark.parametrize("merge_shapes", [True, False])
def test_each_kind_of_choice(write, merge_shapes):
    def only_at_140(frequency):
        assert frequency[0] > 100e9
        return 7.0, 0.5

    mine = rt.RadioMaterial("mine", frequency_update_callback=only_at_140)
    materials = {
        "mat-Steel.001": "metal",
        "itu_absorber": "absorber",
        "a": mine,
        "b": mine,
        "c": {"relative_permittivity": 3, "conductivity": 0.25, "scattering_pattern": "directive"},
        "itu_wood": {"itu_type": "glass", "thickness": 0.5},
    }
    file = write(using(*(name.removeprefix("mat-") for name in materials)))
    scene = rm.load_scene(file, merge_shapes, frequency=140e9, materials=materials)
    found = scene.radio_materials
    assert set(found) == {"Steel.001", "itu_absorber", "mine", "c", "itu_wood"}
    assert all(material.is_used for material in found.values())
    assert [found[n].conductivity[0] for n in ("Steel.001", "mine", "c")] == [1e7, 0.5, 0.25]
    assert isinstance(found["itu_absorber"], rt.AbsorberRadioMaterial)
    assert (found["itu_wood"].itu_type, found["itu_wood"].thickness[0]) == ("glass", 0.5)
    with pytest.raises(ValueError, match="belongs to another scene"):
        rm.load_scene(file, materials=materials)


@pytest.mark.parametrize(("name", "materials"), [("itu_brick", {}), ("Wall", {"Wall": "brick"})])
@pytest.mark.parametrize(
    "body",
    [
        shape("s", '<bsdf type="twosided">{0}</bsdf>'),
        shape("s", "{0}"),
        '<bsdf type="twosided">{0}</bsdf>' + shape("s", '<ref id="{1}"/>'),
        '<bsdf type="twosided" id="outer">{0}</bsdf>' + shape("s", '<ref id="outer"/>'),
        "{0}" + shape("s", '<bsdf type="twosided"><ref id="{1}"/></bsdf>'),
        '{0}<bsdf type="twosided" id="o"><ref id="{1}"/></bsdf>' + shape("s", '<ref id="o"/>'),
        '<include filename="parts/a.xml"/>' + shape("s", '<ref id="{1}"/>'),
        '<default name="m" value="mesh"/>{0}' + shape("s", '<ref id="{1}"/>').replace("mesh", "$m"),
    ],
    ids=range(8),
)
def test_nested_and_included_materials(write, body, name, materials):
    bsdf = f'<bsdf type="diffuse" id="mat-{name}"><float name="thickness" value="0.25"/></bsdf>'
    write('<include filename="b.xml"/>', "parts/a.xml")
    write(bsdf, "parts/b.xml")
    scene = rm.load_scene(write(body.format(bsdf, f"mat-{name}")), materials=materials)
    [material] = scene.radio_materials.values()
    assert (material.name, material.itu_type, material.thickness[0]) == (name, "brick", 0.25)


def test_included_files_count_and_may_not_include_themselves(write):
    file = write('<include filename="parts/a.xml"/>')
    digests = set()
    for name in "ab":
        write(using(name), "parts/a.xml")
        digests.add(hash_scene(file))
    assert len(digests) == 2
    write('<include filename="../scene.xml"/>', "parts/a.xml")
    with pytest.raises(ValueError, match="includes itself"):
        rm.load_scene(file)


@pytest.mark.parametrize(
    ("materials", "message"),
    [
        ({"Wal": "brick"}, r"names \['Wal'\], but .* uses \['Wall'\]"),
        ({"Wall": "steel"}, "'steel' is none of"),
        ({"Wall": {"permittivity": 3}}, "permittivity.*takes .*relative_permittivity"),
        ({"Wall": {"conductivity": -1}}, "Wall.*conductivity must be"),
        ({"Wall": {"itu_type": "wood", "conductivity": 1}}, "sets the permittivity"),
        ({"Wall": 3}, "must be an ITU type"),
    ],
)
def test_bad_choices_are_named(write, materials, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rm.load_scene(write(using("Wall")), materials=materials)
