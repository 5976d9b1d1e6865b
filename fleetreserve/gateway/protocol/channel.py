"""Lets only fresh messages through, in order, without trusting the two machines' clocks to agree.

Each message echoes the time of the last one heard from the other side, and says how long ago that was heard.
The receiver thus knows on its own monotonic clock the earliest moment at which the message can have been
sent. The echo also names the receiver's session, so nothing from before a restart passes.
"""

import math
import secrets
import zlib
from collections import Counter
from typing import Annotated, Literal, TypeAlias, get_args

import orjson
from pydantic import BaseModel, ConfigDict, Field

from controller.clock import Clock
from drivers.mqtt.session import Link, Message

VERSION = 1
LIFE_S = 2.5
"""A message is late if its way, and that of the one it echoes, took longer together."""
TIMEOUT_S = 5.0
"""Without a fresh message for this long, the other side is lost."""
MAX_BYTES = 3 * 2**20
MAX_INFLATED_BYTES = 8 * 2**20
MAX_PER_S = 20
MAX_INFLATED_BYTES_PER_S = 32 * 2**20
_MAX_ENVELOPE_BYTES = 1024
# How much faster than ours the other side's clock may run.
_DRIFT = 2e-4

Cause: TypeAlias = Literal[
    "retained", "oversized", "malformed", "version", "repeated", "late", "impostor", "flood"
]
_Session = Annotated[str, Field(max_length=32)]
_Seconds = Annotated[float, Field(ge=0, le=2**37)]


class Refused(Exception):
    def __init__(self, cause: Cause) -> None:
        self.cause = cause


class Wire(BaseModel):
    """Unknown keys are passed over, so that a later release may add some within one version."""

    # Built at import: left to the first message, that would hold up a tick.
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Envelope(Wire):
    version: int
    session: _Session
    """Random, and new at each start."""
    sequence: int
    clock_s: _Seconds
    """The sender's monotonic clock."""
    utc_s: _Seconds
    life_s: _Seconds
    echo: tuple[_Session, _Seconds, _Seconds] | None = None
    """The `session` and `clock_s` of the last message heard, and the time since."""


def topic(root: str, gateway_id: str, kind: Literal["order", "report"]) -> str:
    return f"{root}/gateways/{gateway_id}/{kind}"


def new_counters() -> Counter[str]:
    return Counter(dict.fromkeys(["accepted", *(f"refused_{cause}" for cause in get_args(Cause))], 0))


class Channel:
    """One side's end of the exchange between the controller and one gateway."""

    def __init__(self, link: Link, out_topic: str, clock: Clock) -> None:
        self.heard_s = -math.inf
        """When the latest fresh message came."""
        self.answered_s = -math.inf
        """When we sent the latest message that the other side is known to have heard."""
        self.round_trip_s = math.inf
        self._link, self._topic, self._clock = link, out_topic, clock
        self.session, self._sequence = secrets.token_hex(8), 0
        self._last: tuple[Envelope, float] | None = None
        self._second_s, self._opened, self._inflated_bytes = -math.inf, 0, 0

    def send(self, body: bytes) -> None:
        now_s, echo = self._clock.monotonic(), None
        if self._last is not None:
            echo = (self._last[0].session, self._last[0].clock_s, now_s - self._last[1])
        self._sequence += 1
        envelope = {
            "version": VERSION,
            "session": self.session,
            "sequence": self._sequence,
            "clock_s": now_s,
            "utc_s": self._clock.utc(),
            "life_s": LIFE_S,
            "echo": echo,
        }
        self._link.publish(self._topic, orjson.dumps(envelope) + b"\n" + zlib.compress(body, 1), keep_s=1.0)

    def open(self, message: Message) -> tuple[Envelope, bytes] | None:
        """None for a greeting from a side that has yet to hear us. Call `accept` once the body is good."""
        envelope, deflated = _split(message)
        now_s = self._clock.monotonic()
        if self._last is None or now_s - self.heard_s > TIMEOUT_S:
            self._last = (envelope, now_s)  # Whoever it is gets an echo with which to prove itself.
        elif envelope.session != self._last[0].session:
            raise Refused("impostor")
        elif envelope.sequence <= self._last[0].sequence:
            raise Refused("repeated")
        if envelope.echo is None or envelope.echo[0] != self.session:
            return None
        _, sent_s, held_s = envelope.echo
        slack_s = _DRIFT * held_s + 0.01
        if not -slack_s <= now_s - sent_s - held_s <= min(envelope.life_s, LIFE_S) + slack_s:
            raise Refused("late")
        return envelope, self._inflate(deflated, now_s)

    def accept(self, envelope: Envelope) -> None:
        assert envelope.echo is not None
        _, self.answered_s, held_s = envelope.echo
        self.heard_s = self._clock.monotonic()
        self.round_trip_s = max(self.heard_s - self.answered_s - held_s, 0.0)
        self._last = (envelope, self.heard_s)

    def _inflate(self, deflated: bytes, now_s: float) -> bytes:
        """Bounds the work that the other side can cause, as it is done between ticks."""
        if now_s - self._second_s >= 1:
            self._second_s, self._opened, self._inflated_bytes = now_s, 0, 0
        if self._opened >= MAX_PER_S or self._inflated_bytes >= MAX_INFLATED_BYTES_PER_S:
            raise Refused("flood")
        self._opened += 1
        inflater = zlib.decompressobj()
        try:
            body = inflater.decompress(deflated, MAX_INFLATED_BYTES)
        except zlib.error:
            raise Refused("malformed") from None
        self._inflated_bytes += len(body)
        if not inflater.eof:
            raise Refused("oversized" if len(body) == MAX_INFLATED_BYTES else "malformed")
        return body


def _split(message: Message) -> tuple[Envelope, bytes]:
    if message.retained:
        raise Refused("retained")
    if len(message.payload) > MAX_BYTES:
        raise Refused("oversized")
    line, _, deflated = message.payload.partition(b"\n")
    try:
        fields = orjson.loads(line[:_MAX_ENVELOPE_BYTES])
        if fields["version"] != VERSION:
            raise Refused("version")
        return Envelope.model_validate(fields), deflated
    except (ValueError, TypeError, KeyError):
        raise Refused("malformed") from None
