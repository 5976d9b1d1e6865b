"""The bidding methods side by side on equal terms, net of all costs, beside a bound that none can pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Floats
from markets.bidding.bidder import Bidder
from markets.bidding.bids import BidRules, Bids, per_step
from markets.bidding.live_bids import with_expected_power
from markets.bidding.revenue import YEAR_H
from markets.bidding.runs import (
    CALIBRATION_STREAM,
    VALIDATION_STREAM,
    Progress,
    accounts_of,
    live_simulation,
    no_progress,
    part_of,
    selling,
)
from simulators.montecarlo.engine import Simulation

RUNS = 100
_DAYS = 3
_SHORT_PERIOD_SHARE = 0.005


@dataclass(frozen=True, kw_only=True)
class Costs:
    """Prices are in EUR per MW and hour, and EUR per MWh."""

    reserve_price: float
    energy_price: float
    wear_eur_per_kwh: float
    imbalance_spread: float
    """Energy off the position costs this share of its price besides."""


@dataclass(frozen=True, kw_only=True)
class Merit:
    """Money is in EUR per vehicle and year. Costs are those beyond what the same fleet's trips cause."""

    method: str
    mean_bid_kw: float
    discharge_kw: float
    short_period_share: float
    high_soc_share: float
    revenue_eur: float
    losses_eur: float
    wear_eur: float
    imbalance_eur: float
    net_eur: float
    share_of_bound: float = 1.0


@dataclass(frozen=True, kw_only=True)
class _Trial:
    simulation: Simulation
    terms: BidRules
    costs: Costs
    seed: int
    runs: int

    def least_kw(self, held_kw: Floats) -> Floats:
        return self.terms.least(held_kw[:, 0], self.simulation.step_s)

    def repeated(self, bids: Bids, like: Floats) -> Floats:
        kw: Floats = bids.kw.take(np.arange(like.shape[-1]), axis=1, mode="wrap")
        return kw

    def with_equal_shortfall(self, bids: Bids) -> Bids:
        """Scaled to fall short in the same share of periods as all others, on fleets kept for that."""
        accounts = accounts_of(selling(self.simulation, bids), (self.seed, CALIBRATION_STREAM), self.runs)
        least_kw = self.least_kw(accounts.held_kw)
        sold_kw = self.repeated(bids, least_kw)
        if not sold_kw.any():
            return bids
        cover = np.divide(least_kw, sold_kw, out=np.full_like(least_kw, np.inf), where=sold_kw > 0).min(
            axis=1
        )
        scale = float(np.quantile(cover[np.isfinite(cover)], _SHORT_PERIOD_SHARE))
        scaled = replace(bids, kw=replace(self.terms, margin=0.0).sized(scale * bids.kw))
        return with_expected_power(self.ordinary, scaled, self.seed)

    @property
    def ordinary(self) -> Simulation:
        """One day or week of a fleet whose habits are as was thought."""
        days = 7 if self.simulation.days == 7 else 1
        return replace(self.simulation, forecast_error=False, warm_up_days=1, days=days)

    def merit(self, name: str, bids: Bids) -> Merit:
        seed = (self.seed, VALIDATION_STREAM)
        accounts = accounts_of(selling(self.simulation, bids), seed, self.runs)
        least_kw = self.least_kw(accounts.held_kw)
        sold_kw = self.repeated(bids, least_kw)
        short = (least_kw - sold_kw).min(axis=1)[:, sold_kw.any(axis=0)] < -1e-6
        bought_kw = bids.expected_kw if bids.baseline_kw is None else bids.baseline_kw
        bought_kw = np.zeros(bids.kw.shape[1]) if bought_kw is None else bought_kw
        position_kw = per_step(bought_kw, bids.product.period_s, self.simulation.step_s)
        # Activation is asked for by the grid, and is no fault of the position.
        off_kw = accounts.baseline_kw - np.resize(position_kw, accounts.power_kw.shape[-1])
        return self._netted(
            name,
            float(bids.sold_kw.mean()),
            float(short.mean()) if short.size else 0.0,
            float(accounts.high_share.mean()),
            float(accounts.discharge_kw.mean()),
            float(np.abs(off_kw).mean()),
        )

    def bound(self, merits: Sequence[Merit]) -> Merit:
        """Each fleet sells all the power that is plugged in throughout each period, and has no imbalance.

        Each kW of that costs as little in losses and wear as under the most sparing of the methods.
        """
        idle = replace(self.simulation, sold_kw=np.zeros((2, 1)))
        plugged_kw = accounts_of(idle, (self.seed, VALIDATION_STREAM), self.runs).plugged_kw
        if self.terms.symmetric and not self.simulation.fleet.discharges:
            plugged_kw = plugged_kw / 2
        least_kw = self.least_kw(plugged_kw[:, None, None, :].repeat(2, axis=2))
        bids = Bids(
            product=self.terms.product, kw=replace(self.terms, margin=0.0).sized(least_kw).mean(axis=0)
        )
        sold_kw = float(bids.sold_kw.mean())
        per_kw = min(
            (each.discharge_kw / each.mean_bid_kw for each in merits if each.mean_bid_kw), default=0.0
        )
        return self._netted("perfect foresight", sold_kw, 0.0, 0.0, per_kw * sold_kw, 0.0)

    def _netted(
        self,
        name: str,
        bid_kw: float,
        short_share: float,
        high_share: float,
        discharge_kw: float,
        off_kw: float,
    ) -> Merit:
        """All that is discharged has to be charged again some time, so running down gains nothing."""
        costs, settings = self.costs, self.simulation.fleet.settings
        per_kw = YEAR_H / settings.vehicles
        revenue = per_kw * bid_kw * costs.reserve_price / 1000
        losses = per_kw * discharge_kw * (1 / settings.efficiency**2 - 1) * costs.energy_price / 1000
        wear = per_kw * 2 * discharge_kw / settings.efficiency * costs.wear_eur_per_kwh
        imbalance = per_kw * off_kw * costs.imbalance_spread * abs(costs.energy_price) / 1000
        return Merit(
            method=name,
            mean_bid_kw=round(bid_kw, 3),
            discharge_kw=round(discharge_kw, 3),
            short_period_share=round(short_share, 4),
            high_soc_share=round(high_share, 3),
            revenue_eur=round(revenue, 2),
            losses_eur=round(losses, 2),
            wear_eur=round(wear, 2),
            imbalance_eur=round(imbalance, 2),
            net_eur=round(revenue - losses - wear - imbalance, 2),
        )


def compare_methods(
    bidder: Bidder, costs: Costs, runs: int = RUNS, progress: Progress = no_progress
) -> list[Merit]:
    """Each with and without a baseline, in the controller's model, with forecast error, on unseen days."""
    terms, fleet = bidder.terms(), bidder.fleet
    simulation = live_simulation(fleet, bidder.activation.halves[1], terms)
    simulation = replace(simulation, forecast_error=True, days=max(simulation.days, _DAYS))
    trial = _Trial(simulation=simulation, terms=terms, costs=costs, seed=bidder.scenario.seed, runs=runs)
    can_plan = fleet.discharges and fleet.informed and terms.product.directions != "down"
    kinds = [(method, planned) for method in ("minimum", "risk") for planned in (False, True)[: 1 + can_plan]]
    # Bids are rounded to the step once they have been scaled. Doing so twice would cost each a step.
    unrounded, merits = terms.market.model_copy(update={"step_kw": 0}), []
    for index, (method, planned) in enumerate(kinds):
        settings = bidder.scenario.bid.model_copy(update={"method": method, "plan_baseline": planned})
        other = replace(bidder, scenario=bidder.scenario.model_copy(update={"bid": settings}))
        bids = other.bids(unrounded, part_of(progress, index, len(kinds)))
        name = f"{method}, {'with a' if planned else 'no'} baseline"
        merits.append(trial.merit(name, trial.with_equal_shortfall(bids)))
    bound = trial.bound(merits)
    shares = (round(each.net_eur / bound.net_eur, 3) if bound.net_eur > 0 else 0.0 for each in merits)
    return [*(replace(each, share_of_bound=share) for each, share in zip(merits, shares, strict=True)), bound]
