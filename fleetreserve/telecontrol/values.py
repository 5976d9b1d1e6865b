"""The value of each readable point at one tick, in our sign and units. What is unknown is NaN."""

import math
from functools import cached_property

from controller.dispatch.reservoir import reservoir
from controller.reserve.energy_management import Reservoir
from controller.tick import Tick
from drivers.telecontrol.names import NORDIC, NORDIC_SERVICES
from fleetreserve.record.nordic_signals import Row, Service, fleet_signals, service_signals, services_of
from fleetreserve.record.schema import STORED_COLUMNS
from fleetreserve.record.tick_row import tick_row

_HEARTBEAT_WRAPS_AT = 2**15  # So that it fits every type.
_NORDIC_NAMES = frozenset(NORDIC.values())
_NOT_SOLD = {"Cap": 0.0, "ContStatus": 0.0, "RegStr": 0.0, "Activated": 0.0}


class TickValues:
    """Each group is worked out only if a point asks for it."""

    def __init__(self, tick: Tick) -> None:
        self.tick = tick

    def get(self, name: str) -> float:
        if name in _NORDIC_NAMES:
            return self._nordic.get(name, math.nan)
        return (self._energy if name.startswith(("energy_", "endurance_")) else self._plain)[name]

    @cached_property
    def _row(self) -> Row:
        """As the record has it, so that the buyer's figures and the delivery report agree."""
        _, *values = tick_row(self.tick, gateways_missing=0, emulated=False)
        return dict(zip(STORED_COLUMNS, map(float, values), strict=True))

    @cached_property
    def _plain(self) -> dict[str, float]:
        tick, seconds = self.tick, round(self.tick.utc_s)
        return self._row | {
            "frequency_hz": math.nan if tick.injected else self._row["frequency_hz"],
            "response_kw": self._row["power_kw"] - self._row["baseline_kw"],
            "fcr_d_up_kw": tick.bid.fcr_d_up_kw,
            "fcr_d_down_kw": tick.bid.fcr_d_down_kw,
            "delivering": tick.available and tick.bid.sells,
            "paused": tick.mode == "paused",
            "stopped": tick.mode == "stopped",
            "heartbeat": seconds % _HEARTBEAT_WRAPS_AT,
            "heartbeat_bit": seconds % 2,
        }

    @cached_property
    def _energy(self) -> dict[str, float]:
        tick = self.tick
        up_kwh, down_kwh = _energy_left(tick)
        return {
            "energy_up_kwh": up_kwh,
            "energy_down_kwh": down_kwh,
            "endurance_up_min": 60 * up_kwh / (tick.bid.all_up_kw or math.nan),
            "endurance_down_min": 60 * down_kwh / (tick.bid.all_down_kw or math.nan),
        }

    @cached_property
    def _nordic(self) -> dict[str, float]:
        row, services = self._row, services_of(self.tick.snapshot.product)
        signals = fleet_signals(row) | {"GridFreq": self._plain["frequency_hz"]}
        of_service = dict.fromkeys(NORDIC_SERVICES, _NOT_SOLD)
        for service, kw in zip(services, _maintained_kw(row, services), strict=True):
            own = service_signals(row, service, services)
            (first_hz, first), *_, (last_hz, last) = service.product.curve
            strength = own["ContStatus"] * own["Cap"] * (last - first) / (last_hz - first_hz)
            of_service[service.name] = own | {"Cap": kw / 1000, "RegStr": strength}
        for suffix, own in of_service.items():
            signals |= {f"{name}_{suffix}": value for name, value in own.items()}
        return signals


def _energy_left(tick: Tick) -> Reservoir:
    snapshot = tick.snapshot
    stored = reservoir(snapshot, tick.decision.plan) if math.isnan(tick.reservoir.up_kwh) else tick.reservoir
    if not math.isnan(stored.up_kwh):
        return stored
    # Cars that only charge offer what they can hold for this long, and nothing is known of the time after.
    hours = max(snapshot.product.unlimited_endurance_s, snapshot.endurance_s) / 3600
    return Reservoir(tick.available_up_kw * hours, tick.available_down_kw * hours)


def _maintained_kw(row: Row, services: list[Service]) -> list[float]:
    """What is sold of each service, as far as the fleet has room for it. FCR-D gets what FCR-N leaves."""
    room_kw = {"up": row["available_up_kw"], "down": row["available_down_kw"]}
    maintained = []
    for service in services:
        ways = [way for way in room_kw if service.product.directions in (way, "both")]
        kw = min(service.sold_kw(row), *(room_kw[way] for way in ways))
        for way in ways:
            room_kw[way] -= kw
        maintained.append(0.0 if row[f"{service.prefix}aem"] == 1 else kw)
    return maintained
