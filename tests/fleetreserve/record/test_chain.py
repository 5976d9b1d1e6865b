"""What the service does to its record passes the check, and what anybody else does fails it."""

import hashlib
import json
import logging
import math
import re
import shutil
import sqlite3
import struct
import threading
from contextlib import closing
from pathlib import Path

import pytest

from controller.errors import InputError
from controller.reserve.bids import Bid
from controller.reserve.declarations import Declaration
from fleetreserve.cli import build_app
from fleetreserve.record import writer
from fleetreserve.record.backup import back_up
from fleetreserve.record.chain import ChainWriter, Entry, Kind, block_body, canonical_ticks
from fleetreserve.record.declarations import declaration_entry
from fleetreserve.record.digests import Handed, daily_digests, read_handed
from fleetreserve.record.gaps import is_backfill
from fleetreserve.record.reading import open_record
from fleetreserve.record.schema import FILE_NAME
from fleetreserve.record.verification import verify_record
from tests.controller.rig import NOON, Rig, car
from tests.fleetreserve.record.test_record import count, record, recording
from tests.support import ROOT, wait_for

MIDNIGHT = NOON + 43_200


@pytest.fixture(autouse=True)
def prompt(monkeypatch):
    monkeypatch.setattr(writer, "_WRITE_EVERY_S", 0.005)


def rig_at(utc_s):
    rig = Rig([car(0.7)], 10)
    rig.clock.epoch_s = utc_s
    return rig


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Ticks 1 to 10 before midnight and 11 to 20 after it. Tick 5 lacked a gateway and was backfilled."""
    folder, rig = tmp_path_factory.mktemp("original"), rig_at(MIDNIGHT - 10)
    with recording(folder, rig) as recorder:
        recorder.enter(
            declaration_entry(Declaration(MIDNIGHT, MIDNIGHT + 900, 4, MIDNIGHT - 10), rig.inputs.product)
        )
        for number in range(1, 21):
            recorder.add(rig.step(49.9 + number / 1000), ("a",) if number == 5 else ())
        recorder.backfill("a", [(round((MIDNIGHT - 6) * 1000), (49.9, None, 2.0, 1.5, 0.0))])
    return folder


@pytest.fixture
def folder(original, tmp_path):
    shutil.copy(original / FILE_NAME, tmp_path)
    return tmp_path


def edit(folder, script):
    with closing(sqlite3.connect(folder / FILE_NAME)) as database:
        database.executescript(script)


def digests(folder):
    with open_record(folder) as opened:
        return [Handed(day.digest, day.day) for day in daily_digests(opened)]


def compute_anew(folder):
    """As an editor who knows the canonical form would."""
    with closing(sqlite3.connect(folder / FILE_NAME)) as database, database:
        previous = "0" * 64
        for number, utc_ms, kind, body, _ in database.execute("SELECT * FROM chain ORDER BY id").fetchall():
            if kind == "ticks" and (span := json.loads(body))["first"] > 10:
                rows = database.execute("SELECT * FROM ticks WHERE id >= ?", (span["first"],)).fetchall()
                body = block_body(
                    span["first"], rows[-1][0], hashlib.sha256(canonical_ticks(rows)).hexdigest()
                )
            previous = hashlib.sha256(f"{previous} {number} {utc_ms} {kind} {body}".encode()).hexdigest()
            database.execute("UPDATE chain SET body = ?, hash = ? WHERE id = ?", (body, previous, number))
        for table in ("ticks", "chain"):
            database.execute(
                f"UPDATE sqlite_sequence SET seq = (SELECT max(id) FROM {table}) WHERE name = '{table}'"
            )


def append(folder, *entries):
    with closing(sqlite3.connect(folder / FILE_NAME)) as database, database:
        chain = ChainWriter(database)
        for entry in entries:
            chain.append(entry)


def digest_command(capsys, *args):
    code = build_app("digest")(["digest", *map(str, args)], standalone_mode=False)
    return code or 0, capsys.readouterr().out


def test_an_untouched_record_passes_and_says_that_it_was_backfilled(folder):
    result = verify_record(folder, handed=digests(folder))
    assert (result.fault, result.ticks) == (None, 20)
    assert result.notes == ("gateways' backfill has amended ticks 1 times, as the chain shows",)


def test_the_documented_program_gives_the_same_digests(folder):
    (program,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/record.md").read_text(), re.DOTALL)
    printed = []
    names = {"print": lambda day, digest: printed.append(Handed(digest, day))}
    exec(program.replace("record.sqlite", (folder / FILE_NAME).as_posix()), names)
    names["db"].close()
    assert printed == digests(folder)[:1]


def test_the_canonical_form_is_the_same_before_and_after_sqlite():
    stored = struct.pack(">3d", 0, 1, 2.5) + bytes.fromhex("7ff8000000000000")
    assert canonical_ticks([(-0.0, True, 2.5, -math.nan)]) == canonical_ticks([(0, 1, 2.5, None)]) == stored


@pytest.mark.parametrize(
    ("script", "place"),
    [
        ("UPDATE ticks SET power_kw = power_kw + 0.001 WHERE id IN (3, 13)", "from 2025-06-16T23:59:50Z"),
        ("UPDATE ticks SET emulated = 1 WHERE id = 20", "from 2025-06-17T00:00:00Z"),
        ("UPDATE ticks SET power_kw = 'none' WHERE id = 12", "from 2025-06-17T00:00:00Z"),
        ("UPDATE ticks SET power_kw = 0 WHERE id = 5", "23:59:54Z has been changed other than by a backfill"),
        ("DELETE FROM ticks WHERE id = 7", "lacks 1 of its ticks"),
        ("DELETE FROM ticks WHERE id <= 10", "lacks 10 of its ticks"),
        (
            "UPDATE ticks SET id = -id WHERE id IN (2, 3); UPDATE ticks SET id = 5 + id WHERE id < 0",
            "changed",
        ),
        ("INSERT INTO ticks (utc_ms) VALUES (1750000000000)", "added after the chain's last"),
        ("INSERT INTO ticks (id, utc_ms) VALUES (-1, 1750000000000)", "inserted before the chain's first"),
        (
            "UPDATE chain SET body = replace(body, '4.0', '5.0') WHERE kind = 'declared'",
            "link 2 of the chain",
        ),
        ("UPDATE chain SET utc_ms = utc_ms - 1 WHERE kind = 'declared'", "link 2 of the chain"),
        ("UPDATE chain SET utc_ms = 'then' WHERE kind = 'declared'", "link 2 of the chain"),
        ("DELETE FROM chain WHERE kind = 'declared'", "links are missing before link 3"),
        ("DELETE FROM chain WHERE id > 3; DELETE FROM ticks WHERE id > 10", "links are missing after link 3"),
        ("UPDATE sqlite_sequence SET seq = 25 WHERE name = 'ticks'", "ticks are missing at the end"),
        ("DELETE FROM chain", "the chain has been deleted"),
    ],
)
def test_an_edit_shows_at_its_first_place(folder, script, place):
    edit(folder, script)
    assert place in verify_record(folder).fault


@pytest.mark.parametrize(
    ("script", "place"),
    [
        ("DELETE FROM chain WHERE id > 3; DELETE FROM ticks WHERE id > 10", "links are missing before"),
        ("INSERT INTO ticks (utc_ms) VALUES (1750000000000)", "inserted or removed before"),
    ],
)
def test_a_service_that_runs_on_does_not_cover_an_edit_up(folder, script, place):
    edit(folder, script)
    record(folder, rig_at(MIDNIGHT + 60), 2)
    assert place in verify_record(folder).fault


@pytest.mark.parametrize(
    ("script", "day"),
    [
        ("UPDATE ticks SET power_kw = 0 WHERE id = 15", "2025-06-17"),
        ("DELETE FROM ticks WHERE id > 15", "2025-06-17"),
        ("UPDATE chain SET body = replace(body, '4.0', '5.0') WHERE kind = 'declared'", "2025-06-16"),
        ("DELETE FROM chain; DELETE FROM sqlite_sequence", "2025-06-16"),
    ],
)
def test_a_chain_that_is_computed_anew_shows_only_against_a_handed_digest(folder, script, day):
    handed = digests(folder)
    edit(folder, script)
    compute_anew(folder)
    assert verify_record(folder).fault is None
    assert verify_record(folder, handed=handed).fault.startswith(f"{day}: the record does not have")


def test_a_span_checks_its_own_ticks_and_any_that_were_moved_into_it(folder):
    edit(folder, "UPDATE ticks SET power_kw = 0 WHERE id = 3")
    assert verify_record(folder, MIDNIGHT).fault is None
    edit(folder, "UPDATE ticks SET utc_ms = utc_ms + 3600000 WHERE id = 3")
    assert "has been changed" in verify_record(folder, MIDNIGHT).fault


def test_an_appended_amendment_cannot_rewrite_a_tick_that_lacked_nothing(folder):
    with closing(sqlite3.connect(folder / FILE_NAME)) as database:
        query = "SELECT frequency_hz, signal, baseline_kw, power_kw, shortfall_kw, 0 FROM ticks WHERE id = 3"
        before = list(database.execute(query).fetchone())
    edit(folder, "UPDATE ticks SET power_kw = 9 WHERE id = 3")
    content = {"gateway": "a", "ticks": [[3, before, [*before[:3], 9, *before[4:]]]]}
    append(folder, Entry(round(MIDNIGHT + 20) * 1000, Kind.AMENDED, content))
    assert "other than by a backfill" in verify_record(folder).fault


def test_a_backfill_never_replaces_a_frequency():
    before = (49.9, None, 0, 0, 0, 1)
    assert is_backfill(before, (49.9, None, 2, 1, 0, 0)) and not is_backfill(before, (50, None, 2, 1, 0, 0))


def test_a_block_cannot_hold_a_tick_of_a_closed_day(folder):
    edit(folder, "UPDATE ticks SET utc_ms = utc_ms - 3600000 WHERE id = 15")
    compute_anew(folder)
    assert "has a tick of another time" in verify_record(folder).fault


def test_a_tick_that_is_slipped_in_while_the_service_runs_is_not_sealed(tmp_path):
    rig = rig_at(NOON)
    with recording(tmp_path, rig) as recorder:
        recorder.add(rig.step())
        wait_for(lambda: count(tmp_path, "ticks"))
        edit(tmp_path, f"INSERT INTO ticks (utc_ms) VALUES ({NOON * 1000 + 500})")
        recorder.add(rig.step())
    assert "inserted or removed before" in verify_record(tmp_path).fault


def test_an_entry_for_a_closed_day_needs_a_digest_of_its_own(folder):
    handed, rig = digests(folder)[:1], rig_at(MIDNIGHT - 3600)
    record(folder, rig, 2)
    rig.clock.epoch_s += 7200
    record(folder, rig, 2)
    assert "2025-06-16 has entries that were written after" in verify_record(folder, handed=handed).fault
    assert [each.place[-2:] for each in digests(folder)] == ["16", "17", "16", "17"]
    assert verify_record(folder, handed=digests(folder)[:3]).fault is None


def test_a_return_to_a_closed_day_cannot_do_without_the_link_that_shows_it(folder):
    edit(folder, f"INSERT INTO chain VALUES (NULL, {NOON * 1000}, 'sold', '{{}}', '')")
    compute_anew(folder)
    assert "is out of place" in verify_record(folder).fault


def test_restarts_clock_jumps_a_backup_and_a_digest_of_a_running_service_are_no_edits(tmp_path):
    rig, handed = rig_at(NOON), []
    with recording(tmp_path, rig) as recorder:
        for jump_s in (0, -2, 400, -400, 15 * 365 * 86_400, -15 * 365 * 86_400, 0, 0):
            rig.clock.epoch_s += jump_s
            written = count(tmp_path, "ticks") + 1
            recorder.add(rig.step(49.9))
            wait_for(lambda written=written: count(tmp_path, "ticks") == written)
            handed += digests(tmp_path)
        (restored := tmp_path / "restored").mkdir()
        back_up(tmp_path, restored / FILE_NAME)  # Also what a kill leaves.
    record(restored, rig, 3)
    result = verify_record(restored, handed=handed)
    assert (result.fault, result.ticks) == (None, 11)


def test_a_full_disk_drops_ticks_but_no_entry_and_breaks_nothing(tmp_path, monkeypatch):
    turn, write_batch = threading.Lock(), writer.Recorder._write_batch

    def in_its_turn(recorder):
        with turn:
            return write_batch(recorder)

    monkeypatch.setattr(writer.Recorder, "_write_batch", in_its_turn)
    monkeypatch.setattr(writer, "MAX_WAITING_TICKS", 20)
    rig = rig_at(MIDNIGHT - 10)
    with recording(tmp_path, rig) as recorder:
        recorder.add(rig.step(49.9))
        wait_for(lambda: count(tmp_path, "ticks") == 1)
        recorder._database.execute("PRAGMA max_page_count = 1")
        recorder.put("big", "x" * 100_000)
        wait_for(lambda: recorder.failure)
        recorder.enter(declaration_entry(Declaration(0, 900, 4, rig.clock.utc()), rig.inputs.product))
        with turn:  # A tick that the writer was trying out meanwhile would escape being dropped.
            for _ in range(40):
                recorder.add(rig.step(49.9))
        rounds = recorder._rounds
        wait_for(lambda: recorder._rounds > rounds + 2)
        recorder._database.execute("PRAGMA max_page_count = 1000000")
        wait_for(lambda: recorder.failure is None)
    result = verify_record(tmp_path)
    assert (result.fault, result.ticks + recorder.dropped_ticks) == (None, 41)
    with open_record(tmp_path) as opened:
        kinds = [kind for (kind,) in opened.database.execute("SELECT kind FROM chain ORDER BY id")]
        assert (kinds, len(opened.events(kind="digest"))) == (
            ["begin", "ticks", "declared", "day", "ticks"],
            1,
        )


def test_retention_deletes_whole_blocks_and_the_digests_still_hold(folder, monkeypatch):
    monkeypatch.setattr("fleetreserve.record.retention._BATCH", 3)
    handed = digests(folder)
    monkeypatch.setattr(writer, "_WRITE_EVERY_S", 0.1)  # It is closed after the first batch.
    with recording(folder, rig_at(MIDNIGHT + 86_405), retention_days=1):
        wait_for(lambda: count(folder, "ticks") < 20)
    result = verify_record(folder, handed=handed)
    assert (result.fault, result.ticks) == (None, 10)
    assert "10 ticks have been deleted as past their retention" in result.notes
    edit(folder, "DELETE FROM ticks")
    assert "lacks 10 of its ticks" in verify_record(folder).fault


def test_an_old_tick_that_comes_after_a_deletion_gets_a_deletion_of_its_own(folder, monkeypatch):
    monkeypatch.setattr(writer, "_PRUNE_EVERY_S", 0)
    with recording(folder, rig_at(MIDNIGHT + 86_405), retention_days=1) as recorder:
        wait_for(lambda: count(folder, "ticks") == 10)
        links = count(folder, "chain")
        recorder.add_unseen(NOON, Bid(), ())
        wait_for(lambda: count(folder, "chain") > links and count(folder, "ticks") == 10)
    assert verify_record(folder).fault is None


def test_a_write_that_fails_after_its_links_leaves_none_of_them_behind(tmp_path, monkeypatch):
    failures = [sqlite3.OperationalError("disk I/O error")]

    def fail_once(_):
        if failures:
            raise failures.pop()
        return {}

    rig = rig_at(NOON)
    with recording(tmp_path, rig) as recorder:
        monkeypatch.setattr(writer, "oldest_gaps", fail_once)
        recorder.enter(declaration_entry(Declaration(0, 900, 4, NOON), rig.inputs.product))
        recorder.add(rig.step())
        wait_for(lambda: count(tmp_path, "ticks"))
    assert (verify_record(tmp_path).fault, count(tmp_path, "chain")) == (None, 3)


def test_ticks_from_before_the_chain_are_said_to_be_unchained(tmp_path):
    edit(tmp_path, Path(__file__).with_name("record_v1.sql").read_text())
    assert "has no hash chain" in verify_record(tmp_path).notes[0]
    record(tmp_path, rig_at(NOON + 60), 3)
    result = verify_record(tmp_path)
    assert (result.fault, result.ticks) == (None, 3)
    assert result.notes[0].startswith("2 ticks up to 2025-06-16T12:00:01Z are unchained")


def test_a_tick_of_an_outage_is_backfilled_by_two_gateways(tmp_path):
    with recording(tmp_path, rig_at(NOON)) as recorder:
        recorder.add_unseen(NOON, Bid(up_kw=5, down_kw=5), ("a", "b"))
        for name in "ab":
            recorder.backfill(name, [(round(NOON * 1000), (49.9, None, 1.0, 0.5, 0.0))])
    assert verify_record(tmp_path).fault is None
    with open_record(tmp_path) as opened:
        assert next(opened.ticks())[:6] == (NOON, 49.9, 5, 5, 2, 1)


def test_a_finished_day_is_logged_and_becomes_an_event(tmp_path, caplog):
    caplog.set_level(logging.INFO, "fleetreserve.record")
    record(tmp_path, rig_at(MIDNIGHT - 1), 2)
    digest, day = digests(tmp_path)[0]
    assert f"digest for {day} is {digest}" in caplog.text
    with open_record(tmp_path) as opened:
        assert [(event.subject, event.detail) for event in opened.events()] == [(day, {"digest": digest})]


@pytest.mark.parametrize("flags", [(), ("--json",)])
def test_what_the_command_prints_can_be_handed_over_and_checked(folder, capsys, flags):
    (file := folder / "handed").write_text(digest_command(capsys, folder, *flags)[1].upper(), "utf-16")
    assert [each.digest for each in read_handed(file)] == [each.digest for each in digests(folder)]
    assert digest_command(capsys, folder, "--verify", file)[0] == 0
    edit(folder, "UPDATE ticks SET power_kw = 0 WHERE id = 15")
    compute_anew(folder)
    code, printed = digest_command(capsys, folder, "--verify", file, *flags)
    assert code == 1 and "(2025-06-17): the record does not have this digest" in printed


def test_the_command_lists_the_days_of_a_span(folder, capsys):
    (folder / "fleet.toml").write_text('service.data_dir = "."')
    printed = digest_command(capsys, folder / "fleet.toml", "--to", "2025-06-17", "--json")[1]
    (day,) = json.loads(printed)["days"]
    assert day == {"day": "2025-06-16", "digest": digests(folder)[0].digest, "ticks": 10, "finished": True}


@pytest.mark.parametrize(
    ("text", "cause"), [("nothing", "has no digest"), ("\n" + "a" * 63, "line 2: a digest has 64")]
)
def test_a_file_without_whole_digests_is_refused(tmp_path, text, cause):
    (tmp_path / "handed").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_handed(tmp_path / "handed")
