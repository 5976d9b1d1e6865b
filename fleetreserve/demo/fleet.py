"""Writes the demo's configuration: a mixed fleet on free ports, with fresh secrets."""

import random
import secrets
import socket
from contextlib import ExitStack

from controller.clock import iso

# Repeated as often as needed. The first can discharge, so that even one charger has something to offer.
_KINDS = ("2.1", "quasar", "2.1", "1.6", "2.0.1", "2.1", "2.1", "quasar", "2.1", "1.6")
_DISCHARGE_KW = {"2.1": 11.0, "quasar": 7.4}
_BID_SHARE = 0.6


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [listener.getsockname()[1] for listener in held]


def configuration(chargers: int, now_utc_s: float, nominal_hz: float) -> str:
    kinds = [_KINDS[number % len(_KINDS)] for number in range(chargers)]
    http, ocpp, meter, *modbus = free_ports(3 + kinds.count("quasar"))
    cars = random.Random(1)
    tables = [
        f"""[service]
data_dir = "data"
http = "127.0.0.1:{http}"
token = "{secrets.token_urlsafe(24)}"

[product]
name = "fcr-ce"
nominal_hz = {nominal_hz:g}

[bid]
kw = {round(_BID_SHARE * sum(_DISCHARGE_KW.get(kind, 0) for kind in kinds))}

[[meter]]
driver = "modbus"
profile = "eastron-sdm630"
host = "127.0.0.1"
port = {meter}
frozen_s = 0  # A replayed file may well stand still.
emulate = false  # The demo serves this meter itself.

[ocpp]
listen = "127.0.0.1:{ocpp}"
"""
    ]
    for number, kind in enumerate(kinds, 1):
        discharge_kw = _DISCHARGE_KW.get(kind, 0)
        emulate = f"soc = {cars.uniform(0.35, 0.75):.2f}, delay_s = 0.3"
        if kind == "quasar":
            link = f'driver = "modbus"\nprofile = "wallbox-quasar"\nhost = "127.0.0.1"\nport = {modbus.pop()}'
        else:
            link = f'driver = "ocpp"\npassword = "{secrets.token_hex(16)}"'
            emulate += f', version = "{kind}"'
        departure = iso(now_utc_s // 900 * 900 + 900 * cars.randrange(24, 56))
        tables.append(
            f"""[[charger]]
id = "cp{number:0{len(str(chargers))}}"
{link}
max_charge_kw = {discharge_kw or 11}
max_discharge_kw = {discharge_kw}
vehicle = {{ capacity_kwh = {cars.choice((50, 60, 77))}, target_soc = 0.8, departure = {departure} }}
emulate = {{ {emulate} }}
"""
        )
    return "\n".join(tables)
