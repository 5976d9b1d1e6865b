"""Against other projects' masters."""

import math

import pytest
from pytest import approx

from tests.fleetreserve.telecontrol.buyer import mbpoll, scada
from tests.fleetreserve.telecontrol.rig import AFRR, drawn_kw, point, running

DEFAULTS = ("frequency_hz", "power_kw", "baseline_kw", "available_up_kw", "available_down_kw")


async def test_two_addresses_are_enough_to_serve_the_five_default_points(tmp_path):
    async with running(tmp_path) as rig, scada(rig.ports["iec104"]) as buyer:
        await buyer.values(lambda values: values[1] == 50)
        rig.dial.value = 49.9
        await rig.run(4)
        assert drawn_kw(rig) == approx(-5, abs=0.05)
        status = await rig.get("status")
        expected = approx([49.9, drawn_kw(rig), *(status[name] for name in DEFAULTS[2:])], abs=0.002)
        await buyer.values(lambda values: [values[n] for n in range(1, 6)] == expected)
        assert {n: each["type"] for n, each in (await buyer.points()).items()} == dict.fromkeys(
            range(1, 6), 13
        )
        assert await mbpoll(rig.ports["modbus"], "-t 3:float -B -r 0 -c 5") == expected
        assert await mbpoll(rig.ports["modbus"], "-t 3:float -B -r 0 -c 6") == "Illegal data address"
        assert await mbpoll(rig.ports["modbus"], "-t 4:float -B -r 2", 1) == "Illegal data address"
        assert not await buyer.write(6, 1.0)
        assert [
            await buyer.ask("read", address=2),
            await buyer.ask("clock_sync"),
            await buyer.ask("test"),
        ] == [True] * 3

        rig.dial.value = None
        await rig.run(6)
        assert (await buyer.values(lambda values: values[1] is None))[2] is not None
        assert math.isnan((await mbpoll(rig.ports["modbus"], "-t 3:float -B -r 0"))[0])


@pytest.mark.usefixtures("no_http")
async def test_c104_reads_each_type_with_its_time_and_steers_the_fleet_by_each_kind_of_command(tmp_path):
    table = 'preset = "none"\ntime_tags = "all"\n' + "".join(
        (
            point(1, read="power_kw", scale=1000, sign=-1),
            point(2, read="power_kw", type="int16", scale=0.1),
            point(3, read="power_kw", type="normalized", scale=20),
            point(4, read="power_kw", type="int16", scale=0.0001),
            point(5, read="delivering"),
            point(6, read="enable", type="double"),
            point(11, write="signal", type="normalized"),
            point(12, write="heartbeat", type="int16"),
            point(13, write="bid_kw", scale=1000, max=30, needs_select=True, needs_time=True),
            point(14, write="enable", type="double"),
        )
    )
    async with running(tmp_path, table, AFRR) as rig, scada(rig.ports["iec104"]) as buyer:
        await buyer.values(lambda values: values[5] == 0)
        assert await buyer.write(12, 1, kind="int16") and await buyer.write(12, 2, kind="int16")
        assert await buyer.write(11, -0.5, kind="normalized")
        assert not await buyer.write(13, 0.02, utc_s=rig.clock.utc())
        assert not await buyer.write(13, 0.02, select=True, utc_s=rig.clock.utc() - 60)
        assert not await buyer.write(13, 0.04, select=True, utc_s=rig.clock.utc())
        assert await buyer.write(13, 0.02, select=True, utc_s=rig.clock.utc())
        tick = await rig.run(5)
        assert drawn_kw(rig) == approx(-10, abs=0.05)
        values = await buyer.values(
            lambda values: values[3] == approx(-0.5, abs=0.003) and values[5] and values[2] < -98
        )
        assert [values[n] for n in (1, 2, 6)] == approx([0.01, -100, 2], rel=0.01)
        points = await buyer.points()
        assert [points[n]["type"] for n in range(1, 7)] == [36, 35, 34, 35, 30, 31]
        assert (points[4]["value"], points[4]["quality"]) == (-32767, 1)
        assert tick.utc_s - 5 <= points[1]["utc_s"] <= tick.utc_s

        assert await buyer.write(14, 0, kind="double")
        await rig.run(3)
        assert drawn_kw(rig) == approx(0, abs=0.05)
        await buyer.values(lambda values: (values[5], values[6]) == (0, 1))


@pytest.mark.usefixtures("no_http")
async def test_mbpoll_reads_and_writes_with_the_low_word_first(tmp_path):
    table = 'word_order = "low-first"\nunit = 7\n' + "".join(
        (
            point(6, read="power_kw", type="int32", scale=0.001, sign=-1),
            point(7, write="signal_kw", scale=1000, sign=-1, max=50, modbus_register=100),
            point(8, write="enable", modbus_register=102),
        )
    )
    async with running(tmp_path, table, AFRR) as rig:
        port = rig.ports["modbus"]
        assert await mbpoll(port, "-a 7 -t 4:float -r 100", 0.004) == []
        assert await mbpoll(port, "-a 7 -t 4:float -r 100", 0.06) == "Illegal data value"
        assert await mbpoll(port, "-a 7 -t 4 -r 100", 1) == "Illegal data address"
        await rig.run(4)
        assert drawn_kw(rig) == approx(-4, abs=0.05)
        assert await mbpoll(port, "-a 7 -t 3:int -r 10") == approx([4000], abs=50)
        assert await mbpoll(port, "-a 7 -t 4:float -r 100") == approx([0.004])
        assert "failed to respond" in await mbpoll(port, "-a 8 -t 3:int -r 10")
        assert await mbpoll(port, "-a 7 -t 4 -r 102", 0) == []
        await rig.run(3)
        assert drawn_kw(rig) == approx(0, abs=0.05)


@pytest.mark.usefixtures("no_http")
async def test_mbpoll_keeps_the_heartbeat_alive_with_a_new_connection_for_each_write(tmp_path):
    table = point(11, write="signal") + point(12, write="heartbeat", type="uint16")
    async with running(tmp_path, table, AFRR, ticks=0) as rig:
        await mbpoll(rig.ports["modbus"], "-t 4:float -B -r 20", 0.5)
        for bits, kw in (((0, 1, 0, 1), 5), ((1, 1, 1), 0)):
            for bit in bits:
                assert await mbpoll(rig.ports["modbus"], "-t 4 -r 22", bit) == []
                rig.clock.advance(5)
            await rig.run(3)
            assert drawn_kw(rig) == approx(kw, abs=0.05)
