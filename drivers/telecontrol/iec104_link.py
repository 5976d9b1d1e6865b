"""Runs a `Session` for each IEC 104 master. `hat-drivers` does the link: numbering, windows and timers.

It is given our own connection in place of its own, which admits anyone, reads without a limit of rate, and
on closing waits for a peer that has stopped reading.
"""

import asyncio
import logging
from typing import Any

from hat import aio
from hat.drivers import net
from hat.drivers.iec60870 import apci
from hat.drivers.iec60870.apci.transport import Transport

from controller.clock import Clock
from drivers.telecontrol.asdu import Request
from drivers.telecontrol.iec104_session import Session
from drivers.telecontrol.listener import BrokenPeer, Peer
from drivers.telecontrol.outstation import Outstation
from drivers.telecontrol.settings import TelecontrolSettings

# While this many wait, the acknowledgements behind them are not read, so a burst must fit.
_WAITING_REQUESTS = 1024

# It warns with a traceback of each bad frame. The audit log has a line instead, at a limited rate.
logging.getLogger("hat.drivers").setLevel(logging.ERROR)


class _Stream:
    """What the link uses of a `hat.drivers.net.Connection`."""

    def __init__(self, peer: Peer, ours: Any) -> None:
        self.async_group = aio.Group()
        self.info = net.TcpConnectionInfo(None, net.TcpAddress(*ours), net.TcpAddress(*peer.address))
        self.readexactly, self.write = peer.readexactly, peer.write


class Iec104Server:
    def __init__(self, settings: TelecontrolSettings, station: Outstation, clock: Clock) -> None:
        self._settings, self._station, self._clock = settings, station, clock
        self._wakes: set[asyncio.Event] = set()

    def publish(self) -> None:
        """Has each master sent what is due. It does not wait."""
        for wake in self._wakes:
            wake.set()

    async def serve(self, peer: Peer) -> None:
        settings = self._settings
        link = apci.Connection(
            transport=Transport(_Stream(peer, settings.iec104)),
            always_enabled=False,
            response_timeout=settings.t1_s,
            supervisory_timeout=settings.t2_s,
            test_timeout=settings.t3_s,
            send_window_size=settings.k,
            receive_window_size=settings.w,
            send_queue_size=1,  # A slow master then gets the newest values, not a backlog of old ones.
            receive_queue_size=_WAITING_REQUESTS,
        )
        session = Session(settings, self._station, self._clock, peer)
        # One speaker at a time, so that an older value never follows a newer one.
        turn, wake = asyncio.Lock(), asyncio.Event()
        unsaved = asyncio.Queue[Request](_WAITING_REQUESTS)
        self._wakes.add(wake)
        tasks = [
            asyncio.create_task(self._answer(link, session, turn, unsaved, peer.who)),
            asyncio.create_task(self._confirm(link, session, turn, unsaved)),
            asyncio.create_task(self._report(link, session, turn, wake)),
            asyncio.create_task(link.wait_closing()),
        ]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._wakes.discard(wake)
            for task in tasks:
                task.cancel()
            link.close()
            outcomes = await asyncio.gather(*tasks, link.wait_closed(), return_exceptions=True)
        for outcome in outcomes:
            if isinstance(outcome, Exception) and not isinstance(outcome, ConnectionError):
                raise outcome
        if not peer.has_left:
            raise BrokenPeer(f"it sent a faulty frame, or did not acknowledge within {settings.t1_s:g} s")

    async def _answer(
        self, link: Any, session: Session, turn: asyncio.Lock, unsaved: asyncio.Queue[Request], who: str
    ) -> None:
        while True:
            if (request := Request.parse(bytes(await link.receive()))) is None:
                raise BrokenPeer("it sent a message without a whole header")
            if not link.is_enabled:
                self._station.note_refusal(who, "request", "data transfer has not been started")
                continue
            async with turn:
                messages = session.answer(request)
                for message in messages or ():
                    await link.send(message)
            if messages is None:
                await unsaved.put(request)

    async def _confirm(
        self, link: Any, session: Session, turn: asyncio.Lock, unsaved: asyncio.Queue[Request]
    ) -> None:
        """Apart from `_answer`, so that the master's values and next commands do not wait for the disk."""
        while True:
            messages = await session.answer_when_saved(await unsaved.get())
            async with turn:
                for message in messages if link.is_enabled else ():
                    await link.send(message)

    async def _report(self, link: Any, session: Session, turn: asyncio.Lock, wake: asyncio.Event) -> None:
        while await wake.wait():
            wake.clear()
            async with turn:
                for message in session.due() if link.is_enabled else ():
                    await link.send(message)
