"""Lost links, restarts and bad messages."""

import io
import random

import numpy as np
import pytest
from pytest import approx

from controller.fleet.session import MAX_UNSEEN_S, NO_OVERRIDE
from drivers.mqtt.session import Message
from fleetreserve.monitoring.status import chargers
from fleetreserve.record.delivery import read_record
from fleetreserve.record.export import write_delivery
from fleetreserve.record.reading import open_record
from tests.fleetreserve.gateway.rig import PERIOD_S, START


@pytest.mark.parametrize("ways", [("order", "report"), ("order",), ("report",)])
async def test_a_lost_gateway_keeps_its_share_and_nobody_delivers_it_twice(rig, ways):
    await rig.start(a={"soc": 0.55}, b={"soc": 0.7})
    rig.hz = 49.9
    await rig.run(3)
    rig.cut("a", *ways)
    assert await rig.run(12) == approx(-20, abs=0.01)
    assert (rig.gateways["a"].decider.role, rig.remote("a").state) == ("share", "lost")
    rig.hz = 49.8
    await rig.run(3)
    assert (rig.power_kw("a"), rig.power_kw("b")) == approx((-20, -20), abs=0.01)
    rig.broker.cut.clear()
    assert await rig.run(8) == approx(-40, abs=0.01)
    assert (rig.power_kw("a"), rig.gateways["a"].decider.role) == (approx(0, abs=0.01), "steered")


async def test_a_share_lowered_just_as_the_link_goes_is_not_delivered_twice(rig):
    await rig.start(a={"soc": 0.55}, b={"soc": 0.7})
    rig.cut("a")
    rig.remote("a").give(rig.remote("a").share.model_copy(update={"up_kw": 2.0}))  # It never hears of this.
    rig.hz = 49.8
    assert (await rig.run(14))[-4:] == approx(-40, abs=0.01)
    assert (rig.remote("a").share.up_kw, rig.power_kw("a")) == approx((20, -20), abs=0.01)


async def test_slow_chargers_are_not_faulted_for_the_share_they_were_delivering(rig):
    await rig.start(a={"soc": 0.55, "delay_s": 6}, b={"soc": 0.7})
    rig.hz = 49.8
    rig.cut("a")
    await rig.run(30)
    rig.broker.cut.clear()
    await rig.run(2)
    for _ in range(12):
        await rig.run()
        assert {row["state"] for row in chargers(rig.service.view)} == {"active"}


async def test_the_share_goes_back_at_the_periods_end(rig):
    rig.clock.advance(PERIOD_S - 30)
    await rig.start()
    rig.hz = 49.8
    rig.cut("a")
    await rig.run_to(PERIOD_S - 1)
    assert rig.power_kw("a") == approx(-20, abs=0.01)
    assert await rig.run(6) == approx(-40, abs=0.01)
    assert (rig.power_kw("a"), rig.power_kw("b")) == approx((0, -40), abs=0.01)
    assert rig.gateways["a"].decider.role == "baseline"


async def test_without_a_meter_a_gateway_goes_to_baseline_and_the_others_take_over(rig):
    await rig.start(a={"metered": False, "soc": 0.7})
    rig.hz = 49.8
    await rig.run(3)
    assert rig.power_kw("a") == approx(-40, abs=0.01)
    rig.cut("a")
    assert (await rig.run(10)).min() >= -40.01
    assert (rig.power_kw("a"), rig.power_kw("b")) == approx((0, -40), abs=0.01)


async def test_no_discharge_is_renewed_without_an_order(rig):
    await rig.start(a={"metered": False, "soc": 0.7})
    rig.hz = 49.8
    await rig.run(4)  # A renewal is due every five seconds.
    rig.cut("a")
    told = []
    rig.gateways["a"].progress.listen(lambda tick: told.extend(tick.setpoints_kw[tick.written]))
    rig.gateways["a"].fleet.connectors[3].resend()
    await rig.run(20)
    assert told and min(told) >= 0


@pytest.mark.parametrize("operation", ["pause", "emergency_stop"])
async def test_pause_and_stop_outlast_the_link_and_a_restart(rig, operation):
    await rig.start(a={"soc": 0.1})
    rig.hz = 50.2
    await getattr(rig.service.operations, operation)(who="t")
    await rig.run(2)
    rig.cut("a")
    rig.cut("b")
    await rig.stop_gateway("a", crash=True)
    await rig.start_gateway("a", soc=0.1)
    await rig.run(10)
    assert rig.power_kw("b") == 0
    assert (rig.power_kw("a") > 0) == (operation == "pause")  # Cars below their window still charge.


async def test_a_stop_gets_through_a_link_that_only_works_downwards(rig):
    await rig.start()
    rig.hz = 49.8
    rig.cut("a", "report")
    await rig.run(30)
    await rig.service.operations.emergency_stop(who="t")
    assert (await rig.run(2))[-1] == 0


async def test_the_record_is_honest_during_an_outage_and_whole_after_it(rig):
    await rig.start()
    rig.hz = 49.9
    await rig.run(3)
    rig.cut("a")
    await rig.run(40)
    before = await rig.record()
    assert before["gateways_missing"][-40:].tolist() == [0] + [1] * 39
    assert before["power_kw"][-30:] == approx(-10, abs=0.01)
    assert "lack a gateway's measurements" in read_record(rig.service.recorder.path)[1][0]
    rig.broker.cut.clear()
    after = await rig.backfilled()
    assert not after["gateways_missing"].any()
    assert (after["power_kw"] - after["baseline_kw"])[21:51] == approx(-20, abs=0.01)
    assert read_record(rig.service.recorder.path)[1] == []

    times_ms = [round(utc_s * 1000) for utc_s in after["utc_s"]]
    rig.service.recorder.backfill("a", [(utc_ms, (50, None, 1, 1, 1)) for utc_ms in times_ms])
    assert np.array_equal((await rig.record())["power_kw"], after["power_kw"], equal_nan=True)


async def test_gateways_deliver_and_account_for_the_time_without_a_controller(rig):
    await rig.start()
    rig.hz = 49.9
    await rig.run(3)
    await rig.stop_controller()
    assert await rig.run(30) == approx(-20, abs=0.01)
    rig.cut("a")
    await rig.start_controller()
    assert await rig.run(10) == approx(-20, abs=0.01)  # It remembers the share of the one still away.
    assert [remote.state for remote in rig.service.decider.remotes] == ["lost", "steered"]
    rig.broker.cut.clear()
    record = await rig.backfilled()
    assert np.diff(record["utc_s"]) == approx(1)
    assert record["power_kw"][11:] == approx(-20, abs=0.01)
    with open_record(rig.service.recorder.path) as opened:
        write_delivery(text := io.StringIO(), opened, START + 30, START + 31)
    assert text.getvalue().splitlines()[1].startswith("2025-06-16T12:00:30Z,49.9,40.0,40.0,0.0,-20.0,")


async def test_a_crashed_gateway_resumes_its_share_and_its_downtime_stays_unmeasured(rig):
    await rig.start()
    rig.hz = 49.9
    await rig.service.operations.set_vehicle("a:cp0", target_soc=0.55, who="t")
    await rig.run(3)
    await rig.saved()
    rig.cut("a")
    await rig.stop_gateway("a", crash=True)
    assert (await rig.run(20))[-1] == approx(-10, abs=0.01)
    await rig.start_gateway("a")
    assert (await rig.run(5))[-1] == approx(-20, abs=0.01)
    rig.broker.cut.clear()
    record = await rig.backfilled()
    assert record["gateways_missing"][17:31].tolist() == [1] * 14
    assert not record["gateways_missing"][32:].any()
    assert rig.gateways["a"].fleet.target_soc[0] == 0.55


async def test_a_gateway_that_shuts_down_hands_its_share_back_at_once(rig):
    await rig.start()
    rig.hz = 49.8
    await rig.run(3)
    await rig.stop_gateway("a")
    assert (await rig.run(2))[-1] == approx(-40, abs=0.01)
    assert (await rig.run(10))[-1] == approx(-40, abs=0.01)
    assert not (await rig.record())["gateways_missing"].any()


async def test_replayed_and_damaged_messages_change_nothing(rig):
    await rig.start()
    rig.hz = 50.2
    await rig.run(3)
    await rig.service.operations.emergency_stop(who="t")
    await rig.run(2)
    await rig.service.operations.resume(who="t")
    rig.hz = 49.8
    await rig.run(3)
    dice = random.Random(1)
    for outage in (False, True):
        if outage:
            rig.cut("a")
            await rig.run(8)
        old = list(rig.broker.log[: -20 if outage else None])
        for _ in range(10):
            for topic, payload, _ in dice.sample(old, 12):
                cut = dice.randrange(len(payload))
                for damaged in (payload, payload[:cut], payload[:cut] + b"\xff" + payload[cut + 1 :]):
                    if "/a/" in topic:
                        rig.broker.inject(Message(topic, damaged, False))
            assert await rig.run() == approx(-40, abs=0.01)
    for counters in (side.decider.counters for side in (rig.service, rig.gateways["a"])):
        assert counters["refused_repeated"] and counters["refused_late"] and counters["refused_malformed"]


async def test_a_slow_link_is_used_and_a_slower_one_counts_as_lost(rig):
    await rig.start()
    rig.hz = 49.9
    rig.broker.delay_s["a/order"] = 1
    assert (await rig.run(15))[-1] == approx(-20, abs=0.01)
    assert rig.gateways["a"].decider.role == "steered"
    rig.broker.delay_s["a/order"] = 4
    assert (await rig.run(20))[-8:] == approx(-20, abs=0.01)
    assert (rig.gateways["a"].decider.role, rig.remote("a").state) == ("share", "lost")
    rig.broker.delay_s.clear()
    await rig.run(8)
    assert (rig.gateways["a"].decider.role, rig.remote("a").state) == ("steered", "steered")


async def overridden(rig):
    await rig.start_controller("a")
    gateway = await rig.start_gateway("a", cars=1)
    await rig.run(8)
    await rig.service.operations.set_vehicle(
        "a:cp0", target_soc=0.9, departure_utc_s=START + 4 * 3600, who="t"
    )
    await rig.run(3)
    return gateway


async def wait_past_the_time_a_car_may_go_unseen(rig):
    """Ticks while the outage is noticed and while the limit passes, and skips the quiet time between."""
    await rig.run(40)
    rig.clock.advance(MAX_UNSEEN_S - 70)
    await rig.run(40)


@pytest.mark.parametrize(("swapped", "target_soc"), [(False, 0.9), (True, 0.5)])
async def test_an_override_outlasts_a_long_controller_outage_as_long_as_its_car(rig, swapped, target_soc):
    gateway = await overridden(rig)
    await rig.stop_controller()
    await wait_past_the_time_a_car_may_go_unseen(rig)
    if swapped:
        rig.chargers["a"].plug(0)
    await rig.start_controller("a")
    await rig.run(20)
    assert gateway.fleet.target_soc[0] == rig.service.fleet.target_soc[0] == target_soc


async def test_a_trip_outlasts_a_long_loss_of_the_link_to_its_charger_and_can_still_be_cleared(rig):
    gateway = await overridden(rig)
    rig.chargers["a"].inject(0, "disconnect")
    await wait_past_the_time_a_car_may_go_unseen(rig)
    rig.chargers["a"].inject(0, "disconnect", False)
    await rig.run(20)
    assert gateway.fleet.target_soc[0] == rig.service.fleet.target_soc[0] == 0.9
    rig.service.fleet.connectors[0].set_override(NO_OVERRIDE)
    await rig.run(3)
    assert gateway.fleet.target_soc[0] == rig.service.fleet.target_soc[0] == 0.5


@pytest.mark.parametrize(("soc", "target_soc"), [(0.6, 0.9), (0.2, 0.5)])
async def test_the_gateway_says_whether_a_session_goes_on_after_its_restart(rig, soc, target_soc):
    await overridden(rig)
    await rig.stop_gateway("a")
    gateway = await rig.start_gateway("a", cars=1, soc=soc)
    await rig.run(20)
    assert gateway.fleet.target_soc[0] == rig.service.fleet.target_soc[0] == target_soc


async def test_an_order_for_a_car_that_has_left_does_not_discharge_the_next(rig):
    await rig.start_controller("a", bid={"kw": 8})
    await rig.start_gateway("a", cars=1)
    rig.hz = 49.8
    assert (await rig.run(12))[-1] == approx(-8)
    rig.cut("a", "report")
    rig.chargers["a"].plug(0, 0.6)
    assert (await rig.run(3)).tolist() == [0, 0, 0]


async def test_a_gateway_whose_decision_fails_falls_silent_and_is_given_up(rig, monkeypatch):
    await rig.start()
    gateway = rig.gateways["a"]
    monkeypatch.setattr(gateway.decider, "_tick", lambda: None)
    await rig.run(12)
    assert rig.remote("a").state == "lost"


async def test_an_out_of_service_mark_outlasts_a_restart_without_the_controller(rig):
    await rig.start(a={"soc": 0.05})
    await rig.service.operations.set_in_service("a:cp0", in_service=False, who="t")
    await rig.run(2)
    rig.cut("a")
    await rig.stop_gateway("a", crash=True)
    await rig.start_gateway("a", soc=0.05)
    await rig.run(5)
    assert (rig.chargers["a"].bank.power_kw > 0).tolist() == [False, True, True, True]


async def test_an_order_that_comes_as_the_gateway_shuts_down_commands_nothing(rig):
    await rig.start()
    gateway = rig.gateways["a"]
    rig.hz = 49.8
    rig.service.tick()
    gateway.decider._leave()
    last = gateway.progress.latest
    rig.broker.deliver()
    assert gateway.progress.latest is last


async def test_a_quiet_gateways_last_report_is_not_recorded_as_its_chargers_power(rig):
    await rig.start()
    rig.cut("a")
    await rig.run(3)
    assert rig.remote("a").attached
    assert np.isnan(rig.service.view.latest.powers_kw).tolist() == [True] * 4 + [False] * 4
