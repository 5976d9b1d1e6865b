"""`fleetreserve run`, from a Modbus meter to chargers of an independent OCPP implementation."""

import asyncio
import contextlib

import pytest

from tests.interop.meter import Meter
from tests.interop.peer import node, strict_chargers
from tests.support import COMMAND, free_port, until

PASSWORD = "a-long-random-secret"
SERVICE = """
[service]
data_dir = "data"
http = "127.0.0.1:{http}"

[control]
rate_hz = 5

[product]
name = "fcr-ce"

[bid]
kw = 20

[[meter]]
driver = "modbus"
profile = "eastron-sdm630"
host = "127.0.0.1"
port = {meter}
unit = 1

[ocpp]
listen = "127.0.0.1:{ocpp}"
"""
CHARGER = """
[[charger]]
id = "{id}"
driver = "ocpp"
password = "{password}"
max_charge_kw = 11
{keys}

[charger.vehicle]
capacity_kwh = 60
target_soc = 0.3
departure = "07:30"
"""


@contextlib.asynccontextmanager
async def bench(folder, scripts, keys):
    """Yields the meter and the chargers, then stops the service as systemd would."""
    node()
    meter, ports = Meter(), {name: free_port() for name in ("http", "meter", "ocpp")}
    entries = [CHARGER.format(id=each["id"], password=PASSWORD, keys=keys) for each in scripts]
    (folder / "site.toml").write_text(SERVICE.format(**ports) + "".join(entries))
    async with await asyncio.start_server(meter.serve, "127.0.0.1", ports["meter"]):
        service = await asyncio.create_subprocess_exec(
            *COMMAND, "run", folder / "site.toml", stderr=asyncio.subprocess.PIPE
        )
        try:
            log = b""
            while b"OCPP chargers connect" not in log:
                line = await service.stderr.readline()
                assert line, log.decode()
                log += line
            logins = [each | {"password": PASSWORD} for each in scripts]
            async with strict_chargers(f"127.0.0.1:{ports['ocpp']}", logins) as chargers:
                yield meter, chargers
                service.terminate()
                log += await service.stderr.read()
                assert (await service.wait(), b"Traceback" in log, b" sent " in log) == (0, False, False), log
                await chargers.ended
                assert set(chargers.power_kw.values()) <= {11, 15.9 * 690 / 1000}
        finally:
            if service.returncode is None:
                service.kill()
                await service.wait()


async def test_the_emptiest_charges_first_and_the_fullest_discharges_first(tmp_path):
    socs = {"emptiest": 0.35, "middle": 0.55, "fullest": 0.75}
    scripts = [{"id": name, "version": "ocpp2.1", "soc": soc} for name, soc in socs.items()]
    async with bench(tmp_path, scripts, "max_discharge_kw = 11") as (meter, chargers):
        for meter.hz, wanted_kw in [(50.1, [10, 0, 0]), (49.9, [0, 0, -10]), (49.7, [0, -9, -11])]:
            wanted = pytest.approx(dict(zip(socs, wanted_kw, strict=True)), abs=0.05)
            await until(lambda wanted=wanted: chargers.power_kw == wanted, 30)
        assert chargers.commanded_by["fullest"] == "UpdateDynamicSchedule"


async def test_every_version_follows_the_frequency_both_ways(tmp_path):
    scripts = [
        {"id": "amps", "version": "ocpp1.6", "soc": 0.5, "unit": "A"},
        {"id": "watts", "version": "ocpp2.0.1", "soc": 0.5},
        {"id": "absolute", "version": "ocpp2.1", "soc": 0.5, "dynamic": False},
    ]
    keys = "max_discharge_kw = 7\nnegative_limits = true\nmin_interval_s = 0"
    async with bench(tmp_path, scripts, keys) as (meter, chargers):
        for meter.hz, wanted_kw in [(50.2, 20), (49.8, -20)]:
            wanted = pytest.approx(wanted_kw, abs=0.2)
            await until(lambda wanted=wanted: sum(chargers.power_kw.values()) == wanted, 30)
        assert [power_kw < -5 for power_kw in chargers.power_kw.values()] == [True] * 3
        assert set(chargers.commanded_by.values()) == {"SetChargingProfile"}
