"""`fleetreserve drivers`, and the spreadsheets that it reads."""

import asyncio
import json
import stat

import pytest
from typer.testing import CliRunner

from controller.errors import InputError
from fleetreserve.cli import build_app
from fleetreserve.commands import drivers
from fleetreserve.people.sheet import read_drivers
from tests.fleetreserve.operator.rig import running, write_config
from tests.fleetreserve.people.rig import Phone, arrive

SHEET = (
    "Our drivers;;\n\n"
    "Driver;Plate;RFID;MAC address;Charger;Mon;Saturday;Target (%);Battery kWh;V2G;Phone\n"
    'Åsa Müller;B-A 1;"00123, 04 AB 77 12";;cp2;07:30:00;10:00 90%;80;57,5;nein;555\n'
    "Bob;;B1 B2X;VID:AABBCC001122;-;;;0,6;;;\n"
    "Total;;;;;;;;57,5;;\n"
)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_spreadsheet_as_people_save_it(tmp_path, encoding):
    (tmp_path / "d.csv").write_text(SHEET, encoding)
    changes, notes = read_drivers(tmp_path / "d.csv")
    assert [change.model_dump(exclude_unset=True) for change in changes] == [
        {
            "name": "Åsa Müller",
            "vehicle": "B-A 1",
            "tags": ["00123", "04 AB 77 12"],
            "places": ["cp2/1"],
            "week": "mon 07:30; sat 10:00 90%",
            "target_soc": 0.8,
            "capacity_kwh": 57.5,
            "allow_discharge": False,
        },
        {"name": "Bob", "tags": ["B1", "B2X"], "vehicle_ids": ["VID:AABBCC001122"], "target_soc": 0.6},
    ]
    assert "'Phone'" in notes[0] and "row 6" in notes[1]
    assert ["Windows-1252" in note for note in notes[2:]] == [True] * (encoding == "cp1252")


@pytest.mark.parametrize(
    ("text", "week"),
    [
        ("name;Mon;Tue;Sat\nEve;7:30, 17:00;07:30 80%;Off", "mon 07:30; mon 17:00; tue 07:30 80%"),
        ("name,Sun,week\nEve,off,6:00", "mon-sat 06:00"),
    ],
)
def test_the_columns_of_days_amend_the_plan(tmp_path, text, week):
    (tmp_path / "d.csv").write_text(text)
    assert read_drivers(tmp_path / "d.csv")[0][0].week == week


def test_names_in_another_code_page_are_not_garbled_in_silence(tmp_path):
    (tmp_path / "d.csv").write_text("name,tag\nМария,1\n", "cp1251")
    assert "UTF-8" in read_drivers(tmp_path / "d.csv")[1][0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,tag\nAnn,1.23457E+11", "row 2, tag: has been rounded"),
        ("name,tag\nAnn,123457\n ann,9", "row 3: has the same name as row 2"),
        ("name,tag\n,123457", "row 2: has no name"),
        ("name,tag\nAnn,#REF!", "row 2, column 'tag': holds a spreadsheet's error"),
        ("name,tag\nAnn\x1b[2J,123457", "row 2, column 'name': holds a control character"),
        ("name,tag\nAnn,123457,8", "row 2: has more cells"),
        (f"name,tag\nAnn,{'123457' * 50}", "row 2, tag: "),
        ("name,target\nAnn,120", "row 2, target: "),
        ("name,week\nAnn,mon 25:00", "row 2, week: .* no possible time"),
        ("name,alow discharge\nAnn,no", "did you mean allow_discharge"),
        ("tag\n123457", "no header row"),
    ],
)
def test_a_fault_is_named_by_its_place_and_quotes_no_tag(tmp_path, text, cause):
    (tmp_path / "d.csv").write_text(text)
    with pytest.raises(InputError, match=f"d.csv: .*{cause}") as refused:
        read_drivers(tmp_path / "d.csv")
    assert "23457" not in str(refused.value)


async def test_the_commands(tmp_path, monkeypatch):
    path, app = write_config(tmp_path), build_app("drivers")
    (tmp_path / "d.csv").write_text(SHEET)
    monkeypatch.setattr(drivers, "_BATCH_BYTES", 250)

    async def command(name, *args):
        words = ["drivers", name, str(path), *map(str, args)]
        done = await asyncio.to_thread(CliRunner().invoke, app, words, catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done.stdout

    async with running(path) as rig:
        assert (await command("import", tmp_path / "d.csv")).count("1 added") == 2
        assert (await command("import", tmp_path / "d.csv")).count("1 as they were") == 2
        await command("add", "Cy Ó", "--tag", "c1", "--week", "weekdays 6:00", "--place", "cp1")
        await command("set", "cy ó", "--tag", "c2", "--place", "cp3", "--clear", "week", "--no-discharge")
        confirmed = await command("trip", "Cy Ó", "--departure", "16:00", "--target-soc", 0.9)
        assert "leaves 2025-06-16 16:00:00 CEST, target 90%" in confirmed
        await arrive(rig, 0, "c1")
        shown = " ".join((await command("show", "Cy Ó")).split())
        for part in ("2 tags, cp1/1, cp3/1 week -", "16:00:00 CEST", "opted out", "at cp1/1"):
            assert part in shown
        assert "Åsa Müller" in await command("list")

        with pytest.raises(FileNotFoundError):
            await command("link", "Bob", "--qr", tmp_path / "missing" / "bob.png")
        assert not (await rig.get("drivers"))[0]["has_link"]
        phone = Phone(rig, (await command("link", "Bob", "--qr", tmp_path / "bob.png")).strip())
        assert (await phone.ask())["name"] == "Bob"
        assert stat.S_IMODE((tmp_path / "bob.png").stat().st_mode) == 0o600
        await command("revoke", "Bob")
        assert (await phone.send("GET", "car")).status_code == 401

        assert json.loads(await command("export", "Bob"))["driver"]["tags"] == 2
        with pytest.raises(InputError, match="--yes"):
            await command("erase", "Bob")
        await command("erase", "Bob", "--yes")
        with pytest.raises(InputError, match="no driver 'Bob'"):
            await command("show", "Bob")
