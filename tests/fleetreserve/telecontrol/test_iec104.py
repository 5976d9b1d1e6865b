"""What the outstation answers and reports, frame by frame."""

import asyncio
import math
from random import Random
from zoneinfo import ZoneInfo

import pytest
from pytest import approx

from drivers.telecontrol.asdu import COMMAND_SIZES, Request
from drivers.telecontrol.iec104_session import Session
from drivers.telecontrol.outstation import Connection
from tests.controller.rig import NOON
from tests.fleetreserve.telecontrol.rig import (
    AFRR,
    NEGATIVE,
    STOP,
    STOPPED,
    Iec,
    drawn_kw,
    merged,
    point,
    request,
    running,
    setpoint,
    time_tag,
)
from tests.support import until

pytestmark = pytest.mark.usefixtures("no_http")
DONE, SELECTED, REFUSED = [7, 10], [7], [7 | NEGATIVE]


async def test_an_interrogation_of_all_stations_is_answered_in_our_name(tmp_path):
    table = "common_address = 513\n" + "".join(point(n, read="baseline_kw") for n in range(1000, 1100))
    async with running(tmp_path, table) as rig:
        master = await Iec.started(rig)
        master.send(request(100, b"\x14", common_address=0xFFFF))
        first, *values, last = [await master.receive() for _ in range(6)]
        assert (first.data, last.data) == tuple(request(100, b"\x14", 0, cause, 513) for cause in (7, 10))
        assert sorted(merged(values)) == [*range(1, 6), *range(1000, 1100)]
        headers = {(m.cause.value, m.asdu_address, m.originator_address) for v in values for m in v.decoded()}
        assert headers == {(20, 513, 9)}


async def test_a_burst_of_reads_is_answered_whole(tmp_path):
    async with running(tmp_path) as rig:
        answers = await (await Iec.started(rig)).ask(*[request(102, address=1, cause=5)] * 50)
        assert [answer.values() for answer in answers] == [{1: 50}] * 50


async def test_each_faulty_request_gets_its_own_negative_answer_and_changes_nothing(tmp_path):
    async with running(tmp_path, point(20, write="signal") + point(30, write="heartbeat"), AFRR) as rig:
        master = await Iec.started(rig)
        for asdu, cause in (
            (request(200, b"anything"), 44),
            (request(13, bytes(5), 1, cause=3), 44),
            (request(105, b"\x01"), 44),
            (request(45, b"\x01", 20), 44),
            (request(100, b"\x14", cause=3), 45),
            (setpoint(20, 1, cause=7), 45),
            (setpoint(20, 1, cause=6 | NEGATIVE), 45),
            (request(102, address=1), 45),
            (request(100, b"\x14", common_address=2), 46),
            (setpoint(20, 1, common_address=2), 46),
            (setpoint(20, 1, common_address=0xFFFF), 46),
            (request(100, b"\x14", address=1), 47),
            (request(102, address=99, cause=5), 47),
            (setpoint(21, 1), 47),
            (setpoint(2, 1), 47),
            (request(100, b"\x15"), 7),
            (request(100, b"\x14", cause=8), 9),
            (setpoint(20, 1, cause=8), 9),
            (setpoint(20, 1, cause=0x86), 0x87),
            (setpoint(20, 1)[:-2], 7),
            (setpoint(30, math.inf), 7),
            (setpoint(20, 1, count=2) + setpoint(20, 1)[6:], 7),
            *((setpoint(20, value), 7) for value in (1.01, -5, math.nan, math.inf, -math.inf)),
        ):
            assert await master.causes(asdu) == [cause | NEGATIVE], asdu.hex(" ")
        assert math.isnan((await rig.run(3)).signal) and drawn_kw(rig) == 0
        for asdu in (setpoint(30, 1), setpoint(30, 2), setpoint(20, 1)):
            assert await master.causes(asdu) == DONE
        await rig.run(3)
        assert drawn_kw(rig) == approx(10, abs=0.05)


async def test_any_request_is_answered_and_no_signal_outside_its_range_comes_of_it(tmp_path):
    others = point(2, write="enable", type="double") + point(3, write="bid_kw", type="normalized", max=0.5)
    table = 'preset = "none"\n' + point(1, write="signal") + others + point(4, read="power_kw")
    async with running(tmp_path, table, AFRR) as rig:
        station, settings, rng = rig.service.telecontrol, rig.service.reloader.config.telecontrol, Random(1)
        session, sizes = (
            Session(settings, station, rig.clock, Connection("iec104 test")),
            {**COMMAND_SIZES, 100: 1, 102: 0},
        )
        for _ in range(3000):
            kind = rng.choice([*sizes, 101, 103, 104, 107, rng.randrange(256)])
            element = rng.randbytes(sizes.get(kind, rng.randrange(10)))
            asdu = request(kind, element, rng.randrange(5), rng.choice([5, 6, 6, 6, 8, rng.randrange(256)]))
            parsed = Request.parse(asdu)
            assert session.answer(parsed) or await session.answer_when_saved(parsed)
            assert not abs(station.read(settings.point[0])) > 1
        assert station.counters["writes"] > 5


async def test_read_test_counter_and_clock_commands_are_answered_and_the_clock_stays_ours(tmp_path):
    async with running(tmp_path, 'timezone = "Europe/Helsinki"\n') as rig:
        master, utc_s = await Iec.started(rig), rig.clock.utc()
        (value,) = await master.ask(request(102, address=1, cause=5))
        assert (value.type, value.cause, value.values()) == (13, 5, {1: 50})
        assert await master.causes(request(107, b"\x01\x02" + time_tag(utc_s))) == [7]
        assert await master.causes(request(101, b"\x05")) == DONE
        (answer,) = await master.ask(request(103, time_tag(utc_s + 999), common_address=0xFFFF))
        time = answer.decoded()[0].time
        assert (answer.cause, rig.clock.utc()) == (7, utc_s)
        assert time[1:] == (3000, False, False, 0, True, 15, 1, 16, 6, 25)


async def test_a_change_is_sent_once_it_passes_the_deadband_and_everything_each_cycle(tmp_path):
    table = 'preset = "none"\ncyclic_s = 10\ntime_tags = "changes"\n'
    table += point(1, read="frequency_hz", deadband=0.01) + point(2, read="available")
    async with running(tmp_path, table) as rig:
        masters = [await Iec.started(rig), await Iec.started(rig)]

        async def heard(hz, seconds=1):
            rig.dial.value = hz
            await rig.run(seconds)
            one, other = [[(m.type, m.cause, m.values()) for m in await master.ask()] for master in masters]
            assert one == other
            return one

        assert await heard(50.006) == []
        assert await heard(50.012) == [(36, 3, {1: approx(50.012)})]
        assert await heard(50.018, 7) == []
        assert await heard(50.018) == [(13, 1, {1: approx(50.018)}), (1, 2, {2: 1})]
        assert await heard(None, 5) == [(36, 3, {1: None}), (30, 3, {2: 0})]
        assert await heard(50.018) == [(36, 3, {1: approx(50.018)}), (30, 3, {2: 1})]


async def test_every_value_is_invalid_before_the_first_tick_and_unasked_when_the_loop_stalls(tmp_path):
    async with running(tmp_path, 'preset = "extended"\ncyclic_s = 0\n', ticks=0) as rig:
        assert await (await Iec.started(rig)).interrogate() == dict.fromkeys(range(1, 22))
        await rig.run(3)
        master = await Iec.started(rig)
        assert None not in (await master.interrogate()).values()
        rig.clock.advance(6)
        assert merged([await master.receive(), await master.receive()]) == dict.fromkeys(range(1, 22))


async def test_nothing_is_sent_or_done_unless_data_transfer_is_started(tmp_path):
    async with running(tmp_path, point(20, write="signal"), AFRR) as rig:
        never, stopped = await Iec.connect(rig), await Iec.started(rig)
        stopped.writer.write(STOP)
        assert STOPPED in (await stopped.frame(), await stopped.frame())
        for master in (never, stopped):
            master.send(setpoint(20, 1))
        await until(lambda: rig.service.telecontrol.counters["refused_requests"] == 2)
        await rig.run(6)
        assert drawn_kw(rig) == 0
    assert (await never.rest(), await stopped.rest()) == (b"", b"")


async def test_a_selection_holds_for_one_value_one_master_and_a_short_time(tmp_path):
    async with running(tmp_path, point(20, write="signal", needs_select=True), AFRR) as rig:
        master, other = await Iec.started(rig), await Iec.started(rig)
        select, execute = setpoint(20, 0.5, select=True), setpoint(20, 0.5)
        assert await master.causes(execute) == REFUSED
        assert await master.causes(setpoint(20, 2, select=True)) == REFUSED
        assert await master.causes(select) == SELECTED
        assert await other.causes(execute) == REFUSED
        assert await master.causes(setpoint(20, 0.6)) == REFUSED
        assert await master.causes(select) == SELECTED
        assert await master.causes(setpoint(20, 0.5, select=True, cause=8)) == [9]
        assert await master.causes(execute) == REFUSED
        assert await master.causes(select) == SELECTED
        await rig.run(11)
        assert await master.causes(execute) == REFUSED
        assert drawn_kw(rig) == 0
        assert [await master.causes(asdu) for asdu in (select, execute, execute)] == [SELECTED, DONE, REFUSED]
        await rig.run(3)
        assert drawn_kw(rig) == approx(5, abs=0.05)


# The last two are 02:30 in Berlin on the night on which that time comes twice.
@pytest.mark.parametrize("utc_s", [NOON, 1_761_438_600, 1_761_442_200])
async def test_a_command_is_refused_unless_its_time_is_now(tmp_path, utc_s):
    table, zone = (
        'timezone = "Europe/Berlin"\n' + point(20, write="signal", needs_time=True),
        ZoneInfo("Europe/Berlin"),
    )
    async with running(tmp_path, table, AFRR, utc_s=utc_s, ticks=0) as rig:
        master, now = await Iec.started(rig), time_tag(utc_s, zone)
        marked_invalid = now[:2] + bytes([now[2] | 0x80]) + now[3:]
        wrong = [time_tag(utc_s + off_s, zone) for off_s in (-11, 11, -3600, 3600)]
        for time in (*wrong, b"", bytes(7), marked_invalid):
            assert await master.causes(setpoint(20, 1, time=time)) == REFUSED
        assert await master.causes(setpoint(20, 1, time=time_tag(utc_s - 9, zone))) == DONE


async def test_a_master_that_stops_reading_is_dropped_and_holds_up_nobody(tmp_path):
    async with running(tmp_path, "t1_s = 1\nt2_s = 0.5\nk = 3\ncyclic_s = 1\n") as rig:
        stuck = await Iec.started(rig)
        for step in range(10):
            rig.dial.value = 50 + step / 100
            await rig.run(1)
            await asyncio.sleep(0)
        assert (await (await Iec.started(rig)).interrogate())[1] == approx(50.09)
        assert [(await stuck.frame())[2] for _ in range(3)] == [0, 2, 4]
        assert await stuck.rest() == b""
        await until(lambda: "did not acknowledge" in (rig.service.telecontrol.status()["last_refusal"] or ""))
