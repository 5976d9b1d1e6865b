"""The setpoints that a test may give: within the tester's limits, the device's, and what has been learnt."""

import math

from fleetreserve.bench.interlock import SOC_MARGIN, Interlock

LEAST_STEP_KW = 0.5


class Levels:
    """A `way` is 1 for charging and -1 for discharge."""

    def __init__(self, unit: Interlock, max_charge_kw: float, max_discharge_kw: float) -> None:
        self._unit, self._fleet, self._row = unit, unit.fleet, unit.row
        self.allowed_kw = {1: max_charge_kw, -1: max_discharge_kw}

    def limits_kw(self, way: int) -> tuple[float, float]:
        fleet, row = self._fleet, self._row
        least_kw = (fleet.min_charge_kw if way > 0 else fleet.min_discharge_kw)[row]
        most_kw = (fleet.max_charge_kw if way > 0 else fleet.max_discharge_kw)[row]
        return max(float(least_kw), 2 * LEAST_STEP_KW), min(float(most_kw), self.allowed_kw[way])

    def taken_kw(self, way: int) -> float:
        """The most that the car has shown that it takes or gives; infinity if it has shown no limit."""
        return float((self._fleet.shown_charge_kw if way > 0 else self._fleet.shown_discharge_kw)[self._row])

    def due_kw(self, setpoint_kw: float) -> float:
        """The power to be expected at this setpoint."""
        way = 1 if setpoint_kw > 0 else -1
        return way * min(abs(setpoint_kw), self.taken_kw(way))

    def obstacle(self, way: int) -> str | None:
        least_kw, most_kw = self.limits_kw(way)
        if most_kw < least_kw:
            name = "charge" if way > 0 else "discharge"
            if not most_kw:
                return f"the limits, the charger or the car allow no {name}"
            return f"the {name} limit of {most_kw:g} kW is below the {least_kw:.3g} kW that a step needs"
        return self._unit.soc_objection(way, SOC_MARGIN)

    def share_kw(self, way: int, share: float) -> float:
        """This share of the limit, or of what the car takes if that is less."""
        return self.nearest_kw(way * share * min(self.limits_kw(way)[1], self.taken_kw(way)))

    def nearest_kw(self, power_kw: float) -> float:
        """The allowed setpoint nearest below this one in size; zero if there is none that way."""
        way = 1 if power_kw > 0 else -1
        if not power_kw or self.obstacle(way):
            return 0.0
        (least_kw, most_kw), step_kw = self.limits_kw(way), float(self._fleet.step_kw[self._row])
        stepped_kw = math.floor(min(abs(power_kw), most_kw) / step_kw + 1e-6) * step_kw
        return way * round(max(stepped_kw, least_kw), 6)

    @property
    def rest_kw(self) -> float:
        """Zero, or its least power if it is not to be paused."""
        return self.nearest_kw(float(self._fleet.hold_kw[self._row]))

    @property
    def basis(self) -> tuple[object, ...]:
        """What the levels and the readings rest on. Steps from before a change are not worth keeping."""
        connector = self._unit.connector
        learnt = (connector.phase_share, connector.traits.get("power_scale"), self._fleet.hold_kw[self._row])
        return (*learnt, *(self.taken_kw(way) for way in (1, -1)), self.limits_kw(1)[0])
