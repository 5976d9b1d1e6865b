"""Onboarding in the running service, with logins over real sockets."""

import base64
import socket
from urllib.parse import quote

import pytest
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from websockets.exceptions import InvalidStatus

from controller.clock import VirtualClock
from controller.errors import InputError
from drivers.ocpp.transport.handshake import Request
from fleetreserve.onboarding import offline
from fleetreserve.onboarding.adoption import adoption
from fleetreserve.onboarding.edits import Named
from fleetreserve.onboarding.knocks import Knocks
from fleetreserve.service.devices import load_checked
from tests.fleetreserve.operator.rig import running, write_config
from tests.support import until

KEY = bytes(range(200, 220))


async def admitted(rig, name, password=None, stay_until=lambda: True):
    login = password and {
        "Authorization": f"Basic {base64.b64encode(name.encode() + b':' + password).decode()}"
    }
    url = f"ws://{rig.service.devices.ocpp_address}/{quote(name, safe='')}"
    try:
        async with connect(url, subprotocols=["ocpp1.6"], additional_headers=login, proxy=None):
            return bool(await until(stay_until))
    except InvalidStatus:
        return False


async def post(rig, route, status=200, **body):
    response = await rig.client.post(f"onboarding/{route}", json=body)
    assert response.status_code == status, response.text
    return response.json()


@pytest.fixture
async def backend():
    """Its address, and the path and login of each connection."""
    logins = []

    async def note(link):
        logins.append((link.request.path, base64.b64decode(link.request.headers["Authorization"].split()[1])))
        await link.wait_closed()

    async with serve(note, "127.0.0.1", 0, subprotocols=["ocpp1.6"]) as server:
        yield f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}/x", logins


async def test_from_no_charger_to_a_fleet_that_outlives_a_restart(tmp_path, caplog, backend):
    backend_url, backend_logins = backend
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

        sheet = (
            f"id,kw,password,backend,backend password\na,11,a-secret-of-a,{backend_url},a-secret-of-x\nb,11"
        )
        await post(rig, "import", content=base64.b64encode(sheet.encode()).decode())
        assert await admitted(rig, "a", b"a-secret-of-a", stay_until=lambda: backend_logins)
        assert backend_logins[0] == ("/x/a", b"a:a-secret-of-x")
        assert await admitted(rig, "b")
        await post(rig, "remove", ids=["b"])
        assert not await admitted(rig, "b")
        path.write_text(sound)
        assert "as it was" in (await rig.client.post("reload")).json()["message"]
        assert [c["id"] for c in await rig.get("chargers", search="bay")] == ["new"]
        told = f"{await rig.get('onboarding/chargers')} {await rig.events('audit')} {caplog.text}"
        assert "chargers-adopt" in told and backend_url in told
        assert "a-secret-of" not in told and "scrypt" not in told
    async with running(path) as rig:
        assert [(c["id"], c["name"]) for c in await rig.get("chargers")] == [("new", "Bay 7"), ("a", None)]
        assert await admitted(rig, "new", KEY)


@pytest.mark.parametrize("key", ["password", "Password", "authorization key"])
def test_a_typed_password_outranks_a_knock_however_its_key_is_spelt(key):
    knocks = Knocks(VirtualClock(0))
    knocks.hear(Request(charger_id="a", key=b"", offered=(), login=b"a:the-rival"), "127.0.0.1")
    [edit], _ = adoption("a", {key: "the-right-one"}, knocks.waiting()).edits()
    assert edit.values == {"password": "the-right-one"}
    for blank in ({key: " "}, {key: None}, {"certificate name": "-"}):
        with pytest.raises(InputError, match="is empty"):
            adoption("a", blank, knocks.waiting())


@pytest.mark.usefixtures("worker_on_a_thread")
async def test_a_sheet_keeps_its_order_and_its_chargers_follow_a_renamed_site(tmp_path):
    path = write_config(tmp_path, chargers=0, more='[[site]]\nid = "yard"\nimport_kw = 20\n')
    async with running(path) as rig:
        sheet = b"id,kw,site,emulate.id_tag\na,11,yard,A-REAL-TAG\nb,11,\nc,11,yard"
        await post(rig, "import", content=base64.b64encode(sheet).decode())
        assert [charger["id"] for charger in await rig.get("chargers")] == ["a", "b", "c"]
        assert "A-REAL-TAG" not in str(await rig.get("onboarding/chargers"))

        path.write_text(path.read_text().replace('"yard"', '"depot"'))
        remedy = 'former_id = "yard"'
        refusal = (await rig.client.post("reload")).json()["detail"]
        assert "chargers.json" in refusal and remedy in refusal
        path.write_text(path.read_text() + remedy)
        assert (await rig.client.post("reload")).status_code == 200
        assert [rig.fleet.find(name).spec.site for name in "abc"] == ["depot", None, "depot"]
        await post(rig, "change", ids=["b"], settings={"site": "depot", "profile": "generic"})
    stored = tmp_path / "data" / "chargers.json"
    assert "yard" not in stored.read_text()
    stored.write_text(stored.read_text().replace("generic", "gone"))
    with pytest.raises(InputError, match=r"kept in .*chargers\.json"):
        load_checked(path)


@pytest.mark.usefixtures("worker_on_a_thread")
async def test_a_change_that_fails_half_way_is_taken_back(tmp_path, monkeypatch):
    path = write_config(tmp_path, chargers=0)
    (tmp_path / "data").mkdir()
    offline.apply(path, Named(ids=["old"], action="put", settings={"kw": 7}))
    kept = (tmp_path / "data" / "chargers.json").read_bytes()
    async with running(path) as rig:
        configure = rig.service.devices.ocpp.configure

        def refuse_the_last(chargers):
            if len(chargers) == 301:
                raise InputError("a profile has changed on disk")
            configure(chargers)

        monkeypatch.setattr(rig.service.devices.ocpp, "configure", refuse_the_last)
        sheet = "id,kw,site\nold,22\n" + "".join(f"c{n},11\n" for n in range(300))
        await post(rig, "import", 422, content=base64.b64encode(sheet.encode()).decode())
        assert [charger["id"] for charger in await rig.get("chargers")] == ["old"]
        assert rig.fleet.find("old").spec.max_charge_kw == 7
    assert (tmp_path / "data" / "chargers.json").read_bytes() == kept


async def test_a_port_that_no_charger_needs_may_be_taken(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        path = write_config(tmp_path, chargers=0)
        listen = f'listen = "127.0.0.1:{taken.getsockname()[1]}"'
        path.write_text(path.read_text().replace('listen = "127.0.0.1:0"', listen))
        async with running(path) as rig:
            assert (await rig.get("onboarding/knocks"))["listen"] is None
