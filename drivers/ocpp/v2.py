"""Calls from an OCPP 2.0.1 or 2.1 station. Its EVSEs are our connectors."""

from drivers.ocpp.evse import OUT_OF_ORDER, Evse
from drivers.ocpp.station import Follower, Handler, Station
from drivers.ocpp.transport.messages import Payload, table, tables, text, whole
from drivers.ocpp.transport.rpc import is_accepted
from drivers.ocpp.v16 import accept_boot, constant, decided_by, heartbeat, may_charge

_CHARGE_ONLY = ["AC_single_phase", "AC_two_phase", "AC_three_phase", "DC"]
_BIDIRECTIONAL = [*_CHARGE_ONLY, "AC_BPT", "DC_BPT"]
_STATUSES = (*OUT_OF_ORDER, "available", "occupied", "reserved")
_MAX_TOKEN = 255
_MAX_TRANSACTION_ID = 36
_TROUBLES = ("problem", "tripped", "overload")


def _follow_boot(station: Station, payload: Payload, result: Payload) -> None:
    if is_accepted(result):
        about = table(payload.get("chargingStation"))
        station.booted(
            *(about.get(key) for key in ("vendorName", "model", "firmwareVersion", "serialNumber"))
        )


def _token_info(station: Station, token: object) -> Payload:
    allowed = station.allows(text(table(token).get("idToken")))
    return {"idTokenInfo": {"status": "Accepted" if allowed else "Invalid"}}


def _authorize(station: Station, payload: Payload) -> Payload:
    result = _token_info(station, payload.get("idToken"))
    if station.version == "ocpp2.1" and result["idTokenInfo"]["status"] == "Accepted":
        station.authorized = True
        result["allowedEnergyTransfer"] = _BIDIRECTIONAL if station.charger.max_discharge_kw else _CHARGE_ONLY
    return result


def _allow_discharge(station: Station, evse: Evse) -> None:
    """Once per transaction, since it makes the car negotiate again."""
    if station.version != "ocpp2.1" or not station.charger.max_discharge_kw or station.shared.passive:
        return
    if station.link is not None and evse.transaction_id is not None and not evse.bidirectional_offered:
        evse.bidirectional_offered = True
        request = {"transactionId": evse.transaction_id, "allowedEnergyTransfer": _BIDIRECTIONAL}
        station.link.tell("NotifyAllowedEnergyTransfer", request)


def _set_status(station: Station, evse_id: object, plug: object, written: object) -> None:
    number, status = whole(evse_id), text(written).lower()
    if status not in _STATUSES:
        station.deviation(f"the unknown status {status!r}")
    else:
        station.set_status(number, status, whole(plug) or 1)


def _status(station: Station, payload: Payload) -> Payload:
    _set_status(station, payload.get("evseId"), payload.get("connectorId"), payload.get("connectorStatus"))
    return {}


def _note_trouble(station: Station, event: Payload) -> None:
    component = table(event.get("component"))
    over = event.get("cleared") is True or text(event.get("actualValue")).lower() == "false"
    words = (
        text(component.get("name"), 50),
        text(event.get("techCode"), 50),
        text(event.get("techInfo"), 100),
    )
    station.set_fault(
        whole(table(component.get("evse")).get("id")), "" if over else " ".join(filter(None, words))
    )


def _event(station: Station, payload: Payload) -> Payload:
    """The words of a fault come as an event. In 2.1, so may a status."""
    for event in tables(payload.get("eventData")):
        if table(event.get("variable")).get("name") == "AvailabilityState":
            component = table(event.get("component"))
            evse = table(component.get("evse"))
            if component.get("name") == "Connector":
                _set_status(station, evse.get("id"), evse.get("connectorId"), event.get("actualValue"))
            elif component.get("name") == "ChargingStation":
                _set_status(station, 0, None, event.get("actualValue"))
        elif event.get("techCode") or text(table(event.get("variable")).get("name")).lower() in _TROUBLES:
            _note_trouble(station, event)
    return {}


def needs_authorisation(station: Station, event: Payload) -> bool:
    """Some stations name the token in every event, and one that ends a transaction needs no verdict."""
    reason, kind = event.get("triggerReason"), event.get("eventType")
    if not event.get("idToken") or kind == "Ended" or reason in ("StopAuthorized", "Deauthorized"):
        return False
    evse = station.evse_of(text(table(event.get("transactionInfo")).get("transactionId")))
    return kind == "Started" or reason in ("Authorized", "RemoteStart") or not (evse and evse.token_accepted)


def _decide_event(station: Station, payload: Payload) -> Payload:
    return _token_info(station, payload["idToken"]) if payload.get("idToken") else {}


def follow_event(station: Station, payload: Payload, result: Payload) -> None:
    info, place = table(payload.get("transactionInfo")), table(payload.get("evse"))
    written, event = info.get("transactionId"), payload.get("eventType")
    transaction_id = written if type(written) is str else text(written)
    verdict = table(result.get("idTokenInfo")) if payload.get("idToken") else {}
    if not 0 < len(transaction_id) <= _MAX_TRANSACTION_ID:
        station.deviation("a transaction without a usable id")
        return
    # Only a transaction's first event need name the EVSE.
    evse = station.evse(whole(place.get("id"))) or station.evse_of(transaction_id) or station.only_evse()
    if evse is None:
        return
    if transaction_id == "0" and event == "Updated" and isinstance(evse.transaction_id, str):
        transaction_id = evse.transaction_id  # Some firmware names no real transaction in its samples.
    current = transaction_id == evse.transaction_id
    if event == "Ended":
        if current:
            evse.transaction_ended(for_good=True)
            trigger = text(payload.get("triggerReason")).lower()
            reason = "evdisconnected" if trigger == "evdeparted" else text(info.get("stoppedReason")).lower()
            evse.starter.note_reason(reason, by_card=trigger == "stopauthorized")
        elif transaction_id not in evse.ended_ids:
            station.deviation(f"the end of the unknown transaction {transaction_id!r}")
            evse.ended_ids.append(transaction_id)
        return
    if not current and event != "Started" and transaction_id in evse.ended_ids:
        return
    if verdict and not may_charge(verdict):
        # A stranger's card held to a running transaction is refused without ending it.
        if not (current and evse.token_accepted):
            evse.bar(transaction_id)
        return
    state = info.get("chargingState")
    active = state != "Idle" if state or not current else evse.active
    evse.begin(
        transaction_id, active=active, started=text(payload.get("timestamp")) if event == "Started" else None
    )
    if verdict:
        evse.token_accepted, evse.starter.id_tag = True, text(table(payload["idToken"]).get("idToken"), 36)
        evse.starter.tag_type = text(table(payload["idToken"]).get("type"), 20)
        # Whoever ends a transaction need not be its driver.
        if text(payload.get("triggerReason")).lower() != "stopauthorized":
            evse.note_tag(text(table(payload["idToken"]).get("idToken"), _MAX_TOKEN))
    if state:
        evse.set_charging_state(text(state).lower())
    if place and (plug := whole(place.get("connectorId"))) and plug != evse.plug:
        evse.plug = plug
        evse.publish()
    if event == "Started":
        station.clock.compare_zone(payload.get("timestamp"))
        if not station.authorized:
            _allow_discharge(station, evse)
        station.authorized = False
    elif not current:
        _allow_discharge(station, evse)  # It began before it could hear from us.
    if "meterValue" in payload and payload.get("offline") is not True:
        station.measure(evse.number, payload["meterValue"])


def _meter_values(station: Station, payload: Payload) -> Payload:
    station.measure(whole(payload.get("evseId")), payload.get("meterValue"))
    return {}


def _charging_needs(station: Station, payload: Payload) -> Payload:
    evse = station.evse(whole(payload.get("evseId"))) or station.only_evse()
    if evse is None:
        station.deviation("charging needs of no possible EVSE")
        return {"status": "Rejected"}
    needs = table(payload.get("chargingNeeds"))
    station.clock.compare_zone(payload.get("timestamp"))
    evse.set_needs(needs)
    transfer = text(needs.get("requestedEnergyTransfer"))
    available = needs.get("availableEnergyTransfer")
    capable = not isinstance(available, list) or any("BPT" in text(mode) for mode in available)
    if transfer and "BPT" not in transfer and capable:
        _allow_discharge(station, evse)
    if station.shared.passive:
        return {"status": "NoChargingProfile" if station.version == "ocpp2.1" else "Rejected"}
    evse.smart_charging.renegotiated()
    return {"status": "Accepted"}


def _profiles(station: Station, payload: Payload) -> Payload:
    number = whole(payload.get("evseId"))
    for evse in station.evses.values():
        if evse.foreign.limit and number in (0, evse.number):
            evse.foreign.note_profiles(payload)
    return {}


def _pull_update(station: Station, payload: Payload) -> Payload:
    for evse in station.evses.values():
        if update := evse.smart_charging.pulled(whole(payload.get("chargingProfileId"))):
            return {"status": "Accepted", "scheduleUpdate": update}
    return {"status": "Rejected"}


FOLLOWERS: dict[str, Follower] = {"BootNotification": _follow_boot, "TransactionEvent": follow_event}
HANDLERS: dict[str, Handler] = {
    "BootNotification": decided_by(accept_boot, _follow_boot),
    "Heartbeat": heartbeat,
    "Authorize": _authorize,
    "StatusNotification": _status,
    "NotifyEvent": _event,
    "TransactionEvent": decided_by(_decide_event, follow_event),
    "MeterValues": _meter_values,
    "NotifyEVChargingNeeds": _charging_needs,
    "ReportChargingProfiles": _profiles,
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
            "ReportDERControl",
            "ReservationStatusUpdate",
            "SecurityEventNotification",
        ),
        constant(),
    ),
}
