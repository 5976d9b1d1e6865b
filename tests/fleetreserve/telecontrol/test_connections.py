"""Who may connect, and what a peer that misbehaves can cost."""

import logging
import socket
import struct
from contextlib import suppress

import pytest

from controller.errors import InputError
from drivers.telecontrol import listener
from tests.fleetreserve.telecontrol.rig import START, TEST_ANSWER, TEST_FRAME, Iec, Modbus, audit, running
from tests.support import free_port, until

pytestmark = pytest.mark.usefixtures("no_http")
READ = struct.pack(">HHHBBHH", 1, 0, 6, 1, 4, 0, 2)
GREETINGS = {Iec: START, Modbus: READ}


async def is_served(rig, kind, source="127.0.0.1"):
    with suppress(ConnectionError):
        master = await kind.connect(rig, source)
        master.writer.write(GREETINGS[kind])
        return bool(await master.reader.read(1))
    return False


@pytest.mark.parametrize("kind", GREETINGS)
async def test_only_listed_peers_are_served_and_refusals_do_not_flood_the_log(tmp_path, kind):
    async with running(tmp_path, 'allow = ["127.0.0.2", "127.0.1.0/24", "::1"]\n', ticks=0) as rig:
        for source, allowed in (("127.0.0.2", True), ("127.0.1.77", True), *[("127.0.0.1", False)] * 20):
            assert await is_served(rig, kind, source) == allowed
        refusal = "refused a connection: the address is not in telecontrol.allow"
        assert await audit(rig) == [("telecontrol-refused", f"{kind.protocol} 127.0.0.1", refusal)]
        assert rig.service.telecontrol.counters == {"connections": 2, "refused_connections": 20}


@pytest.mark.parametrize("kind", GREETINGS)
async def test_a_connection_past_the_limit_is_refused_until_another_ends(tmp_path, kind):
    async with running(tmp_path, "max_connections = 2\n", ticks=0) as rig:
        assert [await is_served(rig, kind) for _ in range(3)] == [True, True, False]
        rig.masters[0].writer.close()
        await until(lambda: rig.service.telecontrol.listeners[kind.protocol].connections == 1)
        assert await is_served(rig, kind)
        assert rig.service.telecontrol.status()["refused"] == 1


async def test_garbage_ends_only_its_own_connection_and_logs_no_traceback(tmp_path, caplog):
    async with running(tmp_path) as rig:
        good = await Iec.started(rig)
        for kind, garbage in (
            (Iec, b"GET / HTTP/1.1\r\n\r\n"),
            (Iec, b"\x68\x01\x00"),
            (Iec, b"\x68\x04\xff\x00\x00\x00"),
            (Iec, START + b"\x68\x04\x01\x00\x20\x00"),
            (Iec, START + b"\x68\x06\x20\x00\x00\x00\x64\x01"),
            (Iec, START + b"\x68\x06\x00\x00\x00\x00\x64\x01"),
            (Modbus, b"GET / HTTP/1.1\r\n\r\n"),
            (Modbus, b"\x00\x01\x00\x01\x00\x06" + READ[6:]),
            (Modbus, bytes(12)),
            (Modbus, b"\x00\x01\x00\x00\xff\xff"),
        ):
            master = await kind.connect(rig)
            master.writer.write(garbage)
            assert len(await master.rest()) <= len(START)
        assert rig.service.telecontrol.counters["refused_connections"] == 10
        assert (await good.interrogate())[1] == 50 and await is_served(rig, Modbus)
    assert [record for record in caplog.records if record.exc_info or record.levelno >= logging.ERROR] == []


@pytest.mark.parametrize(("kind", "half"), [(Iec, START[:3]), (Modbus, READ[:8])])
async def test_a_silent_peer_does_not_keep_its_place(tmp_path, kind, half):
    async with running(tmp_path, "idle_s = 0.1\nt1_s = 0.1\nt2_s = 0.05\nt3_s = 0.05\n", ticks=0) as rig:
        master = await kind.connect(rig)
        master.writer.write(half)
        assert await master.rest() in (b"", TEST_FRAME)


async def test_a_flood_of_frames_is_read_in_small_parts_so_that_the_tick_gets_its_turn(tmp_path, monkeypatch):
    monkeypatch.setattr(listener, "_READS_PER_S", 0.001)
    async with running(tmp_path) as rig:
        flood = await Iec.connect(rig)
        flood.writer.write(TEST_FRAME * 5000)
        assert await flood.take(150) == TEST_ANSWER * 25
        await rig.run(2)
        rig.masters.remove(flood)
    assert await flood.rest() == b""
    flood.writer.close()


@pytest.mark.parametrize(("key", "other"), [("iec104", "modbus"), ("modbus", "iec104")])
async def test_a_taken_port_is_named_and_leaves_nothing_open(tmp_path, key, other):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port, other_port = taken.getsockname()[1], free_port()
        servers = f'{key} = "127.0.0.1:{port}"\n{other} = "127.0.0.1:{other_port}"\n'
        message = f"telecontrol.{key}: cannot listen on 127.0.0.1:{port}: Address already in use"
        with pytest.raises(InputError, match=message):
            async with running(tmp_path, servers=servers):
                pass
    socket.create_server(("127.0.0.1", other_port)).close()
