"""35,000 vehicles behind 14 gateways, through Mosquitto with the shipped access rules.

The controller is the real service, record included, in this process. The gateways are real too, but share one
other process, and their chargers are emulated inside it with no sockets. Each has a broker connection and a
record of its own. The frequency is a sine that sweeps half the bid each way once a minute.
"""

import asyncio
import math
import resource
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import AsyncExitStack, ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from benchmarks.result import Result
from controller.fleet.interfaces import ConnectorSpec, Reading, VehicleDefaults
from controller.reserve.frequency import Meter
from controller.tick import Tick
from drivers.config.base import parse_settings
from fleetreserve.config import Config
from fleetreserve.runtime.process import StopSignal, run_async
from fleetreserve.service.service import Service
from simulators.emulators.settings import Emulation
from simulators.emulators.virtual import VirtualFleet

ROOT = Path(__file__).parent.parent
_BID_KW_PER_VEHICLE = 150_000 / 35_000
_JOINS_WITHIN_S = 180
_PASSWORD = "only-for-this-benchmark"


class _Sine:
    def latest(self) -> Reading:
        return Reading(50 + 0.1 * math.sin(time.time() * math.tau / 60), time.monotonic())


def _config(folder: Path, name: str, **tables: object) -> Config:
    service = {"data_dir": name, "http": "127.0.0.1:0"}
    return parse_settings(Config, {"service": service, **tables}, source=folder / "benchmark.toml")


def _login(port: int, name: str) -> dict[str, object]:
    return {"broker": f"127.0.0.1:{port}", "username": name, "password": _PASSWORD}


def _start_broker(stack: ExitStack, program: str, folder: Path, users: list[str]) -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port: int = probe.getsockname()[1]
    passwords, settings = folder / "passwords", folder / "mosquitto.conf"
    passwords.write_text("".join(f"{user}:{_PASSWORD}\n" for user in users))
    subprocess.run(["mosquitto_passwd", "-U", passwords], check=True, capture_output=True)
    settings.write_text(
        f"user {folder.owner()}\nlistener {port} 127.0.0.1\nset_tcp_nodelay true\nlog_dest none\n"
        f"password_file {passwords}\nacl_file {ROOT / 'deploy/mosquitto/acl'}\n"
    )
    broker = stack.enter_context(subprocess.Popen([program, "-c", settings]))
    stack.callback(broker.kill)
    return port


async def _run_gateways(folder: Path, port: int, count: int, each: int) -> None:
    """Says `ready`, and at SIGTERM prints what it has counted."""
    dice, stop = np.random.default_rng(1), StopSignal()
    vehicle = VehicleDefaults(target_soc=0.5, departure=time.time() + 12 * 3600)
    async with AsyncExitStack() as stack:
        gateways, fleets = [], []
        for name in (f"g{n}" for n in range(count)):
            uplink = {"id": name, **_login(port, name)}
            gateway = Service(_config(folder, name, uplink=uplink, record={"charger_retention_days": 0}))
            gateways.append(await stack.enter_async_context(gateway))
            gateway.controller.meters = [Meter("sine", _Sine())]
            gateway.fleet.configure(
                ConnectorSpec(id=f"cp{n}", max_charge_kw=11, max_discharge_kw=11, vehicle=vehicle)
                for n in range(each)
            )
            cars = [Emulation(soc=soc, noise_kw=0.02) for soc in dice.uniform(0.45, 0.85, each).tolist()]
            fleets.append(VirtualFleet(gateway.fleet, cars))

        async def move_cars() -> None:
            last_s = time.monotonic()
            while True:
                await asyncio.sleep(0.5)
                passed_s, last_s = time.monotonic() - last_s, time.monotonic()
                for chargers in fleets:
                    chargers.step(passed_s)

        print("ready", flush=True)
        began_s, began_cpu_s = time.monotonic(), time.process_time()
        await stop.guard(asyncio.gather(move_cars(), *(gateway.run() for gateway in gateways)))
        counted = {
            "missed": sum(gateway.loop.missed + gateway.progress.errors for gateway in gateways),
            "cores": (time.process_time() - began_cpu_s) / (time.monotonic() - began_s),
        }
        print(orjson.dumps(counted).decode(), flush=True)


async def _run_controller(folder: Path, port: int, count: int, each: int, duration_s: int) -> dict[str, Any]:
    config = _config(
        folder,
        "controller",
        bid={"kw": round(count * each * _BID_KW_PER_VEHICLE)},
        meter=[{"driver": "mqtt"}],
        mqtt={**_login(port, "controller"), "connector_interval_s": 0},
        gateway=[{"id": f"g{n}"} for n in range(count)],
    )
    async with Service(config) as service:
        hub = service.decider
        assert service.devices.mqtt is not None
        service.controller.meters = [Meter("sine", _Sine())]
        sizes: list[int] = []
        service.devices.mqtt.link.subscribe(
            "fleetreserve/v1/gateways/g0/report", lambda message: sizes.append(len(message.payload))
        )
        ticks: list[tuple[float, float, int, float, float]] = []
        joined, done = asyncio.Event(), asyncio.Event()

        def note(tick: Tick) -> None:
            active = int(tick.snapshot.active.sum())
            if active == count * each:
                joined.set()
            if joined.is_set():
                response_kw = tick.power_kw - tick.baseline_kw
                ticks.append(
                    (
                        tick.p_reg_kw,
                        response_kw,
                        active,
                        service.view.totals.durations.sum_s,
                        time.process_time(),
                    )
                )
            if len(ticks) > duration_s:
                done.set()

        service.progress.listen(note)
        running = asyncio.create_task(service.run())
        try:
            await asyncio.wait_for(joined.wait(), _JOINS_WITHIN_S)
            joined_ticks = service.loop.ticks
            await asyncio.wait_for(done.wait(), 2 * duration_s)
        finally:
            running.cancel()
        request_kw, response_kw, active, deciding_s, cpu_s = np.array(ticks).T
        errors_kw = {
            lag: np.sqrt(np.mean((response_kw[5:] - request_kw[5 - lag : -lag]) ** 2)) for lag in (1, 2, 3)
        }
        lag = min(errors_kw, key=lambda lag: errors_kw[lag])
        return {
            "ticks": service.loop.ticks,
            "missed": service.loop.missed + service.progress.errors,
            "joined_ticks": joined_ticks,
            "short": int((active < count * each).sum()),
            "refused": hub.counters.total() - hub.counters["accepted"],
            "tick_ms": np.percentile(np.diff(deciding_s), [50, 99]) * 1000,
            "cores": (cpu_s[-1] - cpu_s[0]) / duration_s,
            "error": f"{errors_kw[lag] / (config.bid.kw or 1):.2%} of the bid, {lag} s behind",
            "report_bytes": float(np.median(sizes)),
        }


def run(quick: bool = False) -> list[Result]:
    count, each, duration_s = (3, 500, 20) if quick else (14, 2500, 300)
    title = f"{count * each:,} vehicles behind {count} gateways"
    if (program := shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")) is None:
        return [Result(measure=title, value="not run: needs mosquitto")]
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        port = _start_broker(stack, program, folder, ["controller", *(f"g{n}" for n in range(count))])
        command = [sys.executable, "-m", "benchmarks.gateways", *map(str, (folder, port, count, each))]
        child = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, cwd=ROOT))
        stack.callback(child.kill)
        assert child.stdout is not None
        if not child.stdout.readline():
            raise RuntimeError("the gateways did not start")
        ours = run_async(_run_controller(folder, port, count, each, duration_s))
        child.terminate()
        theirs = orjson.loads(child.stdout.readline())
        child.wait()
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    return [
        Result(
            measure=f"{title}: missed ticks, joining included",
            value=f"{ours['missed']} of {ours['ticks']} (controller), {theirs['missed']} (gateways)",
            target="none",
            met=not (ours["missed"] or theirs["missed"]),
        ),
        Result(
            measure="Ticks with a vehicle out of control; reports refused",
            value=f"{ours['short']}; {ours['refused']}",
            target="none",
            met=not (ours["short"] or ours["refused"]),
        ),
        Result(measure="Time until all are under control", value=f"{ours['joined_ticks']} s"),
        Result(measure="RMS error of the response", value=ours["error"]),
        Result(
            measure="Meter reading to last order handed over, median and p99",
            value="{:.0f} ms, {:.0f} ms".format(*ours["tick_ms"]),
        ),
        Result(
            measure="Controller's CPU and peak memory", value=f"{ours['cores']:.2f} cores, {peak_mb:.0f} MB"
        ),
        Result(
            measure="CPU of all gateways and their emulated chargers", value=f"{theirs['cores']:.2f} cores"
        ),
        Result(measure="Size of a report", value=f"{ours['report_bytes'] / each:.1f} bytes a connector"),
    ]


if __name__ == "__main__":
    run_async(_run_gateways(Path(sys.argv[1]), *map(int, sys.argv[2:])))
