"""How the bench leaves a Modbus charger, judged from the emulated device."""

from contextlib import asynccontextmanager

import pytest

from fleetreserve.bench.connection import connected
from fleetreserve.bench.procedure import StepTest
from fleetreserve.bench.step import conclusions
from fleetreserve.config import load_config
from tests.drivers.modbus.bench import bench, quasar
from tests.support import free_port, until


@asynccontextmanager
async def discharging(folder):
    """A Quasar under test at -3 kW. Once the block has ended, `result` is what the bench concludes."""
    settings = quasar(watchdog_s=15)
    (folder / "bench.toml").write_text(f"""
        control.rate_hz = 10
        [[meter]]
        driver = "modbus"
        profile = "eastron-sdm630"
        host = "127.0.0.1"
        port = {free_port()}
    """)
    config = load_config(folder / "bench.toml")
    async with bench(settings, start=False) as b:
        await b.emulators.start()
        async with connected(config, settings, b.fleet, b.fleet.connectors[0], None) as connection:
            test = StepTest(connection, 7, 7)
            await until(lambda: b.fleet.online[0])
            test.unit.command(-3)
            await b.delivers(-3)
            yield b, connection
        b.result = conclusions(test, [])
        b.advance(600)


async def test_a_charger_whose_watchdog_has_been_tried_is_released(tmp_path):
    async with discharging(tmp_path) as (b, connection):
        await connection.play_dead(0)
        b.advance(60)
        await b.delivers(0)
        await connection.revive()
        await until(lambda: ("setpoint_kw", 0.001) in b.emulated[0].writes)
    assert b.bank.power_kw[0] == 7
    assert (b.result["reasons"], b.result["left_at_kw"]) == ([], 7)


@pytest.mark.parametrize(
    ("lost", "cause"), [("watchdog_s", "= 0"), ("control", "= 0"), ("setpoint_kw", "= 7")]
)
async def test_a_release_that_is_acknowledged_but_not_kept_fails_the_test(lost, cause, tmp_path):
    async with discharging(tmp_path) as (b, _):
        store = b.emulated[0].store
        b.emulated[0].store = lambda outlet, name, value: name == lost or store(outlet, name, value)
    assert b.result["reasons"] == [
        f"the charger was not released: it does not take {lost} {cause} (it reads back otherwise)"
    ]
    assert (b.result["verdict"], b.result["left_at_kw"]) == ("fail", None)
    assert b.bank.power_kw[0] >= 0


async def test_a_charger_that_keeps_its_watchdog_after_a_runaway_is_not_called_released(tmp_path, caplog):
    async with discharging(tmp_path) as (b, _):
        b.bank.inject(0, "stuck")
        b.command(0)
        await until(lambda: b.advance(5) or "discharges although told not to" in caplog.text)
    assert "keeps its watchdog" in b.result["reasons"][0]
    assert b.emulated[0].values(0)["watchdog_s"] == 15


async def test_a_charger_that_has_gone_is_not_called_released(tmp_path):
    async with discharging(tmp_path) as (b, _):
        await b.emulators.stop()
    assert "was not released: cannot connect" in b.result["reasons"][0]
    assert b.result["left_at_kw"] is None
