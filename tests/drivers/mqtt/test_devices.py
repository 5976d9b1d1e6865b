import json
import math
from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.clock import VirtualClock
from controller.fleet.table import Fleet
from drivers.mqtt.driver import MqttDevices
from drivers.mqtt.session import Message
from drivers.mqtt.settings import MqttCharger, MqttMeter, MqttSettings, MqttSiteMeter
from drivers.mqtt.topics import level
from tests.support import until

NOW = 1_900_000_000
STATE, SETPOINT = "fleetreserve/v1/chargers/a/1/state", "fleetreserve/v1/chargers/a/1/setpoint"


class Desk:
    """The driver on a virtual clock. `deliver` stands in for the broker."""

    def __init__(self, settings=None, **keys):
        keys = {"id": "a", "driver": "mqtt", "max_charge_kw": 11, "max_discharge_kw": 11, **keys}
        self.entry, self.clock = MqttCharger(**keys), VirtualClock(NOW)
        self.fleet = Fleet(self.clock, self.entry.specs())
        self.devices = MqttDevices(settings or MqttSettings(), self.fleet)
        self.devices.configure([self.entry])
        self.devices.link.connected = settings is None

    def meter(self, **keys):
        return self.devices.frequency_meter(MqttMeter(driver="mqtt", topic="m", **keys), 3)

    def deliver(self, topic, body, retained=False):
        payload = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.devices.link._receive(Message(topic, payload, retained))
        assert self.devices.counters["errors"] == 0

    def state(self, **keys):
        self.clock.advance(1)
        self.deliver(STATE, {"time": self.clock.utc(), "plugged": True, **keys})

    @property
    def refused(self):
        return {name[8:]: n for name, n in self.devices.counters.items() if n and name.startswith("refused_")}


@pytest.mark.parametrize(
    ("body", "retained", "cause"),
    [
        ({"time": NOW, "frequency_hz": 49}, True, "retained"),
        ({"time": NOW - 3.1, "frequency_hz": 49}, False, "stale"),
        ({"time": NOW + 2.1, "frequency_hz": 49}, False, "future"),
        ({"time": NOW - 1, "frequency_hz": 49}, False, "repeated"),
        ({"time": NOW - 2, "frequency_hz": 49}, False, "repeated"),
        ({"time": NOW, "frequency_hz": 49, "pad": "x" * 9000}, False, "size"),
        ({"frequency_hz": 49}, False, "invalid"),
        ({"time": "2030-03-17T17:46:40", "frequency_hz": 49}, False, "invalid"),
        ({"time": NOW * 1000, "frequency_hz": 49}, False, "invalid"),
        ({"time": NOW, "frequency_hz": math.nan}, False, "invalid"),
        ({"time": NOW, "frequency_hz": True}, False, "invalid"),
        (b"49", False, "invalid"),
        (b"\xff", False, "invalid"),
        (b"[" * 8000, False, "invalid"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_reading_that_is_not_fresh_changes_nothing(body, retained, cause):
    desk = Desk()
    meter = desk.meter()
    desk.deliver("m", {"time": "2030-03-17T18:46:39+01:00", "frequency_hz": 50.01})
    desk.deliver("m", body, retained)
    assert meter.latest() == (50.01, -1)  # As old as its own time.
    assert desk.refused == {cause: 1}


def test_readings_resume_after_the_clocks_are_set_back():
    desk = Desk()
    meter = desk.meter()
    desk.deliver("m", {"time": NOW, "frequency_hz": 50})
    desk.clock.epoch_s -= 3600
    desk.deliver("m", {"time": NOW - 3600, "frequency_hz": 49.9})
    assert meter.latest().value == 49.9


def test_a_meter_without_a_clock_is_read_only_live_and_within_the_rate():
    desk = Desk()
    meter = desk.meter(timestamps=False, field="grid.hz")
    desk.deliver("m", b"49.5", retained=True)
    assert meter.latest() is None
    for _ in range(250):
        desk.deliver("m", b"50.02")
    assert (meter.latest().value, desk.refused) == (50.02, {"retained": 1, "rate": 50})
    desk.clock.advance(1)
    desk.deliver("m", {"grid": {"hz": 49.98}})
    assert meter.latest() == (49.98, 1)


def test_a_site_meter_gives_power_or_currents():
    desk, topic = Desk(), "fleetreserve/v1/sites/yard%20%2B1/meter"
    meter = desk.devices.site_meter(MqttSiteMeter(driver="mqtt"), "yard +1")
    desk.deliver(topic, {"time": NOW - 1, "power_kw": -3})
    assert meter.latest() == (-3, None, -1)
    desk.deliver(topic, {"time": NOW, "currents_a": [1, 2, -3]})
    desk.deliver(topic, {"time": NOW + 1, "currents_a": [1, 2]})
    assert math.isnan(meter.latest().power_kw) and meter.latest().currents_a == (1, 2, -3)


@pytest.mark.parametrize(
    ("keys", "said", "kw"),
    [
        ({}, None, 0),
        ({}, True, 11),
        ({"watchdog": True}, None, 11),
        ({"watchdog": True}, False, 0),
        ({"watchdog": False}, True, 0),
        ({"discharge_without_watchdog": True}, None, 11),
    ],
)
def test_discharge_needs_a_declared_watchdog(keys, said, kw):
    desk = Desk(**keys)
    desk.state(watchdog=True)
    desk.state(watchdog=said)
    assert desk.fleet.max_discharge_kw[0] == kw


def test_a_state_fills_the_row_and_a_new_session_forgets_the_car():
    desk = Desk()
    fleet, car = desk.fleet, {"target_soc": 0.7, "departure": NOW + 9000}
    desk.deliver(STATE, {"time": NOW, "plugged": True}, retained=True)
    assert not fleet.online[0]
    desk.state(time=NOW - 2, session=1, power_kw=4, soc=0.5, currents_a=[17], max_charge_kw=7, vehicle=car)
    first = fleet.session[0]
    desk.state(session=1, soc=55)
    assert (fleet.power_kw[0], fleet.power_at_s[0], fleet.soc[0], fleet.l1_a[0]) == (4, -2, 0.5, 17)
    assert (fleet.target_soc[0], fleet.departure_utc_s[0], fleet.session[0]) == (0.7, NOW + 9000, first)
    desk.state(session=2, max_charge_kw=7, faulted=True)
    assert (fleet.target_soc[0], fleet.session[0] > first, fleet.max_charge_kw[0], fleet.faulted[0]) == (
        0.8,
        True,
        7,
        True,
    )
    assert math.isnan(fleet.soc[0])


_VALUES = st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=4)
_KEYS = "time power_kw soc energy_kwh currents_a session max_charge_kw max_discharge_kw vehicle departure"


@given(st.dictionaries(st.sampled_from(_KEYS.split()), _VALUES | st.lists(_VALUES), max_size=2))
def test_no_state_breaks_the_driver_or_widens_a_limit(keys):
    desk = Desk(watchdog=True)
    desk.state(**keys)
    desk.state(vehicle=keys)
    assert 0 <= desk.fleet.max_charge_kw[0] <= 11 and 0 <= desk.fleet.max_discharge_kw[0] <= 11


@given(st.text(min_size=1), st.text(min_size=1))
def test_an_id_is_one_level_of_its_own(one, other):
    assert not set(level(one)) & set("+#/$\0 ")
    assert (level(one) == level(other)) == (one == other)


async def test_setpoints_expire_and_a_removed_charger_is_released(mosquitto, monkeypatch):
    monkeypatch.setattr("drivers.mqtt.driver._SWEEP_S", 0.01)
    broker = mosquitto()
    desk = Desk(broker.settings(), watchdog_s=12, fallback_kw=4)
    fleet = desk.fleet
    async with broker.listen() as heard:
        desk.state()
        assert not fleet.online[0]  # No setpoint could reach it yet.
        await desk.devices.start()
        await until(lambda: desk.devices.link.connected)
        fleet.connectors[0].actuator.set_power(-7.5)
        (setpoint,) = await until(lambda: heard.json(SETPOINT))
        assert datetime.fromisoformat(setpoint["expires"]).timestamp() == desk.clock.utc() + 12
        assert (setpoint["power_kw"], setpoint["valid_s"], setpoint["fallback_kw"]) == (-7.5, 12, 4)

        for leave in (
            lambda: heard.link.publish("fleetreserve/v1/chargers/a/availability", b"offline"),
            lambda: desk.clock.advance(16),
            desk.devices.link._connection.close,
        ):
            desk.state()
            assert fleet.online[0]
            leave()
            await until(lambda: not fleet.online[0])

        await until(lambda: desk.devices.link.connected)
        desk.devices.configure([])
        (release,) = await until(lambda: heard.json(SETPOINT)[1:])
        assert (release["power_kw"], release["expires"]) == (4, None)
        desk.state()
        assert not fleet.online[0]
        await desk.devices.stop()


async def test_a_fallback_counts_once_a_setpoint_has_carried_it():
    desk = Desk(site="s")
    (connector,) = desk.fleet.connectors
    connector.set_share(0.5)
    desk.state(watchdog=True)
    assert desk.fleet.fallback_kw[0] == 11
    connector.actuator.set_power(3)
    assert (desk.fleet.fallback_kw[0], desk.fleet.loan_s[0]) == (5.5, 15)
    desk.state(watchdog=False)
    assert desk.fleet.loan_s[0] == math.inf


def test_an_empty_connector_behind_a_site_is_told_its_share(monkeypatch):
    desk, told = Desk(site="s"), []
    monkeypatch.setattr(desk.devices.link, "publish", lambda _, body: told.append(json.loads(body)))
    for share in (0.5, 0.5, 0.25):
        desk.fleet.connectors[0].set_share(share)
        desk.state(plugged=False)
    assert [(each["power_kw"], each["fallback_kw"]) for each in told] == [(5.5, 5.5), (2.75, 2.75)]
    assert desk.fleet.fallback_kw[0] == 2.75
    desk.clock.advance(30)
    desk.state(plugged=False)
    assert len(told) == 3


@pytest.mark.parametrize(
    ("power_kw", "life_s"), [(3, 40), (-3, 12), (9, 6)], ids=["own", "discharge", "loan"]
)
def test_a_discharge_and_a_loan_expire_sooner_than_other_setpoints(power_kw, life_s):
    desk, sent = Desk(site="s", fallback_kw=5, watchdog_s=12, sample_s=10), []
    desk.devices.link.publish = lambda topic, payload: sent.append(json.loads(payload))
    desk.fleet.connectors[0].actuator.set_power(power_kw)
    assert [setpoint["valid_s"] for setpoint in sent] == [life_s]


def test_a_fallback_does_not_count_if_its_setpoint_could_not_go_out():
    desk = Desk(site="s", fallback_kw=5)
    desk.devices.link.connected = False
    desk.fleet.connectors[0].actuator.set_power(3)
    assert desk.fleet.fallback_kw[0] == 11


def test_a_new_share_has_the_setpoint_sent_again_to_carry_it():
    desk = Desk(site="s")
    desk.state()
    desk.fleet.take_resends()
    desk.fleet.connectors[0].set_share(0.5)
    assert desk.fleet.resend[0]


def test_a_devices_own_discharge_limit_holds():
    desk = Desk(watchdog=True)
    desk.state(max_discharge_kw=4)
    assert desk.fleet.max_discharge_kw[0] == 4


def test_a_session_number_that_comes_round_again_does_not_outrank_the_soc():
    desk = Desk()
    desk.state(session=1, power_kw=0, soc=0.8)
    first = desk.fleet.session[0]
    desk.fleet.connectors[0].set_online(False)
    desk.state(session=1, power_kw=0, soc=0.2)
    desk.fleet.review_sessions()
    assert desk.fleet.session[0] > first


@pytest.mark.parametrize(
    ("fault", "text"), [("RCD tripped", "RCD tripped"), (17, "17"), ("x" * 900, "x" * 200), ({"a": 1}, "")]
)
def test_a_fault_keeps_the_devices_own_words_while_it_lasts(fault, text):
    desk = Desk()
    connector = desk.fleet.connectors[0]
    desk.state(faulted=True, fault=fault, serial=4711)
    assert (desk.fleet.faulted[0], connector.fault, connector.device.serial) == (True, text, "4711")
    desk.state(faulted=False, fault=fault)
    assert connector.fault == ""


def test_a_driver_is_known_by_a_hash_of_what_the_state_calls_it():
    desk, names = Desk(), []
    for session, driver in enumerate(("Card-7", "card-7", 8, " ", {"not": "text"})):
        desk.state(session=session)
        desk.state(session=session, driver=driver)
        names.append(desk.fleet.connectors[0].session.driver)
    assert names[0] == names[1] != names[2] and "card" not in names[0].lower()
    assert names[3:] == [None, None]
