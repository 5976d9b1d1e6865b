import math

import pytest

from controller.errors import InputError
from controller.estimation.snapshot import State
from controller.fleet.session import MAX_UNSEEN_S
from controller.reserve.bids import Bid
from fleetreserve.operations.operations import NotSaved, UnknownCharger
from tests.controller.rig import NOON
from tests.fleetreserve.operator.rig import charger, running, write_config
from tests.support import until

HOUR = 3600


def bid(kw, start_h, end_h, **more):
    return Bid(up_kw=kw, down_kw=kw, start_utc_s=NOON + start_h * HOUR, end_utc_s=NOON + end_h * HOUR, **more)


async def test_a_later_bid_replaces_only_what_it_overlaps_and_withdrawing_uncovers_the_standing_one(rig):
    await rig.operations.submit_bids([bid(20, 0, 4)], who="ann")
    await rig.operations.submit_bids([bid(5, 1, 2)], who="ann")
    assert rig.operations.submitted() == [bid(20, 0, 1), bid(5, 1, 2), bid(20, 2, 4)]
    assert (await rig.run()).bid.up_kw == 20
    receipt = await rig.operations.withdraw_bids(end_utc_s=NOON + 1.5 * HOUR, who="bob")
    assert "configured bid applies" in receipt.warnings[0]
    assert rig.operations.submitted() == [bid(5, 1.5, 2), bid(20, 2, 4)]
    assert (await rig.run()).bid.up_kw == 10
    assert [(event.subject, event.detail["who"]) for event in await rig.events("audit")] == [
        ("submit-bids", "ann"),
        ("submit-bids", "ann"),
        ("withdraw-bids", "bob"),
    ]


async def test_refused_operations_change_nothing(rig):
    operations = rig.operations
    rig.chargers.unplug(2)
    for call, cause in [
        (operations.submit_bids([], who=""), "from 1 to"),
        (operations.submit_bids([bid(1, 0, 1), bid(-1, 1, 2)], who=""), "bid 2: a bid is zero or more"),
        (operations.submit_bids([bid(math.nan, 0, 1)], who=""), "zero or more"),
        (operations.submit_bids([bid(1, 0, 1, baseline_kw=math.nan)], who=""), "past the limit"),
        (operations.submit_bids([bid(1, -2, -1)], who=""), "in the past"),
        (operations.submit_bids([bid(1, 0, math.inf)], who=""), "within 400 days"),
        (operations.submit_bids([bid(1, 0, 2), bid(1, 1, 3)], who=""), "overlap"),
        (operations.withdraw_bids(who=""), "no submitted bid"),
        (operations.set_vehicle("cp1", who=""), "give a departure"),
        (operations.set_vehicle("cp1", target_soc=80, who=""), "from 0 to 1"),
        (operations.set_vehicle("cp1", departure_utc_s=NOON - 1, who=""), "next 90 days"),
        (operations.set_vehicle("cp1", departure_utc_s=math.nan, who=""), "next 90 days"),
        (operations.set_vehicle("cp3", charge_now=True, who=""), "no vehicle"),
        (operations.set_in_service("cp1", 2, in_service=False, who=""), "no connector 2"),
    ]:
        with pytest.raises(InputError, match=cause):
            await call
    with pytest.raises(UnknownCharger):
        await operations.clear_vehicle("nobody", who="")
    assert not operations.submitted() and rig.fleet.in_service.all() and not await rig.events("audit")


async def test_a_bid_above_what_the_vehicles_offer_draws_a_warning(rig):
    assert not (await rig.operations.submit_bids([bid(30, 0, 1)], who="")).warnings
    (warning,) = (await rig.operations.submit_bids([bid(40, 0, 1)], who="")).warnings
    assert "33.0 kW up" in warning and "vehicles now plugged in" in warning
    await rig.operations.set_vehicle("cp1", departure_utc_s=NOON + 1800, who="")
    await rig.run()
    assert "22.0 kW up" in (await rig.operations.submit_bids([bid(30, 0, 1)], who="")).warnings[0]
    assert "no forecast" in (await rig.operations.submit_bids([bid(1, 48, 49)], who="")).warnings[0]


async def test_further_ahead_the_same_time_of_earlier_days_is_the_forecast(tmp_path):
    path = write_config(tmp_path)
    async with running(path, NOON + 600) as rig:
        rig.chargers.unplug(0)
        await rig.run(3)
    async with running(path, NOON + 10 * HOUR) as rig:
        await rig.run(3)
        (warning,) = (await rig.operations.submit_bids([bid(30, 24, 25)], who="")).warnings
        assert "22.0 kW up" in warning and "earlier days" in warning


async def test_pause_stop_and_resume_move_power(rig):
    rig.dial.value = 49.8
    await rig.operations.set_vehicle("cp1", charge_now=True, who="")
    assert (await rig.run(3)).powers_kw[1:].sum() == pytest.approx(-10, abs=0.1)
    await rig.operations.pause(who="")
    assert (await rig.run(2)).powers_kw == pytest.approx([11, 0, 0])
    await rig.operations.emergency_stop(who="")
    assert (await rig.run(2)).powers_kw == pytest.approx([0, 0, 0])
    with pytest.raises(InputError, match="only resume"):
        await rig.operations.pause(who="")
    await rig.operations.resume(who="")
    assert (await rig.run(3)).powers_kw[1:].sum() == pytest.approx(-10, abs=0.1)


async def test_on_a_full_disk_a_stop_works_and_says_so_while_other_writes_are_refused(rig, monkeypatch):
    rig.fill_disk(monkeypatch)
    await rig.run()
    await until(lambda: rig.service.recorder.failure)
    with pytest.raises(NotSaved, match="nothing was changed"):
        await rig.operations.set_in_service("cp1", in_service=False, who="")
    assert (await rig.client.post("bids", json={"bids": [{"kw": 1}]})).status_code == 503
    answer = (await rig.client.post("stop")).json()
    assert answer["saved"] is False and "disk is full" in answer["warnings"][0]
    assert ((await rig.run()).states == State.STOPPED).all()
    assert {alarm.kind for alarm in rig.service.view.alarms.current} == {"stopped", "record_failing"}
    monkeypatch.undo()
    await until(lambda: not rig.service.recorder.failure)
    assert [event.subject for event in await rig.events("audit")] == ["emergency-stop"]


async def test_everything_survives_a_restart(tmp_path):
    path = write_config(tmp_path)
    async with running(path) as rig:
        await rig.run()
        await rig.operations.submit_bids([bid(7, 0, 1, baseline_kw=3.0)], who="")
        await rig.operations.set_vehicle("cp1", departure_utc_s=NOON + 9 * HOUR, target_soc=0.9, who="")
        await rig.operations.set_vehicle("cp1", charge_now=True, who="")
        await rig.operations.set_in_service("cp2", in_service=False, who="")
        await rig.operations.pause(who="")
    async with running(path, NOON + 60) as rig:
        tick = await rig.run(2)
        assert (tick.mode, tick.bid) == ("paused", bid(7, 0, 1, baseline_kw=3.0))
        assert tick.states[:2].tolist() == [State.CHARGE_NOW, State.OUT_OF_SERVICE]
        assert (rig.fleet.target_soc[0], rig.fleet.departure_utc_s[0]) == (0.9, NOON + 9 * HOUR)


@pytest.mark.parametrize("case", ["swapped before", "other soc", "long outage", "empty at first"])
async def test_needs_never_pass_to_the_next_car(tmp_path, case):
    path = write_config(tmp_path, chargers=1)
    async with running(path) as rig:
        await rig.run()
        await rig.operations.set_vehicle("cp1", target_soc=0.9, charge_now=True, who="")
        if case == "swapped before":
            rig.chargers.plug(0)
            await rig.run()
    later_s = MAX_UNSEEN_S + 5 if case == "long outage" else 30
    async with running(path, NOON + later_s, soc=0.3 if case == "other soc" else 0.6) as rig:
        if case == "empty at first":
            rig.chargers.unplug(0)
            await rig.run(15)
            rig.chargers.plug(0)
        await rig.run(2)
        assert rig.fleet.target_soc[0] == 0.5 and not rig.fleet.charge_now[0]


async def test_out_of_service_covers_connectors_that_appear_later(tmp_path):
    async with running(write_config(tmp_path, chargers=0, more=charger("twin", "connectors = 2"))) as rig:
        await rig.operations.set_in_service("twin", in_service=False, who="")
        rig.fleet.connector("twin", 3)
        assert not rig.fleet.in_service.any()
        await rig.operations.set_in_service("twin", 2, in_service=True, who="")
        assert rig.fleet.in_service.tolist() == [False, True, False]


async def test_a_target_out_of_reach_draws_a_warning(rig):
    receipt = await rig.operations.set_vehicle("cp1", departure_utc_s=NOON + HOUR, target_soc=1, who="")
    assert "at most 76%" in receipt.warnings[0]


async def test_several_bids_cut_holes_into_an_earlier_one(rig):
    await rig.operations.submit_bids([bid(9, 0, 6), bid(8, 6, 7)], who="")
    await rig.operations.submit_bids([bid(3, 5, 8), bid(1, 1, 2), bid(2, 2, 3)], who="")
    assert rig.operations.submitted() == [
        bid(9, 0, 1),
        bid(1, 1, 2),
        bid(2, 2, 3),
        bid(9, 3, 5),
        bid(3, 5, 8),
    ]
