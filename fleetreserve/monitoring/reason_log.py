"""Logs and records why connectors give less than they should, once a reason has lasted."""

import logging
from typing import Any, ClassVar

import numpy as np

from controller.arrays import Ints, rows_where
from controller.columns import Columns
from controller.fleet.causes import Cause
from controller.tick import Tick
from fleetreserve.monitoring.attention import NEEDS_A_PERSON, NO_NEWS, Durations, reason_label
from fleetreserve.monitoring.reasons import advice_for, reason_of
from fleetreserve.monitoring.view import ServiceView
from fleetreserve.record.writer import Recorder

_TROUBLE_AFTER_S, _MENDED_AFTER_S, _ORDINARY_AFTER_S = 10.0, 30.0, 60.0
# Those beyond these wait for a later tick.
_TROUBLES_PER_TICK, _ORDINARY_PER_TICK = 10, 1

log = logging.getLogger(__name__)


class ReasonLog(Columns):
    """An ordinary reason comes and goes with the plan, so it is told only once in a session."""

    told: Ints
    """The cause that was last told."""
    session: Ints
    told_in_session: Ints
    """One bit for each cause."""

    blank: ClassVar[dict[str, Any]] = {"told": int(Cause.NONE), "session": 0, "told_in_session": 0}

    def __init__(self, service: ServiceView, recorder: Recorder) -> None:
        super().__init__()
        self._service, self._recorder = service, recorder
        self._durations, self._well = Durations(), Durations()

    def add(self, tick: Tick) -> None:
        causes, now_s = tick.causes, self._service.clock.monotonic()
        self._follow_sessions(tick)
        held_s, trouble = self._durations.held_s(causes, now_s), NEEDS_A_PERSON[causes]
        was_trouble = NEEDS_A_PERSON[self.told]
        # A lost link is told as a change of state, which sums up an outage of thousands in one line.
        begun = trouble & (causes != self.told) & (causes != Cause.OFFLINE) & (held_s >= _TROUBLE_AFTER_S)
        well_s = self._well.held_s(trouble.astype(np.uint8), now_s)
        mended = was_trouble & ~trouble & (well_s >= _MENDED_AFTER_S)
        ordinary = ~(trouble | was_trouble | NO_NEWS[causes]) & (held_s >= _ORDINARY_AFTER_S)
        ordinary &= (self.told_in_session >> causes) & 1 == 0
        rows = rows_where(begun | mended)[:_TROUBLES_PER_TICK], rows_where(ordinary)[:_ORDINARY_PER_TICK]
        for row in np.concatenate(rows).tolist():
            spec, (reason, advice) = self._service.fleet.connectors[row].spec, self.tell(tick, row)
            words = f"{reason}: {advice}" if reason else "gives all that is configured"
            level = logging.WARNING if trouble[row] else logging.INFO
            log.log(level, "charger %r connector %d: %s", spec.id, spec.connector, words)
            self._recorder.event("reason", spec.id, connector=spec.connector, reason=reason, advice=advice)

    def tell(self, tick: Tick, row: int) -> tuple[str | None, str | None]:
        """The reason and advice, which the caller is to log. They are then not told again."""
        connector = self._service.fleet.connectors[row]
        self._follow_sessions(tick)
        self.told[row] = cause = reason_of(tick, connector)
        self.told_in_session[row] |= 1 << cause
        return reason_label(cause), advice_for(tick, connector, self._service.product)

    def _follow_sessions(self, tick: Tick) -> None:
        self.grow(tick.sessions.size)
        self.told_in_session[tick.sessions != self.session] = 0
        self.session[:] = tick.sessions
