import csv
import io
import math
import sqlite3
from contextlib import closing, contextmanager
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.errors import InputError
from controller.estimation.snapshot import State
from controller.fleet.interfaces import ConnectorSpec
from fleetreserve.record import schema, writer
from fleetreserve.record.backup import back_up
from fleetreserve.record.export import write_chargers, write_delivery
from fleetreserve.record.reading import open_record
from fleetreserve.record.writer import Recorder
from tests.controller.rig import NOON, Rig, car
from tests.support import wait_for


@contextmanager
def recording(folder, rig, retention_days=400, charger_retention_days=30):
    recorder = Recorder(
        folder, rig.clock, retention_days=retention_days, charger_retention_days=charger_retention_days
    )
    try:
        yield recorder
    finally:
        recorder.close()


def record(folder, rig, seconds, frequency_hz=49.9, **retention):
    with recording(folder, rig, **retention) as recorder:
        for _ in range(seconds):
            recorder.add(rig.step(frequency_hz))


def exported(folder, write=write_delivery, *span):
    with open_record(folder) as opened:
        write(text := io.StringIO(), opened, *span)
    return list(csv.reader(io.StringIO(text.getvalue())))


def count(folder, table):
    with closing(sqlite3.connect(folder / schema.FILE_NAME)) as database:
        return database.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


def test_ticks_export_as_delivery_csv_with_unknown_values_empty(tmp_path):
    rig = Rig([car(0.7)], 10)
    record(tmp_path, rig, 2)
    rig.chargers.inject(0, "disconnect")
    record(tmp_path, rig, 1, 40.0)
    header, *rows = exported(tmp_path)
    assert header[:6] == ["time", "frequency_hz", "bid_up_kw", "bid_down_kw", "baseline_kw", "power_kw"]
    assert [row[:6] for row in rows] == [
        ["2025-06-16T12:00:00Z", "49.9", "10.0", "10.0", "0.0", "0.0"],
        ["2025-06-16T12:00:01Z", "49.9", "10.0", "10.0", "0.0", "-5.0"],
        ["2025-06-16T12:00:02Z", "", "10.0", "10.0", "0.0", ""],
    ]
    assert exported(tmp_path, write_delivery, NOON + 1, NOON + 2)[1:] == rows[1:2]


def test_every_connector_is_recorded_also_one_added_later_and_its_name_stays_text(tmp_path):
    rig = Rig([car(0.7)], 10)
    with recording(tmp_path, rig) as recorder:
        recorder.add(rig.step(49.9))
        rig.fleet.configure([ConnectorSpec(id="=1+1'; DROP TABLE ticks", max_charge_kw=11)])
        recorder.add(rig.controller.tick(rig.inputs))
    assert [row[1:] for row in exported(tmp_path, write_chargers)[1:]] == [
        ["c0", "1", "-5.0", "0.0", "0.7", "active"],
        ["c0", "1", "-5.0", "-5.0", "0.7", "active"],
        ["'=1+1'; DROP TABLE ticks", "1", "", "", "", "offline"],
    ]


@given(st.lists(st.tuples(*[st.just(math.nan) | st.floats(-15000, 15000)] * 3, st.sampled_from(State))))
def test_samples_survive_packing_to_the_watt(rows):
    setpoint_kw, power_kw, soc, state = np.array(rows, dtype=float).reshape(-1, 4).T
    samples = schema.Samples(
        setpoint_kw=setpoint_kw, power_kw=power_kw, soc=soc, state=state.astype(np.uint8)
    )
    for name, column in vars(schema.unpack(schema.pack(samples))).items():
        np.testing.assert_allclose(column, getattr(samples, name), atol=0.00051, rtol=0)


@pytest.mark.parametrize("migrated", [False, True])
def test_a_record_of_format_1_opens_whole(tmp_path, migrated):
    with closing(sqlite3.connect(tmp_path / schema.FILE_NAME)) as database:
        database.executescript(Path(__file__).with_name("record_v1.sql").read_text())
    if migrated:
        with recording(tmp_path, Rig([car()])) as recorder:
            assert recorder.get("kept") == {"a": 1}
    assert exported(tmp_path)[2][:6] == ["2025-06-16T12:00:01Z", "49.9", "10.0", "10.0", "0.0", "-5.0"]
    assert exported(tmp_path, write_chargers)[2][1:] == ["c0", "1", "-5.0", "-5.0", "0.7", "active"]
    with open_record(tmp_path) as opened:
        assert [(event.kind, event.detail) for event in opened.events()] == [("note", {"text": "hello"})]
        (session,) = opened.sessions()
        assert astuple(session) == ("c0", 1, NOON, None, 0.0, 11.0, *[None] * 7)
        assert (opened.state("kept"), opened.state("other")) == ({"a": 1}, None)
    back_up(tmp_path, tmp_path / "copy.sqlite")
    with open_record(tmp_path / "copy.sqlite") as copy:
        assert list(copy.sessions()) == [session]
        assert copy.database.execute("PRAGMA user_version").fetchone() == (4 if migrated else 1,)


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (f"PRAGMA application_id = {schema.APPLICATION_ID}; PRAGMA user_version = 99", "is in format 99"),
        ("CREATE TABLE theirs (a)", "not a fleetreserve record"),
        (None, "not a database"),
    ],
)
def test_a_file_that_is_not_ours_is_refused_and_left_alone(tmp_path, script, message):
    path = tmp_path / schema.FILE_NAME
    if script is None:
        path.write_text("time,frequency_hz\n" * 20)
    else:
        with closing(sqlite3.connect(path)) as database:
            database.executescript(script)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        record(tmp_path, Rig([]), 1)
    with pytest.raises(InputError, match=message):
        exported(tmp_path)
    assert path.read_bytes() == before


def test_charger_samples_expire_before_ticks(tmp_path):
    rig = Rig([car()])
    record(tmp_path, rig, 3)
    for days, ticks, samples in ((31, 4, 1), (370, 2, 1)):
        rig.clock.advance(days * 86400)
        with recording(tmp_path, rig) as recorder:
            recorder.add(rig.step())
            expected = (ticks, samples)
            wait_for(
                lambda expected=expected: (count(tmp_path, "ticks"), count(tmp_path, "samples")) == expected
            )


async def test_a_wall_clock_that_jumps_ahead_deletes_nothing(tmp_path):
    rig = Rig([car()])
    with recording(tmp_path, rig) as recorder:
        recorder.add(rig.step())
        rig.clock.epoch_s += 1000 * 86400
        recorder.add(rig.step())
        assert await recorder.saved(20)
    assert count(tmp_path, "samples") == 2


def test_a_full_disk_loses_nothing_until_the_buffer_is_full_and_then_only_the_oldest(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "MAX_WAITING_TICKS", 300)
    rig = Rig([car(0.7)], 10)
    with recording(tmp_path, rig) as recorder:
        recorder._database.execute("PRAGMA max_page_count = 1")  # SQLite's own "database or disk is full".
        recorder.put("big", "x" * 100_000)
        assert "full" in wait_for(lambda: recorder.failure)
        for _ in range(320):
            recorder.add(rig.step(49.9))
        recorder._database.execute("PRAGMA max_page_count = 1000000")
        wait_for(lambda: recorder.failure is None)
    times = [row[0] for row in exported(tmp_path)[1:]]
    assert (len(times) + recorder.dropped_ticks, times[-1]) == (320, "2025-06-16T12:05:19Z")
    assert 19 <= recorder.dropped_ticks <= 20
    assert times == sorted(times)
    assert count(tmp_path, "state") == 1


@pytest.mark.parametrize("window", [7, 100_000])
def test_ticks_from_a_wrong_clock_do_not_stop_the_pruning_of_the_others(tmp_path, monkeypatch, window):
    monkeypatch.setattr("fleetreserve.record.retention._WINDOW", window)
    monkeypatch.setattr("fleetreserve.record.retention._BATCH", 5)
    monkeypatch.setattr(writer, "_WRITE_EVERY_S", 0.005)
    rig = Rig([car()], 0)
    rig.clock.epoch_s += 365 * 86400
    record(tmp_path, rig, 12)
    rig.clock.epoch_s -= 365 * 86400
    record(tmp_path, rig, 30)
    rig.clock.advance(100 * 86400)
    with recording(tmp_path, rig):
        wait_for(lambda: count(tmp_path, "samples") == 12)
    assert count(tmp_path, "ticks") == 42


def test_a_clock_that_is_behind_at_the_start_does_not_stop_the_pruning(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_PRUNE_EVERY_S", 0)
    rig = Rig([car()], 0)
    record(tmp_path, rig, 3)
    rig.clock.epoch_s -= NOON
    with recording(tmp_path, rig):
        rig.clock.epoch_s += NOON
        rig.clock.advance(31 * 86400)
        wait_for(lambda: count(tmp_path, "samples") == 0)
