"""Drivers' habits and word of their cars, in the running service."""

import pytest

from controller.clock import iso
from controller.errors import InputError
from controller.fleet import habits
from controller.fleet.habits import Arrival, Caution, Habits
from fleetreserve.record.past import past_sessions
from tests.controller.rig import NOON
from tests.fleetreserve.operator.rig import running, write_config
from tests.past import write_past

PLAIN = '[[charger]]\nid = "cp"\ndriver = "ocpp"\nmax_charge_kw = 11\n'
DELAYS = "[control]\ndelay_charging = true\ndeparture_risk = 0.1\n"


async def arrive(rig):
    rig.chargers.unplug(0)
    await rig.run(11)
    rig.chargers.plug(0, 0.3)
    await rig.run(2)


async def test_what_was_learnt_of_a_driver_survives_a_restart(tmp_path):
    path = write_config(tmp_path, chargers=1)

    async def ready_share(rig, driver, stay_s=0):
        await arrive(rig)
        (connector,) = rig.fleet.connectors
        connector.set_driver(driver)
        came_s = connector.session.arrival_utc_s
        await rig.operations.set_vehicle("cp1", departure_utc_s=came_s + 8000, who="test")
        share = (rig.fleet.ready_utc_s[0] - came_s) / 8000
        assert (await rig.get("chargers/cp1"))["ready"] == iso(rig.fleet.ready_utc_s[0])
        rig.clock.advance(stay_s)
        return share

    async with running(path) as rig:
        shares = [await ready_share(rig, "ann", stay_s=3998) for _ in range(4)]
        assert shares == pytest.approx([1, 1, 1, 0.5], abs=0.001)
        rig.chargers.unplug(0)
        utc_s = rig.clock.utc()
    async with running(path, utc_s + 60) as rig:
        assert await ready_share(rig, "ann") == pytest.approx(shares[-1])


@pytest.mark.parametrize("control", ["", DELAYS])
@pytest.mark.usefixtures("worker_on_a_thread")
async def test_a_car_waits_on_the_recorded_past_only_if_that_is_turned_on(tmp_path, control):
    write_past(tmp_path / "data", ["cp"], NOON)
    path = write_config(tmp_path, chargers=0, kw=2, more=PLAIN + control)
    async with running(path) as rig:
        await arrive(rig)
        item = await rig.get("chargers/cp")
        assert (item["ready"], item["waits_until"] is not None) == (None, bool(control))
        if control:
            path.write_text(path.read_text().replace("risk = 0.1", "risk = 0.2"))
            with pytest.raises(InputError, match="departure_risk needs a restart"):
                await rig.service.reloader.reload(who="test")


def test_only_recent_sessions_of_its_own_that_were_seen_whole_are_learnt_from(tmp_path, monkeypatch):
    write_past(tmp_path, ["a", "b", "north:c"], NOON, days=200, driver="ann")
    write_past(tmp_path, ["d"], NOON, seen_whole=False)
    write_past(tmp_path, ["e"], NOON, seen_whole=None)
    past = past_sessions(tmp_path, NOON, not_named_with=":")
    assert ({s.arrival.connector for s in past}, len(past)) == ({"a/1", "b/1"}, 360)
    assert past[-1][1:] == (12 * 3600, 20, 11, None, True)
    assert [s.arrival.utc_s for s in past] == sorted(s.arrival.utc_s for s in past)

    past = [
        s._replace(stated_s=50_000 + n, duration_s=s.duration_s * (n % 7 > 0)) for n, s in enumerate(past)
    ]
    one_by_one = Habits(Caution(), past)
    monkeypatch.setattr(habits, "SCORED_SESSIONS", 5)
    for arrival in (Arrival("a/1", "ann", NOON), Arrival("a/1", None, NOON), Arrival("z/1", None, NOON)):
        assert Habits(Caution(), past).expect(arrival) == one_by_one.expect(arrival)


async def test_a_soc_and_an_energy_from_the_api(tmp_path):
    path = write_config(tmp_path, chargers=1, kw=5)

    async def patch(rig, **body):
        return await rig.client.patch("chargers/cp1/vehicle", json=body)

    async def power_kw(rig, seconds=4):
        rig.dial.value = 49.8
        await rig.run(seconds)
        return rig.chargers.bank.power_kw[0]

    async with running(path, soc=0.8, faults=["no_soc"]) as rig:
        assert await power_kw(rig) >= 0
        for bad in ({"soc": 80}, {"energy_kwh": -1}, {"capacity_kwh": 0}, {"energy_kwh": 1, "target_soc": 1}):
            assert (await patch(rig, **bad)).status_code == 422
        done = await patch(rig, soc=0.8, capacity_kwh=5)
        assert done.json()["message"] == "cp1 connector 1: SOC 80%, capacity 5 kWh"
        assert await power_kw(rig) < -3
        assert await power_kw(rig, 120) >= 0  # It is trusted for 3 % of the battery.
        soc, utc_s = (await rig.get("chargers/cp1"))["soc"], rig.clock.utc()
        assert soc == pytest.approx(0.77, abs=0.005)

    async with running(path, utc_s + 5, faults=["no_soc"]) as rig:
        assert "out of sight" in (await patch(rig, soc=0.9)).text
        assert await power_kw(rig) >= 0
        item = await rig.get("chargers/cp1")
        assert (item["soc"], item["soc_source"]) == (pytest.approx(soc, abs=0.005), "outside")
        await rig.client.delete("chargers/cp1/vehicle")
        assert (await rig.get("chargers/cp1"))["soc_source"] == "assumed"

        await patch(rig, target_soc=0.9)
        before_kwh = rig.chargers.bank.import_kwh[0]
        await patch(rig, energy_kwh=0.09, departure=iso(rig.clock.utc() + 100))
        assert await power_kw(rig) == 11
        assert await power_kw(rig, 60) < 11
        assert rig.chargers.bank.import_kwh[0] - before_kwh >= 0.1

        rig.fleet.connectors[0].measure(soc=0.4)
        assert "reports the SOC itself" in (await patch(rig, soc=0.9)).json()["warnings"][0]
        assert rig.fleet.soc[0] == 0.4


async def test_a_soc_from_outside_does_not_erode_the_guaranteed_energy(tmp_path):
    path = write_config(tmp_path, chargers=0, more=PLAIN + "vehicle = { guaranteed_kwh = 10 }\n")
    async with running(path, faults=["no_soc"]) as rig:
        await rig.run(1)
        await rig.operations.set_vehicle("cp", soc=0.3, who="test")
        await rig.run(20)
        await rig.operations.set_vehicle("cp", soc=0.3, target_soc=0.9, who="test")
        assert rig.fleet.guaranteed_soc[0] == pytest.approx(0.45, abs=1e-4)


async def test_starts_are_counted_and_a_car_without_pauses_left_says_so(tmp_path):
    more = PLAIN + 'max_pauses = 1\nmin_charge_kw = 4\nvehicle = { target_soc = 0.5, departure = "07:30" }\n'
    async with running(write_config(tmp_path, chargers=0, kw=5, more=more)) as rig:
        for rig.dial.value in (50.2, 49.8, 50.2, 49.8):
            await rig.run(5)
        item = await rig.get("chargers/cp")
        assert (item["reason"], item["power_kw"]) == ("no_pause", 4)
        assert "4.0 kW" in item["advice"] and "max_pauses" in item["advice"]
        metrics = await rig.client.get(f"http://{rig.service.http_address}/metrics")
        assert "fleetreserve_vehicle_starts_total 2.0" in metrics.text
