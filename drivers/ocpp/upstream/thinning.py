"""Picks the periodic samples that the backend has asked for out of those that we read."""

import math
from typing import NamedTuple

from drivers.ocpp.transport.messages import Payload, table, tables, text, timestamp, whole

_PERIODIC, _TRIGGERED = (None, "Sample.Periodic"), (None, "Sample.Periodic", "Trigger")
# Some firmware puts signed data where a number belongs, and does not say so.
_LONGEST_NUMBER = 32


class Sample(NamedTuple):
    """A message that holds nothing but unsigned samples of the present."""

    evse: int | None
    transaction: str
    written: object
    triggered: bool


def plain_sample(action: str, payload: Payload) -> Sample | None:
    """None for all that a bill may rest on: a start, an end, a change, clock-aligned and signed values."""
    if action == "MeterValues":
        triggered, transaction = False, text(payload.get("transactionId"))
        evse = whole(payload.get("connectorId", payload.get("evseId")))
    else:
        reason = payload.get("triggerReason")
        if payload.get("eventType") != "Updated" or reason not in ("MeterValuePeriodic", "Trigger"):
            return None
        triggered, evse = reason == "Trigger", None
        transaction = text(table(payload.get("transactionInfo")).get("transactionId"))
    written = payload.get("timestamp")
    for entry in tables(payload.get("meterValue")):
        written = entry.get("timestamp")
        for sample in tables(entry.get("sampledValue")):
            context, value = sample.get("context"), sample.get("value")
            if context not in _PERIODIC:
                if context not in _TRIGGERED:
                    return None
                triggered = True
            if sample.get("format") not in (None, "Raw") or "signedMeterValue" in sample:
                return None
            if type(value) is str and len(value) > _LONGEST_NUMBER:
                return None
    return Sample(evse, transaction, written, triggered)


class Thinning:
    def __init__(self, most_series: int) -> None:
        self._most_series = most_series
        self._passed: dict[tuple[int | None, str], tuple[float, float | None]] = {}
        """By series: when its latest sample was passed on, and the time that it carried."""

    def is_due(self, sample: Sample, now_s: float, asked_s: float | None, sampled_s: float) -> bool:
        """`asked_s` is the backend's interval, if it is known, and `sampled_s` is the station's."""
        if asked_s is None or 0 < asked_s <= sampled_s:
            return True
        if asked_s == 0:
            return False
        series, stamp_s = (sample.evse, sample.transaction), timestamp(sample.written)
        passed_s, passed_stamp_s = self._passed.get(series, (-math.inf, None))
        # By the samples' own times too, since a station's queue brings an hour of them in a minute.
        stamped_s = 0.0 if stamp_s is None or passed_stamp_s is None else abs(stamp_s - passed_stamp_s)
        if max(now_s - passed_s, stamped_s) < asked_s - sampled_s / 2:
            return False
        self._passed.pop(series, None)
        self._passed[series] = (now_s, stamp_s)
        if len(self._passed) > self._most_series:
            del self._passed[next(iter(self._passed))]
        return True


def thinned_stop(stop: Payload, asked_s: float | None, sampled_s: float) -> Payload | None:
    """A 1.6 station may repeat all its samples at the end. None if there are no more than were asked for."""
    thinning, entries, kept = Thinning(1), tables(stop.get("transactionData")), []
    for entry in entries:
        sample = plain_sample("MeterValues", {"meterValue": entry})
        is_plain = sample is not None and timestamp(sample.written) is not None and entry is not entries[-1]
        if sample is None or not is_plain or thinning.is_due(sample, 0.0, asked_s, sampled_s):
            kept.append(entry)
    return stop | {"transactionData": kept} if len(kept) < len(entries) else None
