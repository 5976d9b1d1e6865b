from dataclasses import replace

import numpy as np
import pytest

from controller.fleet.interfaces import Vehicle
from controller.sites.site import Site
from tests.controller.rig import NOON, Rig, car
from tests.controller.sites.rig import hungry, sited


def test_the_site_limit_caps_the_offer_and_other_sites_take_over():
    cars = [car(0.4, site="s", fallback_kw=7), car(0.5, site="s", fallback_kw=7), car(0.7)]
    rig = Rig(cars, 20, sites=[Site(id="s", import_kw=15, export_kw=4)], headroom=1)
    tick = rig.run(20, 50.2)[-1]
    assert tick.available_down_kw + tick.baseline_kw == pytest.approx(26)
    assert tick.setpoints_kw[:2].sum() <= 15
    assert tick.power_kw - tick.baseline_kw == pytest.approx(20)
    assert rig.run(20, 49.8)[-1].setpoints_kw[:2].sum() == pytest.approx(-4)


def test_metered_load_takes_room_from_the_chargers_and_a_silent_meter_gives_none_back():
    rig, building = sited([car(0.5, site="s", fallback_kw=5)] * 3, 33, import_kw=25)
    assert rig.run(20, 50.2)[-1].power_kw == pytest.approx(25)
    building.load_kw = 12
    assert rig.run(3)[-1].power_kw == pytest.approx(13)
    building.silent, building.load_kw = True, 0
    assert rig.run(30)[-1].power_kw == pytest.approx(13)
    assert rig.step().stale_site_meters == ("s",)


def test_the_most_loaded_phase_binds():
    rig, building = sited([car(0.5, site="s", fallback_kw=5)] * 2, 22, phase_a=25)
    building.load_kw = 2.3
    assert rig.run(30, 50.2)[-1].power_kw == pytest.approx(15 * 0.69, abs=0.01)


def test_room_is_passed_on_only_after_a_late_charger_has_given_it_up():
    cars = [car(0.4, site="s", fallback_kw=5, emulate={"delay_s": 7}), car(0.6, site="s", fallback_kw=5)]
    rig = Rig(cars, 11, sites=[Site(id="s", import_kw=11)], headroom=1)
    rig.run(40, 50.2)
    rig.fleet.set_out_of_service([("c0", None)])
    drawn_kw = [rig.step().power_kw for _ in range(40)]
    assert max(drawn_kw) <= 11 + 1e-6
    assert rig.bank.power_kw == pytest.approx([0, 11])


def test_an_offline_charger_keeps_its_fallback_share():
    rig = Rig([car(0.5, site="s", fallback_kw=6)] * 2, 22, sites=[Site(id="s", import_kw=12)])
    rig.run(1)
    rig.chargers.inject(0, "disconnect")
    assert rig.run(20, 50.2)[-1].setpoints_kw[1] == pytest.approx(6)


def test_vehicles_behind_a_tight_limit_all_make_their_departures():
    def needy(hours):
        usual = {"capacity_kwh": 20, "target_soc": 0.7, "departure": NOON + hours * 3600}
        return car(0.3, site="s", fallback_kw=3, vehicle=usual)

    rig = Rig([needy(1), needy(3), needy(3)], 30, sites=[Site(id="s", import_kw=11)])
    first = rig.run(3600, 49.8, dt_s=10)
    assert rig.bank.soc[0] >= 0.699
    rig.chargers.unplug(0)
    rest = rig.run(7200, dt_s=10)
    assert (rig.bank.soc[1:] >= 0.699).all()
    assert max(np.nansum(np.maximum(tick.powers_kw, 0)) for tick in first + rest) <= 11 + 1e-6


def test_equal_vehicles_do_not_take_turns_at_being_partly_served():
    ticks = Rig(hungry(4), 0, sites=[Site(id="s", import_kw=30)]).run(100, 50.0)
    assert {tuple(tick.setpoints_kw) for tick in ticks[30:]} == {(11, 11, 8, 0)}


def test_an_offset_keeps_its_room():
    rig = Rig(hungry(4, delay_s=5, charge_offset_kw=0.7), 0, sites=[Site(id="s", import_kw=30)])
    rig.run(40, 50.0)
    assert [tick.power_kw for tick in rig.run(90)] == pytest.approx([30] * 90)


@pytest.mark.parametrize("sample_s", [10, 30])
def test_a_change_that_a_charger_has_yet_to_report_is_not_taken_for_other_load(sample_s):
    rig, building = sited(hungry(4, delay_s=4, sample_s=sample_s), 0, import_kw=35)
    building.load_kw = 10
    rig.run(60, 50.0)
    for _ in range(100):
        rig.step()
        assert rig.bank.power_kw.sum() == pytest.approx(25)
    building.load_kw = 20
    rig.run(6)
    assert rig.bank.power_kw.sum() == pytest.approx(15)


def lending(**options):
    """The first car charges flat out on room that the second, which is full, would fall back to."""
    cars = [car(soc, site="s", fallback_kw=6, delay_s=1, vehicle={"max_soc": 0.8}) for soc in (0.4, 0.8)]
    rig = Rig(cars, 11, sites=[Site(id="s", import_kw=12)], headroom=1, **options)
    assert rig.run(40, 50.2)[-1].setpoints_kw == pytest.approx([11, 0])
    return rig


@pytest.mark.parametrize("row", [0, 1])
def test_a_charger_that_hangs_keeps_the_room_that_it_may_be_using(row):
    rig = lending(hold_s=30)
    rig.chargers.inject(row, "hang")
    assert max(rig.step() and rig.bank.power_kw.sum() for _ in range(60)) <= 12 + 1e-6
    assert rig.bank.power_kw[row] == 6


def test_a_charger_that_loses_its_commands_keeps_its_fallback_share():
    rig = lending()
    for _ in range(10):
        rig.fleet.connectors[1].resend()
        assert rig.run(10)[-1].setpoints_kw[0] == 6
    assert rig.run(40)[-1].setpoints_kw[0] == 11


def test_lenders_are_renewed_at_every_tick_and_borrowers_within_their_short_life():
    written = np.concatenate([tick.written for tick in lending(hold_s=30).run(30)])
    assert np.bincount(written).tolist() == [6, 30]


def test_a_site_meter_that_lags_behind_the_chargers_starts_no_oscillation():
    rig, building = sited([car(0.5, site="s", fallback_kw=5, delay_s=1)] * 3, 33, import_kw=25)
    readings, read = [building.latest()] * 2, building.latest
    building.latest, building.load_kw, drawn_kw = lambda: readings[-2], 3, []
    for frequency_hz in [50.0] * 10 + [50.2] * 30 + [49.8] * 10 + [50.2] * 30:
        rig.step(frequency_hz)
        readings.append(read())
        drawn_kw.append(rig.bank.power_kw.sum())
    assert max(drawn_kw[10:]) <= 22 + 1e-6
    assert drawn_kw[-10:] == pytest.approx([22] * 10)


@pytest.mark.parametrize(("power_kw", "life_s", "frequency_hz"), [(11, 15, 50.2), (-11, 30, 49.8)])
def test_after_a_restart_an_unheard_charger_may_still_obey_the_last_run(power_kw, life_s, frequency_hz):
    cars = [car(0.6, site="s", fallback_kw=6)] * 2
    rig = Rig(cars, 11, sites=[Site(id="s", import_kw=12, export_kw=12)], headroom=1, hold_s=30)
    rig.chargers.inject(0, "disconnect")
    rig.restart()
    rig.bank.command(0, power_kw, life_s)
    assert max(rig.step(frequency_hz) and abs(rig.bank.power_kw.sum()) for _ in range(50)) <= 12 + 1e-6
    assert abs(rig.bank.power_kw[1]) >= 6


def test_a_charger_that_comes_online_is_no_longer_taken_for_load_that_makes_room_for_export():
    cars = [car(0.6, site="s", fallback_kw=7, delay_s=1)] * 3
    rig, _ = sited(cars, 33, import_kw=21, export_kw=10)
    rig.chargers.inject(0, "disconnect")
    rig.bank.command(0, 7)
    rig.run(60, 50.0)
    rig.chargers.inject(0, "disconnect", False)
    assert min(rig.step(49.8) and rig.bank.power_kw.sum() for _ in range(30)) == pytest.approx(-10)


def test_a_site_meters_old_reading_is_not_believed():
    rig, building = sited([car(0.5, site="s", fallback_kw=5)] * 3, 33, import_kw=25, other_load_kw=12)
    assert rig.run(20, 50.2)[-1].power_kw == pytest.approx(25)
    last = building.latest()
    building.latest, building.load_kw = lambda: last, 12
    tick = rig.run(15)[-1]
    assert (tick.power_kw, tick.stale_site_meters) == (pytest.approx(13), ("s",))


@pytest.mark.parametrize("frequency_hz", [49.8, 50.2])
def test_a_command_that_has_yet_to_act_keeps_its_room_although_it_is_withdrawn(frequency_hz):
    first_soc = 0.6 - (frequency_hz - 50) / 4
    cars = [car(first_soc, site="s", fallback_kw=5, emulate={"delay_s": 7}), car(site="s", fallback_kw=5)]
    rig = Rig(cars, 11, sites=[Site(id="s", import_kw=11, export_kw=11)], headroom=1)
    rig.run(40, 50.0)
    assert abs(rig.run(3, frequency_hz)[-1].setpoints_kw) == pytest.approx([11, 0])
    rig.fleet.set_out_of_service([("c0", None)])
    assert max(abs(tick.power_kw) for tick in rig.run(40)) == pytest.approx(11)
    assert abs(rig.bank.power_kw) == pytest.approx([0, 11])


def test_an_offset_keeps_its_room_for_export_too():
    cars = [car(0.7, site="s", fallback_kw=5, emulate={"discharge_offset_kw": -0.7})] * 3
    rig = Rig(cars, 33, sites=[Site(id="s", export_kw=25)])
    assert rig.run(40, 49.8)[-1].power_kw == pytest.approx(-25)


def test_a_car_that_loads_one_phase_only_takes_that_phases_room():
    cars = [car(0.2, kw=3.68, site="s", fallback_kw=2, vehicle={"departure": NOON}), *hungry(1)]
    rig = Rig(cars, 0, sites=[Site(id="s", phase_a=25)])
    for _ in range(60):
        rig.fleet.connectors[0].measure(currents_a=(rig.bank.power_kw[0] / 0.23, 0, 0))
        rig.step(50.0)
    assert rig.bank.power_kw[0] / 0.23 + rig.bank.power_kw[1] / 0.69 == pytest.approx(25, abs=0.1)


def test_a_single_phase_car_at_an_offline_charger_may_be_swapped_for_one_with_three():
    rig = Rig(hungry(2), 0, sites=[Site(id="s", import_kw=12)], hold_s=30)
    rig.chargers.inject(0, "disconnect")
    connector = rig.fleet.connectors[0]
    connector.set_device(replace(connector.device, by_current=True))
    connector.set_vehicle(Vehicle(phases=1))
    rig.bank.steer(0, rig.bank.fallback_kw[0])
    assert rig.run(60, 50.0)[-1].setpoints_kw[1] == pytest.approx(7)
