import datetime as dt
import math
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest

from controller.fleet.interfaces import MemoryStore, Vehicle
from controller.fleet.memory import Memory
from controller.fleet.session import (
    MAX_UNSEEN_S,
    NO_OVERRIDE,
    Found,
    Identity,
    Override,
    Session,
    Sighting,
    same_vehicle,
)
from tests.controller.rig import FAR, NOON, Rig, car

HOUR = 3600
ONE, OTHER = Identity("ocpp", "1"), Identity("ocpp", "2")
COUNTED = Identity("mqtt", "1", unique=False)


@pytest.mark.parametrize(
    ("before", "now", "unseen_s", "soc", "verdict"),
    [
        (ONE, ONE, 9 * HOUR, 0.1, True),
        (ONE, OTHER, 1, 0.5, False),
        (ONE, Identity("gateway", "2"), 1, 0.5, True),
        (None, ONE, MAX_UNSEEN_S, math.nan, True),
        (None, None, MAX_UNSEEN_S + 1, 0.5, None),
        (None, None, -MAX_UNSEEN_S - 1, 0.5, None),
        (None, None, 600, 0.56, True),
        (None, None, 600, 0.57, None),
        (None, None, 600, 0.74, False),
        (COUNTED, COUNTED, 600, 0.72, True),
        (None, None, 600, 0.43, False),
        (COUNTED, COUNTED, 600, 0.9, False),
        (COUNTED, COUNTED, HOUR, 0.5, True),
        (COUNTED, COUNTED._replace(value="2"), 1, 0.5, False),
    ],
)
def test_the_rule_for_the_same_vehicle(before, now, unseen_s, soc, verdict):
    session = Session(
        id=1, arrival_utc_s=0, arrival_seen=True, last_seen=Sighting(NOON, 0.5), identity=before
    )
    assert same_vehicle(session, Found(NOON + unseen_s, now, soc), 12, 60) is verdict


def test_a_stated_capacity_leaves_no_doubt_about_a_rise():
    seen, car = Sighting(NOON, 0.5), Vehicle(capacity_kwh=60)
    session = Session(id=1, arrival_utc_s=0, arrival_seen=True, last_seen=seen, reported=car)
    assert same_vehicle(session, Found(NOON + 600, soc=0.57), 12, 60) is False


def asking_car(**emulate):
    return car(
        0.3, vehicle={"target_soc": 0.5, "capacity_kwh": 20, "departure": NOON + 2 * HOUR}, emulate=emulate
    )


def all_asking(cars, named):
    """Each car asks for the energy that takes it from 0.3 to 0.8 in two hours."""
    rig = Rig(cars, 0, named=named, hold_s=30)
    for row in range(len(cars)):
        rig.chargers.plug(row, 0.3, Vehicle(energy_request_kwh=10))
    rig.run(3, 50.0)
    return rig


def asking(*, named=(0,), **emulate):
    return all_asking([asking_car(**emulate)], named)


def test_clearing_an_override_brings_back_the_cars_energy_request():
    rig = asking()
    rig.fleet.connectors[0].set_override(Override(target_soc=0.85))
    assert rig.run(3)[-1].snapshot.target_soc[0] == 0.85
    rig.fleet.connectors[0].set_override(NO_OVERRIDE)
    rig.run(2 * HOUR, dt_s=10)
    assert rig.bank.soc[0] == pytest.approx(0.8, abs=0.005)


@cache
def socs_with_a_restart(after_s):
    """By whether the session is named, and by faults. With nothing sold, the cars can share one run."""
    cases = list(product([True, False], [(), ("no_soc",)]))
    named_rows = [row for row, (named, _) in enumerate(cases) if named]
    rig = all_asking([asking_car(faults=faults) for _, faults in cases], named_rows)
    rig.run(after_s, dt_s=10)
    rig.restart()
    rig.run(3 * HOUR - after_s, dt_s=10)
    return dict(zip(cases, rig.bank.soc, strict=True))


@pytest.mark.parametrize("named", [True, False], ids=["reported once", "reported again"])
@pytest.mark.parametrize("faults", [(), ("no_soc",)])
@pytest.mark.parametrize("after_s", [1.5 * HOUR, 2 * HOUR])
def test_a_restart_neither_repeats_nor_drops_an_energy_request(named, faults, after_s):
    assert 0.795 <= socs_with_a_restart(after_s)[named, faults] <= 0.815


def test_what_a_car_took_while_the_controller_was_away_counts_towards_its_request():
    rig = asking()
    rig.restart(1800)
    rig.run(2 * HOUR, dt_s=10)
    assert rig.bank.soc[0] == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize(("kwh", "soc"), [(10, 0.8), (7, 0.9)], ids=["the same request", "another"])
def test_an_unnamed_car_is_known_again_by_its_request(kwh, soc):
    rig = asking(named=())
    report = Vehicle(energy_request_kwh=10, departure_utc_s=NOON + 3 * HOUR)
    rig.chargers.plug(0, 0.3, report)
    rig.run(60)
    rig.restart(1800, meanwhile=lambda: rig.chargers.plug(0, 0.55, replace(report, energy_request_kwh=kwh)))
    rig.run(3 * HOUR, dt_s=10)
    assert rig.bank.soc[0] == pytest.approx(soc, abs=0.01)


def test_a_request_for_what_is_left_after_an_outage_is_not_cut_by_what_was_taken_in_it():
    rig = asking(named=())
    rig.run(60)
    rig.restart(600, meanwhile=lambda: rig.chargers.plug(0, 0.38, Vehicle(energy_request_kwh=8.4)))
    rig.run(2 * HOUR, dt_s=10)
    assert rig.bank.soc[0] == pytest.approx(0.8, abs=0.01)


def test_the_register_says_what_a_car_without_a_soc_took_unseen():
    rig = Rig([car(emulate={"faults": ["no_soc"]})], 0, named=(0,))
    rig.fleet.connectors[0].measure(energy_kwh=100)
    rig.run(2)
    rig.fleet.save_sessions()
    rig.restart(2 * HOUR)
    rig.fleet.connectors[0].measure(energy_kwh=120)
    rig.run(2)
    assert (rig.fleet.metered_kwh[0], rig.fleet.gained_kwh[0]) == pytest.approx((20, 18), abs=0.01)


def waiting(departure):
    return Rig([car(0.8, vehicle={"target_soc": 0.8, "departure": departure, "timezone": dt.UTC})], 11)


@pytest.mark.parametrize("saved", [True, False])
def test_a_restart_does_not_discharge_a_late_drivers_car(saved):
    rig = waiting(dt.time(12, 5))
    rig.chargers.plug(0, 0.8)
    rig.run(600, 50.0, dt_s=10)
    rig.restart(memory=None if saved else Memory(MemoryStore()))
    rig.run(1800, 49.8, dt_s=10)
    assert rig.bank.soc[0] >= 0.8


def test_a_car_seen_to_arrive_after_the_daily_departure_is_tomorrows_also_after_a_restart():
    rig = waiting(dt.time(11, 55))
    rig.run(15)
    rig.chargers.plug(0, 0.8)
    rig.step()
    rig.restart()
    assert rig.run(5, 49.8)[-1].power_kw == pytest.approx(-11)


def test_an_arrival_that_waited_in_the_chargers_queue_may_date_from_before_the_departure():
    rig = waiting(dt.time(12, 5))
    rig.chargers.unplug(0)
    rig.restart(360)
    rig.chargers.plug(0, 0.8)
    rig.run(1800, 49.8, dt_s=10)
    assert rig.bank.soc[0] >= 0.8


def test_an_energy_request_is_met_by_the_register_of_a_charger_that_reports_no_power():
    rig = asking(faults=["silence", "no_soc"])
    for _ in range(3 * HOUR // 10):
        rig.fleet.connectors[0].measure(energy_kwh=500 + rig.bank.import_kwh[0])
        rig.step(dt_s=10)
    assert rig.bank.soc[0] == pytest.approx(0.8, abs=0.005)
    assert rig.fleet.grid_kwh[0] == pytest.approx(rig.bank.import_kwh[0], abs=0.05)


def test_a_wall_clock_that_was_ahead_does_not_put_the_departure_off():
    rig = waiting(dt.time(15))
    rig.clock.epoch_s += 365 * 86400
    rig.run(3)
    rig.clock.epoch_s -= 365 * 86400
    assert rig.step().snapshot.departure_utc_s[0] == NOON + 3 * HOUR


def overridden(word, **options):
    rig = Rig([car(0.6)], 0, **options)
    rig.run(2)
    rig.fleet.connectors[0].set_override(word)
    return rig


def cut_off(rig, seconds, meanwhile=lambda: None):
    rig.chargers.inject(0, "disconnect")
    rig.run(seconds, dt_s=10)
    meanwhile()
    rig.chargers.inject(0, "disconnect", False)
    rig.run(3)
    return rig.fleet.connectors[0].override


@pytest.mark.parametrize(("named", "seconds"), [((0,), 3 * HOUR), ((), 600)])
def test_an_override_outlasts_a_lost_link_and_a_restart(named, seconds):
    rig = overridden(word := Override(departure_utc_s=FAR + HOUR, target_soc=0.3), named=named)
    assert cut_off(rig, seconds) == word
    rig.restart(seconds)
    rig.run(3)
    assert rig.fleet.connectors[0].override == word


@pytest.mark.parametrize(("named", "soc"), [((0,), 0.6), ((), 0.3)])
def test_a_car_swapped_during_a_lost_link_inherits_nothing(named, soc):
    rig = overridden(Override(target_soc=0.9, charge_now=True), named=named)
    assert cut_off(rig, 60, lambda: rig.chargers.plug(0, soc)) == NO_OVERRIDE
    assert rig.fleet.soc[0] == pytest.approx(soc, abs=0.001)


@pytest.mark.parametrize(
    ("word", "kept"),
    [
        (Override(departure_utc_s=FAR - HOUR, target_soc=0.3), Override(departure_utc_s=FAR - HOUR)),
        (Override(departure_utc_s=FAR + HOUR, target_soc=0.7), Override(target_soc=0.7)),
    ],
)
def test_after_a_long_loss_of_the_link_only_what_can_strand_nobody_is_kept(word, kept):
    assert cut_off(overridden(word), HOUR) == kept


def test_after_a_long_loss_of_the_link_the_same_goes_for_what_the_car_said_once():
    rig = overridden(NO_OVERRIDE)
    rig.fleet.connectors[0].set_vehicle(Vehicle(departure_utc_s=FAR - HOUR, target_soc=0.3))
    cut_off(rig, HOUR)
    assert (rig.fleet.departure_utc_s[0], rig.fleet.target_soc[0]) == (FAR - HOUR, 0.5)


def test_a_car_without_a_soc_is_not_credited_with_what_the_last_one_took():
    blind = car(0.2, discharge_kw=0, vehicle={"departure": None}, emulate={"faults": ["no_soc"]})
    rig = Rig([blind], 0)
    rig.run(2 * HOUR, dt_s=10)
    cut_off(rig, HOUR, lambda: rig.chargers.plug(0, 0.2))
    rig.run(2 * HOUR, dt_s=10)
    assert rig.bank.soc[0] >= 0.5


def test_an_unnamed_car_is_not_discharged_on_the_soc_of_before_a_lost_link():
    rig = Rig([car(0.8)], 11)
    rig.run(3, 49.8)
    cut_off(rig, 20, lambda: (rig.chargers.plug(0, 0.1), rig.chargers.inject(0, "no_soc")))
    assert all(tick.setpoints_kw[0] >= 0 for tick in rig.run(30))


@pytest.mark.parametrize("name", ["power_kw", "max_charge_kw", "in_service", "online"])
def test_the_columns_cannot_be_written_from_outside(name):
    with pytest.raises(ValueError, match="read-only"):
        getattr(Rig([car()]).fleet, name)[0] = 1


def test_a_tick_never_changes_afterwards():
    def arrays(tick):
        snapshot, plan = tick.snapshot, tick.decision.plan
        parts = [getattr(part, name) for part in (snapshot, plan.ranges) for name in part.__slots__]
        parts += [*vars(tick).values(), *vars(plan).values(), *snapshot.bias_kw]
        return [part for part in parts if isinstance(part, np.ndarray)]

    rig = Rig([car(emulate={"discharge_offset_kw": 0.5}), car(0.3)], 15)
    tick = rig.run(30, 49.8)[-1]
    before = [array.tobytes() for array in arrays(tick)]
    rig.fleet.connectors[0].set_override(Override(target_soc=0.95, departure_utc_s=NOON, charge_now=True))
    rig.chargers.plug(1, 0.9, Vehicle(capacity_kwh=30, min_soc=0.5, max_charge_kw=3))
    rig.chargers.inject(0, "stuck")
    rig.run(90, 50.2)
    rig.chargers.inject(1, "disconnect")
    rig.run(3)
    assert [array.tobytes() for array in arrays(tick)] == before


def test_no_more_energy_is_credited_for_a_time_unseen_than_the_charger_could_give():
    rig = Rig([car(0.2)], 0, named=(0,))
    rig.run(2)
    rig.restart(60, meanwhile=lambda: rig.bank.soc.fill(0.9))
    rig.run(2)
    assert 0 < rig.fleet.grid_kwh[0] <= 11 * 65 / 3600
