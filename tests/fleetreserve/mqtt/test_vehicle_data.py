"""What others publish of a car, through Mosquitto to the real service, judged by an emulated car."""

import itertools
import json
from contextlib import asynccontextmanager

import pytest

from controller.errors import InputError
from drivers.mqtt import vehicle_feeds
from fleetreserve.record import writer
from fleetreserve.service.devices import load_checked
from tests.controller.rig import NOON
from tests.fleetreserve.operator.rig import running, write_config
from tests.support import until

CAR, POINT = "teslamate/cars/1", "evcc/loadpoints/1"
TESLA = f'preset = "teslamate"\nbase_topic = "{CAR}"\nat_site = {{ topic = "geofence", one_of = ["Home"] }}'
EVCC = f'preset = "evcc"\nbase_topic = "{POINT}"'
BAY = (
    'follows = "connector"\nbase_topic = "bay"\nsoc = { topic = "soc", scale = 0.01 }\n'
    + "".join(f'{key} = {{ topic = "{key}" }}\n' for key in ("target_soc", "energy_kwh", "capacity_kwh"))
    + 'departure = { topic = "departure" }'
)
_marks = itertools.count()


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(writer, "_WRITE_EVERY_S", 0.01)
    monkeypatch.setattr(vehicle_feeds, "SWEEP_S", 1e6)


def configured(folder, address, entry, vehicle='target_soc = 0.5, departure = "07:30"'):
    """One two-way charger that reports no SOC."""
    more = (
        '[[charger]]\nid = "cp"\ndriver = "ocpp"\nmax_charge_kw = 11\nmax_discharge_kw = 11\n'
        f'vehicle = {{ {vehicle} }}\n[mqtt]\nbroker = "{address}"\nconnector_interval_s = 0\n'
        f'[[vehicle_data]]\ncharger = "cp"\n{entry}\n'
    )
    return write_config(folder, chargers=0, kw=5, more=more)


class Yard:
    def __init__(self, rig, heard, base):
        self.rig, self.heard, self.base, self.chargers = rig, heard, base, rig.chargers
        self.link, self.marks = rig.service.devices.mqtt.link, []
        self.link.subscribe("mark", lambda message: self.marks.append(message.payload))

    async def say(self, **values):
        """Retained, as evcc and TeslaMate publish. Returns once the service has them."""
        publish(self.heard, self.base, **values)
        mark = str(next(_marks)).encode()
        self.heard.link.publish("mark", mark, retain=True, replace=False)
        await until(lambda: mark in self.marks)

    async def run(self, seconds=3, hz=50.0):
        """Returns the car's true power."""
        self.rig.dial.value = hz
        for _ in range(seconds):
            self.rig.service.devices.vehicle_data.sweep()
            await self.rig.run()
        return float(self.chargers.bank.power_kw[0])

    async def shown(self, *keys):
        item = await self.rig.get("chargers/cp")
        return tuple(item[key] for key in keys)

    async def next_car(self, soc, after_s=20):
        self.chargers.unplug(0)
        await self.run(1)
        self.rig.clock.advance(after_s)
        await self.run(3)  # The service takes the jump for a stall.
        self.chargers.plug(0, soc)


def publish(heard, base, **values):
    for name, value in values.items():
        heard.link.publish(f"{base}/{name}", str(value).encode(), retain=True, replace=False)


@asynccontextmanager
async def yard_of(broker, path, base, utc_s=NOON, true_soc=0.6, **retained):
    async with broker.listen(f"{base}/#") as heard:
        publish(heard, base, **retained)
        await until(lambda: len(heard) >= len(retained))
        async with running(path, utc_s, soc=true_soc, faults=["no_soc"]) as rig:
            yard = Yard(rig, heard, base)
            await yard.say()
            yield yard
            assert not yard.link.counters["errors"]


async def test_a_car_is_known_by_when_and_where_it_plugs_in(mosquitto, tmp_path):
    broker = mosquitto()
    path = configured(tmp_path, broker.address, TESLA)
    away = {"plugged_in": "true", "geofence": "Home", "usable_battery_level": 90, "charge_limit_soc": 50}
    async with yard_of(broker, path, CAR, **away) as yard:
        await yard.say(usable_battery_level=91)  # It was at another charger before this car came.
        assert await yard.run(hz=49.8) >= 0
        await yard.say(plugged_in="false", geofence="Work")
        await yard.next_car(0.3)
        await yard.say(plugged_in="true", usable_battery_level=88)  # At the same time, in another town.
        assert await yard.run(hz=49.8) >= 0
        await yard.say(plugged_in="false", geofence="Home")
        yard.rig.clock.advance(400)
        await yard.say(plugged_in="true", usable_battery_level=87)  # Next to it, but later.
        assert await yard.run(hz=49.8) >= 0
        assert await yard.shown("soc_source") == ("assumed",)

        yard.chargers.unplug(0)
        await yard.run(1)
        yard.rig.clock.advance(1)
        await yard.say(plugged_in="false", usable_battery_level=80, charge_limit_soc=60)
        await yard.next_car(0.8, after_s=200)
        await yard.say(plugged_in="true")
        assert await yard.run(5, hz=49.8) < -3
        assert await yard.shown("soc_source", "target_soc") == ("outside", 0.6)
        utc_s = yard.rig.clock.utc()

    async with yard_of(broker, path, CAR, utc_s + 400, true_soc=0.8) as yard:
        assert await yard.run(15, hz=49.8) >= 0
        assert await yard.shown("soc", "target_soc") == (pytest.approx(0.8, abs=0.01), 0.6)
        await yard.say(usable_battery_level=79)
        assert await yard.run(5, hz=49.8) < -3
        await yard.say(plugged_in="false")  # But a car is still here.
        yard.rig.clock.advance(61)
        assert await yard.run(hz=49.8) >= 0
        assert await yard.shown("soc_source", "target_soc") == ("assumed", 0.5)


async def test_a_value_of_unknown_age_can_only_ask_for_more(mosquitto, tmp_path):
    broker = mosquitto()
    path = configured(tmp_path, broker.address, BAY, 'target_soc = 0.5, departure = "14:30"')
    less = {"soc": 90, "target_soc": 0.1, "energy_kwh": 1, "capacity_kwh": 10, "departure": NOON + 90_000}
    async with yard_of(broker, path, "bay", true_soc=0.2, **less) as yard:
        assert await yard.run(hz=49.8) == 11
        assert yard.rig.fleet.connectors[0].session.outside == yard.rig.fleet.connectors[0].vehicle
        await yard.say(soc=90, target_soc=0.1)
        assert await yard.run(hz=49.8) < 0
        await yard.next_car(0.2)  # What was heard during the last session is of the last car.
        assert await yard.run(hz=49.8) == 11
        yard.chargers.unplug(0)
        await yard.run(1)
        yard.rig.clock.advance(1)
        await yard.say(soc=91)
        await yard.next_car(0.2, after_s=700)  # And this is too old.
        assert await yard.run(hz=49.8) == 11

    (tmp_path / "more").mkdir()
    more = {"soc": 5, "target_soc": 0.9, "energy_kwh": 0, "capacity_kwh": 80, "departure": NOON + 7200}
    async with yard_of(broker, configured(tmp_path / "more", broker.address, BAY), "bay", **more) as yard:
        assert await yard.run(hz=49.8) == 11
        shown = await yard.shown("soc", "soc_trusted", "target_soc", "departure")
        assert shown == (pytest.approx(0.05, abs=0.001), False, 0.9, "2025-06-16T14:00:00Z")


async def test_evcc_sets_the_plan_but_allows_no_discharge_and_bad_messages_change_nothing(
    mosquitto, tmp_path, caplog
):
    broker = mosquitto()
    path = configured(tmp_path, broker.address, EVCC)
    async with yard_of(broker, path, POINT, connected="false", vehicleSoc=0, effectivePlanSoc=0) as yard:
        await yard.say(connected="true", vehicleSoc=60.5, effectivePlanSoc=40, effectivePlanTime="")
        assert await yard.run(5, hz=49.8) >= 0
        await yard.say(effectivePlanSoc=90, effectivePlanTime=int(NOON + 3600))
        assert await yard.run(hz=49.8) == 11
        before = await yard.shown("soc_source", "target_soc", "departure")
        assert before == ("outside", 0.9, "2025-06-16T13:00:00Z")

        for text in ("unavailable", "9" * 9000, "900", *[json.dumps({"a": n}) for n in range(120)]):
            publish(yard.heard, POINT, effectivePlanSoc=text)
        await yard.say()
        await yard.run(1)
        assert await yard.shown("soc_source", "target_soc", "departure") == before
        assert all(yard.link.counters[f"refused_{cause}"] for cause in ("size", "invalid", "rate"))
        assert caplog.text.count("ignored a message") == 3

        await yard.say(effectivePlanSoc=0, effectivePlanTime=int(NOON - 60))
        await yard.run(1)
        assert await yard.shown("target_soc", "departure") == (0.5, "2025-06-17T05:30:00Z")

        path.write_text(path.read_text() + 'departure = { topic = "leaves" }\n')
        await yard.rig.service.reloader.reload(who="test")
        await yard.say()
        await yard.say()  # The first may have overtaken the new subscriptions.
        await yard.say(leaves="16:15")
        await yard.run(1)
        assert await yard.shown("departure") == ("2025-06-16T14:15:00Z",)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('charger = "cp"', 'charger = "north:cp"', "there is no charger 'north:cp'"),
        (f'base_topic = "{POINT}"', "", "needs base_topic"),
        ('preset = "evcc"', "", "at least one of"),
        ('preset = "evcc"', 'soc = { topic = "s" }', "plugged is needed"),
        ('[mqtt]\nbroker = "127.0.0.1:1"\nconnector_interval_s = 0', "", "needs this table"),
    ],
)
def test_an_entry_that_cannot_work_is_refused(tmp_path, old, new, message):
    path = configured(tmp_path, "127.0.0.1:1", EVCC)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        load_checked(path)
