"""Earnings from the real service, with emulated chargers on a virtual clock."""

import asyncio
import csv
import io
import sqlite3
from contextlib import closing
from datetime import datetime
from zoneinfo import ZoneInfo

import httpx
import numpy as np
import pytest

from controller.clock import VirtualClock, iso
from controller.errors import InputError
from controller.reserve.bids import Bid
from fleetreserve.earnings import bookkeeper, settlement
from fleetreserve.record.proof import read_proof
from fleetreserve.record.schema import FILE_NAME
from fleetreserve.record.verification import verify_record
from fleetreserve.service.devices import load_checked
from fleetreserve.service.service import Service
from fleetreserve.web.earnings_models import Earnings, Session, VehicleEarnings
from markets.validation.judge import judge
from simulators.emulators.virtual import VirtualFleet
from tests.controller.rig import NOON, Dial
from tests.fleetreserve.gateway import rig as gateways
from tests.fleetreserve.operator.rig import charger, running, write_config
from tests.fleetreserve.record.test_record import count
from tests.support import until

DAY = 86_400
# 10 kW at this price earn ten cents a second.
PRICE = 36_000
PRICED = f"kw = 10\nprice_eur_mw_h = {PRICE}"
MONEY = ("revenue_eur", "penalty_eur", "net_eur", "operator_eur", "unassigned_eur", "vehicles_eur")
SMALL = '[[charger]]\nid = "small"\ndriver = "ocpp"\nmax_charge_kw = 5.5\nmax_discharge_kw = 5.5\n'
SMALL += 'vehicle = { target_soc = 0.5, departure = "07:30" }\n'


def at(text):
    return datetime.fromisoformat(text).timestamp()


def cents(eur):
    return round(100 * eur)


def earned(answer):
    return {vehicle["id"]: cents(vehicle["earned_eur"]) for vehicle in answer["vehicles"]}


def assert_adds_up(answer):
    for line in (answer, *answer["days"], *answer["months"]):
        revenue, penalty, net, *parts = (cents(line[name]) for name in MONEY)
        assert revenue - penalty == net == sum(parts)
    for name in MONEY:
        for lines in (answer["days"], answer["months"]):
            assert sum(cents(line[name]) for line in lines) == cents(answer[name])
    assert sum(earned(answer).values()) == cents(answer["vehicles_eur"])


async def sell(rig, start_utc_s, end_utc_s, **price):
    bid = {"start": iso(start_utc_s), "end": iso(end_utc_s), "kw": 10, **price}
    response = await rig.client.post("bids", json={"bids": [bid]})
    assert response.status_code == 200, response.text


async def test_the_validators_money_is_split_by_the_capacity_that_each_held(tmp_path, earnings, real_worker):
    config = write_config(tmp_path, bid=PRICED, more=SMALL + "[earnings]\noperator_share = 0.2\n")
    async with running(config) as rig:
        assert (await rig.client.patch("chargers/cp3/vehicle", json={"charge_now": True})).status_code == 200
        await rig.run(40)
        rig.chargers.unplug(1)
        await rig.run(40)
        rig.dial.value = None
        await rig.run(20)
        answer = await rig.get("earnings")
        Earnings.model_validate(answer)
        assert earned(earnings(config)) == earned(answer)
        metrics = (await rig.client.get("../../metrics")).text
        proof = read_proof(tmp_path / "data", NOON, NOON + DAY, now_utc_s=rig.clock.utc())
        verdict = judge(proof.delivery, rig.service.view.product, now_utc_s=rig.clock.utc())
    assert_adds_up(answer)
    assert (answer["revenue_eur"], answer["provisional"], answer["emulated"]) == (10.0, True, True)
    assert 1 < answer["penalty_eur"] == round(verdict.total("penalty_eur"), 2)
    assert answer["operator_eur"] == pytest.approx(0.2 * answer["net_eur"], abs=0.01)
    shares = earned(answer)
    assert shares["cp3/1"] == 0
    assert shares["small/1"] == pytest.approx(shares["cp1/1"] / 2, abs=1)
    assert shares["cp2/1"] == pytest.approx(shares["cp1/1"] * 40 / (100 - 10 * answer["penalty_eur"]), abs=2)
    assert f'fleetreserve_earnings_eur{{part="net",span="month"}} {answer["net_eur"]}' in metrics


async def test_energy_losses_and_cycles_are_those_of_the_emulated_battery_or_unknown(tmp_path):
    async with running(write_config(tmp_path, chargers=2, bid=PRICED)) as rig:
        rig.chargers.inject(1, "silence")
        rig.clock.advance(60)  # Its one reading is stale before the first tick.
        bank, grid_kwh, socs = rig.chargers.bank, [], [rig.chargers.bank.soc[0]]
        for rig.dial.value in [50.1] * 50 + [50.0] * 3 + [49.9] * 50 + [50.0] * 3:
            await rig.run()
            grid_kwh.append(bank.power_kw[0] / 3600)
            socs.append(bank.soc[0])
        measured, silent = (await rig.get("earnings"))["vehicles"]
        gained_kwh = (socs[-1] - socs[0]) * rig.fleet.capacity_kwh[0]
    true_kwh = [np.maximum(grid_kwh, 0).sum(), -np.minimum(grid_kwh, 0).sum(), sum(grid_kwh) - gained_kwh]
    stated_kwh = [measured[f"{name}_kwh"] for name in ("charged", "discharged", "losses")]
    assert min(true_kwh) > 0.01
    assert stated_kwh == pytest.approx(true_kwh, abs=0.001)
    assert measured["cycles"] == pytest.approx(np.abs(np.diff(socs)).sum() / 2, rel=0.01)
    assert (silent["id"], silent["earned_eur"], silent["measured_share"]) == ("cp2/1", 0, 0)
    assert [silent[name] for name in ("charged_kwh", "discharged_kwh", "losses_kwh", "cycles")] == [None] * 4


async def test_an_outage_costs_the_month_that_it_is_in_and_any_cut_adds_up(tmp_path, earnings):
    """One market period straddles the end of June, and the service dies 20 s after midnight."""
    midnight = at("2025-07-01T00:00+02:00")
    terms = '[product]\ntimezone = "UTC"\n[earnings]\noperator_share = 0.3\npenalty_factor = 2\n'
    config = write_config(tmp_path, chargers=2, kw=0, more=SMALL + terms)
    async with running(config, midnight - 71) as rig:
        await sell(rig, midnight - 60, midnight + 1000, price_eur_mw_h=PRICE)
        await rig.run(90)
    unsettled = earnings(config)
    async with running(config, midnight + 2 * DAY) as rig:
        await rig.run(1)
        last_month = await rig.get("earnings", month="last")
        assert await rig.get("earnings", **{"from": "last-month", "to": "2025-06"}) == last_month
    span = ("--to", "2025-07-02")
    whole = earnings(config, *span)
    assert_adds_up(whole)
    assert (unsettled["provisional"], whole["provisional"]) == (True, False)
    assert earned(unsettled) == earned(whole)
    assert [(each["month"], each["revenue_eur"], each["penalty_eur"]) for each in whole["months"]] == [
        ("2025-06", 6.0, 0.0),
        ("2025-07", 100.0, 196.0),
    ]
    assert last_month["months"] == whole["months"][:1]
    assert whole["unassigned_eur"] == -7.0  # No car is known of in the second quarter hour.
    assert "unassigned" in whole["notes"][-1]
    assert "availability" in whole["failed"][0]["reason"]
    for cut_s in (-33.3, 0, 7, 950):
        first = earnings(config, "--to", iso(midnight + cut_s))
        second = earnings(config, "--from", iso(midnight + cut_s), *span)
        for part in (first, second):
            assert_adds_up(part)
        assert all(cents(first[name]) + cents(second[name]) == cents(whole[name]) for name in MONEY)
        assert {n: earned(first)[n] + earned(second).get(n, 0) for n in earned(whole)} == earned(whole)
    assert earnings(config, "--to", "2025-06-30T23:59:30")["revenue_eur"] == 3.0


async def test_days_follow_the_local_clock_and_keep_their_bounds_when_the_zone_changes(tmp_path, earnings):
    start = at("2025-10-25T23:59+02:00")
    config = write_config(tmp_path, kw=0)
    async with running(config, start) as rig:
        await sell(rig, start + 60, start + 60 + 26 * 3600, price_eur_mw_h=100)
        await rig.run(1)
    async with running(config, start + 3 * DAY) as rig:
        await rig.run(1)
        answer = await rig.get("earnings", day="2025-10-26")
        history = await rig.get("history", day="2025-10-26", points=25)
        events = await rig.get("events", day="2025-10-25", kind="start")
    assert (answer["sold_s"], answer["revenue_eur"], answer["net_eur"]) == (25 * 3600, 25.0, 0.0)
    assert (history["step_s"], history["time"][0]) == (3600, "2025-10-25T22:00:00Z")
    assert [event["time"] for event in events] == [iso(start)]
    config.write_text(config.read_text().replace("Europe/Berlin", "America/New_York"))
    assert [day["revenue_eur"] for day in earnings(config)["days"]][:3] == [0, 25, 1]


async def test_statements_outlast_ticks_and_samples_and_a_new_share(tmp_path, earnings, monkeypatch):
    short = "[record]\nretention_days = 1\ncharger_retention_days = 1\n[earnings]\noperator_share = 0.5\n"
    config, data = write_config(tmp_path, bid=PRICED, more=short), tmp_path / "data"
    async with running(config) as rig:
        await rig.run(40)
        config.write_text(config.read_text().replace("share = 0.5", "share = 0.25"))
        assert "once the service has loaded it" in earnings(config)["notes"][-1]
        rig.service.reloader.config = load_checked(config)
        await rig.run(40)
    day = ("--from", "2025-06-16", "--to", "2025-06-17")
    before = earnings(config, *day)
    assert (before["net_eur"], before["operator_eur"]) == (8.0, 3.0)

    config.write_text(config.read_text().replace("share = 0.25", "share = 0.9"))
    caught_up, sleep = asyncio.Event(), asyncio.sleep
    monkeypatch.setattr(asyncio, "sleep", lambda s: caught_up.wait() if s == 1000 else sleep(s))
    async with running(config, NOON + 9 * DAY) as rig:
        await rig.run(1)
        await until(lambda: count(data, "samples") == 1)
        assert count(data, "ticks") == 81  # They are past their retention, but not settled.
        caught_up.set()
        await until(lambda: count(data, "ticks") == 1)
    after = earnings(config, *day, "--out", tmp_path / "out")
    for key in (*MONEY, "vehicles", "emulated"):
        assert after[key] == before[key]
    assert not after["provisional"]
    assert earnings(config, "--to", iso(NOON + 21))["revenue_eur"] == 2.0
    assert "EMULATED DATA" in (tmp_path / "out" / "statement.html").read_text()
    assert verify_record(data).fault is None

    async with running(config, NOON + 100) as rig:  # With a clock that is wrong, it cannot be judged again.
        await rig.run(2)
        assert earned(await rig.get("earnings", day="2025-06-16")) == earned(before)


async def test_a_day_that_was_settled_under_a_clock_that_was_ahead_is_opened_again(tmp_path):
    async with running(write_config(tmp_path, kw=0)) as rig:
        await sell(rig, NOON, NOON + 600, price_eur_mw_h=PRICE)
        await rig.run(40)
        rig.clock.epoch_s += 3 * DAY
        await rig.run(1)
        assert not (await rig.get("earnings", day="2025-06-16"))["provisional"]
        rig.clock.epoch_s -= 3 * DAY
        await rig.run(40)
        assert (await rig.get("earnings", day="2025-06-16"))["provisional"]


async def test_time_without_a_price_is_named_and_a_test_sequence_earns_nothing(tmp_path, earnings):
    config = write_config(tmp_path)
    async with running(config) as rig:
        await rig.run(15)
        await sell(rig, NOON + 21, NOON + 100, price_eur_mw_h=PRICE)
        nothing_priced = await rig.get("earnings")
        await rig.run(45)
    assert (nothing_priced["revenue_eur"], nothing_priced["unpriced_s"]) == (0, 15)
    clock = VirtualClock(NOON + 60)
    test = {"injected": Dial(clock), "test_bid": Bid(up_kw=10, down_kw=10, price_eur_mw_h=PRICE)}
    async with Service(load_checked(config), clock=clock, **test) as service:
        chargers = VirtualFleet(service.fleet)
        for _ in range(60):
            clock.advance(1)
            chargers.step(1)
            await service.run(1)
    answer = earnings(config)
    assert (answer["revenue_eur"], answer["net_eur"], answer["unpriced_s"]) == (7.9, 4.0, 20)
    assert answer["unpriced"] == [{"product": "fcr-ce", "start": iso(NOON + 1), "end": iso(NOON + 21)}]
    assert "without a price" in answer["notes"][-1]
    assert "2025-06-16 14:00:01 CEST to 2025-06-16 14:00:21 CEST" in answer["notes"][-1]


async def test_each_product_is_judged_by_its_own_rules_and_stacked_ones_at_their_own_prices(
    tmp_path, earnings
):
    own = '[product]\nname = "mine"\ncurve = [[-0.1, -1], [0.1, 1]]\ndirections = "both"\n'
    async with running(write_config(tmp_path, bid=PRICED, more=own)) as rig:
        rig.dial.value = 49.95
        await rig.run(40)
    stacked = f"kw = 5\nfcr_d_up_kw = 2\nfcr_d_down_kw = 3\nprice_eur_mw_h = {PRICE}\n"
    stacked += f"fcr_d_up_price_eur_mw_h = {PRICE / 2}"
    config = write_config(tmp_path, bid=stacked, more='[product]\nname = "fcr-n"\n')
    async with running(config, NOON + 3600) as rig:
        await rig.run(40)
    answer = earnings(config)
    assert (answer["revenue_eur"], answer["penalty_eur"]) == (4 + 2 + 0.4, 0)
    assert (answer["sold_s"], answer["unpriced_s"]) == (80, 40)
    assert [each["product"] for each in answer["unpriced"]] == ["fcr-d-down"]


async def test_an_edited_record_forfeits_its_revenue(tmp_path, earnings):
    async with running(config := write_config(tmp_path, bid=PRICED)) as rig:
        await rig.run(40)
    with closing(sqlite3.connect(tmp_path / "data" / FILE_NAME)) as database, database:
        database.execute("UPDATE ticks SET power_kw = 0.001 WHERE id = 9")
    assert earnings(config)["penalty_eur"] == 4.0


async def test_a_driver_gets_the_whole_session_and_nobody_else_sees_it(tmp_path, earnings):
    name = '=HYPERLINK("x")<script>'
    async with running(config := write_config(tmp_path, chargers=2, bid=PRICED)) as rig:
        await rig.run(40)
        assert earned(await rig.get("earnings")) == {"cp1/1": 200, "cp2/1": 200}
        driver = (await rig.client.post("drivers", json={"name": name, "places": ["cp2"]})).json()["id"]
        await rig.run(20)
        assert earned(await rig.get("earnings")) == {"cp1/1": 300, driver: 300}
        own = await rig.get("earnings", vehicle=driver)
        VehicleEarnings.model_validate(own)
        assert (own["earned_eur"], own["days"][0]["earned_eur"], own["vehicle_count"]) == (3, 3, 1)
        phone = await rig.service.bookkeeper.of_vehicle(driver)
        assert [phone[f"{span}_eur"] for span in ("today", "this_month", "last_month", "total")] == [
            3,
            3,
            0,
            3,
        ]

        (session,) = await rig.get("sessions", vehicle=driver)
        assert Session.model_validate(session).name == name
        assert (session["charger"], session["earned_eur"], session["plug_out"]) == ("cp2", 3, None)
        paged = await rig.client.get("sessions", params={"limit": 1, "offset": 1})
        assert (paged.json(), paged.headers["X-Total-Count"]) == ([session], "2")
        assert await rig.get("sessions", day="yesterday") == []

        rows = list(csv.DictReader(io.StringIO((await rig.client.get("earnings/statement.csv")).text)))
        assert [(row["name"], row["earned_eur"]) for row in rows] == [("", "3.00"), (f"'{name}", "3.00")]
        page = (await rig.client.get("earnings/statement.html", params={"vehicle": driver})).text
        assert ("&lt;script&gt;" in page, "<script" in page, "cp1" in page) == (True, False, False)

        async with httpx.AsyncClient(base_url=rig.client.base_url, trust_env=False, verify=False) as stranger:
            public = (await stranger.get("earnings")).json()
            assert (public["revenue_eur"], public["vehicles"]) == (6, None)
            for route in (
                f"earnings?vehicle={driver}",
                "sessions",
                "earnings/statement.csv",
                "earnings/statement.html",
            ):
                assert (await stranger.get(route)).status_code == 401
        for query in (
            "month=13",
            "month=today",
            "day=2025-02-30",
            "day=9999-12-31",
            "day=today&month=this",
            "x=1",
        ):
            assert (await rig.client.get(f"earnings?{query}")).status_code == 422, query
        assert (await rig.client.get("earnings?vehicle=nobody")).status_code == 404

    config.write_text(
        config.read_text().replace('token = "a-token-for-tests"', 'token = { env = "NOT_SET" }')
    )
    assert earnings(config, "--vehicle", name.lower())["earned_eur"] == 3
    with pytest.raises(InputError, match="'cp9/1' is not known"):
        earnings(config, "--vehicle", "cp9/1")
    with pytest.raises(InputError, match="must be later"):
        earnings(config, "--from", "2025-06-16", "--to", "2025-06-16")


async def test_what_a_driver_has_earned_and_what_is_settled_stay_whoever_gets_the_place(tmp_path):
    midnight, data = at("2025-06-17T00:00+02:00"), tmp_path / "data"
    config = write_config(tmp_path, kw=0)

    async def register(name, place):
        return (await rig.client.post("drivers", json={"name": name, "places": [place]})).json()["id"]

    async def both_days():
        yesterday = earned(await rig.get("earnings", day="yesterday"))
        assert earned(await rig.get("earnings", to=iso(midnight - 0.001))) == yesterday
        return yesterday, earned(await rig.get("earnings", day="today"))

    async with running(config, midnight - 31) as rig:
        anna, carl = await register("Anna", "cp1"), await register("Carl", "cp2")
        await sell(rig, midnight - 30, midnight, price_eur_mw_h=PRICE)
        await sell(rig, midnight + 900, midnight + 1200, price_eur_mw_h=PRICE)
        await rig.run(31)
        rig.clock.advance(894)
        await rig.run(35)
        assert not (await rig.get("earnings", day="yesterday"))["provisional"]
        assert (await rig.client.patch(f"drivers/{anna}", json={"places": []})).status_code == 200
        assert (await rig.client.delete(f"drivers/{carl}")).status_code == 200
        await rig.run(15)
        (erased,) = earned(await rig.get("earnings")).keys() - {anna, "cp1/1", "cp3/1"}
        settled = {anna: 100, erased: 100, "cp3/1": 100}
        assert await both_days() == (settled, {anna: 100, "cp1/1": 50, erased: 150, "cp3/1": 150})
        bert, _, eve = [await register(name, f"cp{n}") for n, name in enumerate(("Bert", "Dora", "Eve"), 1)]
        await rig.run(15)
        assert await both_days() == (settled, {anna: 100, bert: 100, erased: 200, eve: 200})
        assert [each["sessions"] for each in (await rig.get("earnings"))["vehicles"]].count(1) == 3
        assert erased.startswith("erased-")
        assert not any(carl.encode() in file.read_bytes() for file in data.glob("record.*"))

        for span in ({"day": "yesterday"}, {"day": "today"}, {"month": "this"}, {"to": iso(midnight + 910)}):
            listed = {
                each["vehicle"]: cents(each["earned_eur"]) for each in await rig.get("sessions", **span)
            }
            assert listed == earned(await rig.get("earnings", **span))
        assert [each["earned_eur"] for each in await rig.get("sessions", vehicle="anna")] == [1]
        assert await rig.get("sessions", day="2025-06-18") == []
    async with running(config, midnight + 959) as rig:
        await rig.run(30)
        assert await both_days() == (settled, {anna: 100, bert: 200, erased: 300, eve: 300})
    assert verify_record(data).fault is None


@pytest.mark.parametrize(("zone", "next_day_h"), [("Europe/London", 25), ("Asia/Tokyo", 16)])
async def test_a_settled_month_stays_as_it_is_in_another_zone(tmp_path, earnings, zone, next_day_h):
    midnight, config = at("2025-11-01T00:00+01:00"), write_config(tmp_path, kw=0)
    async with running(config, midnight - 21) as rig:
        await sell(rig, midnight - 20, midnight + 10, price_eur_mw_h=PRICE)
        await sell(rig, midnight + DAY, midnight + 3 * DAY, price_eur_mw_h=100)
        await rig.run(31)
        rig.clock.advance(5 * 3600)
        await rig.run(1)
        before = await rig.get("earnings", month="2025-10")
    config.write_text(config.read_text().replace("Europe/Berlin", zone))
    async with running(config, midnight + 4 * DAY) as rig:
        await rig.run(1)
        answers = [await rig.get("earnings", month="last"), await rig.get("earnings", day="2025-10-31")]
        november = await rig.get("earnings")
        assert sum(cents(each["earned_eur"]) for each in await rig.get("sessions", month="last")) == 200
    answers += [earnings(config, "--to", to) for to in ("2025-10", "2025-11-01")]
    assert (before["revenue_eur"], before["provisional"]) == (2, False)
    for answer in answers:
        assert (answer["days"], answer["vehicles"]) == (before["days"], before["vehicles"])
    assert [(day["day"], day["sold_s"]) for day in november["days"][:2]] == [
        ("2025-11-01", 10),
        ("2025-11-02", next_day_h * 3600),
    ]
    assert november["sold_s"] == 10 + 2 * DAY


@pytest.mark.parametrize(("day", "hours"), [("2025-03-30", 23), ("2025-10-26", 25)])
async def test_a_day_on_which_the_clocks_change_is_paid_for_each_of_its_hours(tmp_path, day, hours):
    change_s = at(f"{day}T01:00Z")
    midnight = datetime.fromisoformat(day).replace(tzinfo=ZoneInfo("Europe/Berlin")).timestamp()
    async with running(write_config(tmp_path, chargers=2, kw=0), midnight - 60) as rig:
        await sell(rig, midnight, midnight + 2 * DAY, price_eur_mw_h=PRICE)
        await rig.run(1)
        rig.clock.advance(change_s - 21 - rig.clock.utc())
        await rig.run(40)
        rig.clock.advance(2 * DAY)
        await rig.run(1)
        answer, sessions = await rig.get("earnings", day=day), await rig.get("sessions", day=day)
    assert_adds_up(answer)
    assert (answer["sold_s"], answer["revenue_eur"], answer["provisional"]) == (
        hours * 3600,
        hours * 360,
        False,
    )
    assert answer["net_eur"] == pytest.approx(4, abs=0.2)
    assert [each["earned_eur"] for each in sessions] == [answer["net_eur"] / 2] * 2


async def test_a_connector_goes_by_its_chargers_name_also_after_that_is_removed(tmp_path, earnings):
    named = charger("004", 'name = "Bay 4"') + charger("005", 'name = "Twin"\nconnectors = 2')
    async with running(config := write_config(tmp_path, chargers=1, bid=PRICED, more=named)) as rig:
        await rig.run(40)
        names = {each["id"]: each["name"] for each in (await rig.get("earnings"))["vehicles"]}
        assert names == {"cp1/1": None, "004/1": "Bay 4", "005/1": "Twin", "005/2": "Twin / 2"}
        assert "004/1,Bay 4," in (await rig.client.get("earnings/statement.csv")).text
        page = await rig.client.get("earnings/statement.html", params={"vehicle": "bay 4"})
        assert "for Bay 4 (004/1)" in page.text
        assert (await rig.client.get("earnings?vehicle=005")).status_code == 422
    async with running(write_config(tmp_path, chargers=1), NOON + 100) as rig:
        await rig.run(1)
    for text, meant in {"Bay 4": "004/1", "004": "004/1", "twin/2": "005/2", "cp1": "cp1/1"}.items():
        assert list(earned(earnings(config, "--vehicle", text))) == [meant]
    with pytest.raises(InputError, match="give one of 005/1, 005/2"):
        earnings(config, "--vehicle", "Twin")


async def test_nothing_is_settled_from_a_record_that_lacks_ticks_which_wait_for_the_disk(
    tmp_path, monkeypatch
):
    async with running(write_config(tmp_path, bid=PRICED)) as rig:
        await rig.run(20)
        assert await rig.service.recorder.saved(30)
        with monkeypatch.context() as patch:
            rig.fill_disk(patch)
            await rig.run(20)
            answer = await rig.get("earnings")
            assert (answer["days"], "cannot be written" in answer["notes"][0]) == ([], True)
            assert (await rig.client.get("earnings/statement.csv")).status_code == 503
            await rig.run(2)
            assert "earnings_failing" in [alarm.kind for alarm in rig.service.view.alarms.current]
        await rig.run(18)
        assert await rig.service.recorder.saved(30)
        assert count(tmp_path / "data", "days") == 0
        assert (await rig.get("earnings"))["net_eur"] == 6.0
        assert rig.service.bookkeeper.failure is None


async def test_a_long_past_is_caught_up_with_in_several_rounds(tmp_path, monkeypatch):
    monkeypatch.setattr(settlement, "_BUDGET_S", 0)
    async with running(write_config(tmp_path, kw=0)) as rig:
        await sell(rig, NOON, NOON + 2 * DAY, price_eur_mw_h=100)
        await rig.run(1)
        rig.clock.advance(5 * DAY)
        await rig.run(1)
        answer = await rig.get("earnings")
        assert (len(answer["days"]), "still being worked out" in answer["notes"][0]) == (1, True)
        assert (await rig.client.get("earnings/statement.html")).status_code == 503
        monkeypatch.setattr(bookkeeper, "_CATCH_UP_AFTER_S", 0)
        monkeypatch.setattr(bookkeeper, "_FIRST_ROUND_S", 0)
        async with rig.service.bookkeeper.running():
            await until(lambda: not rig.service.bookkeeper.behind, 60)
        assert (await rig.get("earnings"))["revenue_eur"] == 48.0


async def test_cars_behind_gateways_earn_while_they_are_known_to_hold_capacity(
    tmp_path, monkeypatch, earnings
):
    rig = gateways.Rig(tmp_path, monkeypatch)
    try:
        bid = {"kw": 10, "price_eur_mw_h": PRICE}
        await rig.start_controller(local="b", bid=bid, product={"period_s": 3600})
        for name in "ab":
            await rig.start_gateway(name, cars=2, spread=0)
        await rig.run(60)
        await rig.saved()
        shares = earned(earnings(tmp_path / "controller"))
        assert sorted(shares) == ["a:cp0/1", "a:cp1/1", "b:cp0/1", "b:cp1/1"]
        assert 100 < max(shares.values()) <= min(shares.values()) + 3

        rig.cut("b")
        await rig.run(30)
        await rig.stop_controller()
        rig.clock.advance(2 * DAY)
        await rig.start_controller(local="b", bid=bid)
        await rig.run(1)
        await rig.service.bookkeeper.refresh()
        waiting = earnings(tmp_path / "controller", "--to", iso(gateways.START + 3600))
        assert waiting["provisional"]
        assert "measurements are still missing" in waiting["notes"][1]
        held = {vehicle["id"]: vehicle["held_kw_h"] for vehicle in waiting["vehicles"]}
        assert held["b:cp0/1"] < 0.8 * held["a:cp0/1"]
        monkeypatch.setattr(settlement, "BACKFILL_WAIT_S", DAY)
        rig.clock.advance(10)
        await rig.run(1)
        await rig.service.bookkeeper.refresh()
        assert not earnings(tmp_path / "controller", "--to", iso(gateways.START + 3600))["provisional"]
    finally:
        await rig.close()
