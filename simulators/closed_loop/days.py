"""The live controller and a fleet that comes and goes, second by second on a virtual clock."""

import math
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Floats
from controller.clock import VirtualClock
from controller.controller import Controller
from controller.fleet.interfaces import ConnectorSpec, Reading, Vehicle, VehicleDefaults
from controller.fleet.table import Fleet
from controller.inputs import Strategy, TickInputs
from controller.reserve.bids import BidBook
from controller.reserve.frequency import Meter
from controller.reserve.products import Product
from simulators.emulators.settings import Emulation
from simulators.emulators.virtual import VirtualFleet
from simulators.fleets.sessions import DrawnFleet, Sessions


@dataclass(frozen=True, kw_only=True)
class Cars:
    """One entry per vehicle, and their sessions."""

    capacity_kwh: Floats
    start_soc: Floats
    min_soc: Floats
    max_soc: Floats
    efficiency: Floats
    discharge_share: Floats
    """Of a session's `charger_kw`."""
    sessions: Sessions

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
            sessions=fleet.sessions,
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
class SessionLog:
    """The emulated batteries, one entry per session. NaN where a session has not begun, or not ended."""

    arrival_soc: Floats
    departure_soc: Floats
    lowest_soc: Floats
    highest_soc: Floats


class _Feed:
    reading: Reading | None = None

    def latest(self) -> Reading | None:
        return self.reading


class Days:
    """A vehicle keeps its row, and brings each session's charger with it."""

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
        self._controller = Controller(
            self._fleet, [] if by_signal else [meter], signal=meter if by_signal else None
        )
        self._inputs = TickInputs(product=product, bids=bids, strategy=strategy)
        self.driven_kwh = 0.0
        """Taken from the batteries by trips, each counted at its start."""

        sessions = cars.sessions
        self._log = SessionLog(
            **{name: np.full(len(sessions), math.nan) for name in SessionLog.__annotations__}
        )
        self._session = np.full(len(cars), -1)
        self._lowest_soc, self._highest_soc = self.bank.soc.copy(), self.bank.soc.copy()
        # The sort is stable, so a vehicle leaves before it comes again, even within one second.
        self._event_s = whole_seconds(sessions, start_utc_s).ravel()
        self._events = np.argsort(self._event_s, kind="stable")
        self._next = 0
        self._due_s = self._move(-math.inf)

    def run(self, values: Floats) -> Seconds:
        """One tick for each frequency or signal value. NaN is a second without a reading."""
        clock, chargers, controller, soc = self._clock, self._chargers, self._controller, self.bank.soc
        by_signal, rows = self._inputs.product.follows_signal, []
        for value in values.tolist():
            now_s = clock.monotonic()
            if now_s >= self._due_s:
                self._due_s = self._move(now_s)
            if not math.isnan(value):
                self._feed.reading = Reading(value, now_s)
            tick = controller.tick(self._inputs)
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

    def log(self) -> SessionLog:
        rows = np.flatnonzero(self._session >= 0)
        self._log.lowest_soc[self._session[rows]] = self._lowest_soc[rows]
        self._log.highest_soc[self._session[rows]] = self._highest_soc[rows]
        return self._log

    def _move(self, now_s: float) -> float:
        """Plugs and unplugs what is due, and returns when the next is."""
        while self._next < len(self._events):
            event = int(self._events[self._next])
            if self._event_s[event] > now_s:
                return float(self._event_s[event])
            session, leaves = divmod(event, 2)
            (self._leave if leaves else self._arrive)(session, int(self._cars.sessions.vehicle[session]))
            self._next += 1
        return math.inf

    def _arrive(self, session: int, row: int) -> None:
        sessions, connector = self._cars.sessions, self._fleet.connectors[row]
        charge_kw = float(sessions.charger_kw[session])
        discharge_kw = charge_kw * float(self._cars.discharge_share[row])
        connector.set_spec(replace(connector.spec, max_charge_kw=charge_kw, max_discharge_kw=discharge_kw))
        self.bank.max_charge_kw[row] = charge_kw
        self.bank.max_discharge_kw[row] = discharge_kw
        needs = Vehicle(
            max_charge_kw=charge_kw,
            target_soc=float(sessions.departure_soc[session]),
            departure_utc_s=float(sessions.plug_out_utc_s[session]),
        )
        self._chargers.plug(row, vehicle=needs)
        self._session[row] = session
        self._log.arrival_soc[session] = self._lowest_soc[row] = self._highest_soc[row] = self.bank.soc[row]

    def _leave(self, session: int, row: int) -> None:
        log, soc, capacity_kwh = self._log, self.bank.soc, self._cars.capacity_kwh[row]
        self._chargers.unplug(row)
        self._session[row] = -1
        log.departure_soc[session] = soc[row]
        log.lowest_soc[session], log.highest_soc[session] = self._lowest_soc[row], self._highest_soc[row]
        # What an empty battery cannot give is charged on the road.
        used_soc = min(self._cars.sessions.trip_kwh[session] / capacity_kwh, soc[row])
        self.driven_kwh += float(used_soc * capacity_kwh)
        soc[row] -= used_soc


def whole_seconds(sessions: Sessions, start_utc_s: float) -> Floats:
    """[session, in or out]: the tick, counted from the start, that first sees each plug-in and plug-out."""
    at_s: Floats = np.ceil(np.stack([sessions.plug_in_utc_s, sessions.plug_out_utc_s], 1) - start_utc_s)
    return np.maximum(at_s, 0.0)
