"""What the fleet keeps across a restart: each connector's session and traits, and what it does unheard."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

from controller.fleet.habits import Expectation
from controller.fleet.interfaces import ConnectorSpec, Store, Vehicle
from controller.fleet.session import (
    NO_WISHES,
    GivenSoc,
    Identity,
    Override,
    Session,
    Sighting,
    Wishes,
)
from controller.fleet.timetable import Leaving

SESSION_KEYS = "session/"


class Failsafe(NamedTuple):
    """What a device does when it does not hear us. Until it is known, the worst."""

    fallback_kw: float = math.inf
    loan_s: float = math.inf


class SessionLog(Protocol):
    def saved(self, spec: ConnectorSpec, session: Session) -> None: ...

    def ended(self, spec: ConnectorSpec, session: Session, *, unseen: bool) -> None:
        """`unseen`: nobody saw the vehicle leave, so it left at some time after `last_seen`."""


def session_key(charger_id: str, number: int) -> str:
    return f"{SESSION_KEYS}{charger_id}/{number}"


def _failsafe_key(spec: ConnectorSpec) -> str:
    return f"failsafe/{spec.id}/{spec.connector}"


def traits_key(spec: ConnectorSpec) -> str:
    return f"traits/{spec.id}/{spec.connector}"


def _known(values: dict[str, Any]) -> dict[str, Any]:
    """JSON has neither NaN nor infinity. Each is the default of its field, so it is left out."""
    return {
        name: value
        for name, value in values.items()
        if value is not None and not (isinstance(value, float) and not math.isfinite(value))
    }


def _wishes_as_json(wishes: Wishes) -> dict[str, Any] | None:
    if wishes == NO_WISHES:
        return None
    return vars(wishes) | {"trip": _known(vars(wishes.trip)), "week": [list(each) for each in wishes.week]}


def _wishes_from_json(saved: dict[str, Any] | None) -> Wishes:
    if saved is None:
        return NO_WISHES
    trip, week = Override(**saved["trip"]), tuple(Leaving(*each) for each in saved["week"])
    return replace(Wishes(**saved), trip=trip, week=week)


def session_as_json(session: Session) -> dict[str, Any]:
    return {
        "id": session.id,
        "arrival_utc_s": session.arrival_utc_s,
        "arrival_seen": session.arrival_seen,
        "last_seen": _known(session.last_seen._asdict()),
        "identity": session.identity and list(session.identity),
        "reported": _known(vars(session.reported)),
        "override": _known(vars(session.override)),
        "request_from_kwh": session.request_from_kwh,
        "phases_seen": session.phases_seen,
        "outside": _known(vars(session.outside)),
        "outside_from_kwh": session.outside_from_kwh,
        "given_soc": session.given_soc and list(session.given_soc),
        "assumed_soc": session.assumed_soc,
        "driver": session.driver,
        "tokens": list(session.tokens),
        "car": session.car,
        "known_by": session.known_by,
        "vehicle_id": session.vehicle_id,
        "wishes": _wishes_as_json(session.wishes),
        "inherited": _wishes_as_json(session.inherited),
        "visitor": session.visitor,
        "anonymous": session.anonymous,
        "expected": _known(session.expected._asdict()),
        "unusual": session.unusual,
        "finished": session.finished,
    }


class Memory:
    """Each connector has keys of its own, so that a plug-in does not write the whole fleet again."""

    def __init__(self, store: Store, log: SessionLog | None = None) -> None:
        self._store, self._log = store, log

    def load_session(self, spec: ConnectorSpec) -> Session | None:
        if (saved := self._store.get(session_key(spec.id, spec.connector))) is None:
            return None
        return Session(
            id=saved["id"],
            arrival_utc_s=saved["arrival_utc_s"],
            arrival_seen=saved["arrival_seen"],
            last_seen=Sighting(**saved["last_seen"]),
            identity=saved["identity"] and Identity(*saved["identity"]),
            reported=Vehicle(**saved["reported"]),
            override=Override(**saved["override"]),
            request_from_kwh=saved["request_from_kwh"],
            phases_seen=saved["phases_seen"],
            outside=Vehicle(**saved.get("outside", {})),
            outside_from_kwh=saved.get("outside_from_kwh", 0.0),
            given_soc=GivenSoc(*saved["given_soc"]) if saved.get("given_soc") else None,
            assumed_soc=saved.get("assumed_soc"),
            driver=saved.get("driver"),
            tokens=tuple(saved.get("tokens", ())),
            car=saved.get("car"),
            known_by=saved.get("known_by"),
            vehicle_id=saved.get("vehicle_id"),
            wishes=_wishes_from_json(saved.get("wishes")),
            inherited=_wishes_from_json(saved.get("inherited")),
            visitor=saved.get("visitor", False),
            anonymous=saved.get("anonymous", False),
            expected=Expectation(**saved.get("expected", {})),
            unusual=saved.get("unusual", False),
            finished=saved.get("finished", False),
        )

    def save_session(self, spec: ConnectorSpec, session: Session) -> None:
        self._store.put(session_key(spec.id, spec.connector), session_as_json(session))
        if self._log is not None:
            self._log.saved(spec, session)

    def end_session(self, spec: ConnectorSpec, session: Session, *, unseen: bool) -> None:
        if self._log is not None:
            self._log.ended(spec, session, unseen=unseen)
        self._store.put(session_key(spec.id, spec.connector), None)

    def load_failsafe(self, spec: ConnectorSpec) -> Failsafe:
        return Failsafe(**self._store.get(_failsafe_key(spec)) or {})

    def save_failsafe(self, spec: ConnectorSpec, failsafe: Failsafe) -> None:
        self._store.put(_failsafe_key(spec), _known(failsafe._asdict()) or None)

    def load_traits(self, spec: ConnectorSpec) -> dict[str, Any] | None:
        saved: dict[str, Any] | None = self._store.get(traits_key(spec))
        return saved

    def save_traits(self, spec: ConnectorSpec, traits: dict[str, Any] | None) -> None:
        self._store.put(traits_key(spec), traits)
