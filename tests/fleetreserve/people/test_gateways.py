"""Registered drivers behind gateways, judged by the gateways' emulated chargers."""

# ruff: noqa: F811

import zlib

import pytest

from controller.clock import iso
from controller.fleet.interfaces import Vehicle
from fleetreserve.gateway.protocol import copies
from fleetreserve.people.changes import DriverChange, TripChange
from tests.fleetreserve.gateway.conftest import rig  # noqa: F401
from tests.fleetreserve.gateway.rig import START
from tests.fleetreserve.people.rig import show_tag, stored_bytes
from tests.support import until


async def add(rig, name, **fields):
    return (await rig.service.phone.drivers.add(DriverChange(name=name, **fields), who="test"))[0]


def sent_bytes(rig):
    return b"".join(zlib.decompress(message.payload.partition(b"\n")[2]) for message in rig.broker.log)


@pytest.mark.parametrize("local", ["", "a"])
async def test_a_driver_added_while_plugged_in_is_recognised_and_may_opt_out(rig, local):
    await rig.start(local=local)
    drivers, bank = rig.service.phone.drivers, rig.chargers["a"].bank
    show_tag(rig.gateways["a"], 3, "04AB7712")
    rig.hz = 49.8
    await rig.run(3)
    assert b'"key"' not in sent_bytes(rig)
    ann = await add(rig, "Annika", tags=["04ab7712"], capacity_kwh=40.0)
    await rig.run(3)
    there = rig.service.fleet.find("a:cp3")
    assert (there.session.vehicle_id, rig.service.fleet.capacity_kwh[there.row]) == (ann, 40)
    assert bank.power_kw[3] < -5

    await drivers.change(ann, DriverChange(allow_discharge=False), who="test")
    await rig.run(3)
    assert bank.power_kw[3] >= 0 > bank.power_kw[2]
    await drivers.set_trip(ann, TripChange(charge_now=True), None, who="test")
    await rig.run(3)
    assert bank.power_kw[3] == 11
    assert b"annika" not in sent_bytes(rig).lower() and b"04ab7712" not in sent_bytes(rig).lower()


async def test_a_gateway_keeps_to_the_wishes_on_its_own_and_erases_when_it_is_back(rig):
    await rig.start()
    ann = await add(rig, "Ann", tags=["ann"], allow_discharge=False)
    traces = [ann.encode(), rig.service.people.names.of("ann").encode()]
    await rig.run(3)
    rig.cut("a")
    await rig.stop_gateway("a", crash=True)
    gateway = await rig.start_gateway("a")
    rig.chargers["a"].unplug(3)
    rig.chargers["a"].plug(3, 0.8)
    show_tag(gateway, 3, "ann")
    rig.hz = 49.8
    for _ in range(8):
        await rig.run()
        assert rig.chargers["a"].bank.power_kw[3] >= 0
    assert gateway.decider.role == "share" and rig.power_kw("a") < -5

    await rig.service.phone.drivers.erase(ann, who="test")
    await rig.saved()
    assert all(trace in stored_bytes(gateway) for trace in traces)
    rig.broker.cut.clear()
    await rig.run(6)
    await rig.saved()
    for service in (gateway, rig.service):
        await until(lambda service=service: not any(trace in stored_bytes(service) for trace in traces))
    assert rig.chargers["a"].bank.power_kw[3] >= 0


async def test_a_weekly_plan_at_a_gateways_place_yields_to_the_cars_report(rig):
    await rig.start()
    reloader = rig.service.reloader
    service = reloader.config.service.model_copy(update={"timezone": "Asia/Tokyo"})
    reloader.config = reloader.config.model_copy(update={"service": service})
    await add(rig, "Ann", places=["b:cp0"], week="daily 23:00 70%")
    fleet, row = rig.service.fleet, rig.service.fleet.find("b:cp0").row
    await rig.run(3)
    assert (fleet.departure_utc_s[row], fleet.target_soc[row]) == (START + 2 * 3600, 0.7)
    assert rig.gateways["a"].fleet.target_soc[0] == 0.5
    rig.gateways["b"].fleet.connectors[0].set_vehicle(Vehicle(departure_utc_s=START + 9000))
    await rig.run(2)
    assert fleet.departure_utc_s[row] == START + 9000


async def test_a_gateway_of_an_earlier_release_is_steered_while_a_car_has_an_opt_out_or_a_trip(rig):
    await rig.start(local="a")
    rig.gateways["a"].decider._drivers = None
    rig.hz = 49.8
    await rig.run(3)
    assert rig.chargers["a"].bank.power_kw[3] < -5
    drivers = rig.service.phone.drivers
    ann = await add(rig, "Ann", places=["a:cp3"], allow_discharge=False)
    await rig.run(3)
    assert rig.chargers["a"].bank.power_kw[3] >= 0 > rig.power_kw("a")
    await drivers.erase(ann, who="test")
    await rig.run(3)
    assert rig.chargers["a"].bank.power_kw[3] >= 0 > rig.power_kw("a")

    rig.chargers["a"].unplug(3)
    bob = await add(rig, "Bob", places=["a:cp2"])
    await drivers.set_trip(bob, TripChange(departure=iso(START + 3600), target_soc=0.9), None, who="test")
    await rig.run(4)
    assert rig.chargers["a"].bank.power_kw[2] == 11


async def test_many_drivers_reach_a_gateway_over_several_orders(rig, monkeypatch):
    monkeypatch.setattr(copies, "_ENTRIES_PER_MESSAGE", 50)
    await rig.start()
    changes = [DriverChange(name=f"driver {n}", tags=[f"tag {n}"]) for n in range(150)]
    await rig.service.phone.drivers.take_list(changes, who="test")
    await rig.run()
    assert 0 < len(rig.gateways["a"].people.directory) < 150
    await rig.run(4)
    assert len(rig.gateways["a"].people.directory) == 150
    rig.broker.log.clear()
    await rig.run()
    assert b'"entries"' not in sent_bytes(rig) and b'"key"' not in sent_bytes(rig)


async def test_a_later_trip_and_a_later_token_behind_a_gateway(rig):
    await rig.start()
    ann = await add(rig, "Ann", tags=["04AB7799"], week="daily 07:30 80%")
    trip = TripChange(departure=iso(START + 5 * 86400), target_soc=1.0)
    await rig.service.phone.drivers.set_trip(ann, trip, None, who="test")
    for tag in ("VID:AABBCCDDEEFF", "04.AB.77.99"):
        show_tag(rig.gateways["a"], 3, tag)
    await rig.run(4)
    for connector in (rig.service.fleet.find("a:cp3"), rig.gateways["a"].fleet.find("cp3")):
        fleet, row = connector.fleet, connector.row
        assert (connector.session.vehicle_id, fleet.target_soc[row]) == (ann, 0.8)
        assert fleet.departure_utc_s[row] <= START + 86400
