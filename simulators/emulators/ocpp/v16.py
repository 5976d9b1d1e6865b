"""The messages of an OCPP 1.6J station."""
# mypy: allow-untyped-decorators, allow-subclassing-any

from typing import Any

from ocpp.routing import on
from ocpp.v16 import ChargePoint, call, call_result

from simulators.emulators.ocpp.profiles import Payload
from simulators.emulators.ocpp.sampling import Report
from simulators.emulators.ocpp.session import Session
from simulators.emulators.ocpp.state import Ending, Evse, State


class Session16(Session, ChargePoint):
    async def send_boot(self) -> Any:
        emulation = self.station.emulation
        return await self.ask(
            call.BootNotification(
                charge_point_vendor=emulation.vendor,
                charge_point_model=emulation.model,
                charge_point_serial_number=emulation.serial_number,
                firmware_version=self.station.firmware,
            )
        )

    async def send_state(self, evse: Evse, state: State, before: State | None) -> None:
        error_code, vendor_code, text = evse.trip or (
            "OtherError" if state == "Faulted" else "NoError",
            None,
            None,
        )
        await self.ask(
            call.StatusNotification(
                connector_id=evse.number,
                error_code=error_code,
                status=state,
                timestamp=self.now(),
                info=text,
                vendor_error_code=vendor_code,
            )
        )

    async def send_start(self, evse: Evse, id_tag: str) -> None:
        station = self.station
        if (await self.ask(call.Authorize(id_tag=id_tag))).id_tag_info["status"] != "Accepted":
            return
        reply = await self.ask(
            call.StartTransaction(
                connector_id=evse.number,
                id_tag=id_tag,
                meter_start=station.import_wh(evse),
                timestamp=self.now(),
            )
        )
        station.begin(evse, reply.transaction_id)
        if reply.id_tag_info["status"] != "Accepted" or not evse.occupied:
            station.end(evse, "DeAuthorized" if evse.occupied else "EVDisconnected")

    async def send_sample(self, report: Report, *, triggered: bool) -> None:
        evse, transaction, values, _ = report
        payload: Payload = {"connectorId": evse.number, "meterValue": values}
        if transaction:
            payload["transactionId"] = 0 if self.station.has("samples_name_transaction_0") else transaction.id
        await self.tell_samples(evse, "MeterValues", payload)

    async def send_ending(self, ending: Ending) -> None:
        await self.ask(
            call.StopTransaction(
                transaction_id=ending.transaction.id,
                meter_stop=ending.import_wh,
                timestamp=self.now(ending.at_s),
                reason=ending.reason,
            )
        )

    def _names(self) -> dict[str, str]:
        """Variable names by key, in lower case because keys are case-insensitive."""
        variables = self.station.configuration.variables
        return {found.key.lower(): name for name, found in variables.items() if found.key}

    @on("GetConfiguration")
    def on_get_configuration(self, key: list[str] | None = None) -> Any:
        names, variables = self._names(), self.station.configuration.variables
        wanted = [names[k.lower()] for k in key if k.lower() in names] if key else list(names.values())
        return call_result.GetConfiguration(
            configuration_key=[
                {
                    "key": variables[n].key,
                    "readonly": not variables[n].writable,
                    "value": self.station.read(n),
                }
                for n in wanted
            ],
            unknown_key=[k for k in key or () if k.lower() not in names] or None,
        )

    @on("ChangeConfiguration")
    def on_change_configuration(self, key: str, value: str) -> Any:
        name = self._names().get(key.lower())
        if name is None:
            return call_result.ChangeConfiguration(status="NotSupported")
        return call_result.ChangeConfiguration(status=self.station.write(name, value))

    @on("TriggerMessage")
    def on_trigger_message(self, requested_message: str, connector_id: int | None = None) -> Any:
        return call_result.TriggerMessage(status=self.trigger(requested_message, connector_id))

    @on("SetChargingProfile")
    def on_set_charging_profile(self, connector_id: int, cs_charging_profiles: Payload) -> Any:
        refused = self.set_profile(connector_id, cs_charging_profiles)
        status = "NotSupported" if refused == "NotSupported" else "Rejected" if refused else "Accepted"
        return call_result.SetChargingProfile(status=status)

    @on("ClearChargingProfile")
    def on_clear_charging_profile(self, **criteria: Any) -> Any:
        return self.clear_profiles(
            *(criteria.get(key) for key in ("id", "connector_id", "charging_profile_purpose", "stack_level"))
        )

    @on("GetCompositeSchedule")
    def on_get_composite_schedule(
        self, connector_id: int, duration: int, charging_rate_unit: str | None = None
    ) -> Any:
        station = self.station
        if connector_id and connector_id not in station.evses:
            return call_result.GetCompositeSchedule(status="Rejected")
        unit = charging_rate_unit or station.configuration.rate_units[0]
        periods = station.composite(station.evses.get(connector_id), duration, unit)
        return call_result.GetCompositeSchedule(
            status="Accepted",
            connector_id=connector_id,
            schedule_start=self.now(),
            charging_schedule={
                "duration": duration,
                "chargingRateUnit": unit,
                "chargingSchedulePeriod": periods,
            },
        )

    @on("RemoteStartTransaction")
    def on_remote_start(
        self, id_tag: str, connector_id: int | None = None, charging_profile: Payload | None = None
    ) -> Any:
        started = self.station.remote_start(connector_id, id_tag, charging_profile)
        return call_result.RemoteStartTransaction(status="Accepted" if started else "Rejected")

    @on("RemoteStopTransaction")
    def on_remote_stop(self, transaction_id: int) -> Any:
        return call_result.RemoteStopTransaction(status=self.remote_stop(transaction_id))

    @on("Reset")
    def on_reset(self, type: str) -> Any:
        self.station.reset("SoftReset" if type == "Soft" else "HardReset")
        return call_result.Reset(status="Accepted")

    @on("UnlockConnector")
    def on_unlock_connector(self, connector_id: int) -> Any:
        if evse := self.station.evses.get(connector_id):
            self.station.end(evse, "UnlockCommand")
        return call_result.UnlockConnector(status="Unlocked" if evse else "NotSupported")

    @on("ChangeAvailability")
    def on_change_availability(self, connector_id: int, type: str) -> Any:
        status = self.station.set_availability(connector_id, operative=type == "Operative")
        return call_result.ChangeAvailability(status=status)
