"""Calls from an OCPP 1.6 charger. Transaction messages always get a result: after an error they repeat."""

from controller.clock import iso
from drivers.ocpp.evse import OUT_OF_ORDER, Evse
from drivers.ocpp.station import Follower, Handler, Station
from drivers.ocpp.transport.messages import Payload, table, text, whole
from drivers.ocpp.transport.rpc import is_accepted

_IN_TRANSACTION = ("charging", "suspendedev", "suspendedevse")
_STATUSES = (*_IN_TRANSACTION, *OUT_OF_ORDER, "available", "preparing", "finishing", "reserved")
_FLOWING_KW = 0.2


def constant(**result: str) -> Handler:
    return lambda station, payload: dict(result)


def heartbeat(station: Station, payload: Payload) -> Payload:
    return {"currentTime": iso(station.shared.clock.utc())}


def accept_boot(station: Station, payload: Payload) -> Payload:
    return {"status": "Accepted", "interval": station.shared.settings.heartbeat_s, **heartbeat(station, {})}


def decided_by(decide: Handler, follow: Follower) -> Handler:
    """For a call that a backend, if there is one, answers in our place."""

    def handler(station: Station, payload: Payload) -> Payload:
        result = decide(station, payload)
        follow(station, payload, result)
        return result

    return handler


def _follow_boot(station: Station, payload: Payload, result: Payload) -> None:
    if not is_accepted(result):
        return
    serial = payload.get("chargePointSerialNumber") or payload.get("chargeBoxSerialNumber")
    station.booted(
        *(payload.get(key) for key in ("chargePointVendor", "chargePointModel", "firmwareVersion")), serial
    )


def _authorize(station: Station, payload: Payload) -> Payload:
    allowed = station.allows(text(payload.get("idTag")))
    return {"idTagInfo": {"status": "Accepted" if allowed else "Invalid"}}


def _status(station: Station, payload: Payload) -> Payload:
    number, status = whole(payload.get("connectorId")), text(payload.get("status")).lower()
    if status not in _STATUSES:
        station.deviation(f"the unknown status {status!r}")
        return {}
    if evse := station.evse(number):
        # A suspension that is reported after the stop is that of the pause which has caused it.
        if (
            status in _IN_TRANSACTION
            and not evse.barred
            and (status == "charging" or not evse.starter.resuming)
        ):
            evse.begin(evse.transaction_id)
        # "Preparing" may be sent just after StartTransaction, so it ends only what was in doubt.
        elif status == "finishing" or (status in ("preparing", "reserved") and evse.unconfirmed):
            evse.transaction_ended()
        evse.set_charging_state(status)
    station.set_status(number, status)
    code = text(payload.get("errorCode"), 40)
    is_fault = code.lower() not in ("", "noerror") or status == "faulted"
    words = (
        code.replace("NoError", ""),
        text(payload.get("vendorErrorCode"), 50),
        text(payload.get("info"), 100),
    )
    station.set_fault(number, " ".join(filter(None, words)) if is_fault else "")
    return {}


def may_charge(verdict: Payload) -> bool:
    """A tag that is in use elsewhere is valid, and many stations let its car charge."""
    return is_accepted(verdict) or verdict.get("status") == "ConcurrentTx"


def _started_evse(station: Station, payload: Payload) -> tuple[Evse | None, list[str]]:
    """Also what tells this start from any other."""
    evse = station.evse(whole(payload.get("connectorId"))) or station.only_evse()
    return evse, [text(payload.get("timestamp"), 40), text(payload.get("meterStart"), 20)]


def _decide_start(station: Station, payload: Payload) -> Payload:
    evse, key = _started_evse(station, payload)
    result = _authorize(station, payload)
    if evse is not None and evse.transaction_id is not None and evse.start_key == key:
        return result | {"transactionId": evse.transaction_id}  # Our first answer was lost.
    return result | {"transactionId": station.shared.new_transaction_id()}


def _follow_start(station: Station, payload: Payload, result: Payload) -> None:
    evse, key = _started_evse(station, payload)
    transaction_id = whole(result.get("transactionId"))
    if evse is None:
        station.deviation("a transaction on no possible connector")
    elif transaction_id is None or (transaction_id, key) == (evse.transaction_id, evse.start_key):
        return
    elif may_charge(table(result.get("idTagInfo"))):
        if evse.transaction_id is not None:
            evse.ended_ids.append(evse.transaction_id)
        for each in station.evses.values():  # A backend may use an id again.
            while transaction_id in each.ended_ids:
                each.ended_ids.remove(transaction_id)
        evse.statuses.clear()
        evse.begin(transaction_id, started=key[0])
        evse.start_key, evse.starter.id_tag = key, text(payload.get("idTag"), 20)
        evse.note_tag(evse.starter.id_tag)
        evse.save()
    else:
        evse.bar(transaction_id)


def _stopped_evse(station: Station, transaction_id: int | None) -> Evse | None:
    """None if the stop is no news."""
    if any(transaction_id in evse.ended_ids for evse in station.evses.values()):
        return None
    for evse in station.evses.values():
        # Its status may have said so already.
        if transaction_id is not None and transaction_id == (evse.transaction_id or evse.last_transaction_id):
            return evse
    station.deviation(f"a stop for the unknown transaction {transaction_id}")
    only = station.only_evse()
    return only if only and only.transaction_id is None else None


def _stop(station: Station, payload: Payload) -> Payload:
    transaction_id = whole(payload.get("transactionId"))
    if evse := _stopped_evse(station, transaction_id):
        evse.transaction_ended()
        if transaction_id is not None:
            evse.ended_ids.append(transaction_id)
        evse.starter.note_reason(text(payload.get("reason")).lower(), by_card=bool(payload.get("idTag")))
    return {"idTagInfo": {"status": "Accepted"}} if "idTag" in payload else {}


def _meter_values(station: Station, payload: Payload) -> Payload:
    number, transaction_id = whole(payload.get("connectorId")), whole(payload.get("transactionId"))
    values = payload.get("meterValue")
    evse = station.evse(number)
    if evse is not None and transaction_id is not None:
        if transaction_id == evse.transaction_id:
            evse.unconfirmed = False
        elif transaction_id in evse.ended_ids:
            if evse.active:
                return {}  # Queued while offline, and about the previous car.
        elif 0 < transaction_id < 2**31 and (evse.transaction_id is None or evse.unconfirmed):
            # Some chargers go on naming a transaction that is over, so the id alone proves nothing.
            flowing = abs(station.read(evse, values).power_kw or 0) > _FLOWING_KW
            if (flowing or evse.status in ("", *_IN_TRANSACTION)) and not evse.barred:
                evse.begin(transaction_id)
    station.measure(number, values)
    return {}


FOLLOWERS: dict[str, Follower] = {"BootNotification": _follow_boot, "StartTransaction": _follow_start}
HANDLERS: dict[str, Handler] = {
    "BootNotification": decided_by(accept_boot, _follow_boot),
    "Heartbeat": heartbeat,
    "Authorize": _authorize,
    "StatusNotification": _status,
    "StartTransaction": decided_by(_decide_start, _follow_start),
    "StopTransaction": _stop,
    "MeterValues": _meter_values,
    "DataTransfer": constant(status="UnknownVendorId"),
    "SignCertificate": constant(status="Rejected"),
    **dict.fromkeys(
        (
            "DiagnosticsStatusNotification",
            "FirmwareStatusNotification",
            "LogStatusNotification",
            "SecurityEventNotification",
            "SignedFirmwareStatusNotification",
        ),
        constant(),
    ),
}
