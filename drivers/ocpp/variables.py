"""A station's configuration: keys in 1.6, variables in 2.x. Both go by the 1.6 key where there is one."""

from collections.abc import Awaitable, Callable, Sequence

from drivers.ocpp.forms import Capabilities, Unit
from drivers.ocpp.transport.messages import Payload, number, table, tables, text
from drivers.ocpp.transport.rpc import CLOSED, TIMEOUT, Answer, Version

Ask = Callable[[str, Payload], Awaitable[Answer]]
UNITS = "ChargingScheduleAllowedChargingRateUnit"
STACK_LEVEL = "ChargeProfileMaxStackLevel"
SAMPLE_INTERVAL = "MeterValueSampleInterval"
MEASURANDS = "MeterValuesSampledData"
# Component, variable and instance.
_VARIABLES = {
    UNITS: ("SmartChargingCtrlr", "RateUnit", ""),
    STACK_LEVEL: ("SmartChargingCtrlr", "ProfileStackLevel", ""),
    SAMPLE_INTERVAL: ("SampledDataCtrlr", "TxUpdatedInterval", ""),
    MEASURANDS: ("SampledDataCtrlr", "TxUpdatedMeasurands", ""),
    "SupplyPhases": ("EVSE", "SupplyPhases", ""),
    "DynamicProfiles": ("SmartChargingCtrlr", "SupportsFeature", "DynamicProfiles"),
    "UpdateRateLimit": ("SmartChargingCtrlr", "UpdateRateLimit", ""),
    "MaxExternalConstraintsId": ("SmartChargingCtrlr", "MaxExternalConstraintsId", ""),
    "V2XEnabled": ("V2XChargingCtrlr", "Enabled", ""),
    "SupportedOperationModes": ("V2XChargingCtrlr", "SupportedOperationModes", ""),
}
_MODES = {"chargingonly", "idle", "centralsetpoint", "externalsetpoint", "centralfrequency", "localfrequency"}
# Ids are 32-bit integers, and ours lie above the reserved ones.
_LAST_RESERVABLE_ID = 2**31 - 100
HOPELESS = (TIMEOUT, CLOSED, "NotImplemented", "NotSupported")
"""After these, asking differently is of no use."""


def readable(version: Version) -> list[str]:
    """Never the list of measurands: reading it crashes some firmware."""
    keys = [UNITS, STACK_LEVEL, SAMPLE_INTERVAL]
    if version == "ocpp1.6":
        return [*keys, "SupportedFeatureProfiles", "NumberOfConnectors"]
    if version == "ocpp2.1":
        keys += ["DynamicProfiles", "UpdateRateLimit", "MaxExternalConstraintsId"]
        keys += ["V2XEnabled", "SupportedOperationModes"]
    return [*keys, "SupplyPhases"]


def _address(key: str) -> Payload:
    component, variable, instance = _VARIABLES[key]
    return {
        "component": {"name": component}
        | ({"evse": {"id": 1}} if component in ("V2XChargingCtrlr", "EVSE") else {}),
        "variable": {"name": variable} | ({"instance": instance} if instance else {}),
    }


def _as_text(value: object) -> str:
    return str(value).lower() if isinstance(value, bool | float) else text(value)


async def read(ask: Ask, version: Version, keys: Sequence[str]) -> dict[str, str]:
    """The values that the station gives. One that limits the size of a request is asked key by key."""
    if version == "ocpp1.6":
        answer = await ask("GetConfiguration", {"key": keys})
        given = {
            text(item.get("key")).lower(): _as_text(item.get("value"))
            for item in tables(answer.payload.get("configurationKey"))
        }
        values = {key: given.get(key.lower(), "") for key in keys}
    else:
        answer = await ask("GetVariables", {"getVariableData": [_address(key) for key in keys]})
        given = {
            ".".join(text(table(item.get(part)).get("name")) for part in ("component", "variable")).lower(): (
                _as_text(item.get("attributeValue"))
            )
            for item in tables(answer.payload.get("getVariableResult"))
            if item.get("attributeStatus") == "Accepted"
        }
        values = {key: given.get(".".join(_VARIABLES[key][:2]).lower(), "") for key in keys}
    if answer.error and answer.error not in HOPELESS and len(keys) > 1:
        for key in keys:
            values |= await read(ask, version, [key])
    return {key: value for key, value in values.items() if value}


async def write(ask: Ask, version: Version, key: str, value: str) -> str:
    """The station's status, such as Accepted, Rejected or RebootRequired, or the error."""
    if version == "ocpp1.6":
        answer = await ask("ChangeConfiguration", {"key": key, "value": value})
        return answer.error or text(answer.payload.get("status"))
    answer = await ask("SetVariables", {"setVariableData": [_address(key) | {"attributeValue": value}]})
    results = tables(answer.payload.get("setVariableResult"))
    return answer.error or (text(results[0].get("attributeStatus")) if results else "")


def capabilities(values: dict[str, str]) -> Capabilities:
    def words(key: str) -> set[str]:
        return set(values.get(key, "").lower().replace(",", " ").replace(";", " ").split())

    def amount(key: str, most: float = 86400) -> float | None:
        value = number(values.get(key))
        return value if value is not None and 0 <= value <= most else None

    spellings: dict[Unit, set[str]] = {"W": {"w", "power"}, "A": {"a", "current"}}
    modes, level = words("SupportedOperationModes") & _MODES, amount(STACK_LEVEL)
    v2x_off = words("V2XEnabled") == {"false"}
    phases = amount("SupplyPhases", 3)
    return Capabilities(
        supply_phases=None if phases is None else int(phases),
        units=tuple(unit for unit, names in spellings.items() if names & words(UNITS)) or None,
        max_stack_level=None if level is None else int(level),
        dynamic=False if words("DynamicProfiles") == {"false"} else None,
        setpoints=False if v2x_off or (modes and "centralsetpoint" not in modes) else None,
        local_frequency="localfrequency" in modes and not v2x_off,
        update_interval_s=amount("UpdateRateLimit") or 0.0,
        last_reserved_id=int(amount("MaxExternalConstraintsId", _LAST_RESERVABLE_ID) or 0),
        sample_s=amount(SAMPLE_INTERVAL) or None,
    )
