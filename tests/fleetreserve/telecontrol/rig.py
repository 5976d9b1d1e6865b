"""The service with its telecontrol ports, and bare masters that say exactly what a test tells them to."""

import asyncio
import math
import struct
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from typing import NamedTuple

import pytest

from tests.controller.rig import NOON
from tests.fleetreserve.operator import rig as operator

AFRR = '[product]\nname = "afrr"\n[signal]\ndriver = "telecontrol"\n'
SERVERS = 'iec104 = "127.0.0.1:0"\nmodbus = "127.0.0.1:0"\n'
NEGATIVE = 0x40
START, STARTED, STOP, STOPPED, TEST_FRAME, TEST_ANSWER = (
    bytes((0x68, 4, function, 0, 0, 0)) for function in (0x07, 0x0B, 0x13, 0x23, 0x43, 0x83)
)


def point(address, **keys):
    values = (str(value).lower() if isinstance(value, bool) else repr(value) for value in keys.values())
    return f"[[telecontrol.point]]\naddress = {address}\n" + "".join(map("{} = {}\n".format, keys, values))


def write_config(folder, table="", tables="", servers=SERVERS, **options):
    return operator.write_config(folder, more=f"{tables}\n[telecontrol]\n{servers}{table}", **options)


@asynccontextmanager
async def running(folder, table="", tables="", *, ticks=3, utc_s=NOON, **options):
    pytest.importorskip("hat.drivers", reason="needs the extra iec104")
    async with operator.running(write_config(folder, table, tables, **options), utc_s) as rig:
        rig.ports = {name: each.address.port for name, each in rig.service.telecontrol.listeners.items()}
        rig.masters = []
        await rig.run(ticks)
        try:
            yield rig
        finally:
            for master in rig.masters:
                master.writer.transport.abort()


def drawn_kw(rig):
    """At the emulated chargers."""
    return rig.chargers.bank.power_kw.sum()


async def audit(rig):
    return [
        (event.subject, event.detail["who"], event.detail["message"]) for event in await rig.events("audit")
    ]


class _Master:
    @classmethod
    async def connect(cls, rig, source="127.0.0.1"):
        self = cls()
        port = rig.ports[cls.protocol]
        self.reader, self.writer = await asyncio.open_connection("127.0.0.1", port, local_addr=(source, 0))
        rig.masters.append(self)
        return self

    async def take(self, size):
        return await asyncio.wait_for(self.reader.readexactly(size), 30)

    async def rest(self):
        """All that comes until the server ends the connection."""
        try:
            return await asyncio.wait_for(self.reader.read(), 30)
        except ConnectionError:
            return b""


class Modbus(_Master):
    protocol = "modbus"

    async def ask(self, request, unit=1):
        """The reply's data, or the number of its exception."""
        self.writer.write(struct.pack(">HHHB", 77, 0, len(request) + 1, unit) + request)
        transaction, _, length, replying = struct.unpack(">HHHB", await self.take(7))
        reply = await self.take(length - 1)
        assert (transaction, replying, reply[0] | 0x80) == (77, unit, request[0] | 0x80)
        return reply[1] if reply[0] & 0x80 else reply[1:]

    async def read(self, register, layout="f", function=4):
        reply = await self.ask(struct.pack(">BHH", function, register, struct.calcsize(f">{layout}") // 2))
        return reply if isinstance(reply, int) else list(struct.unpack(f">{layout}", reply[1:]))

    async def write(self, register, *values, layout=None):
        """None, or the number of the exception."""
        data = struct.pack(f">{layout or 'f' * len(values)}", *values)
        reply = await self.ask(struct.pack(">BHHB", 16, register, len(data) // 2, len(data)) + data)
        return reply if isinstance(reply, int) else None


class Message(NamedTuple):
    type: int
    cause: int
    data: bytes

    def values(self):
        """By address, None for what is invalid, as the decoder of `hat-drivers` reads them."""
        decoded = self.decoded()
        return {m.io_address: None if m.data.quality.invalid else m.data.value.value for m in decoded}

    def decoded(self):
        from hat.drivers.iec104.encoder import Encoder

        return list(Encoder().decode(self.data))


def request(type_number, element=b"", address=0, cause=6, common_address=1, count=1):
    header = struct.pack("<BBBBH", type_number, count, cause, 9, common_address)
    return header + address.to_bytes(3, "little") + element


def setpoint(address, value, *, select=False, time=b"", cause=6, **options):
    element = struct.pack("<fB", value, 0x80 * select) + time
    return request(63 if time else 50, element, address, cause, **options)


def time_tag(utc_s, zone=UTC):
    t = datetime.fromtimestamp(utc_s, zone)
    return struct.pack(
        "<H5B", t.second * 1000, t.minute, t.hour + 0x80 * bool(t.dst()), t.day, t.month, t.year - 2000
    )


class Iec(_Master):
    protocol = "iec104"
    sent = received = 0

    @classmethod
    async def started(cls, rig, source="127.0.0.1"):
        self = await cls.connect(rig, source)
        self.writer.write(START)
        assert await self.take(6) == STARTED
        return self

    def send(self, asdu):
        self.writer.write(struct.pack("<BBHH", 0x68, len(asdu) + 4, 2 * self.sent, 2 * self.received) + asdu)
        self.sent += 1

    async def frame(self):
        head = await self.take(2)
        return head + await self.take(head[1])

    async def receive(self):
        while (frame := await self.frame())[2] & 1:
            if frame == TEST_FRAME:
                self.writer.write(TEST_ANSWER)
        self.received += 1
        self.writer.write(struct.pack("<BBHH", 0x68, 4, 1, 2 * self.received))
        return Message(frame[6], frame[8], frame[6:])

    async def ask(self, *asdus):
        """Everything up to the answer to a test command that follows them."""
        for asdu in (*asdus, request(104, b"\xaa\x55")):
            self.send(asdu)
        messages = []
        while (message := await self.receive()).type != 104:
            messages.append(message)
        return messages

    async def causes(self, asdu):
        """Of the answers that mirror it."""
        answers = [message for message in await self.ask(asdu) if message.type == asdu[0]]
        assert all(message.data[3:] == asdu[3:] for message in answers)
        return [message.cause for message in answers]

    async def interrogate(self):
        return merged(message for message in await self.ask(request(100, b"\x14")) if message.cause == 20)


def merged(messages):
    return {address: value for message in messages for address, value in message.values().items()}


def unknown(values):
    return [math.isnan(value) for value in values]
