"""Keeps each connector's latest note, and picks those that the controller lacks."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from controller.arrays import rows_where
from controller.fleet.causes import Cause
from controller.fleet.connector import Connector
from controller.fleet.table import Fleet
from controller.reserve.products import Product
from controller.tick import Tick
from drivers.ocpp.backend_state import backend_of
from fleetreserve.gateway.protocol.notes import (
    MAX_ADVICE,
    MAX_FAULT,
    MAX_LEARNT,
    MAX_NAME,
    MAX_NOTES,
    MAX_WORD,
    PACE,
    BackendNote,
    Note,
    Notes,
    clipped,
)
from fleetreserve.operations.remote import commands_of

# The controller decides these or sees them in every report, so a note could only be out of date.
_CONTROLLERS_OWN = [
    Cause.OUT_OF_SERVICE,
    Cause.OFFLINE,
    Cause.NO_VEHICLE,
    Cause.STOPPED,
    Cause.SILENT,
    Cause.CHARGE_NOW,
    Cause.SITE_LIMIT,
    Cause.NEEDS_CHARGE,
    Cause.NO_ROOM,
]
_RELAYED = np.arange(max(Cause) + 1)
_RELAYED[_CONTROLLERS_OWN] = Cause.NONE


class Wording(NamedTuple):
    """The words are those of the gateway's own API, which lies above this package."""

    advice: Callable[[Tick, Connector, Product], str | None]
    learnt: Callable[[Connector], dict[str, Any]]


def _sendable(learnt: dict[str, Any]) -> dict[str, Any]:
    kept: dict[str, Any] = {}
    for name, value in list(learnt.items())[:MAX_LEARNT]:
        plain = value.item() if isinstance(value, np.generic) else value
        if isinstance(plain, str):
            kept[name[:MAX_WORD]] = clipped(plain, MAX_NAME)
        elif isinstance(plain, int | float) and math.isfinite(plain):
            kept[name[:MAX_WORD]] = plain
    return kept


class Notebook:
    """Words are slow to make, so it looks at connectors whose reason has changed, and at others in turn."""

    def __init__(self, fleet: Fleet, wording: Wording) -> None:
        self._fleet, self._wording = fleet, wording
        self._contents: dict[int, dict[str, Any]] = {}
        self._numbers = self._causes = np.zeros(0, np.int64)
        self._latest = self._turn = 0

    def after(self, confirmed: int, tick: Tick, product: Product) -> Notes | None:
        self._review(tick, product)
        rows = rows_where(self._numbers > confirmed)
        rows = rows[np.argsort(self._numbers[rows])[:MAX_NOTES]]
        notes = [
            Note.model_construct(number=number, row=row, **self._contents[row])
            for row, number in zip(rows.tolist(), self._numbers[rows].tolist(), strict=True)
        ]
        return Notes.model_construct(after=confirmed, notes=notes) if notes else None

    def _review(self, tick: Tick, product: Product) -> None:
        causes = _RELAYED[tick.causes]
        if (new := causes.size - self._numbers.size) > 0:
            self._numbers, self._causes = np.pad(self._numbers, (0, new)), np.pad(self._causes, (0, new))
        first = self._turn if self._turn < causes.size else 0
        self._turn = min(first + MAX_NOTES, causes.size)
        changed = rows_where(causes != self._causes)[:MAX_NOTES].tolist()
        for row in dict.fromkeys([*changed, *range(first, self._turn)]):
            self._causes[row] = causes[row]
            content = self._content(self._fleet.connectors[row], Cause(causes[row]), tick, product)
            if content != self._contents.get(row):
                self._latest += 1
                self._contents[row], self._numbers[row] = content, self._latest

    def _content(self, connector: Connector, cause: Cause, tick: Tick, product: Product) -> dict[str, Any]:
        well, backend = cause == Cause.NONE, backend_of(connector)
        advice = None if well else self._wording.advice(tick, connector, product)
        pace = ((name, float(getattr(self._fleet, name)[connector.row])) for name in PACE)
        return {
            "reason": None if well else cause.label,
            "advice": clipped(advice or "", MAX_ADVICE),
            "fault": clipped(connector.fault, MAX_FAULT),
            "firmware": clipped(connector.device.firmware, MAX_NAME),
            "serial": clipped(connector.device.serial, MAX_NAME),
            "learnt": _sendable(self._wording.learnt(connector)),
            "pace": {name: min(value, 1e6) for name, value in pace if value >= 0},
            "commands": list(commands_of(connector)),
            "backend": backend and BackendNote.model_construct(**backend._asdict()),
        }
