"""The central system: admits the configured chargers, keeps time for them and lets them go."""

import asyncio
import difflib
import logging
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from http import HTTPStatus
from pathlib import Path

from controller.errors import InputError
from controller.fleet.interfaces import Store
from controller.fleet.table import Fleet
from drivers.config.base import HostPort
from drivers.ocpp import v2, v16, variables
from drivers.ocpp.models import ModelProfile, load_profiles
from drivers.ocpp.settings import OcppCharger, OcppSettings
from drivers.ocpp.shared import Shared
from drivers.ocpp.station import Handler, Station
from drivers.ocpp.transport import counters, handshake
from drivers.ocpp.transport.credentials import secrets_of, tls_context
from drivers.ocpp.transport.frame_log import FrameLog
from drivers.ocpp.transport.listener import Handshake, Listener
from drivers.ocpp.transport.rpc import Version
from drivers.ocpp.upstream import target
from drivers.ocpp.upstream.proxies import Proxies

log = logging.getLogger(__name__)
SWEEP_S = 0.2
# How long sockets may keep the event loop from its timers, and so from the tick.
_OVERRUN_S = 0.1
RELEASE_S = 2.5
_LOGGED_REFUSALS_PER_MINUTE = 20
_HANDLERS: dict[Version, dict[str, Handler]] = {
    "ocpp1.6": v16.HANDLERS,
    "ocpp2.0.1": v2.HANDLERS,
    "ocpp2.1": v2.HANDLERS,
}


def check(
    settings: OcppSettings, chargers: Sequence[OcppCharger], profile_dir: Path | None = None
) -> dict[str, ModelProfile]:
    """Raises InputError unless a central system could serve these chargers. Returns the profiles."""
    profiles = load_profiles(profile_dir)
    if settings.tls:
        tls_context(settings.tls)
    guarded = not (settings.listen.is_loopback or settings.allow_unauthenticated)
    addresses: dict[str, str] = {}
    for charger in chargers:
        place = f"charger {charger.id!r}"
        if charger.profile not in profiles:
            close = difflib.get_close_matches(charger.profile, profiles, 1)
            hint = f"did you mean {close[0]}?" if close else f"there are {', '.join(sorted(profiles))}"
            raise InputError(f"{place}: profile: no OCPP profile is named {charger.profile!r}; {hint}")
        if charger.certificate_name and not (settings.tls and settings.tls.client_ca):
            raise InputError(f"{place}: certificate_name needs ocpp.tls.client_ca")
        if (upstream := target.upstream_of(charger, settings)) is not None:
            try:
                target.tls_context(upstream)
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
            if (
                other := addresses.setdefault(target.account(upstream.url, upstream, charger.id), charger.id)
            ) != charger.id:
                raise InputError(f"{place}: upstream: {other!r} has the same id at that backend")
        if guarded and not any(secrets_of(charger)):
            raise InputError(
                f"{place}: has no password or certificate, and ocpp.listen ({settings.listen}) is not a"
                " loopback address; give it one, or set ocpp.allow_unauthenticated = true"
            )
    return profiles


def _address_of(transport: asyncio.Transport) -> str:
    return str((transport.get_extra_info("peername") or ("an unknown address",))[0])


class CentralSystem:
    """A `passive` one serves its chargers but changes nothing on them: no profile and no setting."""

    def __init__(
        self,
        settings: OcppSettings,
        fleet: Fleet,
        store: Store,
        profile_dir: Path | None = None,
        *,
        passive: bool = False,
        data_dir: Path | None = None,
    ) -> None:
        """Without a `data_dir` nothing can be held, so a backend's outage disconnects its chargers."""
        self.proxies = Proxies(data_dir)
        self._shared = Shared(settings=settings, clock=fleet.clock, fleet=fleet, store=store, passive=passive)
        self.counters: Counter[str] = self._shared.counters
        self.stations: dict[str, Station] = {}
        self.on_unknown: Callable[[handshake.Request, str], None] | None = None
        """Is told of each login with an unknown id, and of the address that it came from."""
        self._profile_dir = profile_dir
        self._hasher = ThreadPoolExecutor(1, "ocpp-passwords")
        self._listener: Listener | None = None
        self._sweeping: asyncio.Task[None] | None = None
        self._leaving: dict[Station, float] = {}
        self._refusals_logged = (0, 0)

    def configure(self, chargers: Sequence[OcppCharger]) -> None:
        """Their specs must be in the fleet. On InputError nothing has changed."""
        profiles = check(self._shared.settings, chargers, self._profile_dir)
        upstreams = {charger.id: target.upstream_of(charger, self._shared.settings) for charger in chargers}
        if any(upstreams.values()):
            self.proxies.open_store()
        for charger_id in self.stations.keys() - {charger.id for charger in chargers}:
            self._release(self.stations.pop(charger_id))
        for charger in chargers:
            if station := self.stations.get(charger.id):
                station.reconfigure(charger, profiles)
            else:
                self.stations[charger.id] = Station(charger, profiles, self._shared, _HANDLERS)
            self.proxies.configure(self.stations[charger.id], upstreams[charger.id])

    async def start(self) -> HostPort:
        shared, settings = self._shared, self._shared.settings
        tls = tls_context(settings.tls) if settings.tls else None
        self._listener = Listener(
            settings.listen, tls, settings.max_pending_handshakes, self._admit, self.counters
        )
        try:
            shared.frame_log = FrameLog(settings.frame_log, shared.clock) if settings.frame_log else None
        except InputError:
            await self.stop()
            raise
        self._sweeping = asyncio.create_task(self._keep_time())
        return self._listener.address

    async def stop(self) -> None:
        """Ends every discharge and leaves the cars charging at their fallback power, within 3 s."""
        if listener := self._listener:
            self._listener = None
            await listener.close()
        while self.stations:
            self._release(self.stations.popitem()[1])
        while self._leaving:
            self._see_off()
            await asyncio.sleep(0.01)
        if self._sweeping:
            self._sweeping.cancel()
        await self.proxies.stop()
        self._hasher.shutdown(wait=False, cancel_futures=True)
        if frame_log := self._shared.frame_log:
            self._shared.frame_log = None
            await asyncio.to_thread(frame_log.close, 0.5)

    async def inspect(self, charger_id: str) -> dict[str, object]:
        """What a station says it supports, asked afresh, and how it is being commanded. Changes nothing."""
        if (station := self.stations.get(charger_id)) is None:
            raise InputError(f"no OCPP charger has the id {charger_id!r}")
        configuration = {}
        if link := station.link:
            if station.profile.read_configuration:
                configuration = await variables.read(link.ask, link.version, variables.readable(link.version))
            for number in list(station.evses):
                where = {"connectorId": number} if link.version == "ocpp1.6" else {"evse": {"id": number}}
                if (await link.ask("TriggerMessage", {"requestedMessage": "MeterValues", **where})).error:
                    break
        return {
            "online": station.ready,
            "protocol": station.version,
            "vendor": station.vendor,
            "model": station.model,
            "firmware": station.firmware,
            "profile": station.profile_name,
            "configuration": configuration,
            "connectors": [
                {
                    "connector": number,
                    "status": evse.status,
                    "transaction": evse.transaction_id,
                    "commands": str(evse.smart_charging.form),
                }
                for number, evse in sorted(station.evses.items())
            ],
        }

    def _release(self, station: Station) -> None:
        station.release()
        if station.link is not None:
            self._leaving[station] = time.monotonic() + RELEASE_S
        else:
            self.proxies.forget(station)

    def _see_off(self) -> None:
        now_s, real_s = self._shared.clock.monotonic(), time.monotonic()
        for station, deadline_s in list(self._leaving.items()):
            if station.link is None or station.link.idle or real_s > deadline_s:
                station.disconnect()
                self.proxies.forget(station)
                del self._leaving[station]
            else:
                station.link.sweep(now_s)

    async def _keep_time(self) -> None:
        while True:
            await asyncio.sleep(SWEEP_S)
            self.sweep()

    def sweep(self) -> None:
        """One pass over the stations stands in for a timer on every call and connection."""
        now_s, turn = self._shared.clock.monotonic(), self._shared.turn
        self.proxies.sweep(now_s, self._shared.clock.utc())
        turn.ends_s = time.monotonic() + _OVERRUN_S
        for station in self.stations.values():
            try:
                if station.link is not None:
                    station.link.sweep(now_s)
                if now_s >= station.due_s or now_s >= station.quiet_due_s:
                    station.sweep(now_s)
            except Exception:
                log.exception("Charger %r: failed on its timers; disconnecting it", station.id)
                station.disconnect()
        self._see_off()
        turn.ends_s = time.monotonic() + SWEEP_S + _OVERRUN_S

    async def _admit(self, transport: asyncio.Transport, head: bytes, opening: Handshake) -> None:
        while time.monotonic() > self._shared.turn.ends_s:  # noqa: ASYNC110 - the next sweep moves it on
            await asyncio.sleep(_OVERRUN_S)
        request = handshake.parse_request(head)
        if request is None:
            self._refuse(transport, HTTPStatus.BAD_REQUEST, "", "not a WebSocket request")
            return
        station, objection = self.stations.get(request.charger_id), None
        if station is not None:
            credentials = station.credentials
            certificate = transport.get_extra_info("peercert")
            objection = await credentials.objection(request.login, certificate, self._hasher)
            if station.leaving or credentials is not station.credentials:
                objection = "its configuration has just changed"
        elif self.on_unknown is not None:
            self.on_unknown(request, _address_of(transport))
        if station is None or objection:
            # The same answer for both, so that ids cannot be found by trying.
            self._refuse(transport, HTTPStatus.UNAUTHORIZED, request.charger_id, objection or "unknown id")
        elif request.version is None:
            why = f"it offers only {' '.join(request.offered)[:80]!r}"
            self._refuse(transport, HTTPStatus.BAD_REQUEST, station.id, why)
        else:
            await self._let_in(station, request, transport, opening)

    async def _let_in(
        self, station: Station, request: handshake.Request, transport: asyncio.Transport, opening: Handshake
    ) -> None:
        proxy = self.proxies.by_charger.get(station.id)
        version = request.version if proxy is None else await proxy.admit(request)
        if version is None or station.leaving or station.backend is not proxy:
            # The proxy has logged why, and the station will knock many more times.
            self._turn_away(transport, HTTPStatus.SERVICE_UNAVAILABLE)
        elif not transport.is_closing() and not opening.overflowed:
            transport.write(handshake.acceptance(request, version))
            (proxy or station).attach(transport, version).data_received(opening.rest)

    def _refuse(self, transport: asyncio.Transport, status: HTTPStatus, charger_id: str, why: str) -> None:
        minute = int(time.monotonic() // 60)
        logged = self._refusals_logged[1] if self._refusals_logged[0] == minute else 0
        self._refusals_logged = (minute, logged + 1)
        if logged < _LOGGED_REFUSALS_PER_MINUTE:
            log.warning("Refused charger %r from %s: %s", charger_id[:64], _address_of(transport), why)
        self._turn_away(transport, status)

    def _turn_away(self, transport: asyncio.Transport, status: HTTPStatus) -> None:
        self.counters[counters.REFUSED_LOGINS] += 1
        if not transport.is_closing():
            transport.write(handshake.refusal(status))
