"""Judges each departure from the emulated battery, against what charging flat out would have reached."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats
from controller.fleet.interfaces import VehicleDefaults
from controller.fleet.waiting import SHORT_KWH
from simulators.closed_loop.cars import Cars
from simulators.closed_loop.days import SessionLog, whole_seconds
from simulators.emulators.bank import TAPER_END_SHARE
from simulators.emulators.settings import Emulation
from simulators.fleets.details import assured_kw
from simulators.fleets.sessions import Sessions

TOLERANCE_SOC = 1e-4
"""5 Wh of a 50 kWh battery."""


@dataclass(frozen=True, kw_only=True)
class Departures:
    """One entry per session that has ended."""

    sessions: Sessions
    arrival_soc: Floats
    soc: Floats
    flat_out_soc: Floats
    """Reached from the SOC that it came with by full power throughout, or by its part of its site."""
    always_flat_out_soc: Floats
    """The same if every earlier session had charged flat out too, up to the top of the SOC window."""

    lacking_kwh: Floats
    """What charging on arrival, with no site limit, would have added up to the driver's need."""
    promised: Bools
    """The controller knew the need, and the car stayed until the departure that it was told."""

    @property
    def short(self) -> Bools:
        return self.lacking_kwh > SHORT_KWH

    @property
    def below_target(self) -> Bools:
        return self.soc < self.sessions.departure_soc - TOLERANCE_SOC

    @property
    def missed(self) -> Bools:
        return self.below_target & self.promised & (self.flat_out_soc >= self.sessions.departure_soc)

    @property
    def unreachable(self) -> Bools:
        return self.below_target & (self.flat_out_soc < self.sessions.departure_soc)

    @property
    def inherited(self) -> Bools:
        """Unreachable only because the vehicle left an earlier session less than full."""
        return self.unreachable & (self.always_flat_out_soc >= self.sessions.departure_soc)


def charged_soc(soc: Floats, full_power_soc: Floats, taper_soc: float) -> Floats:
    """The emulated battery's SOC after a time in which full power would add `full_power_soc`."""
    slope = (1 - TAPER_END_SHARE) / max(1 - taper_soc, 1e-9)
    straight = np.clip(taper_soc - soc, 0.0, full_power_soc)
    soc = soc + straight
    share = 1 - slope * np.maximum(soc - taper_soc, 0.0)
    return np.minimum(soc - share * np.expm1(-slope * (full_power_soc - straight)) / slope, 1.0)


def judge_departures(cars: Cars, log: SessionLog, charger: Emulation, start_utc_s: float) -> Departures:
    sessions, row = cars.sessions, cars.sessions.vehicle
    taper_soc = VehicleDefaults().taper_soc if charger.taper_soc is None else charger.taper_soc
    truth, ticks_s = cars.details, np.diff(whole_seconds(sessions, start_utc_s))[:, 0]

    def gained_soc(offer_kw: Floats) -> Floats:
        if charger.step_kw:
            offer_kw = np.floor(offer_kw / charger.step_kw + 1e-9) * charger.step_kw
        power_kw = np.minimum(
            offer_kw * (offer_kw >= np.where(truth.least_kw > 0, truth.least_kw, charger.min_charge_kw)),
            truth.power_kw,
        )
        # The emulator works out energy from the power at whole seconds, which loses up to half of one.
        seconds = np.maximum(ticks_s - (charger.delay_s + power_kw / charger.ramp_kw_per_s / 2 + 0.5), 0.0)
        lost_kw = charger.low_power_loss_kw * (1 - power_kw / truth.power_kw)
        gain: Floats = np.maximum(power_kw * cars.efficiency[row] - lost_kw, 0.0) * seconds / 3600
        return gain / cars.capacity_kwh[row]

    gain = gained_soc(truth.rating_kw if cars.sites is None else assured_kw(cars.sites, row, truth.rating_kw))
    always, soc = np.empty(len(sessions)), cars.start_soc.copy()
    turn = np.arange(len(sessions)) - np.searchsorted(row, row)
    for number in range(int(turn.max(initial=-1)) + 1):
        these = np.flatnonzero(turn == number)
        car = row[these]
        top = np.maximum(np.maximum(truth.max_soc[these], sessions.departure_soc[these]), soc[car])
        always[these] = np.minimum(charged_soc(soc[car], gain[these], taper_soc), top)
        soc[car] = np.maximum(always[these] - sessions.trip_kwh[these] / cars.capacity_kwh[car], 0.0)

    ended = ~np.isnan(log.departure_soc)
    due_soc = np.minimum(
        charged_soc(log.arrival_soc, gained_soc(truth.rating_kw), taper_soc), sessions.departure_soc
    )
    stayed = (truth.stated_utc_s > -np.inf) & (truth.stated_utc_s <= sessions.plug_out_utc_s + 1e-3)
    return Departures(
        lacking_kwh=(np.maximum(due_soc - log.departure_soc, 0.0) * cars.capacity_kwh[row])[ended],
        promised=(truth.reports_soc & stayed)[ended],
        sessions=sessions.where(ended),
        arrival_soc=log.arrival_soc[ended],
        soc=log.departure_soc[ended],
        flat_out_soc=charged_soc(log.arrival_soc[ended], gain[ended], taper_soc),
        always_flat_out_soc=always[ended],
    )


def outside_window(cars: Cars, log: SessionLog) -> Bools:
    """The sessions in which a charger took a battery out of its SOC window, or further out."""
    truth = cars.details
    bottom = np.minimum(truth.min_soc, log.arrival_soc)
    # Only the car itself can end the charge of one that reports no SOC.
    top = np.maximum(
        np.maximum(np.where(truth.reports_soc, truth.max_soc, 1.0), cars.sessions.departure_soc),
        log.arrival_soc,
    )
    outside: Bools = (log.lowest_soc < bottom - TOLERANCE_SOC) | (log.highest_soc > top + TOLERANCE_SOC)
    return outside
