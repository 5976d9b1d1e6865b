"""How often a held message is offered to a backend that does not take it. All after it have to wait."""

from drivers.ocpp.transport import messages

# A backend's own trouble may take a while to pass, and a bill rests on a transaction's start and end.
_LONG_WAITS_S = (5, 10, 30, 60, 120, 300, 300)
_SHORT_WAITS_S = (5, 10)
_BACKENDS_OWN = ("InternalError", "GenericError")
_BOOT_WAITS_S = (5.0, 300.0)
_MOST_PATIENCE = 8
# A backend that hangs up on one message looks just like one that is unsteady, until this has passed.
_SILENCES, _SILENT_FOR_S = 8, 3600.0


class Retries:
    def __init__(self, raw: bytes, now_s: float) -> None:
        self.count = self._errors = 0
        self._since_s = now_s
        message = messages.parse(raw)
        self._is_a_sample = message is not None and (
            message.name == "MeterValues" or (message.payload or {}).get("eventType") == "Updated"
        )

    @property
    def patience(self) -> int:
        """How many timeouts the next answer may take."""
        return min(1 << min(self.count - self._errors, _MOST_PATIENCE), _MOST_PATIENCE)

    def after_error(self, code: str, *, others_refused: bool) -> float | None:
        """The wait until the next try, or None if there is to be none."""
        if self._is_a_sample and others_refused:  # Hours of samples must not each hold up the bill.
            return None
        waits_s = _LONG_WAITS_S if code in _BACKENDS_OWN and not self._is_a_sample else _SHORT_WAITS_S
        self.count, self._errors = self.count + 1, self._errors + 1
        return waits_s[self._errors - 1] if self._errors <= len(waits_s) else None

    def after_pending(self, interval_s: float | None) -> float:
        """The wait until a boot that was not accepted is offered again."""
        self.count, self._errors = self.count + 1, self._errors + 1
        return min(max(interval_s or 0.0, _BOOT_WAITS_S[0]), _BOOT_WAITS_S[1])

    def after_silence(self, now_s: float) -> bool:
        """Whether there is to be another try."""
        self.count += 1
        return self.count - self._errors < _SILENCES or now_s - self._since_s < _SILENT_FOR_S
