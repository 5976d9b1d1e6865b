"""What a driver's link can do, and that it can do nothing else."""

import json

import pytest

from controller.errors import InputError
from fleetreserve.service.devices import load_checked
from fleetreserve.web.phone.routes import RATES
from tests.fleetreserve.operator.rig import TOKEN, running, write_config
from tests.fleetreserve.people.rig import Phone, add, arrive, call, show_tag, stored_bytes


@pytest.mark.usefixtures("worker_on_a_thread")
async def test_a_driver_steers_their_own_car(rig, caplog):
    caplog.set_level("DEBUG", "fleetreserve")
    phone = await Phone.of(rig, ann := await add(rig, "Ann Example", vehicle="B-AE 12", tags=["04AB7712"]))
    car = await phone.ask("PATCH", "trip", departure="18:00", target_soc=0.7)
    assert (car["state"], car["soc"], car["departure"]) == ("unplugged", None, "2025-06-16T18:00+02:00")
    await arrive(rig, 1, "04AB7712", soc=0.42)
    car = await phone.ask()
    assert (car["soc"], car["soc_is_estimate"], car["target_soc"]) == (0.42, False, 0.7)
    assert (car["ready"], car["ready_at"]) == ("by", "2025-06-16T18:00+02:00")

    await phone.ask("PATCH", "trip", charge_now=True)
    rig.dial.value = 49.8
    await rig.run(3)
    assert rig.chargers.bank.power_kw[1] == 11 > rig.chargers.bank.power_kw[[0, 2]].max()
    car = await phone.ask()
    assert (car["ready"], car["ready_at"]) == ("about", "2025-06-16T15:41+02:00")  # 16.8 kWh at 9.9 kW
    await phone.ask("PATCH", "trip", departure="14:30", charge_now=False)
    await rig.run()
    assert (await phone.ask())["ready"] == "late"
    assert (await phone.ask("DELETE", "trip"))["trip"] is None
    assert not (await phone.ask("PUT", "discharge", allow=False))["allow_discharge"]
    assert (await phone.ask(route="earnings"))["total_eur"] == 0

    audit = await rig.events("audit")
    assert audit[-1].detail | {"message": ""} == {
        "who": "the driver's link",
        "message": "",
        "driver": ann,
        "changed": ["allow_discharge"],
    }
    rig.client.headers.pop("Authorization")
    public = [
        (await rig.client.get(route)).text for route in ("events", "status", "chargers", "../../metrics")
    ]
    for private in ("Ann Example", "B-AE", "04AB7712", phone.secret):
        assert private.casefold() not in "".join([*public, caplog.text]).casefold()
    for secret in ("04AB7712", phone.secret):
        assert secret.lower().encode() not in stored_bytes(rig.service).lower()


async def test_an_unknown_level_is_unknown_and_an_estimate_says_so(tmp_path):
    async with running(write_config(tmp_path, chargers=1), faults=["no_soc"]) as rig:
        phone = await Phone.of(rig, await add(rig, "Ann", places=["cp1"]))
        await phone.ask("PATCH", "trip", charge_now=True)
        await rig.run(2)
        car = await phone.ask()
        assert (car["soc"], car["ready"], car["ready_at"]) == (None, "unknown", None)
        await call(rig, "PATCH", "chargers/cp1/vehicle", soc=0.3)
        await rig.run()
        car = await phone.ask()
        assert (car["soc"], car["soc_is_estimate"]) == (0.3, True)


async def test_the_next_car_at_the_connector_is_neither_seen_nor_steered(rig):
    phone = await Phone.of(rig, await add(rig, "Ann", tags=["ann"], places=["cp1"]))
    await arrive(rig, 0, "ann")
    rig.fleet.connectors[0].set_online(False)
    rig.fleet.connectors[0].set_online(True)
    assert [(await phone.ask())[key] for key in ("state", "soc")] == ["out_of_sight", None]

    rig.chargers.unplug(0)
    rig.chargers.plug(0, 0.77)
    show_tag(rig.service, 0, "bob")
    for _ in range(2):  # Before the next tick, and after it.
        car = await phone.ask("PATCH", "trip", charge_now=True, departure="15:00")
        assert (car["state"], car["soc"], car["power_kw"]) == ("unplugged", None, None)
        await rig.run()
    assert not rig.fleet.charge_now.any()
    await arrive(rig, 0, "bob", soc=0.77)
    rig.chargers.unplug(0)
    rig.chargers.plug(0, 0.3)
    assert (await phone.ask())["soc"] is None  # The latest tick is still of Bob's car.


async def test_a_link_is_no_token_and_a_token_is_no_link(rig):
    ann, bob = await add(rig, "Ann", places=["cp1"]), await add(rig, "Bob", places=["cp2"])
    phone, origin = await Phone.of(rig, ann), f"http://{rig.service.http_address}"
    paths = (await rig.client.get(f"{origin}/openapi.json")).json()["paths"]
    guarded = [(m, p) for p in paths for m in paths[p] if m != "get" or p.startswith("/api/v1/drivers")]
    assert len(guarded) > 20
    for method, path in guarded:
        assert (await phone.send(method, origin + path.replace("{id}", ann))).status_code == 401, path
    for extra in ({"id": bob}, {"charger": "cp2"}, {"allow_discharge": True}):
        assert (await phone.send("PATCH", "trip", charge_now=True, **extra)).status_code == 422
    assert (await Phone(rig, f"{phone.page}#{TOKEN}").send("GET", "car")).status_code == 401
    assert (await Phone(rig, f"{phone.page}#x").send("GET", "earnings")).status_code == 401

    newer = await Phone.of(rig, ann)
    assert [(await each.send("GET", "car")).status_code for each in (phone, newer)] == [401, 200]
    await call(rig, "DELETE", f"drivers/{ann}/link")
    assert (await newer.send("PATCH", "trip", charge_now=True)).status_code == 401
    assert not rig.fleet.charge_now.any()
    rig.client.headers.pop("Authorization")
    assert (await rig.client.get("drivers")).status_code == 401


async def test_writes_are_limited_for_each_driver_but_an_opt_out_never(rig):
    ann, bob = [await Phone.of(rig, await add(rig, name)) for name in ("Ann", "Bob")]
    statuses = [(await ann.send("DELETE", "trip")).status_code for _ in range(RATES["write"][1] + 1)]
    assert statuses[-2:] == [200, 429]
    await bob.ask("DELETE", "trip")
    await ann.ask("PUT", "discharge", allow=False)
    assert (await ann.send("PUT", "discharge", allow=False)).status_code == 429
    rig.clock.advance(11)
    await ann.ask("PUT", "discharge", allow=True)


async def test_an_opt_out_takes_effect_on_a_full_disk(rig, monkeypatch):
    phone = await Phone.of(rig, await add(rig, "Ann", places=["cp1"]))
    rig.fill_disk(monkeypatch)
    await rig.run()
    car = await phone.ask("PUT", "discharge", allow=False)
    assert not car["saved"] and "disk" not in json.dumps(car)
    assert rig.fleet.max_discharge_kw[0] == 0
    monkeypatch.undo()


async def test_its_own_listener_serves_nothing_else(tmp_path):
    table = '[drivers]\npublic_url = "https://charge.example.org/yard/"\n'
    with pytest.raises(InputError, match="public_url needs listen"):
        load_checked(write_config(tmp_path, more=table))
    async with running(write_config(tmp_path, more=table + 'listen = "127.0.0.1:0"\n')) as rig:
        await rig.run()
        made = await call(rig, "POST", f"drivers/{await add(rig, 'Ann', places=['cp1'])}/link")
        page, secret = made["url"].split("#")
        assert (page, made["warnings"]) == ("https://charge.example.org/yard/me/", [])
        origin = f"http://{rig.service.phone.address}"
        phone = Phone(rig, f"{origin}/me/#{secret}")
        assert (await phone.ask("PATCH", "trip", charge_now=True))["state"] == "plugged"
        for route in ("", "car", "phone.js"):
            headers = (await phone.send("GET", route)).headers
            assert (headers["cache-control"], headers["referrer-policy"]) == ("no-store", "no-referrer")
        for path in ("/", "/api/v1/chargers", "/metrics", "/healthz", "/openapi.json", "/me/routes.py"):
            assert (await rig.client.get(origin + path)).status_code == 404, path
        assert (await rig.client.post(f"{origin}/api/v1/stop")).status_code == 404
        assert (await phone.send("GET", f"http://{rig.service.http_address}/me/car")).status_code == 404
