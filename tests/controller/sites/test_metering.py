"""What a site's meter may and may not vouch for."""

import math

import pytest

from controller.fleet.interfaces import SiteReading
from tests.controller.rig import NOON, car
from tests.controller.sites.rig import hungry, sited


def test_a_silent_meters_last_load_makes_no_room_for_export():
    rig, building = sited([car(0.7, site="s", fallback_kw=5)] * 2, 22, export_kw=5)
    building.load_kw = 10
    rig.run(90, 50.0)  # The meter is proven, and the baseline chosen for the room that it then gives.
    assert rig.run(20, 49.8)[-1].power_kw == pytest.approx(-15)
    building.silent = True
    assert rig.run(3)[-1].power_kw == pytest.approx(-5)


def test_a_reading_that_waited_out_a_stall_is_not_believed():
    rig, building = sited(hungry(3), 0, import_kw=25, other_load_kw=10)
    assert rig.run(20, 50.0)[-1].power_kw == pytest.approx(25)
    now_s = rig.clock.monotonic()
    rig.controller.discard_before(now_s + 0.5, now_s - 20)
    building.load_kw = 10
    assert rig.step().stale_site_meters == ("s",)
    assert rig.step().stale_site_meters == ()


@pytest.mark.parametrize("power_kw", [-math.inf, math.inf, math.nan])
def test_a_reading_that_is_no_number_gives_way_to_the_configured_load(power_kw):
    rig, building = sited(hungry(3), 0, import_kw=25, other_load_kw=10)
    building.latest = lambda: SiteReading(power_kw, None, rig.clock.monotonic())
    assert rig.run(20, 50.0)[-1].power_kw == pytest.approx(15)


def test_a_meter_that_has_only_currents_holds_the_limit_in_kilowatts_too():
    rig, building = sited(hungry(3), 0, import_kw=25)
    read, building.load_kw = building.latest, 10
    building.latest = lambda: read()._replace(power_kw=math.nan)
    assert rig.run(40, 50.0)[-1].power_kw == pytest.approx(15)


def test_an_unheard_discharge_that_the_meter_sees_makes_no_room_for_charging():
    prompt = {"site": "s", "fallback_kw": 4, "delay_s": 1, "ramp_kw_per_s": 1000}
    rig, _ = sited([car(0.3, vehicle={"departure": None}, **prompt)] * 3, 0, hold_s=30, import_kw=12)
    rig.chargers.inject(0, "disconnect")
    rig.restart()
    rig.bank.command(0, -11, 30)
    assert max(rig.step(50.0) and rig.bank.power_kw.sum() for _ in range(60)) == pytest.approx(12)


def test_a_new_load_is_answered_within_two_ticks():
    rig, building = sited(hungry(3), 0, import_kw=25)
    rig.run(41, 50.0)
    for building.load_kw in (5, 10, 15):
        rig.run(2)
        assert rig.bank.power_kw.sum() <= 25 - building.load_kw + 1e-6
        rig.run(5)


@pytest.mark.parametrize("fault", ["disconnect", "hang"])
@pytest.mark.parametrize("restarts", [False, True])
def test_an_unheard_charger_is_not_counted_both_in_the_meter_and_as_reserved(fault, restarts):
    due = car(0.3, site="s", fallback_kw=5, vehicle={"departure": NOON + 600})
    rig, building = sited([*hungry(1), due], 0, hold_s=30, import_kw=14, other_load_kw=3)
    building.load_kw = 3
    rig.run(60, 50.0)
    rig.chargers.inject(0, fault)
    if restarts:
        rig.restart(60)
    assert max(rig.step() and rig.bank.power_kw.sum() for _ in range(120)) <= 11 + 1e-6
    assert rig.bank.power_kw[1] >= 5.5


def test_load_from_before_a_charger_was_lost_is_not_put_down_to_it():
    cars = [car(0.6, site="s", fallback_kw=5), *hungry(1)]
    rig, building = sited(cars, 0, hold_s=300, import_kw=20)
    building.load_kw = 9
    assert rig.run(60, 50.0)[-1].powers_kw == pytest.approx([0, 11])
    rig.chargers.inject(0, "disconnect")
    assert max(rig.step() and rig.bank.power_kw.sum() for _ in range(360)) <= 11 + 1e-6
    assert rig.bank.power_kw == pytest.approx([5, 6])
    building.load_kw = 12
    assert rig.run(6)[-1].powers_kw[1] == pytest.approx(3)
    building.silent = True
    assert rig.run(3)[-1].powers_kw[1] == 0
