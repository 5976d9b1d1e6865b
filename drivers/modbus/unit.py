"""A device on a link, read and written by the names in its profile. Every write passes through here."""

import asyncio
import math
import struct
from collections.abc import Iterable
from typing import NamedTuple

from drivers.modbus import sunspec
from drivers.modbus.bus import DeviceError, IllegalAddressError, Link, RefusedError
from drivers.modbus.profile import Profile
from drivers.modbus.registers import MAX_READ_WORDS, Table, Value
from drivers.modbus.settings import ModbusLink


class ForbiddenWriteError(DeviceError):
    """The profile does not allow this write, so it was not sent."""


class Block(NamedTuple):
    """One read request."""

    table: Table
    start: int
    end: int
    names: tuple[str, ...]


def unit_id(settings: ModbusLink, profile: Profile, index: int = 0) -> int:
    """The unit id of the device's connector `index`, counted from 0."""
    first = profile.unit if settings.unit is None else settings.unit
    return first + index if profile.charger and profile.charger.unit_per_connector else first


class Unit:
    def __init__(
        self, link: Link, settings: ModbusLink, profile: Profile, index: int = 0, *, passive: bool = False
    ) -> None:
        self.link = link
        self.profile = profile
        self.id = unit_id(settings, profile, index)
        self.values: dict[str, Value] = {}
        """The newest value of each register that has been read."""
        self.models: dict[int, range] = {}
        self.timeout_s = settings.timeout_s
        self._index = index
        self._passive = passive
        self._addresses: dict[str, int] = {}
        self._written_at_s = -math.inf
        self._split: dict[Block, list[Block]] = {}

    def __str__(self) -> str:
        return f"{self.link.endpoint.address} unit {self.id}"

    def __contains__(self, name: str) -> bool:
        """The profile has this register and, for SunSpec, so has the device."""
        return name in self._addresses

    async def locate(self, *essential: str) -> None:
        """Works out the addresses, and makes sure that this is the device that the profile describes."""
        registers = self.profile.registers
        if any(register.model for register in registers.values()):
            self.models = await sunspec.discover(lambda start, count: self._read("holding", start, count))
        addresses = {}
        for name, register in registers.items():
            span = self.models.get(register.model, range(0)) if register.model else range(65536)
            offset = register.address + self._index * register.stride
            if offset + register.size <= len(span):
                addresses[name] = span[offset]
            elif name in essential:
                models = ", ".join(map(str, self.models)) or "none"
                raise DeviceError(f"{name} needs SunSpec model {register.model}; the device has {models}")
        self._addresses = addresses
        for name, register in registers.items():
            if register.expect and register.expect.lower() not in str(found := await self.get(name)).lower():
                raise DeviceError(
                    f"{name} reads {found!r}, without {register.expect!r}: is the profile right?"
                )

    def plan(self, names: Iterable[str], *, span_gaps: bool = True) -> list[Block]:
        """The fewest reads that the device allows for those of `names` it has, scale factors included."""
        profile, registers = self.profile, self.profile.registers
        wanted = {name for name in names if name in self}
        wanted |= {factor for name in wanted if (factor := registers[name].scale_factor) and factor in self}
        blocks: list[Block] = []
        for name in sorted(wanted, key=lambda name: (registers[name].table, self._addresses[name], name)):
            register, start = registers[name], self._addresses[name]
            block = Block(register.table, start, start + register.size, (name,))
            if blocks and blocks[-1].table == block.table:
                last = blocks[-1]
                # A SunSpec model has no holes, and a value must come in one read with its changing scale.
                gap = MAX_READ_WORDS if register.model else profile.max_gap_words * span_gaps
                same_model = registers[last.names[0]].model == register.model
                if (
                    same_model
                    and start - last.end <= gap
                    and block.end - last.start <= profile.max_read_words
                ):
                    blocks.pop()
                    block = Block(last.table, last.start, max(last.end, block.end), (*last.names, name))
            blocks.append(block)
        return blocks

    async def fetch(self, block: Block) -> dict[str, bytes]:
        """Firmware that refuses the unlisted words within a block is read around them from then on."""
        if block not in self._split:
            try:
                return await self._fetch_whole(block)
            except IllegalAddressError:
                if (parts := self.plan(block.names, span_gaps=False)) == [block]:
                    raise
                self._split[block] = parts
        raw: dict[str, bytes] = {}
        for part in self._split[block]:
            raw |= await self._fetch_whole(part)
        return raw

    async def _fetch_whole(self, block: Block) -> dict[str, bytes]:
        data = await self._read(block.table, block.start, block.end - block.start)
        offsets = {name: 2 * (self._addresses[name] - block.start) for name in block.names}
        return {name: data[at : at + 2 * self.profile.registers[name].size] for name, at in offsets.items()}

    def decode(self, raw: dict[str, bytes]) -> None:
        registers = self.profile.registers
        for name in sorted(raw, key=lambda name: registers[name].scale_factor is not None):
            factor = registers[name].scale_factor
            self.values[name] = registers[name].decode(raw[name], self.values.get(factor) if factor else 0)

    async def read(self, blocks: Iterable[Block]) -> None:
        raw: dict[str, bytes] = {}
        for block in blocks:
            raw |= await self.fetch(block)
        self.decode(raw)

    async def get(self, name: str) -> Value:
        await self.read(self.plan([name]))
        return self.values.get(name)

    async def holds(self, name: str, value: float) -> bool | None:
        """Whether a written register reads back as `value`. None if the profile has no way to read it."""
        readback = self.profile.registers[name].readback
        if readback is False:
            return None
        shown_in = name if readback is True else readback
        found = await self.get(shown_in)
        return isinstance(found, int | float) and abs(found - value) <= self.step(shown_in) / 2 + 1e-4

    async def read_all(self) -> dict[str, object]:
        """Every readable register; for one that is refused, the refusal."""
        found: dict[str, object] = {}
        for name, register in self.profile.registers.items():
            if name in self and register.readback is True:
                try:
                    found[name] = await self.get(name)
                except RefusedError as error:
                    found[name] = f"refused: {error}"
        return found

    def number(self, name: str) -> float | None:
        value = self.values.get(name)
        return None if isinstance(value, str) else value

    def step(self, name: str) -> float:
        """What one count of the register is worth, at the scale factor last read."""
        register = self.profile.registers[name]
        return register.step(max(min(int(self.number(register.scale_factor or "") or 0), 10), -10))

    @property
    def write_wait_s(self) -> float:
        """How long until the device wants another write."""
        return max(self._written_at_s + self.profile.write_gap_s - asyncio.get_running_loop().time(), 0.0)

    async def write(self, name: str, value: float) -> None:
        register = self.profile.registers[name]
        if self._passive or name not in self or not register.allows(value):
            raise ForbiddenWriteError(f"writing {value:g} to {name} is not allowed")
        exponent = await self.get(register.scale_factor) if register.scale_factor else 0
        if not isinstance(exponent, int) or abs(exponent) > 10:
            raise ForbiddenWriteError(f"{name} has no usable scale factor")
        try:
            data = register.encode(value, exponent)
        except ValueError as error:
            raise ForbiddenWriteError(f"{name}: {error}") from None
        if register.size == 1 and self.profile.write_function == 6:
            request = struct.pack(">BH", 6, self._addresses[name]) + data
        else:
            request = struct.pack(">BHHB", 16, self._addresses[name], register.size, len(data)) + data
        try:
            await self._request(request)
        finally:
            self._written_at_s = asyncio.get_running_loop().time()

    async def _read(self, table: Table, start: int, count: int) -> bytes:
        return (await self._request(struct.pack(">BHH", 3 if table == "holding" else 4, start, count)))[2:]

    async def _request(self, request: bytes) -> bytes:
        return await self.link.request(self.id, request, self.timeout_s, self.profile.request_gap_s)
