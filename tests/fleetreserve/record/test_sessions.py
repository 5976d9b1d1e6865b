import json
import sqlite3
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from controller.fleet.memory import Memory
from controller.fleet.session import Identity, Override
from fleetreserve.record.reading import open_record
from fleetreserve.record.schema import FILE_NAME
from fleetreserve.record.sessions import SessionHistory
from fleetreserve.record.upgrade import gather_sessions
from fleetreserve.record.writer import Recorder
from tests.controller.rig import NOON, Rig, car
from tests.fleetreserve.operator.rig import running, write_config


@contextmanager
def recorded(folder, rig, down_s=0, meanwhile=lambda: None):
    """One run of the service, ending in an orderly stop."""
    recorder = Recorder(folder, rig.clock, retention_days=400, charger_retention_days=30)
    try:
        gather_sessions(recorder)
        rig.restart(down_s, meanwhile=meanwhile, memory=Memory(recorder, SessionHistory(recorder)))
        yield
        rig.fleet.save_sessions()
    finally:
        recorder.close()


def history(folder):
    with open_record(folder) as record:
        sessions = list(record.sessions())
    spans = [
        (s.charger, s.plug_in_utc_s - NOON, s.plug_out_utc_s and s.plug_out_utc_s - NOON) for s in sessions
    ]
    return sorted(spans), [session.energy_kwh for session in sessions]


def test_a_session_goes_on_across_a_restart_and_ends_at_unplugging(tmp_path):
    rig = Rig([car(0.4)], 9)
    with recorded(tmp_path, rig):
        rig.run(61, 50.2)
    with recorded(tmp_path, rig):
        rig.run(20)
        rig.chargers.unplug(0)
    assert history(tmp_path) == ([("c0", 0, 81)], [pytest.approx(rig.bank.import_kwh[0], abs=9 * 4 / 3600)])


def test_a_session_is_recorded_with_what_habits_are_learnt_from(tmp_path):
    rig = Rig([car(0.4), car(0.4)], 0)
    with recorded(tmp_path, rig):
        rig.run(20, 50.0)
        rig.chargers.unplug(0)
        rig.chargers.plug(0)
        rig.fleet.connectors[0].set_driver("5f3a")
        rig.fleet.connectors[0].set_override(Override(departure_utc_s=NOON + 600, charge_now=True))
        rig.fleet.connectors[1].set_override(Override(departure_utc_s=1e300))
        rig.run(20, 50.0)
        rig.chargers.unplug(0)
    with open_record(tmp_path) as record:
        *found, whole = record.sessions()
    assert [session.seen_whole for session in found] == [False, False]
    assert (whole.driver, whole.stated_utc_s, whole.finished) == ("5f3a", NOON + 600, False)
    assert whole.seen_whole is whole.had_soc is True
    assert whole.peak_kw == pytest.approx(11, abs=0.5)


@pytest.mark.parametrize("empty_s", [10, 2400])
def test_two_cars_around_a_restart_are_two_sessions(tmp_path, empty_s):
    rig = Rig([car(0.3), car(0.3)], 0)
    with recorded(tmp_path, rig):
        rig.run(600, 50.0, dt_s=10)
    with recorded(tmp_path, rig, 60, lambda: (rig.chargers.unplug(0), rig.chargers.unplug(1))):
        rig.run(empty_s, dt_s=10)
        rig.chargers.plug(0)
        rig.run(600, dt_s=10)
        rig.chargers.unplug(0)
    assert history(tmp_path)[0] == [("c0", 0, 600), ("c0", 660 + empty_s, 1260 + empty_s), ("c1", 0, 600)]


def test_a_session_that_the_earlier_release_has_ended_meanwhile_stays_as_that_left_it(tmp_path):
    rig = Rig([car(0.4)], 0)
    with recorded(tmp_path, rig):
        rig.run(20, 50.0)
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as database, database:
        database.execute("UPDATE stays SET ended = 1, seen_ms = seen_ms + 100000, energy_kwh = 3")
    with recorded(tmp_path, rig, 200, lambda: rig.chargers.unplug(0)):
        rig.run(20)
    assert history(tmp_path) == ([("c0", 0, 120)], [3])


async def test_the_sessions_of_a_record_from_before_their_own_key_go_on(tmp_path):
    car_report = {"energy_request_kwh": 10.0, "capacity_kwh": 50.0}
    word = {"departure_utc_s": NOON + 9000, "target_soc": None, "charge_now": False}
    state = {
        "ocpp/cp1/1": {"transaction": "t7", "start": [], "vehicle": car_report},
        "operations/needs": [["cp2", 1, word, NOON - 20, 0.6], ["cp3", 1, word, NOON - 20, 0.1]],
    }
    (tmp_path / "data").mkdir()
    with closing(sqlite3.connect(tmp_path / "data" / FILE_NAME)) as database, database:
        database.executescript(Path(__file__).with_name("record_v1.sql").read_text())
        database.executescript("DELETE FROM stays; DELETE FROM state")
        rows = [(name, (NOON - 7200) * 1000, (NOON - 30) * 1000) for name in ("cp1", "cp2", "cp3")]
        database.executemany("INSERT INTO stays VALUES (?, 1, ?, ?, 0, 10, 11)", rows)
        database.executemany(
            "INSERT INTO state VALUES (?, ?)", [(k, json.dumps(v)) for k, v in state.items()]
        )
    for _ in range(2):
        async with running(write_config(tmp_path)) as rig:
            tick = await rig.run(2)
            first, second, third = rig.fleet.connectors
            assert first.session.identity == Identity("ocpp", "t7")
            assert tick.snapshot.target_soc[0] == pytest.approx(0.6 + 10 / 50, abs=0.001)
            assert (second.override, third.override) == (Override(**word), Override())
            assert [event.subject for event in await rig.events("need-dropped")] == ["cp3"]
    assert history(tmp_path / "data")[0] == [
        ("cp1", -7200, None),
        ("cp2", -7200, None),
        ("cp3", -7200, -20),
        ("cp3", 1, None),
    ]
