"""The messages of OCPP 2.0.1 and 2.1 stations. Each connector is an EVSE with one plug."""
# mypy: allow-untyped-decorators, allow-subclassing-any

import itertools
import uuid
from functools import partial
from typing import Any

from ocpp import v21, v201
from ocpp.routing import on
from websockets.asyncio.client import ClientConnection

from simulators.emulators.ocpp.profiles import Payload, Refusal
from simulators.emulators.ocpp.quirks.readings import shown_state
from simulators.emulators.ocpp.samples import meter_value
from simulators.emulators.ocpp.sampling import Report
from simulators.emulators.ocpp.session import Session
from simulators.emulators.ocpp.state import Ending, Evse, Reason, State, Transaction, Trip
from simulators.emulators.ocpp.station import Station
from simulators.emulators.ocpp.variables import is_ac, transfer_modes

_PLUG_STATUS = {"Available": "Available", "Faulted": "Faulted", "Unavailable": "Unavailable"}
_CHARGING_STATES = ("Charging", "SuspendedEV", "SuspendedEVSE")
# The trigger of the last event, and the reason that it gives.
_ENDINGS: dict[Reason, tuple[str, str]] = {
    "EVDisconnected": ("EVDeparted", "EVDisconnected"),
    "Local": ("StopAuthorized", "Local"),
    "Remote": ("RemoteStop", "Remote"),
    "Other": ("AbnormalCondition", "Other"),
    "DeAuthorized": ("Deauthorized", "DeAuthorized"),
    "SoftReset": ("ResetCommand", "Reboot"),
    "HardReset": ("ResetCommand", "ImmediateReset"),
}
_EVENT_IDS = itertools.count(1)
_PACK_V = 400


def _verdict(refused: str | None) -> Payload:
    return (
        {"status": "Rejected", "status_info": {"reasonCode": refused}} if refused else {"status": "Accepted"}
    )


class _Session2(Session):
    def __init__(self, station: Station, connection: ClientConnection) -> None:
        super().__init__(station, connection)
        self._told_trips: dict[int, Trip] = {}

    async def send_boot(self) -> Any:
        emulation = self.station.emulation
        names = {
            "vendorName": emulation.vendor,
            "model": emulation.model,
            "serialNumber": emulation.serial_number,
            "firmwareVersion": self.station.firmware,
        }
        return await self.ask(
            self._call.BootNotification(charging_station=names, reason=self.station.boot_reason)
        )

    async def send_state(self, evse: Evse, state: State, before: State | None) -> None:
        status = _PLUG_STATUS.get(state, "Occupied")
        if before is None or status != _PLUG_STATUS.get(before, "Occupied"):
            await self.ask(
                self._call.StatusNotification(
                    timestamp=self.now(), connector_status=status, evse_id=evse.number, connector_id=1
                )
            )
        if evse.trip:
            self._told_trips[evse.number] = evse.trip
            await self._send_trip(evse, evse.trip, cleared=False)
        elif trip := self._told_trips.pop(evse.number, None):
            await self._send_trip(evse, trip, cleared=True)
        if evse.transaction and before is not None and state in _CHARGING_STATES:
            await self._send_event(evse, evse.transaction, "Updated", "ChargingStateChanged")

    async def _send_trip(self, evse: Evse, trip: Trip, *, cleared: bool) -> None:
        event = {
            "eventId": next(_EVENT_IDS),
            "timestamp": self.now(),
            "trigger": "Alerting",
            "actualValue": "false" if cleared else "true",
            "techCode": trip.vendor_code,
            "techInfo": trip.text,
            "cleared": cleared,
            "eventNotificationType": "HardWiredNotification",
            "component": {"name": "EVSE", "evse": {"id": evse.number}},
            "variable": {"name": "Problem"},
        }
        await self.ask(self._call.NotifyEvent(generated_at=self.now(), seq_no=0, event_data=[event]))

    def _charging_state(self, evse: Evse) -> str:
        state = shown_state(self.station, evse)
        return state if state in _CHARGING_STATES else "EVConnected"

    async def _send_event(
        self,
        evse: Evse,
        transaction: Transaction,
        event: str,
        trigger: str,
        ending: Ending | None = None,
        **more: object,
    ) -> Any:
        info: Payload = {"transactionId": transaction.id}
        if ending:
            info["stoppedReason"] = _ENDINGS[ending.reason][1]
            info["chargingState"] = "Idle" if ending.reason == "EVDisconnected" else "EVConnected"
        else:
            info["chargingState"] = self._charging_state(evse)
        if event == "Started":
            info["remoteStartId"] = evse.remote_start_id
        request = self._call.TransactionEvent(
            event_type=event,
            timestamp=self.now(ending.at_s if ending else None),
            trigger_reason=trigger,
            seq_no=transaction.sequence,
            transaction_info=info,
            evse={"id": evse.number, "connectorId": 1},
            **more,
        )
        transaction.sequence += 1
        return await self.ask(request, validate=not self.station.bank.has(evse.row, "off_schema_samples"))

    async def send_start(self, evse: Evse, id_tag: str) -> None:
        token = {"idToken": id_tag, "type": "ISO14443"}
        authorised = await self.ask(self._call.Authorize(id_token=token))
        if authorised.id_token_info["status"] != "Accepted" or not evse.occupied:
            return
        transaction = self.station.begin(evse, str(uuid.uuid4()))
        evse.id_tag = None
        reply = await self._send_event(
            evse,
            transaction,
            "Started",
            "Authorized" if evse.remote_start_id is None else "RemoteStart",
            id_token=token,
            meter_value=meter_value(self.station, evse, "Transaction.Begin") or None,
        )
        if reply.id_token_info and reply.id_token_info["status"] != "Accepted":
            self.station.end(evse, "DeAuthorized")
        else:
            await self.send_needs(evse, getattr(authorised, "allowed_energy_transfer", None) or [])

    async def send_needs(self, evse: Evse, allowed: list[str]) -> None:
        raise NotImplementedError

    def stated_needs(self, evse: Evse) -> tuple[str | None, int | None]:
        """The car's departure time, and the Wh between it and its target."""
        bank, emulation = self.station.bank, self.station.emulation
        departure = energy_wh = None
        if emulation.departure_in_s is not None and evse.transaction:
            departure = self.now(evse.transaction.began_s + emulation.departure_in_s)
        if emulation.target_soc is not None:
            missing = emulation.target_soc - float(bank.soc[evse.row])
            energy_wh = round(missing * float(bank.capacity_kwh[evse.row]) * 1000)
        return departure, energy_wh

    async def send_sample(self, report: Report, *, triggered: bool) -> None:
        evse, transaction, values, aligned = report
        if transaction is None:
            await self.tell_samples(evse, "MeterValues", {"evseId": evse.number, "meterValue": values})
            return
        info = {"transactionId": "0" if self.station.has("samples_name_transaction_0") else transaction.id}
        if triggered:
            info["chargingState"] = self._charging_state(evse)
        payload = {
            "eventType": "Updated",
            "timestamp": values[-1]["timestamp"],
            "triggerReason": "Trigger"
            if triggered
            else "MeterValueClock"
            if aligned
            else "MeterValuePeriodic",
            "seqNo": transaction.sequence,
            "transactionInfo": info,
            "evse": {"id": evse.number, "connectorId": 1},
            "meterValue": values,
        }
        transaction.sequence += 1
        await self.tell_samples(evse, "TransactionEvent", payload)

    async def send_ending(self, ending: Ending) -> None:
        await self._send_event(ending.evse, ending.transaction, "Ended", _ENDINGS[ending.reason][0], ending)

    def _look_up(self, item: Payload) -> tuple[str | None, Payload]:
        """The variable that a request's item names, and the result so far. Names are case-insensitive."""
        component, variable = item["component"], item["variable"]
        parts = [component["name"], variable["name"], *filter(None, [variable.get("instance")])]
        names = {name.lower(): name for name in self.station.configuration.variables}
        name = names.get(".".join(parts).lower())
        if name is None:
            exists = any(known.startswith(component["name"].lower() + ".") for known in names)
            status = "UnknownVariable" if exists else "UnknownComponent"
        elif item.get("attribute_type", "Actual") != "Actual":
            name, status = None, "NotSupportedAttributeType"
        else:
            status = "Accepted"
        return name, {"component": component, "variable": variable, "attributeStatus": status}

    @on("GetVariables")
    def on_get_variables(self, get_variable_data: list[Payload], **_: object) -> Any:
        results = [
            result | ({"attributeValue": self.station.read(name)} if name else {})
            for name, result in map(self._look_up, get_variable_data)
        ]
        return self._call_result.GetVariables(get_variable_result=results)

    @on("SetVariables")
    def on_set_variables(self, set_variable_data: list[Payload], **_: object) -> Any:
        results = []
        for item in set_variable_data:
            name, result = self._look_up(item)
            if name:
                result["attributeStatus"] = self.station.write(name, item["attribute_value"])
            results.append(result)
        return self._call_result.SetVariables(set_variable_result=results)

    @on("GetBaseReport")
    def on_get_base_report(self, request_id: int, **_: object) -> Any:
        report = []
        for name, found in self.station.configuration.variables.items():
            component, variable, *instance = name.split(".")
            mutability = "ReadWrite" if found.writable else "ReadOnly"
            report.append(
                {
                    "component": {"name": component},
                    "variable": {"name": variable, "instance": instance[0] if instance else None},
                    "variableAttribute": [{"value": self.station.read(name), "mutability": mutability}],
                    "variableCharacteristics": {
                        "dataType": found.kind,
                        "valuesList": ",".join(found.members) or None,
                        "supportsMonitoring": False,
                    },
                }
            )
        request = self._call.NotifyReport(
            request_id=request_id, generated_at=self.now(), seq_no=0, report_data=report
        )
        self.errands.append(partial(self.ask, request))
        return self._call_result.GetBaseReport(status="Accepted")

    @on("GetTransactionStatus")
    def on_get_transaction_status(self, transaction_id: str | None = None, **_: object) -> Any:
        ongoing = None if transaction_id is None else self.station.evse_of(transaction_id) is not None
        return self._call_result.GetTransactionStatus(
            messages_in_queue=bool(self.station.endings), ongoing_indicator=ongoing
        )

    @on("TriggerMessage")
    def on_trigger_message(self, requested_message: str, evse: Payload | None = None, **_: object) -> Any:
        status = self.trigger(requested_message, evse["id"] if evse else None)
        return self._call_result.TriggerMessage(status=status)

    @on("SetChargingProfile")
    def on_set_charging_profile(self, evse_id: int, charging_profile: Payload, **_: object) -> Any:
        return self._call_result.SetChargingProfile(**_verdict(self.set_profile(evse_id, charging_profile)))

    @on("ClearChargingProfile")
    def on_clear_charging_profile(self, charging_profile_id: int | None = None, **request: Any) -> Any:
        criteria = request.get("charging_profile_criteria", {})
        return self.clear_profiles(
            charging_profile_id,
            *(criteria.get(key) for key in ("evse_id", "charging_profile_purpose", "stack_level")),
        )

    @on("GetCompositeSchedule")
    def on_get_composite_schedule(
        self, evse_id: int, duration: int, charging_rate_unit: str | None = None, **_: object
    ) -> Any:
        station = self.station
        if evse_id and evse_id not in station.evses:
            return self._call_result.GetCompositeSchedule(status="Rejected")
        unit = charging_rate_unit or station.configuration.rate_units[0]
        schedule = {
            "evseId": evse_id,
            "duration": duration,
            "scheduleStart": self.now(),
            "chargingRateUnit": unit,
            "chargingSchedulePeriod": station.composite(station.evses.get(evse_id), duration, unit),
        }
        return self._call_result.GetCompositeSchedule(status="Accepted", schedule=schedule)

    @on("RequestStartTransaction")
    def on_remote_start(self, id_token: Payload, remote_start_id: int, **request: Any) -> Any:
        started = self.station.remote_start(
            request.get("evse_id"), id_token["id_token"], request.get("charging_profile"), remote_start_id
        )
        return self._call_result.RequestStartTransaction(status="Accepted" if started else "Rejected")

    @on("RequestStopTransaction")
    def on_remote_stop(self, transaction_id: str, **_: object) -> Any:
        return self._call_result.RequestStopTransaction(status=self.remote_stop(transaction_id))

    @on("Reset")
    def on_reset(self, type: str, evse_id: int | None = None, **_: object) -> Any:
        if evse_id or type not in ("Immediate", "OnIdle"):
            # Resetting one EVSE and resuming a transaction are both optional.
            return self._call_result.Reset(**_verdict("UnsupportedRequest"))
        if type == "OnIdle":
            return self._call_result.Reset(
                status="Accepted" if self.station.reset_when_idle() else "Scheduled"
            )
        self.station.reset("HardReset")
        return self._call_result.Reset(status="Accepted")

    @on("UnlockConnector")
    def on_unlock_connector(self, evse_id: int, connector_id: int, **_: object) -> Any:
        evse = self.station.evses.get(evse_id)
        if evse is None or connector_id != 1:
            return self._call_result.UnlockConnector(status="UnknownConnector")
        status = "OngoingAuthorizedTransaction" if evse.transaction else "Unlocked"
        return self._call_result.UnlockConnector(status=status)

    @on("ChangeAvailability")
    def on_change_availability(
        self, operational_status: str, evse: Payload | None = None, **_: object
    ) -> Any:
        number, operative = evse["id"] if evse else None, operational_status == "Operative"
        status = self.station.set_availability(number, operative=operative)
        return self._call_result.ChangeAvailability(status=status)

    @on("GetChargingProfiles")
    def on_get_charging_profiles(
        self, request_id: int, charging_profile: Payload, evse_id: int | None = None, **_: object
    ) -> Any:
        purpose, level = charging_profile.get("charging_profile_purpose"), charging_profile.get("stack_level")
        ids = charging_profile.get("charging_profile_id")
        by_evse: dict[int, list[Payload]] = {}
        if "CSO" in charging_profile.get("charging_limit_source", ["CSO"]):
            for profile in self.station.profiles.find(None, evse_id, purpose, level):
                if ids is None or profile.id in ids:
                    by_evse.setdefault(profile.evse, []).append(profile.as_stored())
        for number, profiles in sorted(by_evse.items()):
            report = self._call.ReportChargingProfiles(
                request_id=request_id,
                charging_limit_source="CSO",
                charging_profile=profiles,
                evse_id=number,
                tbc=number < max(by_evse),
            )
            self.errands.append(partial(self.ask, report))
        return self._call_result.GetChargingProfiles(status="Accepted" if by_evse else "NoProfiles")


class Session201(_Session2, v201.ChargePoint):
    async def send_needs(self, evse: Evse, allowed: list[str]) -> None:
        departure, energy_wh = self.stated_needs(evse)
        if departure is None and energy_wh is None:
            return
        bank, power_w = self.station.bank, round(self.station.spec.max_charge_kw * 1000)
        parameters = {
            "evMaxCurrent": -(-power_w // _PACK_V),
            "evMaxVoltage": _PACK_V,
            "evMaxPower": power_w,
            "evEnergyCapacity": round(float(bank.capacity_kwh[evse.row]) * 1000),
            "energyAmount": energy_wh and max(energy_wh, 0),
        }
        needs = {
            "requestedEnergyTransfer": "DC",
            "departureTime": departure,
            "dcChargingParameters": parameters,
        }
        await self.ask(self._call.NotifyEVChargingNeeds(evse_id=evse.number, charging_needs=needs))


class Session21(_Session2, v21.ChargePoint):
    async def send_needs(self, evse: Evse, allowed: list[str]) -> None:
        """The car asks for bidirectional transfer only once the central system has allowed it."""
        spec, emulation, transaction = self.station.spec, self.station.emulation, evse.transaction
        if transaction is None:
            return
        able = transfer_modes(spec, self.station.kinds)
        transaction.may_discharge = "DC_BPT" in allowed and "DC_BPT" in able
        departure, energy_wh = self.stated_needs(evse)
        if is_ac(spec, self.station.kinds) and not (departure or energy_wh or emulation.min_charge_kw):
            return
        parameters = {
            "maxChargePower": spec.max_charge_kw * 1000,
            "minChargePower": emulation.min_charge_kw * 1000,
            "evTargetEnergyRequest": energy_wh,
            "targetSoC": None if emulation.target_soc is None else round(emulation.target_soc * 100),
        }
        if transaction.may_discharge:
            sign = -1 if self.station.has("negative_discharge_limit") else 1
            parameters["maxDischargePower"] = sign * spec.max_discharge_kw * 1000
            parameters["minDischargePower"] = sign * emulation.min_discharge_kw * 1000 + 0.0
        needs = {
            "requestedEnergyTransfer": "DC_BPT" if transaction.may_discharge else able[0],
            "availableEnergyTransfer": able,
            "controlMode": "DynamicControl",
            "departureTime": departure,
            "v2xChargingParameters": parameters,
        }
        reply = await self.ask(self._call.NotifyEVChargingNeeds(evse_id=evse.number, charging_needs=needs))
        if reply.status == "Rejected":
            transaction.may_discharge = False

    async def speak_periodically(self) -> None:
        await super().speak_periodically()
        for profile in list(self.station.profiles.by_id.values()):
            now_s = self.station.utc()
            if now_s - max(profile.pulled_s, profile.updated_s) >= profile.pull_s:
                profile.pulled_s = now_s
                reply = await self.ask(self._call.PullDynamicScheduleUpdate(charging_profile_id=profile.id))
                if reply.status == "Accepted":
                    self._update(profile.id, reply.schedule_update or {})

    def _update(self, profile_id: int, values: Payload) -> str | None:
        try:
            self.station.update_profile(profile_id, values)
        except Refusal as refusal:
            self.complain(f"refused a schedule update: {refusal}")
            return str(refusal)
        return None

    @on("UpdateDynamicSchedule")
    def on_update_dynamic_schedule(
        self, charging_profile_id: int, schedule_update: Payload, **_: object
    ) -> Any:
        refused = self._update(charging_profile_id, schedule_update)
        return self._call_result.UpdateDynamicSchedule(**_verdict(refused))

    @on("NotifyAllowedEnergyTransfer")
    def on_allowed_transfer(
        self, transaction_id: str, allowed_energy_transfer: list[str], **_: object
    ) -> Any:
        evse = self.station.evse_of(transaction_id)
        if evse:
            self.errands.append(partial(self.send_needs, evse, allowed_energy_transfer))
        return self._call_result.NotifyAllowedEnergyTransfer(**_verdict(None if evse else "TxNotFound"))
