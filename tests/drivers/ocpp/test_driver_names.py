"""Whose a session is, by the tag of its transaction."""

import json

import pytest

from drivers.id_tags import DriverNames
from drivers.ocpp.starter import OWN_TAG
from tests.drivers.ocpp.rig import V16, V201, VERSIONS, charger


def drivers(rig):
    return [connector.session and connector.session.driver for connector in rig.fleet.connectors]


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_tag_names_the_driver_and_is_kept_nowhere(rig, version, caplog):
    caplog.set_level("INFO")
    await rig.serve(charger(auto_start="Depot"))
    cp, names = await rig.charging(version), []
    for tag in ("04AB77", "04ab77", "04AB78", OWN_TAG, "DEPOT"):
        await cp.stop()
        await cp.start(tag=tag)
        names += drivers(rig)
        assert "04ab7" not in (json.dumps(rig.store) + caplog.text).casefold()
    assert names[0] == names[1] == DriverNames(rig.fleet, rig.store).of("04AB77")
    assert names[2] not in (None, names[0])
    assert names[3:] == [None, None]
    del rig.store["id-tags/key"]
    assert DriverNames(rig.fleet, rig.store).of("04AB77") != names[0]


@pytest.mark.parametrize("token_first", [False, True])
async def test_the_first_token_counts_whether_it_comes_before_or_after_the_car(rig, token_first):
    cp = await rig.charging(V201)
    await cp.stop()
    steps = [{"info": {"chargingState": "EVConnected"}}, {"idToken": {"idToken": "ann", "type": "ISO14443"}}]
    if token_first:
        steps = [steps[1] | {"info": {"chargingState": "Idle"}}, steps[0]]
    await cp.event("Started", "t9", evse={"id": 1}, **steps[0])
    assert drivers(rig) == [None]
    await cp.event("Updated", "t9", **steps[1])
    await cp.event("Updated", "t9", idToken={"idToken": "bob", "type": "ISO14443"})
    other = {"idToken": "cy", "type": "ISO14443"}
    await cp.event("Updated", "t9", idToken=other, triggerReason="StopAuthorized")
    names = DriverNames(rig.fleet, rig.store)
    assert drivers(rig) == [names.of("ann")]
    assert rig.fleet.connectors[0].session.tokens == (names.of("ann"), names.of("bob"))


async def test_a_tag_at_three_connectors_at_once_is_no_driver_from_then_on(rig):
    cp = await rig.charging(V16)
    await cp.start(connector=2)
    assert all(drivers(rig))
    await cp.start(connector=3)
    assert drivers(rig) == [None] * 3
    await cp.start(connector=1)
    await cp.start(connector=2, tag="ann")
    assert [bool(name) for name in drivers(rig)] == [False, True, False]
