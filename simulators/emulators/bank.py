"""The physics of many emulated connectors and their batteries, as NumPy columns. No clock, no sockets."""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias, get_args

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.fleet.interfaces import ConnectorSpec
from simulators.emulators.cars import Car, has_figures
from simulators.emulators.settings import CarFault, Emulation, FaultKind

Rows: TypeAlias = int | slice | Ints | Bools
TAPER_END_SHARE = 0.1
REBOOT_S = 2.0
# Sums of steps such as 0.1 s fall a hair short of the time they stand for.
_ROUNDING_S = 1e-7
_CAR_FAULTS = frozenset(get_args(CarFault))
_SOUND: frozenset[FaultKind] = frozenset()


def _column(values: Iterable[float]) -> Floats:
    return np.fromiter(values, np.float64)


class _DelayLine:
    """Past commands of all rows, so that each row can look back by its own delay."""

    def __init__(self, delay_s: Floats) -> None:
        self._delay_s = delay_s
        self._longest_s = float(delay_s.max(initial=0.0))
        self._alike = bool((delay_s == self._longest_s).all())
        self._columns = np.arange(len(delay_s))
        self._at_s = np.full(16, -math.inf)
        self._kw = np.zeros((16, len(delay_s)))
        self._used = 1

    def push(self, at_s: float, power_kw: Floats) -> None:
        if self._used == len(self._at_s):
            first = int(self._at_s.searchsorted(at_s - self._longest_s, "right")) - 1
            self._used -= first
            if 2 * self._used > len(self._at_s):
                self._at_s = np.concatenate([self._at_s, self._at_s])
                self._kw = np.concatenate([self._kw, self._kw])
            self._at_s[: self._used] = self._at_s[first : first + self._used]
            self._kw[: self._used] = self._kw[first : first + self._used]
        self._at_s[self._used] = at_s
        self._kw[self._used] = power_kw
        self._used += 1

    def read(self, now_s: float, dt_s: float) -> tuple[Floats, Floats | float]:
        """The command that has reached each row, and for how much of the last `dt_s` it has been there."""
        at_s, newest = now_s - self._longest_s, self._used - 1
        if at_s - self._at_s[newest] >= dt_s > 2 * _ROUNDING_S:
            return self._kw[newest].copy(), dt_s
        if self._alike:
            slot = bisect_left(self._at_s, at_s - _ROUNDING_S, 1, self._used) - 1
            return self._kw[slot].copy(), min(at_s - float(self._at_s[slot]), dt_s)
        sent_s = now_s - self._delay_s
        slots = self._at_s[1 : self._used].searchsorted(sent_s - _ROUNDING_S)
        power_kw = self._kw.take(slots * len(self._columns) + self._columns)
        return power_kw, np.minimum(sent_s - self._at_s[slots], dt_s)

    def clear(self, rows: Rows) -> None:
        self._kw[:, rows] = 0.0


class Bank:
    """One row per connector. Time passes only in `step`; commands are stamped with `time_s`.

    The bank itself acts out the faults `unplug`, `stuck`, `error` and `no_watchdog`, and those of cars. It
    keeps the timetable of all others for the protocol in front of it, which asks `has`.
    """

    def __init__(
        self, specs: Sequence[ConnectorSpec], emulations: Sequence[Emulation], seed: int = 0
    ) -> None:
        self.specs, self.emulations = list(specs), list(emulations)
        pairs = list(zip(specs, emulations, strict=True))
        self.size = size = len(pairs)
        self.time_s = 0.0

        self.max_charge_kw = _column(spec.max_charge_kw for spec in specs)
        self.max_discharge_kw = _column(spec.max_discharge_kw for spec in specs)
        self.capacity_kwh = _column(e.capacity_kwh or spec.vehicle.capacity_kwh for spec, e in pairs)
        self.efficiency = _column(e.efficiency or spec.efficiency for spec, e in pairs)
        self.taper_soc = _column(
            s.vehicle.taper_soc if e.taper_soc is None else e.taper_soc for s, e in pairs
        )
        self.fallback_kw = _column(spec.unattended_kw for spec in specs)
        """What a row is commanded to once its command has expired."""

        self.plugged: Bools = np.array([e.plugged for e in emulations], dtype=np.bool_)
        self.soc = _column(e.soc for e in emulations)
        self.full_soc: Floats = np.ones(size)
        """The car's own charge limit."""
        self.command_kw: Floats = np.zeros(size)
        """The command in force, as it was given."""
        self.heard_at_s: Floats = np.full(size, math.nan)
        """When the controller last gave or renewed a command."""
        self.expires_at_s: Floats = np.full(size, math.inf)
        self.power_kw: Floats = np.zeros(size)
        """True power at the grid side; `measured_kw` adds the meter's noise."""
        self.converted_kw: Floats = np.zeros(size)
        """The same without the standby draw."""
        self.top_kw = self.max_charge_kw
        """The most that each row's battery would have taken in the last step."""
        self.import_kwh: Floats = np.zeros(size)
        self.export_kwh: Floats = np.zeros(size)
        self.stored_kwh: Floats = np.zeros(size)
        """All that has gone into each battery, not counting what came out."""
        self.fault_changes: list[tuple[int, FaultKind]] = []
        """Rows and kinds that began or ended in the last step."""
        self.watchers: dict[int, Callable[[], None]] = {}
        """By row: called whenever one of its faults has begun or ended."""

        self._ramp_kw_per_s = _column(e.ramp_kw_per_s for e in emulations)
        self._step_kw = _column(e.step_kw or 1e-6 for e in emulations)
        self._least_charge_kw = _column(max(e.min_charge_kw - 1e-6, 0.0) for e in emulations)
        self._least_discharge_kw = -_column(max(e.min_discharge_kw - 1e-6, 0.0) for e in emulations)
        self._charge_offset_kw = _column(e.charge_offset_kw for e in emulations)
        self._discharge_offset_kw = _column(e.discharge_offset_kw for e in emulations)
        self._idle_offset_kw = _column(e.idle_offset_kw for e in emulations)
        self._standby_kw = _column(e.standby_kw for e in emulations)
        self._low_power_loss_kw = _column(e.low_power_loss_kw for e in emulations)
        self._lossy = bool(self._standby_kw.any() or self._low_power_loss_kw.any())
        self._noise_kw = _column(e.noise_kw for e in emulations)
        self._taper_slope = (1 - TAPER_END_SHARE) / np.maximum(1 - self.taper_soc, 1e-9)
        self._exact = not any(
            e.min_charge_kw
            or e.min_discharge_kw
            or e.charge_offset_kw
            or e.discharge_offset_kw
            or e.idle_offset_kw
            for e in emulations
        )
        self._noisy = bool(self._noise_kw.any())
        self._random = np.random.default_rng(seed)
        self._line = _DelayLine(_column(e.delay_s for e in emulations))
        self._target_kw: Floats = np.zeros(size)
        self._obeyed_kw: Floats = np.zeros(size)
        self._commanded = True
        self._running: Bools = self.plugged.copy()
        self._obeying: Bools = np.ones(size, dtype=np.bool_)
        self._watched: Bools = np.ones(size, dtype=np.bool_)

        self._faults: Counter[tuple[int, FaultKind]] = Counter()
        self._kinds: dict[int, frozenset[FaultKind]] = {}
        self._cars = {row: Car(spec, e, _SOUND) for row, (spec, e) in enumerate(pairs) if has_figures(e)}
        self._timetable = sorted(
            (
                (at_s, begins, row, fault.kind)
                for row, emulation in enumerate(emulations)
                for fault in emulation.faults
                for at_s, begins in ((fault.at_s, True), (fault.until_s, False))
            ),
            reverse=True,
        )
        self._follow_timetable()

    def command(self, rows: Rows, power_kw: float | Floats, life_s: float | Floats = math.inf) -> None:
        """Gives rows a setpoint. After `life_s` without another, they go to `fallback_kw`."""
        self.command_kw[rows] = power_kw
        self._commanded = True
        self.renew(rows, life_s)

    def renew(self, rows: Rows, life_s: float | Floats = math.inf) -> None:
        """Notes that the controller was heard, and restarts the watchdog of the command in force."""
        self.heard_at_s[rows] = self.time_s
        self.expires_at_s[rows] = self.time_s + life_s

    def steer(self, rows: Rows, power_kw: float | Floats) -> None:
        """A setpoint that the device chose itself, which does not expire."""
        self.command_kw[rows] = power_kw
        self.expires_at_s[rows] = math.inf
        self._commanded = True

    def halt(self, rows: Rows) -> None:
        """Opens the contactor: no power from this instant, and no command left on its way."""
        self.steer(rows, 0.0)
        self._line.clear(rows)
        self.power_kw[rows] = self.converted_kw[rows] = self._target_kw[rows] = self._obeyed_kw[rows] = 0.0

    def plug(self, row: int, soc: float | None = None, capacity_kwh: float | None = None) -> None:
        """A car arrives, by default the one that left."""
        self.halt(row)
        self.plugged[row] = True
        self._running[row] = not self.has(row, "error")
        self._cars.pop(row, None)
        self._fit_car(row)
        if soc is not None:
            self.soc[row] = soc
        if capacity_kwh is not None:
            self.capacity_kwh[row] = capacity_kwh

    def unplug(self, row: int) -> None:
        self.halt(row)
        self.plugged[row] = self._running[row] = False

    def has(self, row: int, kind: FaultKind) -> bool:
        return (row, kind) in self._faults

    def kinds(self, row: int) -> frozenset[FaultKind]:
        return self._kinds.get(row, _SOUND)

    def wake(self, row: int) -> None:
        """The pilot signal is interrupted, which wakes a car that has fallen asleep."""
        if car := self._cars.get(row):
            car.wake()

    def declines(self, row: int) -> bool:
        """Whether the car is offered power and takes none, for a reason other than its SOC."""
        return row in self._cars and self._cars[row].declines

    def phases(self, row: int) -> int:
        """How many phases carry current."""
        if car := self._cars.get(row):
            return car.phases
        return 1 if self.has(row, "single_phase") else len(self.specs[row].phases)

    def _fit_car(self, row: int) -> None:
        emulation, kinds = self.emulations[row], self.kinds(row)
        if kinds.isdisjoint(_CAR_FAULTS) and not has_figures(emulation):
            self._cars.pop(row, None)
        elif car := self._cars.get(row):
            car.refit(emulation, kinds)
        else:
            self._cars[row] = Car(self.specs[row], emulation, kinds)

    def faults(self) -> list[tuple[int, FaultKind]]:
        """The row and kind of every fault in force."""
        return list(self._faults)

    def inject(self, row: int, kind: FaultKind, on: bool = True) -> None:
        """Begins or ends a fault now. One begun twice must be ended twice."""
        before = self.has(row, kind)
        self._faults[row, kind] += 1 if on else -1
        if self._faults[row, kind] <= 0:
            del self._faults[row, kind]
        if self.has(row, kind) == before:
            return
        self._kinds[row] = self.kinds(row) ^ {kind}
        self._fit_car(row)
        if kind == "unplug":
            if on:
                self.unplug(row)
            elif self.emulations[row].plugged:
                self.plug(row)
        elif kind == "error":
            self.halt(row)
            self._running[row] = self.plugged[row] and not on
        elif kind == "stuck":
            self._obeying[row] = not on
            self._commanded = True
        elif kind == "no_watchdog":
            self._watched[row] = not on
        if watcher := self.watchers.get(row):
            watcher()

    def measured_kw(self) -> Floats:
        """What each row's meter reads. The caller must not change it."""
        if not self._noisy:
            return self.power_kw
        return self.power_kw + self._noise_kw * self._running * self._random.standard_normal(self.size)

    def reading_kw(self, row: int) -> float:
        """`measured_kw` of one row."""
        noise_kw = self._noise_kw[row] * self._running[row]
        return float(self.power_kw[row] + (noise_kw and noise_kw * self._random.standard_normal()))

    def step(self, dt_s: float) -> None:
        if dt_s <= 0:
            return
        expired = self.expires_at_s <= self.time_s + _ROUNDING_S
        if np.count_nonzero(expired):
            expired &= self._watched
            self.steer(expired, self.fallback_kw[expired])
        if self._commanded:
            np.copyto(self._obeyed_kw, self.command_kw, where=self._obeying)
            self._line.push(self.time_s, self._as_delivered(self._obeyed_kw))
            self._commanded = False
        self.time_s += dt_s

        # A command may arrive within the step: ramp to the old target until then, and to the new one after.
        target_kw, after_s = self._line.read(self.time_s, dt_s)
        for row, car in self._cars.items():
            target_kw[row] = car.takes_kw(float(target_kw[row]), dt_s)
        after_kw = after_s * self._ramp_kw_per_s
        power_kw = start_kw = self.converted_kw if self._lossy else self.power_kw
        if isinstance(after_s, np.ndarray) or after_s < dt_s:
            before_kw = dt_s * self._ramp_kw_per_s - after_kw
            power_kw = np.minimum(np.maximum(self._target_kw, start_kw - before_kw), start_kw + before_kw)
        power_kw = np.minimum(np.maximum(target_kw, power_kw - after_kw), power_kw + after_kw)
        self._target_kw = target_kw
        for row, car in self._cars.items():
            power_kw[row] = car.ramped_kw(float(start_kw[row]), float(power_kw[row]), dt_s)

        # On a small bank a step's time is the number of its NumPy calls, so rare cases are tested for first.
        top_kw, bottom_kw = self.max_charge_kw, -self.max_discharge_kw
        if np.count_nonzero(self.soc >= self.taper_soc):
            taper = np.minimum(1 - (self.soc - self.taper_soc) * self._taper_slope, 1.0)
            top_kw = top_kw * taper
        if np.count_nonzero(full := self.soc >= self.full_soc):
            top_kw = top_kw * ~full
        if np.count_nonzero(self.soc) < self.size:
            bottom_kw *= self.soc > 0
        self.top_kw = top_kw
        np.minimum(power_kw, top_kw, out=power_kw)
        np.maximum(power_kw, bottom_kw, out=power_kw)
        power_kw *= self._running
        power_kw += 0.0  # Turns -0.0 into 0.0.
        self.power_kw = self.converted_kw = power_kw

        energy_kwh = (start_kw + power_kw) * (dt_s / 7200)
        in_kwh = np.maximum(energy_kwh, 0.0)
        out_kwh = in_kwh - energy_kwh
        self.import_kwh += in_kwh
        self.export_kwh += out_kwh
        gained_kwh = in_kwh * self.efficiency - out_kwh / self.efficiency
        if self._lossy:
            gained_kwh -= self._lose_at_low_power(dt_s)
        self.stored_kwh += np.maximum(gained_kwh, 0.0)
        self.soc += gained_kwh / self.capacity_kwh
        np.minimum(np.maximum(self.soc, 0.0), 1.0, out=self.soc)
        self._follow_timetable()

    def _lose_at_low_power(self, dt_s: float) -> Floats:
        """Draws the standby power, and returns the energy that converting has cost each battery."""
        converting = self.converted_kw != 0
        standby_kw = self._standby_kw * (self._running & ~converting)
        self.power_kw = self.converted_kw + standby_kw
        self.import_kwh += standby_kw * (dt_s / 3600)
        load = np.minimum(np.abs(self.converted_kw) / np.maximum(self.max_charge_kw, 1e-9), 1.0)
        lost_kwh: Floats = self._low_power_loss_kw * converting * (1 - load) * (dt_s / 3600)
        return lost_kwh

    def set_least_charge(self, row: int, least_kw: float) -> None:
        self._least_charge_kw[row] = max(least_kw - 1e-6, 0.0)
        self._exact &= least_kw == 0

    def _as_delivered(self, command_kw: Floats) -> Floats:
        """Where the converter will settle: in whole steps, not below its minimum, and off by its offset."""
        power_kw: Floats = np.rint(command_kw / self._step_kw) * self._step_kw
        if self._exact:
            return power_kw
        delivered_kw = np.where(
            power_kw > self._least_charge_kw, power_kw + self._charge_offset_kw, self._idle_offset_kw
        )
        np.copyto(
            delivered_kw, power_kw + self._discharge_offset_kw, where=power_kw < self._least_discharge_kw
        )
        return delivered_kw

    def _follow_timetable(self) -> None:
        self.fault_changes = []
        while self._timetable and self._timetable[-1][0] <= self.time_s + _ROUNDING_S:
            _, begins, row, kind = self._timetable.pop()
            self.inject(row, kind, begins)
            self.fault_changes.append((row, kind))
