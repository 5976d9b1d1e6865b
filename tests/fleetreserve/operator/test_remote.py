"""Commands from the terminal, through the HTTP API, to emulated OCPP chargers on real sockets."""

import asyncio
import json
import logging

import httpx
import pytest
from typer.testing import CliRunner

from controller.errors import InputError
from controller.fleet.interfaces import Outcome
from controller.fleet.traits import Traits
from fleetreserve.cli import build_app
from fleetreserve.commands.emulation import build_rig
from fleetreserve.service.devices import load_checked
from fleetreserve.service.service import Service
from tests.fleetreserve.operator.rig import charger, write_config
from tests.support import free_port, until


async def test_a_waiting_car_is_started_and_stopped_and_no_tag_is_kept(tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "fleetreserve")
    caplog.set_level(logging.DEBUG, "drivers")
    more = "[control]\nrate_hz = 5\n" + charger("w", 'emulate = { faults = ["waits_for_remote_start"] }')
    more += charger("f", 'auto_start = "SECRET-1"\nemulate = { version = "1.6", faults = ["rcd_tripped"] }')
    path = write_config(tmp_path, chargers=0, http=f"127.0.0.1:{free_port()}", more=more)
    path.write_text(path.read_text().replace('listen = "127.0.0.1:0"', f'listen = "127.0.0.1:{free_port()}"'))
    config = load_checked(path)

    async def control(command, *args):
        words = ["control", command, str(path), *args]
        return await asyncio.to_thread(
            CliRunner().invoke, build_app("control"), words, catch_exceptions=False
        )

    async with Service(config, path=path) as service, build_rig(config)[0].running(None):
        ticking, waiting = asyncio.create_task(service.run()), service.fleet.find("w")
        await until(lambda: waiting.finding and service.fleet.find("f").fault)
        refused = await control("remote-stop", "w", "--json")
        assert (refused.exit_code, json.loads(refused.stdout)["accepted"]) == (1, False)
        assert (await control("remote-start", "w", "--tag", "SECRET-2")).exit_code == 0
        await until(lambda: waiting.session)
        assert (await control("remote-stop", "w")).exit_code == 0
        await until(lambda: not waiting.session)
        with pytest.raises(InputError, match="no connector 2"):
            await control("reset", "w", "--connector", "2")
        path.write_text(path.read_text().replace("SECRET-1", "SECRET-3"))
        await service.reloader.reload(who="test")
        async with httpx.AsyncClient(trust_env=False, verify=False) as client:
            routes = ("chargers", "events", "status")
            said = [(await client.get(f"http://{service.http_address}/api/v1/{r}")).text for r in routes]
        ticking.cancel()
    assert "RCD tripped" in said[0]
    assert "charger-start" in said[1]
    path.write_text(path.read_text().replace("SECRET-3", "SECRET-" * 9))
    with pytest.raises(InputError, match="auto_start") as refusal:
        load_checked(path)
    ours = [record.getMessage() for record in caplog.records if record.name.startswith(("fleet", "drivers"))]
    assert "SECRET" not in str([*said, *ours, config, refusal.value])


async def test_a_refusal_differs_from_bad_input(rig, monkeypatch):
    class Quoting:
        async def operate(self, operation, id_tag=None):
            return Outcome(False, f"Unknown: {id_tag.upper()}.")

    (connector := rig.fleet.find("cp1")).learn(Traits(power_scale=2))
    connector.remote = None
    assert (await rig.get("chargers/cp1"))["commands"] == ["forget"]
    assert (await rig.client.post("chargers/cp1/forget")).json()["accepted"]
    assert "power_scale" not in (await rig.get("chargers/cp1"))["learnt"]
    for route, body, status in [
        ("cp1/reset", None, 409),
        ("cp9/reset", None, 404),
        ("cp1/reset", {"tag": "a"}, 422),
        ("cp1/start", {"tag": ""}, 422),
        ("cp1/start", {"tag": "a\nb"}, 422),
        ("cp1/start?tag=a", None, 422),
    ]:
        assert (await rig.client.post(f"chargers/{route}", json=body)).status_code == status
    connector.remote = Quoting()
    assert (await rig.client.post("chargers/cp1/start", json={"tag": "ab1"})).json()[
        "outcome"
    ] == "Unknown: (the tag)."
    audit = [(event.subject, event.detail["accepted"]) for event in await rig.events("audit")]
    assert audit == [("charger-forget", True), ("charger-reset", False), ("charger-start", False)]

    connector.remote = None
    rig.fill_disk(monkeypatch)
    await rig.run()
    await until(lambda: rig.service.recorder.failure)
    answer = (await rig.client.post("chargers/cp1/forget")).json()
    assert (answer["accepted"], answer["saved"]) == (True, False)
