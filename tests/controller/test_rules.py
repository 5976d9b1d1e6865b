"""The seven control rules of docs/control.md, over random fleets and frequencies."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.dispatch.operating_points import HYSTERESIS_SOC
from controller.fleet.interfaces import Device, Vehicle
from controller.fleet.merging import WEAKEST_KW
from controller.sites.site import Site
from tests.controller.rig import NOON, Rig, car

socs = st.floats(0.05, 0.98)
frequencies = st.floats(49.7, 50.3)
paths = st.lists(frequencies, min_size=3, max_size=12)
strategies = st.sampled_from(["lowest-soc", "proportional"])
bids = st.floats(1, 80)


@st.composite
def cars(draw, *, coarse=True, sited=False):
    kw = draw(st.sampled_from([3.7, 7.4, 11.0, 22.0]))
    grid = draw(st.sampled_from([(0, 0), (1.38, 0.23), (2.0, 0.1), (1.38, 0)])) if coarse else (0, 0)
    return car(
        draw(socs),
        kw=kw,
        discharge_kw=draw(st.sampled_from([0.0, kw / 2, kw])),
        emulate={
            "min_charge_kw": grid[0],
            "min_discharge_kw": grid[0],
            "step_kw": grid[1],
            "min_interval_s": draw(st.sampled_from([0, 0, 5])) if coarse else 0,
        },
        vehicle={
            "capacity_kwh": draw(st.sampled_from([22, 60])),
            "target_soc": draw(st.floats(0.2, 0.9)),
            "departure": draw(st.none() | st.floats(NOON, NOON + 12 * 3600)),
        },
        site=draw(st.sampled_from(["a", "b", None])) if sited else None,
        phases=draw(st.sampled_from([(1, 2, 3), (1,), (2,), (3, 1)])),
        fallback_kw=0.0 if sited else None,
    )


def fleets(**kind):
    return st.lists(cars(**kind), min_size=1, max_size=12)


@given(fleets(coarse=False), bids, paths, strategies)
def test_1_the_target_is_baseline_plus_request(fleet, bid_kw, path, strategy):
    rig = Rig(fleet, bid_kw, strategy=strategy)
    for frequency_hz in path:
        tick = rig.step(frequency_hz)
        assert tick.p_reg_kw == pytest.approx(bid_kw * np.clip((frequency_hz - 50) / 0.2, -1, 1), abs=1e-5)
        assert tick.baseline_kw == pytest.approx(tick.decision.plan.operating_kw.sum() + tick.shift_kw)
        if -tick.available_up_kw <= tick.p_reg_kw <= tick.available_down_kw and tick.snapshot.active.all():
            expected_kw = np.minimum(tick.setpoints_kw, tick.snapshot.charge_cap_kw).sum()
            unbiased = not np.any(tick.snapshot.bias_kw)
            assert not unbiased or expected_kw == pytest.approx(tick.baseline_kw + tick.p_reg_kw, abs=0.26)


@given(fleets(), bids, st.floats(49.9, 50.1), st.floats(49.9, 50.1), st.floats(-3, 3))
def test_1_the_baseline_depends_on_neither_request_nor_response(fleet, bid_kw, one_hz, other_hz, error_kw):
    """A reading may prove that a car is strong enough for its trip. That counts as if the car had said so."""
    honest, other = Rig(fleet, bid_kw), Rig(fleet, bid_kw)
    other.fleet.measure_rows(np.arange(len(fleet)), power_kw=other.fleet.power_kw + error_kw)
    misread = other.step(other_hz)
    in_doubt = Rig(fleet, bid_kw).step(one_hz).decision.plan.ranges.proving
    for row in np.flatnonzero(in_doubt & ~misread.decision.plan.ranges.proving):
        assert error_kw > WEAKEST_KW
        honest.fleet.connectors[row].set_vehicle(Vehicle(max_charge_kw=fleet[row][0].max_charge_kw))
    assert honest.step(one_hz).baseline_kw == misread.baseline_kw


def test_1_a_reading_that_proves_a_cars_power_ends_the_trial_whatever_its_size():
    def baseline_kw(reading_kw):
        rig = Rig([car(0.3, kw=22, vehicle={"target_soc": 0.6, "departure": NOON + 10 * 3600})], 1)
        rig.fleet.measure_rows(np.arange(1), power_kw=reading_kw)
        return rig.step(50.0).baseline_kw

    assert baseline_kw(-2.6) == baseline_kw(0) == baseline_kw(WEAKEST_KW) == 22
    assert baseline_kw(2.6) == baseline_kw(9) == baseline_kw(22) == 0


@given(st.lists(st.tuples(st.floats(0.4, 0.75), st.floats(0.2, 0.4)), min_size=2, max_size=12), bids, paths)
def test_2_the_lowest_relative_soc_charges_first_and_discharges_last(states, bid_kw, path):
    rig = Rig([car(soc, vehicle={"target_soc": need}, efficient_kw=0.0) for soc, need in states], bid_kw)
    for frequency_hz in path:
        tick = rig.step(frequency_hz)
        relative = tick.socs - [need for _, need in states]
        clearly_lower = relative[:, None] < relative[None, :] - 2 * HYSTERESIS_SOC
        gets_less = tick.setpoints_kw[:, None] < tick.setpoints_kw[None, :] - 0.03
        assert not (clearly_lower & gets_less).any()


@given(st.lists(st.sampled_from([3.0, 7.0, 11.0]), min_size=1, max_size=8), st.floats(-1, 1))
def test_2_proportional_sharing_follows_each_offer(ratings, activation):
    rig = Rig([car(0.55, kw=kw) for kw in ratings], sum(ratings) / 2, strategy="proportional")
    tick = rig.step(50 + 0.2 * activation)
    assert tick.setpoints_kw == pytest.approx(np.array(ratings) * activation / 2, abs=0.003)


@given(fleets(sited=True), bids, paths, strategies, st.floats(0, 40), st.floats(0, 20), st.floats(6, 63))
def test_3_no_setpoint_breaks_a_limit(fleet, bid_kw, path, strategy, import_kw, export_kw, amps):
    sites = [Site(id="a", import_kw=import_kw, export_kw=export_kw), Site(id="b", phase_a=amps)]
    rig = Rig(fleet, bid_kw, strategy=strategy, sites=sites)
    rig.fleet.connectors[0].set_vehicle(Vehicle(max_charge_kw=3.0, max_discharge_kw=2.5))
    for frequency_hz in path:
        setpoints_kw = rig.step(frequency_hz, dt_s=3).setpoints_kw
        assert -2.5 <= setpoints_kw[0] <= 3.0
        for kw, (spec, truth) in zip(setpoints_kw, fleet, strict=True):
            assert -spec.max_discharge_kw <= kw <= spec.max_charge_kw
            assert kw == 0 or abs(kw) >= truth.min_charge_kw - 1e-6
            assert not truth.step_kw or kw / truth.step_kw == pytest.approx(
                round(kw / truth.step_kw), abs=1e-4
            )
        for sign, limit_kw in ((1, import_kw), (-1, export_kw)):
            flows = [(max(sign * kw, 0), spec) for kw, (spec, _) in zip(setpoints_kw, fleet, strict=True)]
            assert sum(kw for kw, spec in flows if spec.site == "a") <= limit_kw + 1e-4
            for phase in (1, 2, 3):
                wired = [(kw, spec) for kw, spec in flows if spec.site == "b" and phase in spec.phases]
                assert sum(kw / spec.kw_per_amp for kw, spec in wired) <= amps + 1e-3


@settings(max_examples=settings().max_examples // 10)
@given(
    st.lists(
        st.tuples(socs, st.floats(0.2, 0.95), st.floats(60, 5000), st.booleans()), min_size=20, max_size=40
    ),
    st.lists(st.sampled_from([49.7, 49.9, 50.0, 50.3]), min_size=1, max_size=4),
    strategies,
)
def test_4_vehicles_keep_their_window_and_make_every_reachable_departure(trips, path, strategy):
    fleet = [
        car(
            soc,
            discharge_kw=11.0 * bidirectional,
            vehicle={"capacity_kwh": 15, "target_soc": target, "departure": NOON + leaves_s},
            emulate={"delay_s": 5, "min_charge_kw": 0 if bidirectional else 4.14},
        )
        for soc, target, leaves_s, bidirectional in trips
    ]
    rig, flat_out = Rig(fleet, 1000, strategy=strategy), Rig(fleet)
    flat_out.chargers.command(np.arange(len(fleet)), np.full(len(fleet), 11.0))
    start, target, leaves_s, _ = np.array(trips).T
    for step in range(1000):
        rig.step(path[step * len(path) // 1000], dt_s=5)
        flat_out.coast(5)
        assert (rig.bank.soc >= np.minimum(start, 0.2) - 0.002).all()
        assert (rig.bank.soc <= np.maximum(np.maximum(start, target), 0.9) + 0.005).all()
        leaving = (step * 5 < leaves_s) & (leaves_s <= step * 5 + 5)
        assert (rig.bank.soc >= np.minimum(target, flat_out.bank.soc) - 0.002)[leaving].all()


@given(fleets(), bids, paths, strategies)
def test_4_a_vehicle_without_a_soc_is_never_discharged(fleet, bid_kw, path, strategy):
    blind = car(0.85, emulate={"faults": ["no_soc"]}, vehicle={"assumed_soc": 0.85})
    rig = Rig([blind, *fleet], bid_kw, strategy=strategy)
    assert all(rig.step(frequency_hz).setpoints_kw[0] >= 0 for frequency_hz in [*path, 49.5])


@given(fleets(), st.floats(1, 400), frequencies, strategies)
def test_5_what_cannot_be_delivered_is_shortfall(fleet, bid_kw, frequency_hz, strategy):
    tick = Rig(fleet, bid_kw, strategy=strategy).step(frequency_hz)
    missing_kw = abs(tick.baseline_kw + tick.p_reg_kw - tick.setpoints_kw.sum())
    assert tick.shortfall_kw == pytest.approx(missing_kw, abs=1e-4)


@given(fleets(), bids, frequencies, st.data())
def test_5_only_measured_power_counts(fleet, bid_kw, frequency_hz, data):
    rig = Rig(fleet, bid_kw)
    mute = np.array(data.draw(st.lists(st.booleans(), min_size=len(fleet), max_size=len(fleet))))
    rig.run(2, frequency_hz)
    for row in np.flatnonzero(mute):
        rig.chargers.inject(row, "silence")
    rig.run(6)
    actual_kw = rig.bank.power_kw.copy()
    tick = rig.step()
    assert np.isnan(tick.powers_kw[mute]).all()
    assert math.isnan(tick.power_kw) if mute.all() else tick.power_kw == pytest.approx(actual_kw[~mute].sum())


@given(fleets(), bids, paths)
def test_6_when_the_controller_dies_discharge_stops_and_cars_charge(fleet, bid_kw, path):
    rig = Rig(fleet, bid_kw, hold_s=60)
    for frequency_hz in [*path, 49.7]:
        rig.step(frequency_hz)
    for _ in range(31):
        rig.coast()
    assert (rig.bank.power_kw >= 0).all()
    rig.coast(31)
    rig.coast()
    assert (rig.bank.power_kw[rig.bank.soc < 0.8] > 0).all()


@given(st.floats(3, 30), st.booleans(), st.booleans())
def test_6_discharge_needs_a_watchdog_or_an_opt_in_and_is_renewed_in_time(watchdog_s, guarded, opted_in):
    rig = Rig([car(0.75, watchdog_s=watchdog_s, discharge_without_watchdog=opted_in)], 5)
    rig.fleet.connectors[0].set_device(
        Device(max_discharge_kw=11, watchdog_s=watchdog_s if guarded else None)
    )
    delivered_kw = [min(tick.power_kw, 0) for tick in rig.run(watchdog_s + 3, 49.8)[1:]]
    assert delivered_kw == pytest.approx([-5 if guarded or opted_in else 0] * len(delivered_kw))


faults = st.sampled_from([None, 0.0, 40.0, 47.4, 52.6, 60.0, math.inf])


@given(fleets(), bids, frequencies, faults, faults)
def test_7_a_bad_meter_gives_way_to_the_next_and_then_to_the_baseline(fleet, bid_kw, good_hz, first, second):
    rig = Rig(fleet, bid_kw, meters=2)
    rig.dials[1].value = good_hz
    rig.run(2, good_hz)
    tick = rig.run(5, first)[-1]
    assert (tick.meter, tick.frequency_hz, tick.available) == ("m1", good_hz, True)
    rig.dials[1].value = second
    tick = rig.run(11)[-1]
    assert (tick.meter, tick.available, tick.p_reg_kw, tick.available_up_kw) == (None, False, 0, 0)
    assert (tick.setpoints_kw >= 0).all()
    assert tick.setpoints_kw == pytest.approx(tick.decision.plan.own_kw, abs=0.25)
