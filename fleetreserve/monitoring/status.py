"""The service's present state as plain data, for HTTP, MQTT and the terminal. Unknown is None."""

import math
from typing import Any

import numpy as np

from controller.arrays import Floats, Ints
from controller.clock import iso
from controller.estimation.snapshot import State
from controller.fleet.causes import Cause
from controller.fleet.connector import Connector
from drivers.ocpp.backend_state import backend_of
from fleetreserve.monitoring.attention import NEEDS_A_PERSON, reason_label
from fleetreserve.monitoring.reasons import advice_for, learnt_of
from fleetreserve.monitoring.reserve_status import declaration_fields, known, product_fields
from fleetreserve.monitoring.view import ServiceView
from fleetreserve.monitoring.zone import machine_zone
from fleetreserve.operations.remote import Relayed, commands_of
from fleetreserve.operations.statements import soc_source

_KW = ("p_reg_kw", "baseline_kw", "power_kw", "shortfall_kw", "available_up_kw", "available_down_kw")
_LABELS = {int(state): state.label for state in State}
_REASONS = {int(cause): reason_label(cause) for cause in Cause}
_ATTENTION_SHOWN = 5


def state_counts(service: ServiceView) -> dict[str, int]:
    states = _column(service, "states", State.OFFLINE)
    counts = np.bincount(states.astype(np.int64), minlength=len(State))
    return {state.label: int(counts[state]) for state in State if state != State.RETIRED}


def reason_counts(service: ServiceView) -> dict[str, int]:
    counts = np.bincount(_causes(service)[~service.fleet.retired], minlength=max(Cause) + 1).tolist()
    return {cause.label: counts[cause] for cause in Cause}


def _attention(service: ServiceView) -> dict[str, Any]:
    causes = _causes(service)
    rows = np.flatnonzero(NEEDS_A_PERSON[causes] & ~service.fleet.retired)
    # One outage would otherwise hide all that has a remedy of its own.
    first = rows[np.argsort(causes[rows] == Cause.OFFLINE, kind="stable")[:_ATTENTION_SHOWN]]
    items = [
        {
            "id": connector.spec.id,
            "connector": connector.spec.connector,
            "reason": _REASONS[causes[connector.row]],
            "advice": advice_for(service.latest, connector, service.product),
        }
        for connector in (service.fleet.connectors[row] for row in first.tolist())
    ]
    return {"attention_count": rows.size, "attention": items}


def status(service: ServiceView) -> dict[str, Any]:
    tick, fleet = service.latest, service.fleet
    return {
        "time": tick and iso(tick.utc_s),
        "timezone": service.settings().timezone or machine_zone(),
        "alive": service.progress.alive,
        "product": service.product.name,
        "nominal_hz": service.product.nominal_hz,
        "follows_signal": service.product.follows_signal,
        "mode": service.inputs().mode,
        "available": bool(tick and tick.available),
        "alert": bool(tick and tick.alert),
        "injected": service.controller.injected,
        "frequency_hz": tick and known(tick.frequency_hz, 4),
        "signal": tick and known(tick.signal, 4),
        "bid_up_kw": tick and tick.bid.up_kw,
        "bid_down_kw": tick and tick.bid.down_kw,
        "fcr_d_up_kw": tick and tick.bid.fcr_d_up_kw,
        "fcr_d_down_kw": tick and tick.bid.fcr_d_down_kw,
        **{name: tick and known(getattr(tick, name)) for name in (*_KW, "nem_kw")},
        "products": [product_fields(each, tick) for each in tick.responses] if tick else [],
        "stacks_fcr_d": bool(service.product.stacked),
        "baseline": service.product.baseline,
        "declared": tick and tick.declared and declaration_fields(tick.declared, service.product),
        "meter": tick and tick.meter,
        "meters": [
            {"name": meter.name, "health": meter.health, "frequency_hz": known(meter.value, 4)}
            for meter in service.controller.meters
        ],
        "chargers_online": len(
            {fleet.connectors[row].spec.id for row in np.flatnonzero(fleet.online).tolist()}
        ),
        "connectors": state_counts(service),
        "reasons": reason_counts(service),
        **_attention(service),
        **service.links.status(),
        **{partner.name: state for partner in service.partners if (state := partner.status()) is not None},
        "ticks": service.loop.ticks,
        "missed_ticks": service.loop.missed,
        "alarms": [
            {"kind": a.kind, "severity": a.severity, "text": a.text, "since": iso(a.since_utc_s)}
            for a in service.alarms.current
        ],
    }


def _column(service: ServiceView, name: str, blank: float = math.nan) -> Floats:
    """One of the latest tick's columns, extended to the connectors that have appeared since."""
    column = np.full(service.fleet.size, float(blank))
    if service.latest is not None:
        values = getattr(service.latest, name)
        column[: values.size] = values
    return column


def _causes(service: ServiceView) -> Ints:
    return _column(service, "causes", Cause.OFFLINE).astype(np.int64)


def _learnt(connector: Connector) -> dict[str, Any]:
    remote = connector.remote
    if remote is not None and isinstance(remote, Relayed) and remote.learnt is not None:
        return remote.learnt
    return learnt_of(connector)


def _upstream(connector: Connector) -> dict[str, Any] | None:
    if (backend := backend_of(connector)) is None:
        return None
    return {"state": backend.state, "held": backend.held, "trouble": backend.trouble or None}


def matching(
    service: ServiceView,
    search: str = "",
    state: str | None = None,
    at_risk: bool = False,
    reason: str | None = None,
) -> Ints:
    """The fleet's rows that have this state and reason, and every word of `search` in their names."""
    fleet = service.fleet
    kept = ~fleet.retired
    if state is not None:
        kept &= _column(service, "states", State.OFFLINE) == State[state.upper()]
    if reason is not None:
        kept &= _causes(service) == Cause[reason.upper()]
    if at_risk:
        kept &= _column(service, "at_risk", 0) > 0
    if words := set(search.casefold().split()):
        name = service.drivers.names.get
        texts = [
            " ".join(
                (c.spec.id, name(c.spec.id, ""), c.spec.site or "", c.device.vendor, c.device.model)
            ).casefold()
            for c in fleet.connectors
        ]
        for word in words:
            kept &= np.array([word in text for text in texts], dtype=np.bool_)
    return np.flatnonzero(kept)


def chargers(service: ServiceView, rows: Ints | None = None) -> list[dict[str, Any]]:
    """Of these rows of the fleet; by default of all that are configured."""
    fleet = service.fleet
    rows = matching(service) if rows is None else rows
    connectors, plugged = [fleet.connectors[row] for row in rows.tolist()], fleet.plugged[rows]

    def numbers(values: Floats, digits: int) -> list[float | None]:
        return [None if value != value else value for value in (values.round(digits) + 0.0).tolist()]

    def latest(name: str, blank: float = math.nan) -> Floats:
        return _column(service, name, blank)[rows]

    def times(values: Floats) -> list[str | None]:
        moments = np.where(plugged, values, -math.inf).tolist()
        spelt = {utc_s: iso(utc_s) if 0 < utc_s < 2**37 else None for utc_s in set(moments)}
        return [spelt[utc_s] for utc_s in moments]

    departure_s, ready_s, waits_s = (
        c[rows] for c in (fleet.departure_utc_s, fleet.ready_utc_s, fleet.waits_until_utc_s)
    )
    # With no departure, a plan only says when charging resumes. With one, the car does not rest as such.
    stated = np.isfinite(departure_s)
    reasons = [_REASONS[cause] for cause in _causes(service)[rows].tolist()]
    tick, product = service.latest, service.product
    columns: dict[str, list[Any]] = {
        "id": [connector.spec.id for connector in connectors],
        "connector": [connector.spec.connector for connector in connectors],
        "name": [service.drivers.names.get(connector.spec.id) for connector in connectors],
        "online": fleet.online[rows].tolist(),
        "plugged": plugged.tolist(),
        "state": [_LABELS[int(state)] for state in latest("states", State.OFFLINE).tolist()],
        "soc": numbers(latest("socs"), 4),
        "soc_trusted": (latest("soc_trusted", 0) > 0).tolist(),
        "soc_source": [soc_source(connector) for connector in connectors],
        "setpoint_kw": numbers(latest("setpoints_kw"), 3),
        "power_kw": numbers(latest("powers_kw"), 3),
        "target_soc": numbers(np.where(plugged, fleet.target_soc[rows], math.nan), 4),
        "departure": times(departure_s),
        "ready": times(np.where(stated, ready_s, -math.inf)),
        "waits_until": times(np.where(stated, -math.inf, waits_s)),
        "departure_at_risk": (latest("at_risk", 0) > 0).tolist(),
        "in_service": fleet.in_service[rows].tolist(),
        "charge_now": fleet.charge_now[rows].tolist(),
        "site": [connector.spec.site for connector in connectors],
        "protocol": [connector.device.protocol for connector in connectors],
        "vendor": [connector.device.vendor for connector in connectors],
        "model": [connector.device.model for connector in connectors],
        "firmware": [connector.device.firmware for connector in connectors],
        "serial": [connector.device.serial for connector in connectors],
        "fault": [connector.fault or None for connector in connectors],
        "reason": reasons,
        "advice": [why and advice_for(tick, c, product) for why, c in zip(reasons, connectors, strict=True)],
        "learnt": [_learnt(connector) for connector in connectors],
        "upstream": [_upstream(connector) for connector in connectors],
        "commands": [commands_of(connector) for connector in connectors],
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
