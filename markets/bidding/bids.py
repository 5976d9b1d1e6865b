"""Bids for a typical day or week, and their sizing by the market's rules."""

import math
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Floats
from controller.clock import DAY_S
from controller.reserve.bids import Bid
from controller.reserve.products import Product
from markets.bidding.calendar import WEEK_S, dated_periods, period_minima
from markets.scenario import MarketSettings
from simulators.montecarlo.engine import DOWN, UP


@dataclass(frozen=True, kw_only=True)
class Bids:
    """For the periods of a day that repeats, or of a week from Monday."""

    product: Product
    kw: Floats
    """[direction, period]"""
    baseline_kw: Floats | None = None
    """[period]: the energy position that the bids rely on."""
    fleet_soc: float | None = None
    """The mean SOC that this position keeps."""
    expected_kw: Floats | None = None
    """[period]: the mean power that the fleet is expected to draw."""

    @property
    def sold_kw(self) -> Floats:
        """[period]: what the price is paid on. Each of two directions counts half."""
        kw: Floats = self.kw.sum(axis=0) / (2 if self.product.directions == "both" else 1)
        return kw

    def times(self, factor: float) -> "Bids":
        baseline_kw, expected_kw = (
            None if kw is None else np.round(factor * kw, 3) for kw in (self.baseline_kw, self.expected_kw)
        )
        return replace(
            self, kw=np.round(factor * self.kw, 6), baseline_kw=baseline_kw, expected_kw=expected_kw
        )

    def dated_expected_kw(self, start_utc_s: float, end_utc_s: float) -> list[float]:
        """For each of `dated`, or none."""
        if self.expected_kw is None:
            return []
        numbers = dated_periods(self.product, start_utc_s, end_utc_s)[1]
        return [float(kw) for kw in self.expected_kw.take(numbers, mode="wrap")]

    def dated(self, start_utc_s: float, end_utc_s: float) -> list[Bid]:
        """A bid for each market period that touches the span."""
        edges, numbers = dated_periods(self.product, start_utc_s, end_utc_s)
        return [
            Bid(
                start_utc_s=float(edges[index]),
                end_utc_s=float(edges[index + 1]),
                up_kw=float(self.kw[UP, period]),
                down_kw=float(self.kw[DOWN, period]),
                baseline_kw=None if self.baseline_kw is None else float(self.baseline_kw[period]),
                fleet_soc=self.fleet_soc,
            )
            for index, period in enumerate(numbers % self.kw.shape[1])
        ]


def per_step(per_period: Floats, period_s: float, step_s: int) -> Floats:
    """Along the last axis, the highest value at any time in each step."""
    return -period_minima(-per_period, DAY_S if period_s == WEEK_S else int(period_s), step_s)


def period_means(per_step_kw: Floats, periods: int, period_s: float, step_s: int) -> Floats:
    """[step] -> [period]"""
    common_s = math.gcd(int(period_s), step_s)
    means: Floats = per_step_kw.repeat(step_s // common_s).reshape(periods, -1).mean(axis=1)
    return means


@dataclass(frozen=True, kw_only=True)
class BidRules:
    """All that turns the reserve a fleet holds into a bid."""

    product: Product
    market: MarketSettings
    margin: float

    @property
    def symmetric(self) -> bool:
        return self.product.symmetric or (self.market.symmetric and self.product.directions == "both")

    def least(self, held_kw: Floats, step_s: int) -> Floats:
        """What holds throughout each period: [..., direction, step] -> [..., direction, period]."""
        if self.symmetric:
            held_kw = held_kw.min(axis=-2, keepdims=True).repeat(2, axis=-2)
        return period_minima(held_kw, step_s, int(self.product.period_s))

    def sized(self, firm_kw: Floats) -> Floats:
        """Less the margin, capped, rounded down to the step (or to a watt), and zero below the minimum."""
        market, step_kw = self.market, max(self.market.step_kw, 0.001)
        kw = np.minimum(firm_kw * (1 - self.margin), market.max_kw)
        kw = np.round(np.floor(kw / step_kw + 1e-9) * step_kw, 6)
        kw = np.where((kw >= market.min_kw) & (kw > 0) & market.admits_fleets, kw, 0.0)
        if self.product.directions != "both":
            kw[..., UP if self.product.directions == "down" else DOWN, :] = 0
        return kw
