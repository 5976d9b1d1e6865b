"""Runs a plan with real processes on loopback, and leaves the evidence in a folder."""

import asyncio
import contextlib
import json
import random
import resource
import signal
import time
from dataclasses import asdict
from functools import partial

import httpx

from fleetreserve.commands.emulation import build_rig
from fleetreserve.config import load_config
from fleetreserve.record.export import write_chargers, write_delivery
from fleetreserve.record.reading import open_record
from fleetreserve.record.verification import verify_record
from tests.campaign.billing import Said, missing
from tests.campaign.configs import Wiring
from tests.campaign.plan import ALIGNED_S
from tests.campaign.programs import Program
from tests.interop.peer import Backend
from tests.mosquitto import Mosquitto

PATIENCE_S = 90
"""For everything to come under control, at the start and after the last fault."""


class Stage:
    def __init__(self, plan, folder):
        self.plan, self.folder = plan, folder
        self.broker = Mosquitto(folder / "broker")
        self.backend = Backend(folder, "ocpp-rpc", ALIGNED_S)
        self.wiring = Wiring(plan, self.broker.port, self.backend.port)
        self.wiring.write(folder)
        self.rig, _ = build_rig(load_config(folder / "bench.toml"))
        self.programs = {host: Program(folder, host) for host in plan.hosts}
        self.said = Said()
        for charger in (charger for charger in plan.chargers if charger.proxied):
            self.rig.stations[charger.id].tap = partial(self.said.note, charger.id)
        self.journal = {"faults": [], "grid": [], "troubles": [], "start": time.time()}
        self._frequency_hz, self._frozen = 50.0, set()

    async def run(self):
        try:
            async with contextlib.AsyncExitStack() as stack:
                if len(self.plan.hosts) > 1:
                    stack.enter_context(self.broker)
                await self.backend.start()
                stack.push_async_callback(self.backend.end, signal.SIGKILL)
                for proxy in self.wiring.proxies.values():
                    await stack.enter_async_context(proxy)
                log = stack.enter_context((self.folder / "devices.csv").open("w", newline=""))
                await stack.enter_async_context(self.rig.running(log))
                stack.callback(asyncio.create_task(self._drive_grid()).cancel)
                await self._play()
        finally:
            for program in self.programs.values():
                await program.end(signal.SIGKILL)
        self._collect()

    async def _play(self):
        for program in self.programs.values():
            await program.start()
        if await self._under_control("the start"):
            # Only now are the departure times known, however long a busy machine took to get here.
            self.journal["start"] = time.time()
            self.wiring.set_departures(self.journal["start"])
            self.wiring.write(self.folder)
            for program in self.programs.values():
                program.send(signal.SIGHUP)
            async with asyncio.TaskGroup() as group:
                group.create_task(asyncio.sleep(self.plan.length_s))
                group.create_task(self._step_grid())
                for charger in self.plan.chargers:
                    group.create_task(self._session(charger))
                for fault in self.plan.faults:
                    group.create_task(self._inflict(fault))
            await self._under_control("the last fault")
        self.journal["end"] = time.time()
        for name, program in self.programs.items():
            if code := await asyncio.wait_for(program.end(signal.SIGTERM), PATIENCE_S):
                self.journal["troubles"].append(f"{name} exited with {code}")
        await asyncio.sleep(1)  # So that the devices' log goes on past the last tick.

    async def _under_control(self, since):
        deadline_s = time.monotonic() + PATIENCE_S
        url = f"http://127.0.0.1:{self.wiring.http['controller']}/api/v1"
        async with httpx.AsyncClient(base_url=url, trust_env=False, verify=False) as client:
            while lacking := await self._lacking(client):
                if time.monotonic() > deadline_s:
                    self.journal["troubles"].append(f"{PATIENCE_S} s after {since}: {lacking}")
                    return False
                await asyncio.sleep(0.5)
        return True

    async def _lacking(self, client):
        try:
            status, listed = [(await client.get(path)).json() for path in ("status", "chargers")]
        except httpx.TransportError:
            return "the controller does not answer"
        if not status.get("available"):
            return "the reserve is not available"
        lost = set(self.rig.rows)
        for seen in listed:
            name = seen["id"].rpartition(":")[2]
            plugged = self.rig.bank.plugged[self.rig.rows[name][0]]
            if seen["online"] and not (plugged and None in (seen["setpoint_kw"], seen["power_kw"])):
                lost.remove(name)
        if lost:
            return f"{', '.join(sorted(lost))} not under control"
        if any(missing(self.said.calls, self.backend.ledger(), self.journal["start"] + self.plan.length_s)):
            return "the backend lacks billing messages"
        return any(g["backfill_due"] for g in status.get("gateways", ())) and "the backfill is not done"

    async def _drive_grid(self):
        """With a flutter, as a meter that holds still is taken as frozen."""
        rng = random.Random(self.plan.seed)
        while True:
            frequency_hz = round(self._frequency_hz + rng.uniform(-0.002, 0.002), 4)
            self.journal["grid"].append((time.time(), frequency_hz))
            for host, grid in zip(self.plan.hosts, self.rig.grids, strict=True):
                if f"{host}-meter" not in self._frozen:
                    grid.frequency_hz = frequency_hz
            await asyncio.sleep(0.5)

    async def _step_grid(self):
        start_s = time.monotonic()
        for at_s, frequency_hz in self.plan.steps:
            await asyncio.sleep(start_s + at_s - time.monotonic())
            self._frequency_hz = frequency_hz

    async def _session(self, charger):
        (row,) = self.rig.rows[charger.id]
        self.rig.bank.plug(row)
        if charger.departure_s is not None:
            await asyncio.sleep(self.journal["start"] + charger.departure_s - time.time())
            self.rig.bank.unplug(row)

    async def _inflict(self, fault):
        await asyncio.sleep(fault.at_s)
        async with self._in_force(fault):
            start_utc_s = time.time()
            await asyncio.sleep(fault.for_s)
            self.journal["faults"].append(asdict(fault) | {"start": start_utc_s, "end": time.time()})

    @contextlib.asynccontextmanager
    async def _in_force(self, fault):
        kind, target = fault.kind, fault.target
        program = self.backend if target == "backend" else self.programs.get(target)
        match kind:
            case "kill" if program:
                if (code := await program.end(signal.SIGKILL)) != -signal.SIGKILL:
                    self.journal["troubles"].append(f"{target} had exited with {code}")
                yield
                await program.start()
            case "kill":
                self.broker.kill()
                yield
                await asyncio.to_thread(self.broker.start)
            case "stop":
                send = program.send if program else self.broker.process.send_signal
                send(signal.SIGSTOP)
                yield
                send(signal.SIGCONT)
            case "fill_disk":
                program.limit_files(0)
                yield
                program.limit_files(resource.RLIM_INFINITY)
            case "freeze":
                self._frozen.add(target)
                yield
                self._frozen.remove(target)
            case "flood":
                self.rig.bank.inject(self.rig.rows[target][0], "flood")
                yield
                self.rig.bank.inject(self.rig.rows[target][0], "flood", False)
            case _:
                proxy = self.wiring.proxies[target]
                proxy.delay_s = fault.delay_s
                if kind == "reset":
                    proxy.reset()
                if kind in ("cut", "cut_out"):
                    proxy.forward.clear()
                if kind in ("cut", "cut_in"):
                    proxy.backward.clear()
                yield
                proxy.heal()

    def _chain_of(self, host):
        return {"host": host, **asdict(verify_record(self.folder / f"{host}-data"))}

    def _collect(self):
        for host in self.plan.hosts:
            if "Traceback" in (self.folder / f"{host}.log").read_text():
                self.journal["troubles"].append(f"{host}.log has a traceback")
        self.journal["chains"] = [self._chain_of(host) for host in self.plan.hosts]
        self.said.write(self.folder / "said.jsonl")
        run = asdict(self.plan) | self.journal
        (self.folder / "run.json").write_text(json.dumps(run))
        with open_record(self.folder / "controller-data" / "record.sqlite") as record:
            write_delivery(self.folder / "delivery.csv", record)
            write_chargers(self.folder / "chargers.csv", record)
