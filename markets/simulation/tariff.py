"""The prices of a simulated span. They are those that `schedule` plans with."""

from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np

from controller.arrays import Floats
from drivers.files.prices.series import Prices
from markets.bidding.calendar import day_start
from markets.scheduling.day_prices import energy_in_scenario, reserve_prices
from markets.scheduling.settings import ScheduleScenario
from markets.simulation.run import SLOT_S
from markets.simulation.span import market_day


@dataclass(frozen=True, kw_only=True)
class Tariff:
    """One price per slot: energy in EUR/MWh, reserve in EUR/MW/h."""

    energy: Floats
    up: Floats
    down: Floats
    buy_fee: float
    wear_eur_per_kwh: float
    imbalance_spread: float
    transfers: bool
    """The fleet trades its net energy."""
    notes: tuple[str, ...] = ()


def tariff(
    scenario: ScheduleScenario, edges: Floats, energy: Prices | None, reserve: Prices | None
) -> Tariff:
    product, schedule = scenario.sold_product(), scenario.schedule
    first, last = market_day(product, edges[0]), market_day(product, edges[-1] - 1)
    notes, energy_eur, reserve_eur = [*(energy.notes if energy else ())], [], []
    if reserve and np.isnan(reserve.mean(edges)).any():
        notes.append("The reserve price file does not cover all of this time; its mean price fills the gaps.")
    # Prices that a scenario lists are those of one day, and repeat.
    for day in (first + timedelta(days) for days in range((last - first).days + 1)):
        start_s, end_s = day_start(product, day), day_start(product, day + timedelta(1))
        grid = np.arange(start_s, end_s + 1, SLOT_S, dtype=np.float64)
        slots = np.searchsorted(grid, edges[:-1][(start_s <= edges[:-1]) & (edges[:-1] < end_s)], "right") - 1
        paid = reserve_prices(scenario, product, reserve and _filled(reserve, grid), grid)
        reserve_eur.append(np.array(paid)[:, slots])
        if energy is None:
            listed = energy_in_scenario(scenario, product.timezone, start_s, end_s)
            energy_eur.append(listed.covering(grid)[slots])
            notes += listed.notes
    up, down = np.concatenate(reserve_eur, axis=1)
    return Tariff(
        energy=energy.covering(edges) if energy else np.concatenate(energy_eur),
        up=up,
        down=down,
        buy_fee=schedule.buy_fee,
        wear_eur_per_kwh=schedule.wear_eur_per_kwh,
        imbalance_spread=schedule.imbalance_spread,
        transfers=schedule.transfers,
        notes=tuple(dict.fromkeys(notes)),
    )


def _filled(prices: Prices, grid: Floats) -> Prices:
    overall = prices.mean(np.array([prices.start_utc_s[0], prices.end_utc_s[-1]]), partial=True)[0]
    price = np.nan_to_num(prices.mean(grid), nan=overall)
    return replace(prices, start_utc_s=grid[:-1], end_utc_s=grid[1:], price=price)
