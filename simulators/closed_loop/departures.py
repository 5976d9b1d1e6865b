"""Judges each departure from the emulated battery, against what charging flat out would have reached."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats
from controller.fleet.interfaces import VehicleDefaults
from simulators.closed_loop.days import Cars, SessionLog, whole_seconds
from simulators.emulators.bank import TAPER_END_SHARE
from simulators.emulators.settings import Emulation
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
    """Reached by full power throughout this session, from the SOC that the vehicle came with."""
    always_flat_out_soc: Floats
    """The same if every earlier session had charged flat out too, up to the top of the SOC window."""

    @property
    def short(self) -> Bools:
        return self.soc < self.sessions.departure_soc - TOLERANCE_SOC

    @property
    def missed(self) -> Bools:
        return self.short & (self.flat_out_soc >= self.sessions.departure_soc)

    @property
    def unreachable(self) -> Bools:
        return self.short & ~self.missed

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
    power_kw = sessions.charger_kw
    if charger.step_kw:
        power_kw = np.floor(power_kw / charger.step_kw + 1e-9) * charger.step_kw
    power_kw = power_kw * (power_kw >= charger.min_charge_kw)
    # The emulator works out energy from the power at whole seconds, which loses up to half of one.
    starting_s = charger.delay_s + power_kw / charger.ramp_kw_per_s / 2 + 0.5
    seconds = np.maximum(np.diff(whole_seconds(sessions, start_utc_s))[:, 0] - starting_s, 0.0)
    gain = power_kw * seconds / 3600 * cars.efficiency[row] / cars.capacity_kwh[row]

    always, soc = np.empty(len(sessions)), cars.start_soc.copy()
    turn = np.arange(len(sessions)) - np.searchsorted(row, row)
    for number in range(int(turn.max(initial=-1)) + 1):
        these = np.flatnonzero(turn == number)
        car = row[these]
        top = np.maximum(np.maximum(cars.max_soc[car], sessions.departure_soc[these]), soc[car])
        always[these] = np.minimum(charged_soc(soc[car], gain[these], taper_soc), top)
        soc[car] = np.maximum(always[these] - sessions.trip_kwh[these] / cars.capacity_kwh[car], 0.0)

    ended = ~np.isnan(log.departure_soc)
    return Departures(
        sessions=sessions.where(ended),
        arrival_soc=log.arrival_soc[ended],
        soc=log.departure_soc[ended],
        flat_out_soc=charged_soc(log.arrival_soc[ended], gain[ended], taper_soc),
        always_flat_out_soc=always[ended],
    )


def outside_window(cars: Cars, log: SessionLog) -> Bools:
    """The sessions in which a charger took a battery out of its SOC window, or further out."""
    row = cars.sessions.vehicle
    bottom = np.minimum(cars.min_soc[row], log.arrival_soc)
    top = np.maximum(np.maximum(cars.max_soc[row], cars.sessions.departure_soc), log.arrival_soc)
    outside: Bools = (log.lowest_soc < bottom - TOLERANCE_SOC) | (log.highest_soc > top + TOLERANCE_SOC)
    return outside
