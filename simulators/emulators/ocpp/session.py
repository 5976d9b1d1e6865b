"""One connection of an emulated station: the part of the conversation that all versions share."""

import asyncio
import itertools
import logging
import math
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any

import ocpp.messages
from ocpp import exceptions
from ocpp.charge_point import ChargePoint
from ocpp.routing import on
from websockets.asyncio.client import ClientConnection

from simulators.emulators.ocpp.profiles import Payload, Refusal
from simulators.emulators.ocpp.quirks.readings import shown_state
from simulators.emulators.ocpp.samples import meter_value, timestamp
from simulators.emulators.ocpp.sampling import Report
from simulators.emulators.ocpp.state import Ending, Evse, State, Transaction
from simulators.emulators.ocpp.station import Station
from simulators.emulators.ocpp.variables import HEARTBEAT

log = logging.getLogger(__name__)
# The library logs whole frames, id tags included, and a traceback for every error that we cause on purpose.
_LIBRARY_LOG = logging.Logger("ocpp", logging.CRITICAL)
# Validating inline costs less than the library's hop to a thread and back.
ocpp.messages.ASYNC_VALIDATION = False

POLL_S = 0.1
_REPLY_TIMEOUT_S = 10
_RETRY_S = 1.0
_TURNS_TO_TAKE_A_REPLY = 8
_FLOOD_PER_S = 1000
_NOISE_ID = "noise-"
_MALFORMED: tuple[str | bytes, ...] = (
    '[2,"noise-a","Heartbeat",{',
    '{"not":"a list"}',
    '[2,"noise-b","NoSuchAction",{}]',
    '[2,"noise-c","MeterValues",{"meterValue":"none"}]',
    '[2,"noise-d","StatusNotification",null]',
    '[9,"noise-e"]',
    '[3,"noise-never-asked",{}]',
    '[2,"noise-f","DataTransfer",{"data":' + "[" * 2000 + "]" * 2000 + "}]",
    "",
    b"\xff\x00binary",
)


class Session(ChargePoint):  # type: ignore[misc]
    """A subclass for each version supplies the messages. It is mixed with that version's `ChargePoint`."""

    def __init__(self, station: Station, connection: ClientConnection) -> None:
        super().__init__(station.spec.id, connection, _REPLY_TIMEOUT_S, _LIBRARY_LOG)
        self.station = station
        self.errands: deque[Callable[[], Awaitable[object]]] = deque(maxlen=100)
        """Messages that the central system has asked for."""
        self.reported: dict[int, State] = {}
        self._boot_due_s = -math.inf
        self._heartbeat_s = station.clock.monotonic()
        self._sent_unknown_stop = False
        self._malformed, self._serial = itertools.cycle(_MALFORMED), itertools.count()
        station.sampler.connected()

    @property
    def awaits_reply(self) -> bool:
        return bool(self._call_lock.locked())

    async def send_boot(self) -> Any:
        raise NotImplementedError

    async def send_state(self, evse: Evse, state: State, before: State | None) -> None:
        raise NotImplementedError

    async def send_start(self, evse: Evse, id_tag: str) -> None:
        raise NotImplementedError

    async def send_sample(self, report: Report, *, triggered: bool) -> None:
        raise NotImplementedError

    async def send_ending(self, ending: Ending) -> None:
        raise NotImplementedError

    async def converse(self) -> None:
        """Says whatever has become true and is not yet said, for as long as the connection lasts."""
        station = self.station
        while True:
            try:
                if not station.has("hang"):
                    await self._speak()
            except (exceptions.OCPPError, exceptions.UnknownCallErrorCodeError, TimeoutError) as error:
                self.complain(f"no usable reply: {type(error).__name__}")
                await asyncio.sleep(_RETRY_S)
            until_sample_s = station.sampler.due_s - station.clock.monotonic()
            await asyncio.sleep(until_sample_s if 0 < until_sample_s < POLL_S else POLL_S)

    async def _speak(self) -> None:
        station = self.station
        may_speak = station.registered or station.has("no_boot")
        if not may_speak and station.clock.monotonic() >= self._boot_due_s:
            await self.boot()
            may_speak = station.registered
        while self.errands:
            await self.errands.popleft()()
        if not may_speak:
            return
        if station.has("unknown_stop") and not self._sent_unknown_stop:
            self._sent_unknown_stop = True
            unknown = Transaction(id=-1 if self._ocpp_version == "1.6" else "-1", began_s=0)
            station.queue_ending(station.evses[1], unknown, "Other")
        while station.endings:
            await self.send_ending(station.endings[0])
            station.endings.popleft()
        for evse in station.evses.values():
            await self._report(evse)
            if evse.id_tag is not None and station.state(evse) == "Preparing" and not station.is_restarting:
                await self.send_start(evse, evse.id_tag)
                self._started(evse)
                await self._report(evse)
        await self.speak_periodically()

    def _started(self, evse: Evse) -> None:
        profile, evse.start_profile = evse.start_profile, None
        evse.id_tag = evse.remote_start_id = None
        if profile and evse.transaction:
            self.set_profile(evse.number, profile | {"transaction_id": evse.transaction.id})
        self.station.review()

    async def _report(self, evse: Evse) -> None:
        state, before = shown_state(self.station, evse), self.reported.get(evse.number)
        if state != before:
            await self.send_state(evse, state, before)
            self.reported[evse.number] = state

    async def speak_periodically(self) -> None:
        station = self.station
        station.sampler.take_due()
        while report := station.sampler.next_report():
            await self.send_sample(report, triggered=False)
        if station.clock.monotonic() - self._heartbeat_s >= station.configuration.interval_s(HEARTBEAT):
            await self.heartbeat()

    async def boot(self) -> None:
        reply = await self.send_boot()
        self.station.registered = reply.status == "Accepted"
        self._boot_due_s = self.station.clock.monotonic() + max(reply.interval, 1)
        if self.station.registered and reply.interval > 0:
            self.station.configuration.store(HEARTBEAT, str(reply.interval))

    async def heartbeat(self) -> None:
        self._heartbeat_s = self.station.clock.monotonic()
        await self.ask(self._call.Heartbeat())

    async def ask(self, request: object, *, validate: bool = True) -> Any:
        return await self.call(request, suppress=False, skip_schema_validation=not validate)

    async def tell_samples(self, evse: Evse, action: str, payload: Payload) -> None:
        """Takes the payload as it goes on the wire: the library's renaming of every key is slow."""
        call = ocpp.messages.Call(str(self._unique_id_generator()), action, payload)
        validate = self.station.validates_samples and not self.station.bank.has(
            evse.row, "off_schema_samples"
        )
        if validate:
            await ocpp.messages.validate_payload(call, self._ocpp_version)
        async with self._call_lock:
            await self._send(call.to_json())
            reply = await self._get_specific_response(call.unique_id, _REPLY_TIMEOUT_S)
        if isinstance(reply, ocpp.messages.CallError):
            raise reply.to_exception()
        if validate:
            reply.action = action
            await ocpp.messages.validate_payload(reply, self._ocpp_version)

    def now(self, utc_s: float | None = None) -> str:
        return timestamp(self.station, utc_s)

    def trigger(self, message: str, number: int | None) -> str:
        """Queues the message asked for and returns the status to answer with."""
        station = self.station
        if number and number not in station.evses:
            return "Rejected"
        evses = [station.evses[number]] if number else list(station.evses.values())

        async def report() -> None:
            for evse in evses:
                await self.send_state(evse, shown_state(station, evse), None)

        async def sample() -> None:
            for evse in evses:
                if values := meter_value(station, evse, "Trigger"):
                    await self.send_sample(Report(evse, evse.transaction, values), triggered=True)

        errands = {
            "BootNotification": self.boot,
            "Heartbeat": self.heartbeat,
            "StatusNotification": report,
            "MeterValues": sample,
            "TransactionEvent": sample,
        }
        if message not in errands:
            return "NotImplemented"
        if message == "TransactionEvent" and not any(evse.transaction for evse in evses):
            return "Rejected"
        if errands[message] is sample and station.has("slow_samples_no_trigger"):
            return "Rejected"
        self.errands.append(errands[message])
        return "Accepted"

    def set_profile(self, number: int, profile: Payload) -> str | None:
        """The reason for refusing the profile, or None once it is in force."""
        if profile["charging_profile_kind"] == "Relative" and self.station.has("refuses_relative"):
            raise exceptions.PropertyConstraintViolationError("Relative profiles are not supported")
        try:
            self.station.set_profile(number, profile)
        except Refusal as refusal:
            self.complain(f"refused a charging profile: {refusal}")
            return str(refusal)
        return None

    def clear_profiles(
        self, profile_id: int | None, number: int | None, purpose: str | None, level: int | None
    ) -> Any:
        cleared = self.station.clear_profiles(profile_id, number, purpose, level)
        return self._call_result.ClearChargingProfile(status="Accepted" if cleared else "Unknown")

    def remote_stop(self, transaction_id: int | str) -> str:
        evse = self.station.evse_of(transaction_id)
        if evse is None:
            return "Rejected"
        self.station.end(evse, "Remote")
        return "Accepted"

    def complain(self, text: str) -> None:
        log.log(
            logging.DEBUG if text in self.station.complaints else logging.WARNING, "%r: %s", self.id, text
        )
        self.station.complaints.append(text)

    async def _send(self, message: str) -> None:
        if self.station.tap:
            self.station.tap(False, message)
        await super()._send(message)

    @on("DataTransfer")  # type: ignore[untyped-decorator]
    def on_data_transfer(self, **_: object) -> Any:
        return self._call_result.DataTransfer(status="UnknownVendorId")

    async def route_message(self, raw_msg: str | bytes) -> None:
        # Answers to our own noise would pile up in the library's queue of replies.
        if isinstance(raw_msg, str) and _NOISE_ID not in raw_msg[:16]:
            if self.station.tap:
                self.station.tap(True, raw_msg)
            await super().route_message(raw_msg)
        # A reply must take effect before the next frame does: a profile may follow a new transaction's id.
        for _ in range(_TURNS_TO_TAKE_A_REPLY):
            if not self._call_lock.locked():
                break
            await asyncio.sleep(0)

    async def _get_specific_response(self, unique_id: str, timeout: float) -> Any:
        # The library's `wait_for` loses a cancellation that comes together with the reply, on Python 3.11,
        # and the session would then never end.
        async with asyncio.timeout(timeout):
            while (reply := await self._response_queue.get()).unique_id != unique_id:
                self.complain("got a reply to no request")
        return reply

    async def _handle_call(self, msg: Any) -> None:
        if self.station.has("hang"):
            return
        if msg.action not in self.route_map:
            # The library would leave a 2.1 request unanswered.
            raise exceptions.NotImplementedError(f"{msg.action!r} is not emulated")
        try:
            await super()._handle_call(msg)
        except exceptions.OCPPError as error:
            self.complain(f"{msg.action} breaks its schema: {str(error.details.get('cause'))[-200:]!r}")
            raise

    async def make_noise(self) -> None:
        """Acts out `malformed_frames` and `flood` for one poll, past the library's one call at a time."""
        if self.station.has("malformed_frames"):
            await self._connection.send(next(self._malformed))
        if self.station.has("flood"):
            for _ in range(round(_FLOOD_PER_S * POLL_S)):
                await self._connection.send(f'[2,"{_NOISE_ID}{next(self._serial)}","Heartbeat",{{}}]')
