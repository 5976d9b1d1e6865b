"""One connector of a Modbus charger: takes control, polls, passes setpoints on, and lets go."""

import asyncio
import contextlib
import logging
import math
from collections import deque

from controller.fleet.connector import Connector
from controller.fleet.interfaces import SiteReading, Vehicle
from controller.sites.reservation import borrows, loan_life_s
from drivers.modbus.bus import DeviceError, RefusedError
from drivers.modbus.commands import Write, describe, setpoint_writes
from drivers.modbus.failsafe import Failsafe
from drivers.modbus.health import Health
from drivers.modbus.meters import GridMeter
from drivers.modbus.profile import CHARGER_READINGS, CURRENTS, IDENTITY, ChargerProfile
from drivers.modbus.registers import Value
from drivers.modbus.runaway import Retreat
from drivers.modbus.unit import Block, ForbiddenWriteError, Unit

log = logging.getLogger(__name__)

CHECK_S = 15.0
"""How often settings are read back and a stopped session is woken."""
# Real chargers miss a setpoint, zero included, by up to 0.7 kW. That is an offset and no runaway.
_FLOWING_KW = 0.75
_FADING_S = 20.0
_RUNAWAYS_UNTIL_FAULT = 2
_FAULT_CHARACTERS = 200
_METER_MAX_AGE_S = 3.0


class Charger:
    """Deadlines run on the fleet's clock; the pace of requests runs on the event loop's."""

    def __init__(
        self,
        unit: Unit,
        charger: ChargerProfile,
        connector: Connector,
        poll_s: float,
        *,
        passive: bool,
        meter: GridMeter | None = None,
    ) -> None:
        self.unit = unit
        self.connector = connector
        self.meter = meter
        """On its grid side. The caller runs it."""
        self._charger = charger
        self._poll_s = self._sample_s = poll_s
        self._passive = passive
        self._now = connector.fleet.clock.monotonic
        self._name = f"charger {connector.spec.id!r} connector {connector.spec.connector}"
        self.health = Health(f"{self._name} at {unit}", poll_s, unit.timeout_s)
        self._fed_by_traffic = charger.watchdog is not None and charger.watchdog.fed_by == "traffic"
        self._fast: list[Block] = []
        self._slow: list[Block] = []
        self._ready = False
        self._taken = False
        self._check_at_s = -math.inf
        self._failsafe = Failsafe(unit, charger, connector, self._name, passive=passive)
        self._target_kw: float | None = None
        self._unsent = False
        self._writes: deque[Write] = deque()
        self._started = False
        self._discharge_until_s = self._loan_until_s = -math.inf
        self._discharging_since_s = math.inf
        self._discharged_s = -math.inf
        self._retreat = Retreat(connector)
        self._runaways = 0
        self._contrary = self._at_rest = False
        self._heartbeat = -1
        self._refusal = ""
        self._errors: dict[str, Value] = {}
        self._wake = asyncio.Event()

    def set_power(self, power_kw: float) -> None:
        if self._passive:
            return
        self._target_kw = power_kw if math.isfinite(power_kw) else 0.0
        if self._target_kw < 0:
            self._discharge_until_s = self._now() + self.connector.spec.watchdog_s
        else:
            self._discharge_until_s = min(self._discharge_until_s, self._now())
        self._loan_until_s = self._now() + loan_life_s(self.connector.spec, self._min_interval_s)
        self._unsent = True
        self._wake.set()

    def share_changed(self) -> None:
        self.recheck()

    def recheck(self) -> None:
        """The spec may have changed."""
        self._check_at_s = -math.inf

    async def run(self) -> None:
        """May be cancelled and called again. What was seen before such a pause says nothing of now."""
        self._ready, self._at_rest, self._discharging_since_s = False, False, math.inf
        loop_time = asyncio.get_running_loop().time
        while True:
            began_s = loop_time()
            try:
                await self._stop_runaway()
                await self._cycle()
                self.health.succeeded()
                await self._serve_commands(began_s + self._poll_s)
            except Exception as error:
                retry_s = self.health.failed(error)
                if self.health.offline:
                    self._go_offline()
                await asyncio.sleep(retry_s)

    async def release(self, *, read_back: bool = False) -> list[str]:
        """Leaves the car charging at its fallback power, and returns what kept it from doing so in full.

        Call once `run` has ended. `read_back` doubles the requests, for which a shutdown has no time.
        """
        if not self._taken:
            return []
        try:
            return await self._let_go(read_back)
        except DeviceError:  # The connection may have died unnoticed; the second try has a new one.
            return await self._let_go(read_back)

    async def _let_go(self, read_back: bool) -> list[str]:
        async def put(write: Write) -> None:
            await self.unit.write(*write)
            # Read at once, since handing the charger back may reset what was written before.
            if read_back and await self.unit.holds(*write) is False:
                raise RefusedError("it reads back otherwise")

        spec, charger, share_kw = self.connector.spec, self._charger, self.connector.share_kw
        self._started = False
        self._plan(0.0 if self._contrary else share_kw)
        setpoint, *starting = self._writes
        last = charger.release | (charger.hand_back if share_kw >= spec.max_charge_kw else {})
        shortfalls = []
        if last and (self._runaways or self._contrary):
            last = {}
            shortfalls.append("it has discharged when told not to, so it keeps its watchdog")
        for write in (setpoint, *starting, *map(Write._make, last.items())):
            try:
                await put(write)
            except (RefusedError, ForbiddenWriteError) as error:
                cause = f"it does not take {write.name} = {write.value:g} ({error})"
                if write is setpoint:  # Ending here leaves the watchdog armed.
                    raise RefusedError(cause) from None
                # A session that is running may refuse to be started.
                if write not in starting or charger.is_halted(self.unit.values):
                    shortfalls.append(cause)
        return shortfalls

    def _go_offline(self) -> None:
        self.connector.set_online(False)
        self._ready = self._started = False
        if self._is_discharge_commanded():
            self._discharging_since_s = min(self._discharging_since_s, self._now())
            self.set_power(0.0)
        elif self._is_loan_commanded():
            self._fall_back()

    def _fall_back(self) -> None:
        """The driver does this itself, since its polling would keep the device's watchdog fed."""
        self.set_power(self.connector.vehicle_share_kw)
        self.connector.resend()

    @property
    def _min_interval_s(self) -> float:
        return float(self.connector.fleet.min_interval_s[self.connector.row])

    def _is_loan_commanded(self) -> bool:
        return self._target_kw is not None and borrows(self.connector, self._target_kw)

    def _is_discharge_commanded(self) -> bool:
        return self._target_kw is not None and self._target_kw < 0

    async def _cycle(self) -> None:
        unit, loop_time = self.unit, asyncio.get_running_loop().time
        if not self._ready:
            if self._fed_by_traffic and self._taken:
                # A device that hears us but is not heard has its watchdog fed by every try, so each try
                # begins with the write that ends its discharge or its loan.
                await self._flush()
            await self._set_up()
        elif self._now() >= self._check_at_s:
            await self._check()
        began_s, raw = loop_time(), dict[str, bytes]()
        for block in self._fast:
            if self._ready:
                await self._flush()
            raw |= await unit.fetch(block)
        unit.decode(raw)
        self._sample_s = max(self._poll_s, round(loop_time() - began_s))
        self._report()
        self._ready = True
        if "heartbeat" in unit and self._taken and self._heartbeat != int(self._now()) % 65536:
            self._heartbeat = int(self._now()) % 65536
            await self._try_write(Write("heartbeat", self._heartbeat))

    async def _set_up(self) -> None:
        unit, registers = self.unit, self.unit.profile.registers
        await unit.locate("power_kw", unit.profile.setpoint)
        names = {*CHARGER_READINGS, *self._charger.states.registers} & registers.keys()
        self._fast = unit.plan(name for name in names if not registers[name].slow)
        self._slow = unit.plan(name for name in names if registers[name].slow)
        factors = (register.scale_factor or "" for register in registers.values() if register.writable)
        for block in unit.plan([*IDENTITY, *factors]):
            with contextlib.suppress(RefusedError):
                await unit.read([block])
        # A unit that refuses to be polled would otherwise have its settings written at every try.
        await unit.read(self._fast)
        self._started = False
        self._taken = not self._passive
        await self._check()
        if self._charger.discharge and self._target_kw is None and not self._passive:
            # An earlier run may have left a discharge behind, which our polling would now keep alive.
            name = unit.profile.setpoint
            left = await unit.get(name if unit.profile.registers[name].readback is True else "power_kw")
            if self._target_kw is None and isinstance(left, int | float) and left < 0:
                self.set_power(0.0)

    async def _check(self) -> None:
        """Puts the standing settings right: a reboot, an app or a second client may have changed them."""
        self._check_at_s = self._now() + CHECK_S
        for block in self._slow:
            with contextlib.suppress(RefusedError):  # Older firmware lacks some; the rest still works.
                await self.unit.read([block])
        if await self._failsafe.enforce(connecting=not self._ready):
            self._started = False
            self.connector.resend()
        wanted_kw = self._target_kw is not None and (self._target_kw or self._charger.idle_kw)
        if wanted_kw and self._charger.is_halted(self.unit.values):
            self._started, self._unsent = False, True

    def _report(self) -> None:
        unit, connector, states = self.unit, self.connector, self._charger.states
        fleet, row, number = connector.fleet, connector.row, unit.number
        was_plugged, error_state = bool(fleet.plugged[row]), states.holds("faulted", unit.values)
        # An error that takes the place of the state says nothing of the plug.
        plugged = not states.holds("unplugged", unit.values) and (was_plugged or not error_state)
        self._watch_errors()
        if plugged != was_plugged:
            self._started, self._runaways = False, 0
            connector.resend()
            if not plugged and self._target_kw:
                self.set_power(0.0)  # The next car must not inherit this one's setpoint.
        if not plugged and self._target_kw is None and connector.spec.site is not None:
            self.set_power(0.0)  # One that has never had a setpoint would give its first car full power.
        at_grid = self._grid_reading()
        connector.set_device(
            describe(
                unit,
                self._charger,
                connector.spec,
                self._failsafe.timeout_s,
                self._failsafe.fallback_kw,
                self._sample_s,
                metered=at_grid is not None,
            )
        )
        connector.set_online(True)
        connector.set_plugged(plugged)
        fault = states.fault(unit.values)
        if not fault and self._runaways >= _RUNAWAYS_UNTIL_FAULT:
            fault = "it discharges although told not to; check the signs in its profile"
        connector.set_faulted(bool(fault), fault[:_FAULT_CHARACTERS])
        # By its own power, since a meter may also see a battery or solar panels feed in.
        self._watch_direction(number("power_kw") or 0.0)
        if not plugged:
            return
        discharge_kw = 0 if states.holds("charge_only", unit.values) else number("max_discharge_kw")
        connector.set_vehicle(
            Vehicle(
                capacity_kwh=number("capacity_kwh"),
                max_charge_kw=number("max_charge_kw"),
                max_discharge_kw=None if discharge_kw is None else max(discharge_kw, 0),
                min_charge_kw=number("min_charge_kw"),
                min_discharge_kw=number("min_discharge_kw"),
            )
        )
        if at_grid is not None:
            # The unit's own currents and energy register would contradict the meter.
            connector.measure(soc=number("soc"))
            connector.measure(at_grid.power_kw, currents_a=at_grid.currents_a, at_s=at_grid.at_s)
            return
        # A single-phase unit reports its other phases as not-a-number.
        l1, l2, l3 = (number(name) for name in CURRENTS)
        currents_a = None if l1 is None else (l1, l2 or 0.0, l3 or 0.0)
        connector.measure(number("power_kw"), number("soc"), number("energy_kwh"), currents_a)

    def _grid_reading(self) -> SiteReading | None:
        reading = self.meter.latest() if self.meter else None
        return reading if reading and self._now() - reading.at_s <= _METER_MAX_AGE_S else None

    def _watch_errors(self) -> None:
        errors = self._charger.states.errors(self.unit.values)
        # A register's bits may flicker with every poll, so only its first value is logged.
        for name in sorted(errors.keys() - self._errors.keys()):
            log.warning("%s is faulted: %s reads %s", self._name, name, errors[name])
        if self._errors and not errors:
            # What it refused meanwhile, as under local control, it may take now.
            self._failsafe.forget_refusals()
            self._started = False
            self.recheck()
            self.connector.resend()
        self._errors = errors

    @property
    def _unwanted_from_s(self) -> float:
        return max(self._discharge_until_s, self._discharging_since_s)

    def _watch_direction(self, power_kw: float) -> None:
        now_s, discharging = self._now(), power_kw < -_FLOWING_KW
        # A discharge that fades slowly crosses the threshold more than once, which is no new beginning.
        begins = discharging and self._at_rest
        faded = power_kw > -_FLOWING_KW / 2 or now_s - self._discharged_s > _FADING_S
        self._at_rest = not discharging and (self._at_rest or faded)
        if discharging:
            self._discharged_s = now_s
        self._discharging_since_s = min(self._discharging_since_s, now_s) if discharging else math.inf
        self._retreat.see(now_s, self._unwanted_from_s, power_kw)
        if (self._target_kw or 0) <= 0:
            return
        # If "charge" makes it discharge, then so would the fallback setpoint, with nobody left to end it.
        if begins and now_s > self._discharge_until_s + self.connector.spec.watchdog_s:
            self._contrary = True
        elif power_kw > _FLOWING_KW:
            self._contrary = False

    async def _serve_commands(self, until_s: float) -> None:
        loop_time = asyncio.get_running_loop().time
        while True:
            self._wake.clear()
            await self._flush()
            if (wait_s := until_s - loop_time()) <= 0:
                return
            if self._writes:
                wait_s = min(wait_s, self.unit.write_wait_s)
            if self._is_discharge_commanded():
                wait_s = min(wait_s, self._discharge_until_s - self._now())
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(wait_s):
                    await self._wake.wait()

    async def _flush(self) -> None:
        """Writes the newest command, as far as the device's pace allows."""
        if self._is_discharge_commanded() and self._now() >= self._discharge_until_s:
            log.warning("%s: the discharge command was not renewed; falling back to charging", self._name)
            self.unit.link.counters["lapsed_discharges"] += 1
            self._fall_back()
        elif self._is_loan_commanded() and self._now() >= self._loan_until_s:
            self._fall_back()
        if self._unsent and self._target_kw is not None and not self.unit.write_wait_s:
            fleet, row = self.connector.fleet, self.connector.row
            lowest_kw = -fleet.max_discharge_kw[row] if self._ready else 0.0
            power_kw = min(max(self._target_kw, lowest_kw), fleet.max_charge_kw[row])
            power_kw /= self.connector.phase_share
            self._plan(0.0 if self._runaways >= _RUNAWAYS_UNTIL_FAULT else float(power_kw))
        while self._writes and not self.unit.write_wait_s:
            # It leaves the queue only once answered, so a write that is lost is sent again.
            if not await self._try_write(self._writes[0]) and not self._starts(self._writes[0]):
                self._writes.clear()
                self._started = False
                self.connector.resend()
                return
            self._writes.popleft()

    def _starts(self, write: Write) -> bool:
        return write in self._charger.start.items() or write in self._charger.wake.items()

    def _plan(self, power_kw: float) -> None:
        charger, connector = self._charger, self.connector
        writes = setpoint_writes(self.unit, charger, connector.spec, power_kw)
        starting = [write for write in self._writes if self._starts(write)]
        if dict(writes) == charger.stop:
            self._started = False
        elif not self._started and not charger.states.holds("unplugged", self.unit.values):
            start = charger.starting_writes(self.unit.values)
            writes += [Write(*item) for item in start.items() if item[0] in self.unit]
            self._started = True
        elif starting and self.unit.profile.write_gap_s:
            # On a device that takes one write per command, a stream of setpoints would starve the start.
            writes = starting + writes
        else:
            writes += starting
        self._writes, self._unsent = deque(writes), False

    async def _try_write(self, write: Write) -> bool:
        try:
            await self.unit.write(*write)
        except (RefusedError, ForbiddenWriteError) as error:
            if str(error) != self._refusal:
                self._refusal = str(error)
                log.warning("%s refuses %s: %s", self._name, write.name, error)
            return False
        if write.name == self.unit.profile.setpoint and self._failsafe.presets.note_setpoint():
            self.recheck()
        return True

    async def _stop_runaway(self) -> None:
        """Ends a discharge that nobody wants: the device ignores us, the profile's sign is wrong, or it was
        discharging when it last answered."""
        if self._passive or not self._retreat.is_overdue(self._now(), self._unwanted_from_s):
            return
        if self._ready:
            log.error("%s discharges although told not to; check the signs in its profile", self._name)
            self.unit.link.counters["runaways"] += 1
            self._runaways += 1
        self._discharging_since_s = math.inf
        self.set_power(0.0)
        with contextlib.suppress(DeviceError):
            await self._flush()
        self._go_offline()
        if self._fed_by_traffic:
            # Only silence lets its own watchdog end it.
            silent_until_s = self._now() + (self._failsafe.timeout_s or self.connector.spec.watchdog_s) + 1
            while self._now() < silent_until_s:  # noqa: ASYNC110
                await asyncio.sleep(self._poll_s)
