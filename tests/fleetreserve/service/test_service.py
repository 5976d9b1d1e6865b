"""The commands as users run them: real processes, sockets and signals."""

import csv
import io
import json
import signal
import socket
import subprocess
import time
from contextlib import contextmanager
from datetime import datetime

import httpx
import pytest

from controller.clock import VirtualClock
from controller.fleet.interfaces import ConnectorSpec, SiteReading
from controller.sites.site import Site
from fleetreserve.config import load_config
from fleetreserve.monitoring.status import known
from fleetreserve.service.service import Service
from tests.controller.rig import Dial
from tests.fleetreserve.operator.rig import charger, running, write_config
from tests.support import COMMAND, cli, free_port, refusal, wait_for

CONFIG = """
[service]
http = "127.0.0.1:{http}"
[control]
rate_hz = 2
[bid]
{bid}
[[meter]]
driver = "modbus"
profile = "eastron-sdm630"
host = "127.0.0.1"
port = {meter}
emulate = {{ frequency_hz = 49.8 }}
[ocpp]
listen = "127.0.0.1:{ocpp}"
[[charger]]
id = "dynamic"
driver = "ocpp"
password = "a-long-random-secret"
max_charge_kw = 11
max_discharge_kw = 11
watchdog_s = 6
vehicle = {{ target_soc = 0.3 }}
emulate = {{ soc = 0.75 }}
[[charger]]
id = "quasar"
driver = "modbus"
profile = "wallbox-quasar"
host = "127.0.0.1"
port = {quasar}
max_charge_kw = 7.4
max_discharge_kw = 7.4
watchdog_s = 6
vehicle = {{ target_soc = 0.3 }}
emulate = {{ soc = 0.6 }}
"""


def configured(tmp_path, bid="kw = 14", **ports):
    ports = {name: free_port() for name in ("http", "meter", "ocpp", "quasar")} | ports
    (path := tmp_path / "fleet.toml").write_text(CONFIG.format(bid=bid, **ports))
    return path, f"http://127.0.0.1:{ports['http']}"


@contextmanager
def started(*args):
    with subprocess.Popen([*COMMAND, *map(str, args)], stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def get(url):
    try:
        return httpx.get(url, timeout=10, trust_env=False, verify=False)  # Loading certificates is slow.
    except httpx.TransportError:
        return None


def status_when(url, condition):
    def matching():
        reply = get(f"{url}/api/v1/status")
        return reply and reply.json()["time"] and condition(reply.json()) and reply.json()

    return wait_for(matching, 60)


def delivering(status):
    return status["power_kw"] is not None and abs(status["power_kw"] + 14) < 0.1


def device_power_kw(folder):
    """From the emulators' own log."""
    lines = (folder / "devices.csv").read_text().rpartition("\n")[0]
    return {row["id"]: float(row["power_kw"]) for row in csv.DictReader(io.StringIO(lines))}


def test_the_service_delivers_serves_records_and_releases_on_sigterm(tmp_path):
    config, url = configured(tmp_path)
    with started("emulate", config, "--out", tmp_path), started("run", config, "--json") as service:
        status = status_when(url, delivering)
        assert (status["frequency_hz"], status["p_reg_kw"], status["baseline_kw"]) == (49.8, -14, 0)
        assert (status["available_up_kw"], status["available_down_kw"]) == (18.4, 18.4)
        chargers = get(f"{url}/api/v1/chargers").json()
        assert [(c["id"], c["connector"], c["online"], c["setpoint_kw"]) for c in chargers] == [
            ("dynamic", 1, True, -11),
            ("quasar", 1, True, pytest.approx(-3, abs=0.1)),
        ]
        assert [get(f"{url}/{path}").status_code for path in ("healthz", "readyz")] == [200, 200]
        assert "fleetreserve_ticks_total" in get(f"{url}/metrics").text
        assert "another instance" in refusal("run", config)

        service.send_signal(signal.SIGTERM)
        summary = json.loads(service.communicate(timeout=30)[0])
        assert (service.returncode, summary["chargers_online"]) == (0, 2)
        wait_for(lambda: min(device_power_kw(tmp_path).values()) > 1)
    rows = list(csv.DictReader(io.StringIO(cli("export", config).stdout)))
    assert len(rows) == summary["ticks"]
    assert float(rows[-1]["power_kw"]) == pytest.approx(-14, abs=0.1)


def test_after_kill_9_discharge_ends_and_a_restart_resumes_transaction_bid_and_record(tmp_path):
    config, url = configured(tmp_path, "automatic = { period_s = 604800, max_kw = 14 }")
    with started("emulate", config, "--out", tmp_path):
        with started("run", config):
            status_when(url, delivering)
            killed_utc_s = time.time()
        wait_for(lambda: min(device_power_kw(tmp_path).values()) >= 0)
        with (tmp_path / "devices.csv").open() as log:
            rows = list(csv.DictReader(log))
        last = max(row["time"] for row in rows if float(row["power_kw"] or 0) < 0)
        assert datetime.fromisoformat(last).timestamp() <= killed_utc_s + 6 + 2  # Watchdog, delay and ramp.
        before = list(csv.DictReader(io.StringIO(cli("export", config).stdout)))
        assert datetime.fromisoformat(before[-1]["time"]).timestamp() >= killed_utc_s - 2

        with started("run", config):
            status_when(url, delivering)
    after = list(csv.DictReader(io.StringIO(cli("export", config).stdout)))
    assert after[: len(before)] == before
    assert after[len(before)]["bid_up_kw"] == "14.0"


@pytest.mark.parametrize("listener", ["http", "ocpp"])
def test_a_port_in_use_is_named(tmp_path, listener):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        message = refusal("run", configured(tmp_path, **{listener: port})[0])
    assert f"127.0.0.1:{port}" in message
    assert "in use" in message


def test_without_a_meter_reading_the_service_is_alive_but_not_ready(tmp_path):
    config, url = configured(tmp_path)
    with started("run", config):
        assert not status_when(url, lambda status: True)["available"]
        assert [get(f"{url}/{path}").status_code for path in ("healthz", "readyz")] == [200, 503]


def test_the_demo_plays_a_file_from_the_given_time_over_all_protocols_and_judges_it(tmp_path):
    trace = tmp_path / "trace.csv"
    trace.write_text("time,hz\n" + "".join(f"2025-01-01T00:00:{s:02}Z,{50 + s / 1000}\n" for s in range(60)))
    arguments = ("--chargers", 5, "--trace", trace, "--start", "2025-01-01T00:00:20Z", "--duration", 6)
    done = cli("demo", *arguments, "--out", tmp_path / "out", "--json")
    assert done.returncode == 0, done.stdout + done.stderr
    result = json.loads(done.stdout)
    assert (result["ticks"] + result["missed_ticks"], result["chargers_online"]) == (6, 5)
    assert (result["verdict"], result["bid_kw"]) == ("pass", 18)
    assert "http://127.0.0.1:" in done.stderr
    with (tmp_path / "out/delivery.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert float(rows[0]["frequency_hz"]) == pytest.approx(50.02, abs=0.0011)
    assert float(rows[-1]["power_kw"]) - float(rows[-1]["baseline_kw"]) == pytest.approx(2.1, abs=0.5)
    assert "<html" in (tmp_path / "out/report.html").read_text()


def test_the_demo_refuses_an_unreadable_trace(tmp_path):
    (trace := tmp_path / "trace.csv").write_bytes(bytes(range(256)))
    assert "trace.csv" in refusal("demo", "--trace", trace)


@pytest.mark.parametrize(("stall_s", "powers_kw"), [(0, [2, 2, 2, 2]), (20, [2, None, 2, 2])])
async def test_a_measurement_that_waited_out_a_stall_is_not_taken_as_fresh(tmp_path, stall_s, powers_kw):
    (path := tmp_path / "fleet.toml").write_text(
        'service.http = "127.0.0.1:0"\nmeter = [{ driver = "trace", file = "hz.csv", loop = true }]'
    )
    (tmp_path / "hz.csv").write_text("time,hz\n2025-01-01T00:00:00Z,50\n2025-01-01T00:00:01Z,50\n")
    clock, seen = VirtualClock(1.75e9), []
    async with Service(load_config(path), clock=clock) as service:
        (connector,) = service.fleet.configure([ConnectorSpec(id="c", max_charge_kw=11)])
        connector.set_online(True)
        connector.set_plugged(True)
        connector.measure(2.0)

        def measure_next(tick):
            seen.append(known(tick.power_kw))
            clock.advance(0.9 + stall_s * (len(seen) == 1))
            connector.measure(2.0)

        service.progress.listen(measure_next)
        await service.run(stall_s + 6)
    assert seen[:4] == powers_kw


async def test_a_stall_also_discards_the_soc_and_the_meters_readings_that_waited(tmp_path):
    path = write_config(tmp_path, chargers=0, more=charger("cp1", 'site = "s"') + '[[site]]\nid = "s"\n')
    async with running(path) as rig:
        load = Dial(rig.clock)
        load.latest = lambda: SiteReading(0.0, None, load.at_s)
        rig.service.devices.sites = (Site(id="s", meter=load),)
        (connector,), seen = rig.fleet.connectors, []
        for pause_s, soc in ((1, 0.6), (1, 0.6), (20, 0.6), (1, None), (1, 0.6)):
            rig.clock.advance(pause_s)
            load.at_s = rig.clock.monotonic()
            connector.measure(0.0, soc)
            rig.service.tick()
            tick = rig.service.view.latest
            seen.append((bool(tick.soc_trusted[0]), not tick.stale_site_meters, tick.available))
    assert seen[1:] == [(True, True, True), (False, False, False), (False, True, True), (True, True, True)]
