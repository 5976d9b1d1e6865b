"""The charging history: one row per session, in the table `stays`."""

import logging
import math

from controller.fleet.interfaces import ConnectorSpec
from controller.fleet.session import NO_OVERRIDE, Session, as_past
from fleetreserve.record.schema import SessionRow
from fleetreserve.record.writer import Recorder

# A departure is the word of a device, and an integer beyond 64 bits could not be written.
_LATEST_S = 2.0**40

log = logging.getLogger(__name__)


class SessionHistory:
    """The fleet's `SessionLog`. It decides nothing: a row is a session as its connector last saw it."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder

    def saved(self, spec: ConnectorSpec, session: Session) -> None:
        self._recorder.add_session(_row(spec, session, ended=False, seen_whole=False))

    def ended(self, spec: ConnectorSpec, session: Session, *, unseen: bool) -> None:
        seen_whole = session.arrival_seen and not unseen
        self._recorder.add_session(_row(spec, session, ended=True, seen_whole=seen_whole))
        if unseen and session.override != NO_OVERRIDE:
            why = "the vehicle has left, or may have been replaced, while out of sight"
            log.warning("charger %r connector %d: an override has ended: %s", spec.id, spec.connector, why)
            self._recorder.event("need-dropped", spec.id, connector=spec.connector, why=why)


def _row(spec: ConnectorSpec, session: Session, *, ended: bool, seen_whole: bool) -> SessionRow:
    stated_s = as_past(spec, session).stated_s
    return SessionRow(
        charger=spec.id,
        connector=spec.connector,
        plug_in_ms=round(session.arrival_utc_s * 1000),
        seen_ms=round(session.last_seen.utc_s * 1000),
        ended=ended,
        energy_kwh=round(session.last_seen.grid_kwh, 3),
        max_charge_kw=spec.max_charge_kw,
        driver=session.driver,
        stated_ms=None
        if stated_s is None
        else round(min(session.arrival_utc_s + stated_s, _LATEST_S) * 1000),
        peak_kw=round(session.last_seen.peak_kw, 3),
        finished=session.finished,
        had_soc=not math.isnan(session.last_seen.soc),
        seen_whole=seen_whole,
        vehicle_id=session.vehicle_id,
    )
