"""What a run comes to: delivery, departures, energy, commands and money."""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Floats
from controller.inputs import Strategy
from markets.bidding.calendar import QUARTER_HOUR_S
from markets.simulation.run import Experiment, Run
from markets.simulation.tariff import Tariff


@dataclass(frozen=True, kw_only=True)
class Figures:
    """The JSON keys of a run; docs/simulation.md explains them."""

    strategy: Strategy
    mean_bid_kw: float
    rms_error_kw: float
    max_error_kw: float
    shortfall_s: int
    shortfall_kwh: float
    uncovered_s: int
    unavailable_s: int
    sold_s: int
    departures: int
    short_departures: int
    short_kwh: float
    missed_departures: int
    unreachable_departures: int
    inherited_departures: int
    soc_window_breaches: int
    site_overload_s: int
    starts_per_vehicle_day: float
    high_soc_share: float
    import_kwh: float
    export_kwh: float
    losses_kwh: float
    throughput_kwh: float
    cycles_per_vehicle_day: float
    driven_kwh: float
    stored_change_kwh: float
    commands: int
    commands_per_charger_tick: float
    reserve_income_eur: float
    energy_cost_eur: float
    wear_eur: float
    stored_value_eur: float
    net_cost_eur: float
    position_kwh: float | None
    imbalance_kwh: float | None
    imbalance_eur: float | None


def figures(experiment: Experiment, run: Run, tariff: Tariff) -> Figures:
    slots, left, cars = run.slots, run.departures, experiment.cars
    import_kwh, export_kwh = float(slots.import_kwh.sum()), float(slots.export_kwh.sum())
    throughput_kwh = run.battery_in_kwh + run.battery_out_kwh
    net_kwh = slots.import_kwh - slots.export_kwh
    bought_kwh = np.maximum(net_kwh, 0) if tariff.transfers else slots.import_kwh
    energy_eur = float(tariff.energy @ net_kwh + tariff.buy_fee * bought_kwh.sum()) / 1000
    income_eur = float(tariff.up @ slots.up_kwh + tariff.down @ slots.down_kwh) / 1000
    wear_eur = tariff.wear_eur_per_kwh * throughput_kwh
    # Without this, a day that runs the batteries down would look cheap, in energy and in wear.
    refill_price = np.average(tariff.energy, weights=np.diff(experiment.edges_utc_s)) + tariff.buy_fee
    refill_eur_per_kwh = float(refill_price / cars.efficiency.mean()) / 1000 + tariff.wear_eur_per_kwh
    stored_eur = run.stored_change_kwh * refill_eur_per_kwh
    position_kwh, imbalance_kwh, imbalance_eur = _against_position(
        experiment, net_kwh - slots.requested_kwh, tariff
    )
    hours = experiment.seconds / 3600
    return Figures(
        strategy=run.strategy,
        mean_bid_kw=float(slots.larger_kwh.sum()) / hours,
        rms_error_kw=math.sqrt(slots.squared_error.sum() / max(slots.judged_s.sum(), 1)),
        max_error_kw=float(slots.worst_error_kw.max()),
        shortfall_s=int(slots.short_s.sum()),
        shortfall_kwh=float(slots.shortfall_kwh.sum()),
        uncovered_s=int(slots.uncovered_s.sum()),
        unavailable_s=int(slots.unavailable_s.sum()),
        sold_s=int(slots.judged_s.sum() + slots.unavailable_s.sum()),
        departures=len(left.sessions),
        short_departures=int(left.short.sum()),
        short_kwh=float(left.lacking_kwh[left.short].sum()),
        missed_departures=int(left.missed.sum()),
        unreachable_departures=int(left.unreachable.sum()),
        inherited_departures=int(left.inherited.sum()),
        soc_window_breaches=run.window_breaches,
        site_overload_s=int(slots.overloaded_s.sum()),
        starts_per_vehicle_day=float(slots.starts.sum()) / len(cars) * 24 / hours,
        high_soc_share=float(np.average(slots.high_share, weights=np.diff(experiment.edges_utc_s))),
        import_kwh=import_kwh,
        export_kwh=export_kwh,
        losses_kwh=import_kwh - run.battery_in_kwh + run.battery_out_kwh - export_kwh,
        throughput_kwh=throughput_kwh,
        cycles_per_vehicle_day=throughput_kwh / (2 * float(cars.capacity_kwh.sum())) * 24 / hours,
        driven_kwh=run.driven_kwh,
        stored_change_kwh=run.stored_change_kwh,
        commands=int(slots.commands.sum()),
        commands_per_charger_tick=float(slots.commands.sum() / max(slots.plugged_s.sum(), 1)),
        reserve_income_eur=income_eur,
        energy_cost_eur=energy_eur,
        wear_eur=wear_eur,
        stored_value_eur=stored_eur,
        net_cost_eur=energy_eur + wear_eur - income_eur - stored_eur,
        position_kwh=position_kwh,
        imbalance_kwh=imbalance_kwh,
        imbalance_eur=imbalance_eur,
    )


def _against_position(
    experiment: Experiment, net_kwh: Floats, tariff: Tariff
) -> tuple[float, float, float] | tuple[None, None, None]:
    """The energy that the bids' baseline bought, what the quarter hours missed it by, and the cost.

    `net_kwh` is without the activation, which the grid asked for.
    """
    edges = experiment.edges_utc_s
    bids = (experiment.bids.at(float(utc_s)) for utc_s in edges[:-1])
    position_kw = np.array([bid and bid.baseline_kw for bid in bids], dtype=np.float64)
    if np.isnan(position_kw).all():
        return None, None, None
    position_kwh = position_kw * np.diff(edges) / 3600
    quarter = (edges[:-1] // QUARTER_HOUR_S - edges[0] // QUARTER_HOUR_S).astype(np.int64)
    missed_kwh = np.abs(np.bincount(quarter, np.nan_to_num(net_kwh - position_kwh)))
    price = np.bincount(quarter, np.abs(tariff.energy)) / np.bincount(quarter)
    cost_eur = tariff.imbalance_spread * float(price @ missed_kwh) / 1000
    return float(np.nansum(position_kwh)), float(missed_kwh.sum()), cost_eur
