import asyncio
import json
import logging

import pytest

from controller.errors import InputError
from fleetreserve.access import tokens
from fleetreserve.commands.common.service_table import TOKEN_VARIABLE
from tests.fleetreserve.access.rig import bearer, command, new_token
from tests.fleetreserve.operator.rig import running, write_config
from tests.support import until


async def name_of(rig, secret):
    return (await rig.client.get("whoami", headers=bearer(secret))).json()["name"]


async def test_rotation_and_revocation_apply_at_once_and_outlast_a_restart(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    async with running(write_config(tmp_path)) as rig:
        first, gone = await new_token(rig, "trader", "operate"), await new_token(rig, "Jörg", "read")
        second = (await rig.client.post("tokens/trader/rotate")).json()["token"]
        third = (await rig.client.post("tokens/TRADER/rotate", json={"overlap_s": 60})).json()["token"]
        assert await name_of(rig, gone) == "Jörg"
        assert (await rig.client.delete("tokens/jörg")).json()["saved"]
        secrets = (first, second, third, gone)
        assert [await name_of(rig, secret) for secret in secrets] == [None, "trader", "trader", None]
    async with running(write_config(tmp_path, service="")) as rig:
        assert [await name_of(rig, secret) for secret in secrets] == [None, "trader", "trader", None]
        rig.clock.advance(61)
        assert [await name_of(rig, secret) for secret in secrets] == [None, None, "trader", None]
        assert (await rig.client.post("pause", headers=bearer(third))).is_success
    stored = b"".join(path.read_bytes() for path in (tmp_path / "data").iterdir() if path.is_file())
    assert b"trader" in stored
    assert not any(s[4:].encode() in stored or s[4:] in caplog.text for s in secrets)


async def test_the_audit_log_names_the_token(rig):
    secret = await new_token(rig, "night-shift", "operate")
    await rig.client.post("pause", headers=bearer(secret) | {"X-Operator": "Ann"})
    await rig.client.post("resume")
    assert [(event.subject, event.detail["who"]) for event in await rig.events("audit")] == [
        ("create-token", "http 127.0.0.1"),
        ("pause", "Ann (token night-shift, http 127.0.0.1)"),
        ("resume", "token service.token, http 127.0.0.1"),
    ]


async def test_bad_requests_change_nothing(rig, monkeypatch):
    secret = await new_token(rig, "ann", "read")
    for verb, route, body, status, cause in [
        ("POST", "tokens", {"name": "ANN", "role": "administer"}, 422, "already"),
        ("POST", "tokens", {"name": "Service.Token", "role": "read"}, 422, "choose another"),
        ("POST", "tokens", {"name": "a, http 1.2.3.4", "role": "read"}, 422, "name: must be"),
        ("POST", "tokens", {"name": "a\n", "role": "read"}, 422, "name: must be"),
        ("POST", "tokens", {"name": "..", "role": "read"}, 422, "name: must be"),
        ("POST", "tokens", {"name": "bo", "role": "stop"}, 422, "role"),
        ("POST", "tokens/ann/rotate", {"overlap_s": 1e9}, 422, "overlap_s"),
        ("POST", "tokens/bo/rotate", None, 404, "no token 'bo'"),
        ("DELETE", "tokens/service.token", None, 422, "configuration file"),
    ]:
        response = await rig.client.request(verb, route, json=body)
        assert (response.status_code, cause in response.json()["detail"]) == (status, True), response.text
    monkeypatch.setattr(tokens, "MAX_TOKENS", 1)
    assert "limit" in (await rig.client.post("tokens", json={"name": "bo", "role": "read"})).text
    assert [(token["name"], token["role"]) for token in await rig.get("tokens")] == [("ann", "read")]
    assert await name_of(rig, secret) == "ann"


async def test_a_full_disk_stops_new_tokens_but_not_a_revocation(rig, monkeypatch):
    secret = await new_token(rig, "leaked", "administer")
    rig.fill_disk(monkeypatch)
    await rig.run()
    await until(lambda: rig.service.recorder.failure)
    assert (await rig.client.post("tokens/leaked/rotate")).status_code == 503
    assert await name_of(rig, secret) == "leaked"
    assert (await rig.client.delete("tokens/leaked")).json()["saved"] is False
    assert await name_of(rig, secret) is None


async def test_a_request_that_is_still_arriving_does_not_outlive_its_token(rig):
    secret, revoked = await new_token(rig, "slow", "administer"), asyncio.Event()

    async def body():
        yield b'{"name": "heir",'
        await revoked.wait()
        yield b'"role": "administer"}'

    request = asyncio.create_task(rig.client.post("tokens", content=body(), headers=bearer(secret)))
    while not (await rig.get("tokens"))[0]["last_used"]:
        await asyncio.sleep(0.01)
    await rig.client.delete("tokens/slow")
    revoked.set()
    assert (await request).status_code == 401


async def test_the_commands(tmp_path, rig, monkeypatch):
    path = tmp_path / "fleet.toml"
    first = (await command("token", "create", path, "ann", "--role", "Operate")).stdout.strip()
    second = json.loads((await command("token", "rotate", path, "ann", "--json")).stdout)["token"]
    listed = (await command("token", "list", path)).stdout
    assert "ann" in listed and "operate" in listed and second not in listed
    monkeypatch.setenv(TOKEN_VARIABLE, first)
    with pytest.raises(InputError, match="no such token"):
        await command("control", "pause", path)
    monkeypatch.setenv(TOKEN_VARIABLE, second)
    await command("control", "pause", path)
    assert "(token ann, " in (await rig.events("audit"))[-1].detail["who"]
    with pytest.raises(InputError, match="ann has the role operate, and this needs administer"):
        await command("token", "revoke", path, "ann")
    monkeypatch.delenv(TOKEN_VARIABLE)
    rotated = await command("token", "rotate", path, "ann", "--overlap", "60")
    assert " CEST" in rotated.stderr and " CEST" in listed
    await command("token", "revoke", path, "ann")
    assert json.loads((await command("token", "list", path, "--json")).stdout) == {"tokens": []}
