"""Whose a car is, and what its driver's wishes do to it."""

import itertools

import pytest

from controller.fleet.interfaces import Vehicle
from controller.fleet.outside import Statement, take_statement
from tests.controller.rig import NOON
from tests.fleetreserve.operator.rig import running, write_config
from tests.fleetreserve.people.rig import add, arrive, berlin, call, show_tag, whose


async def test_tags_vehicle_ids_and_places(rig):
    show_tag(rig.service, 0, "04AB7712")
    ann = await add(rig, "Ann", tags=["04:ab:77:12"], places=["cp2"])
    bob = await add(rig, "Bob", vehicle_ids=["AA:BB:CC:00:11:22"])
    cy = await add(rig, "Cy", places=["cp3/1"])
    assert whose(rig.fleet) == [ann, None, cy]
    rig.chargers.unplug(0)
    await rig.run()
    assert whose(rig.fleet) == [None, None, cy]  # The car at Ann's place was there while hers was elsewhere.

    await arrive(rig, 1)
    await arrive(rig, 2, "VID:AABBCC001122")
    assert whose(rig.fleet) == [None, ann, bob]
    await arrive(rig, 1, "a stranger's card")
    await arrive(rig, 2, "the charger's default")
    assert whose(rig.fleet) == [None, None, cy]
    await call(rig, "PATCH", f"drivers/{cy}", places=None)
    assert whose(rig.fleet) == [None, None, None]


async def test_no_two_drivers_share_a_name_a_tag_or_a_place(rig):
    await add(rig, "Ann", tags=["04AB7712"], places=["cp1"])
    for fields in ({"name": " ANN"}, {"vehicle_ids": ["04-AB-77-12"]}, {"places": ["cp1/1"]}):
        detail = (await call(rig, "POST", "drivers", 422, **{"name": "Bob"} | fields))["detail"]
        assert "Ann" in detail and "77" not in detail
    swapped = [{"name": "Bob", "tags": ["04AB7712"]}, {"name": "ann", "tags": ["new"]}]
    await call(rig, "POST", "drivers/import", 422, drivers=[*swapped, {"name": "Cy", "tags": ["NEW"]}])
    assert len(await rig.get("drivers")) == 1
    await call(rig, "POST", "drivers/import", drivers=swapped)
    await arrive(rig, 0, "04ab7712")
    assert [(d["name"], d["charger"]) for d in await rig.get("drivers")] == [("ann", None), ("Bob", "cp1")]


async def test_the_order_of_precedence(rig):
    def needs():
        return (
            (rig.fleet.departure_utc_s[0] - NOON) / 3600,
            rig.fleet.target_soc[0],
            rig.fleet.capacity_kwh[0],
        )

    connector = rig.fleet.connectors[0]
    steps = [needs()]
    ann = await add(rig, "Ann", places=["cp1"], target_soc=0.55, capacity_kwh=40)
    steps.append(needs())
    await call(rig, "PATCH", f"drivers/{ann}", week="mon 20:00 60%; tue 06:00 99%")
    steps.append(needs())
    connector.set_vehicle(Vehicle(departure_utc_s=NOON + 7 * 3600, target_soc=0.65, capacity_kwh=45))
    steps.append(needs())
    take_statement(connector, Statement(values={"departure_utc_s": NOON + 8 * 3600, "target_soc": 0.7}))
    steps.append(needs())
    await call(rig, "PATCH", f"drivers/{ann}/trip", departure="23:00", target_soc=0.75)
    steps.append(needs())
    await call(rig, "PATCH", "chargers/cp1/vehicle", departure="00:00", target_soc=0.8)
    steps.append(needs())
    assert steps == [
        (17.5, 0.5, 60),
        (17.5, 0.55, 40),
        (6, 0.6, 40),
        (7, 0.65, 45),
        (8, 0.7, 45),
        (9, 0.75, 45),
        (10, 0.8, 45),
    ]


async def test_a_weekly_plan_fills_the_car_and_moves_on(tmp_path):
    async with running(write_config(tmp_path, chargers=1)) as rig:
        await add(rig, "Ann", places=["cp1"], week="mon 14:05 62%; thu 07:00 55%")
        rig.dial.value = 49.8
        await rig.run(5)
        assert rig.chargers.bank.power_kw[0] == 11
        rig.clock.advance(3 * 3600)
        await rig.run()
        assert (rig.fleet.departure_utc_s[0], rig.fleet.target_soc[0]) == (berlin("2025-06-19T07:00"), 0.55)


async def test_a_trip_ends_when_the_car_leaves_for_it(tmp_path):
    path, early, usual = write_config(tmp_path), berlin("2025-06-17T05:00"), berlin("2025-06-17T07:30")
    async with running(path) as rig:
        ann = await add(rig, "Ann", tags=["ann"])
        await call(rig, "PATCH", f"drivers/{ann}/trip", departure="05:00")
        await arrive(rig, 0, "somebody")
        assert rig.fleet.departure_utc_s[0] == usual
    async with running(path, NOON + 60) as rig:
        # An errand long before the trip, a loose plug shortly before it, and the trip itself.
        for stay_s, departure_s in ((3600, early), (10, early), (600, early), (0, usual)):
            await arrive(rig, 1, "ann")
            assert rig.fleet.departure_utc_s[1] == departure_s
            rig.clock.advance(stay_s)
            rig.chargers.unplug(1)
            await rig.run()
            rig.clock.advance(13 * 3600 if stay_s == 3600 else 0)
        for trip, wait_h in (({"departure": "06:00", "target_soc": 0.9}, 3), ({"charge_now": True}, 24)):
            await call(rig, "PATCH", f"drivers/{ann}/trip", **trip)
            rig.clock.advance(wait_h * 3600)
            assert (await rig.get(f"drivers/{ann}"))["trip"] is None
            await arrive(rig, 1, "ann")
            assert (rig.fleet.target_soc[1], rig.fleet.charge_now[1]) == (0.5, False)
            rig.chargers.unplug(1)


async def test_a_trip_outlasts_a_session_that_was_lost_from_sight(tmp_path):
    path = write_config(tmp_path, chargers=1)
    async with running(path) as rig:
        ann = await add(rig, "Ann", places=["cp1"])
        await call(rig, "PATCH", f"drivers/{ann}/trip", departure="05:00")
        rig.clock.advance(600)
        first = rig.fleet.session[0]
    async with running(path, NOON + 7200) as rig:
        await rig.run(3)
        assert rig.fleet.session[0] != first
        assert rig.fleet.departure_utc_s[0] == berlin("2025-06-17T05:00")


async def powers_kw(rig, seconds):
    rig.dial.value, seen = 49.8, []
    for _ in range(seconds):
        await rig.run()
        seen.append(rig.chargers.bank.power_kw.tolist())
    return seen


@pytest.mark.parametrize("charger", ["", "min_on_s = 600"])
async def test_an_opt_out_holds_at_once_in_later_sessions_and_after_a_restart(tmp_path, charger):
    path = write_config(tmp_path, chargers=2, kw=20)
    path.write_text(path.read_text().replace("max_discharge_kw = 11", f"max_discharge_kw = 11\n{charger}"))

    async with running(path) as rig:
        ann = await add(rig, "Ann", tags=["ann"])
        show_tag(rig.service, 0, "ann")
        assert max((await powers_kw(rig, 4))[-1]) < -5
        await call(rig, "PATCH", f"drivers/{ann}", allow_discharge=False)
        assert all(own >= 0 and other < -5 for own, other in (await powers_kw(rig, 4))[1:])
        listed = [{"name": "Ann", "allow_discharge": True}]
        assert "no opt-out" in (await call(rig, "POST", "drivers/import", drivers=listed))["warnings"][0]
        assert "opted out" in (await rig.get("chargers/cp1"))["advice"]
    async with running(path, NOON + 20) as rig:
        seen = await powers_kw(rig, 5)
        assert min(own for own, _ in seen) >= 0 > seen[-1][1]
        rig.chargers.unplug(0)
        await arrive(rig, 1, "ann")
        assert min(itertools.chain(*await powers_kw(rig, 4))) >= 0


async def test_a_place_whose_driver_has_opted_out_discharges_no_unknown_card(rig):
    await add(rig, "Ann", tags=["ann"], places=["cp1"], allow_discharge=False)
    rig.dial.value = 49.8
    for row in (1, 2):
        rig.chargers.unplug(row)
    await arrive(rig, 0, "her new card")
    await rig.run(4)
    assert whose(rig.fleet)[0] is None and rig.chargers.bank.power_kw[0] >= 0


@pytest.mark.parametrize(
    ("entered", "sent"),
    [
        ("04AB7799", "04 AB.77_99"),
        ("DE-ABD-C12345678-9", "DE*ABD*C12345678*9"),
        ("NL-ABC-123456-7", "NLABC1234567"),
        ("aabb.ccdd.eeff", "VID:AABBCCDDEEFF"),
    ],
)
async def test_separators_matter_only_to_the_name_of_habits(rig, entered, sent):
    show_tag(rig.service, 0, sent)
    ann = await add(rig, "Ann", tags=[entered])
    assert whose(rig.fleet) == [ann, None, None]
    assert rig.fleet.connectors[0].session.driver == rig.service.people.names.of(sent)


async def test_a_session_stays_its_drivers_whoever_gets_the_card(tmp_path):
    path = write_config(tmp_path, chargers=2, kw=20)
    async with running(path) as rig:
        ann, bob = (
            await add(rig, "Ann", tags=["lost"], allow_discharge=False),
            await add(rig, "Bob", tags=["b"]),
        )
        show_tag(rig.service, 0, "lost")
        show_tag(rig.service, 1, "b")
        await rig.run(3)
        await call(rig, "PATCH", f"drivers/{ann}", tags=["new"])
        await call(rig, "PATCH", f"drivers/{bob}", tags=None)
        dee = await add(rig, "Dee", tags=["B-"])
    async with running(path, NOON + 20) as rig:
        rig.dial.value = 49.8
        await rig.run(5)
        assert whose(rig.fleet) == [ann, bob]
        assert rig.chargers.bank.power_kw[0] >= 0 > rig.chargers.bank.power_kw[1]
        await arrive(rig, 0, "b")
        assert whose(rig.fleet) == [dee, bob]
        await call(rig, "DELETE", f"drivers/{dee}")
        assert whose(rig.fleet)[1] == bob


async def test_a_registered_card_in_three_cars_is_still_its_drivers(rig):
    bob = await add(rig, "Bob", tags=["bob"], allow_discharge=False)
    for row in range(3):
        show_tag(rig.service, row, "bob")
    rig.dial.value = 49.8
    await rig.run(4)
    assert whose(rig.fleet) == [bob] * 3 and rig.chargers.bank.power_kw.min() >= 0
    assert (await rig.get(f"drivers/{bob}"))["also_at"] == ["cp2/1", "cp1/1"]
    await call(rig, "PATCH", f"drivers/{bob}/trip", charge_now=True, target_soc=1.0)
    rig.clock.advance(600)
    rig.chargers.unplug(0)
    await rig.run(4)
    assert rig.chargers.bank.power_kw.tolist() == [0, 11, 11]


async def test_an_unknown_token_hides_no_card_that_comes_later(rig):
    ann, _ = await add(rig, "Ann", tags=["ann"]), await add(rig, "Bob", tags=["bob"])
    for tag in ("AA:00:00:00:00:09", "ann", "bob"):
        show_tag(rig.service, 0, tag)
    await rig.run()
    assert whose(rig.fleet) == [ann, None, None]


@pytest.mark.parametrize("known_by", [{"tags": ["ann"]}, {"places": ["cp1"]}])
async def test_a_car_that_may_be_the_same_after_an_outage_keeps_its_opt_out_and_trip(tmp_path, known_by):
    path = write_config(tmp_path, chargers=1)
    async with running(path) as rig:
        ann = await add(rig, "Ann", week="mon 18:00 90%", allow_discharge=False, **known_by)
        show_tag(rig.service, 0, "ann")
        rig.dial.value = 49.8
        await rig.run(3)
        rig.chargers.inject(0, "disconnect")
        await rig.run()
        rig.clock.advance(1200)
        rig.chargers.inject(0, "disconnect", False)
        assert min(itertools.chain(*await powers_kw(rig, 8))) >= 0
        assert whose(rig.fleet) == [ann if "places" in known_by else None]
    async with running(path, NOON + 1230) as rig:
        assert min(itertools.chain(*await powers_kw(rig, 8))) >= 0
        rig.clock.advance(berlin("2025-06-16T17:00") - rig.clock.utc())
        await rig.run(15)
        assert rig.chargers.bank.power_kw[0] == 11
        await arrive(rig, 0, "a stranger's card")
        await rig.run(4)
        assert (rig.chargers.bank.power_kw[0] < 0) == ("tags" in known_by)
