"""One charger behind the proxy, with its backend."""

from websockets.exceptions import InvalidStatus

from controller.clock import iso
from tests.drivers.ocpp.backend import Backend
from tests.drivers.ocpp.rig import V16, Rig, charger
from tests.support import until


class ProxyRig(Rig):
    def __init__(self, data_dir):
        super().__init__()
        self.data_dir, self.backend = data_dir, Backend()
        self._sequence = 0

    @property
    def proxy(self):
        return self.central.proxies.by_charger["cp1"]

    async def proxying(self, upstream=None, **keys):
        if self.backend.server is None:
            await self.backend.start()
        self._charger = charger(upstream=self.backend.table | (upstream or {}), **keys)
        await self.serve(self._charger, data_dir=self.data_dir)

    async def charging(self, version=V16, id="cp1", **answers):
        if self.central is None:
            await self.proxying()
        return await super().charging(version, id, **answers)

    async def restart(self):
        """Nobody is released or told, as in a crash."""
        for script in self.scripts:
            script.socket.transport.abort()
        await until(lambda: self.central.stations["cp1"].link is None)
        await self.central.stop()
        await self.serve(self._charger, data_dir=self.data_dir)

    async def outage(self):
        await self.backend.stop()
        await until(lambda: self.proxy.state.state == "away" or self.central.stations["cp1"].link is None)

    async def recovery(self):
        await self.backend.start()
        await self.delivered()

    async def delivered(self):
        await until(lambda: self.pass_time(0) or not self.proxy.state.held)

    async def is_kept_out(self, version=V16):
        try:
            await self.connect(version)
        except InvalidStatus as refusal:
            return refusal.response.status_code == 503
        return False

    async def sample(self, script, watts, reason="MeterValuePeriodic", **labels):
        """As a station in a transaction sends it, stamped now."""
        value = {"measurand": "Power.Active.Import", "value": str(watts) if script.version == V16 else watts}
        entries = [{"timestamp": iso(self.clock.utc()), "sampledValue": [value | labels]}]
        if script.version == V16:
            return await script.call(
                "MeterValues", connectorId=1, transactionId=script.transaction, meterValue=entries
            )
        self._sequence += 1
        return await script.event("Updated", triggerReason=reason, seqNo=self._sequence, meterValue=entries)

    def billed_watts(self):
        calls = self.backend.calls("MeterValues", "TransactionEvent")
        entries = [entry for _, payload in calls for entry in payload.get("meterValue", ())]
        return [int(entry["sampledValue"][0]["value"]) for entry in entries]

    async def close(self):
        await super().close()
        if self.backend.server is not None:
            await self.backend.stop()
