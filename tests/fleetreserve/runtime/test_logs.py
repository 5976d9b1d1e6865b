import json
import logging
import sys

import pytest

from fleetreserve.runtime.process import _OneLine

FORGED = 'x\n2030-01-01T00:00:00Z INFO    forged\r\x1b[2J\x85\u2028\ud800"}'


def line(text, as_json):
    try:
        raise ValueError(text)
    except ValueError:
        entry = logging.LogRecord("drivers.ocpp", logging.ERROR, "", 0, "got %s", (text,), sys.exc_info())
    entry.created, entry.msecs = 86400.25, 250
    return _OneLine(as_json).format(entry)


@pytest.mark.parametrize("as_json", [False, True])
@pytest.mark.parametrize("text", [FORGED, "x" * 10**6], ids=["forged", "long"])
def test_an_entry_is_one_bounded_line(text, as_json):
    assert line(text, as_json).isprintable() and len(line(text, as_json)) < 11_000


def test_both_forms_keep_the_text():
    assert line("a\nb", False).startswith("1970-01-02T00:00:00Z ERROR   got a\\nb Traceback")
    entry = json.loads(line(FORGED, True))
    assert entry.pop("exception").endswith(f"ValueError: {FORGED}")
    time = "1970-01-02T00:00:00.250Z"
    assert entry == {"time": time, "level": "error", "logger": "drivers.ocpp", "message": f"got {FORGED}"}
