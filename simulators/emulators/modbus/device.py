"""What emulated chargers and meters share: a profile's registers laid out in an address space."""

import struct
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from drivers.modbus import sunspec
from drivers.modbus.profile import Profile
from drivers.modbus.registers import Register, Table
from simulators.emulators.settings import FaultKind

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE = 1, 2, 3, 4
_MODEL_LENGTHS = {1: 66, 203: 105, 213: 124, 701: 153, 702: 50, 704: 65, 713: 7, 715: 7}

Values = dict[str, float | str]


class ModbusError(Exception):
    """Answered with this exception code."""

    def __init__(self, code: int) -> None:
        self.code = code


class Place(NamedTuple):
    address: int
    connector: int
    name: str
    register: Register


def _model_chain(profile: Profile) -> tuple[dict[int, int], dict[int, bytes]]:
    """The address of each SunSpec model, and the marker and headers by address."""
    lengths: dict[int, int] = {}
    for register in profile.registers.values():
        if model := register.model:
            least = lengths.get(model, _MODEL_LENGTHS.get(model, 0))
            lengths[model] = max(least, register.address + register.size - 2)
    if not lengths:
        return {}, {}
    address = sunspec.BASES[0] + 2
    starts, headers = {}, {sunspec.BASES[0]: sunspec.MARKER}
    for model, length in sorted(({1: _MODEL_LENGTHS[1]} | lengths | {sunspec.END: 0}).items()):
        starts[model], headers[address] = address, struct.pack(">HH", model, length)
        address += 2 + length
    return starts, headers


def _fits(register: Register, value: float | str, exponent: int) -> bool:
    try:
        register.encode(value, exponent)
    except ValueError:
        return False
    return True


class EmulatedDevice(ABC):
    """One unit id. `connectors` are the device's own, counted from 0."""

    def __init__(self, profile: Profile, connectors: Iterable[int] = (0,)) -> None:
        self.profile = profile
        starts, self._headers = _model_chain(profile)
        self._factors = {register.scale_factor for register in profile.registers.values()}
        self._places = [
            Place(
                starts.get(register.model or 0, 0) + register.address + index * register.stride,
                index,
                name,
                register,
            )
            for index in connectors
            for name, register in profile.registers.items()
        ]

    @abstractmethod
    def has(self, kind: FaultKind) -> bool:
        """Whether this fault is in force."""

    @abstractmethod
    def values(self, connector: int) -> Values:
        """What the registers hold, by name and in our units. Any other reads zero."""

    def advance(self) -> None:  # noqa: B027
        """Catches up with the time that has passed."""

    def heard(self) -> None:  # noqa: B027
        """A request has arrived."""

    def store(self, connector: int, name: str, value: float) -> None:
        raise ModbusError(ILLEGAL_ADDRESS)

    def _exponent(self, factor: str | None, values: Mapping[str, float | str]) -> int:
        """The finest scale at which all values fit: like real devices, it changes with the load."""
        if factor is None:
            return 0
        users = {name: each for name, each in self.profile.registers.items() if each.scale_factor == factor}
        if any(register.writable for register in users.values()):
            return 0
        fitting = (e for e in range(-3, 10) if all(_fits(users[n], values.get(n, 0), e) for n in users))
        return next(fitting, 0)

    def _encode(self, place: Place, values: Values) -> bytes:
        register = place.register
        if register.type == "string":
            return register.encode(str(values.get(place.name, register.expect or "")))
        value = (
            self._exponent(place.name, values) if place.name in self._factors else values.get(place.name, 0)
        )
        try:
            return register.encode(value, self._exponent(register.scale_factor, values))
        except ValueError:  # Such as noise below zero in an unsigned register.
            return register.encode(0)

    def read(self, table: Table, start: int, count: int) -> bytes:
        if not 1 <= count <= self.profile.max_read_words:
            raise ModbusError(ILLEGAL_VALUE)
        pieces = dict(self._headers) if table == "holding" else {}
        values: dict[int, Values] = {}
        for place in self._places:
            register = place.register
            inside = start - register.size < place.address < start + count
            if inside and register.table == table and register.readback is True:
                if place.connector not in values:
                    values[place.connector] = self.values(place.connector)
                # A profile may have several names for one address, of which only one has a value.
                if not any(pieces.get(place.address, b"")):
                    pieces[place.address] = self._encode(place, values[place.connector])
        words = {
            address + at // 2: data[at : at + 2]
            for address, data in pieces.items()
            for at in range(0, len(data), 2)
        }
        if words.keys().isdisjoint(range(start, start + count)):
            raise ModbusError(ILLEGAL_ADDRESS)
        return b"".join(words.get(address, b"\0\0") for address in range(start, start + count))

    def write(self, start: int, data: bytes) -> None:
        places = [
            place
            for place in self._places
            if place.address == start and place.register.writable and 2 * place.register.size == len(data)
        ]
        if not places:
            raise ModbusError(ILLEGAL_ADDRESS)
        taken = [
            (connector, name, value)
            for _, connector, name, register in places
            if isinstance(value := register.decode(data), int | float) and register.allows(value)
        ]
        if not taken:
            raise ModbusError(ILLEGAL_VALUE)
        for connector, name, value in taken:
            self.store(connector, name, value)
