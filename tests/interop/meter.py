"""A frequency meter that owes nothing to the product's Modbus code."""

import asyncio
import contextlib
import struct


class Meter:
    """Answers any read of input registers with the frequency at address 70, as an SDM630 has it."""

    hz = 50.0

    async def serve(self, reader, writer):
        with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError), contextlib.closing(writer):
            while True:
                number, _, _, unit, code, start, count = struct.unpack(
                    ">HHHBBHH", await reader.readexactly(12)
                )
                # A meter that holds quite still is taken as frozen.
                registers = bytes(140) + struct.pack(">f", self.hz + number % 2 * 1e-5) + bytes(256)
                data = registers[2 * start : 2 * (start + count)]
                writer.write(struct.pack(">HHHBBB", number, 0, 3 + len(data), unit, code, len(data)) + data)
