"""Steps that the tests of registered drivers share."""

import subprocess
from datetime import datetime
from zoneinfo import ZoneInfo

BERLIN = ZoneInfo("Europe/Berlin")


def berlin(text):
    return datetime.fromisoformat(text).replace(tzinfo=BERLIN).timestamp()


async def call(rig, method, route, status=200, **body):
    response = await rig.client.request(method, route, json=body or None)
    assert response.status_code == status, response.text
    return response.json()


async def add(rig, name, **fields):
    return (await call(rig, "POST", "drivers", name=name, **fields))["id"]


def show_tag(service, row, tag):
    """What a charger's driver does with an accepted tag."""
    service.people.names.note(service.fleet.connectors[row], tag)


async def arrive(rig, row, tag=None, soc=0.6, vehicle=None):
    rig.chargers.unplug(row)
    await rig.run()
    rig.chargers.plug(row, soc, vehicle)
    if tag:
        show_tag(rig.service, row, tag)
    await rig.run()


def whose(fleet):
    return [connector.session and connector.session.vehicle_id for connector in fleet.connectors]


def stored_bytes(service):
    """Read by another process: closing these files here would drop SQLite's locks on them."""
    files = service.recorder.path.parent.glob("record.sqlite*")
    return subprocess.run(["cat", *files], capture_output=True, stdin=subprocess.DEVNULL).stdout


class Phone:
    """A driver's browser: it has the link, and no token."""

    def __init__(self, rig, url):
        self.client, self.url = rig.client, url
        self.page, self.secret = url.split("#")

    @classmethod
    async def of(cls, rig, driver_id):
        return cls(rig, (await call(rig, "POST", f"drivers/{driver_id}/link"))["url"])

    async def send(self, method, route, **body):
        url = route if route.startswith("http") else self.page + route
        headers = {"Authorization": f"Bearer {self.secret}"}
        return await self.client.request(method, url, json=body or None, headers=headers)

    async def ask(self, method="GET", route="car", **body):
        response = await self.send(method, route, **body)
        assert response.status_code == 200, response.text
        return response.json()
