"""What the outstation says to one IEC 104 master: the answer to each request, and the values that are due."""

import math
from collections.abc import Sequence
from typing import NamedTuple
from zoneinfo import ZoneInfo

from controller.clock import Clock
from drivers.telecontrol import asdu
from drivers.telecontrol.asdu import Cause, Command, Request
from drivers.telecontrol.outstation import Connection, Outstation, Refused, Write
from drivers.telecontrol.point import Point, Raw
from drivers.telecontrol.settings import TelecontrolSettings

_WHOLE_STATION = 20
_ALL_COUNTERS = 5
_TICK_JITTER_S = 0.1


class _Rule(NamedTuple):
    size: int
    """Of what follows the object address."""
    causes: tuple[Cause, ...] = (Cause.ACTIVATION,)
    broadcast: bool = False


_CAN_BE_CANCELLED = (Cause.ACTIVATION, Cause.DEACTIVATION)
_RULES = {
    asdu.INTERROGATION: _Rule(1, _CAN_BE_CANCELLED, broadcast=True),
    asdu.COUNTER_INTERROGATION: _Rule(1, broadcast=True),
    asdu.READ: _Rule(0, (Cause.REQUEST,)),
    asdu.CLOCK_SYNC: _Rule(asdu.TIME_BYTES, broadcast=True),
    asdu.TEST: _Rule(2),
    asdu.TIMED_TEST: _Rule(2 + asdu.TIME_BYTES),
    **{number: _Rule(size, _CAN_BE_CANCELLED) for number, size in asdu.COMMAND_SIZES.items()},
}


class _Unknown(Refused):
    """A refusal that has a cause of transmission of its own."""

    def __init__(self, cause: Cause, message: str) -> None:
        super().__init__(message)
        self.cause = cause


class _Selection(NamedTuple):
    value: float
    at_s: float


def _executed(request: Request) -> list[bytes]:
    return [request.mirrored(Cause.CONFIRMATION), request.mirrored(Cause.TERMINATION)]


class Session:
    def __init__(
        self, settings: TelecontrolSettings, station: Outstation, clock: Clock, connection: Connection
    ) -> None:
        self._settings, self._station, self._clock, self._connection = settings, station, clock, connection
        self._zone = ZoneInfo(settings.timezone)
        points = settings.points()
        self._readable = {point.address: point for point in points if point.read}
        self._writable = {point.address: point for point in points if point.write}
        self._selected: dict[int, _Selection] = {}
        # A master interrogates when it connects, so only what changes from now on is sent unasked.
        self._sent = {address: station.read(point) for address, point in self._readable.items()}
        self._cycled_s = clock.monotonic()

    def due(self) -> list[bytes]:
        """The values that have changed since this master was last told, and all of them once a cycle."""
        changed = [point for point in self._readable.values() if self._has_changed(point)]
        messages = self._report(changed, Cause.SPONTANEOUS)
        now_s, cyclic_s = self._clock.monotonic(), self._settings.cyclic_s
        if not cyclic_s or now_s - self._cycled_s < cyclic_s - _TICK_JITTER_S:
            return messages
        self._cycled_s, points = now_s, self._readable.values()
        # The standard has the cause "periodic" only for measured values, and only without a time tag.
        if self._settings.time_tags == "all":
            return messages + self._report([p for p in points if p not in changed], Cause.SPONTANEOUS)
        messages += self._report([point for point in points if not point.is_switch], Cause.PERIODIC)
        return messages + self._report([point for point in points if point.is_switch], Cause.BACKGROUND)

    def answer(self, request: Request) -> list[bytes] | None:
        """None for a command that is in force, and whose answer must come from `answer_when_saved`."""
        rule = _RULES.get(request.type)
        if rule and rule.broadcast and request.common_address == asdu.BROADCAST:
            request = request._replace(common_address=self._settings.common_address)
        try:
            self._check_header(request, rule)
            if request.type in asdu.COMMAND_SIZES:
                return self._command(request)
            return self._read(request) if request.type == asdu.READ else self._station_command(request)
        except Refused as error:
            return self._refuse(request, error)

    async def answer_when_saved(self, request: Request) -> list[bytes]:
        try:
            await self._station.until_saved()
        except Refused as error:
            return self._refuse(request, error)
        return _executed(request)

    def _refuse(self, request: Request, error: Refused) -> list[bytes]:
        what = "write" if request.type in asdu.COMMAND_SIZES else "request"
        self._station.note_refusal(self._connection.who, what, str(error))
        cause = Cause.DEACTIVATED if request.cause == Cause.DEACTIVATION else Cause.CONFIRMATION
        return [request.mirrored(error.cause if isinstance(error, _Unknown) else cause, negative=True)]

    def _check_header(self, request: Request, rule: _Rule | None) -> None:
        if rule is None:
            raise _Unknown(Cause.UNKNOWN_TYPE, f"type {request.type} is not served")
        if request.cause not in rule.causes:
            raise _Unknown(Cause.UNKNOWN_CAUSE, f"type {request.type} cannot have cause {request.cause}")
        if request.common_address != self._settings.common_address:
            raise _Unknown(
                Cause.UNKNOWN_COMMON_ADDRESS, f"the common address is not {request.common_address}"
            )
        if not request.is_one_object_of(rule.size):
            raise Refused(f"a request of type {request.type} must hold exactly one object")

    def _read(self, request: Request) -> list[bytes]:
        if (point := self._readable.get(request.address)) is None:
            raise _Unknown(Cause.UNKNOWN_OBJECT_ADDRESS, f"nothing can be read at address {request.address}")
        return self._report([point], Cause.REQUEST, request.originator)

    def _station_command(self, request: Request) -> list[bytes]:
        if request.address:
            raise _Unknown(Cause.UNKNOWN_OBJECT_ADDRESS, f"type {request.type} has the object address 0")
        if request.cause == Cause.DEACTIVATION:
            raise Refused("no interrogation is under way")
        confirmed, ended = request.mirrored(Cause.CONFIRMATION), request.mirrored(Cause.TERMINATION)
        match request.type:
            case asdu.INTERROGATION if request.element[0] == _WHOLE_STATION:
                values = self._report(list(self._readable.values()), Cause.INTERROGATED, request.originator)
                return [confirmed, *values, ended]
            case asdu.COUNTER_INTERROGATION if request.element[0] & 0x3F == _ALL_COUNTERS:
                return [confirmed, ended]  # There are none, but many masters ask as a matter of course.
            case asdu.INTERROGATION | asdu.COUNTER_INTERROGATION:
                raise Refused("there are no groups to interrogate")
            case asdu.CLOCK_SYNC:
                # The record's times are evidence, so no peer sets the clock. It is told ours.
                ours = asdu.encode_time(self._clock.utc(), self._zone)
                return [request.with_element(ours).mirrored(Cause.CONFIRMATION)]
        return [confirmed]

    def _command(self, request: Request) -> list[bytes] | None:
        if (point := self._writable.get(request.address)) is None:
            raise _Unknown(
                Cause.UNKNOWN_OBJECT_ADDRESS, f"nothing can be written at address {request.address}"
            )
        if (command := asdu.command_in(request, point)) is None:
            raise _Unknown(Cause.UNKNOWN_TYPE, f"{point.name} is {point.kind}, not of type {request.type}")
        selection = self._selected.pop(point.address, None)
        if request.cause == Cause.DEACTIVATION:
            if selection is None:
                raise Refused(f"{point.name} is not selected")
            return [request.mirrored(Cause.DEACTIVATED)]
        if request.is_test:
            raise Refused(f"the command for {point.name} is marked as a test")
        self._check_time(point, command)
        if command.select:
            self._station.check(Write(point, command.value))
            self._selected[point.address] = _Selection(command.value, self._clock.monotonic())
            return [request.mirrored(Cause.CONFIRMATION)]
        self._check_selection(point, command, selection)
        is_done = self._station.write([Write(point, command.value)], self._connection)
        return _executed(request) if is_done else None

    def _check_time(self, point: Point, command: Command) -> None:
        if not command.time:
            if point.needs_time:
                raise Refused(f"a command for {point.name} needs a time tag")
            return
        age_s = self._clock.utc() - asdu.decode_time(command.time, self._zone)
        if math.isnan(age_s):
            raise Refused(f"the time tag of the command for {point.name} is invalid")
        if abs(age_s) > self._settings.command_age_s:
            when = f"{abs(age_s):,.0f} s {'old' if age_s > 0 else 'ahead'}"
            raise Refused(f"the command for {point.name} is {when}, with time tags in {self._zone.key}")

    def _check_selection(self, point: Point, command: Command, selection: _Selection | None) -> None:
        if selection is None or self._clock.monotonic() - selection.at_s > self._settings.command_age_s:
            if point.needs_select:
                raise Refused(f"{point.name} must be selected first")
        elif selection.value != command.value:
            raise Refused(f"{point.name} was selected with another value")

    def _has_changed(self, point: Point) -> bool:
        value, sent = self._station.read(point), self._sent[point.address]
        raw, sent_raw = point.to_wire(value), point.to_wire(sent)
        if (raw.invalid, raw.overflow) != (sent_raw.invalid, sent_raw.overflow):
            return True
        return raw != sent_raw and abs(value - sent) > point.deadband

    def _report(self, points: Sequence[Point], cause: Cause, originator: int = 0) -> list[bytes]:
        values: list[tuple[Point, Raw]] = []
        for point in points:
            value = self._sent[point.address] = self._station.read(point)
            values.append((point, point.to_wire(value)))
        tags = self._settings.time_tags
        timed = tags == "all" or (tags == "changes" and cause == Cause.SPONTANEOUS)
        time = asdu.encode_time(self._station.measured_utc_s, self._zone) if timed else b""
        return list(asdu.value_messages(values, cause, self._settings.common_address, originator, time))
