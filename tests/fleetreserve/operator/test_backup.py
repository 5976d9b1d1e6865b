import json
import shutil
from contextlib import closing
from types import SimpleNamespace

import pytest

from controller.errors import InputError
from fleetreserve.cli import build_app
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
