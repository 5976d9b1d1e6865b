"""What follows from the form of an EVSE's commands: their levels, their pace and their lives."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from controller.fleet.connector import Connector
from controller.fleet.interfaces import Curtailment, Device
from controller.sites.reservation import loan_life_s
from drivers.ocpp.backend_caps import NO_CAP, UNCAPPED, Cap
from drivers.ocpp.charging_profiles import Supply
from drivers.ocpp.form_search import FormSearch
from drivers.ocpp.forms import Form
from drivers.ocpp.station_state import StationState

# A rating is a rounded name for a current.
_NOTICED_KW = 0.1


class _Scale(NamedTuple):
    """It holds for as long as the connector keeps this device and the supply's spec."""

    device: Device
    supply: Supply
    least_kw: float
    most_kw: float


class CommandLimits:
    def __init__(self, station: StationState, connector: Connector, search: FormSearch) -> None:
        self._station, self._connector, self._search = station, connector, search
        self._scale: _Scale | None = None
        self.caps = UNCAPPED
        self.standing_kw = 0.0
        """The most that the transaction's standing caps allow, in place of the fallback profile."""
        self._ahead: tuple[object, tuple[Curtailment, ...]] = (None, ())

    @property
    def form(self) -> Form:
        return self._search.form

    @property
    def cap(self) -> Cap:
        """The backend's, now."""
        return self.caps[0][1]

    @property
    def is_capped(self) -> bool:
        if self.cap == NO_CAP:
            return False
        connector, (charge_kw, discharge_kw) = self._connector, self._allowed_kw(self.cap)
        return (
            charge_kw < connector.top_command_kw - _NOTICED_KW
            or discharge_kw < connector.spec.max_discharge_kw - _NOTICED_KW
        )

    def lower_cap_in_s(self, power_kw: float) -> float:
        """Until a cap begins that is lower than the present one and than this command."""
        if len(self.caps) == 1:
            return math.inf
        connector = self._connector
        share = power_kw / max(float(connector.fleet.max_charge_kw[connector.row]), power_kw, 1e-3)
        starts_s = (each.start_utc_s for each in connector.device.curtailments if each.share < share)
        return next(starts_s, math.inf) - connector.fleet.clock.utc()

    def supply(self) -> Supply:
        return self._station.supply(self._connector).under(self.cap)

    def _allowed_kw(self, cap: Cap) -> tuple[float, float]:
        """The largest commands to charge and to discharge."""
        if cap == NO_CAP:
            return math.inf, math.inf
        supply, form = self._station.supply(self._connector).under(cap), self.form
        return supply.allowed_kw(form, cap.amps, cap.watts), supply.allowed_kw(
            form, cap.discharge_amps, cap.discharge_watts
        )

    def _curtailments(self, now_kw: float) -> tuple[Curtailment, ...]:
        """A device is described often, and a schedule may be long, so they are kept."""
        if len(self.caps) == 1:
            return ()
        if self._ahead[0] != (terms := (self.caps, self.form, now_kw)):
            allowed_kw = {cap: self._allowed_kw(cap)[0] for cap in {cap for _, cap in self.caps}}
            spans = pairwise([*self.caps[1:], (math.inf, NO_CAP)])
            later = ((start_s, end_s, allowed_kw[cap]) for (start_s, cap), (end_s, _) in spans)
            self._ahead = (
                terms,
                tuple(Curtailment(s, end_s, kw / now_kw) for s, end_s, kw in later if kw < now_kw),
            )
        return self._ahead[1]

    def describe(self, device: Device, *, follows_curves: bool) -> Device:
        """`device` with what follows from the present form."""
        station, spec, form = self._station, self._connector.spec, self.form
        profile, watchdog_s, supply = station.profile, self.watchdog_s(), self.supply()
        charge_kw, discharge_kw = self._allowed_kw(self.cap)
        # A command in amps is on all the wired phases, and a device's limit only on those that it has.
        own_share = (
            min(station.phases() or 3, len(spec.phases)) / len(spec.phases) if form.unit == "A" else 1.0
        )
        self._scale = None
        expires = profile.expires and not form.endless
        return replace(
            device,
            max_charge_kw=own_share * charge_kw,
            max_discharge_kw=0.0 if self.why_no_discharge() else own_share * discharge_kw,
            curtailments=self._curtailments(min(charge_kw, spec.max_charge_kw / own_share)),
            min_charge_kw=supply.least_kw(form),
            min_discharge_kw=supply.least_kw(form),
            step_kw=supply.step_kw(form),
            min_interval_s=self._least_interval_s(),
            watchdog_s=watchdog_s if expires else None,
            hold_s=(watchdog_s if form.dynamic else self.hold_s()) if expires else None,
            # Stations do not agree on when a Relative profile starts, so nobody knows when it ends.
            loan_s=math.ceil(loan_life_s(spec, self._paced_s()))
            if expires and form.kind != "Relative"
            else None,
            fallback_kw=self._fallback_kw(),
            by_current=form.unit == "A",
            phases=station.phases(),
            local_droop=follows_curves and self._paced_s() <= watchdog_s / 2,
        )

    def _fallback_kw(self) -> float | None:
        if not self.form.spares_the_fallback:
            return math.inf
        fallback_kw = self._station.fallback_kw
        return None if fallback_kw is None else max(fallback_kw, self.standing_kw)

    def why_no_discharge(self) -> str:
        """Empty if it can be told to."""
        station, form, watchdog_s = self._station, self.form, self.watchdog_s()
        if form.mode == "limit" and station.version == "ocpp2.1":
            verb = "lacks" if station.capabilities.setpoints is False else "does not take"
            return f"the station {verb} the operation mode CentralSetpoint. Turn on V2X in its settings"
        if form.mode == "limit" and self._search.best.mode == "limit":
            return "OCPP before 2.1 has no command for that. If it takes negative limits, set negative_limits"
        if form.mode == "limit":
            return "the station does not take negative limits. Ask its vendor how it is told to discharge"
        if self._paced_s() > watchdog_s / 2:
            return f"it takes a command only every {self._paced_s():g} s. Set watchdog_s to twice that"
        if (
            form.kind == "Absolute"
            and not form.by_our_clock
            and (ahead_s := -(station.lessons.found.clock_behind_s or 0.0)) > watchdog_s / 2
        ):
            return f"its clock is {ahead_s:g} s ahead, so a discharge would not expire on time. Set it to UTC"
        return ""

    def _least_interval_s(self) -> float:
        return 0.0 if self.form.dynamic else self.stored_interval_s()

    def _paced_s(self) -> float:
        configured_s = self._connector.spec.min_interval_s
        return self._least_interval_s() if configured_s is None else configured_s

    def watchdog_s(self) -> int:
        return int(self._connector.spec.watchdog_s)

    def stored_interval_s(self) -> float:
        station, spec = self._station, self._connector.spec
        interval_s = station.profile.min_interval_s
        if spec.max_discharge_kw and "min_interval_s" not in station.profile.model_fields_set:
            interval_s = min(interval_s, self.watchdog_s() / 2)  # A mere default gives way to the watchdog.
        return max(interval_s, station.pacing.round_s)

    def interval_s(self) -> float:
        connector = self._connector
        return float(connector.fleet.min_interval_s[connector.row])

    def hold_s(self) -> int:
        interval_s = max(self.stored_interval_s(), self._connector.spec.min_interval_s or 0)
        return max(self._station.profile.hold_s, math.ceil(4 * interval_s))

    def value(self, power_kw: float) -> float:
        """In the form's unit. This is on the path of every setpoint, so the rest is worked out beforehand."""
        connector, form, scale = self._connector, self._search.form, self._scale
        if scale is None or scale.device is not connector.device or scale.supply.spec is not connector.spec:
            spec, most_kw = connector.spec, connector.top_command_kw
            least_kw = -spec.max_discharge_kw * most_kw / spec.max_charge_kw
            charge_kw, discharge_kw = self._allowed_kw(self.cap)
            least_kw, most_kw = max(least_kw, -discharge_kw), min(most_kw, charge_kw)
            scale = self._scale = _Scale(connector.device, self.supply(), least_kw, most_kw)
        power_kw /= connector.phase_share
        if power_kw > scale.most_kw:
            power_kw = scale.most_kw
        elif power_kw < 0:
            power_kw = 0.0 if form.mode == "limit" else max(power_kw, scale.least_kw)
        return scale.supply.in_unit(power_kw, form)
