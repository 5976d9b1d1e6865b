"""Emulated MQTT chargers and meters on one connection. They share no message code with the driver."""

import contextlib
import json
import math
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import partial
from typing import Any, Literal, TypeAlias

from controller.clock import Clock
from controller.errors import InputError
from controller.fleet.interfaces import SiteMeter, SiteReading, Source
from drivers.mqtt.session import OFFLINE, ONLINE, Link, Message
from drivers.mqtt.settings import MqttCharger, MqttMeter, MqttSettings, MqttSiteMeter
from drivers.mqtt.topics import charger_topic, site_meter_topic
from simulators.emulators.bank import REBOOT_S, Bank
from simulators.emulators.settings import MeterEmulation

MqttMeterFault: TypeAlias = Literal["hang", "disconnect", "frozen", "dead_grid"]
METER_PERIOD_S = 0.2


def _nested(values: dict[str, Any]) -> dict[str, Any]:
    """Turns dotted keys into nested tables."""
    body: dict[str, Any] = {}
    for field, value in values.items():
        *path, key = field.split(".")
        table = body
        for step in path:
            table = table.setdefault(step, {})
        table[key] = value
    return body


def _site_message(settings: MqttSiteMeter, reading: SiteReading) -> dict[str, Any]:
    """In the meter's own layout, unit and sign."""
    power = reading.power_kw / (-settings.scale if settings.reversed else settings.scale)
    values: dict[str, Any] = {settings.field or "power_kw": power}
    currents_a = reading.currents_a or (0.0, 0.0, 0.0)
    if settings.phase_power_fields:
        sum_a = sum(currents_a)
        powers = [power * (current_a / sum_a if sum_a else 1 / 3) for current_a in currents_a]
        values |= zip(settings.phase_power_fields, powers, strict=True)
        currents_a = (abs(currents_a[0]), abs(currents_a[1]), abs(currents_a[2]))
    if settings.current_fields:
        return _nested(values | dict(zip(settings.current_fields, currents_a, strict=True)))
    return _nested(values | {"currents_a": reading.currents_a and currents_a})


class _Station:
    def __init__(
        self, link: Link, settings: MqttCharger, bank: Bank, rows: Sequence[int], clock: Clock
    ) -> None:
        self._link, self._bank, self._rows, self._clock = link, bank, rows, clock
        self._topic = partial(charger_topic, link.settings.root, settings.id)
        self._period_s = max(settings.sample_s, bank.emulations[rows[0]].sample_s)
        self._due_s = self._booted_s = 0.0
        self._present: bool | None = None
        self._plugged = dict.fromkeys(rows, False)
        self._sessions = dict.fromkeys(rows, 0)
        self._newest_utc_s = dict.fromkeys(rows, -math.inf)
        self._departures: dict[int, float | None] = {}
        for number, row in enumerate(rows, 1):
            link.subscribe(self._topic(number, "setpoint"), partial(self._obey, row))

    def tick(self) -> None:
        bank, first = self._bank, self._rows[0]
        if (first, "reboot") in bank.fault_changes and bank.has(first, "reboot"):
            self._booted_s = bank.time_s + REBOOT_S
            for row in self._rows:
                bank.halt(row)
        for row in self._rows:
            if bank.plugged[row] and not self._plugged[row]:
                self._arrive(row)
            self._plugged[row] = bool(bank.plugged[row])
        if self._present is False and self._booted_s and bank.time_s >= self._booted_s:
            self._booted_s = 0.0
            for row in self._rows:
                bank.steer(row, bank.fallback_kw[row])
        self.announce(bank.time_s >= self._booted_s and not bank.has(first, "disconnect"))
        mute = not (self._present and self._link.connected) or bank.has(first, "hang")
        if bank.time_s >= self._due_s and not mute:
            self._due_s = max(self._due_s + self._period_s, bank.time_s + self._period_s / 2)
            for number, row in enumerate(self._rows, 1):
                self._link.publish(self._topic(number, "state"), json.dumps(self._state(row)).encode())

    def announce(self, present: bool) -> None:
        """In place of a last will, which a connection has only one of."""
        if present != self._present:
            self._present = present
            self._link.publish(self._topic("availability"), ONLINE if present else OFFLINE)

    def _arrive(self, row: int) -> None:
        self._bank.steer(row, self._bank.fallback_kw[row])
        self._sessions[row] += 1
        stay_s = self._bank.emulations[row].departure_in_s
        self._departures[row] = stay_s and self._clock.utc() + stay_s

    def _state(self, row: int) -> dict[str, Any]:
        bank, emulation = self._bank, self._bank.emulations[row]
        state = {
            "time": self._clock.utc(),
            "plugged": self._plugged[row],
            "faulted": bank.has(row, "error"),
            "watchdog": not bank.has(row, "no_watchdog"),
            "vendor": emulation.vendor,
            "model": emulation.model,
        }
        if self._plugged[row]:
            state["session"] = self._sessions[row]
            state["vehicle"] = {"target_soc": emulation.target_soc, "departure": self._departures[row]}
        if self._plugged[row] and not bank.has(row, "silence"):
            state["power_kw"] = round(bank.reading_kw(row), 3)
            state["energy_kwh"] = round(float(bank.import_kwh[row]), 4)
            state["soc"] = None if bank.has(row, "no_soc") else round(float(bank.soc[row]), 4)
        return state

    def _obey(self, row: int, message: Message) -> None:
        if message.retained or not self._present or self._bank.has(row, "hang"):
            return
        with contextlib.suppress(ValueError, TypeError, KeyError):
            setpoint = json.loads(message.payload)
            sent_utc_s = datetime.fromisoformat(setpoint["time"]).timestamp()
            power_kw, fallback_kw = float(setpoint["power_kw"]), float(setpoint["fallback_kw"])
            life_s = math.inf
            if setpoint["expires"] is not None:
                left_s = datetime.fromisoformat(setpoint["expires"]).timestamp() - self._clock.utc()
                life_s = min(left_s, setpoint["valid_s"])
            if life_s > 0 and sent_utc_s >= self._newest_utc_s[row] and math.isfinite(power_kw + fallback_kw):
                self._newest_utc_s[row] = sent_utc_s
                self._bank.fallback_kw[row] = fallback_kw
                self._bank.command(row, power_kw, life_s)


class MqttEmulators:
    """`tick` is to be called after each step of the bank."""

    def __init__(self, settings: MqttSettings, clock: Clock) -> None:
        # With the service's own client id, the broker would throw each out in favour of the other.
        self.link = Link(settings.model_copy(update={"client_id": None}))
        self._clock, self._root = clock, settings.root
        self._stations: list[_Station] = []
        self._meters: list[tuple[str, Callable[[], dict[str, Any] | None]]] = []
        self._started_s = self._due_s = clock.monotonic()

    def add_charger(self, settings: MqttCharger, bank: Bank, rows: Sequence[int]) -> None:
        self._stations.append(_Station(self.link, settings, bank, rows, self._clock))

    def add_meter(self, settings: MqttMeter, grid: Source, faults: MeterEmulation) -> None:
        try:
            faults.only("an MQTT meter", MqttMeterFault)
        except ValueError as error:
            raise InputError(f"meter: emulate: {error}") from None
        shown_hz: float | None = None

        def read() -> dict[str, Any] | None:
            nonlocal shown_hz
            elapsed_s, reading = self._clock.monotonic() - self._started_s, grid.latest()
            if reading is None or faults.active("hang", elapsed_s) or faults.active("disconnect", elapsed_s):
                return None
            if shown_hz is None or not faults.active("frozen", elapsed_s):
                shown_hz = 0.0 if faults.active("dead_grid", elapsed_s) else round(reading.value, 4)
            return _nested({settings.field or "frequency_hz": shown_hz / settings.scale})

        self._meters.append((settings.topic or f"{self._root}/frequency", read))

    def add_site_meter(self, settings: MqttSiteMeter, site_id: str, load: SiteMeter) -> None:
        def read() -> dict[str, Any] | None:
            reading = load.latest()
            return None if reading is None else _site_message(settings, reading)

        self._meters.append((settings.topic or site_meter_topic(self._root, site_id), read))

    async def start(self) -> None:
        self._started_s = self._clock.monotonic()
        await self.link.start()

    async def stop(self) -> None:
        for station in self._stations:
            station.announce(False)
        await self.link.stop()

    def tick(self) -> None:
        for station in self._stations:
            station.tick()
        if (now_s := self._clock.monotonic()) >= self._due_s:
            self._due_s = now_s + METER_PERIOD_S
            for topic, read in self._meters:
                if (body := read()) is not None:
                    self.link.publish(topic, json.dumps({"time": self._clock.utc(), **body}).encode())
