"""Every route of the application against every kind of caller."""

import re

import pytest
from fastapi.routing import APIRoute, iter_route_contexts

from fleetreserve.access.contact import find_contacts
from fleetreserve.web import app as web
from fleetreserve.web.guard import LINK_PREFIX, MAX_LINK_BODY_BYTES, stated_need
from tests.fleetreserve.access.rig import bearer, new_token
from tests.fleetreserve.operator.rig import TOKEN, running, write_config

# What the manual promises, apart from what the routes state. The first pattern that matches applies.
PROMISED = {
    r"GET /(|healthz|readyz|static/\{name\})": "nothing",
    r"GET /me(|/|/\{name\})": "nothing",
    r"\w+ /me/.*": "link",
    r"GET /(metrics|openapi\.json)": "view",
    r"GET (status|chargers|chargers/\{id\}(/history)?|periods|baselines|bids|history|events)": "view",
    r"GET (report|report\.html|whoami|sites|earnings|onboarding/knocks|bids/withdrawals)": "view",
    r"POST stop": "stop",
    r"\w+ (tokens.*|reload|drivers/\{\w+\}/export)": "administer",
    r"GET .*": "read",
    r"\w+ drivers/\{\w+\}/trip": "operate",
    r"\w+ (drivers|onboarding).*": "administer",
    r".*": "operate",
}
ADMITTED = {
    "nothing": {"nobody", "wrong", "link", "contact", "read", "operate", "administer", "configured"},
    "link": {"link"},
    "view": {"read", "operate", "administer", "configured"},
    "read": {"read", "operate", "administer", "configured"},
    "stop": {"contact", "operate", "administer", "configured"},
    "operate": {"operate", "administer", "configured"},
    "administer": {"administer", "configured"},
}


@pytest.fixture
def built(monkeypatch):
    apps, build = [], web.build_app
    monkeypatch.setattr(web, "build_app", lambda *parts: apps.append(build(*parts)) or apps[-1])
    return apps


def routes(app):
    return [(verb, r) for r in iter_route_contexts(app.routes) for verb in sorted(r.methods - {"HEAD"})]


def promised(verb, path):
    name = f"{verb} {path.removeprefix('/api/v1/')}"
    return next(need for pattern, need in PROMISED.items() if re.fullmatch(pattern, name))


async def secrets_of(rig, path):
    named = {role: await new_token(rig, role, role) for role in ("read", "operate", "administer")}
    contact = next(find_contacts(path))[0].secret
    driver = (await rig.client.post("drivers", json={"name": "Ann"})).json()["id"]
    link = (await rig.client.post(f"drivers/{driver}/link")).json()["url"].partition("#")[2]
    return {"nobody": None, "wrong": "frt_0", "link": link, "contact": contact, **named, "configured": TOKEN}


async def status(rig, verb, path, secret, **headers):
    """An unknown parameter has a route refuse, once it has let the caller in, so that little is changed."""
    url = f"http://{rig.service.http_address}{re.sub(r'{[^}]+}', 'none', path)}?unknown=1"
    return (await rig.client.request(verb, url, headers=bearer(secret) | headers)).status_code


async def wrong_answers(rig, table, secrets, host, *, reads_are_open):
    wrong = []
    if reads_are_open:  # That changes nothing for the holder of a token.
        secrets = {caller: secrets[caller] for caller in ("nobody", "link", "contact")}
    for verb, route in table:
        need = promised(verb, route.path)
        admitted = ADMITTED["nothing" if need == "view" and reads_are_open else need]
        for caller, secret in secrets.items():
            found = await status(rig, verb, route.path, secret, Host=host)
            refusal = 401 if caller in ("nobody", "wrong", "link") or need == "link" else 403
            if found in (401, 403, 500) if caller in admitted else found != refusal:
                wrong.append((verb, route.path, caller, found))
    return wrong


@pytest.mark.usefixtures("worker_on_a_thread")
async def test_every_route_admits_the_promised_roles_alone(tmp_path, built):
    """One service meets all three cases, since preparing its routes costs more than calling them."""
    async with running(path := write_config(tmp_path, chargers=1)) as rig:
        await rig.run()
        secrets, table = await secrets_of(rig, path), routes(built[0])
        assert len(table) > 40
        assert await wrong_answers(rig, table, secrets, "localhost", reads_are_open=True) == []
        assert await wrong_answers(rig, table, secrets, "fleet.test", reads_are_open=False) == []
        write_config(tmp_path, chargers=1, service=f'token = "{TOKEN}"\npublic_reads = true')
        assert (await rig.client.post("reload")).status_code == 200
        assert await wrong_answers(rig, table, secrets, "fleet.test", reads_are_open=True) == []


async def test_every_route_states_its_need_and_one_that_does_not_is_closed(tmp_path, built):
    async with running(path := write_config(tmp_path, chargers=1)) as rig:
        secrets = await secrets_of(rig, path)
        table = [route.original_route for _, route in routes(built[0])]
        assert [route.path for route in table if not isinstance(route, APIRoute)] == ["/openapi.json"]
        assert [r.path for r in table if isinstance(r, APIRoute) and stated_need(r) is None] == []
        for forgotten in ("/forgotten", f"{LINK_PREFIX}forgotten/too"):
            built[0].get(forgotten)(lambda: "private")
            let_in = {who for who in secrets if await status(rig, "GET", forgotten, secrets[who]) == 200}
            assert let_in == ADMITTED["administer"]


async def test_the_prefix_of_links_opens_nothing_else(rig):
    base = f"http://{rig.service.http_address}"
    for path in ("/me/%2e%2e/api/v1/pause", "/me/..%2fapi/v1/pause", "/mepause", "/api/v1/me/../pause"):
        assert (await rig.client.post(base + path, headers=bearer(None))).status_code in (401, 404, 405)
    assert rig.operations.mode == "running"
    large = b" " * (MAX_LINK_BODY_BYTES + 1)
    assert (await rig.client.post(f"{base}/me/x", content=large, headers=bearer(None))).status_code == 413
