"""Closes the gaps that thinning leaves in a 2.x transaction's `seqNo`.

A backend takes a gap for a lost message, and may not bill the transaction until it has come.
"""

from typing import Any

_ENDED_KEPT = 2


class Numbering:
    def __init__(self, saved: dict[str, Any] | None, most_transactions: int) -> None:
        self.passed: dict[str, list[int]] = dict(saved or {})
        """By transaction, in order of use: the station's and the backend's number of its latest event."""
        self._most = most_transactions + _ENDED_KEPT
        self._skipped: dict[str, tuple[int, int]] = {}
        """How many were left out since then, and the last of them. Unknown after our own restart."""

    def is_repeat(self, transaction: str, number: int) -> bool:
        """The station has had no answer to it, so the backend may never have got it."""
        return transaction in self.passed and self.passed[transaction][0] == number

    def skip(self, transaction: str, number: int) -> None:
        if transaction not in self.passed:
            self._remember(transaction, number - 1, number - 1)
        if transaction in self._skipped and number > self._skipped[transaction][1]:
            self._skipped[transaction] = (self._skipped[transaction][0] + 1, number)

    def take(self, transaction: str, number: int) -> int:
        """The backend's number. A gap that the station itself has left stays one."""
        last, last_passed = self.passed.get(transaction, (number - 1, number - 1))
        if number <= last:
            return max(number - (last - last_passed), 0)
        skipped = self._skipped.get(transaction)
        if skipped is not None and number == skipped[1]:  # One that was left out has come again.
            skipped = (skipped[0] - 1, number)
        passed = last_passed + (1 if skipped is None else number - last - skipped[0])
        self._remember(transaction, number, passed)
        return passed

    def _remember(self, transaction: str, number: int, passed: int) -> None:
        self.passed.pop(transaction, None)
        self.passed[transaction], self._skipped[transaction] = [number, passed], (0, number)
        if len(self.passed) > self._most:
            oldest = next(iter(self.passed))
            del self.passed[oldest]
            self._skipped.pop(oldest, None)
