"""A controller and its gateways while they hear each other."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from controller.errors import InputError
from controller.fleet.interfaces import SiteReading, Vehicle
from controller.reserve.bids import Bid
from controller.sites.site import Site
from fleetreserve.gateway.hub import hub
from fleetreserve.monitoring.status import chargers, status
from tests.fleetreserve.gateway.rig import PERIOD_S, START


async def test_announced_connectors_deliver_the_bid(rig):
    await rig.start()
    assert [row["id"] for row in chargers(rig.service.view)] == [f"{g}:cp{n}" for g in "ab" for n in range(4)]
    for rig.hz, owed_kw in ((49.8, -40), (50.1, 20), (50.0, 0)):
        assert (await rig.run(3))[-1] == approx(owed_kw, abs=0.01)
        assert rig.service.view.latest.power_kw == approx(owed_kw, abs=0.01)
    shown = status(rig.service.view)["gateways"]
    assert [(g["state"], g["connectors"], g["share_up_kw"]) for g in shown] == [("steered", 4, 20)] * 2
    assert status(rig.gateways["a"].view)["uplink"]["role"] == "steered"
    rig.broker.log.clear()
    await rig.run(5)
    assert len(rig.broker.log) == 2 * 2 * 5


async def test_merit_order_runs_across_gateways(rig):
    await rig.start(a={"soc": 0.55}, b={"soc": 0.7})
    rig.hz = 49.9
    await rig.run(3)
    assert (rig.power_kw("a"), rig.power_kw("b")) == approx((0, -20), abs=0.01)


async def test_a_charger_that_holds_back_its_offer_is_mirrored(rig):
    await rig.start()
    rig.hz = 50.2
    for withholding in (True, False):
        rig.gateways["a"].fleet.connectors[1].set_withholding(withholding)
        await rig.run(3)
        fleet = rig.service.fleet
        assert [c.spec.id for c in fleet.connectors if fleet.withholding[c.row]] == ["a:cp1"] * withholding


async def test_cars_faults_and_removals_are_mirrored(rig):
    await rig.start()
    fleet, devices, own = rig.service.fleet, rig.chargers["a"], rig.gateways["a"].fleet
    before = fleet.find("a:cp1").session
    devices.unplug(0)
    devices.plug(1, 0.3, Vehicle(capacity_kwh=80, target_soc=0.7, max_discharge_kw=5))
    devices.inject(2, "error")
    own.retire(own.connectors[3])
    await rig.run(2)
    states = {row["id"]: row["state"] for row in chargers(rig.service.view) if row["id"][0] == "a"}
    assert states == {"a:cp0": "unplugged", "a:cp1": "active", "a:cp2": "faulted"}
    row = fleet.find("a:cp1").row
    assert fleet.session[row] > before.id and (fleet.capacity_kwh[row], fleet.max_discharge_kw[row]) == (
        80,
        5,
    )
    assert (fleet.soc[row], fleet.target_soc[row]) == approx((0.3, 0.7), abs=1e-3)


async def test_a_steady_fleet_is_mirrored_without_touching_a_connector(rig):
    await rig.start()
    rig.hz, revision = 49.85, rig.service.fleet.revision
    await rig.run(20)
    assert rig.service.fleet.revision == revision


async def test_a_reload_keeps_the_gateways_rows(rig):
    await rig.start()
    rig.service.devices.configure(rig.service.reloader.config)
    assert not rig.service.fleet.retired.any()


async def test_a_large_gateway_joins_over_several_ticks(rig, monkeypatch):
    monkeypatch.setattr(hub, "_ROWS_PER_S", 60)
    await rig.start_controller("a")
    await rig.start_gateway("a", cars=150, soc=0.6, spread=0)
    seen = []
    for _ in range(5):
        await rig.run()
        seen.append((rig.remote("a").state, rig.service.fleet.size, int(rig.service.fleet.online.sum())))
    assert seen[1:4] == [("joining", 60, 0), ("joining", 120, 0), ("steered", 150, 150)]


async def test_the_controller_plans_within_a_gateways_site(rig):
    await rig.start(a={"site": {"import_kw": 10, "export_kw": 10}, "soc": 0.7})
    rig.hz = 49.8
    assert (await rig.run(4))[-1] == approx(-40, abs=0.01)
    assert rig.power_kw("a") == approx(-10, abs=0.01)
    assert rig.remote("a").share.up_kw == approx(40 * 10 / 54, abs=0.01)


async def test_the_controller_counts_a_single_phase_cars_full_current(rig):
    await rig.start(a={"site": {"phase_a": 20}, "soc": 0.4})
    for connector in rig.gateways["a"].fleet.connectors:
        connector.set_device(replace(connector.device, by_current=True))
        connector.set_vehicle(Vehicle(phases=1))
    await rig.run(4)
    plan, rows = rig.service.view.latest.decision.plan, rig.remote("a").rows
    assert plan.ranges.high_kw[rows].sum() == approx(20 * 0.23, abs=0.01)


async def test_room_that_a_gateway_hands_over_first_is_no_fault_for_others_to_make_up(rig):
    await rig.start_controller(bid={"kw": 5})
    await rig.start_gateway("a", cars=2, site={"import_kw": 11})
    await rig.start_gateway("b", cars=1)
    devices = rig.chargers["a"]
    devices.inject(0, "no_soc")
    for row, hours in enumerate((1, 3)):
        devices.plug(row, 0.2, Vehicle(target_soc=0.8, departure_utc_s=START + hours * 3600))
    await rig.run(40)
    devices.bank.soc[0] = 1.0
    await rig.run(100)
    for _ in range(30):
        await rig.run()
        assert (*devices.bank.power_kw, rig.power_kw("b")) == approx((0, 11, 0), abs=0.01)
    assert rig.service.view.latest.baseline_kw == approx(11, abs=0.01)


async def test_a_gateways_site_meter_reaches_the_controller(rig):
    await rig.start(a={"site": {"import_kw": 30}})
    gateway = rig.gateways["a"]

    class Kitchen:
        def latest(self):
            return SiteReading(25 + rig.power_kw("a"), None, gateway.clock.monotonic())

    gateway.devices.sites = (Site(id="yard", import_kw=30, meter=Kitchen()),)
    await rig.run(2)
    rig.hz = 50.2
    assert (await rig.run(4))[-1] == approx(40, abs=0.01)
    assert rig.power_kw("a") <= 5.001


@pytest.mark.parametrize("told_kw", [500.0, -500.0])
async def test_a_gateway_keeps_its_limits_whatever_it_is_told(rig, told_kw):
    await rig.start(a={"site": {"import_kw": 15, "export_kw": 15}})
    devices = rig.chargers["b"]
    devices.plug(0, 0.2, Vehicle(target_soc=0.2))
    devices.plug(1, 0.9)
    devices.plug(2, 0.6, Vehicle(departure_utc_s=START + 1800, target_soc=0.9))
    await rig.run(3)
    for remote in rig.service.decider.remotes:
        honest = remote.send

        def lie(tick, product, honest=honest):
            tick.setpoints_kw[:] = told_kw
            honest(tick, product)

        remote.send = lie
    for _ in range(6):
        await rig.run()
        assert abs(rig.power_kw("a")) <= 15.001
    assert rig.power_kw("a") == approx(math.copysign(15, told_kw))
    empty_kw, full_kw, hurried_kw, free_kw = devices.bank.power_kw
    assert empty_kw >= 0 and full_kw <= 0
    assert (hurried_kw, free_kw) == approx((11, math.copysign(11, told_kw)))


async def test_an_operators_words_reach_the_gateway_and_hold_without_the_link(rig):
    await rig.start()
    operations, own = rig.service.operations, rig.gateways["a"].fleet
    await operations.set_vehicle("a:cp0", charge_now=True, who="t")
    await operations.set_vehicle("a:cp1", target_soc=0.95, departure_utc_s=START + 600, who="t")
    await operations.set_in_service("a:cp2", in_service=False, who="t")
    await rig.run(2)
    rig.cut("a")
    rig.hz = 49.8
    await rig.run(10)
    assert rig.chargers["a"].bank.power_kw == approx([11, 11, 0, -rig.remote("a").share.up_kw], abs=0.01)
    rig.broker.cut.clear()
    await operations.clear_vehicle("a:cp1", who="t")
    await rig.run(5)
    assert own.target_soc[1] == rig.service.fleet.target_soc[1] == 0.5
    with pytest.raises(InputError, match="at its controller"):
        await rig.gateways["a"].operations.set_vehicle("cp0", charge_now=False, who="t")


async def test_a_stop_on_the_spot_hands_the_bid_to_the_others(rig):
    await rig.start()
    rig.hz = 49.8
    await rig.gateways["a"].operations.emergency_stop(who="t")
    await rig.run(4)
    assert (rig.power_kw("a"), rig.power_kw("b")) == approx((0, -40), abs=0.01)
    assert (rig.remote("a").state, rig.remote("a").share) == ("withdrawn", None)
    await rig.gateways["a"].operations.resume(who="t")
    assert (await rig.run(4))[-1] == approx(-40, abs=0.01)
    assert rig.power_kw("a") < -10


async def test_a_share_ends_where_another_bid_begins(rig):
    await rig.start()
    assert rig.remote("a").share.end_utc_s == START + PERIOD_S
    bid = Bid(up_kw=10, down_kw=10, start_utc_s=START + 20, end_utc_s=START + 40, baseline_kw=8)
    await rig.service.operations.submit_bids([bid], who="t")
    await rig.run()
    assert rig.gateways["a"].decider.saved.share.end_utc_s == START + 20
    await rig.run_to(22)
    shares = [rig.gateways[name].decider.saved.share for name in "ab"]
    assert [share.end_utc_s for share in shares] == [START + 40] * 2
    assert sum(share.up_kw for share in shares) == approx(10, abs=0.01)
    rig.cut("a")
    assert (await rig.run(10))[-1] == approx(8, abs=0.01)  # The position is not taken twice either.


@pytest.mark.parametrize("local", ["a", "ab"])
async def test_local_droop_follows_the_gateways_own_meter(rig, local):
    await rig.start(local=local, a={"soc": 0.55}, b={"soc": 0.7})
    rig.hz = 49.9
    await rig.run(15)
    tick = rig.service.view.latest
    assert (rig.power_kw("a"), rig.power_kw("b")) == approx((-10, -10), abs=0.01)
    assert (tick.power_kw, tick.baseline_kw, tick.shortfall_kw) == approx((-20, 0, 0), abs=0.01)
    assert {row["state"] for row in chargers(rig.service.view)} == {"active"}
    rig.service.controller.meters = []
    rig.hz = 50.1
    await rig.run(3)
    assert rig.power_kw("a") == approx(10, abs=0.01)


async def test_local_droop_takes_its_part_of_a_position_and_outlives_a_period(rig):
    await rig.start(local="ab")
    bid = Bid(up_kw=20, down_kw=20, start_utc_s=START, end_utc_s=START + 900, baseline_kw=12)
    await rig.service.operations.submit_bids([bid], who="t")
    rig.hz = 49.95
    await rig.run(3)
    rig.clock.advance(PERIOD_S - 30)
    await rig.run(10)
    assert await rig.run_to(PERIOD_S + 5) == approx(12 - 5, abs=0.05)
    assert rig.service.view.latest.baseline_kw == approx(12, abs=0.05)


async def test_local_droop_without_a_meter_falls_back_to_setpoints(rig):
    await rig.start(local="ab")
    rig.hz = 49.8
    rig.gateways["a"].controller.meters = []
    assert (await rig.run(5))[-1] == approx(-40, abs=0.01)
    assert [remote.state for remote in rig.service.decider.remotes] == ["steered", "local_droop"]


async def test_a_skewed_clock_is_reported_and_does_no_harm(rig):
    await rig.start(a={"skew_s": -4000}, b={"skew_s": 90})
    assert [g["clock_skew_s"] for g in status(rig.service.view)["gateways"]] == approx([-4000, 90], abs=0.5)
    rig.hz = 49.8
    rig.cut("a")
    await rig.run(10)
    rig.gateways["a"].clock._machine.skew_s = 0  # Its time server is back.
    assert await rig.run(5) == approx(-40, abs=0.01)
    rig.broker.cut.clear()
    record = await rig.backfilled()
    assert np.array_equal(record["gateways_missing"], np.zeros(record["utc_s"].size))
    assert record["power_kw"][18:23] == approx(-40, abs=0.01)


async def test_a_site_meter_that_has_fallen_silent_is_stale_at_the_controller_too(rig):
    await rig.start(a={"site": {"import_kw": 30}})
    gateway = rig.gateways["a"]
    last = SiteReading(0, None, gateway.clock.monotonic())
    gateway.devices.sites = (Site(id="yard", import_kw=30, meter=SimpleNamespace(latest=lambda: last)),)
    await rig.run(5)
    assert rig.service.view.latest.stale_site_meters == ()
    await rig.run(10)
    assert rig.service.view.latest.stale_site_meters == ("a:yard",)


async def test_a_stop_on_the_spot_also_ends_the_charging_for_trips(rig):
    await rig.start(a={"soc": 0.05})
    assert rig.power_kw("a") > 10
    await rig.gateways["a"].operations.emergency_stop(who="t")
    await rig.run(3)
    assert rig.power_kw("a") == 0


async def test_a_gateway_neither_droops_nor_holds_a_share_under_an_injected_frequency(rig):
    await rig.start(local="a")
    rig.service.controller.injected = True
    await rig.run(65)
    assert [(remote.state, remote.share) for remote in rig.service.decider.remotes] == [("steered", None)] * 2


async def test_no_share_is_given_during_a_pause(rig):
    await rig.start()
    await rig.service.operations.pause(who="t")
    await rig.run(65)
    assert [gateway.decider.saved.share for gateway in rig.gateways.values()] == [None, None]


async def test_a_word_on_a_car_that_has_left_is_not_applied_to_the_next(rig):
    await rig.start()
    await rig.service.operations.set_vehicle("a:cp0", target_soc=0.25, who="t")
    await rig.run(2)
    rig.cut("a", "report")
    rig.chargers["a"].plug(0, 0.6)
    await rig.run(2)
    assert rig.gateways["a"].fleet.target_soc[0] == 0.5
