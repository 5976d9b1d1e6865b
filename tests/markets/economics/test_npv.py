import numpy as np
import pytest

from drivers.files.prices.series import Prices
from fleetreserve.commands.common.scenario_files import load_bidder
from markets.bidding.revenue import revenue_curve
from markets.economics import npv
from markets.economics.curve import revenue_curves
from markets.economics.settings import NpvScenario, NpvSettings

COSTS = NpvSettings()


@pytest.mark.parametrize(
    ("vehicles", "investment", "cost"),
    [(10_000, 450, 168), (25_000, 500 * 0.9**2.5, 150), (40_000, 328.05, 150)],
)
def test_value_is_the_sum_of_discounted_years(vehicles, investment, cost):
    expected = -investment + sum((280 - cost * 1.01**t) / 1.08**t for t in range(1, 11))
    assert npv.npv_eur(COSTS, np.full(vehicles, 280.0))[-1] == pytest.approx(expected)


def test_annuity_where_growth_cancels_the_discount():
    assert (npv.annuity(0, 10), npv.annuity(0.03, 7, 0.03)) == (10, 7)


@pytest.mark.parametrize(
    ("values", "expected"),
    [([-3, 1, -1, 2, 5, -9], (5, 2, 4)), ([1, 2], (2, 1, 1)), ([-2, 0, -1], (2, None, None))],
)
def test_break_even_on_a_saw_tooth(values, expected):
    found = npv.judge(np.array(values, dtype=float))
    assert (found.best_vehicles, found.break_even_vehicles, found.steady_vehicles) == expected


def test_value_is_zero_on_the_boundary():
    line = npv.boundary(COSTS, 280)
    flat = NpvSettings(yearly_cost_eur=line.yearly_cost_eur(500), investment_fall=0, mature_cost_share=1)
    assert npv.npv_eur(flat, np.full(3, 280.0)) == pytest.approx(0, abs=1e-6)
    assert 100 * line.max_investment_eur / line.max_yearly_cost_eur == pytest.approx(700, rel=0.01)
    assert line.yearly_cost_eur(2000) is None


@pytest.fixture(scope="module")
def bidder():
    return load_bidder(NpvScenario.model_validate({"fleet": {"distribution_grids": 3}, "bid": {"runs": 3}}))


@pytest.mark.parametrize(
    ("rules", "priced"),
    [
        ({"product_hours": 168, "min_kw": 100, "step_kw": 100}, False),
        ({"product_hours": 1, "max_kw": 150}, False),
        ({"product_hours": 4, "min_kw": 50, "pools_grids": False, "speed_bonus": 0.3}, True),
        ({"product_hours": 4, "payment": "pay-as-bid"}, True),
        ({"admits_fleets": False}, False),
    ],
)
def test_the_curve_is_what_bidding_gives_at_the_simulated_sizes(bidder, rules, priced):
    start_s = 1_740_000_000 // 3600 * 3600 + 3600.0 * np.arange(72)
    prices = Prices(start_utc_s=start_s, end_utc_s=start_s + 3600, price=np.arange(72.0) % 17)
    market, prices = bidder.scenario.market.model_copy(update=rules), prices if priced else None
    (curve,) = revenue_curves(bidder, [market], 100, prices)
    sizes = curve.grids * curve.sizes
    direct = revenue_curve(bidder, sizes.tolist(), market, prices)
    assert curve.per_vehicle_eur(sizes[-1])[sizes - 1][-8:] == pytest.approx(direct[-8:], rel=1e-4)
    assert direct[-1] > 0 or not market.admits_fleets


def test_bid_steps_and_the_margin_apply_at_every_size(bidder):
    market = bidder.scenario.market.model_copy(update={"product_hours": 168, "step_kw": 100, "max_kw": 900})
    (curve,) = revenue_curves(bidder, [market], 100)
    kw, bolder_kw = (
        curve.per_vehicle_eur(1000, margin) * np.arange(1, 1001) / (12 * 8.76) for margin in (None, 0)
    )
    assert set(kw.round(6)) == set(range(0, 901, 100))
    assert np.argmax(bolder_kw > 850) / np.argmax(kw > 850) == pytest.approx(0.8, abs=0.01)
