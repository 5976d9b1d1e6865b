"""Which of a backend's commands would cut the station off from us, or turn our control off."""

import re

from drivers.ocpp.transport.messages import Payload, table, text

# Vendors name these as they like. The patterns are for names in lower case, without separators.
_WAY_TO_US = re.compile(
    r"authorizationkey|basicauth|securityprofile|securityctrlr\.identity|networkconfiguration"
    r"|(chargebox|chargepoint|chargingstation|station|cp|cb|ocpp)(id|identity|identifier)$|^identity$"
    r"|(backend|backoffice|centralsystem|csms|ocpp|server|websocket|endpoint|connection|^cs|^ws)"
    r"\w*(url|(?<!sec)(?<!d)uri|host|password|endpoint|address|path|user|(?<!re)(?<!sup)port)"
    r"|^(url|uri|endpoint|(chargepoint|chargebox|station|cp)?password)$"
)
_OTHER_SERVERS = re.compile(
    r"(?<!poi)(?<!clie)(?<!accou)ntp|modbus|mqtt|receipt|payment|ftp|syslog|firmware|diagnos"
)
_PASSWORD = re.compile(r"authorizationkey|basicauthpassword")
_OUR_SWITCHES = re.compile(r"(smartcharging|sampleddata|v2xcharging)(ctrlr\.)?enabled")
# In a V2X transaction these take the place of the sample settings that we keep.
_V2X_SAMPLING = re.compile(r"v2xchargingctrlr\.\w*txupdated")
_ADDRESS = re.compile(r"\bwss?:(\\*/){2}", re.IGNORECASE)
_ROOTS_OF_TLS = ("CentralSystemRootCertificate", "CSMSRootCertificate")


def name_of(item: Payload) -> str:
    """Of a 1.6 key, or a 2.x component and its variable."""
    parts = (
        [item["key"]]
        if "key" in item
        else [table(item.get(p)).get("name") for p in ("component", "variable")]
    )
    return ".".join(re.sub(r"[^a-z0-9]", "", text(part).lower()) for part in parts)


def is_password(name: str) -> bool:
    return bool(_PASSWORD.search(name))


def is_guarded(name: str, value: object) -> bool:
    if _OUR_SWITCHES.fullmatch(name):
        return text(value).lower() != "true"
    if _V2X_SAMPLING.match(name) or _ADDRESS.search(str(value)):
        return True
    names_the_way = _WAY_TO_US.search(name) or _WAY_TO_US.search(name.rpartition(".")[2])
    return bool(names_the_way and not _OTHER_SERVERS.search(name))


def refusal(action: str, payload: Payload, *, over_tls: bool, has_certificate: bool) -> Payload | None:
    """The answer to a command that must not reach the station. Settings are judged by `is_guarded`."""
    kind = payload.get("certificateType")
    if action == "SetNetworkProfile" or (action == "DataTransfer" and _ADDRESS.search(str(payload))):
        return {"status": "Rejected"}
    if over_tls and action == "DeleteCertificate":  # It may be the one by which the station trusts us.
        return {"status": "Failed"}
    if over_tls and action == "InstallCertificate" and kind in _ROOTS_OF_TLS:
        return {"status": "Rejected"}
    if has_certificate and action == "CertificateSigned" and kind in (None, "ChargingStationCertificate"):
        return {"status": "Rejected"}
    return None
