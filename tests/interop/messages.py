"""What a station says in a billed session, and what a backend asks of it, as an action and its payload."""

from datetime import UTC, datetime

OLD = "ocpp1.6"
VERSIONS = (OLD, "ocpp2.0.1", "ocpp2.1")
# Spacing, case and escapes that a careless relay would change, and the signature with them.
SIGNED = 'OCMF|{"FV": "1.0","GI":"Zähler \\"7\\"","RD":[{"RV":%d.10,"RU":"Wh"}]}|{"SD":"3045Ab/+=="}'


def _now():
    return datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _register(version, wh, context, *, signed):
    value = {"measurand": "Energy.Active.Import.Register", "context": context}
    if version == OLD:
        values = [
            value | {"value": str(wh)},
            *[value | {"value": SIGNED % wh, "format": "SignedData"}] * signed,
        ]
    else:
        proof = {
            "signedMeterData": SIGNED % wh,
            "signingMethod": "",
            "encodingMethod": "OCMF",
            "publicKey": "",
        }
        values = [value | {"value": wh} | ({"signedMeterValue": proof} if signed else {})]
    return [{"timestamp": _now(), "sampledValue": values}]


def _event(kind, trigger, values, **more):
    head = {
        "eventType": kind,
        "triggerReason": trigger,
        "timestamp": _now(),
        "evse": {"id": 1, "connectorId": 1},
    }
    return "TransactionEvent", head | {"meterValue": values, **more}


def _token(tag):
    return {"idToken": tag, "type": "ISO14443"}


def boot(version):
    if version == OLD:
        return "BootNotification", {"chargePointVendor": "ocpp-rpc", "chargePointModel": "script"}
    names = {"vendorName": "ocpp-rpc", "model": "script"}
    return "BootNotification", {"reason": "PowerUp", "chargingStation": names}


def plug_in(version):
    if version == OLD:
        return "StatusNotification", {"connectorId": 1, "errorCode": "NoError", "status": "Preparing"}
    place = {"evseId": 1, "connectorId": 1}
    return "StatusNotification", place | {"timestamp": _now(), "connectorStatus": "Occupied"}


def authorize(version, tag):
    return "Authorize", {"idTag": tag} if version == OLD else {"idToken": _token(tag)}


def start(version, tag, wh):
    if version == OLD:
        return "StartTransaction", {"connectorId": 1, "idTag": tag, "meterStart": wh, "timestamp": _now()}
    values = _register(version, wh, "Transaction.Begin", signed=True)
    return _event("Started", "Authorized", values, idToken=_token(tag))


def reading(version, wh, context, *, signed=False):
    values = _register(version, wh, context, signed=signed)
    if version == OLD:
        return "MeterValues", {"connectorId": 1, "meterValue": values}
    return _event("Updated", "MeterValueClock" if context == "Sample.Clock" else "MeterValuePeriodic", values)


def stop(version, wh):
    values = _register(version, wh, "Transaction.End", signed=True)
    if version == OLD:
        ending = {"meterStop": wh, "timestamp": _now(), "reason": "EVDisconnected"}
        return "StopTransaction", ending | {"transactionData": values}
    return _event("Ended", "EVDeparted", values, transactionInfo={"stoppedReason": "EVDisconnected"})


def transfer(_, data):
    return "DataTransfer", {"vendorId": "org.example", "messageId": "tariff", "data": data}


def configure(version, key, component, variable, value):
    """`key` is the name in 1.6."""
    if version == OLD:
        return "ChangeConfiguration", {"key": key, "value": value}
    item = {"component": {"name": component}, "variable": {"name": variable}, "attributeValue": value}
    return "SetVariables", {"setVariableData": [item]}


def limit(version, watts, purpose="TxDefaultProfile"):
    """At a higher stack level than any of the product's."""
    schedule = {"chargingRateUnit": "W", "startSchedule": _now()}
    schedule["chargingSchedulePeriod"] = [{"startPeriod": 0, "limit": watts}]
    profile = {"stackLevel": 8, "chargingProfilePurpose": purpose, "chargingProfileKind": "Absolute"}
    if version == OLD:
        profile |= {"chargingProfileId": 1, "chargingSchedule": schedule}
        return "SetChargingProfile", {"connectorId": 1, "csChargingProfiles": profile}
    profile |= {"id": 1, "chargingSchedule": [schedule | {"id": 1}]}
    return "SetChargingProfile", {"evseId": 1, "chargingProfile": profile}


def clear_all(version):
    return "ClearChargingProfile", {} if version == OLD else {"chargingProfileCriteria": {"evseId": 1}}
