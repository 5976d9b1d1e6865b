from itertools import product

import pytest

from controller.estimation.snapshot import State
from controller.fleet.interfaces import Vehicle
from controller.sites.site import Site
from tests.controller.rig import NOON, Rig, car, side_by_side

HOUR = 3600


def blind(soc, hours=3, target_soc=0.8, **emulate):
    """A car on an AC charger, which reports no SOC."""
    vehicle = {"target_soc": target_soc, "capacity_kwh": 40, "departure": hours and NOON + hours * HOUR}
    emulate = {"faults": ["no_soc"], "min_charge_kw": 4.14, **emulate}
    return car(soc, site="s", discharge_kw=0, vehicle=vehicle, emulate=emulate)


def depot(*cars, import_kw=11):
    return Rig(cars, 0, sites=[Site(id="s", import_kw=import_kw)], hold_s=30)


@pytest.fixture(scope="module")
def beside():
    """By its neighbours: the SOC of a needy car after three hours, their rows, and the ticks."""
    neighbours = {
        (count, hours): [blind(1.0, hours)] * count for count, hours in product([1, 3], [1, 3, None])
    }
    neighbours["stuck"] = [blind(0.2, faults=["stuck"])]
    depots = [(Site(id=str(case), import_kw=11), [blind(0.2), *cars]) for case, cars in neighbours.items()]
    rig, all_rows = side_by_side(depots, hold_s=30)
    ticks = rig.run(3 * HOUR, 50.0, dt_s=10)
    return {
        case: (rig.bank.soc[rows.start], slice(rows.start + 1, rows.stop), ticks)
        for case, rows in zip(neighbours, all_rows, strict=True)
    }


@pytest.mark.parametrize("full_cars", [1, 3])
@pytest.mark.parametrize("hours", [1, 3, None])
def test_full_cars_leave_the_room_to_their_neighbour_and_are_done(beside, full_cars, hours):
    soc, full, ticks = beside[full_cars, hours]
    assert soc >= 0.799
    for tick in ticks[300::100]:
        assert (tick.states[full] == State.NO_ROOM).all() and not tick.at_risk[full].any()


def test_a_car_that_reports_being_short_and_draws_nothing_gives_up_its_room_but_is_at_risk(beside):
    soc, stuck, ticks = beside["stuck"]
    assert soc >= 0.799
    assert (*ticks[600].states[stuck], *ticks[600].at_risk[stuck]) == (State.NOT_FOLLOWING, True)


def charges_to(rig, row, soc, within_s):
    """For a car that cannot discharge, so that the run may end once it is there."""
    return any(rig.step(50.0, dt_s=10) and rig.bank.soc[row] >= soc for _ in range(round(within_s / 10)))


def test_a_car_that_wakes_up_gets_its_room_back():
    rig = depot(blind(0.2, 2.5, target_soc=0.3, faults=["no_soc", "stuck"]), blind(0.0, None, target_soc=1))
    rig.bank.capacity_kwh[1] = 1000
    rig.run(HOUR, 50.0, dt_s=10)
    rig.chargers.inject(0, "stuck", False)
    assert charges_to(rig, 0, 0.299, 1.5 * HOUR)


def test_a_weak_car_keeps_only_the_room_that_it_uses():
    rig = depot(blind(0.2, 1), blind(0.2, 1))
    rig.bank.max_charge_kw[0] = 3.0
    rig.run(120, 50.0)
    assert rig.bank.power_kw == pytest.approx([3, 11 - 4.14], abs=0.01)


def test_a_car_that_takes_a_part_of_any_offer_is_not_squeezed_to_nothing():
    rig = depot(blind(0.2, 1), blind(0.2, None), import_kw=16)
    command = rig.bank.command
    rig.bank.command = lambda rows, kw, life_s: command(rows, kw / (1 + 2 * (rows == 0)), life_s)
    rig.bank._least_charge_kw[0] = 0
    rig.run(300, 50.0)
    assert rig.bank.power_kw[0] == pytest.approx(16 / 2 / 3)


@pytest.mark.parametrize("hours", [None, 1])
def test_a_neighbour_whose_need_cannot_be_met_does_not_starve_a_trip(hours):
    rig = depot(blind(0.2, 1, target_soc=0.3), blind(0.2, hours, target_soc=0.9))
    assert charges_to(rig, 0, 0.299, HOUR)


def test_a_trip_allows_for_cars_that_have_yet_to_come():
    first = car(0.4, site="s", vehicle={"target_soc": 0.7, "capacity_kwh": 20, "departure": NOON + 2 * HOUR})
    rig = depot(first, blind(0.2, 2, plugged=False))
    rig.run(HOUR, 50.0, dt_s=10)
    rig.chargers.plug(1, 0.2, Vehicle(target_soc=0.9))
    rig.run(HOUR, dt_s=10)
    assert rig.bank.soc[0] >= 0.699


def test_a_weak_cars_share_is_that_of_its_charger_and_so_enough_to_start_on():
    def wallbox(soc, hours):
        due = {"departure": NOON + hours * 3600, "target_soc": 0.7}
        return car(soc, discharge_kw=0, site="s", vehicle=due, emulate={"min_charge_kw": 4.14})

    rig = Rig([wallbox(0.2, 2), wallbox(0.65, 1.5)], 0, sites=[Site(id="s", import_kw=8.7)], hold_s=30)
    rig.bank.max_charge_kw[1] = 3.68
    rig.fleet.connectors[1].set_vehicle(Vehicle(max_charge_kw=3.68))
    assert charges_to(rig, 1, 0.699, 1.5 * HOUR)
