"""The service's present state as plain data, for HTTP, MQTT and the terminal. Unknown is None."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from controller.arrays import Floats
from controller.clock import iso
from controller.snapshot import State

if TYPE_CHECKING:
    from fleetreserve.service import Service

_KW = ("p_reg_kw", "baseline_kw", "power_kw", "shortfall_kw", "available_up_kw", "available_down_kw")
_LABELS = {int(state): state.label for state in State}


def known(value: float, digits: int = 3) -> float | None:
    return round(value, digits) + 0.0 if math.isfinite(value) else None


def state_counts(service: "Service") -> dict[str, int]:
    states = _column(service, "states", State.OFFLINE)
    counts = np.bincount(states.astype(np.int64), minlength=len(State))
    return {state.label: int(counts[state]) for state in State if state != State.RETIRED}


def status(service: "Service") -> dict[str, Any]:
    tick, fleet = service.latest, service.fleet
    return {
        "time": tick and iso(tick.utc_s),
        "product": service.product.name,
        "mode": service.controller.mode,
        "available": bool(tick and tick.available),
        "alert": bool(tick and tick.alert),
        "injected": service.controller.injected,
        "frequency_hz": tick and known(tick.frequency_hz, 4),
        "signal": tick and known(tick.signal, 4),
        "bid_up_kw": tick and tick.bid.up_kw,
        "bid_down_kw": tick and tick.bid.down_kw,
        **{name: tick and known(getattr(tick, name)) for name in _KW},
        "meter": tick and tick.meter,
        "meters": [
            {"name": meter.name, "health": meter.health, "frequency_hz": known(meter.value, 4)}
            for meter in service.controller.meters
        ],
        "chargers_online": len(
            {fleet.connectors[row].spec.id for row in np.flatnonzero(fleet.online).tolist()}
        ),
        "connectors": state_counts(service),
        "ticks": service.loop.ticks,
        "missed_ticks": service.loop.missed,
    }


def _column(service: "Service", name: str, blank: float = math.nan) -> Floats:
    """One of the latest tick's columns, extended to the connectors that have appeared since."""
    column = np.full(service.fleet.size, float(blank))
    if service.latest is not None:
        values = getattr(service.latest, name)
        column[: values.size] = values
    return column


def chargers(service: "Service") -> list[dict[str, Any]]:
    fleet = service.fleet

    def numbers(values: Floats, digits: int) -> list[float | None]:
        return [None if value != value else value for value in (values.round(digits) + 0.0).tolist()]

    departures = np.where(fleet.plugged, fleet.departure_utc_s, -math.inf).tolist()
    spelt = {utc_s: iso(utc_s) if 0 < utc_s < 2**37 else None for utc_s in set(departures)}
    columns = {
        "id": [connector.spec.id for connector in fleet.connectors],
        "connector": [connector.spec.connector for connector in fleet.connectors],
        "online": fleet.online.tolist(),
        "plugged": fleet.plugged.tolist(),
        "state": [_LABELS[int(state)] for state in _column(service, "states", State.OFFLINE).tolist()],
        "soc": numbers(_column(service, "socs"), 4),
        "soc_trusted": (_column(service, "soc_trusted", 0) > 0).tolist(),
        "setpoint_kw": numbers(_column(service, "setpoints_kw"), 3),
        "power_kw": numbers(_column(service, "powers_kw"), 3),
        "target_soc": numbers(np.where(fleet.plugged, fleet.target_soc, math.nan), 4),
        "departure": [spelt[utc_s] for utc_s in departures],
        "departure_at_risk": (_column(service, "at_risk", 0) > 0).tolist(),
        "site": [connector.spec.site for connector in fleet.connectors],
        "protocol": [connector.device.protocol for connector in fleet.connectors],
        "vendor": [connector.device.vendor for connector in fleet.connectors],
        "model": [connector.device.model for connector in fleet.connectors],
    }
    rows = zip(*columns.values(), strict=True)
    return [
        dict(zip(columns, row, strict=True))
        for row, gone in zip(rows, fleet.retired, strict=True)
        if not gone
    ]
