from datetime import time
from zoneinfo import ZoneInfo

import pytest

from drivers.mqtt.vehicle_settings import PublishedFlag, PublishedValue
from drivers.mqtt.vehicle_values import Blank, read_flag, read_value

PERCENT, LEAVES = {"scale": 0.01}, "departure_utc_s"
KEYED = PERCENT | {"field": "car.soc"}
MORNING_S = 1_896_071_400


def read(payload, name, keys):
    return read_value(payload, PublishedValue(topic="t", **keys), name, ZoneInfo("Europe/Berlin"))


@pytest.mark.parametrize(
    ("payload", "name", "keys", "value"),
    [
        (b"50", "soc", PERCENT, 0.5),
        (b' "50.0"\n', "soc", PERCENT, 0.5),
        (b'{"car": {"soc": "50"}}', "soc", KEYED, 0.5),
        (b'{"car": {"soc": null}}', "soc", KEYED, Blank.NONE),
        (b'{"car": {"range": 9}}', "soc", KEYED, Blank.UNKNOWN),
        (b"unavailable", "soc", KEYED, Blank.UNKNOWN),
        *[(text, "soc", PERCENT, Blank.NONE) for text in (b"", b"null", b'""', b"0", b"None")],
        *[(text, "soc", PERCENT, Blank.UNKNOWN) for text in (b"unknown", b'"unavailable"', b"NaN")],
        (b"1896071400", LEAVES, {}, MORNING_S),
        (b"1896071400000", LEAVES, {"scale": 0.001}, MORNING_S),
        (b'"2030-01-31T06:30:00Z"', LEAVES, {}, MORNING_S),
        (b"2030-01-31 07:30:00", LEAVES, {}, MORNING_S),
        (b"7:30", LEAVES, {}, time(7, 30)),
        (b'"07:30:00"', LEAVES, {}, time(7, 30)),
        *[
            (text, LEAVES, {}, Blank.NONE)
            for text in (b"0", b"-62135596800", b"0001-01-01T00:00:00Z", b"1970-01-01 01:00", b"00:00:00")
        ],
    ],
)
def test_the_forms_of_a_value(payload, name, keys, value):
    assert read(payload, name, keys) == value


@pytest.mark.parametrize(
    ("payload", "name", "keys"),
    [
        *[(text, "soc", {}) for text in (b"50", b"-0.1", b"inf", b"true", b"07:30", b"\xff", b"[1]")],
        (b"{oops", "soc", KEYED),
        (b'"0.' + b"1" * 200 + b'"', "soc", {}),
        (b"60000", "capacity_kwh", {}),
        *[(text, LEAVES, {}) for text in (b"25:00", b"soon", b"1896071400000", b"-inf")],
    ],
)
def test_what_is_no_value(payload, name, keys):
    with pytest.raises(ValueError, match=r"it |the value"):
        read(payload, name, keys)


def test_flags():
    plain, named = PublishedFlag(topic="t"), PublishedFlag(topic="t", one_of=["Home"])
    texts = (b"true", b"ON", b"1", b"false", b"off", b"", b"unavailable")
    assert [read_flag(text, plain) for text in texts] == [True] * 3 + [False] * 3 + [None]
    assert [read_flag(text, named) for text in (b'"home"', b"Work", b"")] == [True, False, False]
    with pytest.raises(ValueError, match="one_of"):
        read_flag(b"Home", plain)
