"""Spreadsheets into the data folder, with no service running."""

import io
import json
import re
import stat

import pytest
import xlsxwriter

from controller.errors import InputError
from drivers.config import passwords
from drivers.config.passwords import PasswordHash
from fleetreserve.commands.advice import warnings
from fleetreserve.commands.chargers import list_chargers
from fleetreserve.commands.common.service_fleet import ServiceFleet
from fleetreserve.commands.emulation import build_rig, with_logins
from fleetreserve.config import load_config
from fleetreserve.onboarding import offline
from fleetreserve.onboarding.edits import Named, Spreadsheet
from fleetreserve.onboarding.listing import described
from tests.fleetreserve.operator.rig import charger, write_config
from tests.support import ROOT, cli_json, refusal

SECRET = "a-long-secret-0001"
SHEET = f"id,name,max_charge_kw,password,site,target_soc\n007,Café 1,7.4,{SECRET},yard,0.8\ncp-b,,11,,,\n"
SITE = '[[site]]\nid = "yard"\nimport_kw = 30\n'


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(passwords, "_SCRYPT_COST", 10)
    (tmp_path / "data").mkdir()
    return write_config(tmp_path, chargers=1, more=SITE)


def imported(path, content, dry_run=False, **defaults):
    raw = content if isinstance(content, bytes) else content.encode()
    return offline.apply(path, Spreadsheet(filename="s.csv", content=raw, defaults=defaults), dry_run=dry_run)


def settings(path):
    config = load_config(path)
    return {c.id: described(c, config)["settings"] for c in config.charger if c.id in config.onboarded}


def workbook(*rows, merged=(), left=0):
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream) as book:
        sheet = book.add_worksheet()
        for cells in merged:
            sheet.merge_range(cells, None)
        for number, row in enumerate(rows):
            for column, cell in enumerate(row, left):
                if isinstance(cell, tuple):
                    sheet.write_formula(number, column, cell[0], None, cell[1])
                elif cell is not None:
                    sheet.write(number, column, cell)
    return stream.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        SHEET,
        SHEET.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        "Charger\n\nCharge point ID;Display name;Max. charge (kW);Password;Site;Target SOC;Notes\n"
        f'="007";Café 1;7,4 kW;{SECRET};yard;80%;"two\nlines"\n;;;;;;\n cp-b ;;11\n'.encode("cp1252"),
        workbook(
            ["Our chargers"],
            ["ID", "Name", "kW", "Password", "Site", "vehicle.target_soc"],
            ["007", "Café 1", 7.4, SECRET, "yard", 0.8],
            ["cp-b", None, 11],
            ["Total", None, 18.4],
        ),
    ],
    ids=["plain", "utf-16", "german", "xlsx"],
)
def test_a_sheet_as_people_save_it(path, content):
    assert imported(path, content, max_discharge_kw="5").added == ["007", "cp-b"]
    common = {"driver": "ocpp", "max_discharge_kw": 5}
    first = {"name": "Café 1", "site": "yard", "vehicle.target_soc": 0.8, "password_hash": "(hidden)"}
    assert settings(path) == {
        "007": {**common, **first, "max_charge_kw": 7.4},
        "cp-b": {**common, "max_charge_kw": 11},
    }


def test_ids_alone_and_defaults_in_order_of_rank(path):
    imported(path, workbook(["id"], [12], ["0012"]), kw="22")
    imported(path, "id,kw,max_discharge_kw,phases\n*,11,7,L2\na,,3,\nb,3.7,,L3 L1 L2\n", max_discharge_kw="2")
    found = {c.id: (c.max_charge_kw, c.max_discharge_kw, c.phases) for c in load_config(path).charger[1:]}
    usual = (22, 0, (1, 2, 3))
    assert found == {"12": usual, "0012": usual, "a": (11, 3, (2,)), "b": (3.7, 2, (3, 1, 2))}


def test_only_a_hash_is_kept_and_a_second_import_changes_nothing(path):
    file = path.parent / "data" / "chargers.json"
    assert imported(path, SHEET, dry_run=True).added and not file.exists()
    imported(path, SHEET)
    written = file.read_bytes(), file.stat().st_ino
    assert SECRET.encode() not in written[0] and stat.S_IMODE(file.stat().st_mode) == 0o600
    assert PasswordHash.parse(json.loads(written[0])["chargers"][0]["password_hash"]).matches(SECRET.encode())
    for again in (SHEET, SHEET.replace(SECRET, "")):
        assert imported(path, again).unchanged == 2
        assert (file.read_bytes(), file.stat().st_ino) == written
    assert imported(path, SHEET.replace(SECRET, SECRET[::-1])).changed == ["007"]
    imported(path, "id,name,site\n007,Bay 7,\n")
    assert settings(path)["007"].keys() >= {"password_hash", "max_charge_kw"}
    assert (settings(path)["007"]["name"], settings(path)["007"].get("site")) == ("Bay 7", None)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (f"id,kw\na,11\nb,{SECRET}", "row 3, column 'kw': is not a number"),
        (f"id,kw,departure\na,11,\nb,11,{SECRET}", "row 3, column 'departure': is neither"),
        ("id,kw\na,11\nb,-1\nc,", "row 3, column 'kw': .*\n.*row 4, column 'kw': is required"),
        ('id,kw\na,11\nb,"7,400"', "row 3, column 'kw': may have a decimal comma"),
        ("id,kw\na,11\nb,400 V", "row 3, column 'kw': has another unit than kW"),
        ("id,kw\na,11\nb,60 kWh", "row 3, column 'kw': has another unit than kW"),
        ("id,kw,phases\na,11,L1-L3", "row 2, column 'phases': may be a range"),
        ("id,kw,phases\na,11,1-3", "row 2, column 'phases': may be a range"),
        ("id,kw,phases\na,11,3", "row 2, column 'phases': may be a count"),
        ("id,kw,password\na,11,********", "row 2, column 'password': is a mask"),
        ("id,kw,backend password\na,11,(hidden)", "row 2, column 'backend password': is a mask"),
        ("id,kw,password\na,11,1.23457E+19", "row 2, column 'password': has been rounded"),
        ("id,kw,auto_start\na,11,4.12346E+13", "row 2, column 'auto_start': has been rounded"),
        ("id,kw,auto_start\na,11,yes", "row 2, column 'auto_start': takes the id tag"),
        ("id,kw,name\na,11,#N/A", "row 2, column 'name': holds a spreadsheet's error"),
        ("id,kw,name\na,11,Bay\x1b[2J", "row 2, column 'name': holds a control character"),
        ("id,kw,backend url,backend\na,11,ws://h,no", "row 2, column 'backend': says no"),
        ("id,kw,backend url,backend\na,11,ws://h,ws://i", "row 2, column 'backend': gives two"),
        ("id,kw,backend\na,11,yes", "row 2, column 'backend': needs an address"),
        ("id,kw\na,11\nb,7,4", "row 3: has more cells"),
        ("id,kw\na,11\n\na,11", "row 4, column 'id': row 2 has the same id"),
        ("id,kw\na,11\n,11", "row 3, column 'id': is empty"),
        ("id,kw\na,11\nb/c,11", "row 3, column 'id': an id is printable"),
        ("id,kw\na,11\n1.23457E+11,11", "row 3, column 'id': has been rounded"),
        ("id,kw\na,11\ncp1,11", "row 3, column 'id': is in the configuration file"),
        ("id,kw,site\na,11,\nb,11,moon", "row 3, column 'site': .* there are yard"),
        ("id,kw,profile\na,11,\nb,11,none", "row 3, column 'profile': no OCPP profile"),
        ("id,kw,host\na,11,\nb,11,box", "row 3, column 'host': is not a key of the driver ocpp"),
        ("id,kw,driver\na,11,\nb,11,mqtt", "row 3, column 'driver': needs .mqtt."),
        (
            f"id,kw,upstream\na,11,no\nb,11,ws://b:{SECRET}@host",
            "row 3, column 'upstream': must hold no login",
        ),
        ("id,kw,backend url,upstream.id\na,1,ws://h,x\nb,1,ws://h,x", "row 3: upstream: 'a' has the same id"),
        ("id,kw,max_dischrge_kw\na,11,11", "row 1, column 3: .* did you mean max_discharge_kw"),
        ("id,kw,power_kw\na,11,11", "row 1: the columns 'kw' and 'power_kw' both give"),
        (f"a,11,{SECRET}", "has no header row"),
        ('id,kw\na,11\n"b,11', "row 3: a quoted cell is not closed"),
        ("id,kw\n" + "".join(f"c{n},1\n" for n in range(10_001)), "has more than the limit of 10,000"),
    ],
    ids=lambda text: text[:20],
)
def test_one_bad_cell_refuses_the_whole_sheet(path, rows, message):
    with pytest.raises(InputError) as refused:
        imported(path, rows)
    assert re.match(f"s.csv: {message}", str(refused.value)) and SECRET not in str(refused.value)
    assert not settings(path)


@pytest.mark.parametrize("left", [0, 2])
def test_merged_cells_are_filled_and_error_cells_refused(path, left):
    rows = [
        [],
        ["id", "kw", "site", "name"],
        ["North"],
        ["a", 11, "yard", ('=""', " ")],
        ["b", 11],
        ["c", 11],
    ]
    first, site, last = ("ABCDEF"[left + n] for n in (0, 2, 3))
    imported(path, workbook(*rows, merged=[f"{first}3:{last}3", f"{site}4:{site}9"], left=left))
    assert {name: each["site"] for name, each in settings(path).items()} == dict.fromkeys("abc", "yard")
    for result in ("#N/A", "#REF!", ""):
        with pytest.raises(InputError, match="row 7, column 'site': holds a spreadsheet's error"):
            imported(path, workbook(*rows, ["d", 11, ("=Z1", result)], left=left))


def test_totals_and_sections_are_left_out_and_named(path):
    north = "North,,\ncp-1,Bay 1,\ncp-2,,\nSubtotal,,22"
    others = "Upper deck 2,,\nP3,,\nTotal 1,Pump,\nyard Total,,9\nTotal (3),,33"
    outcome = imported(path, f"id,name,kw\n{north}\n{others}", kw="11")
    assert outcome.added == ["cp-1", "cp-2", "P3", "Total 1"]
    assert [text.rpartition(": ")[2] for text in outcome.warnings[:3]] == [
        "rows 5, 9, 10",
        "rows 2, 6",
        "row 7",
    ]


def test_no_tag_is_made_of_a_word_for_none(path):
    imported(path, "id,kw,auto_start\na,11,TAG\nb,11,TAG")
    imported(path, "id,kw,auto_start\na,11,no\nb,11,-\nc,11,-")
    assert [charger.auto_start for charger in load_config(path).charger[1:]] == [None, "TAG", None]


def test_a_guessed_code_page_is_named_and_never_trusted_with_a_password(path):
    outcome = imported(path, "id,kw,name\na,11,Łódź\nb,11,Bay\nc,11,Caf".encode() + b"\xe9")
    assert "Windows-1252" in outcome.warnings[0] and outcome.warnings[0].endswith("rows 2, 4")
    assert [each["name"] for each in settings(path).values()] == ["Łódź", "Bay", "Café"]
    sheet = "id,kw,password\nd,11,Schlüssel-Schlüssel"
    with pytest.raises(InputError, match="row 2, column 'password': has letters that may be garbled"):
        imported(path, sheet.encode("mac_roman"))
    assert not imported(path, sheet).warnings


def backend(path, name):
    return {key: value for key, value in settings(path)[name].items() if key.startswith("upstream")}


@pytest.mark.parametrize(
    ("sheet", "defaults"),
    [
        ("id,kw,Backend URL\na,11,ws://one", {"upstream": "no"}),
        ("id,kw,Backend\n*,,no\na,11,ws://one", {}),
        ("id,kw,Backend\n*,,no\na,11,", {"upstream": "ws://one"}),
        ("id,kw,Backend\n*,,ws://one\na,11,yes", {}),
        ("id,kw,Backend URL,Backend\na,11,ws://one,yes", {"upstream": "no"}),
        ("id,kw,Backend URL,Backend\na,11,ws://one,", {}),
        ("id,kw,Backend,Backend URL\na,11,ws://one,", {}),
        (f"id,kw,Backend,Backend password\n*,,ws://two,{SECRET}\na,11,ws://one,", {}),
    ],
)
def test_a_row_keeps_its_backend_and_gets_no_password_of_another(path, sheet, defaults):
    imported(path, sheet, **defaults)
    assert backend(path, "a") == {"upstream.url": "ws://one"}


@pytest.mark.parametrize(
    ("own_url", "change", "keeps"),
    [
        ("ws://one", {"upstream": "ws://two"}, False),
        ("ws://one", {"upstream": ""}, False),
        ("", {"backend url": "ws://two"}, False),
        ("", {"upstream": "ws://common"}, True),
        ("ws://one", {"upstream": "wss://one/"}, True),
        ("ws://one", {"upstream": "yes"}, True),
        ("ws://one", {"upstream": "ws://two", "upstream.former_url": "ws://one"}, True),
    ],
)
def test_a_stored_password_stays_with_its_backend(path, own_url, change, keeps):
    path.write_text(path.read_text() + '[ocpp.upstream]\nurl = "ws://common"\n')
    imported(path, f"id,kw,backend,backend password\na,11,{own_url},{SECRET}")
    outcome = offline.apply(path, Named(ids=["a"], action="change", settings=change))
    assert ("upstream.password" in backend(path, "a")) == keeps
    assert any("password is dropped" in text for text in outcome.warnings) != keeps


def test_check_warns_of_a_backend_password_in_clear_and_knows_a_scenario(path):
    urls = ("ws://far", "wss://far", "ws://127.0.0.1:1")
    rows = "".join(f"c{n},11,{url},{SECRET}\n" for n, url in enumerate(urls))
    imported(path, f"id,kw,backend,backend password\n{rows}open,11,ws://far,")
    config = load_config(path)
    found = warnings(config, config.bid.book(config.product.product()), 0)
    assert any(text.endswith("use wss://: 'c0'") for text in found)
    assert "is a scenario" in refusal("check", ROOT / "config" / "scenario.toml")


def test_a_clash_with_an_earlier_charger_is_refused(path):
    imported(path, "id,kw,upstream\na,11,wss://backend.example/ocpp")
    with pytest.raises(InputError, match="row 2: upstream: 'a' has the same id"):
        imported(path, "id,kw,upstream.url,upstream.id\nb,11,wss://backend.example/ocpp,a")
    offline.apply(path, Named(ids=["a"], action="change", settings={"upstream": "no"}))
    assert settings(path)["a"]["upstream"] is False


def test_off_loopback_a_charger_needs_a_password(path):
    write_config(path.parent, chargers=0, more=SITE)
    path.write_text(path.read_text().replace('listen = "127.0.0.1:0"', 'listen = "0.0.0.0:0"'))
    with pytest.raises(InputError, match="row 3: has no password or certificate"):
        imported(path, SHEET)


def test_the_file_outranks_and_a_charger_that_no_longer_fits_can_be_mended(path, capsys):
    imported(path, SHEET)
    path.write_text(path.read_text().replace(SITE, charger("cp-b", kw=22)))
    with pytest.raises(InputError, match=r"chargers\.json: charger '007': there is no"):
        load_config(path)
    list_chargers(path)
    assert re.search("(?s)007.*former_id", "".join(capsys.readouterr()))
    offline.apply(path, Named(ids=["007"], action="change", settings={"site": ""}))
    config = load_config(path)
    assert [(c.id, c.max_charge_kw) for c in config.charger] == [("cp1", 11), ("cp-b", 22), ("007", 7.4)]
    assert any("outranks" in text for text in warnings(config, config.bid.book(config.product.product()), 0))
    assert offline.apply(path, Named(ids=["cp-b"], action="remove")).removed == ["cp-b"]
    path.write_text(path.read_text() + '[mqtt]\n[[vehicle_data]]\ncharger = "007"\n')
    with pytest.raises(InputError, match="vehicle_data"):
        offline.apply(path, Named(ids=["007"], action="remove"))


def test_a_damaged_file_is_named_and_not_overwritten(path):
    (file := path.parent / "data" / "chargers.json").write_text('{"format": 1, "charg')
    for use in (load_config, lambda path: imported(path, SHEET)):
        with pytest.raises(InputError, match=r"chargers\.json: is damaged"):
            use(path)
    assert file.read_text().endswith("charg")


def test_other_commands_see_them(path, caplog):
    (sheet := path.parent / "sheet.csv").write_text(SHEET, encoding="utf-8")
    answer = cli_json("chargers", "import", path, sheet, "--default", "max_discharge_kw=11")
    assert answer["added"] == ["007", "cp-b"] and "no password" in answer["warnings"][0]
    assert cli_json("check", path)["chargers"] == 3
    assert "no such charger is knocking" in refusal("chargers", "adopt", path, "new", "--max-charge-kw", 11)
    assert [c.id for c in ServiceFleet(path)._settings.charger] == ["cp1", "007", "cp-b"]
    assert list(build_rig(with_logins(load_config(path), sheet))[0].rows) == ["cp1", "007", "cp-b"]
    assert list(build_rig(with_logins(load_config(path), None))[0].rows) == ["cp1", "cp-b"]
    assert "--passwords" in caplog.text
