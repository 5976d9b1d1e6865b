"""Emulated chargers joined straight to a `Fleet`, with no sockets, on any clock."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats, Ints, rows_where
from controller.fleet.interfaces import Device, Vehicle
from controller.fleet.session import Identity
from controller.fleet.table import Fleet
from controller.sites.reservation import LOAN_KW, loan_life_s
from simulators.emulators.bank import REBOOT_S, Bank
from simulators.emulators.settings import Emulation, FaultKind


@dataclass(frozen=True, kw_only=True, slots=True)
class _RowActuator:
    chargers: "VirtualFleet"
    row: int

    def set_power(self, power_kw: float) -> None:
        self.chargers.command(self.row, power_kw)

    def share_changed(self) -> None:
        self.chargers.report_state(self.row)


def _level_below(power_kw: float, emulation: Emulation) -> float:
    if emulation.step_kw:
        power_kw = math.floor(power_kw / emulation.step_kw + 1e-6) * emulation.step_kw
    return power_kw if power_kw >= emulation.min_charge_kw - 1e-6 else 0.0


class VirtualFleet:
    """Stands in for the drivers of every connector in `fleet`; the bank's rows are the fleet's rows.

    Advance the clock, then call `step` with the same time, so that measurements are stamped as fresh.
    A car takes no power until its first command. Commands of zero or more last `hold_s`, by default for good.
    The rows in `named` have a name for each session, and like OCPP stations give a car's report only once.
    """

    def __init__(
        self,
        fleet: Fleet,
        emulations: Emulation | Sequence[Emulation] | None = None,
        *,
        seed: int = 0,
        hold_s: float | None = None,
        named: Collection[int] = (),
    ) -> None:
        if emulations is None or isinstance(emulations, Emulation):
            emulations = [emulations or Emulation()] * fleet.size
        specs = [connector.spec for connector in fleet.connectors]
        self.bank = Bank(specs, emulations, seed)
        self._hold_s, self._sited = hold_s, any(spec.site for spec in specs)
        self._watchdog_s: Floats = np.array([spec.watchdog_s for spec in specs], dtype=np.float64)
        self._sample_s: Floats = np.array([emulation.sample_s for emulation in emulations], dtype=np.float64)
        self._slowest_sample_s = float(self._sample_s.max(initial=0.0))
        self._sample_due_s: Floats = np.zeros(fleet.size)
        self._listening: Bools = np.ones(fleet.size, dtype=np.bool_)
        self._reporting: Bools = np.zeros(fleet.size, dtype=np.bool_)
        self._knows_soc: Bools = np.ones(fleet.size, dtype=np.bool_)
        self._rebooting: dict[int, float] = {}
        self._named, self._plug_ins = named, [0] * fleet.size
        self._reports: dict[int, Vehicle] = {}
        self.attach(fleet)
        self._take_timed_faults()
        self._measure(0.0)

    def detach(self) -> None:
        """The service is gone. The chargers carry on, and keep what they have to say for the next."""
        self._attached = False
        self._listening[:] = self._reporting[:] = False

    def attach(self, fleet: Fleet) -> None:
        """Reports to this fleet from now on, as chargers do to a service that has been restarted."""
        self.fleet, self._attached, self._installed_kw = fleet, True, dict[int, float]()
        for row, connector in enumerate(fleet.connectors):
            connector.actuator = _RowActuator(chargers=self, row=row)
            self.report_state(row)

    def command(self, rows: int | Ints | Bools, power_kw: float | Floats) -> None:
        """Setpoints for many rows at once. Those for a hung or disconnected charger are lost."""
        if np.count_nonzero(self._listening) < self.bank.size:
            heard = self._listening[rows]
            if not heard.any():
                return
            rows = np.arange(self.bank.size)[rows][heard]
            power_kw = np.broadcast_to(power_kw, heard.shape)[heard]
        life_s = np.where(np.less(power_kw, 0), self._watchdog_s[rows], self._hold_s or math.inf)
        if self._hold_s and self._sited:
            borrowing = power_kw > self.fleet.share_kw[rows] + LOAN_KW
            life_s = np.where(borrowing, np.minimum(life_s, self.fleet.loan_s[rows]), life_s)
        self.bank.command(rows, power_kw, life_s)

    def step(self, dt_s: float) -> None:
        self.bank.step(dt_s)
        if self.bank.fault_changes or self._rebooting:
            self._take_timed_faults()
        self._measure(dt_s)

    def plug(self, row: int, soc: float | None = None, vehicle: Vehicle | None = None) -> None:
        """A car arrives, by default the one that left. `vehicle` is what it reports, and is true."""
        self.unplug(row)
        self.bank.plug(row, soc, vehicle.capacity_kwh if vehicle else None)
        self._plug_ins[row] += 1
        if vehicle is not None:
            self._reports[row] = vehicle
        self.report_state(row)
        connector = self.fleet.connectors[row]
        if self._reporting[row]:
            connector.measure(0.0, float(self.bank.soc[row]) if self._knows_soc[row] else None)

    def unplug(self, row: int) -> None:
        self.bank.unplug(row)
        self._reports.pop(row, None)
        self.report_state(row)

    def inject(self, row: int, kind: FaultKind, on: bool = True) -> None:
        """Begins or ends a fault: `hang` is deaf and mute, `silence` only mute, `stuck` ignores setpoints."""
        self.bank.inject(row, kind, on)
        self._on_fault(row, kind)

    def _take_timed_faults(self) -> None:
        for row, kind in self.bank.fault_changes:
            self._on_fault(row, kind)
        for row in [row for row, until_s in self._rebooting.items() if until_s <= self.bank.time_s]:
            del self._rebooting[row]
            self.report_state(row)

    def _on_fault(self, row: int, kind: FaultKind) -> None:
        if kind == "reboot" and self.bank.has(row, kind):
            self.bank.inject(row, kind, False)
            self.bank.halt(row)
            self._rebooting[row] = self.bank.time_s + REBOOT_S
        self.report_state(row)

    def report_state(self, row: int) -> None:
        if not self._attached:
            return
        bank, connector = self.bank, self.fleet.connectors[row]
        emulation = bank.emulations[row]
        online = not (bank.has(row, "disconnect") or row in self._rebooting)
        self._listening[row] = listening = online and not bank.has(row, "hang")
        self._reporting[row] = listening and bank.plugged[row] and not bank.has(row, "silence")
        self._knows_soc[row] = not bank.has(row, "no_soc")
        connector.set_online(online)
        if listening:
            fallback_kw = _level_below(connector.share_kw, emulation)
            bank.fallback_kw[row] = self._installed_kw[row] = fallback_kw
        expires = not bank.has(row, "no_watchdog")
        loan_s = self._hold_s and min(self._hold_s, loan_life_s(connector.spec, emulation.min_interval_s))
        connector.set_device(
            Device(
                protocol="virtual",
                vendor=emulation.vendor,
                model=emulation.model,
                max_discharge_kw=math.inf,
                min_charge_kw=emulation.min_charge_kw,
                min_discharge_kw=emulation.min_discharge_kw,
                step_kw=emulation.step_kw,
                min_interval_s=emulation.min_interval_s,
                sample_s=emulation.sample_s,
                watchdog_s=connector.spec.watchdog_s if expires else None,
                hold_s=self._hold_s,
                loan_s=loan_s if expires else None,
                fallback_kw=self._installed_kw.get(row),
            )
        )
        if listening:
            named = row in self._named
            identity = Identity("virtual", str(self._plug_ins[row])) if named else None
            connector.set_plugged(bool(bank.plugged[row]), identity)
            if (vehicle := self._reports.pop(row, None) if named else self._reports.get(row)) is not None:
                connector.set_vehicle(vehicle)
            connector.set_faulted(bank.has(row, "error"))

    def _measure(self, dt_s: float) -> None:
        bank, fleet, now_s = self.bank, self.fleet, self.fleet.clock.monotonic()
        due = self._reporting
        if dt_s < self._slowest_sample_s:
            due = due & (self._sample_due_s <= bank.time_s + dt_s / 2)
            np.copyto(self._sample_due_s, bank.time_s + self._sample_s, where=due)
        rows = rows_where(due)
        fleet.measure_rows(rows, power_kw=bank.measured_kw()[rows], power_at_s=now_s)
        rows = rows_where(due & self._knows_soc)
        fleet.measure_rows(rows, soc=bank.soc[rows], soc_at_s=now_s)
