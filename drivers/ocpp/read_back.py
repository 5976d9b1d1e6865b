"""For a bench: asks a station who it is, and what limit is really in force on one EVSE."""

import asyncio
import math
from collections.abc import Callable
from typing import NamedTuple

from controller.fleet.meter_check import FLOWING_KW
from drivers.ocpp import requests
from drivers.ocpp.evse import Evse
from drivers.ocpp.foreign_limit import Limit
from drivers.ocpp.station import Station
from drivers.ocpp.transport.messages import number, table, tables, text

_POLL_S = 0.1
_SAME_KW = 0.5
# Long enough for the driver's last resort, a reset.
_RESTART_S = 150.0
# A station may end a transaction, or work out its schedule, a moment after it has answered.
_SETTLING_S = 1.0
_READS = 3
_MOVE_S = 20.0
_BOOT_S = 5.0
# In the order of a boot message's names.
_NAMES = (
    ("ChargingStation", "VendorName"),
    ("ChargingStation", "Model"),
    ("Controller", "FirmwareVersion"),
    ("ChargingStation", "SerialNumber"),
)


class Release(NamedTuple):
    """One of the two is empty."""

    proof: str = ""
    obstacle: str = ""


async def _until(condition: Callable[[], object], timeout_s: float) -> bool:
    for _ in range(math.ceil(timeout_s / _POLL_S)):
        if condition():
            return True
        await asyncio.sleep(_POLL_S)
    return bool(condition())


async def ask_for_names(station: Station) -> None:
    """A station that only reconnects sends no boot message, and a bench has none from before."""
    if station.vendor or (link := station.link) is None:
        return
    if (await link.ask("TriggerMessage", {"requestedMessage": "BootNotification"})).accepted:
        await _until(lambda: station.vendor, _BOOT_S)
    elif link.version != "ocpp1.6" and station.profile.read_configuration:
        # A 2.x station that has been accepted once is to refuse that trigger.
        names = []
        for component, variable in _NAMES:
            wanted = {"component": {"name": component}, "variable": {"name": variable}}
            answer = await link.ask("GetVariables", {"getVariableData": [wanted]})
            results = tables(answer.payload.get("getVariableResult"))
            names.append(text(results[0].get("attributeValue")) if results else "")
        if any(names) and station.link is link:
            station.booted(*names)


async def _composite(evse: Evse) -> Limit | None:
    """None if the station does not say. A setpoint counts in place of the limit that surrounds it."""
    if (link := evse.station.link) is None:
        return None
    answer = await link.ask(*evse.foreign.request(link))
    for period in tables(table(answer.payload.get("schedule")).get("chargingSchedulePeriod"))[:1]:
        if (setpoint := number(period.get("setpoint"))) is not None:
            period["limit"] = max(setpoint, 0.0)
    return evse.foreign.read(answer.payload) if answer.accepted else None


async def look_for_foreign_limit(evse: Evse) -> None:
    """With no command in force, a limit under the fallback power is another's. Only reads."""
    limit, link = await _composite(evse), evse.station.link
    due_kw = min(evse.connector.vehicle_share_kw, evse.connector.device.max_charge_kw)
    if link is None or limit is None or limit.power_kw >= due_kw - _margin_kw(evse):
        return
    evse.foreign.limit = limit
    evse.publish()
    if link.version != "ocpp1.6" and (await link.ask(*requests.list_profiles())).accepted:
        await _until(lambda: evse.foreign.profiles, _SETTLING_S)


async def release(station: Station, connector_number: int) -> Release:
    """Lets the station go as the service does, but stays on the line to see the outcome."""
    evse = station.evses[connector_number]
    try:
        if evse.connector.vehicle_share_kw and evse.starter.resuming:
            evse.connector.set_power(evse.connector.vehicle_share_kw)
            await _until(lambda: not evse.starter.resuming, _RESTART_S)
        if (link := station.link) is None:
            return Release(obstacle="it is offline")
        timeout_s = link.timeout_s
        station.release()
        link.timeout_s = timeout_s  # The service is in a hurry to stop, and a bench is not.
        await asyncio.sleep(_SETTLING_S)
        await _until(lambda: link.idle or station.link is not link, timeout_s)
        if evse.connector.vehicle_share_kw and not await _until(
            lambda: not evse.starter.resuming, 0 if evse.starter.has_given_up else _RESTART_S
        ):
            return Release(obstacle="the transaction that the test ended could not be restarted")
        return await _outcome(evse)
    finally:
        # Otherwise the central system would release it once more, after the proof.
        station.disconnect()


def _margin_kw(evse: Evse) -> float:
    return _SAME_KW + float(evse.connector.fleet.step_kw[evse.connector.row])


async def _outcome(evse: Evse) -> Release:
    connector = evse.connector
    fleet, row, since_s = connector.fleet, connector.row, connector.fleet.clock.monotonic()
    due_kw = min(connector.vehicle_share_kw, float(fleet.fallback_kw[row]), connector.spec.max_charge_kw)
    due_kw = min(due_kw, connector.device.max_charge_kw)  # A backend's cap.
    unlimited = connector.spec.unattended_kw >= connector.spec.max_charge_kw
    most_kw = math.inf if unlimited else due_kw + _margin_kw(evse)
    for _ in range(_READS):
        limit = await _composite(evse)
        if limit is None or due_kw - _margin_kw(evse) <= limit.power_kw <= most_kw:
            break
        await asyncio.sleep(_SETTLING_S)
    else:
        assert limit is not None
        return Release(obstacle=f"its composite schedule allows {limit.written}, and {due_kw:.1f} kW is due")
    if limit is not None and not evse.active:
        return Release(proof=f"its composite schedule allows {limit.written}")

    # A schedule may be stored and ignored, so the power must not contradict it. Without one, it is the proof.
    taken_kw = min(due_kw, float(fleet.shown_charge_kw[row]), float(fleet.stated_kw[row]))
    least_kw = max(taken_kw - FLOWING_KW, taken_kw / 2) if limit is None and taken_kw else -FLOWING_KW
    ramp_s = due_kw / min(fleet.rise_ramp_kw_per_s[row], fleet.ramp_kw_per_s[row])
    seen = await _until(
        lambda: fleet.power_at_s[row] > since_s and least_kw <= fleet.power_kw[row] <= most_kw + FLOWING_KW,
        _MOVE_S + min(fleet.rise_delay_s[row] + ramp_s + 2 * fleet.sample_s[row], _RESTART_S),
    )
    measured = fleet.power_at_s[row] > since_s
    reading = f"it draws {fleet.power_kw[row]:.1f} kW" if measured else "it sends no power measurement"
    if limit is None:
        return Release(proof=reading) if seen else Release(obstacle=f"it gives no schedule, and {reading}")
    if measured and not seen:
        return Release(obstacle=f"{reading}, although its composite schedule allows {limit.written}")
    return Release(proof=f"its composite schedule allows {limit.written}")
