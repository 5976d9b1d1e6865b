"""What an operator sees of a billing backend."""

import json
from types import SimpleNamespace

from drivers.ocpp.upstream.store import SET_ASIDE_NAME
from tests.drivers.ocpp.backend import Backend
from tests.drivers.ocpp.rig import V16, Rig
from tests.fleetreserve.operator.rig import charger, running, write_config
from tests.support import until


async def seen(rig, seconds):
    for _ in range(seconds):
        rig.clock.advance(1)
        await rig.service.run(1)
    status = await rig.get("status")
    alarms = {alarm["kind"]: alarm["text"] for alarm in status["alarms"] if "upstream" in alarm["kind"]}
    metrics = (await rig.client.get(f"http://{rig.service.http_address}/metrics")).text
    return SimpleNamespace(status=status.get("upstream"), alarms=alarms, metrics=metrics.splitlines())


async def test_an_outage_shows_in_the_api_the_alarms_and_the_metrics(tmp_path):
    backend, stations = await Backend().start(), Rig()
    upstream = f"upstream = {{ url = {json.dumps(backend.table['url'])}, max_held_messages = 2 }}"
    async with running(write_config(tmp_path, chargers=1, more=charger("billed", upstream))) as rig:
        stations.address = rig.service.devices.ocpp_address
        proxy = rig.service.devices.ocpp.proxies.by_charger["billed"]
        script = await stations.connect(V16, "billed", None)
        await script.boot()
        await script.start()
        assert (await seen(rig, 1)).status["connected"] == 1

        await backend.stop()
        await script.meter(1000)
        away = await seen(rig, 12)
        assert (away.status["away"], away.status["held"], list(away.alarms)) == (1, 1, ["upstream_away"])
        assert "billed" in away.alarms["upstream_away"]
        assert 'fleetreserve_upstream_chargers{state="away"} 1.0' in away.metrics
        assert "fleetreserve_upstream_held_messages 1.0" in away.metrics
        assert [item["upstream"] and item["upstream"]["held"] for item in await rig.get("chargers")] == [
            None,
            1,
        ]
        await script.stop()
        assert "store is full" in (await seen(rig, 1)).alarms["upstream_stuck"]

        await backend.start()
        await until(lambda: not proxy.state.held)
        assert not (await seen(rig, 1)).alarms
        await stations.close()
    await backend.stop()

    (tmp_path / "data" / SET_ASIDE_NAME).write_text("{}\n")
    async with running(write_config(tmp_path, chargers=1)) as rig:
        assert SET_ASIDE_NAME in (await seen(rig, 1)).alarms["upstream_stuck"]
        (tmp_path / "data" / SET_ASIDE_NAME).unlink()
        await until(lambda: not rig.service.devices.ocpp.proxies.store.set_aside)
        after = await seen(rig, 1)
        assert (after.status, after.alarms) == (None, {})
