"""Calls from an OCPP 2.0.1 or 2.1 station. Its EVSEs are our connectors."""

from typing import TYPE_CHECKING

from drivers.ocpp.frames import Payload, table, tables, text, whole
from drivers.ocpp.outlet import OUT_OF_ORDER, Outlet
from drivers.ocpp.v16 import Handler, accept_boot, constant, heartbeat

if TYPE_CHECKING:
    from drivers.ocpp.station import Station

_CHARGE_ONLY = ["AC_single_phase", "AC_two_phase", "AC_three_phase", "DC"]
_BIDIRECTIONAL = [*_CHARGE_ONLY, "AC_BPT", "DC_BPT"]
_STATUSES = (*OUT_OF_ORDER, "available", "occupied", "reserved")
_MAX_TRANSACTION_ID = 36


def _boot(station: "Station", payload: Payload) -> Payload:
    about = table(payload.get("chargingStation"))
    station.booted(about.get("vendorName"), about.get("model"), about.get("firmwareVersion"))
    return accept_boot(station)


def _token_info(station: "Station", token: object) -> Payload:
    allowed = station.shared.allows(text(table(token).get("idToken")))
    return {"idTokenInfo": {"status": "Accepted" if allowed else "Invalid"}}


def _authorize(station: "Station", payload: Payload) -> Payload:
    result = _token_info(station, payload.get("idToken"))
    if station.version == "ocpp2.1" and result["idTokenInfo"]["status"] == "Accepted":
        station.authorized = True
        result["allowedEnergyTransfer"] = _BIDIRECTIONAL if station.charger.max_discharge_kw else _CHARGE_ONLY
    return result


def _allow_discharge(station: "Station", outlet: Outlet) -> None:
    """Once per transaction, since it makes the car negotiate again."""
    if station.version != "ocpp2.1" or not station.charger.max_discharge_kw or station.shared.passive:
        return
    if station.link is not None and outlet.transaction_id is not None and not outlet.bidirectional_offered:
        outlet.bidirectional_offered = True
        request = {"transactionId": outlet.transaction_id, "allowedEnergyTransfer": _BIDIRECTIONAL}
        station.link.tell("NotifyAllowedEnergyTransfer", request)


def _set_status(station: "Station", evse: object, plug: object, written: object) -> None:
    number, status = whole(evse), text(written).lower()
    if status not in _STATUSES:
        station.deviation(f"the unknown status {status!r}")
    elif number == 0:
        station.out_of_order = status in OUT_OF_ORDER
        station.publish()
    elif outlet := station.outlet(number):
        outlet.set_status(status, whole(plug) or 1)
    else:
        station.deviation("a status of no possible EVSE")


def _status(station: "Station", payload: Payload) -> Payload:
    _set_status(station, payload.get("evseId"), payload.get("connectorId"), payload.get("connectorStatus"))
    return {}


def _event(station: "Station", payload: Payload) -> Payload:
    """2.1 may report a status as an event instead."""
    for event in tables(payload.get("eventData")):
        if table(event.get("variable")).get("name") == "AvailabilityState":
            component = table(event.get("component"))
            evse = table(component.get("evse"))
            if component.get("name") == "Connector":
                _set_status(station, evse.get("id"), evse.get("connectorId"), event.get("actualValue"))
            elif component.get("name") == "ChargingStation":
                _set_status(station, 0, None, event.get("actualValue"))
    return {}


def _transaction_event(station: "Station", payload: Payload) -> Payload:
    info, evse = table(payload.get("transactionInfo")), table(payload.get("evse"))
    written, event = info.get("transactionId"), payload.get("eventType")
    transaction_id = written if type(written) is str else text(written)
    result = _token_info(station, payload["idToken"]) if payload.get("idToken") else {}
    if not 0 < len(transaction_id) <= _MAX_TRANSACTION_ID:
        station.deviation("a transaction without a usable id")
        return result
    # Only a transaction's first event need name the EVSE.
    outlet = (
        station.outlet(whole(evse.get("id"))) or station.outlet_of(transaction_id) or station.only_outlet()
    )
    if outlet is None:
        return result
    current = transaction_id == outlet.transaction_id
    if event == "Ended":
        if current:
            outlet.end(for_good=True)
        elif transaction_id not in outlet.ended_ids:
            station.deviation(f"the end of the unknown transaction {transaction_id!r}")
            outlet.ended_ids.append(transaction_id)
        return result
    if not current and event != "Started" and transaction_id in outlet.ended_ids:
        return result
    if result and result["idTokenInfo"]["status"] != "Accepted":
        # A stranger's card held to a running transaction is refused without ending it.
        if not (current and outlet.token_accepted):
            outlet.bar(transaction_id)
        return result
    state = info.get("chargingState")
    outlet.begin(transaction_id, active=state != "Idle" if state or not current else outlet.active)
    outlet.token_accepted |= bool(result)
    if evse and (plug := whole(evse.get("connectorId"))) and plug != outlet.plug:
        outlet.plug = plug
        outlet.publish()
    if event == "Started":
        station.compare_clocks(payload.get("timestamp"))
        if not station.authorized:
            _allow_discharge(station, outlet)
        station.authorized = False
    if "meterValue" in payload and payload.get("offline") is not True:
        station.measure(outlet.number, payload["meterValue"])
    return result


def _meter_values(station: "Station", payload: Payload) -> Payload:
    station.measure(whole(payload.get("evseId")), payload.get("meterValue"))
    return {}


def _charging_needs(station: "Station", payload: Payload) -> Payload:
    outlet = station.outlet(whole(payload.get("evseId"))) or station.only_outlet()
    if outlet is None:
        station.deviation("charging needs of no possible EVSE")
        return {"status": "Rejected"}
    needs = table(payload.get("chargingNeeds"))
    station.compare_clocks(payload.get("timestamp"))
    outlet.set_needs(needs)
    transfer = text(needs.get("requestedEnergyTransfer"))
    available = needs.get("availableEnergyTransfer")
    capable = not isinstance(available, list) or any("BPT" in text(mode) for mode in available)
    if transfer and "BPT" not in transfer and capable:
        _allow_discharge(station, outlet)
    if station.shared.passive:
        return {"status": "NoChargingProfile" if station.version == "ocpp2.1" else "Rejected"}
    outlet.commander.renegotiated()
    return {"status": "Accepted"}


def _pull_update(station: "Station", payload: Payload) -> Payload:
    for outlet in station.outlets.values():
        if update := outlet.commander.pulled(whole(payload.get("chargingProfileId"))):
            return {"status": "Accepted", "scheduleUpdate": update}
    return {"status": "Rejected"}


HANDLERS: dict[str, Handler] = {
    "BootNotification": _boot,
    "Heartbeat": heartbeat,
    "Authorize": _authorize,
    "StatusNotification": _status,
    "NotifyEvent": _event,
    "TransactionEvent": _transaction_event,
    "MeterValues": _meter_values,
    "NotifyEVChargingNeeds": _charging_needs,
    "PullDynamicScheduleUpdate": _pull_update,
    "NotifyEVChargingSchedule": constant(status="Accepted"),
    "DataTransfer": constant(status="UnknownVendorId"),
    "SignCertificate": constant(status="Rejected"),
    "OpenPeriodicEventStream": constant(status="Rejected"),
    "GetCertificateStatus": constant(status="Failed"),
    "Get15118EVCertificate": constant(status="Failed", exiResponse=""),
    **dict.fromkeys(
        (
            "ClearedChargingLimit",
            "ClosePeriodicEventStream",
            "FirmwareStatusNotification",
            "LogStatusNotification",
            "NotifyChargingLimit",
            "NotifyCustomerInformation",
            "NotifyDERAlarm",
            "NotifyDERStartStop",
            "NotifyDisplayMessages",
            "NotifyMonitoringReport",
            "NotifyPriorityCharging",
            "NotifyReport",
            "PublishFirmwareStatusNotification",
            "ReportChargingProfiles",
            "ReportDERControl",
            "ReservationStatusUpdate",
            "SecurityEventNotification",
        ),
        constant(),
    ),
}
