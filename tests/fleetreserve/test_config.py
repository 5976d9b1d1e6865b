import json

import pytest

from controller.errors import InputError
from controller.reserve.bids import BidBook
from fleetreserve.commands.advice import warnings
from fleetreserve.config import load_config
from fleetreserve.service.devices import load_checked
from tests.support import ROOT, cli, refusal

MINIMAL = (ROOT / "config/minimal.toml").read_text()
CHARGER = '[[charger]]\nid = "{}"\ndriver = "ocpp"\nmax_charge_kw = 11\n'


def saved(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "fleet.toml").write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize(
    ("name", "connectors"), [("minimal", 1), ("depot", 4), ("gateway", 2), ("gateway-controller", 0)]
)
def test_the_examples_load(name, connectors):
    assert len(load_checked(ROOT / f"config/{name}.toml").specs()) == connectors


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_an_editors_encoding_and_line_ends_change_nothing(tmp_path, encoding):
    clean = load_config(saved(tmp_path, MINIMAL))
    assert load_config(saved(tmp_path, MINIMAL.replace("\n", "\r\n"), encoding)) == clean


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("kw = 5 ", "kw = 5,5", r"is not valid TOML.*line 12"),
        ("kw = 5 ", "kw = -5", r"bid\.kw: Input should be greater than or equal to 0"),
        ("kw = 5 ", "automatic = { margin = 2 }", r"bid\.automatic\.margin: Input should be less than 1$"),
        ("kw = 5 ", "kw = nan", r"bid\.kw: Input should be a finite number"),
        ("kw = 5 ", "kw = 5\nup_kw = 1", "bid: give only one of"),
        ("target_soc = 0.5", "target_soc = 50", r"charger\[1\] \('garage'\)\.vehicle\.target_soc"),
        ("target_soc", "targetsoc", r"vehicle\.targetsoc: unknown key; did you mean target_soc\?"),
        ('"07:30"', '"25:00"', "'25:00' is neither a time of day"),
        ('"127.0.0.1:8080"', '"8080"', r"service\.http: '8080' is not an address"),
        ('"127.0.0.1:8080"', '"0.0.0.0:8080"', "is not loopback: set a token"),
        ('"fcr-ce"', '"fcr ce"', r"product\.name: .* a character that is not allowed"),
        ('"fcr-ce"', '"fcr"', "unknown product 'fcr'"),
        ('"fcr-ce"', '"afrr"', "follows an external signal"),
        ('"eastron-sdm630"', '"eastron"', "eastron-sdm630"),
        ('driver = "ocpp"', 'driver = "can"', r"charger\[1\] \('garage'\): .*'ocpp'"),
        ("max_charge_kw = 11", 'site = "yard"\nmax_charge_kw = 11', "no .* with id 'yard'"),
        ('"replace-this-example"', '{ env = "NO_SUCH_VARIABLE" }', "NO_SUCH_VARIABLE is not set"),
        ("[ocpp]", CHARGER.format("garage") + "[ocpp]", "the id 'garage' is used 2 times"),
        ("kw = 5 ", "kw = " + "[" * 5000, "nested too deeply"),
    ],
)
def test_a_bad_configuration_names_file_place_and_cause(tmp_path, old, new, message):
    assert old in MINIMAL
    with pytest.raises(InputError, match=f"fleet.toml: .*{message}") as caught:
        load_checked(saved(tmp_path, MINIMAL.replace(old, new, 1)))
    assert "replace-this-example" not in str(caught.value)


def test_secrets_come_from_the_environment_or_a_file_and_paths_are_relative_to_the_file(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("CHARGER_PASSWORD", "from the environment")
    (tmp_path / "token").write_text("from a file, long enough\n")
    text = MINIMAL.replace('"replace-this-example"', '{ env = "CHARGER_PASSWORD" }')
    config = load_config(saved(tmp_path, text.replace("[service]", '[service]\ntoken = { file = "token" }')))
    assert config.charger[0].password.get_secret_value() == "from the environment"
    assert config.service.token.get_secret_value() == "from a file, long enough"
    assert config.service.data_dir == tmp_path / "data"
    assert "from the" not in repr(config)


def test_chargers_behind_a_site_fall_back_to_a_share_of_its_limit(tmp_path):
    site = '[[site]]\nid = "s"\nimport_kw = 15\nother_load_kw = 3\n'
    text = MINIMAL + site + "".join(CHARGER.format(name) + 'site = "s"\n' for name in "ab")
    assert [spec.unattended_kw for spec in load_config(saved(tmp_path, text)).shared_specs()] == [11, 6, 6]


def test_check_warns_of_a_bid_beyond_the_chargers_and_creates_nothing(tmp_path):
    done = cli("check", saved(tmp_path, MINIMAL.replace("kw = 5 ", "kw = 50")), "--json")
    assert done.returncode == 0
    assert "span only 22 kW" in json.loads(done.stdout)["warnings"][0]
    assert [path.name for path in tmp_path.iterdir()] == ["fleet.toml"]


@pytest.mark.parametrize(("phases", "warned"), [("", True), ("phases = [1]", False)])
def test_a_single_phase_rating_on_three_phases_draws_a_warning(tmp_path, phases, warned):
    config = load_config(saved(tmp_path, MINIMAL + CHARGER.format("small").replace("11", "3.7") + phases))
    assert any("under 6 A per phase" in text for text in warnings(config, BidBook(), 0)) == warned


def test_check_reads_the_files_that_the_configuration_names(tmp_path):
    path = saved(tmp_path, '[[meter]]\ndriver = "trace"\nfile = "gone.csv"\n')
    assert "gone.csv" in refusal("check", path)
