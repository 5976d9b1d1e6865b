"""What becomes of each of a station's calls when the backend does not answer."""

from enum import Enum, auto


class Kind(Enum):
    RULING = auto()
    """Only the backend can answer. Without it the station is disconnected, and goes by its offline rules."""
    BILLING = auto()
    """It is acknowledged and held until the backend has taken it."""
    NOTICE = auto()
    """The same, but it is given up if the backend will not take it."""
    FLEETING = auto()
    """It gets our own answer, and is of no use later."""
    OTHER = auto()
    """Its answer cannot be known, so it gets an error."""


_BILLING = {"StopTransaction", "MeterValues", "TransactionEvent", "NotifySettlement"}
_RULINGS = {"Authorize", "StartTransaction", "BootNotification"}
# The answer to each of these is empty in every version.
_NOTICES = {
    "BatterySwap",
    "ClearedChargingLimit",
    "ClosePeriodicEventStream",
    "DiagnosticsStatusNotification",
    "FirmwareStatusNotification",
    "LogStatusNotification",
    "NotifyChargingLimit",
    "NotifyCustomerInformation",
    "NotifyDERAlarm",
    "NotifyDERStartStop",
    "NotifyDisplayMessages",
    "NotifyEvent",
    "NotifyMonitoringReport",
    "NotifyPriorityCharging",
    "NotifyReport",
    "NotifyWebPaymentStarted",
    "PublishFirmwareStatusNotification",
    "ReportDERControl",
    "ReservationStatusUpdate",
    "SecurityEventNotification",
    "SignedFirmwareStatusNotification",
    "StatusNotification",
}
SIGNED = "-Signed"


def kind_of(action: str) -> Kind:
    """As far as the action alone tells. A signed call can be answered only by the holder of the key."""
    if action in _BILLING:
        return Kind.BILLING
    if action in _NOTICES:
        return Kind.NOTICE
    if action.removesuffix(SIGNED) in _RULINGS | _BILLING:
        return Kind.RULING
    return Kind.FLEETING if action == "Heartbeat" else Kind.OTHER
