import asyncio
import json
import logging
import re
import ssl
from contextlib import asynccontextmanager

import pytest
import trustme

from controller.errors import InputError
from drivers.config.base import parse_settings
from drivers.config.webhook import WebhookSettings
from drivers.webhook import NotDelivered, post
from fleetreserve.monitoring import webhook
from fleetreserve.web import models
from tests.fleetreserve.operator.rig import running, write_config
from tests.support import free_port, until

OK, BUSY = b"HTTP/1.1 204 No Content\r\n\r\n", b"HTTP/1.1 503 Busy\r\n\r\n"


class Receiver:
    """Gives its `answers` in turn, and the last from then on. None is silence."""

    def __init__(self, answers):
        self.answers, self.heads, self.bodies, self.taken = list(answers), [], [], []

    async def serve(self, reader, writer):
        self.heads.append((await reader.readuntil(b"\r\n\r\n")).decode())
        size = int(re.search(r"Content-Length: (\d+)", self.heads[-1])[1])
        self.bodies.append(json.loads(await reader.readexactly(size)))
        answer = self.answers.pop(0) if len(self.answers) > 1 else self.answers[0]
        self.taken += [self.bodies[-1]] if answer == OK else []
        if answer is None:
            await reader.read()
        else:
            writer.write(answer)
        writer.close()

    def story(self):
        return [f"{body['kind']} {body['state']}" for body in self.taken]


@asynccontextmanager
async def receiving(*answers, tls=None):
    receiver = Receiver(answers)
    async with await asyncio.start_server(receiver.serve, "127.0.0.1", 0, ssl=tls) as server:
        receiver.url = f"http{'s' * bool(tls)}://127.0.0.1:{server.sockets[0].getsockname()[1]}/hooks/SECRET1"
        yield receiver


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(webhook, "_FIRST_PAUSE_S", 0.01)
    monkeypatch.setattr(webhook, "_LONGEST_PAUSE_S", 0.02)


def config(folder, hook, more=""):
    return write_config(folder, more=f'[webhook]\nurl = "{hook.url}"\n{more}\n')


def settings(**keys):
    return parse_settings(WebhookSettings, keys, source="fleet.toml")


async def switch(rig, *actions):
    for action in actions:
        await getattr(rig.operations, action)(who="")
        await rig.run()


async def test_an_outage_is_an_alarm_and_loses_neither_messages_nor_their_order(tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    more = 'name = "Depot"\nheaders = { authorization = "Bearer SECRET2" }'
    async with receiving(BUSY) as hook, running(config(tmp_path, hook, more)) as rig:
        await switch(rig, "pause", "resume", "emergency_stop", "resume")
        await until(lambda: len(hook.bodies) > 3)
        await rig.run(32)
        status = await rig.get("status")
        models.WebhookStatus.model_validate(status["webhook"], extra="forbid")
        assert [alarm["text"] for alarm in status["alarms"]] == [
            "Alarms do not reach the webhook: it answered 503"
        ]
        assert status["webhook"]["waiting"] == 4 and len({body["id"] for body in hook.bodies}) == 1
        hook.answers = [OK]
        await until(lambda: len(hook.taken) == 4)
        await until(lambda: not rig.service.recorder.get("webhook/messages"))
        await rig.run()
        assert (await rig.get("status"))["alarms"] == []
        metrics = (await rig.client.get(f"http://{rig.service.http_address}/metrics")).text
    assert hook.story() == ["paused raised", "paused cleared", "stopped raised", "stopped cleared"]
    assert re.fullmatch(r"Depot: CRITICAL stopped at \S+Z: Emergency stop: .*", hook.taken[2]["text"])
    assert (
        hook.heads[0].startswith("POST /hooks/SECRET1 ")
        and "\nAuthorization: Bearer SECRET2\r" in hook.heads[0]
    )
    assert 'driver="webhook",event="delivered"} 4' in metrics
    stored = "".join(p.read_text(errors="replace") for p in (tmp_path / "data").iterdir() if p.is_file())
    assert not re.search(r"SECRET\d", caplog.text + metrics + str(status) + stored)


async def test_a_silent_receiver_holds_up_no_tick_and_the_newest_messages_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(webhook, "MAX_WAITING", 2)
    monkeypatch.setattr(webhook, "_LAST_WORDS_S", 0.01)
    async with receiving(None) as hook:
        async with running(path := config(tmp_path, hook, "timeout_s = 120")) as rig:
            await switch(rig, "pause")
            await until(lambda: hook.bodies)
            await switch(rig, "resume", "emergency_stop", "resume")
            status = await rig.get("status")
            assert (status["ticks"], status["webhook"]["waiting"], status["webhook"]["dropped"]) == (4, 2, 2)
        hook.answers = [OK]
        async with running(path):
            await until(lambda: len(hook.taken) == 2)
    assert hook.story() == ["stopped raised", "stopped cleared"]


async def test_an_alarm_that_ends_during_a_restart_is_cleared(tmp_path):
    async with receiving(OK) as hook:
        async with running(path := config(tmp_path, hook)) as rig:
            await switch(rig, "pause")
            await rig.operations.resume(who="")
        async with running(path) as rig:
            await rig.run()
            assert hook.story() == ["paused raised"]
            rig.clock.advance(3600)
            await rig.run()
    assert [line for line in hook.story() if "paused" in line] == ["paused raised", "paused cleared"]


@pytest.mark.usefixtures("worker_on_a_thread")
async def test_a_reload_brings_the_webhook_up_to_date_with_what_is_severe_enough(tmp_path, rig):
    async with receiving(OK) as hook:
        await switch(rig, "emergency_stop")
        assert "webhook" not in await rig.get("status")
        config(tmp_path, hook, 'severity = "critical"')
        await rig.service.reloader.reload(who="")
        await rig.run()
        await switch(rig, "resume", "pause", "resume", "emergency_stop")
        await until(lambda: len(hook.taken) == 3)
    assert hook.story() == ["stopped raised", "stopped cleared", "stopped raised"]


async def test_a_refused_message_gives_way_and_a_chargers_words_stay_text(tmp_path):
    refusals = [b"HTTP/1.1 400 Bad\r\n\r\n"] * 3
    async with receiving(*refusals, OK) as hook, running(config(tmp_path, hook, "text_only = true")) as rig:
        for text in ("first", None, "<!channel> @everyone [bank](http://x)\n" + "x" * 9000):
            rig.service.view.alarms.update({"stopped": text} if text else {}, 0, 0)
        await until(lambda: len(hook.taken) == 2)
    assert "CLEARED" in hook.taken[0]["text"] and list(hook.taken[1]) == ["text"]
    assert len(hook.taken[1]["text"]) < 2000 and not set("<>@[]\n") & set(hook.taken[1]["text"])


async def test_each_failure_is_named_and_no_redirect_is_followed():
    async with receiving(OK) as elsewhere:
        for answer, cause, pause_s in [
            (f"HTTP/1.1 307 Go\r\nLocation: {elsewhere.url}\r\n\r\n".encode(), "not followed", 0),
            (b"HTTP/1.1 100 Go on\r\n\r\nHTTP/1.1 429 Wait\r\nretry-after: 7\r\n\r\n", "429", 7),
            (b"SSH-2.0\r\n\r\n", "not HTTP", 0),
            (b"", "without an HTTP answer", 0),
            (b"x" * 100_000, "without an HTTP answer", 0),
            (None, "no answer within", 0),
        ]:
            async with receiving(answer) as hook:
                with pytest.raises(NotDelivered) as failure:
                    await post(settings(url=hook.url, timeout_s=0.2 if answer is None else 60), b"{}")
            assert cause in failure.value.cause and failure.value.retry_after_s == pause_s
        assert elsewhere.heads == []
    with pytest.raises(NotDelivered) as failure:
        await post(settings(url=f"http://127.0.0.1:{free_port()}/"), b"{}")
    assert failure.value.cause == "connection refused"


async def test_tls_is_verified_and_a_login_in_the_address_is_sent(tmp_path):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    async with receiving(OK, tls=tls) as hook:
        url = hook.url.replace("//", "//ann:p%40ss@") + "?to=ü"
        with pytest.raises(NotDelivered) as failure:
            await post(settings(url=url), b"{}")
        assert "certificate" in failure.value.cause
        await post(settings(url=url, ca=tmp_path / "ca.pem"), b"{}")
    (head,) = hook.heads
    assert "?to=%C3%BC HTTP" in head and "Authorization: Basic YW5uOnBAc3M=" in head


@pytest.mark.parametrize(
    "keys",
    [
        {"url": "ftp://host/SECRET"},
        {"url": "host/SECRET"},
        {"url": "http://host:SECRET/"},
        {"url": "http://host/SECRET\r\nX: y"},
        {"url": "http://a..b/SECRET"},
        {"url": "http://host/", "headers": {"X-Key": "SECRET\r\nX: y"}},
        {"url": "http://host/", "headers": {"content-length": "SECRET"}},
        {"url": "http://host/SECRET", "ca": "missing.pem"},
    ],
)
def test_bad_settings_are_refused_without_quoting_the_secret(keys):
    with pytest.raises(InputError) as refusal:
        settings(**keys)
    assert "SECRET" not in str(refusal.value)
