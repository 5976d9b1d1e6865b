import random

from fleetreserve.record import writer
from fleetreserve.record.erasure import forget_vehicle
from fleetreserve.record.schema import SessionRow
from tests.controller.rig import NOON, Rig
from tests.fleetreserve.record.test_record import count, recording


async def test_no_copy_of_an_erased_vehicle_stays_in_any_page(tmp_path, monkeypatch):
    """Rows that come in no order move between pages, and leave copies of themselves behind."""
    monkeypatch.setattr(writer, "_WRITE_EVERY_S", 0.005)
    draw, now_ms = random.Random(1), round(NOON * 1000)
    shares = [
        ("cp" * draw.randrange(1, 9), at_ms, draw.choice(["car-gone", "car-here"]))
        for at_ms in draw.sample(range(10**9), 20_000)
    ]
    insert = f"INSERT INTO shares VALUES (0, ?, 1, ?, 0, ?{', 0' * 8})"
    with recording(tmp_path, Rig([])) as recorder:
        recorder.write("shares", lambda database: database.executemany(insert, shares))
        recorder.put("drivers/1", "name-gone" * 2000)
        assert await recorder.saved(30)
        for name in ("gone", "here"):  # These still wait to be written.
            row = SessionRow(f"cp{name[0]}", 1, now_ms, now_ms, True, 1.0, 11.0)
            recorder.add_session(row._replace(driver=f"tag-{name}", vehicle_id=f"car-{name}"))
        recorder.put("drivers/1", None)
        assert await recorder.rewrite(lambda database: forget_vehicle(database, "car-gone", "erased-1"))
        files = b"".join(file.read_bytes() for file in tmp_path.glob("record.*"))
    assert (b"-gone" in files, b"tag-here" in files) == (False, True)
    assert (count(tmp_path, "stays"), count(tmp_path, "shares")) == (2, len(shares))


async def test_a_rewrite_that_fails_changes_nothing_and_the_record_goes_on(tmp_path):
    def halfway(database):
        database.execute("DELETE FROM state")
        raise ValueError

    with recording(tmp_path, Rig([])) as recorder:
        recorder.put("kept", 1)
        assert not await recorder.rewrite(halfway)
        recorder.put("later", 2)
    assert count(tmp_path, "state") == 2
