"""Changes to a message that leave the rest of its bytes alone, since signatures may cover them."""

import re

import orjson

from drivers.ocpp.transport.messages import CALL, ERROR, RESULT, SEND, Message, Payload

_ID = re.compile(rb'\s*\[\s*\d\s*,\s*("(?:[^"\\]|\\.)*"|-?\d+)')
_SEQUENCE_NUMBER = re.compile(rb'(?<!\\)"seqNo"\s*:\s*(-?\d+)')


def result(message_id: str | int, payload: Payload) -> bytes:
    return orjson.dumps((RESULT, message_id, payload))


def error(message_id: str | int, code: str, description: str) -> bytes:
    return orjson.dumps((ERROR, message_id, code, description, {}))


def call(message_id: str | int, action: str, payload: Payload) -> bytes:
    return orjson.dumps((CALL, message_id, action, payload))


def well_formed(message: Message, raw: bytes) -> bytes:
    """What is not even JSON is passed on as we have read it: a backend would hang up on it for ever."""
    if not message.flawed:
        return raw
    try:
        orjson.loads(raw)
    except orjson.JSONDecodeError:
        if message.kind in (CALL, SEND):
            return orjson.dumps((message.kind, message.id, message.name, message.payload))
        if message.kind == RESULT and message.payload is not None:
            return result(message.id, message.payload)
        return error(message.id, message.name or "GenericError", "")
    return raw


def with_id(raw: bytes, message_id: str | int) -> bytes:
    found = _ID.match(raw)
    return raw if found is None else raw[: found.start(1)] + orjson.dumps(message_id) + raw[found.end(1) :]


def with_sequence_number(message: Message, raw: bytes, number: int) -> bytes:
    found = list(_SEQUENCE_NUMBER.finditer(raw))
    if len(found) == 1:
        return b"%b%d%b" % (raw[: found[0].start(1)], number, raw[found[0].end(1) :])
    return call(message.id, message.name, (message.payload or {}) | {"seqNo": number})
