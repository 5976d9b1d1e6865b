"""One emulated station against a central system that accepts everything and sends what the test says."""

import contextlib
import itertools
import json

from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

from controller.clock import iso
from tests.behaviours.rig import VERSIONS, Stage, charger

ACCEPTED = {"status": "Accepted"}
EVERYTHING = "Power.Active.Import,Power.Active.Export,Energy.Active.Import.Register,Current.Import"


class Scripted(Stage):
    """Once entered, the station has had a second to boot and start. Power follows an offer at once."""

    def __init__(self, version, *faults, **keys):
        keys = {"version": version, "delay_s": 0, "ramp_kw_per_s": 1000, "max_discharge_kw": 11} | keys
        super().__init__(charger("a", *faults, **keys), validate=True)
        self.station, self.version, self.legacy = self.stations["a"], version, version == "1.6"
        self.sockets, self._ids = [], itertools.count(1)

    def __enter__(self):
        super().__enter__()
        self.coast(1)
        return self

    def _open(self):
        protocols = [f"ocpp{version}" for version in VERSIONS]
        server = self.call(serve, self._listen, *self.ocpp.listen, subprotocols=protocols, ping_interval=None)
        self._exits.callback(self.call, server.wait_closed)
        self._exits.callback(self.call, server.close)

    async def _listen(self, socket):
        self.sockets.append(socket)
        with contextlib.suppress(ConnectionClosed):
            async for raw in socket:
                kind, key, action, *_ = json.loads(raw)
                if kind == 2:
                    await socket.send(json.dumps([3, key, self._answer(action)]))

    def _answer(self, action):
        tag = {"idTagInfo" if self.legacy else "idTokenInfo": ACCEPTED}
        return {
            "BootNotification": {**ACCEPTED, "currentTime": iso(self.clock.utc()), "interval": 900},
            "Heartbeat": {"currentTime": iso(self.clock.utc())},
            "Authorize": tag | ({"allowedEnergyTransfer": ["DC_BPT"]} if self.version == "2.1" else {}),
            "StartTransaction": {**tag, "transactionId": next(self._ids)},
            "NotifyEVChargingNeeds": ACCEPTED,
        }.get(action, {})

    def ask(self, action, **payload):
        self.call(self.sockets[-1].send, json.dumps([2, f"m{next(self._ids)}", action, payload]))
        self.coast(0.3)
        return self.received("a", action)[-1].answer

    @property
    def transaction(self):
        return self.station.evses[1].transaction

    @property
    def state(self):
        return self.station.state(self.station.evses[1])

    def limit(self, value, unit="W", *, id=1, level=0, purpose="TxProfile", kind="Absolute", **period):
        """The reason of a refusal where there is one, else the status."""
        periods = [{"startPeriod": 0, **({} if value is None else {"limit": value}), **period}]
        schedule = {"chargingRateUnit": unit, "duration": 900, "chargingSchedulePeriod": periods}
        if kind == "Absolute":
            schedule["startSchedule"] = iso(self.clock.utc() - 5)
        profile = {"stackLevel": level, "chargingProfilePurpose": purpose, "chargingProfileKind": kind}
        if purpose == "TxProfile":
            profile["transactionId"] = self.transaction.id
        if self.legacy:
            profile |= {"chargingProfileId": id, "chargingSchedule": schedule}
            answer = self.ask("SetChargingProfile", connectorId=1, csChargingProfiles=profile)
        else:
            profile |= {"id": id, "chargingSchedule": [schedule | {"id": 1}]}
            answer = self.ask("SetChargingProfile", evseId=1, chargingProfile=profile)
        return answer.get("statusInfo", {}).get("reasonCode", answer["status"])

    def clear(self, id):
        return self.ask("ClearChargingProfile", **{"id" if self.legacy else "chargingProfileId": id})[
            "status"
        ]

    def configure(self, key, variable, value):
        if self.legacy:
            return self.ask("ChangeConfiguration", key=key, value=value)["status"]
        item = {"component": {"name": "SampledDataCtrlr"}, "variable": {"name": variable}}
        answer = self.ask("SetVariables", setVariableData=[item | {"attributeValue": value}])
        return answer["setVariableResult"][0]["attributeStatus"]

    def want(self, measurands=EVERYTHING):
        return self.configure("MeterValuesSampledData", "TxUpdatedMeasurands", measurands)

    def sample_each(self, seconds):
        return self.configure("MeterValueSampleInterval", "TxUpdatedInterval", str(seconds))

    def variable(self, component, name):
        item = {"component": {"name": component}, "variable": {"name": name}}
        return self.ask("GetVariables", getVariableData=[item])["getVariableResult"][0].get("attributeValue")

    def metered(self, since_s=0):
        return [frame for frame in self.sent() if "meterValue" in frame.payload and frame.at_s >= since_s]

    def poll(self):
        """A triggered sample as `{"measurand[ phase]": (value, unit)}`, empty if none comes."""
        since_s = self.now_s
        self.ask("TriggerMessage", requestedMessage="MeterValues")
        return {
            f"{s['measurand']} {s.get('phase', '')}".strip(): (
                round(float(s["value"]), 1),
                s.get("unit") or s["unitOfMeasure"]["unit"],
            )
            for frame in self.metered(since_s)
            for s in frame.payload["meterValue"][-1]["sampledValue"]
        }

    def start(self):
        if self.legacy:
            return self.ask("RemoteStartTransaction", idTag="T")["status"]
        token = {"idToken": "T", "type": "Central"}
        return self.ask("RequestStartTransaction", idToken=token, remoteStartId=77)["status"]

    def stop(self):
        action = "RemoteStopTransaction" if self.legacy else "RequestStopTransaction"
        return self.ask(action, transactionId=self.transaction.id)["status"]

    def reset(self):
        assert self.ask("Reset", type="Soft" if self.legacy else "Immediate") == ACCEPTED
        self.coast(4)

    def make(self, status):
        request = {"connectorId": 1, "type": status} if self.legacy else {"operationalStatus": status}
        return self.ask("ChangeAvailability", **request)["status"]

    def said(self):
        return json.dumps([frame.payload for frame in self.sent()])
