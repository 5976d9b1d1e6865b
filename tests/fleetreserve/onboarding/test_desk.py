"""Onboarding in the running service, with logins over real sockets."""

import asyncio
import base64
import socket
from urllib.parse import quote

from websockets.asyncio.client import connect
from websockets.exceptions import InvalidStatus

from tests.fleetreserve.operator.rig import running, write_config

KEY = bytes(range(200, 220))


async def admitted(rig, name, password=None):
    login = password and {
        "Authorization": f"Basic {base64.b64encode(name.encode() + b':' + password).decode()}"
    }
    url = f"ws://{rig.service.devices.ocpp_address}/{quote(name, safe='')}"
    try:
        async with connect(url, subprotocols=["ocpp1.6"], additional_headers=login, proxy=None):
            return True
    except InvalidStatus:
        return False


async def post(rig, route, status=200, **body):
    response = await rig.client.post(f"onboarding/{route}", json=body)
    assert response.status_code == status, response.text
    return response.json()


async def test_from_no_charger_to_a_fleet_that_outlives_a_restart(tmp_path, caplog):
    path = write_config(tmp_path, chargers=0)
    sound = path.read_text()
    async with running(path) as rig:
        for name, password in (("new", KEY), ("new", b"impostor"), ("<b>\x1b", None)):
            assert not await admitted(rig, name, password)
        real, _, odd = (await rig.get("onboarding/knocks"))["knocks"]
        assert (real["id"], real["login"], odd["id"]) == ("new", "password", "<b>\\x1b")
        assert not await rig.get("chargers")

        path.write_text(sound + "a slip in the file must not matter")
        settings = {"max_charge_kw": 11, "name": "Bay 7"}
        assert "impostor" in (await post(rig, "adopt", 422, id="new", settings=settings))["detail"]
        await post(rig, "adopt", id="new", settings=settings, knock=real["key"])
        logins = [await admitted(rig, "new", password) for password in (b"impostor", None, KEY)]
        assert logins == [False, False, True]
        await post(rig, "adopt", 422, id="new", settings={**settings, "password": "a-take-over"})
        await post(rig, "change", 422, ids=["new"], settings={"password": {"file": "fleet.toml"}})
        assert [knock["id"] for knock in (await rig.get("onboarding/knocks"))["knocks"]] == [odd["id"]]

        sheet = b"id,kw,password,upstream\na,11,a-secret-of-charger-a,ws://127.0.0.1:1/x\nb,11,,\n"
        await post(rig, "import", content=base64.b64encode(sheet).decode())
        assert await admitted(rig, "b")
        await post(rig, "remove", ids=["b"])
        assert not await admitted(rig, "b")
        path.write_text(sound)
        assert "as it was" in (await rig.client.post("reload")).json()["message"]
        assert [c["id"] for c in await rig.get("chargers", search="bay")] == ["new"]
        told = f"{await rig.get('onboarding/chargers')} {await rig.events('audit')} {caplog.text}"
        assert "chargers-adopt" in told and "ws://127.0.0.1:1/x" in told
        assert "a-secret-of" not in told and "scrypt" not in told
    async with running(path) as rig:
        assert [(c["id"], c["name"]) for c in await rig.get("chargers")] == [("new", "Bay 7"), ("a", None)]
        assert await admitted(rig, "new", KEY)


async def test_a_change_that_cannot_be_put_in_force_is_taken_back(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        path = write_config(tmp_path, chargers=0)
        listen = f'listen = "127.0.0.1:{taken.getsockname()[1]}"'
        path.write_text(path.read_text().replace('listen = "127.0.0.1:0"', listen))
        async with running(path) as rig:
            assert (await rig.get("onboarding/knocks"))["listen"] is None
            await post(rig, "import", 422, content=base64.b64encode(b"id,kw\na,11").decode())
            assert '"a"' not in await asyncio.to_thread((tmp_path / "data" / "chargers.json").read_text)
