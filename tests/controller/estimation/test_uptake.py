from itertools import product

import pytest

from controller.estimation.snapshot import State
from controller.fleet.interfaces import Vehicle
from tests.controller.rig import NOON, Rig, car

HOUR = 3600
RATINGS_AND_CARS_KW = [(11, 3.7), (11, 2.3), (22, 1.4)]


def weak_target_soc(car_kw):
    return 0.4 + car_kw * 0.05


@pytest.fixture(scope="module")
def weak_cars():
    """Each case's last SOC and its setpoints. With nothing sold and no site, the cars can share one run."""

    def weak(discharge_kw, rating_kw, car_kw):
        vehicle = {"target_soc": weak_target_soc(car_kw), "capacity_kwh": 40, "departure": NOON + 3 * HOUR}
        return car(
            0.4, kw=rating_kw, discharge_kw=discharge_kw, vehicle=vehicle, emulate={"min_charge_kw": 4.14}
        )

    cases = [
        (says_so, kw, *powers)
        for says_so, kw, powers in product([True, False], [0, None], RATINGS_AND_CARS_KW)
    ]
    rig = Rig([weak(*powers) for _, *powers in cases], 0)
    for row, (says_so, *_, car_kw) in enumerate(cases):
        rig.bank.max_charge_kw[row] = car_kw
        rig.chargers.plug(row, 0.4, Vehicle(max_charge_kw=car_kw if says_so else None))
    ticks = rig.run(3 * HOUR, 50.0, dt_s=10)
    return {
        case: (rig.bank.soc[row], {float(tick.setpoints_kw[row]) for tick in ticks})
        for row, case in enumerate(cases)
    }


@pytest.mark.parametrize("says_so", [True, False])
@pytest.mark.parametrize("discharge_kw", [0, None])
@pytest.mark.parametrize(("rating_kw", "car_kw"), RATINGS_AND_CARS_KW)
def test_a_weak_car_makes_its_departure_even_under_the_chargers_least_power(
    weak_cars, says_so, discharge_kw, rating_kw, car_kw
):
    soc, setpoints_kw = weak_cars[says_so, discharge_kw, rating_kw, car_kw]
    assert soc >= weak_target_soc(car_kw) - 0.001
    assert not says_so or setpoints_kw <= {0, 4.14}


def test_a_car_proves_its_power_once_and_only_when_its_trip_depends_on_it():
    rig = Rig([car(0.4, vehicle={"target_soc": 0.5, "departure": NOON + 7 * HOUR})], 0)
    charging = [tick.utc_s - NOON for tick in rig.run(2.5 * HOUR, 50.0, dt_s=10) if tick.setpoints_kw[0]]
    assert len(charging) == 1 and HOUR < charging[0] < 2 * HOUR


def test_an_offer_under_six_amps_does_not_show_that_a_car_is_full():
    rig = Rig([car(0.2, discharge_kw=0, vehicle={"target_soc": 0.8}, emulate={"faults": ["no_soc"]})], 0)
    rig.bank._exact, rig.bank._least_charge_kw[0] = False, 4.1
    rig.chargers.plug(0, 0.2, Vehicle(max_charge_kw=11))
    ticks = rig.run(60, 50.0)
    assert State.NO_ROOM not in {tick.states[0] for tick in ticks}
    assert max(tick.power_kw for tick in ticks) > 4.1


def test_no_car_discharges_to_make_up_for_a_slow_one_that_proves_its_power():
    needy = car(
        0.4,
        discharge_kw=0,
        vehicle={"target_soc": 0.8, "departure": NOON + 15 * HOUR},
        emulate={"min_interval_s": 10},
    )
    ticks = Rig([needy, car(0.6)], 2).run(20, 50.0)
    assert [tick.baseline_kw for tick in ticks[:10]] == [11] * 10 and ticks[-1].baseline_kw < 2
    assert all(tick.setpoints_kw[1] >= 0 for tick in ticks)


@pytest.mark.parametrize(("withholding", "state"), [(False, State.NO_ROOM), (True, State.NOT_FOLLOWING)])
def test_a_charger_that_holds_the_power_back_is_not_taken_for_a_full_car(withholding, state):
    vehicle = {"target_soc": 0.8, "departure": NOON + HOUR}
    rig = Rig([car(0.2, discharge_kw=0, vehicle=vehicle, emulate={"faults": ["no_soc", "stuck"]})], 0)
    rig.fleet.connectors[0].set_withholding(withholding)
    ticks = rig.run(600, 50.0)
    assert {State.NO_ROOM, State.NOT_FOLLOWING} & {tick.states[0] for tick in ticks} == {state}
    assert ticks[-1].at_risk[0] == withholding


@pytest.mark.parametrize("discharge_kw", [0, None])
def test_a_weak_car_on_a_charger_that_reports_nothing_charges_evenly(discharge_kw):
    vehicle = {"target_soc": 0.6, "departure": NOON + 6 * HOUR}
    rig = Rig([car(0.4, discharge_kw=discharge_kw, vehicle=vehicle, emulate={"faults": ["silence"]})], 0)
    rig.bank.max_charge_kw[0] = 3.7
    for _ in range(6 * HOUR // 20):
        rig.fleet.connectors[0].measure(soc=rig.bank.soc[0])
        tick = rig.step(50.0, dt_s=20)
        assert tick.setpoints_kw[0] < 3.7 or tick.utc_s > NOON + 5 * HOUR
    assert rig.bank.soc[0] >= 0.599
