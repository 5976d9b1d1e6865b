"""`NotifyEVChargingNeeds` as a `Vehicle`."""

from dataclasses import replace

from controller.fleet.interfaces import ConnectorSpec, Vehicle
from drivers.ocpp.transport.messages import Payload, number, table, text, timestamp

# A departure further off than this comes from a car whose clock is not set.
_FURTHEST_DEPARTURE_S = 60 * 86400
_AC_PHASES = {"AC_single_phase": 1, "AC_two_phase": 2}


def _scaled(value: object, scale: float) -> float | None:
    found = number(value)
    return found * scale if found is not None and abs(found) < 1e9 else None


def _magnitude_kw(parameters: Payload, name: str) -> float | None:
    """With `_L2` and `_L3` the plain field is L1's alone. Cars disagree on the sign of discharge limits."""
    phases = [_scaled(parameters.get(name + suffix), 1e-3) for suffix in ("", "_L2", "_L3")]
    return None if phases[0] is None else sum(abs(value or 0) for value in phases)


def read_needs(
    needs: Payload, spec: ConnectorSpec, now_utc_s: float, soc: float | None
) -> tuple[Vehicle, float | None]:
    """The vehicle, and its SOC if the message has one. `soc` is the last one measured."""
    ac, dc, v2x = (table(needs.get(f"{kind}ChargingParameters")) for kind in ("ac", "dc", "v2x"))
    transfer = text(needs.get("requestedEnergyTransfer"))
    departure = timestamp(needs.get("departureTime"))
    if departure is not None and abs(departure - now_utc_s) > _FURTHEST_DEPARTURE_S:
        departure = None
    kw_per_amp = spec.voltage_v * min(_AC_PHASES.get(transfer, 3), len(spec.phases)) / 1000
    stated_soc = _scaled(dc.get("stateOfCharge"), 0.01) or None
    energy_kwh = _scaled(v2x.get("evTargetEnergyRequest", (ac or dc).get("energyAmount")), 1e-3)
    vehicle = Vehicle(
        capacity_kwh=_scaled(dc.get("evEnergyCapacity"), 1e-3),
        target_soc=_scaled(v2x.get("targetSoC"), 0.01) or None,
        max_soc=_scaled(dc.get("fullSoC"), 0.01) or None,
        departure_utc_s=departure,
        energy_request_kwh=energy_kwh,
        max_charge_kw=_magnitude_kw(v2x, "maxChargePower")
        or _magnitude_kw(dc, "evMaxPower")
        or _scaled(ac.get("evMaxCurrent"), kw_per_amp),
        min_charge_kw=_magnitude_kw(v2x, "minChargePower") or _scaled(ac.get("evMinCurrent"), kw_per_amp),
        max_discharge_kw=_magnitude_kw(v2x, "maxDischargePower"),
        min_discharge_kw=_magnitude_kw(v2x, "minDischargePower"),
        phases=_AC_PHASES.get(transfer),
    )
    return _with_window(vehicle, v2x, stated_soc or soc, spec), stated_soc


def _with_window(vehicle: Vehicle, v2x: Payload, soc: float | None, spec: ConnectorSpec) -> Vehicle:
    """The car gives its window as distances in Wh from where the battery is now."""
    if soc is None:
        return vehicle
    stated_kwh = vehicle.capacity_kwh or 0
    capacity_kwh = stated_kwh if stated_kwh >= 5 else spec.vehicle.capacity_kwh

    def levels(*names: str) -> list[float]:
        distances = (_scaled(v2x.get(name), 1e-3 / capacity_kwh) for name in names)
        return [min(max(soc + distance, 0), 1) for distance in distances if distance is not None]

    return replace(
        vehicle,
        min_soc=max(levels("evMinEnergyRequest", "evMinV2XEnergyRequest"), default=None),
        max_soc=min(levels("evMaxEnergyRequest", "evMaxV2XEnergyRequest"), default=vehicle.max_soc),
    )
