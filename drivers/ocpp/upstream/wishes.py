"""The station's settings as the backend believes them to be. We sample faster and more than it has asked."""

from collections.abc import Mapping

from drivers.ocpp import variables
from drivers.ocpp.transport.messages import Payload, tables, text, whole
from drivers.ocpp.upstream import guard
from drivers.ocpp.upstream.store import Done, Notes

HEARTBEAT = "HeartbeatInterval"
_KEYS = {
    "metervaluesampleinterval": variables.SAMPLE_INTERVAL,
    "sampleddatactrlr.txupdatedinterval": variables.SAMPLE_INTERVAL,
    "metervaluessampleddata": variables.MEASURANDS,
    "sampleddatactrlr.txupdatedmeasurands": variables.MEASURANDS,
    "heartbeatinterval": HEARTBEAT,
    "ocppcommctrlr.heartbeatinterval": HEARTBEAT,
}
_TOPIC = "settings"
_USUAL_HEARTBEAT_S = 300


def key_of(item: Payload) -> str | None:
    """The 1.6 key of a setting that is kept here."""
    return _KEYS.get(guard.name_of(item)) if item.get("attributeType") in (None, "Actual") else None


class Wishes:
    def __init__(self, notes: Notes, configured_sample_s: int | None) -> None:
        self._notes, self._configured_s = notes, configured_sample_s
        saved = notes.get(_TOPIC) or {}
        self._asked: dict[str, str] = saved.get("asked", {})
        self._found: dict[str, str] = saved.get("found", {})
        """What the station held before we changed it. Empty text: it was asked, and did not say."""
        self.sample_s = self._sample_s()
        """None if it is not known."""

    @property
    def measurands(self) -> list[str]:
        return [name.strip() for name in (self._value(variables.MEASURANDS) or "").split(",") if name.strip()]

    @property
    def heartbeat_s(self) -> int:
        return whole(self._value(HEARTBEAT)) or _USUAL_HEARTBEAT_S

    def knows(self, key: str) -> bool:
        return key in self._asked or key in self._found

    def found(self, values: Mapping[str, str]) -> None:
        """Only the first reading counts, since later ones show our own changes."""
        new = {
            key: value for key, value in values.items() if key in _KEYS.values() and not self._found.get(key)
        }
        if new:
            self._found |= new
            self._save()

    def ask(self, key: str, value: object, done: Done | None = None) -> None:
        self._asked[key] = text(value, 1000)
        self._save(done)

    def disguise(self, report: Payload) -> bool:
        """Puts the backend's values into a station's answer or report, and takes our password out of it.

        Returns whether anything has changed.
        """
        changed = False
        listed = ("configurationKey", "getVariableResult", "reportData")
        for item in (item for name in listed for item in tables(report.get(name))):
            key = key_of(item)
            value = self._value(key) if key not in (None, HEARTBEAT) else None
            actual = [a for a in tables(item.get("variableAttribute")) if a.get("type") in (None, "Actual")]
            for holder in (item, *actual):
                for field in holder.keys() & {"value", "attributeValue"}:
                    if guard.is_password(guard.name_of(item)):
                        holder[field], changed = "", changed or holder[field] != ""
                    elif value is not None and holder[field] != value:
                        holder[field], changed = value, True
        return changed

    def _value(self, key: str | None) -> str | None:
        if key in self._asked:
            return self._asked[key]
        if key == variables.SAMPLE_INTERVAL and self._configured_s is not None:
            return str(self._configured_s)
        return self._found.get(key or "") or None

    def _sample_s(self) -> int | None:
        interval_s = whole(self._value(variables.SAMPLE_INTERVAL))
        return interval_s if interval_s is not None and interval_s >= 0 else None

    def _save(self, done: Done | None = None) -> None:
        self.sample_s = self._sample_s()
        self._notes.put(_TOPIC, {"asked": self._asked, "found": self._found}, done)
