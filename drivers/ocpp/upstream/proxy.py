"""Stands between one station and its backend: admits the station, and keeps both connections in step."""

import asyncio
import logging
import math
from collections import Counter
from collections.abc import Sequence
from functools import partial

from drivers.ocpp.backend_state import BackendState
from drivers.ocpp.settings import Upstream
from drivers.ocpp.station import Station
from drivers.ocpp.transport import messages
from drivers.ocpp.transport.handshake import Request
from drivers.ocpp.transport.messages import Message
from drivers.ocpp.transport.rpc import Link, Version
from drivers.ocpp.upstream import counters, frames, target
from drivers.ocpp.upstream.capping import Capping
from drivers.ocpp.upstream.connection import Connection
from drivers.ocpp.upstream.downward import Downward
from drivers.ocpp.upstream.outbox import AWAY, Outbox
from drivers.ocpp.upstream.profile_calls import ProfileCalls
from drivers.ocpp.upstream.station_link import StationLink
from drivers.ocpp.upstream.store import VERSION, Notes, UpstreamStore
from drivers.ocpp.upstream.upward import Upward
from drivers.ocpp.upstream.wishes import Wishes

log = logging.getLogger(__name__)
# A station's login waits this long for the backend's.
LOGIN_PATIENCE_S = 4.0
# Long enough for a station to have judged a card by itself. Its other cars then come back under control.
OFFLINE_FOR_A_CARD_S = 60.0
# One that ignores our heartbeats may yet answer the station itself.
_FOR_A_HUNG_BACKEND_S = 300.0
_FOR_THE_FALLBACK_S = 10.0
_EARLY_CALLS = 16
_WELL = BackendState("connected", 0, "")
_UNREAD_SHOWN_S = 3600.0


class _Visit:
    """One connection to the backend. An answer must not go to a later one, where its id may be in use."""

    def __init__(self, connection: Connection) -> None:
        self._connection, self.is_over = connection, False

    def is_open(self) -> bool:
        return not self.is_over

    def send(self, raw: bytes) -> None:
        if not self.is_over:
            self._connection.send(raw)


class Proxy:
    def __init__(
        self, station: Station, upstream: Upstream, store: UpstreamStore, counted: Counter[str]
    ) -> None:
        self.upstream = upstream
        self.is_at_rest = False
        """Both sides are connected and nothing is under way, so that it needs no sweep."""
        self.account = target.account(upstream.url, upstream, station.id)
        if upstream.former_url is not None:
            store.move(target.account(upstream.former_url, upstream, station.id), self.account)
        self._station, self._counted, self._clock = station, counted, station.shared.clock
        self._notes = notes = Notes(store, self.account)
        self.wishes = Wishes(notes, upstream.sample_s)
        address, tls = target.address(upstream, station.id), target.tls_context(upstream)
        self._connection = Connection(station.id, address, tls, station.shared.turn, self)
        self._outbox = Outbox(notes, upstream, self._connection, self._clock, counted, self._wake)
        self._upward = Upward(station, self._outbox, self.wishes, notes, counted, self._disconnect)
        self.capping = Capping(station, notes)
        profiles = ProfileCalls(station, self.capping, self._upward.report)
        self._downward = Downward(station, profiles, self.wishes, counted)
        self._link: StationLink | None = None
        self._visit: _Visit | None = None
        self._logins: list[Request] = []
        """Those that are waiting for the backend."""
        self._early: list[bytes] = []
        """What the backend has sent before the station's login was answered."""
        self._station_password: bytes | None = None
        self._offline_until_s = self._disconnected_s = -math.inf
        self._offline_because = ""
        self._unread_until_s, self._leaves_by_s = -math.inf, math.inf

    @property
    def is_reachable(self) -> bool:
        """A transaction could be started now."""
        return self._connection.version is not None and not (self._outbox.held or self._outbox.is_silent)

    @property
    def state(self) -> BackendState:
        if self.is_at_rest:
            return _WELL
        held, trouble, obstacle = len(self._outbox.held), self._connection.trouble, self._outbox.held.obstacle
        if self._clock.monotonic() < self._unread_until_s:
            obstacle = obstacle or "the charger has sent a message that is too long to be read"
        if self._outbox.is_silent:
            trouble = trouble or "it takes connections, but answers no call"
        elif self._connection.version is not None:
            return BackendState("connected", held, obstacle, is_stuck=bool(obstacle))
        if held and not self._can_log_in():
            trouble = "its password is known only once the charger has logged in"
        if not (trouble and (held or self._link is not None or self._offline_because)):
            return BackendState("idle", held, "")
        return BackendState("away", held, ", and ".join(filter(None, (trouble, obstacle))), bool(obstacle))

    @property
    def why_offline(self) -> str:
        return self._offline_because

    def review_caps(self) -> None:
        if self.capping.profiles:
            self.capping.review()

    async def admit(self, request: Request) -> Version | None:
        """The version for both sides, which the backend chooses. None if the station is to stay offline."""
        if self._link is not None:  # The station has given that connection up.
            self._station.disconnect()
            self.station_left(self._link)
        self._station_password = None if request.login is None else request.login.partition(b":")[2]
        self._logins.append(request)
        try:
            if self._connection.version not in (None, *self.offers()):
                self._close()
            await self._connection.attempt(LOGIN_PATIENCE_S)
            version = self._version_for(request)
        finally:
            self._logins.remove(request)
        if version is None and not self._offline_because:
            self._offline_because = f"its backend cannot take it: {self.state.trouble or 'it is not ready'}"
            log.warning("Charger %r is kept offline, because %s", self._station.id, self._offline_because)
            self._station.publish()
        return version

    def attach(self, transport: asyncio.Transport, version: Version) -> Link:
        self._offline_until_s, self._offline_because = -math.inf, ""
        self._note_version(version)
        link = self._station.attach(transport, version, partial(StationLink, relay=self))
        assert isinstance(link, StationLink)
        self._link = link
        self._outbox.station_left()
        self._upward.connected()
        self._connection.open()
        early, self._early = self._early, []
        for raw in early:
            self.received(raw)
        return link

    def sweep(self, now_s: float) -> None:
        if not self._outbox.is_empty:
            self._outbox.sweep(now_s)
        if self._link is None:
            self._settle()
        elif self._leaves_by_s < math.inf:
            self._see_off()
        elif self._connection.version is not None and self._outbox.is_empty:
            self.is_at_rest = not self._outbox.is_silent and now_s >= self._unread_until_s

    def _wake(self) -> None:
        self.is_at_rest = False

    def close(self) -> asyncio.Task[None] | None:
        self._link = None
        self._outbox.station_left()
        return self._close()

    # What the station's link tells us.

    def station_called(self, link: StationLink, message: Message, raw: bytes) -> None:
        if link is self._link and self._leaves_by_s == math.inf:
            self._upward.called(link, message, raw)

    def station_sent(self, link: StationLink, message: Message, raw: bytes) -> None:
        if message.kind == messages.SEND or message.id == self._upward.passed_back_id:
            self._connection.send(raw)
        else:
            link.deviation(f"the error {message.name!r} for one of our answers")

    def station_overflowed(self) -> None:
        self._wake()
        self._unread_until_s = self._clock.monotonic() + _UNREAD_SHOWN_S

    def station_left(self, link: StationLink) -> None:
        self._wake()
        if link is self._link:
            self._link, self._leaves_by_s = None, math.inf
            self._outbox.station_left()
            self._settle()

    # What the backend's connection asks and tells us.

    def offers(self) -> Sequence[Version]:
        """What is held goes in the version that it was written in."""
        if self._logins and not self._outbox.held:
            return self._logins[-1].versions
        return [self._notes.get(VERSION) or "ocpp1.6"]

    def login(self) -> dict[str, str]:
        return target.login(self.upstream, self._station.id, self._station_password)

    def opened(self, version: Version) -> None:
        self._counted[counters.CONNECTIONS] += 1
        self._note_version(version)
        self._visit, self._early = _Visit(self._connection), []
        if self._outbox.is_silent and self._outbox.is_empty:
            self._upward.report("Heartbeat", {})  # Only an answer shows that it is back.
        self._outbox.pump()

    def received(self, raw: bytes) -> None:
        message, link, visit = messages.parse(raw), self._link, self._visit
        if message is None or visit is None:
            return
        raw = frames.well_formed(message, raw)
        if message.kind in (messages.RESULT, messages.ERROR):
            self._outbox.answer_received(message, raw)
        elif link is None and self._logins and len(self._early) < _EARLY_CALLS:
            self._early.append(raw)
        elif message.kind != messages.CALL:
            if link is not None:
                link.pass_unanswered(message, raw)
        elif message.payload is None:
            code = "FormationViolation" if self._connection.version == "ocpp1.6" else "RpcFrameworkError"
            visit.send(frames.error(message.id, code, "Not valid JSON"))
        elif link is None or self._station.leaving:
            visit.send(frames.error(message.id, "InternalError", "The station is not available"))
        else:
            self._downward.called(link, visit, message, raw)

    def failed(self, *, too_long: bool) -> None:
        self._wake()
        if self._visit is not None:
            self._visit.is_over = True
        if not self._outbox.held.is_allowed and self._link is not None:
            self._disconnect("", AWAY)
        self._outbox.connection_failed(too_long=too_long)

    def _version_for(self, request: Request) -> Version | None:
        now_s = self._clock.monotonic()
        is_kept_out = now_s < self._offline_until_s
        still_hangs = (
            is_kept_out and self._outbox.is_silent and now_s < self._disconnected_s + _FOR_A_HUNG_BACKEND_S
        )
        if self._connection.version is not None and not (self._outbox.held or still_hangs):
            version = self._connection.version
        elif self._outbox.held.is_allowed and not (is_kept_out or self._outbox.held.is_full):
            version = self._notes.get(VERSION)
        else:
            return None
        return version if version in request.versions else None

    def _note_version(self, version: Version) -> None:
        if version != self._notes.get(VERSION):
            self._notes.put(VERSION, version)

    def _disconnect(self, action: str, why: str) -> None:
        """It is kept out too: each new try would use up one of its attempts at the message."""
        if self._leaves_by_s < math.inf:
            return
        log.warning(
            "Charger %r is disconnected, so that its own offline rules apply: %s", self._station.id, why
        )
        self._counted[counters.STATIONS_DISCONNECTED] += 1
        offline_s = OFFLINE_FOR_A_CARD_S if action == "Authorize" else math.inf
        self._disconnected_s = now_s = self._clock.monotonic()
        self._offline_until_s, self._offline_because = now_s + offline_s, why
        self._leaves_by_s = now_s + _FOR_THE_FALLBACK_S
        self._outbox.station_left()
        self._see_off()

    def _see_off(self) -> None:
        """A station that has just rebooted gets its limits first, since its cars may now start offline."""
        if self._station.lacks_its_limits and self._clock.monotonic() < self._leaves_by_s:
            return
        self._station.disconnect()
        if self._link is not None:
            self.station_left(self._link)

    def _can_log_in(self) -> bool:
        return not self.upstream.forward_password or self._station_password is not None

    def _settle(self) -> None:
        """Without its station the backend sees no connection either, except for what we still owe it."""
        if self._link is not None or self._logins:
            return
        if self._outbox.held and self._can_log_in():
            self._connection.open()
        elif self._outbox.is_empty:
            self._close()

    def _close(self) -> asyncio.Task[None] | None:
        if self._visit is not None:
            self._visit.is_over, self._visit = True, None
            self._outbox.connection_failed()
        return self._connection.close()
