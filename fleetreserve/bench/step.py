"""`bench step`: runs the test within its limits, always ends safely, and draws the conclusions."""

import math
import signal
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from controller.clock import SystemClock
from controller.errors import InputError
from controller.fleet.interfaces import ConnectorSpec
from controller.fleet.table import Fleet
from fleetreserve.bench.analysis import fit_dynamics, noise_kw, step_size_kw
from fleetreserve.bench.connection import connected
from fleetreserve.bench.interlock import ASTRAY_KW, Abort
from fleetreserve.bench.procedure import StepTest
from fleetreserve.config import Config, ModbusEntry, OcppEntry
from fleetreserve.runtime.process import StopSignal

STEP_COLUMNS = ("start_kw", "setpoint_kw", "settled_kw", "error_kw")
_FIGURES = (
    *("delay_s", "delay_uncertainty_s", "longest_delay_s", "ramp_kw_per_s", "ramp_resolved"),
    *("error_kw", "noise_kw", "sample_s", "step_kw", "step_resolved"),
)


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What the tester is asked to agree to."""

    spec: ConnectorSpec
    max_charge_kw: float
    max_discharge_kw: float
    try_watchdog: bool

    def __str__(self) -> str:
        discharge = f" and discharge at up to {self.max_discharge_kw:g} kW" if self.max_discharge_kw else ""
        return (
            f"This makes connector {self.spec.connector} of charger {self.spec.id!r} charge at up to"
            f" {self.max_charge_kw:g} kW{discharge} for a few minutes. Afterwards it is left to charge at up"
            f" to {self.spec.unattended_kw:g} kW."
        )


def make_plan(
    config: Config,
    charger: OcppEntry | ModbusEntry,
    number: int,
    max_charge_kw: float | None,
    max_discharge_kw: float | None,
    *,
    try_watchdog: bool,
) -> Plan:
    """The limits are the tightest of the tester's, the charger's and its site's."""
    for flag, value in (("--max-charge-kw", max_charge_kw), ("--max-discharge-kw", max_discharge_kw)):
        if value is not None and not value >= 0:
            raise InputError(f"{flag}: must be zero or more")
    if not 1 <= number <= charger.connectors:
        raise InputError(f"--connector: charger {charger.id!r} has connectors 1 to {charger.connectors}")
    spec = next(spec for spec in config.shared_specs() if (spec.id, spec.connector) == (charger.id, number))
    charge_kw = min(spec.max_charge_kw, math.inf if max_charge_kw is None else max_charge_kw)
    discharge_kw = min(spec.max_discharge_kw, math.inf if max_discharge_kw is None else max_discharge_kw)
    for site in config.site:
        if site.id == spec.site:
            # The site's other chargers are on their own meanwhile, each at its share.
            charge_kw = min(charge_kw, spec.unattended_kw)
            export_kw = math.inf if site.export_kw is None else site.export_kw
            discharge_kw = min(discharge_kw, export_kw, (site.phase_a or math.inf) * spec.kw_per_amp)
    # The watchdog and the release both go to the fallback power, which must keep within the limit too.
    spec = replace(spec, fallback_kw=min(spec.unattended_kw, charge_kw))
    return Plan(spec=spec, max_charge_kw=charge_kw, max_discharge_kw=discharge_kw, try_watchdog=try_watchdog)


async def run_steps(
    config: Config, charger: OcppEntry | ModbusEntry, plan: Plan, wait_s: float, frame_log: Path | None
) -> tuple[StepTest, list[str]]:
    """The test as far as it got, and the reasons why it fails."""
    stop = StopSignal()
    if hasattr(signal, "SIGHUP"):  # A closed terminal.
        signal.signal(signal.SIGHUP, lambda *_: signal.raise_signal(signal.SIGTERM))
    fleet = Fleet(SystemClock(), [replace(plan.spec, connector=n + 1) for n in range(charger.connectors)])
    connector, reasons = fleet.connector(charger.id, plan.spec.connector), []
    async with connected(config, charger, fleet, connector, frame_log) as connection:
        test = StepTest(connection, plan.max_charge_kw, plan.max_discharge_kw)
        try:
            await stop.guard(test.run(wait_s, try_watchdog=plan.try_watchdog))
            if stop.received.is_set():
                reasons.append("the test was interrupted")
        except Abort as abort:
            reasons.append(str(abort))
        finally:
            astray = test.unit.setpoint_kw > 0 and fleet.power_kw[connector.row] < -ASTRAY_KW
            if not await test.stop_power():
                reasons.append("the charger was not seen to stop discharging: check it, and unplug the car")
            if astray:
                # With its signs the wrong way round, the fallback power would be a discharge.
                fleet.configure([replace(each.spec, fallback_kw=0.0) for each in fleet.connectors])
                test.notes.append("It discharged at a charge setpoint and was left at zero: check its signs.")
    return test, reasons


def conclusions(test: StepTest, reasons: list[str]) -> dict[str, Any]:
    """The result as `--json` prints it. A figure that was not measured is None."""
    unit, responses = test.unit, test.responses
    figures: dict[str, Any] = dict.fromkeys(_FIGURES)
    suggested: dict[str, object] = {}
    if responses:
        dynamics = fit_dynamics(responses, unit.sample_s)
        figures |= asdict(dynamics) | {"noise_kw": noise_kw(responses), "sample_s": unit.sample_s}
        figures["error_kw"] = max(abs(response.error_kw) for response in responses)
        # The controller wants the longest delay and the slowest ramp, so both are rounded that way.
        longest_s = max(dynamics.longest_delay_s, dynamics.delay_s + dynamics.delay_uncertainty_s)
        suggested["delay_s"] = math.ceil(2 * longest_s) / 2
        suggested["ramp_kw_per_s"] = max(math.floor(10 * dynamics.ramp_kw_per_s) / 10, 0.1)
        if test.staircase:
            stair_kw, power_kw = test.staircase
            figures["step_kw"], figures["step_resolved"] = step_size_kw(
                power_kw, stair_kw, figures["noise_kw"]
            )
            if figures["step_resolved"]:
                suggested["step_kw"] = round(figures["step_kw"], 2)
    if test.watchdog.result == "failed":
        reasons = [*reasons, f"the watchdog does not work: {test.watchdog.note}"]
        if unit.connector.spec.max_discharge_kw:
            suggested["max_discharge_kw"] = 0
    unreleased = test.connection.unreleased
    reasons = [*reasons, *(f"the charger was not released: {cause}" for cause in unreleased)]
    spec, device = unit.connector.spec, unit.connector.device
    return {
        "charger": spec.id,
        "connector": spec.connector,
        **{name: getattr(device, name) for name in ("protocol", "vendor", "model", "firmware")},
        "verdict": "fail" if reasons else "pass",
        "reasons": reasons,
        **{name: round(value, 3) if isinstance(value, float) else value for name, value in figures.items()},
        "watchdog": asdict(test.watchdog),
        "steps": [
            {name: round(getattr(response, name), 3) for name in STEP_COLUMNS} for response in responses
        ],
        "suggested": suggested,
        "notes": test.notes,
        "left_at_kw": spec.unattended_kw if unit.commands and not unreleased else None,
    }


def headline(result: dict[str, Any]) -> dict[str, str]:
    """The figures in words, for the terminal and the report."""
    lines = {}
    if result["delay_s"] is not None:
        lines = {
            "Delay": f"{result['delay_s']:.2f} ± {result['delay_uncertainty_s']:.2f} s",
            "Ramp": f"{'' if result['ramp_resolved'] else 'at least '}{result['ramp_kw_per_s']:.3g} kW/s",
            "Largest error": f"{result['error_kw']:.2f} kW",
            "Noise": f"{result['noise_kw']:.2f} kW",
            "Meter values": f"every {result['sample_s']:.1f} s",
        }
    if result["step_kw"] is not None:
        lines["Step size"] = f"{result['step_kw']:.2f} kW{'' if result['step_resolved'] else ' or finer'}"
    return lines | {"Watchdog": result["watchdog"]["result"]}
