"""The calls that start, stop and otherwise operate a connector, in each version's spelling."""

from typing import TypeAlias

from drivers.ocpp.transport.messages import Payload
from drivers.ocpp.transport.rpc import Version

Request: TypeAlias = tuple[str, Payload]


def start(version: Version, number: int, id_tag: str, serial: int, tag_type: str = "") -> Request:
    if version == "ocpp1.6":
        return "RemoteStartTransaction", {"connectorId": number, "idTag": id_tag}
    token = {"idToken": id_tag, "type": tag_type or "Central"}
    return "RequestStartTransaction", {"evseId": number, "idToken": token, "remoteStartId": serial}


def stop(version: Version, transaction_id: str | int) -> Request:
    action = "RemoteStopTransaction" if version == "ocpp1.6" else "RequestStopTransaction"
    return action, {"transactionId": transaction_id}


def reset(version: Version) -> Request:
    """Of the whole station, and the gentler kind: it ends its transactions properly first."""
    return "Reset", {"type": "Soft" if version == "ocpp1.6" else "Immediate"}


def unlock(version: Version, number: int, plug: int) -> Request:
    where = {"connectorId": number} if version == "ocpp1.6" else {"evseId": number, "connectorId": plug}
    return "UnlockConnector", where


def availability(version: Version, number: int, available: bool) -> Request:
    """Number 0 is the station as a whole."""
    state = "Operative" if available else "Inoperative"
    if version == "ocpp1.6":
        return "ChangeAvailability", {"connectorId": number, "type": state}
    return "ChangeAvailability", {"operationalStatus": state} | ({"evse": {"id": number}} if number else {})


def clear_profile(version: Version, profile_id: int) -> Request:
    return "ClearChargingProfile", {"id" if version == "ocpp1.6" else "chargingProfileId": profile_id}


def clear_station_maximum(version: Version) -> Request:
    if version == "ocpp1.6":
        return "ClearChargingProfile", {"chargingProfilePurpose": "ChargePointMaxProfile"}
    return "ClearChargingProfile", {
        "chargingProfileCriteria": {"chargingProfilePurpose": "ChargingStationMaxProfile"}
    }


def clear_all_profiles(version: Version, number: int) -> list[Request]:
    """Those of this connector, and those of the station as a whole."""
    if version == "ocpp1.6":
        return [("ClearChargingProfile", {"connectorId": each}) for each in (0, number)]
    return [("ClearChargingProfile", {"chargingProfileCriteria": {"evseId": each}}) for each in (0, number)]


def list_profiles() -> Request:
    """Those of every source. Only 2.x has this."""
    criteria = {"chargingLimitSource": ["CSO", "EMS", "SO", "Other"]}
    return "GetChargingProfiles", {"requestId": 1, "chargingProfile": criteria}
