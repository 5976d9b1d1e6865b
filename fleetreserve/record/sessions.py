"""The charging history: one row per session, in the table `stays`."""

import logging

from controller.fleet.interfaces import ConnectorSpec
from controller.fleet.session import NO_OVERRIDE, Session
from fleetreserve.record.schema import SessionRow
from fleetreserve.record.writer import Recorder

log = logging.getLogger(__name__)


class SessionHistory:
    """The fleet's `SessionLog`. It decides nothing: a row is a session as its connector last saw it."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder

    def saved(self, spec: ConnectorSpec, session: Session) -> None:
        self._recorder.add_session(_row(spec, session, ended=False))

    def ended(self, spec: ConnectorSpec, session: Session, *, unseen: bool) -> None:
        self._recorder.add_session(_row(spec, session, ended=True))
        if unseen and session.override != NO_OVERRIDE:
            why = "the vehicle has left, or may have been replaced, while out of sight"
            log.warning("charger %r connector %d: an override has ended: %s", spec.id, spec.connector, why)
            self._recorder.event("need-dropped", spec.id, connector=spec.connector, why=why)


def _row(spec: ConnectorSpec, session: Session, *, ended: bool) -> SessionRow:
    return SessionRow(
        charger=spec.id,
        connector=spec.connector,
        plug_in_ms=round(session.arrival_utc_s * 1000),
        seen_ms=round(session.last_seen.utc_s * 1000),
        ended=ended,
        energy_kwh=round(session.last_seen.grid_kwh, 3),
        max_charge_kw=spec.max_charge_kw,
    )
