"""Results in the running service, and the commands beside it."""

import asyncio
import json
import threading
from datetime import UTC, datetime, timedelta
from pathlib import Path
from uuid import uuid4

import pytest
from pytest import approx
from typer.testing import CliRunner

from controller.clock import iso
from controller.errors import InputError
from fleetreserve.cli import build_app
from fleetreserve.commands import market_results
from fleetreserve.config import load_config
from fleetreserve.market import watcher
from fleetreserve.market.inbox import Inbox
from fleetreserve.market.status import MarketStatus
from fleetreserve.operations import submitted_bids
from tests.fleetreserve.market.fingrid import (
    HOUR,
    Bid,
    acknowledgement,
    daily_result,
    day_of,
    per_bid_result,
    read_bids,
)
from tests.fleetreserve.market.rig import DAY, EVENING, NOW, Office, block, tables
from tests.fleetreserve.operator.rig import running, write_config
from tests.fleetreserve.operator.test_alarms import kinds
from tests.support import ROOT, refusal, until

no_http = pytest.mark.usefixtures("no_http")


@pytest.fixture
def office(tmp_path, monkeypatch):
    monkeypatch.setattr(watcher, "LOOK_EVERY_S", 0.02)
    monkeypatch.setattr(market_results, "_CHECK_EVERY_S", 0.02)
    return Office(tmp_path, write_config(tmp_path, kw=4, more=tables()))


def watcher_of(rig):
    return next(partner for partner in rig.service.view.partners if partner.name == "market")


def sale(hour, kw, product="fcr-n", day=DAY):
    return Bid(str(uuid4()), product, day + hour * HOUR, kw / 1000)


def held(rig, hour, day=DAY):
    bid = rig.operations.bids.at((day + hour * HOUR).timestamp())
    return bid.up_kw, bid.price_eur_mw_h


def market(*args, code=0):
    done = CliRunner().invoke(build_app("market"), ["market", *map(str, args)], catch_exceptions=False)
    assert done.exit_code == code, done.output
    return json.loads(done.stdout) if "--json" in args else done.output


async def test_the_chargers_deliver_what_was_accepted_and_not_the_standing_bid(office):
    sales = [sale(0, 12), sale(1, 9), sale(0, 3, "fcr-d-up")]
    async with running(office.config, DAY.timestamp()) as rig:

        async def response_kw():
            powers = []
            for rig.dial.value in (50.1, 49.9):
                await rig.run(8)
                powers.append(rig.chargers.bank.power_kw.sum())
            return (powers[0] - powers[1]) / 2

        await rig.run(10)
        assert await response_kw() == approx(4, abs=0.5)
        office.deliver(per_bid_result(sales, 12.5, accepted_mw={sales[1].id: 0}))
        await until(lambda: held(rig, 0) == (12, 12.5))
        assert await response_kw() == approx(12, abs=0.5)
        bid = rig.service.view.latest.bid
        assert (bid.fcr_d_up_kw, bid.fcr_d_up_price_eur_mw_h) == (3, 12.5)
        status = MarketStatus(**(await rig.get("status"))["market"])
        assert (status.sold_hours, status.sold_until, status.problems) == (1, DAY + HOUR, [])
        rig.clock.epoch_s += 3600
        assert await response_kw() == approx(0, abs=0.5)
        assert held(rig, 23) == (0, None) and held(rig, 24) == (4, None)
        assert len(office.acknowledgements()) == 1


@no_http
async def test_a_withdrawal_outlasts_copies_and_restarts_but_not_a_correction(office):
    sales = [sale(0, 12), sale(1, 9)]
    text = per_bid_result(sales, created=EVENING)
    office.deliver(text)
    async with running(office.config, EVENING.timestamp()) as rig:
        assert held(rig, 0) == (12, 10)
        await rig.operations.withdraw_bids(
            DAY.timestamp(), (DAY + 2 * HOUR).timestamp(), product="all", who=""
        )
        office.deliver(text), office.deliver(daily_result(sales, created=EVENING))
        await until(lambda: len(office.acknowledgements()) == 2)
        await watcher_of(rig).look()
        assert held(rig, 0) == (4, None)
    async with running(office.config, EVENING.timestamp() + 60) as rig:
        assert held(rig, 0) == held(rig, 1) == (4, None)
        assert [event.subject for event in await rig.events("audit")] == ["submit-bids", "withdraw-bids"]
        office.deliver(per_bid_result(sales[1:], 11, created=EVENING + HOUR))
        await until(lambda: held(rig, 1) == (9, 11))
        assert held(rig, 0) == (4, None)
    assert len(office.acknowledgements()) == 3


@no_http
async def test_a_sale_that_is_no_longer_ours_is_undone_but_not_one_that_a_lost_ledger_had(office):
    path = office.deliver(per_bid_result([sale(0, 12)]))
    async with running(office.config, EVENING.timestamp()) as rig:
        await until(lambda: held(rig, 0) == (12, 10))
    ledger = office.data_dir / "market/ledger.sqlite"
    path.unlink(), ledger.rename(office.folder / "kept")
    async with running(office.config, EVENING.timestamp()) as rig:
        await watcher_of(rig).look()
        assert held(rig, 0) == (12, 10)
    (office.folder / "kept").replace(ledger)
    office.reconfigure("[market]", "[market]\nown_bids_only = true")
    async with running(office.config, EVENING.timestamp()) as rig:
        await until(lambda: held(rig, 0) == (0, None))


@no_http
async def test_an_impossible_hour_and_a_refused_day_hold_up_nothing_else(office, monkeypatch):
    office.deliver(per_bid_result([sale(0, 12), sale(1, 9e6), sale(1, 9e6)]))
    async with running(office.config, EVENING.timestamp()) as rig:
        await until(lambda: held(rig, 0) == (12, 10))
        assert held(rig, 1) == (0, None) and "as a mistake" in watcher_of(rig).status()["problems"][0]
        monkeypatch.setattr(submitted_bids, "MAX_BID_KW", 100)
        office.deliver(per_bid_result([sale(24, 200)]))
        await until(lambda: watcher_of(rig).status()["waiting_hours"])
        office.deliver(per_bid_result([sale(48, 9)]))
        await until(lambda: held(rig, 48) == (9, 10))
        await watcher_of(rig).look()
        await rig.run(7)
        assert "market_not_entered" in kinds(rig) and watcher_of(rig).status()["waiting_hours"] == 24


@no_http
async def test_a_sale_above_the_forecast_needs_attention_until_it_is_corrected(office, monkeypatch):
    bid = sale(0, 500)
    office.deliver(per_bid_result([bid], id="r"))
    async with running(office.config, DAY.timestamp() - 1800) as rig:
        await rig.run(3)
        monkeypatch.setattr(watcher, "_FORECAST_EVERY_S", 1)
        await until(lambda: watcher_of(rig).status()["problems"])
        await rig.run()
        assert "market_needs_attention" in kinds(rig)
        assert "forecast capacity" in watcher_of(rig).status()["problems"][0]
        office.deliver(per_bid_result([bid], id="r", revision=2, accepted_mw={bid.id: 0.002}))
        await until(lambda: held(rig, 0) == (2, 10) and not watcher_of(rig).status()["problems"])


@no_http
async def test_a_scheduled_energy_position_stays_when_its_reserve_is_not_sold(tmp_path):
    start_s = DAY.timestamp()
    rows = "".join(
        f"{iso(start_s + n * 1800)},{iso(start_s + n * 1800 + 1800)},8,{n + 1}\n" for n in range(3)
    )
    (tmp_path / "plan.csv").write_text("start,end,kw,baseline_kw\n" + rows)
    office = Office(tmp_path, write_config(tmp_path, bid='schedule = "plan.csv"', more=tables()))
    office.deliver(per_bid_result([sale(0, 6)]))
    async with running(office.config, EVENING.timestamp()) as rig:
        bids = [rig.operations.bids.at(start_s + n * 1800) for n in range(4)]
    assert [(bid.up_kw, bid.baseline_kw) for bid in bids] == [(6, 1), (6, 2), (0, 3), (0, None)]


@no_http
async def test_a_result_waits_while_the_record_cannot_be_written(office, monkeypatch):
    async with running(office.config, EVENING.timestamp()) as rig:
        with monkeypatch.context() as patch:
            rig.fill_disk(patch)
            await rig.run()
            await until(lambda: rig.service.recorder.failure)
            office.deliver(per_bid_result([sale(0, 12)]))
            await until(lambda: watcher_of(rig).status()["problems"])
            await rig.run(7)
            assert "market_not_entered" in kinds(rig) and held(rig, 0) == (4, None)
            assert watcher_of(rig).status()["waiting_hours"] == 24
        await until(lambda: not watcher_of(rig).status()["problems"])
        await rig.run()
        assert "market_not_entered" not in kinds(rig) and held(rig, 0) == (12, 10)


async def test_a_rejection_raises_an_alarm_that_outlasts_a_restart_until_it_is_mended(office):
    (document,) = office.bid(block(0, 2, 900))
    async with running(office.config, NOW.timestamp()) as rig:
        office.deliver(acknowledgement(document.id, "Over the\nlimit."))
        await until(lambda: watcher_of(rig).status()["rejections"])
    async with running(office.config, NOW.timestamp()) as rig:
        await rig.run()
        alarms = {alarm["kind"]: alarm["text"] for alarm in (await rig.get("status"))["alarms"]}
        assert alarms["market_rejected"] == "Fingrid rejected the bids for 2025-06-17: Over the limit."
        (mended,) = office.bid(block(0, 2, 300))
        office.deliver(acknowledgement(mended.id))
        await until(lambda: not watcher_of(rig).status()["rejections"])
        await rig.run()
        assert "market_rejected" not in kinds(rig)


@no_http
async def test_bad_files_and_an_unusable_outbox_need_attention_and_stop_no_result(office):
    office.block_outbox()
    bad = office.deliver('<!DOCTYPE a [<!ENTITY b "c">]><a/>')
    office.deliver(per_bid_result([sale(0, 12)]))
    async with running(office.config, EVENING.timestamp()) as rig:
        await until(lambda: held(rig, 0) == (12, 10) and len(watcher_of(rig).status()["problems"]) == 2)
        await rig.run()
        assert "market_needs_attention" in kinds(rig)
        bad.unlink(), office.mend_outbox()
        await until(lambda: not watcher_of(rig).status()["problems"])
        await rig.run()
        assert "market_needs_attention" not in kinds(rig) and len(office.acknowledgements()) == 1


@no_http
async def test_a_folder_that_hangs_holds_up_neither_start_nor_stop(office, monkeypatch):
    freed = threading.Event()

    def hang(*_):
        freed.wait(60)
        raise RuntimeError

    monkeypatch.setattr(Inbox, "look", hang)
    monkeypatch.setattr(watcher, "_PATIENCE_S", 0.05)
    try:
        async with running(office.config, NOW.timestamp()) as rig:
            rig.clock.advance(130)
            await rig.run(7)
            assert "market_not_entered" in kinds(rig)
    finally:
        freed.set()


def schedule_file(folder, day):
    rows = [(day + hour * HOUR).astimezone(UTC) for hour in (3, 4)]
    text = "".join(f"{start:%d.%m.%Y %H:%M};345,5;7,25\n" for start in rows)
    (folder / "bids.csv").write_text("start;kw;price_eur_mw_h\n" + text)
    return folder / "bids.csv"


@no_http
async def test_the_commands_from_bid_to_result_before_and_beside_the_service(office, monkeypatch):
    now = datetime.now(UTC)
    day, _ = day_of(now + timedelta(days=3))
    bids = ("bids", office.config, schedule_file(office.folder, day), "--timezone=UTC", "--date-order=dmy")
    written = market(*bids, "--json")
    assert (written["offered_mw_h"], written["lost_mw_h"]) == (0.6, 0.091)
    first = read_bids(written["documents"][0]["file"])
    assert [bid.id for bid in first.bids] == [bid["id"] for bid in written["documents"][0]["bids"]]
    assert "Nothing has changed" in market(*bids)

    rejection = office.folder / "rejection.xml"
    rejection.write_text(acknowledgement(first.id, "Over the limit."))
    for _ in range(2):
        assert "Over the limit." in market("results", office.config, rejection, code=1)
    market("results", office.config, code=1)
    assert len(market("dismiss", office.config, "--json")["dismissed"]) == 1
    market("results", office.config, rejection)

    second = read_bids(market(*bids, "--json")["documents"][0]["file"])
    office.deliver(per_bid_result(second.bids, 12.5, created=now))
    answer = market("results", office.config, "--json")
    assert [(row["kw"], row["entered"]) for row in answer["sold"]] == [(300, False)] * 2
    assert "entered when it starts" in answer["notes"][0]

    async with running(office.config, now.timestamp()) as rig:
        assert held(rig, 3, day) == (300, 12.5)
        correction = office.folder / "correction.xml"
        correction.write_text(per_bid_result(second.bids, 14, created=now + HOUR))
        answer = await asyncio.to_thread(market, "results", office.config, correction, "--json")
        assert held(rig, 3, day) == (300, 14) and answer["waiting"] == 0

        rig.fill_disk(monkeypatch)
        await rig.run()
        await until(lambda: rig.service.recorder.failure)
        monkeypatch.setattr(market_results, "ENTERED_WITHIN_S", 0.1)
        correction.write_text(per_bid_result(second.bids, 15, created=now + 2 * HOUR))
        with pytest.raises(InputError, match="the service has not entered the results"):
            await asyncio.to_thread(market, "results", office.config, correction)


def test_each_price_flag_and_each_column_speaks_for_its_own_product(office):
    path, at = office.folder / "bids.csv", f"--at={iso(NOW.timestamp())}"

    def bid(columns, cells, *flags):
        path.write_text(f"start,{columns}\n{iso(DAY.timestamp())},{cells}\n")
        (document,) = market("bids", office.config, path, at, *flags, "--json")["documents"]
        return [(bid.product, bid.mw, bid.price) for bid in read_bids(document["file"]).bids]

    both = ("kw,fcr_d_down_kw,price_eur_mw_h", "100,1000,20")
    with pytest.raises(InputError, match=r"has no price.* --fcr-d-down-price"):
        bid(*both, "--price=2")
    assert bid(*both, "--price=2", "--fcr-d-down-price=3") == [("fcr-n", 0.1, 2), ("fcr-d-down", 1, 3)]
    span = ("--from=2025-06-17 01:00", "--to=2025-06-17 02:00", "--timezone=Europe/Helsinki")
    assert bid("fcr_d_down_kw", "0", *span) == [("fcr-d-down", 0, 3)]
    with pytest.raises(InputError, match="--price: must lie from 0"):
        bid(*both, "--price=nan")


def test_out_gets_tables_and_copies_and_is_never_the_outbox(office):
    day, _ = day_of(datetime.now(UTC) + timedelta(days=3))
    bids = ("bids", office.config, schedule_file(office.folder, day), "--timezone=UTC", "--date-order=dmy")
    with pytest.raises(InputError, match="is the outbox"):
        market(*bids, "--out", office.outbox)
    market(*bids, "--dry-run", "--out", office.folder / "dry")
    assert len(list(office.folder.glob("dry/*.xml"))) == 1 and not list(office.outbox.iterdir())
    out = office.folder / "new/out"
    report = market(*bids, "--out", out, "--json")["report"]
    (sent,) = office.outbox.iterdir()
    assert (out / sent.name).read_bytes() == sent.read_bytes() and "7.25" in Path(report).read_text()
    first, start = read_bids(sent).bids[0], iso((day + 3 * HOUR).timestamp())
    assert f"{first.id},fcr-n,{start},0.3,7.25,new" in (out / "market-bids.csv").read_text()
    office.deliver(per_bid_result([first], 12.5))
    assert "12.50" in Path(market("results", office.config, "--out", out, "--json")["report"]).read_text()
    assert (out / "market-results.csv").read_text().splitlines()[1:] == [f"{start},fcr-n,300.0,12.5,False"]


def test_a_bid_above_the_chargers_rating_is_written_with_a_note(office):
    def notes():
        return market("bids", office.config, path, f"--at={iso(NOW.timestamp())}", "--json")["notes"]

    path = office.folder / "bids.csv"
    path.write_text(f"start,kw,price_eur_mw_h\n{iso(DAY.timestamp())},100,5\n")
    assert "200 kW, but the chargers span only 66 kW" in notes()[0]
    office.reconfigure("charge_kw = 11", "charge_kw = 50")
    assert notes() == []


@pytest.mark.parametrize("name", ["inbox", "outbox"])
@no_http
async def test_a_missing_folder_is_named_and_not_made(office, name):
    office.outbox.rmdir()  # One that has not been used is made.
    assert "nothing was read" in market("results", office.config)
    office.bid(block(0, 1, 100))
    (folder := getattr(office, name)).rename(office.folder / "unmounted")
    with pytest.raises(InputError, match=f"the {name} cannot be .*: it does not exist"):
        market("results", office.config)
    async with running(office.config, NOW.timestamp()) as rig:
        await until(lambda: watcher_of(rig).status()["problems"])
    assert not folder.exists()


def test_a_bad_file_exits_2_and_the_good_one_beside_it_is_read(office):
    office.now = datetime.now(UTC)
    day, _ = day_of(office.now + timedelta(days=2))
    text = per_bid_result([sale(0, 300, day=day)])
    cut, good = office.deliver(text[:700], "cut.xml"), office.deliver(text)
    assert "cut.xml: line " in refusal("market", "results", office.config, cut, good)
    assert office.sold(day) == {(0, "fcr-n"): (300, 10)}


def test_watching_reads_a_file_that_arrives_later(office, monkeypatch):
    steps = [lambda: office.deliver(acknowledgement(uuid4(), "Too late.")), lambda: None]

    def pause(_):
        if not steps:
            raise KeyboardInterrupt
        steps.pop(0)()

    monkeypatch.setattr(market_results.time, "sleep", pause)
    assert market("results", office.config, "--watch").count("Fingrid rejected") == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"fcr-n"', '"fcr-ce"', "and not fcr-ce"),
        ("44X-EXAMPLE-BSP1", "44X", "market.party"),
        ('"in"', '"./out"', "different folders"),
    ],
)
def test_a_configuration_that_cannot_trade_is_refused(office, old, new, message):
    office.config.write_text(office.config.read_text().replace(old, new))
    for load in (load_config, lambda path: market("results", path)):
        with pytest.raises(InputError, match=message):
            load(office.config)


def test_the_example_configuration_loads():
    assert load_config(ROOT / "config/market.toml").market.limit_kw == {"fcr-n": 200}
