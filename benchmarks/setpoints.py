"""Server CPU per acknowledged setpoint, beside the stock `ocpp` library and Node's `ocpp-rpc`.

Each server runs in a process of its own with its own chargers in another. In turn, each sends one
UpdateDynamicSchedule to every charger. The first rounds, which install profiles and warm Node's compiler,
are left out. Kernel time counts. The decision is not in this figure.
"""

import shutil
import statistics
import sys
from contextlib import ExitStack

from benchmarks.processes import ROOT, allow_sockets, ask, start
from benchmarks.result import Result

_TARGETS = {"ocpp": 8, "ocpp-rpc": 1.5}
_WARM_UP_ROUNDS = 5


def run(quick: bool = False) -> list[Result]:
    count, rounds = (200, 5) if quick else (2000, 10)
    allow_sockets(count)
    python = (sys.executable, "-m", "benchmarks.ocpp_load.servers")
    commands: dict[str, tuple[str, ...]] = {name: (*python, name) for name in ("fleetreserve", "ocpp")}
    if shutil.which("node") and (ROOT / "tests/interop/node_modules/ocpp-rpc").exists():
        commands["ocpp-rpc"] = ("node", "benchmarks/ocpp_load/server.js")
    with ExitStack() as stack:
        servers = {name: start(stack, *command, count) for name, command in commands.items()}
        for server in servers.values():
            start(stack, sys.executable, "-m", "benchmarks.ocpp_load.chargers", ask(server), count)
            ask(server)
        taken = [
            {name: float(ask(server, f"{100 * turn - 1000}\n")) for name, server in servers.items()}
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
