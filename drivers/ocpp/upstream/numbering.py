"""Closes the gaps that thinning leaves in a 2.x transaction's `seqNo`.

A backend takes a gap for a lost message, and may not bill the transaction until it has come. It drops a
message whose number it has had.
"""

from dataclasses import dataclass, field
from typing import Any

_ENDED_KEPT = 2
_RUNS_KEPT = 16


@dataclass
class _Transaction:
    highest: int
    """Of the station's numbers."""
    given: int
    """The highest of the backend's."""
    runs: list[list[int]] = field(default_factory=list)
    """The station's first and last number, and the backend's first, of events that have their numbers."""
    is_thinned: bool = False


class Numbering:
    def __init__(self, saved: dict[str, Any] | None, most_transactions: int) -> None:
        self._transactions = {name: _Transaction(**each) for name, each in (saved or {}).items()}
        self._most = most_transactions + _ENDED_KEPT
        self._unsure = {name for name, each in self._transactions.items() if each.is_thinned}
        """What was left out just before our own restart has not been saved, and is no gap."""

    def as_json(self) -> dict[str, Any]:
        return {name: vars(each) for name, each in self._transactions.items()}

    def is_owed(self, name: str, number: int) -> bool:
        """It has a number at the backend: it was missing, or the station has had no answer to it."""
        transaction = self._transactions.get(name)
        if transaction is None or number > transaction.highest:
            return False
        return self._given_to(transaction, number) is not None

    def skip(self, name: str, number: int) -> bool:
        """Returns whether this has to be saved."""
        transaction = self._reach(name, number)
        is_first, transaction.is_thinned = not transaction.is_thinned, True
        return is_first

    def take(self, name: str, number: int) -> int:
        """The backend's number."""
        transaction = self._reach(name, number)
        if not transaction.is_thinned:
            transaction.given = transaction.highest
            self._add_run(transaction, [number, number, number])
        if (given := self._given_to(transaction, number)) is None:
            transaction.given = given = transaction.given + 1
            self._add_run(transaction, [number, number, given])
        return given

    def _reach(self, name: str, number: int) -> _Transaction:
        """A gap that the station itself leaves stays one, for the events that its queue may yet bring."""
        transaction = self._transactions.pop(name, None) or _Transaction(number - 1, number - 1)
        self._transactions[name] = transaction
        if len(self._transactions) > self._most:
            del self._transactions[next(iter(self._transactions))]
        if (missing := number - transaction.highest - 1) > 0 and name not in self._unsure:
            self._add_run(transaction, [transaction.highest + 1, number - 1, transaction.given + 1])
            transaction.given += missing
        if number > transaction.highest:
            transaction.highest = number
            self._unsure.discard(name)
        return transaction

    @staticmethod
    def _given_to(transaction: _Transaction, number: int) -> int | None:
        return next(
            (given + number - first for first, last, given in transaction.runs if first <= number <= last),
            None,
        )

    @staticmethod
    def _add_run(transaction: _Transaction, run: list[int]) -> None:
        runs = transaction.runs
        if runs and runs[-1][1] + 1 == run[0] and runs[-1][2] - runs[-1][0] == run[2] - run[0]:
            runs[-1][1] = run[1]
        else:
            runs.append(run)
            del runs[:-_RUNS_KEPT]
