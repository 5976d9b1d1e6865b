import math

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from fleetreserve.earnings.figures import HELD, USAGE
from fleetreserve.earnings.holdings import QUARTER_MS, Block
from fleetreserve.earnings.split import Quarter, account, apportion

ROSTER = [(f"cp{n}", 1) for n in range(7)]


def block(number, held_wh):
    usage = np.zeros((len(USAGE), len(held_wh)))
    usage[HELD] = held_wh
    rows = np.arange(len(held_wh))
    span = {"first_ms": number * QUARTER_MS, "end_ms": (number + 1) * QUARTER_MS}
    return Block(**span, roster=ROSTER, rows=rows, plug_in_ms=0 * rows, since_ms=0 * rows, usage=usage)


def quarter(number, revenue_eur, penalty_eur=0.0, share=0.0):
    operator_eur = share * (revenue_eur - penalty_eur)
    return Quarter(
        number * QUARTER_MS, (number + 1) * QUARTER_MS, revenue_eur, penalty_eur, operator_eur, 0, 0
    )


def test_cents_left_over_go_to_the_largest_remainders_also_of_a_loss():
    assert apportion(10, np.array([0, 1.2, 3.5, 5.3])).tolist() == [0, 1, 4, 5]
    assert apportion(-10, np.array([0, -1.2, -3.5, -5.3])).tolist() == [0, -1, -4, -5]
    assert apportion(100, np.full(3, 100 / 3)).tolist() == [34, 33, 33]


def test_equal_cars_earn_the_same_over_a_day_although_no_quarter_hour_divides_evenly():
    day = account([quarter(n, 0.10) for n in range(96)], [block(n, [5] * 7) for n in range(96)], math.inf)
    assert sorted(day.figures[:, 0]) == [137] * 6 + [138]


def test_each_quarter_hour_goes_to_those_who_held_in_it_or_else_to_nobody():
    quarters = [quarter(0, 8, share=0.25), quarter(1, 8, share=0.25), quarter(2, 8, 24, share=0.25)]
    day = account(quarters, [block(0, [300, 100]), block(1, [0, 1]), block(2, [0, 0])], math.inf)
    assert day.figures[:, 0].tolist() == [450, 150 + 600]
    assert (day.money.net_ct, day.money.operator_ct, day.money.unassigned_ct) == (0, 0, -1200)


_EUR = st.floats(0, 50) | st.floats(0, 0.02)
_HELD = st.lists(st.just(0.0) | st.floats(1, 5000), max_size=7)


@settings(max_examples=60)
@given(st.lists(st.tuples(_EUR, _EUR, _HELD), max_size=5), st.sampled_from([0, 0.3, 1]), st.floats(0, 5))
def test_the_parts_add_up_at_any_time_and_each_is_within_two_cents_of_its_due(drawn, share, until):
    quarters = [quarter(n, revenue, penalty, share) for n, (revenue, penalty, _) in enumerate(drawn)]
    day = account(quarters, [block(n, held) for n, (*_, held) in enumerate(drawn)], until * QUARTER_MS)
    assert day.figures[:, 0].sum() == day.money.vehicles_ct
    assert share or not day.money.operator_ct
    for (charger, *_), earned_ct in zip(day.stints, day.figures[:, 0], strict=True):
        row, due_eur = int(charger[2:]), 0.0
        for n, (revenue, penalty, held) in enumerate(drawn):
            if row < len(held) and held[row]:
                due_eur += (
                    min(max(until - n, 0), 1) * (revenue - penalty) * (1 - share) * held[row] / sum(held)
                )
        assert abs(earned_ct - 100 * due_eur) < 2
        assert earned_ct == 0 or any(held[row:][:1] > [0.0] for *_, held in drawn)
