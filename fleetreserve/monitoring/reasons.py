"""In words: why a connector gives less than its configuration promises, and what has been learnt of it."""

import math
from typing import Any

from controller.fleet.causes import Cause
from controller.fleet.connector import Connector
from controller.reserve.products import Product
from controller.tick import Tick

_ADVICE = {
    Cause.OUT_OF_SERVICE: "It has been taken out of service. Put it back when it is to be used again.",
    Cause.OFFLINE: "There is no link to the charger. Check its power, its network and its password.",
    Cause.NO_VEHICLE: "No car is plugged in.",
    Cause.STOPPED: "The emergency stop is on. Resume the service to charge again.",
    Cause.SILENT: "No sample of its power has come lately. Check its sample interval and its meter.",
    Cause.CAR_ASLEEP: (
        "The car has not resumed after a pause, so it is probably asleep. If a new transaction does not wake"
        " it, unlock the car or plug it in again."
    ),
    Cause.CAR_FULL: "The car takes none of the power offered, so it is full or waits for its own timer.",
    Cause.CHARGE_NOW: "It has been told to charge now. Clear that to bring it back into the reserve.",
    Cause.NO_GRID_METER: (
        "Its power is measured behind an inverter, so it proves no delivery to the grid. Give it a"
        " grid_meter."
    ),
    Cause.SITE_LIMIT: "Its site has no room for all that it could take or give. Check the site's limits.",
    Cause.LEAST_TIME: (
        "It has just started or stopped, and stays so for min_on_s or min_off_s. Shorter times would free it."
    ),
    Cause.NEEDS_CHARGE: "The car needs all the power there is for its trip. A later departure would free it.",
    Cause.NO_ROOM: "The car is at the edge of its SOC window. A higher max_soc would give it room.",
}


def reason_of(tick: Tick | None, connector: Connector) -> Cause:
    """A connector that no tick has seen yet is offline."""
    if tick is None or connector.row >= tick.causes.size:
        return Cause.OFFLINE
    return Cause(tick.causes[connector.row])


def advice_for(tick: Tick | None, connector: Connector, product: Product) -> str | None:
    """Cause and remedy, in full sentences. They may quote the charger. None if all is well."""
    cause = reason_of(tick, connector)
    if cause == Cause.NONE:
        return None
    if connector.finding and connector.finding.cause == cause:
        return connector.finding.advice
    if cause in _ADVICE or tick is None:
        return _ADVICE[cause]
    return _with_figures(cause, tick, connector, product)


def learnt_of(connector: Connector) -> dict[str, Any]:
    """What its driver has found out, and what it and its car have shown. The configuration outranks both."""
    device = connector.device
    learnt: dict[str, Any] = dict(device.learnt) | dict(connector.traits)
    if device.protocol:
        learnt["sample_s"] = device.sample_s
    if connector.session and connector.session.phases_seen:
        learnt["car_phases"] = connector.session.phases_seen
    return learnt


def _with_figures(cause: Cause, tick: Tick, connector: Connector, product: Product) -> str:
    fleet, row, spec, snapshot = connector.fleet, connector.row, connector.spec, tick.snapshot
    match cause:
        case Cause.FAULTED:
            words = f": {connector.fault}" if connector.fault else ""
            return f"The charger reports a fault{words}. Remove its cause, and reset the charger."
        case Cause.IMPLAUSIBLE_POWER:
            return (
                f"It reads {snapshot.power_kw[row]:.1f} kW, which its ratings do not allow, so that is not"
                " counted. Check max_charge_kw and max_discharge_kw, or correct its readings with"
                " power_scale."
            )
        case Cause.NOT_FOLLOWING if tick.evidence.seeks_least[row]:
            return (
                "The car draws nothing at what it was offered, so it is offered more to find its least power."
            )
        case Cause.NOT_FOLLOWING:
            return (
                "Its power does not follow its setpoints, even when they are repeated. It returns once it"
                " reaches a test setpoint. Look for a schedule, a delay or load management in its own"
                " settings."
            )
        case Cause.SELDOM_SAMPLED:
            return (
                f"It sends a sample only every {fleet.sample_s[row]:g} s, too seldom to show a response that"
                f" {product.name} wants within {product.full_s:g} s. Shorten the sample interval in its"
                " settings."
            )
        case Cause.TOO_SLOW:
            return _too_slow(connector, product)
        case Cause.CANNOT_DISCHARGE:
            return f"It cannot discharge, because {_why_no_discharge(tick, connector)}."
        case Cause.NO_PAUSE if not fleet.hold_kw[row]:
            return (
                f"It is held at its least power, {snapshot.hold_kw[row]:.1f} kW, in place of a pause,"
                f" because the car has used up its {fleet.max_pauses[row]:g} pauses a day. It earns them back"
                " with time. Raise max_pauses to pause it more often."
            )
        case Cause.NO_PAUSE:
            return _no_pause(connector)
        case Cause.FEWER_PHASES:
            return (
                "Power flows on fewer phases than are configured, which allows"
                f" {fleet.max_charge_kw[row]:.1f} of"
                f" {spec.max_charge_kw:g} kW. If the charger has only those, say so with phases."
            )
        case Cause.LIMITED_POWER:
            giving = snapshot.most_charge_kw[row] / spec.max_charge_kw > 0.9 and spec.max_discharge_kw
            verb, most_kw, rating_kw = (
                ("gives", snapshot.most_discharge_kw[row], spec.max_discharge_kw)
                if giving
                else ("takes", snapshot.most_charge_kw[row], spec.max_charge_kw)
            )
            return (
                f"The car {verb} at most {most_kw:.1f} of {rating_kw:g} kW. If every car does so here, check"
                " the charger's own limit and the cable."
            )
    # The driver's finding has changed since the tick.
    return "Its state is changing."


def _too_slow(connector: Connector, product: Product) -> str:
    fleet, row = connector.fleet, connector.row
    delays_s = (fleet.release_delay_s[row], fleet.charge_delay_s[row], fleet.discharge_delay_s[row])
    ramps = (
        fleet.release_ramp_kw_per_s[row],
        fleet.charge_ramp_kw_per_s[row],
        fleet.discharge_ramp_kw_per_s[row],
    )
    delay_s = max((s for s in delays_s if not math.isnan(s)), default=None)
    ramp = min((r for r in ramps if not math.isnan(r)), default=None)
    figures = [f"a delay of {delay_s:g} s"] if delay_s else []
    figures += [f"a ramp of {ramp:g} kW/s"] if ramp else []
    return (
        f"It is too slow, with {' and '.join(figures)}, so only what arrives within the {product.full_s:g} s"
        f" of {product.name} is offered. Look for a soft start or a ramp limit in its settings."
    )


def _why_no_discharge(tick: Tick, connector: Connector) -> str:
    fleet, row, device = connector.fleet, connector.row, connector.device
    if connector.opted_out:
        return "its driver has opted out. Only the driver's own setting brings it back"
    if not device.max_discharge_kw:
        return "its profile has no way to command that, or the charger allows none"
    if device.watchdog_s is None and not connector.spec.discharge_without_watchdog:
        return "it has no watchdog, and would go on if the service died. See discharge_without_watchdog"
    if connector.vehicle.max_discharge_kw == 0:
        return "the car does not offer it. Turn on bidirectional charging in the car"
    if not fleet.max_discharge_kw[row]:
        return "it cannot be commanded twice within watchdog_s. Raise that, or lower min_interval_s"
    if not tick.soc_trusted[row]:
        return "the car's SOC is not reported, or does not move with its power. Check that it is sent"
    return "none has twice been measured. Check that the car allows it and the charger reports export"


def _no_pause(connector: Connector) -> str:
    traits = connector.traits
    if connector.spec.may_pause is False or not connector.device.may_pause:
        why = "may_pause is off"
    elif traits.get("pause_ends_transaction") or traits.get("quits_in_a_pause"):
        why = "a limit of zero has ended its transaction"
    else:
        why = "the car has not resumed after one" if traits.get("sleeps_in_a_pause") else "it ignores them"
    return (
        f"It is held at its least power, {connector.fleet.hold_kw[connector.row]:.1f} kW, in place of a"
        f" pause, because {why}. Set may_pause = true to pause it all the same."
    )
