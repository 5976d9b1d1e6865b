"""What a parked vehicle offers for a step: in the published models, and under the live controller."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from controller.arrays import Floats, between
from controller.battery import floor_level, taper_loss_soc, taper_share, to_grid
from controller.dispatch.flexibility import (
    HARD_HORIZON_S,
    LEAD_S,
    PLANNING_SHARE,
    offer_horizon_s,
)
from controller.fleet.interfaces import VehicleDefaults
from controller.inputs import HEADROOM
from controller.reserve.products import Product
from simulators.montecarlo.dispatch import Offer
from simulators.montecarlo.engine import DOWN, UP, Parked, Step

_TAPER_SOC = VehicleDefaults().taper_soc
_TINY = 1e-9
_LATE_H = HARD_HORIZON_S / 3600
_LATE_KWH = 0.001


def _around(operating_kw: Floats, low_kw: Floats, high_kw: Floats) -> Offer:
    return Offer(operating_kw=operating_kw, up_kw=operating_kw - low_kw, down_kw=high_kw - operating_kw)


def _bottom_kw(parked: Parked) -> Floats | float:
    return -parked.charger_kw if parked.fleet.bidirectional else 0.0


def _high_kw(parked: Parked, hours: float) -> Floats:
    return between(
        (parked.max_kwh - parked.energy_kwh) / (parked.fleet.efficiency * hours), 0.0, parked.charger_kw
    )


def power_range(parked: Parked, step: Step, hours: float) -> tuple[Floats, Floats]:
    """The lowest and highest grid power that can be held for `hours` (docs/reproduction.md)."""
    efficiency = parked.fleet.efficiency
    after_h = np.maximum(parked.leaves_h - (step.start_h + hours), 0)
    floor_kwh = np.maximum(parked.need_kwh - after_h * efficiency * parked.charger_kw, parked.min_kwh)
    battery_kw = (floor_kwh - parked.energy_kwh) / hours
    high_kw = _high_kw(parked, hours)
    return between(to_grid(battery_kw, efficiency), _bottom_kw(parked), high_kw), high_kw


def spread_kw(parked: Parked, step: Step) -> Floats:
    """The constant power that just meets the need at departure."""
    left_h = np.maximum(parked.leaves_h - step.start_h, step.hours)
    return np.maximum(parked.need_kwh - parked.energy_kwh, 0) / (parked.fleet.efficiency * left_h)


@dataclass(frozen=True, kw_only=True)
class ThesisRule:
    """Operate in the middle of the range. A charge-only vehicle spreads out what its trip needs."""

    directions: Literal["both", "up", "down"] = "both"
    horizon_h: float = 0.5

    def __call__(self, parked: Parked, step: Step) -> Offer:
        low_kw, high_kw = power_range(parked, step, self.horizon_h)
        if self.directions == "down":
            operating_kw = between(np.zeros_like(low_kw), low_kw, high_kw)
        elif parked.fleet.bidirectional:
            operating_kw = (low_kw + high_kw) / 2
        else:
            operating_kw = between(spread_kw(parked, step), low_kw, high_kw)
        return _around(operating_kw, low_kw, high_kw)


@dataclass(frozen=True, kw_only=True)
class LiveRule:
    """`controller.dispatch.flexibility` and `controller.dispatch.baseline` for ideal chargers, with no sites.

    One difference: a move of the baseline is shared in proportion to each vehicle's room, whereas the
    controller hands it out in merit order. docs/bidding.md says what that changes.
    """

    product: Product
    symmetric: bool

    def ranges(self, parked: Parked, step: Step) -> tuple[Floats, Floats]:
        efficiency, charger_kw = parked.fleet.efficiency, parked.charger_kw
        horizon_h = offer_horizon_s(self.product.endurance_s) / 3600
        gain_kw = np.maximum(PLANNING_SHARE * efficiency * charger_kw, _TINY)
        left_h = parked.leaves_h - (step.start_h + LEAD_S / 3600)
        high_kw = _high_kw(parked, horizon_h)
        if (parked.need_kwh > _TAPER_SOC * parked.capacity_kwh).any():
            left_h -= (
                taper_loss_soc(parked.need_kwh / parked.capacity_kwh, _TAPER_SOC)
                * parked.capacity_kwh
                / gain_kw
            )
        if (parked.energy_kwh > _TAPER_SOC * parked.capacity_kwh).any():
            high_kw = np.minimum(
                high_kw, charger_kw * taper_share(parked.energy_kwh / parked.capacity_kwh, _TAPER_SOC)
            )
        floor_kwh = floor_level(parked.need_kwh, parked.min_kwh, left_h - horizon_h, gain_kw)
        lacking_kwh = floor_kwh - parked.energy_kwh
        # The controller would cut the power within the step on reaching the need.
        within_h = between(left_h, step.hours, horizon_h)
        low_kw = np.maximum(lacking_kwh / (efficiency * within_h), lacking_kwh * (efficiency / horizon_h))
        # A vehicle that is already below its floor is charged hard, and offers nothing.
        due_kwh = floor_level(parked.need_kwh, parked.min_kwh, left_h - _LATE_H, gain_kw)
        np.copyto(low_kw, high_kw, where=parked.energy_kwh < due_kwh - _LATE_KWH)
        return between(low_kw, _bottom_kw(parked), high_kw), high_kw

    def __call__(self, parked: Parked, step: Step) -> Offer:
        low_kw, high_kw = self.ranges(parked, step)
        operating_kw = self._operating_kw(parked, step, low_kw, high_kw)
        movable = parked.fleet.bidirectional and self.product.directions != "down"
        offer = _around(operating_kw, low_kw, high_kw)
        return replace(offer, either_way_kw=(high_kw - low_kw) / 2) if movable else offer

    def _operating_kw(self, parked: Parked, step: Step, low_kw: Floats, high_kw: Floats) -> Floats:
        directions, bidirectional = self.product.directions, parked.fleet.bidirectional
        rest_kw = np.maximum(low_kw, 0)
        if not bidirectional and directions != "down":
            rest_kw = between(spread_kw(parked, step), low_kw, high_kw)
        middle_kw = (low_kw + high_kw) / 2
        if step.sold_kw is None:
            centred = directions != "down" and (bidirectional or self.symmetric or directions == "up")
            return middle_kw if centred else rest_kw

        # The baseline follows the position, or else rests, as far as that leaves room for the bid.
        low, high, rest = (kw.sum(axis=1, keepdims=True) for kw in (low_kw, high_kw, rest_kw))
        wanted, headroom = (rest, HEADROOM) if step.position_kw is None else (step.position_kw, 1.0)
        times = np.minimum(headroom, (high - low) / max(step.sold_kw.sum(), _TINY))
        needed = between(wanted, low + times * step.sold_kw[UP], high - times * step.sold_kw[DOWN]) - rest
        goal_kw = middle_kw if step.position_kw is None else np.where(needed > 0, high_kw, low_kw)
        move_kw = np.maximum((goal_kw - rest_kw) * np.sign(needed), 0)
        share = np.minimum(np.abs(needed) / np.maximum(move_kw.sum(axis=1, keepdims=True), _TINY), 1)
        operating_kw: Floats = rest_kw + move_kw * (share * np.sign(needed))
        return operating_kw
