"""The live controller and a fleet that comes and goes, second by second on a virtual clock."""

import math
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Floats
from controller.bids import BidBook
from controller.clock import VirtualClock
from controller.control import Controller
from controller.devices import ConnectorSpec, Reading, Vehicle, VehicleDefaults
from controller.dispatch import Strategy
from controller.fleet import Fleet
from controller.meters import Meter
from controller.products import Product
from simulators.fleets.stays import DrawnFleet, Stays
from simulators.settings import Emulation
from simulators.virtual import VirtualFleet


@dataclass(frozen=True, kw_only=True)
class Cars:
    """One entry per vehicle, and their stays."""

    capacity_kwh: Floats
    start_soc: Floats
    min_soc: Floats
    max_soc: Floats
    efficiency: Floats
    discharge_share: Floats
    """Of a stay's `charger_kw`."""
    stays: Stays

    @classmethod
    def drawn(cls, fleet: DrawnFleet) -> "Cars":
        each = np.ones(fleet.vehicles)
        return cls(
            capacity_kwh=fleet.capacity_kwh,
            start_soc=fleet.start_soc,
            min_soc=each * fleet.min_soc,
            max_soc=each * fleet.max_soc,
            efficiency=each * fleet.efficiency,
            discharge_share=each * fleet.bidirectional,
            stays=fleet.stays,
        )

    def __len__(self) -> int:
        return len(self.capacity_kwh)


@dataclass(frozen=True, kw_only=True)
class Seconds:
    """One entry per tick. NaN is unknown."""

    utc_s: Floats
    value: Floats
    """The frequency or signal that the controller used."""
    bid_up_kw: Floats
    bid_down_kw: Floats
    baseline_kw: Floats
    power_kw: Floats
    p_reg_kw: Floats
    shortfall_kw: Floats
    available_up_kw: Floats
    available_down_kw: Floats
    intake_kw: Floats
    """The most that the emulated batteries would take together, whatever the controller believes."""
    available: Floats
    commands: Floats
    plugged: Floats


@dataclass(frozen=True, kw_only=True)
class StayLog:
    """The emulated batteries, one entry per stay. NaN where a stay has not begun, or not ended."""

    arrival_soc: Floats
    departure_soc: Floats
    lowest_soc: Floats
    highest_soc: Floats


class _Feed:
    reading: Reading | None = None

    def latest(self) -> Reading | None:
        return self.reading


class Days:
    """A vehicle keeps its row, and brings each stay's charger with it."""

    def __init__(
        self,
        cars: Cars,
        product: Product,
        bids: BidBook,
        start_utc_s: float,
        *,
        charger: Emulation,
        hold_s: float | None = None,
        strategy: Strategy = "lowest-soc",
        seed: int = 0,
    ) -> None:
        self._cars, self._clock, self._feed = cars, VirtualClock(start_utc_s), _Feed()
        usual = (
            VehicleDefaults() if charger.taper_soc is None else VehicleDefaults(taper_soc=charger.taper_soc)
        )
        specs = [
            ConnectorSpec(
                id=f"ev{row + 1}",
                max_charge_kw=0.0,
                delay_s=charger.delay_s,
                ramp_kw_per_s=charger.ramp_kw_per_s,
                efficiency=float(cars.efficiency[row]),
                vehicle=replace(
                    usual,
                    capacity_kwh=float(cars.capacity_kwh[row]),
                    min_soc=float(cars.min_soc[row]),
                    max_soc=float(cars.max_soc[row]),
                ),
            )
            for row in range(len(cars))
        ]
        self._fleet = Fleet(self._clock, specs)
        empty = charger.model_copy(update={"plugged": False})
        self._chargers = VirtualFleet(self._fleet, empty, seed=seed, hold_s=hold_s)
        self.bank = self._chargers.bank
        self.bank.soc[:] = cars.start_soc
        meter, by_signal = Meter("simulated", self._feed), product.follows_signal
        self.controller = Controller(
            self._fleet,
            product,
            bids,
            [] if by_signal else [meter],
            signal=meter if by_signal else None,
            strategy=strategy,
        )
        self.driven_kwh = 0.0
        """Taken from the batteries by trips, each counted at its start."""

        stays = cars.stays
        self._log = StayLog(**{name: np.full(len(stays), math.nan) for name in StayLog.__annotations__})
        self._stay = np.full(len(cars), -1)
        self._lowest_soc, self._highest_soc = self.bank.soc.copy(), self.bank.soc.copy()
        # The sort is stable, so a vehicle leaves before it comes again, even within one second.
        self._event_s = whole_seconds(stays, start_utc_s).ravel()
        self._events = np.argsort(self._event_s, kind="stable")
        self._next = 0
        self._due_s = self._move(-math.inf)

    def run(self, values: Floats) -> Seconds:
        """One tick for each frequency or signal value. NaN is a second without a reading."""
        clock, chargers, controller, soc = self._clock, self._chargers, self.controller, self.bank.soc
        by_signal, rows = controller.product.follows_signal, []
        for value in values.tolist():
            now_s = clock.monotonic()
            if now_s >= self._due_s:
                self._due_s = self._move(now_s)
            if not math.isnan(value):
                self._feed.reading = Reading(value, now_s)
            tick = controller.tick()
            if tick.written.size:
                chargers.command(tick.written, tick.setpoints_kw[tick.written])
            rows.append(
                (
                    tick.utc_s,
                    tick.signal if by_signal else tick.frequency_hz,
                    tick.bid.up_kw,
                    tick.bid.down_kw,
                    tick.baseline_kw,
                    tick.power_kw,
                    tick.p_reg_kw,
                    tick.shortfall_kw,
                    tick.available_up_kw,
                    tick.available_down_kw,
                    self.bank.top_kw.dot(self.bank.plugged),
                    tick.available,
                    tick.written.size,
                    np.count_nonzero(self.bank.plugged),
                )
            )
            clock.advance(1.0)
            chargers.step(1.0)
            np.minimum(self._lowest_soc, soc, out=self._lowest_soc)
            np.maximum(self._highest_soc, soc, out=self._highest_soc)
        return Seconds(**dict(zip(Seconds.__annotations__, np.array(rows).T, strict=True)))

    def log(self) -> StayLog:
        rows = np.flatnonzero(self._stay >= 0)
        self._log.lowest_soc[self._stay[rows]] = self._lowest_soc[rows]
        self._log.highest_soc[self._stay[rows]] = self._highest_soc[rows]
        return self._log

    def _move(self, now_s: float) -> float:
        """Plugs and unplugs what is due, and returns when the next is."""
        while self._next < len(self._events):
            event = int(self._events[self._next])
            if self._event_s[event] > now_s:
                return float(self._event_s[event])
            stay, leaves = divmod(event, 2)
            (self._leave if leaves else self._arrive)(stay, int(self._cars.stays.vehicle[stay]))
            self._next += 1
        return math.inf

    def _arrive(self, stay: int, row: int) -> None:
        stays, connector = self._cars.stays, self._fleet.connectors[row]
        charge_kw = float(stays.charger_kw[stay])
        discharge_kw = charge_kw * float(self._cars.discharge_share[row])
        connector.spec = replace(connector.spec, max_charge_kw=charge_kw, max_discharge_kw=discharge_kw)
        self.bank.max_charge_kw[row] = self.bank.fallback_kw[row] = charge_kw
        self.bank.max_discharge_kw[row] = discharge_kw
        needs = Vehicle(
            target_soc=float(stays.departure_soc[stay]), departure_utc_s=float(stays.plug_out_utc_s[stay])
        )
        self._chargers.plug(row, vehicle=needs)
        self._stay[row] = stay
        self._log.arrival_soc[stay] = self._lowest_soc[row] = self._highest_soc[row] = self.bank.soc[row]

    def _leave(self, stay: int, row: int) -> None:
        log, soc, capacity_kwh = self._log, self.bank.soc, self._cars.capacity_kwh[row]
        self._chargers.unplug(row)
        self._stay[row] = -1
        log.departure_soc[stay] = soc[row]
        log.lowest_soc[stay], log.highest_soc[stay] = self._lowest_soc[row], self._highest_soc[row]
        # What an empty battery cannot give is charged on the road.
        used_soc = min(self._cars.stays.trip_kwh[stay] / capacity_kwh, soc[row])
        self.driven_kwh += float(used_soc * capacity_kwh)
        soc[row] -= used_soc


def whole_seconds(stays: Stays, start_utc_s: float) -> Floats:
    """[stay, in or out]: the tick, counted from the start, that first sees each plug-in and plug-out."""
    at_s: Floats = np.ceil(np.stack([stays.plug_in_utc_s, stays.plug_out_utc_s], 1) - start_utc_s)
    return np.maximum(at_s, 0.0)
