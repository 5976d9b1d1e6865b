"""A charger whose own power is not what the grid sees."""

import pytest

from controller.errors import InputError
from controller.fleet.interfaces import SiteReading
from drivers.modbus.checks import checked_profiles
from drivers.modbus.meters import GridMeter
from simulators.emulators.modbus.device import DEVICE_FAILURE, ModbusError
from tests.drivers.modbus.bench import Fixed, bench, charger, quasar, unhurried
from tests.support import free_port, until


def meter(**keys):
    return {"profile": "eastron-sdm630", "host": "127.0.0.1", "port": free_port()} | keys


@pytest.mark.parametrize(("name", "grid_side"), [("sigenergy-evdc", False), ("ambibox-ambicharge", True)])
async def test_a_profile_says_where_its_power_is_measured(name, grid_side, tmp_path):
    async with bench(charger(name), profile_dir=unhurried(tmp_path, name)) as b:
        assert b.fleet.connectors[0].device.grid_side is grid_side


@pytest.mark.parametrize("reverse", [False, True])
async def test_the_grid_meter_is_the_connectors_power_while_it_answers(reverse, tmp_path):
    settings = charger("sigenergy-evdc", grid_meter=meter(reversed=reverse))
    async with bench(settings, profile_dir=unhurried(tmp_path, "sigenergy-evdc")) as b:
        connector, emulated = b.fleet.connectors[0], b.emulators.grid_meters["cp"]
        b.driver.drop_site_meters()
        b.command(5)
        await b.delivers(5)
        await until(lambda: connector.device.grid_side)
        emulated.site = Fixed(SiteReading(0.25, None, 0))  # The home battery supplies the car.
        await until(lambda: b.fleet.power_kw[0] == 0.25)
        assert b.bank.power_kw[0] == pytest.approx(5)

        def fail(_):
            raise ModbusError(DEVICE_FAILURE)

        emulated.values = fail
        await until(lambda: b.advance(1) or not connector.device.grid_side)
        assert (b.fleet.power_kw[0], b.fleet.online[0]) == (pytest.approx(5), True)


async def test_export_on_the_grid_meter_is_no_runaway():
    async with bench(quasar(grid_meter=meter())) as b:
        b.emulators.grid_meters["cp"].site = Fixed(SiteReading(-4, None, 0))
        b.command(0)
        for _ in range(30):
            b.advance(2)
            await b.polls()
        assert (b.fleet.power_kw[0], b.driver.counters["runaways"]) == (-4, 0)


async def test_a_reload_takes_the_meter_away():
    settings = quasar(grid_meter=meter())
    async with bench(settings) as b:
        b.driver.configure([settings.model_copy(update={"grid_meter": None})])
        assert not any(isinstance(device, GridMeter) for device in b.driver._tasks)


def test_a_meter_that_cannot_show_one_connectors_power_is_refused():
    shared = meter()
    for cause, entries in {
        "is already grid_meter": [charger(grid_meter=shared), charger(id="b", grid_meter=shared)],
        "several connectors": [charger("alfen-eve", connectors=2, grid_meter=shared)],
        "describes a frequency meter": [charger(grid_meter=meter(profile="sunspec-701"))],
    }.items():
        with pytest.raises(InputError, match=cause):
            checked_profiles(entries, None)
