"""Server CPU per acknowledged setpoint, beside the stock `ocpp` library and Node's `ocpp-rpc`.

Each server runs in a process of its own with its own chargers in another. In turn, each sends one
UpdateDynamicSchedule to every charger. The first rounds, which install profiles and warm Node's compiler,
are left out. Kernel time counts. The decision is not in this figure.
"""

import resource
import shutil
import statistics
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from benchmarks.result import Result

ROOT = Path(__file__).parent.parent
_TARGETS = {"ocpp": 8, "ocpp-rpc": 1.5}
_WARM_UP_ROUNDS = 5


def _start(stack: ExitStack, *command: object) -> "subprocess.Popen[str]":
    pipe = subprocess.PIPE
    process = subprocess.Popen(list(map(str, command)), stdin=pipe, stdout=pipe, text=True, cwd=ROOT)
    stack.enter_context(process)
    stack.callback(process.kill)
    return process


def _ask(server: "subprocess.Popen[str]", line: str = "") -> str:
    assert server.stdin and server.stdout
    server.stdin.write(line)
    server.stdin.flush()
    if not (answer := server.stdout.readline().strip()):
        raise RuntimeError(f"{server.args!r} ended early")
    return answer


def run(quick: bool = False) -> list[Result]:
    count, rounds = (200, 5) if quick else (2000, 10)
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, count + 100), hard))
    python = (sys.executable, "-m", "benchmarks.ocpp_load.servers")
    commands: dict[str, tuple[str, ...]] = {name: (*python, name) for name in ("fleetreserve", "ocpp")}
    if shutil.which("node") and (ROOT / "tests/interop/node_modules/ocpp-rpc").exists():
        commands["ocpp-rpc"] = ("node", "benchmarks/ocpp_load/server.js")
    with ExitStack() as stack:
        servers = {name: _start(stack, *command, count) for name, command in commands.items()}
        for server in servers.values():
            _start(stack, sys.executable, "-m", "benchmarks.ocpp_load.chargers", _ask(server), count)
            _ask(server)
        taken = [
            {name: float(_ask(server, f"{100 * turn - 1000}\n")) for name, server in servers.items()}
            for turn in range(_WARM_UP_ROUNDS + rounds)
        ][_WARM_UP_ROUNDS:]
    cpu_us = {name: statistics.fmean(each[name] for each in taken) / count * 1e6 for name in servers}
    ours_us = cpu_us["fleetreserve"]
    results = [
        Result(measure=f"CPU per acknowledged setpoint, {count:,} chargers", value=f"{ours_us:.1f} µs")
    ]
    for name, target in _TARGETS.items():
        measure, wanted = f"The same for a `{name}` server", f"at least {target} times as much"
        if name in cpu_us:
            ratio = cpu_us[name] / ours_us
            value = f"{cpu_us[name]:.0f} µs, {ratio:.1f} times as much"
            results.append(Result(measure=measure, value=value, target=wanted, met=ratio >= target))
        else:
            results.append(Result(measure=measure, value="not run: needs `npm install` in tests/interop"))
    return results
