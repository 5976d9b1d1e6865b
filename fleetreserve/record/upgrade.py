"""Gathers the sessions of a record that was written before they had a `state` key of their own.

Such a record has them in three places: the unfinished rows of `stays`, the operator's words under
`operations/needs`, and the car's report beside an OCPP transaction.
"""

import math
from dataclasses import replace
from typing import Any

from controller.fleet.interfaces import ConnectorSpec, Vehicle
from controller.fleet.memory import SESSION_KEYS, session_as_json, session_key
from controller.fleet.session import Identity, Override, Session, Sighting
from fleetreserve.record.schema import SessionRow
from fleetreserve.record.writer import Recorder

_NEEDS = "operations/needs"


def gather_sessions(recorder: Recorder) -> None:
    """Changes nothing in a record that has been through it."""
    rows: dict[tuple[str, int], SessionRow] = {}
    for row in sorted(recorder.unfinished_sessions, key=lambda row: row.plug_in_ms):
        if (earlier := rows.get(row[:2])) is not None:
            recorder.add_session(earlier._replace(ended=True))
        rows[row[:2]] = row
    # The earlier release, run in between, has ended these sessions and left their keys.
    for key in set(recorder.keys(SESSION_KEYS)) - {session_key(*name) for name in rows}:
        recorder.put(key, None)
    sessions = {name: _from_row(row) for name, row in rows.items() if not _is_saved(recorder, row)}
    for charger, number, need, seen_utc_s, soc in recorder.get(_NEEDS) or []:
        session = sessions.setdefault((charger, number), _found_at(seen_utc_s))
        session.override = Override(**need)
        session.last_seen = session.last_seen._replace(utc_s=seen_utc_s, soc=math.nan if soc is None else soc)
    for (charger, number), session in sessions.items():
        if transaction := recorder.get(f"ocpp/{charger}/{number}"):
            _add_transaction(session, transaction)
        recorder.put(session_key(charger, number), session_as_json(session))
    if recorder.get(_NEEDS) is not None:
        recorder.put(_NEEDS, None)


def _is_saved(recorder: Recorder, row: SessionRow) -> bool:
    """A key that is older than its row dates from before a return to the earlier release."""
    saved = recorder.get(session_key(row.charger, row.connector))
    return saved is not None and round(saved["last_seen"]["utc_s"] * 1000) >= row.seen_ms


def _found_at(utc_s: float) -> Session:
    return Session(id=int(utc_s), arrival_utc_s=utc_s, arrival_seen=False, last_seen=Sighting(utc_s))


def _from_row(row: SessionRow) -> Session:
    gained_kwh = row.energy_kwh * ConnectorSpec.efficiency
    last_seen = Sighting(row.seen_ms / 1000, gained_kwh=gained_kwh, grid_kwh=row.energy_kwh)
    return replace(_found_at(row.plug_in_ms / 1000), last_seen=last_seen)


def _add_transaction(session: Session, transaction: dict[str, Any]) -> None:
    """The record does not say when an energy request was made. Counting it from now strands nobody."""
    session.request_from_kwh = session.last_seen.gained_kwh
    session.identity = Identity("ocpp", str(transaction["transaction"]))
    session.reported = Vehicle(**transaction.get("vehicle", {}))
