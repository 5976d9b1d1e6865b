"""One connector (an EVSE in 2.x): its transaction, its status and its measurements."""

import math
import statistics
from collections import deque
from dataclasses import replace

from controller.fleet.interfaces import FLOWING_A, Device, Vehicle
from controller.fleet.session import Identity
from drivers.ocpp.charging_needs import read_needs
from drivers.ocpp.meter_values import Readings
from drivers.ocpp.smart_charging import SmartCharging
from drivers.ocpp.station_state import StationState
from drivers.ocpp.transport.messages import Payload, table, text

OUT_OF_ORDER = ("faulted", "unavailable")
_MAX_PLUGS = 8
_EARLY_SOC_S = 60.0
# This many gaps in a row, each off by more than the ratio, change the reported sample interval.
_ODD_GAPS, _ODD_RATIO = 3, 1.5


class Evse:
    def __init__(self, station: StationState, connector_number: int) -> None:
        self.station, self.number = station, connector_number
        self.connector = station.shared.fleet.connector(station.id, connector_number)
        self.transaction_id: str | int | None = None
        self.active = False
        """A car is there and may take power. On 1.6 this can be known without the transaction's id."""
        self.unconfirmed = False
        """The transaction dates from before a reboot, a lost link or our own restart."""
        self.barred = False
        """The present car's id tag was refused."""
        self.ended_ids: deque[str | int] = deque(maxlen=4)
        self.start_key: list[str] = []
        """Tells a repeated 1.6 StartTransaction from a new one."""
        self.plug: int | None = None
        self.statuses: dict[int, str] = {}
        """In lower case, by the number of the plug: a 2.x EVSE may have several."""
        self.bidirectional_offered = self.token_accepted = False
        self._needs_awaiting_soc: Payload | None = None
        self.has_own_meter = False
        self.smart_charging = SmartCharging(station, self)
        self._key = f"ocpp/{station.id}/{connector_number}"
        self._reports_power = self._register_runs = False
        self._early_soc = (0.0, -math.inf)
        self._sample_s: float | None = None
        self._sampled_s = -math.inf
        self._odd_gaps: list[float] = []
        self._restore()

    def _restore(self) -> None:
        """Whether the session goes on is for the connector to say, by the transaction's id."""
        saved = table(self.station.shared.store.get(self._key))
        if isinstance(saved.get("transaction"), str | int):
            self.transaction_id, self.start_key = saved["transaction"], saved.get("start", [])
            self.token_accepted = True
        self.active = self.unconfirmed = self.transaction_id is not None or self.connector.session is not None

    def _save(self) -> None:
        saved = {"transaction": self.transaction_id, "start": self.start_key}
        self.station.shared.store.put(self._key, None if self.transaction_id is None else saved)

    @property
    def status(self) -> str:
        """Of the plug in use, else of the most usable plug."""
        if self.plug is not None:
            return self.statuses.get(self.plug, "")
        return min(self.statuses.values(), key=lambda s: (s != "occupied", s in OUT_OF_ORDER), default="")

    def set_status(self, status: str, plug: int = 1) -> None:
        if plug in self.statuses or len(self.statuses) < _MAX_PLUGS:
            self.statuses[plug] = status
        if status == self.status == "available" and self.plug in (None, plug):
            self.end()
        self.publish()

    def set_charging_state(self, state: str) -> None:
        """In lower case: the status in 1.6, and the transaction's charging state in 2.x."""
        self.connector.set_withholding(state == "suspendedevse")

    def begin(
        self, transaction_id: str | int | None, *, active: bool = True, just_started: bool = False
    ) -> None:
        """Starts a transaction, or confirms the present one."""
        if just_started and transaction_id != self.transaction_id and (self.unconfirmed or not self.active):
            self.connector.set_plugged(False)  # Whatever was there before has left.
        self.unconfirmed = False
        if transaction_id == self.transaction_id and active == self.active:
            return
        if self.transaction_id not in (None, transaction_id):
            self.end()
        if active and transaction_id != self.transaction_id:
            # Not every station says that a fault has cleared, but a broken one starts no transaction.
            self.station.set_out_of_order(False)
            self.statuses = {plug: s for plug, s in self.statuses.items() if s not in OUT_OF_ORDER}
        self.transaction_id, self.active, self.barred = transaction_id, active, False
        self.smart_charging.choose_forms(afresh=True)
        self._save()
        self.publish()
        if active and self.connector.fleet.clock.monotonic() - self._early_soc[1] < _EARLY_SOC_S:
            self._take_soc(self._early_soc[0])

    def end(self, *, for_good: bool = False) -> None:
        """`for_good` if the station itself has said so; then late messages cannot revive the transaction."""
        if for_good and self.transaction_id is not None:
            self.ended_ids.append(self.transaction_id)
        stored = self.transaction_id is not None
        self.transaction_id, self.plug, self.start_key = None, None, []
        self.active = self.unconfirmed = self.barred = self.bidirectional_offered = self.token_accepted = (
            False
        )
        self._needs_awaiting_soc, self._early_soc, self._register_runs = None, (0.0, -math.inf), False
        self.connector.set_plugged(False)
        self.connector.set_vehicle(Vehicle())
        self.connector.set_withholding(False)
        self.station.pacing.set_sending(self.number, False)
        if stored:
            self._save()

    def bar(self, transaction_id: str | int) -> None:
        """Stops a transaction whose id tag is refused: not every station does so by itself."""
        self.end()
        self.ended_ids.append(transaction_id)
        self.barred = True
        link = self.station.link
        if link is not None and not self.station.shared.passive:
            action = "RemoteStopTransaction" if link.version == "ocpp1.6" else "RequestStopTransaction"
            link.tell(action, {"transactionId": transaction_id})

    def set_needs(self, needs: Payload) -> None:
        connector, fleet = self.connector, self.connector.fleet
        measured = float(fleet.soc[connector.row])
        known_soc = None if math.isnan(measured) else measured
        vehicle, soc = read_needs(needs, connector.spec, fleet.clock.utc(), known_soc)
        if vehicle.departure_utc_s is not None:
            vehicle = replace(
                vehicle, departure_utc_s=vehicle.departure_utc_s - self.station.clock.zone_ahead_s
            )
        transfer = text(needs.get("requestedEnergyTransfer"))
        # Before 2.1 a car has no way to ask for bidirectional transfer.
        if self.station.version == "ocpp2.1" and transfer and "BPT" not in transfer:
            vehicle = replace(vehicle, max_discharge_kw=0.0)
        self._needs_awaiting_soc = needs if soc is None and known_soc is None else None
        if soc is not None:
            self._take_soc(soc)
        connector.set_vehicle(vehicle)

    def _take_soc(self, soc: float) -> None:
        """One from outside a transaction may be the last car's, so it counts only for a prompt start."""
        if not self.active:
            if self.status != "available":
                self._early_soc = (soc, self.connector.fleet.clock.monotonic())
            return
        self.connector.measure(soc=soc)
        if self._needs_awaiting_soc:
            self.set_needs(self._needs_awaiting_soc)

    def measure(self, readings: Readings) -> None:
        if self.station.link is not None and self.station.link.behind:
            return
        power_kw, energy_kwh = readings.power_kw, readings.energy_kwh
        if power_kw:
            self._reports_power = True
        # Some firmware sends no power, and some sends 0 W for ever while current flows.
        elif not self._reports_power and (power_kw is None or max(readings.currents_a or (0,)) > FLOWING_A):
            power_kw = readings.power_from_currents_kw
        if energy_kwh:
            self._register_runs = True
        elif self._register_runs:
            energy_kwh = None  # Registers drop to 0 for a moment; the way back is not energy.
        self.connector.measure(power_kw, None, energy_kwh, readings.currents_a)
        if readings.soc is not None:
            self._take_soc(readings.soc)
        if power_kw is not None and self.active:
            self._observe_interval()

    def _observe_interval(self) -> None:
        now_s, usual_s = self.connector.fleet.clock.monotonic(), self.connector.device.sample_s
        gap_s, self._sampled_s = max(now_s - self._sampled_s, 1.0), now_s
        if usual_s / _ODD_RATIO <= gap_s <= usual_s * _ODD_RATIO or gap_s == math.inf:
            self._odd_gaps.clear()
            return
        self._odd_gaps.append(gap_s)
        if len(self._odd_gaps) == _ODD_GAPS:
            self._sample_s = round(statistics.median(self._odd_gaps), 1)
            self._odd_gaps.clear()
            self.publish()

    def forget_interval(self) -> None:
        self._sample_s = None

    def publish(self) -> None:
        """Writes all but the measurements to the fleet."""
        station, connector = self.station, self.connector
        if station.leaving:
            return
        station.pacing.set_sending(self.number, self.active)
        device = Device(
            protocol=station.version or "",
            vendor=station.vendor,
            model=station.model,
            firmware=station.firmware,
            sample_s=self._sample_s or station.capabilities.sample_s or station.profile.sample_s,
            delay_s=station.profile.delay_s,
            ramp_kw_per_s=station.profile.ramp_kw_per_s,
        )
        connector.set_device(self.smart_charging.describe(device))
        connector.actuator = None if station.shared.passive else self.smart_charging
        # Having heard of no transaction is not the same as knowing that there is none.
        if self.active or connector.session is not None:
            identity = None if self.transaction_id is None else Identity("ocpp", str(self.transaction_id))
            connector.set_plugged(self.active, identity)
        connector.set_faulted(
            station.out_of_order or self.status in OUT_OF_ORDER or bool(self.smart_charging.paused_until_s)
        )
        connector.set_online(station.ready)
