import pytest

from sionna_rm.studies.capacity.study import CapacityStudy
from sionna_rm.studies.shared.settings import SCENES, read_study
from sionna_rm.studies.shared.units import parse_hertz
from sionna_rm.studies.validate.study import ValidateStudy


def test_the_capacity_study_is_the_papers():
    study = read_study(CapacityStudy, SCENES / "capacity.toml")
    assert (study.frequency, study.radio.bandwidth) == (140e9, 2e9)
    assert study.tx_array.spacings == (0.14, 0.14)
    assert study.azimuths == list(range(-180, 180, 15))
    assert study.radio.snr == pytest.approx(10 ** ((23 + 174 - 93.01 - 3) / 10), rel=0.01)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("capacity", "noise_figure", "noise_figur", "radio.noise_figur: unknown key"),
        ("capacity", '"0.14 m"', '"0.14 GHz"', "tx_array.spacing: .*units m, mm"),
        ("capacity", '"140 GHz"', "140", "frequency: .*140e9"),
        ("capacity", '"2 GHz"', "2", "radio.bandwidth: .*unit"),
        ("capacity", '"23 dBm"', '"23 W"', "tx_power: .*dBm"),
        ("capacity", '"munich"', '"city.xml"', "scene: There is no scene 'city.xml'"),
        ("capacity", '"obstacle.obj"', '"bus.obj"', "tests.1.obstacles.0.mesh: .*bus.obj"),
        ("capacity", 'yaw = "0 deg"', 'material = "steel"', "material: 'steel' is none of"),
        ("capacity", "120.44, ", "", "tx: .*three coordinates"),
        ("capacity", "-209.94", "nan", "tx.0"),
        ("capacity", '"2 GHz"', '"1,000 MHz"', "bandwidth: .*ambiguous.*1000 MHz or 1.000 MHz"),
        ("capacity", "[solver]", '[materials]\na = "steel"\n[solver]', "materials.a: 'steel'"),
        ("capacity", "[solver]", "[materials.a]\nsigma = 1\n[solver]", "a.sigma: unknown key"),
        ("capacity", "[solver]", "[materials.a]\nthickness = 1\n[solver]", "either itu_type"),
        ("capacity", '"blocked-y"', '"open"', "share a name"),
        ("capacity", "rows = 8", "rows = ", "not valid TOML.*line"),
        ("validate", "extrapolate = true", "", "0.23 to 95 GHz"),
        ("validate", '["5 m", "5 m"]', "[5, 1]", "no room"),
    ],
)
def test_faults_are_named(tmp_path, name, old, new, message):
    text = (SCENES / f"{name}.toml").read_text()
    assert old in text
    (tmp_path / "study.toml").write_text(text.replace(old, new))
    with pytest.raises(ValueError, match=message):
        read_study(
            {"capacity": CapacityStudy, "validate": ValidateStudy}[name], tmp_path / "study.toml"
        )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows(tmp_path, encoding):
    original = SCENES / "validate.toml"
    (tmp_path / "study.toml").write_text(original.read_text(), encoding, newline="\r\n")
    assert read_study(ValidateStudy, tmp_path / "study.toml") == read_study(ValidateStudy, original)


@pytest.mark.parametrize(
    ("text", "value"),
    [("28,5GHz", 28.5e9), (" 0,125 GHz", 125e6), ("2400,125 MHz", 2400.125e6), ("2,8e10", 28e9)],
)
def test_a_decimal_comma(text, value):
    assert parse_hertz(text) == pytest.approx(value, rel=1e-15)


@pytest.mark.parametrize("text", ["28,500 GHz", "1,000,000", "1.000,5 MHz", "1,000.5 MHz", "28,"])
def test_commas_that_may_group_digits_are_refused(text):
    with pytest.raises(ValueError, match=r"ambiguous|must be a number"):
        parse_hertz(text)


def test_a_point_with_decimal_commas():
    study = read_study(CapacityStudy, SCENES / "capacity.toml", {"tx": "1,5; -2; 30,5 cm"})
    assert study.tx == (1.5, -2, 0.305)
    with pytest.raises(ValueError, match="x;y;z with decimal commas"):
        read_study(CapacityStudy, SCENES / "capacity.toml", {"tx": "1,5,-2,3"})
