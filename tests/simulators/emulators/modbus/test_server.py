import asyncio
import re
import socket
from contextlib import asynccontextmanager

import pytest

from controller.clock import VirtualClock
from controller.errors import InputError
from controller.fleet.interfaces import SiteReading
from controller.fleet.table import Fleet
from drivers.modbus.driver import ModbusDevices
from drivers.modbus.settings import ModbusMeter, ModbusSiteMeter
from simulators.emulators.modbus.server import ModbusEmulators
from simulators.emulators.settings import MeterEmulation
from tests.drivers.modbus.bench import POLL_S, Fixed, bench, link, quasar, shipped
from tests.support import program, until


def sdm630(**keys):
    return ModbusMeter(**link(**{"profile": "eastron-sdm630"} | keys))


@asynccontextmanager
async def running(emulators, clock=None):
    driver = ModbusDevices(Fleet(clock or VirtualClock()), None, POLL_S)
    await emulators.start()
    await driver.start()
    try:
        yield driver
    finally:
        await driver.stop()
        await emulators.stop()


async def mbpoll(*args):
    process = await asyncio.create_subprocess_exec(
        program("mbpoll"), "-1", "-0", "-o", "10", *map(str, args), stdout=-1, stderr=-2
    )
    return (await process.communicate())[0].decode()


@pytest.mark.parametrize("over", ["tcp", "rtu"])
async def test_mbpoll_reads_the_meter(over, tmp_path):
    settings = sdm630() if over == "tcp" else sdm630(serial=str(tmp_path / "tty"))
    where = (
        ["-p", settings.port, settings.host] if over == "tcp" else ["-b", 9600, "-P", "none", settings.serial]
    )
    emulators = ModbusEmulators()
    emulators.add_meter(settings, Fixed(49.875))
    async with running(emulators):
        assert re.search(
            r"\[70\]:\s+49.875\n", await mbpoll("-m", over, "-t", "3:float", "-B", "-r", 70, *where)
        )
        assert "Illegal data address" in await mbpoll("-m", over, "-t", "4", "-r", 70, *where)


async def test_mbpoll_drives_the_quasar_but_cannot_update_its_firmware():
    settings = quasar()
    async with bench(settings, start=False) as b:
        await b.emulators.start()
        for address, value in ((81, 1), (260, 65536 - 4200)):
            assert "Written 1" in await mbpoll("-r", address, "-p", settings.port, settings.host, value)
        b.advance(1)
        assert "61336 (-4200)" in await mbpoll("-r", 526, "-p", settings.port, settings.host)
        assert "Illegal data value" in await mbpoll("-r", 257, "-p", settings.port, settings.host, 4)


@pytest.mark.parametrize("name", shipped("frequency"))
async def test_every_meter_is_emulated(name):
    keys, emulators = link(profile=name), ModbusEmulators()
    emulators.add_meter(ModbusMeter(**keys), Fixed(50.1))
    if is_site := name in shipped("site"):
        emulators.add_site_meter(ModbusSiteMeter(**keys), Fixed(SiteReading(6.9, (40, -20, 10), 0)))
    async with running(emulators) as driver:
        meter = driver.frequency_meter(ModbusMeter(**keys), 0.1)
        assert (await until(meter.latest)).value == pytest.approx(50.1)
        if is_site:
            reading = await until(driver.site_meter(ModbusSiteMeter(**keys)).latest)
            assert reading[:2] == (6.9, (40, -20, 10))


@pytest.mark.parametrize("over", ["tcp", "rtu over tcp", "serial"])
async def test_units_share_a_link_and_outlive_a_dead_neighbour(over, tmp_path):
    keys = link(serial=str(tmp_path / "tty"), baud=115200) if over == "serial" else link(rtu=over != "tcp")
    keys["timeout_s"] = 0.1
    async with bench(quasar(**keys, id="a", unit=1), quasar(**keys, id="b", unit=2), start=False) as b:
        grid = Fixed(49.5)
        b.emulators.add_meter(sdm630(**keys, unit=3), grid)
        meter = b.driver.frequency_meter(sdm630(**keys, unit=3))
        await b.start()
        b.command(3, 1)
        await b.delivers(3, 1)
        b.bank.inject(1, "late_reply")
        await until(lambda: not b.fleet.online[1])
        b.command(-4)
        await b.delivers(-4)
        grid.reading = grid.reading._replace(value=50.25)
        await until(lambda: meter.latest().value == 50.25)
        b.bank.inject(1, "late_reply", False)
        await until(b.fleet.online.all)
        assert list(b.fleet.power_kw) == [-4, 3]
    assert not (tmp_path / "tty").is_symlink()


async def test_a_serial_port_that_vanishes_is_opened_again(tmp_path):
    settings, emulators, grid = (
        sdm630(serial=str(tmp_path / "tty"), timeout_s=0.1),
        ModbusEmulators(),
        Fixed(50.0),
    )
    emulators.add_meter(settings, grid)
    async with running(emulators) as driver:
        meter = driver.frequency_meter(settings)
        await until(meter.latest)
        await emulators.stop()
        await until(lambda: driver.counters["connect_failures"])
        grid.reading = grid.reading._replace(value=49.5)
        await emulators.start()
        await until(lambda: meter.latest().value == 49.5)


@pytest.mark.parametrize(
    ("fault", "shown"),
    [
        ("hang", None),
        ("disconnect", None),
        ("late_reply", None),
        ("exception", None),
        ("frozen", 50),
        ("dead_grid", 40),
    ],
)
async def test_meter_faults_begin_and_end_on_time(fault, shown, caplog):
    clock, settings, grid = VirtualClock(), sdm630(timeout_s=0.08), Fixed(50.0)
    emulators = ModbusEmulators(None, clock)
    emulators.add_meter(settings, grid, MeterEmulation(faults=[{"kind": fault, "at_s": 10, "for_s": 10}]))
    async with running(emulators, clock) as driver:
        meter = driver.frequency_meter(settings)
        await until(meter.latest)
        caplog.clear()
        clock.advance(10)
        grid.reading = grid.reading._replace(value=49.75)
        await until(lambda: meter.latest().at_s == 10 if shown else "is offline" in caplog.text)
        sent = driver.counters["requests"]
        clock.advance(1)
        if shown:
            await until(lambda: meter.latest() == (shown, 11))
        else:
            await until(lambda: driver.counters["requests"] > sent)
            assert meter.latest().value == 50
            assert meter.latest().at_s < 11
        clock.advance(10)
        await until(lambda: meter.latest() == (49.75, 21))


async def test_a_frozen_charger_moves_but_does_not_show_it():
    async with bench(quasar()) as b:
        b.command(2)
        await b.delivers(2)
        b.bank.inject(0, "frozen")
        b.command(5)
        await until(lambda: b.bank.step(0.1) or b.bank.power_kw[0] == 5)
        await b.polls()
        assert b.fleet.power_kw[0] == 2


async def test_a_dropped_site_meter_closes_its_connection():
    settings, emulators = ModbusSiteMeter(**link(profile="gavazzi-em24")), ModbusEmulators()
    emulators.add_site_meter(settings, Fixed(SiteReading(3, None, 0)))
    async with running(emulators) as driver:
        await until(driver.site_meter(settings).latest)
        (line,) = emulators._lines.values()
        assert line.sessions
        driver.drop_site_meters()
        await until(lambda: not line.sessions)


async def test_an_address_in_use_is_bad_input_and_a_file_is_never_replaced(tmp_path):
    (tmp_path / "tty").write_text("mine")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for settings, cause in (
            (sdm630(port=taken.getsockname()[1]), "Address already in use"),
            (sdm630(serial=str(tmp_path / "tty")), "File exists"),
        ):
            emulators = ModbusEmulators()
            emulators.add_meter(settings, Fixed(50.0))
            with pytest.raises(InputError, match=cause):
                await emulators.start()
    assert (tmp_path / "tty").read_text() == "mine"
