from dataclasses import replace

import numpy as np
import pytest

from controller.fleet.interfaces import MemoryStore
from controller.fleet.memory import Memory
from controller.fleet.session import Override
from controller.sites.site import Site
from tests.controller.rig import NOON, Rig, car, side_by_side

HOUR = 3600
LOSSES = ["disconnect", "hang"]


def two_cars(**emulate):
    """The first takes all of an 11 kW site. The second needs half of that for most of three hours."""
    hungry = {"departure": None, "target_soc": 0.9, "capacity_kwh": 100}
    due = {"departure": NOON + 3 * HOUR, "target_soc": 0.5, "capacity_kwh": 40}
    return [
        car(0.2, site="s", discharge_kw=0, vehicle=hungry, emulate=emulate),
        car(0.3, site="s", discharge_kw=0, vehicle=due),
    ]


def borrower_and_neighbour(hold_s=30, **emulate):
    rig = Rig(two_cars(**emulate), 0, sites=[Site(id="s", import_kw=11)], hold_s=hold_s)
    rig.run(90, 50.0)
    assert rig.bank.power_kw == pytest.approx([11, 0])
    return rig


def peak_kw(rig, seconds):
    return max(rig.step() and rig.bank.power_kw.sum() for _ in range(seconds))


def lost_borrowers(hold_s):
    """A site of `two_cars` for each way of losing the borrower."""
    rig, all_rows = side_by_side(
        [(Site(id=loss, import_kw=11), two_cars()) for loss in LOSSES], hold_s=hold_s
    )
    rig.run(90, 50.0)
    for loss, rows in zip(LOSSES, all_rows, strict=True):
        assert rig.bank.power_kw[rows] == pytest.approx([11, 0])
        rig.chargers.inject(rows.start, loss)
    return rig


def site_peaks_kw(rig, seconds):
    powers_kw = np.array([rig.step(dt_s=10) and rig.bank.power_kw.copy() for _ in range(seconds // 10)])
    return (powers_kw[:, ::2] + powers_kw[:, 1::2]).max(axis=0)


def test_a_last_command_is_reserved_only_until_it_expires():
    rig = lost_borrowers(hold_s=30)
    assert (site_peaks_kw(rig, 3 * HOUR) <= 11 + 1e-6).all()
    assert (rig.bank.soc[1::2] >= 0.499).all()


def test_a_last_command_that_never_expires_stays_reserved_also_across_a_restart():
    rig = lost_borrowers(hold_s=None)
    assert (site_peaks_kw(rig, HOUR) <= 11 + 1e-6).all()
    rig.restart()
    assert (site_peaks_kw(rig, 2 * HOUR) <= 11 + 1e-6).all()


@pytest.mark.parametrize(("remembered", "neighbour_kw"), [(True, 5.5), (False, 0)])
def test_an_offline_charger_is_taken_at_its_rating_unless_its_fallback_is_known(remembered, neighbour_kw):
    cars = [car(0.2, site="s", vehicle={"departure": None})] * 2
    rig = Rig(cars, 0, sites=[Site(id="s", import_kw=11)], hold_s=30)
    rig.chargers.inject(0, "disconnect")
    rig.restart(memory=None if remembered else Memory(MemoryStore()))
    assert rig.run(60, 50.0)[-1].setpoints_kw[1] == neighbour_kw


def test_a_connector_that_appears_or_goes_has_the_site_shared_again():
    rig = Rig([car(site="s"), car(site="s"), car()], 0, sites=[Site(id="s", import_kw=12)])
    assert rig.bank.fallback_kw == pytest.approx([6, 6, 11])
    (third,) = rig.fleet.configure([replace(rig.fleet.connectors[2].spec, site="s")])
    rig.step()
    assert rig.bank.fallback_kw == pytest.approx([4, 4, 4])
    rig.fleet.retire(third)
    rig.step()
    assert rig.bank.fallback_kw[:2] == pytest.approx([6, 6])


@pytest.mark.parametrize("down_s", [0, 5, 10])
def test_a_quick_restart_does_not_hand_out_a_loan_that_is_still_running(down_s):
    rig = borrower_and_neighbour(delay_s=6)
    rig.clock.epoch_s += 2 * HOUR
    rig.restart(down_s)
    assert peak_kw(rig, 60) <= 11 + 1e-6
    assert rig.step().snapshot.active.all()


def test_an_arrival_is_not_told_to_start_on_room_that_a_neighbour_still_has():
    rig = borrower_and_neighbour(delay_s=6)
    rig.clock.epoch_s += 2 * HOUR
    rig.chargers.plug(1, 0.3)
    assert peak_kw(rig, 60) <= 11 + 1e-6
    assert rig.bank.power_kw[1] > 5


@pytest.mark.parametrize(
    "borrower",
    [{"watchdog_s": 180}, {"emulate": {"min_interval_s": 30}}, {"emulate": {"faults": ["no_watchdog"]}}],
    ids=["long watchdog", "slow", "never expires"],
)
def test_no_loan_is_given_that_would_outlast_a_neighbours_command(borrower):
    hungry = car(0.2, site="s", discharge_kw=0, vehicle={"departure": None}, **borrower)
    rig = Rig([hungry, car(0.6, site="s"), car(site="s")], 0, sites=[Site(id="s", import_kw=12)], hold_s=300)
    rig.chargers.unplug(2)
    rig.run(120, 50.0)
    assert rig.bank.power_kw == pytest.approx([8, 0, 0])
    rig.chargers.detach()
    for _ in range(400):
        rig.coast()
        assert rig.bank.power_kw.sum() <= 12 + 1e-6


def test_a_site_is_shared_again_when_a_members_fallback_changes():
    rig = Rig([car(site="s"), car(site="s")], 0, sites=[Site(id="s", import_kw=12)])
    rig.step()
    rig.fleet.connectors[1].set_spec(replace(rig.fleet.connectors[1].spec, fallback_kw=1))
    rig.step()
    assert rig.bank.fallback_kw == pytest.approx([11, 1])


@pytest.mark.parametrize(
    ("limits", "each_kw"),
    [
        ({"import_kw": 12, "other_load_kw": 4}, 4),
        ({"phase_a": 20}, 6.9),
        ({"phase_a": 20, "other_load_kw": 6.9}, 3.45),
    ],
)
def test_the_fallbacks_together_keep_every_limit_beside_the_other_load(limits, each_kw):
    rig = Rig([car(site="s")] * 2, 0, sites=[Site(id="s", **limits)], hold_s=30)
    rig.run(3, 50.0)
    rig.coast(30)
    rig.coast()
    assert rig.bank.power_kw == pytest.approx([each_kw] * 2)


@pytest.mark.parametrize("fault", ["disconnect", "hang"])
@pytest.mark.parametrize("lull_s", [0, 8], ids=["steady", "told to stop"])
def test_an_unheard_discharge_keeps_its_room_until_it_expires(fault, lull_s):
    cars = [car(soc, site="s", fallback_kw=0) for soc in (0.8, 0.7)]
    rig = Rig(cars, 11, sites=[Site(id="s", export_kw=11)], hold_s=30, headroom=1)
    assert rig.run(60, 49.8)[-1].powers_kw == pytest.approx([-11, 0])
    rig.chargers.inject(0, fault)
    rig.run(lull_s, 50.0)
    assert min(rig.step(49.8) and rig.bank.power_kw.sum() for _ in range(60)) >= -11 - 1e-6
    assert rig.bank.power_kw[0] == 0
    assert rig.bank.power_kw[1] - rig.step().baseline_kw == pytest.approx(-11)


def test_a_late_charger_keeps_its_room_until_it_has_had_time_to_let_go():
    rig = borrower_and_neighbour(delay_s=7)
    rig.chargers.inject(0, "disconnect")
    rig.fleet.connectors[1].set_override(Override(charge_now=True))
    assert peak_kw(rig, 60) <= 11 + 1e-6
    assert rig.bank.power_kw == pytest.approx([5.5, 5.5])


def test_a_charger_that_was_deaf_before_it_went_offline_keeps_what_it_was_drawing():
    rig = borrower_and_neighbour(hold_s=None)
    rig.chargers.inject(0, "stuck")
    rig.fleet.set_out_of_service([("c0", None)])
    rig.fleet.connectors[1].set_override(Override(charge_now=True))
    rig.run(60)
    rig.chargers.inject(0, "disconnect")
    assert peak_kw(rig, 60) <= 11 + 1e-6


def test_a_loan_is_over_before_a_neighbours_command_that_was_about_to_be_renewed():
    hungry = car(0.2, site="s", discharge_kw=0, vehicle={"departure": None}, watchdog_s=160)
    cars = [hungry, car(0.6, site="s", discharge_kw=0)]
    rig = Rig(cars, 0, sites=[Site(id="s", import_kw=12)], hold_s=90)
    for _ in range(300):
        rig.step(50.0)
        loan_ends_s, neighbour_falls_back_s = rig.bank.expires_at_s
        assert rig.bank.command_kw[0] <= 6 or loan_ends_s <= neighbour_falls_back_s
    assert rig.bank.power_kw[0] >= 6


def test_a_command_on_its_way_keeps_its_room_just_after_a_restart():
    cars = [car(0.7, site="s", fallback_kw=0, emulate={"delay_s": 6}), car(0.6, site="s", fallback_kw=0)]
    rig = Rig(cars, 11, sites=[Site(id="s", export_kw=11)], hold_s=30, headroom=1)
    rig.restart()
    assert rig.run(2, 49.8)[-1].setpoints_kw == pytest.approx([-11, 0])
    rig.fleet.set_out_of_service([("c0", None)])
    assert min(rig.step() and rig.bank.power_kw.sum() for _ in range(40)) == pytest.approx(-11)
