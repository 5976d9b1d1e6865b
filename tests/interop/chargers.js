// Chargers scripted on ocpp-rpc in strict mode, each with a car that follows its profile at once.
//
//   node chargers.js ws://127.0.0.1:9000 '[{"id": "cp1", "version": "ocpp2.1", "password": "...", "soc": 0.5}]'
//
// Optional keys: unit ("W" or "A"), dynamic (false refuses Dynamic profiles), targetSoc.
// Prints a JSON line for each change of power, {id, power_w, by}, and for each fault, {id, error}.
// Ends when the central system has closed every connection, or when standard input closes.
const { RPCClient } = require("ocpp-rpc");
const { Station, RATED_W, now, report, sleep } = require("./station");

const SAMPLE_MS = 250;

async function run(endpoint, options) {
  const { id, version, targetSoc = 0.3 } = options;
  const station = new Station(endpoint, options);
  const { client, old } = station;
  const meterValue = () => station.meterValue();
  let transactionId = `${id}-1`;
  let seqNo = 0;

  const event = (eventType, triggerReason, rest) =>
    client.call("TransactionEvent", { eventType, triggerReason, timestamp: now(), seqNo: seqNo++, transactionInfo: { transactionId }, ...rest });

  await client.connect();
  if (old) {
    await client.call("BootNotification", { chargePointVendor: "ocpp-rpc", chargePointModel: "script" });
    await client.call("StatusNotification", { connectorId: 1, errorCode: "NoError", status: "Preparing" });
    await client.call("Authorize", { idTag: "TAG" });
    ({ transactionId } = await client.call("StartTransaction", { connectorId: 1, idTag: "TAG", meterStart: 0, timestamp: now() }));
    station.transactionId = transactionId;
  } else {
    const idToken = { idToken: "TAG", type: "ISO14443" };
    await client.call("BootNotification", { reason: "PowerUp", chargingStation: { vendorName: "ocpp-rpc", model: "script" } });
    await client.call("StatusNotification", { timestamp: now(), evseId: 1, connectorId: 1, connectorStatus: "Occupied" });
    await client.call("Authorize", { idToken });
    station.transactionId = transactionId;
    await event("Started", "Authorized", { evse: { id: 1, connectorId: 1 }, idToken, meterValue: meterValue() });
  }
  if (version === "ocpp2.1") {
    const v2xChargingParameters = { maxChargePower: RATED_W, maxDischargePower: RATED_W, targetSoC: Math.round(targetSoc * 100) };
    await client.call("NotifyEVChargingNeeds", { evseId: 1, chargingNeeds: { requestedEnergyTransfer: "DC_BPT", v2xChargingParameters } });
  }
  await client.call("Heartbeat", {});

  while (client.state === RPCClient.OPEN) {
    station.follow("expiry");
    const sent = old
      ? client.call("MeterValues", { connectorId: 1, transactionId, meterValue: meterValue() })
      : event("Updated", "MeterValuePeriodic", { meterValue: meterValue() });
    await sent.catch((error) => {
      if (error.rpcErrorCode) throw error;
    });
    await sleep(SAMPLE_MS);
  }
}

process.stdin.on("end", () => process.exit()).resume();
const [endpoint, chargers] = process.argv.slice(2);
const runs = JSON.parse(chargers).map((charger) =>
  run(endpoint, charger).catch((error) => report({ id: charger.id, error: error.message })),
);
Promise.all(runs).then(() => process.stdin.destroy());
