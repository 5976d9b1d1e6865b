from fleetreserve.monitoring.metrics import registry


async def test_a_lost_gateway_shows_at_both_ends(rig):
    await rig.start()
    rig.cut("a")
    await rig.run(10)
    value = registry(rig.service.view).get_sample_value
    assert value("fleetreserve_gateway_state", {"gateway": "a", "state": "lost"}) == 1
    assert value("fleetreserve_gateway_state", {"gateway": "b", "state": "lost"}) == 0
    assert value("fleetreserve_gateway_silence_seconds", {"gateway": "a"}) >= 10
    assert value("fleetreserve_connectors", {"state": "offline"}) == 4
    await rig.run(3)
    assert [alarm.kind for alarm in rig.service.view.alarms.current] == ["gateway_lost"]
    value = registry(rig.gateways["a"].view).get_sample_value
    assert value("fleetreserve_bid_watts", {"direction": "up"}) == 20_000
