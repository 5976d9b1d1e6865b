"""Drivers recognised by what OCPP stations and sources of vehicle data really send."""

import json

import pytest

from controller.fleet.interfaces import MemoryStore
from drivers.id_tags import DriverNames
from drivers.mqtt import vehicle_feed
from drivers.mqtt.session import Message
from drivers.mqtt.vehicle_feeds import VehicleFeeds
from drivers.mqtt.vehicle_settings import VehicleData
from fleetreserve.operations.statements import tell
from fleetreserve.people.changes import DriverChange
from fleetreserve.people.directory import Directory
from fleetreserve.people.driver import Driver
from fleetreserve.people.recognition import Recogniser
from tests.behaviours.rig import V2G, Rig, charger
from tests.fleetreserve.gateway.conftest import rig  # noqa: F401
from tests.fleetreserve.people.test_gateways import add

# ruff: noqa: F811


class EmptyStore(MemoryStore):
    def keys(self, prefix):
        return []


@pytest.mark.parametrize(
    ("version", "token", "local_droop"),
    [("1.6", "VID:AABBCC001122", False), ("2.1", "AA:BB:CC:00:11:22", False), ("2.1", "AABBCC001122", True)],
)
def test_an_opt_out_ends_a_stations_discharge(version, token, local_droop):
    keys = {"version": version, "config": {"negative_limits": True}} if version == "1.6" else {}
    station = charger("a", id_tag=token, **V2G | keys)
    with Rig(station, bid_kw=8, local_droop=local_droop) as yard:
        yard.run(5, 50.0)
        yard.run(12, 49.8)
        assert yard.true_kw("a") == pytest.approx(-8, abs=0.3)
        assert ("LocalFrequency" in str(yard.received("a", "SetChargingProfile"))) == local_droop
        directory = Directory(EmptyStore())
        recogniser = Recogniser(yard.fleet, directory)
        change = DriverChange(name="Ann", vehicle_ids=["aa-bb-cc-00-11-22"], allow_discharge=False)
        directory.put([change.applied_to(Driver(id="ann"), DriverNames(yard.fleet, yard.store))])
        yard.call(recogniser.review)
        yard.run(6, 49.8)  # Well within the life of a command.
        assert yard.true_kw("a") >= 0
        assert token.casefold() not in json.dumps(yard.store).casefold()


@pytest.mark.parametrize("entry_at", ["controller", "a"])
async def test_vehicle_data_names_the_car_at_a_gateway_until_it_proves_another(rig, monkeypatch, entry_at):
    await rig.start()
    service = rig.service if entry_at == "controller" else rig.gateways["a"]
    link = rig.service.devices.mqtt.link
    feeds = VehicleFeeds(link, service.fleet, service.recorder, tell)
    topics = {"soc": {"topic": "soc"}, "plugged": {"topic": "plugged"}}
    feeds.configure(
        [VehicleData(charger="a:cp1" if service is rig.service else "cp1", id="VIN1", **topics)], None
    )

    async def whose_after(seconds, *plugged):
        for payload in plugged:
            link._receive(Message("plugged", payload, False))
        for _ in range(seconds):
            feeds.sweep()
            await rig.run()
        return [
            c.session.vehicle_id
            for c in (rig.service.fleet.find("a:cp1"), rig.gateways["a"].fleet.find("cp1"))
        ]

    assert await whose_after(4, b"false", b"true") == [None, None]
    ann = await add(rig, "Ann", vehicle_ids=["vin1"])
    assert await whose_after(4) == [ann, ann]
    monkeypatch.setattr(vehicle_feed, "GRACE_S", 2)
    assert await whose_after(7, b"false") == [None, None]
    await feeds.stop()
