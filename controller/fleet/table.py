"""All connectors, and the doors through which many rows change at once."""

import math
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from controller.arrays import Bools, Floats, Ints, rows_where
from controller.battery import to_battery
from controller.clock import Clock
from controller.fleet.columns import MEASUREMENTS, ReadOnlyColumns
from controller.fleet.connector import Connector
from controller.fleet.habits import Forecaster
from controller.fleet.interfaces import ConnectorSpec
from controller.fleet.memory import Memory

_CLOCK_JUMP_S = 60.0
_MEASURED = {*MEASUREMENTS, "faulted", "withholding"} - {"gained_kwh", "grid_kwh", "peak_kw"}


class Fleet(ReadOnlyColumns):
    def __init__(
        self,
        clock: Clock,
        specs: Iterable[ConnectorSpec] = (),
        memory: Memory | None = None,
        habits: Forecaster | None = None,
    ) -> None:
        """With a `memory`, each connector takes up the session that it had before a restart."""
        super().__init__(clock)
        self.connectors: list[Connector] = []
        self.roster: tuple[tuple[str, int], ...] = ()
        """The charger and connector number of each row."""
        self.waiting_is_barred = False
        """On a gateway: the controller, which knows the bids, lets no car wait."""
        self._memory, self._habits = memory, habits
        self._by_name: dict[tuple[str, int], Connector] = {}
        self._out_of_service: Collection[tuple[str, int | None]] = ()
        self._reviewed_utc_s = -math.inf
        self._first_lapse = (-1, math.inf)
        self.configure(specs)

    def configure(self, specs: Iterable[ConnectorSpec]) -> list[Connector]:
        """Adds connectors, and gives those already here their new spec."""
        specs = list(specs)
        self.grow(self.size + len({(spec.id, spec.connector) for spec in specs} - self._by_name.keys()))
        for spec in specs:
            if (connector := self._by_name.get((spec.id, spec.connector))) is not None:
                connector.set_spec(spec)
            else:
                row = len(self.connectors)
                connector = Connector(self, self._columns, row, spec, self._memory, self._habits)
                self.connectors.append(connector)
                self._by_name[spec.id, spec.connector] = connector
            self._columns.retired[connector.row] = False
            self._columns.in_service[connector.row] = self._is_in_service(spec)
        self.roster = tuple(self._by_name)
        self._columns.layout += 1
        return [self._by_name[spec.id, spec.connector] for spec in specs]

    def find(self, charger_id: str, number: int = 1) -> Connector | None:
        connector = self._by_name.get((charger_id, number))
        return None if connector is None or self.retired[connector.row] else connector

    def connector(self, charger_id: str, number: int = 1) -> Connector:
        """A configured charger's connector. One that is new is set up like the charger's first."""
        if (found := self.find(charger_id, number)) is None:
            first = self._by_name[charger_id, 1]
            (found,) = self.configure([replace(first.spec, connector=number)])
            found.set_share(first.site_share)
        return found

    def retire(self, connector: Connector) -> None:
        """Takes a connector out of the configuration. Its row stays, unused, in case it returns."""
        connector.set_plugged(False)
        connector.set_online(False)
        connector.actuator = connector.remote = None
        connector.set_finding(None)
        self._columns.retired[connector.row] = True
        self._columns.layout += 1

    def set_out_of_service(self, names: Collection[tuple[str, int | None]]) -> None:
        """These and no others. A connector of None is all of the charger's, even those not yet reported."""
        self._out_of_service = frozenset(names)
        self._columns.in_service[:] = [self._is_in_service(c.spec) for c in self.connectors]

    def measure_rows(self, rows: Ints, **measured: Floats | Bools | float) -> None:
        """For a source that has whole columns, which it has checked itself."""
        for name, values in measured.items():
            assert name in _MEASURED
            getattr(self._columns, name)[rows] = values

    def add_energy(self, power_kw: Floats, dt_s: float) -> Floats:
        """Counts this power towards each session. Returns what each battery has gained by it, in kWh."""
        grid_kwh = power_kw * (dt_s / 3600)
        gained_kwh = to_battery(grid_kwh, self.efficiency)
        self._columns.grid_kwh += grid_kwh
        self._columns.gained_kwh += gained_kwh
        np.maximum(self.peak_kw, power_kw, out=self._columns.peak_kw)
        return gained_kwh

    @property
    def may_wait(self) -> bool:
        return self._columns.may_wait

    def allow_waiting(self, allowed: bool) -> None:
        """While there is no reserve to hold, no car waits on its driver's habits."""
        allowed = allowed and not self.waiting_is_barred
        if allowed != self._columns.may_wait:
            self._columns.may_wait = allowed
            for connector in self.connectors:
                if connector.session is not None and connector.session.expected.delays:
                    connector.merge()

    def discard_before(self, at_s: float, since_s: float) -> None:
        """What arrived between these two times may be of any age, so it no longer counts as measured."""
        columns = self._columns
        columns.power_at_s[columns.power_at_s < at_s] = -math.inf
        columns.soc_at_s[(columns.soc_at_s < at_s) & (columns.soc_at_s > since_s)] = -math.inf

    def take_resends(self) -> Bools:
        """The connectors whose device has lost its setpoint since the last call."""
        lost = self.resend.copy()
        self._columns.resend.fill(False)
        return lost

    def take_renamed(self) -> list[int]:
        """The rows whose session, or whose session's names, have changed since the last call."""
        rows: list[int] = rows_where(self.renamed).tolist()
        self._columns.renamed[rows] = False
        return rows

    def review_sessions(self) -> None:
        """Does all that sessions need as time passes. Call it before each tick's snapshot."""
        self._move_departures_on()
        for row in rows_where(self.planned_without_soc & ~np.isnan(self.soc)).tolist():
            self.connectors[row].merge()
        if np.count_nonzero(self.unconfirmed):
            for row in rows_where(self.unconfirmed & self.online).tolist():
                self.connectors[row].confirm_session()
        if self._memory is not None:
            due = rows_where((self.save_due_s <= self.clock.monotonic()) & self.plugged & ~self.unconfirmed)
            # A share at a time, so that thousands that began together do not all fall on one tick.
            for row in due[: max(100, self.size // 30)].tolist():
                self.connectors[row].save_session()

    def save_sessions(self) -> None:
        for row in rows_where(self.plugged & ~self.unconfirmed).tolist():
            self.connectors[row].save_session()

    def _is_in_service(self, spec: ConnectorSpec) -> bool:
        return (spec.id, None) not in self._out_of_service and (
            spec.id,
            spec.connector,
        ) not in self._out_of_service

    def _move_departures_on(self) -> None:
        """A daily departure is worked out again when it lapses, and when the wall clock has jumped back."""
        utc_s, lapses_utc_s = self.clock.utc(), self.departure_lapses_utc_s
        jumped_back, self._reviewed_utc_s = utc_s < self._reviewed_utc_s - _CLOCK_JUMP_S, utc_s
        if self._first_lapse[0] != self.revision:
            self._first_lapse = (self.revision, float(lapses_utc_s.min(initial=math.inf)))
        if jumped_back or utc_s >= self._first_lapse[1]:
            for row in rows_where(lapses_utc_s < math.inf if jumped_back else lapses_utc_s <= utc_s).tolist():
                self.connectors[row].merge()
