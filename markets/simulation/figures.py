"""What a run comes to: delivery, departures, energy, commands and money."""

import math
from dataclasses import dataclass

import numpy as np

from controller.inputs import Strategy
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
    departures: int
    missed_departures: int
    unreachable_departures: int
    inherited_departures: int
    soc_window_breaches: int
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


def figures(experiment: Experiment, run: Run, tariff: Tariff) -> Figures:
    slots, left, cars = run.slots, run.departures, experiment.cars
    import_kwh, export_kwh = float(slots.import_kwh.sum()), float(slots.export_kwh.sum())
    throughput_kwh = run.battery_in_kwh + run.battery_out_kwh
    net_kwh = slots.import_kwh - slots.export_kwh
    bought_kwh = np.maximum(net_kwh, 0) if tariff.transfers else slots.import_kwh
    energy_eur = float(tariff.energy @ net_kwh + tariff.buy_fee * bought_kwh.sum()) / 1000
    income_eur = float(tariff.up @ slots.up_kwh + tariff.down @ slots.down_kwh) / 1000
    wear_eur = tariff.wear_eur_per_kwh * throughput_kwh
    # Without this, a day that runs the batteries down would look cheap.
    refill_price = np.average(tariff.energy, weights=np.diff(experiment.edges_utc_s)) + tariff.buy_fee
    stored_eur = run.stored_change_kwh * float(refill_price / cars.efficiency.mean()) / 1000
    directions = 2 if experiment.product.directions == "both" else 1
    hours = experiment.seconds / 3600
    return Figures(
        strategy=run.strategy,
        mean_bid_kw=float((slots.up_kwh + slots.down_kwh).sum()) / directions / hours,
        rms_error_kw=math.sqrt(slots.squared_error.sum() / max(slots.judged_s.sum(), 1)),
        max_error_kw=float(slots.worst_error_kw.max()),
        shortfall_s=int(slots.short_s.sum()),
        shortfall_kwh=float(slots.shortfall_kwh.sum()),
        uncovered_s=int(slots.uncovered_s.sum()),
        unavailable_s=int(slots.unavailable_s.sum()),
        departures=len(left.sessions),
        missed_departures=int(left.missed.sum()),
        unreachable_departures=int(left.unreachable.sum()),
        inherited_departures=int(left.inherited.sum()),
        soc_window_breaches=run.window_breaches,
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
    )
