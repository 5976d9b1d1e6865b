"""The controller plans with a gateway's plans, and passes word of a car on to it."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest

from controller.errors import InputError
from controller.fleet.outside import Statement
from fleetreserve.gateway.protocol.channel import Refused
from fleetreserve.gateway.protocol.plans import plans_from_json
from fleetreserve.monitoring.status import chargers
from fleetreserve.operations.statements import tell
from tests.fleetreserve.gateway.rig import START
from tests.fleetreserve.gateway.test_relaying import last_report
from tests.past import write_past

PLANNED = ("ready_utc_s", "waits_until_utc_s", "room_share", "min_on_s", "min_off_s", "max_pauses")


def respecify(connector, vehicle=(), **keys):
    connector.set_spec(
        replace(connector.spec, vehicle=replace(connector.spec.vehicle, **dict(vehicle)), **keys)
    )


async def answered(rig, call):
    task = asyncio.create_task(call)
    await rig.run(4)
    return await task


async def test_the_controller_plans_as_the_gateway_has_learnt(rig, monkeypatch):
    write_past(rig.folder / "a", ["cp0", "cp1"], START)
    write_past(rig.folder / "a", ["cp2"], START, stated_ms=round(START * 1000) + 10**9)
    config = rig.config
    control = {"delay_charging": True, "departure_risk": 0.1}
    monkeypatch.setattr(rig, "config", lambda name, **tables: config(name, control=control, **tables))
    await rig.start_controller("a", bid={"kw": 10})
    own = (await rig.start_gateway("a")).fleet
    for connector in own.connectors[:2]:
        respecify(connector, {"departure": None}, min_on_s=30, max_pauses=7)
    rig.chargers["a"].inject(0, "no_soc")
    await rig.run(11)
    for row in range(3):
        rig.chargers["a"].plug(row, 0.3)
    await rig.run(4)
    assert (own.waits_until_utc_s[:2] > START + 3600).all() and own.ready_utc_s[2] < START + 3600

    for restarted in (False, True):
        for name in PLANNED:
            np.testing.assert_allclose(
                getattr(rig.service.fleet, name), getattr(own, name), rtol=1e-9, atol=0
            )
        np.testing.assert_allclose(rig.service.fleet.guaranteed_soc, own.guaranteed_soc, atol=0.001)
        assert "plans" not in last_report(rig)
        if not restarted:
            await rig.stop_controller()
            await rig.start_controller("a", bid={"kw": 10})
            await rig.run(10)

    await rig.stop_controller()
    await rig.start_controller("a", bid={"kw": 0})
    await rig.run(12)
    assert (own.waits_until_utc_s == -np.inf).all()
    assert rig.chargers["a"].bank.power_kw[:2].tolist() == [11, 11]


async def test_it_neither_offers_nor_orders_what_the_gateway_protects(rig):
    await rig.start_controller("a", bid={"kw": 5})
    (connector,) = (await rig.start_gateway("a", cars=1)).fleet.connectors
    respecify(connector, {"guaranteed_soc": 0.6, "target_soc": 0.6})
    rig.hz = 49.8
    await rig.run(10)
    tick = rig.service.view.latest
    assert tick.snapshot.min_soc[0] == 0.6
    assert tick.setpoints_kw[0] >= 0 and tick.decision.plan.ranges.low_kw[0] >= 0

    respecify(
        connector, {"guaranteed_soc": 0, "target_soc": 0.5}, max_discharge_kw=0, min_charge_kw=4, max_pauses=1
    )
    for rig.hz in (50.2, 49.8, 50.2):
        await rig.run(5)
    await rig.stop_controller()  # The new one has counted no pauses.
    await rig.start_controller("a", bid={"kw": 5})
    await rig.run(10)
    rig.hz = 49.8
    await rig.run(5)
    assert rig.service.view.latest.setpoints_kw[0] == rig.power_kw("a") == 4
    assert "max_pauses" in chargers(rig.service.view)[0]["advice"]


async def test_word_of_a_car_reaches_its_gateway_and_no_other_car(rig):
    await rig.start_controller("a", bid={"kw": 5})
    own = (await rig.start_gateway("a", cars=1, soc=0.8)).fleet
    rig.chargers["a"].inject(0, "no_soc")
    rig.chargers["a"].plug(0)
    rig.hz = 49.8
    assert (await rig.run(10))[-1] >= 0
    await answered(rig, rig.service.operations.set_vehicle("a:cp0", soc=0.8, capacity_kwh=5, who="test"))
    assert (await rig.run(4))[-1] < -3
    assert chargers(rig.service.view)[0]["soc_source"] == "outside"
    await rig.run(110)
    await rig.stop_controller()
    await rig.start_controller("a", bid={"kw": 5})
    await rig.run(10)
    assert rig.service.view.latest.socs[0] == pytest.approx(rig.gateways["a"].view.latest.socs[0], abs=0.003)
    assert rig.service.view.latest.socs[0] < 0.78

    await answered(rig, rig.service.operations.clear_vehicle("a:cp0", who="test"))
    assert (own.connectors[0].soc_source, rig.service.fleet.capacity_kwh[0]) == ("assumed", 60)
    undated = Statement(values={"soc": 0.9, "target_soc": 0.7}, undated=frozenset({"soc", "target_soc"}))
    assert (await answered(rig, tell(rig.service.fleet.connectors[0], undated))).accepted
    assert (own.connectors[0].soc_source, own.target_soc[0]) == ("assumed", 0.7)

    task = asyncio.create_task(rig.service.operations.set_vehicle("a:cp0", soc=0.9, who="test"))
    await asyncio.sleep(0)
    rig.chargers["a"].plug(0, 0.2)
    await rig.run(4)
    with pytest.raises(InputError, match="has left"):
        await task
    assert own.connectors[0].soc_source == "assumed"


@pytest.mark.parametrize("plans", [{"room_share": 2}, {"min_on_s": [1]}, {"ready_utc_s": [-1, 10**400]}])
def test_impossible_plans_are_refused(plans):
    assert plans_from_json({"later": [1]}, 2).shape[1] == 2
    with pytest.raises(Refused):
        plans_from_json(plans, 2)
