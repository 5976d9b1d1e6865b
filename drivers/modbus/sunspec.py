"""Finds where a SunSpec device keeps its models."""

import struct
from collections.abc import Awaitable, Callable

from drivers.modbus.bus import DeviceError, RefusedError

MARKER = b"SunS"
BASES = (40000, 50000, 0)
END = 0xFFFF
_MAX_MODELS = 100


async def discover(read: Callable[[int, int], Awaitable[bytes]]) -> dict[int, range]:
    """The addresses of each model, from its id on; of the first, if it occurs twice.

    `read` takes an address and a count of holding registers.
    """
    address = await _find_marker(read) + 2
    models: dict[int, range] = {}
    for _ in range(_MAX_MODELS):
        if address > 65534:
            break
        try:
            model, length = struct.unpack(">HH", await read(address, 2))
        except RefusedError:
            break  # Some devices end the chain with an exception, and some with a zero.
        if model in (END, 0):
            break
        models.setdefault(model, range(address, min(address + 2 + length, 65536)))
        address += 2 + length
    return models


async def _find_marker(read: Callable[[int, int], Awaitable[bytes]]) -> int:
    silence = None
    for base in BASES:
        try:
            if await read(base, 2) == MARKER:
                return base
        except RefusedError:
            pass
        except DeviceError as error:  # Some devices ignore an address they lack.
            silence = silence or error
    raise silence or DeviceError("no SunSpec marker at address 40000, 50000 or 0")
