"""The heuristic over all weeks, and who gains what in a year."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from controller.arrays import Floats, Ints
from markets.balancing.commutes import Commutes
from markets.balancing.heuristic import SLOT_H, WORKING_DAYS, plan_week
from markets.balancing.settings import BalanceScenario, Convention
from markets.balancing.weeks import WEEKS_A_YEAR, Weeks

CASES = {"home": False, "home_and_work": True}
_BATCH_VEHICLES = 1000


@dataclass(frozen=True, kw_only=True)
class Accounts:
    """EUR per vehicle and year."""

    baseline_eur: float
    """All driving at the tariff."""
    tariff_eur: float
    """What is still bought at the tariff."""
    balancing_eur: float
    """Income from balancing energy; negative if it is paid for."""

    @property
    def gain_eur(self) -> float:
        return self.baseline_eur - self.tariff_eur + self.balancing_eur

    def aggregator_eur(self, owner_share: float, convention: Convention) -> float:
        """The thesis shares only the balancing income. As a cost, that would leave the aggregator a loss."""
        return (1 - owner_share) * (self.balancing_eur if convention == "thesis" else self.gain_eur)

    def owner_eur(self, owner_share: float, convention: Convention) -> float:
        return self.gain_eur - self.aggregator_eur(owner_share, convention)


@dataclass(frozen=True, kw_only=True)
class Year:
    """One case. Energy is on the grid's side; all but `fleet_kw` is per vehicle, scaled to a year."""

    baseline_eur: Floats
    tariff_eur: Floats
    balancing_eur: Floats
    balancing_kwh: Floats
    tariff_kwh: Floats
    short_trips: Floats
    fleet_kw: Floats
    """Balancing power as [week, half hour]."""

    def accounts(self, vehicles: Ints | slice = slice(None)) -> Accounts:
        return Accounts(
            baseline_eur=float(self.baseline_eur[vehicles].mean()),
            tariff_eur=float(self.tariff_eur[vehicles].mean()),
            balancing_eur=float(self.balancing_eur[vehicles].mean()),
        )


def baseline_eur(daily_kwh: Floats, tariff: float, efficiency: float) -> Floats:
    return daily_kwh * WORKING_DAYS * WEEKS_A_YEAR / efficiency * tariff / 1000


def run_year(
    commutes: Commutes, weeks: Weeks, scenario: BalanceScenario, progress: Callable[[float], None]
) -> dict[str, Year]:
    settings, efficiency = scenario.balance, scenario.fleet.efficiency
    income_per_kwh = np.nan_to_num(weeks.price) / (1000 if settings.convention == "thesis" else -1000)
    to_year = WEEKS_A_YEAR / len(weeks.mondays)
    batches = [slice(first, first + _BATCH_VEHICLES) for first in range(0, len(commutes), _BATCH_VEHICLES)]
    years, done = {}, 0
    for case, at_work in CASES.items():
        income_eur, balancing_kwh, tariff_kwh, short_trips = np.zeros((4, len(commutes)))
        fleet_kwh = np.zeros_like(weeks.price)
        for batch in batches:
            for index, price in enumerate(weeks.price):
                week = plan_week(commutes.part(batch), price, scenario, at_work=at_work)
                income_eur[batch] += (week.balancing_kwh * income_per_kwh[index]).sum(axis=1)
                balancing_kwh[batch] += week.balancing_kwh.sum(axis=1)
                tariff_kwh[batch] += week.tariff_kwh
                short_trips[batch] += week.short_trips
                fleet_kwh[index] += week.balancing_kwh.sum(axis=0)
                done += 1
                progress(done / (len(CASES) * len(batches) * len(weeks.price)))
        from_grid = to_year / efficiency
        years[case] = Year(
            baseline_eur=baseline_eur(commutes.daily_kwh, settings.tariff, efficiency),
            tariff_eur=tariff_kwh * from_grid * settings.tariff / 1000,
            balancing_eur=income_eur * from_grid,
            balancing_kwh=balancing_kwh * from_grid,
            tariff_kwh=tariff_kwh * from_grid,
            short_trips=short_trips * to_year,
            fleet_kw=fleet_kwh / efficiency / SLOT_H,
        )
    return years


def summarise(year: Year, weeks: Weeks, scenario: BalanceScenario) -> dict[str, float]:
    """Per vehicle and year, unless the name says fleet or share."""
    settings, accounts, fleet_kw = scenario.balance, year.accounts(), year.fleet_kw
    total_kw = fleet_kw.sum() or math.nan
    return {
        **vars(accounts),
        "gain_eur": accounts.gain_eur,
        "owner_eur": accounts.owner_eur(settings.owner_share, settings.convention),
        "aggregator_eur": accounts.aggregator_eur(settings.owner_share, settings.convention),
        "balancing_kwh": float(year.balancing_kwh.mean()),
        "tariff_kwh": float(year.tariff_kwh.mean()),
        "short_trips": float(year.short_trips.mean()),
        "fleet_gain_eur": accounts.gain_eur * len(year.tariff_eur),
        "fleet_peak_kw": float(fleet_kw.max()),
        "below_min_bid_share": float(fleet_kw[fleet_kw < settings.min_kw].sum() / total_kw),
        "over_volume_share": float(np.maximum(fleet_kw - 1000 * weeks.volume_mw, 0).sum() / total_kw),
    }
