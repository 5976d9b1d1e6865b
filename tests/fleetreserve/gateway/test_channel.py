"""Which messages get through, and what a body may hold."""

import zlib

import numpy as np
import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.clock import VirtualClock
from controller.fleet.table import Fleet
from drivers.mqtt.session import Message
from fleetreserve.gateway.hub import mirror
from fleetreserve.gateway.protocol import channel
from fleetreserve.gateway.protocol.channel import LIFE_S, MAX_PER_S, TIMEOUT_S, Channel, Refused
from fleetreserve.gateway.protocol.wire import REPORT_COLUMNS, Entry, Measured, Report, Roster, decode, encode


class End:
    def __init__(self, clock):
        self.channel = Channel(self, "topic", clock)

    def publish(self, topic, payload, **_):
        self.sent = Message(topic, payload, False)

    def say(self, body=b"hello"):
        self.channel.send(body)
        return self.sent

    def hear(self, message):
        try:
            opened = self.channel.open(message)
        except Refused as refusal:
            return refusal.cause
        if opened is not None:
            self.channel.accept(opened[0])
        return opened and opened[1]


def acquainted():
    clock = VirtualClock(1e9)
    near, far = End(clock), End(clock)
    assert far.hear(near.say()) is None
    assert near.hear(far.say()) == far.hear(near.say()) == b"hello"
    return clock, near, far


@settings(max_examples=60, deadline=None)
@given(st.lists(st.tuples(st.floats(0, 4), st.integers(0, 6), st.booleans()), max_size=30))
def test_whatever_the_network_does_accepted_messages_are_fresh_and_in_order(steps):
    clock, near, far = acquainted()
    sent, newest = [], -1
    for wait_s, back, answered in steps:
        sent.append((clock.monotonic(), far.say(str(len(sent)).encode())))
        clock.advance(wait_s)
        sent_s, message = sent[max(len(sent) - 1 - back, 0)]
        if isinstance(body := near.hear(message), bytes):
            assert int(body) > newest and clock.monotonic() - sent_s <= LIFE_S + 0.05
            newest = int(body)
        if answered:
            far.hear(near.say())


def test_a_restart_of_either_side_voids_what_came_before():
    clock, near, far = acquainted()
    old, reborn = far.say(), End(clock)
    assert End(clock).hear(old) is None
    assert near.hear(reborn.say()) == "impostor"
    clock.advance(TIMEOUT_S + 0.1)
    assert near.hear(reborn.say()) is None
    assert reborn.hear(near.say()) == near.hear(reborn.say()) == b"hello"
    assert near.hear(old) == near.hear(far.say()) == "impostor"


def test_one_way_stays_provably_fresh_for_hours():
    clock, near, far = acquainted()
    clock.advance(4 * 3600)
    assert near.hear(far.say()) == b"hello"
    assert clock.monotonic() - near.channel.answered_s == 4 * 3600


def test_each_kind_of_bad_message_is_named():
    clock, near, far = acquainted()
    good = far.say()
    line, _, deflated = good.payload.partition(b"\n")

    def changed(**fields):
        return orjson.dumps(orjson.loads(line) | fields) + b"\n" + deflated

    for payload, cause in [
        *((junk, "malformed") for junk in (b"", b"[]", b"7\n", b"\xff\x00", b"[" * 5000, line)),
        (changed(clock_s=-1), "malformed"),
        (changed(version=2), "version"),
        (changed(sequence=0), "repeated"),
        (changed(echo=[orjson.loads(line)["echo"][0], 99, 0]), "late"),
        (good.payload + bytes(channel.MAX_BYTES), "oversized"),
        (line + b"\n" + zlib.compress(bytes(channel.MAX_INFLATED_BYTES + 9), 1), "oversized"),
    ]:
        assert near.hear(good._replace(payload=payload)) == cause
    assert near.hear(good._replace(retained=True)) == "retained"
    assert near.hear(good) == b"hello"
    clock.advance(1)
    assert [near.hear(far.say()) for _ in range(MAX_PER_S + 1)][-2:] == [b"hello", "flood"]
    clock.advance(1)
    assert near.hear(far.say()) == b"hello"


def roster(*names):
    entries = [Entry(name, 1, False, None, (1, 2, 3), 230, "", "", "") for name in names]
    return Roster.model_construct(connectors=entries, sites=[])


def report(names=("x",), **columns):
    fields = {"linked": True, "withdrawn": False, "metering": True, "skew_s": 0, "sites": [], "backfill": []}
    body = Report.model_construct(
        digest="d", roster=roster(*names), latest=Measured(50, None, 0, 0, 0), **fields
    )
    return encode(body, {name: np.full(len(names), columns.get(name, 0.5)) for name in REPORT_COLUMNS})


def test_a_sender_clips_and_a_receiver_refuses_impossible_values():
    _, table = decode(Report, report(capacity_kwh=0, min_charge_kw=1e30, soc=np.nan))
    assert (table["capacity_kwh"][0], table["min_charge_kw"][0]) == (1e-3, 1e4)
    assert np.isnan(table["soc"][0])
    for bad in (
        report(max_charge_kw=np.nan),
        report()[:-8] + np.float64(np.inf).tobytes(),
        report()[:-8],
        report(["x", "x"]),
        report(["other:x"]),
        report(["x\n"]),
    ):
        with pytest.raises(Refused):
            decode(Report, bad)


def test_a_mirror_keeps_rows_by_name_and_bounds_their_number(monkeypatch):
    fleet = Fleet(VirtualClock())
    shown = mirror.Mirror(fleet, "g", 1.0, errands=None)
    for names, rows in (("xy", [0, 1]), ("zy", [2, 1]), ("yx", [1, 0])):
        body, table = decode(Report, report(names))
        shown.check(body.roster, table, [])
        shown.set_roster(body.roster)
        shown.update(body, table, 0.0, 9)
        assert shown.rows.tolist() == rows
        assert {c.spec.id for c in fleet.connectors if not fleet.retired[c.row]} == {f"g:{n}" for n in names}
    monkeypatch.setattr(mirror, "_MAX_NAMES", 4)
    for announced in (roster("v", "w"), roster("x")):
        with pytest.raises(Refused):
            shown.check(announced, table, [])


def test_a_sender_cannot_give_its_message_a_longer_life():
    clock, near, far = acquainted()
    message = far.say()
    line, _, deflated = message.payload.partition(b"\n")
    lasting = orjson.dumps(orjson.loads(line) | {"life_s": 60}) + b"\n" + deflated
    clock.advance(LIFE_S + 1)
    assert near.hear(message._replace(payload=lasting)) == "late"


def test_a_few_large_messages_are_a_flood_too(monkeypatch):
    clock, near, far = acquainted()
    monkeypatch.setattr(channel, "MAX_INFLATED_BYTES_PER_S", 200)
    clock.advance(1)
    assert [near.hear(far.say(bytes(100))) for _ in range(3)] == [bytes(100), bytes(100), "flood"]


def mirrored(names, budget=9, **columns):
    fleet = Fleet(VirtualClock())
    shown = mirror.Mirror(fleet, "g", 1.0, errands=None)
    shown.set_roster(roster(*names))
    shown.update(*decode(Report, report(names, **columns)), 100.0, budget)
    return fleet, shown


def test_a_measurement_stamped_after_its_report_does_not_stay_fresh():
    fleet, _ = mirrored("x", power_at_s=5000)
    assert fleet.power_at_s[0] == fleet.clock.monotonic()


def test_a_new_cars_measurements_are_not_taken_for_the_last_ones_while_it_waits_its_turn():
    fleet, shown = mirrored("xy", session=1, soc=0.25)
    shown.update(*decode(Report, report("xy", session=2, soc=0.75)), 100.0, 1)
    shown.show(attached=True)
    assert (fleet.soc.tolist(), fleet.online.tolist()) == ([0.75, 0.25], [True, False])
