import math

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


def test_a_spike_is_ignored_and_a_real_jump_is_believed_a_second_later():
    assert healths([50, 48.5, 50, 50]) == ["ok", "implausible", "implausible", "ok"]
    assert healths([50, 48.5, 48.5]) == ["ok", "implausible", "ok"]
    assert healths([50, math.nan, 50, 50, 50]) == ["ok", *["implausible"] * 3, "ok"]


def test_two_meters_outvote_a_third():
    clock = VirtualClock()
    meters = [Meter(str(n), Dial(clock, hz)) for n, hz in enumerate((49.7, 50.01, 50.02))]
    assert choose_meter(meters, 50, 0).name == "1"
    assert meters[0].health == "outvoted"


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
