"""Modbus servers written out byte by byte, which share no code and no profile with the driver."""

import asyncio
import contextlib
import struct


def mbap(transaction, unit, pdu):
    return struct.pack(">HHHB", transaction, 0, len(pdu) + 1, unit) + pdu


@contextlib.asynccontextmanager
async def serving(respond):
    """Yields the port of a server that calls `await respond(writer, received bytes)` for each request."""
    writers = []

    async def session(reader, writer):
        writers.append(writer)
        with contextlib.suppress(ConnectionError):
            while request := await reader.read(300):
                await respond(writer, request)
        writer.close()

    server = await asyncio.start_server(session, "127.0.0.1", 0)
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        server.close()
        for writer in writers:
            writer.close()
        await asyncio.sleep(0.005)


class Memory:
    """Holds `{address: "hex"}` for one read function, with zeros between, and notes every write."""

    def __init__(self, function, contents):
        self.function, self.words, self.writes, self.reads = function, {}, [], []
        self.put(contents)

    def put(self, contents):
        for address, text in contents.items():
            data = bytes.fromhex(text)
            self.words |= {address + at // 2: data[at : at + 2] for at in range(0, len(data), 2)}

    async def __call__(self, writer, request):
        transaction, unit, function, start, count = struct.unpack_from(">H4xBBHH", request)
        span = range(start, start + count)
        if function in (6, 16):
            data = request[10:] if function == 6 else request[13:]
            self.writes.append((unit, function, start, data.hex()))
            if self.function == 3:
                self.put({start: data.hex()})
            reply = request[7:12]
        elif function == self.function and any(address in self.words for address in span):
            self.reads.append(span)
            reply = bytes((function, 2 * count)) + b"".join(self.words.get(at, b"\0\0") for at in span)
        else:
            reply = bytes((function | 0x80, 2))
        writer.write(mbap(transaction, unit, reply))
