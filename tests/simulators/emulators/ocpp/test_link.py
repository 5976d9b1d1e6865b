"""An emulated station stops when it is told to, whatever happens to its connection at that moment."""

import asyncio
from types import SimpleNamespace

import pytest
from websockets.exceptions import ConnectionClosedError

from drivers.ocpp.settings import OcppCharger
from simulators.emulators.ocpp import link
from simulators.emulators.runner import Rig
from simulators.emulators.settings import Emulation


class Connection:
    """A central system that never answers, and hangs up on request."""

    def __init__(self):
        self.protocol = SimpleNamespace(send_frame=None)
        self.transport = SimpleNamespace(abort=lambda: None)
        self.in_use, self.hung_up = asyncio.Event(), asyncio.Event()

    async def send(self, message):
        self.in_use.set()

    async def recv(self):
        await self.hung_up.wait()
        raise ConnectionClosedError(None, None)


def start_station(monkeypatch, connect, version="2.1"):
    """The station's task, which fails if it tries to connect a second time."""
    attempts = [connect]

    def connect_once(*_, **__):
        assert attempts, "the station went on after it was cancelled"
        return attempts.pop()()

    monkeypatch.setattr(link, "connect", connect_once)
    charger = OcppCharger(id="a", driver="ocpp", password="secret", max_charge_kw=11)
    station = Rig([(charger, Emulation(version=version))]).stations["a"]
    return asyncio.create_task(link.stay_connected(station, link.Login(url="ws://127.0.0.1")))


@pytest.mark.parametrize("version", ["1.6", "2.0.1", "2.1"])
@pytest.mark.parametrize("loop_turns_later", range(7))
async def test_a_station_stops_while_its_connection_is_breaking(monkeypatch, version, loop_turns_later):
    connection = Connection()
    task = start_station(monkeypatch, lambda: asyncio.sleep(0, connection), version)
    await connection.in_use.wait()
    connection.hung_up.set()
    for _ in range(loop_turns_later):
        await asyncio.sleep(0)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task


async def test_a_station_stops_when_a_failed_attempt_to_connect_hides_the_cancellation(monkeypatch):
    connecting = asyncio.Event()

    async def fail_while_cleaning_up():
        connecting.set()
        try:
            await asyncio.Event().wait()
        finally:
            raise ConnectionResetError

    task = start_station(monkeypatch, fail_while_cleaning_up)
    await connecting.wait()
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
