"""Counts a device's failures in a row: when to call it offline, when to try again, and what to log."""

import logging

from drivers.modbus.bus import DeviceError

log = logging.getLogger(__name__)
_FAILURES_UNTIL_OFFLINE = 2
_LAST_RETRY_TIMEOUTS = 5


class Health:
    def __init__(self, name: str, first_retry_s: float, timeout_s: float) -> None:
        self._name = name
        self._first_retry_s = first_retry_s
        self._last_retry_s = max(_LAST_RETRY_TIMEOUTS * timeout_s, first_retry_s)
        self._failures = 0
        self._logged = ""

    @property
    def offline(self) -> bool:
        """One lost frame is not an outage."""
        return self._failures >= _FAILURES_UNTIL_OFFLINE

    def succeeded(self) -> None:
        if self._logged:
            log.info("%s answers again", self._name)
        self._failures, self._logged = 0, ""

    def failed(self, error: Exception) -> float:
        """Returns the time to wait. It grows, because each try holds a shared line for a whole timeout."""
        self._failures += 1
        if self.offline and str(error) != self._logged:
            self._logged = str(error)
            trace = None if isinstance(error, DeviceError) else error
            log.warning("%s is offline: %s", self._name, error, exc_info=trace)
        return min(self._first_retry_s * 2.0 ** min(self._failures - 1, 10), self._last_retry_s)
