import pytest
from pydantic import TypeAdapter

from fleetreserve.web import models
from fleetreserve.web.guard import MAX_BODY_BYTES
from tests.controller.rig import NOON
from tests.fleetreserve.operator.rig import running, write_config
from tests.support import ROOT

NO_TOKEN = {"Authorization": ""}


async def test_answers_are_what_openapi_says(rig):
    await rig.client.post("bids", json={"bids": [{"kw": 5}]})
    await rig.operations.pause(who="")
    await rig.run()
    await rig.service.recorder.saved()
    for route, model in {
        "status": models.Status,
        "chargers": list[models.Charger],
        "chargers/cp1": models.Charger,
        "periods": list[models.Period],
        "bids": list[models.SubmittedBid],
        "history": models.History,
        "chargers/cp1/history": models.ChargerHistory,
        "events": list[models.Event],
    }.items():
        answer = await rig.get(route)
        assert answer
        TypeAdapter(model).validate_python(answer, extra="forbid")


async def test_every_route_is_documented_and_every_write_needs_the_token(rig):
    paths = (await rig.get(f"http://{rig.service.http_address}/openapi.json"))["paths"]
    docs = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    routes = [(verb.upper(), path) for path in paths for verb in paths[path] if path.startswith("/api/v1")]
    assert len(routes) > 15
    for verb, path in routes:
        route = path.removeprefix("/api/v1/")
        assert f"`{verb} /{route}`" in docs or f"`{verb} {path}`" in docs
        for header in ("", "Bearer wrong", "Bearer é".encode()) if verb != "GET" else ():
            assert paths[path][verb.lower()]["security"]
            response = await rig.client.request(verb, route, headers={"Authorization": header})
            assert response.status_code == 401
    assert not await rig.events("audit")


async def test_without_a_configured_token_writes_are_off(tmp_path):
    async with running(write_config(tmp_path, service="")) as rig:
        response = await rig.client.post("stop")
        assert response.status_code == 403 and "set service.token" in response.text
        assert (await rig.get("status"))["mode"] == "running"


async def test_who_may_read(rig):
    async def code(route, **headers):
        return (
            await rig.client.get(f"http://{rig.service.http_address}{route}", headers=headers)
        ).status_code

    for route in ("/api/v1/status", "/metrics"):
        for host, wanted in {"localhost:80": 200, "[::1]:1": 200, "127.0.0.1.rebound.test": 401}.items():
            assert await code(route, Host=host, **NO_TOKEN) == wanted
        assert await code(route, Host="proxy.test") == 200
    # As if it listened on every interface.
    config = rig.service.reloader.config
    settings = config.service.model_copy(update={"http": config.service.http._replace(host="0.0.0.0")})
    rig.service.reloader.config = config.model_copy(update={"service": settings})
    routes = ("/", "/healthz", "/metrics", "/api/v1/chargers", "/openapi.json", "/static/nothing.js")
    assert [await code(route, **NO_TOKEN) for route in routes] == [200, 200, 401, 401, 401, 404]


async def test_bad_requests_name_the_place_and_cause(rig):
    async def chunks():
        for _ in range(3):
            yield b" " * (MAX_BODY_BYTES // 2)

    for verb, route, body, status, cause in [
        ("POST", "bids", "{", 422, "not valid JSON"),
        ("POST", "bids", "", 422, "body"),
        ("POST", "bids", "[" * 100_000, 400, "body"),
        ("POST", "bids", " " * (MAX_BODY_BYTES + 1), 413, "limit"),
        ("POST", "bids", chunks(), 413, "limit"),
        ("POST", "bids", '{"bids": [{"kw": NaN}]}', 422, "bids[0].kw"),
        ("POST", "bids", '{"bids": [{"kw": true}]}', 422, "bids[0].kw"),
        ("POST", "bids", '{"bids": [{"mw": 1}]}', 422, "bids[0].mw: unknown key"),
        ("POST", "bids", '{"bids": [{"kw": 1, "\\ud800": 1}]}', 422, "bids[0]"),
        ("POST", "bids", '{"bids": [{"kw": 1, "up_kw": 1}]}', 422, "either kw"),
        ("POST", "bids", '{"bids": [{"kw": 1, "start": "2025-06-17T00:00"}]}', 422, "with its zone"),
        ("POST", "bids", '{"bids": [{"kw": 1, "start": "9999-12-31T23:00Z"}]}', 422, "start"),
        ("PATCH", "chargers/cp1/vehicle", '{"departure": "soon"}', 422, "time of day"),
        ("PATCH", "chargers/cp1/vehicle", '{"departure": "0001-01-01T00:00"}', 422, "departure"),
        ("PATCH", "chargers/cp9/vehicle", '{"charge_now": true}', 404, "no charger 'cp9'"),
        ("GET", "chargers/cp9/history", None, 404, "no charger"),
        ("GET", "chargers?state=asleep", None, 422, "state"),
        ("GET", "history?points=99999", None, 422, "points"),
        ("GET", "history?from=2020-01-01T00:00Z", None, 422, "at most 31 days"),
        ("GET", "report?from=2030-01-01T00:00Z", None, 422, "later than from"),
    ]:
        response = await rig.client.request(verb, route, content=body)
        assert (response.status_code, cause in response.json()["detail"]) == (status, True), response.text


async def test_bids_and_periods(rig):
    bids = [{"kw": 12}, {"up_kw": 50, "start": "2025-06-16T17:00+02:00", "end": "2025-06-16T16:00Z"}]
    answer = (await rig.client.post("bids", json={"bids": bids}, headers={"X-Operator": "Ann%0A"})).json()
    assert answer["saved"] and len(answer["warnings"]) == 1
    assert [
        (p["start"][11:16], p["source"], p["bid_up_kw"], p["bid_down_kw"], p["above_forecast"])
        for p in await rig.get("periods", count=4)
    ] == [
        ("12:00", "submitted", 12, 12, False),
        ("14:00", "standing", 10, 10, False),
        ("15:00", "submitted", 50, 0, True),
        ("16:00", "standing", 10, 10, False),
    ]
    assert (await rig.get("events", kind="audit"))[0]["detail"]["who"] == r"Ann\n (http 127.0.0.1)"
    assert (await rig.client.delete("bids?from=2025-06-16T16:00+02:00")).is_success
    assert [bid["end"] for bid in await rig.get("bids")] == ["2025-06-16T14:00:00Z"]


async def test_vehicle_needs_and_filters(rig):
    await rig.client.patch("chargers/cp1/vehicle", json={"departure": "13:00", "target_soc": 0.7})
    await rig.client.put("chargers/cp2/service", json={"in_service": False})
    await rig.run()
    (first,) = await rig.get("chargers", search="CP1")
    assert (first["departure"], first["target_soc"]) == ("2025-06-17T11:00:00Z", 0.7)
    assert [c["id"] for c in await rig.get("chargers", state="out_of_service")] == ["cp2"]
    page = await rig.client.get("chargers?offset=2&limit=5")
    assert ([c["id"] for c in page.json()], page.headers["X-Total-Count"]) == (["cp3"], "3")
    await rig.client.delete("chargers/cp1/vehicle")
    assert (await rig.get("chargers"))[0]["departure"] == "2025-06-17T05:30:00Z"


async def test_history_and_reports_come_from_the_record(rig):
    await rig.run(56)
    for frequency_hz in (49.9, 50.1):
        rig.dial.value = frequency_hz
        await rig.run(60)
    await rig.service.recorder.saved(30)
    span = {"from": "2025-06-16T11:59:00Z", "to": "2025-06-16T12:03:00Z"}
    history = await rig.get("history", points=4, **span)
    assert (history["step_s"], history["p_reg_kw"]) == (60, [None, 0, -5, 5])
    assert history["delivered_kw"][2] == pytest.approx(-5, abs=0.2)
    own = [await rig.get(f"chargers/cp{n}/history", points=4, **span) for n in (1, 2, 3)]
    assert sum(one["setpoint_kw"][2] for one in own) == pytest.approx(-5, abs=0.1)
    assert own[0]["state"] == [None, "active", "active", "active"]
    assert rig.clock.utc() == NOON + 179

    report = models.Report.model_validate(await rig.get("report"))
    assert report.verdict == "pass" and report.energy_up_kwh == pytest.approx(5 / 60, rel=0.05)
    page = await rig.client.get("report.html")
    assert "Delivery report" in page.text and "sandbox" in page.headers["Content-Security-Policy"]


async def test_a_misspelt_or_misplaced_span_withdraws_nothing(rig):
    await rig.client.post("bids", json={"bids": [{"kw": 5}]})
    later = "2100-01-01T00:00Z"
    for route, body, message in (
        (f"bids?start={later}", None, "'start': unknown parameter; the query takes from, to, product"),
        (f"bids?from={later}&from=2000-01-01T00:00Z", None, "from: is given more than once"),
        ("bids", {"from": later}, "body: this route takes none; the query takes from, to, product"),
    ):
        response = await rig.client.request("DELETE", route, json=body)
        assert (response.status_code, response.json()["detail"]) == (422, message)
    assert len(await rig.get("bids")) == 1
    assert (await rig.client.get(f"report?start={later}")).json()["detail"].startswith("'start': unknown")
    assert (await rig.client.post("pause", json={"charger": "cp1"})).status_code == 422
    assert (await rig.client.post("pause", json={})).status_code == 200
    assert (await rig.client.post("stop?now=1", json={"why": "fire"})).status_code == 200


async def test_head_is_answered_like_get(rig):
    for route in ("/", "/healthz", "/api/v1/status"):
        response = await rig.client.head(f"http://{rig.service.http_address}{route}", headers=NO_TOKEN)
        assert (response.status_code, response.content) == (200, b"")
