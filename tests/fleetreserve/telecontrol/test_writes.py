"""What the buyer's writes do to the fleet and to the record."""

import math

import pytest
from pytest import approx

from controller.reserve.bids import Bid
from fleetreserve.record.chain import Kind
from fleetreserve.record.reading import open_record
from fleetreserve.record.sold import Sale
from fleetreserve.telecontrol.status import TelecontrolStatus
from fleetreserve.web import models
from tests.controller.rig import NOON
from tests.fleetreserve.operator.test_alarms import kinds
from tests.fleetreserve.operator.test_metrics import scrape
from tests.fleetreserve.telecontrol.rig import AFRR, Iec, Modbus, audit, drawn_kw, point, running, setpoint
from tests.support import until

SIGNAL, HEARTBEAT, CAPACITY, ENABLE = 20, 22, 24, 26
WATCHED = point(11, write="signal") + point(12, write="heartbeat")
SOLD = point(13, write="bid_kw", max=30)
SWITCHED = point(14, write="enable", type="float")
BAD_VALUE, BUSY = 3, 6
BLOCK_ENDS = NOON + 2 * 3600
WHO = "modbus 127.0.0.1"
no_http = pytest.mark.usefixtures("no_http")


def link(rig):
    return TelecontrolStatus(**rig.service.telecontrol.status())


@no_http
async def test_a_signal_holds_while_the_heartbeat_changes_and_no_longer(tmp_path):
    async with running(tmp_path, WATCHED + point(6, read="heartbeat_echo"), AFRR) as rig:
        master = await Modbus.connect(rig)
        await master.write(SIGNAL, -0.8)
        await rig.run(3)
        assert (drawn_kw(rig), link(rig).heartbeat) == (0, "waiting")
        for count in range(5):
            await master.write(HEARTBEAT, count)
            await rig.run(10)
        assert drawn_kw(rig) == approx(-8, abs=0.05)
        assert (link(rig).heartbeat, await master.read(10)) == ("ok", [4])
        assert "buyer_heartbeat_lost" not in kinds(rig)

        for _ in range(3):  # A converter whose master has died goes on with the last values.
            assert await master.write(SIGNAL, -0.8, 4) is None
            await rig.run(3)
        assert (drawn_kw(rig), link(rig).heartbeat) == (0, "lapsed")
        assert "buyer_heartbeat_lost" in kinds(rig)

        await rig.run(16)
        await master.write(HEARTBEAT, 5)
        await rig.run(3)
        assert drawn_kw(rig) == 0 and "buyer_heartbeat_lost" not in kinds(rig)
        await master.write(SIGNAL, 0.4)
        await rig.run(4)
        assert drawn_kw(rig) == approx(4, abs=0.05)
    async with running(tmp_path, WATCHED, AFRR, utc_s=rig.clock.utc()) as rig:
        master = await Modbus.connect(rig)
        for count in (6, 7):
            await master.write(HEARTBEAT, count)
        assert math.isnan((await rig.run(2)).signal)


@no_http
async def test_frozen_heartbeats_never_count_however_many_writers_repeat_them(tmp_path):
    async with running(tmp_path, WATCHED, AFRR, ticks=0) as rig:
        listener, scada = rig.service.telecontrol.listeners["modbus"], await Iec.started(rig)
        lasting = [await Modbus.connect(rig) for _ in range(2)]
        for _ in range(3):
            await scada.ask(setpoint(12, 500))
            for frozen, master in enumerate(lasting):
                assert await master.write(SIGNAL, 0.5, frozen) is None
            for frozen, source in ((7, "127.0.0.1"), (8, "127.0.0.2")):
                brief = await Modbus.connect(rig, source)
                assert await brief.write(HEARTBEAT, frozen) is None
                brief.writer.close()
                await until(lambda: listener.connections == 2)
            await rig.run(2)
            assert (drawn_kw(rig), link(rig).heartbeat) == (0, "waiting")
        await lasting[0].write(HEARTBEAT, 1)
        await rig.run(3)
        assert drawn_kw(rig) == approx(5, abs=0.05)


@no_http
async def test_without_a_heartbeat_a_signal_in_kw_must_be_repeated_and_stays_within_the_bid(tmp_path):
    table, bid = point(11, write="signal_kw", max=30), "up_kw = 10\ndown_kw = 20"
    async with running(tmp_path, table, AFRR, bid=bid) as rig:
        master = await Modbus.connect(rig)
        for asked_kw, given_kw in ((6, 6), (6, 6), (-6, -6), (-25, -10)):
            await master.write(SIGNAL, asked_kw)
            await rig.run(10)
            assert drawn_kw(rig) == approx(given_kw, abs=0.1)
        await rig.run(8)
        assert drawn_kw(rig) == 0 and "buyer_heartbeat_lost" in kinds(rig)


@no_http
async def test_a_stream_of_values_is_audited_by_its_first_and_a_summary_within_a_minute(tmp_path, caplog):
    async with running(tmp_path, point(11, write="signal"), AFRR, ticks=0) as rig:
        master = await Modbus.connect(rig)
        for value in (0.5, *[-0.25, 0.75] * 10):
            await master.write(SIGNAL, value)
            await master.write(SIGNAL, 6.5 + value)
            rig.clock.advance(2)
        assert await audit(rig) == [
            ("telecontrol-write", WHO, "wrote signal = 0.5"),
            ("telecontrol-refused", WHO, "refused a write: signal = 7 lies outside -1 to 1"),
        ]
        rig.clock.advance(16)
        await until(lambda: len([r for r in caplog.records if "more in" in r.message]))
        summary = "20 more in 58 s, from -0.25 to 0.75; last wrote signal = 0.75"
        written, refused = (await audit(rig))[2:]
        assert written == ("telecontrol-write", WHO, summary) and refused[2].startswith("20 more in 58 s")
        await master.write(SIGNAL, 1)
    with open_record(rig.service.recorder.path) as record:
        assert record.events(kind="audit")[0].detail["message"].endswith("last wrote signal = 1")


@no_http
async def test_a_capacity_is_sold_to_the_end_of_its_period_whatever_becomes_of_link_and_service(tmp_path):
    async with running(tmp_path, SOLD) as rig:
        await rig.operations.submit_bids(
            [Bid(up_kw=5, down_kw=5, start_utc_s=NOON, end_utc_s=BLOCK_ENDS, price_eur_mw_h=12)], who="market"
        )
        master, rig.dial.value = await Modbus.connect(rig), 49.9
        for _ in range(4):
            assert await master.write(CAPACITY, 24) is None
            tick = await rig.run(1)
        assert drawn_kw(rig) == approx(-12, abs=0.05) and tick.bid.price_eur_mw_h == 12
        assert [entry[:2] for entry in await audit(rig)] == [("submit-bids", "market"), ("submit-bids", WHO)]
    with open_record(rig.service.recorder.path) as record:
        sold = [dated for sale in record.entries(Sale.read, Kind.SOLD) for dated in sale.added]
    assert ("submitted", (NOON + 3) * 1000, BLOCK_ENDS * 1000, 24) in [
        (*each[:3], each[3].up_kw) for each in sold
    ]
    async with running(tmp_path, SOLD, utc_s=BLOCK_ENDS - 5) as rig:
        assert rig.service.view.latest.bid.up_kw == 24
        assert (await rig.run(3)).bid.up_kw == 10


@no_http
async def test_a_capacity_written_just_before_a_period_holds_for_it_and_leaves_the_others_alone(tmp_path):
    table = point(13, write="bid_up_kw", max=30) + point(14, write="bid_down_kw", max=30)
    async with running(tmp_path, table + point(11, write="signal"), AFRR, utc_s=BLOCK_ENDS - 30) as rig:
        master = await Modbus.connect(rig)
        await master.write(CAPACITY, 20)
        bids = [rig.operations.bids.at(BLOCK_ENDS + hours * 3600 - 1) for hours in (0, 4, 5)]
        assert [(bid.up_kw, bid.down_kw) for bid in bids] == [(20, 10), (20, 10), (10, 10)]
        await master.write(CAPACITY, 0, 15)
        assert await master.read(CAPACITY, "ff", function=3) == [0, 15]


@no_http
async def test_the_enable_and_the_operator_cannot_lift_each_others_hold(tmp_path):
    async with running(tmp_path, SWITCHED) as rig:
        master, rig.dial.value = await Modbus.connect(rig), 49.9
        for hold, mode in ((rig.operations.pause, "paused"), (rig.operations.emergency_stop, "stopped")):
            await hold(who="operator")
            for value in (0, 1):
                assert await master.write(ENABLE, value) is None
                assert (await rig.run(3)).mode == mode and drawn_kw(rig) == 0
        assert (await rig.operations.resume(who="operator")).message == "the reserve is running"
        await rig.run(4)
        assert drawn_kw(rig) == approx(-5, abs=0.05)
        assert await master.write(ENABLE, 0.5) == BAD_VALUE
        for _ in range(2):
            await master.write(ENABLE, 0)
        message = (await rig.operations.resume(who="operator")).message
        assert "stays paused: the buyer has disabled" in message
        assert (await audit(rig))[-1] == ("resume", "operator", message)
        await rig.run(3)
        assert drawn_kw(rig) == 0 and "buyer_disabled" in kinds(rig) and link(rig).enabled is False
        switched = [action for action, who, _ in await audit(rig) if who == WHO and "able" in action]
        assert switched == [*["telecontrol-disable", "telecontrol-enable"] * 2, "telecontrol-disable"]
    for table, mode in ((SWITCHED, "paused"), ("", "running"), (SWITCHED, "running")):
        async with running(tmp_path, table, utc_s=rig.clock.utc(), ticks=1) as rig:
            assert rig.service.view.latest.mode == mode


@no_http
async def test_writes_that_come_too_often_are_refused_but_switching_off_never_is(tmp_path):
    async with running(tmp_path, "max_writes_per_s = 1\n" + WATCHED + SOLD + SWITCHED, AFRR, ticks=0) as rig:
        master = await Modbus.connect(rig)
        assert [await master.write(SIGNAL, 0) for _ in range(3)] == [None, None, BUSY]
        assert await master.write(HEARTBEAT, 1) is None
        assert [await master.write(ENABLE, on) for on in (1, 1, 1, 0)] == [None, None, BUSY, None]
        answers = []
        for kw in range(1, 25):
            rig.clock.advance(1)
            answers.append(await master.write(CAPACITY, kw))
        assert answers == [None] * 22 + [BUSY] * 2
        assert await master.write(ENABLE, 1) == BUSY
        assert [await master.write(CAPACITY, 0, 0) for _ in range(4)] == [None] * 4
        assert await master.read(CAPACITY, "ff") == [0, 0]


@pytest.mark.parametrize(
    ("written", "answer", "in_force"),
    [
        ((0, 1, 25, 0), BUSY, [20, 0]),
        ((0, 1, 31, 0), BAD_VALUE, [20, 0]),
        ((math.nan, 1, 0, 1), BAD_VALUE, [0, 1]),
        ((0, 1, 0, 0), None, [0, 0]),
    ],
)
@no_http
async def test_giving_up_holds_past_every_limit_and_whatever_shares_its_write(
    tmp_path, written, answer, in_force
):
    table = "max_writes_per_s = 100\n" + WATCHED + point(13, write="bid_kw", min=1, max=30) + SWITCHED
    async with running(tmp_path, table, AFRR, ticks=0) as rig:
        scada, master = await Iec.started(rig), await Modbus.connect(rig)
        await scada.ask(*(setpoint(13, kw) for kw in range(1, 22)))  # The last is past the limit of changes.
        assert await master.write(SIGNAL, *written) == answer
        assert await master.read(CAPACITY, "ff") == in_force
        await master.write(SIGNAL, 0.2, 2)
        await master.write(SIGNAL, 0.2, 3)
        await rig.run(3)
        assert drawn_kw(rig) == 0


async def test_an_absent_buyer_raises_an_alarm_and_the_metrics_count_its_doings(tmp_path):
    async with running(tmp_path) as rig:
        assert "buyer_away" not in kinds(rig)
        rig.clock.advance(60)
        await rig.run(1)
        assert "buyer_away" in kinds(rig) and not link(rig).connected
        await (await Modbus.connect(rig)).write(0, 1)
        await rig.run(1)
        status = models.Status(**await rig.get("status")).telecontrol
        assert "buyer_away" not in kinds(rig) and [each.connections for each in status.servers] == [0, 1]
        assert status.last_refusal == "A write by modbus: register 0 cannot be written"
        assert (await scrape(rig))["driver_events_total", "telecontrol", "refused_writes"] == 1
