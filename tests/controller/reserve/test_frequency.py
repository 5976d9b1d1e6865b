import math

import numpy as np
import pytest

from controller.clock import VirtualClock
from controller.reserve.frequency import AlertState, Meter, choose_meter
from controller.reserve.products import PRODUCTS
from drivers.files.traces.trace import TracePlayer, read_trace
from tests.controller.rig import Dial, Rig, car
from tests.support import shared


def healths(values, **options):
    clock = VirtualClock()
    dial = Dial(clock)
    meter, seen = Meter("m", dial, **options), []
    for dial.value in values:
        choose_meter([meter], 50, clock.monotonic())
        seen.append(meter.health)
        clock.advance(1)
    return seen


def test_a_meter_goes_stale_freezes_and_recovers():
    assert healths([None, 50, None, None, None, None, 50]) == ["no-reading", *["ok"] * 4, "stale", "ok"]
    assert healths([50.01] * 4 + [50.02], frozen_s=2) == ["ok", "ok", "ok", "frozen", "ok"]


def test_discarded_readings_are_stale_however_young():
    clock = VirtualClock()
    meter = Meter("m", Dial(clock))
    assert choose_meter([meter], 50, clock.monotonic()) is meter
    meter.discard_before(clock.monotonic() + 1)
    meter.discard_before(clock.monotonic() - 1)
    for expected in ("stale", "stale", "ok"):
        choose_meter([meter], 50, clock.monotonic())
        assert meter.health == expected
        clock.advance(0.5)


def test_a_spike_is_ignored_and_a_real_jump_is_believed_a_second_later():
    assert healths([50, 48.5, 50, 50]) == ["ok", "implausible", "implausible", "ok"]
    assert healths([50, 48.5, 48.5]) == ["ok", "implausible", "ok"]
    assert healths([50, math.nan, 50, 50, 50]) == ["ok", *["implausible"] * 3, "ok"]


def test_two_meters_outvote_a_third():
    clock = VirtualClock()
    meters = [Meter(str(n), Dial(clock, hz)) for n, hz in enumerate((49.7, 50.01, 50.02))]
    assert choose_meter(meters, 50, 0).name == "1"
    assert meters[0].health == "outvoted"


def watch(*shown_hz, rate_hz=1, frozen_s=120):
    """Each meter's health at each tick. A meter is given as its value at each tick, NaN while silent."""
    clock = VirtualClock()
    limits_s = np.broadcast_to(frozen_s, len(shown_hz)).tolist()
    meters = [Meter(str(n), Dial(clock), frozen_s=limit_s) for n, limit_s in enumerate(limits_s)]
    seen = []
    for values in np.transpose(shown_hz).tolist():
        for meter, value in zip(meters, values, strict=True):
            meter.source.value = None if math.isnan(value) else value
        chosen = choose_meter(meters, 50, clock.monotonic())
        assert chosen is next((meter for meter in meters if meter.health == "ok"), None)
        seen.append([meter.health for meter in meters])
        clock.advance(1 / rate_hz)
    return np.array(seen).T


def first_frozen_s(healths, rate_hz=1):
    frozen = np.flatnonzero(healths == "frozen")
    return frozen[0] / rate_hz if frozen.size else None


def grid(seconds=600, rate_hz=1):
    """A calm grid, within 3 mHz of 50 Hz, that has another value in mHz at every tick."""
    return 50 + np.resize([0, 1, 3, 2, -1, 1, -2, -3], seconds * rate_hz) / 1000


def swinging(seconds=600):
    """A grid that swings by 50 mHz each way, in two minutes."""
    return grid(seconds) + (0.05 * np.sin(np.arange(seconds) * math.tau / 120)).round(3)


def refreshed(values_hz, every):
    return values_hz[np.arange(len(values_hz)) // every * every]


def held(values_hz, start, end=None):
    values_hz = values_hz.copy()
    values_hz[start:end] = values_hz[start]
    return values_hz


def shifted(values_hz, start, by_hz, end=None):
    values_hz = values_hz.copy()
    values_hz[start:end] += by_hz
    return values_hz


@pytest.mark.parametrize("rate_hz", [1, 2, 10])
@pytest.mark.parametrize("refresh_each_tick", [True, False])
def test_a_fine_meter_alone_is_frozen_after_15_s_and_recovers(rate_hz, refresh_each_tick):
    shown_hz = grid(200, rate_hz) if refresh_each_tick else grid(200).repeat(rate_hz)
    (seen,) = watch(held(shown_hz, 100 * rate_hz, 150 * rate_hz), rate_hz=rate_hz)
    assert 115 <= first_frozen_s(seen, rate_hz) <= 116
    assert set(seen[116 * rate_hz : 150 * rate_hz]) == {"frozen"}
    assert set(seen[150 * rate_hz :]) == {"ok"}


@pytest.mark.parametrize(
    ("shown_hz", "frozen_s", "after_s"),
    [
        pytest.param(grid(300).repeat(5), 120, 40, id="slow"),
        pytest.param(grid(300).repeat(5), 30, 30, id="slow, capped"),
        pytest.param(50 + 10 * (grid(1500) - 50), 600, 312, id="coarse"),
        pytest.param(50 + 10 * (grid(1500) - 50), 120, 120, id="coarse, capped"),
    ],
)
def test_a_slow_or_coarse_meter_alone_is_frozen_later_and_by_frozen_s(shown_hz, frozen_s, after_s):
    (seen,) = watch(held(shown_hz, 1000), frozen_s=frozen_s)
    assert first_frozen_s(seen) - 1000 == pytest.approx(after_s, abs=1)


def test_freezes_do_not_become_usual():
    stuttering_hz = np.tile(held(grid(104), 3), 20)
    (seen,) = watch(np.r_[grid(64), stuttering_hz])
    assert [first_frozen_s(spell) for spell in seen[64:].reshape(20, -1)] == [3 + 16] * 20


def test_a_silence_is_no_standstill():
    shown_hz = held(grid(200), 100, 162)
    shown_hz[101:160] = math.nan
    assert set(watch(shown_hz)[0]) == {"ok", "stale"}


@pytest.mark.parametrize("before_hz", [[50.0] * 100, [50.01, 50.0, *[40.0] * 98]], ids=["stuck", "dead grid"])
def test_a_bad_start_teaches_nothing(before_hz):
    assert first_frozen_s(watch(np.r_[before_hz, held(grid(100), 30)])[0]) == 130 + 16


BENCH_HZ = {
    "one step": np.repeat([50, 49.8], [30, 1]),
    "quick steps": np.tile([50, 49.8, 50, 50.2], 20).repeat(2),
    "small steps": np.tile([50, 49.99, 50, 50.01], 20).repeat(10),
    "ramps": np.tile(np.r_[np.linspace(50, 49.9, 101), np.linspace(49.901, 49.999, 99)], 8),
    "sine": (50 + 0.1 * np.sin(np.arange(1400) * math.tau / 70)).round(3),
}


@pytest.mark.parametrize("name", BENCH_HZ)
@pytest.mark.parametrize("rate_hz", [1, 10])
def test_a_test_signal_is_frozen_only_after_frozen_s(name, rate_hz):
    shown_hz = np.pad(BENCH_HZ[name], (30, 130), "edge").repeat(rate_hz)
    (seen,) = watch(shown_hz, rate_hz=rate_hz)
    last_change_s = (np.flatnonzero(np.diff(shown_hz))[-1] + 1) / rate_hz
    assert 120 <= first_frozen_s(seen, rate_hz) - last_change_s <= 121


@pytest.mark.parametrize("lag_s", [0, 1, 10])
def test_two_meters_on_one_test_signal_do_not_condemn_each_other(lag_s):
    signal_hz = np.repeat([50, 49.5, 50, 50.5, 50.2, 49.9, 49.6], 60)
    assert (watch(signal_hz, np.r_[np.full(lag_s, 50), signal_hz][: len(signal_hz)]) == "ok").all()


@pytest.mark.parametrize("rate_hz", [1, 10])
@pytest.mark.parametrize("offset_hz", [0, 0.04, -0.04])
def test_a_meter_that_another_leaves_behind_is_frozen_within_seconds(rate_hz, offset_hz):
    true_hz = shifted(grid(200), 101, -0.02)
    shown_hz = held(true_hz, 100, 150).repeat(rate_hz), (true_hz + offset_hz).repeat(rate_hz)
    first, second = watch(*shown_hz, rate_hz=rate_hz)
    assert 104 <= first_frozen_s(first, rate_hz) <= 105
    assert set(first[150 * rate_hz :]) == set(second) == {"ok"}


def test_a_meter_stays_frozen_when_the_grid_comes_back_or_the_other_meter_fails():
    true_hz = shifted(grid(115), 101, -0.05, 107)
    true_hz[109:] = math.nan
    assert set(watch(held(true_hz, 100), true_hz)[0][104:]) == {"frozen"}


@pytest.mark.parametrize(("stuck_hz", "move_hz"), [(50.013, 0.03), (50, 0.15)])
def test_a_meter_that_has_never_moved_is_found_by_another(stuck_hz, move_hz):
    first, _ = watch(np.full(100, stuck_hz), shifted(grid(100), 20, move_hz))
    assert first_frozen_s(first) == 20 + 17


def test_two_meters_that_stand_still_prove_nothing():
    coarse_hz = held(swinging().round(2), 300, 400)
    assert (watch(coarse_hz, coarse_hz + 0.05) == "ok").all()
    pausing_hz = held(grid(115), 100)
    assert (watch(pausing_hz, shifted(pausing_hz, 100, 0.05)) == "ok").all()


def test_a_move_within_the_other_meters_step_or_noise_proves_nothing():
    pausing_hz = held(grid(115), 100)
    assert (watch(pausing_hz, shifted(pausing_hz, 101, 0.005)) == "ok").all()
    assert (watch(pausing_hz + 0.05, np.repeat([50, 50.1], [101, 14])) == "ok").all()


def test_a_meter_that_may_be_coarse_is_given_the_benefit_of_the_doubt():
    true_hz = shifted(grid(100), 20, 0.04)
    assert (watch(true_hz.round(1), true_hz) == "ok").all()


def test_an_offset_that_has_gone_does_not_hide_a_freeze():
    true_hz = shifted(grid(200), 101, 0.05)
    assert first_frozen_s(watch(held(true_hz, 100), shifted(true_hz, 0, 0.05, 10))[0]) == 104


def test_an_outvoted_meter_that_stands_still_is_frozen():
    true_hz = shifted(grid(200), 101, 0.2)
    assert list(watch(held(true_hz, 100), true_hz, true_hz)[0][103:105]) == ["outvoted", "frozen"]


@pytest.mark.parametrize(
    "other_hz",
    [
        pytest.param(swinging().round(2), id="10 mHz"),
        pytest.param((1.5 * swinging() - 25).round(1), id="100 mHz"),
        pytest.param(refreshed(swinging(), 10), id="slow"),
        pytest.param(refreshed(swinging(), 15).round(2) + 0.06, id="slow, coarse and offset"),
    ],
)
def test_a_healthy_meter_is_not_condemned_for_its_step_refresh_or_offset(other_hz):
    assert (watch(other_hz, swinging()) == "ok").all()


@pytest.mark.parametrize("offset_hz", [0, -0.06])
def test_a_slow_meter_that_catches_up_does_not_condemn_the_one_that_led(offset_hz):
    true_hz = np.r_[swinging(603), np.full(40, 50.06)]
    assert (watch(true_hz.round(2), refreshed(true_hz, 10) + offset_hz) == "ok").all()


def test_the_lag_of_a_slow_meter_is_not_learnt_as_an_offset():
    true_hz = held(shifted(grid(125, 10), 1051, 0.05), 1100)
    assert (watch(true_hz, refreshed(true_hz, 70), rate_hz=10) == "ok").all()
    true_hz = held(shifted(grid(115), 100, 0.05), 100)
    assert (watch(true_hz, np.r_[50, 50, true_hz[:-2]]) == "ok").all()


def test_a_short_glitch_of_the_other_meter_condemns_nobody():
    true_hz = grid(200)
    pausing_hz, glitching_hz = held(true_hz, 100, 114), shifted(true_hz, 110, 0.3, 112)
    assert (watch(pausing_hz, glitching_hz) == "ok").all()
    glitching_hz[101:110] = math.nan
    assert set(watch(pausing_hz, glitching_hz)[0]) == {"ok"}


def test_an_implausible_or_outvoted_meter_condemns_nobody():
    pausing_hz = held(grid(200), 100, 112)
    assert set(watch(pausing_hz, shifted(grid(200), 101, -10))[0]) == {"ok"}
    *pair, runaway = watch(pausing_hz, pausing_hz, shifted(grid(200), 101, 0.3))
    assert set(np.ravel(pair)) == {"ok"} and runaway[-1] == "outvoted"


@pytest.mark.parametrize(("frozen_s", "expected_s"), [([math.inf, 120], None), ([120, math.inf], 116)])
def test_a_meter_with_the_check_off_is_neither_judged_nor_a_reference(frozen_s, expected_s):
    true_hz = shifted(grid(), 101, -0.2)
    assert first_frozen_s(watch(held(true_hz, 100), true_hz, frozen_s=frozen_s)[0]) == expected_s


@pytest.mark.parametrize(
    "name", ["Frequenz_20250403_20250403.csv.zip", "gb_2026-06-22_2d.csv.gz", "kit_2017_12.csv"]
)
def test_real_frequency_raises_no_false_alarm(name):
    trace = read_trace(shared(f"frequency/{name}"))
    true_hz = trace.at(np.arange(trace.start_utc_s, trace.end_utc_s))
    # Rounded to 10 mHz, a calm grid stands still for longer than the default `frozen_s`.
    assert "frozen" not in watch(true_hz, true_hz.round(2), frozen_s=600)


@pytest.mark.parametrize(("frequency_hz", "after_s"), [(50.101, 300), (49.94, 900), (50.05, None)])
def test_alert_state_begins_as_the_product_says_and_ends_in_the_standard_range(frequency_hz, after_s):
    state, product = AlertState(), PRODUCTS["fcr-ce"]
    assert next((s for s in range(1000) if state.update(product, frequency_hz, s)), None) == after_s
    assert state.update(product, 50.06, 1000) == (after_s is not None)
    assert not state.update(product, 50.04, 1001)


def replay(name, before_s, seconds):
    trace, rig = read_trace(shared(f"frequency/{name}")), Rig([car(0.7), car(0.9)], 15)
    start_utc_s = trace.utc_s[(trace.frequency_hz < 49).argmax()] - before_s
    player = rig.controller.meters[0].source = TracePlayer(trace, rig.clock, start_utc_s=start_utc_s)
    player.start()
    return rig.run(seconds)


def test_the_dead_grid_of_the_iberian_blackout_causes_no_discharge():
    ticks = replay("toledo_data.csv", 10, 900)
    assert all(not tick.available and (tick.setpoints_kw >= 0).all() for tick in ticks[12:])


def test_the_gb_power_cut_gets_a_full_response_throughout():
    ticks = replay("gb_2019-08-09_event.csv", 20, 120)
    assert min(tick.frequency_hz for tick in ticks) == pytest.approx(48.787)
    assert all(tick.power_kw - tick.baseline_kw == pytest.approx(-15, abs=0.05) for tick in ticks[2:])


@pytest.mark.parametrize("bad", [None, 1.5], ids=["silent", "out of range"])
def test_a_bad_regulation_signal_is_not_followed(bad):
    rig = Rig([car(0.7)], 10, product="afrr")
    signal = Dial(rig.clock, -0.5)
    rig.controller.signal = Meter("signal", signal)
    assert rig.run(3)[-1].power_kw == pytest.approx(-5)
    signal.value = bad
    tick = rig.run(6)[-1]
    assert (tick.available, tick.power_kw) == (False, 0)
