"""What the failures of chargers and cars teach, and for how long that is believed."""

from dataclasses import replace

import pytest

from controller.estimation.snapshot import State
from controller.fleet.causes import Cause
from controller.fleet.interfaces import Symptom
from controller.fleet.session import Override
from controller.sites.site import Site
from tests.controller.rig import NOON, Rig, car

OVERNIGHT = {"target_soc": 0.6, "assumed_soc": 0.4, "departure": NOON + 4 * 3600}


def ac(*faults, spec=None, **emulate):
    emulate |= {"faults": ["no_soc", *faults], "min_charge_kw": 4.14}
    return car(0.4, discharge_kw=0, vehicle=OVERNIGHT, emulate=emulate, **spec or {})


def traits(rig):
    return rig.fleet.connectors[0].traits


def symptoms(ticks):
    return [symptom for tick in ticks for _, symptom in tick.symptoms]


@pytest.mark.parametrize("least_a", [7, 8, 10, 13])
def test_a_car_that_draws_nothing_is_offered_more_until_it_does(least_a):
    rig = Rig([ac(car_min_a=least_a)], 0)
    ticks = rig.run(60, 50.0)
    assert least_a * 0.69 - 0.01 <= traits(rig)["least_charge_kw"] <= least_a * 0.69 * 4 / 3
    assert Symptom.ASLEEP not in symptoms(ticks)
    ticks = rig.run(300)
    assert {State(tick.states[0]) for tick in ticks} == {State.ACTIVE}
    assert min(tick.power_kw for tick in ticks) > 4.14


def test_a_least_discharge_is_learnt_too():
    rig = Rig([car(0.7)], 2)
    rig.bank._exact, rig.bank._least_discharge_kw[0] = False, -3.0
    rig.run(60, 49.8)
    assert traits(rig)["least_discharge_kw"] == 4


def test_a_configured_least_power_outranks_a_learnt_one():
    rig = Rig([ac(spec={"min_charge_kw": 4.2})], 0)
    rig.fleet.connectors[0].learn({"least_charge_kw": 9.0})
    assert rig.fleet.min_charge_kw[0] == 4.2


def test_a_car_that_takes_a_break_teaches_no_least_power_and_is_not_woken():
    rig = Rig([ac()], 0)
    ticks = rig.run(60, 50.0)
    rig.bank.max_charge_kw[0] = 0
    ticks += rig.run(40)
    assert ticks[-1].causes[0] == Cause.CAR_FULL
    rig.bank.max_charge_kw[0] = 11
    ticks += rig.run(40)
    assert State(ticks[-1].states[0]) == State.ACTIVE
    assert Symptom.ASLEEP not in symptoms(ticks)
    assert not {"least_charge_kw", "sleeps_in_a_pause"} & traits(rig).keys()


@pytest.mark.parametrize("stuck_at_hz", [50.0, 50.2])
def test_full_power_is_no_proof_of_following(stuck_at_hz):
    rig = Rig([car(0.55)], 11)
    rig.run(30, stuck_at_hz)
    rig.chargers.inject(0, "stuck")
    rig.run(40, 50.2 if stuck_at_hz == 50.0 else 50.0)
    rig.run(65)
    rig.chargers.inject(0, "stuck", False)
    rig.bank.command(0, 11.0)
    rig.bank.step(0.01)
    rig.chargers.inject(0, "stuck")
    ticks = rig.run(100)
    assert ticks[-1].powers_kw[0] == 11
    assert {State(tick.states[0]) for tick in ticks} == {State.NOT_FOLLOWING}


def test_a_sleeping_car_is_at_risk_and_is_not_paused_again_once_it_wakes():
    rig = Rig([ac("car_falls_asleep")], 11)
    rig.run(30, 50.0)
    rig.run(30, 49.8)
    ticks = rig.run(120, 50.0)
    assert symptoms(ticks).count(Symptom.ASLEEP) == 1
    assert (ticks[-1].causes[0], State(ticks[-1].states[0])) == (Cause.CAR_ASLEEP, State.NOT_FOLLOWING)
    rig.bank.wake(0)
    rig.run(20)
    ticks = rig.run(120, 49.8)
    assert min(tick.powers_kw[0] for tick in ticks) == pytest.approx(4.14)
    assert ticks[-1].causes[0] == Cause.NO_PAUSE


def test_one_that_may_not_pause_offers_no_pause_but_obeys_a_stop_and_its_site():
    cars = [car(0.6, discharge_kw=0, may_pause=False, site="s", emulate={"min_charge_kw": 4.14})] * 2
    rig = Rig(cars, 20, sites=[Site(id="s", import_kw=6)])
    assert sorted(rig.run(40, 49.8)[-1].powers_kw) == pytest.approx([0, 4.14])
    tick = rig.step()
    assert tick.baseline_kw - tick.available_up_kw == pytest.approx(4.14)
    rig.change(mode="stopped")
    assert list(rig.run(3)[-1].powers_kw) == [0, 0]


def test_one_that_may_not_pause_stops_at_the_top_of_its_window():
    rig = Rig([car(0.89, discharge_kw=0, may_pause=False, vehicle={"capacity_kwh": 10})], 0)
    rig.run(1200, 50.0, dt_s=5)
    assert rig.bank.power_kw[0] == 0 and 0.89 < rig.bank.soc[0] <= 0.9


def test_a_bidirectional_unit_that_may_not_pause_still_discharges():
    rig = Rig([car(0.7, may_pause=False), car(0.6)], 20)
    setpoints_kw = [rig.step(50 + step / 500).setpoints_kw for step in range(-100, 101)]
    assert 0 not in {kw[0] for kw in setpoints_kw} and setpoints_kw[0][0] == -11


def test_a_unit_that_takes_less_whatever_it_is_offered_is_not_offered_ever_less():
    rig = Rig([ac("pilot_three_amps_low")], 20)
    rig.run(120, 50.2)
    assert rig.bank.power_kw[0] == pytest.approx(11 - 3 * 0.69)


def test_what_a_car_takes_is_known_after_a_restart_and_forgotten_with_the_car():
    rig = Rig([car(0.6, emulate={"car_max_charge_kw": 5, "car_max_discharge_kw": 3})], 11, named=[0])
    rig.run(40, 50.2)
    rig.run(40, 49.8)
    rig.restart()
    tick = rig.run(3, 50.0)[-1]
    assert (tick.available_down_kw, tick.available_up_kw) == pytest.approx((5, 3), abs=0.1)
    assert tick.causes[0] == Cause.LIMITED_POWER
    rig.chargers.plug(0)
    tick = rig.run(3)[-1]
    assert (tick.available_down_kw, tick.available_up_kw, tick.causes[0]) == (11, 11, Cause.NONE)


def test_what_two_cars_in_a_row_have_shown_is_assumed_of_the_third_only():
    rig, assumed = Rig([car()], 0), []
    for shown_kw in (7.0, 6.0, None, None):
        assumed.append(traits(rig).get("least_charge_kw"))
        if shown_kw:
            rig.fleet.connectors[0].learn({"least_charge_kw": shown_kw})
        rig.chargers.plug(0)
    assert assumed == [None, None, 6, None]


def test_an_operator_can_have_all_forgotten():
    rig = Rig([car(0.6, emulate={"car_max_charge_kw": 5})], 11)
    rig.run(40, 50.2)
    rig.run(40, 50.0)
    assert rig.step().causes[0] == Cause.LIMITED_POWER
    rig.fleet.connectors[0].forget()
    assert (rig.step().causes[0], traits(rig), rig.store.get("traits/c0/1")) == (Cause.NONE, {}, None)


@pytest.mark.parametrize("why", ["nearly full", "withheld"])
def test_a_car_is_not_woken_where_something_else_explains_it(why):
    vehicle = {"target_soc": 1.0, "max_soc": 1.0, "taper_soc": 0.999, "departure": None}
    rig = Rig(
        [car(0.975 if why == "nearly full" else 0.5, discharge_kw=0, vehicle=vehicle)], 0, mode="stopped"
    )
    rig.run(20, 50.0)
    rig.bank.max_charge_kw[0] = 0
    rig.fleet.connectors[0].set_withholding(why == "withheld")
    rig.change(mode="running")
    assert set(symptoms(rig.run(90))) & {Symptom.WITHDRAWN, Symptom.ASLEEP} == {Symptom.WITHDRAWN}


def test_a_unit_that_ignores_only_pauses_is_held_at_its_least_power():
    rig = Rig([ac()], 11)
    rig.fleet.connectors[0].set_override(Override(departure_utc_s=NOON + 20 * 3600))
    for _ in range(200):
        rig.dials[0].value = 49.8
        tick = rig.controller.tick(rig.inputs)
        rig.chargers.command(0, max(tick.setpoints_kw[0], 4.14))
        rig.coast()
    assert (tick.causes[0], tick.setpoints_kw[0]) == (Cause.NO_PAUSE, 4.14)


def test_what_goes_to_make_up_for_another_is_not_offered():
    rig = Rig([car(0.3), car(0.7)], 11)
    rig.run(30, 50.2)
    rig.chargers.inject(0, "stuck")
    ticks = rig.run(60, 50.0)
    doubted = [tick for tick in ticks if tick.snapshot.doubted[0]]
    assert doubted[-1].available_up_kw <= 11 and doubted[-1].power_kw == pytest.approx(0, abs=0.05)
    assert ticks[-1].available_up_kw == pytest.approx(0)


def test_power_that_is_measured_behind_an_inverter_is_no_delivery():
    rig = Rig([car()], 11)
    connector = rig.fleet.connectors[0]
    connector.set_device(replace(connector.device, grid_side=False))
    tick = rig.run(5, 49.8)[-1]
    assert (tick.available_up_kw, rig.bank.power_kw[0], tick.causes[0]) == (0, 0, Cause.NO_GRID_METER)


def test_a_unit_stuck_at_full_power_is_not_back_just_because_its_trip_wants_that():
    rig = Rig([car(0.55)], 11)
    rig.run(30, 50.2)
    rig.chargers.inject(0, "stuck")
    rig.run(40, 50.0)
    rig.fleet.connectors[0].set_override(Override(target_soc=0.9, departure_utc_s=NOON))
    tick = rig.run(30)[-1]
    assert (tick.setpoints_kw[0], State(tick.states[0])) == (11, State.NOT_FOLLOWING)


def test_a_car_that_has_stopped_by_itself_is_not_woken_because_of_an_earlier_pause():
    rig = Rig([ac()], 11)
    rig.run(20, 49.8)
    rig.run(40, 50.2)
    rig.bank.max_charge_kw[0] = 0
    assert Symptom.ASLEEP not in symptoms(rig.run(90))
