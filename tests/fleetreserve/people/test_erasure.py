"""Exporting a driver, and erasing them from the very bytes of the record."""

import json
import sqlite3

from controller.clock import iso
from controller.fleet.habits import Arrival
from fleetreserve.people import erasure
from fleetreserve.record.reading import open_record
from tests.controller.rig import NOON
from tests.fleetreserve.operator.rig import running, write_config
from tests.fleetreserve.people.rig import Phone, add, arrive, call, show_tag, stored_bytes
from tests.support import until

NAME, PLATE = "Annika Beispiel", "B-AB 4711"


def traces_of(rig, driver_id):
    driver = rig.service.people.directory.get(driver_id)
    return [text.encode() for text in (NAME, PLATE, driver.id, driver.link, *driver.hashes)]


async def test_a_driver_is_exported_and_erased_and_the_record_stays_whole(tmp_path):
    async with running(write_config(tmp_path, chargers=2, kw=15)) as rig:
        await rig.run(11)
        await arrive(rig, 0, "04AB7712")  # From before she was registered.
        rig.chargers.unplug(0)
        ann = await add(rig, NAME, vehicle=PLATE, tags=["04AB7712"], week="daily 07:00 55%")
        bob = await add(rig, "Bob", tags=["bob"])
        phone = await Phone.of(rig, ann)
        await phone.ask("PUT", "discharge", allow=False)
        for _ in range(3):
            await arrive(rig, 0, "04AB7712")
            rig.clock.advance(400)
        await arrive(rig, 0, "04AB7712")
        await arrive(rig, 1, "bob")
        traces, name = traces_of(rig, ann), rig.service.people.names.of("04AB7712")
        habits, arrival = rig.fleet._habits, Arrival("elsewhere/1", name, rig.clock.utc())
        assert habits.expect(arrival).kept_share < 0.1

        held = await rig.get(f"drivers/{ann}/export")
        assert (held["driver"]["name"], held["driver"]["week"]) == (NAME, "mon-sun 07:00 55%")
        assert [session["vehicle_id"] for session in held["sessions"]] == [None, *[ann] * 4]
        assert [entry["action"] for entry in held["audit"]][-2:] == ["change-driver", "export-driver"]
        assert "days" in held["earnings"] and bob not in json.dumps(held)
        assert all(trace in stored_bytes(rig.service) for trace in traces)
        with open_record(rig.service.recorder.path) as record:
            before = list(record.ticks()), [(s.plug_in_utc_s, s.charger) for s in record.sessions()]

        await call(rig, "DELETE", f"drivers/{ann}")
        assert not [trace for trace in traces if trace in stored_bytes(rig.service)]
        with open_record(rig.service.recorder.path) as record:
            assert (list(record.ticks()), [(s.plug_in_utc_s, s.charger) for s in record.sessions()]) == before
            assert bob in {session.vehicle_id for session in record.sessions()}
        assert habits.expect(arrival).kept_share == 1
        assert (await phone.send("GET", "car")).status_code == 401
        await call(rig, "GET", f"drivers/{ann}", 404)

        # Her car is still there: its charger names the tag again, and it must still not be discharged.
        show_tag(rig.service, 0, "04AB7712")
        rig.dial.value = 49.8
        await rig.run(5)
        assert rig.chargers.bank.power_kw[0] >= 0 > rig.chargers.bank.power_kw[1]
        rig.chargers.unplug(0)
    assert not [trace for trace in traces if trace in stored_bytes(rig.service)]


async def test_the_money_is_as_it_was_after_an_erasure(tmp_path):
    async def money(rig):
        rig.clock.advance(60)
        await rig.run()
        month = await rig.get("earnings")
        return month["net_eur"], month["vehicles_eur"], {v["id"]: v["earned_eur"] for v in month["vehicles"]}

    async with running(write_config(tmp_path, chargers=2, kw=0)) as rig:
        phone = await Phone.of(rig, ann := await add(rig, NAME, places=["cp1"]))
        await rig.run(3)
        bid = {"kw": 10, "price_eur_mw_h": 9000, "end": iso(rig.clock.utc() + 40)}
        await call(rig, "POST", "bids", bids=[bid])
        await rig.run(45)
        *totals, shares = await money(rig)
        assert (await phone.ask(route="earnings"))["this_month_eur"] == shares[ann] > 0
        await call(rig, "DELETE", f"drivers/{ann}")
        rig.chargers.unplug(0)
        *totals_after, shares_after = await money(rig)
        assert (totals_after, sorted(shares_after.values())) == (totals, sorted(shares.values()))
        assert await rig.service.recorder.saved()
        assert [name[:7] for name in shares_after.keys() - shares.keys()] == ["erased-"]
        assert ann not in shares_after and ann.encode() not in stored_bytes(rig.service)


async def test_an_erasure_that_fails_is_finished_after_a_restart(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise sqlite3.OperationalError("database or disk is full")

    path = write_config(tmp_path, chargers=1)
    async with running(path) as rig:
        await Phone.of(rig, ann := await add(rig, NAME, vehicle=PLATE, tags=["ann"]))
        await arrive(rig, 0, "ann")
        await arrive(rig, 0)
        traces = traces_of(rig, ann)
        with monkeypatch.context() as patch:
            patch.setattr(erasure, "erase", refuse)
            assert "keeps trying" in (await call(rig, "DELETE", f"drivers/{ann}", 503))["detail"]
    assert any(trace in stored_bytes(rig.service) for trace in traces)
    async with running(path, NOON + 60) as rig:
        await until(lambda: not any(trace in stored_bytes(rig.service) for trace in traces))
