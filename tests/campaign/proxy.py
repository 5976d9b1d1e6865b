"""A TCP link on loopback that can be cut, each way apart, reset and delayed."""

import asyncio
import contextlib
import time

from tests.support import free_port


class Proxy:
    """A cut holds bytes back and hands them over once it heals, as TCP's retransmission does.

    `forward` is the way from the side that connects. A connection cannot be made while either way is cut.
    """

    def __init__(self, target_port):
        self.port, self.target_port = free_port(), target_port
        self.delay_s = 0.0
        self.forward, self.backward = asyncio.Event(), asyncio.Event()
        self._connections = set()
        self.heal()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", self.port)
        return self

    async def __aexit__(self, *_):
        self._server.close()
        connections = list(self._connections)
        self.reset()
        await asyncio.gather(*connections, return_exceptions=True)

    def heal(self):
        self.delay_s = 0.0
        self.forward.set()
        self.backward.set()

    def reset(self):
        """Closes every connection, and refuses new ones until `heal`."""
        self.forward.clear()
        for connection in self._connections:
            connection.cancel()

    def _accept(self, reader, writer):
        if not (self.forward.is_set() and self.backward.is_set()):
            writer.close()
            return
        self._connections.add(connection := asyncio.create_task(self._join(reader, writer)))
        connection.add_done_callback(self._connections.discard)
        connection.add_done_callback(lambda _: writer.close())

    async def _join(self, reader, writer):
        try:
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.target_port)
        except OSError:
            return
        with contextlib.closing(far_writer):
            await asyncio.gather(
                self._carry(reader, far_writer, self.forward), self._carry(far_reader, writer, self.backward)
            )

    async def _carry(self, reader, writer, is_open):
        # Bounded, so that a sender feels a receiver that has stopped reading.
        on_the_way = asyncio.Queue(1024)

        async def take():
            with contextlib.suppress(OSError):
                while data := await reader.read(65536):
                    await on_the_way.put((time.monotonic() + self.delay_s, data))
            await on_the_way.put((time.monotonic() + self.delay_s, b""))

        taking = asyncio.create_task(take())
        try:
            with contextlib.suppress(OSError), contextlib.closing(writer):
                while True:
                    due_s, data = await on_the_way.get()
                    await asyncio.sleep(due_s - time.monotonic())
                    await is_open.wait()
                    if not data:
                        return
                    writer.write(data)
                    await writer.drain()
        finally:
            taking.cancel()
