"""A unit that is slow to end a discharge, against one that does not end it."""

import itertools

import pytest

from tests.drivers.modbus.bench import bench, quasar
from tests.support import until

SLOW = {"ramp_kw_per_s": 0.035, "delay_s": 5}


async def hold(b, power_kw, seconds):
    """Repeats a command as the controller does, and returns the time until it was taken for a runaway."""

    def is_over(requests):
        return b.driver.counters["runaways"] or b.driver.counters["requests"] >= requests

    for passed_s in range(2, seconds + 1, 2):
        b.command(power_kw)
        await until(lambda n=b.driver.counters["requests"] + 3: is_over(n))
        b.advance(2)
        await until(lambda n=b.driver.counters["requests"] + 3: is_over(n))
        if b.driver.counters["runaways"]:
            return passed_s
    return None


@pytest.mark.parametrize(("watchdog_s", "next_kw"), [(30, 0), (15, 2)])
async def test_a_unit_that_ramps_at_35_watts_a_second_is_no_runaway(watchdog_s, next_kw):
    async with bench(quasar(watchdog_s=watchdog_s), emulation=SLOW) as b:
        await hold(b, -7, 150)
        assert b.bank.power_kw[0] < -4
        assert await hold(b, next_kw, 240) is None
        assert b.bank.power_kw[0] == pytest.approx(next_kw)
        await b.driver.stop()
        assert b.emulated[0].writes[-1] == ("control", 0)


async def test_a_slow_ramp_in_the_fleet_does_not_shield_a_runaway(monkeypatch):
    async with bench(quasar()) as b:
        await hold(b, -5, 4)
        b.fleet.connectors[0]._columns.ramp_kw_per_s[0] = 0.035
        b.bank.inject(0, "stuck")
        swing = itertools.cycle((-5.2, -5.0, -4.8))
        monkeypatch.setattr(type(b.bank), "reading_kw", lambda *_: next(swing))
        assert await hold(b, 0, 60) in (30, 32)


async def test_a_unit_that_stalls_on_its_way_to_zero_is_a_runaway():
    async with bench(quasar(), emulation=SLOW) as b:
        await hold(b, -7, 150)
        assert await hold(b, 0, 60) is None
        b.bank.inject(0, "frozen")
        assert await hold(b, 0, 60) <= 32
