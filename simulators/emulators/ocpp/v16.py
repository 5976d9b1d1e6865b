"""The messages of an OCPP 1.6J station."""
# mypy: allow-untyped-decorators, allow-subclassing-any

from typing import Any

from ocpp.routing import on
from ocpp.v16 import ChargePoint, call, call_result

from simulators.emulators.ocpp.profiles import Payload
from simulators.emulators.ocpp.session import Session
from simulators.emulators.ocpp.station import Ending, Evse, State


class Session16(Session, ChargePoint):
    async def send_boot(self) -> Any:
        emulation = self.station.emulation
        return await self.ask(
            call.BootNotification(charge_point_vendor=emulation.vendor, charge_point_model=emulation.model)
        )

    async def send_state(self, evse: Evse, state: State, before: State | None) -> None:
        error_code = "OtherError" if state == "Faulted" else "NoError"
        await self.ask(
            call.StatusNotification(
                connector_id=evse.number, error_code=error_code, status=state, timestamp=self.now()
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
            station.end(evse, "Other")

    async def send_sample(self, evse: Evse, context: str) -> None:
        request = call.MeterValues(
            connector_id=evse.number,
            transaction_id=evse.transaction.id if evse.transaction else None,
            meter_value=self.meter_value(evse, context),
        )
        await self.ask(request, validate=not self.station.bank.has(evse.row, "off_schema_samples"))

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
        return {found.key.lower(): name for name, found in self.station.variables.items() if found.key}

    @on("GetConfiguration")
    def on_get_configuration(self, key: list[str] | None = None) -> Any:
        names, variables = self._names(), self.station.variables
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
        return call_result.ChangeConfiguration(
            status="Accepted" if self.station.write(name, value) else "Rejected"
        )

    @on("TriggerMessage")
    def on_trigger_message(self, requested_message: str, connector_id: int | None = None) -> Any:
        return call_result.TriggerMessage(status=self.trigger(requested_message, connector_id))

    @on("SetChargingProfile")
    def on_set_charging_profile(self, connector_id: int, cs_charging_profiles: Payload) -> Any:
        refused = self.set_profile(connector_id, cs_charging_profiles)
        return call_result.SetChargingProfile(status="Rejected" if refused else "Accepted")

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
        if connector_id not in station.evses:
            return call_result.GetCompositeSchedule(status="Rejected")
        unit = charging_rate_unit or station.emulation.rate_units[0]
        periods = station.composite(station.evses[connector_id], duration, unit)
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
    def on_remote_start(self, id_tag: str, connector_id: int | None = None, **_: object) -> Any:
        started = self.station.remote_start(connector_id, id_tag)
        return call_result.RemoteStartTransaction(status="Accepted" if started else "Rejected")

    @on("RemoteStopTransaction")
    def on_remote_stop(self, transaction_id: int) -> Any:
        return call_result.RemoteStopTransaction(status=self.remote_stop(transaction_id))
