"""Bids and vehicle needs that arrive over MQTT. Each is done at most once, and answered."""

import asyncio
import logging
import math
from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Collection
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Self

import orjson
from pydantic import BaseModel, ConfigDict, Field, PlainValidator

from controller.clock import iso
from controller.errors import InputError
from drivers.mqtt.intake import MAX_AHEAD_S, Moment, Refused, age_of, invalid, utc_s_of
from drivers.mqtt.session import Link, Message
from drivers.token_bucket import TokenBucket
from fleetreserve.monitoring.view import ServiceView
from fleetreserve.operations.operations import NotSaved, Operations, Receipt, Undoable
from fleetreserve.people.changes import read_departure
from fleetreserve.runtime.spans import is_name
from fleetreserve.web.inputs import NewBids, Restoration, VehicleChange, utc_span

MAX_AGE_S = 30.0
MAX_BYTES = 512 * 2**10
PER_S, BURST = 20, 200
_BYTES_PER_COMMAND = 4 * 2**10
"""A large command counts as one for each such part of it."""
_MAX_ID = 64
_REMEMBERED_S = 600.0
_RESULT_KEPT_S = 60.0
_FINISH_S = 2.0

log = logging.getLogger(__name__)


def _parse_edge(value: object) -> float | str:
    return value if isinstance(value, str) and is_name(value) else utc_s_of(value)


_Edge = Annotated[float | str, PlainValidator(_parse_edge)]


class _Command(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)
    kind: ClassVar[str]
    id: str = Field(min_length=1, max_length=_MAX_ID)
    time: Moment

    @abstractmethod
    async def apply(self, service: ServiceView, operations: Operations, who: str) -> Receipt: ...


class _SubmitBids(_Command, NewBids):
    kind = "bids"

    async def apply(self, service: ServiceView, operations: Operations, who: str) -> Receipt:
        return await operations.submit_bids(self.entries(service), who=who)


class _WithdrawBids(_Command):
    kind = "bids"
    start: _Edge | None = None
    end: _Edge | None = None
    product: str | None = Field(default=None, max_length=64)

    async def apply(self, service: ServiceView, operations: Operations, who: str) -> Receipt:
        start_s, end_s = utc_span(self.start, self.end, service.clock.utc(), service.settings().zone)
        span = start_s or -math.inf, end_s or math.inf
        return await operations.withdraw_bids(*span, product=self.product, who=who)


class _RestoreBids(_Command, Restoration):
    kind = "bids"

    async def apply(self, service: ServiceView, operations: Operations, who: str) -> Receipt:
        return await operations.restore_bids(self.withdrawal, newer=self.newer, who=who)


class _ClearVehicle(_Command):
    kind = "vehicles"
    charger: str
    connector: int = Field(default=1, ge=1, le=1000)

    async def apply(self, service: ServiceView, operations: Operations, who: str) -> Receipt:
        return await operations.clear_vehicle(self.charger, self.connector, who=who)


class _SetVehicle(_ClearVehicle, VehicleChange):
    async def apply(self, service: ServiceView, operations: Operations, who: str) -> Receipt:
        return await operations.set_vehicle(
            self.charger,
            self.connector,
            departure_utc_s=read_departure(self.departure, service.clock.utc(), service.settings().zone),
            target_soc=self.target_soc,
            charge_now=self.charge_now,
            soc=self.soc,
            energy_kwh=self.energy_kwh,
            capacity_kwh=self.capacity_kwh,
            who=who,
        )


COMMANDS: dict[str, type[_Command]] = {
    "submit-bids": _SubmitBids,
    "withdraw-bids": _WithdrawBids,
    "restore-bids": _RestoreBids,
    "set-vehicle": _SetVehicle,
    "clear-vehicle": _ClearVehicle,
}


@dataclass(frozen=True, kw_only=True)
class _Taken:
    at_s: float
    content: int
    """A hash of all but the time, which a sender may renew when it tries again."""
    result: asyncio.Task[dict[str, Any]]


def _id_of(payload: bytes) -> str | None:
    """For the answer to a command that cannot be read as a whole."""
    try:
        body = orjson.loads(payload) if len(payload) <= MAX_BYTES else None
    except orjson.JSONDecodeError:
        return None
    found = body.get("id") if isinstance(body, dict) else None
    return found if isinstance(found, str) and len(found) <= _MAX_ID else None


def _failure(error: str, message: object) -> dict[str, Any]:
    return {"ok": False, "error": error, "message": str(message), "warnings": []}


class Commands:
    """Listens from `async with` until its end."""

    def __init__(
        self, service: ServiceView, operations: Operations, link: Link, enabled: Collection[str]
    ) -> None:
        self._operations = operations
        self._service, self._link, self._enabled = service, link, enabled
        self._root = link.settings.root
        self._started_utc_s, self._started_s = service.clock.utc(), service.clock.monotonic()
        self._bucket = TokenBucket(service.clock.monotonic, PER_S, BURST)
        self._refusals = TokenBucket(service.clock.monotonic, PER_S, BURST)
        self._taken: OrderedDict[tuple[str, str], _Taken] = OrderedDict()

    async def __aenter__(self) -> Self:
        self._link.subscribe(f"{self._root}/commands/+", self._receive, qos=1)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._link.unsubscribe(f"{self._root}/commands/+", self._receive)
        if results := [taken.result for taken in self._taken.values()]:
            await asyncio.wait(results, timeout=_FINISH_S)
        for result in results:
            result.cancel()

    def _receive(self, message: Message) -> None:
        name, payload = message.topic.rpartition("/")[2], message.payload
        if not payload or len(name) > _MAX_ID:  # An empty one only clears a retained message.
            return
        cost = 1 + min(len(payload), MAX_BYTES) // _BYTES_PER_COMMAND
        try:
            if not self._bucket.take(cost):
                raise Refused("rate", f"more than the limit of {PER_S} commands a second arrive")
            self._take(name, message)
        except Refused as refusal:
            refusal.count(self._link.counters)
            # A flood must not be able to cause one of answers.
            if refusal.cause != "rate" or self._refusals.take(cost):
                self._answer(name, _id_of(payload), _failure(refusal.cause, refusal))

    def _take(self, name: str, message: Message) -> None:
        command, now_s = self._read(name, message.payload), self._service.clock.monotonic()
        while self._taken and now_s - next(iter(self._taken.values())).at_s > _REMEMBERED_S:
            self._taken.popitem(last=False)
        content = hash(command.model_dump_json(exclude={"time"}))
        taken = self._taken.get((name, command.id))
        if taken is not None and taken.content != content:
            raise Refused("repeated", "this id was already used for another command")
        repeated = taken is not None
        if taken is None:
            self._check_fresh(command, message.retained)
            result = asyncio.create_task(self._apply(command))
            taken = self._taken[name, command.id] = _Taken(at_s=now_s, content=content, result=result)
        command_id = command.id

        def answer(done: asyncio.Task[dict[str, Any]]) -> None:
            if not done.cancelled():
                self._answer(name, command_id, done.result(), repeated)

        taken.result.add_done_callback(answer)

    def _read(self, name: str, payload: bytes) -> _Command:
        if (model := COMMANDS.get(name)) is None:
            raise Refused("invalid", f"there is no such command; there are {', '.join(COMMANDS)}")
        if model.kind not in self._enabled:
            raise Refused("disabled", f'it is off; add "{model.kind}" to mqtt.commands in the configuration')
        if len(payload) > MAX_BYTES:
            raise Refused("size", f"it is larger than the limit of {MAX_BYTES:,} bytes")
        try:
            return model.model_validate_json(payload)
        except ValueError as error:
            raise invalid(error) from None

    def _check_fresh(self, command: _Command, retained: bool) -> None:
        clock = self._service.clock
        if retained:
            raise Refused("retained", "it is a retained message; publish commands without the retain flag")
        age_of(command.time, clock.utc(), MAX_AGE_S)
        # The ids that the last run took are forgotten. The sender's whole seconds are no reason to refuse.
        starting = clock.monotonic() - self._started_s <= MAX_AGE_S + MAX_AHEAD_S
        if starting and command.time < math.floor(self._started_utc_s):
            raise Refused("stale", "its time is before the service started")

    async def _apply(self, command: _Command) -> dict[str, Any]:
        try:
            receipt = await command.apply(self._service, self._operations, f"mqtt {command.id}")
        except NotSaved as error:
            return _failure("not-saved", error)
        except InputError as error:
            return _failure("rejected", error)
        except Exception:
            log.exception("the MQTT command %r failed", command.id)
            return _failure("failed", "an internal error; see the service's log")
        undo = {"withdrawal": receipt.withdrawal} if isinstance(receipt, Undoable) else {}
        return {"ok": True, "error": None, "message": receipt.message, "warnings": receipt.warnings, **undo}

    def _answer(
        self, name: str, command_id: str | None, result: dict[str, Any], repeated: bool = False
    ) -> None:
        body = {"time": iso(self._service.clock.utc()), "id": command_id, **result, "repeated": repeated}
        topic = f"{self._root}/results/{name}"
        self._link.publish(topic, orjson.dumps(body), qos=1, replace=False, keep_s=_RESULT_KEPT_S)
