import logging

from controller.fleet.causes import Cause, Finding
from fleetreserve.commands.common import status_text
from tests.fleetreserve.operator.rig import running, write_config

CAPPED = Finding(Cause.FOREIGN_PROFILE, "Clear it.")


async def told(rig):
    return [(event.subject, event.detail["reason"]) for event in await rig.events("reason")]


async def test_a_reason_shows_everywhere_and_is_logged_once(rig, caplog):
    caplog.set_level(logging.INFO, "fleetreserve")
    rig.fleet.find("cp2").set_finding(CAPPED)
    rig.chargers.inject(0, "disconnect")
    await rig.run(65)
    (item,) = await rig.get("chargers", reason="foreign_profile")
    assert (item["id"], item["advice"]) == ("cp2", "Clear it.")
    (well,) = await rig.get("chargers", reason="none")
    assert (well["reason"], well["advice"], well["fault"]) == (None, None, None)
    assert (await rig.client.get("chargers?reason=bored")).status_code == 422
    now = await rig.get("status")
    assert [item["id"] for item in now["attention"]] == ["cp2", "cp1"]
    assert "Waiting for a person: cp2 (foreign_profile)" in [alarm["text"] for alarm in now["alarms"]]
    assert "  cp2 (foreign profile): Clear it." in status_text.lines(now)
    metrics = (await rig.client.get(f"http://{rig.service.http_address}/metrics")).text
    assert metrics.count("\nfleetreserve_connectors_by_reason{") == len(Cause)
    assert 'by_reason{reason="foreign_profile"} 1.0' in metrics
    assert caplog.text.count("'cp2' connector 1: foreign_profile: Clear it.") == 1
    rig.fleet.find("cp2").set_finding(None)
    await rig.run(32)
    assert await told(rig) == [("cp2", "foreign_profile"), ("cp2", None)]


async def test_passing_and_ordinary_reasons_raise_no_alarm_and_do_not_flood(rig):
    for turn in range(16):
        for row in (0, 1):
            rig.fleet.connectors[row].set_finding(CAPPED if row == turn % 2 else None)
        rig.fleet.connectors[2].set_finding(None if turn == 7 else Finding(Cause.CAR_FULL, "It is full."))
        await rig.run(9)
    assert await told(rig) == [("cp3", "car_full")]
    assert not await rig.events("alarm")


async def test_many_reasons_at_once_are_spread_over_ticks(tmp_path):
    async with running(write_config(tmp_path, chargers=260)) as rig:
        await rig.run(3)
        for connector in rig.fleet.connectors[:25]:
            connector.set_finding(CAPPED)
        await rig.run(11)
        assert len(await told(rig)) == 10
        await rig.run(5)
        assert len(await told(rig)) == 25
        assert len({item["id"] for item in await rig.get("chargers")}) == 260
        assert await rig.get("chargers", search="nobody") == []
