"""A SCADA master made of `c104`, which is GPL and so runs only here: `python c104_client.py PORT`.

It answers each JSON line with one, and ends when its input does. It is asked for what it has
received, so that no Python code runs in the library's threads.
"""

import json
import os
import sys
import threading
import time
from datetime import UTC, datetime

import c104

COMMANDS = {
    "float": (c104.Type.C_SE_NC_1, c104.Type.C_SE_TC_1, c104.ShortCmd, float),
    "int16": (c104.Type.C_SE_NB_1, c104.Type.C_SE_TB_1, c104.ScaledCmd, c104.Int16),
    "normalized": (c104.Type.C_SE_NA_1, c104.Type.C_SE_TA_1, c104.NormalizedCmd, c104.NormalizedFloat),
    "single": (c104.Type.C_SC_NA_1, c104.Type.C_SC_TA_1, c104.SingleCmd, bool),
    "double": (c104.Type.C_DC_NA_1, c104.Type.C_DC_TA_1, c104.DoubleCmd, lambda on: c104.Double(1 + on)),
}

TIMEOUT_S = 5
client = c104.Client(tick_rate_ms=50, command_timeout_ms=1000 * TIMEOUT_S)
connection = client.add_connection(ip="127.0.0.1", port=int(sys.argv[1]), init=c104.Init.INTERROGATION)
station = connection.add_station(common_address=1)


def start_data_transfer():
    """Now and then `c104` connects and sends nothing at all, also to a bare socket."""
    while True:
        was_muted = connection.state == c104.ConnectionState.OPEN_MUTED
        time.sleep(0.3)
        if was_muted and connection.state == c104.ConnectionState.OPEN_MUTED:
            connection.unmute()


def values():
    return {
        point.io_address: {
            "value": float(getattr(point.value, "value", point.value)),
            "quality": point.quality.value,
            "type": point.type.value,
            "utc_s": point.recorded_at and point.recorded_at.timestamp(),
        }
        for point in station.points
        if point.quality is not None
    }


def write(address, value, kind="float", select=False, utc_s=None):
    plain, timed, command, convert = COMMANDS[kind]
    if station.get_point(address):
        station.remove_point(address)
    mode = c104.CommandMode.SELECT_AND_EXECUTE if select else c104.CommandMode.DIRECT
    point = station.add_point(io_address=address, type=plain if utc_s is None else timed, command_mode=mode)
    point.info = command(convert(value), recorded_at=utc_s and datetime.fromtimestamp(utc_s, UTC))
    return point.transmit(cause=c104.Cot.ACTIVATION)


def answer(action, arguments):
    """`c104` misses an answer that comes before it has begun to wait. Its timeout is then no refusal."""
    for _ in range(4):
        began_s = time.monotonic()
        result = action(**arguments)
        if result is not False or time.monotonic() - began_s < TIMEOUT_S:
            return result
    raise TimeoutError("the outstation does not answer")


ACTIONS = {
    "values": values,
    "write": write,
    "read": lambda address: station.get_point(address).read(),
    "clock_sync": lambda: connection.clock_sync(common_address=1),
    "test": lambda: connection.test(common_address=1),
}

client.start()
threading.Thread(target=start_data_transfer, daemon=True).start()
for line in sys.stdin:
    request = json.loads(line)
    print(json.dumps(answer(ACTIONS[request.pop("do")], request)), flush=True)
os._exit(0)  # Without waiting for the library's threads.
