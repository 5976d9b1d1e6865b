"""A day's energy, reserve and imbalance prices, from files, from the scenario or from the example."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from controller.arrays import Floats
from controller.clock import DAY_S
from controller.errors import InputError
from controller.reserve.products import Product
from drivers.files.prices.reading import read_imbalance, read_prices
from drivers.files.prices.series import Prices
from markets.bidding.revenue import paid_price
from markets.scheduling.settings import ScheduleScenario
from simulators.fleets.wallclock import to_wall

EXAMPLE_EUR_PER_MWH = (
    (82, 76, 72, 70, 72, 80, 104, 128, 118, 88, 58, 36),
    (22, 14, 20, 38, 64, 96, 132, 156, 140, 114, 98, 88),
)
"""An invented sunny day, by local hour before and after noon."""


def _per_mwh(prices: Prices) -> Prices:
    """A file's energy prices. Its notes name it, since a day has up to three price files."""
    if prices.unit == "EUR/MW/h":
        raise InputError(f"{prices.source}: holds reserve prices in EUR/MW/h, not energy prices in EUR/MWh")
    return replace(prices, notes=tuple(f"{Path(prices.source).name}: {note}" for note in prices.notes))


def energy_file(scenario: ScheduleScenario) -> Prices | None:
    path, options = scenario.schedule.energy_price_file, scenario.reading(scenario.schedule.reading)
    country = None if options.column else scenario.country
    return _per_mwh(read_prices(path, options, country=country)) if path else None


def _listed(values: tuple[float, ...], key: str, start_utc_s: float, end_utc_s: float) -> Prices:
    hours = round((end_utc_s - start_utc_s) / 3600)
    if len(values) not in (1, hours, 2 * hours, 4 * hours):
        raise InputError(
            f"schedule.{key}: has {len(values)} prices, but this day of {hours} hours takes "
            f"1, {hours}, {2 * hours} or {4 * hours}"
        )
    edges = np.linspace(start_utc_s, end_utc_s, len(values) + 1)
    return Prices(start_utc_s=edges[:-1], end_utc_s=edges[1:], price=np.array(values), source=key)


def energy_in_scenario(
    scenario: ScheduleScenario, timezone: str, start_utc_s: float, end_utc_s: float
) -> Prices:
    if scenario.schedule.energy_price:
        return _listed(scenario.schedule.energy_price, "energy_price", start_utc_s, end_utc_s)
    hours = to_wall(np.arange(start_utc_s, end_utc_s, 3600), timezone) % DAY_S // 3600
    example = np.ravel(EXAMPLE_EUR_PER_MWH)[hours.astype(np.int64)]
    return replace(
        _listed(tuple(example), "energy_price", start_utc_s, end_utc_s),
        notes=("Energy prices are an invented example; give --energy-price-file for real ones.",),
    )


def reserve_prices(
    scenario: ScheduleScenario, product: Product, series: Prices | None, edges: Floats
) -> tuple[Floats, Floats]:
    """What up and down reserve are paid, in EUR/MW/h."""
    market, schedule = scenario.market, scenario.schedule
    clearing = series.covering(edges) if series else np.full(len(edges) - 1, market.price)
    paid = paid_price(market, clearing, market.offer_price or 0.0)
    if market.payment == "pay-as-bid" and market.offer_price is None:
        paid = clearing * (1 + market.speed_bonus)  # With known prices, the best offer is the clearing price.
    each_way = paid / (2 if product.directions == "both" else 1)
    up, down = (
        _listed(listed, key, edges[0], edges[-1]).covering(edges) if listed else each_way
        for key, listed in (("up_price", schedule.up_price), ("down_price", schedule.down_price))
    )
    return up, down


def imbalance_prices(
    scenario: ScheduleScenario, day_ahead: Floats, edges: Floats
) -> tuple[dict[str, tuple[Floats, Floats]], tuple[str, ...]]:
    """What a shortfall costs and a surplus earns in EUR/MWh under each pricing, and the file's notes."""
    if not (path := scenario.schedule.imbalance_price_file):
        spread = scenario.schedule.imbalance_spread * np.abs(day_ahead)
        return {"dual": (day_ahead + spread, day_ahead - spread), "single": (day_ahead, day_ahead)}, ()
    options = scenario.reading(scenario.schedule.reading, sheet=None, time_column=None, column=None)
    sides = read_imbalance(path, options)
    surplus, deficit = (_per_mwh(side).covering(edges) for side in sides)
    # Of two prices, the one further from the day-ahead price is that of the system's own imbalance.
    single = np.where(np.abs(deficit - day_ahead) >= np.abs(surplus - day_ahead), deficit, surplus)
    dual = np.maximum(deficit, day_ahead), np.minimum(surplus, day_ahead)
    return {"dual": dual, "single": (single, single)}, _per_mwh(sides.deficit).notes
