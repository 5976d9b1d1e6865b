import json
import math
from functools import partial

from hypothesis import given
from hypothesis import strategies as st
from websockets.frames import Frame, Opcode

from drivers.ocpp.transport import messages
from drivers.ocpp.transport.handshake import acceptance, parse_request
from drivers.ocpp.transport.websocket import TEXT, Turn, WebSocket, frame
from tests.drivers.ocpp.test_quirks import Sink

text = partial(st.text, 'a1 .,"\\\x00\né😀[{')
JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63)
    | st.floats(allow_nan=False, allow_infinity=False)
    | text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(text(max_size=3), inner, max_size=3),
    max_leaves=6,
)
LIMIT = 300


class Collector(WebSocket):
    def __init__(self):
        super().__init__(Sink(), lambda: 0.0, Turn(), max_bytes=LIMIT, messages_per_s=1e6)
        self.messages, self.dropped = [], []
        self.message_received, self.frame_dropped = self.messages.append, self.dropped.append


@given(
    st.lists(st.tuples(st.sampled_from([0, 1, 125, 126, 300, 301, 700, 2**16]), st.booleans()), max_size=5),
    st.integers(1, 400),
    st.booleans(),
)
def test_messages_survive_any_fragmenting_and_oversized_ones_cost_only_themselves(plan, chunk, mask):
    sent, wire = [], []
    for index, (size, split) in enumerate(plan):
        sent.append(message := bytes([index]) * size)
        if split:
            wire += [Frame(Opcode.TEXT, message[: size // 2], fin=False), Frame(Opcode.PING, b"p")]
            wire.append(Frame(Opcode.CONT, message[size // 2 :]))
        else:
            wire.append(Frame(Opcode.TEXT, message))
    stream, socket = b"".join(each.serialize(mask=mask) for each in wire), Collector()
    chunk += len(stream) // 2000
    for at in range(0, len(stream), chunk):
        socket.data_received(stream[at : at + chunk])
    assert socket.messages == [message for message in sent if len(message) <= LIMIT]


@given(st.lists(st.binary(max_size=400), max_size=6))
def test_noise_never_raises_or_piles_up(chunks):
    socket = Collector()
    for chunk in chunks:
        socket.data_received(chunk)
        assert socket.closed or len(socket._unparsed) <= LIMIT + 14


@given(st.sampled_from([0, 125, 126, 65535, 65536]))
def test_our_frames_equal_those_of_an_independent_library(size):
    assert frame(TEXT, b"x" * size) == Frame(Opcode.TEXT, b"x" * size).serialize(mask=False)


@given(text(min_size=1, max_size=36), st.dictionaries(text(max_size=5), JSON, max_size=3), st.data())
def test_a_call_is_read_whole_and_a_damaged_one_never_raises(message_id, payload, data):
    raw = json.dumps([2, message_id, "Action", payload]).encode()
    assert messages.parse(raw) == (2, message_id, "Action", payload, False)
    at = data.draw(st.integers(0, len(raw) - 1))
    cut = messages.parse(raw[:at])
    assert cut is None or (cut.flawed and cut.payload is None)
    damaged = messages.parse(raw[:at] + data.draw(st.binary(max_size=3)) + raw[at + 1 :])
    assert damaged is None or 2 <= damaged.kind <= 6


@given(JSON)
def test_any_value_is_read_as_something_usable(value):
    number, moment = messages.number(value), messages.timestamp(value)
    assert all(found is None or math.isfinite(found) for found in (number, moment))
    assert isinstance(messages.whole(value), int | None)
    assert all(isinstance(item, dict) for item in messages.tables(value))


@given(st.binary(max_size=30), st.binary(max_size=30), st.binary(max_size=30))
def test_no_request_reaches_the_headers_of_the_answer(path, login, protocols):
    head = (
        b"GET /%b HTTP/1.1\r\nSec-WebSocket-Key: k\r\nAuthorization: Basic %b\r\nSec-WebSocket-Protocol: %b"
    )
    request = parse_request(head % (path, login, protocols + b",ocpp1.6"))
    if request and request.version:
        assert acceptance(request, request.version).count(b"\n") in (5, 6)
        assert "/" not in request.charger_id or b"%" in path


def test_the_accept_key_of_rfc_6455():
    request = parse_request(b"GET ///a/my%20cp/?x=1 HTTP/1.1\nsec-websocket-key: dGhlIHNhbXBsZSBub25jZQ==")
    assert (request.charger_id, request.version) == ("my cp", "ocpp1.6")
    assert b"Sec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=\r\n" in acceptance(request, request.version)


def test_under_overload_a_socket_handles_one_frame_and_stands_back():
    socket, reading = Collector(), []
    socket.transport.pause_reading = lambda: reading.append(False)
    socket.transport.resume_reading = lambda: reading.append(True)
    socket._turn.ends_s = 0
    socket.data_received(frame(TEXT, b"a") * 3)
    assert (len(socket.messages), reading) == (1, [False])
    for _ in range(3):
        socket.data_received(b"")
    assert (len(socket.messages), reading) == (3, [False, True])
