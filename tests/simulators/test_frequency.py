import numpy as np
import pytest

from controller.clock import VirtualClock
from simulators.frequency import SyntheticSource, synthetic_frequency
from tests.support import shared

APRIL_2025_S = 1_743_458_400
FORTNIGHT_S = 14 * 86_400


def statistics(frequency_hz):
    mhz = (frequency_hz - 50) * 1000
    centred = mhz - mhz.mean()
    lags = [np.mean(centred[:-lag] * centred[lag:]) / centred.var() for lag in (10, 60, 300, 3600)]
    return mhz.std(), np.mean(abs(mhz) <= 50), np.diff(mhz).std(), lags


def assert_alike(ours, theirs):
    assert ours[0] == pytest.approx(theirs[0], abs=1)
    assert ours[1] == pytest.approx(theirs[1], abs=0.015)
    assert ours[2] == pytest.approx(theirs[2], abs=0.1)
    assert ours[3] == pytest.approx(theirs[3], abs=0.07)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_statistics_are_those_of_continental_europe(seed):
    ours = statistics(synthetic_frequency(APRIL_2025_S, FORTNIGHT_S, seed))
    assert_alike(ours, (25, 0.94, 3.9, [0.92, 0.77, 0.23, 0.42]))


def test_statistics_match_the_measured_fortnight():
    import polars as pl

    measured = pl.read_csv(shared("frequency/ce_2025-04-01_14d.csv.gz"))["frequency_hz"].to_numpy()
    assert_alike(statistics(synthetic_frequency(APRIL_2025_S, FORTNIGHT_S, 0)), statistics(measured))


def test_a_seed_fixes_every_second_whatever_the_window():
    whole = synthetic_frequency(APRIL_2025_S, 100_000, 5)
    assert np.array_equal(whole[7000:7500], synthetic_frequency(APRIL_2025_S + 7000, 500, 5))
    assert not np.allclose(whole[:500], synthetic_frequency(APRIL_2025_S, 500, 6), rtol=0, atol=0.005)
    assert synthetic_frequency(APRIL_2025_S, 500, 5, nominal_hz=60) == pytest.approx(whole[:500] + 10)


def test_days_join_without_a_jump():
    steps = np.diff(synthetic_frequency(0, 30 * 86_400, 3))
    assert steps[86_399::86_400].std() < 2 * steps.std()


def test_the_source_plays_the_same_values_across_midnight_and_ignores_a_clock_jump():
    clock = VirtualClock(86_398)
    source = SyntheticSource(clock, seed=4)
    for expected in synthetic_frequency(86_398, 4, 4):
        assert source.latest() == (expected, clock.monotonic())
        clock.advance(1)
        clock.epoch_s += 5000
