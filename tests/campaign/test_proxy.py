import asyncio
import time

import pytest

from tests.campaign.proxy import Proxy
from tests.support import until


@pytest.fixture
async def link():
    """A proxy, and the reader and writer on either side of it."""
    accepted = []
    server = await asyncio.start_server(lambda *ends: accepted.append(ends), "127.0.0.1", 0)
    async with Proxy(server.sockets[0].getsockname()[1]) as proxy:
        near = await asyncio.open_connection("127.0.0.1", proxy.port)
        far = (await until(lambda: accepted))[0]
        yield proxy, near, far
    for each in (near[1], far[1], server):
        each.close()


async def test_a_one_way_cut_holds_that_way_alone_and_loses_nothing(link):
    proxy, near, far = link
    proxy.forward.clear()
    near[1].write(b"out")
    held = asyncio.create_task(far[0].readexactly(3))
    far[1].write(b"in")
    assert await near[0].readexactly(2) == b"in"
    assert not (await asyncio.wait([held], timeout=0.1))[0]
    proxy.heal()
    assert await held == b"out"


async def test_a_delay_keeps_the_order(link):
    proxy, near, far = link
    proxy.delay_s, start_s = 0.2, time.monotonic()
    near[1].write(b"1")
    near[1].write(b"2")
    assert await far[0].readexactly(2) == b"12"
    assert time.monotonic() - start_s > 0.19


async def test_a_reset_closes_both_sides_and_refuses_newcomers(link):
    proxy, near, far = link
    proxy.reset()
    reader, writer = await asyncio.open_connection("127.0.0.1", proxy.port)
    assert [await each.read() for each in (near[0], far[0], reader)] == [b""] * 3
    writer.close()
