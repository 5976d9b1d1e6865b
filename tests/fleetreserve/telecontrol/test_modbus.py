import math
import struct

import pytest
from pytest import approx

from tests.fleetreserve.telecontrol.rig import AFRR, Modbus, drawn_kw, point, running, unknown

pytestmark = pytest.mark.usefixtures("no_http")
FUNCTION, ADDRESS, VALUE = 1, 2, 3


async def test_whole_numbers_are_scaled_and_never_pass_off_an_overflow_or_an_unknown_as_a_value(tmp_path):
    table = 'preset = "none"\n' + "".join(
        (
            point(1, read="frequency_hz", type="int16", scale=0.001, offset=50),
            point(2, read="frequency_hz", type="uint16", scale=0.001),
            point(3, read="frequency_hz", type="int32", scale=0.0001, sign=-1),
            point(4, read="frequency_hz", type="uint32", scale=0.0001),
            point(5, read="frequency_hz", type="normalized", scale=0.2, offset=50),
            point(6, read="frequency_hz", type="int16", scale=0.001),
            point(7, read="power_kw", type="uint16"),
            point(8, read="available"),
        )
    )
    layout = "h2xH2xiIh2xh2xH2xH"
    async with running(tmp_path, table) as rig:
        master, rig.dial.value = await Modbus.connect(rig), 49.9
        await rig.run(3)
        assert await master.read(0, layout) == [-100, 49900, -499_000, 499_000, -16384, -32768, 65535, 1]
        assert await master.read(0, "HH", function=3) == [65436, 65535]
        rig.clock.advance(6)
        assert await master.read(0, layout) == [
            -32768,
            65535,
            -(2**31),
            2**32 - 1,
            -32768,
            -32768,
            65535,
            65535,
        ]


async def test_floats_are_nan_until_the_first_tick(tmp_path):
    async with running(tmp_path, ticks=0) as rig:
        assert unknown(await (await Modbus.connect(rig)).read(0, "5f")) == [True] * 5


async def test_a_faulty_request_gets_its_exception_and_changes_nothing(tmp_path):
    table = point(11, write="signal") + point(12, write="bid_kw", max=30) + point(13, write="enable")
    async with running(tmp_path, table, AFRR) as rig:
        master = await Modbus.connect(rig)
        assert [await master.read(register) for register in (9, 10, 19, 65535)] == [ADDRESS] * 4
        for request, code in (
            (b"\x01\x00\x00\x00\x01", FUNCTION),
            (b"\x2b\x0e\x01\x00", FUNCTION),
            (b"\x04", VALUE),
            (b"\x04\x00\x00\x00\x00", VALUE),
            (b"\x04\x00\x00\x00\x7e", VALUE),
            (b"\x06\x00\x14\x3f\x80", ADDRESS),
            (b"\x06\x00\x15\x00\x00", ADDRESS),
            (b"\x06\x00\x18\x00\x02", VALUE),
            (b"\x06\x00\x18\x00", VALUE),
            (b"\x10\x00\x14\x00\x02\x04\x3f\x80", VALUE),
            (b"\x10\x00\x14\x00\x02\x02" + struct.pack(">f", 1), VALUE),
        ):
            assert await master.ask(request) == code, request.hex(" ")
        assert await master.write(21, 0.0) == await master.write(0, 1.0) == ADDRESS
        assert await master.write(20, 1.0, 0, layout="fH") == ADDRESS
        for values in ((1, 31), (1, -1), (1, math.nan), (math.inf, 20), (-1.5, 20)):
            assert await master.write(20, *values) == VALUE
        assert (await rig.run(3)).bid.up_kw == 10 and drawn_kw(rig) == 0
        assert unknown(await master.read(20, function=3)) == [True]

        assert await master.write(20, 0.3, 30, 1, layout="ffH") is None
        await rig.run(4)
        assert drawn_kw(rig) == approx(9, abs=0.05)
        assert await master.read(20, "ffH", function=3) == approx([0.3, 30, 1])


async def test_requests_may_come_in_pieces_or_several_at_once(tmp_path):
    async with running(tmp_path) as rig:
        master = await Modbus.connect(rig)
        stream = b"".join(struct.pack(">HHHBBHH", number, 0, 6, 255, 4, 0, 2) for number in range(3))
        replies = [struct.pack(">HHHBBBf", number, 0, 7, 255, 4, 4, 50) for number in range(3)]
        master.writer.write(stream[:27])
        assert await master.take(26) == replies[0] + replies[1]
        master.writer.write(stream[27:])
        assert await master.take(13) == replies[2]
