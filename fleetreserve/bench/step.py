"""`bench step`: runs the test within its limits, always ends safely, and draws the conclusions."""

import math
import signal
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from controller.clock import Clock, SystemClock
from controller.errors import InputError
from controller.fleet.interfaces import ConnectorSpec, Device
from controller.fleet.table import Fleet
from fleetreserve.bench.analysis import noise_kw, rounded_down, slowest, step_size_kw
from fleetreserve.bench.connection import connected
from fleetreserve.bench.interlock import ASTRAY_KW, Abort
from fleetreserve.bench.onlooker import identity_of
from fleetreserve.bench.procedure import StepTest
from fleetreserve.bench.products import shortcomings
from fleetreserve.config import Config, ModbusEntry, OcppEntry
from fleetreserve.runtime.process import StopSignal

_LONGEST_PAUSE_S = 3600
_UNEVEN = (
    "Its pace differs from move to move. The suggested values are the slowest and would hold for all moves;"
    " without them, the service learns each."
)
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
    pause_s: float
    clear_profiles: bool

    def __str__(self) -> str:
        discharge = f" and discharge at up to {self.max_discharge_kw:g} kW" if self.max_discharge_kw else ""
        return (
            f"This makes connector {self.spec.connector} of charger {self.spec.id!r} charge at up to"
            f" {self.max_charge_kw:g} kW{discharge} for a few minutes. Afterwards it is left to charge at up"
            f" to {self.spec.unattended_kw:g} kW."
        ) + " A foreign profile that holds it back is cleared for good." * self.clear_profiles


def make_plan(
    config: Config,
    charger: OcppEntry | ModbusEntry,
    number: int,
    max_charge_kw: float | None,
    max_discharge_kw: float | None,
    *,
    try_watchdog: bool,
    pause_s: float = 0.0,
    clear_profiles: bool = False,
) -> Plan:
    """The limits are the tightest of the tester's, the charger's and its site's."""
    for flag, value in (("--max-charge-kw", max_charge_kw), ("--max-discharge-kw", max_discharge_kw)):
        if value is not None and not value >= 0:
            raise InputError(f"{flag}: must be zero or more")
    if not 0 <= pause_s <= _LONGEST_PAUSE_S:
        raise InputError(f"--pause: must be 0 to {_LONGEST_PAUSE_S} seconds")
    if clear_profiles and not isinstance(charger, OcppEntry):
        raise InputError(f"--clear-profiles: charger {charger.id!r} is not on OCPP, so it has no profiles")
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
    # The configured pace is what is being tested, so it may make the test more patient, but not less.
    patient = (spec.delay_s or 0.0) > Device.allowed_delay_s
    return Plan(
        spec=replace(spec, delay_s=spec.delay_s if patient else None, ramp_kw_per_s=None),
        max_charge_kw=charge_kw,
        max_discharge_kw=discharge_kw,
        try_watchdog=try_watchdog,
        pause_s=pause_s,
        clear_profiles=clear_profiles,
    )


async def run_steps(
    config: Config,
    charger: OcppEntry | ModbusEntry,
    plan: Plan,
    wait_s: float,
    frame_log: Path | None,
    clock: Clock | None = None,
) -> tuple[StepTest, list[str]]:
    """The test as far as it got, and the reasons why it fails."""
    stop = StopSignal()
    if hasattr(signal, "SIGHUP"):  # A closed terminal.
        signal.signal(signal.SIGHUP, lambda *_: signal.raise_signal(signal.SIGTERM))
    fleet = Fleet(
        clock or SystemClock(), [replace(plan.spec, connector=n + 1) for n in range(charger.connectors)]
    )
    connector, reasons = fleet.connector(charger.id, plan.spec.connector), []
    async with connected(config, charger, fleet, connector, frame_log) as connection:
        test = StepTest(
            connection,
            plan.max_charge_kw,
            plan.max_discharge_kw,
            config.product.product(),
            clear_profiles=plan.clear_profiles,
        )
        try:
            await stop.guard(test.run(wait_s, try_watchdog=plan.try_watchdog, pause_s=plan.pause_s))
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


def _rounded(figures: dict[str, Any]) -> dict[str, Any]:
    return {
        name: round(value, 4 if "ramp" in name else 3) if isinstance(value, float) else value
        for name, value in figures.items()
    }


def conclusions(test: StepTest, reasons: list[str]) -> dict[str, Any]:
    """The result as `--json` prints it. A figure that was not measured is None."""
    unit, responses = test.unit, test.responses
    figures: dict[str, Any] = dict.fromkeys(_FIGURES)
    suggested: dict[str, object] = {}
    if responses:
        dynamics = slowest(list(test.moves.values()))
        figures |= asdict(dynamics) | {"noise_kw": noise_kw(responses), "sample_s": test.sample_s}
        figures["error_kw"] = max(abs(response.error_kw) for response in responses)
        # The controller wants the longest delay and the slowest ramp, so both are rounded that way.
        longest_s = max(dynamics.longest_delay_s, dynamics.delay_s + dynamics.delay_uncertainty_s)
        suggested["delay_s"] = math.ceil(2 * longest_s) / 2
        suggested["ramp_kw_per_s"] = rounded_down(dynamics.ramp_kw_per_s)
        if test.staircase:
            stair_kw, power_kw = test.staircase
            figures["step_kw"], figures["step_resolved"] = step_size_kw(
                power_kw, stair_kw, figures["noise_kw"]
            )
            if figures["step_resolved"]:
                suggested["step_kw"] = round(figures["step_kw"], 2)
    if (scale := test.findings["learnt"].get("power_scale", 1)) != 1:
        suggested["power_scale"] = scale
    product, notes = unit.onlooker.product.name, test.notes
    if test.products:
        too_slow, partly = shortcomings(product, test.products[product])
        reasons, notes = [*reasons, *too_slow], [*notes, *partly]
    if len(set(test.moves.values())) > 1:
        notes = [*notes, _UNEVEN]
    if test.watchdog.result == "failed":
        reasons = [*reasons, f"the watchdog does not work: {test.watchdog.note}"]
        if unit.connector.spec.max_discharge_kw:
            suggested["max_discharge_kw"] = 0
    unreleased = test.connection.unreleased
    reasons = [*reasons, *(f"the charger was not released: {cause}" for cause in unreleased)]
    spec = unit.connector.spec
    proof = test.connection.proofs[0] if unit.commands and test.connection.proofs else None
    return {
        "charger": spec.id,
        "connector": spec.connector,
        **identity_of(unit.connector),
        "verdict": "fail" if reasons else "pass",
        "reasons": reasons,
        **test.findings,
        "earlier_reasons": [
            {"reason": reason, "advice": advice}
            for reason, advice in test.recovery.met.items()
            if reason != test.findings["reason"]
        ],
        **_rounded(figures),
        "moves": {move: _rounded(asdict(dynamics)) for move, dynamics in test.moves.items()},
        "product": product,
        "products": test.products,
        "watchdog": asdict(test.watchdog),
        "steps": [
            {name: round(getattr(response, name), 3) for name in STEP_COLUMNS} for response in responses
        ],
        "suggested": suggested,
        "notes": notes,
        "left_at_kw": spec.unattended_kw if proof else None,
        "release_proof": proof,
    }
