"""Which devices of a configuration are emulated, and running them until told to stop."""

import asyncio
import contextlib
import logging
from collections import Counter
from collections.abc import Callable, Collection
from pathlib import Path

from pydantic import SecretStr

from controller.errors import InputError
from drivers.config.base import HostPort
from drivers.modbus.settings import ModbusLink
from drivers.mqtt.settings import MqttCharger, MqttMeter, MqttSiteMeter
from fleetreserve.config import ChargerEntry, Config, ModbusMeterEntry, MqttMeterEntry, OcppEntry
from fleetreserve.runtime.process import StopSignal
from fleetreserve.runtime.text import listed
from simulators.emulators.runner import Rig
from simulators.emulators.settings import Emulation, MeterEmulation
from simulators.frequency import LABEL

log = logging.getLogger(__name__)
_LONGEST_S = 1e9


def _is_on_loopback(link: ModbusLink | MqttCharger | MqttMeter | MqttSiteMeter, config: Config) -> bool:
    if not isinstance(link, ModbusLink):
        return config.mqtt is not None and config.mqtt.broker.is_loopback
    return link.host is not None and HostPort(link.host, 0).is_loopback


def _is_emulated(entry: ChargerEntry | ModbusMeterEntry | MqttMeterEntry, name: str, config: Config) -> bool:
    """An address that looks like real hardware is never served just because `emulate` defaults to true."""
    if entry.emulate is False or isinstance(entry, OcppEntry) or _is_on_loopback(entry, config):
        return entry.emulate is not False
    if not isinstance(entry, ModbusLink):
        if not (asked := "emulate" in entry.model_fields_set):
            log.warning("%s is on a remote broker, so it is taken as real and not emulated", name)
        return asked
    if "emulate" not in entry.model_fields_set:
        log.warning("%s at %r is taken as real and not emulated", name, entry.host or entry.serial)
        return False
    if entry.host is not None:
        raise InputError(f"{name}: emulate: the host {entry.host!r} is not this machine's loopback address")
    return True


def _passwords_in(sheet: Path) -> dict[str, SecretStr]:
    from fleetreserve.onboarding.edits import Spreadsheet

    edits, _ = Spreadsheet(filename=str(sheet), content=sheet.read_bytes()).edits()
    return {edit.id: SecretStr(str(edit.values["password"])) for edit in edits if "password" in edit.values}


def with_logins(config: Config, sheet: Path | None) -> Config:
    """Onboarding keeps only a hash, so a password comes from the sheet, or its charger is left out."""
    passwords = _passwords_in(sheet) if sheet else {}
    chargers, left_out = [], []
    for entry in config.charger:
        emulation = Emulation() if isinstance(entry.emulate, bool) else entry.emulate
        hashed = isinstance(entry, OcppEntry) and entry.password_hash and not emulation.password
        if hashed and entry.emulate is not False and entry.id in passwords:
            emulation = emulation.model_copy(update={"password": passwords[entry.id]})
            chargers.append(entry.model_copy(update={"emulate": emulation}))
        elif hashed and entry.emulate is not False and entry.id in config.onboarded:
            left_out.append(repr(entry.id))
        else:
            chargers.append(entry)
    if left_out:
        log.warning(
            "not emulated, as only a hash of the password is kept: %s; give their sheet with --passwords",
            listed(left_out),
        )
    return config.model_copy(update={"charger": chargers})


def build_rig(
    config: Config, charger_ids: Collection[str] = (), meter_numbers: Collection[int] = ()
) -> tuple[Rig, str]:
    """The rig and a line that says what is in it. With any ids or numbers, only those devices are."""
    everything = not (charger_ids or meter_numbers)
    chargers = [
        (entry, Emulation() if isinstance(entry.emulate, bool) else entry.emulate)
        for entry in config.charger
        if (everything or entry.id in charger_ids) and _is_emulated(entry, f"charger {entry.id!r}", config)
    ]
    meters = {
        number: (entry, MeterEmulation() if isinstance(entry.emulate, bool) else entry.emulate)
        for number, entry in enumerate(config.meter, 1)
        if isinstance(entry, ModbusMeterEntry | MqttMeterEntry)
        and (everything or number in meter_numbers)
        and _is_emulated(entry, f"meter {number}", config)
    }
    for name in set(charger_ids) - {entry.id for entry, _ in chargers}:
        raise InputError(f"--charger: there is no emulated charger {name!r}")
    for number in set(meter_numbers) - meters.keys():
        raise InputError(f"--meter: there is no emulated meter {number}")
    if not chargers and not meters:
        raise InputError("has no device to emulate")
    rig = Rig(
        chargers,
        list(meters.values()),
        ocpp=config.ocpp,
        mqtt=config.mqtt,
        profile_dir=config.service.profile_dir,
        nominal_hz=config.product.product().nominal_hz,
    )
    count = Counter(entry.driver for entry, _ in chargers)
    parts = [f"{count['ocpp']} OCPP and {count['modbus']} Modbus chargers"]
    parts += [f"{count['mqtt']} MQTT chargers"] if count["mqtt"] else []
    for number, (_, emulation) in meters.items():
        played = LABEL if emulation.frequency_hz is None else f"{emulation.frequency_hz:g} Hz"
        parts.append(f"meter {number} ({emulation.file.name if emulation.file else played})")
    for site in config.site if everything else ():
        if site.meter and _is_on_loopback(site.meter, config) and any(e.site == site.id for e, _ in chargers):
            rig.add_site_meter(site.id, site.meter, site.other_load_kw)
            parts.append(f"the meter of site {site.id!r}")
    return rig, ", ".join(parts)


async def run_rig(rig: Rig, duration_s: float, out: Path | None, on_ready: Callable[[], None]) -> None:
    """Returns after `duration_s`, SIGTERM or Ctrl-C."""
    stop = StopSignal()
    path = out and out / "devices.csv"
    try:
        with path.open("w", encoding="utf-8", newline="") if path else contextlib.nullcontext() as file:
            async with rig.running(file):
                on_ready()
                await stop.guard(asyncio.sleep(min(duration_s, _LONGEST_S)))
    except OSError as error:
        if path is None or isinstance(error, BrokenPipeError):
            raise
        raise InputError(f"--out: {path}: cannot be written: {error.strerror}") from None
