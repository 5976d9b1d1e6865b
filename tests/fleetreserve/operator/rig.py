"""The real service, with its HTTP port and record, over emulated chargers on a virtual clock."""

import sqlite3
from contextlib import AsyncExitStack, asynccontextmanager
from functools import cache, partial
from unittest.mock import patch

import httpx

from controller.clock import VirtualClock
from controller.reserve.frequency import Meter
from fleetreserve.record import writer
from fleetreserve.record.reading import open_record
from fleetreserve.service.devices import load_checked
from fleetreserve.service.service import Service
from fleetreserve.web import app as web
from simulators.emulators.settings import Emulation
from simulators.emulators.virtual import VirtualFleet
from tests.controller.rig import NOON, Dial

TOKEN = "a-token-for-tests"


def charger(name, more="", kw=11):
    return (
        f'[[charger]]\nid = "{name}"\ndriver = "ocpp"\nmax_charge_kw = {kw}\nmax_discharge_kw = 11\n{more}\n'
        'vehicle = { target_soc = 0.5, departure = "07:30" }\n'
    )


def write_config(
    folder, *, chargers=3, service=f'token = "{TOKEN}"', http="127.0.0.1:0", kw=10, more="", bid=""
):
    (folder / "grid.csv").write_text("time,hz\n2025-01-01T00:00:00Z,50\n2025-01-01T00:00:01Z,50.01\n")
    (folder / "fleet.toml").write_text(
        f'[service]\nhttp = "{http}"\ntimezone = "Europe/Berlin"\n{service}\n[bid]\n{bid or f"kw = {kw}"}\n'
        '[[meter]]\ndriver = "trace"\nfile = "grid.csv"\nloop = true\n[ocpp]\nlisten = "127.0.0.1:0"\n'
        + "".join(charger(f"cp{n}") for n in range(1, chargers + 1))
        + more
    )
    return folder / "fleet.toml"


class Rig:
    def __init__(self, service, client, emulation):
        self.service, self.client, self.clock, self.fleet = service, client, service.clock, service.fleet
        self.operations = service.operations
        self.chargers = VirtualFleet(service.fleet, emulation)
        self.dial = Dial(self.clock)
        service.controller.meters = [Meter("dial", self.dial)]

    async def run(self, seconds=1):
        for _ in range(seconds):
            self.clock.advance(1)
            self.chargers.step(1)
            await self.service.run(1)
        assert not self.service.progress.errors
        return self.service.view.latest

    async def get(self, route, **query):
        response = await self.client.get(route, params=query)
        assert response.status_code == 200, response.text
        return response.json()

    async def events(self, kind):
        assert await self.service.recorder.saved(30)
        with open_record(self.service.recorder.path) as record:
            return record.events(kind=kind)[::-1]

    def fill_disk(self, monkeypatch):
        def refuse(_):
            raise sqlite3.OperationalError("database or disk is full")

        monkeypatch.setattr(writer, "pack", refuse)


def _at_first_request(build_app, *parts):
    """Building the routes is most of the cost of a start, and many tests never call one."""
    built = cache(lambda: build_app(*parts))

    async def app(scope, receive, send):
        await built()(scope, receive, send)

    return app


@asynccontextmanager
async def running(path, utc_s=NOON, emulation=None, **emulated):
    emulation = emulation or Emulation(**{"soc": 0.6, "delay_s": 0, "ramp_kw_per_s": 1000, **emulated})
    service = Service(load_checked(path), clock=VirtualClock(utc_s), path=path)
    async with AsyncExitStack() as stack:
        with patch.object(web, "build_app", partial(_at_first_request, web.build_app)):
            await stack.enter_async_context(service)
        base, headers = f"http://{service.http_address}/api/v1/", {"Authorization": f"Bearer {TOKEN}"}
        options = {"timeout": 100, "trust_env": False, "verify": False}  # Loading certificates is slow.
        async with httpx.AsyncClient(base_url=base, headers=headers, **options) as client:
            yield Rig(service, client, emulation)
