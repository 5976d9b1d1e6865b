import asyncio
import contextlib
import os
import resource

import psutil
import pytest

from drivers.mqtt import session as links
from drivers.mqtt.connection import Connection
from drivers.mqtt.session import Link
from tests.support import until


async def test_only_a_stored_message_counts_as_retained(mosquitto):
    broker = mosquitto()
    async with broker.listen("a/+") as early:
        early.link.publish("a/b", b"1", retain=True)
        assert await until(lambda: early) == [("a/b", b"1", False)]
        async with broker.listen("a/+") as late:
            assert await until(lambda: late) == [("a/b", b"1", True)]


async def test_availability_follows_start_death_and_stop(mosquitto):
    broker = mosquitto()
    async with broker.listen() as heard:
        async with Link(broker.settings(), availability="up") as link:
            await until(lambda: heard.on("up") == [b"online"])
            link._connection.close()
            await until(lambda: heard.on("up") == [b"online", b"offline", b"online"])
            heard.link.publish("up", b"offline", retain=True)  # The late will of a predecessor.
            await until(lambda: heard.on("up")[3:] == [b"offline", b"online"])
            link.publish("last", b"words")
        await until(lambda: heard.on("up")[5:] == [b"offline"])
        assert heard.on("last") == [b"words"]


async def test_after_an_outage_only_what_is_still_current_is_sent(mosquitto):
    broker, got, changes = mosquitto(), [], []
    link = Link(broker.settings())
    link.subscribe("#", lambda message: got.append(message.payload))
    link.watchers.append(changes.append)
    async with link:
        await until(lambda: link.connected)
        broker.kill()
        await until(lambda: not link.connected)
        link.publish("short-lived", b"gone", keep_s=0)
        for payload in (b"old", b"new"):
            link.publish("state", payload, keep_s=60)
        for payload in (b"first", b"second"):
            link.publish("events", payload, replace=False, keep_s=60)
        broker.start()
        await until(lambda: b"second" in got)
    assert got == [b"new", b"first", b"second"]
    assert changes == [True, False, True, False]


async def test_a_hung_broker_costs_bounded_memory_and_is_given_up(mosquitto, monkeypatch):
    monkeypatch.setattr(links, "MAX_WAITING_BYTES", 2**20)
    broker = mosquitto()
    async with Link(broker.settings(keepalive_s=1)) as link:
        await until(lambda: link.connected)
        broker.freeze()
        taken = 0
        for _ in range(500):
            taken += link.publish("bulk", bytes(100_000), replace=False)
            await asyncio.sleep(0)
        assert taken < 200  # The outbox and the kernel's buffers.
        await until(lambda: not link.connected)
        broker.thaw()
        await until(lambda: link.connected)


async def test_stopping_does_not_wait_for_a_hung_broker_or_leave_a_socket(mosquitto, monkeypatch):
    monkeypatch.setattr(links, "_GOODBYE_S", 0.1)
    broker = mosquitto()

    def sockets():
        return [c for c in psutil.Process().net_connections() if c.raddr and c.raddr.port == broker.port]

    async with Link(broker.settings()) as link, Link(broker.settings()) as second:
        await until(lambda: link.connected and second.connected)
        await second.stop()
        broker.freeze()
        await second.start()  # Its greeting is never answered.
        await until(lambda: len(sockets()) == 2)
    assert not sockets()


async def test_works_with_descriptors_beyond_the_reach_of_select(mosquitto):
    broker = mosquitto()
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 4096)), hard))
    held = [os.open(os.devnull, os.O_RDONLY) for _ in range(2000)]
    try:
        async with broker.listen() as heard:
            heard.link.publish("a", b"1")
            await until(lambda: heard)
    finally:
        for descriptor in held:
            os.close(descriptor)
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


async def test_tls_with_password_and_client_certificate_carries_bursts(mosquitto):
    broker = mosquitto(passwords={"ann": "secret"}, client_certificates=True)
    payloads = [bytes(300_000), *(b"%d" % n for n in range(500))]
    async with broker.listen("#", "ann") as heard:
        for payload in payloads:
            heard.link.publish("a", payload, replace=False, keep_s=60)
        await until(lambda: len(heard) == len(payloads))
    assert heard.on("a") == payloads


@pytest.mark.parametrize(
    ("keys", "cause"), [({"password": "wrong-word"}, "Not authorized"), ({"tls": True}, "CERTIFICATE_VERIFY")]
)
async def test_a_refusal_is_logged_with_its_cause(mosquitto, caplog, keys, cause):
    broker = mosquitto(passwords={"ann": "secret"}, tls=True)
    async with Link(broker.settings("ann", **keys)) as link:
        await until(lambda: cause in caplog.text)
        assert not link.connected
    assert "wrong-word" not in caplog.text


async def test_neither_a_huge_packet_nor_a_failing_handler_breaks_the_link(mosquitto):
    broker, got = mosquitto(), []
    link = Link(broker.settings(), max_packet_bytes=1000)
    link.subscribe("a", lambda message: 1 / 0)
    link.subscribe("a", got.append)
    async with link, broker.listen("none") as other:
        await until(lambda: link.connected)
        for payload in (bytes(2000), b"small"):
            other.link.publish("a", payload, replace=False, keep_s=60)
        assert await until(lambda: got) == [("a", b"small", False)]
    assert (link.counters["connections"], link.counters["errors"]) == (1, 1)


async def test_a_stop_that_meets_the_brokers_answer_still_stops(mosquitto, monkeypatch):
    opened, real_open = asyncio.Event(), Connection.open

    async def open_and_lose_a_cancellation(connection):
        await real_open(connection)
        opened.set()
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.sleep(60)

    monkeypatch.setattr(Connection, "open", open_and_lose_a_cancellation)
    link = Link(mosquitto().settings())
    await link.start()
    await opened.wait()
    await asyncio.wait_for(link.stop(), 10)
    assert not link.connected
