import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from controller.errors import InputError
from fleetreserve.cli import build_app
from fleetreserve.market.ledger import Ledger
from fleetreserve.record import backup
from fleetreserve.record.reading import open_record
from fleetreserve.record.schema import FILE_NAME, open_for_writing
from tests.fleetreserve.operator.rig import running, write_config


def command(*args):
    build_app("backup")(["backup", *map(str, args)], standalone_mode=False)


def add_ticks(database, count):
    with database:
        database.executemany("INSERT INTO ticks (utc_ms) VALUES (?)", [(n,) for n in range(count)])


@pytest.fixture
def record(tmp_path):
    (tmp_path / "out").mkdir()
    with closing(open_for_writing(tmp_path / FILE_NAME)) as database:
        database.execute("PRAGMA synchronous = OFF")
        add_ticks(database, 5000)
        yield database


def test_the_onboarded_chargers_and_the_markets_ledger_are_copied_beside_the_record(tmp_path, record, capsys):
    (tmp_path / "fleet.toml").write_text('[service]\ndata_dir = "."\n')
    (tmp_path / "chargers.json").write_text('{"format": 1, "chargers": []}')
    (ledger := Ledger(tmp_path).path).parent.mkdir()
    with closing(sqlite3.connect(ledger)) as live:
        live.executescript("PRAGMA journal_mode = WAL; CREATE TABLE sent (id); INSERT INTO sent VALUES (7)")
        command(tmp_path / "fleet.toml", tmp_path / "out" / "copy", "--json")
    chargers, market = map(Path, json.loads(capsys.readouterr().out)["other_files"])
    assert (chargers.name, market.name) == ("copy.chargers.json", "copy.market.sqlite")
    assert chargers.read_text() == (tmp_path / "chargers.json").read_text()
    assert [file.stat().st_mode & 0o777 for file in (tmp_path / "out").iterdir()] == [0o600] * 3
    with closing(sqlite3.connect(market)) as copy:
        assert copy.execute("SELECT * FROM sent").fetchall() == [(7,)]


async def test_a_backup_of_a_running_service_restores_it(tmp_path, capsys):
    config = write_config(tmp_path)
    async with running(config) as rig:
        await rig.run(5)
        await rig.operations.pause(who="test")
        command(config, tmp_path, "--json")
        await rig.operations.resume(who="test")
    result = json.loads(capsys.readouterr().out)
    (copy,) = tmp_path.glob("record-*")
    assert (result["file"], result["ticks"], copy.stat().st_mode & 0o777) == (str(copy), 5, 0o600)
    shutil.rmtree(tmp_path / "data")
    (tmp_path / "data").mkdir()
    shutil.copy(copy, tmp_path / "data" / FILE_NAME)
    async with running(config) as rig:
        assert (await rig.run(1)).mode == "paused"
    with open_record(tmp_path / "data") as restored:
        assert len(list(restored.ticks())) == len(list(restored.samples())) == 6


def test_it_finishes_with_one_snapshot_though_every_step_meets_a_write(tmp_path, record, monkeypatch):
    monkeypatch.setattr(backup, "_PAGES_PER_STEP", 2)
    shares = []

    def write(share):
        assert share > max(shares, default=0), "the copy began again"
        shares.append(share)
        add_ticks(record, 50)

    assert backup.back_up(tmp_path, tmp_path / "out/copy", write).ticks == 5000
    assert len(shares) > 10 and [path.name for path in (tmp_path / "out").iterdir()] == ["copy"]
    with open_record(tmp_path / "out/copy") as copy:
        assert len(list(copy.ticks())) == 5000


def test_a_damaged_record_leaves_no_backup(tmp_path, record):
    record.close()
    data = bytearray((tmp_path / FILE_NAME).read_bytes())
    data[-4096 * 3 + 3000 : -4096 * 2] = bytes(1096)
    (tmp_path / FILE_NAME).write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        backup.back_up(tmp_path, tmp_path / "out/copy")
    assert not list((tmp_path / "out").iterdir())


def test_it_does_not_fill_the_disk(tmp_path, record, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**7))
    with pytest.raises(InputError, match="MB free, and has 10 MB"):
        backup.back_up(tmp_path, tmp_path / "out/copy")
    assert not list((tmp_path / "out").iterdir())


@pytest.mark.parametrize(
    ("data_dir", "target", "cause"),
    [
        (".", FILE_NAME, "never overwrites"),
        (".", "missing/copy", "cannot be written"),
        (".", "missing/", "no such folder"),
        ("out", "copy", "no record here"),
    ],
)
def test_refusals(tmp_path, record, data_dir, target, cause):
    (tmp_path / "fleet.toml").write_text(f'[service]\ndata_dir = "{data_dir}"')
    with pytest.raises(InputError, match=cause):
        command(tmp_path / "fleet.toml", f"{tmp_path}/{target}")
