import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from markets.economics.settings import SharingScenario
from markets.economics.sharing import GAMES, linear_revenue, play

FIRMS, DRIVERS = sum(1.08**-t for t in range(1, 11)), sum(1.12**-t for t in range(1, 11))


def linear(**share):
    scenario = SharingScenario.model_validate({"share": share})
    return play(scenario.share, linear_revenue(scenario))


@pytest.mark.parametrize("power", [0.1, 0.5, 0.9])
def test_agrees_with_a_search_over_prices_and_fees_on_a_curved_revenue(power):
    def revenue(vehicles):
        return 300 * np.minimum(vehicles, 30_000) * vehicles / (vehicles + 400)

    settings = SharingScenario.model_validate({"share": {"demand": 0.5, "maker_power": power}}).share
    found = play(settings, revenue(np.arange(1.0, 60_001)))

    price, fee = np.arange(0, 600, 0.5)[:, None], np.arange(40, 150, 0.2)
    sold = (0.5 * np.maximum(DRIVERS * fee - price, 0)) ** 2
    maker, aggregator = sold * (price - 300), FIRMS * (revenue(sold) - sold * (150 + fee))
    total = maker + aggregator
    assert found["integrated"].total_eur == pytest.approx(total.max(), rel=1e-3)
    assert found["break_even"].total_eur == pytest.approx(total[maker >= 0].max(), rel=1e-3)
    apart = found["no_cooperation"]
    answered = aggregator[maker.argmax(axis=0), np.arange(len(fee))]
    assert apart.aggregator_eur == pytest.approx(answered.max(), rel=5e-3)
    gains = np.maximum(maker - apart.maker_eur, 0), np.maximum(aggregator - apart.aggregator_eur, 0)
    nash = (gains[0] ** power * gains[1] ** (1 - power)).argmax()
    joint = found["cooperation"]
    assert (joint.maker_eur, joint.aggregator_eur) == pytest.approx(
        (maker.flat[nash], aggregator.flat[nash]), rel=0.01
    )


@given(
    demand=st.floats(0.05, 5),
    elasticity=st.floats(0.5, 4),
    power=st.floats(0, 1),
    investment=st.floats(0, 1000),
)
def test_terms_give_the_stated_values_and_cooperation_hurts_nobody(demand, elasticity, power, investment):
    found = linear(
        demand=demand, elasticity=elasticity, maker_power=power, investment_eur=investment, max_vehicles=3000
    )
    for case, each in found.items():
        sold = (demand * (DRIVERS * each.driver_fee_eur - each.option_price_eur)) ** elasticity
        assert sold == pytest.approx(each.vehicles)
        maker = sold * (each.option_price_eur - investment + FIRMS * each.maker_fee_eur)
        aggregator = FIRMS * sold * (280 - 150 - each.driver_fee_eur - each.maker_fee_eur)
        assert maker + aggregator == pytest.approx(each.total_eur, abs=0.01)
        if case != "integrated":
            assert (maker, aggregator) == pytest.approx((each.maker_eur, each.aggregator_eur), abs=0.01)
    for party in ("maker_eur", "aggregator_eur"):
        assert (np.diff([0, *(getattr(found[case], party) for case in GAMES)]) > -0.01).all()
    assert found["cooperation_with_fee"].total_eur == found["integrated"].total_eur


def test_a_business_that_never_pays_sells_nothing():
    assert {(each.vehicles, each.total_eur) for each in linear(revenue_eur=150).values()} == {(0, 0)}


def test_only_a_fee_between_the_firms_rescues_a_thin_margin():
    assert [linear(revenue_eur=200)[case].vehicles > 0 for case in GAMES] == [False, False, True]
