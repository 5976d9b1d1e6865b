"""Stands in for the driver of one of a gateway's connectors: it shows its note and passes commands on."""

from dataclasses import replace
from typing import cast, get_args

from controller.fleet.causes import Cause, Finding
from controller.fleet.connector import Connector
from controller.fleet.interfaces import Outcome
from controller.fleet.outside import Statement
from controller.fleet.traits import Traits
from drivers.ocpp.backend_state import BackendState, State
from fleetreserve.gateway.hub.errands import Errands
from fleetreserve.gateway.protocol.errands import VEHICLE_DATA, Told
from fleetreserve.gateway.protocol.notes import PACE, Note
from fleetreserve.operations.remote import COMMANDS, Command, Relayed
from fleetreserve.operations.statements import StatementRelay

_CAUSES = {cause.label: cause for cause in Cause if cause != Cause.NONE}
_UNHEARD = Finding(
    Cause.OFFLINE, "Its gateway is not in touch. Check the gateway and its link to the broker."
)
_SLOWEST_KW_PER_S = 1e-3


class Relay(Relayed, StatementRelay):
    def __init__(self, connector: Connector, charger: str, errands: Errands) -> None:
        """`charger` is the id that the gateway knows."""
        self._connector, self._charger, self._errands = connector, charger, errands
        self._finding: Finding | None = None
        self._pace: dict[str, float] = {}
        self._attached = True
        self._backend: BackendState | None = None

    @property
    def backend(self) -> BackendState | None:
        """Unknown while its gateway is out of touch."""
        return self._backend if self._attached else None

    async def send(self, command: Command, tag: str | None) -> Outcome:
        connector = self._connector
        outcome = await self._errands.ask(self._charger, connector.spec.connector, command, tag)
        # The controller has been learning of the same charger from its measurements.
        if outcome.accepted and command == "forget":
            connector.forget()
            self._pace = {}
        elif outcome.accepted and command == "clear-profiles":
            connector.learn(Traits(), forget=("most_charge_kw",))
        return outcome

    async def tell(self, statement: Statement) -> Outcome:
        """The gateway judges and keeps it, and reports the needs and the SOC that follow."""
        session, number = self._connector.session, self._connector.spec.connector
        if session is None or session.identity is None:
            return Outcome(False, "No vehicle is plugged in.")
        told = Told.of(int(session.identity.value), statement)
        return await self._errands.ask(self._charger, number, VEHICLE_DATA, None, told)

    def show(self, note: Note) -> None:
        connector = self._connector
        self.learnt = note.learnt
        known = note.backend is not None and note.backend.state in get_args(State)
        self._backend = BackendState(**dict(note.backend)) if note.backend and known else None
        self.commands = tuple(command for command in COMMANDS if command in note.commands)
        device = replace(connector.device, firmware=note.firmware, serial=note.serial)
        pace = {
            name: max(value, _SLOWEST_KW_PER_S) if "ramp" in name else value
            for name, value in note.pace.items()
            if name in PACE
        }
        if pace != self._pace or device != connector.device:
            # In this order, since another firmware voids all traits.
            connector.set_device(device)
            connector.learn(cast(Traits, pace), forget=tuple(self._pace.keys() - pace.keys()))
            self._pace = pace
        connector.set_faulted(bool(connector.fleet.faulted[connector.row]), note.fault)
        cause = _CAUSES.get(note.reason or "")
        self._finding = None if cause is None else Finding(cause, note.advice)
        self.set_attached(self._attached)

    def hush(self) -> None:
        """The gateway sends no notes, so an earlier run's would stay for ever."""
        self.show(Note(number=0, row=0))
        self.learnt = None

    def set_attached(self, attached: bool) -> None:
        self._attached = attached
        self._connector.set_finding(self._finding if attached else _UNHEARD)
