"""Neither a minimum interval between commands nor the deadband holds a setpoint that has become unsafe."""

import pytest

from controller.fleet.interfaces import Vehicle
from controller.sites.site import Site
from tests.controller.rig import Rig, car


def slow_at(frequency_hz, **limits):
    slow = car(0.6, site="s", watchdog_s=600, emulate={"min_interval_s": 120})
    rig = Rig([slow], 8, sites=[Site(id="s", **limits)])
    assert rig.run(5, frequency_hz)[-1].power_kw == pytest.approx(8 * (frequency_hz - 50) / 0.2)
    return rig


def test_it_holds_a_safe_one():
    assert slow_at(49.8).run(5, 50.2)[-1].power_kw == pytest.approx(-8)


@pytest.mark.parametrize(
    "report", [Vehicle(min_soc=0.7), Vehicle(max_discharge_kw=5), Vehicle(min_discharge_kw=9)]
)
def test_a_discharge_ends_when_the_car_no_longer_allows_it(report):
    rig = Rig([car(0.6, watchdog_s=600, emulate={"min_interval_s": 120})], 8)
    assert rig.run(5, 49.8)[-1].power_kw == pytest.approx(-8)
    rig.fleet.connectors[0].set_vehicle(report)
    rig.run(2)
    assert rig.bank.power_kw[0] != pytest.approx(-8)


def test_charging_is_cut_when_the_car_lowers_its_limit():
    rig = Rig([car(0.6, watchdog_s=600, emulate={"min_interval_s": 120})], 8)
    rig.run(5, 50.2)
    rig.fleet.connectors[0].set_vehicle(Vehicle(max_charge_kw=5))
    assert rig.run(2)[-1].power_kw == pytest.approx(5)


@pytest.mark.parametrize(("frequency_hz", "limit"), [(50.2, "import_kw"), (49.8, "export_kw")])
def test_power_is_cut_when_the_site_has_less_room(frequency_hz, limit):
    rig = slow_at(frequency_hz)
    rig.change(sites=(Site(id="s", **{limit: 3}),))
    assert abs(rig.run(2)[-1].power_kw) == pytest.approx(3)


@pytest.mark.parametrize(
    "halt", [lambda rig: rig.change(mode="stopped"), lambda rig: rig.fleet.set_out_of_service([("c0", 1)])]
)
def test_a_halt_does_not_wait(halt):
    rig = Rig([car(0.6, watchdog_s=600, emulate={"min_interval_s": 120})], 8)
    rig.run(5, 50.2)
    halt(rig)
    assert rig.run(2)[-1].power_kw == 0


def wearing(count=1, **options):
    """Units that wear their flash, and so are not told of small changes."""
    return Rig([car(efficient_kw=0, emulate={"min_interval_s": 3})] * count, 10 * count, **options)


def test_a_small_change_is_not_sent_to_a_slow_unit():
    rig = wearing()
    rig.run(10, 50.16)
    assert rig.run(10, 50.158)[-1].power_kw == pytest.approx(8)


def test_the_end_of_a_small_discharge_is_sent_all_the_same():
    rig = wearing()
    assert rig.run(10, 49.996)[-1].power_kw == pytest.approx(-0.2)
    assert rig.run(10, 50.0)[-1].power_kw == 0


@pytest.mark.parametrize(
    ("report", "power_kw"), [(Vehicle(max_charge_kw=7.9), 7.9), (Vehicle(min_charge_kw=8.1), 8.1)]
)
def test_so_is_a_small_change_that_a_limit_asks_for(report, power_kw):
    rig = wearing()
    rig.run(10, 50.16)
    rig.fleet.connectors[0].set_vehicle(report)
    assert rig.run(10)[-1].power_kw == pytest.approx(power_kw)


def test_small_changes_do_not_add_up_to_a_large_error():
    rig = wearing(10, strategy="proportional")
    rig.run(10, 50.16)
    assert rig.run(4, 50.156)[-1].power_kw == pytest.approx(78, abs=0.25)
