import asyncio
import json
import re
import subprocess
import sys
import time
from contextlib import asynccontextmanager

import pytest

from controller.errors import InputError
from controller.reserve.bids import BidBook
from drivers.config.base import parse_settings
from fleetreserve.commands.advice import warnings
from fleetreserve.commands.emulation import build_rig
from fleetreserve.config import Config
from fleetreserve.service.devices import load_checked
from fleetreserve.service.service import Service
from tests.fleetreserve.operator.rig import running as operated
from tests.fleetreserve.operator.rig import write_config
from tests.support import ROOT, free_port, program, until

V1 = "fleetreserve/v1"
ODD = "Hof #2+ü"
METER = {"driver": "mqtt", "emulate": {"frequency_hz": 49.8}}


def charger(name, emulate=None, **keys):
    quick = {"delay_s": 0, "ramp_kw_per_s": 1000, "sample_s": 0.1, "soc": 0.7, **(emulate or {})}
    limits = {"max_charge_kw": 11, "max_discharge_kw": 11, "sample_s": 0.1, "watchdog_s": 3}
    return {"id": name, "driver": "mqtt", "vehicle": {"target_soc": 0.3}, "emulate": quick, **limits, **keys}


def configured(folder, **tables):
    tables = {"control": {"rate_hz": 10}, "meter": [METER], "charger": [charger("a")], **tables}
    return parse_settings(
        Config, {"service": {"http": f"127.0.0.1:{free_port()}"}, **tables}, source=folder / "c"
    )


@asynccontextmanager
async def running(config):
    async with Service(config) as service:
        task = asyncio.create_task(service.run())
        try:
            yield service
        finally:
            task.cancel()
            await asyncio.wait([task])
    assert service.progress.errors == service.devices.mqtt.counters["errors"] == 0


async def ask(heard, name, **keys):
    topic = f"{V1}/results/{name}"
    before, body = len(heard.on(topic)), keys.get("raw") or json.dumps({"time": time.time(), **keys}).encode()
    heard.link.publish(f"{V1}/commands/{name}", body, qos=1, replace=False, keep_s=30)
    return (await until(lambda: heard.json(topic)[before:]))[0]


async def test_a_fleet_on_mqtt_delivers_survives_its_broker_and_is_released(mosquitto, tmp_path):
    broker = mosquitto(passwords={"service": "secret"}, tls=True)
    config = configured(
        tmp_path,
        mqtt=broker.table("service", connector_interval_s=1, client_id="pilot"),
        bid={"kw": 6},
        site=[{"id": "yard", "import_kw": 50, "other_load_kw": 5, "meter": {"driver": "mqtt"}}],
        charger=[charger(ODD, site="yard"), charger("unguarded", {"faults": ["no_watchdog"]})],
    )
    rig, _ = build_rig(config)
    async with rig.running():
        async with running(config) as service:
            async with broker.listen("#", "service") as heard:
                await until(lambda: any(s["power_kw"] == -6 for s in heard.json(f"{V1}/status")))
                assert rig.bank.power_kw.tolist() == [-6, 0]
                rows = await until(lambda: heard.json(f"{V1}/connectors/Hof%20%232%2B%C3%BC/1"))
                assert rows[0]["id"] == ODD
                await until(lambda: service.devices.sites[0].meter.latest().power_kw == -1)

            broker.kill()
            ticks = service.loop.ticks
            await service.operations.pause(who="test")
            await until(lambda: rig.bank.power_kw[0] == 11)  # The setpoint has expired on the device.
            await until(lambda: service.controller.meters[0].health == "stale")
            assert service.loop.ticks > ticks and not service.fleet.online.any()

            broker.start()
            await service.operations.resume(who="test")
            await until(lambda: rig.bank.power_kw[0] == -6)
        await until(lambda: rig.bank.power_kw.tolist() == [11, 11])
        assert rig.bank.expires_at_s.tolist() == [float("inf")] * 2


async def test_follows_a_signal_and_publishes_events_and_alarms(mosquitto, tmp_path):
    broker = mosquitto()
    signal = {"driver": "mqtt", "max_age_s": 1}
    tables = {"product": {"name": "afrr"}, "meter": [], "signal": signal, "bid": {"kw": 4}}
    config = configured(tmp_path, mqtt=broker.table(), **tables)
    async with broker.listen() as heard:
        async with running(config) as service:

            def followed():
                heard.link.publish(f"{V1}/signal", json.dumps({"time": time.time(), "signal": 0.5}).encode())
                return service.view.latest and service.view.latest.p_reg_kw == 2

            await until(followed)
            await until(lambda: not service.view.latest.available)
            await service.operations.pause(who="test")
            await until(lambda: b'"paused"' in b"".join(heard.on(f"{V1}/alarms")))
        await until(lambda: heard.on(f"{V1}/availability") == [b"online", b"offline"])
    events = heard.json(f"{V1}/events")
    assert (events[0]["event"], events[-1]["event"]) == ("start", "stop")
    assert [e["mode"] for e in events if e["event"] == "mode"] == ["running", "paused"]
    assert [e["available"] for e in events if e["event"] == "reserve"][-2:] == [True, False]
    assert any(e["event"] == "alarm" and e["kind"] == "paused" and e["active"] for e in events)


async def test_commands_are_done_once_answered_and_kept(mosquitto, tmp_path):
    broker = mosquitto()
    config = configured(tmp_path, mqtt=broker.table(commands=["bids", "vehicles"]))
    end = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() + 3600))
    bids = [{"kw": 5, "end": end, "price_eur_mw_h": 7.5}]
    async with broker.listen(f"{V1}/results/+") as heard, build_rig(config)[0].running():
        async with running(config) as service:
            await until(lambda: service.fleet.plugged[0])
            first = await ask(heard, "submit-bids", id="1", bids=bids)
            assert (first["id"], first["ok"], first["repeated"]) == ("1", True, False)
            await until(lambda: service.view.latest.bid.up_kw == 5)
            assert (await ask(heard, "withdraw-bids", id="w", end="tomorrow"))["withdrawal"] == 1
            assert (await ask(heard, "restore-bids", id="r", withdrawal=1))["ok"]
            assert [bid.price_eur_mw_h for bid in service.operations.submitted()] == [7.5]
            assert (await ask(heard, "withdraw-bids", id="2"))["ok"]
            again = await ask(heard, "submit-bids", id="1", bids=bids)
            assert (again["message"], again["repeated"]) == (first["message"], True)
            assert not service.operations.bids.submitted.bids
            assert (await ask(heard, "submit-bids", id="1", bids=[{"kw": 9}]))["error"] == "repeated"

            assert (await ask(heard, "set-vehicle", id="3", charger="a", target_soc=0.9, departure="7:30"))[
                "ok"
            ]
            data = await ask(heard, "set-vehicle", id="3b", charger="a", soc=0.5, capacity_kwh=40)
            assert "reports the SOC itself" in data["warnings"][0] and service.fleet.capacity_kwh[0] == 40
            assert service.fleet.target_soc[0] == 0.9 and service.fleet.departure_utc_s[0] > time.time()
            assert (await ask(heard, "clear-vehicle", id="4", charger="a"))["ok"]
            assert service.fleet.target_soc[0] == 0.3
            assert (await ask(heard, "submit-bids", id="5", bids=bids))["ok"]
        async with running(config) as service:
            assert [bid.up_kw for bid in service.operations.bids.submitted.bids] == [5]


async def test_commands_that_are_not_fresh_or_allowed_are_refused(mosquitto, tmp_path):
    broker, bids, before = mosquitto(), [{"kw": 5}], time.time() - 1
    async with broker.listen() as heard:
        stored = json.dumps({"id": "r", "time": time.time() + 1, "bids": bids}).encode()
        heard.link.publish(f"{V1}/commands/submit-bids", stored, retain=True)
        await until(lambda: heard)
        async with running(configured(tmp_path, mqtt=broker.table(commands=["bids"]))) as service:
            (result,) = await until(lambda: heard.json(f"{V1}/results/submit-bids"))
            assert (result["id"], result["error"]) == ("r", "retained")
            for number, (name, keys, error, text) in enumerate(
                [
                    ("submit-bids", {"bids": bids, "time": time.time() - 31}, "stale", "limit of 30 s"),
                    ("submit-bids", {"bids": bids, "time": before}, "stale", "before the service"),
                    ("submit-bids", {"bids": bids, "time": time.time() + 600}, "future", "clocks"),
                    ("submit-bids", {"bids": bids, "time": None}, "invalid", "time:"),
                    ("submit-bids", {"bids": [{"kW": 5}]}, "invalid", "bids.0.kW"),
                    ("submit-bids", {"bids": bids * 2}, "rejected", "overlap"),
                    ("set-vehicle", {"charger": "a", "charge_now": True}, "disabled", "mqtt.commands"),
                    ("emergency-stop", {}, "invalid", "no such command"),
                ]
            ):
                result = await ask(heard, name, id=str(number), **keys)
                assert (result["id"], result["ok"], result["error"]) == (str(number), False, error)
                assert text in result["message"]
            assert (await ask(heard, "submit-bids", raw=b"[" * 5000))["error"] == "invalid"
            assert (await ask(heard, "submit-bids", raw=bytes(600_000)))["error"] == "size"
            for _ in range(600):
                heard.link.publish(f"{V1}/commands/withdraw-bids", b"{}", replace=False, keep_s=30)
            await until(lambda: any(r["error"] == "rate" for r in heard.json(f"{V1}/results/withdraw-bids")))
            assert not service.operations.bids.submitted.bids


async def test_the_documented_access_rules_confine_a_charger(mosquitto, tmp_path):
    (acl,) = re.findall(r"```text\n(user service.*?)```", (ROOT / "docs/mqtt.md").read_text(), re.S)
    broker = mosquitto(passwords={"service": "one", "a": "two"}, acl=acl)
    mqtt = broker.table("service", commands=["bids"])
    async with running(configured(tmp_path, mqtt=mqtt, charger=[charger("a"), charger("b")])) as service:
        await until(lambda: service.devices.mqtt.link.connected)
        for topic, body in (
            ("commands/submit-bids", {"id": "1", "bids": [{"kw": 5}]}),
            ("frequency", {"frequency_hz": 49.9}),
            ("chargers/b/1/state", {"plugged": True}),
            ("chargers/a/1/state", {"plugged": True}),
        ):
            login = ["-h", "127.0.0.1", "-p", str(broker.port), "-u", "a", "-P", "two", "-q", "1"]
            message = ["-t", f"{V1}/{topic}", "-m", json.dumps({"time": time.time(), **body})]
            await asyncio.to_thread(subprocess.run, [program("mosquitto_pub"), *login, *message], check=True)
        await until(lambda: service.fleet.online[0])
        assert not (service.fleet.online[1] or service.operations.bids.submitted.bids)
        assert service.devices.meters[0].source.latest() is None


@pytest.mark.parametrize(
    ("tables", "text"),
    [
        ({}, "needs this table"),
        ({"mqtt": {"prefix": "a/#"}}, "mqtt.prefix: a topic is printable text without"),
        ({"mqtt": {"prefix": "a/"}}, "empty level"),
        ({"mqtt": {"password": "x"}}, "needs a username"),
        ({"mqtt": {"commands": ["stop"]}}, "'bids' or 'vehicles'"),
        ({"mqtt": {}, "meter": [METER, METER]}, "its own topic"),
        ({"mqtt": {}, "signal": {"driver": "mqqt"}}, 'signal: driver must be "trace" or "mqtt"'),
        (
            {"mqtt": {}, "site": [{"id": "s", "meter": {"driver": "mqtt", "topic": "+"}}]},
            "meter.topic: a topic",
        ),
    ],
)
def test_a_bad_configuration_names_its_cause(tmp_path, tables, text):
    with pytest.raises(InputError, match=re.escape(text)):
        configured(tmp_path, **tables)


def test_the_example_loads_and_its_risks_are_named(tmp_path):
    example = ROOT / "config/mqtt.toml"
    assert "without a login" in "".join(warnings(load_checked(example), BidBook(), 0))
    (tmp_path / "c.toml").write_text(example.read_text().replace("# tls =", "tls ="))
    with pytest.raises(InputError, match=r"mqtt\.tls\.ca: .*ca\.pem: cannot be loaded"):
        load_checked(tmp_path / "c.toml")


def test_devices_on_a_remote_broker_are_emulated_only_on_request(tmp_path):
    config = configured(tmp_path, mqtt={"broker": "broker.invalid:1883"}, meter=[{"driver": "mqtt"}])
    rig, _ = build_rig(config)  # Opens nothing.
    assert (list(rig.rows), rig.grids) == (["a"], [])


def test_aiomqtt_is_not_loaded_without_the_table():
    modules = "fleetreserve.service.service, fleetreserve.commands.emulation"
    code = f"import sys, {modules}; sys.exit('aiomqtt' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT, timeout=100)


async def test_declarations_are_retained_and_products_are_bid_and_followed_one_by_one(mosquitto, tmp_path):
    broker = mosquitto()
    more = f'[mqtt]\nbroker = "{broker.address}"\ncommands = ["bids"]\n'
    more += '[product]\nname = "fcr-n"\nbaseline = "declared"\n'
    async with (
        broker.listen(f"{V1}/#") as heard,
        operated(write_config(tmp_path, chargers=1, kw=5, more=more), soc=0.94) as rig,
    ):
        await until(lambda: rig.service.devices.mqtt_connected)
        await rig.run(7)
        fixed = await rig.get("baselines")
        await until(lambda: fixed in (each["baselines"] for each in heard.json(f"{V1}/baselines")))
        async with broker.listen(f"{V1}/baselines") as later:
            assert (await until(lambda: later.json(f"{V1}/baselines")))[0]["baselines"] == fixed != []
        bids = [{"fcr_d_up_kw": 2}, {"kw": 4}]
        assert (await ask(heard, "submit-bids", id="1", time=rig.clock.utc(), bids=bids))["ok"]
        assert (await ask(heard, "withdraw-bids", id="2", time=rig.clock.utc(), product="fcr-n"))["ok"]
        await rig.run()
        await until(lambda: any(each.get("fcr_d_up_kw") for each in heard.json(f"{V1}/events")))
    last = {event["event"]: event for event in heard.json(f"{V1}/events")}
    assert (last["bid"]["up_kw"], last["bid"]["fcr_d_up_kw"]) == (5, 2)
    assert (last["nem"]["product"], last["nem"]["active"]) == ("fcr-n", True)
    assert last["baseline"]["start"] == fixed[-1]["start"]
