import math
from dataclasses import replace

from controller.reserve.frequency import Meter
from controller.sites.site import Site
from tests.controller.rig import NOON, Dial
from tests.fleetreserve.operator.rig import charger, running, write_config


def kinds(rig):
    return {alarm.kind for alarm in rig.service.view.alarms.current}


async def test_an_alarm_is_raised_once_dated_from_its_beginning_and_cleared(rig):
    heard = []
    rig.service.view.alarms.listen(lambda alarm, active: heard.append((alarm.kind, active)))
    rig.chargers.inject(1, "disconnect")
    await rig.run(20)
    assert not kinds(rig)
    await rig.run(20)
    (alarm,) = (await rig.get("status"))["alarms"]
    assert (alarm["text"], alarm["since"]) == ("Offline: cp2", "2025-06-16T12:00:04Z")
    rig.chargers.inject(1, "disconnect", False)
    await rig.run(2)
    assert not kinds(rig)
    recorded = [(event.subject, event.detail["active"]) for event in await rig.events("alarm")]
    assert recorded == heard == [("chargers_offline", True), ("chargers_offline", False)]


async def test_meters(rig):
    spare = Dial(rig.clock)
    rig.service.controller.meters.append(Meter("spare", spare))
    rig.service.devices.sites = (Site(id="depot", meter=Dial(rig.clock, None)),)
    rig.dial.value = None
    await rig.run(16)
    assert kinds(rig) == {"meter_degraded", "site_meter_stale"}
    spare.value = None
    await rig.run(10)
    assert kinds(rig) == {"meter_stale", "site_meter_stale"}


async def test_slow_chargers_within_the_products_delay_are_no_under_delivery(tmp_path):
    async with running(write_config(tmp_path), delay_s=6) as rig:
        for frequency_hz in (50, 49.8, 50.2, 49.8):
            rig.dial.value = frequency_hz
            await rig.run(50)
        assert not await rig.events("alarm")


async def test_stuck_chargers_under_deliver_once_the_delay_has_passed(rig):
    for row in range(3):
        rig.chargers.inject(row, "stuck")
    rig.dial.value = 49.8
    await rig.run(40)
    assert "under_delivery" not in kinds(rig)
    await rig.run(50)
    assert kinds(rig) == {"under_delivery", "chargers_not_following", "capacity_below_bid"}


async def test_departure_at_risk_pause_and_missed_ticks(rig):
    await rig.operations.set_vehicle("cp1", departure_utc_s=NOON + 3600, target_soc=1, who="")
    await rig.operations.pause(who="")
    rig.service.loop.missed += 2
    await rig.run(17)
    assert kinds(rig) == {"departure_at_risk", "paused", "missed_ticks"}
    rig.clock.advance(300)
    await rig.run()
    assert "missed_ticks" not in kinds(rig)


async def test_a_charger_that_is_not_known_to_fall_back_to_its_share_is_named(tmp_path):
    more = charger("a", 'site = "s"') + charger("b", 'site = "s"') + '[[site]]\nid = "s"\nimport_kw = 11\n'
    async with running(write_config(tmp_path, chargers=1, more=more)) as rig:
        for connector in rig.fleet.connectors[:2]:
            connector.set_device(replace(connector.device, fallback_kw=math.inf))
        await rig.run(65)
        (alarm,) = (alarm for alarm in rig.service.view.alarms.current if alarm.kind == "fallback_missing")
        assert alarm.text.endswith(": a")
