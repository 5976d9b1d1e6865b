"""`emulate` and `bench` over real sockets, with the real drivers."""

import asyncio
import csv
import json
import signal
import socket
import struct

import pytest
from typer.testing import CliRunner

from controller.errors import InputError
from fleetreserve.bench.probe import outline, probe
from fleetreserve.bench.step import conclusions, make_plan, run_steps
from fleetreserve.cli import build_app
from fleetreserve.commands.emulation import build_rig
from fleetreserve.config import load_config
from fleetreserve.record.writer import lock_folder
from fleetreserve.service.devices import load_checked
from tests.drivers.modbus.bench import bench
from tests.support import COMMAND, ROOT, free_port, until


def write_config(folder, more="", meter=""):
    path = folder / "bench.toml"
    path.write_text(f"""
        [control]
        rate_hz = 10
        [ocpp]
        listen = "127.0.0.1:{free_port()}"
        [[meter]]
        driver = "modbus"
        profile = "eastron-sdm630"
        host = "127.0.0.1"
        port = {free_port()}
        {meter}
        [[charger]]
        id = "cp1"
        driver = "ocpp"
        password = "a-long-random-secret"
        max_charge_kw = 11
        max_discharge_kw = 11
        emulate = {{ soc = 0.95, delay_s = 0 }}
        [[charger]]
        id = "q"
        driver = "modbus"
        profile = "wallbox-quasar"
        host = "127.0.0.1"
        port = {free_port()}
        max_charge_kw = 7.4
        max_discharge_kw = 7.4
        watchdog_s = 3
        emulate = {{ delay_s = 0.6, ramp_kw_per_s = 1000, charge_offset_kw = -0.4 }}
        {more}
    """)
    return path


def invoke(*args):
    return CliRunner().invoke(build_app(args[0]), list(map(str, args)), catch_exceptions=False)


async def start(*args):
    pipe = asyncio.subprocess.PIPE
    return await asyncio.create_subprocess_exec(*COMMAND, *map(str, args), stdout=pipe, stderr=pipe)


def test_the_example_configuration_can_be_emulated():
    _, contents = build_rig(load_checked(ROOT / "config" / "bench.toml"))
    assert contents == "1 OCPP and 1 Modbus chargers, meter 1 (synthetic)"


async def test_step_recovers_a_modbus_chargers_delay_and_touches_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr("fleetreserve.bench.procedure._WATCHDOG_SLACK_S", 1.0)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    config = load_config(write_config(tmp_path))
    plan = make_plan(config, config.charger[1], 1, 5, None, try_watchdog=True)
    async with build_rig(config)[0].running() as rig:
        result = conclusions(*await run_steps(config, config.charger[1], plan, 20, tmp_path / "frames.jsonl"))
        assert (rig.bank.command_kw.tolist(), rig.stations["cp1"].registered) == ([0, 5], False)
    assert result["reasons"] == []
    assert result["delay_s"] == pytest.approx(0.6, abs=0.5)
    assert result["error_kw"] == pytest.approx(0.4, abs=0.01)
    assert result["watchdog"]["result"] == "works"
    assert json.loads((tmp_path / "frames.jsonl").read_text().splitlines()[0])["direction"] == "out"


async def test_sigterm_ends_a_discharge_over_ocpp(tmp_path):
    path = write_config(tmp_path)
    async with build_rig(load_config(path), ["cp1"])[0].running() as rig:
        process = await start("bench", "step", path, "--charger", "cp1", "--yes", "--json")
        await until(lambda: rig.bank.power_kw[0] < -5, timeout=60)
        process.send_signal(signal.SIGTERM)
        stdout, stderr = await process.communicate()
        assert rig.bank.command_kw[0] == 11
    assert (process.returncode, json.loads(stdout)["reasons"]) == (1, ["the test was interrupted"]), stderr


async def test_probe_reads_and_writes_nothing(tmp_path):
    config = load_config(write_config(tmp_path))
    async with build_rig(config)[0].running() as rig:
        ocpp = await probe(config, config.charger[0], 20, tmp_path / "ocpp.jsonl")
        modbus = await probe(config, config.charger[1], 20, tmp_path / "modbus.jsonl")
    assert ocpp["connectors"][0]["soc"] == pytest.approx(0.95, abs=0.001)
    assert "    DynamicProfiles: true" in outline(ocpp)
    assert modbus["connectors"][0]["soc"] == 0.6
    assert rig.stations["cp1"].profile_writes == 0
    frames = (tmp_path / "ocpp.jsonl").read_text()
    assert "GetVariables" in frames
    assert not any(text in frames for text in ("SetVariables", "EMULATED", "a-long-random-secret"))
    lines = map(json.loads, (tmp_path / "modbus.jsonl").read_text().splitlines())
    assert {bytes.fromhex(line["frame"])[7] for line in lines} == {3}


@pytest.mark.parametrize("charger", ["cp1", "q"])
def test_probe_of_an_absent_charger_exits_1(tmp_path, charger, monkeypatch):
    monkeypatch.setattr("fleetreserve.runtime.process.log_to_stderr", lambda: None)
    done = invoke("bench", "probe", write_config(tmp_path), "--charger", charger, "--wait", 0.1, "--json")
    assert (done.exit_code, json.loads(done.stdout)["online"]) == (1, False)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--charger", "q"], "give --yes"),
        (["--charger", "nobody", "--yes"], "no charger 'nobody'"),
        (["--charger", "q", "--yes", "--max-charge-kw", "nan"], "--max-charge-kw"),
        (["--charger", "q", "--yes", "--connector", "2"], "connectors 1 to 1"),
        (["--charger", "q", "--yes", "--wait", "-1"], "--wait"),
        (["--charger", "q", "--yes", "--pause", "nan"], "--pause"),
        (["--charger", "q", "--yes", "--clear-profiles"], "not on OCPP"),
    ],
)
def test_step_refuses(tmp_path, flags, message):
    with pytest.raises(InputError, match=message):
        invoke("bench", "step", write_config(tmp_path), *flags)


def test_a_bench_needs_no_meter_and_writes_no_profile_of_an_absent_charger(tmp_path, monkeypatch):
    monkeypatch.setattr("fleetreserve.runtime.process.log_to_stderr", lambda: None)
    path, profile = write_config(tmp_path), tmp_path / "new.toml"
    text = path.read_text()
    path.write_text(text[: text.index("[[meter]]")] + text[text.index("[[charger]]") :])
    done = invoke(
        "bench", "probe", path, "--charger", "q", "--wait", 0.1, "--json", "--write-profile", profile
    )
    assert (json.loads(done.stdout)["reason"], profile.exists()) == ("offline", False)
    with pytest.raises(InputError, match="needs at least one"):
        load_config(path)


def test_step_refuses_to_run_beside_the_service(tmp_path):
    lock = lock_folder(tmp_path / "data")
    with pytest.raises(InputError, match="another instance"):
        invoke("bench", "step", write_config(tmp_path), "--charger", "q", "--yes")
    lock.close()


SITE = """site = "yard"
    [[site]]
    id = "yard"
    import_kw = 9
    export_kw = 2
    other_load_kw = 3
    meter = {{ profile = "eastron-sdm630", host = "127.0.0.1", port = {} }}"""


def test_a_sites_limits_bind_the_test(tmp_path):
    config = load_config(write_config(tmp_path, SITE.format(free_port())))
    plan = make_plan(config, config.charger[1], 1, None, 5, try_watchdog=True)
    assert (plan.max_charge_kw, plan.max_discharge_kw) == pytest.approx((6, 2))


async def read_float(port, address):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(struct.pack(">HHHBBHH", 1, 0, 6, 1, 4, address, 2))
    reply = await reader.readexactly(13)
    writer.close()
    return struct.unpack(">f", reply[9:])[0]


async def test_emulate_serves_until_sigterm_and_keeps_a_log(tmp_path):
    (tmp_path / "f.csv").write_text("time,hz\n2025-01-01 00:00,50.1\n2025-01-01 01:00,49.9\n")
    meter = 'emulate = { file = "f.csv", start = 2025-01-01T00:00:00Z, timezone = "Europe/Berlin" }'
    path = write_config(tmp_path, SITE.format(site_port := free_port()), meter)
    process = await start("emulate", path, "--out", tmp_path)
    try:
        assert b"ready" in await process.stdout.readline()
        assert await read_float(load_config(path).meter[0].port, 70) == pytest.approx(49.9)
        assert await read_float(site_port, 52) >= 3000
    finally:
        process.terminate()
    assert await process.wait() == 0
    with (tmp_path / "devices.csv").open() as file:
        assert {(row["id"], row["soc"][:4]) for row in csv.DictReader(file)} == {
            ("cp1", "0.95"),
            ("q", "0.60"),
        }


def test_what_looks_like_real_hardware_is_not_emulated(tmp_path, caplog):
    real = '[[charger]]\nid = "r"\ndriver = "modbus"\nprofile = "keba-p30"\nmax_charge_kw = 11'
    real += '\nhost = "keba.invalid"'
    assert "r" not in build_rig(load_config(write_config(tmp_path, real)))[0].rows
    assert "taken as real" in caplog.text
    with pytest.raises(InputError, match="not this machine's loopback"):
        build_rig(load_config(write_config(tmp_path, real + "\nemulate = true")))


def test_devices_can_be_picked(tmp_path):
    config = load_config(write_config(tmp_path, meter="emulate = false"))
    assert build_rig(config, ["q"])[1] == "0 OCPP and 1 Modbus chargers"
    with pytest.raises(InputError, match="no emulated meter 1"):
        build_rig(config, [], [1])


async def test_a_port_in_use_is_named(tmp_path):
    config = load_config(write_config(tmp_path))
    with socket.create_server(("127.0.0.1", config.meter[0].port)), pytest.raises(InputError, match="in use"):
        async with build_rig(config)[0].running():
            pass


@pytest.mark.parametrize(("configured", "hinted"), [(1, True), (9, False)])
async def test_probe_finds_the_connector_that_an_evtec_uses(tmp_path, configured, hinted):
    config = load_config(write_config(tmp_path))
    evtec = config.charger[1].model_copy(update={"profile": "evtec-bidipro", "first_connector": 9})
    async with bench(evtec, start=False) as b:
        await b.emulators.start()
        found = await probe(config, evtec.model_copy(update={"first_connector": configured}), 20, None)
        assert not b.emulated[0].writes
    lines = list(outline(found))
    assert found["details"]["connectors_in_use"] == [9]
    assert any(line.endswith("try first_connector = 9") for line in lines) == hinted
    assert found["connectors"][0]["plugged"] != hinted
