"""Prices, local times and undoing a withdrawal, as an operator meets them."""

import asyncio
import json
import os
import sys
import time
from datetime import datetime, timedelta
from functools import partial
from zoneinfo import ZoneInfo

import pytest
from pytest import approx
from typer.testing import CliRunner

from controller.clock import VirtualClock, iso
from controller.dispatch.automatic_bids import capacity_kw
from controller.errors import InputError
from controller.fleet.interfaces import MemoryStore
from controller.reserve.bids import Bid, BidBook
from controller.reserve.products import product_named
from fleetreserve.cli import build_app
from fleetreserve.operations import withdrawals
from fleetreserve.operations.auctions import Entry
from fleetreserve.operations.submitted_bids import SubmittedBids
from fleetreserve.runtime.spans import midnight_utc_s, named_span
from fleetreserve.web.withdrawals import ListedWithdrawal
from tests.controller.rig import NOON
from tests.fleetreserve.operator.rig import running, write_config
from tests.fleetreserve.operator.test_commands import invoke
from tests.fleetreserve.operator.test_nordic import HOUR, nordic, span, submit
from tests.support import free_port

BERLIN = ZoneInfo("Europe/Berlin")


async def listed(rig):
    def hours(text):
        return next(h for h in range(-1, 48) if iso(NOON + h * HOUR) == text)

    bids = await rig.get("bids")
    return [(hours(bid["start"]), hours(bid["end"]), bid["up_kw"], bid.get("price_eur_mw_h")) for bid in bids]


async def restore(rig, status=200, **body):
    response = await rig.client.post("bids/restore", json=body or None)
    assert response.status_code == status, response.text
    return response.json()


async def withdraw(rig, *hours, **query):
    times = dict(zip(("from", "to"), span(*hours).values(), strict=True)) if hours else {}
    return (await rig.client.delete("bids", params=times | query)).json()["withdrawal"]


async def test_each_product_keeps_its_own_price_through_a_withdrawal_a_restart_and_an_undo(tmp_path):
    path = nordic(tmp_path, "kw = 4\nprice_eur_mw_h = 30\nfcr_d_down_kw = 2\nfcr_d_down_price_eur_mw_h = 3")

    async def paid(rig):
        names = ("price_eur_mw_h", "fcr_d_up_price_eur_mw_h", "fcr_d_down_price_eur_mw_h")
        return [tuple(period[name] for name in names) for period in await rig.get("periods", count=3)]

    async with running(path) as rig:
        done = await submit(rig, {**span(0, 2), "fcr_d_up_kw": 1, "fcr_d_up_price_eur_mw_h": 7.5})
        assert "1 kW of FCR-D up at 7.5 EUR/MW/h" in done["message"]
        assert not any("no price" in warning for warning in done["warnings"])
        assert "has no price" in (await submit(rig, {**span(1, 2), "kw": 6}))["warnings"][0]
        before = await paid(rig)
        assert before == [(30, 7.5, 3), (None, 7.5, 3), (30, None, 3)]
    async with running(path) as rig:
        assert await paid(rig) == before
        assert await withdraw(rig, product="all") == 1
        assert await paid(rig) == [(30, None, 3)] * 3
    async with running(path) as rig:
        assert (await restore(rig))["withdrawal"] is None
        assert await paid(rig) == before
    async with running(path) as rig:
        assert await paid(rig) == before
        assert "no withdrawal to undo" in (await restore(rig, 422))["detail"]
        assert await withdraw(rig, product="fcr-n") == 2
        assert "undone already" in (await restore(rig, 422, withdrawal=1))["detail"]
        assert "no withdrawal 3; these can be undone: 2" in (await restore(rig, 422, withdrawal=3))["detail"]


async def test_a_price_that_belongs_to_nothing_or_is_no_price_is_refused(rig):
    for bid, cause in [
        ({"kw": 1, "price": 5}, "price"),
        ({"kw": 1, "price_eur_mw_h": -1}, "price_eur_mw_h"),
        ({"fcr_d_up_kw": 1, "price_eur_mw_h": 5}, "so give kw too"),
        ({"kw": 1, "fcr_d_up_price_eur_mw_h": 5}, "goes with fcr_d_up_kw"),
    ]:
        response = await rig.client.post("bids", json={"bids": [bid]})
        assert (response.status_code, cause in response.text) == (422, True)
    with pytest.raises(InputError, match="price_eur_mw_h must lie"):
        await rig.operations.submit_bids([Bid(end_utc_s=NOON + 60, price_eur_mw_h=float("nan"))], who="test")
    assert await rig.get("bids") == []


async def test_a_restored_bid_is_delivered_again_and_the_time_between_is_named(rig):
    await submit(rig, {**span(0, 2), "kw": 20, "price_eur_mw_h": 9})
    rig.dial.value = 49.8
    await withdraw(rig)
    await rig.run(5)
    assert rig.chargers.bank.power_kw.sum() == approx(-10, abs=0.05)
    assert "12:00:03Z until now has passed without" in (await restore(rig))["warnings"][0]
    await rig.run(5)
    assert rig.chargers.bank.power_kw.sum() == approx(-20, abs=0.05)
    assert [event.subject for event in await rig.events("audit")][-2:] == ["withdraw-bids", "restore-bids"]


async def test_an_undo_overwrites_newer_bids_only_when_told_to_and_that_can_be_undone_too(rig):
    await submit(rig, {**span(2, 14), "kw": 5, "price_eur_mw_h": 9})
    await withdraw(rig, 6, 14)
    # The first is what was withdrawn, so only the second is in the way.
    await submit(rig, {**span(6, 8), "kw": 5, "price_eur_mw_h": 9}, {**span(10, 18), "kw": 0})
    before = await listed(rig)
    assert "has been given 0 kW up and 0 kW down from" in (await restore(rig, 422))["detail"]
    assert await listed(rig) == before
    (offered,) = (ListedWithdrawal(**each) for each in await rig.get("bids/withdrawals"))
    assert ([bid.up_kw for bid in offered.bids], [bid.up_kw for bid in offered.newer]) == ([5], [0])

    assert (await restore(rig, newer="replace"))["withdrawal"] == 2
    assert await listed(rig) == [(2, 14, 5, 9), (14, 18, 0, None)]
    assert "newer bids cover all" in (await restore(rig, 422, newer="keep"))["detail"]
    await withdraw(rig, 12, 14)
    assert "is kept" in (await restore(rig, withdrawal=2, newer="keep"))["warnings"][0]
    assert await listed(rig) == [(2, 12, 5, 9), (12, 18, 0, None)]


@pytest.mark.parametrize("hours", [(3, 4), (2, 6), (5, 7), (6, 11)])
async def test_an_undo_leaves_the_bids_as_they_were_listed(rig, hours):
    await submit(rig, *({**span(first, first + 4), "kw": 5} for first in (2, 6, 10)))
    before = await rig.get("bids")
    await withdraw(rig, *hours)
    await restore(rig)
    assert await rig.get("bids") == before


async def test_an_undo_brings_back_nothing_that_has_ended_and_no_older_withdrawal_in_its_place(rig):
    await submit(rig, *({**span(first, first + 1), "kw": first} for first in (1, 2, 3)))
    await withdraw(rig, 1, 4)
    await submit(rig, {**span(1, 2), "kw": 9})
    await withdraw(rig)
    rig.clock.epoch_s += 2.5 * HOUR
    assert "withdrawal 2 have all ended; these can be undone: 1" in (await restore(rig, 422))["detail"]
    await restore(rig, withdrawal=1)
    assert await listed(rig) == [(2, 3, 2, None), (3, 4, 3, None)]


async def test_only_so_many_withdrawals_are_kept_and_none_is_lost_to_a_failing_record(rig, monkeypatch):
    monkeypatch.setattr(withdrawals, "MAX_WITHDRAWALS", 3)
    monkeypatch.setattr(withdrawals, "MAX_KEPT_BIDS", 4)
    await submit(rig, *({**span(first, first + 1), "kw": 1} for first in range(1, 8)))
    for hours, kept in [
        ((1, 2), [1]),
        ((2, 3), [2, 1]),
        ((3, 4), [3, 2, 1]),
        ((4, 5), [4, 3, 2]),
        ((5, 8), [5, 4]),
    ]:
        await withdraw(rig, *hours)
        assert [each["withdrawal"] for each in await rig.get("bids/withdrawals")] == kept
    rig.fill_disk(monkeypatch)
    await rig.run()
    assert not await rig.service.recorder.saved(30)
    assert "nothing was changed" in (await restore(rig, 503))["detail"]
    assert (await rig.get("bids"), len(await rig.get("bids/withdrawals"))) == ([], 2)


async def test_the_api_takes_names_in_the_services_zone_and_warns_of_straddling(rig):
    done = await submit(rig, {"start": "tomorrow", "end": "tomorrow", "kw": 1})
    assert done["message"].endswith("from 2025-06-16T22:00:00Z to 2025-06-17T22:00:00Z")
    for bid, straddles in [({"end": "today"}, False), (span(3, 7), True), (span(2, 10), False)]:
        warnings = (await submit(rig, bid | {"kw": 1}))["warnings"]
        assert any("straddles market periods" in warning for warning in warnings) == straddles
    await withdraw(rig, to="today")
    assert await listed(rig) == [(10, 34, 1, None)]
    assert "or one of yesterday" in (await rig.client.delete("bids?from=tomorow")).json()["detail"]


async def test_a_schedule_has_its_own_prices_or_else_the_configured_one(tmp_path):
    rows = (
        f"{each['start']},{each['end']},1,{price}" for each, price in ((span(-2, 2), 0), (span(2, 6), ""))
    )
    (tmp_path / "sold.csv").write_text("\n".join(("start,end,kw,price_eur_mw_h", *rows)))
    async with running(write_config(tmp_path, bid='schedule = "sold.csv"\nprice_eur_mw_h = 8')) as rig:
        periods = await rig.get("periods", count=3)
        (tmp_path / "sold.csv").write_text("start,kw,price_sek_mw_h\n2025-06-16T14:00Z,1,90\n")
        assert "'price_sek_mw_h' is not used" in (await rig.client.post("reload")).json()["warnings"][0]
    assert [(each["source"], each["price_eur_mw_h"]) for each in periods[:2]] == [
        ("schedule", 0),
        ("schedule", 8),
    ]
    assert periods[2]["source"] == "none"


async def test_control_takes_prices_and_local_times_and_shows_them(tmp_path):
    path = write_config(tmp_path, chargers=1, http=f"127.0.0.1:{free_port()}")
    day = datetime.now(BERLIN).date() + timedelta(3)
    block, start_s = (
        ("--from", f"{day}T08:00", "--to", f"{day}T12:00"),
        midnight_utc_s(day, ZoneInfo("UTC")) + 8 * HOUR,
    )
    control = partial(asyncio.to_thread, invoke, "control")
    async with running(path, int(time.time())) as rig:
        done = await control("bid", path, "--kw", 1, "--price", 12.5, *block)
        assert [(bid.start_utc_s, bid.price_eur_mw_h) for bid in rig.operations.submitted()] == [
            (start_s, 12.5)
        ]
        assert "names no zone and is taken as UTC" in done.stderr
        assert "withdraw these bids first" in done.stderr
        assert "straddles market periods" in done.stderr
        assert f"from {day} 09:00:00 CET" in done.stdout or f"from {day} 10:00:00 CEST" in done.stdout
        assert f"control undo {path} 1" in (await control("withdraw", path)).stderr

        (tmp_path / "bids.csv").write_text(f"start,end,kw,price\n{day} 08:00,{day} 12:00,2,3\n")
        file = ("--file", tmp_path / "bids.csv", "--timezone", "Europe/Berlin")
        done = await control("bid", path, *file)
        assert f"at 3 EUR/MW/h from {day} 08:00:00 CE" in done.stdout
        assert [word in done.stderr for word in ("has no unit", "no zone", "straddles")] == [
            True,
            False,
            False,
        ]
        again = await control("bid", path, "--kw", 1, "--from", f"{day}T15:00Z", "--to", f"{day}T17:00Z")
        moved = await control("bid", path, "--kw", 1, "--from", f"{day}T14:00Z", "--to", f"{day}T16:00Z")
        assert ["stays sold" in each.stderr for each in (again, moved)] == [False, True]
        message = json.loads((await control("bid", path, *file, "--price", 4, "--json")).stdout)["message"]
        assert f"at 4 EUR/MW/h from {iso(rig.operations.submitted()[0].start_utc_s)}" in message

        assert "overlaps" in (await control("withdrawals", path)).stdout
        with pytest.raises(InputError, match="with --newer keep or --newer replace"):
            await control("undo", path)
        await control("undo", path, 1, "--newer", "keep")
        assert [bid.price_eur_mw_h for bid in rig.operations.submitted()] == [4, 12.5, None, None]


@pytest.mark.parametrize(
    ("before", "after", "left"),
    [
        ([(9, 13)], [(8, 12)], (12, 13)),
        ([(8, 12)], [(9, 13)], (8, 9)),
        ([(9, 10), (10, 11), (11, 12)], [(8, 9), (9, 10), (10, 11)], (11, 12)),
        ([(9, 13), (13, 17)], [(8, 12), (12, 16)], (16, 17)),
        ([(8, 12), (12, 16)], [(12, 16), (16, 20), (20, 24)], ()),
        ([(8, 20)], [(12, 16)], ()),
        ([(8, 12)], [(8, 12)], ()),
    ],
)
def test_what_a_shifted_bid_leaves_sold_is_named(before, after, left):
    def entries(spans):
        return [
            Entry.of(Bid(start_utc_s=NOON + a * HOUR, end_utc_s=NOON + b * HOUR, up_kw=2, down_kw=2))
            for a, b in spans
        ]

    submitted = SubmittedBids(MemoryStore(), VirtualClock(NOON), product_named("fcr-ce"), BidBook())
    submitted.keep(submitted.adding(entries(before)))
    warnings = submitted.remnant_warnings(entries(after))
    assert len(warnings) == bool(left)
    if left:
        assert "sold from {} to {};".format(*(iso(NOON + hours * HOUR) for hours in left)) in warnings[0]


async def test_a_bare_withdrawal_on_a_terminal_lists_the_bids_and_asks(tmp_path, monkeypatch, capsys):
    path = write_config(tmp_path, chargers=1, http=f"127.0.0.1:{free_port()}")

    async def typing(keys, *flags):
        keyboard, terminal = os.openpty()
        os.write(keyboard, keys)
        with os.fdopen(terminal) as stdin, os.fdopen(keyboard, "rb"):
            monkeypatch.setattr(sys, "stdin", stdin)
            args = ["control", "withdraw", str(path), *flags]
            code = await asyncio.to_thread(build_app("status"), args, standalone_mode=False)
        return code or 0, capsys.readouterr()

    async with running(path) as rig:
        bid = {**span(2, 6), "kw": 7, "price_eur_mw_h": 12.5}
        await submit(rig, bid)
        for keys in (b"\n", b"no\n", b"\x04"):
            code, shown = await typing(keys, "--json")
            assert (code, json.loads(shown.out)["withdrawal"], len(rig.operations.submitted())) == (
                1,
                None,
                1,
            )
            assert all(
                part in shown.err for part in ("2025-06-16 16:00", "7.0", "12.50", "Withdraw this bid?")
            )
        for keys, flags in [(b"Y\n", ()), (b"n\n", ("--yes",)), (b"n\n", ("--to", "2030-01"))]:
            assert ((await typing(keys, *flags))[0], rig.operations.submitted()) == (0, [])
            await submit(rig, bid)


async def test_yesterday_is_the_services_day_and_is_priced_alike_from_the_record_and_its_export(tmp_path):
    def run(command, *args):
        return (
            CliRunner().invoke(build_app(command), [command, *map(str, args)], catch_exceptions=False).stdout
        )

    path = write_config(tmp_path, bid="kw = 9\nprice_eur_mw_h = 400")
    midnight_s = named_span("today", time.time(), BERLIN)[0]
    async with running(path, midnight_s - 81) as rig:
        await rig.run(40)
        times = {"start": iso(midnight_s - 40), "end": iso(midnight_s + 30)}
        await submit(rig, {"kw": 18, "price_eur_mw_h": 1000, **times})
        await rig.run(60)
    day = ("--from", "yesterday", "--to", "yesterday")
    text = run("export", path, *day)
    assert [row.split(",")[0] for row in text.split()[1:]] == [iso(midnight_s - s) for s in range(80, 0, -1)]
    assert run("export", tmp_path / "data", *day) == text
    (tmp_path / "delivery.csv").write_text(text)
    for source, flags in [("data", day), ("delivery.csv", ())]:
        result = json.loads(run("validate", tmp_path / source, "--product", "fcr-ce", "--json", *flags))
        assert result["revenue_eur"] == approx((0.009 * 400 + 0.018 * 1000) * 40 / 3600)
    result = json.loads(
        run("validate", tmp_path / "data", "--product", "fcr-ce", "--json", "--price", 100, *day)
    )
    assert result["revenue_eur"] == approx(0.027 * 100 * 40 / 3600)


@pytest.mark.parametrize(
    "capacity_kwh", [15, 40, 200]
)  # Bounded by energy, by the power of NEM, and by neither.
async def test_the_forecast_accepts_what_an_automatic_bid_would_sell_and_no_more(tmp_path, capacity_kwh):
    async with running(nordic(tmp_path, "kw = 0", chargers=1), soc=0.7) as rig:
        await rig.run(2)
        await rig.operations.set_vehicle("cp1", capacity_kwh=capacity_kwh, who="test")
        most_kw = capacity_kw((await rig.run(2)).snapshot, NOON + HOUR)[2]
        bids = [
            Bid(up_kw=kw, down_kw=kw, start_utc_s=NOON, end_utc_s=NOON + HOUR)
            for kw in (most_kw, most_kw + 0.2)
        ]
        assert most_kw > 1
        assert [each.suffices for each in await rig.service.view.forecast.capacities(bids)] == [True, False]
