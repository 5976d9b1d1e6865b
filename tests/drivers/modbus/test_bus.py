"""Late, stray and broken replies, as the trackers named in docs/devices.md report them."""

import asyncio
import contextlib
import itertools
import time
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from drivers.config.base import HostPort
from drivers.modbus.bus import (
    DeviceError,
    Endpoint,
    Link,
    RefusedError,
    answers,
    find_rtu_reply,
    find_tcp_reply,
)
from tests.drivers.modbus.scripted import mbap, serving
from tests.support import free_port, until

H = bytes.fromhex
# A real SDM630's exchange, from https://github.com/volkszaehler/mbmd/issues/63.
READ, RTU_READ, RTU_REPLY = H("04 0000 0002"), H("01 04 0000 0002 71cb"), H("01 04 04 4367af55 e210")
REPLY, OTHER_RTU_REPLY, NEIGHBOUR = RTU_REPLY[1:-2], H("01 04 04 4088fa31 ed1a"), H("02 04 04 408b6a89 4268")
OTHER = OTHER_RTU_REPLY[1:-2]


def link_to(port, rtu=False):
    return Link(Endpoint(HostPort("127.0.0.1", port), rtu, 9600, "none", 1), Counter())


@contextlib.asynccontextmanager
async def linked(*script, rtu=False):
    """Each step answers one request, the last all further ones, with bytes to send and seconds to wait."""
    steps = itertools.chain(script, itertools.repeat(script[-1]))

    async def respond(writer, request):
        for action in next(steps)(int.from_bytes(request[:2])):
            if action is None:
                writer.close()
            elif isinstance(action, bytes):
                writer.write(action)
            else:
                await asyncio.sleep(action)

    async with serving(respond) as port:
        with contextlib.closing(link_to(port, rtu)) as link:
            yield link


def good(transaction):
    return [mbap(transaction, 1, REPLY)]


async def test_a_late_reply_is_never_the_answer_to_the_next_request():
    async with linked(lambda t: [0.15, mbap(t + 1, 1, OTHER)], lambda t: [0.1, *good(t)]) as link:
        with pytest.raises(DeviceError, match="no reply within"):
            await link.request(1, READ, 0.05)
        assert await link.request(1, READ, 0.5) == REPLY
        assert (link.counters["timeouts"], link.counters["connects"]) == (1, 2)


async def test_a_cancelled_request_leaves_nothing_behind():
    async with linked(lambda _: [0.1, OTHER_RTU_REPLY], lambda _: [RTU_REPLY], rtu=True) as link:
        pending = asyncio.create_task(link.request(1, READ, 5))
        await until(lambda: link.counters["requests"])
        pending.cancel()
        assert await link.request(1, READ, 5) == REPLY
        assert link.counters["connects"] == 1


@pytest.mark.parametrize(
    "step",
    [
        pytest.param(lambda t: [mbap(t - 1, 1, OTHER) + mbap(t, 1, REPLY)], id="after a stale reply"),
        pytest.param(lambda t: [mbap(0, 1, OTHER), 0.01, mbap(t, 1, REPLY)], id="after transaction 0"),
        pytest.param(lambda t: [mbap(t, 1, REPLY) * 2], id="twice"),
        pytest.param(lambda t: [mbap(t, 1, REPLY) + b"\xff" * 9], id="with trailing bytes"),
        pytest.param(lambda t: [x for byte in good(t)[0] for x in (bytes([byte]), 0.001)], id="byte by byte"),
    ],
)
async def test_the_answer_is_found(step):
    async with linked(step) as link:
        assert [await link.request(1, READ, 2) for _ in range(2)] == [REPLY] * 2


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (lambda t: [mbap(t, 192, REPLY)], "does not match"),
        (lambda t: [mbap(t, 1, H("04 02 4367"))], "does not match"),
        (lambda t: [mbap(t, 1, H("03 04 4367af55"))], "does not match"),
        (lambda t: [mbap(t + 1, 1, REPLY)], "no valid reply .* answers with another transaction id"),
        (lambda t: [mbap(t << 8, 1, REPLY)], "no valid reply .* swaps the bytes of the transaction id"),
        (lambda t: [good(t)[0][:-1]], "no valid reply within 0.15 s$"),
        (lambda t: [b"HTTP/1.1 400 Bad Request\r\n"], "not Modbus TCP"),
        (lambda t: [None], "is another Modbus client connected"),
    ],
)
async def test_a_wrong_reply_costs_one_request_and_the_connection(step, cause):
    async with linked(step, good) as link:
        with pytest.raises(DeviceError, match=cause):
            await link.request(1, READ, 0.15)
        assert await link.request(1, READ, 0.2) == REPLY
        assert link.counters["connects"] == 2


async def test_an_exception_keeps_the_connection_and_a_gateways_is_no_refusal():
    async with linked(lambda t: [mbap(t, 1, H("8406"))], lambda t: [mbap(t, 1, H("840b"))]) as link:
        with pytest.raises(RefusedError, match="busy"):
            await link.request(1, READ, 2)
        with pytest.raises(DeviceError, match="gateway cannot reach unit 1") as raised:
            await link.request(1, READ, 2)
        assert raised.type is DeviceError
        assert link.counters["connects"] == 1


async def test_a_server_that_closes_after_each_reply_is_reconnected_but_not_in_a_rush():
    async with linked(lambda t: [*good(t), None]) as link:
        began = time.monotonic()
        for _ in range(3):
            assert await link.request(1, READ, 0.15) == REPLY
            await until(lambda: link._wire.closed)
        assert time.monotonic() - began >= 0.29


async def test_one_request_is_in_flight_and_a_units_pause_does_not_hold_up_the_others():
    seen = []

    async def respond(writer, request):
        assert len(request) == 12
        seen.append((request[6], time.monotonic()))
        await asyncio.sleep(0.005)
        writer.write(mbap(int.from_bytes(request[:2]), request[6], REPLY))

    async with serving(respond) as port:
        with contextlib.closing(link_to(port)) as link:
            await asyncio.gather(*(link.request(unit, READ, 2, 0.2 * (unit == 1)) for unit in (1, 1, 2, 2)))
    assert [unit for unit, _ in seen] == [1, 2, 2, 1]
    assert seen[3][1] - seen[0][1] >= 0.2


@pytest.mark.parametrize(
    "data",
    [RTU_REPLY, b"\0" + RTU_REPLY, RTU_REPLY + b"\0\0\0", RTU_READ + RTU_REPLY, NEIGHBOUR + RTU_REPLY],
    ids=["plain", "leading zero", "trailing zeros", "local echo", "a neighbour's late reply"],
)
async def test_rtu_finds_the_answer(data):
    async with linked(lambda _: [data[:5], 0.005, data[5:]], rtu=True) as link:
        assert await link.request(1, READ, 2) == REPLY


async def test_rtu_lets_an_overdue_reply_pass():
    async with linked(lambda _: [], lambda _: [OTHER_RTU_REPLY, 0.01, RTU_REPLY], rtu=True) as link:
        with pytest.raises(DeviceError):
            await link.request(1, READ, 0.05)
        assert await link.request(1, READ, 0.3) == REPLY


async def test_the_echo_of_a_write_is_not_its_acknowledgement():
    write = H("01 06 0001 0003 980b")
    async with linked(
        lambda _: [RTU_READ + RTU_REPLY], lambda _: [write * 2], lambda _: [write], rtu=True
    ) as link:
        await link.request(1, READ, 2)
        assert await link.request(1, write[1:-2], 2) == write[1:-2]
        with pytest.raises(DeviceError):
            await link.request(1, write[1:-2], 0.05)


async def test_a_stock_pymodbus_server_is_read_and_written():
    port = free_port()
    server = ModbusTcpServer(
        SimDevice(1, [SimData(0, values=[0x4367, 0xAF55], datatype=DataType.REGISTERS)]),
        address=("127.0.0.1", port),
    )
    await server.serve_forever(background=True)
    with contextlib.closing(link_to(port)) as link:
        assert await link.request(1, READ, 2) == REPLY
        await link.request(1, H("10 0000 0002 04 4088fa31"), 2)
        assert await link.request(1, READ, 2) == OTHER
    await server.shutdown()


@given(st.binary(max_size=40), st.binary(max_size=40))
def test_rtu_finds_a_reply_in_any_noise(before, after):
    assert find_rtu_reply(before + RTU_REPLY + after, 1, READ) == REPLY


@given(st.integers(0, 8 * len(RTU_REPLY) - 1))
def test_rtu_drops_a_reply_with_a_flipped_bit(bit):
    assert find_rtu_reply((int.from_bytes(RTU_REPLY) ^ 1 << bit).to_bytes(len(RTU_REPLY)), 1, READ) is None


@given(st.binary(max_size=30) | st.builds(mbap, st.integers(6, 8), st.integers(0, 2), st.binary(max_size=8)))
def test_tcp_takes_nothing_but_an_answer(data):
    with contextlib.suppress(DeviceError):
        reply = find_tcp_reply(data, 7, 1, READ)
        assert reply is None or (answers(READ, reply) and mbap(7, 1, reply) in data)
